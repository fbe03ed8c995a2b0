"""A measure of every fit as one matrix, so that all cells are summarized and compared at once."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from simstudy.arrays import Floats, Ints
from simstudy.cohort.outcome import TRANSITIONS
from simstudy.measures.records import RATES, Records


@dataclass(frozen=True, eq=False)
class Tally:
    """`top` and `bottom` are rows x replicates, and a row's mean is sum(top) / sum(bottom).

    A plain mean has `bottom` 1. Coverage has the number of intervals that cover over the number of
    intervals. `top` is NaN where a fit has no value.
    """

    top: Floats
    bottom: Floats

    @classmethod
    def of(cls, records: Records, fits: pd.DataFrame, column: str) -> Self:
        """Tally a `column` of `fits`, with a row a cell. A fit may have any number of values."""
        fits = fits[fits[column].notna()]
        replicates = np.unique(records.fits["replicate"])
        shape = len(records.cells), len(replicates)
        place = records.cells.index.get_indexer(fits["cell"]) * shape[1]
        place += np.searchsorted(replicates, fits["replicate"])
        top, bottom = (
            np.bincount(place, weights, shape[0] * shape[1]).astype(float).reshape(shape)
            for weights in (fits[column].to_numpy(float), None)
        )
        return cls(np.where(bottom > 0, top, np.nan), bottom)

    def paired(self, ours: Ints, theirs: Ints) -> tuple["Tally", "Tally"]:
        """The rows `ours` and `theirs`, each pair on the replicates in which both have a value."""
        shared = np.isfinite(self.top[ours]) & np.isfinite(self.top[theirs])
        return (
            Tally(np.where(shared, self.top[ours], np.nan), self.bottom[ours]),
            Tally(np.where(shared, self.top[theirs], np.nan), self.bottom[theirs]),
        )

    @cached_property
    def n(self) -> Ints:
        """The number of replicates of each row."""
        return np.count_nonzero(~np.isnan(self.top), axis=1)

    @cached_property
    def mean(self) -> Floats:
        """Each row's mean; NaN for a row without replicates."""
        return np.nansum(self.top, axis=1) / self._total

    @cached_property
    def influence(self) -> Floats:
        """Each replicate's contribution to the error of its row's mean, by the delta method."""
        with np.errstate(invalid="ignore"):
            residuals = self.top - self.mean[:, None] * self.bottom
        return np.where(np.isnan(self.top), 0, residuals) / self._total[:, None]

    def mcse(self, minus: Floats | float = 0.0) -> Floats:
        """The MCSE of each row's mean. Given another tally's `influence`, of their difference."""
        squares = np.sum((self.influence - minus) ** 2, axis=1)
        return np.sqrt(squares * self.n / np.where(self.n > 1, self.n - 1, np.nan))

    @cached_property
    def _total(self) -> Floats:
        total = np.sum(self.bottom, axis=1, where=~np.isnan(self.top))
        return np.where(total != 0, total, np.nan)


def fit_tallies(records: Records) -> dict[tuple[str, str], Tally]:
    """By measure and transition ("" for the whole fit): the scores, the time and the rates."""
    tallies = {
        (name, ""): Tally.of(records, records.scores[records.scores["measure"] == name], "value")
        for name in records.ideals
    }
    tallies["cpu_seconds", ""] = Tally.of(records, records.fits, "cpu_seconds")
    for transition in TRANSITIONS:
        rates = records.rates[records.rates["transition"] == transition]
        tallies |= {(rate, transition): Tally.of(records, rates, rate) for rate in RATES}
    return tallies
