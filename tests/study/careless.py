"""Plug-in methods and measures that mistreat their process."""

import ctypes
import multiprocessing
import os
import random
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numba
import numpy as np
from numba.core import event
from toys import marginal, unlucky

from simstudy.clock import CLOCK, charge, off_the_clock
from simstudy.methods.contract import MethodResult

OWN_GENERATOR = np.random.default_rng(0)
WINDOWS = os.name == "nt"


def telling(sample, message):
    return MethodResult(**vars(marginal(sample)) | {"message": str(message)})


def witness(sample):
    """Reports all that a vandal could have changed."""
    draws = np.random.random(), random.random(), OWN_GENERATOR.random()  # noqa: NPY002
    data = sample.covariates.sum(), sample.outcome.time.sum()
    order = list({"a", "b", "c", "d", "e"})
    return telling(sample, [Path.cwd().name, os.getenv("SPOILT"), np.geterr(), draws, data, order])


def vandal(sample):
    def predict(covariates, times):
        covariates[:], times[:] = 0, 0
        return times

    result = marginal(sample)
    os.chdir(Path.cwd().anchor)
    os.environ["SPOILT"] = "yes"
    np.seterr(all="raise")
    np.random.seed(1)  # noqa: NPY002
    random.seed(1)
    sample.covariates[:], sample.outcome.time[:] = 0, 0
    return MethodResult(result.selected, predict)


def hang(sample, folder):
    """With a child, and in compiled code that holds Python's lock, so that no handler can run."""
    child = subprocess.Popen([sys.executable, "-S", "-c", "import time; time.sleep(600)"])
    Path(folder, "scratch").write_text(os.getenv("SIMSTUDY_SCRATCH", "none"))
    for pid in (child.pid, os.getpid()):
        Path(folder, f"waiting-{pid}").touch()
    while True:
        ctypes.PyDLL("kernel32").Sleep(600_000) if WINDOWS else ctypes.PyDLL(None).sleep(600)


def hanging(sample, folder):
    return hang(sample, folder) if unlucky(sample) else marginal(sample)


def leaving(sample, how):
    if how == "interrupt":
        raise KeyboardInterrupt
    sys.exit(3) if how == "exit" else os.kill(os.getpid(), 9)


def slow_to_start(sample):
    with off_the_clock():
        time.sleep(1.3)
    charge(100)
    return marginal(sample)


def compiling(sample):
    class Watcher(event.Listener):
        def on_start(self, _):
            paused.add(CLOCK.paused)

        on_end = on_start

    paused = set()
    with event.install_listener("numba:run_pass", Watcher()):
        draw = numba.njit(lambda: np.random.random())()  # noqa: NPY002
    return telling(sample, f"{paused} {draw}")


def warning(sample):
    for _ in range(3):
        warnings.warn(f"thin ice in {Path(__file__).resolve()}", stacklevel=1)
    return marginal(sample)


def square(number):
    return number**2


def parallel(sample):
    with multiprocessing.get_context("spawn" if WINDOWS else "fork").Pool(2) as pool:
        return telling(sample, pool.map(square, range(3)))


def returning(sample, field, value):
    return MethodResult(**vars(marginal(sample, 0)) | {field: {"0->1": np.full(50, float(value))}})


def size(fit, truth, test, power=1):
    return fit.selected["0->1"].sum() ** power


def broken(fit, truth, test, how, folder=""):
    fit.selected["0->1"][:], test.covariates[:], test.true.ill[:] = False, 0, False
    if how == "hang":
        hang(fit, folder)
    if how == "crash":
        os._exit(1)
    return {"text": "good", "infinity": np.inf}[how]
