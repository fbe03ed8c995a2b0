"""Tables as people type them: delimited text, and the cells of a spreadsheet.

The first lines of a file tell its separator and its header. pyarrow then splits the file, a piece
at a time. A column is kept as its distinct texts, which are read as numbers where they are numbers,
with the decimal mark that the column or the file shows. To spare memory, a large file's columns
that start with plain decimals go straight into one array of floats.
"""

import csv
import io
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from simstudy.arrays import Floats, Ints
from simstudy.cohort.identifiers import names_subjects
from simstudy.cohort.table import RESPELLED, check_memory, check_size, fold
from simstudy.cohort.values import EXACT_FLOATS, label
from simstudy.decoding import guess_encoding
from simstudy.errors import InputError

Rows = dict[int, Sequence[Any]]  # the cells of each row that has any, by its number in the file


@dataclass(frozen=True)
class Hints:
    """What the caller of `read_table` says of a table. `decimal` is "." or ",", if it is known."""

    expect: Collection[str]
    decimal: str | None
    header: bool
    text: Collection[str]

    def names_identifiers(self, name: str) -> bool:
        """Whether a column of this name labels subjects, so that 1.1 and 1.10 must stay apart."""
        return fold(name) in map(fold, self.text) or names_subjects(name)


# A cell

_BLANKS = {"", "na", "n/a", "<na>", "null", ".", "-", "?"}
_BLANKS |= {"nan", "-nan", "+nan", "nan(ind)", "-nan(ind)"}  # as programs in C print it
_BLANKS |= {"#n/a", "#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!"}
_PLUS = re.compile(r"[1-4]?\++|\+/-|±|pos(itive)?", re.IGNORECASE)
_INFINITY = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE)
_WHOLE = re.compile(r"0|-?[1-9][0-9]{0,14}")
_CODE = re.compile(r"0\d+|\d{16,}")  # digits that a float would spoil
_THOUSANDS = {".": ",", ",": "."}  # by decimal mark
_NUMBER = {
    mark: re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}([{group} ']\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)"
        r"([eE][+-]?\d+)?",
        re.ASCII,
    )
    for mark, group in _THOUSANDS.items()
}
_VOTERS = 200  # the cells of a column that decide its decimal mark


def read_number(text: str, mark: str) -> float | None:
    """The number written with this decimal mark, or None if the text is none."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("\N{INFINITY}", "inf")
        text = text.replace("\N{MINUS SIGN}", "-").replace("\N{EN DASH}", "-")
    if _NUMBER[mark].fullmatch(text):
        digits = text.replace(_THOUSANDS[mark], "").replace(" ", "").replace("'", "")
        return float(digits.replace(mark, "."))
    return float(text) if _INFINITY.fullmatch(text) else None


def _number_or_cell(cell: Any, mark: str) -> Any:
    number = read_number(cell, mark) if isinstance(cell, str) else None
    return cell if number is None else number


def _spelling(cell: object) -> str:
    return "" if cell is None else label(cell)


# A column


@dataclass(frozen=True)
class _Cells:
    """A column before it has a type. Row i holds `values[places[i]]`, which is None if blank."""

    name: str
    values: list[Any]
    places: Ints


def _blanked(cells: Iterable[Any]) -> list[Any]:
    """A column's cells, None where blank. A dash is a value beside a plus, or if it is alone."""
    cells = [cell.strip() if isinstance(cell, str) else cell for cell in cells]
    distinct = set(cells) - {None}
    blanks = {cell for cell in distinct if isinstance(cell, str) and cell.lower() in _BLANKS}
    if "-" in blanks and (distinct == blanks or any(_PLUS.fullmatch(str(c)) for c in distinct)):
        blanks.remove("-")
    return [None if cell in blanks else cell for cell in cells] if blanks else cells


def _plain_numbers(cells: Sequence[Any], mark: str) -> Floats | None:
    """A whole column at once, if it has only gaps and numbers as programs write them."""
    if not set(map(type, cells)) <= {str, type(None)}:
        return None
    text = " ".join([cell or "nan" for cell in cells])
    number = rf"[+-]?(?:0|[1-9]\d{{0,14}})(?:[{mark}]\d+)?(?:[eE][+-]?\d+)?|-?[{mark}]\d+|nan"
    if not re.fullmatch(f"(?:(?:{number}) )*+", text + " ", re.ASCII):
        return None
    numbers = np.array(text.replace(",", ".").split(), dtype=float)
    return numbers if len(numbers) == len(cells) else None  # "1 200" is one cell


