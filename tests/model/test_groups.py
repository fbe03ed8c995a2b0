from dataclasses import replace

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from simstudy.methods.estimator import Estimator
from simstudy.model import problems
from simstudy.model.baselines import MSpline, Weibull
from simstudy.model.refit import refit
from simstudy.model.search.paths import Search
from simstudy.model.search.selection import select, select_at
from simstudy.model.search.stepwise import Relaxation
from simstudy.model.solvers import Hybrid, ProximalNewton
from tests.support import grouped_cohort

LABELS = np.array([0, 0, 0, 1, 2, 2, 2, 3, 3, 4])
TERMS = [label == LABELS for label in range(5)]


def columns(z, reference=0):
    """x1 as a factor of four levels, x2, a cubic in x3, a factor that does nothing, and x4."""
    levels = np.digitize(z[:, 0], [-0.8, 0, 1.2])[:, None] == np.delete(range(4), reference)
    noise = np.digitize(z[:, 7], [-0.5, 0.5])[:, None] == [1, 2]
    return np.column_stack([levels, z[:, 1], z[:, [2]] ** [1, 2, 3], noise, z[:, 3]])


def grouped(outcome, table, baseline=None):
    cohort = grouped_cohort(outcome, [table] * 3, [LABELS] * 3)
    return problems.build(cohort, baseline or Weibull())


def slope_of_penalty(name, length, weight, events):
    """Of the group penalties as published, at this length of a term, for weight lambda sqrt(k)."""
    if name == "mcp":
        return max(weight - events * length / 3, 0)
    if name == "scad":
        return np.clip((3.7 * weight - events * length) / 2.7, 0, weight)
    return weight


def assert_optimal(problem, fit, name):
    block, x = problem.blocks[0], fit.parameters[0]
    gradient = block.at(x).refined().gradient
    for h, (beta, lam) in enumerate(zip(block.betas, fit.lambdas, strict=True)):
        for term in TERMS:
            root = np.linalg.cholesky(np.atleast_2d(np.cov(block.designs[h][term])))
            u, slope = root.T @ x[beta][term], np.linalg.solve(root, gradient[beta][term])
            length, weight = np.linalg.norm(u), lam * fit.mix * np.sqrt(term.sum())
            assert (fit.selected[h][term] == (length > 0)).all()
            if length == 0:
                assert np.linalg.norm(slope) <= weight + 0.02
                continue
            pull = slope_of_penalty(name, length, weight, problem.outcome.events[h]) / length
            np.testing.assert_allclose(slope, (pull + 2 * lam * (1 - fit.mix)) * u, atol=0.02)


@settings(max_examples=25, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    name=st.sampled_from(["elastic_net", "mcp", "scad"]),
    baseline=st.sampled_from([MSpline(), Weibull()]),
    mix=st.sampled_from([0, 0.3, 1]),
    lam=st.floats(1, 40),
)
def test_a_grouped_fit_meets_its_optimality_conditions(cohort, name, baseline, mix, lam):
    problem = grouped(cohort[0], columns(cohort[1]), baseline)
    fit = select_at(problem, Search(name, solver=ProximalNewton(1e-5)), mix, [lam] * 3)
    assert fit.converged
    assert_optimal(problem, fit, name)


def test_the_papers_solver_takes_terms_whole(cohort):
    problem = grouped(cohort[0], columns(cohort[1]))
    fit = select_at(problem, Search(solver=Hybrid()), 0.75, [12] * 3)
    assert fit.converged and 0 < np.sum(fit.selected) < 30
    assert_optimal(problem, fit, "elastic_net")


@pytest.mark.parametrize("name", ["elastic_net", "mcp"])
def test_the_screen_finds_the_exhaustive_winner_among_terms(cohort, name):
    problem = grouped(cohort[0], columns(cohort[1]))
    search = Search(name, mixes=[0.5, 1], n_lambdas=10, keep=2)
    screened, exhaustive = (
        select(problem, search),
        select(problem, replace(search, exhaustive=True)),
    )
    assert screened.converged and screened.n_solved < exhaustive.n_solved
    np.testing.assert_allclose(screened.coefficients, exhaustive.coefficients, atol=2e-3)
    for point in screened.path:
        assert all(len(set(point.coefficients[term] != 0)) == 1 for term in TERMS)


@pytest.mark.parametrize("options", [{}, {"adaptive": True}, {"relax": True}])
def test_the_reference_level_does_not_change_the_fit(cohort, options):
    estimator = Estimator("lasso", n_lambdas=10, **options)
    first, last = (estimator.estimate(grouped(cohort[0], columns(cohort[1], r))) for r in (0, 3))
    assert first.selection.score == pytest.approx(last.selection.score, abs=0.02)
    np.testing.assert_array_equal(first.estimate.selected, last.estimate.selected)
    assert first.estimate.selected[0][:3].all() and not first.estimate.selected[0][7:9].any()


@pytest.mark.parametrize("lam", [1, 1000])
def test_no_change_of_one_term_improves_the_relaxed_set(cohort, lam):
    problem, relaxation = grouped(cohort[0], columns(cohort[1])), Relaxation()

    def bic(selected):
        return -2 * refit(problem, selected).loglik + relaxation.price(problem) * selected.sum()

    selected = np.array(relaxation(problem, select_at(problem, Search(), 1, [lam] * 3)).selected)
    changes = [np.outer(np.arange(3) == h, term) for h in range(3) for term in TERMS]
    assert all(len(set(selected[change])) == 1 for change in changes)
    assert min(bic(selected ^ change) for change in changes) > bic(selected)


def test_a_coefficient_at_its_threshold_leaves_its_term_just_paying(cohort):
    problem, relaxation = grouped(cohort[0], columns(cohort[1])), Relaxation()
    estimate = refit(problem, [TERMS[3] | TERMS[4], TERMS[1], TERMS[1]])
    thresholds, price = relaxation.gaps(problem, estimate)[0][1], relaxation.price(problem)
    own = slice(estimate.n_theta, estimate.n_theta + 2)
    x, covariance = estimate.parameters[own], estimate.covariance[own, own]
    moved = x + covariance[0] / covariance[0, 0] * (thresholds[7] - x[0])
    assert moved @ np.linalg.solve(covariance, moved) == pytest.approx(2 * price)
    assert thresholds[9] == pytest.approx(np.sqrt(price) * estimate.standard_errors[0][9])


def test_a_term_survives_an_absent_level_and_an_unpenalized_member(cohort):
    table = columns(cohort[1])
    table[:, 0] = 0
    problem = grouped(cohort[0], table).weighted([1.0 * (np.arange(10) != 7)] * 3)
    found = Estimator("lasso", n_lambdas=8, relax=True).estimate(problem)
    assert found.selection.converged and found.selection.coefficients[0][0] == 0
    for selected in (found.selection.selected, found.estimate.selected):
        assert selected[0][:3].all() and all(mask[7:9].all() for mask in selected)
