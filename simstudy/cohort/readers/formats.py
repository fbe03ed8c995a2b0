"""Readers of Excel and Parquet files. The rarer libraries are imported only when needed."""

import importlib
import warnings
from pathlib import Path
from types import ModuleType
from typing import Any

import pandas as pd
import pyarrow.parquet

from simstudy.cohort.columns import match_column
from simstudy.cohort.limits import check_memory, check_size
from simstudy.cohort.rows import quoted
from simstudy.errors import InputError

_CELL_BYTES = 60  # to give a type to each of a sheet's cells


def library(name: str) -> ModuleType:
    """An optional dependency."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(f"This format needs the package {name}: pip install {name}") from None


def choose_table(tables: dict[str, Any], wanted: str | None) -> Any:
    """The sheet or R object that file.table names, or else the only one."""
    if not tables:
        raise InputError("It holds no table.")
    if wanted is None and len(tables) == 1:
        return next(iter(tables.values()))
    name = None if wanted is None else match_column(tables, wanted)
    if name is None:
        raise InputError(f"It holds the tables {quoted(tables)}. Choose one with file.table.")
    return tables[name]


def read_sheet(path: Path, table: str | None) -> dict[int, tuple]:
    """The cells of each row by its number."""
    with warnings.catch_warnings(), path.open("rb") as file:
        warnings.simplefilter("ignore", UserWarning)  # about styles, which hold no data
        book = library("openpyxl").load_workbook(file, read_only=True, data_only=True)
        sheets = {}
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs record them wrongly
            if any(any(row) for row in sheet.iter_rows(values_only=True)):
                sheets[sheet.title] = sheet
        rows = {}
        for number, row in enumerate(
            choose_table(sheets, table).iter_rows(values_only=True), start=1
        ):
            if any(cell is not None for cell in row):
                rows[number] = row
                if len(rows) % 1000 == 0:
                    check_size(len(rows) - 1, len(row), "The part read so far")
                    check_memory(_CELL_BYTES * len(rows) * len(row), "The part read so far")
        return rows


def read_parquet(path: Path) -> pd.DataFrame:
    """A named index becomes a column."""
    size = pyarrow.parquet.read_metadata(path)
    check_size(size.num_rows, size.num_columns)
    check_memory(2 * 8 * size.num_rows * size.num_columns, "Reading it")
    frame = pd.read_parquet(path)
    pyarrow.default_memory_pool().release_unused()  # as much again as the table
    return frame.reset_index(drop=not any(frame.index.names))
