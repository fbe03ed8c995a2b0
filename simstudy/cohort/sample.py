"""From a user's table to a sample that is checked and encoded for fitting."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from simstudy.arrays import Bools, Floats, Ints
from simstudy.cohort.covariates.choice import Covariates, Names, choose
from simstudy.cohort.covariates.coding import Covariate
from simstudy.cohort.covariates.encoding import Encoding
from simstudy.cohort.covariates.model_matrix import build_terms
from simstudy.cohort.layouts.changes import read_long
from simstudy.cohort.layouts.identifiers import offer_visits, repeats
from simstudy.cohort.layouts.status import Recorded
from simstudy.cohort.layouts.visits import refuse_unnamed_intervals
from simstudy.cohort.layouts.wide import read_wide
from simstudy.cohort.outcome import Outcome
from simstudy.cohort.periods import HealthyVisits, Periods
from simstudy.cohort.table import TableSettings, TypedTable, match_column
from simstudy.cohort.values import Column, complete_rows
from simstudy.errors import InputError
from simstudy.settings import checked


@dataclass(frozen=True, eq=False)
class Sample:
    """A cohort's outcome and its covariates as numbers, with notes on what was assumed."""

    outcome: Outcome
    covariates: list[Covariate]
    values: pd.DataFrame  # a column a term; a row a subject, or a period if there are any
    terms: list[list[str]]  # those asked for on each transition
    unpenalized: frozenset[str]  # terms
    dropped: int  # subjects with missing values
    notes: list[str]
    encoding: Encoding = None  # type: ignore[assignment]  # by default, of `covariates` alone
    periods: Periods | None = None
    changing: tuple[str, ...] = ()  # the covariates that differ between a subject's periods
    # On each transition, the formula's term that each of its terms comes from.
    sources: Sequence[Mapping[str, str]] = field(default_factory=tuple)
    visits: HealthyVisits | None = field(default=None, kw_only=True)  # None with a row a subject

    def __post_init__(self) -> None:
        if self.encoding is None:
            object.__setattr__(self, "encoding", Encoding(covariates=self.covariates))

    @property
    def rows(self) -> pd.Index:
        """What messages call each subject: the label of its row, or its identifier."""
        return self.values.index[self.periods.first] if self.periods else self.values.index

    def matrices(self, terms: Sequence[Names]) -> list[Floats]:
        """Each transition's terms, as an array of rows x terms that is not to be changed.

        All the terms in their order are a view of `values`. Transitions with the same terms share
        one array, which the model standardizes once.
        """
        whole = tuple(self.values.columns)
        arrays = {
            names: (self.values if names == whole else self.values[list(names)]).to_numpy()
            for names in set(map(tuple, terms))
        }
        return [arrays[tuple(names)] for names in terms]

    def groups(self, terms: Sequence[Names]) -> list[Ints] | None:
        """A label for each of these terms, shared by those that enter the model together.
        None if each is on its own."""
        labels = [
            pd.factorize(np.array([sources.get(term, term) for term in own], dtype=object))[0]
            for sources, own in zip(self.sources, terms, strict=False)
        ]
        return labels if any(len(set(own)) < len(own) for own in labels) else None

    def take(self, subjects: Ints | Bools) -> "Sample":
        """The sample of these subjects, encoded as it is."""
        subjects = np.arange(len(self.outcome))[subjects]
        periods, rows = self.periods.take(subjects) if self.periods else (None, subjects)
        return replace(
            self,
            outcome=self.outcome.take(subjects),
            values=self.values.iloc[rows],
            periods=periods,
            visits=self.visits and self.visits.take(subjects),
        )


