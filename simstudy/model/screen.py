"""Finding the exhaustive search's winner while solving only the fits that might matter.

A fit matters if it is among the `keep` best of its path, or is the best joint fit. Three rules
spare the others:

1. A path ends once not even the unpenalized log-likelihood could pay for its coefficients.
2. A last-step fit is solved only if its projected BIC, less a margin, beats the best so far.
3. A mix is left out if the same rules out its joint fit at all lambdas.
"""

from collections.abc import Sequence
from functools import partial
from math import inf

import numpy as np

from simstudy.arrays import Floats
from simstudy.model.paths import Lambdas, PenalizedFit, Walker, by_bic, winners
from simstudy.model.projection import NOISE, Projection, Quadratic
from simstudy.model.solvers import newton
from simstudy.model.solvers.base import Solution, starting
from simstudy.model.tuning import CONCAVE

GAIN_MARGIN = 1.3  # times the projected gain of the unpenalized fit
LARGEST_ERROR = 0.2  # a solved fit that no quadratic projects this well gets one of its own


def screened_winners(walkers: Sequence[Walker]) -> dict[float, list[PenalizedFit]]:
    """Each block's best fit, for those mixes that may have the least sum of BICs."""
    search = walkers[0].search
    if search.penalty in CONCAVE or 0 in search.mixes:
        # Rule 1 only: a concave penalty's fit depends on its start, and ridge's BIC on no count.
        return winners(walkers, [w.paths(partial(_hopeless, w)) for w in walkers])

    screens = [(_Joint if len(w.block.designs) > 1 else _Lone)(w) for w in walkers]
    best: dict[float, list[PenalizedFit]] = {}
    least = inf
    for mix in sorted(set(search.mixes), reverse=True):  # the sparsest wins most often
        fits, bics = [], [screen.bound(mix) if best else -inf for screen in screens]
        for b, screen in enumerate(screens):
            ceiling = least + NOISE - sum(bics[:b] + bics[b + 1 :])
            fit = screen.winner(mix, ceiling) if bics[b] < ceiling else None
            if fit is None:
                break
            fits.append(fit)
            bics[b] = fit.bic
        else:
            best[mix], least = fits, min(least, sum(bics))
    return best


def _hopeless(walker: Walker, path: list[PenalizedFit], last: Solution) -> bool:
    """Whether the rest of a path is sure to lose to the `keep` best so far."""
    keep = walker.search.keep
    if len(path) <= keep or not last.converged or last.memory is None:
        return False
    leaving = walker.price * walker.block.terms.widest  # the path may yet lose a term
    excess = path[-1].bic - leaving - sorted(map(by_bic, path))[keep - 1]
    return excess > 0 and excess > GAIN_MARGIN * newton.unpenalized_gain(last)


class _Screen:
    """The last step of one block's search, and the quadratics about some of its solved fits."""

    def __init__(self, walker: Walker):
        self.walker, self.regression = walker, walker.block
        self.alone = [walker.only(h) for h in range(len(walker.block.designs))]
        self.quadratics: list[Quadratic] = []


