"""A user's DataFrame, whose columns are parsed when first used and never again."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from simstudy.cohort._numbers import NumberColumn
from simstudy.cohort.columns import find_column, fold, with_text_names
from simstudy.cohort.limits import check_size
from simstudy.cohort.values import Column, Declared
from simstudy.settings import checked

# Keys of DataFrame.attrs, where `read_table` leaves what a file says beside its values.
CODEBOOK, DATE_ORDER = "simstudy.codebook", "simstudy.date_order"
RESPELLED = "simstudy.respelled"  # the columns in which different texts became one number


class TypedTable:
    """Typed columns by name."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self._frame = with_text_names(frame)
        check_size(*frame.shape)
        self._codebook: dict[str, dict[str, Any]] = frame.attrs.get(CODEBOOK, {})
        self._frame.attrs = {}  # pandas would copy them into every column
        self._parsed: dict[str, Column] = {}
        self.names: list[str] = list(self._frame.columns)
        self.index: pd.Index = frame.index
        self.date_order: str | None = frame.attrs.get(DATE_ORDER)
        self.respelled: list[str] = frame.attrs.get(RESPELLED, [])

    def __getitem__(self, name: str) -> Column:
        if name not in self._parsed:
            entry = self._codebook.get(name)
            declared = entry and checked(Declared, entry, f"the labels of '{name}'")
            series = self._frame[name]
            plain = not declared and series.dtype.kind in "iuf"
            self._parsed[name] = (
                NumberColumn(series) if plain else Column.of(series, declared or None)
            )
        return self._parsed[name]

    @cached_property
    def _spellings(self) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {}
        for name in self.names:
            found.setdefault(fold(name), []).append(name)
        return found

    def spelled(self, wanted: object, purpose: str) -> str:
        """As `find_column`, without a pass over every name."""
        return find_column(self._spellings.get(fold(wanted), self.names), wanted, purpose)

    def find(self, wanted: Iterable[str] | str, setting: str) -> list[str]:
        """The columns that a setting names, as the table spells them."""
        wanted = [wanted] if isinstance(wanted, str) else wanted
        return list(dict.fromkeys(self.spelled(name, f"named in {setting}") for name in wanted))

    def shared(self, columns: Sequence[Column]) -> pd.DataFrame | None:
        """These columns without a copy, if they are floats that lie end to end in the table.

        pandas copies them if the caller later writes to the table.
        """
        if not columns or not all(isinstance(c, NumberColumn) and c.unchanged for c in columns):
            return None
        first = columns[0].numbers
        for place, column in enumerate(columns):
            numbers = column.numbers
            if numbers.ctypes.data != first.ctypes.data + place * first.nbytes:
                return None
        part = self._frame[[column.name for column in columns]]
        if set(part.dtypes) != {np.dtype(float)}:
            return None
        values = part.to_numpy()
        return part if values.flags.f_contiguous and np.may_share_memory(values, first) else None
