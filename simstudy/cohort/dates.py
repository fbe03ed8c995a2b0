"""The times of a table: numbers as they stand, or dates as years since an origin."""

import re
from collections.abc import Mapping, Sequence
from datetime import datetime

import numpy as np

from simstudy.arrays import Bools, Floats
from simstudy.cohort.table import TableSettings, TypedTable
from simstudy.cohort.values import DASHES, Column, listing, refuse_labelled_gaps
from simstudy.errors import InputError

DAYS_A_YEAR = 365.25
_LONGEST_LIFE = 125  # years
_ORDERS = ("dmy", "mdy")
# Single precision, in which Stata stores numbers by default, keeps seven digits.
_ROUNDING = 2e-7

_MONTHS = "january february march april may june july august september october november december"
_CLOCK = (
    r"([ T:,]+(?P<hour>\d\d?):(?P<minute>\d\d)(:(?P<second>\d\d(\.\d+)?))? ?(?P<half>[AP]M)?"
    r" ?(Z|UTC|GMT|[+-]\d\d:?\d\d)?)?"
)
_FORMS = [
    re.compile(form + _CLOCK, re.IGNORECASE)
    for form in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
        r"(?P<year>(18|19|20)\d\d)(?P<month>\d\d)(?P<day>\d\d)",
        r"(?P<first>\d\d?)[-/.] ?(?P<next>\d\d?)[-/.] ?(?P<year>\d{4})",
        r"(?P<day>\d\d?)\.?[- /]?(?P<month>[a-z]{3,9})\.?,?[- /]?(?P<year>\d{4})",
        r"(?P<month>[a-z]{3,9})\.? (?P<day>\d\d?),? (?P<year>\d{4})",
    )
]
_ISO = "Write dates as 2009-09-19, with all four digits of the year."


def same_time(first: Floats, second: Floats | float) -> Bools:
    """Whether times differ by no more than rounding."""
    return np.isclose(first, second, rtol=_ROUNDING, atol=1e-11)


def read_times(table: TypedTable, columns: Sequence[Column], origin: Column | None) -> list[Floats]:
    """Each column's times, NaN where it or the origin is missing."""
    columns = [column.without(DASHES) for column in columns]
    if origin is None:
        for column in columns:
            column.refuse(
                are_dates(column),
                "has dates where numbers are needed",
                "Set columns.origin to the column of the date of birth, or of entry: the times "
                "are then years since that date.",
            )
        units = {column.name: column.declared.unit for column in columns if column.declared.unit}
        if len(set(units.values())) > 1:
            listed = listing(f"'{name}' in {unit}" for name, unit in units.items())
            raise InputError(f"The times must have one unit, but the file has {listed}.")
        return [column.as_numbers() for column in columns]
    *days, zero = _days([*columns, origin], table.date_order)
    years: list[Floats] = [(times - zero) / DAYS_A_YEAR for times in days]
    for column, times in zip(columns, years, strict=True):
        column.refuse(
            np.abs(times) > _LONGEST_LIFE,
            f"is over {_LONGEST_LIFE} years from '{origin.name}'",
            "If either date stands for 'none' or 'unknown', leave it blank.",
        )
    return years


def outcome_times(
    table: TypedTable, columns: Mapping[str, Column], origin: Column | None, reading: TableSettings
) -> dict[str, Floats]:
    """As `read_times`, by role, for a fit. A time whose label suggests a gap is refused."""
    for column in columns.values():
        if reading.codes_named_for(column.name) is None:
            refuse_labelled_gaps(column, "time")
    return dict(zip(columns, read_times(table, list(columns.values()), origin), strict=True))


def are_dates(column: Column) -> Bools:
    """Where a column of times has dates, including a column of nothing but the like of 20090919."""
    numbers = column.numbers[~column.missing]
    compact = np.all((numbers > 18e6) & (numbers < 21e6)) and len(numbers)
    if compact and np.isfinite(_readings(column)[0][~column.missing]).all():
        return ~column.missing
    return column.dated


