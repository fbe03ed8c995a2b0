"""How a column becomes numbers for the model, the same way in a fit and in a prediction."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import pandas as pd

from simstudy.arrays import Bools, Floats
from simstudy.cohort.values import (
    ANSWERS,
    DASHES,
    Code,
    Column,
    label,
    listing,
    name_rows,
    quoted,
    to_number,
)
from simstudy.errors import InputError

NO_ANSWER = re.compile(
    r"\b(missing|unknown|unk|(don.?t|do not|doesn.?t) know|dk|refus\w*|declined|n/?a|no (answer"
    r"|response|data)|not (known|applicable|available|answered|asked|assessed|done|measured"
    r"|recorded|stated|sure)|inapplicable|prefer not|skipped|nsp|ne sait pas|inconnue?|manquante?"
    r"|unbekannt|fehlend|keine angabe|wei(ss|ß) nicht|no sabe|desconocido|onbekend)\b",
    re.IGNORECASE,
)
_CUSTOMARY = re.compile(r"([6-9])\1*|9+[5-8]")
_UNMISTAKABLE = (999, 9999, 99999, 999999, -9, -99, -999, -9999)
_FEW_VALUES = 12


def labelled_gaps(column: Column) -> Bools:
    """Where a number has a label that says it is missing, or a label and no plausible size."""
    if not column.declared.labels:
        return np.zeros(len(column), dtype=bool)
    numbers = column.numbers
    names = {to_number(code): text for code, text in column.declared.labels.items()}
    labelled = np.isin(numbers, list(names))
    plain = numbers[~labelled & np.isfinite(numbers)]
    codes = np.unique(numbers[labelled])
    suspect = [
        code for code in codes if NO_ANSWER.search(names[code]) or _stands_apart(code, plain, codes)
    ]
    return np.isin(numbers, suspect)


def _stands_apart(code: float, plain: Floats, codes: Floats) -> bool:
    """Whether a labelled code is unlike the unlabelled (`plain`) values: negative where they are
    not, or beyond them and either far off or customary, like 99. A run of `codes` such as 7, 8, 9
    is taken for categories."""
    if not len(plain):
        return False
    low, high = plain.min(), plain.max()
    gap = max(low - code, code - high)
    customary = _CUSTOMARY.fullmatch(label(code)) and gap > 1 and code - 1 not in codes
    far = code and gap > high - low + 1 and len(np.unique(plain)) > len(codes)
    return bool(code < 0 <= low or customary or far)


def describe(column: Column, rows: Bools) -> tuple[str, str]:
    """The labelled codes in `rows` as a sentence's start, and as a list for a setting."""
    found = dict(zip(column.codes[rows], column.texts[rows], strict=True))
    shown = listing(f"{code} (labelled '{text}')" for code, text in found.items())
    place = name_rows(column.index, rows)
    return f"Column '{column.name}' has {shown} among its numbers, in {place}", ",".join(found)


def refuse_labelled_gaps(column: Column, others: Iterable[Column] = ()) -> None:
    """Refuse a number that its label suggests is missing, until the user says whether it is.
    The advice names this column alone if the code is a real value in one of `others`."""
    if not (rows := labelled_gaps(column)).any():
        return
    found, codes = describe(column, rows)
    own = f"missing_codes.{column.name}"
    elsewhere = any(
        np.any(other.holds(codes.split(",")) & ~labelled_gaps(other))
        for other in others
        if other.name != column.name
    )
    raise InputError(
        f"{found}. If that is no measurement, set '{own if elsewhere else 'missing_codes'}="
        f"[{codes}]'. If it is one, set '{own}=[]'."
    )


