"""The one writer of reports: for a study, a plan, a fit and a validation.

A report is a list of sections. A section is a function that yields blocks, in the page's order:

    def visits(summary):
        yield heading("Visits")
        yield paragraph("Each subject is seen at least once.")
        yield Table(counts, "Visits by condition.")
        yield Sketch("visits", draw_counts, "The same as bars.")
        yield csv_file("tables/visits.csv", counts)

The writer saves each figure and file, and puts all into report.html, which needs no other file.
"""

from base64 import b64encode
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape
from PIL import Image

from simstudy.report.drawing import Sketch, drawing_all
from simstudy.report.naming import TRANSITION_NAMES, arrows
from simstudy.report.table import Table, abridged, write_csv

_SCREEN_SCALE = 0.6  # so that a figure's text is about as large as a table's
_MOST_FILE_BYTES = 100_000
_MOST_IMAGE_BYTES = 5_000_000  # about 6 MB once embedded
_LONG_TABLE, _MOST_FINDINGS = 60, 20
_MEDIA = {".png": "image/png", ".pdf": "application/pdf", ".csv": "text/csv"}

# Text is escaped unless it is Markup. None stands for a block that this report lacks.
Block: TypeAlias = "Element | Table | Sketch | File | str | None"


@dataclass(frozen=True)
class Element:
    """An HTML element around blocks. `link` names it in the bar at the top of a study's page."""

    tag: str
    children: Sequence[Block]
    attributes: Mapping[str, str | None] = field(default_factory=dict)
    link: str = ""


class File(NamedTuple):
    """A file of the report, by its path in the folder. The page offers it for download."""

    name: str
    write: Callable[[Path], object]


def heading(title: str, anchor: str | None = None, link: str = "") -> Element:
    """The start of a section. With an `anchor`, the bar links to it, by `link` or else `title`."""
    return Element("h2", [title], {"id": anchor}, link or title if anchor else "")


def paragraph(text: str, style: str | None = None) -> Element | None:
    """Nothing, if there is no text. The `style` may be "lead", "note" or "warning"."""
    return Element("p", [text], {"class": style}) if text else None


def bullets(items: Iterable[str]) -> Element:
    """A list."""
    return Element("ul", [Element("li", [item]) for item in items])


def code(text: str, anchor: str | None = None) -> Element:
    """A command, exactly as it is typed."""
    return Element("pre", [escape(text)], {"id": anchor})


def markup(template: str, *values: object) -> Markup:
    """HTML, whose {} are filled with the escaped values."""
    return Markup(template).format(*values)


def prose(template: str, **values: object) -> Markup:
    """A longer text, from templates/."""
    return Markup(_environment().get_template(template).render(values))


def folded(title: str, *blocks: Block, is_open: bool = False, style: str | None = None) -> Element:
    """Blocks that the reader unfolds by their title."""
    attributes = {"class": style, "open": "" if is_open else None}
    return Element("details", [Element("summary", [escape(title)]), *blocks], attributes)


def folded_table(title: str, table: Table) -> Element | None:
    """Nothing, if it has no rows. A long one stays folded on paper."""
    style = "optional" if len(table.cells) > _LONG_TABLE else None
    return folded(f"Table: {title}", table, style=style) if len(table.cells) else None


def folded_figures(title: str, sketches: Iterable[Sketch]) -> Element | None:
    """Nothing, if there are none."""
    figures = list(sketches)
    return folded(f"Figure{'s' * (len(figures) > 1)}: {title}", *figures) if figures else None


def folded_findings(
    sentences: Iterable[str], has_ranges: bool, title: str = "Findings in words"
) -> Element | None:
    """A sentence for each method, with ranges if the study has several conditions."""
    shown = abridged(sentences, _MOST_FINDINGS, "The other {} methods are in the tables.")
    note = paragraph("A range spans the study's conditions." * has_ranges, "note")
    return folded(title, bullets(shown), note) if shown else None


def csv_file(name: str, frame: pd.DataFrame | None, digits: int | None = None) -> File | None:
    """Nothing, if there is no table."""
    return None if frame is None else File(name, partial(write_csv, frame, digits=digits))


