"""Simulated cohorts with extreme values or too few visits, from the table to the predictions."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2

import simstudy
from simstudy import InputError
from simstudy.cohort.outcome import Outcome
from simstudy.cohort_fit import diagnostics
from simstudy.model import problems
from simstudy.model.baselines import Piecewise
from simstudy.model.likelihoods.interval_censored import IntervalCensored
from simstudy.model.refit import points_of, refit
from simstudy.model.uncertainty import departures

CASES = Path(__file__).parents[1] / "data" / "cases"
CONSTANT = {
    "penalty": "none",
    "baseline": "piecewise",
    "knots": 2,
    "variance": "model",
    "covariates": {"0->1": ["x1"], "0->2": ["x2"], "1->2": ["x3"]},
}


def fitted(data, **settings):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", simstudy.DataWarning)
        return simstudy.fit(CASES / data if isinstance(data, str) else data, **settings)


@pytest.fixture
def ordinary():
    """extreme-value.csv, with that value made ordinary."""
    return pd.read_csv(CASES / "extreme-value.csv").replace({"x1": {70: 1.0}})


@pytest.mark.parametrize(
    ("name", "beta", "se", "loglik", "accept"),
    [
        ("extreme-value.csv", 0.8341, 0.0791, -1540.491, ["x1"]),
        ("skewed.csv", 0.2682, 0.0200, -2411.095, []),
    ],
)
def test_the_maximum_is_that_of_the_closed_form(name, beta, se, loglik, accept):
    fit = fitted(name, accept=accept, **CONSTANT)
    estimate = fit.analyses[0].estimate
    assert estimate.converged
    assert estimate.coefficients[0][0] == pytest.approx(beta, abs=1e-4)
    assert estimate.standard_errors[0][0] == pytest.approx(se, abs=1e-4)
    assert estimate.loglik == pytest.approx(loglik, abs=1e-3)
    assert not fit.warnings


@pytest.mark.parametrize(("value", "sign", "entry"), [(25, -1, 0), (2000, 1, 65)])
def test_other_such_values_give_the_same_fit(value, sign, entry):
    """That subject falls ill at once whatever the value, and constant intensities ignore age."""
    data = pd.read_csv(CASES / "extreme-value.csv").replace({"x1": {70: value}})
    data[["left", "right", "time"]] += entry
    fit = fitted(data.assign(x1=sign * data["x1"], entry=entry), accept=["x1"], **CONSTANT)
    estimate = fit.analyses[0].estimate
    assert estimate.converged
    assert estimate.coefficients[0][0] == pytest.approx(sign * 0.8341, abs=1e-4)
    assert estimate.standard_errors[0][0] == pytest.approx(0.0791, abs=1e-4)
    assert estimate.loglik == pytest.approx(-1540.491, abs=1e-3)


def test_a_far_value_is_refused_and_once_accepted_leaves_the_effect():
    with pytest.raises(InputError, match=r"(?s)'x1' has the extreme value 70 in line 12.*0->1"):
        fitted("extreme-value.csv")
    fit = fitted("extreme-value.csv", accept=["x1"])
    assert fit.analyses[0].converged
    assert fit.analyses[0].estimate.coefficients[0][0] == pytest.approx(0.83, abs=0.03)


@pytest.mark.parametrize("settings", [CONSTANT, {}], ids=["shrinks", "hides"])
def test_a_mistyped_value_that_shrinks_or_hides_an_effect_is_named(ordinary, settings):
    row = ordinary.query("ill == 0 and left > 10").index[0]
    ordinary.loc[row, "x1"] = 150
    with pytest.raises(InputError, match=f"150 in row {row},"):
        fitted(ordinary, **settings)
    assert fitted(ordinary, accept=["x1"], **settings).coefficients["estimate"][0] < 0.1


def test_a_far_value_that_changes_nothing_is_not_named(ordinary):
    ordinary["noise"] = np.r_[40, np.random.default_rng(1).normal(size=len(ordinary) - 1)]
    assert fitted(ordinary).coefficients["estimate"][0] == pytest.approx(0.83, abs=0.05)


def test_ordinary_columns_cost_no_evaluation(ordinary, monkeypatch):
    rng, n = np.random.default_rng(0), len(ordinary)
    columns = {
        "rare": np.arange(n) < 3,
        "count": rng.poisson(0.05, n),
        "skewed": rng.lognormal(size=n),
        "heavy": rng.standard_t(4, n),
    }
    analysis = fitted(ordinary.assign(**columns)).analyses[0]
    monkeypatch.setattr(diagnostics, "points_of", None)
    values = analysis.cohort.values
    assert diagnostics.far_values(analysis.estimate, analysis.problem, values) == []


@pytest.mark.slow
@pytest.mark.parametrize("baseline", ["mspline", "piecewise", "weibull"])
def test_a_cohort_ill_by_the_first_visit_ends_soon_and_says_why(baseline, monkeypatch):
    evaluate, work = IntervalCensored.evaluate, []

    def counted(self, theta, eta):
        work.append(self.n_histories)
        return evaluate(self, theta, eta)

    monkeypatch.setattr(IntervalCensored, "evaluate", counted)
    fit = fitted("all-ill.csv", baseline=baseline)
    assert any("ill by the first visit" in note for note in fit.warnings)
    assert sum(work) < 1e8  # the paper's replicate takes 3e6
    assert -1000 < fit.analyses[0].estimate.loglik < -850


@pytest.mark.parametrize("settings", [{"baseline": "gompertz"}, {"clock": "onset"}])
def test_a_model_that_such_a_cohort_cannot_give_is_refused(settings):
    with pytest.raises(simstudy.InputError, match=r"ill by the first visit .* cannot be fitted"):
        fitted("all-ill.csv", **settings)


def test_a_risk_between_visits_has_a_warning_and_an_interval_of_some_width(tmp_path):
    fit, person = fitted("one-visit.csv"), pd.read_csv(CASES / "one-visit.csv", nrows=1)
    fit.model.save(tmp_path)
    for model in (fit.model, simstudy.load_model(tmp_path)):
        with pytest.warns(simstudy.DataWarning, match="No visit informs time 6 .* from 0 to 12"):
            found = model.predict(person, horizon=6).iloc[0]
        assert found.f01_upper - found.f01_lower > 0.1
    fit.model.predict(person, horizon=12)
    assert (fit.intensities["upper"] > fit.intensities["lower"]).all()


def test_a_weight_at_zero_departs_as_far_as_its_profile_likelihood_allows():
    """With exact times, a piece without events has the limit 1.92 / its time at risk."""
    time = np.r_[np.linspace(2.1, 4, 30), np.full(20, 4.0), np.linspace(0.1, 3.9, 10)]
    ill, dead = np.arange(60) < 30, np.arange(60) >= 50
    outcome = Outcome(0 * time, time, time, ill, time + ill, dead | (np.arange(60) < 10))
    baselines = [Piecewise((0, 2, 5)), Piecewise((0, 5)), Piecewise((0, 5))]
    problem = problems.illness_death(outcome, [np.empty((60, 0))] * 3, baselines)
    (departure,) = departures(refit(problem), problem)
    limit = chi2.ppf(0.95, 1) / 2 / np.minimum(time, 2).sum()
    np.testing.assert_allclose(departure, [2 * limit, 0, 0, 0], atol=1e-4)


def test_departures_lie_near_the_edge_of_the_likelihood_region():
    analysis = fitted("one-visit.csv", penalty="none", covariates=["x1"]).analyses[0]
    estimate, problem = analysis.estimate, analysis.problem
    top, found = points_of(estimate, problem)[0], departures(estimate, problem)
    assert len(found) >= np.sum(estimate.parameters == 0) > 0
    for departure in found:
        step = departure * np.concatenate([np.ones(estimate.n_theta), *problem.scales])
        end = top.regression.at(np.maximum(top.x + step, top.regression.lower)).refined()
        fall = (top.loglik - end.loglik) / (chi2.ppf(0.95, 1) / 2)
        assert departure.max() >= 20 or 0.7**2 < fall < 1.3**2
