"""A frailty, missed diagnoses and changing effects, against sums written from their definitions."""

from dataclasses import replace
from itertools import pairwise, product

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.special import gamma, roots_genlaguerre, roots_legendre

from simstudy.cohort.cohort import Cohort
from simstudy.cohort.outcome import Outcome
from simstudy.cohort.periods import HealthyVisits
from simstudy.errors import InputError
from simstudy.model import problems
from simstudy.model.baselines import MSpline, Piecewise, Weibull
from simstudy.model.likelihoods import base
from simstudy.model.prediction import Intensity, illness_probability, state_probabilities
from simstudy.model.refit import Estimate
from simstudy.model.uncertainty import prediction_gradients
from simstudy.model.variants import Changes, Family, TermColumn, pivots

CUTS = (5.0, 9.0)
VARIANTS = [(True, 1.0), (False, 0.7), (True, 0.7)]  # frailty and sensitivity
SPLINE = MSpline((0, 6, 14))


def visited(seed, n):
    """Every pattern of follow-up, with late entry, exact onsets and subjects who are never seen."""
    rng, rows, visits = np.random.default_rng(seed), [], []
    for i in range(n):
        entry, *seen, time = np.sort(rng.uniform(0, 14, 2 + i % 5))
        entry, ill = entry * (i % 3 > 0), bool(seen) and rng.random() < 0.5
        right = seen.pop() if ill else None
        left = right if ill and i % 4 == 0 else max([entry, *seen])
        rows.append((entry, left, right or left, ill, time, rng.random() < 0.6))
        visits += [(i, t) for t in seen]
    return Outcome(*zip(*rows, strict=True)), HealthyVisits(*zip(*visits, strict=True))


def model(seed, n, baseline, clock, frailty, sensitivity, cuts, variance=0.6):
    """A problem with a covariate that changes at the cuts, and a point that is no maximum."""
    (outcome, visits), rng = visited(seed, n), np.random.default_rng(seed)
    periods = Cohort.of(outcome, []).cut(cuts).periods
    z = rng.normal(size=(len(periods), 2))
    cohort = replace(Cohort.of(outcome, [z] * 3, periods), visits=visits)
    family = Family(frailty, sensitivity)
    problem = problems.build(cohort, baseline, clock=clock, family=family, density=3)
    (block,) = problem.blocks
    thetas = [own.constant(0.06) for own in problem.baselines]
    theta = np.concatenate(thetas) * rng.uniform(0.8, 1.2, sum(map(len, thetas)))
    return problem, visits, np.r_[theta, [variance] * frailty, rng.normal(0, 0.3, 6)], block


def frailties(variance):
    """Nodes and weights for the mean over a gamma frailty."""
    if not variance:
        return np.ones(1), np.ones(1)
    nodes, weights = roots_genlaguerre(80, 1 / variance - 1)
    return variance * nodes, weights / gamma(1 / variance)


def nodes_between(edges, count=40):
    """Gauss-Legendre nodes that crowd toward both ends of each interval."""
    x, w = roots_legendre(count)
    share, slope = (1 + np.sin(np.pi * x / 2)) / 2, np.pi / 4 * np.cos(np.pi * x / 2) * w
    parts = [(a + (b - a) * share, (b - a) * slope) for a, b in pairwise(np.unique(edges))]
    return np.hstack([np.empty((2, 0)), *map(np.array, parts)])


class Subject:
    """Intensities given the frailty, with `risks` (3, periods) that change at `starts`."""

    def __init__(self, baselines, thetas, risks, starts, clock):
        self.baselines, self.thetas, self.risks, self.clock = baselines, thetas, risks, clock
        self.edges = np.r_[0, starts, np.inf]

    def alpha(self, h, t, onset=0.0):
        zero = onset * (self.clock == "onset")
        risk = self.risks[h][np.maximum(np.searchsorted(self.edges, t) - 1, 0)]
        return risk * self.baselines[h].intensity(self.thetas[h], t - zero)

    def total(self, h, start, stop, onset=0.0):
        zero = onset * (self.clock == "onset")
        at = [np.clip(edge, start, stop) - zero for edge in self.edges]
        totals = [self.baselines[h].cumulative(self.thetas[h], t) for t in at]
        return self.risks[h] @ np.diff(np.broadcast_arrays(*totals), axis=0)

    def healthy(self, w, t):
        return np.exp(-np.multiply.outer(w, self.total(0, 0, t) + self.total(1, 0, t)))

    def ill(self, w, onset, t):
        """The density of falling ill at each onset and being alive at t: frailties x onsets."""
        alive = np.exp(-np.outer(w, self.total(2, onset, t, onset)))
        return self.healthy(w, onset) * np.outer(w, self.alpha(0, onset)) * alive


