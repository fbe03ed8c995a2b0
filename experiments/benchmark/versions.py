"""Sections that time this checkout beside one of another version, the two taking turns."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd

from experiments.benchmark.commands import SIMSTUDY, measure
from experiments.benchmark.timing import CHECKOUT, PAPER_GRID
from simstudy.simulate.presets import PAPER_LABELS

REPLICATES = 3  # of each scenario
STUDIES = {
    "the paper's": ("mspline", PAPER_GRID),
    "Weibull": ("weibull", PAPER_GRID),
    "default grid": ("mspline", None),
}
LARGE = {"20,000 subjects": ("B.1", 20_000, 50), "2,000 covariates": ("B.1", 1000, 2000)}


def replicate(other: Path) -> Iterator[str]:
    """Mean CPU-seconds of a replicate in the six scenarios: the other version, then this one."""
    with _probes(other) as ask:
        for name, settings in STUDIES.items():
            ask("replicate", "A.1", 1, *settings)  # whatever a first call loads
            cases = product(PAPER_LABELS, range(1, REPLICATES + 1))
            answers = [ask("replicate", *case, *settings) for case in cases]
            old, new = (pd.DataFrame(own).mean() for own in zip(*answers, strict=True))
            yield f"{name}: {_compared(old.pop('all'), new.pop('all'))}, with drawing and scoring"
            yield f"  fits: {_compared(old.sum(), new.sum())}"
            yield from (f"  {method}: {_compared(old[method], new[method])}" for method in old.index)


def size(other: Path) -> Iterator[str]:
    """CPU-seconds and peak memory of one default search: the other version, then this one."""
    for name, case in LARGE.items():
        with _probes(other) as ask:
            old, new = ask("search", *case)
        memory = (f"{part} {old[part]:.0f} -> {new[part]:.0f} MB" for part in ("arrays", "process"))
        yield f"{name}: {_compared(old['seconds'], new['seconds'])}; {', '.join(memory)}"


def defaults(other: Path) -> Iterator[str]:
    """Wall-clock seconds of `simstudy run`, report included: the other version, then this one."""

    def run(checkout: Path, *settings: str) -> float:
        with tempfile.TemporaryDirectory() as folder:
            command = (*SIMSTUDY, "run", *settings, f"output={folder}/study")
            return measure(*command, folder=folder, PYTHONPATH=str(checkout))[0]

    for checkout in (other, CHECKOUT):  # compile, and fill the font cache
        run(checkout, "replicates=1", "scenario=B", "covariates=independent")
    yield _compared(run(other), run(CHECKOUT))


def _compared(old: float, new: float) -> str:
    return f"{old:.3f} -> {new:.3f}, {old / new:.2f} times as fast"


@contextmanager
def _probes(other: Path) -> Iterator[Callable[..., list[Any]]]:
    """A function that puts one request to probe.py in each version."""

    def started(checkout: Path) -> subprocess.Popen:
        command = [sys.executable, "-P", str(Path(__file__).with_name("probe.py"))]
        threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
        environment = os.environ | threads | {"PYTHONPATH": str(checkout)}
        pipe = subprocess.PIPE
        return subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, env=environment)

    def answer(probe: Any, request: tuple) -> Any:
        print(json.dumps(request), file=probe.stdin, flush=True)
        return json.loads(probe.stdout.readline())

    with ExitStack() as stack:
        probes = [stack.enter_context(started(checkout)) for checkout in (other, CHECKOUT)]
        yield lambda *request: [answer(probe, request) for probe in probes]
