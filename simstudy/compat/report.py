"""Released names of `simstudy.report` that the package no longer needs."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import cycle

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from simstudy.measures.records import Records, join_records
from simstudy.report.figures.panels import in_rows, wrapped
from simstudy.report.figures.style import PALETTE, new_figure
from simstudy.report.naming import arrange, dagger_note
from simstudy.report.tables.display import against_reference, labelled
from simstudy.report.tables.numbers import MSEP_SCALE, column
from simstudy.report.tables.summary import Summary
from simstudy.study.store.results import Results


def join_truth(results: Results) -> Records:
    """`join_records`, with the cells in the report's order."""
    return join_records(results, arrange(results))


@dataclass(frozen=True, eq=False)
class Drawing:
    """A figure that is already drawn. A `Sketch` has the same attributes."""

    name: str
    figure: Figure
    caption: str


def panel_grid(
    titles: Sequence[str], height: float, columns: int = 2, margin: float = 0.6
) -> tuple[Figure, list[Axes]]:
    """A titled panel for each title, `height` inches high, with `margin` inches for legends."""
    rows = in_rows(titles, columns)
    figure = new_figure(len(rows) * (height + 0.45) + margin)
    axes = [figure.add_subplot(len(rows), len(rows[0]), i + 1) for i in range(len(titles))]
    for panel, title in zip(axes, titles, strict=True):
        panel.set_title(wrapped(title, 64 // len(rows[0])), loc="left", fontweight="bold", y=1)
    return figure, axes


def label_bottom(figure: Figure, label: str, series: Iterable[str]) -> None:
    """The shared x label, and the key to the daggers."""
    figure.supxlabel(label)
    figure.text(0.995, 0.005, dagger_note(series), ha="right", va="bottom", fontsize=6.5)


def series_styles(names: Iterable[str]) -> dict[str, dict]:
    """A colour and a marker for each name, in turn."""
    looks = zip(dict.fromkeys(names), cycle(PALETTE), cycle("osD^vPX"))
    return {name: {"color": colour, "marker": marker} for name, colour, marker in looks}


def paired(summary: Summary) -> pd.DataFrame:
    """The differences from the reference in MSEP, and in TPR and FPR for illness, as text."""
    pairs = against_reference(summary)
    rows = pairs[pairs["measure"] == "msep"]
    columns = {"Minus": rows["reference_label"], "n": rows["n"]}
    columns["MSEP"] = column(rows, "difference", 2, scale=MSEP_SCALE)
    for rate in ("tpr", "fpr"):
        rates = pairs[(pairs["measure"] == rate) & (pairs["transition"] == "0->1")]
        rates = rates.set_index("cell").reindex(rows["cell"])
        columns[f"{rate.upper()} 0->1"] = column(rates, "difference", 3)
    return labelled(rows, columns)
