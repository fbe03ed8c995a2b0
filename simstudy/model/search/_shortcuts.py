"""Two shortcuts for a search among hundreds of candidates. Neither is exact.

There, most of an exact search goes to dense fits that cannot win. `exhaustive` turns both off.
"""

from collections.abc import Sequence

import numpy as np

from simstudy.model.search.paths import PathSolver, PenalizedFit, by_bic
from simstudy.model.solvers.base import Solution

MANY = 200  # penalized covariates on a transition


def has_many_candidates(solver: PathSolver) -> bool:
    """Whether the shortcuts apply to this search."""
    most = max(np.count_nonzero(factors) for factors in solver.block.factors)
    return bool(most >= MANY) and not solver.search.exhaustive


def past_its_best(solver: PathSolver, path: list[PenalizedFit], last: Solution) -> bool:
    """Whether a path has reached the covariates that are only noise.

    Its score has risen above those of the fits that it keeps, most covariates have yet to enter,
    and none of those would gain what a coefficient costs. Smaller lambdas only let more in.
    """
    keep, block = solver.search.keep, last.point.regression
    if len(path) <= keep or last.memory is None or not has_many_candidates(solver):
        return False
    scores = list(map(by_bic, path))
    waiting = block.penalized & (last.point.x == 0)
    if (
        scores[-1] <= max(scores[-2], sorted(scores)[keep - 1])
        or waiting.sum() < 2 / 3 * block.penalized.sum()
    ):
        return False
    information = last.memory.diagonal  # of those nearest to entering; 0 for the others
    gains = last.point.gradient**2 / np.where(information > 0, information, np.inf)
    # Cross-validation asks about as much of a coefficient as the AIC does.
    return bool(gains[waiting].max() < (solver.price if solver.screens else 2.0))


def near(grid: Sequence[float], mix: float, kept: Sequence[float]) -> list[float]:
    """The lambdas of a mix's `grid` that select about as much as the `kept` values of mix * lambda.

    Mixes differ by a little ridge, so a path's best fits have nearly the same mix * lambda.
    """
    l1 = mix * np.array(grid)
    below, above = np.flatnonzero(l1 < min(kept) / 1.01), np.flatnonzero(l1 > max(kept) * 1.01)
    first, last = above.max(initial=0), below.min(initial=len(grid) - 1)  # largest first
    return list(grid[first : last + 1])
