"""Missing values, by column and row."""

from collections.abc import Mapping

import pandas as pd

from simstudy.arrays import Bools
from simstudy.cohort.rows import listing, name_rows
from simstudy.errors import InputError


def describe_missing(index: pd.Index, missing: Mapping[str, Bools]) -> str:
    return listing(
        f"'{name}' ({name_rows(index, rows)})" for name, rows in missing.items() if rows.any()
    )


def refuse_missing(index: pd.Index, missing: Mapping[str, Bools], advice: str = "") -> None:
    if places := describe_missing(index, missing):
        raise InputError(f"Values are missing in {places}. {advice}".strip())
