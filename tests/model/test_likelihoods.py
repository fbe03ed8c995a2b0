import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad

from simstudy.cohort.cohort import Cohort
from simstudy.cohort.outcome import Outcome
from simstudy.model import problems
from simstudy.model.baselines import MSpline, Weibull
from simstudy.model.compiled import exp
from simstudy.model.likelihoods.interval_censored import IntervalCensored
from simstudy.model.search.paths import Search
from simstudy.model.search.selection import select_at
from simstudy.simulate.design import PAPER_LABELS, draw_cohort, paper_design

BASELINES = pytest.mark.parametrize(
    "baseline", [MSpline(), Weibull(8.0)], ids=["spline", "weibull"]
)
SEEDS = st.integers(0, 10**6)


def adaptive_loglik(baseline, thetas, eta, outcome):
    """The paper's four contributions, and a prevalent case's, by adaptive quadrature."""
    total = 0.0
    for i in range(len(outcome)):
        entry, left, right, ill, time, dead = (values[i] for values in vars(outcome).values())
        risk = np.exp(eta[:, i])

        def alpha(h, t, risk=risk):
            return risk[h] * float(baseline.intensity(thetas[h], t))

        def cumulative(h, t, risk=risk):
            return risk[h] * float(baseline.cumulative(thetas[h], t))

        def healthy(t):
            return np.exp(-cumulative(0, t) - cumulative(1, t))

        def onset_at(u, time=time):
            return healthy(u) * alpha(0, u) * np.exp(cumulative(2, u) - cumulative(2, time))

        if ill and right == entry:
            value = healthy(entry) * np.exp(cumulative(2, entry) - cumulative(2, time))
        elif ill and left == right:
            value = onset_at(left)
        else:
            value = quad(onset_at, left, right if ill else time, epsabs=0, epsrel=1e-7)[0]
        value *= alpha(2, time) ** dead
        if not ill:
            value += healthy(time) * alpha(1, time) ** dead
        total += np.log(value / healthy(entry))
    return total


def random_thetas(baseline, rng):
    if isinstance(baseline, MSpline):
        return rng.uniform(0.05, 0.6, (3, 5))
    return np.column_stack([rng.uniform(-2, 0, 3), rng.uniform(0.5, 3.5, 3)])


def accurate(likelihood, theta, eta):
    return likelihood.refined(theta, eta).evaluate(theta, eta)


@BASELINES
@pytest.mark.parametrize("delayed", [False, True])
def test_loglik_matches_adaptive_quadrature(baseline, delayed, mixed_outcome):
    rng, outcome = np.random.default_rng(1), mixed_outcome(1, delayed=delayed)
    thetas, eta = random_thetas(baseline, rng), rng.normal(0, 0.8, (3, len(outcome)))
    expected = adaptive_loglik(baseline, thetas, eta, outcome)
    for density, error in ((1, 5e-3), (4, 1e-4)):
        found = accurate(IntervalCensored(baseline, outcome, density), thetas.ravel(), eta)
        assert found.loglik == pytest.approx(expected, abs=error)


@pytest.mark.parametrize("shape", [0.3, 0.6, 0.95, 1.3])
def test_a_weibull_singular_at_zero_is_integrated(shape):
    outcome = Outcome([0, 0], [0, 0], [3, 0], [True, False], [5, 12], [True, True])
    thetas, eta = np.array([[-1, shape]] * 3), np.array([[0.5, 0], [0, -1], [1, 0.3]])
    found = accurate(IntervalCensored(Weibull(8.0), outcome), thetas.ravel(), eta).loglik
    assert found == pytest.approx(adaptive_loglik(Weibull(8.0), thetas, eta, outcome), abs=1e-3)


@BASELINES
@pytest.mark.parametrize("label", PAPER_LABELS)
def test_quadrature_is_good_to_a_hundredth_in_every_scenario(baseline, label):
    sample = draw_cohort(paper_design(label, seed=5))
    fits = [
        select_at(
            problems.build(
                Cohort.of(sample.observed, [sample.covariates] * 3), baseline, density=d
            ),
            Search(),
            1.0,
            [20, 20, 10],
        )
        for d in (1, 4)
    ]
    assert fits[0].objective == pytest.approx(fits[1].objective, abs=0.01)


