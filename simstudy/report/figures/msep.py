"""The distribution of MSEP over replicates."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from simstudy.arrays import Floats
from simstudy.report.figures import marks, panels
from simstudy.report.figures.style import INK, plain_log_ticks
from simstudy.report.tables.summary import Summary

_FEWEST_FOR_A_VIOLIN = 20
_DOTS: marks.Look = {"marker": ".", "markersize": 6, "markeredgewidth": 0, "linestyle": ""}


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
        "MSEP (log scale)",
        names=looks,
        left=panels.inches(labels) + 0.2,
        gap=0.25,
        grids="x",
    ).open()
    grid[0, 0].set(xlim=limits, xscale="log", ylim=(len(looks) - 0.4, -0.6))
    grid[0, 0].set_yticks(range(len(looks)), labels)
    plain_log_ticks(grid[0, 0].xaxis, 6)
    for axes, condition in zip(grid.flat, conditions, strict=False):
        axes.tick_params("y", length=0, pad=11)
        _draw(axes, fits[fits["condition"] == condition], looks)
    return figure


def _draw(axes: Axes, fits: pd.DataFrame, looks: dict[str, marks.Look]) -> None:
    series, values = fits["series"].to_numpy(), fits["msep"].to_numpy()
    summaries = []
    for y, (name, look) in enumerate(looks.items()):
        beside = {"transform": axes.get_yaxis_transform(), "clip_on": False, "linestyle": ""}
        marks.draw(axes, -0.025, y, look | beside)
        if not len(msep := values[series == name]):
            continue
        summaries.append((y, msep.mean(), *np.quantile(msep, [0.25, 0.75])))
        if len(msep) >= _FEWEST_FOR_A_VIOLIN and np.ptp(msep) > 0:
            outline = _violin(msep) + np.array([0, y])
            axes.add_collection(PolyCollection([outline], fc=look["color"], alpha=0.6, lw=0))
        else:
            spread = (np.arange(len(msep)) * 0.618 % 1 - 0.5) * 0.55  # the same every time
            marks.draw(axes, msep, y + spread, _DOTS | {"color": look["color"]})
    places, mean, low, high = np.reshape(summaries, (-1, 4)).T
    axes.hlines(places, low, high, color=INK, lw=1.6, zorder=3)
    axes.plot(mean, places, "D", color="white", markeredgecolor=INK, markersize=3.5, zorder=4)


def _violin(values: Floats) -> Floats:
    """The outline of a Gaussian kernel density on the log scale, with Scott's bandwidth."""
    logs = np.log(values)
    at = np.linspace(logs.min(), logs.max(), 50)
    bandwidth = logs.std(ddof=1) * len(logs) ** -0.2
    density = np.exp(-0.5 * ((at[:, None] - logs) / bandwidth) ** 2).sum(axis=1)
    half = 0.4 * density / density.max()
    return np.column_stack([np.exp([*at, *at[::-1]]), [*half, *-half[::-1]]])
