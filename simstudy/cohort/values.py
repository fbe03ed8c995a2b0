"""The values of a table's column, which of them are missing, and how a message names their rows."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any, Literal

import numpy as np
import pandas as pd

from simstudy.arrays import Bools, Floats, Ints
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
    """'row 3' or 'rows 3, 8', by the labels of the index; for a text file, 'line 3'."""
    word = index.name if index.name in ("line", "subject") else "row"
    return f"{word}{'s' if np.sum(rows) > 1 else ''} {listing(index[np.asarray(rows)])}"


class Doubt(str):
    """A note that stops a fit, unless one of its `columns` is named in `accept`."""

    columns: tuple[str, ...]

    def about(self, *columns: str) -> "Doubt":
        """This doubt, about these columns. Messages offer the first."""
        self.columns = columns
        return self


def see(index: pd.Index, rows: Bools) -> str:
    """The last sentence of a note: the rows that it is about, which `shareable` cuts off."""
    return f"See {name_rows(index, rows)}."


# Models before format 4 named rows, identifiers and values in the middle of their notes.
_PRIVATE = re.compile(
    r"\.? (See |\(|in |for )(subject|row|line)s? | has the extreme value| has both '"
)


def shareable(note: str) -> str:
    """A note for a file, which others will read: cut where it begins to name anyone."""
    if not (private := _PRIVATE.search(note)):
        return note
    return note[: private.start()] + (" was doubted." if " has " in private[0] else ".")


Code = str | tuple[float, float]  # a value as `label` spells it, or a closed range of numbers

EXACT_FLOATS = 2**53  # from here on, a float cannot hold every whole number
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
    """The number that the text spells, or NaN."""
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


class _Source:
    """A table's whole column, parsed when first needed, and then once for each distinct value.

    Bare numbers are seldom parsed at all, which would take several arrays as long as the column.
    """

    def __init__(self, series: pd.Series, declared: Declared) -> None:
        self.series, self.declared = series, declared
        self.is_factor = isinstance(series.dtype, pd.CategoricalDtype)
        self.has_texts = series.dtype.kind not in "biuf"
        self.is_bare = series.dtype.kind in "iuf" and declared == Declared()
        if series.dtype.kind in "iu" and series.abs().ge(EXACT_FLOATS).any():
            self.is_bare = False  # as floats, neighbours would be one value
        is_numpy = self.is_bare and isinstance(series.dtype, np.dtype)
        self.stored = series.to_numpy() if is_numpy else series.array

    @cached_property
    def factorized(self) -> tuple[Ints, np.ndarray]:
        """Each row's place among the distinct values, or -1 if it is blank; and those values."""
        if self.is_factor:
            places, distinct = self.series.cat.codes.to_numpy(), self.series.cat.categories
        else:
            try:
                places, distinct = pd.factorize(self.series)
            except TypeError:  # lists in cells
                places, distinct = pd.factorize(self.series.map(label, na_action="ignore"))
        if self.has_texts:
            merged, distinct = pd.factorize(np.array([label(v) or None for v in distinct], object))
            places = np.append(merged, -1)[places]
        return places, np.asarray(distinct)

    @cached_property
    def texts(self) -> list[str]:
        labels = {} if self.declared.decoded else self.declared.labels
        return [labels.get(text, text) for text in map(label, self.factorized[1])]

    @cached_property
    def codes(self) -> list[str]:
        labels = reversed(list(self.declared.labels.items())) if self.declared.decoded else []
        codes = {text: code for code, text in labels}
        return [codes.get(text, text) for text in map(label, self.factorized[1])]

    @cached_property
    def numbers(self) -> Floats:
        distinct = list(map(to_number, self.codes)) if self.has_texts else self.factorized[1]
        return np.array(distinct, float)

    @cached_property
    def answers(self) -> Floats:
        return np.array([ANSWERS.get(text.casefold(), np.nan) for text in self.texts])

    @cached_property
    def dated(self) -> Bools:
        return np.array([_DATE.fullmatch(text) for text in self.texts], bool)


