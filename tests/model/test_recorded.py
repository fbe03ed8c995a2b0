"""Cohorts as they are recorded: own baselines, prevalent cases, the onset clock and periods."""

from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad

from simstudy.cohort.outcome import TRANSITIONS, Outcome
from simstudy.cohort.periods import Periods, ranges
from simstudy.errors import InputError
from simstudy.model import problems
from simstudy.model.baselines import MSpline, Piecewise, Weibull
from simstudy.model.likelihoods.interval_censored import IntervalCensored
from simstudy.model.refit import refit
from simstudy.model.search.paths import Search
from simstudy.model.search.selection import select, select_at
from tests.support import grouped_cohort

DATA = Path(__file__).parents[1] / "data"
SEEDS, CLOCKS = st.integers(0, 10**6), st.sampled_from(["study", "onset"])
UNEVEN, STEPS = MSpline((0, 0.1, 0.5, 3, 18)), Piecewise((0, 1, 4, 9, 18))
FAMILIES = {
    "spline": [MSpline()] * 3,
    "uneven": [UNEVEN, MSpline((0, 18)), UNEVEN],
    "weibull": [Weibull(8.0)] * 3,
    "piecewise": [STEPS, Piecewise((0, 6, 18)), STEPS],
    "mixed": [STEPS, MSpline(), Weibull(3.0)],
}
ANY_FAMILY = st.sampled_from(list(FAMILIES.values()))


def draw_thetas(baselines, rng):
    return [
        np.array([rng.uniform(-2, 0), rng.uniform(0.5, 3)])
        if isinstance(baseline, Weibull)
        else rng.uniform(0.05, 0.6, len(baseline.lower))
        for baseline in baselines
    ]


def draw_periods(outcome, rng):
    """Changes at the visits that bound the onset, and at other times."""
    times = np.column_stack([outcome.left, outcome.right, rng.uniform(0, 18, (len(outcome), 3))])
    used = (rng.random(times.shape) < 0.7) & (times > outcome.entry[:, None])
    used &= times < outcome.time[:, None]
    starts = [np.unique([e, *t[u]]) for e, t, u in zip(outcome.entry, times, used, strict=True)]
    return Periods(np.repeat(np.arange(len(outcome)), [*map(len, starts)]), np.concatenate(starts))


def suited(outcome, clock):
    """Without those whose time since onset is unknown, or is 0 at death."""
    unfit = outcome.prevalent | (outcome.ill & outcome.dead & (outcome.left == outcome.time))
    return outcome.take(~unfit) if clock == "onset" else outcome


def contribution(baselines, thetas, clock, subject, starts, risks):
    """One subject's likelihood, by adaptive quadrature over the time `x` from onset to `end`."""
    entry, left, right, ill, time, dead = subject
    edges = np.append(starts, time)

    def alpha(h, t, reading):
        row = max(np.searchsorted(starts, t) - 1, 0)
        return risks[h, row] * float(baselines[h].intensity(thetas[h], reading))

    def survival(h, readings):
        return np.exp(-risks[h] @ np.diff(baselines[h].cumulative(thetas[h], readings)))

    def healthy(t):
        return survival(0, np.minimum(edges, t)) * survival(1, np.minimum(edges, t))

    def after(x, end):
        readings = np.maximum(edges, end - x) if clock == "study" else (edges - end + x).clip(0)
        return survival(2, readings) * (alpha(2, time, readings[-1]) if dead else 1)

    def onset(x, end):
        return healthy(end - x) * alpha(0, end - x, end - x) * after(x, end)

    if ill and left == right:
        return after(0, entry) if right == entry else onset(0, right)
    last = right if ill else time
    knots = np.concatenate([getattr(baseline, "knots", []) for baseline in baselines])
    kinks = np.concatenate([edges, knots, (edges[:, None] - knots).ravel() * (clock == "onset")])
    pieces = pairwise(np.unique([left, last, *kinks.clip(left, last)]))
    total = sum(quad(onset, 0, b - a, (b,), epsabs=0, epsrel=1e-5)[0] for a, b in pieces)
    return total if ill else total + healthy(time) * (alpha(1, time, time) if dead else 1)


