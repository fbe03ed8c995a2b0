"""A column parsed once, as numbers, yes/no and text; and messages that name the rows at fault."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pandas as pd

from simstudy.arrays import Bools, Floats, Ints
from simstudy.errors import DataWarning as DataWarning  # HANDOFF
from simstudy.errors import InputError


def listing(items: Iterable[object], most: int = 8) -> str:
    """'a, b, c', cut short as 'a, b and 7 more'."""
    names = items if isinstance(items, pd.Index) else list(items)
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(str, names[:most])) + rest


def quoted(names: Iterable[object], most: int = 8) -> str:
    """A `listing` with each name in quotes."""
    return listing((f"'{name}'" for name in names), most)


def name_rows(index: pd.Index, rows: Bools) -> str:
    """'row 3' or 'rows 3, 8' by index label; the index of a text file counts its lines."""
    word = index.name if index.name in ("line", "subject") else "row"
    return f"{word}{'s' if np.sum(rows) > 1 else ''} {listing(index[np.asarray(rows)])}"


Code = str | tuple[float, float]  # a value as `label` spells it, or a closed range of numbers

DASHES = ("-", "\N{MINUS SIGN}", "\N{EN DASH}")
# The longer words are how spreadsheets in other languages write TRUE and FALSE.
_YES = ("+", "true", "t", "yes", "y", "oui", "vrai", "ja", "wahr", "sí", "si", "verdadero")
_NO = (*DASHES, "false", "f", "no", "n", "non", "faux", "nein", "falsch", "falso")
ANSWERS = dict.fromkeys(_YES, 1.0) | dict.fromkeys(_NO, 0.0)
_DATE = re.compile(
    r"(\d{1,4}([-/.]) ?\d{1,2}\2 ?\d{1,4}|\d{1,2}[- /]?[A-Za-z]{3}[- /]?\d{2,4}"
    r"|\d{1,2}\.?[- ][A-Za-z]{3,9}\.?,?[- ]\d{4}|[A-Za-z]{3,9}\.? \d{1,2},? \d{4})([ T:,].*)?"
)
# Also negatives written (1.5) or 1.5-, and numbers with a percent or currency sign.
_NUMERAL = re.compile(r"[(<>$€£+-]*\s*[\d.,]+([eE][+-]?\d+)?\s*[)%€-]?")


def label(value: object) -> str:
    """One spelling of a value, so that 2, 2.0 and ' 2' are the same level."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return unicodedata.normalize("NFC", str(value)).strip()


def natural(text: str) -> tuple:
    """A key that sorts 2 before 10, and ignores letter case."""
    parts = re.split(r"(\d+)", text.casefold())
    return [int(part) if position % 2 else part for position, part in enumerate(parts)], text


def to_number(text: str) -> float:
    """NaN if the text is no plain number."""
    try:
        return np.nan if "_" in text else float(text)
    except ValueError:
        return np.nan


@dataclass(frozen=True)
class Declared:
    """What a statistical package's file says of a column, beside its values."""

    labels: Mapping[str, str] = field(default_factory=dict)  # by code
    missing: tuple[Code, ...] = ()
    decoded: bool = False  # the cells hold the labels, and not the codes
    unit: str = ""  # of R's durations
    lost_format: str = ""  # the SAS format whose labels are in a catalogue that was not found


