from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import simstudy
from simstudy.model import problems
from simstudy.model.baselines import MSpline, Weibull
from simstudy.model.regression import Regression
from simstudy.model.search.paths import PathSolver, Search, equidistant
from simstudy.model.search.screen import Quadratic
from simstudy.model.search.selection import select, select_at
from simstudy.model.solvers import Hybrid, ProximalNewton, starting
from simstudy.simulate.design import PAPER_LABELS, draw_cohort, paper_design
from tests.support import LeastSquares, outcome_of

PAPER_GRID = equidistant([0.01, 100], 20)
ONE_TRANSITION = Path(__file__).parents[1] / "data" / "bic-not-least.csv"
MODELS = {
    "interval-censored": lambda s, z: problems.illness_death(s.observed, [z] * 3, Weibull()),
    "true times": lambda s, z: problems.true_times(s.true, [z] * 3, MSpline()),
    "cause-specific": lambda s, z: problems.cause_specific(s.observed, [z] * 2, Weibull()),
    "cox": lambda s, z: problems.cox(s.observed, [z] * 2),
}


def both(problem, search):
    """The screened and the exhaustive search, which must agree."""
    screened, exhaustive = (
        select(problem, search),
        select(problem, replace(search, exhaustive=True)),
    )
    np.testing.assert_array_equal(screened.selected, exhaustive.selected)
    assert screened.score == pytest.approx(exhaustive.score, abs=0.05)
    assert screened.mix == exhaustive.mix
    np.testing.assert_allclose(screened.lambdas, exhaustive.lambdas, rtol=1e-2)
    return screened, exhaustive


@pytest.mark.parametrize("model", MODELS)
@settings(max_examples=4)
@given(
    seed=st.integers(1, 10**6),
    label=st.sampled_from(PAPER_LABELS),
    effect_size=st.sampled_from([0.25, 0.5, 1]),
    grid=st.sampled_from([None, PAPER_GRID]),
)
def test_the_screen_finds_the_exhaustive_winner(model, seed, label, effect_size, grid):
    design = paper_design(label, seed=seed, n_train=600, scenario={"effect_size": effect_size})
    sample = draw_cohort(design)
    problem = MODELS[model](sample, sample.covariates[:, :25])
    screened, exhaustive = both(problem, Search(mixes=[0.5, 1], grid=grid))
    assert screened.n_solved < exhaustive.n_solved


@pytest.mark.parametrize("model", ["interval-censored", "cox"])
def test_a_mix_other_than_the_lasso_is_found_where_it_wins(model):
    sample = draw_cohort(paper_design("B.1", n_train=600))
    problem = MODELS[model](sample, sample.covariates[:, :25])
    search = Search(mixes=[0.25, 1], grid=[60, 80, 100, 120])  # all too strong for the lasso
    assert both(problem, search)[0].mix == 0.25


@pytest.mark.parametrize("search", [Search("mcp", [1]), Search(mixes=[0, 1], n_lambdas=8)])
def test_concave_penalties_and_ridge_lose_only_the_ends_of_their_paths(cohort, search):
    screened, exhaustive = both(problems.cox(cohort[0], [cohort[1]] * 2), search)
    assert screened.n_solved < exhaustive.n_solved


@pytest.mark.parametrize(
    ("label", "replicate", "released"),
    [("C.1", 53, (26, 37, 37)), ("C.1", 59, (47, 42, 32)), ("C.2", 68, (32, 37, 37))],
)
def test_a_path_with_two_optima_keeps_to_the_one_that_stored_studies_have(
    label, replicate, released
):
    sample = draw_cohort(paper_design(label), replicate)
    problem = problems.illness_death(sample.observed, [sample.covariates] * 3, MSpline())
    for exhaustive in (False, True):
        found = select(problem, Search(grid=equidistant((0.01, 100), 20), exhaustive=exhaustive))
        assert found.lambdas == pytest.approx(released, abs=0.5)


