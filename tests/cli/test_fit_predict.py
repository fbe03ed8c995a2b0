import json
import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from simstudy.cli.main import main
from simstudy.config.cohort import read_fit

DATA = Path(__file__).parents[1] / "data"
PAQUID = (
    "fit data=paquid.csv columns.entry=e columns.left=l columns.right=r columns.ill=dementia "
    "columns.time=t columns.dead=death penalty=none output=out/paquid"
)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(DATA / "small.csv", tmp_path)
    shutil.copy(DATA / "model_v1.json", tmp_path)
    Path("people.csv").write_text("x1,level,flag\n0.5,low,yes\n-1,high,no\n")


def simstudy(command):
    return main(shlex.split(command))


def written(output):
    model = json.loads(Path(output, "model.json").read_text(encoding="utf-8"))
    return pd.read_csv(Path(output, "coefficients.csv")), model


def flat(by_transition):
    return np.concatenate(list(by_transition.values()))


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("weibull_published", "baseline=weibull covariates.on02=[gender] covariates.on12=[]"),
        ("mspline_all_covariates", "baseline.knots=[65,84.16735,103.3347]"),
    ],
)
def test_paquid_fits(paquid_path, expected, name, settings):
    shutil.copy(paquid_path, ".")
    assert simstudy(f"{PAQUID} {settings}") == 0
    table, model = written("out/paquid")
    assert model["loglik"] == pytest.approx(expected["paquid.csv"][name]["loglik"], abs=0.01)
    assert_allclose(table["estimate"], flat(expected["paquid.csv"][name]["estimate"]), atol=1e-3)


def test_paquid_from_file_to_predictions(paquid_path, expected, capsys):
    reference = expected["paquid.csv"]["weibull_all_covariates"]
    shutil.copy(paquid_path, ".")
    assert simstudy(f"{PAQUID} baseline=weibull variance=model") == 0
    table, model = written("out/paquid")
    assert model["converged"] is True
    assert model["loglik"] == pytest.approx(reference["loglik"], abs=0.01)
    assert_allclose(table["estimate"], flat(reference["estimate"]), atol=1e-3)
    assert_allclose(table["se"], flat(reference["se"]), rtol=0.01)
    weibull = pd.read_csv("out/paquid/weibull.csv")[["shape", "rate"]]
    assert_allclose(weibull, list(reference["shape_rate"].values()), rtol=1e-3)

    Path("people.csv").write_text("certif,gender\n1,0\n")
    times = "start=70 horizon=[80,103.3347]"
    assert simstudy(f"predict model=out/paquid data=people.csv {times} output=risk.csv") == 0
    risks = pd.read_csv("risk.csv")
    for row, name in enumerate(["prediction", "prediction_to_last_age"]):
        for quantity in reference[name].keys() - {"for"}:
            tolerance = 1e-3 if quantity.startswith("time") else 1e-4
            assert risks[quantity][row] == pytest.approx(reference[name][quantity], abs=tolerance)
    assert Path("risk.png").is_file()
    assert capsys.readouterr().err == ""


def test_given_lambdas(expected):
    reference = expected["small.csv"]["weibull_elastic_net"]
    penalty = "penalty=elastic_net penalty.mix=0.5 'penalty.lambdas=[25,25,15]'"
    assert simstudy(f"fit data=small.csv baseline=weibull {penalty} output=out/small") == 0
    table, model = written("out/small")
    assert model["objective"] == pytest.approx(reference["objective"], abs=0.01)
    assert_allclose(table["penalized"], flat(reference["penalized"]), atol=1e-3)


