"""Readers of Excel and Parquet files. The rarer libraries are imported only when needed."""

import importlib
import warnings
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.parquet

from simstudy.arrays import Floats
from simstudy.cohort.columns import match_column
from simstudy.cohort.limits import check_memory, check_size
from simstudy.cohort.rows import quoted
from simstudy.errors import InputError

_PIECE_VALUES = 2_000_000  # of a Parquet file, read at once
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
    with pyarrow.parquet.ParquetFile(path) as file:
        rows, schema = file.metadata.num_rows, file.schema_arrow
        check_size(rows, file.metadata.num_columns)
        check_memory(1.3 * 8 * rows * file.metadata.num_columns, "Reading it")
        floats = _plain_floats(schema) if rows * len(schema) > _PIECE_VALUES else []
        # pandas would hold the whole table twice, so the floats are read a few at a time.
        block, step = np.empty((len(floats), rows)), max(1, _PIECE_VALUES // max(rows, 1))
        for first in range(0, len(floats), step):
            for j, column in enumerate(file.read(floats[first : first + step]).columns, first):
                block[j] = column.to_numpy()
    taken = set(floats)
    rest = [name for name in schema.names if name not in taken] if floats else None
    frame = pd.read_parquet(path, columns=rest)
    indexed = [name for name in frame.index.names if name] if any(frame.index.names) else []
    frame = frame.reset_index(drop=not indexed)
    if not floats:
        return frame
    place = {name: j for j, name in enumerate(dict.fromkeys([*indexed, *schema.names]))}
    names = [*floats, *map(str, frame.columns)]
    others = {place.setdefault(str(n), len(place)): frame[n] for n in frame}
    whole = with_block(block, [place[name] for name in floats], others, pd.RangeIndex(rows))
    whole = whole.set_axis(sorted(names, key=place.__getitem__), axis="columns")
    whole.attrs = frame.attrs
    return whole


def _plain_floats(schema: Any) -> list[str]:
    """The float64 columns that are no index. None, if the names are not simply one a column."""
    pandas = schema.pandas_metadata or {}
    if len(set(schema.names)) < len(schema) or len(pandas.get("column_indexes", ())) > 1:
        return []
    index = pandas.get("index_columns", ())
    return [one.name for one in schema if one.type == "double" and one.name not in index]


def with_block(
    block: Floats, places: list[int], others: dict[int, pd.Series], index: pd.Index
) -> pd.DataFrame:
    """A table whose columns are numbered: the rows of `block` at `places`, and the `others`.
    The block is not copied."""
    floats = pd.DataFrame(block.T, index, places, copy=False)
    frame = pd.concat([floats, *(own.rename(j) for j, own in others.items())], axis="columns")
    return frame[sorted(frame.columns)]
