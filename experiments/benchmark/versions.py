"""Sections that time this checkout and, if given, one of another version, in turns."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from experiments.benchmark.commands import SIMSTUDY, measure
from experiments.benchmark.timing import PAPER_GRID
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
COMMANDS = (  # in this order, in one folder
    "fit --help",
    "simulate output=cohort.csv",
    "fit data=cohort.csv",
    "predict model=out/fit data=cohort.csv horizon=10",
    "run",
    "run n_jobs=1",  # which finds every fit stored
    "report",
    "run experiment=exposure replicates=50 output=exposure",
    "plan experiment=exposure methods=[idm_ict] target.ratio=1.5 aim.precision=0.2",
)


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


def commands(checkouts: list[Path]) -> Iterator[str]:
    """Wall-clock seconds of whole commands: the least of three rounds, after one that compiles."""
    rounds = []
    for _ in range(4):
        with ExitStack() as stack:
            folders = [stack.enter_context(tempfile.TemporaryDirectory()) for _ in checkouts]
            places = list(zip(checkouts, folders, strict=True))
            rounds.append([[_seconds(line, *place) for place in places] for line in COMMANDS])
    for line, seconds in zip(COMMANDS, np.min(rounds[1:], axis=0), strict=True):
        yield f"simstudy {line}: {_compared(seconds)}"


def _seconds(line: str, checkout: Path, folder: str) -> float:
    return measure(*SIMSTUDY, *line.split(), folder=folder, PYTHONPATH=str(checkout))[0]


def _compared(values: Iterable[float]) -> str:
    """This checkout's seconds, after the other's if there is one."""
    *other, own = values
    return "".join(f"{old / own:.2f} times as fast, {old:.3f} -> " for old in other) + f"{own:.3f}"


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
