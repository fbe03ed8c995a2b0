"""From the bytes of a text file to a table.

A large delimited file, split by pyarrow. The table is the one that `grid.to_table` gives.

The first lines are read by the general rules, which find the header and the columns of decimal
numbers. Those columns are parsed straight into one array. Each other column is kept as its
different texts, and the general rules are applied to these.
"""

import codecs
import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import charset_normalizer
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from simstudy.arrays import Floats
from simstudy.cohort.readers import grid
from simstudy.cohort.readers.formats import with_block
from simstudy.cohort.readers.grid import MISSING, decimal_evidence, read_number
from simstudy.cohort.table import RESPELLED, check_memory, check_size
from simstudy.cohort.values import DataWarning
from simstudy.errors import InputError

# UTF-32 first: its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_SCRIPTS = ["cp1251", "cp1253", "cp932", "gb18030", "cp949", "cp950"]
_SEPARATORS = "\t;|,"
_SAMPLE_LINES = 200


def decode(raw: bytes, encoding: str | None) -> str:
    """The file's text. Its encoding is detected unless given."""
    encoding = encoding or detect_encoding(raw)
    try:
        text = raw.decode(encoding)
    except LookupError:
        raise InputError(f"file.encoding: there is no encoding '{encoding}'.") from None
    except UnicodeError as error:
        raise InputError(f"It is not {encoding} text ({error}). Set file.encoding.") from None
    if "\0" in text:
        raise InputError("It is not a text table. Does its extension match its format?")
    return text.removeprefix("\ufeff")


def detect_encoding(raw: bytes) -> str:
    """By its byte-order mark or its pattern of bytes. A code page is guessed, with a warning."""
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    if b"\0" in raw:
        even, odd = raw[0:2000:2].count(0), raw[1:2000:2].count(0)
        if max(even, odd) > len(raw[:2000]) / 4 > min(even, odd):
            return "utf-16-le" if odd > even else "utf-16-be"
        return "latin-1"  # decodes anything, and the caller refuses the NULs
    try:
        raw.decode("utf-8")
    except UnicodeDecodeError as error:
        text = raw.decode("utf-8", errors="replace")
        if len(re.findall(r"[^\0-\x7f]", text)) > 10 * text.count("\ufffd"):
            # Any code page would spoil the rest, and split that line's level from its like.
            line = raw.count(b"\n", 0, error.start) + 1
            raise InputError(f"It is UTF-8 but for a byte in line {line}. Mend that.") from None
        return guess_code_page(raw)
    return "utf-8"


def guess_code_page(raw: bytes) -> str:
    """A file does not say its code page, so the guess is shown. It can only affect labels."""
    words = re.findall(rb"[^\s,;\"|]*[\x80-\xff][^\s,;\"|]*", raw[:1_000_000])
    sample = b" ".join(dict.fromkeys(words))
    # Accents come one or two at a time, while other scripts fill whole words.
    if re.search(rb"[\x80-\xff]{4}", sample):
        best = charset_normalizer.from_bytes(sample, cp_isolation=_OTHER_SCRIPTS).best()
        encoding = best.encoding if best else "latin-1"
    else:
        encoding = "mac_roman" if re.search(rb"[\x81\x8d-\x90\x9d]", raw) else "cp1252"
    example = sample[:40].decode(encoding, errors="ignore")
    warnings.warn(
        f"The file is not Unicode and was read as {encoding}. "
        f"If '{example}' looks wrong, set file.encoding.",
        DataWarning,
        stacklevel=2,
    )
    return encoding


def split(text: str, separator: str | None) -> tuple[dict[int, list[str]], str]:
    """The cells of each row by its line number, and the separator."""
    text = re.sub(r"\r\n?", "\n", text)
    text = re.sub(r"(?m)^```.*", "", text)
    if declared := re.match(r'"?sep=(.)"?\n', text):
        separator, text = separator or declared[1], text[declared.end() - 1 :]
    separator = {"tab": "\t", "\\t": "\t", "space": " "}.get(separator or "", separator)
    if separator is not None and len(separator) != 1:
        raise InputError(f"file.separator must be one character, tab or space, not '{separator}'.")
    sample = [line for line in islice(io.StringIO(text), _SAMPLE_LINES) if line.strip()]
    separator = separator or _detect_separator(sample)
    check_size(max(text.count("\n") - 1, 0), _common_width(sample, separator)[0])

    lines = (line.rstrip(" \n") + "\n" for line in io.StringIO(text))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows, line = {}, 1
    try:
        for cells in reader:
            rows[line], line = cells, reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"Line {line} cannot be read ({error}). Is a quote left open?") from None
    return rows, separator


