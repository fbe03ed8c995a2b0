"""Sections that time whole commands, by the wall clock."""

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from itertools import product
from pathlib import Path

import pandas as pd

from experiments.benchmark.timing import CHECKOUT

SIMSTUDY = (sys.executable, "-m", "simstudy.cli")
JOBS_REPLICATES = 120  # so that two jobs also take minutes
BYTES_PER_RSS_UNIT = 1 if sys.platform == "darwin" else 1024
# A child's peak memory starts from its parent's, so a small process stands between.
LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
if (done := subprocess.run(sys.argv[1:], capture_output=True, text=True)).returncode:
    sys.exit(done.stderr)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def measure(*command: str, folder: str | None = None, **environment: str) -> tuple[float, float]:
    """Seconds, and the peak megabytes of the command's largest process."""
    launched = [sys.executable, "-c", LAUNCHER, *command]
    seconds, peak = subprocess.check_output(
        launched, cwd=folder, env=os.environ | environment
    ).split()
    return float(seconds), int(peak) * BYTES_PER_RSS_UNIT / 1e6


def jobs() -> Iterator[str]:
    """Wall-clock seconds of the paper's study with fewer replicates, by one job and by two."""
    whole, working = {}, {}
    for n_jobs in (1, 2):
        with tempfile.TemporaryDirectory() as folder:
            settings = ("experiment=paper", f"replicates={JOBS_REPLICATES}", f"n_jobs={n_jobs}")
            command = (*SIMSTUDY, "run", *settings, f"output={folder}")
            (whole[n_jobs], megabytes), (fixed, _) = measure(*command), measure(*command)
            cpu = pd.read_csv(f"{folder}/tables/fits.csv").eval("n * cpu_seconds").sum()
        working[n_jobs] = whole[n_jobs] - fixed  # run again, it has nothing left to fit
        yield (
            f"n_jobs={n_jobs}: {whole[n_jobs]:.1f} s, of which start-up and report {fixed:.1f} s; "
            f"{cpu:.1f} CPU-seconds in fits, largest process {megabytes:.0f} MB"
        )
    yield f"{whole[1] / whole[2]:.2f} times as fast; {working[1] / working[2]:.2f} without those"


def region() -> Iterator[str]:
    """10,000 points beside 10,000 replicates, and the report of `experiment=region`."""
    ranges = {"scenario.visit_interval": (1.5, 2.5), "scenario.death.rate": (0.03, 0.05)}
    ranges |= {"target.ratio": (1.2, 1.8), "n_train": (900, 1100)}
    sampled = [f"{name}=interval({low},{high})" for name, (low, high) in ranges.items()]
    studies = {"replicates": ["replicates=10000"], "points": ["points=10000", *sampled]}
    for methods, name in product(("cox", "idm_ict,cox"), studies):
        with tempfile.TemporaryDirectory() as folder:
            settings = "experiment=exposure", f"methods=[{methods}]", f"output={folder}"
            seconds, _ = measure(*SIMSTUDY, "run", *settings, *studies[name])
            size = sum(path.stat().st_size for path in Path(folder, "store").rglob("*.*"))
        yield f"{methods}, {name}: {seconds:.0f} s, and a store of {size / 1e6:.2f} MB"
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(CHECKOUT / "results/region/store", Path(folder, "store"))
        yield f"the report: {measure(*SIMSTUDY, 'report', f'output={folder}')[0]:.1f} s"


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
