"""Numbers as people read them, and a table that is set as CSV, Markdown, LaTeX, HTML or text."""

import re
import string
import textwrap
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd
from rich.cells import cell_len

MISSING = "\N{EN DASH}"
BEST = "\N{BLACK STAR}"  # before a value that is the best of its rivals
MSEP_SCALE = 1000
ABBREVIATIONS = "MCSE: Monte Carlo standard error; n: replicates."
INDENT = "\N{EM SPACE}"  # before a row that belongs to the row above

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")

# In letters, on a terminal: the least room for a label that wraps, and the most for a title's word.
_LEAST_LABEL, _LONGEST_WORD = 14, 30

# In points: the text of LaTeX's article class, which few journals undercut, and a column's gap.
_NARROW_PAGE, _GAP = 345, 4.4
_WIDTHS = {".,;il": 2.3, " ()-": 3.15, string.digits: 4, string.ascii_lowercase: 4.5}
_SMALLER = 0.93  # the width of 6-point figures over that of 7-point ones

# pdflatex knows Latin letters only. It has no commands for the Greek ones that look Latin.
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi - pi rho varsigma"
    " sigma tau upsilon phi chi psi omega"
)
_CAPITALS = "gamma delta theta lambda xi pi sigma upsilon phi psi omega"
_LETTERS = {name: chr(code) for code, name in enumerate(_GREEK.split(), 0x3B1) if name != "-"}
_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "[": "{[}",  # after a row's \\ it would open an optional argument
    "*": "{*}",
    "->": r"$\rightarrow$",
    **{letter: rf"$\{name}$" for name, letter in _LETTERS.items()},
    **{_LETTERS[name].upper(): rf"$\{name.title()}$" for name in _CAPITALS.split()},
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "≈": r"$\approx$",
    "\N{MULTIPLICATION SIGN}": r"$\times$",
    "†": r"\dag{}",
    "\N{EN DASH}": "--",
}
_LATEX_SPECIAL = re.compile("|".join(map(re.escape, _LATEX)))


def decimals(value: float, digits: int = 2) -> str:
    """With that many decimals, and empty if it is missing."""
    return "" if pd.isna(value) else f"{value:z.{digits}f}"


def significant(value: float, digits: int = 3) -> str:
    """With that many significant digits, and empty if it is missing."""
    return "" if pd.isna(value) else f"{value:.{digits}g}"


def fixed(value: float, digits: int) -> str:
    """A result of a simulation, which may be huge, or a dash if it is missing."""
    if pd.isna(value):
        return MISSING
    return significant(value, 2) if abs(value) >= 1e6 else decimals(value, digits)


def effect_text(effect: float) -> str:
    """A true effect; NaN stands for one that no coefficient describes."""
    return "acts" if pd.isna(effect) else f"{effect:.3g}"


def p_value(p: float) -> str:
    """For a table: "0.03" or "<0.001"."""
    return "<0.001" if p < 0.001 else significant(p, 2)


def p_clause(p: float) -> str:
    """For a sentence: "p = 0.03" or "p < 0.001"."""
    return "p < 0.001" if p < 0.001 else f"p = {p:.2g}"


def with_error(value: float, error: float, digits: int) -> str:
    """Such as "0.052 (0.003)"."""
    return MISSING if pd.isna(value) else f"{fixed(value, digits)} ({fixed(error, digits)})"


