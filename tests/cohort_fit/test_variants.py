"""`fit` with a frailty, missed diagnoses and effects that change, and every fit's checks."""

import json
import shlex
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import chdtrc

import simstudy
from simstudy.cli.main import main
from simstudy.cohort_fit.checks import _holm
from simstudy.config.cohort import read_fit
from simstudy.errors import DataWarning, InputError

DATA = Path(__file__).parents[1] / "data"
EXPECTED = json.loads((DATA / "expected_variants.json").read_text())
AT_SEVEN = {"on01": ["score"], "cuts": [7]}
SETTINGS = {
    "frail": {"frailty": True},
    "missed": {"sensitivity": 0.7, "layout": "visits"},
    "late": {"varying": AT_SEVEN},
}
PEOPLE = pd.DataFrame({"score": [1.0, -0.5], "treated": [1, 0]})


def table(name):
    return pd.read_csv(DATA / f"{name}.csv")


def plain(data, **settings):
    return simstudy.fit(
        data, **{"baseline": "weibull", "penalty": "none", "variance": "model"} | settings
    )


@cache
def fitted(name, with_variant=True):
    return plain(table(name), **SETTINGS[name] if with_variant else {})


def assert_agrees(fit, right):
    assert fit.converged
    assert fit.loglik == pytest.approx(right["loglik"], abs=0.01)
    estimates = np.ravel(list(right["estimate"].values()))
    np.testing.assert_allclose(fit.coefficients["estimate"], estimates, atol=1e-3)


def test_a_frailty_agrees_with_numerical_integration():
    fit, right = fitted("frail"), EXPECTED["frail.csv"]["weibull_frailty"]
    assert_agrees(fit, right)
    shape_rate = list(right["shape_rate"].values())
    np.testing.assert_allclose(fit.weibull[["shape", "rate"]], shape_rate, rtol=1e-3)
    row, statistic = fit.frailty.iloc[0], 2 * (right["loglik"] - right["loglik_without_frailty"])
    assert row["variance"] == pytest.approx(right["variance"], abs=1e-3)
    assert row["statistic"] == pytest.approx(statistic, abs=0.02)
    assert row["p"] == pytest.approx(chdtrc(1, statistic) / 2, rel=0.02)
    # With so many subjects, the profile is close to the Wald interval of the variance's root.
    root, se = row["variance"] ** 0.5, fit.analyses[0].estimate.covariance[6, 6] ** 0.5
    limits = (root + np.array([-1.96, 1.96]) * se / (2 * root)) ** 2
    np.testing.assert_allclose(row[["lower", "upper"]], limits, atol=0.02)


def test_a_variance_at_its_bound_has_an_interval_from_zero():
    fit = plain(table("late"), varying=AT_SEVEN, frailty=True)
    row = fit.frailty.iloc[0]
    assert row[["variance", "lower", "statistic", "p"]].tolist() == [0, 0, 0, 1]
    assert 0.01 < row["upper"] < 0.5
    assert fit.loglik == pytest.approx(fitted("late").loglik, abs=1e-3)


def test_missed_diagnoses_agree_with_msm_and_a_plain_likelihood():
    right = EXPECTED["missed.csv"]
    assert_agrees(fitted("missed"), right["weibull"])
    with pytest.warns(DataWarning, match="baselines do not follow"):
        fit = plain(table("missed"), baseline="piecewise", knots=2, **SETTINGS["missed"])
    assert_agrees(fit, right["constant"])
    errors = np.ravel(list(right["constant"]["se"].values()))
    np.testing.assert_allclose(fit.coefficients["se"], errors, rtol=0.01)


def test_a_changing_effect_agrees_with_a_plain_likelihood():
    fit, right = fitted("late"), EXPECTED["late.csv"]["weibull_varying"]
    assert fit.loglik == pytest.approx(right["loglik"], abs=0.01)
    np.testing.assert_allclose(fit.varying["estimate"], right["score_on_illness"], atol=1e-3)
    assert fit.varying[["start", "stop"]].to_numpy().tolist() == [[0, 7], [7, 14]]
    treated = fit.coefficients.set_index(["transition", "covariate"]).loc["0->1", "treated"]
    assert treated["estimate"] == pytest.approx(right["treated_on_illness"], abs=1e-3)


