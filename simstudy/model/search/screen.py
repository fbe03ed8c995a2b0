"""Finding the exhaustive search's winner while solving only the fits that might matter.

A fit matters if it is among the `keep` best of its path, or is the best of the search's second
step. Three rules skip the others. "BIC" stands for any criterion -2 loglik + price * size.

1. Smaller lambdas keep more coefficients. A path ends when that many would score too badly to
   matter, even with the log-likelihood of an unpenalized fit.
2. A quadratic approximation about a solved fit predicts the BIC of the others. A fit of the second
   step is solved only if that prediction, less a margin of error, is below the best BIC so far.
3. A mix is skipped if rule 2 rules out all of its fits.

Among hundreds of candidates, `_shortcuts` ends paths and skips mixes sooner.
"""

from collections.abc import Sequence
from functools import partial
from math import inf

import numpy as np

from simstudy.model.penalties import _ElasticNet
from simstudy.model.search._shortcuts import has_many_candidates, near, past_its_best
from simstudy.model.search.candidates import Approximations, Candidates
from simstudy.model.search.paths import PathSolver, PenalizedFit, by_bic, winners
from simstudy.model.search.projection import NOISE, Quadratic
from simstudy.model.solvers.base import Solution, starting
from simstudy.model.solvers.newton import unpenalized_gain

GAIN_MARGIN = 1.3  # times the projected gain of the unpenalized fit
PROMISING = 3  # lambdas of each transition that are crossed to bound a mix


def screened_winners(walkers: Sequence[PathSolver]) -> dict[float, list[PenalizedFit]]:
    """Each block's best fit, for those mixes that may have the least sum of BICs."""
    search = walkers[0].search
    # Only the elastic net's fits can be projected, and ridge's score counts no coefficients.
    projects = isinstance(search._family, _ElasticNet) and 0 not in search.mixes
    if not projects or not all(w.null.converged for w in walkers):
        return winners(walkers, [w.paths(partial(_hopeless, w)) for w in walkers])  # rule 1 only

    screens = [_Joint(w) if len(w.block.designs) > 1 else _Lone(w) for w in walkers]
    best: dict[float, list[PenalizedFit]] = {}
    least = inf
    for mix in sorted(set(search.mixes), reverse=True):  # the sparsest wins most often
        # Each block's BIC is a lower bound at first, and exact once its winner is known.
        fits, bics = [], [screen.bound(mix) if best else -inf for screen in screens]
        for b, screen in enumerate(screens):
            ceiling = least + NOISE - sum(bics[:b] + bics[b + 1 :])
            if bics[b] >= ceiling or (fit := screen.winner(mix, ceiling)) is None:
                break
            fits.append(fit)
            bics[b] = fit.bic
        else:
            best[mix], least = fits, min(least, sum(bics))
    return best


def _hopeless(walker: PathSolver, path: list[PenalizedFit], last: Solution) -> bool:
    """Rule 1: whether the rest of a path must lose to the `keep` best so far."""
    keep = walker.search.keep
    if len(path) <= keep or not last.converged or last.memory is None:
        return False
    if past_its_best(walker, path, last):
        return True
    leaving = walker.price * walker.block.terms.widest  # the path may yet lose a term
    excess = path[-1].bic - leaving - sorted(map(by_bic, path))[keep - 1]
    return excess > 0 and excess > GAIN_MARGIN * unpenalized_gain(last)


class _Lone:
    """The screen for a block of one transition. Its best fit is the best of its path."""

    def __init__(self, walker: PathSolver):
        alone, search = walker.only(0), walker.search
        survey = Approximations(walker, walker.block, [Quadratic(alone.null.start().point)])
        self._paths = {m: Candidates(survey, m, alone.grid(search, m), alone) for m in search.mixes}

    def bound(self, mix: float) -> float:
        return self._paths[mix].outlook().least.min()

    def winner(self, mix: float, ceiling: float) -> PenalizedFit | None:
        return self._paths[mix].winner(ceiling)


class _Joint:
    """The screen for a block of several transitions. Its best fit is the best joint fit.

    With covariates on one transition only the model is wrong, and may have several optima. So
    paths are walked in order from the exhaustive search's starts, and never projected.
    """

    def __init__(self, walker: PathSolver):
        self._walker, self._survey = walker, Approximations(walker, walker.block)
        self._alone = [walker.only(h) for h in range(len(walker.block.designs))]
        self._l1: list[float] = []  # mix * lambda of the best fit so far
        self._kept: list[list[float]] = []  # mix * lambda of each path's best, at the first mix

    def bound(self, mix: float) -> float:
        return self._least(mix, self._grids(mix))

    def winner(self, mix: float, ceiling: float) -> PenalizedFit | None:
        walker, survey, axes = self._walker, self._survey, self._grids(mix)
        if self._kept and has_many_candidates(walker):
            axes = list(map(near, axes, [mix] * len(axes), self._kept))
            if Candidates(survey, mix, walker.crossed(mix, axes)).winner(ceiling) is None:
                return None
        # Each path leaves fewer lambdas. Those of 1->2 are the least like the joint fit's best.
        for alone in reversed(self._alone):
            path = walker.path(alone, mix, walker.origin(alone, mix), partial(_hopeless, walker))[0]
            axes[alone.h] = walker.kept(path, alone.h)
            if self._l1 and alone.h and self._least(mix, axes) >= ceiling:
                return None
        self._kept = self._kept or [[mix * lam for lam in axis] for axis in axes]
        contest = Candidates(survey, mix, walker.crossed(mix, axes))
        if not survey.quadratics:
            row = contest.lambdas.index(tuple(axis[0] for axis in axes))
            contest.solve(row, starting(survey.regression, walker.null.x))
        if fit := contest.winner(ceiling):
            self._l1 = [mix * lam for lam in fit.lambdas]
        return fit

    def _grids(self, mix: float) -> list[list[float]]:
        return [[own[a.h] for own in a.grid(self._walker.search, mix)] for a in self._alone]

    def _least(self, mix: float, axes: list[list[float]]) -> float:
        """Rule 3: vary one lambda at a time along its axis, then cross the most promising."""
        centre, promising = [l1 / mix for l1 in self._l1], []
        for h, axis in enumerate(axes):
            line = [(*centre[:h], lam, *centre[h + 1 :]) for lam in axis]
            least = Candidates(self._survey, mix, line).outlook().least
            promising.append(np.take(axis, least.argsort()[:PROMISING]).tolist())
        crossed = self._walker.crossed(mix, promising)
        return Candidates(self._survey, mix, crossed).outlook().least.min()
