"""The clock and the data that the sections share."""

import time
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any

from simstudy.model import problems
from simstudy.model.baselines import MSpline
from simstudy.simulate.draw import SimulatedCohort, draw_cohort
from simstudy.simulate.presets import paper_design

CHECKOUT = Path(__file__).resolve().parents[2]
SEED = 2
PAPER_GRID = [0.01, 100]


def cohort(label: str = "B.1", replicate: int = 1, **changes: Any) -> SimulatedCohort:
    return draw_cohort(paper_design(label, seed=SEED, **changes), replicate)


def illness_death(sample: SimulatedCohort, density: float = 1.0) -> problems.Problem:
    covariates = [sample.covariates] * 3
    return problems.illness_death(sample.observed, covariates, MSpline(), density=density)


def timed(work: Callable[..., Any], *arguments: Any, repeats: int = 1) -> tuple[float, Any]:
    """The median CPU-seconds, and the result."""
    seconds = []
    for _ in range(repeats):
        start = time.process_time()
        result = work(*arguments)
        seconds.append(time.process_time() - start)
    return median(seconds), result