@dataclass(frozen=True, eq=False)
class _Distinct:
    """A column's different values, each parsed when first needed."""

    stored: np.ndarray  # numbers, or else texts
    declared: Declared

    @property
    def has_words(self) -> bool:
        return self.stored.dtype == object or bool(self.declared.labels)

    @cached_property
    def texts(self) -> list[str]:
        names = {} if self.declared.decoded else self.declared.labels
        return [names.get(text, text) for text in map(label, self.stored)]

    @cached_property
    def codes(self) -> list[str]:
        named = reversed(list(self.declared.labels.items())) if self.declared.decoded else []
        codes = {text: code for code, text in named}
        return [codes.get(text, text) for text in map(label, self.stored)]

    @cached_property
    def numbers(self) -> Floats:
        plain = self.stored.dtype != object
        return np.array(self.stored if plain else list(map(to_number, self.codes)), dtype=float)

    @cached_property
    def answers(self) -> Floats:
        digits = np.where(np.isin(self.numbers, (0, 1)), self.numbers, np.nan)
        if not self.has_words:
            return digits
        words = np.array([ANSWERS.get(text.casefold(), np.nan) for text in self.texts])
        return np.where(np.isnan(words), digits, words)

    @cached_property
    def dated(self) -> Bools:
        return self.matching(_DATE, numbers=False)

    def matching(self, pattern: re.Pattern[str], numbers: bool) -> Bools:
        if self.stored.dtype != object:
            return np.full(len(self.stored), numbers)
        return np.array([pattern.fullmatch(text) is not None for text in self.texts], dtype=bool)

    def among(self, code: Code) -> Bools:
        if not isinstance(code, str):
            return (code[0] <= self.numbers) & (self.numbers <= code[1])
        found = self.numbers == to_number(code)
        if code.casefold() in ("true", "false"):  # as YAML reads yes and no
            found = self.answers == ANSWERS[code.casefold()]
        if self.has_words:
            spellings = {code.casefold(), self.declared.labels.get(code, code).casefold()}
            pairs = zip(self.texts, self.codes, strict=True)
            spelled = [not spellings.isdisjoint(map(str.casefold, pair)) for pair in pairs]
            found |= np.array(spelled, dtype=bool)
        return found


