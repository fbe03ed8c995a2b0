"""What `fit` gives after a selection: conditional intervals, and the model with every candidate."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import simstudy
from experiments import interval_coverage
from simstudy.cohort_fit import analysis
from simstudy.errors import DataWarning, InputError
from simstudy.report import fit_text

DATA = Path(__file__).parents[1] / "data"
WEIBULL = {"baseline": "weibull"}
LIMITS = ["f01_lower", "f01_upper"]


@pytest.fixture(scope="module")
def data():
    return pd.read_csv(DATA / "small.csv")


@pytest.fixture(scope="module")
def default(data):
    return simstudy.fit(data, **WEIBULL)


@pytest.fixture(scope="module")
def unselected(data):
    return simstudy.fit(data, penalty="none", **WEIBULL)


def test_the_default_weakens_the_evidence_only_for_weak_effects(data):
    ours, refit = (
        simstudy.fit(data, criterion="aic", **WEIBULL, **more).coefficients.query("selected")
        for more in ({}, {"intervals": "refit"})
    )
    assert ours["estimate"].equals(refit["estimate"]) and "full_hr" not in refit
    assert ours["interval"].str.startswith("conditional").all()
    assert ((ours["lower"] <= ours["hr"]) & (ours["hr"] <= ours["upper"])).all()
    strong, weak = refit["p"] < 1e-10, refit["p"] > 0.01
    assert_allclose(ours[strong][["lower", "upper"]], refit[strong][["lower", "upper"]], rtol=0.01)
    assert weak.any() and (ours["p"][weak] > 1.2 * refit["p"][weak]).all()


def test_the_full_ratios_are_those_of_a_fit_without_a_penalty(default, unselected):
    names = ["hr", "lower", "upper"]
    full = default.coefficients[[f"full_{name}" for name in names]]
    assert_allclose(full, unselected.coefficients[names], rtol=2e-3)
    table = fit_text.ratio_table(default.analyses, None)
    assert len(table) == 24 and table["With every candidate"].str.contains(r"\(").all()


def test_a_risk_is_the_final_models_and_its_limits_the_full_models(data, default, unselected):
    ours, full = (fit.model.predict(data[:30], horizon=[5, 10]) for fit in (default, unselected))
    refit = simstudy.fit(data, intervals="refit", **WEIBULL).model.predict(
        data[:30], horizon=[5, 10]
    )
    assert_allclose(ours["f01"], refit["f01"])
    for name in ("f01", "p11", "time_ill"):
        assert_allclose(
            ours[f"{name}_lower"], np.fmin(full[f"{name}_lower"], ours[name]), atol=2e-3
        )
        assert_allclose(
            ours[f"{name}_upper"], np.fmax(full[f"{name}_upper"], ours[name]), atol=2e-3
        )
    assert_allclose(default.model.curves(ours[:1], [5])[LIMITS], ours[:1][LIMITS])


@pytest.fixture(scope="module")
def sparse(data):
    fit = simstudy.fit(data, penalty={"name": "lasso", "lambdas": 40}, **WEIBULL)
    assert "x8" not in fit.model.columns
    return fit.model


def test_without_a_candidate_there_are_risks_and_no_limits(data, sparse):
    whole = sparse.predict(data[:3], horizon=9)
    with pytest.warns(DataWarning, match="limits are left empty.*no column"):
        narrow = sparse.predict(data[:3][sparse.columns], horizon=9)
    with pytest.warns(DataWarning, match="candidate is missing in row 1"):
        gap = sparse.predict(data[:3].assign(x8=data["x8"].mask(data.index == 1)), horizon=9)
    assert_allclose([narrow["f01"], gap["f01"]], [whole["f01"]] * 2)
    assert narrow[LIMITS].isna().all(axis=None) and gap[LIMITS].loc[1].isna().all()
    assert_allclose(gap[LIMITS].loc[[0, 2]], whole[LIMITS].loc[[0, 2]])


def test_standardize_takes_the_full_model_even_for_what_was_not_selected(data, sparse, unselected):
    settings = {"levels": [0, 1], "horizon": 9}
    ours, full = (m.standardize(data[:99], "x8", **settings) for m in (sparse, unselected.model))
    assert_allclose(ours, full, atol=2e-3)
    with pytest.warns(DataWarning, match="final model's. The limits are left empty"):
        narrow = sparse.standardize(data[:99].drop(columns="x8"), "x1", **settings)
    assert narrow["difference"][1] > 0.05 and narrow["difference_lower"].isna().all()
    with pytest.raises(InputError, match="no column 'x8'"):
        sparse.standardize(data[:99].drop(columns="x8"), "x8", **settings)


def test_with_too_many_candidates_nothing_has_limits_that_ignore_the_selection(data, monkeypatch):
    monkeypatch.setattr(analysis, "MOST_IN_FULL", 10)
    varying = {"on01": ["x1"], "cuts": [8]}
    fit = simstudy.fit(data, formula="x1 + bs(x2, df=3) + x8", varying=varying, **WEIBULL)
    with pytest.warns(DataWarning, match="could not be fitted"):
        risks = fit.model.predict(data[:3], horizon=9)
    assert risks["f01"].notna().all() and risks[LIMITS].isna().all(axis=None)
    assert fit.joint_tests is None and fit.varying["lower"].isna().all()
    assert fit.coefficients.query("selected")["lower"].notna().all()


def test_joint_tests_are_of_every_factor_in_the_full_model(data):
    data = data.assign(site=np.resize(list("abc"), len(data)))
    ours, full = (
        simstudy.fit(data, formula="x1 + x2 + site", penalty=penalty, **WEIBULL)
        for penalty in ("lasso", "none")
    )
    assert "site" not in ours.model.columns
    assert_allclose(ours.joint_tests["statistic"], full.joint_tests["statistic"], atol=0.02)


def test_a_transition_with_few_events_gets_a_prior_in_the_full_model():
    data = pd.read_csv(DATA / "cases" / "weak.csv")[:150]
    with pytest.warns(DataWarning):
        plain = simstudy.fit(data, penalty="none", **WEIBULL).coefficients
    full = simstudy.fit(data, **WEIBULL).coefficients
    assert 0.4 < np.linalg.norm(np.log(full["full_hr"])) / np.linalg.norm(plain["estimate"]) < 0.9
    assert full["full_lower"].notna().all()


@pytest.mark.filterwarnings("ignore:Separation")
def test_a_rare_candidate_without_events_gives_no_limits_that_rest_on_it(data):
    quiet = data.index[data.eval("ill == 0 and dead == 0")][:4]
    data = data.assign(rare=1 * data.index.isin(quiet))
    fit = simstudy.fit(data, **WEIBULL)
    rare = fit.coefficients.query("covariate == 'rare' and transition == '0->1'").iloc[0]
    assert np.isnan(rare["full_lower"]) and 1e-3 < rare["full_hr"] < 1
    with pytest.warns(DataWarning, match="Too few events inform the effect of 'rare'"):
        means = fit.model.standardize(data[:20], "rare", horizon=8).iloc[1]
    assert means.filter(regex="(difference|ratio)_").isna().all()


def test_among_many_candidates_chance_findings_are_not_listed():
    fit = simstudy.fit(simstudy.draw("B.1"), method="relaxed_idm_ict", **WEIBULL)
    table = fit.coefficients
    assert len(table.query("not selected and full_p < 0.05")) > 0
    assert len(fit_text.ratio_table(fit.analyses, None)) == table["selected"].sum()


class Rescaled(simstudy.Criterion):
    def score(self, fit):
        return np.sqrt(-2 * fit.loglik + np.log(fit.subjects) * fit.size)


def test_a_criterion_on_another_scale_gives_the_same_intervals(data):
    small = {"penalty": {"name": "lasso", "n_lambdas": 8, "keep": 2}, **WEIBULL}
    ours, bic = (simstudy.fit(data[:300], criterion=c, **small) for c in (Rescaled(), "bic"))
    assert_allclose(ours.coefficients["p"], bic.coefficients["p"], rtol=0.02)


class Cautious(simstudy.RegIdmIct):
    def choose(self, problem):
        return simstudy.Estimator("lasso", lambdas=30).choose(problem)


class Delegating(simstudy.RegIdmIct):
    def estimate(self, problem, rng=None):
        return simstudy.Estimator("lasso", lambdas=30).estimate(problem, rng)


@pytest.mark.parametrize("method", [Cautious(), Delegating()])
def test_a_users_selector_has_no_intervals_unless_they_are_asked_for(data, default, method):
    fit, asked = (
        simstudy.fit(data, method=method, **WEIBULL, **more)
        for more in ({}, {"intervals": "refit"})
    )
    assert fit.coefficients[["lower", "upper", "p"]].isna().all(axis=None)
    assert asked.coefficients.query("selected")["lower"].notna().all()
    assert_allclose(fit.coefficients["full_hr"], default.coefficients["full_hr"], rtol=2e-3)
    assert "intervals=refit" in fit_text.interval_explanation(fit)


def test_a_version_4_file_predicts_as_a_new_fit_does_whatever_the_order_of_its_keys(tmp_path):
    data = pd.read_csv(DATA / "cases" / "onset-on-age.csv")[:800]
    data["noise"] = np.sin(np.arange(800))
    settings = {"clock": "onset", "unpenalized": ["noise"], **WEIBULL}
    content = json.loads((DATA / "model_v4.json").read_text())
    (tmp_path / "model.json").write_text(json.dumps(content, sort_keys=True))
    models = simstudy.fit(data, **settings).model, simstudy.load_model(tmp_path)
    new, old = (m.predict(data[:2], start=70, onset=68, after=5).loc[:, "p00":] for m in models)
    assert content["full"] and content["family"]["onset_age"]
    assert old.notna().all(axis=None)
    assert_allclose(old, new, atol=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::simstudy.DataWarning")
def test_the_default_covers_where_the_papers_intervals_do_not():
    rngs = np.random.default_rng(5).spawn(40)
    rows = pd.concat(interval_coverage.of_the_paper(rng, ("B.1", 500, 0.5)) for rng in rngs)
    false = rows[~rows["acts"]]
    assert rows["covers"].mean() > 0.91 and false["covers"].mean() > 0.86
    assert false["paper"].mean() < 0.6
    risks = pd.concat(interval_coverage.risks(rng, 600, 20, 0.15) for rng in rngs[:12])
    coverage = risks.groupby("intervals")["risk"].mean()
    assert coverage["paper"] < 0.65 and coverage["default"] > 0.9
