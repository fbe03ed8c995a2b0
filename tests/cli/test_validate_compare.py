import shlex
import shutil
from pathlib import Path

import pandas as pd
import pytest

from simstudy.cli.main import main

COHORT = pd.read_csv(Path(__file__).parents[1] / "data" / "small.csv")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cohort = COHORT.assign(**{"the <arm>": pd.qcut(COHORT["x3"], 3, ["=a", "b", "c"])})
    cohort[:300].to_csv("first.csv", index=False)
    cohort[300:].to_csv("second.csv", index=False)


def simstudy(command):
    return main(shlex.split(command))


@pytest.mark.slow
def test_a_reviewer_s_three_questions(capsys):
    fit = "fit data=first.csv penalty=none baseline=weibull"
    larger = f"{fit} 'covariates=[x1,the <arm>]' output=larger"
    assert simstudy(f"{larger} validate.horizon=10 validate.folds=2") == 0
    page = Path("larger/report.html").read_text("utf-8")
    auc = pd.read_csv("larger/validation.csv")["estimate"][0]
    assert f'<td class="l">{auc:.3f} (' in page and "Joint tests" in page and "<arm>" not in page
    assert len(pd.read_csv("larger/joint_tests.csv")) == 3

    assert simstudy("validate model=larger data=second.csv horizon=10 output=second") == 0
    assert pd.read_csv("second/calibration.csv")["subjects"].sum() == 300
    asked = "'standardize=the <arm>' levels=[c,b] horizon=10"
    assert simstudy(f"predict model=larger data=first.csv {asked}") == 0
    assert list(pd.read_csv("predictions.csv")["level"]) == ["c", "b"]

    # A validation that cannot be made costs neither the fit nor leaves an older one beside it.
    shutil.copytree("larger", "smaller")
    assert Path("smaller/validation.csv").exists()
    assert simstudy(f"{fit} covariates=[x1] output=smaller validate.horizon=80") == 0
    assert "The fit is not validated" in capsys.readouterr().err
    assert not Path("smaller/validation.csv").exists()
    assert simstudy("compare models=[smaller,larger] output=table.csv") == 0
    assert list(pd.read_csv("table.csv")["df"]) == [9, 15]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit data=first.csv validate.folds=3", "only with validate.horizon"),
        ("fit data=first.csv validate.horizon=-1", "validate.horizon must be"),
        ("compare models=[one]", "two or more"),
        ("compare models=[one,two]", "no model at 'one'"),
        ("validate model=one data=second.csv horizon=5 output=first.csv", "must be a folder"),
    ],
)
def test_mistakes_get_a_message(command, message, capsys):
    assert simstudy(command) == 2
    assert message in capsys.readouterr().err
