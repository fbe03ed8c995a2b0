"""Sections that time whole commands, by the wall clock."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator

import pandas as pd

SIMSTUDY = (sys.executable, "-m", "simstudy.cli")
BYTES_PER_RSS_UNIT = 1 if sys.platform == "darwin" else 1024
# A child's peak memory starts from its parent's, so a small process stands between.
LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, capture_output=True)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def measure(*command: str, folder: str | None = None, **environment: str) -> tuple[float, float]:
    """Seconds, and the peak megabytes of the command's largest process."""
    launched = [sys.executable, "-c", LAUNCHER, *command]
    seconds, peak = subprocess.check_output(launched, cwd=folder, env=os.environ | environment).split()
    return float(seconds), int(peak) * BYTES_PER_RSS_UNIT / 1e6


def wide() -> Iterator[str]:
    """The full search with 2,000 covariates a transition and 1,000 subjects."""
    for label in ("A.1", "B.1", "C.2"):
        code = (
            "from experiments.benchmark.timing import cohort, illness_death;"
            "from simstudy.model.search import select;"
            f"sample = cohort('{label}', n_train=1000, covariates={{'count': 2000}});"
            "assert select(illness_death(sample)).converged"
        )
        seconds, megabytes = measure(sys.executable, "-c", code, OPENBLAS_NUM_THREADS="1")
        yield f"{label}: {seconds:.1f} s, {megabytes:.0f} MB"


def jobs() -> Iterator[str]:
    """`simstudy run replicates=10`, less the time that it takes with nothing left to do."""
    for n_jobs in (1, 2):
        with tempfile.TemporaryDirectory() as folder:
            command = (*SIMSTUDY, "run", "replicates=10", f"n_jobs={n_jobs}", f"output={folder}")
            (whole, megabytes), (fixed, _) = measure(*command), measure(*command)
            cpu = pd.read_csv(f"{folder}/tables/fits.csv").eval("n * cpu_seconds").sum()
        yield (
            f"n_jobs={n_jobs}: {whole - fixed:.1f} s ({whole:.1f} s with start-up and report), "
            f"{cpu:.1f} CPU-seconds in fits, largest process {megabytes:.0f} MB"
        )


def startup() -> Iterator[str]:
    """Seconds before any work."""
    yield f"simstudy --help: {min(measure(*SIMSTUDY, '--help')[0] for _ in range(3)):.2f} s"
    code = "from simstudy.model.warmup import compile_kernels; compile_kernels()"
    with tempfile.TemporaryDirectory() as cache:
        for state in ("first compilation", "from the cache"):
            seconds, _ = measure(sys.executable, "-c", code, NUMBA_CACHE_DIR=cache)
            yield f"{state}, with imports: {seconds:.1f} s"


def cohort() -> Iterator[str]:
    """`simstudy fit` on the simulated example, with the search and 500 bootstrap samples."""
    with tempfile.TemporaryDirectory() as folder:
        data = f"{folder}/cohort.csv"
        measure(sys.executable, "-m", "experiments.cohort_example", data)
        seconds, _ = measure(
            *SIMSTUDY, "fit", f"data={data}", "bootstrap=500", f"output={folder}/fit"
        )
    yield f"{seconds:.1f} s"
