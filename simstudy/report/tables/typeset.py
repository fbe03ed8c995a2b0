"""A table of plain text, set as LaTeX or Markdown."""

import re
import string
import textwrap
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from simstudy.report.tables.numbers import BEST

INDENT = "\N{EM SPACE}"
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


@dataclass(frozen=True)
class Table:
    """A row of one cell is a heading, and one that starts with `INDENT` belongs to the row above.

    `groups` are titles spread evenly over the value columns.
    """

    caption: str
    header: list[str]
    rows: list[list[str]]
    note: str
    groups: tuple[str, ...] = ()

    @property
    def group_size(self) -> int:
        """The number of columns under each of `groups`."""
        return (len(self.header) - 1) // len(self.groups)


def sections(text: pd.DataFrame, headings: Iterable[str]) -> list[list[str]]:
    """The rows of `text`, gathered under the heading that each has."""
    groups: dict[str, list[list[str]]] = {}
    for heading, row in zip(headings, text.to_numpy().tolist(), strict=True):
        groups.setdefault(heading, [[heading]]).append(row)
    return [row for rows in groups.values() for row in rows]


def fitted(table: Table) -> list[Table]:
    """The table, or the fewest parts of it that fit a narrow page, each with its first column."""
    columns = np.arange(1, len(table.header))
    for count in columns if not table.groups else []:
        parts = [_part(table, [0, *kept]) for kept in np.array_split(columns, count)]
        if all(_SMALLER * _width(part) <= _NARROW_PAGE for part in parts):
            caption = f"{table.caption} (Continued.)"
            return [parts[0], *(replace(part, caption=caption, note="") for part in parts[1:])]
    return [table]


def _part(table: Table, kept: list[int]) -> Table:
    header, *rows = (
        row if len(row) == 1 else [row[place] for place in kept]
        for row in (table.header, *table.rows)
    )
    return replace(table, header=header, rows=rows)


def _width(table: Table) -> float:
    """An estimate in points, at 7 points and erring on the wide side."""
    rows = [row for row in table.rows if len(row) > 1]
    return 0.2 * _NARROW_PAGE / _SMALLER + sum(
        _GAP + max(map(_points, [*_header_lines(title), *(row[place] for row in rows)]), default=0)
        for place, title in enumerate(table.header[1:], 1)
    )


def _points(text: str) -> float:
    plain = text.removeprefix(f"{BEST} ").replace(" (", ".(")
    widths = (next((w for kind, w in _WIDTHS.items() if c in kind), 6.6) for c in plain)
    return sum(widths) + 0.55 * len(plain.partition("(")[0]) * text.startswith(BEST)


def latex(table: Table) -> str:
    """Needs the packages booktabs and longtable."""
    columns = len(table.header)
    head = [r"\toprule"]
    if table.groups:
        size = table.group_size
        titles = [_spanning(rf"\centering {_breakable(g)}", size, "c") for g in table.groups]
        head.append(_row(["", *titles]))
        starts = range(2, columns + 1, size)
        head.append("".join(rf"\cmidrule(lr){{{start}-{start + size - 1}}}" for start in starts))
    head += [_row([_stacked(name) for name in table.header]), r"\midrule"]
    lines = [
        r"\begingroup\scriptsize\setlength{\tabcolsep}{2.2pt}\setlength{\LTcapwidth}{\linewidth}",
        rf"\ifdim\linewidth<{_width(table):.0f}pt\fontsize{{6}}{{7.5}}\selectfont\fi",
        rf"\begin{{longtable}}{{@{{}}p{{0.2\linewidth}}{'c' * (columns - 1)}@{{}}}}",
        rf"\caption{{{_latex(table.caption)} {_latex(table.note)}}} \\",
        *(*head, r"\endfirsthead", *head, r"\endhead"),
    ]
    for row in table.rows:
        values = (_marked(text, _latex, r"\textbf{%s}") for text in row[1:])
        cells = [_breakable(row[0]), *(value.replace(" (", r"\,(") for value in values)]
        if len(row) == 1:
            heading = _spanning(rf"\raggedright\bfseries {cells[0]}", columns, "l")
            lines.append(rf"\addlinespace{heading} \\*")
        elif row[0].startswith(INDENT):
            lines[-1] += "*"  # no page break
            lines.append(_row([rf"\quad {cells[0]}", *cells[1:]]))
        else:
            lines.append(_row([rf"\raggedright {cells[0]}", *cells[1:]]))
    return "\n".join([*lines, r"\bottomrule", r"\end{longtable}", r"\endgroup", ""])


def markdown(table: Table) -> str:
    """A pipe table between its caption and its note."""
    header = list(table.header)
    if table.groups:
        header[1:] = [
            f"{table.groups[place // table.group_size]} {name}"
            for place, name in enumerate(header[1:])
        ]
    rows = [[markdown_text(name) for name in header], [":--", *["--:"] * (len(header) - 1)]]
    for row in table.rows:
        cells = [
            markdown_text(row[0]),
            *(_marked(text, markdown_text, "**%s**") for text in row[1:]),
        ]
        cells[0] = "&emsp;" * row[0].startswith(INDENT) + cells[0]
        rows.append(cells if len(row) > 1 else [f"**{cells[0]}**", *[""] * (len(header) - 1)])
    body = ["| " + " | ".join(row) + " |" for row in rows]
    return "\n".join(
        [f"**{markdown_text(table.caption)}**", "", *body, "", markdown_text(table.note), ""]
    )


def _marked(text: str, escape: Callable[[str], str], bold: str) -> str:
    """A value that is marked as the best is set in bold, but not its error."""
    if not text.startswith(f"{BEST} "):
        return escape(text)
    value, _, error = text[2:].partition(" ")
    return f"{bold % escape(value)} {escape(error)}"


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


def markdown_text(text: str) -> str:
    """On one line, and escaped so that it shows as typed."""
    return re.sub(r"([\\`*_\[\]<|$&~])", r"\\\1", " ".join(text.split()))