@dataclass(frozen=True, eq=False)
class Column:
    """Some rows of a table's column. Each of its arrays has the shape (rows,).

    `take` and `blank` only note their rows, in `steps`, so that no value is copied or parsed again.
    """

    name: str
    source: _Source
    steps: tuple[tuple[Literal["take", "blank"], Any], ...] = ()

    @classmethod
    def of(cls, series: pd.Series, declared: Declared | None = None) -> "Column":
        """The column of a Series. Blank text is missing."""
        return cls(str(series.name), _Source(series, declared or Declared()))

    def __len__(self) -> int:
        taken = [rows for step, rows in self.steps if step == "take"]
        if not taken:
            return len(self.source.series)
        return int(np.count_nonzero(taken[-1])) if taken[-1].dtype == bool else len(taken[-1])

    def take(self, rows: Ints | Bools) -> "Column":
        """The column at these places."""
        everyone = rows.dtype == bool and rows.all()
        return self if everyone else replace(self, steps=(*self.steps, ("take", rows)))

    def blank(self, rows: Bools) -> "Column":
        """The column with these rows missing."""
        return replace(self, steps=(*self.steps, ("blank", rows))) if rows.any() else self

    def without(self, codes: Iterable[Code]) -> "Column":
        """The column with these values missing."""
        return self.blank(self.holds(codes))

    def _after_steps(self, values: np.ndarray, missing: float) -> np.ndarray:
        for step, rows in self.steps:
            values = values[rows] if step == "take" else np.where(rows, missing, values)
        return values

    def _by_row(self, distinct: Any, missing: object, kind: type) -> np.ndarray:
        return np.append(np.asarray(distinct, kind), np.array([missing], kind))[self.cells]

    @cached_property
    def cells(self) -> Ints:
        """Each row's place among the source's distinct values, or -1 if it is missing."""
        return self._after_steps(self.source.factorized[0], -1)

    @property
    def index(self) -> pd.Index:
        """What messages call the rows."""
        taken = (rows for step, rows in self.steps if step == "take")
        return reduce(lambda index, rows: index[rows], taken, self.source.series.index)

    @property
    def declared(self) -> Declared:
        """The file's value labels and missing values."""
        return self.source.declared

    @property
    def has_words(self) -> bool:
        """Whether it is stored as text, or has value labels."""
        return self.source.has_texts or bool(self.declared.labels)

    @property
    def texts(self) -> np.ndarray:
        """Each cell's label, or else its spelling; None where missing."""
        return self._by_row(self.source.texts, None, object)

    @property
    def codes(self) -> np.ndarray:
        """The spelling of each cell's code, which is its text unless it is labelled."""
        return self._by_row(self.source.codes, None, object)

    @property
    def numbers(self) -> Floats:
        """NaN where a cell is missing or is no number. A labelled cell gives its code.

        This may be the table's own array, so it must not be changed.
        """
        if not self.source.is_bare:
            return self._by_row(self.source.numbers, np.nan, float)
        if not isinstance(stored := self.source.stored, np.ndarray):
            stored = stored.to_numpy(dtype=float, na_value=np.nan)
        return np.asarray(self._after_steps(stored, np.nan), dtype=float)

    @property
    def answers(self) -> Floats:
        """1 for yes, 0 for no, and NaN for anything else."""
        numbers = self.numbers
        digits = np.where((numbers == 0) | (numbers == 1), numbers, np.nan)
        if not self.has_words:
            return digits
        words = self._by_row(self.source.answers, np.nan, float)
        return np.where(np.isnan(words), digits, words)

    @property
    def identities(self) -> Floats:
        """Numbers that are equal where the values are, and NaN where they are missing."""
        return self.numbers if self.source.is_bare else np.where(self.missing, np.nan, self.cells)

    @property
    def missing(self) -> Bools:
        """Where there is no value."""
        if not self.source.is_bare:
            return self.cells < 0
        return np.isnan(self.numbers) if self._summary[2] else np.zeros(len(self), dtype=bool)

    @property
    def dated(self) -> Bools:
        """Where a cell is stored or written as a date."""
        if not self.source.has_texts:
            return np.zeros(len(self), dtype=bool)
        return self._by_row(self.source.dated, False, bool)

    @property
    def levels(self) -> list[str]:
        """The values that occur, as stored: in a factor's own order, or else sorted."""
        levels = map(label, self.source.factorized[1][np.unique(self.cells[~self.missing])])
        return list(levels) if self.source.is_factor else sorted(levels, key=natural)

    @cached_property
    def variety(self) -> int:
        """How many different values occur."""
        if self.source.is_bare:
            return int(np.sum(~np.isnan(pd.unique(self.numbers))))
        return int(np.count_nonzero(np.bincount(self.cells + 1)[1:]))

    @cached_property
    def _summary(self) -> tuple[float, float, bool]:
        """The least and the greatest number, and whether any cell has none."""
        numbers = np.ascontiguousarray(self.numbers)
        if not np.isnan(low := numbers.min(initial=np.inf)):
            return low, numbers.max(initial=-np.inf), False
        low = np.fmin.reduce(numbers, initial=np.inf)
        return low, np.fmax.reduce(numbers, initial=-np.inf), True

    @property
    def limits(self) -> tuple[float, float]:
        """The least and the greatest number."""
        return self._summary[:2]

    @property
    def is_whole(self) -> bool:
        """Whether no number has a fraction."""
        numbers = self.numbers  # the first few nearly always tell
        return not any(np.any(part > np.floor(part)) for part in (numbers[:50], numbers))

    @property
    def is_yes_no(self) -> bool:
        """Whether every value is 0 or 1, or a word for yes or no."""
        possible = self.has_words or (self.limits[0] >= 0 and self.limits[1] <= 1)
        return possible and not np.any(np.isnan(self.answers) & ~self.missing)

    @property
    def is_worded(self) -> bool:
        """Whether its values are words, TRUE and FALSE, or labelled codes, and not bare numbers."""
        texts = () if self.source.is_bare else pd.unique(self.texts[~self.missing])
        return any(np.isnan(to_number(text)) for text in texts)

    @property
    def is_numeric(self) -> bool:
        """Whether most values are numbers. The rest are slips, to be refused and not encoded."""
        if not self.source.has_texts or self.source.is_factor:
            return not self.source.is_factor
        numerals = [_NUMERAL.fullmatch(text) for text in self.source.texts]
        return bool(2 * self._by_row(numerals, False, bool).sum() >= np.sum(~self.missing))

    def holds(self, codes: Iterable[Code]) -> Bools:
        """Where a cell is one of `codes`, by its number or its label, in any letter case."""
        rows, words = np.zeros(len(self), dtype=bool), set()
        for code in codes:
            if not isinstance(code, str):
                rows |= (code[0] <= self.numbers) & (self.numbers <= code[1])
                continue
            words |= {code.casefold(), self.declared.labels.get(code, code).casefold()}
            if code.casefold() in ("true", "false"):  # as YAML reads yes and no
                rows |= self.answers == ANSWERS[code.casefold()]
            elif not np.isnan(number := to_number(code)):
                rows |= self.numbers == number
        for texts in (self.source.texts, self.source.codes) if words and self.has_words else ():
            rows |= self._by_row([text.casefold() in words for text in texts], False, bool)
        return rows

    def refuse(self, rows: Bools, problem: str, advice: str = "") -> None:
        """Raise if any of `rows` is set, showing the values found there."""
        if np.any(rows):
            shown = f"{name_rows(self.index, rows)}: {quoted(pd.unique(self.texts[rows]), 3)}"
            raise InputError(f"Column '{self.name}' {problem} in {shown}. {advice}".strip())

    def as_numbers(self, advice: str = "") -> Floats:
        """The numbers, NaN where missing. Dates, durations and other text are refused."""
        if self.source.series.dtype.kind == "m":
            raise InputError(f"Column '{self.name}' holds durations. Give numbers, in one unit.")
        if self.source.has_texts:
            self.refuse(self.dated, "has dates where numbers are needed")
            self.refuse(np.isnan(self.numbers) & ~self.missing, "is not a number", advice)
        return self.numbers

    def as_indicators(self, advice: str = "Use 0/1, TRUE/FALSE or yes/no.") -> Floats:
        """0 and 1, NaN where missing. Other codes are refused."""
        answers = self.answers
        self.refuse(np.isnan(answers) & ~self.missing, "is not an indicator", advice)
        return answers


