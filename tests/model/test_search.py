import itertools

import numpy as np
import pytest

from simstudy import Estimator, InputError
from simstudy.model import problems
from simstudy.model.baselines import MSpline, Weibull
from simstudy.model.search.paths import Search, equidistant
from simstudy.model.search.selection import select, select_at
from simstudy.model.solvers import ProximalNewton
from simstudy.simulate.design import draw_cohort, paper_design


def test_the_full_search_makes_the_papers_348_fits(cohort):
    problem = problems.illness_death(cohort[0], [cohort[1]] * 3, MSpline())
    selection = select(problem, Search(grid=equidistant([0.01, 100], 20), exhaustive=True))
    assert (selection.n_solved, len(selection.path), selection.converged) == (348, 240, True)
    size = np.count_nonzero(selection.coefficients)
    assert selection.score == pytest.approx(-2 * selection.loglik + np.log(600) * size)


def test_the_search_equals_cold_fits_of_every_candidate(cohort):
    (outcome, z), grid, mixes = cohort, [3, 8, 15, 25, 40], [0.5, 1.0]
    tight = Search(solver=ProximalNewton(1e-7))

    def cold(mix, lambdas, covariates):
        problem = problems.illness_death(outcome, covariates, Weibull())
        return select_at(problem, tight, mix, lambdas)

    def best_alone(mix, h):
        covariates = [z if g == h else z[:, :0] for g in range(3)]
        return sorted(grid, key=lambda lam: cold(mix, [lam] * 3, covariates).score)[:2]

    candidates = [
        cold(mix, lambdas, [z] * 3)
        for mix in mixes
        for lambdas in itertools.product(*(best_alone(mix, h) for h in range(3)))
    ]
    best = min(candidates, key=lambda fit: fit.score)
    problem = problems.illness_death(outcome, [z] * 3, Weibull())
    found = select(problem, Search(mixes=mixes, grid=grid, keep=2))
    assert (found.mix, found.lambdas) == (best.mix, best.lambdas)
    np.testing.assert_allclose(found.coefficients, best.coefficients, atol=1e-3)


def test_the_default_grid_starts_where_nothing_is_selected(cohort):
    problem = problems.illness_death(cohort[0], [cohort[1]] * 3, MSpline())
    path = select(problem, Search(mixes=[0.5])).path
    for h in range(3):
        first, second, *_ = (point for point in path if point.transition == h)
        assert not first.coefficients.any() and second.coefficients.any()


def test_units_of_covariates_do_not_change_the_selection(cohort):
    (outcome, z), units = cohort, 10.0 ** np.arange(-3, 5)
    plain, scaled = (
        select(problems.illness_death(outcome, [table] * 3, MSpline()), Search(mixes=[1]))
        for table in (z, (z + 7) * units)
    )
    np.testing.assert_allclose(plain.coefficients, scaled.coefficients * units, atol=1e-5)


def test_a_path_stops_at_saturation_with_more_covariates_than_subjects():
    sample = draw_cohort(paper_design("B.1", n_train=250, covariates={"count": 400}))
    problem = problems.illness_death(sample.observed, [sample.covariates] * 3, MSpline())
    selection = select(problem, Search(mixes=[1]))
    assert selection.converged and len(selection.path) < 60
    assert selection.selected[1][30] and selection.selected[1][50:].sum() < 10


@pytest.mark.parametrize(
    "setting",
    [
        {"penalty": "x"},
        {"mixes": [2]},
        {"mixes": []},
        {"grid": [-1]},
        {"keep": 0},
        {"n_lambdas": 2.5},
    ],
)
def test_a_wrong_setting_is_named(setting):
    with pytest.raises(InputError, match=next(iter(setting))):
        Estimator(**setting)


@pytest.mark.parametrize("change", [lambda factors: factors[:1], lambda factors: [[1.0]] * 2])
def test_penalty_factors_must_match_the_covariates(cohort, change):
    problem = problems.cox(cohort[0], [cohort[1]] * 2)
    with pytest.raises(InputError, match="a value for each covariate of each transition"):
        problem.weighted(change(problem.factors))


def test_covariates_are_a_table_for_each_transition(cohort):
    outcome, z = cohort
    layers = np.array([z, -z, 2 * z])
    assert np.array_equal(problems.illness_death(outcome, layers, Weibull()).covariates, layers)
    with pytest.raises(InputError, match="a list of 3 tables"):
        problems.illness_death(outcome, z, Weibull())