def _typed(cells: list[Any], mark: str) -> np.ndarray:
    """Numbers where cells are numbers. Other cells stay, for later messages to show.

    A code such as 007 stays text, unless it stands among nothing but numbers with some fractions.
    """
    numbers = _plain_numbers(cells, mark)
    if numbers is None:
        values = [_number_or_cell(cell, mark) for cell in cells]
        if str in map(type, values) or not any(type(v) is float and v % 1 > 0 for v in values):
            values = [
                cell if isinstance(cell, str) and _CODE.fullmatch(cell) else value
                for cell, value in zip(cells, values, strict=True)
            ]
        kinds = set(map(type, values)) - {type(None)}
        if kinds == {bool} or not kinds <= {bool, int, float}:  # TRUE and FALSE stay logical
            return np.array(values, dtype=object)
        numbers = np.array(values, dtype=float)
    is_whole = np.all((np.abs(numbers) < EXACT_FLOATS) & (numbers == np.round(numbers)))
    return numbers.astype(np.int64) if is_whole else numbers


def _decimal_evidence(cells: Iterable[Any]) -> tuple[Counter[str], list[str]]:
    """The cells that only one decimal mark reads, counted by mark; and those like 1,234."""
    votes, ambiguous = Counter[str](), []
    marked = (cell for cell in cells if isinstance(cell, str) and ("." in cell or "," in cell))
    for text in islice(marked, _VOTERS):
        marks = [mark for mark in ".," if read_number(text, mark) is not None]
        if len(marks) == 2:
            ambiguous.append(text)
        elif marks:
            votes[marks[0]] += 1
    return votes, ambiguous


def _decimal_marks(
    columns: Mapping[int, _Cells], index: pd.Index, separator: str | None, in_file: set[str]
) -> Iterator[tuple[int, str]]:
    """Each column's decimal mark: the one that its own numbers show, or else the whole file's.

    `in_file` has the marks of the file's other columns.
    """
    evidence = {j: _decimal_evidence(column.values) for j, column in columns.items()}
    in_file = in_file.union(*(votes for votes, _ in evidence.values()))
    for j, (votes, ambiguous) in evidence.items():
        doubtful = separator == ";" or in_file or any("," in text for text in ambiguous)
        if votes or len(in_file) == 1:
            yield j, votes.most_common(1)[0][0] if votes else min(in_file)
        elif ambiguous and doubtful:
            row = index[np.argmax(columns[j].places == columns[j].values.index(ambiguous[0]))]
            raise InputError(
                f"'{ambiguous[0]}' in column '{columns[j].name}', {index.name} {row}, may have a "
                "decimal mark or a thousands separator. Set file.decimal=point or "
                "file.decimal=comma."
            )
        else:
            yield j, "."


# A table

_HEADER_SEARCH_ROWS = 50


def with_block(
    block: Floats, names: Sequence[Any], others: Mapping[Any, Any], index: pd.Index
) -> pd.DataFrame:
    """A table of the rows of `block` (columns x rows), which is not copied, and the `others`."""
    floats = pd.DataFrame(block.T, index, names, copy=False)
    return pd.concat([floats, pd.DataFrame(others, index, copy=False)], axis="columns")


def _split_header(rows: Rows, hints: Hints) -> tuple[list[str], Rows]:
    """The columns' names, and the rows below them.

    The header is the first row with most of the expected names, or else with most names of any
    kind. What stands above it is a title.
    """
    if not rows:
        raise InputError("It is empty.")
    if not hints.header:
        return [str(j + 1) for j in range(max(map(len, rows.values())))], rows
    expected = {fold(name) for name in hints.expect}

    def score(number: int) -> tuple[int, int]:
        texts = [_spelling(cell) for cell in rows[number]]
        words = (text for text in texts if read_number(text, ".") is read_number(text, ",") is None)
        names = {fold(word) for word in words if word.lower() not in _BLANKS}
        over_row_names = bool(names) and not texts[0]
        return len(names & expected), len(names) + over_row_names

    top = max(islice(rows, _HEADER_SEARCH_ROWS), key=score)
    if score(top) == (0, 0):
        raise InputError("It has no header. The first row must name the columns.")
    if not (body := {number: row for number, row in rows.items() if number > top}):
        raise InputError("It has a header but no rows of data.")
    return [_spelling(cell) for cell in rows[top]], body