def _common_width(lines: list[str], separator: str) -> tuple[int, int]:
    """The most frequent number of cells a line, and how many lines have it."""
    unquoted = (re.sub(r'"[^"]*"', "x", line).strip(" \n") for line in lines)
    pattern = " +" if separator == " " else re.escape(separator)
    widths = Counter(len(re.split(pattern, line)) for line in unquoted)
    return max(widths.items(), key=lambda item: (item[1], item[0]), default=(1, 0))


def _detect_separator(lines: list[str]) -> str:
    """The one that splits most lines alike. The comma loses ties: it may be a decimal mark."""
    widths = {separator: _common_width(lines, separator) for separator in _SEPARATORS}
    if splitting := {separator: n for separator, (width, n) in widths.items() if width > 1}:
        return max(splitting, key=lambda separator: splitting[separator])
    return " " if _common_width(lines, " ")[0] > 2 else ","


_HEAD_LINES = 200
_PIECE_BYTES = 2**24
_TEXT_BYTES = 150  # for each different text, while it is given a type
_BLANKS = sorted({form for mark in MISSING for form in (mark, mark.upper())} | {"NaN"})
_NUMBER = "[+-]?([0-9]+[{0}]?[0-9]*|[{0}][0-9]+)([eE][+-]?[0-9]+)?"  # {0} is the decimal mark
_CODED = pa.dictionary(pa.int32(), pa.binary())


class IrregularError(Exception):
    """The file has something that only the general rules can read."""


def read_large(
    path: Path,
    encoding: str | None,
    separator: str | None,
    decimal: str | None,
    expect: Collection[str],
    text: Collection[str],
) -> pd.DataFrame:
    """The arguments are `to_table`'s. Raises IrregularError, as for a cell of several lines."""
    with path.open("rb") as file:
        lines = list(islice(iter(lambda: file.readline(_PIECE_BYTES), b""), _HEAD_LINES))
    odd = (b"\0" in line or b"\r" in line[:-2] or line.count(b'"') % 2 for line in lines)
    if len(lines) < _HEAD_LINES or any(odd):
        raise IrregularError  # such as UTF-16, old Macintosh line ends, or a cell of two lines
    count, guessed = _survey(path, check_encoding=encoding is None)
    encoding = encoding or guessed
    rows, separator = split(decode(b"".join(lines), encoding), separator)
    if separator == " " or not separator.isascii():
        raise IrregularError
    top, head = grid.header_and_cells(rows, expect, separator)
    check_size(count - top, len(head))
    check_memory(1.3 * 8 * (count - top) * len(head), "Reading it")

    examples = {
        mark: {j: cell for j, c in enumerate(head) if (cell := _clear_decimal(c, mark, text))}
        for mark in decimal or ".,"
    }
    mark = max(examples, key=lambda mark: len(examples[mark]))
    floats = list(examples[mark])
    body = _Body(
        path, sum(map(len, lines[:top])), top, count - top, head, separator, mark, encoding
    )
    block, coded, failed = body.read(floats)
    if failed:  # these have a slip further down, and are read again as text
        del block
        floats = [j for j in floats if j not in failed]
        block, coded, _ = body.read(floats)

    # One cell stands for a column of floats, to tell the other columns the file's decimal mark.
    cells = [pd.Series([examples[mark].get(j)], None, object, c.name) for j, c in enumerate(head)]
    places, used = {}, np.zeros(body.count, dtype=bool)
    check_memory(_TEXT_BYTES * sum(len(c.dictionary) for c in coded.values()), "Reading it")
    for j in (others := list(coded)):
        column = coded.pop(j)
        texts = [decode(raw, encoding).strip() for raw in column.dictionary.to_pylist()]
        if any(one.startswith('"') for one in texts):  # a space came before the quote
            raise IrregularError
        places[j] = column.indices.to_numpy()
        used |= np.array(texts, dtype=object).astype(bool)[places[j]]
        cells[j] = pd.Series(texts, dtype=object, name=head[j].name)
    used[~used] = ~np.isnan(block[:, ~used]).all(axis=0)
    index = pd.Index(np.arange(top + 1, count + 1)[used], name="line")
    for j in others:
        places[j], order = pd.factorize(places[j][used])
        first = np.diff(np.maximum.accumulate(places[j]), prepend=-1) > 0  # for messages' lines
        found = grid.blanked(cells[j].iloc[order].tolist())
        cells[j] = pd.Series(found, index[first], object, head[j].name)
        places[j] = places[j].astype(np.int32)
    typed, respelled = grid.typed_columns(cells, decimal, separator, text)
    # Floats that repeat may be identifiers, whose spelling was not kept.
    respelled += [str(head[j].name) for j in floats if 2 * head[j].nunique() <= head[j].count()]
    spread = {j: c.iloc[places.pop(j)].set_axis(index) for j, c in typed.items() if j in places}
    frame = with_block(block if used.all() else block[:, used], floats, spread, index)
    frame = frame.set_axis([column.name for column in typed.values()], axis="columns")
    frame.attrs = {RESPELLED: respelled} if respelled else {}
    return frame


