"""What makes a large cohort quick changes no answer."""

import time
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from experiments.benchmark.biobank_cohort import biobank
from simstudy import Estimator, fit, write_report
from simstudy.analysis import _status, diagnostics
from simstudy.cohort.outcome import Outcome
from simstudy.model import _threads, problems
from simstudy.model.baselines import Piecewise
from simstudy.model.search import _shortcuts
from simstudy.model.search.selection import _Blocks

pytestmark = pytest.mark.filterwarnings("ignore::simstudy.DataWarning")


@given(st.integers(1, 40), st.sampled_from([1, 7, 8193]), st.booleans())
def test_scores_in_parts_are_the_plain_products(count, subjects, shared):
    rng = np.random.default_rng(count)
    z, slopes = rng.normal(size=(count, subjects)), rng.normal(size=(3, subjects))
    with pytest.MonkeyPatch.context() as patch, _threads.threads(2):
        patch.setattr(_threads, "LARGE", 1)
        found = _threads.scores([z, z, z if shared else z.copy()], slopes)
    np.testing.assert_allclose(found, slopes @ z.T, atol=1e-10)


def test_a_fit_does_not_depend_on_the_number_of_threads(small, monkeypatch):
    settings = {"penalty": {"name": "lasso", "n_lambdas": 4}, "knots": 3}
    whole = fit(small, **settings).coefficients
    monkeypatch.setattr(_threads, "LARGE", 1)
    one, three = (fit(small, n_jobs=n, **settings).coefficients for n in (1, 3))
    pd.testing.assert_frame_equal(one, three, check_exact=True)
    pd.testing.assert_frame_equal(one, whole, atol=1e-5)


@pytest.mark.slow
def test_the_shortcuts_solve_fewer_fits_and_end_where_the_whole_search_does(monkeypatch):
    table = biobank(2500, 250, seed=3, size=2)
    outcome, z = Outcome.from_frame(table), table.iloc[:, :250].to_numpy()
    problem = problems.illness_death(outcome, [z] * 3, Piecewise((0, 7, 15)))
    estimator = Estimator(mixes=[0.5, 1], n_lambdas=12)
    quick = estimator.choose(problem)
    assert {point.mix for point in quick.path} == {quick.mix}
    solvers = (
        _Blocks(problem, replace(estimator, exhaustive=e).search()).walkers[0]
        for e in (False, True)
    )
    assert list(map(_shortcuts.has_many_candidates, solvers)) == [True, False]
    monkeypatch.setattr(_shortcuts, "MANY", 251)
    whole = estimator.choose(problem)
    assert np.array_equal(quick.selected, whole.selected) and quick.n_solved < whole.n_solved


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
    monkeypatch.setattr(_status, "SILENT_SECONDS", 0.01)
    monkeypatch.setattr(_status, "LOGGED_EVERY", 0.01)
    outcome, z = cohort
    with _status.showing_progress():
        _status.stage("Fitting")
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
