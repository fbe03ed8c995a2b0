"""What the figures share: a grid of panels, and a colour and marker for each series."""

import re
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import TypeVar

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from simstudy.report.naming import dagger_note
from simstudy.report.style import PAGE_WIDTH, PALETTE, new_figure

MOST_PANELS = 12
_MARKERS = "osD^vPX"

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Drawing:
    name: str
    figure: Figure
    caption: str


def thinned(items: Sequence[T], most: int, noun: str) -> tuple[list[T], str]:
    """At most `most` items, spread evenly, and a sentence for the caption if some are left out."""
    if len(items) <= most:
        return list(items), ""
    places = np.linspace(0, len(items) - 1, most).round().astype(int)
    return [items[i] for i in places], f" Only {most} of the {len(items)} {noun} are drawn."


def pages(items: Sequence[T], most: int) -> list[list[T]]:
    """Split into the fewest pages of at most `most` items, of nearly equal length."""
    if not items:
        return []
    parts = np.array_split(np.arange(len(items)), -(-len(items) // most))
    return [[items[i] for i in part] for part in parts]


def numbered(name: str, index: int) -> str:
    return name if index == 0 else f"{name}_{index + 1}"


def wrapped(text: str, width: int) -> str:
    """A setting too long for a line breaks after a dot or its equals sign."""
    words = [re.sub(r"(?<=[a-z][.=])", "\0 ", w) if len(w) > width else w for w in text.split()]
    lines = textwrap.fill(
        " ".join(words), width, max_lines=4, placeholder="…", break_on_hyphens=False
    )
    return re.sub("\0 ?", "", lines)


def panel_grid(
    titles: Sequence[str], height: float, columns: int = 2, margin: float = 0.6
) -> tuple[Figure, list[Axes]]:
    """A titled panel for each title, `height` inches high, with `margin` inches for legends."""
    columns = min(columns, len(titles))
    rows = -(-len(titles) // columns)
    titles = [wrapped(title, 64 // columns) for title in titles]
    lines = 1 + max(title.count("\n") for title in titles)
    figure = new_figure(rows * (height + 0.15 * lines + 0.3) + margin, PAGE_WIDTH)
    axes = [figure.add_subplot(rows, columns, place + 1) for place in range(len(titles))]
    for panel, title in zip(axes, titles, strict=True):
        panel.set_title(title, loc="left", fontweight="bold", y=1)
    return figure, axes


def label_bottom(figure: Figure, label: str, series: Iterable[str]) -> None:
    """The shared x label, and the key to the daggers so that the figure stands alone."""
    figure.supxlabel(label)
    figure.text(0.995, 0.005, dagger_note(series), ha="right", va="bottom", fontsize=6.5)


def arrows(text: str) -> str:
    return text.replace("->", "→")


def series_styles(names: Iterable[str]) -> dict[str, dict]:
    """Markers as well as colours differ, for print in grey."""
    looks = zip(dict.fromkeys(names), cycle(PALETTE), cycle(_MARKERS))
    return {name: {"color": colour, "marker": marker} for name, colour, marker in looks}


def replicates_note(n: pd.Series) -> str:
    low, high = int(n.min()), int(n.max())
    count = str(high) if low == high else f"{low} to {high}"
    return f"{count} simulated replicate" + ("" if high == 1 else "s")