def doubts(column: Column) -> list[str]:
    """Notes on a column that is used as a number, and may not be one throughout."""
    names, (low, high) = column.declared.labels, column.limits
    suspects = [code for code in _UNMISTAKABLE if low <= code <= high]
    if not (names or column.declared.lost_format or column.holds(map(str, suspects)).any()):
        return []
    numbers = column.numbers
    values = np.unique(numbers)
    if len(values) <= _FEW_VALUES and any(label(value) in names for value in values[1:-1]):
        found, _ = describe(column, np.isin(column.codes, list(names)))
        return [
            f"{found}. It is used as a number, since other values have no label: if it holds "
            "categories, name it in categorical."
        ]
    if len(values) <= _FEW_VALUES and (form := column.declared.lost_format):
        return [
            f"Column '{column.name}' is used as a number, but has the SAS format {form}. If it "
            "holds categories, put formats.sas7bcat beside the file, or name it in categorical."
        ]
    rows = np.isin(numbers, _UNMISTAKABLE)
    if len(plain := numbers[~rows]) < _FEW_VALUES:
        return []
    low, high = plain.min(), plain.max()
    rows &= (np.maximum(low - numbers, numbers - high) > high - low) | ((numbers < 0) & (low >= 0))
    if not rows.any():
        return []
    codes = ",".join(map(label, np.unique(numbers[rows])))
    return [
        f"Column '{column.name}' has {codes} in {name_rows(column.index, rows)}, and is otherwise "
        f"from {low:g} to {high:g}. That was used as a measurement: if it means a missing value, "
        f"set 'missing_codes.{column.name}=[{codes}]'."
    ]


MAX_LEVELS = 30


