"""A user's DataFrame, whose columns are parsed when first used and never again."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from simstudy.cohort.columns import find_column, with_text_names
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
            self._parsed[name] = Column.of(self._frame[name], declared or None)
        return self._parsed[name]

    def find(self, wanted: Iterable[str] | str, setting: str) -> list[str]:
        """The columns that a setting names, as the table spells them."""
        wanted = [wanted] if isinstance(wanted, str) else wanted
        found = (find_column(self.names, name, f"named in {setting}") for name in wanted)
        return list(dict.fromkeys(found))
