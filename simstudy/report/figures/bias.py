"""Bias and coverage of each true effect."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from simstudy.measures.records import margin
from simstudy.report.figures import marks, panels
from simstudy.report.formats import Format
from simstudy.report.naming import TRANSITION_NAMES
from simstudy.report.tables.display import effects_of_interest
from simstudy.report.tables.summary import Summary

_MOST_EFFECTS = 14
_COUNTS = {"bias": "n", "coverage": "coverage_n"}  # the column with each measure's replicates


def bias_figures(summary: Summary) -> Iterator[panels.Sketch]:
    """For the target's transition, or else the first with estimated effects: as a rule, illness."""
    estimated = set(_estimated(summary)["transition"])
    if estimated:
        targeted = estimated.intersection(summary.records.targets["transition"])
        yield from bias_sketches(summary, min(targeted or estimated), "bias")


def bias_sketches(
    summary: Summary, transition: str, name: str, most: int = 6
) -> Iterator[panels.Sketch]:
    """The figures for one transition, each with a row for at most `most` conditions."""
    rows = _estimated(summary)
    rows = rows[rows["transition"] == transition]
    conditions, left_out = panels.thinned(
        rows["condition"].unique(), panels.MOST_PANELS, "conditions"
    )
    series, more = panels.thinned(rows["series"].unique(), 10, "methods")
    rows = rows.assign(label=summary.covariate_labels(rows))
    labels = rows.sort_values("covariate", kind="stable")["label"].unique()
    labels, fewer = panels.thinned(labels, _MOST_EFFECTS, "effects")
    rows = rows[rows["series"].isin(series) & rows["label"].isin(labels)]
    for index, shown in enumerate(panels.pages(conditions, most)):
        if (page := rows[rows["condition"].isin(shown)]).empty:
            continue
        yield panels.Sketch(
            panels.numbered(name, index),
            partial(_figure, summary, rows, shown, labels),
            f"Bias and coverage of each true effect on {TRANSITION_NAMES[transition]}, in the fits"
            f" that {'selected' if summary.selects else 'estimated'} it: {marks.about_means(page)}."
            + left_out
            + more
            + fewer,
        )


def _estimated(summary: Summary) -> pd.DataFrame:
    table = effects_of_interest(summary)
    return table[np.isfinite(table["bias"])]


def _figure(
    summary: Summary, rows: pd.DataFrame, conditions: list[str], labels: list[str]
) -> Figure:
    forms = [Format("Bias of the log intensity ratio", 0), summary.formats["coverage"]]
    ticks = [panels.wrapped(label, 24, most=1) for label in labels]
    upright = panels.inches(ticks) * len(ticks) > 2.4
    what = "Effect" if summary.has_target else "Covariate with an effect"
    looks = marks.looks(summary.cells)
    legend = marks.legend(looks, rows["series"])
    figure, grid = panels.Sheet(
        [list(map(marks.axis_title, forms))] + [["", ""]] * (len(conditions) - 1),
        max(1, 2 / len(conditions)),
        f"{what} on {rows['transition'].iloc[0]}",
        row_labels=conditions,
        legend=legend,
        gap=0.4,
        below=panels.inches(ticks) + 0.1 if upright else 0.2,
        sharey="col",
        grids="y",
    ).open()
    shifts = marks.offsets(legend, 0.75)
    x = pd.Index(labels).get_indexer(rows["label"]) + rows["series"].map(shifts).to_numpy(float)
    row_of = dict(zip(conditions, grid, strict=True))
    for column, ((name, n), form) in enumerate(zip(_COUNTS.items(), forms, strict=True)):
        half = margin(rows[f"{name}_mcse"], rows[n])
        points = rows[["condition", "series"]].assign(x=x, mean=rows[name], margin=half)
        for (condition, series), own in points.groupby(["condition", "series"]):
            if condition in row_of:
                axes = row_of[condition][column]
                marks.draw_means(axes, own["x"], own, looks[series], share=form.share)
        # A rarely selected covariate has an interval that would flatten all the others.
        typical = points.assign(margin=half.clip(upper=3 * half.median())).dropna(subset="mean")
        marks.scale_axes(list(grid[:, column]), typical, form)
        grid[-1, column].set_xticks(range(len(ticks)), ticks, rotation=90 * upright)
    grid[0, 0].set_xlim(-0.5, len(labels) - 0.5)
    return figure
