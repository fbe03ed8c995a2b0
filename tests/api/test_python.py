"""`import simstudy`: the same studies, stores and errors as the command line."""

import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import simstudy
from simstudy.cli.main import main
from simstudy.config.study import read_study

SMALL = {"scenario": "B", "covariates": "independent", "n_test": 20, "n_jobs": 1}
SCRIPT = """
import sys, numpy as np, simstudy
COUNT = int(sys.argv[1])

class First:
    def __call__(self, sample):
        return simstudy.MethodResult({"0->1": np.arange(50) < COUNT}, lambda z, t: t / 18)

study = simstudy.run(scenario="B", covariates="independent", n_train=60, n_test=20, replicates=2,
                     methods=[First], n_jobs=2, backend=sys.argv[2])
print(len(study.results.coefficients))
"""


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def ids(asked):
    return [cell.id for cell in read_study(asked).cells]


def test_every_declared_name_is_there_and_documented():
    assert all(getattr(simstudy, name).__doc__ for name in simstudy.__all__)


@pytest.mark.parametrize(
    ("python", "typed"),
    [
        ({"n_train": range(100, 300, 100)}, "n_train=100,200"),
        ({"sweep": [{"seed": [1, 2]}, {"seed": 3}]}, "seed=1,2,3"),
        ({"grid": [1, 9]}, "grid=[1,9]"),
        ({"grid": [None, (1, 9)]}, "grid=null,[1,9]"),
        ({"scenario.dropout": [0, 0.2]}, "scenario.dropout=0,0.2"),
        ({"method": {"reg_phm": {"mixes": [0.5, 1]}}}, "method.reg_phm.mixes=[0.5,1]"),
        ({"baseline": ["weibull", "mspline"]}, "baseline=weibull,mspline"),
    ],
)
def test_python_s_values_mean_what_is_typed(python, typed):
    common = {"scenario": "B", "covariates": "toeplitz", "methods": "reg_phm"}
    assert ids(common | python) == ids([*(f"{k}={v}" for k, v in common.items()), typed])


@pytest.mark.slow
def test_a_study_begun_in_python_resumes_on_the_command_line_and_shows_itself(capsys):
    study = simstudy.run(**SMALL, n_train=[300, 400], methods=["oracle_idm_ict"], replicates=2)
    assert study.tables["msep"][["n_train", "n"]].to_numpy().tolist() == [[300, 2], [400, 2]]
    assert "Oracle IDM-ICT" in repr(study)
    assert "<table" in study._repr_html_()
    assert not Path("out/study/report.html").exists()
    capsys.readouterr()
    line = [f"{key}={value}" for key, value in SMALL.items()]
    line += ["n_train=300,400", "methods=oracle_idm_ict", "report.title=Size, $1 & ${x}"]
    assert main(["run", *line, "replicates=3"]) == 0
    assert "Computing 2 fits" in capsys.readouterr().err
    again = simstudy.load("out/study")
    assert len(again.results.fits) == 6
    assert "Size, $1 &amp; ${x}" in again.report().read_text("utf-8")


@pytest.mark.slow
def test_a_script_s_class_is_reused_after_a_restart_until_a_value_changes():
    Path("script.py").write_text(SCRIPT)

    def run(*arguments):
        done = subprocess.run(
            [sys.executable, "script.py", *arguments], capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return int(done.stdout), "Computing 2 fits" in done.stderr

    assert [run("1", "local"), run("1", "local"), run("3", "dask")] == [
        (2, True),
        (2, False),
        (6, True),
    ]


def test_a_mapping_names_methods_and_their_settings_can_be_swept():
    methods = {"a": lambda sample, k=0: None, "b": "reg_phm"}
    cells = read_study(SMALL | {"methods": methods, "method.a.k": [1, 2]}).cells
    assert [(c.method.name, c.method.settings.get("k")) for c in cells] == [
        ("a", 1),
        ("b", None),
        ("a", 2),
    ]


def test_a_dry_run_shows_the_settings_and_writes_nothing():
    shown = repr(simstudy.run(**SMALL, n_train=[300, 400], methods="oracle_idm_ict", dry_run=True))
    assert "n_train: [300, 400]" in shown
    assert "scenario.illness.rate: 0.075" in shown
    assert not any(Path().iterdir())


def test_draw_gives_the_sample_that_simulate_writes():
    assert main(["simulate", "scenario=C", "covariates=toeplitz", "n_train=30", "replicate=2"]) == 0
    drawn = simstudy.draw("C.2", n_train=30, replicate=2)
    pd.testing.assert_frame_equal(pd.read_csv("cohort.csv"), drawn)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: simstudy.run(replicate=3), "did you mean replicates"),
        (lambda: simstudy.run(replicates=[1, 2]), "replicates takes one value"),
        (lambda: simstudy.run(n_train=[]), "n_train has no values"),
        (lambda: simstudy.run(seed=1, settings={"seed": 2}), "seed is given twice"),
        (lambda: simstudy.run(settings={"scenario.drop_out": 0}), "did you mean scenario.dropout"),
        (lambda: simstudy.run(methods=[lambda s: 1, lambda s: 2]), "two named lambda"),
        (lambda: simstudy.run(methods=[object()]), "cannot be called"),
        (lambda: simstudy.run(scenario=3), "unknown scenario '3'"),
        (lambda: simstudy.draw("D.1"), "label must be one of A.1"),
        (lambda: simstudy.draw(n_train=[10, 20]), "one value for n_train"),
        (lambda: simstudy.load("nowhere"), "holds no study"),
    ],
)
def test_wrong_input_is_refused_by_name_and_writes_nothing(call, message):
    with pytest.raises(simstudy.InputError, match=message):
        call()
    assert not any(Path().iterdir())