@dataclass(frozen=True, eq=False)
class Column:
    """A named column. Its arrays have a value a row, and its parts share the parsing."""

    name: str
    index: pd.Index
    cells: Ints  # places among the distinct values; -1 is missing
    distinct: _Distinct
    ordered: bool = False  # stored as a factor, with the distinct values in its levels' order
    durations: bool = False

    @classmethod
    def of(cls, series: "pd.Series | Column", declared: Declared | None = None) -> "Column":
        """Parse a Series. Blank text is missing."""
        if isinstance(series, Column):
            return series
        ordered = isinstance(series.dtype, pd.CategoricalDtype)
        if ordered:
            cells, stored = series.cat.codes.to_numpy(), series.cat.categories
        else:
            try:
                cells, stored = pd.factorize(series)
            except TypeError:  # lists in cells
                cells, stored = pd.factorize(series.map(label, na_action="ignore"))
        if ordered or series.dtype.kind not in "biuf":
            texts = np.array([label(value) or None for value in stored], dtype=object)
            places, stored = pd.factorize(texts)
            cells = np.append(places, -1)[cells]
        distinct = _Distinct(np.asarray(stored), declared or Declared())
        durations = series.dtype.kind == "m"
        return cls(str(series.name), series.index, cells, distinct, ordered, durations)

    def __len__(self) -> int:
        return len(self.cells)

    def take(self, rows: Ints | Bools) -> "Column":
        """The column at these places."""
        return replace(self, index=self.index[rows], cells=self.cells[rows])

    def blank(self, rows: Bools) -> "Column":
        """The column with these rows missing."""
        return replace(self, cells=np.where(rows, -1, self.cells))

    def _spread(self, values: Iterable, missing: object, kind: type) -> np.ndarray:
        values = values if isinstance(values, np.ndarray) else np.array(list(values), dtype=kind)
        return np.append(values, np.array([missing], dtype=kind))[self.cells]

    @property
    def declared(self) -> Declared:
        """The file's value labels and missing values."""
        return self.distinct.declared

    @property
    def missing(self) -> Bools:
        """Where there is no value."""
        return self.cells < 0

    @property
    def texts(self) -> np.ndarray:
        """Each cell's label, or else its spelling; None where missing."""
        return self._spread(self.distinct.texts, None, object)

    @property
    def codes(self) -> np.ndarray:
        """The spelling of each cell's code, which is its text unless it is labelled."""
        return self._spread(self.distinct.codes, None, object)

    @property
    def numbers(self) -> Floats:
        """NaN where a cell is missing or is no number. A labelled cell gives its code."""
        return self._spread(self.distinct.numbers, np.nan, float)

    @property
    def answers(self) -> Floats:
        """1 for yes, 0 for no, and NaN for anything else."""
        return self._spread(self.distinct.answers, np.nan, float)

    @property
    def dated(self) -> Bools:
        """Where a cell is stored or written as a date."""
        return self._spread(self.distinct.dated, False, bool)

    @property
    def levels(self) -> list[str]:
        """The values that occur, as stored: in a factor's own order, or else sorted."""
        found = map(label, self.distinct.stored[np.unique(self.cells[~self.missing])])
        return list(found) if self.ordered else sorted(found, key=natural)

    @property
    def variety(self) -> int:
        """How many different values occur."""
        return int(np.count_nonzero(np.bincount(self.cells + 1)[1:]))

    @property
    def identities(self) -> Floats:
        """Numbers that are equal where the values are, and NaN where they are missing."""
        return np.where(self.missing, np.nan, self.cells)

    @property
    def limits(self) -> tuple[float, float]:
        """The least and the greatest number."""
        numbers = self.numbers
        return np.fmin.reduce(numbers, initial=np.inf), np.fmax.reduce(numbers, initial=-np.inf)

    @property
    def is_whole(self) -> bool:
        """Whether no number has a fraction."""
        numbers = self.numbers  # the first few nearly always tell
        return not any(np.any(own > np.floor(own)) for own in (numbers[:50], numbers))

    @property
    def is_yes_no(self) -> bool:
        """Whether every value is 0 or 1, or a word for yes or no."""
        return not np.any(np.isnan(self.answers) & ~self.missing)

    @property
    def is_worded(self) -> bool:
        """Whether its values are words, TRUE and FALSE, or labelled codes, and not bare numbers."""
        if self.distinct.stored.dtype == bool:
            return True
        texts = np.array(self.distinct.texts, dtype=object)[np.unique(self.cells[~self.missing])]
        return any(np.isnan(to_number(text)) for text in texts)

    @property
    def is_numeric(self) -> bool:
        """Numbers with a few slips are still numbers, and are refused later rather than encoded."""
        numerals = self._spread(self.distinct.matching(_NUMERAL, numbers=True), False, bool)
        return not self.ordered and 2 * int(numerals.sum()) >= int(np.sum(~self.missing))

    def holds(self, codes: Iterable[Code]) -> Bools:
        """Where a cell is one of `codes`, by its number or its label, in any letter case."""
        found = np.zeros(len(self.distinct.stored), dtype=bool)
        for code in codes:
            found |= self.distinct.among(code)
        return self._spread(found, False, bool)

    def refuse(self, rows: Bools, problem: str, advice: str = "") -> None:
        """Raise if any of `rows` is set, showing the values found there."""
        if np.any(rows):
            found = f"{name_rows(self.index, rows)}: {quoted(pd.unique(self.texts[rows]), 3)}"
            raise InputError(f"Column '{self.name}' {problem} in {found}. {advice}".strip())

    def as_numbers(self, advice: str = "") -> Floats:
        """The numbers, NaN where missing. Dates, durations and other text are refused."""
        if self.durations:
            raise InputError(f"Column '{self.name}' holds durations. Give numbers, in one unit.")
        self.refuse(self.dated, "has dates where numbers are needed")
        numbers = self.numbers
        self.refuse(np.isnan(numbers) & ~self.missing, "is not a number", advice)
        return numbers

    def as_indicators(self, advice: str = "Use 0/1, TRUE/FALSE or yes/no.") -> Floats:
        """0 and 1, NaN where missing. Other codes are refused."""
        answers = self.answers
        self.refuse(np.isnan(answers) & ~self.missing, "is not an indicator", advice)
        return answers


_Step = tuple[str, Any]  # "take" or "blank", and its rows
_UNDECLARED = Declared()


