"""Reading a table from a file, as people have it."""

import json
import os
import warnings
from collections.abc import Collection, Iterable
from functools import partial
from pathlib import Path
from typing import Annotated

import numpy as np
import pandas as pd
import pyarrow.parquet

from simstudy.cohort.delimited import Hints, Rows, read_delimited, sheet_table, with_block
from simstudy.cohort.statistical import (
    PACKAGE_FORMATS,
    choose_table,
    library,
    read_package_file,
    read_r,
)
from simstudy.cohort.table import (
    DATE_ORDER,
    MAX_FILE_BYTES,
    check_memory,
    check_size,
    with_text_names,
)
from simstudy.errors import InputError
from simstudy.settings import Rule, Settings, checked

_PIECE_VALUES = 2_000_000  # of a Parquet file, read at once
_CELL_BYTES = 60  # of memory, to give a type to each of a sheet's cells
_MARKS = {"point": ".", "comma": ",", ".": ".", ",": ","}
_SHEETS, _PARQUET, _R = (".xlsx", ".xlsm"), (".parquet", ".pq"), (".rds", ".rda", ".rdata")
# The settings that each format uses, besides `dates`. Any other extension is read as text.
_USED: dict[str, tuple[str, ...]] = {
    ".csv": ("encoding", "separator", "decimal"),
    **dict.fromkeys(_SHEETS, ("table", "decimal")),
    **dict.fromkeys(_R, ("table", "encoding")),
    **dict.fromkeys(PACKAGE_FORMATS, ("encoding",)),
    **dict.fromkeys([*_PARQUET, ".por"], ()),
}
_DECIMAL = Rule("point or comma", lambda value: value in tuple(_MARKS))
_DATE_ORDER = Rule("dmy or mdy", lambda value: value in ("dmy", "mdy"))


class FileSettings(Settings):
    """The keywords of `read_table`. Each is detected unless given."""

    encoding: str | None = None
    """That of the text, such as `cp1251`. By default Unicode, or else a code page that
    [is guessed](files.md#formats), with a warning that shows a sample."""
    separator: str | None = None
    """A character, `tab` or `space`. By default it is detected."""
    decimal: Annotated[str, _DECIMAL] | None = None
    """`point` or `comma`. By default it is detected."""
    table: str | None = None
    """The sheet, or the R data frame, if the file has several."""
    dates: Annotated[str, _DATE_ORDER] | None = None
    """`dmy` or `mdy`, for dates such as 01/02/2009 that could be either."""

    def read(
        self, data: pd.DataFrame | str | Path, expect: Iterable[str], text: Iterable[str] = ()
    ) -> pd.DataFrame:
        """The table in this file, as `read_table` reads it. A DataFrame is returned as it is."""
        if isinstance(data, str | Path):
            return read_table(data, **self.model_dump(), expect=list(expect), text=list(text))
        self.refuse_idle(data)
        return data

    def idle(self, data: pd.DataFrame | str | Path) -> list[str]:
        """The settings that are given, and have no effect on data in this format."""
        used: tuple[str, ...] = ()
        if isinstance(data, str | Path):
            used = ("dates", *_USED.get(Path(data).suffix.lower(), _USED[".csv"]))
        return [name for name, value in self if value is not None and name not in used]

    def refuse_idle(self, data: pd.DataFrame | str | Path) -> None:
        """Refuse a setting that has no effect on data in this format."""
        if idle := self.idle(data):
            kind = f"a file such as '{data}'" if isinstance(data, str | Path) else "a DataFrame"
            raise InputError(f"file.{idle[0]} has no effect on {kind}. Leave it out.")


def read_table(
    path: str | Path,
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    table: str | None = None,
    expect: Collection[str] = (),
    dates: str | None = None,
    header: bool = True,
    text: Collection[str] = (),
) -> pd.DataFrame:
    """Read delimited text, xlsx, Parquet, Stata, SAS, SPSS, rds or rda, by the file's extension.

    Args:
        path: The file.
        encoding: That of its text, such as "cp1251". By default it is detected.
        separator: One character, "tab" or "space". By default it is detected.
        decimal: "point" or "comma". By default it is detected.
        table: The sheet or the R object to read, if the file has several.
        expect: Names of columns, which help to tell the header from title rows above it.
        dates: "dmy" or "mdy", for dates such as 01/02/2009 that could be either.
        header: False if a text file or sheet has no header. Its columns are then "1", "2", ...
        text: Columns of identifiers, in which 1.1 and 1.10 must stay apart. Those named like
            `id` or `patient` need not be listed.

    Returns:
        The table. Its index numbers the rows as the file does, so that messages point to the
        right place. Its `attrs` keep `dates` and the file's value labels for `fit` and `predict`.

    Raises:
        InputError: If the file cannot be read, is too large, or could be read in two ways; or
            if a setting has no effect on its format.

    Examples:
        >>> import pathlib, simstudy
        >>> _ = pathlib.Path("people.csv").write_text("Our cohort\\nage;sex\\n70,5;f\\n81,25;m\\n")
        >>> simstudy.read_table("people.csv")["age"].to_dict()
        {3: 70.5, 4: 81.25}
    """
    path = Path(path).expanduser()
    settings = {"encoding": encoding, "separator": separator, "decimal": decimal, "table": table}
    checked(FileSettings, settings | {"dates": dates}, "file").refuse_idle(path)
    if not path.exists():
        raise InputError(f"There is no file '{path}'.")
    text = [text] if isinstance(text, str) else text
    hints = Hints(expect, _MARKS.get(decimal or ""), header, text)
    try:
        if path.stat().st_size > MAX_FILE_BYTES:
            raise InputError(f"It is larger than the limit of {MAX_FILE_BYTES // 10**9} GB.")
        frame = _read_binary(path, encoding, table, hints)
        if frame is None:
            frame = read_delimited(path, encoding, separator, hints)
        check_size(*frame.shape)
        if dates is not None:
            frame.attrs[DATE_ORDER] = dates
        return with_text_names(frame)
    except (InputError, OSError) as error:
        raise InputError(f"Cannot read '{path}'. {error}") from None


