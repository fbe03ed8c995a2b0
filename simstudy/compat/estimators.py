"""Released forms of what `Estimator` does."""

from collections.abc import Callable

import numpy as np

from simstudy.estimators.estimator import Estimator
from simstudy.estimators.procedure import estimate_after
from simstudy.model.problems import Problem
from simstudy.model.search.selection import Selection
from simstudy.model.search.stepwise import Relaxation

RELAXATION = Relaxation()


def check_intervals(intervals: str, relax: bool) -> None:
    """Refuse what `Estimator` would."""
    Estimator(intervals=intervals, relax=relax)


def select_and_estimate(
    problem: Problem,
    choose: Callable[[Problem], Selection],
    relax: bool = False,
    intervals: str = "refit",
    rng: np.random.Generator | None = None,
    relaxation: Relaxation = RELAXATION,
) -> tuple:
    """The selection, estimate and limits of `estimate_after`."""
    check_intervals(intervals, relax)
    return estimate_after(choose, problem, relaxation if relax else None, intervals, rng)[:3]
