"""The distribution of MSEP over replicates."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from simstudy.report.figures import marks, panels
from simstudy.report.figures._svg import tag
from simstudy.report.figures.style import INK, plain_log_ticks
from simstudy.report.tables.numbers import MSEP_SCALE
from simstudy.report.tables.summary import Summary

_FEWEST_FOR_A_VIOLIN = 20
_DIAMONDS = {"marker": "D", "ms": 3.5, "color": "white", "mec": INK, "linestyle": "", "zorder": 4}


def msep_figures(summary: Summary) -> Iterator[panels.Sketch]:
    """A panel a condition. A log scale has no place for an MSEP of 0 or less."""
    fits = summary.cells[["condition", "series"]].reset_index().merge(summary.records.fits)
    fits = fits[np.isfinite(fits["msep"]) & (fits["msep"] > 0)]
    conditions, left_out = panels.thinned(
        fits["condition"].unique(), panels.MOST_PANELS, "conditions"
    )
    series, more = panels.thinned(fits["series"].unique(), 20, "methods")
    looks = marks.looks(summary.cells)
    fits = fits[fits["series"].isin(series) & fits["condition"].isin(conditions)]
    limits = fits["msep"].min() / 1.5, fits["msep"].max() * 1.5
    for index, shown in enumerate(panels.pages(conditions, 6 if len(series) <= 10 else 4)):
        if (page := fits[fits["condition"].isin(shown)]).empty:
            continue
        yield panels.Sketch(
            panels.numbered("msep", index),
            partial(_figure, page, shown, {name: looks[name] for name in series}, limits),
            "Mean square error of the predicted probability of illness (MSEP), over"
            f" {panels.replicates_note(page.groupby('cell').size())}; lower is better. The bar"
            " spans the quartiles and the diamond is the mean; behind them is the density or, with"
            f" fewer than {_FEWEST_FOR_A_VIOLIN} replicates, a dot for each." + left_out + more,
        )


def _figure(
    fits: pd.DataFrame,
    conditions: list[str],
    looks: dict[str, marks.Look],
    limits: tuple[float, float],
) -> Figure:
    labels = [panels.wrapped(name, 30) for name in looks]
    figure, grid = panels.Sheet(
        panels.in_rows(conditions, 2),
        0.2 + len(looks) * (0.1 + 0.11 * panels.lines(labels)),
        f"MSEP \N{MULTIPLICATION SIGN}{MSEP_SCALE:,} (log scale)",
        names=looks,
        left=panels.inches(labels) + 0.2,
        gap=0.25,
        grids="x",
    ).open()
    grid[0, 0].set(xlim=limits, xscale="log")
    for axes, condition in zip(grid.flat, conditions, strict=False):
        axes.tick_params("y", length=0, pad=11)
        _draw(axes, fits[fits["condition"] == condition], looks)
    grid[0, 0].set_ylim(len(looks) - 0.4, -0.6)
    grid[0, 0].set_yticks(range(len(looks)), labels)
    plain_log_ticks(grid[0, 0].xaxis, 6, scale=MSEP_SCALE)
    return figure


def _draw(axes: Axes, fits: pd.DataFrame, looks: dict[str, marks.Look]) -> None:
    import seaborn  # slow to import, and a study without such a figure never needs it

    for y, look in enumerate(looks.values()):
        beside = {"transform": axes.get_yaxis_transform(), "clip_on": False, "linestyle": ""}
        marks.draw(axes, -0.025, y, look | beside)
    msep = fits.groupby("series")["msep"]
    dense = (msep.transform("size") >= _FEWEST_FOR_A_VIOLIN) & (msep.transform("nunique") > 1)
    palette = {name: look["color"] for name, look in looks.items()}
    shared = {"x": "msep", "y": "series", "hue": "series", "order": list(looks), "ax": axes}
    shared |= {"palette": palette, "legend": False}
    if dense.any():
        violins = {"cut": 0, "inner": None, "density_norm": "width", "saturation": 1}
        seaborn.violinplot(fits[dense], alpha=0.6, linewidth=0, **violins, **shared)
    if not dense.all():  # jitter would be random, and a report is the same every time
        seaborn.stripplot(fits[~dense], jitter=False, size=5, alpha=0.6, zorder=2, **shared)
    names = list(looks)
    for shape in axes.collections:  # each lies about the row of its method
        is_violin = isinstance(shape, PolyCollection)
        points = np.asarray(shape.get_paths()[0].vertices if is_violin else shape.get_offsets())
        if len(points):
            tag(shape, fits[fits["series"] == names[round(points[:, 1].mean())]])
    rows = fits.groupby(["series", "condition"])["msep"].describe().reset_index()
    rows = rows.assign(y=rows["series"].map(names.index), gap=np.nan).sort_values("y")
    bar = {"color": INK, "linewidth": 1.6, "solid_capstyle": "butt", "zorder": 3}
    tag(marks.draw(axes, rows[["25%", "75%", "gap"]], rows["y"].repeat(3), bar), rows, each=True)
    tag(marks.draw(axes, rows["mean"], rows["y"], _DIAMONDS), rows, each=True)
    axes.set(xlabel="", ylabel="")
