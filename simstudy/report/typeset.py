"""A table of plain text, set as LaTeX or Markdown."""

import re
from dataclasses import dataclass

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
    "†": r"\dag{}",
    "\N{EN DASH}": "--",
}
_LATEX_SPECIAL = re.compile("|".join(map(re.escape, _LATEX)))


@dataclass(frozen=True)
class Table:
    """A row of one cell is a heading. `groups` are titles spread evenly over the value columns."""

    caption: str
    header: list[str]
    rows: list[list[str]]
    note: str
    groups: tuple[str, ...] = ()

    @property
    def group_size(self) -> int:
        return (len(self.header) - 1) // len(self.groups)


def latex(table: Table) -> str:
    """Needs the packages booktabs and longtable."""
    columns = len(table.header)
    head = [r"\toprule"]
    if table.groups:
        size = table.group_size
        box = rf"\multicolumn{{{size}}}{{p{{{0.105 * size:.2f}\linewidth}}}}"
        head.append(_row(["", *(rf"{box}{{\centering {_latex(g)}}}" for g in table.groups)]))
        starts = range(2, columns + 1, size)
        head.append("".join(rf"\cmidrule(lr){{{start}-{start + size - 1}}}" for start in starts))
    head += [_row([_latex(name) for name in table.header]), r"\midrule"]
    lines = [
        r"\begingroup\scriptsize\setlength{\tabcolsep}{3pt}\setlength{\LTcapwidth}{\linewidth}",
        rf"\begin{{longtable}}{{p{{0.2\linewidth}}{'c' * (columns - 1)}}}",
        rf"\caption{{{_latex(table.caption)} {_latex(table.note)}}} \\",
        *(*head, r"\endfirsthead", *head, r"\endhead"),
    ]
    for row in table.rows:
        cells = [_latex(text) for text in row]
        if len(row) == 1:
            lines.append(
                rf"\addlinespace\multicolumn{{{columns}}}{{l}}{{\bfseries {cells[0]}}} \\*"
            )
        else:
            lines.append(_row([rf"\raggedright {cells[0]}", *cells[1:]]))
    return "\n".join([*lines, r"\bottomrule", r"\end{longtable}", r"\endgroup", ""])


def markdown(table: Table) -> str:
    header = list(table.header)
    if table.groups:
        header[1:] = [
            f"{table.groups[place // table.group_size]} {name}"
            for place, name in enumerate(header[1:])
        ]
    rows = [[_markdown(name) for name in header], [":--", *["--:"] * (len(header) - 1)]]
    for row in table.rows:
        cells = [_markdown(text) for text in row]
        rows.append(cells if len(row) > 1 else [f"**{cells[0]}**", *[""] * (len(header) - 1)])
    body = ["| " + " | ".join(row) + " |" for row in rows]
    return "\n".join([f"**{_markdown(table.caption)}**", "", *body, "", _markdown(table.note), ""])


def _row(cells: list[str]) -> str:
    return " & ".join(cells) + r" \\"


def _latex(text: str) -> str:
    return _LATEX_SPECIAL.sub(lambda match: _LATEX[match[0]], " ".join(text.split()))


def _markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<|$&~])", r"\\\1", " ".join(text.split()))