def column(rows: pd.DataFrame, name: str, digits: int, scale: float = 1) -> list[str]:
    """The values of the column `name`, each with that of `name`_mcse in brackets.

    They get up to two more digits if their typical error would read as 0 without being 0.
    """
    values, errors = (rows[key].to_numpy(float) * scale for key in (name, f"{name}_mcse"))
    positive = np.sort(errors[errors > 1e-12])
    if 4 * len(positive) > np.sum(errors >= 0):
        typical = positive[(len(positive) - 1) // 4]
        digits += sum(typical < 0.5 * 10.0 ** -(digits + extra) for extra in range(2))
    return [with_error(*pair, digits) for pair in zip(values, errors, strict=True)]


def percent(rows: pd.DataFrame, name: str) -> list[str]:
    """A `column` of shares, in percent."""
    return column(rows, name, 1, 100)


def span(values: Iterable[float], text: str | Callable[[float], str]) -> str:
    """Such as "1.2 to 1.9", or one value if both ends read the same. `text` formats an end."""
    known = [value for value in values if not np.isnan(value)]
    if not known:
        return MISSING
    low, high = (
        text(end) if callable(text) else f"{end:{text}}" for end in (min(known), max(known))
    )
    return low if low == high else f"{low} to {high}"


def counted(count: int, noun: str) -> str:
    """Such as "1,200 fits"."""
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def listed(items: Iterable[str], word: str = "and") -> str:
    """Such as "a, b and c"."""
    *first, last = list(items) or [""]
    return f"{', '.join(first)} {word} {last}" if first else last


def abridged(items: Iterable[str], most: int, rest: str = "{:,} more") -> list[str]:
    """The first `most` items, and then `rest` with the number of the others, if there are any."""
    items = list(items)
    return items if len(items) <= most else [*items[:most], rest.format(len(items) - most)]


def some_conditions(conditions: pd.Series, total: int) -> str:
    """Their names, or if that is long how many they are of the `total`."""
    if len(conditions) == total > 1:
        return f"all {total} conditions"
    names = ", ".join(f"({name})" if "," in name else name for name in conditions)
    return names if len(names) <= 60 else f"{len(conditions)} of {counted(total, 'condition')}"


def joined(*sentences: object) -> str:
    """The sentences with spaces between. One that is empty, or just False, is left out."""
    return " ".join(text for text in sentences if text and isinstance(text, str))


def by_method(rows: pd.DataFrame, columns: dict) -> pd.DataFrame:
    """The `columns` as text, after each row's condition and method. Blank columns are left out."""
    named = {"Condition": rows["condition"], "Method": rows["series"], **columns}
    texts = {title: list(map(str, values)) for title, values in named.items()}
    return pd.DataFrame({title: c for title, c in texts.items() if any(c) or rows.empty})


def write_csv(frame: pd.DataFrame, path: Path, digits: int | None = None) -> None:
    """Write UTF-8 without the index, rounded to `digits` significant digits if given."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(Table(frame).csv(digits), encoding="utf-8", newline="")


@dataclass(frozen=True, eq=False)
class Table:
    """A table with its caption. A page shows it by templates/page.html.

    Attributes:
        cells: Its text, under the columns' titles. For CSV they may be numbers.
        caption: What it shows.
        note: How to read it.
        name: That of its download from a page.
        labels: The number of columns that name a row. They align left.
        headings: How many of those become headings over their rows, to save width in a manuscript
            or a terminal. A page keeps them as columns, to sort and filter by.
        scrolls: Whether a page may show it in a window, if it is long.
        groups: For a manuscript, titles that are spread evenly over the columns of values.
    """

    cells: pd.DataFrame
    caption: str = ""
    note: str = ""
    name: str = "table"
    labels: int = 2
    headings: int = 0
    scrolls: bool = True
    groups: tuple[str, ...] = ()

    def csv(self, digits: int | None = None) -> str:
        """Text that a spreadsheet would run gets a leading apostrophe; "-1" and "0->1" do not."""
        safe = self.cells.rename(columns=_defused)
        for position, dtype in enumerate(safe.dtypes):
            if not pd.api.types.is_numeric_dtype(dtype):
                safe.isetitem(position, safe.iloc[:, position].map(_defused))
        # Each character of the terminator is quoted inside a cell, so a lone "\r" cannot end a row.
        numbers = f"%.{digits}g" if digits else None
        text = safe.to_csv(index=False, lineterminator="\r\n", float_format=numbers)
        return text.replace("\r\n", "\n")

    def text(self, width: int = 200) -> str:
        """Aligned columns between the caption and the note, for a terminal of that `width`.

        If they are too wide, the titles and the last label wrap, and then columns continue below.
        """
        parts = self._parts(self.labels, lambda p: _line_length(p._letters(width)) <= width)
        grids = "\n\n".join(part._grid(width) for part in parts)
        caption, note = (textwrap.fill(text, min(width, 100)) for text in (self.caption, self.note))
        return f"{caption}\n{grids}\n\n{note}".strip("\n")

    def markdown(self) -> str:
        """A pipe table between its caption and its note."""
        header = list(self._body)
        for place, group in enumerate(np.repeat(self.groups, self._group_size), 1):
            header[place] = f"{group} {header[place]}"
        rows = [list(map(markdown_text, header)), [":--", *["--:"] * (len(header) - 1)]]
        for label, *values in self._rows():
            first = "&emsp;" * label.startswith(INDENT) + markdown_text(label)
            texts = [_marked(text, markdown_text, "**%s**") for text in values]
            rows.append([first, *texts] if values else [f"**{first}**", *[""] * (len(header) - 1)])
        body = "".join(f"| {' | '.join(row)} |\n" for row in rows)
        return f"**{markdown_text(self.caption)}**\n\n{body}\n{markdown_text(self.note)}\n"

    def latex(self) -> str:
        """In the fewest parts that fit a narrow page, each with the first column."""
        if self.groups:
            return self._longtable()
        first, *others = self._parts(
            self.headings + 1, lambda p: _SMALLER * p._width() <= _NARROW_PAGE
        )
        others = [replace(p, caption=f"{self.caption} (Continued.)", note="") for p in others]
        return "\n".join(part._longtable() for part in (first, *others))

    @property
    def _body(self) -> pd.DataFrame:
        return self.cells.iloc[:, self.headings :]

    @property
    def _group_size(self) -> int:
        return (self._body.shape[1] - 1) // max(len(self.groups), 1)

    def _rows(self) -> list[list[str]]:
        """The body's cells, gathered under their headings. A heading is a row of one cell."""
        gathered: dict[str, list[list[str]]] = {}
        for row in self.cells.to_numpy(object).astype(str).tolist():
            heading = ": ".join(row[: self.headings])
            rows = gathered.setdefault(heading, [[heading]] if self.headings else [])
            rows.append(row[self.headings :])
        return [row for rows in gathered.values() for row in rows]

    def _parts(self, repeated: int, fits: Callable[[Self], bool]) -> list[Self]:
        """The fewest tables that share out the columns and fit. Each has the first `repeated`."""
        columns = np.arange(repeated, self.cells.shape[1])
        for count in range(1, len(columns) + 1):
            blocks = ([*range(repeated), *kept] for kept in np.array_split(columns, count))
            parts = [replace(self, cells=self.cells.iloc[:, block]) for block in blocks]
            if all(map(fits, parts)):
                return parts
        return [self]

    def _grid(self, width: int) -> str:
        widths, labels = self._letters(width), self.labels - self.headings
        lines = [*_aligned(list(self._body), widths, labels), "-" * _line_length(widths)]
        for row in self._rows():
            lines += _aligned(row, widths, labels) if len(row) > 1 else textwrap.wrap(row[0], width)
        return "\n".join(lines)

    def _letters(self, width: int) -> list[int]:
        """The width of each column on a terminal. The last label gives way, as far as it can."""
        columns = [(title, list(map(str, texts))) for title, texts in self._body.items()]
        widths = [max(map(cell_len, [title, *texts])) for title, texts in columns]
        if _line_length(widths) <= width:
            return widths
        widths = [
            max(map(cell_len, [*(word[:_LONGEST_WORD] for word in title.split()), *texts]))
            for title, texts in columns
        ]
        last, excess = self.labels - self.headings - 1, _line_length(widths) - width
        widths[last] = min(widths[last], max(widths[last] - excess, _LEAST_LABEL))
        return widths

    def _width(self) -> float:
        """An estimate in points, at 7 points and erring on the wide side."""
        return 0.2 * _NARROW_PAGE / _SMALLER + sum(
            _GAP + max(map(_points, [*_header_lines(str(title)), *texts]), default=0)
            for title, texts in self._body.iloc[:, 1:].items()
        )

    def _longtable(self) -> str:
        columns, size, head = self._body.shape[1], self._group_size, [r"\toprule"]
        if self.groups:
            titles = [_spanning(rf"\centering {_breakable(g)}", size, "c") for g in self.groups]
            rules = (rf"\cmidrule(lr){{{k}-{k + size - 1}}}" for k in range(2, columns + 1, size))
            head += [_row(["", *titles]), "".join(rules)]
        head += [_row([_stacked(str(title)) for title in self._body]), r"\midrule"]
        lines = [
            r"\begingroup\scriptsize\setlength{\tabcolsep}{2.2pt}"
            r"\setlength{\LTcapwidth}{\linewidth}",
            rf"\ifdim\linewidth<{self._width():.0f}pt\fontsize{{6}}{{7.5}}\selectfont\fi",
            rf"\begin{{longtable}}{{@{{}}p{{0.2\linewidth}}{'c' * (columns - 1)}@{{}}}}",
            rf"\caption{{{_latex(self.caption)} {_latex(self.note)}}} \\",
            *(*head, r"\endfirsthead", *head, r"\endhead"),
        ]
        for label, *values in self._rows():
            texts = [_marked(text, _latex, r"\textbf{%s}").replace(" (", r"\,(") for text in values]
            if not values:
                heading = _spanning(rf"\raggedright\bfseries {_breakable(label)}", columns, "l")
                lines.append(rf"\addlinespace{heading} \\*")
            elif label.startswith(INDENT):
                lines[-1] += "*"  # no page break
                lines.append(_row([rf"\quad {_breakable(label)}", *texts]))
            else:
                lines.append(_row([rf"\raggedright {_breakable(label)}", *texts]))
        return "\n".join([*lines, r"\bottomrule", r"\end{longtable}", r"\endgroup", ""])


def markdown_text(text: str) -> str:
    """On one line, and escaped so that it shows as typed."""
    return re.sub(r"([\\`*_\[\]<|$&~])", r"\\\1", " ".join(text.split()))


def _defused(value: object) -> object:
    if isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value):
        return f"'{value}"
    return value