class NumberColumn(Column):
    """Behaves as `Column.of(series)`, which keeps several arrays as long as the column.

    This keeps the table's own numbers, and the rows taken or blanked since. The other is made only
    if the values are wanted as text or as levels.
    """

    def __init__(self, series: pd.Series, steps: tuple[_Step, ...] = ()) -> None:
        vars(self).update(name=str(series.name), _series=series, _steps=steps)

    _series: pd.Series
    _steps: tuple[_Step, ...]

    @cached_property
    def _parsed(self) -> Column:
        column = Column.of(self._series)
        for method, rows in self._steps:
            column = getattr(column, method)(rows)
        return column

    index = property(lambda self: self._parsed.index)  # type: ignore[assignment]
    cells = property(lambda self: self._parsed.cells)  # type: ignore[assignment]
    distinct = property(lambda self: self._parsed.distinct)  # type: ignore[assignment]
    declared = property(lambda _: _UNDECLARED)  # type: ignore[assignment]
    is_numeric = property(lambda _: True)  # type: ignore[assignment]
    is_worded = property(lambda _: False)  # type: ignore[assignment]

    @property
    def unchanged(self) -> bool:
        """Whether it is still the table's own column, row for row."""
        return not self._steps

    def __len__(self) -> int:
        taken = [rows for method, rows in self._steps if method == "take"]
        if not taken:
            return len(self._series)
        return int(np.count_nonzero(taken[-1])) if taken[-1].dtype == bool else len(taken[-1])

    def take(self, rows: Ints | Bools) -> Column:
        """The column at these places."""
        everyone = rows.dtype == bool and rows.all()
        return self if everyone else NumberColumn(self._series, (*self._steps, ("take", rows)))

    def blank(self, rows: Bools) -> Column:
        """The column with these rows missing."""
        return NumberColumn(self._series, (*self._steps, ("blank", rows))) if rows.any() else self

    @cached_property
    def _stored(self) -> Any:
        plain = isinstance(self._series.dtype, np.dtype)
        return self._series.to_numpy() if plain else self._series.array

    @property
    def numbers(self) -> Floats:
        """NaN where a cell is missing. It may be the table's own array: do not change it."""
        values = self._stored
        if not isinstance(values, np.ndarray):
            values = values.to_numpy(dtype=float, na_value=np.nan)
        for method, rows in self._steps:
            values = values[rows] if method == "take" else np.where(rows, np.nan, values)
        return np.asarray(values, dtype=float)

    identities = numbers  # type: ignore[assignment]

    @cached_property
    def _summary(self) -> tuple[float, float, bool]:
        """The least and the greatest number, and whether any is missing."""
        numbers = np.ascontiguousarray(self.numbers)
        if np.isnan(low := numbers.min(initial=np.inf)):
            return *super().limits, True
        return low, numbers.max(initial=-np.inf), False

    @property
    def limits(self) -> tuple[float, float]:
        """The least and the greatest number."""
        return self._summary[:2]

    @property
    def missing(self) -> Bools:
        """Where there is no value."""
        return np.isnan(self.numbers) if self._summary[2] else np.zeros(len(self), dtype=bool)

    @property
    def dated(self) -> Bools:
        """No cell is a date."""
        return np.zeros(len(self), dtype=bool)

    @property
    def answers(self) -> Floats:
        """1 and 0 as they are, and NaN for anything else."""
        numbers = self.numbers
        return np.where((numbers == 0) | (numbers == 1), numbers, np.nan)

    @property
    def is_yes_no(self) -> bool:
        """Whether it has only 0 and 1."""
        low, high = self.limits
        return not (low < 0 or high > 1) and super().is_yes_no

    @cached_property
    def variety(self) -> int:  # type: ignore[override]
        """How many different values occur."""
        return int(np.sum(~np.isnan(pd.unique(self.numbers))))

    def holds(self, codes: Iterable[Code]) -> Bools:
        """Where a cell is one of `codes`."""
        found = np.zeros(len(self), dtype=bool)
        for code in codes:
            if not isinstance(code, str):
                found |= (code[0] <= self.numbers) & (self.numbers <= code[1])
            elif code.casefold() in ("true", "false"):  # as YAML reads yes and no
                found |= self.numbers == ANSWERS[code.casefold()]
            elif not np.isnan(number := to_number(code)):
                found |= self.numbers == number
        return found

    def as_numbers(self, advice: str = "") -> Floats:
        """The numbers, NaN where missing."""
        return self.numbers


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