@pytest.mark.parametrize("level", [-300.0, -40.0, 12.0, 40.0])
def test_extreme_predictors_stay_in_the_log_domain(level):
    """With constant intensities and equal risks of death, the integral has a closed form."""
    outcome = Outcome([0], [2], [4], [True], [7], [True])
    baseline, rates = MSpline(), np.array([0.1, 0.2, 0.2])
    theta = np.concatenate([baseline.constant(rate) for rate in rates])
    found = accurate(IntervalCensored(baseline, outcome), theta, np.full((3, 1), level))
    a01, death = rates[:2] * np.exp(level)
    expected = -2 * a01 + np.log(-np.expm1(-2 * a01)) - 7 * death + np.log(death)
    assert found.loglik == pytest.approx(expected, rel=1e-6)
    assert np.isfinite(found.d_theta).all() and np.isfinite(found.d_eta).all()


@BASELINES
@given(seed=SEEDS, delayed=st.booleans())
def test_interval_censored_derivatives(baseline, mixed_outcome, assert_derivatives, seed, delayed):
    rng, outcome = np.random.default_rng(seed), mixed_outcome(seed, delayed=delayed)
    covariates = [rng.normal(size=(len(outcome), size)) for size in rng.integers(0, 3, 3)]
    block = problems.illness_death(outcome, covariates, baseline).blocks[0]
    x = rng.normal(0, 0.4, len(block.start))
    x[block.theta] = random_thetas(baseline, rng).ravel()
    assert_derivatives(block, x)


def test_information_is_right_where_an_intensity_is_zero(mixed_outcome):
    outcome = mixed_outcome(4, delayed=False)
    outcome = outcome.take(~outcome.ill | (outcome.left > 9))
    block = problems.illness_death(outcome, [np.empty((len(outcome), 0))] * 3, MSpline()).blocks[0]
    x = block.start
    x[:4] = 0  # no illness before the middle knot
    point = block.at(x)
    hessian = [(block.at(x + d).gradient - point.gradient) / 1e-9 for d in 1e-9 * np.eye(15)]
    scale = np.sqrt(1 + np.abs(np.diag(hessian)))
    np.testing.assert_allclose(
        (point.information() + hessian) / np.outer(scale, scale), 0, atol=0.01
    )


@pytest.mark.parametrize("baseline", [MSpline(), Weibull(), None])
@given(seed=SEEDS)
def test_exact_time_derivatives(baseline, mixed_outcome, assert_derivatives, seed):
    rng, outcome = np.random.default_rng(seed), mixed_outcome(seed, delayed=bool(baseline))
    z = [rng.normal(size=(len(outcome), 3))] * 2
    problem = (
        problems.cause_specific(outcome, z, baseline) if baseline else problems.cox(outcome, z)
    )
    block = problem.blocks[0]
    x = rng.normal(0, 0.4, len(block.start))
    x[block.theta] = random_thetas(baseline, rng)[0] if baseline else []
    assert_derivatives(block, x)


@BASELINES
def test_known_onsets_give_three_proportional_hazards_models(baseline):
    sample = draw_cohort(paper_design("B.1", n_train=300))
    arguments = (sample.true, [sample.covariates[:, :5]] * 3, baseline)
    joint, apart = (
        select_at(build(*arguments), Search(), 0.5, [5, 8, 3])
        for build in (problems.illness_death, problems.true_times)
    )
    assert joint.objective == pytest.approx(apart.objective, abs=1e-4)
    np.testing.assert_allclose(joint.coefficients, apart.coefficients, atol=1e-3)


def test_imputed_times_follow_the_papers_rule():
    ill, dead = [True, False, False, False], [True, True, True, False]
    outcome = Outcome([0] * 4, [2] * 4, [5, 2, 2, 2], ill, [9, 4.9, 5, 4], dead)
    time, illness, death = problems.imputed_times(outcome, 3)
    assert time.tolist() == [3.5, 4.9, 2, 2]
    assert (illness.tolist(), death.tolist()) == (ill, [False, True, False, False])


@BASELINES
def test_cumulative_intensity_is_the_integral(baseline):
    theta = random_thetas(baseline, np.random.default_rng(3))[0]
    integral = quad(lambda t: float(baseline.intensity(theta, t)), 0, 13, points=[9])[0]
    assert baseline.cumulative(theta, 13) == pytest.approx(integral, rel=1e-7)


def test_exponential_matches_numpy():
    x = np.random.default_rng(0).uniform(-700, 709, (3, 5000))
    np.testing.assert_allclose(exp(x), np.exp(x), rtol=2e-13)
    edges = exp(np.array([np.nan, np.inf, -np.inf, 1e9, -1e9, 0]))
    np.testing.assert_array_equal(edges, [np.nan, np.inf, 0, np.inf, 0, 1])
