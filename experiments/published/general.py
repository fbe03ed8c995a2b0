"""A position on any likelihood, whose Hessian may need inflating and whose baseline a search."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from published.kernels import MOST_STEPS, NEGLIGIBLE_GAIN, bounded_step
from simstudy.arrays import Floats
from simstudy.model.regression import Regression

LEAST_EIGENVALUE = 0.01  # HIDeM inflates a Hessian until all of its eigenvalues exceed this
NEARBY = 0.05  # a Hessian that passed is not tested again until beta is this far away


class Evaluated(Protocol):
    """A likelihood at one baseline and one beta."""

    baseline: Floats
    beta: Floats
    lower: Floats  # the baseline's bounds
    loglik: float
    d_baseline: Floats

    def at(self, baseline: Floats, beta: Floats) -> "Evaluated":
        """The same likelihood elsewhere."""

    def slopes(self) -> tuple[Floats, Floats]:
        """The gradient in beta, and the diagonal of `information`."""

    def information(self) -> Floats:
        """Minus the Hessian in beta."""


class OnRegression:
    """One of simstudy's own regressions as `Evaluated`: any baseline, but slow."""

    def __init__(self, regression: Regression, baseline: Floats, beta: Floats) -> None:
        self.baseline, self.beta, self.lower = baseline, beta, regression.likelihood.lower
        self._point = regression.at(np.concatenate([baseline, beta]))
        self.loglik, self.d_baseline = self._point.loglik, self._point.gradient[: len(baseline)]

    def at(self, baseline: Floats, beta: Floats) -> "OnRegression":
        """The same likelihood elsewhere."""
        return OnRegression(self._point.regression, baseline, beta)

    def slopes(self) -> tuple[Floats, Floats]:
        """The gradient in beta, and the diagonal of `information`."""
        return self._point.gradient[len(self.baseline) :], self.information().diagonal().copy()

    def information(self) -> Floats:
        """Minus the Hessian in beta."""
        return self._point.information()[len(self.baseline) :, len(self.baseline) :]


@dataclass(eq=False)
class GeneralPosition:
    """A `solver.Position`. `metric` estimates minus the Hessian in the baseline."""

    here: Evaluated
    metric: Floats
    passed_at: Floats | None = None  # the last beta whose Hessian needed no inflation

    def __post_init__(self) -> None:
        self.baseline, self.beta, self.loglik = self.here.baseline, self.here.beta, self.here.loglik

    @property
    def free_baseline(self) -> Floats:
        """HIDeM keeps spline weights positive by working on their square roots."""
        return np.sqrt(self.baseline, where=self.here.lower == 0, out=self.baseline.copy())

    def slopes(self) -> tuple[Floats, Floats]:
        """The gradient in beta, and the diagonal of minus the Hessian made positive definite."""
        gradient, diagonal = self.here.slopes()
        if self.passed_at is None or np.linalg.norm(self.beta - self.passed_at) > NEARBY:
            inflation = marquardt_inflation(self.here.information())
            # With no effects yet, the baseline is a starting value and is about to jump.
            self.passed_at = self.beta if self.beta.any() and not inflation.any() else None
            diagonal = diagonal + inflation
        return gradient, diagonal

    def with_beta(self, beta: Floats) -> "GeneralPosition":
        """The same baseline with other coefficients."""
        return replace(self, here=self.here.at(self.baseline, beta))

    def with_best_baseline(self) -> "GeneralPosition":
        """The same coefficients with the best baseline, by BFGS within the bounds."""
        here, metric = self.here, self.metric
        for _ in range(MOST_STEPS):
            step = bounded_step(here.baseline - here.lower, here.d_baseline, metric)
            if not here.d_baseline @ step > NEGLIGIBLE_GAIN:
                break
            trials = (here.at(here.baseline + step / 3**n, self.beta) for n in range(20))
            better = next((trial for trial in trials if trial.loglik > here.loglik), None)
            if better is None:
                break
            move, turn = better.baseline - here.baseline, here.d_baseline - better.d_baseline
            if move @ turn > 0:
                foreseen = metric @ move
                metric = metric - foreseen[:, None] * (foreseen / (move @ foreseen))
                metric += turn[:, None] * (turn / (move @ turn))
            here = better
        return GeneralPosition(here, metric, self.passed_at)


def marquardt_inflation(information: Floats) -> Floats:
    """What must be added to the diagonal, in ever larger amounts, to make the matrix definite."""
    diagonal = information.diagonal()
    added, mean = np.zeros(len(diagonal)), diagonal.mean()
    for size, share_of_mean in _inflations():
        try:
            np.linalg.cholesky(information + np.diag(added - LEAST_EIGENVALUE))
            break
        except np.linalg.LinAlgError:
            added += size * ((1 - share_of_mean) * np.abs(diagonal + added) + share_of_mean * mean)
    return added


def _inflations() -> Iterator[tuple[float, float]]:
    yield from ((size, 0.01) for size in (0.01, 0.05, 0.25, 1.25))
    yield from ((1.25, share) for share in (0.05, 0.25))
    yield from ((1.25 * 5**n, 1.0) for n in range(20))
