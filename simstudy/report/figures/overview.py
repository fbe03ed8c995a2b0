"""The figure that opens a report: the main measures of every method in every condition."""

from collections.abc import Iterator
from functools import partial

import pandas as pd
from matplotlib.figure import Figure

from simstudy.report.figures import marks, panels
from simstudy.report.figures.nested_loop import is_nested, loops, nested_loop_sketch
from simstudy.report.figures.sweep import sweep_axes, sweep_sketches
from simstudy.report.tables._target import target_caption
from simstudy.report.tables.summary import Summary

_MOST_ROWS = 30


def overview_figures(summary: Summary) -> Iterator[panels.Sketch]:
    """Lines if one setting is all that varies, a nested loop for a large grid, and else dots."""
    measures, factors = summary.leading(), list(loops(summary))
    if not measures:
        return
    sketches = []
    if len(factors) == 1 and factors[0] in sweep_axes(summary.results.swept):
        sketches = list(sweep_sketches(summary, factors[0], {"summary": measures}))
    elif is_nested(summary) and len(summary.designs) > panels.MOST_PANELS:
        shown = measures if summary.has_target else measures[:1]
        sketches = [nested_loop_sketch(summary, "summary", shown)]
    if summary.has_target:  # rows leave room to give type I error and power an axis each
        wanted = ["bias", "coverage", "type_i_error", "power"]
        measures = [name for name in wanted if not summary.points([name]).empty]
    yield from sketches or [dots_sketch(summary, "summary", measures)]


def dots_sketch(summary: Summary, name: str, measures: list[str]) -> panels.Sketch:
    """A panel for each of `measures`, with the conditions as rows."""
    points = summary.points(measures)
    conditions, left_out = panels.thinned(points["condition"].unique(), _MOST_ROWS, "conditions")
    series, more = panels.thinned(points["series"].unique(), marks.MOST_METHODS, "methods")
    points = points[points["condition"].isin(conditions) & points["series"].isin(series)]
    return panels.Sketch(
        name,
        partial(_figure, summary, points, measures, conditions),
        f"Means {marks.about_means(points)}." + target_caption(summary, measures) + left_out + more,
    )


def _figure(
    summary: Summary, points: pd.DataFrame, measures: list[str], conditions: list[str]
) -> Figure:
    looks, labels = marks.looks(summary.cells), [panels.wrapped(c, 30, 3) for c in conditions]
    legend = marks.legend(looks, points["series"])
    pitch = max(0.04 * len(legend) + 0.04, 0.11 * panels.lines(labels) + 0.03, 0.9 / len(labels))
    figure, grid = panels.Sheet(
        [[marks.axis_title(summary.formats[name]) for name in measures]],
        pitch * len(labels),
        legend=legend,
        left=panels.inches(labels) + 0.1,
        gap=0.2,
        sharex="col",
        grids="x",
    ).open()
    shifts, place = marks.offsets(legend, 0.85), {name: y for y, name in enumerate(conditions)}
    grid[0, 0].set_yticks(range(len(labels)), labels)
    grid[0, 0].set_ylim(len(labels) - 0.5, -0.5)
    for axes, measure in zip(grid[0], measures, strict=True):
        rows, form = points[points["measure"] == measure], summary.formats[measure]
        axes.tick_params(left=False)
        for y in range(1, len(labels), 2):
            axes.axhspan(y - 0.5, y + 0.5, color="#F3F4F6", linewidth=0, zorder=0)
        for name, own in rows.groupby("series", sort=False):
            places = [place[condition] + shifts[name] for condition in own["condition"]]
            marks.draw_means(axes, places, own, looks[name], across=True, share=form.share)
        marks.scale_axes([axes], rows, form, across=True)
    return figure