def text_file(name: str, text: Callable[[], str]) -> File:
    """A file whose text is not composed until it is written."""
    return File(name, lambda path: path.write_text(text(), "utf-8"))


def manuscript(name: str, *tables: Table) -> Iterator[File]:
    """Those of the tables that have rows, as tables/NAME.tex and tables/NAME.md."""
    if filled := [table for table in tables if len(table.cells)]:
        preamble = "% Needs \\usepackage{booktabs,longtable}\n"
        yield text_file(
            f"tables/{name}.tex", lambda: preamble + "\n".join(map(Table.latex, filled))
        )
        yield text_file(f"tables/{name}.md", lambda: "\n".join(map(Table.markdown, filled)))


class _Picture(NamedTuple):
    png: Path
    svg: str  # empty if the figure has no marks to fade


@dataclass(frozen=True)
class Report:
    """The blocks of all sections.

    Attributes:
        title: That of the page. Without one, only the files and figures are written.
        blocks: In the page's order.
        filters: For a study, the names under "Method" and "Condition" that its reader chooses
            among. Such a page has a bar, tables that sort, and a limit on its size.
        figure_order: How the names of figures begin, from the most important on. Those that come
            last are the first to be left off a page that has reached its size.
    """

    title: str | None
    blocks: Sequence[Block]
    filters: Mapping[str, Sequence[str]] = field(default_factory=dict)
    figure_order: Sequence[str] = ()

    def sketches(self) -> list[Sketch]:
        """The figures, in `figure_order`."""
        starts = [*self.figure_order, ""]
        return sorted(
            (block for block in _walk(self.blocks) if isinstance(block, Sketch)),
            key=lambda sketch: [sketch.name.startswith(start) for start in starts].index(True),
        )

    def write(self, folder: Path) -> None:
        """Write the files, figures/ and report.html in a folder from `ReportFolder.replacing`."""
        files = {folder / b.name: b.write for b in _walk(self.blocks) if isinstance(b, File)}
        pictures, size, sketches = {}, 0, self.sketches()
        with drawing_all(sketches, folder / "figures") as svgs:
            for path, write in files.items():
                path.parent.mkdir(exist_ok=True)
                write(path)
        for name in (sketch.name for sketch in sketches):
            png = folder / "figures" / f"{name}.png"
            size += len(svgs[name]) + png.stat().st_size + png.with_suffix(".pdf").stat().st_size
            if size <= _MOST_IMAGE_BYTES or not self.filters:
                pictures[name] = _Picture(png, svgs[name])
        if self.title is not None:
            links = [b for b in _walk(self.blocks) if isinstance(b, Element) and b.link]
            page = prose(
                "page.html", report=self, links=links, pictures=pictures, files=sorted(files)
            )
            (folder / "report.html").write_text(page, encoding="utf-8")


def worded(value: Any) -> Any:
    """A transition by its name, and within other text with a true arrow. Markup stays as it is."""
    if not isinstance(value, str) or isinstance(value, Markup):
        return value
    return TRANSITION_NAMES[value].capitalize() if value in TRANSITION_NAMES else arrows(value)


def _walk(blocks: Iterable[Block]) -> Iterator[Block]:
    for block in blocks:
        yield block
        yield from _walk(block.children if isinstance(block, Element) else ())


def _environment() -> Environment:
    loader = PackageLoader("simstudy.report")
    spacing: dict[str, Any] = {"trim_blocks": True, "lstrip_blocks": True}
    environment = Environment(loader=loader, autoescape=True, undefined=StrictUndefined, **spacing)
    environment.globals["long_table"] = _LONG_TABLE
    environment.filters |= {"embedded": _embedded, "width": _width, "worded": worded}
    environment.tests["small"] = lambda file: file.stat().st_size <= _MOST_FILE_BYTES
    environment.tests["a"] = lambda block, kind: type(block).__name__ == kind
    return environment


def _embedded(file: Path) -> str:
    media = _MEDIA.get(file.suffix, "text/plain;charset=utf-8")
    return f"data:{media};base64," + b64encode(file.read_bytes()).decode()


def _width(png: Path) -> int:
    with Image.open(png) as image:
        return round(image.width * _SCREEN_SCALE)
