"""Excel, Parquet, Stata, SPSS and SAS files, with their value labels and missing values."""

import importlib
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.parquet

from simstudy.arrays import Floats
from simstudy.cohort.table import CODEBOOK, check_memory, check_size, match_column
from simstudy.cohort.values import ANSWERS, Code, Column, Declared, label, quoted, to_number
from simstudy.errors import InputError

_LARGEST = 1e300  # stands for an open end, which JSON cannot write


def missing_range(low: Any, high: Any) -> Code:
    """A declared missing value, or a range of them."""
    if low == high:
        return label(low)
    return max(float(low), -_LARGEST), min(float(high), _LARGEST)


def spelled(labels: Mapping[Any, Any]) -> dict[str, str]:
    """Value labels by their code as text, without those of a missing value."""
    pairs = ((label(code), label(text)) for code, text in labels.items())
    return {code: text for code, text in pairs if text and code != "nan"}


def apply_codebook(frame: pd.DataFrame, declarations: Mapping[str, Declared]) -> pd.DataFrame:
    """Blank the declared missing values, and make factors of the fully labelled columns but the
    0/1 indicators. The declarations stay in `attrs`, by column."""
    codebook = {}
    for name, declared in declarations.items():
        if declared == Declared():
            continue
        column, names = Column.of(frame[name]), declared.labels
        column = column.blank(column.holds(declared.missing))
        codes = column.levels
        if frame[name].dtype.kind in "iuf":
            codes.sort(key=to_number)
        decoded = bool(codes) and set(codes) <= set(names) and not _is_indicator(codes, names)
        if decoded:
            levels = list(dict.fromkeys(names[code] for code in codes))
            frame[name] = pd.Categorical([names.get(code) for code in column.codes], levels)
        else:
            frame[name] = frame[name].mask(column.missing)
        codebook[label(name)] = asdict(declared) | {"decoded": decoded}
    if codebook:
        frame.attrs[CODEBOOK] = codebook
    return frame


def _is_indicator(codes: Sequence[str], names: Mapping[str, str]) -> bool:
    """Whether the codes are 0 and 1, and their labels do not say that 0 is yes or 1 is no."""
    agree = (ANSWERS.get(names[code].casefold(), int(code)) == int(code) for code in codes)
    return set(codes) <= {"0", "1"} and all(agree)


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


STATISTICAL = {".dta": "dta", ".sas7bdat": "sas7bdat", ".xpt": "xport", ".sav": "sav"}
STATISTICAL |= {".zsav": "sav", ".por": "por"}

# Each package keeps a date as a number, and only its display format tells that it is one.
# Here are those formats, with the number's origin and its unit in seconds.
_STATA = [(r"%-?t?d.*", "1960-01-01", 86400), (r"%-?t[cC].*", "1960-01-01", 1e-3)]
_SPSS = [(r"([AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR)[\d.]*", "1582-10-14", 1)]
_SAS = [
    (r"(DATETIME|DATEAMPM|MDYAMPM|NLDATM\D*|DT\D+|(E|B|IS)8601D[NTXZ])[\d.]*", "1960-01-01", 1),
    (
        r"(DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|(E|B|IS)8601DA|MONYY|YYMON|JULIAN"
        r"|(WORD|WEEK)DAT[EX]|NLDATE\D*|EURDF(DD|DE|MY|WDX|WKX))[\d.]*",
        "1960-01-01",
        86400,
    ),
]
_SAS_OTHER = r"(\$.*|(BEST|COMMA|DOLLAR|EURO|NUM)[DX]?|PERCENTN?|NL\D+|TIME|HHMM|TOD|[DEFZ])?[\d.]*"


def read_statistical(path: Path, encoding: str | None) -> pd.DataFrame:
    """The table with its dates, its value labels and its declared missing values."""
    kind = STATISTICAL[path.suffix.lower()]
    read = getattr(library("pyreadstat"), f"read_{kind}")
    options: dict[str, Any] = {} if kind == "por" else {"encoding": encoding}
    _, meta = read(str(path), metadataonly=True, **options)
    check_size(meta.number_rows or 0, meta.number_columns)
    check_memory(40 * (meta.number_rows or 0) * meta.number_columns, "Reading it")  # bytes a cell
    options |= {"user_missing": True} if kind == "sav" else {}
    frame, meta = read(str(path), disable_datetime_conversion=True, **options)

    formats = {name: form or "" for name, form in meta.original_variable_types.items()}
    sas = kind in ("sas7bdat", "xport")
    labels = _sas_labels(path, formats, encoding) if sas else meta.variable_value_labels
    declarations = {}
    for name, form in formats.items():
        ranges = meta.missing_ranges.get(name, ())
        own_format = sas and name not in labels and not _is_built_in(form.upper())
        declarations[name] = Declared(
            spelled(labels.get(name, {})),
            tuple(missing_range(one["lo"], one["hi"]) for one in ranges),
            lost_format=form if own_format else "",
        )
    frame = apply_codebook(frame, declarations)
    for name in frame.select_dtypes("number"):
        for pattern, origin, unit in _SAS if sas else _STATA if kind == "dta" else _SPSS:
            if re.fullmatch(pattern, formats[name].upper() if sas else formats[name]):
                frame[name] = to_dates(frame[name].astype(float) * unit, origin)
                break
    return frame


def to_dates(seconds: pd.Series, origin: str) -> pd.Series:
    """The dates so many seconds after `origin`."""
    seconds = seconds.round().where(seconds.abs() < 1e12)
    spans = seconds.fillna(0).to_numpy(dtype="int64").astype("timedelta64[s]")
    start = pd.Timestamp(origin).to_datetime64().astype("datetime64[s]")
    return pd.Series(start + spans, seconds.index).where(seconds.notna())


def _sas_labels(path: Path, formats: dict[str, str], encoding: str | None) -> dict[str, dict]:
    """SAS keeps value labels in a catalogue, which is looked for beside the file."""
    beside = (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat"))
    if (catalogue := next(filter(Path.is_file, beside), None)) is None:
        return {}
    _, meta = library("pyreadstat").read_sas7bcat(str(catalogue), encoding=encoding)
    known = {name.upper().rstrip("."): names for name, names in meta.value_labels.items()}
    names = {name: form.upper().rstrip("0123456789.") for name, form in formats.items()}
    return {name: known[form] for name, form in names.items() if form in known}


def _is_built_in(form: str) -> bool:
    return any(re.fullmatch(pattern, form) for pattern in (_SAS_OTHER, *(row[0] for row in _SAS)))
