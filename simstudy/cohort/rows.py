"""Messages that name the rows at fault."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from simstudy.arrays import Bools
from simstudy.errors import InputError


class DataWarning(UserWarning):
    """Something in the data was left out, assumed, or cannot be estimated well."""


def listing(items: Iterable[object], most: int = 8) -> str:
    """'a, b, c', cut short as 'a, b and 7 more'."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def quoted(names: Iterable[object], most: int = 8) -> str:
    return listing((f"'{name}'" for name in names), most)


def name_rows(index: pd.Index, rows: Bools) -> str:
    """'row 3' or 'rows 3, 8' by index label; the index of a text file counts its lines."""
    word = "line" if index.name == "line" else "row"
    return f"{word}{'s' if np.sum(rows) > 1 else ''} {listing(index[np.asarray(rows)])}"


def refuse_values(column: pd.Series, rows: Bools, problem: str, advice: str = "") -> None:
    """Raise if any of `rows` is set, showing the values found there."""
    if np.any(rows):
        values = quoted(column[np.asarray(rows)].astype(str).unique(), most=3)
        place = name_rows(column.index, rows)
        raise InputError(f"Column '{column.name}' {problem} in {place}: {values}. {advice}".strip())
