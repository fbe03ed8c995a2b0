"""CSV files that a spreadsheet opens as data, never as formulas."""

import re
from pathlib import Path

import pandas as pd

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def write_csv(table: pd.DataFrame, path: Path, digits: int | None = None) -> None:
    """Write UTF-8 without the index, rounded to `digits` significant digits if given."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(csv_text(table, digits), encoding="utf-8", newline="")


def csv_text(table: pd.DataFrame, digits: int | None = None) -> str:
    """What `write_csv` writes.

    Text that a spreadsheet would run gets a leading apostrophe. Numbers and labels such as `0->1`
    stay as they are.
    """
    safe = table.rename(columns=_defused)
    for position, dtype in enumerate(safe.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            safe.isetitem(position, safe.iloc[:, position].map(_defused))
    # Every character of the terminator is quoted inside a cell, so a lone "\r" cannot end a row.
    text = safe.to_csv(
        index=False, lineterminator="\r\n", float_format=f"%.{digits}g" if digits else None
    )
    return text.replace("\r\n", "\n")


def _defused(value: object) -> object:
    if isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value):
        return f"'{value}"
    return value
