"""Selection frequency of each covariate, coloured by its true role."""

from collections.abc import Iterator, Mapping
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path

from simstudy.arrays import Floats, Ints
from simstudy.cohort.outcome import TRANSITIONS
from simstudy.measures.comparison import ORACLE
from simstudy.measures.records import short_name
from simstudy.report.figures import marks, panels
from simstudy.report.figures._svg import tag
from simstudy.report.figures.style import BLUE, GREEN, GREY, INK, ORANGE, VERMILION
from simstudy.report.naming import TRANSITION_NAMES, arrows
from simstudy.report.tables.summary import Summary

_COLOURS = np.array([GREY, ORANGE, VERMILION, GREEN, BLUE])  # by role
_PITCH = 1.2  # from one method's strip to the next, in strip heights
_MOST_BARS, _THINNED_BARS = 100, 60
_POINTER = {"marker": "^", "color": INK, "linestyle": "", "markersize": 2.5}


def selection_figures(summary: Summary) -> Iterator[panels.Sketch]:
    """For each transition, a panel a condition and in it a strip of bars a method."""
    if not summary.selects:
        return
    table = summary.measures["selection_frequency"].dropna(subset="frequency")
    if (table["method"] != ORACLE).any():
        table = table[table["method"] != ORACLE]
    for transition, rows in table.groupby("transition"):
        conditions, left_out = panels.thinned(
            rows["condition"].unique(), panels.MOST_PANELS, "conditions"
        )
        series, more = panels.thinned(rows["series"].unique(), 10, "methods")
        for index, (shown, methods) in enumerate(
            product(panels.pages(conditions, 6), panels.pages(series, 8))
        ):
            page = rows[rows["condition"].isin(shown) & rows["series"].isin(methods)]
            if page.empty:
                continue
            page, labels, fewer = _placed(summary, page, transition)
            yield panels.Sketch(
                panels.numbered(short_name("selection", transition), index),
                partial(_figure, page, labels, transition),
                f"How often each covariate is selected for {TRANSITION_NAMES[transition]}"
                f" ({arrows(transition)}), over {panels.replicates_note(page['n'])}."
                " Blue bars, with a triangle below, should be full and all others empty. A pale"
                " column marks a covariate with an effect on any transition."
                + left_out
                + more
                + fewer,
            )


def roles(effects: Mapping[str, Floats], transition: str) -> Ints:
    """Each covariate's role: 4 if it acts on `transition`.

    Otherwise 0 to 3, if it acts on neither, the first, the second or both of the other two.
    """
    first, second = (np.asarray(effects[name]) != 0 for name in TRANSITIONS if name != transition)
    return np.where(np.asarray(effects[transition]) != 0, 4, first + 2 * second)


def _placed(
    summary: Summary, rows: pd.DataFrame, transition: str
) -> tuple[pd.DataFrame, list[str], str]:
    """The rows that are drawn, with their `role` and `x`; the label of each x; and a caveat."""
    role = {c: roles(summary.designs[c].effects, transition) for c in rows["condition"].unique()}
    pairs = zip(rows["condition"].tolist(), rows["covariate"].tolist(), strict=True)
    rows = rows.assign(
        role=[role[c][k - 1] for c, k in pairs], label=summary.covariate_labels(rows)
    )
    each, caveat = rows.groupby("label", sort=False)[["role", "frequency"]].max(), ""
    total = max(len(each), *map(len, role.values()))
    if total > (_MOST_BARS if each.index.str.isdecimal().all() else _THINNED_BARS):
        each = each.loc[rows.sort_values("covariate", kind="stable")["label"].unique()]
        order = np.lexsort((-each["frequency"], each["role"] == 0, each["role"] != 4))
        caveat = (
            f" Of {total:,} covariates, {min(len(each), _THINNED_BARS)} are drawn: those with an"
            " effect first, then those selected most often."
        )
        each = each.iloc[np.sort(order[:_THINNED_BARS])]
    rows = rows.assign(x=each.index.get_indexer(rows["label"]) + 1)
    return rows[rows["x"] > 0], list(each.index), caveat


