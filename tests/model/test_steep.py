"""The likelihood where a relative risk is so large that onset is all but certain to the instant."""

from dataclasses import dataclass
from decimal import Decimal, localcontext
from itertools import pairwise, product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.special import logsumexp

from simstudy.cohort.outcome import Outcome
from simstudy.cohort.periods import Periods
from simstudy.model import problems
from simstudy.model.baselines import Baseline, Gompertz, MSpline, Piecewise, Weibull
from simstudy.model.likelihoods.interval_censored import IntervalCensored
from simstudy.model.likelihoods.quadrature import Spans
from simstudy.model.prediction import Intensity, state_probabilities
from simstudy.model.refit import refit

RATES = np.array([0.08, 0.04, 0.15])
NODES, WEIGHTS = np.polynomial.legendre.leggauss(12)


@dataclass(frozen=True)
class Exponentials:
    """exp(a + b t), or its integral by a formula that cancels for a small t."""

    times: np.ndarray
    integrated: bool

    def terms(self, theta):
        a, b = theta[0], theta[1] or 1e-4
        t, grown = self.times, np.exp(b * self.times)
        if not self.integrated:
            return np.exp(a) * np.array([grown, t * grown, t * t * grown])
        value = (grown - 1) / b
        slope = (t * grown - value) / b
        return np.exp(a) * np.array([value, slope, (t * t * grown - 2 * slope) / b])

    def __call__(self, theta):
        terms = self.terms(theta)
        return terms[0], terms[:2]

    def curvature(self, theta, weights):
        return (self.terms(theta) @ weights)[[[0, 1], [1, 2]]]


class Plain(Baseline):
    """A Gompertz family as a user might write it, which says nothing of its roughness."""

    lower = np.full(2, -np.inf)

    def constant(self, rate):
        return np.array([np.log(rate), 0.0])

    def intensity_curve(self, times):
        return Exponentials(times, False)

    def cumulative_curve(self, times):
        return Exponentials(times, True)

    def roughness(self, start, stop):
        return lambda thetas: np.zeros(len(start))


def simulate(rng, eta, entry=0.0):
    """Constant intensities, visits every 2 years, and follow-up to the fourth."""
    n = eta.shape[1]
    onset, death, survival = rng.exponential(size=(3, n)) / (RATES[:, None] * np.exp(eta))
    time = np.clip(np.where(onset < death, onset + survival, death), 1e-9, 8)
    ill = (onset < death) & (2 * np.ceil(onset / 2) <= time)
    left = 2 * np.floor(np.where(ill, onset, time) / 2)
    times = left, left + 2 * ill, time
    left, right, time = (entry + t for t in times)
    return Outcome(np.full(n, entry), left, right, ill, time, time < entry + 8)


def closed_form(subject, eta):
    """One subject's log-likelihood under constant intensities, in the precision of `Decimal`."""
    entry, left, right, ill, time, dead = (Decimal(float(value)) for value in subject)
    a01, a02, a12 = (Decimal(rate) * x.exp() for rate, x in zip(RATES, eta, strict=True))
    leaving, width = a01 + a02, (right if ill else time) - left
    logs = [] if ill else [-leaving * (time - entry) + dead * a02.ln()]
    if width:
        slope = leaving - a12
        first = a01.ln() + dead * a12.ln() - leaving * (left - entry) - a12 * (time - left)
        area = (1 - (-abs(slope) * width).exp()) / abs(slope)
        logs.append(first + max(-slope, 0) * width + area.ln())
    return max(logs) + sum((x - max(logs)).exp() for x in logs).ln()


def exact(outcome, eta):
    """The log-likelihood, and each subject's slopes (3, n) and curvature (3, 3, n) in eta."""
    total, slopes, curvature = 0, np.empty(eta.shape), np.empty((3, *eta.shape))
    with localcontext(prec=100):
        step, unit = Decimal("1e-15"), np.eye(3, dtype=int)
        for i, subject in enumerate(zip(*vars(outcome).values(), strict=True)):

            def at(move, subject=subject, i=i):
                pairs = zip(eta[:, i], move.tolist(), strict=True)
                return closed_form(subject, [Decimal(x) + m * step for x, m in pairs])

            here, moved = at(0 * unit[0]), [at(move) for move in unit]
            total += here
            slopes[:, i] = [(value - here) / step for value in moved]
            for g, h in zip(*np.tril_indices(3), strict=True):
                second = (at(unit[g] + unit[h]) - moved[g] - moved[h] + here) / step**2
                curvature[g, h, i] = curvature[h, g, i] = second
    return float(total), slopes, curvature


