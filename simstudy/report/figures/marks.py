"""How a method is marked in every figure, and how a measure is put on an axis."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain, count
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator
from numpy.typing import ArrayLike

from simstudy.report.figures._svg import tag
from simstudy.report.figures.panels import replicates_note
from simstudy.report.figures.style import INK, PALETTE, plain_log_ticks
from simstudy.report.formats import Format
from simstudy.report.naming import PAPER_METHODS, PLAIN_METHODS

MOST_METHODS = 14

Look = dict[str, Any]

_SAME_IN_EVERY_STUDY = (*PAPER_METHODS, "reg_cox", "relaxed_idm_ict")
_MARKERS = "osD^vP*X><phd"
_FILLS = ("full", "none", "left", "right", "top", "bottom")
_DASHES = ((0, (1, 1)), "-", (0, (4, 1.5)), (0, (5, 1, 1, 1)), (0, (2, 2)), (0, (8, 1.5)), "-")


def looks(cells: pd.DataFrame, names: pd.Series | None = None) -> dict[str, Look]:
    """The options of a `Line2D` for each series, or for each of `names`, which is indexed by cell.

    A method has one colour, marker and dash. Its swept settings differ in how the marker is filled.
    """
    methods = list(cells["method"].unique())
    slots = {name: slot for slot, name in enumerate(_SAME_IN_EVERY_STUDY) if name in methods}
    for name, penalized in zip(PLAIN_METHODS, _SAME_IN_EVERY_STUDY[1:], strict=False):
        if name in methods and penalized not in methods:
            slots[name] = _SAME_IN_EVERY_STUDY.index(penalized)
    spare = reversed(range(len(_SAME_IN_EVERY_STUDY), len(PALETTE)))  # the darkest first
    free = (slot for slot in chain(spare, count()) if slot not in slots.values())
    for method in methods:
        if method not in slots:
            slots[method] = next(free)
    found, variants = {}, Counter[str]()
    names = cells["series"] if names is None else names
    named = zip(names, cells.loc[names.index, "method"], strict=True)
    for name, method in dict(named).items():
        slot, variant = slots[method], variants[method]
        variants[method] += 1
        found[name] = {
            "color": PALETTE[slot % len(PALETTE)],
            "marker": _MARKERS[slot % len(_MARKERS)],
            "linestyle": _DASHES[(slot + variant) % len(_DASHES)],
            "fillstyle": _FILLS[variant % len(_FILLS)],
            "markeredgewidth": 0.6,
            "linewidth": 0.9,
        }
    return found


def legend(
    styles: Mapping[str, Look], shown: Iterable[str], joined: bool = False
) -> dict[str, Line2D]:
    """An entry for each of the names `shown`, in the order of `styles`."""
    present = set(shown)
    changes: Look = {} if joined else {"linestyle": ""}
    return {name: Line2D([], [], **styles[name] | changes) for name in styles if name in present}


def offsets(names: Iterable[str], room: float) -> dict[str, float]:
    """Shifts that spread the methods over `room`, so that their intervals do not overlap."""
    names = list(names)
    return {name: room * ((place + 0.5) / len(names) - 0.5) for place, name in enumerate(names)}


def draw_means(
    axes: Axes,
    places: ArrayLike,
    rows: pd.DataFrame,
    look: Look,
    across: bool = False,
    *,
    share: bool = False,
) -> None:
    """Draw each row's `mean`, with an error bar of ± its `margin`. A `share`'s stays in 0 to 1.

    `places` are on x, or on y if `across`. All the bars are one line broken by NaN, which is quick.
    """
    mean, half = rows["mean"].to_numpy(), np.nan_to_num(rows["margin"].to_numpy(), posinf=0)
    values = (mean[:, None] + half[:, None] * [-1, 0, 1, np.nan]).ravel()
    values = values.clip(0, 1) if share else values
    at = np.repeat(np.asarray(places, float), 4)
    bar = {"linestyle": "-", "linewidth": 0.7, "markevery": (1, 4), "solid_capstyle": "butt"}
    x, y = (values, at) if across else (at, values)
    tag(draw(axes, x, y, {"markersize": 3.4} | look | bar), rows, each=True)


def draw(axes: Axes, x: ArrayLike, y: ArrayLike, look: Look) -> Line2D:
    """Like `plot`, but quicker, as it leaves the limits alone. A NaN breaks the line."""
    axes.add_artist(line := Line2D(np.ravel(x), np.ravel(y), **look))
    return line


def scale_axes(
    shared: Sequence[Axes], rows: pd.DataFrame, form: Format, across: bool = False
) -> None:
    """Limits that hold the rows, ticks, and a black line at the measure's ideal value."""
    if rows.empty:
        return
    axes = shared[0]
    axis, limit = (axes.xaxis, axes.set_xlim) if across else (axes.yaxis, axes.set_ylim)
    mean, half = rows["mean"], np.nan_to_num(rows["margin"].to_numpy(), posinf=0)
    low, high = (mean - half).min(), (mean + half).max()
    if form.log and mean.min() > 0:
        limit(max(low, mean.min() / 3) / 1.3, high * 1.3)
        (axes.set_xscale if across else axes.set_yscale)("log")
        plain_log_ticks(axis, 3 if across else 6, scale=form.scale)
        return
    if form.ideal is not None and np.isfinite(form.ideal):
        for panel in shared:
            rule = panel.axvline if across else panel.axhline
            rule(form.ideal, color=INK, linewidth=0.5, zorder=1)
        low, high = min(low, form.ideal), max(high, form.ideal)
    if form.share and form.ideal == -np.inf:
        low, high = 0, np.clip(high, 0.02, 1)
    elif form.share and form.ideal is not None and form.ideal < 0.5:
        low, high = 0, np.clip(high, 0.1, 1)
    elif form.share:
        low, high = np.clip(low, 0, 0.9), 1
    pad = 0.07 * (high - low or abs(high) or 1)
    limit(low - pad, high + pad)
    axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 2.5, 5, 10], min_n_ticks=3))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{form.scale * value:z.4g}"))


def axis_title(form: Format) -> str:
    """The measure with its unit, which is the same on an axis as in the tables."""
    return form.heading


def about_means(rows: pd.DataFrame) -> str:
    """The part of a caption that gives the number of replicates and explains the error bars."""
    return f"over {replicates_note(rows['n'])}, with 95% Monte Carlo intervals"
