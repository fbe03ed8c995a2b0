import sys
from pathlib import Path

import numpy as np
import pytest

from simstudy.errors import InputError
from simstudy.methods.contract import TrainingSample
from simstudy.model.baselines import MSpline, Weibull
from simstudy.model.search.paths import Search
from simstudy.model.search.selection import select_at
from simstudy.simulate.design import draw_cohort, paper_design

sys.path.insert(0, EXPERIMENTS := str(Path(__file__).parents[2] / "experiments"))
from published import compare, general, methods, search
from published.censored import Histories, OnHistories

sys.path.remove(EXPERIMENTS)


def problem_of(method, baseline, **changes):
    cohort = draw_cohort(paper_design("B.1", n_train=800, **changes))
    rng = np.random.default_rng(0)
    return method.problem(
        TrainingSample(cohort.observed, cohort.covariates, baseline, rng, cohort.true)
    )


@pytest.mark.skipif(not compare.TABLE.exists(), reason="results/ is not in a source distribution")
def test_it_stops_where_hidem_was_seen_to():
    pairs = [p for p in compare.pairs() if p["start"] == "default" and p["scenario"][0] == "A"]
    assert {p["method"] for p in pairs} == set(compare.METHODS)
    for pair in pairs:
        ours = compare.by_us(pair)
        assert ours["differing"] == 0
        assert ours["objective"] == pytest.approx(pair["hidem_objective"], abs=0.05)
        assert ours["iterations"] == pytest.approx(pair["hidem_iterations"], abs=3)
        assert ours["stalled"] == (ours["optimum_objective"] - pair["hidem_objective"] > 1)


@pytest.mark.parametrize("baseline", [MSpline(), Weibull()])
@pytest.mark.parametrize("kind", compare.METHODS.values())
def test_without_a_stall_it_reaches_the_optimum(kind, baseline):
    problem = problem_of(kind(), baseline, scenario={"entry": 2})
    lambdas = [60.0, 55.0, 50.0][: len(problem.scales)]
    stop = kind().fits(problem)(0.75, lambdas).stop
    optimum = select_at(problem, Search(), 0.75, lambdas)
    assert stop.converged
    assert stop.objective == pytest.approx(optimum.objective, abs=0.02)
    beta = np.concatenate([position.beta for position in stop.positions])
    assert np.array_equal(beta != 0, np.concatenate(optimum.selected))


def test_its_censored_likelihood_has_the_derivatives_of_simstudy_s():
    problem = problem_of(methods.PublishedIdmIct(), MSpline())
    (block,), rng = problem.blocks, np.random.default_rng(1)
    at = rng.uniform(0.1, 0.5, 15), rng.normal(0, 0.03, 150)
    designs = {h: np.array(z, np.float32) for h, z in enumerate(block.designs)}
    ours = OnHistories(Histories(MSpline(), problem.outcome), designs, *at)
    theirs = general.OnRegression(block, *at)
    assert ours.loglik == pytest.approx(theirs.loglik, abs=0.02)
    assert np.allclose(ours.d_baseline, theirs.d_baseline, atol=0.05)
    assert np.allclose(ours.slopes(), theirs.slopes(), atol=0.05)
    assert np.allclose(ours.information(), theirs.information(), atol=0.05)


def test_only_a_hessian_that_is_not_definite_is_inflated():
    assert not general.marquardt_inflation(np.array([[2.0, 1], [1, 2]])).any()
    indefinite = np.array([[1.0, 2], [2, 1]])
    inflated = indefinite + np.diag(general.marquardt_inflation(indefinite))
    assert general.LEAST_EIGENVALUE < np.linalg.eigvalsh(inflated)[0] < 2


# BICs and convergence of paths by HIDeM's gridsearch, and the lambdas that it kept.
@pytest.mark.parametrize(
    ("bics", "converged", "kept"),
    [
        ([1390.50, 1392.35, 1390.45, 1397.32, 1397.32], [1, 1, 1, 1, 1], [0, 1, 2]),
        ([1390.45, 1397.32, 1397.32, 1397.32], [1, 1, 1, 1], [0, 1]),
        ([1394.03, 1397.32, 1397.32], [0, 1, 1], [1]),
        ([1390.45, 1397.32, 1397.32, 1397.32], [0, 0, 0, 0], [0]),
    ],
)
def test_the_shortlist_is_hidem_s(bics, converged, kept):
    assert search.shortlist(bics, converged, 3) == kept


@pytest.mark.parametrize(
    "setting",
    [{"penalty": "mcp"}, {"lambdas": 3}, {"clock": "onset"}, {"grid": None}, {"start": 1}],
)
def test_a_setting_that_it_would_ignore_is_refused(setting):
    with pytest.raises(InputError, match=next(iter(setting))):
        methods.PublishedIdmTt(**setting)
