import json
import threading
from contextlib import nullcontext
from dataclasses import replace

import pytest

from simstudy.errors import InputError
from simstudy.model.baseline_spec import BaselineSpec
from simstudy.study import runner
from simstudy.study.results import load_results
from simstudy.study.workers.supervisor import WORKER_DIED, Supervisor, Workers
from tests.study.parts import Scaled
from tests.study.support import (
    HERE,
    assert_same,
    builtin,
    cells_of,
    computed,
    replay,
    run,
    stored_cell,
    toy,
    unlucky_replicates,
)


@pytest.mark.slow
def test_a_study_grown_in_steps_computes_only_what_is_new(tmp_path):
    first, second, grown = toy(), toy(name="strict", threshold=0.2), tmp_path / "grown"
    assert computed(cells_of(first), 2, grown) == 2
    assert computed(cells_of(first), 2, grown) == 0
    assert computed(cells_of(first), 3, grown) == 1
    assert computed(cells_of(second), 3, grown) == 3
    assert computed(cells_of(first, second, labels=["C.2"]), 3, grown) == 6
    at_once = run(cells_of(first, second, labels=["B.1", "C.2"]), 3, tmp_path / "once")
    assert_same(load_results(grown), at_once)


@pytest.mark.slow
def test_jobs_and_method_order_change_nothing(tmp_path):
    methods = [toy(), builtin("reg_cox", n_lambdas=3, mixes=[1]), toy("raising")]
    serial = run(cells_of(*methods, n_train=300), 3, tmp_path / "serial")
    parallel = run(cells_of(*methods[::-1], n_train=300), 3, tmp_path / "parallel", n_jobs=2)
    assert serial.fits["msep"].nunique() > 3
    assert_same(parallel, serial)


@pytest.mark.parametrize(
    ("changed", "column"),
    [
        (cells_of(seed=2), "seed"),
        (cells_of(n_test=21), "n_test"),
        (cells_of(scenario={"illness": {"rate": 0.07}}), "scenario.illness.rate"),
        (cells_of(covariates={"count": 51}), "covariates.count"),
        (cells_of(toy(threshold=0.3)), "method.marginal.threshold"),
        ([replace(cells_of()[0], baseline=BaselineSpec(name="weibull"))], "baseline"),
    ],
)
def test_changed_settings_neither_mix_with_old_results_nor_remove_them(tmp_path, changed, column):
    run(cells_of(), 2, tmp_path)
    assert computed(changed, 1, tmp_path) == 1
    assert load_results(tmp_path).fits["cell"].tolist() == [changed[0].id]
    everything = load_results(tmp_path, everything=True)
    assert (len(everything.fits), everything.swept) == (3, [column])
    assert computed(cells_of(), 2, tmp_path) == 0


def test_a_sweep_can_be_extended(tmp_path):
    run(cells_of(n_train=40) + cells_of(n_train=60), 1, tmp_path)
    assert computed(cells_of(n_train=40) + cells_of(n_train=80), 1, tmp_path) == 1
    assert load_results(tmp_path).cells["n_train"].tolist() == [40, 60, 80]


def test_failures_are_recorded_and_the_others_go_on(tmp_path):
    cells = raising, stalling, sound = cells_of(toy("raising"), toy("stalling"), toy())
    fits = run(cells, 6, tmp_path).fits.set_index(["cell", "replicate"])
    unlucky = unlucky_replicates(raising, 6)
    failed = fits.loc[raising.id].query("status == 'failed'")
    assert 0 < len(unlucky) < 6
    assert failed.index.tolist() == unlucky
    assert set(failed["message"]) == {"ZeroDivisionError: nothing to divide in toys.py"}
    assert set(fits.loc[stalling.id, "status"]) == {"not_converged"}
    assert set(fits.loc[stalling.id, "message"]) == {"out of iterations"}
    assert set(fits.loc[sound.id, "status"]) == {"ok"}

    assert computed(cells, 6, tmp_path) == 0
    assert computed(cells, 6, tmp_path, retry_failed=True) == len(unlucky) + 6
    assert len(load_results(tmp_path).fits) == 18

    with pytest.raises(ZeroDivisionError):
        replay(stored_cell(tmp_path, raising.id, HERE), unlucky[0])
    assert replay(stored_cell(tmp_path, sound.id, HERE), 4)["msep"] == fits["msep"][sound.id, 4]