def plain_loglik(problem, visits, point):
    outcome, periods, s = problem.outcome, problem.cohort.periods, problem.family.sensitivity
    edges = np.cumsum([len(own.lower) for own in problem.baselines])
    *thetas, extra = np.split(point.x[point.regression.theta], edges)
    w, weights = frailties(extra.sum())
    total = 0.0
    for i, (entry, left, right, ill, time, dead) in enumerate(outcome.to_frame().to_numpy()):
        rows, seen = periods.subject == i, visits.time[visits.subject == i]
        starts = periods.start[rows][1:]
        one = Subject(problem.baselines, thetas, np.exp(point.eta[:, rows]), starts, problem.clock)
        if ill and left == right:
            onset, chance = np.array([left]), np.ones(1)
        else:
            ends = [left if s == 1 else entry, right if ill else time]
            onset, chance = nodes_between(np.clip([*ends, *seen, *starts], *ends))
            chance = chance * (1 - s) ** np.sum(seen[:, None] > onset, axis=0) * s**ill
        dies = np.outer(w, one.alpha(2, time + 0 * onset, onset)) ** dead
        given = (one.ill(w, onset, time) * dies) @ chance
        given += (not ill) * one.healthy(w, time) * (w * one.alpha(1, time)) ** dead
        total += np.log(weights @ given / (weights @ one.healthy(w, entry)))
    return total


@pytest.mark.parametrize(("frailty", "sensitivity"), VARIANTS)
@pytest.mark.parametrize(
    ("baseline", "clock", "cuts"),
    [(SPLINE, "study", ()), (SPLINE, "onset", CUTS), (Weibull(), "study", CUTS)],
)
def test_the_likelihood_is_that_of_its_definition(baseline, clock, cuts, frailty, sensitivity):
    problem, visits, x, block = model(1, 20, baseline, clock, frailty, sensitivity, cuts)
    point = block.at(x).refined()
    assert point.loglik == pytest.approx(plain_loglik(problem, visits, point), abs=2e-4)


@pytest.mark.parametrize(("frailty", "sensitivity"), VARIANTS)
@pytest.mark.parametrize(("clock", "cuts"), [("study", ()), ("study", CUTS), ("onset", CUTS)])
@pytest.mark.parametrize("baseline", [SPLINE, Weibull()])
def test_derivatives(assert_derivatives, baseline, clock, cuts, frailty, sensitivity):
    *_, x, block = model(2, 15, baseline, clock, frailty, sensitivity, cuts)
    assert_derivatives(block, x)


@pytest.mark.parametrize("variance", [2e-5, 1e-3, 8.0])
def test_derivatives_hold_where_a_series_takes_over(assert_derivatives, variance):
    *_, x, block = model(3, 15, SPLINE, "study", True, 1.0, (), variance)
    assert_derivatives(block, x)


def test_a_variance_of_zero_gives_the_plain_model():
    *_, x, frail = model(4, 30, SPLINE, "study", True, 1.0, CUTS, variance=0.0)
    *_, y, plain = model(4, 30, SPLINE, "study", False, 1.0, CUTS)
    ours, theirs, others = frail.at(x), plain.at(y), np.arange(len(x)) != 15
    assert ours.loglik == pytest.approx(theirs.loglik)
    np.testing.assert_allclose(ours.gradient[others], theirs.gradient, atol=1e-7)
    information = ours.information()[np.ix_(others, others)]
    np.testing.assert_allclose(information, theirs.information(), atol=1e-6)


@pytest.mark.parametrize("eta", [50.0, 400.0, 600.0])
def test_an_enormous_intensity_of_death_never_raises_the_likelihood_of_a_frailty(eta):
    outcome = Outcome([0], [2], [2], [False], [2], [True])
    baselines = [Piecewise((0, 3))] * 3
    likelihood = Family(True).likelihood(baselines, 1.0, "study", Cohort.of(outcome, []))
    theta = np.r_[np.concatenate([baselines[0].constant(1.0)] * 3), 0.5]
    with np.errstate(all="ignore"):
        loglik = likelihood.evaluate(theta, np.array([[0], [eta], [0]])).loglik
    assert loglik == pytest.approx(eta - 3 * np.log1p(0.5 * 2 * (1 + np.exp(eta))))