def test_a_saturated_path_ends_where_the_exhaustive_one_does():
    sample = draw_cohort(paper_design("B.1", n_train=150, covariates={"count": 200}))
    both(MODELS["cox"](sample, sample.covariates), Search(mixes=[0.5, 1]))


def test_the_path_of_a_screened_search_is_a_part_of_the_exhaustive_one(cohort):
    problem = problems.illness_death(cohort[0], [cohort[1]] * 3, Weibull())
    screened, exhaustive = both(problem, Search(mixes=[0.25, 1], n_lambdas=6))
    scores = {point[:3]: point.score for point in exhaustive.path}
    assert {point.transition for point in screened.path if point.mix == screened.mix} == {0, 1, 2}
    assert all(point.score == pytest.approx(scores[point[:3]], abs=0.01) for point in screened.path)
    assert exhaustive.n_solved == 2 * (3 * 6 + 4**3)


def test_another_solver_is_given_every_fit(cohort):
    found = select(problems.cox(cohort[0], [cohort[1]] * 2), Search(mixes=[1], solver=Hybrid()))
    assert found.n_solved == 40


@given(seed=st.integers(0, 10**6), mix=st.floats(0.1, 1), grouped=st.booleans())
def test_a_projection_is_the_fit_itself_if_the_likelihood_is_quadratic(seed, mix, grouped):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(8, 100)) + rng.normal(size=100) / 2 + 0.3
    groups = (np.arange(8) // 3,) if grouped else None
    likelihood = LeastSquares(z[0] - z[4] / 2 + rng.normal(size=100))
    block = Regression(likelihood, (z,), (1.0 * (np.arange(8) < 7),), groups)
    solver = PathSolver(block, Search(solver=ProximalNewton(1e-8)), 100)
    quadratic = Quadratic(solver.fit(mix, [10], starting(block))[0].point)
    projection = quadratic.project(mix, lambdas := np.array([[60.0], [20], [3]]))
    scores, margins = quadratic.scores(projection, solver.price)
    for row, own in enumerate(lambdas):
        fit = solver.fit(mix, own, starting(block))[1]
        np.testing.assert_allclose(quadratic.guess(projection, row), fit.x, atol=0.01)
        assert projection.deviance[row] == pytest.approx(-2 * fit.loglik, abs=0.5)
        assert scores[row] - margins[row] < fit.score


@pytest.fixture(scope="module")
def one_transition():
    """A simulated cohort in which covariates act on 0->1 only."""
    frame = pd.read_csv(ONE_TRANSITION)
    z = frame.filter(like="x").to_numpy()
    return problems.illness_death(outcome_of(frame), [z] * 3, MSpline((0, 7, 14)))


@pytest.mark.parametrize("exhaustive", [False, True])
def test_the_default_search_can_empty_a_transition(one_transition, exhaustive):
    found = select(one_transition, Search(mixes=[1], exhaustive=exhaustive))
    assert np.sum(found.selected, axis=1).tolist() == [3, 0, 0]
    assert round(found.score, 1) <= 2543.5
    again = select_at(one_transition, Search(), found.mix, found.lambdas)
    np.testing.assert_array_equal(again.selected, found.selected)
    smaller = select_at(one_transition, Search(), 1, np.multiply(found.lambdas, [1, 0.98, 0.98]))
    assert smaller.selected[1].any() and smaller.selected[2].any()


@pytest.mark.parametrize("penalty", ["elastic_net", "mcp"])
def test_a_fit_with_its_defaults_leaves_idle_transitions_empty(penalty):
    selection = simstudy.fit(pd.read_csv(ONE_TRANSITION), penalty=penalty).analyses[0].selection
    assert [mask.any() for mask in selection.selected] == [True, False, False]


def test_a_given_grid_gains_no_lambda(one_transition):
    found, exhaustive = both(one_transition, Search(mixes=[1], grid=[2, 4, 6, 8]))
    assert exhaustive.n_solved == 3 * 4 + 27 and set(found.lambdas) <= {2, 4, 6, 8}
    assert found.selected[1].any()
