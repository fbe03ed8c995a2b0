"""Numbers as people read them. A missing value is a dash."""

from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

MISSING = "\N{EN DASH}"
BEST = "\N{BLACK STAR}"  # before a value that is the best of its rivals
MSEP_SCALE = 1000
ABBREVIATIONS = "MCSE: Monte Carlo standard error; n: replicates."


def fixed(value: float, digits: int) -> str:
    """With that many decimals, unless it is huge."""
    if pd.isna(value):
        return MISSING
    if abs(value) >= 1e6:
        return f"{value:.2g}"
    return f"{value:z.{digits}f}"


def with_error(value: float, error: float, digits: int) -> str:
    """Such as "0.052 (0.003)"."""
    if pd.isna(value):
        return MISSING
    return f"{fixed(value, digits)} ({fixed(error, digits)})"


def column(
    rows: pd.DataFrame, name: str, digits: int, error: str = "", scale: float = 1
) -> list[str]:
    """A measure's values, each with its MCSE, or with the column `error`, in brackets.

    The column gets up to two more digits if its typical error would read as 0 without being 0.
    """
    values, errors = (rows[c].to_numpy(float) * scale for c in (name, error or f"{name}_mcse"))
    positive = np.sort(errors[errors > 1e-12])
    typical = (
        positive[(len(positive) - 1) // 4] if 4 * len(positive) > np.sum(errors >= 0) else np.nan
    )
    digits += sum(typical < 0.5 * 10.0 ** -(digits + extra) for extra in range(2))
    return [with_error(*pair, digits) for pair in zip(values, errors, strict=True)]


def span(values: Iterable[float], text: Callable[[float], str]) -> str:
    """Such as "1.2 to 1.9", or one value if both ends read the same."""
    known = [value for value in values if not np.isnan(value)]
    if not known:
        return MISSING
    low, high = text(min(known)), text(max(known))
    return low if low == high else f"{low} to {high}"


def counted(count: int, noun: str) -> str:
    """Such as "1,200 fits"."""
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def listed(items: Iterable[str], word: str = "and") -> str:
    """Such as "a, b and c"."""
    *first, last = list(items) or [""]
    return f"{', '.join(first)} {word} {last}" if first else last
