"""One self-contained HTML page from a template that extends `base.html`."""

from base64 import b64encode
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined
from PIL import Image

from simstudy.report.naming import TRANSITION_NAMES, arrows

_SCREEN_SCALE = 0.6  # so that a figure's text is about as large as a table's
_MOST_FILE_BYTES = 100_000
_MEDIA = {".png": "image/png", ".pdf": "application/pdf", ".csv": "text/csv"}


def write_page(template: str, path: Path, **context: object) -> None:
    """Render `templates/<template>`; every value in `context` is escaped.

    `files` in the context are paths that the page ends by offering for download. It holds the
    small ones itself, and names the others.
    """
    environment = Environment(
        loader=PackageLoader("simstudy.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"embedded": _embedded, "width": _width, "worded": _worded}
    environment.tests["small"] = lambda file: file.stat().st_size <= _MOST_FILE_BYTES
    page = environment.get_template(template).render({"files": ()} | context)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(page, encoding="utf-8")


def _embedded(file: Path) -> str:
    media = _MEDIA.get(file.suffix, "text/plain;charset=utf-8")
    return f"data:{media};base64," + b64encode(file.read_bytes()).decode()


def _width(png: Path) -> int:
    with Image.open(png) as image:
        return round(image.width * _SCREEN_SCALE)


def _worded(value: object) -> object:
    """A transition by its name, and within other text with a true arrow."""
    if not isinstance(value, str):
        return value
    return TRANSITION_NAMES[value].capitalize() if value in TRANSITION_NAMES else arrows(value)
