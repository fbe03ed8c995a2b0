"""Zip plots: every interval, ranked by how far it is from the true effect."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from simstudy.measures.estimation import target_fits
from simstudy.report.figures import marks, panels
from simstudy.report.figures._svg import tag
from simstudy.report.figures.style import INK, PAGE_WIDTH, VERMILION
from simstudy.report.tables._target import target_name
from simstudy.report.tables.summary import Summary

_MOST_LINES = 100
_PITCH = 112  # from one condition to the next, in centiles
_KINDS = {"Covers": "#C3C9CF", "Misses: true covariate": "#003A5C", "Misses: false one": VERMILION}
_PLAIN_KINDS = {"Covers": _KINDS["Covers"], "Misses": VERMILION}


def zip_figures(summary: Summary) -> Iterator[panels.Sketch]:
    """A column a method and a row a condition, for the cells whose coverage has a meaning."""
    if summary.has_target:
        pooled, selected = summary.measures["target"], target_fits(summary.records)
        what = f"for {target_name(summary)}"
    else:
        table, selected = summary.measures["intervals"], summary.records.selected
        pooled = table[(table[["transition", "covariates", "fits"]] == "all").all(axis=1)]
        what = f"of {'selected' if summary.selects else 'all'} covariates, all transitions pooled"
    pooled = pooled.dropna(subset="coverage")
    # Only after selection does it matter whether an interval that misses is of a true covariate.
    kinds = _KINDS if summary.selects and not summary.has_target else _PLAIN_KINDS
    conditions, left_out = panels.thinned(pooled["condition"].unique(), 6, "conditions")
    series, more = panels.thinned(pooled["series"].unique(), 14, "methods")
    for index, methods in enumerate(panels.pages(series, 7)):
        page = pooled[pooled["condition"].isin(conditions) & pooled["series"].isin(methods)]
        if page.empty:
            continue
        yield panels.Sketch(
            panels.numbered("zip", index),
            partial(_figure, page, selected, kinds),
            f"Zip plot of the 95% intervals {what}, over"
            f" {panels.replicates_note(page['n'])}. Intervals are ranked by their distance from"
            " the true effect; with valid intervals only those above the dashed line miss it."
            f" A panel gives its coverage and draws at most {_MOST_LINES} evenly spaced ranks."
            + left_out
            + more,
        )


def ranked_intervals(selected: pd.DataFrame, most: int = 200) -> pd.DataFrame:
    """At most `most` intervals less the true effect, with their `centile`; misses rank last."""
    truth = selected["true_effect"].to_numpy()
    lower, upper = (selected[end].to_numpy() - truth for end in ("lower", "upper"))
    misses = (lower > 0) | (upper < 0)
    with np.errstate(all="ignore"):
        distance = np.nan_to_num(np.abs(lower + upper) / (upper - lower))
    drawn = min(len(truth), most)
    places = (np.arange(drawn) + 0.5) / drawn
    kept = np.lexsort((distance, misses))[(places * len(truth)).astype(int)]
    columns = {"lower": lower, "upper": upper, "misses": misses, "distance": distance}
    table = {name: values[kept] for name, values in (columns | {"true": truth != 0}).items()}
    return pd.DataFrame(table | {"centile": 100 * places}, selected.index[kept])


def _figure(pooled: pd.DataFrame, selected: pd.DataFrame, kinds: dict[str, str]) -> Figure:
    """The conditions of a method are stacked in one Axes, which is far quicker to draw."""
    conditions, series = (list(pooled[name].unique()) for name in ("condition", "series"))
    selected = selected[selected["cell"].isin(pooled["cell"])].dropna(subset=["lower", "upper"])
    selected = selected.assign(true_effect=selected["estimand"])
    ranked = {cell: ranked_intervals(rows, _MOST_LINES) for cell, rows in selected.groupby("cell")}
    reach = _reach(pd.concat(ranked.values()))
    sides, turn, room = panels.side_labels(conditions, 1.1)
    figure, grid = panels.Sheet(
        [series],
        max(1.1 * len(conditions), 1.7),
        "95% interval minus the true effect",
        "Centile of distance",
        legend={name: Line2D([], [], color=colour, lw=3) for name, colour in kinds.items()},
        names=series,
        left=0.27 + room,
        sharey="none",
        width=min(PAGE_WIDTH, 3.6 + 1.2 * len(series)),
    ).open()
    floors = {name: -_PITCH * row for row, name in enumerate(conditions)}
    first = grid[0, 0]
    first.set_xlim(-reach, reach)
    tick = float(f"{0.6 * reach:.1g}")
    first.set_xticks([-tick, 0, tick], [f"{-tick:g}", "0", f"{tick:g}"])
    for axes, name in zip(grid[0], series, strict=True):
        axes.set(ylim=(min(floors.values()), 100), yticks=[])
        axes.spines["left"].set_visible(False)
        cells = pooled[pooled["series"] == name]
        own = [floors[condition] for condition in cells["condition"]]
        for place, (cell, floor) in enumerate(zip(cells["cell"], own, strict=True)):
            for line in _draw(axes, ranked[cell], floor, reach, list(kinds.values())):
                tag(line, cells.iloc[[place]])
        axes.axvline(0, color=INK, linewidth=0.5)
        dashed = {"color": INK, "linewidth": 0.7, "linestyle": "--"}
        marks.draw(axes, [-reach, reach, np.nan] * len(own), np.repeat(own, 3) + 95, dashed)
        for floor, coverage in zip(own, cells["coverage"], strict=True):
            axes.text(reach, floor + 4, f"{coverage:.1%}", ha="right", fontsize=7)
    centiles = [5, 50, 95]
    first.set_yticks(np.add.outer(list(floors.values()), centiles).ravel(), centiles * len(floors))
    for side, floor in zip(sides, floors.values(), strict=True):
        where = {"xycoords": first.get_yaxis_transform(), "textcoords": "offset points"}
        look = {"rotation": 90, "ha": "right", "va": "center", "weight": "bold", "size": 7.5}
        first.annotate(side, (0, floor + 50), (-19, 0), ma="center", **where, **look | turn)
    return figure


def _reach(intervals: pd.DataFrame) -> float:
    """Half the axis: wide enough for nearly all intervals, but not for the wildest."""
    ends = np.abs(intervals[["lower", "upper"]].to_numpy())
    ends = ends[np.isfinite(ends) & (ends > 0)]
    return min(1.2 * np.quantile(ends, 0.99), 10 * np.median(ends)) if len(ends) else 1.0


def _draw(
    axes: Axes, intervals: pd.DataFrame, floor: int, reach: float, colours: list[str]
) -> list[Line2D]:
    """One line draws all the intervals of a colour, with a NaN after each."""
    x = intervals[["lower", "upper"]].assign(gap=np.nan).to_numpy().clip(-reach, reach)
    y = np.repeat(floor + intervals["centile"].to_numpy(), 3).reshape(-1, 3)
    misses, true = intervals["misses"].to_numpy(), intervals["true"].to_numpy()
    look = {"linewidth": min(1.5, 72 / len(intervals)), "solid_capstyle": "butt"}
    kinds = zip((*colours[:2], colours[-1]), (~misses, misses & true, misses & ~true), strict=True)
    return [marks.draw(axes, x[own], y[own], look | {"color": c}) for c, own in kinds if own.any()]
