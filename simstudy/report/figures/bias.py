"""Bias and coverage of each true effect."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from simstudy.measures.montecarlo import margin
from simstudy.report.figures import marks, panels
from simstudy.report.formats import Format
from simstudy.report.naming import arrows
from simstudy.report.tables import Summary

_MOST_EFFECTS = 32


def bias_figures(summary: Summary) -> Iterator[panels.Sketch]:
    """`bias` and `coverage`, of the effects that have an estimand."""
    table = summary.measures["coefficients"]
    table = table[table["true_effect"] != 0].sort_values(["transition", "covariate"], kind="stable")
    kinds = {
        "bias": (Format("Bias of the log intensity ratio", 0), "n"),
        "coverage": (summary.formats["coverage"], "coverage_n"),
    }
    for name, (form, n) in kinds.items():
        rows = table[np.isfinite(table[name])]
        if rows.empty:
            continue
        rows = rows.assign(
            effect=rows["transition"] + " " + summary.covariate_labels(rows),
            n=rows[n],
            mean=rows[name],
            margin=margin(rows[f"{name}_mcse"], rows[n]),
        )
        order = summary.cells["condition"].drop_duplicates()
        order = order[order.isin(rows["condition"])].tolist()
        conditions, left_out = panels.thinned(order, panels.MOST_PANELS, "conditions")
        series, more = panels.thinned(rows["series"].unique(), 10, "methods")
        effects, fewer = panels.thinned(rows["effect"].unique(), _MOST_EFFECTS, "effects")
        rows = rows[rows["series"].isin(series) & rows["effect"].isin(effects)]
        for index, shown in enumerate(panels.pages(conditions, 6)):
            if (page := rows[rows["condition"].isin(shown)]).empty:
                continue
            yield panels.Sketch(
                panels.numbered(name, index),
                partial(_figure, summary, page, shown, effects, form),
                f"{name.title()} of each true effect in the fits that selected it,"
                f" {marks.about_means(page)}." + left_out + more + fewer,
            )


def _figure(
    summary: Summary, rows: pd.DataFrame, conditions: list[str], effects: list[str], form: Format
) -> Figure:
    transitions, labels = zip(*(effect.split(" ", 1) for effect in effects), strict=True)
    ticks = [panels.wrapped(label, 28, most=1) for label in labels]
    upright = panels.inches(ticks) * len(ticks) > 5.5
    looks = marks.looks(summary.cells)
    legend = marks.legend(looks, rows["series"])
    figure, grid = panels.Sheet(
        [[name] for name in conditions],
        max(0.85, 2 / len(conditions)),
        "Covariate, by transition",
        marks.axis_title(form),
        legend=legend,
        below=0.36 + (panels.inches(ticks) - 0.1) * upright,
    ).open()
    place, shifts = {name: x for x, name in enumerate(effects)}, marks.offsets(legend, 0.75)
    groups = dict(list(rows.groupby("condition")))
    starts = [x for x in range(len(effects)) if x == 0 or transitions[x] != transitions[x - 1]]
    # A rarely selected covariate has an interval that would flatten all the others.
    typical = rows.assign(margin=rows["margin"].clip(upper=3 * rows["margin"].median()))
    for axes, condition in zip(grid[:, 0], conditions, strict=True):
        axes.tick_params(bottom=False)
        axes.vlines(
            np.array(starts[1:]) - 0.5, 0, 1, "#999", lw=0.6, transform=axes.get_xaxis_transform()
        )
        for name, own in groups.get(condition, rows[:0]).groupby("series", sort=False):
            places = [place[effect] + shifts[name] for effect in own["effect"]]
            marks.draw_means(axes, places, own, looks[name] | {"linestyle": "", "markersize": 2.8})
        marks.scale_axis(axes, typical, form)
    axes.set_xlim(-0.5, len(effects) - 0.5)
    axes.set_xticks(range(len(ticks)), ticks, rotation=90 * upright)
    for start, end in zip(starts, [*starts[1:], len(effects)], strict=True):
        at = ((start + end - 1) / 2, 0.27 * figure.dpi / figure.bbox.height)
        axes.annotate(
            arrows(transitions[start]),
            at,
            xycoords=("data", "figure fraction"),
            ha="center",
            fontweight="bold",
            fontsize=7.5,
        )
    return figure