def test_a_change_hardly_depends_on_where_a_covariate_has_its_zero():
    shifted = plain(table("late").eval("score = score + 70"), varying=AT_SEVEN)
    np.testing.assert_allclose(shifted.varying["hr"], fitted("late").varying["hr"], rtol=0.02)
    ours = shifted.model.predict(PEOPLE.eval("score = score + 70"), horizon=10)
    theirs = fitted("late").model.predict(PEOPLE, horizon=10)
    np.testing.assert_allclose(ours["f01"], theirs["f01"], atol=0.01)


def test_a_penalty_selects_a_change_apart_from_its_effect():
    every = {"all": "all", "cuts": [7]}
    fit = simstudy.fit(table("late"), baseline="weibull", method="relaxed_idm_ict", varying=every)
    kept = fit.coefficients.query("selected and transition == '0->1'")["covariate"]
    assert kept.tolist() == ["score", "score (change at 7)", "treated"]


def test_a_factor_changes_as_one_term_and_a_model_may_hold_a_change_alone():
    data = table("late").assign(group=np.resize(["a", "b", "c"], 1200))
    data["noise"] = np.random.default_rng(2).normal(size=1200)
    varying = {"on01": ["group"], "on12": ["noise"], "cuts": [4, 7]}
    fit = plain(data, formula="score + treated + group + noise", varying=varying)
    groups = fit.analyses[0].problem.cohort.groups()[0]
    assert np.bincount(groups).tolist() == [1, 1, 2, 2, 2, 1]
    assert len(fit.varying) == 9
    penalty = {"name": "lasso", "lambdas": 1e4, "factors": {"noise (change at 7)": 0}}
    fit = plain(data, varying={"on12": ["noise"], "cuts": [7]}, penalty=penalty)
    assert fit.model.columns == ["noise"]
    people = data.head(2).assign(noise=[-1, 1])
    assert fit.model.predict(people, horizon=7)["p11"].nunique() == 1
    assert fit.model.predict(people, horizon=9)["p11"].nunique() == 2


@pytest.mark.parametrize("name", SETTINGS)
def test_a_saved_model_predicts_and_evaluates_as_the_fit_did(name, tmp_path):
    fit = fitted(name)
    fit.model.save(tmp_path)
    model, times = simstudy.load_model(tmp_path), {"start": 2, "horizon": 10}
    assert model.loglik(table(name)) == pytest.approx(fit.loglik, abs=1e-3)
    found = model.predict(PEOPLE, **times)
    z = PEOPLE.to_numpy()
    tables = [z[:, [0, 0, 1]] if name == "late" else z, z, z]
    for quantity, values in fit.analyses[0].estimate.forecast(tables, **times).items():
        np.testing.assert_allclose(found[quantity], values)
        assert (found[f"{quantity}_lower"] < values).all()


@pytest.mark.parametrize("name", ["frail", "late"])
def test_the_check_of_the_baselines_averages_the_predictions(name):
    fit, data = fitted(name), table(name)
    time, mean = fit.prevalence.query("quantity == 'p01' and time > 9").iloc[0][["time", "model"]]
    start = "entry" if "entry" in data else 0
    predicted = fit.model.predict(data.iloc[::3], start=start, horizon=time)["p01"].mean()
    assert mean == pytest.approx(predicted, abs=0.006)


def test_several_sensitivities_are_compared():
    fit = plain(table("missed"), layout="visits", sensitivity=[0.7, 1])
    alone = {0.7: fitted("missed"), 1.0: plain(table("missed"), layout="visits")}
    assert fit.loglik == alone[0.7].loglik
    for value, rows in fit.sensitivity.groupby("sensitivity"):
        assert rows["estimate"].tolist() == alone[value].coefficients["estimate"].tolist()


def test_a_frailty_leaves_out_those_ill_at_entry():
    data = table("frail").head(400)
    ill = data.head(3).assign(entry=2, left=2, right=2, ill=1, time=5)
    with pytest.warns(DataWarning) as caught:
        fit = plain(pd.concat([data, ill], ignore_index=True), frailty=True)
    assert any("3 subjects who were ill at entry are left out" in str(w.message) for w in caught)
    assert fit.loglik == pytest.approx(plain(data, frailty=True).loglik)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"sensitivity": 0.7}, "a row a subject has only the last"),
        ({"sensitivity": 70}, "sensitivity must be a chance above 0 and at most 1"),
        ({"sensitivity": [0.7, 0]}, "sensitivity must be a chance"),
        ({"frailty": 0.5}, "frailty must be true or false"),
        ({"varying": ["score"]}, "varying needs covariates and the times"),
        ({"varying": {"on01": ["score"]}}, "varying needs both covariates and cuts"),
        ({"varying": {"cuts": [7]}}, "varying needs both covariates and cuts"),
        ({"varying": {"on21": ["score"], "cuts": [7]}}, "not 'on21'"),
        ({"varying": {"on01": ["scor"], "cuts": [7]}}, "varying.on01: 'scor' is not on 0->1"),
        ({"varying": {"on01": ["score"], "cuts": [14]}}, "within the follow-up, from 0 to 14"),
        ({"varying": {"on01": ["score"], "cuts": [2]}, "frailty": True}, "frailty with varying"),
    ],
)
def test_bad_settings_are_refused_by_name(settings, message):
    with pytest.raises(InputError, match=message):
        plain(table("frail").head(200), **settings)


