"""A figure as SVG for the page, in which each mark names its method and condition.

The page fades the marks that its reader has not chosen. They are the same Matplotlib artists as in
the PNG and the PDF.
"""

import json
import re
from io import BytesIO
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

_MOST_SINGLE_MARKS = 1000  # beyond this, a method's marks in a panel stay together
_DECIMALS = re.compile(r"(?<=\.\d\d)\d+")


def tag(artist: Artist, rows: pd.DataFrame, each: bool = False) -> None:
    """Say that it shows these rows. With `each`, it is a line with equally many points a row."""
    if "series" in rows and "condition" in rows:
        pairs = list(zip(rows["series"].tolist(), rows["condition"].tolist(), strict=True))
        vars(artist)["_shows"] = pairs if each else list(dict.fromkeys(pairs)), each


def tagged_svg(figure: Figure, name: str) -> str:
    """An `<svg>` element, or "" if nothing is tagged. It alters the figure, so save that first."""
    tagged = [one for axes in figure.axes for one in axes.get_children() if "_shows" in vars(one)]
    if not tagged:
        return ""
    count = sum(len(vars(one)["_shows"][0]) for one in tagged)
    shown: dict[str | None, list[tuple[str, str]]] = {}
    for artist in tagged:
        pairs, each = vars(artist)["_shows"]
        parts = [(artist, pairs)]
        if each and len(pairs) > 1 and count <= _MOST_SINGLE_MARKS and isinstance(artist, Line2D):
            parts = list(zip(_split(artist, len(pairs)), ([pair] for pair in pairs), strict=True))
        for part, own in parts:
            part.set_gid(f"mark{len(shown)}")
            shown[part.get_gid()] = own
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
        element[:] = [one for one in element if not one.tag.endswith(("}metadata", "}style"))]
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
