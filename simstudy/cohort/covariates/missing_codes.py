"""Numbers that may stand for "no answer", such as an age of 999."""

import re
from collections.abc import Iterable

import numpy as np

from simstudy.arrays import Bools, Floats
from simstudy.cohort.rows import listing, name_rows
from simstudy.cohort.values import Column, label, to_number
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