def constants(baseline):
    return np.concatenate([baseline.constant(rate) for rate in RATES])


def assert_closed_form(outcome, eta, expected, baseline, clock, cut):
    loglik, slopes, curvature = expected
    spans = zip(outcome.entry, outcome.time, strict=True)
    starts = [np.unique([e, *(e + cut * (t - e) * np.array([0.3, 0.8]))]) for e, t in spans]
    subject = np.repeat(np.arange(len(outcome)), [*map(len, starts)])
    periods, theta = Periods(subject, np.concatenate(starts)), constants(baseline)
    likelihood = IntervalCensored(baseline, outcome, 1.0, clock, periods)
    found = likelihood.refined(theta, eta[:, subject]).evaluate(theta, eta[:, subject])
    assert found.loglik == pytest.approx(loglik, abs=1e-3, rel=1e-9)
    each = (subject == np.arange(len(outcome))[:, None]).astype(float)  # a coefficient a subject
    np.testing.assert_allclose(found.d_eta @ each.T, slopes, atol=1e-3, rtol=1e-6)
    expected = np.block([[np.diag(own) for own in row] for row in curvature])
    information = found.information([each] * 3)[len(theta) :, len(theta) :]
    np.testing.assert_allclose(information, -expected, atol=5e-3, rtol=1e-5)


CONSTANT = [Piecewise((0, 80)), Piecewise((0, 1, 3, 65, 66, 80)), MSpline((0, 66, 80)), Weibull(8)]


@settings(max_examples=16)
@given(
    seed=st.integers(0, 10**6),
    baseline=st.sampled_from(CONSTANT),
    entry=st.sampled_from([0.0, 65.0]),
    clock=st.sampled_from(["study", "onset"]),
    cut=st.booleans(),
)
def test_heavy_tails_match_the_closed_form(seed, baseline, entry, clock, cut):
    rng = np.random.default_rng(seed)
    eta = np.clip(3 * rng.standard_cauchy((3, 8)), -150, [[150], [18], [18]])
    outcome = simulate(rng, eta, entry)
    assert_closed_form(outcome, eta, exact(outcome, eta), baseline, clock, cut)


@pytest.mark.parametrize("entry", [0.0, 65.0])
def test_a_layer_at_either_end_matches_the_closed_form(entry):
    """Ill by the first visit; then, with a huge risk of death, dead unseen or just diagnosed."""
    levels = [7.0, 15.0, 58.0, 130.0]
    kinds = {
        (0, 2, True, 7, True): [(x, y, 0) for x in levels for y in (0, x - 1)],
        (2, 2, False, 3, True): [(0, 0, x) for x in levels],
        (2, 4, True, 4, False): [(0, 0, x) for x in levels],
    }
    left, right, ill, time, dead = np.array([k for k, own in kinds.items() for _ in own]).T
    outcome = Outcome(0 * left + entry, left + entry, right + entry, ill, time + entry, dead)
    eta = np.concatenate([*kinds.values()]).T.copy()
    expected = exact(outcome, eta)
    for baseline, clock in product(CONSTANT, ["study", "onset"]):
        assert_closed_form(outcome, eta, expected, baseline, clock, cut=False)


def test_a_predictor_beyond_overflow_is_finite():
    outcome = Outcome([0, 0], [0, 2], [2, 4], [True, True], [7, 4], [False, False])
    eta, theta = np.array([[9000.0, 0], [8999, 0], [0, 5000]]), constants(CONSTANT[0])
    found = IntervalCensored(CONSTANT[0], outcome).refined(theta, eta).evaluate(theta, eta)
    at_once = -np.log1p(RATES[1] / RATES[0] / np.e) - 7 * RATES[2]
    just_before_the_visit = -4 * RATES[:2].sum() + np.log(RATES[0] / RATES[2]) - 5000
    assert found.loglik == pytest.approx(at_once + just_before_the_visit, abs=1e-6)


def inside(baseline, theta, anchor, x):
    """alpha0 at anchor + x, on that side of the anchor however small x is."""
    nearest = np.nextafter(anchor, np.copysign(np.inf, x))
    return baseline.intensity(theta, np.where(anchor + x == anchor, nearest, anchor + x))


def integral(baseline, theta, anchor, x):
    """Of alpha0 between anchor and anchor + x, within which it is smooth, without cancelling."""
    if isinstance(baseline, Weibull):
        whole = baseline.cumulative(theta, anchor or abs(x))
        return whole * abs(np.expm1(theta[1] * np.log1p(x / anchor))) if anchor else whole
    return abs(x) / 2 * inside(baseline, theta, anchor, x * (NODES + 1) / 2) @ WEIGHTS