def _clear_decimal(column: pd.Series, mark: str, text: Collection[str]) -> str | None:
    """If a named column's first cells are all numbers with this decimal mark, one that shows it."""
    cells = [cell for cell in column.tolist() if cell is not None]
    number = _NUMBER.format(mark)
    if not column.name or not re.fullmatch(f"({number}\n)++", "\n".join([*cells, ""])):
        return None
    clear = (c for c in cells if decimal_evidence([c])[0] and (read_number(c, mark) or 0) % 1)
    return None if grid.is_identifiers(column, text) else next(clear, None)


def _pieces(path: Path, start: int = 0) -> Iterator[bytes]:
    """The file from this byte on, in pieces of whole lines."""
    with path.open("rb") as file:
        file.seek(start)
        while piece := file.read(_PIECE_BYTES) + file.readline():
            yield piece if piece.endswith(b"\n") else piece + b"\n"


def _survey(path: Path, check_encoding: bool) -> tuple[int, str]:
    """The number of lines, and the encoding."""
    count, encoding = 0, "utf-8"
    for piece in _pieces(path):
        if check_encoding and encoding == "utf-8" and not piece.isascii():
            encoding = detect_encoding(b"\n" * count + piece)
        count += piece.count(b"\n")
    return count, encoding


@dataclass(frozen=True)
class _Body:
    """The `count` lines after the header, which is line `top` and ends at byte `start`."""

    path: Path
    start: int
    top: int
    count: int
    head: Sequence[pd.Series]
    separator: str
    mark: str
    encoding: str

    def read(self, floats: list[int]) -> tuple[Floats, dict[int, Any], set[int]]:
        """The `floats` as an array of columns x rows, the other columns as codes and texts, and
        those of the `floats` that turn out to have a cell that is no number."""
        block, done, failed = np.empty((len(floats), self.count)), 0, set[int]()
        others = sorted(set(range(len(self.head))) - set(floats))
        chunks: dict[int, list[Any]] = {j: [] for j in others}
        for piece in _pieces(self.path, self.start):
            try:
                table = self._parse(piece, set(floats) - failed)
            except pa.ArrowInvalid:
                failed |= self._slips(piece, done, set(floats) - failed)
                table = self._parse(piece, set(floats) - failed, last_try=True)
            if len(table) != piece.count(b"\n"):
                raise IrregularError
            for row, j in zip(block, floats if not failed else (), strict=False):
                row[done : done + len(table)] = table.column(j).to_numpy()
            for j in others:
                chunks[j] += table.column(j).chunks
            done += len(table)
        coded = {j: pa.chunked_array(chunks.pop(j), _CODED).combine_chunks() for j in others}
        return block, coded, failed

    def _parse(self, piece: bytes, floats: set[int], last_try: bool = False) -> Any:
        names = [str(j) for j in range(len(self.head))]
        types = {name: pa.float64() if j in floats else _CODED for j, name in enumerate(names)}
        try:
            return pyarrow.csv.read_csv(
                pa.BufferReader(piece),
                pyarrow.csv.ReadOptions(column_names=names, block_size=len(piece) + 1),
                pyarrow.csv.ParseOptions(delimiter=self.separator, ignore_empty_lines=False),
                pyarrow.csv.ConvertOptions(
                    column_types=types, null_values=_BLANKS, decimal_point=self.mark
                ),
            )
        except pa.ArrowInvalid:
            if last_try:
                raise IrregularError from None
            raise

    def _slips(self, piece: bytes, done: int, floats: set[int]) -> set[int]:
        """Which of the `floats` have a cell in this piece that is no plain number."""
        try:
            table = self._parse(piece, set())
        except pa.ArrowInvalid:
            self._refuse_ragged(piece, done)
            raise IrregularError from None
        number = f"^ *{_NUMBER.format(self.mark)} *$"
        blanks, failed = pa.array(_BLANKS, pa.binary()), set()
        for j in floats:
            texts = table.column(j).combine_chunks().dictionary
            fine = pc.or_(pc.match_substring_regex(texts, number), pc.is_in(texts, blanks))
            failed |= set() if pc.all(fine).as_py() else {j}
        return failed

    def _refuse_ragged(self, piece: bytes, done: int) -> None:
        """Name a line with too few or too many cells, without reading the file again."""
        if piece.count(b'"') % 2 == 0 and b"```" not in piece:
            rows, _ = split(decode(piece, self.encoding), self.separator)
            rows = {self.top + done + n: row for n, row in rows.items() if any(map(str.strip, row))}
            grid.refuse_ragged([str(column.name) for column in self.head], rows, self.separator)
