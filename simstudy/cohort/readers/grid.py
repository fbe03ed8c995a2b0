"""From rows of cells to a table with a header, and numbers as people write them."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from simstudy.arrays import Floats
from simstudy.cohort.layouts.identifiers import names_subjects
from simstudy.cohort.table import RESPELLED, fold
from simstudy.cohort.values import label
from simstudy.errors import InputError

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


Rows = Mapping[int, Sequence[Any]]
_HEADER_SEARCH_ROWS = 50
_WHOLE = re.compile(r"0|-?[1-9][0-9]{0,14}")
_PLUS = re.compile(r"[1-4]?\++|\+/-|±|pos(itive)?", re.IGNORECASE)


def to_table(
    rows: Rows,
    expect: Collection[str],
    decimal: str | None,
    separator: str | None,
    header: bool = True,
    *,
    text: Collection[str] = (),
) -> pd.DataFrame:
    """`rows` are keyed by their number in the file; a sheet has no `separator`.

    Identifiers keep their spelling: the columns in `text`, and those named like a subject's.
    """
    _, cells = header_and_cells(rows, expect, separator, header)
    typed, respelled = typed_columns(cells, decimal, separator, text)
    frame = pd.concat(typed.values(), axis="columns")
    frame.attrs = {RESPELLED: respelled} if respelled else {}
    return frame


def header_and_cells(
    rows: Rows, expect: Collection[str], separator: str | None, header: bool = True
) -> tuple[int, list[pd.Series]]:
    """The number of the header's row, and the cells below it, by column and None where blank."""
    rows = {number: row for number, row in rows.items() if any(_text(cell) for cell in row)}
    if not rows:
        raise InputError("It is empty.")
    if header:
        top = _find_header(rows, expect)
        body = {number: row for number, row in rows.items() if number > top}
        if not body:
            raise InputError("It has a header but no rows of data.")
        names = _align([_text(cell) for cell in rows[top]], body, separator)
    else:
        top, body, names = 0, rows, [str(j + 1) for j in range(max(map(len, rows.values())))]
    index = pd.Index(list(body), name="line" if separator else "row")
    return top, [
        pd.Series(
            blanked([r[j] if j < len(r) else None for r in body.values()]), index, object, name
        )
        for j, name in enumerate(names)
    ]


def typed_columns(
    cells: Sequence[pd.Series], decimal: str | None, separator: str | None, text: Collection[str]
) -> tuple[dict[int, pd.Series], list[str]]:
    """The columns that have a name or a value, by position, with numbers where cells are numbers.
    Then the names of those in which different texts became one number."""
    kept = [is_identifiers(column, text) for column in cells]
    numeric = [column for column, is_text in zip(cells, kept, strict=True) if not is_text]
    marks = iter(_decimal_marks(numeric, decimal, separator))
    columns, respelled = {}, []
    for position, (column, is_text) in enumerate(zip(cells, kept, strict=True)):
        typed = column if is_text else _typed(column, next(marks))
        if column.name or column.notna().any():
            columns[position] = typed.rename(name := str(column.name or f"Unnamed: {position}"))
            respelled += [name] if typed.nunique() < column.nunique() else []
    return columns, respelled


def is_identifiers(column: pd.Series, text: Collection[str]) -> bool:
    """Whether it holds identifiers that must stay text. Plain whole numbers need not."""
    named = fold(column.name) in map(fold, text) or names_subjects(str(column.name))
    return named and any(isinstance(c, str) and not _WHOLE.fullmatch(c) for c in column.unique())


def _text(cell: object) -> str:
    return "" if cell is None else label(cell)


def blanked(cells: list[Any]) -> list[Any]:
    """A column's cells, None where blank. A dash is a value beside a plus, or if it is alone."""
    cells = [cell.strip() if isinstance(cell, str) else cell for cell in cells]
    found = set(cells) - {None}
    blanks = {cell for cell in found if isinstance(cell, str) and is_blank(cell)}
    if "-" in blanks and (found == blanks or any(_PLUS.fullmatch(str(cell)) for cell in found)):
        blanks.remove("-")
    return [None if cell in blanks else cell for cell in cells] if blanks else cells


