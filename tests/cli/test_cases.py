"""Simulated cohorts as they come, and reference values, through the command line."""

import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from simstudy.cli.main import main
from simstudy.report import writer

DATA = Path(__file__).parents[1] / "data"
PLAIN = "baseline=weibull penalty=none"
CLEAN = -1602.770


@pytest.fixture(autouse=True)
def without_figures(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(writer.Report, "sketches", lambda _: [])


def fit(name, settings=PLAIN, status=0):
    path = DATA / name if (DATA / name).exists() else DATA / "cases" / name
    assert main(["fit", f"data={path}", *shlex.split(settings)]) == status
    return None if status else json.loads(Path("out/fit/model.json").read_text(encoding="utf-8"))


def coefficients():
    return pd.read_csv("out/fit/coefficients.csv").set_index(["transition", "covariate"])


def predict(data, *settings):
    assert main(["predict", "model=out/fit", f"data={data}", "plot=false", *settings]) == 0
    return pd.read_csv("predictions.csv")


@pytest.mark.parametrize(
    ("name", "settings", "loglik"),
    [
        ("clean.csv", "", CLEAN),
        ("haven.rds", "missing=drop", -1565.783),
        ("partly-labelled.dta", "missing_codes=[999] missing=drop", -1566.090),
        ("partly-labelled.dta", "missing_codes.age=[999] missing=drop", -1566.090),
        ("reversed-labels.sav", "columns.dead=status codes.dead=Dead", CLEAN),
        ("blank-left.csv", "", CLEAN),
        ("coded-status.csv", "codes.ill=2 codes.dead=Dead", CLEAN),
        ("dates.csv", "columns.origin=born", -1635.512),
        ("float-times.csv", "", -1594.487),  # that of the same file, rounded to 8 decimals
        ("plus-minus.csv", "", CLEAN),
        ("scaled.rds", "", CLEAN),
    ],
)
def test_the_log_likelihood_of_a_file_as_it_comes(name, settings, loglik):
    assert fit(name, f"{PLAIN} {settings}")["loglik"] == pytest.approx(loglik, abs=0.002)


@pytest.mark.parametrize(
    ("name", "message"),
    [("partly-labelled.dta", "999"), ("coded-status.csv", "codes.ill=2"), ("visits.csv", "layout")],
)
def test_what_cannot_be_guessed_is_asked(name, message, capsys):
    fit(name, status=2)
    assert message in capsys.readouterr().err


def test_early_onset_is_followed():
    assert fit("early-onset.csv", "")["warnings"] == []
    assert coefficients().loc[("0->1", "treated"), "hr"] == pytest.approx(1.50, rel=0.03)
    risks = predict(DATA / "cases" / "early-onset.csv", "horizon=[0.1,0.25,5]")
    assert_allclose(risks.groupby("horizon")["f01"].mean(), [0.494, 0.583, 0.600], atol=0.04)


def test_the_search_can_empty_a_transition():
    model = fit("bic-not-least.csv", "")
    table, penalty = coefficients(), model["penalty"]
    assert set(table.query("selected").index.get_level_values("transition")) == {"0->1"}
    cohort = pd.read_csv(DATA / "cases" / "bic-not-least.csv")
    beta = table.loc["0->1", "penalized"] * cohort.filter(like="x").std()
    size = penalty["mix"] * beta.abs().sum() + (1 - penalty["mix"]) * (beta**2).sum()
    loglik = model["objective"] + penalty["lambdas"][0] * size
    assert -2 * loglik + np.log(len(cohort)) * table["selected"].sum() <= 2543.55


def test_those_ill_at_entry_start_in_state_1():
    model = fit("ill-at-entry.csv")
    assert model["loglik"] == pytest.approx(-1609.361, abs=0.002)
    assert any("40" in note for note in model["warnings"])
    assert coefficients().loc[("0->1", "region=north"), "estimate"] == pytest.approx(
        0.7842, abs=1e-3
    )


def test_repeated_subjects_are_refused_until_accepted(capsys):
    fit("repeated-ids.csv", f"{PLAIN} covariates=[age,male]", 2)
    assert "'accept=[id]'" in capsys.readouterr().err
    assert fit("repeated-ids.csv", f"{PLAIN} covariates=[age,male] accept=[id]")["converged"]


def test_a_level_is_known_at_predict_by_its_label_or_its_code():
    fit("labelled.dta", f"{PLAIN} reference.region=north")
    assert ("0->1", "region=east") in coefficients().index
    labels, codes = (
        predict(DATA / "cases" / f"labelled-people.{kind}", "horizon=5") for kind in ("dta", "csv")
    )
    fit("clean.csv")
    clean = predict(DATA / "cases" / "clean.csv", "horizon=5")[:3]
    assert_allclose([labels["f01"], codes["f01"]], [clean["f01"]] * 2, atol=1e-4)


def test_separation_is_warned_of_only_where_the_ratio_is_infinite():
    model = fit("rare-exposure.csv", f"{PLAIN} variance=model")
    assert [note[:18] for note in model["warnings"]] == ["Separation on 0->2"]
    ratio = coefficients().loc[("0->1", "rare"), ["hr", "lower", "upper"]]
    assert_allclose(ratio.astype(float), [3.72, 1.91, 7.24], atol=0.01)


@pytest.mark.parametrize(
    ("name", "case", "settings"),
    [
        ("visits.csv", "constant", "layout=visits baseline=piecewise baseline.knots=2"),
        ("visits.csv", "piecewise", "layout=visits baseline=piecewise baseline.knots=[0,4,8,20]"),
        ("small.csv", "weibull_onset_clock", "baseline=weibull clock=onset formula=x1+x2+x3+x4"),
    ],
)
def test_reference_values(expected, name, case, settings):
    reference = expected[name][case]
    model, table = fit(name, f"penalty=none variance=model {settings}"), coefficients()
    assert model["loglik"] == pytest.approx(reference["loglik"], abs=0.01)
    for transition, values in reference["estimate"].items():
        assert_allclose(table.loc[transition, "estimate"], values, atol=1e-3)
    for transition, values in reference.get("se", {}).items():
        assert_allclose(table.loc[transition, "se"], values, rtol=0.01)
    if "shape_rate" in reference:
        weibull = pd.read_csv("out/fit/weibull.csv")[["shape", "rate"]]
        assert_allclose(weibull, list(reference["shape_rate"].values()), rtol=1e-3)