# Codes for a missing value

NO_ANSWER = re.compile(
    r"\b(missing|unknown|unk|(don.?t|do not|doesn.?t) know|dk|refus\w*|declined|n/?a|no (answer"
    r"|response|data)|not (known|applicable|available|answered|asked|assessed|done|measured"
    r"|recorded|stated|sure)|inapplicable|prefer not|skipped|nsp|ne sait pas|inconnue?|manquante?"
    r"|unbekannt|fehlend|keine angabe|wei(ss|ß) nicht|no sabe|desconocido|onbekend)\b",
    re.IGNORECASE,
)
_CUSTOMARY = re.compile(r"([6-9])\1*|9+[5-8]")


def labelled_gaps(column: Column) -> Bools:
    """Where a number has a label that says it is missing, or a label and no plausible size."""
    if not column.declared.labels:
        return np.zeros(len(column), dtype=bool)
    numbers = column.numbers
    labels = {to_number(code): text for code, text in column.declared.labels.items()}
    labelled = np.isin(numbers, list(labels))
    unlabelled = numbers[~labelled & np.isfinite(numbers)]
    codes = np.unique(numbers[labelled])
    suspect = [
        code
        for code in codes
        if NO_ANSWER.search(labels[code]) or _stands_apart(code, unlabelled, codes)
    ]
    return np.isin(numbers, suspect)


def _stands_apart(code: float, unlabelled: Floats, codes: Floats) -> bool:
    """Whether a labelled code is unlike the column's unlabelled values.

    It is if it is negative where they are not, or lies beyond them and is either far off or
    customary, like 99. A run of `codes` such as 7, 8, 9 is taken for categories.
    """
    if not len(unlabelled):
        return False
    low, high = unlabelled.min(), unlabelled.max()
    gap = max(low - code, code - high)
    customary = _CUSTOMARY.fullmatch(label(code)) and gap > 1 and code - 1 not in codes
    far = code and gap > high - low + 1 and len(np.unique(unlabelled)) > len(codes)
    return bool(code < 0 <= low or customary or far)


