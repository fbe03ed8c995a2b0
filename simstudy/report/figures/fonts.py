"""The figures' font: DejaVu Sans, which ships with Matplotlib and so looks the same everywhere.

Embedding it in a PDF means parsing its 6,000 glyphs, which takes longer than drawing the figure.
So a copy with only the common letters is kept in Matplotlib's cache, and tried first.
"""

from functools import cache
from io import BytesIO
from pathlib import Path

import matplotlib
from fontTools import subset
from fontTools.ttLib import TTFont
from matplotlib.font_manager import FontEntry, fontManager

from simstudy.writing import write_atomically

_WHOLE, _SHORT = "DejaVu Sans", "DejaVu Sans Short"
_LETTERS = [*range(0x20, 0x100), *map(ord, "→†…λβ\N{MINUS SIGN}\N{EN DASH}")]


@cache
def font_families() -> list[str]:
    """The value for Matplotlib's `font.family`."""
    for name, weight in (("DejaVuSans.ttf", 400), ("DejaVuSans-Bold.ttf", 700)):
        path = Path(matplotlib.get_cachedir(), f"simstudy-{matplotlib.__version__}-{name}")
        try:
            if not path.exists():
                write_atomically(path, _shortened(name))
        except OSError:
            return [_WHOLE]
        entry = FontEntry(fname=str(path), name=_SHORT, weight=weight, size="scalable")
        fontManager.ttflist.append(entry)
    return [_SHORT, _WHOLE]


def _shortened(name: str) -> bytes:
    options = subset.Options(glyph_names=True, legacy_kern=True, notdef_outline=True)
    options.drop_tables += ["GPOS", "GSUB", "GDEF", "MATH", "FFTM"]
    subsetter, content = subset.Subsetter(options), BytesIO()
    subsetter.populate(unicodes=_LETTERS)
    path = Path(matplotlib.get_data_path(), "fonts", "ttf", name)
    with TTFont(path, recalcTimestamp=False) as font:
        subsetter.subset(font)
        font.save(content)
    return content.getvalue()