def _columns(rows: Rows, width: int) -> Iterator[list[Any]]:
    """The cells by column, None where they are blank or a row is short."""
    for j in range(width):
        yield _blanked(row[j] if j < len(row) else None for row in rows.values())


def _typed_columns(
    columns: dict[int, _Cells],
    index: pd.Index,
    hints: Hints,
    separator: str | None = None,
    marks_elsewhere: Iterable[str] = (),
) -> tuple[dict[int, pd.Series], list[int]]:
    """The columns that have a name or a value, and those in which two texts became one number.

    `columns` is emptied on the way, to spare memory.
    """
    numeric = {
        j: column
        for j, column in columns.items()
        if not hints.names_identifiers(column.name)
        or all(_WHOLE.fullmatch(cell) for cell in column.values if isinstance(cell, str))
    }
    marks = dict.fromkeys(numeric, hints.decimal or "")
    if not hints.decimal:
        marks = dict(_decimal_marks(numeric, index, separator, set(marks_elsewhere)))
    numeric.clear()
    typed, respelled = {}, []
    for j in list(columns):
        column = columns.pop(j)
        values = _typed(column.values, marks[j]) if j in marks else np.array(column.values, object)
        if column.name or pd.notna(values).any():
            typed[j] = pd.Series(values[column.places], index, values.dtype, copy=False)
            respelled += [j] if len(pd.unique(values)) < len(set(column.values)) else []
    return typed, respelled


def _named(frame: pd.DataFrame, names: Sequence[str], respelled: list[int]) -> pd.DataFrame:
    """The table whose columns are numbered, in the file's order and with its names."""
    names = [name or f"Unnamed: {j}" for j, name in enumerate(names)]
    order = sorted(frame.columns)
    frame = frame[order].set_axis([names[j] for j in order], axis="columns")
    frame.attrs = {RESPELLED: [names[j] for j in respelled]} if respelled else {}
    return frame


def sheet_table(rows: Rows, hints: Hints) -> pd.DataFrame:
    """The table in the cells of a spreadsheet, which may be text, numbers or dates."""
    rows = {number: row for number, row in rows.items() if any(map(_spelling, row))}
    names, rows = _split_header(rows, hints)
    names += [""] * (max(map(len, rows.values())) - len(names))
    index, places = pd.Index(list(rows), name="row"), np.arange(len(rows))
    cells = {j: _Cells(names[j], c, places) for j, c in enumerate(_columns(rows, len(names)))}
    typed, respelled = _typed_columns(cells, index, hints)
    return _named(pd.DataFrame(typed), names, respelled)


# A text file

_HEAD_LINES = 200  # which tell the separator, the header and the columns of decimals
_PIECE = 2**20  # characters that are split at once; up to 16 times as many if lines are long
_SAMPLE_BYTES = 100_000  # which tell the encoding
_SMALL_BYTES = 2_000_000  # up to here, a file can afford to keep the spelling of every cell
_TEXT_BYTES = 150  # of memory for each distinct text, while it is given a type
_TEXTS = pa.dictionary(pa.int32(), pa.string())
_POOL = pa.system_memory_pool()  # the default one keeps what is freed


