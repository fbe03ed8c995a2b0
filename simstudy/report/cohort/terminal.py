"""The summary of a cohort's fit in the terminal."""

import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from simstudy.cohort_fit.coefficients import Analysis
from simstudy.cohort_fit.result import Fit
from simstudy.report.cohort import _variants, wording
from simstudy.report.cohort._validation import joint_text

MOST_LINES = 60


def print_fit(fit: Fit, stability: pd.DataFrame | None, console: Console) -> None:
    """What was fitted, and the ratios of the selected covariates."""
    for name, value in _variants.facts(fit).items():
        console.print(Text.assemble((f"{name}: ", "bold"), value))
    for analysis in fit.analyses:  # one below the other, as side by side would not fit
        _print_ratios(analysis, stability, console)
    if any(analysis.coefficients["selected"].any() for analysis in fit.analyses):
        console.print(Text(wording.interval_explanation(fit)))
    if fit.joint_tests is not None:
        console.print(Text(joint_text(fit.joint_tests.head(MOST_LINES))))


def _print_ratios(analysis: Analysis, stability: pd.DataFrame | None, console: Console) -> None:
    ratios = wording.ratio_table([analysis], stability)
    if ratios.empty:
        console.print(f"No covariate is in the final model of {analysis.label}.")
        return
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for place, name in enumerate(ratios.columns):
        heading = Text(name.replace(" (", "\n("))
        table.add_column(heading, justify="left" if place < 2 else "right", overflow="fold")
    for row in ratios.head(MOST_LINES).itertuples(index=False):
        table.add_row(*map(Text, row))
    console.print(table)
    if len(ratios) > MOST_LINES:
        console.print(f"{len(ratios) - MOST_LINES} more rows are on the page.")
