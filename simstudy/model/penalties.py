"""Penalties on the standardized coefficients.

Each is written as `l1 * |x|` plus a differentiable remainder, which is all that a solver needs.
Every array has one entry for each parameter.
"""

from dataclasses import dataclass

import numpy as np

from simstudy.arrays import Floats
from simstudy.model.compiled import kernel
from simstudy.model.terms import Terms


@dataclass(frozen=True, eq=False)
class PenaltyFunction:
    """The elastic net, lambda * (a |x| + (1 - a) x^2): l1 = lambda a, ridge = lambda (1 - a)."""

    l1: Floats
    ridge: Floats

    def value(self, x: Floats) -> float:
        """The penalty at x."""
        return _elastic_net_value(self.l1, self.ridge, x)

    def remainder(self, x: Floats) -> tuple[Floats, Floats]:
        """The first and second derivatives of the differentiable part."""
        bend = 2 * self.ridge
        return bend * x, bend

    def thresholds(self, x: Floats, slope: Floats) -> Floats:
        """The size that each `slope` has at an optimum, or at most has where x is zero."""
        return self.l1


@kernel
def _elastic_net_value(l1: Floats, ridge: Floats, x: Floats) -> float:
    return float(np.sum(l1 * np.abs(x) + ridge * x * x))


@dataclass(frozen=True, eq=False)
class FoldedConcave(PenaltyFunction):
    """The lasso's slope holds until |x| = `onset`, then falls evenly to 0 at |x| = `flat`."""

    onset: Floats
    flat: Floats

    def value(self, x: Floats) -> float:
        """The elastic net's value, less what the falling slope has saved."""
        falling = self._falling(x)
        beyond = np.maximum(np.abs(x) - self.flat, 0)
        return super().value(x) - float(
            self._concavity @ (falling * falling) / 2 + self.l1 @ beyond
        )

    def remainder(self, x: Floats) -> tuple[Floats, Floats]:
        """The derivatives of ridge, and of that saving."""
        slope, bend = super().remainder(x)
        concave = (np.abs(x) > self.onset) & (np.abs(x) < self.flat)
        slope -= np.sign(x) * self._concavity * self._falling(x)
        return slope, bend - self._concavity * concave

    def _falling(self, x: Floats) -> Floats:
        return np.clip(np.abs(x), self.onset, self.flat) - self.onset

    @property
    def _concavity(self) -> Floats:
        return self.l1 / np.where(self.l1 > 0, self.flat - self.onset, 1.0)


@dataclass(frozen=True, eq=False)
class Grouped(PenaltyFunction):
    """The penalty `each`, with every x replaced by its term's size, their root mean square.

    For a term of k coefficients the lasso becomes lambda sqrt(k) |x|, the group lasso, and MCP
    and SCAD their group forms. Ridge is unchanged.
    """

    each: PenaltyFunction
    terms: Terms

    def value(self, x: Floats) -> float:
        """The penalty at x."""
        return self.each.value(self.terms.sizes(x))

    def remainder(self, x: Floats) -> tuple[Floats, Floats]:
        """The exact slope, and for every direction the curvature along the term."""
        slope, bend = self.each.remainder(self.terms.sizes(x))
        return slope * self._direction(x), bend

    def thresholds(self, x: Floats, slope: Floats) -> Floats:
        """A term's l1 is shared out along x, or where x is zero, along the slope."""
        along = np.where(self.terms.whole(x != 0), x, slope)
        return self.l1 * np.where(self.terms.whole(along != 0), np.abs(self._direction(along)), 1)

    def _direction(self, x: Floats) -> Floats:
        return x / np.maximum(self.terms.sizes(x), 1e-300)


def by_term(penalty: PenaltyFunction, terms: Terms) -> PenaltyFunction:
    """`penalty`, made to select each term whole."""
    return Grouped(penalty.l1, penalty.ridge, penalty, terms) if terms.widest > 1 else penalty


def elastic_net(lambdas: Floats, mix: float) -> PenaltyFunction:
    """For each parameter's lambda, and the paper's a as `mix`."""
    return PenaltyFunction(lambdas * mix, lambdas * (1 - mix))


def mcp(lambdas: Floats, mix: float, gamma: float, curvature: Floats) -> PenaltyFunction:
    """The minimax concave penalty, for a log-likelihood of about this curvature in each x.

    Gamma is defined for a loss of unit curvature. Against a summed log-likelihood, whose
    curvature is in the hundreds, the unscaled penalty could not be told from the lasso.
    """
    net = elastic_net(lambdas, mix)
    return FoldedConcave(net.l1, net.ridge, np.zeros_like(lambdas), gamma * net.l1 / curvature)


def scad(lambdas: Floats, mix: float, gamma: float, curvature: Floats) -> PenaltyFunction:
    """The smoothly clipped absolute deviation, scaled as `mcp` is."""
    net = elastic_net(lambdas, mix)
    return FoldedConcave(net.l1, net.ridge, net.l1 / curvature, gamma * net.l1 / curvature)