def test_the_checks_find_each_departure_and_name_its_setting():
    right = EXPECTED["frail.csv"]["weibull_frailty"]
    frailty = fitted("frail", False).checks.iloc[0]
    gain = right["loglik"] - right["loglik_without_frailty"]
    assert frailty["statistic"] == pytest.approx(2 * gain, abs=0.2)
    assert (frailty["found"], frailty["setting"]) == (True, "frailty=true")
    checks = fitted("late", False).checks
    assert not checks["found"].iloc[0]
    strongest = checks.loc[checks["p"].idxmin()]
    assert strongest["setting"] == "'varying.on01=[score]' 'varying.cuts=[5]'"
    assert not fitted("frail").checks["found"].iloc[1:].any()
    assert ("0->1", "score") not in fitted("late").checks.set_index(
        ["transition", "covariate"]
    ).index


def test_what_the_checks_find_is_warned_of_unless_the_model_has_it():
    with pytest.warns(DataWarning, match=r"change in the effect of score on 0->1.*varying.on01"):
        assert len(plain(table("late")).warnings) == 1
    assert "signs of a frailty (try frailty=true)" in fitted("frail", False).warnings[0]
    assert fitted("frail").warnings == ()


@pytest.mark.filterwarnings("ignore::simstudy.DataWarning")
def test_a_check_names_a_term_as_the_command_reads_it():
    checks = plain(table("late").head(500), formula="bs(score, df=3)").checks
    assert checks["df"].iloc[1] == 3
    varying = read_fit(["data=x", *shlex.split(checks["setting"].iloc[1])])[2]["varying"]
    fit = plain(table("late").head(500), formula="bs(score, df=3)", varying=varying)
    assert fit.coefficients["covariate"].str.contains("change at").sum() == 3


def test_holm():
    np.testing.assert_allclose(
        _holm(np.array([0.04, np.nan, 0.01, 0.03])), [0.06, np.nan, 0.03, 0.06]
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::simstudy.DataWarning")
@pytest.mark.parametrize(
    "settings",
    [
        {"criterion": "cv", "folds": 2, "penalty": {"name": "lasso", "n_lambdas": 4, "keep": 1}},
        {"intervals": "split", "penalty": {"name": "mcp", "lambdas": 5}, "clock": "onset"},
        {"method": "averaged_idm_ict", "baseline": "piecewise"},
    ],
)
def test_the_three_combine_with_the_other_settings(settings):
    data = table("missed").query("id <= 300")
    fit = simstudy.fit(data, frailty=True, varying=AT_SEVEN, **SETTINGS["missed"], **settings)
    assert fit.converged
    assert fit.coefficients["selected"].iloc[0]
    assert fit.checks["p"].iloc[0] == fit.frailty["p"].iloc[0] > 0.001
    assert fit.model.predict(PEOPLE, horizon=10)["f01"].is_monotonic_decreasing


@pytest.mark.slow
def test_the_command_writes_each_table_and_section(tmp_path):
    variants = ["frailty=true", "sensitivity=0.7,0.9", "varying.on01=[score]", "varying.cuts=[7]"]
    data = [f"data={DATA / 'missed.csv'}", "layout=visits", "baseline=weibull", "penalty=none"]
    main(["fit", *data, *variants, f"output={tmp_path}"])
    for name in ("frailty", "varying", "sensitivity", "checks"):
        assert len(pd.read_csv(tmp_path / f"{name}.csv"))
    assert (tmp_path / "figures" / "sensitivity.png").exists()
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    for words in ("conditional on the frailty", "Sensitivity 0.9", "7 to 14", "Setting to try"):
        assert words in page
