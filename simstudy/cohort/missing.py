"""Missing values, by column and row."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from simstudy.arrays import Bools
from simstudy.cohort.rows import listing, name_rows
from simstudy.errors import InputError


def _places(index: pd.Index, missing: Mapping[str, Bools]) -> str:
    return listing(
        f"'{name}' ({name_rows(index, rows)})" for name, rows in missing.items() if rows.any()
    )


def refuse_missing(index: pd.Index, missing: Mapping[str, Bools], advice: str = "") -> None:
    if places := _places(index, missing):
        raise InputError(f"Values are missing in {places}. {advice}".strip())


def complete_rows(
    index: pd.Index, missing: Mapping[str, Bools], action: str
) -> tuple[Bools, list[str]]:
    """The rows to keep and a note on the others, if `action` is "drop" and not "refuse"."""
    if action not in ("refuse", "drop"):
        raise InputError(f"missing must be refuse or drop, not {action!r}.")
    incomplete = np.any([np.zeros(len(index), dtype=bool), *missing.values()], axis=0)
    share = f"{incomplete.sum()} of {len(index)} rows"
    if action == "refuse":
        refuse_missing(index, missing, f"Set missing=drop to leave out those {share}.")
    places = _places(index, missing)
    return ~incomplete, [f"Dropped {share} with values missing in {places}."] if places else []
