"""The real command in its own process, stopped by real signals."""

import os
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress

import psutil
import pytest

from simstudy.cli import study as run_verb
from simstudy.cli.main import main
from simstudy.study.results import load_results
from simstudy.study.store import Store
from tests.study.support import (
    HERE,
    assert_all_end,
    assert_same,
    has_ended,
    wait_until,
    waiting_workers,
)

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")


@pytest.fixture
def command(tmp_path, monkeypatch):
    (tmp_path / "toys.py").write_bytes((HERE / "toys.py").read_bytes())
    (tmp_path / "gated.yaml").write_text("_target_: toys.gated\nfolder: .\n")
    (tmp_path / "hold").touch()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(run_verb, "publish", lambda *_, **__: None)
    settings = "scenario=B covariates=independent n_train=60 n_test=20 replicates=8"
    return ["run", *settings.split(), "methods=gated.yaml"]


@contextmanager
def started(command, n_jobs):
    with subprocess.Popen(
        [sys.executable, "-m", "simstudy.cli", *command, f"n_jobs={n_jobs}", "output=cut"],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        # A shell makes background jobs ignore Ctrl-C, and their children inherit that.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


@contextmanager
def held_midway(command, folder, n_jobs):
    with started(command, n_jobs) as process:
        wait_until(lambda: len(waiting_workers(folder)) == n_jobs or process.poll())
        wait_until(lambda: len(Store(folder / "cut").read()) >= 3 or process.poll())
        assert process.poll() is None, process.stderr.read()
        yield process


def assert_continues(command, folder):
    partial = len(load_results("cut").fits)
    assert 3 <= partial < 8
    for name in ("hold", "calls"):
        (folder / name).unlink()
    assert main([*command, "n_jobs=1", "output=cut"]) == 0
    assert len((folder / "calls").read_text().split()) == 8 - partial + 1  # one is a recheck
    assert main([*command, "n_jobs=1", "output=whole"]) == 0
    assert_same(load_results("cut"), load_results("whole"))


@pytest.mark.slow
def test_a_second_run_is_refused_and_kill_9_loses_nothing(command, tmp_path, capsys):
    with held_midway(command, tmp_path, n_jobs=2) as process:
        assert main([*command, "seed=2", "output=cut"]) == 2
        assert "another run is writing to output=cut" in capsys.readouterr().err
        process.kill()
        assert process.wait() == -signal.SIGKILL
        wait_until(lambda: all(map(has_ended, waiting_workers(tmp_path))))
    assert_continues(command, tmp_path)


@pytest.mark.slow
def test_ctrl_c_loses_nothing(command, tmp_path):
    with held_midway(command, tmp_path, n_jobs=2) as process:
        os.killpg(process.pid, signal.SIGINT)
        message = process.communicate()[1]
    assert process.returncode == 130
    assert "The same command continues" in message
    assert "Traceback" not in message
    assert_continues(command, tmp_path)


@pytest.mark.parametrize("number", [signal.SIGINT, 9], ids=["ctrl_c", "kill_9"])
@pytest.mark.slow
def test_a_signal_in_compiled_code_fails_no_fit_and_leaves_no_process(command, tmp_path, number):
    (tmp_path / "careless.py").write_bytes((HERE / "careless.py").read_bytes())
    (tmp_path / "gated.yaml").write_text("_target_: careless.hanging\nfolder: .\n")
    with started(command, n_jobs=1) as process:
        wait_until(lambda: len(waiting_workers(tmp_path)) == 2 or process.poll())
        family = [child.pid for child in psutil.Process(process.pid).children(recursive=True)]
        os.killpg(process.pid, number)
        assert "Traceback" not in process.communicate()[1]
    assert_all_end(tmp_path, 2)
    wait_until(lambda: all(map(has_ended, family)))
    assert set(load_results("cut").fits["status"]) <= {"ok"}
