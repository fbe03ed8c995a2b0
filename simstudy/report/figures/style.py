"""The look of every figure, and how one is saved.

with journal_style():
    figure = new_figure(height=3)
    figure.subplots().plot(x, y)
    png = save_figure(figure, folder, "name")
"""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from io import BytesIO
from math import log10
from pathlib import Path
from typing import Any, Literal

import matplotlib.style
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator
from PIL import Image

from simstudy.report.figures.fonts import font_families

PAGE_WIDTH = 7.2  # inches: two journal columns
PNG_DPI = 200

# Okabe and Ito's colour-blind-safe set, with three of Paul Tol's muted colours.
BLUE, VERMILION, GREEN, ORANGE = "#0072B2", "#D55E00", "#009E73", "#E69F00"
PALETTE = (
    *(BLUE, VERMILION, GREEN, ORANGE),
    *("#CC79A7", "#56B4E9", "#999933", "#882255", "#332288", "#000000"),
)
GREY, INK = "#8A8A8A", "#222222"

_STYLE: dict[Any, Any] = {
    **dict.fromkeys(["text.color", "axes.labelcolor", "axes.edgecolor"], INK),
    **dict.fromkeys(["xtick.color", "ytick.color"], INK),
    "axes.axisbelow": True,
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.labelsize": 8,
    "figure.labelsize": 8.5,
    "figure.titlesize": 9.5,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "legend.fontsize": 7.5,
    "legend.frameon": False,
    "axes.prop_cycle": cycler(color=PALETTE),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.linewidth": 0.6,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "xtick.major.size": 2.5,
    "ytick.major.size": 2.5,
    "grid.color": "#E6E6E6",
    "grid.linewidth": 0.5,
    "lines.linewidth": 1.2,
    "lines.markersize": 4,
    "text.hinting": "no_hinting",  # quicker, and a PNG's text is then as wide as a PDF's
    "text.parse_math": False,  # a "$" in a user's label is a dollar sign
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
}


@contextmanager
def journal_style() -> Iterator[None]:
    """Make and save figures inside this; the caller's matplotlib settings are left as they were."""
    style = _STYLE | {"font.family": font_families()}
    with matplotlib.style.context(["default", style]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


class _JournalFigure(Figure):
    """Keeps its kind of font when a user saves it, and shows in a notebook without pyplot."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with matplotlib.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        image = BytesIO()
        self.savefig(image, format="png", dpi=120)
        return image.getvalue()


def new_figure(
    height: float, width: float = PAGE_WIDTH, layout: Literal["constrained"] | None = "constrained"
) -> Figure:
    """A figure, sized in inches, that pyplot does not know about."""
    return _JournalFigure(figsize=(width, height), dpi=PNG_DPI, layout=layout)


def add_legend(where: Figure | Axes, entries: Mapping[str, Artist], **options: Any) -> None:
    """A legend that shows each label as it is; matplotlib would hide one that starts with `_`."""
    legend = where.legend(list(entries.values()), ["-"] * len(entries), **options)
    for text, label in zip(legend.get_texts(), entries, strict=True):
        text.set_text(label)


def plain_log_ticks(axis: Axis, most: int = 8, *, scale: float = 1) -> None:
    """Label a log axis with plain numbers, times `scale`. Set its limits first."""
    low, high = sorted(axis.get_view_interval())
    room = most / log10(high / low)  # ticks a decade
    steps = (1,) if room < 2 else (1, 3) if room < 4.5 else (1, 2, 5)
    logarithmic = LogLocator(subs=steps, numticks=most + 2)
    axis.set_major_locator(logarithmic if high > 6 * low else MaxNLocator(min(most, 4)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{scale * value:g}"))
    axis.set_minor_locator(NullLocator())


def save_figure(figure: Figure, folder: Path, name: str) -> Path:
    """Write `name`.png and `name`.pdf, the same bytes every time. Returns the PNG's path."""
    folder.mkdir(parents=True, exist_ok=True)
    if engine := figure.get_layout_engine():
        # With an engine in place, each save would draw twice and lay the figure out again.
        engine.execute(figure)
        figure.set_layout_engine(None)
    pixels = BytesIO()
    figure.savefig(pixels, format="rgba", dpi=figure.dpi)
    size = figure.canvas.get_width_height(physical=True)
    image = _with_palette(Image.frombytes("RGB", size, pixels.getvalue(), "raw", "RGBX"))
    png = folder / f"{name}.png"
    image.save(png, dpi=(figure.dpi, figure.dpi))
    figure.savefig(folder / f"{name}.pdf", dpi=300, metadata={"CreationDate": None})
    return png


def _with_palette(image: Image.Image) -> Image.Image:
    """A third of the size as a file. A sample of the pixels is enough to choose the colours."""
    sample = image.resize((image.width // 3, image.height // 3), Image.Resampling.NEAREST)
    palette = sample.quantize(128, Image.Quantize.MAXCOVERAGE)
    image, paper = (
        each.quantize(palette=palette, dither=Image.Dither.NONE)
        for each in (image, Image.new("RGB", (1, 1), "white"))
    )
    # The palette's colours are averages, which would tint the paper.
    levels, start = image.getpalette() or [], 3 * paper.tobytes()[0]
    levels[start : start + 3] = 255, 255, 255
    image.putpalette(levels)
    return image
