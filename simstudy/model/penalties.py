"""Penalties on the standardized coefficients, alone or in groups.

    term      coefficients that enter or leave a model together, such as a factor's indicators
    size      the root mean square of a term's coefficients, or the absolute value of a single one
    mix       the share of a penalty that selects (the paper's a). The rest is ridge.
    family    a kind of penalty, as its user chooses it: the lasso, MCP, or a `PenaltyFamily`

At given lambdas a family makes a `PenaltyFunction`, which is `l1 * |x|` plus a differentiable
remainder. That is all that a solver needs. Every array has an entry for each parameter in x.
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
    """How a vector divides into terms. Term t has the entries from `edges[t]` up to the next."""

    edges: Ints

    @classmethod
    def beginning(cls, begins: Bools) -> "Terms":
        """The terms that begin at the marked entries."""
        return cls(np.append(np.flatnonzero(begins), len(begins)))

    @classmethod
    def labelled(cls, labels: Ints) -> "Terms":
        """The terms that neighbouring entries with equal labels form."""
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
        """`values`, with each entry of the last axis replaced by the size of its term."""
        if self.widest == 1:
            return np.abs(values)
        squares = np.add.reduceat(np.square(values, dtype=float), self.edges[:-1], axis=-1)
        return np.sqrt(squares / self.counts).take(self.numbers, axis=-1)

    def whole(self, marked: Bools) -> Bools:
        """The marked entries, and the rest of their terms."""
        return marked if self.widest == 1 else self.sizes(marked.astype(float)) > 0

    def pooled(self, factors: Floats) -> Floats:
        """Penalty factors, made equal within each term.

        A term is unpenalized if any member is. Otherwise 1 / factor is their root mean square.
        """
        with np.errstate(divide="ignore"):
            return np.where(self.counts[self.numbers] > 1, 1 / self.sizes(1 / factors), factors)


@dataclass(frozen=True, eq=False)
class PenaltyFunction:
    """A penalty at given lambdas. This class is the elastic net, and subclasses bend its l1 part.

    The elastic net is lambda (a |x| + (1 - a) x^2), so l1 = lambda a and ridge = lambda (1 - a).
    """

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
        """How hard the l1 part pulls each parameter toward 0, given the `slope` of all else.

        At an optimum, |slope| equals this threshold, or is at most that where x is 0.
        """
        return self.l1


@kernel
def _elastic_net_value(l1: Floats, ridge: Floats, x: Floats) -> float:
    return float(np.sum(l1 * np.abs(x) + ridge * x * x))


@dataclass(frozen=True, eq=False)
class FoldedConcave(PenaltyFunction):
    """MCP or SCAD: the lasso's slope holds until |x| = `knee`, and falls to 0 at `flat`."""

    knee: Floats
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
        concave = (np.abs(x) > self.knee) & (np.abs(x) < self.flat)
        slope -= np.sign(x) * self._concavity * self._falling(x)
        return slope, bend - self._concavity * concave

    def _falling(self, x: Floats) -> Floats:
        return np.clip(np.abs(x), self.knee, self.flat) - self.knee

    @property
    def _concavity(self) -> Floats:
        return self.l1 / np.where(self.l1 > 0, self.flat - self.knee, 1.0)


@dataclass(frozen=True, eq=False)
class Grouped(PenaltyFunction):
    """An `ungrouped` penalty, applied to the size of each x's term in place of x.

    For a term of k coefficients the lasso becomes lambda sqrt(k) |x|, the group lasso, and MCP
    and SCAD their group forms. Ridge is unchanged.
    """

    ungrouped: PenaltyFunction
    terms: Terms

    def value(self, x: Floats) -> float:
        """The penalty at x."""
        return self.ungrouped.value(self.terms.sizes(x))

    def remainder(self, x: Floats) -> tuple[Floats, Floats]:
        """The exact slope, and for every direction the curvature along the term."""
        slope, bend = self.ungrouped.remainder(self.terms.sizes(x))
        return slope * self._direction(x), bend

    def thresholds(self, x: Floats, slope: Floats) -> Floats:
        """A term's l1 is shared out along x, or where x is zero, along the slope."""
        along = np.where(self.terms.whole(x != 0), x, slope)
        return self.l1 * np.where(self.terms.whole(along != 0), np.abs(self._direction(along)), 1)

    def _direction(self, x: Floats) -> Floats:
        return x / np.maximum(self.terms.sizes(x), 1e-300)


class PenaltyFamily:
    """A penalty on each standardized coefficient. A new one is a subclass with a `shape`.

    Attributes:
        mix: The penalty's share, the rest being ridge. With None, the search tries its `mixes`.

    Examples:
        This is the lasso, written as a new penalty.

        >>> import simstudy
        >>> class Absolute(simstudy.PenaltyFamily):
        ...     def shape(self, size, lam, information):
        ...         return lam * size, lam, 0 * size
        >>> cohort = simstudy.draw("B.1", n_train=300)
        >>> simstudy.fit(cohort, covariates=["x1", "x2"], penalty=Absolute(), knots=3).converged
        True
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

    def _bent(self, net: PenaltyFunction, information: Floats) -> PenaltyFunction:
        """The elastic net `net`, with its l1 part given this family's shape."""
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
    """The paper's penalty. The lasso and ridge are its cases with a fixed mix."""

    name, mix = "elastic_net", None

    def _bent(self, net: PenaltyFunction, information: Floats) -> PenaltyFunction:
        return net


class _Lasso(ElasticNet):
    name, mix = "lasso", 1.0  # type: ignore[assignment]


class _Ridge(ElasticNet):
    name, mix = "ridge", 0.0  # type: ignore[assignment]


class _NoPenalty(_Ridge):
    name = "none"


@dataclass(frozen=True)
class _Mcp(PenaltyFamily):
    """The minimax concave penalty.

    Gamma is defined for a loss of unit curvature. Against a summed log-likelihood, whose curvature
    is in the hundreds, the penalty could not be told from the lasso. So it is scaled to suit.
    """

    gamma: float = 3.0
    name, mix, least_gamma = "mcp", None, 1.0

    def __post_init__(self) -> None:
        if self.gamma <= self.least_gamma:
            raise InputError(
                f"gamma must be above {self.least_gamma:g} for {self.name}, not {self.gamma!r}"
            )

    def _bent(self, net: PenaltyFunction, information: Floats) -> PenaltyFunction:
        flat = self.gamma * net.l1 / information
        return FoldedConcave(net.l1, net.ridge, np.zeros_like(flat), flat)


@dataclass(frozen=True)
class _Scad(_Mcp):
    """The smoothly clipped absolute deviation, scaled as MCP is."""

    gamma: float = 3.7
    name, least_gamma = "scad", 2.0

    def _bent(self, net: PenaltyFunction, information: Floats) -> PenaltyFunction:
        flat = self.gamma * net.l1 / information
        return FoldedConcave(net.l1, net.ridge, net.l1 / information, flat)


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


def penalty_at(
    family: PenaltyFamily, lambdas: Floats, mix: float, information: Floats, terms: Terms
) -> PenaltyFunction:
    """A family's penalty, given each parameter's lambda and roughly its information."""
    penalty = family._bent(PenaltyFunction(lambdas * mix, lambdas * (1 - mix)), information)
    return Grouped(penalty.l1, penalty.ridge, penalty, terms) if terms.widest > 1 else penalty