def assert_adaptive(baselines, thetas, clock, outcome, periods, eta, errors):
    expected = 0.0
    for i, subject in enumerate(zip(*vars(outcome).values(), strict=True)):
        own = periods.subject == i
        arguments = subject, periods.start[own], np.exp(eta[:, own])
        expected += np.log(contribution(baselines, thetas, clock, *arguments))
    theta = np.concatenate(thetas)
    for density, error in errors.items():
        likelihood = IntervalCensored(baselines, outcome, density, clock, periods)
        found = likelihood.refined(theta, eta).evaluate(theta, eta).loglik
        assert found == pytest.approx(expected, abs=error)


@pytest.mark.parametrize("clock", ["study", "onset"])
@pytest.mark.parametrize("family", FAMILIES)
def test_loglik_matches_adaptive_quadrature(family, clock, mixed_outcome):
    rng, outcome = np.random.default_rng(2), suited(mixed_outcome(1, n=14), clock)
    periods, baselines = draw_periods(outcome, rng), FAMILIES[family]
    thetas, eta = draw_thetas(baselines, rng), rng.normal(0, 0.8, (3, len(periods)))
    assert_adaptive(baselines, thetas, clock, outcome, periods, eta, {1: 3e-3, 4: 1e-4})


@pytest.mark.parametrize("shape", [0.15, 0.4, 0.7, 1.0, 1.5, 5.0])
def test_a_weibull_singular_at_onset_is_integrated(shape):
    """Deaths at, just after and without a diagnosis; the first is singular at both ends."""
    ill = [True, True, False, False]
    outcome = Outcome([0] * 4, [0, 2, 3, 1], [2, 4, 3, 1], ill, [2, 4.001, 9, 6], [1, 1, 1, 0])
    thetas, eta = np.array([[-1, 0.7], [-1, 2], [-0.5, shape]]), np.full((3, 4), 0.3)
    whole = Periods.whole(outcome)
    assert_adaptive(FAMILIES["weibull"], thetas, "onset", outcome, whole, eta, {1: 1e-3})


@settings(max_examples=30)
@given(seed=SEEDS, baselines=ANY_FAMILY, clock=CLOCKS, changing=st.booleans())
def test_derivatives(mixed_outcome, assert_derivatives, seed, baselines, clock, changing):
    rng, outcome = np.random.default_rng(seed), suited(mixed_outcome(seed, n=25), clock)
    periods = draw_periods(outcome, rng) if changing else None
    z = [rng.normal(size=(len(periods or outcome), size)) for size in rng.integers(0, 3, 3)]
    block = problems.illness_death(outcome, z, baselines, clock=clock, periods=periods).blocks[0]
    x = rng.normal(0, 0.4, len(block.start))
    x[block.theta] = np.concatenate(draw_thetas(baselines, rng))
    assert_derivatives(block, x)


@settings(max_examples=20)
@given(seed=SEEDS, baselines=ANY_FAMILY, clock=CLOCKS)
def test_exact_onsets_give_three_proportional_hazards_models(mixed_outcome, seed, baselines, clock):
    rng, seen = np.random.default_rng(seed), mixed_outcome(seed)
    onset = np.where(seen.ill, seen.left, seen.time)
    outcome = suited(Outcome(seen.entry, onset, onset, seen.ill, seen.time, seen.dead), clock)
    periods = draw_periods(outcome, rng)
    arguments = outcome, [rng.normal(size=(len(periods), 1))] * 3, baselines
    joint, apart = (
        build(*arguments, clock=clock, periods=periods)
        for build in (problems.illness_death, problems.true_times)
    )
    thetas, betas = draw_thetas(baselines, rng), rng.normal(0, 0.5, 3)
    parts = zip(apart.blocks, thetas, betas, strict=True)
    expected = sum(block.at(np.append(theta, beta)).loglik for block, theta, beta in parts)
    assert joint.blocks[0].at(np.concatenate([*thetas, betas])).loglik == pytest.approx(expected)