def _line_length(widths: Sequence[int]) -> int:
    return sum(widths) + 2 * (len(widths) - 1)


def _aligned(row: Sequence[str], widths: Sequence[int], labels: int) -> list[str]:
    """The lines of a row on a terminal. Its first cells, the `labels`, align left."""
    columns = []
    for place, (text, width) in enumerate(zip(row, widths, strict=True)):
        pad = str.ljust if place < labels else str.rjust
        letters = width * len(text) // (cell_len(text) or 1)  # a Chinese one takes the room of two
        lines = textwrap.wrap(text, max(letters, 1))
        columns.append([pad(line, width + len(line) - cell_len(line)) for line in lines])
    return [
        "  ".join(text or " " * width for text, width in zip(texts, widths, strict=True)).rstrip()
        for texts in zip_longest(*columns)
    ]


def _marked(text: str, escape: Callable[[str], str], bold: str) -> str:
    """A value that is marked as the best is set in bold, but not its error."""
    if not text.startswith(f"{BEST} "):
        return escape(text)
    value, _, error = text[2:].partition(" ")
    return f"{bold % escape(value)} {escape(error)}"


def _points(text: str) -> float:
    plain = text.removeprefix(f"{BEST} ").replace(" (", ".(")
    widths = (next((w for kind, w in _WIDTHS.items() if c in kind), 6.6) for c in plain)
    return sum(widths) + 0.55 * len(plain.partition("(")[0]) * text.startswith(BEST)