def describe_labels(column: Column, rows: Bools) -> str:
    """The start of a message on the labelled codes in `rows`."""
    labels = dict(zip(column.codes[rows], column.texts[rows], strict=True))
    shown = listing(f"{code} (labelled '{text}')" for code, text in labels.items())
    return (
        f"Column '{column.name}' has {shown} among its numbers, in {name_rows(column.index, rows)}"
    )


def refuse_labelled_gaps(column: Column, what: str, others: Iterable[Column] | None = None) -> None:
    """Refuse a number such as 999, labelled "Unknown", until the user says whether it is missing.

    `what` is "time" or "measurement". The advice covers all the covariates if the code is no real
    value in any of the `others`.
    """
    if not (rows := labelled_gaps(column)).any():
        return
    codes, setting = pd.unique(column.codes[rows]), f"missing_codes.{column.name}"
    everywhere = others is not None and not any(
        np.any(other.holds(codes) & ~labelled_gaps(other)) for other in others
    )
    raise InputError(
        f"{describe_labels(column, rows)}. If that is no {what}, set "
        f"'{'missing_codes' if everywhere else setting}=[{','.join(codes)}]'. If it is one, set "
        f"'{setting}=[]'."
    )


# Rows with a missing value

_OUTCOME_BIAS = (
    "Leaving out subjects for a gap in their outcome biases the fit, unless the gap has nothing "
    "to do with what happened to them."
)
_FAR_MORE_OFTEN = 4.0  # standard errors


def gaps_in(columns: Iterable[Column]) -> dict[str, Bools]:
    """The missing rows of each column that has any, by its name."""
    return {column.name: rows for column in columns if (rows := column.missing).any()}


def count_gaps(columns: Mapping[str, Column]) -> dict[str, int]:
    """How many values each column lacks, if it lacks any."""
    return {name: int(rows.sum()) for name, rows in gaps_in(columns.values()).items()}


def refuse_missing(index: pd.Index, missing: Mapping[str, Bools], advice: str = "") -> None:
    """Raise if any column has a gap."""
    gaps = (f"'{name}' ({name_rows(index, rows)})" for name, rows in missing.items() if rows.any())
    if places := listing(gaps):
        raise InputError(f"Values are missing in {places}. {advice}".strip())


def complete_rows(
    index: pd.Index, missing: Mapping[str, Bools], action: str, caution: str = "", advice: str = ""
) -> tuple[Bools, list[str]]:
    """The rows to keep, and a note on the others. Unless `action` is "drop", a gap is refused.

    `caution` is said either way, and `advice` only in a refusal.
    """
    if action not in ("refuse", "drop"):
        raise InputError(f"missing must be refuse or drop, not {action!r}.")
    incomplete = reduce(np.logical_or, missing.values(), np.zeros(len(index), dtype=bool))
    share = f"{incomplete.sum()} of {len(index)} {'subject' if index.name == 'subject' else 'row'}s"
    if action == "refuse":
        offer = f"Set missing=drop to leave out those {share}."
        refuse_missing(index, missing, " ".join(filter(None, [advice, offer, caution])))
    names = quoted(name for name, rows in missing.items() if rows.any())
    note = [f"Dropped {share} with values missing in {names}.", caution, see(index, incomplete)]
    return ~incomplete, [" ".join(filter(None, note))] if names else []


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
    gaps = gaps_in(covariates.values())
    cautions = [_OUTCOME_BIAS] if any(rows.any() for rows in outcome.values()) else []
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
            "That biases the fit if the gaps depend on the outcome; you can also impute them, as "
            "docs/sampling.md shows, or put the column in exclude."
        )
    all_gaps = {**outcome, **gaps, **{n: gaps[n] | outcome[n] for n in outcome if n in gaps}}
    return complete_rows(index, all_gaps, action, " ".join(cautions), advice)


def _has_one_value(column: Column) -> bool:
    low, high = column.limits
    return not low < high and column.variety == 1


def _associated(first: Bools, second: Bools) -> bool:
    """Whether two indicators are correlated far beyond chance."""
    n, firsts, seconds, both = len(first), *map(np.count_nonzero, (first, second, first & second))
    if min(firsts, n - firsts, seconds, n - seconds) < 10:
        return False
    variance = float(firsts) * (n - firsts) * seconds * (n - seconds) / n**3
    return bool(abs(both - firsts * seconds / n) > _FAR_MORE_OFTEN * np.sqrt(variance))
