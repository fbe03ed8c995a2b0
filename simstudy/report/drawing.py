"""The look of every figure, and how one is saved: as PNG and PDF, and as SVG for a page."""

import gc
import json
import logging
import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache, cached_property
from io import BytesIO
from math import log10
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Literal
from xml.etree import ElementTree

import matplotlib.style
import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.font_manager import FontEntry, fontManager
from matplotlib.lines import Line2D
from matplotlib.rcsetup import cycler
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator
from PIL import Image

from simstudy.model.compiled import usable_cores
from simstudy.writing import write_atomically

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
_FONT, _SHORT_FONT = "DejaVu Sans", "DejaVu Sans Short"
_LETTERS = [*range(0x20, 0x100), *map(ord, "→†…λβ\N{MINUS SIGN}\N{EN DASH}")]
_MOST_SINGLE_MARKS = 1000  # beyond this, a method's marks in a panel stay together
_MOST_DRAWERS = 4  # processes
_DECIMALS = re.compile(r"(?<=\.\d\d)\d+")


@dataclass(frozen=True, eq=False)
class Sketch:
    """A figure that is not drawn until it is needed. `draw` is called in `journal_style`."""

    name: str
    draw: Callable[[], Figure]
    caption: str

    @cached_property
    def figure(self) -> Figure:
        """The figure, with its ticks made, so that it keeps its style wherever it is saved."""
        with journal_style():
            figure = self.draw()
            figure.draw_without_rendering()
        return figure


