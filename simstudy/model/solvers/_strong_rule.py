"""Sparing a fit the passes over covariates that will not enter (Tibshirani et al., 2012).

A coefficient at zero whose slope is well below its lambda is left out of the solver's steps. One
pass over all covariates then checks that none of those should have entered, so the fit is exact.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from simstudy.model import _threads
from simstudy.model.penalties import PenaltyFunction
from simstudy.model.solvers.base import Solution

LIKELY = 0.7  # of its lambda, the slope from which a coefficient is kept in the steps
MOST_KEPT = 1 / 3  # with more, a pass over all three transitions at once is as quick


def on_likely_covariates(
    solve: Callable[[PenaltyFunction, Solution], Solution],
    penalty: PenaltyFunction,
    start: Solution,
) -> Solution:
    """As `solve(penalty, start)`, but quicker for a large design of which little is selected."""
    block = start.point.regression
    if max(z.size for z in block.designs) < _threads.LARGE:
        return solve(penalty, start)
    kept = np.zeros(len(start.point.x), bool)
    if start.memory is not None:
        kept[start.memory.working] = True
    while True:
        point = start.point
        kept |= (point.x != 0) | (block.terms.sizes(point.gradient) >= LIKELY * penalty.l1)
        if kept.mean() > MOST_KEPT:
            return solve(penalty, start)
        few = replace(point, regression=replace(point.regression, _scored=kept))
        found = solve(penalty, Solution(few, memory=start.memory))
        start = replace(found, point=found.point._completed())
        missed = ~kept & (block.terms.sizes(start.point.gradient) > penalty.l1)
        if not missed.any():
            return start
