"""Numbers as people write them: either decimal mark, grouped thousands, typographic signs."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import islice

import numpy as np

from simstudy.arrays import Floats

MISSING = {"", "na", "n/a", "nan", "<na>", "null", ".", "-", "?"}
MISSING |= {"#n/a", "#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!"}
_VOTERS = 200
_INFINITY = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE)
_CODE = re.compile(r"0\d+|\d{16,}")


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{group} ']\d{{3}})+)"
    return re.compile(rf"[+-]?({whole}([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?", re.ASCII)


_GROUP = {".": ",", ",": "."}
_NUMBER = {mark: _pattern(mark, group) for mark, group in _GROUP.items()}
_PLAIN = {mark: re.compile(rf"-?\d+([{mark}]\d+)?", re.ASCII) for mark in _GROUP}
_PLAIN_COLUMN = {
    mark: re.compile(rf"(?:(?:-?(?:0|[1-9]\d{{0,14}})(?:[{mark}]\d+)?|nan) )*+", re.ASCII)
    for mark in _GROUP
}


def is_blank(text: str) -> bool:
    """Whether the text is one of the usual marks of a missing value."""
    return text.lower() in MISSING


def is_code(text: str) -> bool:
    """Digits that a float would spoil, as in the identifier 007."""
    return _CODE.fullmatch(text) is not None


def read_number(text: str, mark: str) -> float | None:
    """The number written with this decimal mark, or None if the text is none."""
    if _PLAIN[mark].fullmatch(text):  # nearly every cell, so worth a short cut
        return float(text.replace(",", "."))
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("\N{INFINITY}", "inf")
        text = text.replace("\N{MINUS SIGN}", "-").replace("\N{EN DASH}", "-")
    if _NUMBER[mark].fullmatch(text):
        for sign in (_GROUP[mark], " ", "'"):
            text = text.replace(sign, "")
        return float(text.replace(mark, "."))
    return float(text) if _INFINITY.fullmatch(text) else None


def read_plain_numbers(cells: Sequence[object], mark: str) -> Floats | None:
    """A whole column at once, if it has only gaps and numbers in their simplest spelling."""
    if not set(map(type, cells)) <= {str, type(None)}:
        return None
    text = " ".join([cell or "nan" for cell in cells])  # type: ignore[misc]
    if not _PLAIN_COLUMN[mark].fullmatch(text + " ") or text.count(" ") >= len(cells):
        return None
    return np.array(text.replace(",", ".").split(), dtype=float)


def decimal_evidence(cells: Iterable[str]) -> tuple[Counter[str], list[str]]:
    """How many cells can only be read with each decimal mark, and those like 1,234 that can be
    read with both."""
    votes: Counter[str] = Counter()
    ambiguous = []
    for text in islice((text for text in cells if "." in text or "," in text), _VOTERS):
        marks = [mark for mark in _NUMBER if read_number(text, mark) is not None]
        if len(marks) == 2:
            ambiguous.append(text)
        else:
            votes.update(marks)
    return votes, ambiguous
