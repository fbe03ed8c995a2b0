"""Readers of the binary formats. The rarer libraries are imported only when needed."""

import importlib
import warnings
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.parquet

from simstudy.cohort.columns import match_column
from simstudy.cohort.limits import MAX_ROWS, MAX_VALUES, check_size
from simstudy.cohort.rows import quoted
from simstudy.errors import InputError

STATISTICAL = {".dta": "dta", ".sas7bdat": "sas7bdat", ".xpt": "xport", ".sav": "sav"}


def _library(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(f"This format needs {name}: install simstudy[formats].") from None


def _choose(tables: dict[str, Any], wanted: str | None) -> Any:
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
        book = _library("openpyxl").load_workbook(file, read_only=True, data_only=True)
        sheets = {}
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs record them wrongly
            if any(any(row) for row in sheet.iter_rows(values_only=True)):
                sheets[sheet.title] = sheet
        rows = {}
        for number, row in enumerate(_choose(sheets, table).iter_rows(values_only=True), start=1):
            if any(cell is not None for cell in row):
                rows[number] = row
                if len(rows) > min(MAX_ROWS, MAX_VALUES // len(row)):
                    check_size(len(rows) - 1, len(row), "The part read so far")
        return rows


def read_parquet(path: Path) -> pd.DataFrame:
    size = pyarrow.parquet.read_metadata(path)
    check_size(size.num_rows, size.num_columns)
    frame = pd.read_parquet(path)
    return frame.reset_index(drop=not any(frame.index.names))


def read_statistical(path: Path, encoding: str | None) -> pd.DataFrame:
    """Stata, SAS and SPSS. Fully labelled codes become factors, except 0/1 indicators."""
    read = getattr(_library("pyreadstat"), f"read_{STATISTICAL[path.suffix.lower()]}")
    _, meta = read(str(path), metadataonly=True, encoding=encoding)
    check_size(meta.number_rows or 0, meta.number_columns)
    frame, meta = read(str(path), encoding=encoding)
    for name, names in meta.variable_value_labels.items():
        codes = sorted(frame[name].dropna().unique())
        if set(codes) <= set(names) and not set(codes) <= {0, 1}:
            levels = list(dict.fromkeys(names[code] for code in codes))
            frame[name] = pd.Categorical(frame[name].map(names), categories=levels)
    return frame


def read_r(path: Path, table: str | None) -> pd.DataFrame:
    rdata = _library("rdata")
    # Without these, R's dates would pass for plain numbers.
    classes = dict(rdata.conversion.DEFAULT_CLASS_MAP) | {
        "Date": lambda days, _: pd.to_datetime(np.ma.filled(days * 1.0, np.nan), unit="D"),
        "POSIXct": lambda seconds, _: pd.to_datetime(np.ma.filled(seconds * 1.0, np.nan), unit="s"),
    }
    with warnings.catch_warnings(), np.errstate(invalid="ignore"):
        warnings.simplefilter("ignore", UserWarning)  # about classes such as tibble's
        content = rdata.read_rds(path, constructor_dict=classes, default_encoding="utf-8")
    objects = content if isinstance(content, dict) else {table or path.stem: content}
    frames = {str(name): item for name, item in objects.items() if isinstance(item, pd.DataFrame)}
    frame = _choose(frames, table)
    for name in frame.select_dtypes(float):  # R's NA is a NaN that warns at every use
        frame[name] = frame[name].where(frame[name].notna())
    return frame
