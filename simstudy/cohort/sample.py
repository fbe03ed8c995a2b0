"""From a user's table to a `Cohort` that is checked and encoded for fitting."""

from collections.abc import Mapping
from dataclasses import replace

import pandas as pd

from simstudy.cohort.cohort import Cohort, Terms
from simstudy.cohort.covariates import Covariates, Names, build_terms, choose
from simstudy.cohort.encoding import Encoding
from simstudy.cohort.identifiers import offer_visits, repeats
from simstudy.cohort.status import Recorded
from simstudy.cohort.table import TableSettings, TypedTable, match_column
from simstudy.cohort.values import Column, complete_rows, gaps_in
from simstudy.cohort.visits import read_long, refuse_unnamed_intervals
from simstudy.cohort.wide import read_wide
from simstudy.errors import InputError
from simstudy.settings import checked


def read_sample(frame: pd.DataFrame, reading: TableSettings, choice: Covariates) -> Cohort:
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
    model = build_terms(
        chosen, followed.covariates, _index(followed), reading, roles.get("origin"), table=table
    )
    notes = [*chosen.notes, *followed.notes, *model.notes]
    cohort = _cohort(followed, model.values, model.terms, model.encoding, notes)
    return replace(cohort, unpenalized=model.unpenalized, sources=model.sources)


def encoded_sample(
    frame: pd.DataFrame, reading: TableSettings, encoding: Encoding, exclude: Names = ()
) -> Cohort:
    """A cohort whose terms are those of another's `encoding`, on every transition."""
    table = TypedTable(frame)
    if not len(frame):
        raise InputError("The table has no rows.")
    roles = _roles(table, reading, exclude)
    followed = _follow_up(table, roles, reading, encoding.find(table), exclude)
    if not len(followed.outcome):
        raise InputError(" ".join(["The table has no complete subject.", *followed.notes]))
    values, notes = encoding.encode_new(followed.covariates, _index(followed))
    return _cohort(followed, values, [encoding.terms] * 3, encoding, followed.notes + notes)


def covariate_terms(
    frame: pd.DataFrame, choice: Covariates, missing: str = "refuse", missing_codes: object = ()
) -> tuple[pd.DataFrame, list[str]]:
    """The terms of a table that need have no outcome, a row a complete row; and notes."""
    table = TypedTable(frame)
    reading = checked(TableSettings, {"missing": missing, "missing_codes": missing_codes})
    roles = {role: match_column(table.names, role) for role in ("entry", *reading.expected)}
    chosen = choose(table, {role: name for role, name in roles.items() if name}, reading, choice)
    keep, dropped = complete_rows(table.index, gaps_in(chosen.columns.values()), missing)
    if not keep.any():
        raise InputError("The table has no complete row.")
    columns = {name: column.take(keep) for name, column in chosen.columns.items()}
    model = build_terms(chosen, columns, table.index[keep], reading, None)
    terms = list(dict.fromkeys(term for names in model.terms for term in names))
    return model.values[terms], chosen.notes + dropped + model.notes


def _cohort(
    followed: Recorded, values: pd.DataFrame, terms: Terms, encoding: Encoding, notes: list[str]
) -> Cohort:
    return Cohort(
        followed.outcome,
        values,
        terms,
        periods=followed.periods,
        visits=followed.visits,
        encoding=encoding,
        changing=followed.changing,
        dropped=followed.dropped,
        notes=notes,
    )


def _index(followed: Recorded) -> pd.Index:
    """What messages call each row: the label of its subject."""
    return followed.rows[followed.periods.subject] if followed.periods else followed.rows


def _roles(table: TypedTable, reading: TableSettings, exclude: Names) -> dict[str, str]:
    """The outcome's columns. If one is absent, the table may have another layout."""
    columns = reading.columns
    if reading.layout == "visits":
        try:
            return columns.locate_visits(table.names)
        except InputError:
            if not columns.start and (identifier := match_column(table.names, columns.id or "id")):
                refuse_unnamed_intervals(table, identifier, None, _present(table, exclude))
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
    matches = (
        match_column(table.names, name) for name in ([names] if isinstance(names, str) else names)
    )
    return [name for name in matches if name]
