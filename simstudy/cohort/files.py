"""Reading a table from a file, as people have it."""

from collections.abc import Collection
from pathlib import Path

import pandas as pd

from simstudy.cohort import delimited, formats
from simstudy.cohort.columns import with_text_names
from simstudy.cohort.grid import to_table
from simstudy.cohort.limits import MAX_FILE_BYTES, check_size
from simstudy.errors import InputError

_DECIMALS = {None: None, ".": ".", "point": ".", ",": ",", "comma": ","}


def read_table(
    path: str | Path,
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    table: str | None = None,
    expect: Collection[str] = (),
) -> pd.DataFrame:
    """Read delimited text, xlsx, Parquet, Stata, SAS, SPSS, rds or rda.

    `encoding`, `separator` and `decimal` are detected unless given. `table` chooses among sheets
    or R objects. `expect` lists column names that help to tell the header from title rows.
    The index numbers the rows as the file does, so that messages point to the right place.
    """
    path = Path(path).expanduser()
    if decimal not in _DECIMALS:
        raise InputError(f"file.decimal must be point or comma, not '{decimal}'.")
    if not path.is_file():
        raise InputError(f"There is no file '{path}'.")
    try:
        if path.stat().st_size > MAX_FILE_BYTES:
            raise InputError(f"It is larger than the limit of {MAX_FILE_BYTES // 10**6} MB.")
        frame = _read_binary(path, encoding, _DECIMALS[decimal], table, expect)
        if frame is None:
            rows, separator = delimited.split(
                delimited.decode(path.read_bytes(), encoding), separator
            )
            frame = to_table(rows, expect, _DECIMALS[decimal], separator)
        check_size(*frame.shape)
        return with_text_names(frame)
    except (InputError, OSError) as error:
        raise InputError(f"Cannot read '{path}'. {error}") from None


def _read_binary(
    path: Path,
    encoding: str | None,
    decimal: str | None,
    table: str | None,
    expect: Collection[str],
) -> pd.DataFrame | None:
    """None if the extension is that of no binary format."""
    suffix = path.suffix.lower()
    try:
        if suffix in (".xlsx", ".xlsm"):
            return to_table(formats.read_sheet(path, table), expect, decimal, separator=None)
        if suffix in (".parquet", ".pq"):
            frame = formats.read_parquet(path)
        elif suffix in formats.STATISTICAL:
            frame = formats.read_statistical(path, encoding)
        elif suffix in (".rds", ".rda", ".rdata"):
            frame = formats.read_r(path, table)
        elif suffix in (".xls", ".ods", ".gz", ".zip"):
            raise InputError("Save it as xlsx or as plain CSV.")
        else:
            return None
    except InputError:
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise InputError(f"It is damaged or is no {suffix} file ({error}).") from error
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1, name="row"))