def read_sample(frame: pd.DataFrame, reading: TableSettings, choice: Covariates) -> Sample:
    """Read a cohort. What is wrong or ambiguous raises InputError; what is assumed is a note."""
    table = TypedTable(frame)
    if not len(frame):
        raise InputError("A fit needs more subjects: the table has no rows.")
    roles = _roles(table, reading, choice.exclude)
    chosen = choose(table, roles, reading, choice)
    followed = _follow_up(table, roles, reading, chosen.columns, choice.exclude)
    if (count := len(followed.outcome)) < 2:
        problem = f"A fit needs more subjects: the table has {count} complete rows."
        raise InputError(" ".join([problem, *followed.notes]))
    periods = followed.periods
    index = followed.rows[periods.subject] if periods else followed.rows
    model = build_terms(
        chosen, followed.covariates, index, reading, roles.get("origin"), table=table
    )
    notes = [*chosen.notes, *followed.notes]
    return Sample(
        followed.outcome,
        model.encoding.covariates,
        model.values,
        model.terms,
        model.unpenalized,
        followed.dropped,
        notes + model.notes,
        model.encoding,
        periods,
        followed.changing,
        model.sources,
        visits=followed.visits,
    )


def encoded_sample(
    frame: pd.DataFrame, reading: TableSettings, encoding: Encoding, exclude: Names = ()
) -> Sample:
    """A cohort whose terms are those of another's `encoding`, on every transition."""
    table = TypedTable(frame)
    if not len(frame):
        raise InputError("The table has no rows.")
    roles = _roles(table, reading, exclude)
    followed = _follow_up(table, roles, reading, encoding.find(table), exclude)
    if not len(followed.outcome):
        raise InputError(" ".join(["The table has no complete subject.", *followed.notes]))
    periods = followed.periods
    index = followed.rows[periods.subject] if periods else followed.rows
    values, notes = encoding.encode_new(followed.covariates, index)
    return Sample(
        followed.outcome,
        encoding.covariates,
        values,
        [encoding.terms] * 3,
        frozenset(),
        followed.dropped,
        followed.notes + notes,
        encoding,
        periods,
        followed.changing,
        visits=followed.visits,
    )


def covariate_terms(
    frame: pd.DataFrame, choice: Covariates, missing: str = "refuse", missing_codes: object = ()
) -> tuple[pd.DataFrame, list[str]]:
    """The terms of a table that need have no outcome, a row a complete row; and notes."""
    table = TypedTable(frame)
    reading = checked(TableSettings, {"missing": missing, "missing_codes": missing_codes})
    found = {role: match_column(table.names, role) for role in ("entry", *reading.expected)}
    chosen = choose(table, {role: name for role, name in found.items() if name}, reading, choice)
    gaps = {name: rows for name, c in chosen.columns.items() if (rows := c.missing).any()}
    keep, dropped = complete_rows(table.index, gaps, missing)
    if not keep.any():
        raise InputError("The table has no complete row.")
    columns = {name: column.take(keep) for name, column in chosen.columns.items()}
    model = build_terms(chosen, columns, table.index[keep], reading, None)
    terms = list(dict.fromkeys(term for own in model.terms for term in own))
    return model.values[terms], chosen.notes + dropped + model.notes


def _roles(table: TypedTable, reading: TableSettings, exclude: Names) -> dict[str, str]:
    """The outcome's columns. If one is absent, the table may have another layout."""
    columns = reading.columns
    if reading.layout == "visits":
        try:
            return columns.locate_visits(table.names)
        except InputError:
            if not columns.start and (found := match_column(table.names, columns.id or "id")):
                refuse_unnamed_intervals(table, found, None, _present(table, exclude))
            raise
    try:
        roles = columns.locate(table.names)
    except InputError as error:
        raise InputError(f"{error}{offer_visits(table, columns)}") from None
    for role in ("state", "start", "obstype"):
        if getattr(columns, role) is not None:
            raise InputError(
                f"columns.{role} is for a table with a row a visit: set layout=visits."
            )
    return roles


def _follow_up(
    table: TypedTable,
    roles: Mapping[str, str],
    reading: TableSettings,
    covariates: Mapping[str, Column],
    exclude: Names,
) -> Recorded:
    if reading.layout == "visits":
        return read_long(table, roles, reading, covariates, exclude=_present(table, exclude))
    followed = read_wide(table, roles, reading, covariates)
    return replace(followed, notes=repeats(table, roles) + followed.notes)


def _present(table: TypedTable, names: Names) -> list[str]:
    found = (
        match_column(table.names, name) for name in ([names] if isinstance(names, str) else names)
    )
    return [name for name in found if name]