def read_delimited(
    path: Path, encoding: str | None, separator: str | None, hints: Hints
) -> pd.DataFrame:
    """The table in a text file. Its index has the number of each row's line."""
    encoding = encoding or guess_encoding(_encoding_sample(path), "set file.encoding")
    count, size = _count_lines(path, encoding), path.stat().st_size
    if not hints.header:  # then the longest of all its rows tells the number of columns
        check_memory(20 * size, "Reading it")
    with path.open(encoding=encoding) as file:
        lines = _Lines(file, separator, hints)
        names = lines.names
        count -= min(lines.head) - 1
        check_size(count, len(names))
        check_memory(1.3 * 8 * count * len(names), "Reading it")
        mark, decimals = _decimal_columns(lines, hints) if size > _SMALL_BYTES else (".", [])
        body = _Body(decimals, len(names), count, mark)
        lines.read_into(body)
    index, cells = pd.Index(body.lines[: body.rows], name="line"), body.cells(names)
    typed, respelled = _typed_columns(cells, index, hints, lines.separator, mark * bool(decimals))
    block = body.block[:, : body.rows]
    # Decimals that repeat may have been identifiers, such as 1.1 and 1.10.
    first = block[:, : max(_HEAD_LINES, _PIECE // len(names))]
    respelled += [j for j, values in zip(decimals, first, strict=True) if _repeats(values)]
    frame = with_block(block, decimals, typed, index)
    for j, slips in body.slips.items():
        mixed = frame[j].to_numpy(object, copy=True, na_value=None)
        mixed[list(slips)] = list(slips.values())
        frame[j] = pd.Series(mixed, index, object)
    return _named(frame, names, respelled)


def _encoding_sample(path: Path) -> bytes:
    """The first parts that are more than ASCII. They decide; a line that disagrees is refused."""
    sample = b""
    with path.open("rb") as file:
        while len(sample) < _SAMPLE_BYTES and (part := file.read(2**16) + file.readline(_PIECE)):
            if b"\0" in part:  # in UTF-16 and UTF-32, a line end has several bytes
                return part[: len(part) // 4 * 4]
            if not part.isascii():
                sample += part
    return sample


def _count_lines(path: Path, encoding: str) -> int:
    """The number of lines. A file that is no text in this encoding is refused."""
    count, last = 0, "\n"
    try:
        with path.open(encoding=encoding) as file:
            while piece := file.read(_PIECE):
                if "\0" in piece:
                    raise InputError("It is not a text table. Does its extension match its format?")
                count, last = count + _line_ends(piece.encode()), piece[-1]
    except LookupError:
        raise InputError(f"file.encoding: there is no encoding '{encoding}'.") from None
    except UnicodeError as error:
        where = str(error)
        with suppress(UnicodeError), path.open(encoding=encoding, errors="replace") as file:
            where = next(f"see line {n}" for n, line in enumerate(file, 1) if "\ufffd" in line)
        raise InputError(f"It is not {encoding} text ({where}). Set file.encoding.") from None
    return count + (last != "\n")


def _line_ends(content: bytes) -> int:
    """As `content.count(b"\\n")`, but several times faster."""
    return int(np.count_nonzero(np.frombuffer(content, np.uint8) == ord("\n")))


def _find_separator(lines: list[str]) -> str:
    """The one that splits most lines alike. The comma loses ties: it may be a decimal mark."""
    unquoted = [re.sub(r'"[^"]*"', "x", line).strip(" \n") for line in lines if line.strip()]

    def usual_width(separator: str) -> tuple[int, int]:
        """How many lines have the most frequent number of cells, and that number."""
        texts = (re.sub(" +", " ", line) for line in unquoted) if separator == " " else unquoted
        widths = Counter(text.count(separator) + 1 for text in texts)
        return max(((count, width) for width, count in widths.items()), default=(0, 1))

    usual = {separator: usual_width(separator) for separator in "\t;|,"}
    if alike := {separator: count for separator, (count, width) in usual.items() if width > 1}:
        return max(alike, key=alike.__getitem__)
    return " " if usual_width(" ")[1] > 2 else ","


def _unfenced(line: str) -> str:
    """The line without trailing spaces, or an empty one for a Markdown code fence."""
    return "\n" if line.startswith("```") else line.rstrip(" \n") + "\n"


class _Lines:
    """An open text file: its `separator`, its columns' `names` and the `head` of its rows."""

    def __init__(self, file: TextIO, separator: str | None, hints: Hints) -> None:
        self._file, self._done = file, 0  # the number of lines that have been split
        lines = [file.readline().removeprefix("\ufeff")]
        lines += islice(file, _HEAD_LINES - 1 if hints.header else None)
        if declared := re.fullmatch(r'"?sep=(.)"?\n', lines[0]):  # as Excel reads it
            separator, lines[0] = separator or declared[1], "\n"
        separator = separator or _find_separator(list(map(_unfenced, lines[:_HEAD_LINES])))
        self.separator = {"tab": "\t", "\\t": "\t", "space": " "}.get(separator, separator)
        if len(self.separator) != 1:
            raise InputError(
                f"file.separator must be one character, tab or space, not '{separator}'."
            )
        self.names, self.head = _split_header(self._split(lines), hints)
        rows = self.head.values()
        # R's write.table gives its row names no header.
        longer = self.separator != "," and all(len(row) == len(self.names) + 1 for row in rows)
        if longer and len({r[0] for r in rows}) == len(rows) and any(r[-1].strip() for r in rows):
            self.names.insert(0, "")
        self._needed = max(j + 1 for j, name in enumerate(self.names) if name) * hints.header

    def read_into(self, body: "_Body") -> None:
        """Give `body` every row. Those that pyarrow would split otherwise are rewritten first."""
        self._add_rows(body, self.head)
        size = _PIECE * min(1 + len(self.names) // 40, 16)
        while piece := self._file.read(size) + self._file.readline():
            if not self._add_piece(body, piece if piece.endswith("\n") else piece + "\n"):
                self._add_rows(body, self._split(io.StringIO(piece).readlines()))

    def _add_piece(self, body: "_Body", piece: str) -> bool:
        """Whether the piece has a row a line in standard CSV, and so could be added as it is."""
        separator = self.separator
        if separator == " " or not separator.isascii() or ("`" in piece and "```" in piece):
            return False
        has_spaced_quote = '"' in piece and ' "' in piece  # the first search is the quickest
        if has_spaced_quote and re.search(f'[\n{re.escape(separator)}] +"', "\n" + piece):
            return False  # to pyarrow, a quote after a space is a plain character
        content = piece.encode()
        numbers = np.arange(count := _line_ends(content)) + self._done + 1
        empty = f'(?:[^\\S\n]|"[ \t]*"|{re.escape(separator)})*+'
        if re.match(f"{empty}\n", piece) or re.search(f"\n{empty}\n", piece):
            lines = piece.split("\n")[:-1]
            filled = [i for i, line in enumerate(lines) if not re.fullmatch(empty, line)]
            content, numbers = "".join(lines[i] + "\n" for i in filled).encode(), numbers[filled]
        if content.count(b'"', content.rfind(b"\n", 0, -1) + 1) % 2:
            return False  # the last cell may go on in the next piece
        self._done += count * (added := body.add(content, separator, numbers))
        return added

    def _add_rows(self, body: "_Body", rows: Rows) -> None:
        """Add these rows as standard CSV. One that lacks a cell or has one too many is refused."""
        width, text = len(self.names), io.StringIO()
        writer = csv.writer(text, delimiter="\t", lineterminator="\n")
        for line, row in rows.items():
            if len(row) < self._needed or any(map(str.strip, row[width:])):
                raise InputError(
                    f"Line {line} has {len(row)} cells but the header has {self._needed}, with "
                    f"{self.separator!r} as the separator. Mend or remove that line, or set "
                    "file.separator."
                )
            writer.writerow([*row[:width], *[""] * (width - len(row))])
        if rows and not body.add(text.getvalue().encode(), "\t", np.array(list(rows))):
            raise InputError(f"Lines {min(rows)} to {max(rows)} cannot be split into cells.")

    def _split(self, lines: list[str]) -> Rows:
        """The rows that begin in these lines. A quoted cell may go on in the file."""
        source = map(_unfenced, chain(lines, self._file))
        reader = csv.reader(source, delimiter=self.separator, skipinitialspace=True)
        rows: Rows = {}
        while reader.line_num < len(lines):
            line = self._done + reader.line_num + 1
            try:
                cells = next(reader)
            except csv.Error as error:
                problem = f"Line {line} cannot be read ({error}). Is a quote left open?"
                raise InputError(problem) from None
            if any(map(str.strip, cells)):
                rows[line] = cells
        self._done += reader.line_num
        return rows


def _decimal_columns(lines: _Lines, hints: Hints) -> tuple[str, list[int]]:
    """The usual decimal mark, and the columns whose first cells are clearly numbers with it.

    Their spelling is lost, so those that may be identifiers are left out.
    """
    columns: dict[str, list[int]] = {mark: [] for mark in hints.decimal or ".,"}
    for j, cells in enumerate(_columns(lines.head, len(lines.names))):
        texts, name = list(filter(None, cells)), lines.names[j]
        for mark in columns if name and not hints.names_identifiers(name) else ():
            numbers = _plain_numbers(texts, mark)
            if numbers is not None:
                fractions = (texts[i] for i in np.flatnonzero(numbers != np.floor(numbers)))
                if any(read_number(text, _THOUSANDS[mark]) is None for text in fractions):
                    columns[mark].append(j)
    return max(columns.items(), key=lambda item: len(item[1]))


def _repeats(numbers: Floats) -> bool:
    """Whether many of the numbers repeat, as a subject's identifier does among visits."""
    present = numbers[~np.isnan(numbers)]
    return len(np.unique(present)) <= 0.75 * len(present)


class _Body:
    """The rows that have been read: the columns `decimals` in one array, and the others as texts.

    Attributes:
        block: Shape (decimals, the most rows that the file can have).
        slips: The cells of those columns that are no numbers, by column and row.
        lines: The line of the file on which each row begins.
    """

    def __init__(self, decimals: list[int], width: int, most_rows: int, mark: str) -> None:
        self.decimals, self.rows = decimals, 0
        self.block, self.lines = np.empty((len(decimals), most_rows)), np.empty(most_rows, np.int64)
        self.slips: dict[int, dict[Any, Any]] = defaultdict(dict)
        self._names, self._mark = list(map(str, range(width))), mark
        self._plain = set(decimals)  # those in which pyarrow has read every number so far
        self._texts: dict[int, list[Any]] = {j: [] for j in range(width) if j not in self._plain}

    def add(self, content: bytes, separator: str, lines: Ints) -> bool:
        """Add standard CSV, unless it does not have a full row for each of `lines`."""
        table = self._parse(content, separator, self._plain) or self._parse(content, separator, ())
        if table is None or len(table) != len(lines):
            return False
        rows = slice(self.rows, self.rows + len(lines))
        for numbers, j in zip(self.block[:, rows], self.decimals, strict=True):
            column = table.column(j)
            numbers[:] = self._numbers(column, j) if column.type == _TEXTS else column.to_numpy()
        for j, chunks in self._texts.items():
            chunks += table.column(j).chunks
        self.lines[rows], self.rows = lines, rows.stop
        return True

    def cells(self, names: Sequence[str]) -> dict[int, _Cells]:
        """The other columns, which the body then lets go of."""
        texts = {
            j: pa.chunked_array(self._texts.pop(j)).combine_chunks(_POOL) for j in [*self._texts]
        }
        check_memory(_TEXT_BYTES * sum(len(c.dictionary) for c in texts.values()), "Reading it")
        return {
            j: _Cells(names[j], _blanked(column.dictionary.to_pylist()), column.indices.to_numpy())
            for j, column in texts.items()
        }

    def _parse(self, content: bytes, separator: str, floats: Collection[int]) -> pa.Table | None:
        names, size, blanks = self._names, len(content) + 1, [*_BLANKS, *map(str.upper, _BLANKS)]
        types = {name: pa.float64() if j in floats else _TEXTS for j, name in enumerate(names)}
        with suppress(pa.ArrowInvalid):
            return pyarrow.csv.read_csv(
                pa.BufferReader(content),
                pyarrow.csv.ReadOptions(use_threads=False, block_size=size, column_names=names),
                pyarrow.csv.ParseOptions(delimiter=separator),
                pyarrow.csv.ConvertOptions(
                    column_types=types, null_values=blanks, decimal_point=self._mark
                ),
                _POOL,
            )
        return None

    def _numbers(self, column: Any, j: int) -> Floats:
        """The numbers in a piece of column `j` that was split as text. The rest become slips."""
        column = column.combine_chunks(_POOL)
        texts = (text.strip() for text in column.dictionary.to_pylist())
        cells = [None if text.lower() in _BLANKS else text for text in texts]
        places = column.indices.to_numpy()
        if (numbers := _plain_numbers(cells, self._mark)) is None:
            self._plain.discard(j)
            numbers = np.array([cell and read_number(cell, self._mark) for cell in cells], float)
            for row in np.flatnonzero((np.isnan(numbers) & pd.notna(cells))[places]):
                self.slips[j][self.rows + row] = cells[places[row]]
        return numbers[places]
