"""A study's summary in brief: for a terminal, within 80 columns, and for a notebook."""

from html import escape
from io import StringIO

import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from simstudy.report.naming import TRANSITION_NAMES, dagger_note
from simstudy.report.tables import display, side_by_side
from simstudy.report.tables.numbers import BEST
from simstudy.report.tables.summary import Summary
from simstudy.report.text.findings import completeness

_MOST_ROWS, _MOST_MESSAGES = 80, 3
_WIDTH, _METHOD_WIDTH = 79, 17


def print_summary(summary: Summary, console: Console) -> None:
    """Print the summary table, with the MCSE of the prediction measures, and what went wrong."""
    text, more = _first_conditions(summary)
    for heading in text.columns[3 + len(summary.records.ideals) :]:
        text[heading] = text[heading].str.partition(" (")[0]
    text.iloc[:, 2:] = text.iloc[:, 2:].replace(f"{BEST} ", "*", regex=True)
    if summary.title:
        console.print(Text(summary.title, style="bold"))
    for widths in _blocks(text):
        console.print(_table(widths, header=True))
        for condition, rows in text.groupby("Condition", sort=False):
            table = _table(widths, header=False)
            for row in rows[["Method", *widths]].to_numpy():
                table.add_row(*map(Text, row))
            console.print(Text(condition, style="bold"), table)
        console.print()
    key = (
        f"Means (Monte Carlo SE). *: the best beyond Monte Carlo error. TPR, FPR, FDR and Exact"
        f" are for {TRANSITION_NAMES[summary.transition]}."
    )
    notes = [key, *side_by_side.empty_notes(summary), dagger_note(text["Method"]), more]
    console.print(Text(" ".join(filter(None, notes)), style="dim"))
    _print_failures(summary, console)


def summary_text(summary: Summary) -> str:
    """What `print_summary` prints, without colours."""
    screen = StringIO()
    print_summary(summary, Console(file=screen, width=80, force_jupyter=False, color_system=None))
    return "\n".join(line.rstrip() for line in screen.getvalue().splitlines())


def summary_html(summary: Summary) -> str:
    """The summary table for a notebook, with all its text escaped."""
    text, more = _first_conditions(summary)
    title = f"<p><b>{escape(summary.title)}</b></p>" if summary.title else ""
    note = f"{side_by_side.summary_note(summary)} {completeness(summary)} {more}"
    with pd.option_context("display.max_colwidth", None):
        table = text.to_html(index=False, border=0, classes="tex2jax_ignore mathjax_ignore")
    return f"{title}{table}<p><small>{escape(note)}</small></p>"


def _first_conditions(summary: Summary) -> tuple[pd.DataFrame, str]:
    text = side_by_side.summary_table(summary)
    conditions = text["Condition"].unique()
    shown = text["Condition"][:_MOST_ROWS].unique()
    hidden = len(conditions) - len(shown)
    more = f"{hidden} more conditions are in the report." if hidden > 0 else ""
    return text[text["Condition"].isin(shown)].copy(), more


def _blocks(text: pd.DataFrame) -> list[dict[str, int]]:
    """The width of each value column, in as many groups as it takes to fit the screen."""
    blocks: list[dict[str, int]] = [{}]
    for heading in text.columns[2:]:
        width = 1 + min(max(map(len, [*heading.split(), *text[heading]])), 30)
        if sum(blocks[-1].values()) + len(blocks[-1]) + width >= _WIDTH - _METHOD_WIDTH:
            blocks.append({})
        blocks[-1][heading] = width
    return blocks


def _table(widths: dict[str, int], header: bool) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_header=header, show_edge=False, padding=0, width=_WIDTH)
    table.add_column("Method", overflow="fold", ratio=1)
    for heading, width in widths.items():
        table.add_column(Text(heading), justify="right", width=width, overflow="fold")
    return table


def _print_failures(summary: Summary, console: Console) -> None:
    failures = display.failures(summary)
    console.print(Text(completeness(summary), style="" if failures.empty else "yellow"))
    for row in failures.head(_MOST_MESSAGES).to_dict("records"):
        message = " ".join(row["message"].split())[:200]
        what = "failed" if row["status"] == "failed" else "did not converge"
        console.print(Text(f"{row['series']}, {row['count']} {what}: {message}".rstrip(": ")))
    if len(failures) > _MOST_MESSAGES:
        console.print("The other messages are in tables/failures.csv.")
