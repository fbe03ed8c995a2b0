"""What a user's generator returns is read by its labels where it has any, and else by position."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from simstudy.cohort.outcome import TRANSITIONS
from simstudy.cohort.rows import quoted
from simstudy.errors import InputError

_TIMES = ("onset", "death")


def by_subject(values: Any, covariates: Any, what: str) -> Any:
    """A Series or DataFrame in the order of the rows of `covariates`, if it has their labels."""
    if not (isinstance(values, pd.Series | pd.DataFrame) and isinstance(covariates, pd.DataFrame)):
        return values
    own, rows = values.index, covariates.index
    if _is_default(own) or own.equals(rows) or set(own) != set(rows):
        return values
    if not (own.is_unique and rows.is_unique):
        raise InputError(
            f"{what} has the row labels of covariates in another order, and some are repeated; "
            "call reset_index(drop=True) on the covariates before using them"
        )
    return values.loc[rows]


def by_transition(effects: Any) -> Any:
    """A DataFrame of effects as a dict, whether the transitions are its columns or its rows."""
    if isinstance(effects, pd.DataFrame):
        table = effects if set(effects.columns) <= set(TRANSITIONS) else effects.T
        return dict(table.items())
    return effects


def by_covariate(effects: Any, names: tuple[str, ...], what: str) -> Any:
    """One transition's effects in the order of `names`, with 0 for a name that is left out."""
    if isinstance(effects, pd.DataFrame) and 1 in effects.shape:
        is_row = len(effects) == 1 and str(effects.index[0]) not in names
        effects = effects.iloc[0] if is_row else effects.iloc[:, 0]
    if isinstance(effects, pd.Series):
        # The numbers 0, 1, ... are positions, unless they are what the covariates are called.
        if _is_default(effects.index) and not set(map(str, effects.index)) <= set(names):
            return effects
    elif not isinstance(effects, Mapping):
        return effects
    given = {str(name): effect for name, effect in effects.items()}
    if len(given) < len(effects):
        raise InputError(f"{what} names a covariate twice")
    if unknown := sorted(given.keys() - set(names)):
        raise InputError(f"{what} has {quoted(unknown)}; covariates are {quoted(names)}")
    return [given.get(name, 0.0) for name in names]


def onset_and_death(times: Any) -> tuple[Any, Any]:
    """From a pair, or from a DataFrame, dict or named tuple that has these two names."""
    if isinstance(times, tuple | list) and len(times) == 2:
        names = getattr(times, "_fields", None) or [getattr(one, "name", None) for one in times]
        is_reversed = tuple(names) == _TIMES[::-1]
        return (times[1], times[0]) if is_reversed else (times[0], times[1])
    if isinstance(times, Mapping | pd.DataFrame) and set(_TIMES) <= set(times):
        return times["onset"], times["death"]
    raise InputError("events should return two arrays: onset, death")


def column_names(covariates: Any) -> tuple[str, ...] | None:
    """Those of a pandas or polars DataFrame, or None if its columns only have positions."""
    columns = getattr(covariates, "columns", ())
    is_named = isinstance(columns, list) and all(isinstance(name, str) for name in columns)
    if not (is_named or isinstance(columns, pd.Index)) or isinstance(columns, pd.RangeIndex):
        return None
    return tuple(map(str, columns))


def _is_default(index: pd.Index) -> bool:
    return np.array_equal(index, np.arange(len(index)))
