"""`study.plot` against a setting: a panel a measure, with all its curves overlaid."""

from functools import partial
from itertools import cycle
from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from simstudy.errors import InputError
from simstudy.report import naming
from simstudy.report.figures import marks, panels
from simstudy.report.figures.style import INK, PALETTE
from simstudy.report.figures.sweep import SweepAxis, sweep_places
from simstudy.report.tables.summary import Summary

_DASHES = ((), (4, 1.5), (1, 1), (5, 1, 1, 1), (8, 2), (3, 1, 1, 1, 1, 1), (1, 3), (2, 2))


def curves_sketch(summary: Summary, setting: str, measures: list[str]) -> panels.Sketch:
    """A curve for each method and each value of the other settings."""
    points = summary.points(measures).join(sweep_places(summary, setting), on="cell", how="inner")
    if points["value"].nunique() < 2:
        raise InputError(f"against={setting} never varies alone; leave `against` out")
    axis = SweepAxis(naming.sorted_values(points["value"]), setting=setting)
    # A method that the setting does not apply to is the same at every value.
    every = [axis.values if pd.isna(value) else [value] for value in points["value"]]
    points = points.assign(value=every).explode("value", ignore_index=True)
    return panels.Sketch("plot", partial(_figure, summary, points, measures, setting, axis), "")


def _figure(
    summary: Summary, points: pd.DataFrame, measures: list[str], setting: str, axis: SweepAxis
) -> Figure:
    import seaborn  # slow to import, and a study without such a figure never needs it

    looks, legend = _looks(summary, points, setting)
    points = points.assign(curve=points.groupby(["line", "context"], sort=False).ngroup())
    curves = points.drop_duplicates("curve").set_index("curve")
    styles = {
        k: looks[line, context] for k, line, context in curves[["line", "context"]].itertuples()
    }
    shifts = marks.offsets(map(str, styles), min(0.012 * len(styles), 0.08))
    points["x"] = pd.concat(
        axis.places(rows["value"], shifts[str(curve)]) for curve, rows in points.groupby("curve")
    )
    figure, grid = panels.Sheet(
        panels.in_rows([marks.axis_title(summary.formats[name]) for name in measures], 3),
        2.8 if len(measures) == 1 else 1.9,
        axis.title,
        legend=legend,
        **axis._margins,
        sharex="none",
        sharey="none",
        grids="y",
    ).open()
    palette, dashes = ({k: one[key] for k, one in styles.items()} for key in ("color", "dashes"))
    for axes, measure in zip(grid.flat, measures, strict=False):
        rows, form = points[points["measure"] == measure], summary.formats[measure]
        lines = {"hue": "curve", "style": "curve", "palette": palette, "dashes": dashes}
        seaborn.lineplot(rows, x="x", y="mean", estimator=None, legend=False, ax=axes, **lines)
        for curve, own in rows.groupby("curve"):
            look = {key: value for key, value in styles[curve].items() if key != "dashes"}
            marks.draw_means(axes, own["x"], own, look | {"markersize": 4.5}, share=form.share)
        axes.set(xlabel="", ylabel="")
        axis.label(axes)
        marks.scale_axes([axes], rows, form)
    return figure


def _looks(
    summary: Summary, points: pd.DataFrame, setting: str
) -> tuple[dict[tuple[str, str], marks.Look], dict[str, Line2D]]:
    """The look of each line in each context, and the legend.

    Colour and marker tell the methods apart and dashes the contexts. A lone method's contexts
    differ in colour too.
    """
    known = marks.looks(summary.cells, sweep_places(summary, setting)["line"])
    lines = {name: known[name] | {"linestyle": ""} for name in points["line"].unique()}
    contexts: dict[str, marks.Look] = {
        name: {"dashes": dashes} for name, dashes in zip(points["context"].unique(), cycle(_DASHES))
    }
    if len(lines) == 1 < len(contexts):
        lines = {name: look | {"color": INK} for name, look in lines.items()}
        for look, colour in zip(contexts.values(), cycle(PALETTE)):
            look["color"] = colour
    keys = lines | (contexts if len(contexts) > 1 else {})
    return (
        {
            (line, context): lines[line] | contexts[context]
            for line in lines
            for context in contexts
        },
        {name: Line2D([], [], **dict[str, Any](color=INK) | look) for name, look in keys.items()},
    )