def test_a_french_spreadsheet_with_every_option(small, capsys):
    small = small.rename(columns={"x1": "âge (ans)", "x2": "1.50", "dead": "Décès"})
    small["ill"] = np.where(small["ill"], "VRAI", "FAUX")
    text = small.to_csv(sep=";", decimal=",", index=False)
    Path("cohorte é.csv").write_text(f"Cohorte simulée\n\n{text}", encoding="utf-16")
    status = simstudy(
        "fit 'data=cohorte é.csv' columns.dead=décès 'covariates=[âge (ans),1.50,X3]' "
        "unpenalized=x3 penalty=mcp penalty.lambdas=10 method=relaxed_idm_ict intervals=split "
        "baseline.knots=4 baseline.placement=quantile phm=true window=3 bootstrap=3"
    )
    table, model = written("out/fit")
    assert status == 0
    assert list(table["covariate"][:3]) == ["âge (ans)", "1.50", "x3"]
    assert (model["method"], model["intervals"]) == ("Relaxed IDM-ICT", "split")
    assert set(pd.read_csv("out/fit/bootstrap.csv")["n"]) == {3}
    assert "additions" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("line", "keywords"),
    [
        ("formula=a + b, c", {"formula": {"all": "a + b, c"}}),
        ("exclude=[007,${x},'a,b']", {"exclude": ["007", "${x}", "a,b"]}),
        ("+reference.apoe.e4=01", {"reference": {"apoe.e4": "01"}}),
        ("missing_codes.âge (ans)=9,99", {"missing_codes": {"âge (ans)": ["9", "99"]}}),
        ("penalty.factors.on01.a.b=.5", {"penalty": {"factors": {"on01": {"a.b": 0.5}}}}),
        ("file.separator=,", {"file": {"separator": ","}}),
        ("sensitivity=0.8,1", {"sensitivity": [0.8, 1]}),
        ("varying.on01=2020", {"varying": {"on01": ["2020"]}}),
        ("baseline.on12=4", {"knots": {"all": None, "on12": 4}}),
    ],
)
def test_a_value_is_read_as_its_setting_s_type_says(line, keywords):
    assert read_fit(["data=small.csv", line])[2] == keywords


def test_warnings_are_plain_lines(capsys):
    Path("people.csv").write_text("x1,level,flag\n0.5,low,yes\n,high,no\n")
    settings = "horizon=5 missing=drop plot=false"
    assert simstudy(f"predict model=model_v1.json data=people.csv {settings}") == 0
    assert capsys.readouterr().err.startswith("Warning: Dropped 1 of 2 rows")
    assert len(pd.read_csv("predictions.csv")) == 1


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit", "data is required"),
        ("fit file=small.csv", "path is data="),
        ("fit data=small.csv +penalty.alpha=1", "penalty.alpha is not a setting"),
        ("fit data=small.csv colums.ill=x", "did you mean columns.ill?"),
        ("fit data=small.csv reference=north", "such as reference.NAME="),
        ("fit data=small.csv seed=1,2", "seed takes one value"),
        ("fit data=small.csv penalty.lambdas=5 penalty.keep=3", "penalty.keep does not apply"),
        ("fit data=small.csv ~phm", "cannot be deleted"),
        ("fit data=none.csv", "no file 'none.csv'"),
        ("fit data=people.csv", "columns.left"),
        ("fit data=small.csv penalty=lars", "penalty must be one of none, lasso"),
        ("fit data=small.csv phm=maybe", "phm must be true or false"),
        ("fit data=small.csv penalty=none bootstrap=10", "nothing to bootstrap"),
        ("fit data=small.csv output=small.csv", "output must be a folder"),
        ("fit data=small.csv formula=", "formula is empty"),
        ("fit data=small.csv missing_codes=[9] missing_codes.x1=[1]", "not both"),
        ("predict model=model_v1.json data=people.csv horizon=5 codes.ill=2", "remembers"),
        ("predict model=. data=people.csv horizon=5", "no model at"),
        ("predict model=model_v1.json data=people.csv", "horizon is required"),
        ("predict model=model_v1.json data=people.csv horizon=5 output=people.csv", "overwrite"),
    ],
)
def test_mistakes_get_a_message_and_write_nothing(command, message, capsys):
    assert simstudy(command) == 2
    assert message in capsys.readouterr().err
    assert len(list(Path().iterdir())) == 3
