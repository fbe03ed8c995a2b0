import io
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from rich.console import Console

from simstudy.cli.main import main
from simstudy.cohort_fit.fitting import fit
from simstudy.cohort_fit.method import Penalty
from simstudy.cohort_fit.stability import bootstrap
from simstudy.errors import DataWarning, InputError
from simstudy.report import drawing, fit_figures, writer
from simstudy.report.fit import plot_states, write_report
from simstudy.report.fit_text import print_fit, ratio_table

NAMES = {"x1": "<b>dose</b> $\\bad{$", "x2": "[/red] age", "x3": "=1+1"}


def files(path):
    return {file.relative_to(path).as_posix() for file in path.rglob("*") if file.is_file()}


@pytest.mark.slow
def test_a_full_report_shows_names_as_they_are(small, tmp_path):
    small = small.rename(columns=NAMES)
    result = fit(small, penalty=Penalty("lasso", n_lambdas=6, keep=1), phm=True, window=3)
    stability = bootstrap(result, 3)
    write_report(result, tmp_path, stability)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    drawn = ("bootstrap", "forest", "intensities", "paths", "prevalence")
    tables = ("coefficients", "phm_coefficients", "description", "incidence", "path", "checks")
    assert files(tmp_path) == {
        *(f"figures/{name}.{kind}" for name in drawn for kind in ("png", "pdf")),
        *(f"{name}.csv" for name in (*tables, "bootstrap", "intensities", "prevalence")),
        *("report.html", "model.json", "simstudy-fit.json"),
    }
    assert page.count('src="data:image/png') == 5
    assert not re.search(r'(src|href)="(?!data:|#)', page)
    assert "&lt;b&gt;dose" in page
    assert "<b>dose" not in page
    assert "they account for selection" in page and "With every candidate" in page
    assert re.search("additions.*intervals=conditional, variance=robust", page)
    assert f"simstudy run generator=fitted generator.model={tmp_path.name} generator.data=F" in page
    assert "&lt;b&gt;dose" in result._repr_html_()
    assert "<b>dose" not in result._repr_html_()
    assert "'=1+1" in set(pd.read_csv(tmp_path / "coefficients.csv")["covariate"])

    screen = io.StringIO()
    print_fit(result, stability, Console(file=screen, width=200))
    assert all(name in screen.getvalue() for name in NAMES.values())
    assert "Reg PHM" in screen.getvalue()
    png = plot_states(result.model, result.model.predict(small[:1], horizon=10), tmp_path / "risk")
    assert png.read_bytes().startswith(b"\x89PNG")


def test_additions_to_the_published_method_are_marked(small, tmp_path):
    settings = {"method": "relaxed_idm_ict", "intervals": "conditional"}
    write_report(fit(small, penalty=Penalty("lasso", lambdas=15), **settings), tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert re.search("additions.*method=relaxed_idm_ict, intervals=conditional", page)


def test_ratios_near_one_keep_the_digits_that_matter(small):
    result = fit(small.assign(x1=1000 * small["x1"]), covariates=["x1"], penalty="none")
    shown = re.findall(r"[\d.]+", ratio_table(result.analyses, None).iloc[0, 2])
    exact = result.coefficients.loc[0, ["hr", "lower", "upper"]].astype(float)
    np.testing.assert_allclose(np.array(shown, dtype=float) - 1, exact - 1, rtol=0.02)


def test_the_forest_shows_measurements_for_one_sd_and_indicators_as_they_are(small):
    table = small.assign(volume=1000 * small["x1"] / small["x1"].std(), flag=small["x2"] > 0)
    result = fit(table, covariates=["volume", "flag"], penalty="none")
    axes = fit_figures.forest(result, {"The model": result.coefficients}).axes[0]
    assert [tick.get_text() for tick in axes.get_yticklabels()] == ["volume (+1000)", "flag"]
    drawn = np.log(axes.lines[0].get_xdata())
    np.testing.assert_allclose(drawn, result.coefficients["estimate"][:2] * [1000, 1])


def test_only_a_finished_fit_replaces_an_earlier_one(small, tmp_path, monkeypatch):
    write_report(fit(small, covariates=["x1"], penalty="none"), tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    before = (tmp_path / "model.json").read_bytes(), files(tmp_path)
    with pytest.warns(DataWarning):
        empty = fit(small.assign(x1=1), covariates=["x1"])
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(drawing, "save_figure", lambda *_: 1 / 0)
        write_report(empty, tmp_path)
    assert before == ((tmp_path / "model.json").read_bytes(), files(tmp_path))
    write_report(empty, tmp_path)
    assert before[1] - files(tmp_path) == {"figures/forest.png", "figures/forest.pdf"}
    assert "left out: &#39;x1&#39;" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.fixture
def command(small, tmp_path, monkeypatch):
    """Runs a verb on the folder out/, and gives its exit status. Nothing is drawn."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(writer.Report, "sketches", lambda _: [])
    small.to_csv("small.csv", index=False)
    plain = ["baseline=weibull", "penalty=none", "covariates=[x1]"]
    return lambda data="small.csv": main(["fit", f"data={data}", *plain, "output=out"])


def contents():
    return {path: path.read_bytes() for path in Path("out").iterdir()}


def test_files_of_another_origin_are_not_replaced(command):
    Path("out").mkdir()
    shutil.copy("small.csv", "out/coefficients.csv")
    Path("out/report.html").write_text("a study's")
    before = contents()
    assert [command("out/coefficients.csv") for _ in range(2)] == [0, 0]
    assert contents().items() > before.items()
    beside = {path.name for path in contents() if ".simstudy" in path.name}
    assert beside == {"coefficients.simstudy.csv", "report.simstudy.html"}


@pytest.mark.parametrize("origin", ["edited", "without a ledger"])
def test_a_model_is_never_put_beside_another(command, small, capsys, origin):
    assert command() == 0
    if origin == "edited":
        Path("out/model.json").write_bytes(Path("out/model.json").read_bytes() + b" ")
    else:
        Path("out/simstudy-fit.json").unlink()
    before = contents()
    assert command("never-opened.csv") == 2
    assert "move the earlier fit away" in capsys.readouterr().err
    with pytest.raises(InputError, match=r"model\.json' is yours, was edited"):
        write_report(fit(small, covariates=[], penalty="none"), "out")
    assert contents() == before


def test_a_report_may_follow_its_own_saved_model(command, small):
    result = fit(small, covariates=[], penalty="none")
    result.model.save("out/model.json")
    write_report(result, "out")
    assert command() == 0


def test_a_fit_never_overwrites_its_data(command, capsys):
    assert command() == 0
    assert command("out/description.csv") == 2
    assert "would overwrite its data" in capsys.readouterr().err


def test_a_validation_keeps_the_users_files_and_its_data(command, capsys):
    def validate(data, output="checked"):
        return main(["validate", "model=out", f"data={data}", "horizon=5", f"output={output}"])

    assert command() == 0
    Path("checked").mkdir()
    Path("checked/validation.csv").write_text(other := pd.read_csv("small.csv")[1:].to_csv())
    assert validate("checked/validation.csv") == 0
    assert Path("checked/validation.csv").read_text() == other
    assert "measure" in pd.read_csv("checked/validation.simstudy.csv")
    assert validate("checked/calibration.csv") == validate("small.csv", "out") == 2
    assert re.search("overwrite its data.*holds a fit", capsys.readouterr().err, re.DOTALL)
