"""Sections that time this checkout and, if given, one of another version, in turns."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from experiments.benchmark.commands import SIMSTUDY, measure
from experiments.benchmark.timing import CHECKOUT, PAPER_GRID
from simstudy.simulate.design import PAPER_LABELS

REPLICATES = 3  # of each scenario
STUDIES = {
    "the paper's": ("mspline", PAPER_GRID),
    "Weibull": ("weibull", PAPER_GRID),
    "default grid": ("mspline", None),
}
LARGE = {
    "2,000 subjects": ("B.1", 2000, 50),
    "20,000 subjects": ("B.1", 20_000, 50),
    **{f"2,000 covariates, {label}": (label, 1000, 2000) for label in ("A.1", "C.2")},
}
FITS = (  # the design, the subjects, the covariates, and how many cohorts
    ("B.1", 2000, 50, 12),
    ("A.2", 2000, 50, 12),
    ("B.1", 500, 50, 12),
    ("biobank", 20_000, 100, 3),
    ("biobank", 20_000, 900, 3),
)
FOUR = "experiment=exposure target.ratio=1,1.5 scenario.visit_interval=2,4 replicates=200"
COMMANDS = (  # in this order, in one folder
    "fit --help",
    "simulate output=cohort.csv",
    "simulate seed=2 n_train=50000 output=large.csv",
    "fit data=cohort.csv",
    "fit data=large.csv output=large",
    "predict model=out/fit data=cohort.csv horizon=10",
    "predict model=out/fit data=large.csv horizon=10 output=many.csv",
    "validate model=out/fit data=large.csv horizon=10",
    "compare models=[out/fit,out/fit] data=cohort.csv",
    "run",
    "run",  # which finds every fit stored
    "report",
    "replay replicate=1 scenario=B.1 method=reg_phm",
    "check methods=reg_phm",
    "protocol output=protocol",
    "merge inputs=[out/study] output=merged",
    f"run {FOUR} output=exposure",
    "plan experiment=exposure methods=[idm_ict] target.ratio=1.3 scenario.visit_interval=2",
)
ROUNDS = 2


def replicate(checkouts: list[Path]) -> Iterator[str]:
    """Mean CPU-seconds of a replicate in the six scenarios."""
    with _probes(checkouts) as ask:
        for name, settings in STUDIES.items():
            answers = [ask("replicates", label, REPLICATES, *settings) for label in PAPER_LABELS]
            by_version = zip(*answers, strict=True)
            means = pd.DataFrame(pd.DataFrame(scenarios).mean() for scenarios in by_version)
            yield f"{name}: {_compared(means.sum(axis=1))}"
            yield from (f"  {method}: {_compared(means[method])}" for method in means)


def size(checkouts: list[Path]) -> Iterator[str]:
    """CPU-seconds of one default search, and the peak megabytes of its arrays and its process."""
    for name, case in LARGE.items():
        with _probes(checkouts) as ask:
            found = pd.DataFrame(ask("search", *case))
        arrays, process = (" -> ".join(f"{mb:.0f}" for mb in found[c]) for c in found.columns[1:])
        yield f"{name}: {_compared(found['seconds'])}; arrays {arrays} MB, process {process} MB"


def fit(checkouts: list[Path]) -> Iterator[str]:
    """Mean seconds of a default `simstudy.fit`; with its coefficients and model; and its checks."""
    with _probes(checkouts) as ask:
        for *design, count in FITS:
            rounds = [ask("whole_fit", *design, seed) for seed in range(100, 101 + count)]
            stages = np.mean(rounds[1:], axis=0).T  # the first may have compiled
            yield "{}, {:,} x {}: ".format(*design) + "; ".join(map(_compared, stages))


def functions(checkouts: list[Path]) -> Iterator[str]:
    """Seconds of the public functions for a cohort, with 1,000 and with 20,000 subjects."""
    with _probes(checkouts) as ask:
        ask("functions", 500)  # so that nothing is compiled on the clock
        for subjects in (1000, 20_000):
            seconds = pd.DataFrame(ask("functions", subjects))
            yield from (f"{name}, {subjects:,}: {_compared(seconds[name])}" for name in seconds)


def commands(checkouts: list[Path]) -> Iterator[str]:
    """Wall-clock seconds of whole commands, once compiled: the least of two rounds."""
    with _folders(checkouts) as places:
        for line, place in product(COMMANDS[1:6], places):
            _seconds(line, *place)
    rounds = []
    for _ in range(ROUNDS):
        with _folders(checkouts) as places:
            rounds.append([[_seconds(line, *place) for place in places] for line in COMMANDS])
    for line, seconds in zip(COMMANDS, np.min(rounds, axis=0), strict=True):
        yield f"simstudy {line}: {_compared(seconds)}"


def first_run(checkouts: list[Path]) -> Iterator[str]:
    """Wall-clock seconds of `simstudy run` with nothing compiled yet."""
    with _folders(checkouts) as places:
        yield _compared([_seconds("run", *place, NUMBA_CACHE_DIR=place[1]) for place in places])


@contextmanager
def _folders(checkouts: list[Path]) -> Iterator[list[tuple[Path, str]]]:
    with ExitStack() as stack:
        yield [(each, stack.enter_context(tempfile.TemporaryDirectory())) for each in checkouts]


def _seconds(line: str, checkout: Path, folder: str, **environment: str) -> float:
    """NaN if another version lacks the command."""
    try:
        command = *SIMSTUDY, *line.split()
        # An installed package has its bytecode.
        environment |= {"PYTHONPATH": str(checkout), "PYTHONDONTWRITEBYTECODE": ""}
        return measure(*command, folder=folder, **environment)[0]
    except subprocess.CalledProcessError:
        if checkout == CHECKOUT:
            raise
        return np.nan


def _compared(values: Iterable[float]) -> str:
    """This checkout's seconds, after the other's if there is one."""
    *other, own = values
    before = (f"{old / own:.2f} times as fast, {old:.3f} -> " for old in other if old > 0)
    return "".join(before) + f"{own:.3f}"


@contextmanager
def _probes(checkouts: list[Path]) -> Iterator[Callable[..., list[Any]]]:
    """A function that puts one request to probe.py in each version."""

    def started(checkout: Path) -> subprocess.Popen:
        probe = [sys.executable, "-P", str(Path(__file__).with_name("probe.py"))]
        # A child's peak memory starts from its parent's, so a small process stands between.
        command = ["sh", "-c", '"$@"; exit $?', "sh", *probe]
        threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
        environment = os.environ | threads | {"PYTHONPATH": str(checkout)}
        pipe = subprocess.PIPE
        return subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, env=environment)

    def answer(probe: Any, request: tuple) -> Any:
        print(json.dumps(request), file=probe.stdin, flush=True)
        return json.loads(probe.stdout.readline())

    with ExitStack() as stack:
        probes = [stack.enter_context(started(checkout)) for checkout in checkouts]
        yield lambda *request: [answer(probe, request) for probe in probes]
