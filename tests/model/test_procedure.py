from functools import partial

import numpy as np
import pytest

from simstudy.methods.estimator import Estimator
from simstudy.model import problems
from simstudy.model.baselines import MSpline
from simstudy.model.refit import refit
from simstudy.model.search.paths import Search
from simstudy.model.search.selection import select_at
from simstudy.model.search.stepwise import Relaxation


@pytest.fixture
def problem(cohort):
    return problems.illness_death(cohort[0], [cohort[1]] * 3, MSpline())


def lasso(lam):
    return partial(select_at, search=Search(), mix=1.0, lambdas=[lam] * 3)


@pytest.mark.parametrize("lam", [1, 15, 1000])
def test_no_single_change_improves_the_relaxed_set(problem, lam):
    def bic(selected):
        return (
            -2 * refit(problem, selected).loglik + (np.log(600) + np.log(24) / 2) * selected.sum()
        )

    selected = np.array(Relaxation()(problem, lasso(lam)(problem)).selected)
    changes = np.eye(24, dtype=bool).reshape(24, 3, 8)
    assert min(bic(selected ^ change) for change in changes) > bic(selected)


def test_relaxing_keeps_unpenalized_covariates(cohort):
    forced = [np.arange(8) == 5] * 3
    problem = problems.illness_death(cohort[0], [cohort[1]] * 3, MSpline())
    problem = problem.weighted([1.0 - mask for mask in forced])
    estimate = Relaxation()(problem, lasso(5)(problem))
    assert all(mask[5] for mask in estimate.selected)


def test_a_split_estimates_on_the_subjects_that_selection_never_saw(problem):
    seen = []

    class Watched(Estimator):
        def choose(self, half):
            seen.append(half.covariates[0])
            return lasso(10)(half)

    rng = np.random.default_rng(0)
    selection, estimate, limits = Watched(intervals="split").estimate(problem, rng)[:3]
    used = {row.tobytes() for row in seen[0]}
    unseen = np.flatnonzero([row.tobytes() not in used for row in problem.covariates[0]])
    assert len(unseen) == 300
    expected = refit(problem.take(unseen), selection.selected)
    np.testing.assert_allclose(estimate.coefficients, expected.coefficients, atol=1e-6)

    events, size = problem.take(unseen).outcome.events[2], selection.selected[2].sum()
    width = 2 * 1.95996 * expected.standard_errors[2] * np.sqrt(events / (events - size))
    np.testing.assert_allclose(limits.upper[2] - limits.lower[2], width, rtol=1e-4)