@pytest.mark.parametrize(
    "build",
    [
        lambda *data, **more: problems.illness_death(*data, MSpline(), **more),
        lambda *data, **more: problems.illness_death(*data, Weibull(), clock="onset", **more),
        lambda outcome, z, **more: problems.cause_specific(outcome, z[:2], STEPS, **more),
        lambda outcome, z, **more: problems.cox(outcome, z[:2], **more),
    ],
    ids=["study", "onset", "phm", "cox"],
)
def test_cutting_follow_up_into_periods_changes_no_penalized_fit(cohort, build):
    outcome, z = cohort[0], cohort[1][:, :4]
    periods = draw_periods(outcome, np.random.default_rng(0))
    both = build(outcome, [z] * 3), build(outcome, [z[periods.subject]] * 3, periods=periods)
    sample = np.random.default_rng(1).integers(len(outcome), size=300)
    wide, long = (select_at(p.take(sample), Search(), 0.7, [6] * len(p.scales)) for p in both)
    assert long.score == pytest.approx(wide.score, abs=0.02)
    np.testing.assert_allclose(long.coefficients, wide.coefficients, atol=1e-3)


@pytest.fixture(scope="module")
def visits():
    """The outcome, periods and covariates of visits.csv."""
    table = pd.read_csv(DATA / "visits.csv")
    by_state = table.pivot_table("time", "id", "state", ["min", "max"])
    left, right, end = by_state["max", 1], by_state["min", 2], by_state["max"].max(axis=1)
    dead = by_state["max", 3].notna()
    outcome = Outcome(0 * left, left, right.fillna(left), right.notna(), end, dead)
    rows = table[table.duplicated("id", keep="last")]
    z = [rows.sex == "male", rows.region == "north", rows.region == "south", rows.score]
    return outcome, Periods(pd.factorize(rows.id)[0], rows.time), np.column_stack(z)


def assert_reference(fit, reference):
    assert fit.converged
    assert fit.loglik == pytest.approx(reference["loglik"], abs=0.01)
    for h, name in enumerate(TRANSITIONS):
        np.testing.assert_allclose(fit.coefficients[h], reference["estimate"][name], atol=1e-3)
        if "se" in reference:
            np.testing.assert_allclose(fit.standard_errors[h], reference["se"][name], rtol=0.01)


@pytest.mark.parametrize(("name", "knots"), [("constant", (0, 12)), ("piecewise", (0, 4, 8, 12))])
def test_changing_covariates_match_msm(visits, expected, name, knots):
    outcome, periods, z = visits
    fit = refit(problems.illness_death(outcome, [z] * 3, Piecewise(knots), periods=periods))
    assert_reference(fit, expected["visits.csv"][name])


def test_onset_clock_matches_its_reference(cohort, expected):
    (outcome, z), reference = cohort, expected["small.csv"]["weibull_onset_clock"]
    fit = refit(problems.illness_death(outcome, [z[:, :4]] * 3, Weibull(), clock="onset"))
    assert_reference(fit, reference)
    assert [own.clock for own in fit.intensities] == ["study", "study", "onset"]
    for own, name in zip(fit.intensities, TRANSITIONS, strict=True):
        found = own.baseline.shape_rate(np.add(own.theta, [own.predictor(np.zeros(4)), 0]))
        np.testing.assert_allclose(found, reference["shape_rate"][name], rtol=1e-3)


def test_a_search_on_the_onset_clock_finds_the_changing_covariate(visits):
    outcome, periods, z = visits
    spline = MSpline((0, 6, 12))
    problem = problems.illness_death(outcome, [z] * 3, spline, clock="onset", periods=periods)
    found = select(problem, Search(mixes=[1.0], n_lambdas=8))
    size = np.count_nonzero(found.selected)
    assert found.converged and found.selected[0][3]
    assert found.score == pytest.approx(-2 * found.loglik + np.log(700) * size)


