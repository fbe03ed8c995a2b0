import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from simstudy.model import penalties, problems, quadratic
from simstudy.model.baselines import MSpline, Weibull
from simstudy.model.refit import refit
from simstudy.model.search.paths import Search
from simstudy.model.search.selection import select_at
from simstudy.model.solvers import Hybrid, ProximalNewton
from simstudy.simulate.design import draw_cohort, paper_design

SEEDS = st.integers(0, 10**6)


def simulated(label, n, seed, baseline, p=50):
    sample = draw_cohort(paper_design(label, n_train=n, seed=seed))
    return problems.illness_death(sample.observed, [sample.covariates[:, :p]] * 3, baseline)


@given(
    seed=SEEDS,
    label=st.sampled_from(["A.2", "B.1", "C.2"]),
    baseline=st.sampled_from([MSpline(), Weibull()]),
    mix=st.floats(0, 1),
    lam=st.floats(2, 40),
)
def test_the_elastic_net_fit_meets_its_optimality_conditions(seed, label, baseline, mix, lam):
    problem = simulated(label, 400, seed, baseline, p=15)
    fit = select_at(problem, Search(solver=ProximalNewton(1e-6)), mix, [lam] * 3)
    block, x = problem.blocks[0], fit.parameters[0]
    gradient, k = block.at(x).refined().gradient, block.theta.stop
    beta, slope = x[k:], gradient[k:] - 2 * lam * (1 - mix) * x[k:]
    assert fit.converged
    np.testing.assert_allclose(slope[beta != 0], lam * mix * np.sign(beta[beta != 0]), atol=0.02)
    assert (np.abs(slope[beta == 0]) <= lam * mix + 0.02).all()
    np.testing.assert_allclose(gradient[:k] * np.minimum(x - block.lower, 1)[:k], 0, atol=0.02)
    assert (gradient[x == block.lower] < 0.02).all()


@pytest.mark.parametrize("baseline", [MSpline(), Weibull()], ids=["spline", "weibull"])
@pytest.mark.parametrize("label", ["A.1", "B.2", "C.2"])
def test_the_two_solvers_agree(label, baseline):
    problem = simulated(label, 600, 2, baseline, p=25)
    newton, hybrid = (
        select_at(problem, Search(solver=solver), 0.75, [15, 15, 10])
        for solver in (ProximalNewton(), Hybrid())
    )
    assert newton.converged and hybrid.converged
    assert newton.objective == pytest.approx(hybrid.objective, abs=0.01)
    np.testing.assert_allclose(newton.coefficients, hybrid.coefficients, atol=1e-3)


@pytest.mark.parametrize("solver", [ProximalNewton(max_iterations=2), Hybrid(max_iterations=2)])
def test_stopping_short_is_not_called_converged(solver):
    problem = simulated("C.2", 600, 2, MSpline())
    assert not select_at(problem, Search(solver=solver), 1.0, [10] * 3).converged


def test_an_optimum_that_is_a_saddle_at_a_bound_is_reached_with_a_valid_covariance():
    design = paper_design("B.2", seed=101)
    sample = draw_cohort(design)
    problem = problems.illness_death(sample.observed, [sample.covariates] * 3, MSpline())
    fit = refit(problem, [effects != 0 for effects in design.effects.values()])
    at_bound = fit.parameters == 0
    assert fit.converged and at_bound.any()
    assert (np.diag(fit.covariance)[~at_bound] > 0).all()
    assert not fit.covariance[at_bound].any()


@given(seed=SEEDS)
def test_the_quadratic_model_is_maximized(seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(12, 8)) + rng.normal(size=(12, 1))
    matrix, slope, start = root.T @ root, 5 * rng.normal(size=8), rng.random(8)
    l1, lower = np.r_[0, 0, 0, rng.uniform(0, 8, 5)], np.r_[0, 0, np.full(6, -np.inf)]

    def loss(split):
        step = split[:8] - split[8:] - start
        return step @ matrix @ step / 2 - slope @ step + l1 @ (split[:8] + split[8:])

    bounds = [(0, None)] * 8 + [(0, 0)] * 2 + [(0, None)] * 6
    best = minimize(loss, np.zeros(16), bounds=bounds, tol=1e-12).fun
    x = quadratic.maximize(matrix, np.arange(8), np.zeros(8), slope, start, l1, lower)
    assert (x >= lower).all()
    assert loss(np.r_[np.maximum(x, 0), np.maximum(-x, 0)]) <= best + 1e-8


@given(seed=SEEDS)
def test_mending_a_matrix_spares_a_definite_free_part(seed):
    rng = np.random.default_rng(seed)
    root, pinned = rng.normal(size=(20, 6)), np.arange(6) >= 4
    matrix = root.T @ root - np.diag(pinned * 100.0)
    mended = quadratic.positive_definite(matrix, pinned)
    assert np.linalg.eigvalsh(mended).min() > 0
    np.testing.assert_allclose(mended[:4], matrix[:4], rtol=1e-7)


@pytest.mark.parametrize("name", ["mcp", "scad"])
@given(x=st.floats(-3, 3))
def test_a_concave_penalty_has_the_slope_it_reports(name, x):
    family, terms = penalties.penalty_family(name, 3.5), penalties.Terms(np.arange(2))
    penalty = penalties.penalty_at(family, np.array([20.0]), 0.8, np.array([40.0]), terms)
    at = np.array([x])
    up, down = (penalty.value(at + d) - 16 * abs(x + d) for d in (1e-6, -1e-6))
    assert penalty.remainder(at)[0][0] == pytest.approx((up - down) / 2e-6, abs=1e-3)


@pytest.mark.parametrize("name", ["mcp", "scad"])
def test_concave_penalties_leave_large_effects_unshrunk(cohort, name):
    problem = problems.illness_death(cohort[0], [cohort[1]] * 3, MSpline())
    concave, lasso = (select_at(problem, Search(p), 1.0, [20] * 3) for p in (name, "elastic_net"))
    unpenalized = refit(problem, concave.selected).coefficients[0][0]
    assert concave.converged
    assert concave.coefficients[0][0] == pytest.approx(unpenalized, abs=0.05)
    assert lasso.coefficients[0][0] < unpenalized - 0.2
