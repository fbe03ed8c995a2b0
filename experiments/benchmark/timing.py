"""The clock, the data and the call of R that the sections share."""

import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import pandas as pd

from simstudy.arrays import Floats
from simstudy.cohort.cohort import Cohort
from simstudy.model import problems
from simstudy.model.baselines import MSpline
from simstudy.simulate.design import draw_cohort, paper_design
from simstudy.simulate.generator import SimulatedCohort

CHECKOUT = Path(__file__).resolve().parents[2]
SEED = 2
PAPER_GRID = [0.01, 100]


def cohort(label: str = "B.1", replicate: int = 1, **changes: Any) -> SimulatedCohort:
    """A training sample of one of the paper's designs, with these changes."""
    return draw_cohort(paper_design(label, seed=SEED, **changes), replicate)


def illness_death(sample: SimulatedCohort, density: float = 1.0) -> problems.Problem:
    """The paper's model of it."""
    observed = Cohort.of(sample.observed, [sample.covariates] * 3)
    return problems.build(observed, MSpline(), density=density)


def timed(work: Callable[..., Any], *arguments: Any, repeats: int = 1) -> tuple[float, Any]:
    """The median CPU-seconds, and the result."""
    seconds = []
    for _ in range(repeats):
        start = time.process_time()
        result = work(*arguments)
        seconds.append(time.process_time() - start)
    return median(seconds), result


def in_r(script: Path, table: pd.DataFrame, arguments: list) -> tuple[float, Floats] | None:
    """The CPU-seconds and estimates that an R script finds in data.csv and writes to result.txt.

    None if R is missing, or the script writes nothing because its package is.
    """
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(Path(folder, "data.csv"), index=False)
        command = ["Rscript", str(script), *map(str, arguments)]
        subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
        if not (result := Path(folder, "result.txt")).exists():
            return None
        values = np.loadtxt(result)
    return values[0], values[1:]
