"""A method that misbehaves harms only its own fit."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from simstudy.errors import InputError
from simstudy.methods.contract import MethodResult
from simstudy.study.cells import MethodSpec
from simstudy.study.workers import launcher
from simstudy.study.workers.supervisor import WORKER_DIED
from tests.study.support import (
    assert_all_end,
    careless,
    cells_of,
    fits_of,
    from_callable,
    run,
    toy,
    unlucky_replicates,
    wait_until,
)


def test_a_vandal_changes_nothing_for_others_whatever_the_jobs(tmp_path):
    vandal, witness = cells_of(careless("vandal"), careless("witness"))
    alone = fits_of(run([witness], 4, tmp_path / "alone"), witness)
    assert alone["message"].nunique() == 4
    for n_jobs in (1, 2):
        results = run([vandal, witness], 4, tmp_path / str(n_jobs), n_jobs=n_jobs)
        assert set(results.fits["status"]) == {"ok"}
        assert fits_of(results, witness)[["message", "msep"]].equals(alone[["message", "msep"]])


def test_a_plug_in_cannot_patch_another_s_process(tmp_path):
    def patching(sample):
        np.abs = np.zeros_like
        return MethodResult({"0->1": np.ones(50, bool)}, lambda z, t: 0 * t)

    patcher, victim = cells_of(from_callable(patching), toy())
    together = run([patcher, victim], 2, tmp_path / "both").coefficients.query("cell == @victim.id")
    alone = run([victim], 2, tmp_path / "alone").coefficients
    assert len(alone) > 0
    assert together.reset_index(drop=True).equals(alone)


@pytest.mark.parametrize("forks", [True, False] if launcher.FORKS else [False])
@pytest.mark.slow
def test_a_fit_that_hangs_is_stopped_with_its_children(tmp_path, monkeypatch, forks):
    monkeypatch.setattr(launcher, "FORKS", forks)
    hanging, sound = cells_of(
        careless("hanging", folder=str(tmp_path)), careless("witness"), seed=2
    )
    count = unlucky_replicates(hanging, 10)[0]
    fits = run([hanging, sound], count, tmp_path, timeout=1).fits
    failed = fits.loc[fits["status"] != "ok", ["cell", "replicate", "message"]]
    assert len(fits) == 2 * count
    assert failed.to_numpy().tolist() == [[hanging.id, count, "stopped after timeout=1 seconds"]]
    assert_all_end(tmp_path, 2)
    scratch = Path((tmp_path / "scratch").read_text())
    assert scratch.is_absolute() == forks
    wait_until(lambda: not scratch.exists())


def test_start_up_is_off_the_clock_and_a_child_s_time_is_charged(tmp_path):
    fits = run(cells_of(careless("slow_to_start")), 1, tmp_path, timeout=1).fits
    assert fits["status"].item() == "ok"
    assert 100 <= fits["cpu_seconds"].item() < 101


def test_numba_compiles_off_the_clock_and_is_seeded(tmp_path):
    cells = cells_of(careless("compiling"))
    first, second = (run(cells, 1, tmp_path / name).fits["message"].item() for name in "ab")
    assert first.startswith("{True} 0.")
    assert first == second


def test_a_method_that_leaves_is_stored_as_failed(tmp_path):
    ways = {"exit": "SystemExit: 3", "interrupt": "KeyboardInterrupt: ", "kill": WORKER_DIED}
    *cells, sound = cells_of(*(careless("leaving", how=how) for how in ways), careless("witness"))
    results = run([*cells, sound], 2, tmp_path)
    assert [set(fits_of(results, cell)["message"]) for cell in cells] == [
        {m} for m in ways.values()
    ]
    assert fits_of(results, sound)["status"].tolist() == ["ok", "ok"]


def test_a_module_that_exits_on_import_stops_the_study_before_any_file(tmp_path):
    (tmp_path / "rude.py").write_text("import os\nos._exit(0)\n")
    with pytest.raises(InputError, match=r"method\.rude: loading it ended the process"):
        run(cells_of(MethodSpec("rude", "rude.fit", folder=tmp_path)), 1, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_method_may_start_processes(tmp_path):
    fits = run(cells_of(careless("parallel")), 2, tmp_path, n_jobs=2).fits
    assert fits["message"].tolist() == ["[0, 1, 4]"] * 2


def test_every_fit_keeps_its_warnings_once(tmp_path):
    fits = run(cells_of(careless("warning")), 2, tmp_path).fits
    assert fits["warnings"].tolist() == ["UserWarning: thin ice in careless.py"] * 2


@pytest.mark.parametrize(
    ("field", "value", "fault"),
    [
        ("estimates", "inf", "an infinite estimate"),
        ("estimates", "-1e300", "an infinite estimate"),  # as the store would hold it
        ("standard_errors", "-0.1", "a negative standard error"),
        ("lower", "9", "an interval with lower > upper"),
    ],
)
def test_an_impossible_result_is_a_failure(tmp_path, field, value, fault):
    results = run(cells_of(careless("returning", field=field, value=value)), 1, tmp_path)
    assert results.fits["status"].item() == "failed"
    assert f"{fault}, for covariate 1 on 0->1" in results.fits["message"].item()
    assert results.coefficients.empty


SCRIPT = """
import joblib, multiprocessing, numpy as np
from simstudy import MethodResult, run

print("once")

def double(number):
    return 2 * number

def mine(sample):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        total = sum(pool.map(double, joblib.Parallel(2)(joblib.delayed(abs)(k) for k in (1, 2))))
    return MethodResult({"0->1": np.ones(50, bool)}, lambda z, t: 0 * t, message=str(total))

data = {"scenario": "B", "covariates": "independent", "n_train": 60, "n_test": 20}
print(*run(methods=mine, replicates=2, n_jobs=1, **data).results.fits["message"])
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="its pool is forked")
def test_a_script_needs_no_main_guard_and_its_method_may_use_joblib_and_a_pool(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True
    )
    said = [line for line in done.stderr.splitlines() if not line.startswith("[")]  # no bars
    assert (done.stdout, said) == ("once\n6 6\n", ["Computing 2 fits."])


def test_the_launcher_imports_little_and_nothing_with_an_exit_handler():
    """The template's own handler must be registered first, for it ends the process."""
    code = (
        "import atexit, sys; before = atexit._ncallbacks(); import simstudy.study.workers.launcher;"
        "print(atexit._ncallbacks() - before, 'numpy' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "0 False\n"
