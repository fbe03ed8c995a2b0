"""Released functions on a Series or a DataFrame, which `cohort.values.Column` has replaced."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from simstudy.arrays import Bools, Floats
from simstudy.cohort.columns import Columns
from simstudy.cohort.covariates import choice as choosing
from simstudy.cohort.covariates.choice import Covariates
from simstudy.cohort.covariates.coding import Covariate
from simstudy.cohort.covariates.encoding import Encoding
from simstudy.cohort.layouts import identifiers
from simstudy.cohort.layouts.wide import read_wide
from simstudy.cohort.outcome import Outcome
from simstudy.cohort.sample import Sample, read_sample
from simstudy.cohort.table import TypedTable
from simstudy.cohort.table_settings import TableSettings
from simstudy.cohort.values import Column
from simstudy.settings import checked


def prepare(frame: pd.DataFrame, columns: Columns, choice: Covariates, missing: str) -> Sample:
    """`read_sample` for a table with a row a subject."""
    return read_sample(
        frame, checked(TableSettings, {"columns": columns, "missing": missing}), choice
    )


def labels(column: pd.Series) -> pd.Series:
    """The column as text, with blank cells missing."""
    texts = pd.Series(Column.of(column).texts, column.index, object, column.name)
    return texts.where(texts.notna())


def is_missing(column: pd.Series) -> Bools:
    """Where there is no value."""
    return Column.of(column).missing


def parse_numbers(column: pd.Series) -> Floats:
    """NaN where a cell is missing or is no number."""
    return Column.of(column).numbers


def parse_indicators(column: pd.Series) -> Floats:
    """1 for yes, 0 for no, and NaN for anything else."""
    return Column.of(column).answers


def are_dates(column: pd.Series) -> Bools:
    """Where a cell is stored or written as a date."""
    return Column.of(column).dated


def numbers(column: pd.Series, advice: str = "") -> Floats:
    """The column's numbers, NaN where missing. Dates and other text are refused."""
    return Column.of(column).as_numbers(advice)


def indicators(column: pd.Series) -> Floats:
    """The column as 0 and 1, NaN where missing. Other codes are refused."""
    return Column.of(column).as_indicators()


def refuse_values(column: pd.Series, rows: Bools, problem: str, advice: str = "") -> None:
    """Raise if any of `rows` is set, showing the values found there."""
    Column.of(column).refuse(np.asarray(rows), problem, advice)


def encode(covariates: Sequence[Covariate], frame: pd.DataFrame) -> pd.DataFrame:
    """The terms of all the covariates, a row for each row of `frame`."""
    columns = {one.name: Column.of(frame[one.name]) for one in covariates}
    return Encoding(covariates=list(covariates)).encode(columns, frame.index)[0]


def why_unfit(column: pd.Series) -> str | None:
    """Why a column can be no covariate as it stands, if so."""
    return choosing.why_unfit(Column.of(column))


def is_identifier(column: pd.Series) -> bool:
    """Whether numbers merely label the rows."""
    return identifiers.is_identifier(Column.of(column))


def is_named_like_identifier(column: pd.Series) -> bool:
    """Whether the column's name is one that people give to identifiers."""
    return identifiers.is_named_like_identifier(str(column.name))


def missing_outcomes(frame: pd.DataFrame, names: Mapping[str, str]) -> dict[str, Bools]:
    """Where each outcome column lacks a value that is needed."""
    missing = {name: is_missing(frame[name]) for name in names.values()}
    if list(names.values()).count(names["right"]) == 1:
        missing[names["right"]] &= indicators(frame[names["ill"]]) == 1
    return missing


def read_outcome(frame: pd.DataFrame, columns: Columns | None = None) -> Outcome:
    """The outcome of a table with a row a subject, read as `fit` reads it."""
    table, columns = TypedTable(frame), columns or Columns()
    return read_wide(table, columns.locate(table.names), TableSettings(columns=columns), {}).outcome


outcome_from_frame = staticmethod(read_outcome)
