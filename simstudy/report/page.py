"""One self-contained HTML page from a template that extends `base.html`."""

from base64 import b64encode
from pathlib import Path

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from PIL import Image

from simstudy.report.tables.spreadsheet import csv_text

_SCREEN_SCALE = 0.6  # so that a figure's text is about as large as a table's
_MOST_CSV_BYTES = 40_000


def write_page(template: str, path: Path, **context: object) -> None:
    """Render `templates/<template>`; every value in `context` is escaped."""
    environment = Environment(
        loader=PackageLoader("simstudy.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["embedded"] = _embedded
    environment.filters["width"] = _width
    environment.filters["download"] = _download
    page = environment.get_template(template).render(**context)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(page, encoding="utf-8")


def _embedded(png: Path) -> str:
    return "data:image/png;base64," + b64encode(png.read_bytes()).decode()


def _download(shown: pd.DataFrame, file: Path) -> tuple[str, str]:
    """The name and address of a table's CSV file or, if there is no small one, of what is shown."""
    if file.is_file() and file.stat().st_size <= _MOST_CSV_BYTES:
        name, content = file.name, file.read_bytes()
    else:
        name, content = f"{file.stem}_shown.csv", csv_text(shown).encode("utf-8-sig")
    return name, "data:text/csv;base64," + b64encode(content).decode()


def _width(png: Path) -> int:
    with Image.open(png) as image:
        return round(image.width * _SCREEN_SCALE)
