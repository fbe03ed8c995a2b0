"""A study's summary in the terminal, within 80 columns."""

from html import escape
from io import StringIO

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from simstudy.cohort.outcome import TRANSITIONS
from simstudy.report import display
from simstudy.report.findings import completeness
from simstudy.report.naming import dagger_note
from simstudy.report.numbers import MISSING, MSEP_SCALE, column, fixed
from simstudy.report.tables import Summary

_MOST_CONDITIONS, _MOST_MESSAGES = 24, 3


def print_summary(summary: Summary, console: Console) -> None:
    """Print MSEP, TPR and FPR for each condition and method, and what went wrong."""
    msep = summary.measures["msep"]
    rates = {
        (row.cell, row.transition): f"{fixed(row.tpr, 2)} {fixed(row.fpr, 3)}"
        for row in summary.measures["selection_rates"].itertuples()
        if row.n
    }
    msep = msep.assign(text=column(msep, "mean", 2, "mcse", MSEP_SCALE))
    conditions = list(msep.groupby("condition", sort=False))
    for condition, rows in conditions[:_MOST_CONDITIONS]:
        table = _empty_table(condition)
        for row in rows.itertuples():
            values = [str(row.n), row.text, fixed(row.oracle_ratio, 2)]
            values += [rates.get((row.cell, name), MISSING) for name in TRANSITIONS]
            table.add_row(Text(row.series), *values)
        console.print(table, "")
    if len(conditions) > _MOST_CONDITIONS:
        console.print(f"{len(conditions) - _MOST_CONDITIONS} more conditions are in the report.")
    if conditions:
        key = (
            f"MSEP: mean times {MSEP_SCALE:,} (Monte Carlo SE). Ratio: to the oracle's MSEP.\n"
            f"Under a transition: mean TPR and FPR. {dagger_note(msep['series'])}"
        )
        console.print(Text(key, style="dim"))
    _print_failures(summary, console)


def summary_text(summary: Summary) -> str:
    """What `print_summary` prints, without colours."""
    screen = StringIO()
    print_summary(summary, Console(file=screen, width=80, force_jupyter=False, color_system=None))
    return screen.getvalue().rstrip()


def summary_html(summary: Summary) -> str:
    """The summary for a notebook."""
    return f"<pre>{escape(summary_text(summary))}</pre>"


def _empty_table(condition: str) -> Table:
    table = Table(
        title=Text(condition, style="bold"),
        title_justify="left",
        box=box.SIMPLE_HEAD,
        show_edge=False,
        pad_edge=False,
        padding=(0, 0, 0, 1),
        width=79,
    )
    table.add_column("Method", overflow="fold", ratio=1)
    for title in ("n", "MSEP", "Ratio", *TRANSITIONS):
        table.add_column(title, justify="right", no_wrap=True)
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
