"""Shortcuts for a search among hundreds of candidates. None is exact.

There, most of an exact search goes to dense fits that cannot win. `exhaustive` turns them off.
"""

from collections.abc import Sequence

import numpy as np

from simstudy.model.search.paths import EMPTY, Lambdas, PathSolver, PenalizedFit, by_bic
from simstudy.model.solvers.base import Solution, starting

MANY = 200  # penalized covariates on a transition


def has_many_candidates(solver: PathSolver) -> bool:
    """Whether the shortcuts apply to this search."""
    most = max(np.count_nonzero(factors) for factors in solver.block.factors)
    return bool(most >= MANY) and not solver.search.exhaustive


def past_its_best(solver: PathSolver, path: list[PenalizedFit], last: Solution) -> bool:
    """Whether a path has reached the covariates that are only noise.

    Its score has risen above those of the fits that it keeps, and no covariate that has yet
    to enter would gain what a coefficient costs. Smaller lambdas only let more in.
    """
    keep, block = solver.search.keep, last.point.regression
    if len(path) <= max(keep, 2) or last.memory is None or not has_many_candidates(solver):
        return False
    scores = list(map(by_bic, path))
    if scores[-1] <= scores[-2] or (excess := scores[-1] - sorted(scores)[keep - 1]) <= 0:
        return False
    waiting = block.penalized & (last.point.x == 0)
    if solver.screens:  # by chance, a path's size strays from its trend by about its root
        price, size = solver.price, block.penalized.sum() - waiting.sum()
        sure = excess > price * np.sqrt(size) and waiting.sum() >= 2 * size
    else:  # cross-validation keeps much noise, so its best may come with most covariates in
        price, sure = np.log(solver.subjects), scores[-2] > scores[-3]
    information = last.memory.diagonal  # of those nearest to entering; 0 for the others
    gains = last.point.gradient**2 / np.where(information > 0, information, np.inf)
    return bool(sure and gains[waiting].max(initial=0) < price)


def joint_fits(
    solver: PathSolver, mix: float, paths: Sequence[list[PenalizedFit]]
) -> list[PenalizedFit]:
    """Where no screen bounds the criterion, try one transition's lambdas at a time.

    A joint fit's score is nearly a sum over the transitions, so at most 10 fits stand for 64.
    """
    if solver.screens or not has_many_candidates(solver):
        return solver.joint_fits(mix, paths)
    kept = [solver.kept(path, h) for h, path in enumerate(paths)]
    crossed, best = solver.crossed(mix, kept), tuple(own[0] for own in kept)
    latest = starting(solver.block, solver.null.x)
    fits: dict[Lambdas, PenalizedFit] = {}
    for h, own in enumerate(kept):
        for lam in (*own, EMPTY):
            lambdas = (*best[:h], lam, *best[h + 1 :])
            sparsest_won = best[h] == max(own)
            if lambdas in crossed and lambdas not in fits and (lam != EMPTY or sparsest_won):
                latest, fits[lambdas] = solver.fit(mix, lambdas, latest)
                best = min(fits.values(), key=by_bic).lambdas
    return list(fits.values())


def near(grid: Sequence[float], mix: float, kept: Sequence[float]) -> list[float]:
    """The lambdas of a mix's `grid` that select about as much as the `kept` values of mix * lambda.

    Mixes differ by a little ridge, so a path's best fits have nearly the same mix * lambda.
    """
    l1 = mix * np.array(grid)
    below, above = np.flatnonzero(l1 < min(kept) / 1.01), np.flatnonzero(l1 > max(kept) * 1.01)
    first, last = above.max(initial=0), below.min(initial=len(grid) - 1)  # largest first
    return list(grid[first : last + 1])
