"""What a study's figures share: a sheet of panels, a method's marks, and their axes."""

import re
import textwrap
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, count
from typing import Any, Literal, TypeVar

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.textpath import text_to_path
from matplotlib.ticker import FuncFormatter, MaxNLocator
from matplotlib.transforms import offset_copy
from numpy.typing import ArrayLike

from simstudy.report import drawing
from simstudy.report.drawing import INK, add_legend, new_figure, plain_log_ticks, tag
from simstudy.report.naming import PAPER_METHODS, PLAIN_METHODS, arrows, dagger_note, is_number
from simstudy.report.summary import Format
from simstudy.report.table import span

MOST_PANELS, MOST_METHODS = 12, 14
_LONGEST_WORD = 20
_LINE = 0.135  # inches from one line of a label to the next
_NOUNS = {
    "condition": "conditions",
    "context": "conditions",
    "series": "methods",
    "line": "methods",
}

_SAME_IN_EVERY_STUDY = (*PAPER_METHODS, "reg_cox", "relaxed_idm_ict")
_MARKERS = "osD^vP*X><phd"
_FILLS = ("full", "none", "left", "right", "top", "bottom")
_DASHES = ((0, (1, 1)), "-", (0, (4, 1.5)), (0, (5, 1, 1, 1)), (0, (2, 2)), (0, (8, 1.5)), "-")

T = TypeVar("T")
Sharing = Literal["none", "all", "row", "col"]
Look = dict[str, Any]  # the options of a Line2D


def thinned(items: Sequence[T], most: int, noun: str = "") -> tuple[list[T], str]:
    """At most `most` items, spread evenly, and a sentence for the caption if some are left out."""
    if len(items) <= most:
        return list(items), ""
    places = np.linspace(0, len(items) - 1, most).round().astype(int)
    return [items[i] for i in places], f" Only {most} of the {len(items)} {noun} are drawn."


class Drawn:
    """The part of a table that a figure has room for, as in `Drawn(rows, condition=12)`.

    Attributes:
        values: For each column that is limited, those of its values that are drawn.
        rows: The rows that have these values.
        caveats: What the caption must say of the others.
    """

    def __init__(self, rows: pd.DataFrame, **most: int) -> None:
        self.values, self.rows, self.caveats = dict[str, list](), rows, ""
        for key, limit in most.items():
            self.values[key], caveat = thinned(rows[key].unique(), limit, _NOUNS[key])
            self.rows = self.rows[self.rows[key].isin(self.values[key])]
            self.caveats += caveat

    def pages(self, name: str, **most: int) -> Iterator[tuple[str, pd.DataFrame]]:
        """The name and the rows of each page, which has at most so many values of a column."""
        pages = [self.rows]
        for key, limit in most.items():
            parts = split_evenly(self.values[key], limit)
            pages = [page[page[key].isin(part)] for page in pages for part in parts]
        return ((numbered(name, index), page) for index, page in enumerate(pages) if len(page))


