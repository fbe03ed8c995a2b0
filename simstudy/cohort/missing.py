"""Missing values, by column and row."""

from collections.abc import Mapping
from functools import reduce

import numpy as np
import pandas as pd

from simstudy.arrays import Bools
from simstudy.cohort.rows import listing, name_rows, quoted
from simstudy.cohort.values import Column
from simstudy.errors import InputError

OUTCOME_BIAS = (
    "Leaving out subjects for a gap in their outcome biases the fit, unless the gap has nothing "
    "to do with what happened to them."
)
_FAR_MORE_OFTEN = 4.0  # standard errors


def places(index: pd.Index, missing: Mapping[str, Bools]) -> str:
    """The columns that have gaps, each with its rows."""
    return listing(
        f"'{name}' ({name_rows(index, rows)})" for name, rows in missing.items() if rows.any()
    )


def refuse_missing(index: pd.Index, missing: Mapping[str, Bools], advice: str = "") -> None:
    """Raise if any column has a gap."""
    if found := places(index, missing):
        raise InputError(f"Values are missing in {found}. {advice}".strip())


def complete_rows(
    index: pd.Index, missing: Mapping[str, Bools], action: str, caution: str = "", advice: str = ""
) -> tuple[Bools, list[str]]:
    """The rows to keep and a note on the others, if `action` is "drop" and not "refuse".

    `caution` is said either way, and `advice` only in a refusal.
    """
    if action not in ("refuse", "drop"):
        raise InputError(f"missing must be refuse or drop, not {action!r}.")
    incomplete = reduce(np.logical_or, missing.values(), np.zeros(len(index), dtype=bool))
    share = f"{incomplete.sum()} of {len(index)} {'subject' if index.name == 'subject' else 'row'}s"
    if action == "refuse":
        offer = f"Set missing=drop to leave out those {share}."
        refuse_missing(index, missing, " ".join(filter(None, [advice, offer, caution])))
    found = places(index, missing)
    note = f"Dropped {share} with values missing in {found}. {caution}".strip()
    return ~incomplete, [note] if found else []


def complete_subjects(
    index: pd.Index,
    outcome: Mapping[str, Bools],
    covariates: Mapping[str, Column],
    events: Mapping[str, Bools],
    action: str,
    advice: str = "",
) -> tuple[Bools, list[str]]:
    """As `complete_rows` for a fit, saying when leaving subjects out would bias it.

    `outcome` has the gaps in the outcome's columns, and `events` who was diagnosed and who died.
    """
    gaps = {name: rows for name, column in covariates.items() if (rows := column.missing).any()}
    cautions = [OUTCOME_BIAS] if any(rows.any() for rows in outcome.values()) else []
    if ticked := [name for name in gaps if _has_one_value(covariates[name])]:
        cautions.append(
            f"{quoted(ticked)} has one value only: if a blank means no, fill it in, since dropping "
            "those subjects leaves a selected group."
        )
    for name, event in events.items():
        if tied := [column for column, rows in gaps.items() if _associated(rows, event)]:
            cautions.append(
                f"Whether {quoted(tied)} is missing depends on {name}, so dropping those subjects "
                "is likely to bias the fit. Put in exclude what was recorded after the event."
            )
            break
    if gaps and not cautions and action == "refuse":
        cautions.append(
            "That biases the fit if the gaps depend on the outcome; you can also impute them, or "
            "put the column in exclude."
        )
    both = {**outcome, **gaps, **{n: gaps[n] | outcome[n] for n in outcome if n in gaps}}
    return complete_rows(index, both, action, " ".join(cautions), advice)


def _has_one_value(column: Column) -> bool:
    low, high = column.limits
    return not low < high and column.variety == 1


def _associated(one: Bools, other: Bools) -> bool:
    """Whether two indicators are correlated far beyond chance."""
    n, ones, others, both = len(one), *map(np.count_nonzero, (one, other, one & other))
    if min(ones, n - ones, others, n - others) < 10:
        return False
    variance = float(ones) * (n - ones) * others * (n - others) / n**3
    return bool(abs(both - ones * others / n) > _FAR_MORE_OFTEN * np.sqrt(variance))