def _find_header(rows: Rows, expect: Collection[str]) -> int:
    """The first row with most of the expected names, or else with most names of any kind."""
    expected = {fold(name) for name in expect}

    def score(number: int) -> tuple[int, int]:
        texts = [_text(cell) for cell in rows[number]]
        names = {
            fold(text)
            for text in texts
            if not is_blank(text) and all(read_number(text, mark) is None for mark in ".,")
        }
        over_row_names = bool(names) and not texts[0]
        return len(names & expected), len(names) + over_row_names

    top = max(islice(rows, _HEADER_SEARCH_ROWS), key=score)
    if score(top) == (0, 0):
        raise InputError("It has no header. The first row must name the columns.")
    return top


def _align(names: list[str], body: Rows, separator: str | None) -> list[str]:
    """The header with a name for each cell of the rows. Rows of another length are refused."""
    if separator is None:
        return names + [""] * (max(map(len, body.values())) - len(names))
    # R's write.table gives its row names no header.
    if separator != "," and all(len(row) == len(names) + 1 for row in body.values()):
        unique = len({row[0] for row in body.values()}) == len(body)
        if unique and any(row[-1].strip() for row in body.values()):
            return ["", *names]
    refuse_ragged(names, body, separator)
    return names


def refuse_ragged(names: list[str], body: Rows, separator: str) -> None:
    """Refuse a line that lacks a cell for a name, or has a value beyond the last."""
    named = max(position for position, name in enumerate(names) if name) + 1
    for line, row in body.items():
        if len(row) < named or any(cell.strip() for cell in row[len(names) :]):
            raise InputError(
                f"Line {line} has {len(row)} cells but the header has {named}, with {separator!r} "
                "as the separator. Mend or remove that line, or set file.separator."
            )


def _decimal_marks(cells: list[pd.Series], decimal: str | None, separator: str | None) -> list[str]:
    """Each column's decimal mark: the one that its own numbers show, or else the whole file's."""
    if decimal is not None:
        return [decimal] * len(cells)
    evidence = [
        decimal_evidence(cell for cell in column if isinstance(cell, str)) for column in cells
    ]
    in_file = sum((votes for votes, _ in evidence), Counter[str]())
    marks = []
    for column, (votes, ambiguous) in zip(cells, evidence, strict=True):
        if votes:
            marks.append(votes.most_common(1)[0][0])
        elif len(in_file) == 1:
            marks.append(next(iter(in_file)))
        elif ambiguous and (separator == ";" or in_file or any("," in t for t in ambiguous)):
            place = f"{column.index.name} {(column == ambiguous[0]).idxmax()}"
            raise InputError(
                f"'{ambiguous[0]}' in column '{column.name}', {place}, may have a decimal mark or "
                "a thousands separator. Set file.decimal=point or file.decimal=comma."
            )
        else:
            marks.append(".")
    return marks


def _typed(column: pd.Series, mark: str) -> pd.Series:
    """Numbers where cells are numbers. Other cells stay, for later messages to show."""

    def convert(cell: Any) -> Any:
        if not isinstance(cell, str) or is_code(cell):
            return cell
        number = read_number(cell, mark)
        return cell if number is None else number

    numbers = read_plain_numbers(column.tolist(), mark)
    if numbers is None:
        values = [convert(cell) for cell in column]
        kinds = set(map(type, values)) - {type(None)}
        if kinds == {bool} or not kinds <= {bool, int, float}:  # TRUE and FALSE stay logical
            return pd.Series(values, column.index, object)
        numbers = np.array(values, dtype=float)
    whole = np.all((np.abs(numbers) < 2**53) & (numbers == np.round(numbers)))
    return pd.Series(numbers.astype(np.int64) if whole else numbers, column.index)