def _read_binary(
    path: Path, encoding: str | None, table: str | None, hints: Hints
) -> pd.DataFrame | None:
    """The table, or None if the extension is that of no binary format."""
    suffix = path.suffix.lower()
    try:
        if path.is_dir():
            frame = _read_parts(path)
        elif suffix in _SHEETS:
            return sheet_table(_sheet_rows(path, table), hints)
        elif suffix in _PARQUET:
            frame = _read_parquet(path)
        elif suffix in PACKAGE_FORMATS:
            frame = read_package_file(path, encoding)
        elif suffix in _R:
            frame = read_r(path, table, encoding)
        elif suffix in (".xls", ".ods", ".gz", ".zip"):
            raise InputError("Save it as xlsx or as plain CSV.")
        else:
            return None
    except InputError:
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise InputError(f"It is damaged or is no {suffix or 'Parquet'} file ({error}).") from error
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1, name="row"))


def _sheet_rows(path: Path, table: str | None) -> Rows:
    with warnings.catch_warnings(), path.open("rb") as file:
        warnings.simplefilter("ignore", UserWarning)  # about styles, which hold no data
        book = library("openpyxl").load_workbook(file, read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs record them wrongly
        sheets = {sheet.title: sheet for sheet in book.worksheets if any(map(any, sheet.values))}
        rows: Rows = {}
        for number, row in enumerate(choose_table(sheets, table).values, start=1):
            if any(cell is not None for cell in row):
                rows[number] = row
                if len(rows) % 1000 == 0:
                    check_size(len(rows) - 1, len(row), "The part read so far")
                    check_memory(_CELL_BYTES * len(rows) * len(row), "The part read so far")
        return rows


def _read_parquet(path: Path) -> pd.DataFrame:
    """The table, with a named index as a column."""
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
        rest = pd.Index(schema.names).difference(floats, sort=False).tolist() if floats else None
        others = _from_arrow(file.read(rest, use_pandas_metadata=True))
    if not floats:
        return others
    indexed = [name for name in others if name not in schema.names or name in _index(schema)]
    columns = {str(name): others[name] for name in others}
    frame = with_block(block, floats, columns, pd.RangeIndex(rows))
    order = dict.fromkeys([*indexed, *schema.names, *frame.columns])
    frame = frame[[name for name in order if name in frame]]
    frame.attrs = others.attrs
    return frame


def _read_parts(folder: Path) -> pd.DataFrame:
    """The Parquet files in a folder as one table, as Spark, Dask and Arrow write them."""
    from pyarrow import dataset

    files = [
        str(part) for part in sorted(folder.rglob("[!._]*")) if part.suffix.lower() in _PARQUET
    ]
    if not (files := list(filter(os.path.isfile, files))):
        raise InputError("It is a folder, and holds no Parquet files. Name the table's file.")
    schemas = list(map(pyarrow.parquet.read_schema, files))
    if len({frozenset(schema.names) for schema in schemas}) > 1:
        raise InputError("Its Parquet files have different columns. Name the table's own file.")
    opened = partial(dataset.dataset, files, partitioning="hive", partition_base_dir=str(folder))
    parts = opened(pyarrow.unify_schemas([opened().schema, *schemas], promote_options="permissive"))
    check_size(rows := parts.count_rows(), len(parts.schema))
    check_memory(2 * 8 * rows * len(parts.schema), "Reading it")
    return _from_arrow(parts.to_table())


def _from_arrow(table: pyarrow.Table) -> pd.DataFrame:
    """With a named index as a column, numbered categories as such, and long integers whole."""
    frame, metadata = table.to_pandas(), table.schema.metadata or {}
    for name, column in zip(table.column_names, table.columns, strict=True):
        if column.type in (pyarrow.int64(), pyarrow.uint64()) and column.null_count:
            frame[name] = pd.array(column.to_pylist())
    frame = frame.astype({name: "category" for name in _categories(table.schema) if name in frame})
    indexed = [name for name in frame.index.names if name and name not in frame]
    frame = frame.reset_index(indexed).reset_index(drop=True)
    frame.attrs = json.loads(metadata.get(b"PANDAS_ATTRS", "{}"))
    return frame


def _index(schema: pyarrow.Schema) -> list:
    return (schema.pandas_metadata or {}).get("index_columns", [])


def _categories(schema: pyarrow.Schema) -> list[str]:
    """The columns that were categories in pandas. Arrow itself restores only those of text."""
    columns = (schema.pandas_metadata or {}).get("columns", ())
    return [column["name"] for column in columns if column["pandas_type"] == "categorical"]


def _plain_floats(schema: pyarrow.Schema) -> list[str]:
    """The columns of float64 measurements; or none, unless each column has one plain name."""
    pandas = schema.pandas_metadata or {}
    if len(set(schema.names)) < len(schema) or len(pandas.get("column_indexes", ())) > 1:
        return []
    others = [*_index(schema), *_categories(schema)]
    return [field.name for field in schema if field.type == "double" and field.name not in others]