def adaptive(baselines, thetas, clock, subject, risks):
    """One subject's log-likelihood, by adaptive quadrature in the log of the distance to a knot."""
    entry, left, right, ill, time, dead = subject
    last, markov = right if ill else time, clock == "study"
    knots = np.concatenate([getattr(baseline, "knots", []) for baseline in baselines])
    kinks = np.unique(np.clip([left, last, *knots, *(time - knots)], left, last))

    def exposure(h, start, stop):
        return risks[h] * np.diff(baselines[h].cumulative(thetas[h], [start, stop]))[0]

    def log_density(anchor, x):
        def sliver(h, anchor=anchor, x=x):
            return np.sign(x) * risks[h] * integral(baselines[h], thetas[h], anchor, x)

        total = -sum(exposure(h, entry, anchor) + sliver(h) for h in (0, 1))
        if markov:
            total -= exposure(2, anchor, time) - sliver(2)
            dying = baselines[2].intensity(thetas[2], time)
        else:
            total -= exposure(2, 0, time - anchor) + sliver(2, time - anchor, -x)
            dying = inside(baselines[2], thetas[2], time - anchor, -x)
        rates = [risks[0] * inside(baselines[0], thetas[0], anchor, x), (risks[2] * dying) ** dead]
        return total + np.log(np.maximum(rates, 1e-300)).sum() + np.log(abs(x))

    halves = [own for a, b in pairwise(kinks) for own in ((a, (b - a) / 2), (b, (a - b) / 2))]
    depths, logs = np.arange(0, 100.0, 4), []
    scans = np.array([[log_density(t, half * np.exp(-y)) for y in depths] for t, half in halves])
    top = scans.max()
    for (anchor, half), scan in zip(halves, scans, strict=True):
        if len(points := depths[scan > top - 16]):

            def scaled(y, anchor=anchor, half=half):
                return np.exp(log_density(anchor, half * np.exp(-y)) - top)

            reach = max(points[0] - 8, 0), points[-1] + 4
            logs.append(top + np.log(quad(scaled, *reach, epsabs=1e-7, epsrel=1e-6)[0]))
    if not ill:
        dying = (risks[1] * baselines[1].intensity(thetas[1], time)) ** dead
        logs.append(np.log(dying) - exposure(0, entry, time) - exposure(1, entry, time))
    return logsumexp(logs)


SHAPES = {
    "spline": (
        MSpline((0, 4, 16)),
        [[0.2, 0.1, 0.6, 0.3, 0.4], [0.1] * 5, [0.5, 0.2, 0.4, 1, 0.3]],
    ),
    "spline from 0": (MSpline((0, 4, 16)), [[0, 0, 0, 0, 2], [0.1] * 5, [0, 0, 0.4, 1, 0.3]]),
    "piecewise": (Piecewise((0, 1, 4, 16)), [[0, 0.5, 1], [0.1, 0.1, 0.4], [0, 0.3, 2]]),
    "falling weibull": (Weibull(8.0), [[-1, 0.5], [-1, 0.8], [-0.5, 0.6]]),
    "rising weibull": (Weibull(8.0), [[-1, 4], [-1, 2], [-0.5, 3]]),
    "gompertz": (Gompertz(8.0), [[-3, 2], [-3, 0.5], [-2, -1]]),
    "own": (Plain(), [[-3, 0.2], [-3, 0.05], [-2, -0.1]]),
}
STEEP = [  # entry, left, right, ill, time, dead; and the three predictors
    ((0, 0, 6, True, 9, True), (30, 0, 0)),
    ((4, 4, 6, True, 9, False), (45, 43, 1)),
    ((0, 2, 2, False, 7, True), (0, 0, 40)),
    ((1, 2, 6, True, 6, False), (0, 0, 12)),
    ((0, 0, 6, True, 6, False), (9, 0, 7)),
]


@pytest.mark.slow
@pytest.mark.parametrize(("family", "clock"), list(product(SHAPES, ["study", "onset"])))
def test_steep_integrands_match_adaptive_quadrature(family, clock):
    baseline, thetas = SHAPES[family]
    for subject, eta in STEEP:
        expected = adaptive([baseline] * 3, thetas, clock, subject, np.exp(eta))
        likelihood = IntervalCensored(baseline, Outcome(*np.array([subject]).T), clock=clock)
        at = np.ravel(thetas).astype(float), np.array([eta], float).T
        found = likelihood.refined(*at).evaluate(*at).loglik
        assert found == pytest.approx(expected, abs=2e-4), (subject, eta)