def _header_lines(title: str) -> list[str]:
    return textwrap.wrap(title, int(np.clip(max(map(len, title.split()), default=0), 8, 14)))


def _row(cells: list[str]) -> str:
    return " & ".join(cells) + r" \\"


def _spanning(text: str, columns: int, side: str) -> str:
    """Wrapped, and without a width of its own, so that it stretches no column."""
    share = min(0.11 * columns, 0.9)
    box = rf"\makebox[0pt][{side}]{{\parbox{{{share:.2f}\linewidth}}{{{text}\strut}}}}"
    return rf"\multicolumn{{{columns}}}{{{'@{}l' if side == 'l' else side}}}{{{box}}}"


def _stacked(title: str) -> str:
    lines = [_latex(line) for line in _header_lines(title)]
    return r"\shortstack{" + r"\\".join(lines) + "}" if len(lines) > 1 else "".join(lines)


def _breakable(text: str) -> str:
    """A word too long for a narrow column may break, after its punctuation if it has any."""
    words = (re.findall(r".{,11}[_.=/,]|.{1,12}", w) if len(w) > 14 else [w] for w in text.split())
    return " ".join(r"\allowbreak{}".join(map(_latex, parts)) for parts in words)


def _latex(text: str) -> str:
    return _LATEX_SPECIAL.sub(lambda match: _LATEX[match[0]], " ".join(text.split()))
