"""What makes a large cohort quick changes no answer."""

import time
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from experiments.benchmark import timing
from experiments.benchmark.biobank_cohort import biobank
from simstudy import Estimator, InputError, fit, write_report
from simstudy.cohort import table as limits
from simstudy.cohort.outcome import Outcome
from simstudy.cohort_fit import analysis, diagnostics
from simstudy.model import compiled, problems, solvers
from simstudy.model.averaging import expansion
from simstudy.model.averaging.posterior import average
from simstudy.model.baselines import MSpline, Piecewise
from simstudy.model.likelihoods import base, interval_censored
from simstudy.model.refit import refit
from simstudy.model.search import screen
from simstudy.model.search.criteria import Criterion
from simstudy.model.search.paths import Search
from simstudy.model.search.selection import Blocks, select
from simstudy.model.solvers import ProximalNewton, starting
from tests.support import grouped_cohort, outcome_of

pytestmark = pytest.mark.filterwarnings("ignore::simstudy.DataWarning")


@given(st.integers(1, 40), st.sampled_from([1, 7, 8193]), st.booleans())
def test_scores_in_parts_are_the_plain_products(count, subjects, shared):
    rng = np.random.default_rng(count)
    z, slopes = rng.normal(size=(count, subjects)), rng.normal(size=(3, subjects))
    with pytest.MonkeyPatch.context() as patch, compiled.threads(2):
        patch.setattr(compiled, "LARGE", 1)
        found = compiled.scores([z, z, z if shared else z.copy()], slopes)
    np.testing.assert_allclose(found, slopes @ z.T, atol=1e-10)


