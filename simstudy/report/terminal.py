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
from simstudy.report.tables._target import target_caveats, target_name, target_note, target_table
from simstudy.report.tables.numbers import BEST
from simstudy.report.tables.summary import Summary
from simstudy.report.text.findings import completeness

_MOST_ROWS, _MOST_MESSAGES = 80, 3
_WIDTH, _METHOD_WIDTH = 79, 14
# A rule of hyphens under the headings, which every encoding can print.
_RULE = box.Box("    \n    \n -- \n" + "    \n" * 5, ascii=True)


def print_summary(summary: Summary, console: Console) -> None:
    """Print the target's table if there is a target, the summary table, and what went wrong."""
    if summary.title:
        console.print(Text(summary.title, style="bold"))
    if summary.has_target:
        _print_target(summary, console)
    if summary.headline():
        _print_measures(summary, console)
    _print_failures(summary, console)


def _print_target(summary: Summary, console: Console) -> None:
    """Only the main measures, so that a method takes one line."""
    text, more = _first_conditions(target_table(summary))
    name = target_name(summary)
    console.print(Text(f"{name[0].upper()}{name[1:]} (log hazard ratio)", style="bold"))
    text["Condition"] += ": true effect " + text.pop("True")
    shown = [summary.formats[name].heading for name in ("bias", "empirical_se", "coverage")]
    text[shown[1]] = text[shown[1]].str.partition(" (")[0]
    null = summary.measures["target"]["true"][: len(text)].to_numpy() == 0
    for meaning, rows in {"type_i_error": text[null], "power": text[~null]}.items():
        if not rows.empty:
            columns = ["Condition", "Method", "n", *shown, summary.formats[meaning].heading]
            _print_table(rows[columns], console)
    notes = ["Monte Carlo SE in brackets; more measures are in tables/target.csv."]
    console.print(Text(" ".join([*notes, *target_caveats(summary), more]).strip(), style="dim"))


def _print_measures(summary: Summary, console: Console) -> None:
    """Only the measures that the study asked for keep their MCSE, to fit the screen."""
    text, more = _first_conditions(side_by_side.summary_table(summary))
    for heading in text.columns[3 + len(summary.records.ideals) :]:
        text[heading] = text[heading].str.partition(" (")[0]
    text.iloc[:, 2:] = text.iloc[:, 2:].replace(f"{BEST} ", "*", regex=True)
    if summary.has_target:
        console.print()
    over = ""
    if text["n"].nunique() == 1 and len(_blocks(text, text["Method"].str.len().max())) > 1:
        over = f" over {text.pop('n').iloc[0]} replicates"  # which leaves room for the measures
    _print_table(text, console)
    notes = [
        f"Means{over} (Monte Carlo SE). *: the best beyond Monte Carlo error.",
        f"TPR, FPR, FDR and Exact are for {TRANSITION_NAMES[summary.transition]}."
        * summary.selects,
        *side_by_side.empty_notes(summary),
        dagger_note(text["Method"]),
        more,
    ]
    console.print(Text(" ".join(filter(None, notes)), style="dim"))


def _print_table(text: pd.DataFrame, console: Console) -> None:
    for widths in _blocks(text):
        console.print(_table(widths, header=True))
        for condition, rows in text.groupby("Condition", sort=False):
            table = _table(widths, header=False)
            for row in rows[["Method", *widths]].to_numpy():
                table.add_row(*map(Text, row))
            console.print(Text(condition, style="bold"), table)
        console.print()


def summary_text(summary: Summary) -> str:
    """What `print_summary` prints, without colours."""
    screen = StringIO()
    print_summary(summary, Console(file=screen, width=80, force_jupyter=False, color_system=None))
    return "\n".join(line.rstrip() for line in screen.getvalue().splitlines())


def summary_html(summary: Summary) -> str:
    """The target's table and the summary table for a notebook, with all their text escaped."""
    tables = [(target_table(summary), target_note(summary))] if summary.has_target else []
    if summary.headline():
        tables.append((side_by_side.summary_table(summary), side_by_side.summary_note(summary)))
    parts = [f"<p><b>{escape(summary.title)}</b></p>"] * bool(summary.title)
    for whole, note in tables:
        text, more = _first_conditions(whole)
        with pd.option_context("display.max_colwidth", None):
            parts.append(
                text.to_html(index=False, border=0, classes="tex2jax_ignore mathjax_ignore")
            )
        ending = completeness(summary) if whole is tables[-1][0] else ""
        parts.append(f"<p><small>{escape(f'{note} {ending} {more}')}</small></p>")
    return "".join(parts)


def _first_conditions(text: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    conditions = text["Condition"].unique()
    shown = text["Condition"][:_MOST_ROWS].unique()
    hidden = len(conditions) - len(shown)
    more = f"{hidden} more conditions are in the report." if hidden > 0 else ""
    return text[text["Condition"].isin(shown)].copy(), more


def _blocks(text: pd.DataFrame, method_width: int = _METHOD_WIDTH) -> list[dict[str, int]]:
    """The width of each value column, in as many groups as it takes to fit the screen."""
    blocks: list[dict[str, int]] = [{}]
    for heading in text.columns[2:]:
        width = 1 + min(max(map(len, [*heading.split(), *text[heading]])), 30)
        if sum(blocks[-1].values()) + len(blocks[-1]) + width >= _WIDTH - method_width:
            blocks.append({})
        blocks[-1][heading] = width
    return blocks


def _table(widths: dict[str, int], header: bool) -> Table:
    table = Table(box=_RULE, show_header=header, show_edge=False, padding=0, width=_WIDTH)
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