def test_visits_and_periods_follow_their_subjects():
    problem, _, x, block = model(5, 12, SPLINE, "study", True, 0.7, CUTS)
    rows = np.array([7, 3, 3, 11, 0, 4])
    (some,), x = problem.take(rows).blocks, np.r_[x[block.theta], np.zeros(6)]
    visits = problem.cohort.visits.take(rows)
    assert some.at(x).loglik == pytest.approx(plain_loglik(problem.take(rows), visits, some.at(x)))


def test_a_frailty_refuses_what_it_cannot_describe():
    outcome = Outcome([0, 6], [2, 6], [2, 6], [False, True], [3, 8], [True, True])
    with pytest.raises(InputError, match="frailty needs subjects who are healthy at entry"):
        Family(frailty=True).likelihood([SPLINE] * 3, 1.0, "study", Cohort.of(outcome, []))
    changes = Changes(((TermColumn(0), TermColumn(0, 5.0)), (), ()))
    with pytest.raises(InputError, match=r"frailty with varying\.on01 .* 1 subjects enter later"):
        Family(True, changes=changes).likelihood([SPLINE] * 3, 1.0, "study", Cohort.of(outcome, []))


def test_a_change_turns_about_zero_only_if_that_is_a_usual_value():
    z = np.array([[0, -1, 60], [1, 0.5, 70], [1, 2, 80]])
    assert pivots(z).tolist() == [0, 0, 70]


def estimate(baseline, clock, variance, cuts):
    """One covariate, whose effect on every transition changes at the cuts."""
    rng, columns = np.random.default_rng(6), (TermColumn(0), *(TermColumn(0, c, 0.2) for c in cuts))
    thetas = [baseline.constant(rate) for rate in (0.08, 0.04, 0.15)]
    theta = np.concatenate(thetas) * rng.uniform(0.8, 1.2, 3 * len(thetas[0]))
    x = np.r_[theta, [variance] * bool(variance), rng.normal(0, 0.5, 3 * len(columns))]
    family = Family(bool(variance), changes=Changes((columns,) * 3) if cuts else None)
    centers, every = (np.full(len(columns), 0.1),) * 3, (np.ones(len(columns), bool),) * 3
    known = np.eye(len(x)), np.ones(len(x), bool)
    return Estimate(baseline, centers, every, x, *known, 0.0, True, clock, family=family)


def subject(fit, z, cuts):
    tables = np.array([[z, *((z - 0.2) * (start >= c) for c in cuts)] for start in (0, *cuts)])
    risks = np.exp([own.predictor(tables) for own in fit.intensities])
    return Subject(fit.baselines, [own.theta for own in fit.intensities], risks, cuts, fit.clock)


FORECASTS = [(0.8, ()), (0, CUTS), (0.8, CUTS)]  # the variance and the cuts


@pytest.mark.parametrize(("variance", "cuts"), FORECASTS)
@pytest.mark.parametrize(
    ("baseline", "clock"), list(product([SPLINE, Weibull()], ["study", "onset"]))
)
def test_forecasts_are_those_of_their_definitions(baseline, clock, variance, cuts):
    fit, z = estimate(baseline, clock, variance, cuts), np.array([1.3, -0.7])
    starts, horizons, onsets = np.array([0.0, 6.0]), np.array([7.0, 13.0]), np.array([0.0, 3.0])
    found = fit.forecast([z[:, None]] * 3, starts, horizons, onsets)
    w, weights = frailties(variance)
    for i, (start, horizon) in enumerate(zip(starts, horizons, strict=True)):
        one = subject(fit, z[i], cuts)
        among = weights / (weights @ one.healthy(w, start))

        def between(a, b, count=40):
            return nodes_between(np.clip([a, *cuts, b], a, b), count)

        def p01(t, one=one, start=start, among=among):
            onset, dt = between(start, t)
            return among @ one.ill(w, onset, t) @ dt

        (u, du), healthy = between(start, horizon), lambda t, o=one, a=among: a @ o.healthy(w, t)
        right = {
            "p00": healthy(horizon),
            "p01": p01(horizon),
            "f01": (among * w) @ one.healthy(w, u) * one.alpha(0, u) @ du,
            "p02_direct": (among * w) @ one.healthy(w, u) * one.alpha(1, u) @ du,
            "time_healthy": healthy(u) @ du,
            "time_ill": sum(p01(t) * dt for t, dt in between(start, horizon, 10).T),
        }
        past, dt = between(0, start) if clock == "study" else np.array([[onsets[i]], [1]])
        if start:
            later, now = (weights @ one.ill(w, past, t) @ dt for t in (horizon, start))
            right["p11"] = later / now
        assert {name: found[name][i] for name in right} == pytest.approx(right, abs=5e-5)


