"""Finding the best of many fits of one regression, solving only those that might be it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from math import inf
from typing import NamedTuple

import numpy as np

from simstudy.arrays import Floats, Ints
from simstudy.model.regression import Regression
from simstudy.model.search.paths import Lambdas, PathSolver, PenalizedFit, SingleTransition, by_bic
from simstudy.model.search.projection import Projection, Quadratic
from simstudy.model.solvers.base import Solution, starting

LARGEST_ERROR = 0.2  # a solved fit that no quadratic projects this well gets one of its own


@dataclass(eq=False)
class Approximations:
    """Quadratic approximations of a block's log-likelihood, each about a fit that was solved.

    `regression` is the block with the finest quadrature that any of those fits needed.
    """

    walker: PathSolver
    regression: Regression
    quadratics: list[Quadratic] = field(default_factory=list)


class ProjectedBics(NamedTuple):
    """Each candidate's predicted BIC, from the approximation with the smallest margin of error."""

    bic: Floats
    least: Floats  # the projected BIC less its margin
    quadratic: Ints  # the number of that approximation


class Candidates:
    """Fits at one mix and these `lambdas`, each either solved or predicted by approximation.

    If they are one transition's `path`, it ends where the model has too many coefficients.
    """

    def __init__(
        self,
        survey: Approximations,
        mix: float,
        lambdas: Sequence[Lambdas],
        path: SingleTransition | None = None,
    ):
        self.survey, self.mix, self.lambdas, self.path = survey, mix, lambdas, path
        self._solved: dict[int, PenalizedFit] = {}
        self._open = np.ones(len(lambdas), bool)  # neither solved nor withdrawn
        self._projections: list[Projection] = []  # one by each quadratic
        if path:  # lambdas so large as to select nothing all give the null fit
            self._open = mix * np.ravel(lambdas) < path.steepest
            if not self._open[0]:
                self._solved[0] = survey.walker.null._replace(lambdas=lambdas[0])

    def outlook(self) -> ProjectedBics:
        """Predict every candidate's BIC. There must be at least one approximation."""
        quadratics, price = self.survey.quadratics, self.survey.walker.price
        for quadratic in quadratics[len(self._projections) :]:
            self._projections.append(quadratic.project(self.mix, np.array(self.lambdas)))
            for row, fit in self._solved.items():
                quadratic.check(self._projections[-1], row, fit.x)
        pairs = zip(quadratics, self._projections, strict=True)
        bics, margins = np.stack([q.bics(projection, price) for q, projection in pairs], axis=1)
        surest = margins.argmin(axis=0), np.arange(len(self.lambdas))
        return ProjectedBics(bics[surest], bics[surest] - margins[surest], surest[0])

    def winner(self, ceiling: float) -> PenalizedFit | None:
        """The fit of least BIC, if that is below `ceiling`. The most promising is solved first."""
        while True:
            best = min(map(self._solved.get, sorted(self._solved)), key=by_bic, default=None)
            outlook = self.outlook()
            ruled_out = outlook.least >= min(ceiling, best.bic if best else inf)
            if not len(rows := np.flatnonzero(self._open & ~ruled_out)):
                return best if best and best.bic < ceiling else None
            row = rows[outlook.bic[rows].argmin()]
            self.solve(row, self._start(row, outlook.quadratic[row]))

    def solve(self, row: int, start: Solution) -> None:
        """Solve one candidate, and check each quadratic's projection against it."""
        survey = self.survey
        solution, fit = survey.walker.fit(self.mix, self.lambdas[row], start)
        survey.regression = solution.point.regression
        self._solved[row], self._open[row] = fit, False
        if self.path and row > 0 and self.path.saturated(fit):  # the path ends before it
            self._open[row:] = False
            self._solved = {r: fit for r, fit in self._solved.items() if r < row}
        pairs = zip(survey.quadratics, self._projections, strict=True)
        errors = [quadratic.check(projection, row, fit.x) for quadratic, projection in pairs]
        if min(errors, default=inf) > LARGEST_ERROR:
            survey.quadratics.append(Quadratic(solution.point))

    def _start(self, row: int, number: int) -> Solution:
        """Start at the predicted fit, or at the solved fit behind it if that is better."""
        quadratic, regression = self.survey.quadratics[number], self.survey.regression
        penalty = self.survey.walker.search.penalize(regression, self.mix, self.lambdas[row])
        point = starting(regression, quadratic.guess(self._projections[number], row)).point
        if point.loglik - penalty.value(point.x) < quadratic.loglik - penalty.value(quadratic.x):
            point = regression.at(quadratic.x)
        return Solution(point, memory=quadratic.memory)
