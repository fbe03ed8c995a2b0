"""A command's settings, printed from the manual's tables so that the two cannot differ."""

import re
from collections.abc import Iterator
from pathlib import Path
from textwrap import fill

_HERE = Path(__file__).parent
_WIDTH, _INDENT = 99, 26


def settings_of(verb: str) -> str:
    """Each section of docs/settings.md that is marked for this verb. A wheel carries that page."""
    page = next(filter(Path.exists, [_HERE / "settings.md", _HERE.parents[1] / "docs/settings.md"]))
    marked = r"^## ([^\n]+)\n<!-- help: ([^\n]+) -->\n(.*?)(?=^## |\Z)"
    sections = re.findall(marked, page.read_text("utf-8"), re.MULTILINE | re.DOTALL)
    return "".join(
        "\n".join([f"\n\n{title}:", *_lines(verb, text)])
        for title, verbs, text in sections
        if verb in verbs.split()
    )


def _lines(verb: str, text: str) -> Iterator[str]:
    plain = (
        re.sub(r"\[([^][]+)\]\([^)]+\)", r"\1", text)
        .replace("`", "")
        .replace("\N{MULTIPLICATION SIGN}", "*")
    )
    header, _, *rows = (line[1:-1].split("|") for line in plain.splitlines() if line[:1] == "|")
    column = int(header[1].strip() == f"in {verb}")
    if header[0].strip() == "in a study" and not column:
        yield "  (each follows method.NAME., as in method.reg_idm_ict.penalty=mcp)"
    for row in rows:
        name, default, meaning = row[column].strip(), row[-2].strip(), row[-1].strip()
        if len(name) > _INDENT - 4:
            yield f"  {name}"
        if name:
            first = f"  {name}" if len(name) <= _INDENT - 4 else ""
            text = meaning if default == "none" else f"{meaning} [{default}]"
            yield fill(
                text, _WIDTH, initial_indent=f"{first:{_INDENT}}", subsequent_indent=" " * _INDENT
            )