def test_constant_intensities_that_change_give_products_of_matrices():
    fit = estimate(Piecewise((0, 14)), "study", 0, CUTS)
    one, matrix = subject(fit, 1.0, CUTS), np.eye(3)
    for start, stop in pairwise([2, *CUTS, 12]):
        a01, a02, a12 = (one.alpha(h, stop) for h in range(3))
        generator = np.array([[-a01 - a02, a01, a02], [0, -a12, a12], [0, 0, 0]])
        matrix = matrix @ expm((stop - start) * generator)
    found = fit.forecast([np.ones((1, 1))] * 3, np.array([2.0]), np.array([12.0]))
    ours = [found[name][0] for name in ("p00", "p01", "p02", "p11")]
    np.testing.assert_allclose(ours, [*matrix[0], matrix[1, 1]], atol=1e-7)


@pytest.mark.parametrize(("variance", "cuts"), FORECASTS)
def test_gradients_of_forecasts_and_f01_alone(variance, cuts):
    fit, z = estimate(Weibull(), "study", variance, cuts), np.array([[1.3], [-0.7]])
    times = np.full(2, 2.0), np.array([7.0, 13.0])
    ((_, values, gradients),) = prediction_gradients(fit, [z] * 3, *times)
    direction = np.random.default_rng(7).normal(size=len(fit.parameters))
    up, down = (
        replace(fit, parameters=fit.parameters + step * direction).forecast([z] * 3, *times)
        for step in (1e-4, -1e-4)
    )
    for name, gradient in gradients.items():
        np.testing.assert_allclose(gradient @ direction, (up[name] - down[name]) / 2e-4, atol=2e-3)
    alone = fit.illness_probability(z, times[1], 2.0)
    np.testing.assert_allclose(alone, values["f01"])


def test_a_forecast_resolves_a_subject_who_leaves_at_once():
    constant = Piecewise((0, 100))
    given = [(0.03, 29.0), (0.01, 29.0), (0.1, 0.0)]
    rates = [Intensity(constant, constant.constant(rate), np.array([b])) for rate, b in given]
    z, start, horizon = np.array([[0.0], [1.0]]), np.full(2, 65.0), np.full(2, 70.0)
    found = state_probabilities(rates, [z] * 3, start, horizon)
    assert found["f01"][1] == pytest.approx(0.75, abs=1e-6)
    assert found["p01"][1] == pytest.approx(0.75 * np.exp(-0.5), abs=1e-6)
    quick = illness_probability(*rates[:2], z, z, horizon, 65.0)
    np.testing.assert_allclose(quick, found["f01"], atol=1e-6)


@pytest.mark.parametrize("frailty, sensitivity", [(False, 1.0), *VARIANTS])
@pytest.mark.parametrize("clock, cuts", [("study", ()), ("onset", CUTS)])
def test_a_cohort_in_batches_has_the_same_likelihood(
    frailty, sensitivity, clock, cuts, monkeypatch
):
    given = 3, 40, SPLINE, clock, frailty, sensitivity, cuts
    *_, x, whole = model(*given)
    monkeypatch.setattr(base, "ROWS", 9)
    batched = model(*given)[-1]
    assert len(batched.likelihood._parts) >= 4
    assert np.array_equal(batched.likelihood.events, whole.likelihood.events)
    x[-6:] *= 4  # which needs more nodes than the first
    ours, theirs = (block.at(x).refined().checked() for block in (batched, whole))
    assert ours.regression is not batched and ours.refined() is ours
    assert ours.loglik == pytest.approx(theirs.loglik, abs=1e-5)
    np.testing.assert_allclose(ours.gradient, theirs.gradient, atol=1e-4)
    np.testing.assert_allclose(ours.information(), theirs.information(), atol=1e-3)
