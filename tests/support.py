from dataclasses import replace

from simstudy.cohort.cohort import Cohort
from simstudy.cohort.table import Columns, TableSettings, TypedTable
from simstudy.cohort.wide import read_wide


def outcome_of(frame, columns=None):
    """The outcome of a table with a row a subject, read as `fit` reads it."""
    table, columns = TypedTable(frame), columns or Columns()
    return read_wide(table, columns.locate(table.names), TableSettings(columns=columns), {}).outcome


def grouped_cohort(outcome, tables, labels):
    """A cohort whose neighbouring covariates with one label are selected together."""
    cohort = Cohort.of(outcome, tables)
    sources = [dict(zip(*pair, strict=True)) for pair in zip(cohort.terms, labels, strict=True)]
    return replace(cohort, sources=sources)
