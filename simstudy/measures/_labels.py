"""A method's result as arrays in the order of the covariates, whatever labels it came with."""

import re
import warnings
from collections.abc import Mapping, Sequence, Set
from typing import Any

import numpy as np
import pandas as pd

from simstudy.arrays import Floats


def in_column_order(values: Any, names: Sequence[str], missing: float) -> Floats:
    """One value a covariate. A Series or dict is read by label, with `missing` for those it lacks.

    Raises ValueError if the labels do not say which covariate is meant.
    """
    if not isinstance(values, pd.Series | Mapping):
        return np.asarray(values, float)
    labels, numbers = list(values.keys()), [value for _, value in values.items()]
    ordered = np.full(len(names), missing)
    ordered[_columns(labels, names)] = np.asarray(numbers, float)
    return ordered


def listed_names(values: Any) -> dict[Any, bool] | None:
    """A selection that lists covariates by name, as a mapping; None if it is of another form."""
    if isinstance(values, str):
        return {values: True}
    is_array = isinstance(values, np.ndarray) and values.ndim == 1 and values.dtype.kind in "OU"
    is_listing = is_array or isinstance(values, list | tuple | Set | pd.Index | pd.Series)
    if is_listing and all(isinstance(value, str) for value in values):
        return dict.fromkeys(values, True)
    return None


def _columns(labels: list[Any], names: Sequence[str]) -> list[int]:
    count, column_of = len(names), {name: j for j, name in enumerate(names)}
    if len(set(labels)) < len(labels):
        twice = next(label for label in labels if labels.count(label) > 1)
        if len(set(labels)) > 1 or len(labels) != count or twice in column_of:
            raise ValueError(f"has the label {twice!r} twice")
    if all(label in column_of for label in labels):
        return [column_of[label] for label in labels]
    if (numbered := _numbered(labels, count)) is not None:
        return numbered
    unknown = next(label for label in labels if label not in column_of)
    in_place = all(column_of.get(label, j) == j for j, label in enumerate(labels))
    if len(labels) != count or not in_place or unknown == "(Intercept)":
        shown = ", ".join([*names[:3], "..."] if count > 3 else names)
        raise ValueError(f"has the label {unknown!r}, which is no covariate's name ({shown})")
    warnings.warn(
        f"{unknown!r} is no covariate's name, so values are read in the order of the columns",
        stacklevel=2,
    )
    return list(range(count))


def _numbered(labels: list[Any], count: int) -> list[int] | None:
    """The columns of labels such as 0, 1, 2 or V1, V2, V3, if it is clear where they begin."""
    found = [re.fullmatch(r"(.*?)([0-9]+)", str(label)) for label in labels]
    parts = [(match[1], int(match[2])) for match in found if match]
    if len(parts) < len(labels) or len({prefix for prefix, _ in parts}) != 1:
        return None
    numbers = [number for _, number in parts]
    for first in (0, 1):
        if sorted(numbers) == list(range(first, first + count)):
            return [number - first for number in numbers]
    # Some of the columns of `pd.DataFrame(sample.covariates)`.
    are_positions = all(isinstance(label, int | np.integer) for label in labels)
    return numbers if are_positions and not parts[0][0] and max(numbers) < count else None
