"""Reading a table from a file, as people have it."""

from collections.abc import Callable, Collection
from functools import partial
from pathlib import Path

import pandas as pd

from simstudy.cohort.columns import with_text_names
from simstudy.cohort.layouts.dates import ORDERS
from simstudy.cohort.limits import MAX_FILE_BYTES, check_size
from simstudy.cohort.readers import delimited, formats, r_files, statistical
from simstudy.cohort.readers.grid import to_table
from simstudy.cohort.table import DATE_ORDER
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
    dates: str | None = None,
    header: bool = True,
) -> pd.DataFrame:
    """Read delimited text, xlsx, Parquet, Stata, SAS, SPSS, rds or rda.

    `encoding`, `separator` and `decimal` are detected unless given. `table` chooses among sheets
    or R objects. `expect` lists column names that help to tell the header from title rows.
    `dates` is "dmy" or "mdy", for dates that could be either. It and the file's value labels go
    with the table in its `attrs`. The index numbers the rows as the file does, so that messages
    point to the right place. Without a `header`, a text file or sheet has columns "1", "2", ...
    """
    path = Path(path).expanduser()
    if decimal not in _DECIMALS:
        raise InputError(f"file.decimal must be point or comma, not '{decimal}'.")
    if dates not in (None, *ORDERS):
        raise InputError(f"file.dates must be dmy or mdy, not '{dates}'.")
    if not path.is_file():
        raise InputError(f"There is no file '{path}'.")
    tabulate = partial(to_table, expect=expect, decimal=_DECIMALS[decimal], header=header)
    try:
        if path.stat().st_size > MAX_FILE_BYTES:
            raise InputError(f"It is larger than the limit of {MAX_FILE_BYTES // 10**6} MB.")
        frame = _read_binary(path, encoding, table, tabulate)
        if frame is None:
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
        elif suffix in statistical.STATISTICAL:
            frame = statistical.read_statistical(path, encoding)
        elif suffix in (".rds", ".rda", ".rdata"):
            frame = r_files.read_r(path, table)
        elif suffix in (".xls", ".ods", ".gz", ".zip"):
            raise InputError("Save it as xlsx or as plain CSV.")
        else:
            return None
    except InputError:
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise InputError(f"It is damaged or is no {suffix} file ({error}).") from error
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1, name="row"))