def test_a_method_that_kills_its_worker_is_the_only_loss(tmp_path):
    cells = crashing, _ = cells_of(toy("crashing"), toy(), seed=2)
    count = unlucky_replicates(crashing, 10)[0]
    fits = run(cells, count, tmp_path, n_jobs=2).fits
    failed = fits.loc[fits["status"] != "ok", ["cell", "replicate", "message"]]
    assert len(fits) == 2 * count
    assert failed.to_numpy().tolist() == [[crashing.id, count, WORKER_DIED]]


def test_workers_that_join_are_used(tmp_path, monkeypatch):
    counts, threads, fit = iter([1, 1]), [], Supervisor.run
    both_at_work = threading.Barrier(2, timeout=60)

    def growing(settings):
        return nullcontext(Workers("threading", lambda: next(counts, 2), ChildProcessError))

    def watched(*arguments):
        thread = threading.current_thread()
        if thread is not threading.main_thread() and thread not in threads:
            both_at_work.wait()  # or one quick worker could take every task
        threads.append(thread)
        return fit(*arguments)

    monkeypatch.setattr(Supervisor, "run", watched)
    with monkeypatch.context() as patch:
        patch.setattr(runner, "open_workers", growing)
        grown = run(cells_of(), 6, tmp_path / "grown")
    assert threads[0] is threading.main_thread()
    assert len(set(threads)) == 1 + 2
    assert_same(grown, run(cells_of(), 6, tmp_path / "steady"))


def test_the_manifest_has_settings_and_versions_but_no_absolute_path(tmp_path):
    (cell,) = cells_of(toy(threshold=0.2))
    run([cell], 1, tmp_path)
    text = (tmp_path / "store" / "manifest.json").read_text()
    manifest = json.loads(text)
    assert manifest["cells"][cell.id]["method"]["settings"] == {"threshold": 0.2}
    assert manifest["designs"][cell.design_id]["scenario"]["illness"]["rate"] == 0.075
    assert {"python", "simstudy", "numpy"} <= manifest["versions"].keys()
    assert str(tmp_path) not in text
    assert f'"{HERE}' not in text


def test_a_method_that_cannot_be_built_stops_the_study_before_any_file(tmp_path):
    with pytest.raises(InputError, match=r"method\.marginal.*'treshold'.*takes threshold"):
        run(cells_of(toy(treshold=1)), 1, tmp_path)
    assert not any(tmp_path.iterdir())


def test_a_stored_cell_with_an_idle_setting_is_continued_and_replayed(tmp_path):
    idle = builtin("reg_cox", penalty="lasso", lambdas=3, n_lambdas=4)
    with pytest.raises(InputError, match="n_lambdas"):
        run(cells_of(idle), 1, tmp_path)
    run(cells_of(idle.changed(inherited=tuple(idle.settings))), 1, tmp_path)  # as a release did
    assert computed(cells_of(idle), 2, tmp_path) == 1
    assert replay(stored_cell(tmp_path, cells_of(idle)[0].id), 1)["status"] != "failed"


def test_stored_fits_are_found_when_an_idle_setting_is_dropped(tmp_path):
    idle = builtin("reg_cox", penalty="lasso", lambdas=3, n_lambdas=4)
    run(cells_of(idle.with_stored(idle.settings)), 1, tmp_path)
    dropped = builtin("reg_cox", penalty="lasso", lambdas=3)
    assert computed(cells_of(dropped), 1, tmp_path) == 0
    assert computed(cells_of(idle, dropped), 2, tmp_path) == 1
    assert computed(cells_of(idle, n_train=70), 1, tmp_path) == 1


def test_a_dropped_setting_that_had_an_effect_gives_another_cell(tmp_path):
    run(cells_of(builtin("reg_cox", penalty="lasso", n_lambdas=4)), 1, tmp_path)
    assert computed(cells_of(builtin("reg_cox", penalty="lasso")), 1, tmp_path) == 1


def test_a_method_that_was_stored_with_a_users_penalty_runs_without_it(tmp_path):
    run(cells_of(builtin("reg_cox", penalty=Scaled())), 1, tmp_path)
    assert computed(cells_of(builtin("reg_cox")), 1, tmp_path) == 1