class _Contest:
    """Candidates for a block's best fit at one mix, each of them solved or projected."""

    def __init__(self, screen: _Screen, mix: float, lambdas: Sequence[Lambdas]):
        self.screen, self.mix, self.lambdas = screen, mix, lambdas
        self.solved: dict[int, PenalizedFit] = {}
        self.open = np.ones(len(lambdas), bool)  # neither solved nor withdrawn
        self._projections: list[Projection] = []

    def bics(self) -> tuple[Floats, Floats, Floats]:
        """Each fit's projected BIC and the least that it may be, by the surest quadratic: that."""
        quadratics, price = self.screen.quadratics, self.screen.walker.price
        for quadratic in quadratics[len(self._projections) :]:
            self._projections.append(quadratic.project(self.mix, np.array(self.lambdas)))
            for row, fit in self.solved.items():
                quadratic.check(self._projections[-1], row, fit.x)
        pairs = zip(quadratics, self._projections, strict=True)
        bics, margins = np.stack([q.bics(projection, price) for q, projection in pairs], axis=1)
        surest = margins.argmin(axis=0), np.arange(len(self.lambdas))
        return bics[surest], bics[surest] - margins[surest], surest[0]

    def winner(self, ceiling: float) -> PenalizedFit | None:
        """The fit of least BIC, if that is below `ceiling`."""
        while True:
            best = min((fit for _, fit in sorted(self.solved.items())), key=by_bic, default=None)
            projection, least, surest = self.bics()
            rows = np.flatnonzero(self.open & ~(least >= min(ceiling, best.bic if best else inf)))
            if not len(rows):
                return best if best and best.bic < ceiling else None
            row = rows[projection[rows].argmin()]
            self.solve(row, self._start(row, surest[row]))

    def solve(self, row: int, start: Solution) -> None:
        """Solve one fit, and learn from it."""
        screen = self.screen
        solution, fit = screen.walker.fit(self.mix, self.lambdas[row], start)
        screen.regression = solution.point.regression  # keep the finer quadrature
        self.solved[row], self.open[row] = fit, False
        if len(screen.alone) == 1 and row > 0 and screen.alone[0].saturated(fit):
            self.open[row:] = False
            self.solved = {r: fit for r, fit in self.solved.items() if r < row}
        pairs = zip(screen.quadratics, self._projections, strict=True)
        errors = [quadratic.check(projection, row, fit.x) for quadratic, projection in pairs]
        if min(errors, default=inf) > LARGEST_ERROR:
            screen.quadratics.append(Quadratic(solution.point))

    def _start(self, row: int, number: int) -> Solution:
        """At a quadratic's projection, or at its centre if that proves the better point."""
        quadratic, regression = self.screen.quadratics[number], self.screen.regression
        penalty = self.screen.walker.search.penalize(regression, self.mix, self.lambdas[row])
        point = starting(regression, quadratic.guess(self._projections[number], row)).point
        if point.loglik - penalty.value(point.x) < quadratic.loglik - penalty.value(quadratic.x):
            point = regression.at(quadratic.x)
        return Solution(point, memory=quadratic.memory)


class _Lone(_Screen):
    """A block of one transition, whose path is its last step."""

    def __init__(self, walker: Walker):
        super().__init__(walker)
        self.quadratics.append(Quadratic(self.alone[0].null.point))
        self._contests = {mix: self._contest(mix) for mix in walker.search.mixes}

    def bound(self, mix: float) -> float:
        return self._contests[mix].bics()[1].min()

    def winner(self, mix: float, ceiling: float) -> PenalizedFit | None:
        return self._contests[mix].winner(ceiling)

    def _contest(self, mix: float) -> _Contest:
        contest = _Contest(self, mix, self.alone[0].grid(self.walker.search, mix))
        contest.open = mix * np.ravel(contest.lambdas) < self.alone[0].steepest
        if not contest.open[0]:  # so large a lambda selects nothing
            contest.solved[0] = self.walker.null._replace(lambdas=contest.lambdas[0])
        return contest


class _Joint(_Screen):
    """A block of several transitions. One alone fits badly, and can have several optima, so its
    path is walked in order, as in the exhaustive search."""

    _centre: Lambdas  # the lasso part of the latest winner's penalty

    def bound(self, mix: float) -> float:
        """Vary one lambda at a time, then cross the most promising of each."""
        search = self.walker.search
        centre, best = [lam / mix for lam in self._centre], []
        for h, alone in enumerate(self.alone):
            axis = [lambdas[h] for lambdas in alone.grid(search, mix)]
            line = [(*centre[:h], lam, *centre[h + 1 :]) for lam in axis]
            best.append(np.take(axis, _Contest(self, mix, line).bics()[1].argsort()[:3]))
        return _Contest(self, mix, self.walker.crossed(mix, best)).bics()[1].min()

    def winner(self, mix: float, ceiling: float) -> PenalizedFit | None:
        walker, paths = self.walker, []
        for alone in self.alone:
            regression = alone.null.point.regression.on(self.regression.likelihood)
            start = starting(regression, alone.null.point.x)
            path, start = walker.path(alone, mix, start, partial(_hopeless, walker))
            self.regression = self.regression.on(start.point.regression.likelihood)
            paths.append(path)
        kept = walker.kept(paths)
        contest = _Contest(self, mix, walker.crossed(mix, kept))
        if not self.quadratics:
            row = contest.lambdas.index(tuple(lambdas[0] for lambdas in kept))
            contest.solve(row, starting(self.regression, walker.null.x))
        if fit := contest.winner(ceiling):
            self._centre = tuple(mix * lam for lam in fit.lambdas)
        return fit
