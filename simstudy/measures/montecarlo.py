"""Means over replicates with their Monte Carlo standard errors (MCSE).

The formulas are those of table 6 in Morris, White and Crowther (2019). Replicates are the
independent units, so with fewer than two an MCSE is NaN.

    a fit has one value, and a table a row for each group of fits     `Groups`
    a fit has several values, such as an interval a covariate          `clustered_mean`
    two methods are compared on the same replicates                    `Tally`
"""

from dataclasses import dataclass
from functools import cached_property
from math import ceil
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.typing import SeriesGroupBy
from scipy.special import stdtrit

from simstudy.arrays import Bools, Floats, Ints
from simstudy.model.freedom import Z95

# A difference that is the same in every replicate has no MCSE. The sign test needs this many.
_FEWEST_ALIKE = 6


class Measured(NamedTuple):
    """A measure and its MCSE, for each group of fits."""

    value: pd.Series
    mcse: pd.Series


def tabulate(index: pd.Index, **columns: Any) -> pd.DataFrame:
    """A row for each key in `index`. A `Measured` fills two columns: NAME and NAME_mcse."""
    table: dict[str, Any] = {}
    for name, column in columns.items():
        is_pair = isinstance(column, Measured)
        table |= {name: column.value, f"{name}_mcse": column.mcse} if is_pair else {name: column}
    return pd.DataFrame(table, index).reset_index()


def describe(values: SeriesGroupBy) -> pd.DataFrame:
    """n, mean, sd and the mean's MCSE in each group, leaving out NaN."""
    table = values.agg(n="count", mean="mean", sd="std")
    return table.assign(mcse=table["sd"] / np.sqrt(table["n"]))


class Groups:
    """A table with a row a fit, summarized for each key in `index`, whose names are its columns.

    Each summary is over the fits in which its column is not NaN.
    """

    def __init__(self, fits: pd.DataFrame, index: pd.Index) -> None:
        self._groups, self._index = fits.groupby(list(index.names)), index
        self._described: dict[str, pd.DataFrame] = {}

    def size(self) -> pd.Series:
        """The number of fits."""
        return self._groups.size().reindex(self._index, fill_value=0)

    def n(self, column: str) -> pd.Series:
        """The number of fits that have a value."""
        return self._describe(column)["n"].fillna(0).astype(int)

    def mean(self, column: str) -> Measured:
        """The mean."""
        return Measured(self._describe(column)["mean"], self._describe(column)["mcse"])

    def share(self, column: str) -> Measured:
        """The mean of values that are 0 or 1."""
        return proportion(self.mean(column).value, self.n(column))

    def sd(self, column: str) -> Measured:
        """The standard deviation. That of estimates is their empirical standard error."""
        sd, n = self._describe(column)["sd"], self.n(column)
        return Measured(sd, sd / np.sqrt(2 * (n.where(n > 1) - 1)))

    def root_mean(self, column: str) -> Measured:
        """The root of the mean. That of estimated variances is the model's standard error."""
        mean, mcse = self.mean(column)
        return Measured(np.sqrt(mean), mcse / (2 * np.sqrt(mean)))

    def mean_with_zeros(self, column: str, zeros: pd.Series) -> Measured:
        """The mean once each group is joined by so many `zeros`."""
        count, mean, sd = (self._describe(column)[name].fillna(0) for name in ("n", "mean", "sd"))
        n = count + zeros
        share = count / n.where(n > 0)
        squares = (count - 1).clip(lower=0) * sd**2 + share * zeros * mean**2
        return Measured(share * mean, np.sqrt(squares / (n * (n - 1)).where(n > 1)))

    def _describe(self, column: str) -> pd.DataFrame:
        if column not in self._described:
            self._described[column] = describe(self._groups[column]).reindex(self._index)
        return self._described[column]


def proportion(share: pd.Series, n: pd.Series) -> Measured:
    """A share p of n replicates, whose MCSE is sqrt(p (1 - p) / n)."""
    return Measured(share, np.sqrt(share * (1 - share) / n.where(n > 1)))


def margin(mcse: pd.Series, n: pd.Series) -> pd.Series:
    """Half the width of a mean's 95% Monte Carlo interval, by Student's t."""
    return mcse * _t_quantile(n.to_numpy(float))


def _t_quantile(n: Floats | Ints) -> Floats:
    """The 97.5% point of Student's t for a mean of `n` replicates."""
    return stdtrit(np.where(n > 1, n - 1, np.nan), 0.975)


def ratio_and_mcse(top: Floats, bottom: Floats) -> tuple[float, float]:
    """sum(top) / sum(bottom) from one pair a replicate, and its delta-method MCSE."""
    n, total = len(top), bottom.sum()
    if total == 0:
        return np.nan, np.nan
    ratio = top.sum() / total
    if n < 2 or not np.isfinite(ratio):
        return ratio, np.nan
    return ratio, np.sqrt(n / (n - 1) * np.sum((top - ratio * bottom) ** 2)) / total


def clustered_mean(values: Floats | Bools, replicate: Ints) -> tuple[float, float]:
    """The mean of values of which several may share a replicate, and its MCSE."""
    sizes = np.bincount(replicate)
    sums = np.bincount(replicate, weights=values).astype(float)
    return ratio_and_mcse(sums[sizes > 0], sizes[sizes > 0].astype(float))


def clustered_median(values: Floats, replicate: Ints) -> tuple[float, float]:
    """The median and its MCSE, by Woodruff's method: from the MCSE of the share below it."""
    if len(values) == 0:
        return np.nan, np.nan
    ordered, n = np.sort(values), len(values)
    median = float(ordered[(n - 1) // 2] + ordered[n // 2]) / 2
    _, spread = clustered_mean(values <= median, replicate)
    if np.isnan(spread) or np.isinf(median):
        return median, np.nan
    shares = 0.5 - Z95 * spread, 0.5 + Z95 * spread
    low, high = (ordered[min(max(ceil(share * n), 1), n) - 1] for share in shares)
    return median, (high - low) / (2 * Z95)


@dataclass(frozen=True, eq=False)
class Tally:
    """`top` and `bottom` are rows x replicates, and a row's mean is sum(top) / sum(bottom).

    A plain mean has `bottom` 1. Coverage has the number of intervals that cover over the number of
    intervals. `top` is NaN where a fit has no value.
    """

    top: Floats
    bottom: Floats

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


def beats(a: Tally, b: Tally, ideal: float) -> Bools:
    """For paired rows, whether a's mean is nearer than b's to `ideal`, beyond Monte Carlo error.

    `ideal` is -inf if lower is better and inf if higher is. Otherwise b must lie clearly beyond
    both a and a's mirror image in `ideal`, so that being on opposite sides of it wins nothing.
    """
    if np.isinf(ideal):
        gaps = [(np.sign(ideal) * (a.mean - b.mean), a.mcse(b.influence))]
    else:
        side = np.sign(b.mean - ideal)
        gaps = [
            (side * (b.mean - a.mean), a.mcse(b.influence)),
            (side * (b.mean + a.mean - 2 * ideal), a.mcse(-b.influence)),
        ]
    clear = [
        (gap > _t_quantile(a.n) * mcse) & ((mcse > 1e-9 * gap) | (a.n >= _FEWEST_ALIKE))
        for gap, mcse in gaps
    ]
    return np.all(clear, axis=0)