@pytest.mark.parametrize("batches, error", [(1, 1e-5), (3, 1e-4)])  # each lays its own nodes
def test_a_fit_does_not_depend_on_the_number_of_threads(small, batches, error, monkeypatch):
    settings = {"penalty": {"name": "lasso", "n_lambdas": 4}, "knots": 3}
    whole = fit(small, **settings).coefficients
    monkeypatch.setattr(compiled, "LARGE", 1)
    monkeypatch.setattr(base, "ROWS", len(small) // batches)
    one, three = (fit(small, n_jobs=n, **settings).coefficients for n in (1, 3))
    pd.testing.assert_frame_equal(one, three, check_exact=True)
    pd.testing.assert_frame_equal(one, whole, atol=error)


@pytest.mark.parametrize("penalty, width", [("lasso", 1), ("lasso", 2), ("mcp", 1)])
def test_the_strong_rule_finds_a_covariate_that_matters_only_beside_another(
    penalty, width, monkeypatch
):
    """x1 measures the cause with an error, which is x3. By itself, x3 says nothing."""
    rng = np.random.default_rng(0)
    z = rng.normal(size=(1000, 120))
    time = rng.exponential(np.exp(-z[:, 0] / 1.5))
    z[:, 0] += z[:, 2]
    outcome = Outcome(0 * time, time, time, time < 0, time, time > 0)
    groups = [np.arange(120) // width] * 2
    block = problems.build(
        grouped_cohort(outcome, [z] * 2, groups), Piecewise((0, 1)), "cause_specific"
    ).blocks[1]
    start, solver = starting(block), ProximalNewton(1e-7)
    function = Search(penalty).penalize(block, 1.0, [120.0])
    plain = solver(function, start).point
    assert block.terms.sizes(start.point.gradient)[3] < solvers.LIKELY * 120 and plain.x[3]

    monkeypatch.setattr(compiled, "LARGE", 1)
    solves, solve = [], ProximalNewton._solve

    def recorded(self, penalty, start):
        solves.append(start.point.regression.screened)
        return solve(self, penalty, start)

    monkeypatch.setattr(ProximalNewton, "_solve", recorded)
    found = solver(function, start)
    assert found.converged and len(solves) > 1 and all(kept is not None for kept in solves)
    np.testing.assert_allclose(found.point.x, plain.x, atol=1e-6)
    np.testing.assert_allclose(found.point.gradient, plain.gradient, atol=1e-3)


@given(st.lists(st.sampled_from([0.0, 1e-300, 1e-150, 0.3, 7.0, 1e190, 1e300]), max_size=30))
def test_a_sum_of_logs_neither_overflows_nor_underflows(values):
    with np.errstate(divide="ignore"):
        expected = np.log(values).sum()
    assert interval_censored.sum_of_logs(np.array(values)) == pytest.approx(expected, abs=1e-9)


@pytest.mark.slow
def test_the_shortcuts_solve_fewer_fits_and_end_where_the_whole_search_does(monkeypatch):
    table = biobank(2500, 250, seed=3, size=2)
    outcome, z = outcome_of(table), table.iloc[:, :250].to_numpy()
    problem = problems.illness_death(outcome, [z] * 3, Piecewise((0, 7, 15)))
    estimator = Estimator(mixes=[0.5, 1], n_lambdas=12)
    quick = estimator.choose(problem)
    assert {point.mix for point in quick.path} == {quick.mix}
    both = (
        Blocks(problem, replace(estimator, exhaustive=e).search()).solvers[0] for e in (False, True)
    )
    assert list(map(screen.has_many_candidates, both)) == [True, False]
    monkeypatch.setattr(screen, "MANY", 251)
    whole = estimator.choose(problem)
    assert np.array_equal(quick.selected, whole.selected) and quick.n_solved < whole.n_solved


@pytest.mark.slow
def test_a_path_on_a_fine_grid_goes_on_past_a_chance_rise(monkeypatch):
    """On 1->2 the BIC rises by 12 in two steps, and then falls to its least."""
    drawn = timing.cohort("B.2", 15, covariates={"count": 200})
    problem = problems.illness_death(drawn.observed, [drawn.covariates] * 3, MSpline())
    estimator = Estimator(grid=[0.01, 100])
    quick = estimator.choose(problem)
    monkeypatch.setattr(screen, "MANY", 201)
    assert quick.lambdas == estimator.choose(problem).lambdas


def test_duplicates_are_found_where_a_few_rows_do_not_show_them():
    rng = np.random.default_rng(0)
    x, rare = rng.normal(size=5000), 1.0 * (np.arange(5000) == 7)
    columns = {
        "x": x,
        "nearly": x + rare,
        "rare": rare,
        "other": np.roll(rare, 1),
        "one": 1 + 0 * x,
    }
    values = pd.DataFrame(columns | {"scaled": 3 - 2 * x, "again": 5 * rare})
    assert diagnostics._constant(values) == ["one"]
    twins = diagnostics._twins(values, ["one"])
    assert {k: v for k, v in twins.items() if k != v} == {"scaled": "x", "again": "rare"}


def test_a_long_fit_says_how_far_it_has_come(monkeypatch, capsys, cohort):
    monkeypatch.setattr(analysis, "SILENT_SECONDS", 0.01)
    monkeypatch.setattr(analysis, "LOGGED_EVERY", 0.01)
    outcome, z = cohort
    with analysis.showing_progress():
        analysis.stage("Fitting")
        Estimator("lasso", lambdas=9).choose(problems.cox(outcome, [z] * 2))
        for _ in range(1000):
            if "Fitting: 2 fits solved" in (said := capsys.readouterr().err):
                break
            time.sleep(0.01)
    assert "Fitting: 2 fits solved" in said


@pytest.mark.slow
def test_the_page_lists_only_the_selected_of_many_candidates(tmp_path):
    result = fit(biobank(2000, 250, size=2), penalty="lasso", knots=3)
    write_report(result, tmp_path)
    page, table = (tmp_path / "report.html").read_text("utf-8"), result.coefficients
    kept = set(table.loc[table["selected"], "covariate"])
    assert {name for name in table["covariate"] if f">{name}<" in page} == kept != set()
    assert len(pd.read_csv(tmp_path / "coefficients.csv")) == 750


def test_batches_of_a_table_sorted_by_outcome_give_the_same_fit(mixed_outcome, monkeypatch):
    """Some batches then hold only the prevalent, or nobody whose onset is unknown."""
    outcome = mixed_outcome(5, 400)
    outcome = outcome.take(np.lexsort([outcome.dead, outcome.ill, outcome.prevalent]))
    z = np.random.default_rng(5).normal(size=(400, 2))
    whole = refit(problems.illness_death(outcome, [z] * 3, Piecewise((0, 9, 18))))
    monkeypatch.setattr(base, "ROWS", 4)
    assert outcome.prevalent.sum() >= 4
    found = refit(problems.illness_death(outcome, [z] * 3, Piecewise((0, 9, 18))))
    assert found.converged
    np.testing.assert_allclose(found.parameters, whole.parameters, atol=1e-4)
    np.testing.assert_allclose(found.covariance, whole.covariance, atol=1e-4)


def test_cross_validation_is_refused_if_its_folds_would_not_fit(small, monkeypatch):
    monkeypatch.setattr(limits, "_ALWAYS_FREE", 0)
    monkeypatch.setattr(limits, "_free_memory", lambda: 4000 * len(small))
    with pytest.raises(InputError, match=r"criterion=cv, .* 5 folds, needs .* is free"):
        fit(small, criterion="cv")


class UnscreenedBic(Criterion):
    """The BIC by another name, so that no screen bounds it."""

    def score(self, fit):
        return -2 * fit.loglik + np.log(fit.subjects) * fit.size


@pytest.mark.parametrize("idle", [False, True])
def test_one_transition_at_a_time_finds_the_best_of_all_joint_fits(cohort, idle, monkeypatch):
    outcome, z = cohort
    noise = np.random.default_rng(0).normal(size=z.shape)
    problem = problems.illness_death(outcome, [z, z, noise if idle else z], Piecewise((0, 9, 18)))
    search = Search(mixes=[1], n_lambdas=10, criterion=UnscreenedBic())
    whole = select(problem, search)
    monkeypatch.setattr(screen, "MANY", 1)
    quick = select(problem, search)
    assert np.array_equal(quick.selected, whole.selected) and quick.selected[2].any() != idle
    assert quick.score == pytest.approx(whole.score, abs=0.05)
    assert quick.n_solved <= 30 + 10 and whole.n_solved == 30 + 64


@pytest.mark.slow
def test_averaging_settles_when_most_coefficients_are_taken_apart(monkeypatch):
    """Those that leave the joint sample go to 0, which must not count against a step."""
    monkeypatch.setattr(expansion, "JOINT", 100)
    table = biobank(10_000, 400)
    outcome, z = outcome_of(table), table.iloc[:, :400].to_numpy()
    problem = problems.illness_death(outcome, [z] * 3, Piecewise((0, 7, 15)))
    assert average(problem, 0.1, np.random.default_rng(1))[0].converged