def numbers_or_days(column: Column) -> Floats:
    """Values that put a column of numbers or of dates in order, without refusing any."""
    if not column.dated.any():
        return column.numbers
    readings = _readings(column)
    return readings[np.isfinite(readings).sum(axis=1).argmax()]


def _days(columns: Sequence[Column], order: str | None) -> list[Floats]:
    """Days since the year 1. All the columns are taken to put day and month in one order."""
    readings = [_readings(column) for column in columns]
    for column, reading in zip(columns, readings, strict=True):
        column.refuse(
            np.isfinite(column.numbers) & np.isnan(reading).all(axis=0),
            "has numbers where dates are needed",
            "With columns.origin, it and all the times must be dates. For numbers, subtract the "
            "origin yourself and leave columns.origin out.",
        )
        column.refuse(np.isnan(reading).all(axis=0) & ~column.missing, "has no valid date", _ISO)
        _refuse_half_converted(column, reading)
    order = order or _order(columns, readings)
    days = [reading[_ORDERS.index(order)] for reading in readings]
    for column, times in zip(columns, days, strict=True):
        first = "day" if order == "dmy" else "month"
        problem = f"has no valid date, if the {first} comes first as elsewhere,"
        column.refuse(np.isnan(times) & ~column.missing, problem, _ISO)
    return days


def _order(columns: Sequence[Column], readings: Sequence[Floats]) -> str:
    """Day or month first, whichever makes more dates valid. An ambiguous tie is refused."""
    valid = np.isfinite(np.hstack(readings)).sum(axis=1)
    if valid[0] == valid[1]:
        for column, (day_first, month_first) in zip(columns, readings, strict=True):
            column.refuse(
                (day_first != month_first) & ~column.missing,
                "has dates whose day and month cannot be told apart",
                "Set file.dates=dmy if the day comes first, or file.dates=mdy if the month does.",
            )
    return _ORDERS[int(valid.argmax())]


def _refuse_half_converted(column: Column, readings: Floats) -> None:
    """Refuse the work of a spreadsheet that swapped day and month wherever it could."""
    as_text = np.isnan(readings).any(axis=0) & ~column.missing
    rest = column.texts[~as_text & ~column.missing]
    if as_text.any() and len(rest) and all(re.match(r"\d{4}-\d\d-(0\d|1[0-2])", t) for t in rest):
        column.refuse(
            as_text,
            "has dates left as text",
            "Its other dates all have a day of 12 or less, so a spreadsheet has probably swapped "
            "their day and month. Import the source again with the right order of dates.",
        )


def _readings(column: Column) -> Floats:
    """The dates as days, read day first and month first: shape (2, rows), NaN where invalid."""
    readings = [_parse(text) for text in column.source.texts]
    return np.array([*readings, (np.nan, np.nan)])[column.cells].T


def _parse(text: str) -> tuple[float, float]:
    """The date as days since the year 1, read day first and month first; NaN if it is invalid."""
    match = next(filter(None, (form.fullmatch(text) for form in _FORMS)), None)
    if match is None:
        return np.nan, np.nan
    part = match.groupdict(default="0")
    hour = int(part["hour"])
    if part["half"] != "0":
        hour = hour % 12 + 12 * (part["half"].upper() == "PM")
    clock = (hour + int(part["minute"]) / 60 + float(part["second"]) / 3600) / 24

    def days(month: str, day: str) -> float:
        names = enumerate(_MONTHS.split(), start=1)
        named = next((number for number, name in names if name.startswith(month.lower())), None)
        try:
            return datetime(int(part["year"]), named or int(month), int(day)).toordinal() + clock
        except ValueError:
            return np.nan

    if "first" in part:
        return days(part["next"], part["first"]), days(part["first"], part["next"])
    return (days(part["month"], part["day"]),) * 2
