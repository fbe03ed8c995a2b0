"""A correlation matrix as people save it: with or without names, whole or as one triangle."""

from typing import Any

import numpy as np
import pandas as pd

from simstudy.arrays import Floats
from simstudy.errors import InputError
from simstudy.simulate.covariates import NamedMatrix
from simstudy.simulate.generators.base import numbered_names

ROUNDING = 1e-6
DECIMALS = 12  # a spreadsheet keeps fewer digits than a text file, and should give the same id


def correlation_matrix(table: Any) -> NamedMatrix:
    """From a DataFrame or an array. Its cells may include a row and a column of names."""
    try:
        frame = pd.DataFrame(table).dropna(axis="columns", how="all")
    except (TypeError, ValueError):
        raise InputError("it should be a file, or a square table of numbers") from None
    cells = pd.DataFrame([list(frame.columns), *frame.to_numpy(dtype=object)], dtype=object)
    numbers = cells.apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float)
    # The matrix is the square that ends at the last number: a title or a note may surround it.
    bottom = max(np.flatnonzero(np.isfinite(numbers).any(axis=1)), default=0) + 1
    has_row_names = cells.shape[1] > 1 and _are_labels(numbers[1:bottom, 0])
    size = cells.shape[1] - has_row_names
    top = bottom - size
    if size == 0 or top < 1 or (top > 1 and not _are_labels(numbers[top - 1])):
        rows = np.isfinite(numbers[1:, has_row_names:]).any(axis=1).sum()
        raise InputError(f"it should be square, but has {rows} rows of numbers and {size} columns")
    block = np.s_[top:bottom, int(has_row_names) :]
    if (texts := np.argwhere(cells.notna().to_numpy()[block] & np.isnan(numbers[block]))).size:
        raise InputError(
            f"{_place(*texts[0])} is {cells.to_numpy()[block][*texts[0]]!r}, no number"
        )
    for labels in (cells.iloc[top - 1].dropna()[-size:], cells.iloc[top:bottom, 0]):
        names = tuple(name for name in labels if isinstance(name, str) and not name.isdecimal())
        if len(set(names)) == size:
            return NamedMatrix(names, _checked(numbers[block]))
    return NamedMatrix(numbered_names(size), _checked(numbers[block]))


def _are_labels(numbers: Floats) -> bool:
    """Whether cells, as numbers, are text or a numbering, which no line of correlations is."""
    found = numbers[np.isfinite(numbers)].tolist()
    return found in ([], [0, 1]) or (max(found) > 1 and all(x.is_integer() for x in found))


def _checked(values: Floats) -> Floats:
    values = np.where(np.isnan(values), values.T, values)
    faults = {
        "is empty": np.isnan(values),
        "should be 1, on the diagonal": np.diag(np.abs(np.diag(values) - 1) > ROUNDING),
        "is not between -1 and 1": np.abs(values) > 1 + ROUNDING,
        "differs from its mirror image": np.abs(values - values.T) > ROUNDING,
    }
    for fault, cells in faults.items():
        if cells.any():
            place = tuple(np.argwhere(cells)[0])
            value = "" if np.isnan(values[place]) else f" ({values[place]:g})"
            raise InputError(f"{_place(*place)}{value} {fault}")
    values = np.round((values + values.T) / 2, DECIMALS)
    if (smallest := np.linalg.eigvalsh(values)[0]) < 1e-10:
        raise InputError(
            f"it is not positive definite (its smallest eigenvalue is {smallest:.2g}): the "
            "correlations contradict each other, or one covariate is a sum of others"
        )
    return values


def _place(row: int, column: int) -> str:
    return f"row {row + 1}, column {column + 1} of the matrix"
