"""Measures in a study: stored, added later, and failing alone."""

import os

import numpy as np
import pandas as pd
import pytest

from simstudy.errors import InputError
from simstudy.measures.scores import Heading
from simstudy.methods.contract import MethodResult
from simstudy.simulate.design import draw_cohort
from simstudy.study.cells import MeasureSpec
from simstudy.study.results import load_results
from simstudy.study.store import REFIT_DIFFERS
from simstudy.study.workers.supervisor import WORKER_DIED
from tests.study.support import (
    assert_same,
    builtin,
    careless,
    cells_of,
    computed,
    from_callable,
    run,
    toy,
)

SIZE = careless("size", MeasureSpec)


def values(results, measure):
    return results.scores.loc[results.scores["measure"] == measure, "value"].tolist()


def test_stored_values_are_those_of_the_fit_and_the_test_sample(tmp_path):
    def true_risk(fit, truth, test):
        return np.mean(truth.probability(9) - (test.true.ill & (test.true.left <= 9)))

    true_risk.better = 0
    (cell,) = cells_of(n_test=3000)
    measures = ["msep", "brier", SIZE, from_callable(true_risk, kind=MeasureSpec)]
    results = run([cell], 2, tmp_path, measures=measures)
    train, test = draw_cohort(cell.design, 2), draw_cohort(cell.design, 2, test=True)
    errors = train.observed.ill.mean() / 2 - (test.true.ill & (test.true.left <= 9))
    assert values(results, "brier")[1] == pytest.approx(np.mean(errors**2))
    assert values(results, "size") == results.coefficients.groupby("replicate").size().tolist()
    assert values(results, "msep") == results.fits["msep"].tolist()
    assert np.abs(values(results, "true_risk")).max() < 4 * 0.5 / np.sqrt(3000)
    assert results.measures["brier"] == Heading("Brier score", "lower")
    assert results.measures["true_risk"] == Heading("true_risk", 0)


@pytest.mark.slow
def test_a_new_measure_refits_only_what_lacks_it_and_says_so_first(tmp_path, capsys):
    cells, grown, log = cells_of(toy(), toy("raising"), seed=2), tmp_path / "grown", []
    run(cells, 2, grown, measures=["auc"])
    before = run(cells, 5, grown).fits
    lacking = len(before.query("replicate > 2 and status == 'ok'"))
    assert "failed" in set(before["status"])  # such a fit lacks nothing
    listen = {"progress": lambda done, total: log.extend([capsys.readouterr().err, total])}
    after = run(cells, 5, grown, measures=["auc"], **listen)
    assert log[0].startswith(f"{lacking} stored fits lack auc")
    assert log[1] == lacking
    pd.testing.assert_frame_equal(after.fits, before)
    assert computed(cells, 5, grown, measures=["auc", "msep"]) == 0
    both = run(cells, 5, tmp_path / "once", measures=["auc", SIZE])
    assert_same(run(cells, 5, grown, measures=[SIZE]), both)
    assert len(pd.read_parquet(grown / "store" / "fits")) == 10


def test_a_refit_that_differs_or_fails_leaves_the_stored_fit(tmp_path, monkeypatch):
    def moody(sample):
        return MethodResult({"0->1": np.arange(50) < int(os.environ["COUNT"])}, lambda z, t: 0 * t)

    cells = cells_of(from_callable(moody))
    monkeypatch.setenv("COUNT", "2")
    run(cells, 1, tmp_path)
    monkeypatch.setenv("COUNT", "3")
    results = run(cells, 1, tmp_path, measures=[SIZE], recheck=False)
    assert results.fits["warnings"].item() == REFIT_DIFFERS
    monkeypatch.delenv("COUNT")
    results = run(cells, 1, tmp_path, measures=["brier"])
    assert (results.fits["status"].item(), len(results.coefficients)) == ("ok", 2)
    assert "failed: KeyError" in results.fits["warnings"].item()
    assert computed(cells, 1, tmp_path, measures=["brier"]) == 0
    monkeypatch.setenv("COUNT", "2")
    assert computed(cells, 1, tmp_path, measures=["brier"], retry_failed=True) == 1
    assert values(load_results(tmp_path), "brier")[0] > 0


@pytest.mark.skipif(os.name != "posix", reason="the measure uses POSIX calls")
@pytest.mark.slow
def test_a_measure_that_fails_spoils_nothing_else(tmp_path):
    faults = {
        "raise": "KeyError",
        "text": "ContractError: it gave 'good'",
        "infinity": "ContractError: it gave inf",
        "hang": "stopped after timeout=1",
        "crash": WORKER_DIED,
    }
    broken = [careless("broken", MeasureSpec, how, how=how, folder=str(tmp_path)) for how in faults]
    results = run(cells_of(), 1, tmp_path / "a", measures=[*broken, SIZE, "brier"], timeout=1)
    clean = run(cells_of(), 1, tmp_path / "b", measures=[SIZE, "brier"])
    assert results.scores.dropna().reset_index(drop=True).equals(clean.scores)
    assert results.coefficients.equals(clean.coefficients)
    for how, fault in faults.items():
        assert f"measure {how} failed: {fault}" in results.fits["warnings"].item()


def test_namesakes_are_told_apart_and_a_changed_measure_replaces_the_old(tmp_path):
    early, late = (builtin("brier", MeasureSpec, horizon=time) for time in (5, 15))
    both = run(cells_of(), 1, tmp_path, measures=[early, late])
    assert list(both.measures) == ["msep", "brier (horizon=5)", "brier (horizon=15)"]
    assert (
        computed(cells_of(), 1, tmp_path, measures=[builtin("brier", MeasureSpec, horizon=15.0)])
        == 0
    )
    assert values(load_results(tmp_path), "brier") == values(both, "brier (horizon=15)")


@pytest.mark.parametrize(
    ("measure", "message"),
    [
        (lambda: builtin("auc", MeasureSpec, horizon=19), r"measure\.auc\.horizon must .* 18"),
        (lambda: builtin("auc", MeasureSpec, horizon="soon"), r"measure\.auc\.horizon must"),
        (lambda: builtin("auc", MeasureSpec, horizn=3), r"measure\.auc.*horizn"),
        (lambda: builtin("auc", MeasureSpec, better="up"), r"measure\.auc\.better must be lower"),
        (lambda: careless("size", MeasureSpec, "msep"), "rename it"),
        (lambda: careless("square", MeasureSpec), r"is called with \(fit, truth, test\)"),
    ],
)
def test_a_wrong_measure_is_refused_before_any_file(tmp_path, measure, message):
    with pytest.raises(InputError, match=message):
        run(cells_of(), 1, tmp_path, measures=[measure()])
    assert not any(tmp_path.iterdir())


def test_the_chosen_penalty_is_stored(tmp_path):
    def tuned(sample):
        lambdas = {"0->1": 3, "1->2": np.float64(0.5)}
        return MethodResult({"0->1": np.ones(50)}, lambda z, t: 0 * t, mix=0.25, lambdas=lambdas)

    fits = run(cells_of(from_callable(tuned)), 1, tmp_path).fits
    chosen = fits[["mix", "lambda_01", "lambda_02", "lambda_12"]].iloc[0]
    np.testing.assert_array_equal(chosen, [0.25, 3, np.nan, 0.5])
