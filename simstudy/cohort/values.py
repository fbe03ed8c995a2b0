"""A column as numbers, as yes/no or as labels, whatever type it was stored with."""

import datetime
import unicodedata

import numpy as np
import pandas as pd

from simstudy.arrays import Bools, Floats
from simstudy.cohort.rows import refuse_values
from simstudy.errors import InputError

# The longer words are how spreadsheets in other languages write TRUE and FALSE.
_YES = ("1", "true", "t", "yes", "y", "oui", "vrai", "ja", "wahr", "sí", "si", "verdadero")
_NO = ("0", "false", "f", "no", "n", "non", "faux", "nein", "falsch", "falso")
_INDICATOR = dict.fromkeys(_YES, 1.0) | dict.fromkeys(_NO, 0.0)
_DATE = r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}([ T].*)?|\d{1,2}[- ]?[A-Za-z]{3}[- ]?\d{2,4}"


def label(value: object) -> str:
    """One spelling of a value, so that 2, 2.0 and ' 2' are the same level."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return unicodedata.normalize("NFC", str(value)).strip()


def labels(column: pd.Series) -> pd.Series:
    """The column as text, with blank cells missing."""
    if pd.api.types.infer_dtype(column) == "string":  # few texts, each spelled many times
        spellings = {text: label(text) or np.nan for text in column.dropna().unique()}
        return column.astype(object).map(spellings).astype(object)
    text = column.astype(object).map(label, na_action="ignore").astype(object)
    return text.where(text != "")


def is_missing(column: pd.Series) -> Bools:
    return (column if pd.api.types.is_numeric_dtype(column) else labels(column)).isna().to_numpy()


def parse_numbers(column: pd.Series) -> Floats:
    """NaN where a cell is missing or is no number."""
    if not pd.api.types.is_numeric_dtype(column):
        column = pd.to_numeric(labels(column), errors="coerce")
    return column.to_numpy(dtype=float, na_value=np.nan)


def parse_indicators(column: pd.Series) -> Floats:
    """1 for yes, 0 for no, and NaN for anything else."""
    numbers = parse_numbers(column)
    words = np.full(len(column), np.nan)
    if not pd.api.types.is_numeric_dtype(column):
        words[:] = [_INDICATOR.get(str(text).casefold(), np.nan) for text in labels(column)]
    return np.where(np.isin(numbers, (0, 1)), numbers, words)


def are_dates(column: pd.Series) -> Bools:
    if pd.api.types.is_numeric_dtype(column):
        return np.zeros(len(column), dtype=bool)
    stored = np.array([isinstance(value, datetime.date) for value in column], dtype=bool)
    written = labels(column).fillna("").astype(object).str.fullmatch(_DATE).to_numpy(dtype=bool)
    return (stored | written) & ~is_missing(column)


def numbers(column: pd.Series, advice: str = "") -> Floats:
    """The column's numbers, NaN where missing. Dates and other text are refused."""
    if pd.api.types.is_timedelta64_dtype(column):
        raise InputError(f"Column '{column.name}' holds durations. Give numbers, in one unit.")
    subtract = "Subtract the date of birth or of entry, to get days or years."
    refuse_values(column, are_dates(column), "has dates where numbers are needed", subtract)
    values = parse_numbers(column)
    refuse_values(column, np.isnan(values) & ~is_missing(column), "is not a number", advice)
    return values


def indicators(column: pd.Series) -> Floats:
    """The column as 0 and 1, NaN where missing. Other codes are refused."""
    values = parse_indicators(column)
    unknown = np.isnan(values) & ~is_missing(column)
    refuse_values(column, unknown, "is not an indicator", "Use 0/1, TRUE/FALSE or yes/no.")
    return values
