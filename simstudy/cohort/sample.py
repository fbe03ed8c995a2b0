"""A user's table, checked and encoded for fitting."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from simstudy.arrays import Floats
from simstudy.cohort.columns import Columns, find_column, fold, with_text_names
from simstudy.cohort.encoding import (
    Covariate,
    encode,
    is_identifier,
    is_named_like_identifier,
    why_unfit,
)
from simstudy.cohort.limits import check_size
from simstudy.cohort.missing import complete_rows
from simstudy.cohort.outcome import TRANSITIONS, Outcome, missing_outcomes
from simstudy.cohort.rows import name_rows, quoted
from simstudy.cohort.values import is_missing, labels
from simstudy.errors import InputError

Names = Sequence[str]


@dataclass(frozen=True)
class Covariates:
    """Which columns are covariates, and how they are treated.

    `use` applies to every transition that `by_transition` (keyed "0->1", "0->2", "1->2") does not
    name. By default it is every column apart from the outcome's and those in `exclude`.
    `unpenalized` ones are always kept. `categorical` ones are factors even if coded as numbers.
    """

    use: Names | None = None
    by_transition: Mapping[str, Names | None] | None = None
    exclude: Names = ()
    unpenalized: Names = ()
    categorical: Names = ()

    def __post_init__(self) -> None:
        if unknown := set(self.by_transition or ()) - set(TRANSITIONS):
            raise InputError(f"Transitions are {quoted(TRANSITIONS)}, not {quoted(unknown)}.")


@dataclass(frozen=True, eq=False)
class Sample:
    outcome: Outcome
    covariates: list[Covariate]
    values: pd.DataFrame  # a row a subject, a column a term
    terms: list[list[str]]  # those asked for on each transition
    unpenalized: frozenset[str]  # terms
    dropped: int  # rows with missing values
    notes: list[str]

    def matrices(self, terms: Sequence[Names]) -> list[Floats]:
        """Transitions with the same terms share one array, which the model standardizes once."""
        arrays = {tuple(names): self.values[list(names)].to_numpy() for names in terms}
        return [arrays[tuple(names)] for names in terms]


def prepare(frame: pd.DataFrame, columns: Columns, choice: Covariates, missing: str) -> Sample:
    """`missing` is "refuse", or "drop" for the rows that lack a value that the fit needs."""
    frame = with_text_names(frame)
    check_size(*frame.shape)
    roles = columns.locate(frame.columns)
    categorical = _find(frame, choice.categorical, "categorical")
    unpenalized = _find(frame, choice.unpenalized, "unpenalized")
    names, notes = _choose_columns(frame, roles, choice, insisted={*categorical, *unpenalized})
    used = list(dict.fromkeys(name for chosen in names for name in chosen))
    if unused := [name for name in unpenalized if name not in used]:
        raise InputError(
            f"unpenalized: {quoted(unused)} is on no transition. Add it to covariates."
        )
    for name in used:
        _refuse_unfit(frame[name], name in categorical)

    gaps = missing_outcomes(frame, roles) | {name: is_missing(frame[name]) for name in used}
    complete, dropped = complete_rows(frame.index, gaps, missing)
    frame = frame[complete]
    if len(frame) < 2:
        raise InputError(f"A fit needs more subjects: the table has {len(frame)} complete rows.")
    outcome = Outcome.from_frame(frame, columns)

    covariates = {name: Covariate.learn(frame[name], name in categorical) for name in used}
    _check_terms(len(frame), list(covariates.values()))
    return Sample(
        outcome,
        list(covariates.values()),
        encode(list(covariates.values()), frame),
        [[term for name in chosen for term in covariates[name].terms] for chosen in names],
        frozenset(term for name in unpenalized for term in covariates[name].terms),
        int(np.sum(~complete)),
        notes + dropped + _look_alike_levels(list(covariates.values())) + _no_entry(outcome, roles),
    )


def _find(frame: pd.DataFrame, names: Names, setting: str) -> list[str]:
    names = [names] if isinstance(names, str) else names
    return list(dict.fromkeys(find_column(frame.columns, n, f"named in {setting}") for n in names))


def _choose_columns(
    frame: pd.DataFrame, roles: Mapping[str, str], choice: Covariates, insisted: set[str]
) -> tuple[list[list[str]], list[str]]:
    """The columns of each transition, and notes on those left out."""
    excluded = _find(frame, choice.exclude, "exclude")
    given = [(choice.by_transition or {}).get(transition) for transition in TRANSITIONS]
    given = [choice.use if names is None else names for names in given]
    others, notes = [], []
    if any(names is None for names in given):
        for name in frame.columns.drop([*roles.values(), *excluded]):
            if name not in insisted and (reason := _why_left_out(frame[name])):
                notes.append(f"Column '{name}' {reason}, and is not used as a covariate.")
                notes += _repeated_identifiers(frame[name])
            else:
                others.append(name)
    chosen = [others if names is None else _find(frame, names, "covariates") for names in given]
    # Age at entry is a fair covariate; the rest of the outcome is not.
    outcome = {name for role, name in roles.items() if role != "entry"}
    if leaked := outcome.intersection(name for names in chosen for name in names):
        raise InputError(f"{quoted(sorted(leaked))} is part of the outcome, so is no covariate.")
    return [[name for name in names if name not in excluded] for names in chosen], notes


def _why_left_out(column: pd.Series) -> str | None:
    if fold(column.name).startswith("true_"):
        return "is named like a simulation's true times"
    return "looks like an identifier" if is_identifier(column) else why_unfit(column)


def _repeated_identifiers(column: pd.Series) -> list[str]:
    """They suggest a row for each visit, which would count a subject several times."""
    repeated = labels(column).duplicated().to_numpy() & ~is_missing(column)
    if not (repeated.any() and is_named_like_identifier(column)):
        return []
    rows = name_rows(column.index, repeated)
    return [f"Column '{column.name}' repeats in {rows}, but each row counts as its own subject."]


def _refuse_unfit(column: pd.Series, categorical: bool) -> None:
    if categorical:
        levels = labels(column).nunique()
        reason = f"has {levels} levels, like an identifier" if levels > len(column) / 2 else None
    else:
        reason = why_unfit(column)
    if reason:
        many = not categorical and "texts" in reason
        advice = " If it is a factor, name it in categorical." if many else ""
        raise InputError(f"Column '{column.name}' {reason}, so cannot be a covariate.{advice}")


def _check_terms(rows: int, covariates: list[Covariate]) -> None:
    terms = Counter(term for covariate in covariates for term in covariate.terms)
    check_size(rows, terms.total(), "With its factors encoded, the table")
    if clashes := [term for term, count in terms.items() if count > 1]:
        raise InputError(f"{quoted(clashes)} is both a column and a factor's level. Rename one.")


def _look_alike_levels(covariates: list[Covariate]) -> list[str]:
    notes = []
    for covariate in covariates:
        plain = {level: fold(level).rstrip(".") for level in covariate.levels}
        spellings = Counter(plain.values())
        if alike := [level for level in covariate.levels if spellings[plain[level]] > 1]:
            notes.append(f"Column '{covariate.name}' has {quoted(alike)} as separate levels.")
    return notes


def _no_entry(outcome: Outcome, roles: Mapping[str, str]) -> list[str]:
    """Ages without the age at entry fit without complaint, and are biased."""
    if "entry" in roles or outcome.left.min() <= outcome.time.max() / 4:
        return []
    return [
        f"Everyone is taken to be at risk from time 0, yet all were still healthy at "
        f"{outcome.left.min():g}. If the times are ages, name the age at entry in columns.entry."
    ]
