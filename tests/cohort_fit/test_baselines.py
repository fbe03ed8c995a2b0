"""Knots that follow the data, and a fit's check of its baselines."""

import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import expm

from experiments.shaped_cohorts import aalen_johansen, shaped_cohort
from simstudy.cohort_fit.checks import mean_probabilities
from simstudy.cohort_fit.fitting import fit
from simstudy.cohort_fit.timescale import Timescale
from simstudy.errors import DataWarning
from simstudy.model.baselines import Piecewise
from simstudy.model.prediction import Intensity

pytestmark = pytest.mark.filterwarnings("ignore:(Few events|The data do not determine)")


def plain(cohort, **settings):
    return fit(cohort, penalty="none", **settings)


def knots(result):
    return [spec.knots for spec in result.model.record.baselines]


def curves(result, model):
    return result.prevalence.pivot_table(model, "time", "quantity")


@pytest.mark.parametrize("shape", ["falling", "late", "two waves", "steps", "all early"])
def test_mean_probabilities_are_aalen_johansens(shape):
    cohort = shaped_cohort(shape, 800, seed=1)
    model = curves(plain(cohort), "model")
    assert_allclose(model, aalen_johansen(cohort, model.index)[model.columns], atol=0.04)


def test_only_the_transition_that_needs_them_gets_more_knots():
    illness, death, ill_death = knots(plain(shaped_cohort("early deaths", 600, 1, spacing=1)))
    assert illness == ill_death == (0, 4, 8)
    assert sum(0 < knot < 0.5 for knot in death) >= 2


def test_knots_do_not_depend_on_the_unit_or_the_order_of_rows():
    years = shaped_cohort("narrow, midway", 400, 1, spacing=1)
    days = years.assign(**365 * years[["left", "right", "time"]])[::-1]
    one, other = (np.concatenate(knots(plain(cohort))) for cohort in (years, days))
    assert len(one) > 9
    assert_allclose(365 * one, other)


def test_coarsely_rounded_onsets_are_warned_of_and_their_intervals_mend_it():
    exact = shaped_cohort("first weeks", 600, 1)
    weeks = exact.assign(**np.ceil(52 * exact[["left", "right", "time"]]) / 52)
    with pytest.warns(DataWarning, match="fall ill at exactly .* give each its interval"):
        plain(weeks)
    model = plain(weeks.assign(left=(weeks["left"] - weeks["ill"] / 52).clip(0))).model
    risk = model.predict(exact, horizon=3 / 52)["f01"].mean()
    assert risk == pytest.approx(aalen_johansen(exact, [3 / 52])["f01"].item(), abs=0.02)


def test_given_knots_stay_as_given():
    result = plain(shaped_cohort("first weeks", 400, 1), knots={"0->2": 2, "1->2": [0, 1, 8]})
    assert len(knots(result)[0]) > 3
    assert knots(result)[1:] == [(0, 8), (0, 1, 8)]


@pytest.mark.parametrize(
    "settings", [{"knots": 3}, {"baseline": "weibull"}, {"baseline": "piecewise", "knots": 4}]
)
def test_a_baseline_that_cannot_follow_is_warned_of_at_fit_and_at_predict(settings):
    cohort = shaped_cohort("first weeks", 500, seed=2)
    with pytest.warns(DataWarning, match="do not follow the data.*baseline=mspline and no setting"):
        result = plain(cohort, **settings)
    flexible = curves(result, "flexible")
    assert_allclose(flexible, aalen_johansen(cohort, flexible.index)[flexible.columns], atol=0.04)
    with pytest.warns(DataWarning, match="failed their check"):
        result.model.predict(cohort[:1], horizon=1)


def test_the_knots_offered_when_the_default_fails_can_be_used():
    cohort = shaped_cohort("two waves", 400, seed=2, spacing=0.5)
    adequacy = replace(plain(cohort).adequacy, p=0)
    remedy = Timescale.of("mspline", None, "equidistant", "study").remedy(
        adequacy.flexible.baselines
    )
    offered = re.findall(r"baseline\.(on\d\d)=\[(.*?)\]", remedy)
    again = plain(cohort, knots={key: list(map(float, own.split(","))) for key, own in offered})
    assert_allclose(knots(again)[0], adequacy.flexible.baselines[0].knots, rtol=1e-6)


@pytest.mark.parametrize("clock", ["study", "onset"])
def test_the_checks_curves_are_means_of_predictions_from_entry(clock):
    cohort = shaped_cohort("rising", 300, 3, spacing=1, entry=3, onset_clock=clock == "onset")
    result = plain(cohort, baseline="weibull", clock=clock)
    onset = {"onset": "entry"} if clock == "onset" else {}
    for time, row in curves(result, "model").iloc[[15, 60, -1]].iterrows():
        entered = cohort[cohort["entry"] <= time]
        risks = result.model.predict(entered, start="entry", horizon=time, **onset)
        assert_allclose(risks[row.index].mean(), row, atol=2e-3)


def test_the_flexible_estimate_finds_the_onsets_that_visits_miss():
    exact, visits = (shaped_cohort("rising", 2000, 4, spacing=gap) for gap in (0, 2))
    seen = plain(visits).prevalence.query("quantity == 'f01' and seen")
    truth = aalen_johansen(exact, seen["time"])["f01"].to_numpy()
    naive = visits.assign(left=visits["right"].where(visits["ill"] == 1, visits["time"]))
    missed = np.mean(truth - aalen_johansen(naive, seen["time"])["f01"])
    assert np.abs(seen["flexible"] - truth).mean() < 0.02 < missed / 2


@given(rates=st.lists(st.floats(0.01, 2), min_size=3, max_size=3), eta=st.floats(-1, 1))
def test_mean_probabilities_of_constant_rates_are_a_matrix_exponential(rates, eta):
    baseline, times = Piecewise((0, 2)), np.linspace(0, 2, 101)
    intensities = [Intensity(baseline, baseline.constant(rate), np.empty(0)) for rate in rates]
    found = mean_probabilities(intensities, np.full((3, 1), eta), np.zeros(1), times).iloc[-1]
    a, b, c = np.exp(eta) * np.array(rates)
    exact = expm(2 * np.array([[-a - b, a, b], [0, -c, c], [0, 0, 0]]))[0]
    assert_allclose(found, [*exact, a / (a + b) * (1 - exact[0])], atol=1e-3)