@pytest.mark.parametrize(("family", "clock"), list(product(SHAPES, ["study", "onset"])))
def test_derivatives_under_steep_integrands(family, clock, assert_derivatives):
    baseline, thetas = SHAPES[family]
    subjects, eta = (np.array(part, float) for part in zip(*STEEP[:4], strict=True))
    outcome, theta = Outcome(*subjects.T), np.ravel(thetas).astype(float)
    problem = problems.illness_death(outcome, list(eta.T[:, :, None]), baseline, clock=clock)
    (block,) = problem.blocks
    block = type(block)(block.likelihood, tuple(eta.T[:, None, :] / 30), block.factors)
    x = np.r_[np.where(theta == 0, 0.05, theta), 30, 30, 30]
    point = block.at(x).refined()
    if family != "gompertz":
        return assert_derivatives(point.regression, x)
    # Its own derivatives are differences, whose rounding calls for a longer step.
    moved = [[point.regression.at(x + s * d) for s in (1, -1)] for d in 1e-3 * np.eye(len(x))]
    slopes = [(up.loglik - down.loglik) / 2e-3 for up, down in moved]
    curvature = [(down.gradient - up.gradient) / 2e-3 for up, down in moved]
    np.testing.assert_allclose(point.gradient, slopes, atol=1e-4)
    np.testing.assert_allclose(point.information(), curvature, atol=2e-3)


@pytest.mark.parametrize("baseline", [*CONSTANT, Gompertz(8.0), Plain()])
def test_nodes_integrate_a_density_that_rounding_would_hide(baseline):
    theta, start = np.array(baseline.constant(0.1)), np.array([0.0, 65, 65, 65])
    risks = np.exp([[60.0, 10, 30, 90]])
    nodes = Spans([baseline], start, start + 5).suited([theta], risks)
    exposure = nodes.exposure_until(baseline, start[nodes.owner])(theta)[0]
    risk = risks[0, nodes.owner]
    density = risk * baseline.intensity(theta, nodes.times) * np.exp(-risk * exposure)
    np.testing.assert_allclose(nodes.integrate(density), 1, atol=1e-6)


@pytest.mark.parametrize("clock", ["study", "onset"])
def test_predictions_under_huge_risks_match_the_closed_form(clock):
    baseline, eta = CONSTANT[1], np.array([[29.0, 12, 0], [28, 0, 0], [0, 1, 20]])
    intensities = [
        Intensity(baseline, baseline.constant(rate), np.ones(1), 0.0, own)
        for rate, own in zip(RATES, ["study", "study", clock], strict=True)
    ]
    found = state_probabilities(intensities, eta[:, :, None], 65.0, 70.0)
    a01, a02, a12 = RATES[:, None] * np.exp(eta)
    leaving = a01 + a02
    np.testing.assert_allclose(found["f01"], a01 / leaving * -np.expm1(-5 * leaving), rtol=1e-6)
    ill = a01 * (np.exp(-5 * a12) - np.exp(-5 * leaving)) / (leaving - a12)
    np.testing.assert_allclose(found["p01"], ill, rtol=1e-6)


def test_a_check_finds_what_a_baseline_does_not_say_of_its_shape():
    subject, thetas = (0, 0, 10, True, 10, False), [[-49, 5.0], [-3, 0.05], [-2, -0.1]]
    at = np.ravel(thetas), np.zeros((3, 1))
    expected = adaptive([Plain()] * 3, thetas, "study", subject, np.ones(3))
    likelihood = IntervalCensored(Plain(), Outcome(*np.array([subject]).T)).refined(*at)
    assert abs(likelihood.evaluate(*at).loglik - expected) > 0.01
    while (finer := likelihood.checked(*at)) is not likelihood:
        likelihood = finer
    assert likelihood.evaluate(*at).loglik == pytest.approx(expected, abs=0.003)


@pytest.mark.slow
def test_no_convergence_is_reported_where_no_rule_is_accurate():
    class Restless(Piecewise):
        """Its intensity has a ripple that no number of nodes can follow."""

        def intensity_curve(self, times):
            curve = super().intensity_curve(times)
            return type(curve)(curve.basis * np.exp(3 * np.sin(1e9 * times)))

    outcome = simulate(np.random.default_rng(0), np.zeros((3, 30)))
    none = [np.empty((30, 0))] * 3
    assert refit(problems.illness_death(outcome, none, Piecewise((0, 8)))).converged
    assert not refit(problems.illness_death(outcome, none, Restless((0, 8)))).converged