@contextmanager
def journal_style() -> Iterator[None]:
    """Make and save figures inside this; the caller's matplotlib settings are left as they were."""
    style = _STYLE | {"font.family": _font_families()}
    with matplotlib.style.context(["default", style]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


class _JournalFigure(Figure):
    """Keeps its kind of font when a user saves it, and shows in a notebook without pyplot."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        # fontTools logs each step of embedding a font, which a Hydra application would print.
        embedding = logging.getLogger("fontTools.subset")
        level = embedding.level
        embedding.setLevel(logging.WARNING)
        try:
            with matplotlib.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
                super().savefig(*arguments, **options)
        finally:
            embedding.setLevel(level)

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


@contextmanager
def drawing_all(sketches: Sequence[Sketch], folder: Path) -> Iterator[dict[str, str]]:
    """Save these figures. After the block, the dict has each one's `tagged_svg`, by name.

    Where forking is safe, copies of this process draw on the other cores from the start. If one of
    them fails, its figure is drawn again here, so that the error is raised as usual.
    """
    with journal_style(), _collecting_seldom(), TemporaryDirectory() as scratch:
        done = {sketch.name: Path(scratch, f"{sketch.name}.svg") for sketch in sketches}

        def draw(sketch: Sketch) -> None:
            save_figure(figure := sketch.draw(), folder, sketch.name)
            write_atomically(done[sketch.name], tagged_svg(figure, sketch.name).encode())

        def draw_unclaimed() -> None:
            for sketch in sketches:
                try:
                    Path(scratch, sketch.name).mkdir()
                except FileExistsError:
                    continue
                draw(sketch)

        svgs: dict[str, str] = {}
        with _in_copies(draw_unclaimed, min(len(sketches), usable_cores(), _MOST_DRAWERS) - 1):
            yield svgs
            draw_unclaimed()
        for sketch in sketches:
            if not done[sketch.name].exists():
                draw(sketch)
            svgs[sketch.name] = done[sketch.name].read_bytes().decode()


@contextmanager
def _collecting_seldom() -> Iterator[None]:
    """Drawing makes so many objects that searching them for garbage would take a tenth of it."""
    usual = gc.get_threshold()
    gc.set_threshold(max(usual[0], 100_000), max(usual[1], 2))
    try:
        yield
    finally:
        gc.set_threshold(*usual)


@contextmanager
def _in_copies(work: Callable[[], None], count: int) -> Iterator[None]:
    """Have up to `count` forks do the `work`, and wait for them at the block's end.

    There may be none, and their errors are lost, so the caller must do what is left undone.
    """
    pids = []
    try:
        for _ in range(count if sys.platform == "linux" and threading.active_count() == 1 else 0):
            with suppress(OSError), warnings.catch_warnings(action="ignore"):  # of idle C threads
                if pid := os.fork():
                    pids.append(pid)
                    continue
                try:
                    work()
                finally:
                    os._exit(0)
        yield
    except BaseException:
        for pid in pids:
            os.kill(pid, signal.SIGKILL)
        raise
    finally:
        for pid in pids:
            with suppress(ChildProcessError):
                os.waitpid(pid, 0)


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


@cache
def _font_families() -> list[str]:
    """DejaVu Sans, which ships with Matplotlib and so looks the same everywhere.

    Embedding it in a PDF means parsing its 6,000 glyphs, which takes longer than drawing the
    figure. So a copy with only the common letters is kept in Matplotlib's cache, and tried first.
    """
    for name, weight in (("DejaVuSans.ttf", 400), ("DejaVuSans-Bold.ttf", 700)):
        path = Path(matplotlib.get_cachedir(), f"simstudy-{matplotlib.__version__}-{name}")
        try:
            if not path.exists():
                write_atomically(path, _shortened(name))
        except OSError:
            return [_FONT]
        entry = FontEntry(fname=str(path), name=_SHORT_FONT, weight=weight, size="scalable")
        fontManager.ttflist.append(entry)
    return [_SHORT_FONT, _FONT]


def _shortened(name: str) -> bytes:
    from fontTools import subset, ttLib  # slow to import, and needed once on a machine

    options = subset.Options(glyph_names=True, legacy_kern=True, notdef_outline=True)
    options.drop_tables += ["GPOS", "GSUB", "GDEF", "MATH", "FFTM"]
    subsetter, content = subset.Subsetter(options), BytesIO()
    subsetter.populate(unicodes=_LETTERS)
    path = Path(matplotlib.get_data_path(), "fonts", "ttf", name)
    with ttLib.TTFont(path, recalcTimestamp=False) as font:
        subsetter.subset(font)
        font.save(content)
    return content.getvalue()


def tag(artist: Artist, rows: pd.DataFrame, each: bool = False) -> None:
    """Note which methods and conditions an artist shows, so that a page can fade the others.

    With `each`, the artist is a line with equally many points for each of the rows.
    """
    if "series" in rows and "condition" in rows:
        pairs = list(zip(rows["series"].tolist(), rows["condition"].tolist(), strict=True))
        vars(artist)["_shows"] = pairs if each else list(dict.fromkeys(pairs)), each


def tagged_svg(figure: Figure, name: str) -> str:
    """An `<svg>` element, or "" if nothing is tagged. It alters the figure, so save that first."""
    tagged = [
        mark for axes in figure.axes for mark in axes.get_children() if "_shows" in vars(mark)
    ]
    if not tagged:
        return ""
    count = sum(len(vars(mark)["_shows"][0]) for mark in tagged)
    shown: dict[str | None, list[tuple[str, str]]] = {}
    for artist in tagged:
        pairs, each = vars(artist)["_shows"]
        parts = [(artist, pairs)]
        if each and len(pairs) > 1 and count <= _MOST_SINGLE_MARKS and isinstance(artist, Line2D):
            parts = list(zip(_split(artist, len(pairs)), ([pair] for pair in pairs), strict=True))
        for part, part_pairs in parts:
            part.set_gid(f"mark{len(shown)}")
            shown[part.get_gid()] = part_pairs
    content = BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": name}):
        figure.savefig(content, format="svg", metadata={"Date": None})
    return _inline(ElementTree.fromstring(content.getvalue()), shown)


def _split(line: Line2D, count: int) -> list[Artist]:
    """Replace a line by `count` equal parts of it."""
    parts: list[Artist] = []
    assert line.axes
    for points in np.split(np.asarray(line.get_xydata()), count):
        part = Line2D(*points.T, markevery=line.get_markevery(), zorder=line.get_zorder())
        part.update_from(line)
        parts.append(line.axes.add_artist(part))
    line.remove()
    return parts


def _inline(root: ElementTree.Element, shown: dict[str | None, list[tuple[str, str]]]) -> str:
    """Without what would clash with the page or with its other figures: styles and groups' ids."""
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
        element.attrib = {key.rpartition("}")[2]: value for key, value in element.attrib.items()}
        element[:] = [kid for kid in element if not kid.tag.endswith(("}metadata", "}style"))]
        element.tail = None
        element.text = element.text if element.tag in ("text", "tspan") else None
        for key in {"d", "x", "y"} & element.attrib.keys():
            element.set(key, " ".join(_DECIMALS.sub("", element.attrib[key]).split()))
        if "style" in element.attrib:  # the page's style sheet names the font
            element.set("style", re.sub(r"font-family: [^;]*;? ?", "", element.attrib["style"]))
        if element.tag == "g" and (pairs := shown.get(element.attrib.pop("id", None))):
            for key, names in zip(("method", "condition"), zip(*pairs, strict=True), strict=True):
                element.set(f"data-{key}", json.dumps([*dict.fromkeys(names)], ensure_ascii=False))
    root.attrib = {"viewBox": root.attrib["viewBox"]}
    return ElementTree.tostring(root, "unicode")
