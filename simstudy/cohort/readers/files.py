"""Reading a table from a file, as people have it."""

from collections.abc import Callable, Collection
from contextlib import suppress
from functools import partial
from pathlib import Path

import pandas as pd

from simstudy.cohort.layouts.dates import ORDERS
from simstudy.cohort.readers import delimited, formats, r_files
from simstudy.cohort.readers.delimited import IrregularError, read_large
from simstudy.cohort.readers.formats import STATISTICAL, read_statistical
from simstudy.cohort.readers.grid import to_table
from simstudy.cohort.table import (
    DATE_ORDER,
    MAX_FILE_BYTES,
    check_memory,
    check_size,
    with_text_names,
)
from simstudy.errors import InputError

_LARGE_BYTES = 2_000_000  # from here on, a text file is worth splitting with pyarrow
_TEXT_MEMORY = 20  # times the file's size, when each cell is a Python object
_REGULAR = "It needs far less as Parquet, or as UTF-8 text with commas or tabs and a line a row."
_DECIMALS = {None: None, ".": ".", "point": ".", ",": ",", "comma": ","}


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
        encoding: That of its text, such as "cp1252". By default it is detected.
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
        InputError: If the file cannot be read, is too large, or could be read in two ways.
    """
    path = Path(path).expanduser()
    if decimal not in _DECIMALS:
        raise InputError(f"file.decimal must be point or comma, not '{decimal}'.")
    if dates not in (None, *ORDERS):
        raise InputError(f"file.dates must be dmy or mdy, not '{dates}'.")
    if not path.is_file():
        raise InputError(f"There is no file '{path}'.")
    text = [text] if isinstance(text, str) else text
    tabulate = partial(
        to_table, expect=expect, decimal=_DECIMALS[decimal], header=header, text=text
    )
    try:
        if (size := path.stat().st_size) > MAX_FILE_BYTES:
            raise InputError(f"It is larger than the limit of {MAX_FILE_BYTES // 10**9} GB.")
        frame = _read_binary(path, encoding, table, tabulate)
        if frame is None and header and size > _LARGE_BYTES:
            with suppress(IrregularError):
                frame = read_large(path, encoding, separator, _DECIMALS[decimal], expect, text)
        if frame is None:
            check_memory(_TEXT_MEMORY * size, "Reading it cell by cell", _REGULAR)
            rows, separator = delimited.split(
                delimited.decode(path.read_bytes(), encoding), separator
            )
            frame = tabulate(rows, separator=separator)
        check_size(*frame.shape)
        if dates is not None:
            frame.attrs[DATE_ORDER] = dates
        return with_text_names(frame)
    except (InputError, OSError) as error:
        raise InputError(f"Cannot read '{path}'. {error}") from None


def _read_binary(
    path: Path, encoding: str | None, table: str | None, tabulate: Callable[..., pd.DataFrame]
) -> pd.DataFrame | None:
    """None if the extension is that of no binary format."""
    suffix = path.suffix.lower()
    try:
        if suffix in (".xlsx", ".xlsm"):
            return tabulate(formats.read_sheet(path, table), separator=None)
        if suffix in (".parquet", ".pq"):
            frame = formats.read_parquet(path)
        elif suffix in STATISTICAL:
            frame = read_statistical(path, encoding)
        elif suffix in (".rds", ".rda", ".rdata"):
            frame = r_files.read_r(path, table, encoding=encoding)
        elif suffix in (".xls", ".ods", ".gz", ".zip"):
            raise InputError("Save it as xlsx or as plain CSV.")
        else:
            return None
    except InputError:
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise InputError(f"It is damaged or is no {suffix} file ({error}).") from error
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1, name="row"))
