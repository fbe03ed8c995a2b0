"""A solver that behaves as HIDeM's was seen to at commit 6e67204, stall included.

It is the inner loop of the paper's section 2.4.2, with all coefficients updated at once. Where
that update lowers the objective, it moves by almost nothing, and then counts as converged.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from published.kernels import compiled
from simstudy.arrays import Floats

STALLED_MOVE = 1e-5  # what the line search lets the fastest coefficient move


class Position(Protocol):
    """One independent factor of the likelihood, at some baseline and coefficients."""

    @property
    def baseline(self) -> Floats:
        """The baseline parameters of its transitions, end to end."""

    @property
    def beta(self) -> Floats:
        """The coefficients of its standardized covariates, end to end."""

    @property
    def loglik(self) -> float:
        """The factor's logarithm."""

    @property
    def free_baseline(self) -> Floats:
        """The baseline on the unbounded scale where the stopping rule measures it."""

    def slopes(self) -> tuple[Floats, Floats]:
        """The gradient in beta, and the diagonal of minus the Hessian."""

    def with_beta(self, beta: Floats) -> "Position":
        """The same baseline with other coefficients."""

    def with_best_baseline(self) -> "Position":
        """The same coefficients with the baseline that maximizes the likelihood."""


class Penalty(NamedTuple):
    """sum_k lasso_k |beta_k| + ridge_k beta_k^2."""

    lasso: Floats
    ridge: Floats


class Stop(NamedTuple):
    """Where the solver ended. It is `stalled` if its last update had overshot."""

    positions: Sequence[Position]
    loglik: float
    objective: float
    iterations: int
    converged: bool
    stalled: bool


@dataclass(frozen=True)
class StallingSolver:
    """`e_a` bounds the squared move of the parameters, `e_b` the objective's relative change."""

    e_a: float = 1e-7
    e_b: float = 1e-4
    max_iterations: int = 100

    def __call__(
        self, positions: Sequence[Position], penalties: Sequence[Penalty], rest: float = 0.0
    ) -> Stop:
        """From `positions`, each with its penalty. `rest` is the other factors' log-likelihood."""

        def objective(at: Sequence[Position]) -> float:
            pairs = zip(at, penalties, strict=True)
            return rest + sum(p.loglik - _penalty(p.beta, *penalty) for p, penalty in pairs)

        value, iterations, converged, stalled = objective(positions), 0, False, False
        while not converged and iterations < self.max_iterations:
            pairs = zip(positions, penalties, strict=True)
            moved = [p.with_beta(_update(p.beta, *p.slopes(), *penalty)) for p, penalty in pairs]
            if stalled := not objective(moved) >= value:  # a NaN stalls too
                moved = _barely_towards(positions, moved)
            moved = [p.with_best_baseline() for p in moved]
            previous, value = value, objective(moved)
            steady = abs(value - previous) < self.e_b * abs(previous)
            converged = steady and _squared_move(positions, moved) < self.e_a
            positions, iterations = moved, iterations + 1
        loglik = rest + sum(p.loglik for p in positions)
        return Stop(positions, loglik, value, iterations, converged, stalled)


@compiled
def _penalty(beta: Floats, lasso: Floats, ridge: Floats) -> float:
    total = 0.0
    for k in range(len(beta)):
        total += lasso[k] * abs(beta[k]) + ridge[k] * beta[k] ** 2
    return total


@compiled
def _update(
    beta: Floats, gradient: Floats, curvature: Floats, lasso: Floats, ridge: Floats
) -> Floats:
    """Each coefficient's best value if the others stayed where they are: soft thresholding."""
    updated = np.zeros(len(beta))
    for k in range(len(beta)):
        pull = gradient[k] + curvature[k] * beta[k]
        if abs(pull) > lasso[k]:
            updated[k] = (pull - np.sign(pull) * lasso[k]) / (curvature[k] + 2 * ridge[k])
    return updated


def _barely_towards(here: Sequence[Position], there: Sequence[Position]) -> list[Position]:
    """The step that HIDeM's line search starts from, and returns.

    One step serves all transitions. A coefficient that it moves off 0 counts as selected.
    """
    moves = [new.beta - old.beta for old, new in zip(here, there, strict=True)]
    step = STALLED_MOVE / (max(np.abs(move).max() for move in moves) or 1.0)
    return [p.with_beta(p.beta + step * move) for p, move in zip(here, moves, strict=True)]


def _squared_move(before: Sequence[Position], after: Sequence[Position]) -> float:
    """That of the coefficients or of the baselines, whichever is larger."""
    pairs = list(zip(before, after, strict=True))
    beta = np.concatenate([new.beta - old.beta for old, new in pairs])
    baseline = np.concatenate([new.free_baseline - old.free_baseline for old, new in pairs])
    return float(max(beta @ beta, baseline @ baseline))
