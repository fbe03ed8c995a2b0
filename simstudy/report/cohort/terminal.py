"""The summary of a cohort's fit in the terminal."""

import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from simstudy.analysis.fitting import Fit
from simstudy.report.cohort import wording

MOST_LINES = 60


def print_fit(fit: Fit, stability: pd.DataFrame | None, console: Console) -> None:
    for name, value in wording.facts(fit).items():
        console.print(Text.assemble((f"{name}: ", "bold"), value))
    ratios = wording.ratio_table(fit, stability)
    if ratios.empty:
        console.print("No covariate is in the final model.")
        return
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for place, name in enumerate(ratios.columns):
        table.add_column(Text(name), justify="left" if place < 2 else "right", overflow="fold")
    for row in ratios.head(MOST_LINES).itertuples(index=False):
        table.add_row(*map(Text, row))
    console.print(table)
    if len(ratios) > MOST_LINES:
        console.print(Text(f"{len(ratios) - MOST_LINES} more rows are in coefficients.csv."))
    console.print(Text(wording.interval_explanation(fit)))
