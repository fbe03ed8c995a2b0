"""Monte Carlo standard errors (MCSE), after Morris, White and Crowther (2019).

Replicates are the independent units. With fewer than two, an MCSE is NaN.
"""

from math import ceil

import numpy as np
import pandas as pd
from pandas.api.typing import SeriesGroupBy
from scipy.special import stdtrit

from simstudy.arrays import Bools, Floats, Ints
from simstudy.model.inference.intervals import Z95


def describe(values: SeriesGroupBy) -> pd.DataFrame:
    """n, mean, sd and the mean's MCSE in each group, leaving out NaN."""
    table = values.agg(n="count", mean="mean", sd="std")
    return table.assign(mcse=table["sd"] / np.sqrt(table["n"]))


def proportion_mcse(share: pd.Series, n: pd.Series) -> pd.Series:
    """sqrt(p (1 - p) / n)."""
    return np.sqrt(share * (1 - share) / n.where(n > 1))


def margin(mcse: pd.Series, n: pd.Series) -> pd.Series:
    """Half the width of a mean's 95% Monte Carlo interval, by Student's t."""
    return mcse * t_quantile(n.to_numpy(float))


def t_quantile(n: Floats | Ints) -> Floats:
    """The 97.5% point of Student's t for a mean of `n` replicates."""
    return stdtrit(np.where(n > 1, n - 1, np.nan), 0.975)


def mean_and_mcse(values: Floats) -> tuple[float, float]:
    """The mean of one value a replicate, and its MCSE."""
    return ratio_and_mcse(values, np.ones(len(values)))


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
