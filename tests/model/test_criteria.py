"""Each criterion chooses what a plain computation says that it should."""

import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from simstudy import Criterion, Estimator, InputError
from simstudy.cohort.cohort import Cohort
from simstudy.cohort.outcome import Outcome
from simstudy.model import problems
from simstudy.model.baselines import Piecewise, Weibull
from simstudy.model.search.cross_validation import CrossValidation, assign_folds
from simstudy.model.search.paths import Search
from simstudy.model.search.selection import select, select_at

CONSTANT = Piecewise((0, 18))


@pytest.fixture
def problem(cohort):
    outcome, z = cohort
    return problems.illness_death(outcome, [z] * 3, Weibull())


@pytest.mark.parametrize(
    ("name", "price"), [("aic", 2), ("bic", np.log(600)), ("ebic", np.log(600) + np.log(24) / 2)]
)
def test_the_screen_finds_the_least_score_of_an_information_criterion(problem, name, price):
    estimator = Estimator(mixes=[0.5, 1], n_lambdas=10, criterion=name)
    screened, every = (replace(estimator, exhaustive=e).choose(problem) for e in (False, True))
    size = np.count_nonzero(screened.coefficients)
    assert screened.score == pytest.approx(-2 * screened.loglik + price * size)
    assert screened.score == pytest.approx(every.score, abs=0.05)
    assert screened.n_solved < every.n_solved


def test_a_criterion_of_any_form_gets_every_fit_solved(problem):
    class ThreeCoefficients(Criterion):
        def score(self, fit):
            return 1e3 * abs(fit.size - (1 if fit.alone is not None else 3)) - fit.loglik

    found = Estimator("lasso", criterion=ThreeCoefficients()).choose(problem)
    assert np.count_nonzero(found.coefficients) == 3
    every = Estimator("lasso", exhaustive=True).choose(problem)
    assert found.n_solved == every.n_solved


def constant_loglik(outcome, rates):
    """The closed form for constant intensities, which are (3, subjects)."""
    a01, a02, a12 = rates
    left, time, dead = outcome.left, outcome.time, outcome.dead
    last, k = np.where(outcome.ill, outcome.right, time), a01 + a02 - a12
    onset = a01 * a12**dead * np.exp(-a12 * time) * (np.exp(-k * left) - np.exp(-k * last)) / k
    return np.log(onset + ~outcome.ill * a02**dead * np.exp(-(a01 + a02) * time)).sum()


def test_cross_validation_is_a_plain_loop_of_fits(cohort):
    outcome, z = cohort
    search = Search(mixes=[1], grid=[4, 30], keep=2, criterion=CrossValidation(3))
    found = select(replace(problems.illness_death(outcome, [z] * 3, CONSTANT), seed=7), search)

    fold, deviances = assign_folds(Cohort.of(outcome, []), 3, 7), {}
    for lambdas in np.array(np.meshgrid(*[[4, 30]] * 3)).reshape(3, -1).T:
        total = 0
        for train in (fold != k for k in range(3)):
            own = problems.illness_death(outcome.take(train), [z[train]] * 3, CONSTANT)
            fit = select_at(own, Search(), 1, lambdas * train.mean())
            eta = np.array(fit.coefficients) @ (z[~train] - z[train].mean(axis=0)).T
            total += constant_loglik(
                outcome.take(~train), fit.parameters[0][:3, None] / 18 * np.exp(eta)
            )
        deviances[tuple(lambdas)] = -2 * total
    assert found.lambdas == min(deviances, key=deviances.get)
    assert found.score == pytest.approx(min(deviances.values()), abs=0.1)


@given(st.integers(0, 2**32), st.integers(2, 6), st.integers(0, 30))
def test_every_fold_gets_its_share_of_each_transition(seed, folds, more):
    rng = np.random.default_rng(seed)
    kinds = rng.permutation(np.r_[np.repeat([1, 2, 3], folds), rng.integers(5, size=more)])
    left = np.where(kinds == 4, 0, rng.uniform(1, 5, len(kinds)))  # 4 is ill at entry, and dies
    ill, dead = np.isin(kinds, [1, 3, 4]), kinds >= 2
    outcome = Outcome(0 * left, left, left * (1 + 0.1 * ill), ill, 6 + 0 * left, dead)
    fold = assign_folds(Cohort.of(outcome, []), folds, seed)
    counts = np.array([[*outcome.take(fold == k).events, sum(fold == k)] for k in range(folds)])
    assert counts.min() >= 1 and np.ptp(counts, axis=0).max() <= 1


def test_folds_follow_from_the_seed_and_need_events(cohort):
    outcome = cohort[0]
    one, again, other = (assign_folds(Cohort.of(outcome, []), 5, seed) for seed in (1, 1, 2))
    assert (one == again).all() and 0.7 < np.mean(one != other) < 0.9
    with pytest.raises(InputError, match="folds=100 needs an event on"):
        assign_folds(Cohort.of(outcome.take(np.arange(200)), []), 100, 1)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
def test_the_cox_case_is_cv_glmnet_on_the_same_folds(cohort, tmp_path):
    outcome, z = cohort
    grid = [40, 20, 10, 5, 2]
    search = Search(mixes=[1], grid=grid, criterion=CrossValidation(5))
    found = select(problems.cox(outcome, [z] * 2), search)
    ours = np.array([point.score for point in found.path if point.transition == 0])

    time, ill, _ = problems.imputed_times(outcome, 3.0)
    table = pd.DataFrame(z).assign(
        time=time + 1, ill=ill * 1, fold=assign_folds(Cohort.of(outcome, []), 5, 0) + 1
    )
    table.to_csv(tmp_path / "d.csv", index=False)
    script = f"""
    if (!requireNamespace("glmnet", quietly = TRUE)) quit(status = 7)
    d <- read.csv("d.csv"); y <- cbind(time = d$time, status = d$ill)
    cv <- glmnet::cv.glmnet(as.matrix(d[1:8]), y, family = "cox", foldid = d$fold,
                            lambda = c{tuple(grid)} / nrow(d), thresh = 1e-12)
    cat(cv$cvm * sum(d$ill))"""
    ran = subprocess.run(["Rscript", "-e", script], cwd=tmp_path, capture_output=True, text=True)
    if ran.returncode == 7:
        pytest.skip("needs glmnet")
    theirs = np.array(ran.stdout.split(), float)  # deviances, from another origin than ours
    np.testing.assert_allclose(ours - ours[0], theirs - theirs[0], atol=0.1)
    assert found.lambdas[0] == grid[theirs.argmin()]
