"""Zip plots: every interval after selection, ranked by how far it is from the true effect."""

from collections.abc import Iterator
from itertools import product

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from simstudy.report.figures import panels
from simstudy.report.style import BLUE, VERMILION, add_legend, new_figure
from simstudy.report.tables import Summary

_MOST_LINES = 200
_COVERS = "#B4BCC4"


def zip_figures(summary: Summary) -> Iterator[panels.Drawing]:
    table = summary.measures["intervals"]
    pooled = table[(table[["transition", "covariates", "fits"]] == "all").all(axis=1)]
    pooled = pooled[pooled["intervals"] > 0]
    conditions, left_out = panels.thinned(pooled["condition"].unique(), 6, "conditions")
    series, more = panels.thinned(pooled["series"].unique(), 10, "methods")
    selected = summary.records.selected.dropna(subset=["lower", "upper"])
    for index, methods in enumerate(panels.pages(series, 5)):
        page = pooled[pooled["condition"].isin(conditions) & pooled["series"].isin(methods)]
        if page.empty:
            continue
        yield panels.Drawing(
            panels.numbered("zip", index),
            _figure(page, selected[selected["cell"].isin(page["cell"])]),
            "Zip plot of the 95% intervals of selected covariates, all transitions pooled, over"
            f" {panels.replicates_note(page['n'])}. Intervals are ranked by their distance from"
            " the true effect; with valid intervals only those above the dashed line miss it."
            f" A panel gives its coverage and draws at most {_MOST_LINES} evenly spaced ranks."
            + left_out
            + more,
        )


def ranked_intervals(selected: pd.DataFrame) -> pd.DataFrame:
    """Intervals less the true effect, with their `centile`; those that miss it rank last."""
    lower, upper = (selected[end] - selected["true_effect"] for end in ("lower", "upper"))
    table = pd.DataFrame(
        {
            "lower": lower,
            "upper": upper,
            "misses": (lower > 0) | (upper < 0),
            "distance": ((lower + upper).abs() / (upper - lower)).fillna(0),
            "true": selected["true_effect"] != 0,
        }
    ).sort_values(["misses", "distance"])
    drawn = min(len(table), _MOST_LINES)
    places = (np.arange(drawn) + 0.5) / drawn
    return table.iloc[(places * len(table)).astype(int)].assign(centile=100 * places)


def _figure(pooled: pd.DataFrame, selected: pd.DataFrame) -> Figure:
    conditions, series = (list(pooled[name].unique()) for name in ("condition", "series"))
    ranked = {cell: ranked_intervals(rows) for cell, rows in selected.groupby("cell")}
    figure = new_figure(max(1.2 * len(conditions), 1.7) + 1, min(7.2, 3 + 1.4 * len(series)))
    grid = figure.subplots(len(conditions), len(series), squeeze=False)
    cells = {(row["condition"], row["series"]): row for row in pooled.to_dict("records")}
    reach = {
        condition: _reach(pd.concat([ranked[cell] for cell in rows["cell"]]))
        for condition, rows in pooled.groupby("condition")
    }
    for (row, condition), (column, name) in product(enumerate(conditions), enumerate(series)):
        axes = grid[row, column]
        axes.set(xlim=(-reach[condition], reach[condition]), ylim=(0, 100))
        axes.set_yticks([5, 50, 95] if column == 0 else [])
        axes.locator_params(axis="x", nbins=3, symmetric=True)
        axes.spines["left"].set_visible(column == 0)
        if row == 0:
            axes.set_title(panels.wrapped(name, 90 // max(len(series), 3)), fontsize=7.5, y=1)
        if column == 0:
            axes.set_ylabel(panels.wrapped(condition, 17), fontweight="bold", fontsize=7.5)
        if cell := cells.get((condition, name)):
            _draw(axes, ranked[cell["cell"]], reach[condition], cell["coverage"])
    names = {_COVERS: "Covers", BLUE: "Misses: true covariate", VERMILION: "Misses: false one"}
    entries = {name: Line2D([], [], color=colour, lw=3) for colour, name in names.items()}
    add_legend(figure, entries, loc="outside upper center", ncols=3, columnspacing=1)
    panels.label_bottom(figure, "95% interval minus the true effect", series)
    figure.supylabel("Centile of distance")
    return figure


def _reach(intervals: pd.DataFrame) -> float:
    """Half the axis: wide enough for nearly all intervals, but not for the wildest."""
    ends = np.abs(intervals[["lower", "upper"]].to_numpy())
    ends = ends[np.isfinite(ends) & (ends > 0)]
    return min(1.2 * np.quantile(ends, 0.99), 10 * np.median(ends)) if len(ends) else 1.0


def _draw(axes: Axes, intervals: pd.DataFrame, reach: float, coverage: float) -> None:
    colours = np.where(intervals["misses"], np.where(intervals["true"], BLUE, VERMILION), _COVERS)
    # NaN breaks a line, so that one artist draws all the intervals of a colour.
    x = intervals[["lower", "upper"]].assign(gap=np.nan).to_numpy().clip(-reach, reach)
    y = intervals[["centile"] * 3].to_numpy()
    width = min(1.5, 90 / len(intervals))
    for colour in (_COVERS, BLUE, VERMILION):
        own = colours == colour
        axes.plot(x[own].ravel(), y[own].ravel(), colour, linewidth=width, solid_capstyle="butt")
    axes.axvline(0, color="#222222", linewidth=0.5)
    axes.axhline(95, color="#222222", linewidth=0.7, linestyle="--")
    axes.text(1, 0.04, f"{coverage:.1%}", transform=axes.transAxes, ha="right", fontsize=7)
