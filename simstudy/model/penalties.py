"""Penalties on the standardized coefficients, alone or in groups.

Penalties on the standardized coefficients.

A `PenaltyFamily` is a penalty as its user chooses it. At given lambdas it makes a
`PenaltyFunction`: `l1 * |x|` plus a differentiable remainder, which is all that a solver needs.
Every array has one entry for each parameter.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from simstudy.arrays import Bools, Floats, Ints
from simstudy.errors import InputError
from simstudy.model.compiled import kernel
from simstudy.settings import Rule


@dataclass(frozen=True, eq=False)
class Terms:
    """A vector cut into runs: term t is from `edges[t]` up to `edges[t + 1]`."""

    edges: Ints

    @classmethod
    def beginning(cls, begins: Bools) -> "Terms":
        """The terms that begin at the marked entries."""
        return cls(np.append(np.flatnonzero(begins), len(begins)))

    @classmethod
    def labelled(cls, labels: Ints) -> "Terms":
        """The runs of equal labels."""
        begins = np.ones(len(labels), bool)
        begins[1:] = labels[1:] != labels[:-1]
        return cls.beginning(begins)

    @cached_property
    def counts(self) -> Ints:
        """How many entries each term has."""
        return np.diff(self.edges)

    @cached_property
    def widest(self) -> int:
        """The most entries in a term: 1 if nothing is grouped."""
        return int(self.counts.max(initial=1))

    @cached_property
    def numbers(self) -> Ints:
        """The term of each entry."""
        return np.arange(len(self.counts)).repeat(self.counts)

    @cached_property
    def wide(self) -> list[slice]:
        """The terms of more than one entry."""
        return [slice(*self.edges[t : t + 2]) for t in np.flatnonzero(self.counts > 1)]

    def among(self, entries: Ints | Bools | slice) -> "Terms":
        """The terms of `vector[entries]`."""
        return Terms.labelled(self.numbers[entries])

    def sizes(self, values: Floats) -> Floats:
        """For each entry of the last axis, the root mean square of its term; if alone, |value|."""
        if self.widest == 1:
            return np.abs(values)
        squares = np.add.reduceat(np.square(values, dtype=float), self.edges[:-1], axis=-1)
        return np.sqrt(squares / self.counts).take(self.numbers, axis=-1)

    def whole(self, marked: Bools) -> Bools:
        """The marked entries, and the rest of their terms."""
        return marked if self.widest == 1 else self.sizes(marked.astype(float)) > 0

    def pooled(self, factors: Floats) -> Floats:
        """One penalty factor a term: 0 if any is, else that of the members' mean square weight."""
        with np.errstate(divide="ignore"):
            return np.where(self.counts[self.numbers] > 1, 1 / self.sizes(1 / factors), factors)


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


class PenaltyFamily:
    """A penalty on each standardized coefficient. A new one is a subclass with a `shape`.

    Attributes:
        mix: The penalty's share, the rest being ridge. With None, the search tries its `mixes`.
    """

    mix: ClassVar[float | None] = 1.0

    def shape(self, size: Floats, lam: Floats, information: Floats) -> tuple[Any, Any, Any]:
        """The penalty, which is taken off the log-likelihood. Each array has a value a coefficient.

        Args:
            size: The coefficient's absolute value; for a factor or spline, the term's size.
            lam: Its lambda, which is positive. The penalty's slope at size 0 must equal it.
            information: Roughly the log-likelihood's curvature in the coefficient.

        Returns:
            The penalty, and its first and second derivatives in `size`.
        """
        raise InputError(f"The penalty {self.name} needs a method shape(size, lam, information).")

    @property
    def name(self) -> str:
        """What reports call it: by default, the name of its class."""
        return type(self).__name__

    def _function(self, lambdas: Floats, mix: float, information: Floats) -> PenaltyFunction:
        net = elastic_net(lambdas, mix)
        on = net.l1 > 0
        lam, information = net.l1[on], information[on]
        if not np.allclose(self.shape(0 * lam, lam, information)[1], lam):
            raise InputError(f"The slope of the penalty {self.name} at size 0 must equal lam.")
        return _Shaped(net.l1, net.ridge, lambda x: self.shape(np.abs(x[on]), lam, information))


@dataclass(frozen=True, eq=False)
class _Shaped(PenaltyFunction):
    """Ridge, plus a family's `shape` on the parameters that have a lambda."""

    shape: Callable[[Floats], tuple[Any, Any, Any]]

    def value(self, x: Floats) -> float:
        return float(np.sum(self.shape(x)[0]) + self.ridge @ (x * x))

    def remainder(self, x: Floats) -> tuple[Floats, Floats]:
        (slope, bend), on = super().remainder(x), self.l1 > 0
        _, first, second = self.shape(x)
        slope[on] += np.sign(x[on]) * (first - self.l1[on])
        bend[on] += second * (x[on] != 0)
        return slope, bend


class ElasticNet(PenaltyFamily):
    name, mix = "elastic_net", None

    def _function(self, lambdas: Floats, mix: float, information: Floats) -> PenaltyFunction:
        return elastic_net(lambdas, mix)


class _Lasso(ElasticNet):
    name, mix = "lasso", 1.0  # type: ignore[assignment]


class _Ridge(ElasticNet):
    name, mix = "ridge", 0.0  # type: ignore[assignment]


class _NoPenalty(_Ridge):
    name = "none"


@dataclass(frozen=True)
class _Mcp(PenaltyFamily):
    gamma: float = 3.0
    name, mix, least_gamma = "mcp", None, 1.0

    def __post_init__(self) -> None:
        if self.gamma <= self.least_gamma:
            raise InputError(
                f"gamma must be above {self.least_gamma:g} for {self.name}, not {self.gamma!r}"
            )

    def _function(self, lambdas: Floats, mix: float, information: Floats) -> PenaltyFunction:
        return mcp(lambdas, mix, self.gamma, information)


@dataclass(frozen=True)
class _Scad(_Mcp):
    gamma: float = 3.7
    name, least_gamma = "scad", 2.0

    def _function(self, lambdas: Floats, mix: float, information: Floats) -> PenaltyFunction:
        return scad(lambdas, mix, self.gamma, information)


_BUILT_IN: dict[Any, Any] = {
    family.name: family for family in (_NoPenalty, _Lasso, _Ridge, ElasticNet, _Mcp, _Scad)
}
PENALTY_RULE = Rule(
    f"one of {', '.join(_BUILT_IN)}, or a PenaltyFamily",
    lambda value: (
        isinstance(value, PenaltyFamily) or (isinstance(value, str) and value in _BUILT_IN)
    ),
)


def penalty_family(penalty: str | PenaltyFamily, gamma: float | None = None) -> PenaltyFamily:
    """The family that a name stands for, with this `gamma` if it has one."""
    if isinstance(penalty, PenaltyFamily):
        return penalty
    kind = _BUILT_IN[penalty]
    return kind(gamma) if gamma is not None and hasattr(kind, "gamma") else kind()
