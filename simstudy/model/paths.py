"""Fitting one block along a grid of penalties, each fit starting from a neighbour."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from simstudy.arrays import Floats
from simstudy.model.penalties import PenaltyFunction
from simstudy.model.regression import Regression
from simstudy.model.solvers.base import Solution, starting
from simstudy.model.tuning import Search


class PenalizedFit(NamedTuple):
    lambdas: tuple[float, ...]
    x: Floats
    loglik: float
    objective: float
    bic: float
    converged: bool


by_bic = attrgetter("bic")


@dataclass(eq=False)
class Walker:
    block: Regression
    search: Search
    subjects: int
    _last_joint: Solution | None = None

    def fit(
        self, mix: float, lambdas: Sequence[float], start: Solution
    ) -> tuple[Solution, PenalizedFit]:
        penalty = self.search.penalize(start.point.regression, mix, lambdas)
        solution = self.search.solver(penalty, start)
        x, loglik = solution.polished or (solution.point.x, solution.point.loglik)
        nonzero = np.count_nonzero(x[self.block.theta.stop :])
        size = _ridge_size(solution, penalty) if mix == 0 else nonzero
        bic = -2 * loglik + np.log(self.subjects) * size
        objective = loglik - penalty.value(x)
        return solution, PenalizedFit(tuple(lambdas), x, loglik, objective, bic, solution.converged)

    def alone(self, h: int) -> dict[float, list[PenalizedFit]]:
        """For each mix, the path of the model with penalized covariates on transition h only."""
        block = self.block
        keep = [(factor == 0) | (g == h) for g, factor in enumerate(block.factors)]
        regression, kept = block.restricted(keep), block.kept(keep)
        first = latest = starting(regression, self._null[kept])
        penalized = block.factors[h] > 0
        scores = first.point.gradient[regression.betas[h]][penalized] / block.factors[h][penalized]
        events = block.likelihood.events[h]
        # With more covariates than events, the far end of a path only interpolates the data.
        saturation = events / 2 if penalized.sum() >= events else np.inf

        paths: dict[float, list[PenalizedFit]] = {}
        for mix in self.search.mixes:
            path = paths[mix] = []
            if first.point.regression is not latest.point.regression:  # keep the finer quadrature
                first = Solution(latest.point.regression.at(first.point.x), memory=first.memory)
            latest = first
            grid = self.search.lambdas(mix, np.abs(scores).max(), events) if len(scores) else [0.0]
            for lam in grid:
                lambdas = [lam * (g == h) for g in range(len(keep))]
                latest, fit = self.fit(mix, lambdas, latest)
                x = np.zeros(len(kept))
                x[kept] = fit.x
                if not path:
                    first = latest
                elif mix > 0 and np.count_nonzero(x[block.betas[h]][penalized]) > saturation:
                    break
                path.append(fit._replace(x=x))
        return paths

    def joint_fits(self, mix: float, paths: Sequence[list[PenalizedFit]]) -> list[PenalizedFit]:
        """The full model at every combination of each path's best lambdas."""
        best = [
            sorted(
                (fit.lambdas[h] for fit in sorted(path, key=by_bic)[: self.search.keep]),
                reverse=True,
            )
            for h, path in enumerate(paths)
        ]
        latest, fits = self._last_joint or starting(self.block, self._null), []
        for lambdas in _snake(best):
            latest, fit = self.fit(mix, lambdas, latest)
            fits.append(fit)
        self._last_joint = latest
        return fits

    @cached_property
    def _null(self) -> Floats:
        """The block's x with no penalized covariate."""
        keep = [factor == 0 for factor in self.block.factors]
        x = self.block.start
        null = self.fit(1.0, [0.0] * len(keep), starting(self.block.restricted(keep)))[1]
        x[self.block.kept(keep)] = null.x
        return x


def _snake(axes: Sequence[Sequence[float]]) -> Iterator[tuple[float, ...]]:
    """Every combination, ordered so that neighbours differ by one step on one axis."""
    if not axes:
        yield ()
        return
    rest = list(_snake(axes[1:]))
    for value in axes[0]:
        yield from ((value, *others) for others in rest)
        rest.reverse()


def _ridge_size(solution: Solution, penalty: PenaltyFunction) -> float:
    """Effective degrees of freedom: ridge zeroes nothing, so a count would not tell fits apart."""
    information = solution.point.information()
    inverse = np.linalg.pinv(information + np.diag(2 * penalty.ridge), hermitian=True)
    return float(
        np.sum((1 - 2 * penalty.ridge * np.diag(inverse))[solution.point.regression.theta.stop :])
    )