def test_a_prevalent_case_adds_to_death_after_illness_only():
    outcome = Outcome([2, 0], [2, 1], [2, 1], [True, False], [7, 1], [True, False])
    assert outcome.events.tolist() == [0, 0, 1]
    assert not problems.imputed_times(outcome, 3)[1].any()
    baseline, rates = Piecewise((0, 1)), np.array([0.1, 0.2, 0.3])
    found = IntervalCensored(baseline, outcome.take([0])).evaluate(rates, np.zeros((3, 1)))
    assert found.loglik == pytest.approx(np.log(0.3) - 0.3 * 5)
    np.testing.assert_allclose(found.d_theta, [0, 0, 1 / 0.3 - 5])
    with pytest.raises(InputError, match=r"ill at entry.*clock=study"):
        problems.illness_death(outcome, [np.zeros((2, 0))] * 3, baseline, clock="onset")


def test_one_spline_on_ages_starts_at_zero_on_the_onset_clock():
    outcome = Outcome([65, 66], [67, 70], [69, 70], [True, False], [75, 80], [True, True])
    none, spline = [np.zeros((2, 0))] * 3, MSpline((65, 70, 80))
    problem = problems.illness_death(outcome, none, spline, clock="onset")
    assert problem.baselines == (spline, spline, MSpline((0, 5, 15)))


@settings(max_examples=15)
@given(seed=SEEDS)
def test_cox_risk_sets_with_delayed_entry(mixed_outcome, assert_derivatives, seed):
    rng, seen = np.random.default_rng(seed), mixed_outcome(seed)
    times = np.round([seen.entry, seen.left, seen.right, seen.time]) * 2  # with many ties
    outcome = Outcome(*times[:3], seen.ill, times[3], seen.dead)
    problem = problems.cox(outcome, [rng.normal(size=(len(outcome), 2))] * 2)
    beta, block = rng.normal(size=2), problem.blocks[0]
    eta = (problem.covariates[0] - problem.centers[0]) / problem.scales[0] @ beta
    time, ill, _ = problems.imputed_times(outcome, 3)
    onsets = np.sort(time[ill])[::-1, None]
    totals = ((outcome.entry < onsets) & (onsets <= time)) @ np.exp(eta)
    point = block.at(beta)
    assert point.loglik == pytest.approx(eta[ill].sum() - np.log(totals).sum())
    np.testing.assert_allclose(block.likelihood.breslow(point.eta[0]), 1 / totals)
    assert_derivatives(block, beta)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"clock": "age"}, "clock must be study or onset"),
        ({"baseline": [MSpline()] * 2}, "one for each transition"),
        ({"baseline": Weibull(), "clock": "onset"}, "very time of their onset"),
        ({"periods": Periods([0, 1], [0, 1])}, "starts at entry"),
        ({"periods": Periods([0], [0])}, "starts at entry"),
        ({"periods": Periods([0, 0, 1], [0, 2, 0])}, "before the end"),
        ({"periods": Periods([0, 0, 1], [0, 1, 0])}, "with 3 rows"),
    ],
)
def test_what_cannot_be_fitted_is_refused(change, message):
    outcome = Outcome([0, 0], [2, 1], [2, 1], [True, False], [2, 3], [True, True])
    with pytest.raises(InputError, match=message):
        problems.illness_death(outcome, [np.ones((2, 1))] * 3, **{"baseline": MSpline()} | change)


@pytest.mark.parametrize("rows", [([1], [0]), ([0, 2], [0, 0]), ([0, 0], [1, 1]), ([0.0], [0])])
def test_periods_out_of_order_are_refused(rows):
    with pytest.raises(InputError, match="Periods"):
        Periods(*rows)


def test_ranges_lie_end_to_end():
    owner, values = ranges(np.array([5, 2, 0]), np.array([7, 2, 1]))
    assert (owner.tolist(), values.tolist()) == ([0, 0, 2], [5, 6, 0])


def test_groups_reach_each_block_and_survive_resampling(cohort):
    groups = [np.array([0, 1, 1]), np.array([0, 0, 1])]
    problem = problems.build(grouped_cohort(cohort[0], [cohort[1][:, :3]] * 2, groups), None, "cox")
    problem = problem.take(np.arange(50)).weighted([np.full(3, 2.0)] * 2)
    assert [block.groups[0].tolist() for block in problem.blocks] == [[0, 1, 1], [0, 0, 1]]
    assert all((block.factors[0] == 2).all() for block in problem.blocks)