@dataclass(frozen=True)
class Covariate:
    """A number, a yes/no indicator, or a factor whose first level is the reference.

    `labels` are the file's value labels by code, so that either can stand for a value at
    prediction. `missing` are the codes that the file or the user declared missing.
    """

    name: str
    kind: Literal["number", "indicator", "factor"]
    levels: tuple[str, ...] = ()
    labels: dict[str, str] = field(default_factory=dict, hash=False)
    missing: tuple[Code, ...] = ()

    def __post_init__(self) -> None:
        # Where two codes share a label the later one counts, and JSON need not keep an order.
        def rank(code: str) -> tuple[float, str]:
            return np.nan_to_num(to_number(code), nan=np.inf), code

        object.__setattr__(
            self, "labels", {c: self.labels[c] for c in sorted(self.labels, key=rank)}
        )

    @classmethod
    def learn(
        cls, column: Column | pd.Series, categorical: bool = False, missing: Sequence[Code] = ()
    ) -> "Covariate":
        """Levels are those that occur: in a Categorical's order, or else sorted."""
        column = Column.of(column)
        labels, codes = dict(column.declared.labels), (*column.declared.missing, *missing)
        if not categorical and not column.ordered:
            if column.is_yes_no:
                return cls(column.name, "indicator", (), labels, codes)
            if column.is_numeric:
                # What the fit takes for a measurement is one at prediction, whatever its label.
                taken = [
                    c for c, t in labels.items() if NO_ANSWER.search(t) and column.holds([c]).any()
                ]
                return cls(column.name, "number", (), labels | {c: c for c in taken}, codes)
        return cls(column.name, "factor", tuple(column.levels), labels, codes)

    def against(self, reference: object) -> "Covariate":
        """The factor with another reference level."""
        first = self.level(reference, f"reference.{self.name}")
        return replace(self, levels=(first, *(level for level in self.levels if level != first)))

    def level(self, value: object, setting: str) -> str:
        """The level that a setting means, by its text or its code, in any letter case."""
        (found,) = _look_up(pd.Series([label(value)]), self._by_code | self._by_text)
        if found is None:
            levels = quoted(self.levels, MAX_LEVELS)
            raise InputError(f"{setting}: '{self.name}' has the levels {levels}, not '{value}'.")
        return found

    @property
    def terms(self) -> list[str]:
        """The names of the model's columns: a factor has one for each level but the first."""
        return self.all_terms[1:] or self.all_terms

    @property
    def all_terms(self) -> list[str]:
        """The same with the reference level, which an interaction may need."""
        return [f"{self.name}={level}" for level in self.levels] or [self.name]

    def blanked(self, column: Column) -> Column:
        """`column` with the missing codes of the fit missing."""
        dashes = DASHES if self.kind == "number" else ()
        # Where a file has labels of its own, a code may mean something else than at the fit.
        own = column.declared.labels if self.kind == "factor" else {}
        known = self._by_text
        codes = [code for code in self.missing if own.get(str(code)) not in known]
        named = [self.labels[code] for code in self.missing if code in self.labels]
        return column.blank(column.holds([*codes, *named, *dashes]))

    def encode(self, column: Column | pd.Series) -> Floats:
        """A matrix with a column for each of `terms`. `column` has no missing values."""
        return self.encode_all(Column.of(column))[:, -len(self.terms) :]

    def encode_all(self, column: Column) -> Floats:
        """The same for `all_terms`."""
        if self.kind == "factor":
            return (self._levels_of(column)[:, None] == np.array(self.levels, object)).astype(float)
        column = self._recoded(column)
        if self.kind == "indicator":
            # A share such as 0.4 is a fair thing to predict for.
            numbers, answers = column.numbers, column.answers
            share = np.isnan(answers) & (numbers > 0) & (numbers < 1)
            return np.where(share, numbers, column.blank(share).as_indicators())[:, None]
        advice = (
            f"Mend it. If it means a missing value, fit with 'missing_codes.{self.name}=[...]'; if "
            f"the column holds a few categories, with categorical=[{self.name}]."
        )
        numbers = column.as_numbers(advice)
        low, high = column.limits
        if low < -1e100 or high > 1e100:
            column.refuse(np.abs(numbers) > 1e100, "is infinite or too large")
        return numbers[:, None]

    @property
    def _by_text(self) -> dict[str, str]:
        named = {text: code for code, text in self.labels.items() if code in self.levels}
        terms = dict(zip(self.all_terms, self.levels, strict=False))
        return terms | named | {level: level for level in self.levels}

    @property
    def _by_code(self) -> dict[str, str]:
        return {code: text for code, text in self.labels.items() if text in self.levels}

    def _recoded(self, column: Column) -> Column:
        """Each label replaced by the code that it had in the fit, whatever its code here."""
        if not self.labels or not column.distinct.has_words:
            return column
        texts, codes = pd.Series(column.texts, column.index), pd.Series(column.codes, column.index)
        known = _look_up(texts, {text: code for code, text in self.labels.items()})
        if self.kind == "indicator":
            worded = (texts != codes) & ~texts.str.casefold().isin(ANSWERS)
            other = known.isna() & worded & codes.isin(self.labels)
            advice = f"The fit's labels were {quoted(self.labels.values())}."
            column.refuse(other.to_numpy(), "has a label that the fit never saw", advice)
            codes = codes.where(worded, texts)
        elif not column.declared.labels:
            known = known.where(np.isnan(column.numbers))
        return Column.of(known.where(known.notna(), codes).rename(column.name))

    def _levels_of(self, column: Column) -> np.ndarray:
        """Each cell's level: by its label, or else by its code."""
        texts, codes = pd.Series(column.texts, dtype=object), pd.Series(column.codes, dtype=object)
        found = _look_up(texts, self._by_text)
        if not self.labels:
            found = found.where(found.notna(), codes.map(self._by_text))
        elif not column.declared.labels:
            coded = codes.map(self._by_code).astype(object)
            if not column.ordered and coded.notna().all():
                self._refuse_ambiguous(column, found, coded)
                found = coded
            found = found.where(found.notna(), coded)
        known = f"Its levels were {quoted(self.levels, MAX_LEVELS)}."
        column.refuse(found.isna().to_numpy(), "has a level that the fit never saw", known)
        return found.to_numpy(dtype=object)

    def _refuse_ambiguous(self, column: Column, labelled: pd.Series, coded: pd.Series) -> None:
        if labelled.notna().all():
            column.refuse(
                (labelled != coded).to_numpy(),
                "has what could be a code or a label",
                f"Write each value as the fit names its terms, such as '{self.all_terms[0]}'.",
            )


def _look_up(texts: pd.Series, meanings: Mapping[str, str]) -> pd.Series:
    """Each text's meaning, or None. Letter case counts only where it tells two apart."""
    folded = Counter(text.casefold() for text in meanings)
    loose = {t.casefold(): meaning for t, meaning in meanings.items() if folded[t.casefold()] == 1}
    places, found = pd.factorize(texts)
    known = [meanings.get(text, loose.get(text.casefold())) for text in found]
    return pd.Series(np.array([*known, None], dtype=object)[places], texts.index, object)
