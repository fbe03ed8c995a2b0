"""Missing values, by column and row."""

from collections.abc import Mapping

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
    incomplete = np.any([np.zeros(len(index), dtype=bool), *missing.values()], axis=0)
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
    gaps = {name: column.missing for name, column in covariates.items() if column.missing.any()}
    cautions = [OUTCOME_BIAS] if any(rows.any() for rows in outcome.values()) else []
    if ticked := [name for name in gaps if covariates[name].variety == 1]:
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
    both = dict(outcome) | {name: rows | outcome.get(name, False) for name, rows in gaps.items()}
    return complete_rows(index, both, action, " ".join(cautions), advice)


def _associated(one: Bools, other: Bools) -> bool:
    """Whether two indicators are correlated far beyond chance."""
    if min(one.sum(), (~one).sum(), other.sum(), (~other).sum()) < 10:
        return False
    return bool(abs(np.corrcoef(one, other)[0, 1]) * np.sqrt(len(one)) > _FAR_MORE_OFTEN)
