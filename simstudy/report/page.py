"""One self-contained HTML page from a template that extends `base.html`."""

from base64 import b64encode
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined
from PIL import Image

_SCREEN_SCALE = 0.6  # so that a figure's text is about as large as a table's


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
    page = environment.get_template(template).render(**context)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(page, encoding="utf-8")


def _embedded(png: Path) -> str:
    return "data:image/png;base64," + b64encode(png.read_bytes()).decode()


def _width(png: Path) -> int:
    with Image.open(png) as image:
        return round(image.width * _SCREEN_SCALE)
