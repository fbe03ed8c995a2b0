"""A search for a criterion that is costly and smooth in lambda, as cross-validation is.

Every fit has all of a block's transitions. Their lambdas go down together until the score rises
again, and then each takes steps of its own for as long as one lowers the score.
"""

import numpy as np

from simstudy.model.problems import Problem
from simstudy.model.search.grids import GRID_SPAN, Search
from simstudy.model.search.paths import PathSolver, PenalizedFit, by_bic
from simstudy.model.search.selection import Selection, _Blocks
from simstudy.model.solvers.base import starting

PATIENCE = 2  # steps down without a better score, at which the path ends


def select_descending(problem: Problem, search: Search) -> Selection:
    """The lasso fit of locally least score, on a grid of `n_lambdas` for each transition."""
    blocks = _Blocks(problem, search)
    return blocks.selection(1.0, [_descend(walker) for walker in blocks.walkers])


def _descend(walker: PathSolver) -> PenalizedFit:
    block, count = walker.block, walker.search.n_lambdas
    latest = starting(block, walker.null.x)
    transitions = range(len(block.designs))
    # A score's noise grows as the root of the events, so lambdas start in that proportion.
    noise = np.sqrt(np.maximum(block.likelihood.events, 1))
    top = noise * max(max(latest.point.steepest(h) / noise[h] for h in transitions), 1) * 1.0001
    shares = np.geomspace(1, 1 / GRID_SPAN, count)
    tried: dict[tuple[int, ...], PenalizedFit] = {}

    def attempt(place: tuple[int, ...]) -> tuple[int, ...]:
        """Fit at these places on the grids, and give the best place so far."""
        nonlocal latest
        if place not in tried and 0 <= min(place) <= max(place) < count:
            latest, tried[place] = walker.fit(1.0, (top * shares[list(place)]).tolist(), latest)
        return min(tried, key=lambda own: by_bic(tried[own]))

    for step in range(count):
        if step - (best := attempt((step,) * len(transitions)))[0] >= PATIENCE:
            break
    before = None
    while best != before:
        before = best
        for h in (h for h in transitions if block.factors[h].any()):
            for change in (1, -1):
                while attempt(moved := (*best[:h], best[h] + change, *best[h + 1 :])) == moved:
                    best = moved
    return tried[best]
