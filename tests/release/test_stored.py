"""What a release stored opens whole, and its study resumes without a fit."""

import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from simstudy import load_model
from simstudy.cli.main import main
from simstudy.report.summary import summarize
from simstudy.study.results import load_results

DATA = Path(__file__).parent / "data"


@pytest.fixture
def study(tmp_path, monkeypatch):
    """Every built-in method and a plug-in, with sweeps."""
    monkeypatch.chdir(shutil.copytree(DATA / "study", tmp_path / "study"))
    Path("screening.txt").rename("screening.py")  # kept as text, so that no formatter edits it
    return Path("out")


def test_a_released_store_gives_its_released_tables(study):
    tables = summarize(load_results(study)).tables()
    for name in ("events", "fits", "msep", "selection_rates"):
        released = pd.read_csv(study / "tables" / f"{name}.csv").select_dtypes("number")
        now = tables[name][released.columns].apply(pd.to_numeric).reset_index(drop=True)
        pd.testing.assert_frame_equal(now, released, check_dtype=False, rtol=1e-4)


@pytest.mark.slow
def test_a_released_study_resumes_without_a_fit(study, capsys):
    before = load_results(study).fits
    assert main(["run", "experiment=experiment.yaml", "n_jobs=1"]) == 0
    assert "Every fit is already stored" in capsys.readouterr().err
    pd.testing.assert_frame_equal(load_results(study).fits[before.columns], before)


def test_a_plug_in_that_imports_a_retired_module_is_told_what_to_import(study, capsys):
    before = load_results(study).manifest
    assert main(["run", "experiment=experiment.yaml", "replicates=3", "n_jobs=1"]) == 2
    message = capsys.readouterr().err
    assert "screening.py, line 3" in message
    assert "from simstudy import MethodResult" in message
    assert load_results(study).manifest == before


def test_a_released_model_gives_its_released_predictions():
    released = pd.read_csv(DATA / "predictions.csv")
    now = load_model(DATA / "model.json").predict(pd.read_csv(DATA / "people.csv"), horizon=[5, 10])
    pd.testing.assert_frame_equal(now[released.columns], released, check_dtype=False, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="a script's ids follow its bytecode")
@pytest.mark.parametrize(
    ("name", "count"), [("scripted", 10), ("extending", 34), ("extending_format_2", 13)]
)
def test_a_released_script_resumes_without_a_fit(tmp_path, name, count):
    """Between them, the scripts subclass or hold every class that the manual invites them to."""
    folder = shutil.copytree(DATA / name, tmp_path / "study")
    for text in folder.glob("*.txt"):
        text.rename(text.with_suffix(".py"))
    before = load_results(folder / "out")
    ran = subprocess.run([sys.executable, "script.py"], cwd=folder, capture_output=True, text=True)
    after = load_results(folder / "out", everything=True)
    assert after.cells.query("cell not in @before.cells.cell")["method"].tolist() == [], ran.stderr
    # One plug-in imports a retired module, so its results cannot be checked.
    lines = [line for line in ran.stderr.splitlines() if "method.screening" not in line]
    assert lines == ["Every fit is already stored."]
    assert before.fits["status"].tolist() == ["ok"] * count
    pd.testing.assert_frame_equal(after.fits, before.fits)