def _figure(rows: pd.DataFrame, labels: list[str], transition: str) -> Figure:
    groups = dict(list(rows.groupby("condition", sort=False)))
    series = list(rows["series"].unique())
    places, ticks = panels.covariate_ticks(labels, _THINNED_BARS)
    upright = len(ticks) > 12 or panels.inches(ticks) * len(ticks) > 2.5
    titles = panels.in_rows(list(groups), 1 if len(ticks) > 24 else 2)
    sides = [panels.wrapped(name, 22) for name in series]
    first, second = (name for name in TRANSITIONS if name != transition)
    others = f"On {first} only", f"On {second} only", f"On {first} and {second}"
    names = ["No effect", *others, f"True effect on {transition}"]
    figure, grid = panels.Sheet(
        titles,
        max((0.2 + 0.11 * panels.lines(sides)) * len(series), 1.8 / len(titles)),
        "Covariate",
        f"Selected for {TRANSITION_NAMES[transition]} (0 to 100%)",
        legend={names[role]: Patch(color=_COLOURS[role]) for role in (4, 1, 2, 3, 0)},
        names=series,
        left=panels.inches(sides) + 0.08,
        below=panels.inches(ticks) + 0.1 if upright else 0.2,
    ).open()
    floors = -_PITCH * np.arange(len(series))
    grid[0, 0].set(xlim=(0.3, len(labels) + 0.7), ylim=(floors[-1] - 0.25, 1.02))
    grid[0, 0].set_yticks(floors + 0.5, sides)
    grid[-1, 0].set_xticks(places, ticks)
    for axes, group in zip(grid.flat, groups.values(), strict=False):
        _draw_strips(axes, group, dict(zip(series, floors, strict=True)))
        axes.tick_params("x", labelrotation=90 * upright)
        axes.tick_params("y", length=0)
    return figure


def _draw_strips(axes: Axes, rows: pd.DataFrame, floors: dict[str, float]) -> None:
    """One strip of bars for each method, from the top down."""
    x, role = rows["x"].to_numpy(), rows["role"].to_numpy()
    floor, bottom = (
        np.array([floors[name] for name in rows["series"].tolist()]),
        min(floors.values()),
    )
    acts = np.unique(np.column_stack([x, role])[role > 0], axis=0)
    whole = np.ones(len(acts))
    _bars(axes, acts[:, 0], bottom * whole, (1 - bottom) * whole, _COLOURS[acts[:, 1]], alpha=0.15)
    heights = rows["frequency"].to_numpy()
    for own in rows.groupby("series").indices.values():
        for bars in _bars(axes, x[own], floor[own], heights[own], _COLOURS[role[own]], alpha=1):
            tag(bars, rows.iloc[own[:1]])
    true = acts[acts[:, 1] == 4, 0]
    marks.draw(axes, true, np.full(len(true), bottom - 0.14), _POINTER)
    levels = np.add.outer(list(floors.values()), [0, 0.5, 1]).ravel()
    rule = {"color": "#D5D5D5", "lw": 0.4, "zorder": 0, "transform": axes.get_yaxis_transform()}
    marks.draw(axes, [0, 1, np.nan] * len(levels), np.repeat(levels, 3), rule)
    axes.spines["left"].set_visible(False)
    for name in sorted(floors.keys() - set(rows["series"])):  # or it would seem to select nothing
        note = axes.text(0.5, floors[name] + 0.5, "no results", size=7, ha="center", va="center")
        note.set(transform=axes.get_yaxis_transform(), backgroundcolor="white")


def _bars(
    axes: Axes, x: Ints, floors: Floats, heights: Floats, colours: np.ndarray, alpha: float
) -> list[Artist]:
    """One path a colour: an artist a bar is fifty times slower."""
    xs = x[:, None] + np.array([-0.42, -0.42, 0.42, 0.42])
    ys = floors[:, None] + heights[:, None] * np.array([0, 1, 1, 0])
    corners = np.stack([xs, ys], axis=-1)
    patches = []
    for colour in np.unique(colours):
        path = Path.make_compound_path_from_polys(corners[colours == colour])
        patch = PathPatch(path, facecolor=colour, linewidth=0, alpha=alpha, snap=True)
        patches.append(axes.add_artist(patch))
    return patches
