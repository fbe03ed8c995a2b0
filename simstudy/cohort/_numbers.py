"""A column stored as plain numbers. Most of a large cohort is, so it is read without a copy."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from simstudy.arrays import Bools, Floats, Ints
from simstudy.cohort.values import ANSWERS, Code, Column, Declared, to_number

_Step = tuple[str, Any]  # "take" or "blank", and its rows
_UNDECLARED = Declared()


class NumberColumn(Column):
    """Behaves as `Column.of(series)`, which keeps several arrays as long as the column.

    This keeps the table's own numbers, and the rows taken or blanked since. The other is made only
    if the values are wanted as text or as levels.
    """

    def __init__(self, series: pd.Series, steps: tuple[_Step, ...] = ()) -> None:
        vars(self).update(name=str(series.name), _series=series, _steps=steps)

    _series: pd.Series
    _steps: tuple[_Step, ...]

    @cached_property
    def _parsed(self) -> Column:
        column = Column.of(self._series)
        for method, rows in self._steps:
            column = getattr(column, method)(rows)
        return column

    index = property(lambda self: self._parsed.index)  # type: ignore[assignment]
    cells = property(lambda self: self._parsed.cells)  # type: ignore[assignment]
    distinct = property(lambda self: self._parsed.distinct)  # type: ignore[assignment]
    declared = property(lambda _: _UNDECLARED)  # type: ignore[assignment]
    is_numeric = property(lambda _: True)  # type: ignore[assignment]
    is_worded = property(lambda _: False)  # type: ignore[assignment]

    @property
    def unchanged(self) -> bool:
        """Whether it is still the table's own column, row for row."""
        return not self._steps

    def __len__(self) -> int:
        taken = [rows for method, rows in self._steps if method == "take"]
        if not taken:
            return len(self._series)
        return int(np.count_nonzero(taken[-1])) if taken[-1].dtype == bool else len(taken[-1])

    def take(self, rows: Ints | Bools) -> Column:
        """The column at these places."""
        everyone = rows.dtype == bool and rows.all()
        return self if everyone else NumberColumn(self._series, (*self._steps, ("take", rows)))

    def blank(self, rows: Bools) -> Column:
        """The column with these rows missing."""
        return NumberColumn(self._series, (*self._steps, ("blank", rows))) if rows.any() else self

    @cached_property
    def _stored(self) -> Any:
        plain = isinstance(self._series.dtype, np.dtype)
        return self._series.to_numpy() if plain else self._series.array

    @property
    def numbers(self) -> Floats:
        """NaN where a cell is missing. It may be the table's own array: do not change it."""
        values = self._stored
        if not isinstance(values, np.ndarray):
            values = values.to_numpy(dtype=float, na_value=np.nan)
        for method, rows in self._steps:
            values = values[rows] if method == "take" else np.where(rows, np.nan, values)
        return np.asarray(values, dtype=float)

    identities = numbers  # type: ignore[assignment]

    @cached_property
    def _summary(self) -> tuple[float, float, bool]:
        """The least and the greatest number, and whether any is missing."""
        numbers = np.ascontiguousarray(self.numbers)
        if np.isnan(low := numbers.min(initial=np.inf)):
            return *super().limits, True
        return low, numbers.max(initial=-np.inf), False

    @property
    def limits(self) -> tuple[float, float]:
        """The least and the greatest number."""
        return self._summary[:2]

    @property
    def missing(self) -> Bools:
        """Where there is no value."""
        return np.isnan(self.numbers) if self._summary[2] else np.zeros(len(self), dtype=bool)

    @property
    def dated(self) -> Bools:
        """No cell is a date."""
        return np.zeros(len(self), dtype=bool)

    @property
    def answers(self) -> Floats:
        """1 and 0 as they are, and NaN for anything else."""
        numbers = self.numbers
        return np.where((numbers == 0) | (numbers == 1), numbers, np.nan)

    @property
    def is_yes_no(self) -> bool:
        """Whether it has only 0 and 1."""
        low, high = self.limits
        return not (low < 0 or high > 1) and super().is_yes_no

    @cached_property
    def variety(self) -> int:  # type: ignore[override]
        """How many different values occur."""
        return int(np.sum(~np.isnan(pd.unique(self.numbers))))

    def holds(self, codes: Iterable[Code]) -> Bools:
        """Where a cell is one of `codes`."""
        found = np.zeros(len(self), dtype=bool)
        for code in codes:
            if not isinstance(code, str):
                found |= (code[0] <= self.numbers) & (self.numbers <= code[1])
            elif code.casefold() in ("true", "false"):  # as YAML reads yes and no
                found |= self.numbers == ANSWERS[code.casefold()]
            elif not np.isnan(number := to_number(code)):
                found |= self.numbers == number
        return found

    def as_numbers(self, advice: str = "") -> Floats:
        """The numbers, NaN where missing."""
        return self.numbers
