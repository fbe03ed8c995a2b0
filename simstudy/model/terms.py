"""Runs of coefficients that are selected together, such as a factor's or a spline's."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from simstudy.arrays import Bools, Floats, Ints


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