def split_evenly(items: Sequence[T], most: int) -> list[list[T]]:
    """The fewest parts of at most `most` items, of nearly equal length."""
    parts = np.array_split(np.arange(len(items)), -(-len(items) // most)) if len(items) else []
    return [[items[i] for i in part] for part in parts]


def numbered(name: str, index: int) -> str:
    """The name of a figure's page, counted from 0."""
    return name if index == 0 else f"{name}_{index + 1}"


def replicates_note(n: pd.Series) -> str:
    """Such as "498 to 500 simulated replicates"."""
    return f"{span(n, '.0f')} simulated replicate" + ("" if n.max() == 1 else "s")


def about_means(rows: pd.DataFrame) -> str:
    """The part of a caption that gives the number of replicates and explains the error bars."""
    return f"over {replicates_note(rows['n'])}, with 95% Monte Carlo intervals"


@dataclass(frozen=True)
class Sheet:
    """Rows of panels, with a title for each ("" for none). All lengths are in inches.

    The margins are worked out from the text, as a layout engine would double the drawing time.
    """

    titles: Sequence[Sequence[str]]
    height: float | Sequence[float]
    """Of a panel, or of each row's."""
    xlabel: str = ""
    ylabel: str = ""
    row_labels: Sequence[str] = ()
    legend: Mapping[str, Artist] = field(default_factory=dict)
    names: Iterable[str] = ()
    """Of the methods shown, for the key to their daggers."""
    left: float = 0.42
    """Room for the tick labels of the first column; `gap` is for the others'."""
    gap: float = 0.12
    below: float = 0.2
    """Room for the tick labels of the last row."""
    right: float = 0.14
    sharex: Sharing = "all"
    sharey: Sharing = "all"
    grids: str = ""
    """The axes, "x" or "y", that have grid lines."""
    width: float = drawing.PAGE_WIDTH

    def open(self) -> tuple[Figure, np.ndarray]:
        """The figure and its rows x columns of Axes. A short last row ends in None."""
        rows, columns = len(self.titles), len(self.titles[0])
        heights = np.broadcast_to(self.height, rows)
        sides, turn, room = side_labels(self.row_labels, min(heights))
        left = 0.06 + 0.2 * bool(self.ylabel) + room + self.left
        width = (self.width - left - self.right - self.gap * (columns - 1)) / columns
        titles = [[_fitted(t, width + self.gap - 0.1) for t in row] for row in self.titles]
        between = 0.13 + 0.15 * max(map(lines, titles[1:]), default=0)
        between += self.below * (self.sharex == "none")
        entries, legend_columns, legend_height = self._legend()
        note = dagger_note([*self.names, *entries])
        top = 0.12 + legend_height + 0.15 * lines(titles[0])
        bottom = 0.05 + 0.2 * bool(self.xlabel or note) + self.below
        total = top + heights.sum() + between * (rows - 1) + bottom

        figure = new_figure(total, self.width, layout=None)
        margins = {
            **{"left": left / self.width, "right": 1 - self.right / self.width},
            **{"bottom": bottom / total, "top": 1 - top / total},
            **{"wspace": self.gap / width, "hspace": between / heights.mean()},
        }
        options: dict[str, Any] = {
            "sharex": self.sharex,
            "sharey": self.sharey,
            "height_ratios": heights,
        }
        grid = figure.subplots(rows, columns, squeeze=False, gridspec_kw=margins, **options)
        for (row, column), axes in np.ndenumerate(grid):
            if column < len(titles[row]):
                is_last = row + 1 == rows or column >= len(titles[row + 1])
                self._prepare(figure, axes, titles[row][column], column == 0, is_last)
            else:
                axes.remove()
                grid[row, column] = None
        for axes, side in zip(grid[:, 0], sides, strict=False):
            axes.set_ylabel(side, fontweight="bold", fontsize=7.5, **turn)
        if entries:
            add_legend(
                figure, entries, loc="outside upper center", ncols=legend_columns, columnspacing=1.4
            )
        middle = (margins["left"] + margins["right"]) / 2
        # Placed afterwards, so that a layout engine that a user sets is still free to move them.
        figure.supxlabel(_fitted(self.xlabel, self.width - 2, 1)).set(x=middle, y=0.05 / total)
        figure.supylabel(arrows(self.ylabel)).set(x=0.05 / self.width)
        figure.text(0.995, 0.05 / total, note, ha="right", va="bottom", fontsize=6.5)
        return figure, grid

    def _prepare(
        self, figure: Figure, axes: Axes, title: str, is_first: bool, is_last: bool
    ) -> None:
        """Ticks cost more than all else, so an axis is hidden unless it has labels or a grid."""
        axes.set_title(title, loc="left", fontweight="bold", y=1, pad=4)
        axes.patch.set_visible(False)
        if is_last:
            axes.xaxis.set_tick_params(labelbottom=True)
        labelled = is_last or self.sharex == "none", is_first or self.sharey != "all"
        for axis, name, has_labels in zip((axes.xaxis, axes.yaxis), "xy", labelled, strict=True):
            axis.set_visible(has_labels or name in self.grids)
            if name in self.grids:
                axis.set_tick_params(gridOn=True, tick1On=has_labels)
        # Fixed places spare another pass over the ticks.
        moved = partial(offset_copy, axes.transAxes, figure)
        axes.xaxis.set_label_coords(0.5, 0, moved(y=-self.below))
        axes.yaxis.set_label_coords(0, 0.5, moved(x=-self.left if is_first else -self.gap))

    def _legend(self) -> tuple[dict[str, Artist], int, float]:
        """The legend's entries, its number of columns and its height."""
        if not self.legend:
            return {}, 0, 0
        # Trailing spaces keep apart two names that are cut to the same text.
        entries: dict[str, Artist] = {}
        for name, artist in self.legend.items():
            text = wrapped(name, 48)
            entries[text + " " * sum(other.rstrip() == text for other in entries)] = artist
        widths = [inches([name], 7.5) + 0.44 for name in entries]
        most = len(entries) if sum(widths) < self.width else int(self.width // max(widths))
        rows = -(-len(entries) // max(most, 1))
        return entries, -(-len(entries) // rows), 0.08 + rows * (0.04 + _LINE * lines(entries))


def in_rows(titles: Sequence[str], columns: int) -> list[Sequence[str]]:
    """The titles of a `Sheet` with that many columns."""
    return [titles[start : start + columns] for start in range(0, len(titles), columns)]


def inches(texts: Iterable[str], size: float = 7, weight: str = "normal") -> float:
    """The width of the longest line at a font size."""
    font = FontProperties(size=size, weight=weight)
    longest = sorted((line for text in texts for line in text.split("\n")), key=len)[-4:]
    widths = (text_to_path.get_text_width_height_descent(line, font, False)[0] for line in longest)
    return max(widths, default=0) / 72


def lines(texts: Iterable[str]) -> int:
    """The most lines that any of the texts has."""
    return max((text.count("\n") + 1 for text in texts if text), default=0)


def side_labels(labels: Sequence[str], height: float) -> tuple[list[str], dict[str, Any], float]:
    """Labels for rows of that height: their texts, their options, and the room that they need.

    They run along the rows, unless that would split a word.
    """
    letters = int(15 * height)
    words = (word for label in labels for word in re.split("[ .=]", label))
    if max(map(len, words), default=0) < letters:
        sides = [wrapped(label, letters, 6) for label in labels]
        return sides, {}, _LINE * lines(sides)
    sides = [wrapped(label, 22, 6) for label in labels]
    return sides, {"rotation": 0, "ha": "right", "va": "center"}, inches(sides, 7.5, "bold")


def wrapped(text: str, width: int, most: int = 4) -> str:
    """Wrap to at most `most` lines. A cut keeps the end, where long names tend to differ.

    A setting too long for a line breaks after a dot or its equals sign.
    """
    words = [re.sub(r"(?<=[a-z][.=])", "\0 ", w) if len(w) > width else w for w in text.split()]
    # A word may overhang its line a little, rather than be cut.
    is_endless = max(map(len, " ".join(words).split()), default=0) > max(width, _LONGEST_WORD)
    rows = textwrap.wrap(
        " ".join(words), width, break_on_hyphens=False, break_long_words=is_endless
    )
    if len(rows) > most:
        unbroken, kept = " ".join(text.split()), width // 2 if most == 1 else 0
        rows = [*rows[: most - 1], f"{unbroken[:kept]}…{unbroken[kept - width + 1 :]}"]
    return arrows(re.sub("\0 ?", "", "\n".join(rows)))


def _fitted(title: str, room: float, most: int = 4) -> str:
    letters = len(title) * room / max(inches([title], 8, "bold"), 0.01)
    return wrapped(title, max(int(letters), 6), most)


def covariate_ticks(labels: Sequence[str], most: int) -> tuple[list[int], list[str]]:
    """The ticks of an axis of covariates, and their labels: round numbers, or `most` names."""
    places = list(range(1, len(labels) + 1))
    if list(labels) == list(map(str, places)):
        round_ones = MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]).tick_values(1, len(labels))
        places = [int(place) for place in round_ones if place in places]
    places = thinned(places, most)[0]
    return places, [wrapped(labels[place - 1], 24, most=1) for place in places]


def looks(cells: pd.DataFrame, names: pd.Series | None = None) -> dict[str, Look]:
    """The options of a `Line2D` for each series, or for each of `names`, which is indexed by cell.

    A method has one colour, marker and dash. Its swept settings differ in how the marker is filled.
    """
    methods = list(cells["method"].unique())
    slots = {name: slot for slot, name in enumerate(_SAME_IN_EVERY_STUDY) if name in methods}
    for name, penalized in zip(PLAIN_METHODS, _SAME_IN_EVERY_STUDY[1:], strict=False):
        if name in methods and penalized not in methods:
            slots[name] = _SAME_IN_EVERY_STUDY.index(penalized)
    spare = reversed(range(len(_SAME_IN_EVERY_STUDY), len(drawing.PALETTE)))  # the darkest first
    free = (slot for slot in chain(spare, count()) if slot not in slots.values())
    for method in methods:
        if method not in slots:
            slots[method] = next(free)
    styles, variants = {}, Counter[str]()
    names = cells["series"] if names is None else names
    named = zip(names, cells.loc[names.index, "method"], strict=True)
    for name, method in dict(named).items():
        slot, variant = slots[method], variants[method]
        variants[method] += 1
        styles[name] = {
            "color": drawing.PALETTE[slot % len(drawing.PALETTE)],
            "marker": _MARKERS[slot % len(_MARKERS)],
            "linestyle": _DASHES[(slot + variant) % len(_DASHES)],
            "fillstyle": _FILLS[variant % len(_FILLS)],
            "markeredgewidth": 0.6,
            "linewidth": 0.9,
        }
    return styles


def legend(
    styles: Mapping[str, Look], shown: Iterable[str], joined: bool = False
) -> dict[str, Line2D]:
    """An entry for each of the names `shown`, in the order of `styles`."""
    present = set(shown)
    changes: Look = {} if joined else {"linestyle": ""}
    return {name: Line2D([], [], **styles[name] | changes) for name in styles if name in present}


def offsets(names: Iterable[T], room: float) -> dict[T, float]:
    """Shifts that spread the methods over `room`, so that their intervals do not overlap."""
    names = list(names)
    return {name: room * ((place + 0.5) / len(names) - 0.5) for place, name in enumerate(names)}


def draw_means(
    axes: Axes,
    places: ArrayLike,
    rows: pd.DataFrame,
    look: Look,
    across: bool = False,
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


def draw_curve(axes: Axes, x: np.ndarray, rows: pd.DataFrame, look: Look) -> Line2D:
    """Join the rows' means, from left to right."""
    return draw(axes, np.sort(x), rows["mean"].to_numpy()[np.argsort(x)], look)


class Ruler:
    """An x axis of rising `values`. Numbers lie to scale, and other values are evenly spaced."""

    def __init__(self, title: str, values: list, words: Callable[[Any], str] = str) -> None:
        self.values = values
        self.numeric = all(is_number(value) and np.isfinite(value) for value in values)
        self.logarithmic = self.numeric and _is_geometric(values)
        self.title = title + " (log scale)" * self.logarithmic
        self.ticks, _ = thinned(values, 6 if self.numeric else 14)
        self.labels = [wrapped(words(value), 22, most=2) for value in self.ticks]

    def x(self, values: Iterable, shift: float = 0) -> np.ndarray:
        """Where values lie, moved by one of the `shifts`."""
        if not self.numeric:
            return np.array(list(map(self.values.index, values))) + shift
        low, high, x = self.values[0], self.values[-1], np.array(values, float)
        return x * (high / low) ** shift if self.logarithmic else x + shift * (high - low)

    def shifts(self, names: Collection[T]) -> dict[T, float]:
        """They keep the intervals of the names apart, but nearer than those of another value."""
        share = min(0.012 * len(names), 0.08)
        return offsets(names, share if self.numeric else min(3 * share * len(self.values), 0.75))

    def open(self, titles: list, height: float, **options: Any) -> tuple[Figure, np.ndarray]:
        """Open a `Sheet` whose panels have this axis. Labels slant if they would be crowded."""
        letters = max(map(len, self.labels)) * len(self.labels)
        slants = letters > (18 if self.numeric else 72 / len(titles[0]))
        left = max(0.48, 0.75 * inches(self.labels[:1]) - 0.3)
        below = 0.08 + 0.12 * lines(self.labels) + 0.65 * slants * inches(self.labels)
        options |= {"left": left, "gap": 0.48, "below": below, "grids": "y"}
        figure, grid = Sheet(titles, height, self.title, **options).open()
        slant: Look = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if slants else {}
        margin = 0.08 if self.numeric else 0.5
        for axes in (axes for axes in figure.axes if axes.xaxis.get_visible()):
            if self.logarithmic:
                axes.set_xscale("log")
            axes.set_xticks(self.x(self.ticks), self.labels, **slant)
            axes.set_xticks([], minor=True)
            axes.set_xlim(self.x(self.values, -margin)[0], self.x(self.values, margin)[-1])
        return figure, grid


def _is_geometric(values: list[float]) -> bool:
    """Whether rising values are spaced more evenly on a log scale, as 500, 2000, 8000 are."""
    if len(values) < 3 or values[0] <= 0:
        return False
    plain, logged = np.diff(values), np.diff(np.log(values))
    return bool(logged.min() / logged.sum() > 1.5 * plain.min() / plain.sum())


def means_figure(
    points: pd.DataFrame,
    ruler: Ruler,
    forms: Mapping[str, Format],
    styles: Mapping[str, Look],
    extent: pd.DataFrame | None = None,
) -> Figure:
    """Means at each `value`, with a column of panels for each `measure` and a row a `context`.

    The `points` also have a `line`, which is a key of `styles`, a `mean` and its `margin`. A line
    without a value is level. The y axes hold the points of `extent`, by default those drawn.
    """
    contexts, extent = list(points["context"].unique()), points if extent is None else extent
    keys = legend(styles, points["line"], joined=ruler.numeric or points["value"].hasnans)
    titles = [[form.heading for form in forms.values()]] + [[""] * len(forms)] * (len(contexts) - 1)
    height, shifts = max(1.2, 1.6 / len(contexts)), ruler.shifts(keys)
    figure, grid = ruler.open(titles, height, row_labels=contexts, legend=keys, sharey="col")
    for column, (measure, form) in zip(grid.T, forms.items(), strict=True):
        measured = points[points["measure"] == measure]
        for (context, line), rows in measured.groupby(["context", "line"], sort=False):
            axes, look = column[contexts.index(context)], styles[line]
            if rows["value"].hasnans:
                _draw_level(axes, rows, look, form.share)
                continue
            draw_means(
                axes, x := ruler.x(rows["value"], shifts[line]), rows, look, share=form.share
            )
            if ruler.numeric:
                tag(draw_curve(axes, x, rows, look | {"marker": ""}), rows)
        scale_axes(list(column), extent[extent["measure"] == measure], form)
    return figure


def _draw_level(axes: Axes, rows: pd.DataFrame, look: Look, share: bool) -> None:
    mean, half = rows["mean"].iloc[0], np.nan_to_num(rows["margin"].iloc[0])
    tag(axes.axhline(mean, 0.02, 0.98, **look), rows)
    low, high = np.clip([mean - half, mean + half], *((0, 1) if share else (None, np.inf)))
    tag(axes.axhspan(low, high, color=look["color"], alpha=0.12, linewidth=0), rows)
