"""Selection frequency of each covariate, coloured by its true role."""

from collections.abc import Iterator, Mapping
from itertools import product

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path
from matplotlib.ticker import MaxNLocator

from simstudy.arrays import Floats, Ints
from simstudy.cohort.outcome import TRANSITIONS
from simstudy.report.figures import panels
from simstudy.report.naming import ORACLE, TRANSITION_NAMES
from simstudy.report.style import BLUE, GREEN, GREY, ORANGE, VERMILION, add_legend
from simstudy.report.tables import Summary

_COLOURS = np.array([GREY, ORANGE, VERMILION, GREEN, BLUE])  # by role
_PITCH = 1.5  # from one method's strip to the next, in strip heights
_MOST_BARS, _THINNED_BARS = 100, 60


def selection_figures(summary: Summary) -> Iterator[panels.Drawing]:
    table = summary.measures["selection_frequency"].dropna(subset="frequency")
    if (table["method"] != ORACLE).any():
        table = table[table["method"] != ORACLE]
    designs = summary.cells.groupby("condition")["design"].first()
    for transition, rows in table.groupby("transition"):
        conditions, left_out = panels.thinned(
            rows["condition"].unique(), panels.MOST_PANELS, "conditions"
        )
        series, more = panels.thinned(rows["series"].unique(), 10, "methods")
        wide = rows["covariate"].max() > _MOST_BARS
        if wide:
            more += (
                f" Of more than {_MOST_BARS} covariates, {_THINNED_BARS} are drawn: those with an"
                " effect first, then those selected most often."
            )
        sheets = product(panels.pages(conditions, 3 if wide else 6), panels.pages(series, 5))
        for index, (shown, methods) in enumerate(sheets):
            page = rows[rows["condition"].isin(shown) & rows["series"].isin(methods)]
            if page.empty:
                continue
            effects = {name: summary.results.designs[designs[name]].effects for name in shown}
            yield panels.Drawing(
                panels.numbered(f"selection_{transition.replace('->', '')}", index),
                _figure(page, transition, effects, columns=1 if wide else 2),
                f"How often each covariate is selected for {transition}"
                f" ({TRANSITION_NAMES[transition]}), over {panels.replicates_note(page['n'])}."
                " Blue bars should be full and all others empty. A pale column marks a covariate"
                " with an effect on any transition." + left_out + more,
            )


def roles(effects: Mapping[str, Floats], transition: str) -> Ints:
    """4: acts on `transition`. Else 0 to 3: on neither, the first, the second or both others."""
    first, second = (np.asarray(effects[name]) != 0 for name in TRANSITIONS if name != transition)
    return np.where(np.asarray(effects[transition]) != 0, 4, first + 2 * second)


def _figure(
    rows: pd.DataFrame, transition: str, effects: Mapping[str, Mapping[str, Floats]], columns: int
) -> Figure:
    groups = dict(list(rows.groupby("condition", sort=False)))
    strips = rows.groupby("condition")["series"].nunique().max()
    figure, axes = panels.panel_grid(list(groups), max(0.52 * strips, 1.1), columns, margin=0.7)
    for panel, (condition, group) in zip(axes, groups.items(), strict=True):
        _draw_strips(panel, group, roles(effects[condition], transition))
    first, second = (name for name in TRANSITIONS if name != transition)
    names = ["None", f"{first} only", f"{second} only", f"{first} and {second}", transition]
    entries = {panels.arrows(names[role]): Patch(color=_COLOURS[role]) for role in (4, 1, 2, 3, 0)}
    add_legend(figure, entries, loc="outside upper center", ncols=5, title="True effect on")
    panels.label_bottom(figure, "Covariate", rows["series"].unique())
    figure.supylabel(f"Selected for {panels.arrows(transition)} (%)")
    return figure


def _draw_strips(axes: Axes, rows: pd.DataFrame, role: Ints) -> None:
    """One strip of bars for each method, from the top down."""
    strips = {name: s["frequency"].to_numpy() for name, s in rows.groupby("series", sort=False)}
    shown = np.arange(len(role))
    if len(role) > _MOST_BARS:
        often = np.max(list(strips.values()), axis=0)
        shown = np.sort(np.lexsort((-often, role == 0, role != 4))[:_THINNED_BARS])
        axes.set_xticks(np.arange(len(shown)) + 1, shown + 1, rotation=90, fontsize=6)
    else:
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    x, colours, acts = np.arange(len(shown)) + 1, _COLOURS[role[shown]], role[shown] > 0
    floors = -_PITCH * np.arange(len(strips))
    heights = np.array(list(strips.values()))[:, shown]
    _bars(axes, x[acts], floors, np.ones_like(heights[:, acts]), colours[acts], alpha=0.15)
    _bars(axes, x, floors, heights, colours, alpha=1)
    for floor, name in zip(floors, strips, strict=True):
        label = name if len(name) <= 56 else name[:27] + "…" + name[-28:]
        axes.text(0.005, floor + 1.09, label, transform=axes.get_yaxis_transform(), fontsize=7)
    levels = (floors[:, None] + [0, 0.5, 1]).ravel()
    axes.hlines(levels, 0.3, len(x) + 0.7, color="#D5D5D5", linewidth=0.4, zorder=0)
    axes.set_yticks(levels, ["0", "50", "100"] * len(floors), fontsize=5.5)
    axes.set(xlim=(0.3, len(x) + 0.7), ylim=(floors[-1], 1.35))
    axes.spines["left"].set_visible(False)


def _bars(
    axes: Axes, x: Ints, floors: Floats, heights: Floats, colours: np.ndarray, alpha: float
) -> None:
    """`heights` is floors x bars. One path a colour: an artist a bar is fifty times slower."""
    xs = x[:, None] + np.array([-0.42, -0.42, 0.42, 0.42])
    ys = floors[:, None, None] + heights[..., None] * np.array([0, 1, 1, 0])
    corners = np.stack(np.broadcast_arrays(xs, ys), axis=-1)
    for colour in np.unique(colours):
        path = Path.make_compound_path_from_polys(corners[:, colours == colour].reshape(-1, 4, 2))
        axes.add_artist(PathPatch(path, facecolor=colour, linewidth=0, alpha=alpha, snap=True))
