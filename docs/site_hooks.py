"""What MkDocs needs beyond docs/: the README, changelog and notebook, results, and formulas."""

import html
import json
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
RESULT = re.compile(r"\]\((?:\.\./)?(results/[^)#]+)")
BESIDE = re.compile(r"\]\(([\w/]+\.csv)\)")  # a table that a result's own page links to
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files: Files, config: Any) -> Files:
    """Add the pages that are made from other files, and the results that any page links to."""
    readme = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    changelog = (ROOT / "CHANGELOG.md").read_text("utf-8")
    made = {"index.md": readme, "changelog.md": changelog, "tutorial.md": _tutorial()}
    for name, text in made.items():
        files.append(File.generated(config, name, content=text))
    pages = files.documentation_pages()
    linked = {path for page in pages for path in RESULT.findall(page.content_string)}
    for page in [Path(path) for path in linked if path.endswith(".md")]:
        beside = BESIDE.findall((ROOT / page).read_text("utf-8"))
        linked |= {(page.parent / path).as_posix() for path in beside}
    for path in sorted(linked):
        file = File.generated(config, path, abs_src_path=str(ROOT / path))
        file.inclusion = type(file.inclusion).NOT_IN_NAV
        files.append(file)
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """In the site, results/ is beside the pages."""
    return RESULT.sub(r"](\1", markdown)


def on_page_content(content: str, **_: Any) -> str:
    """Formulas become MathML, which a browser draws without a script or a network."""
    display = {"span": "inline", "div": "block"}
    return FORMULA.sub(lambda m: convert(html.unescape(m[2]), display=display[m[1]]), content)


def _tutorial() -> str:
    cells = json.loads((ROOT / "docs" / "tutorial.ipynb").read_bytes())["cells"]
    texts = [(cell["cell_type"], "".join(cell["source"])) for cell in cells]
    blocks = [f"```python\n{text}\n```" if kind == "code" else text for kind, text in texts]
    return "\n\n".join(
        [blocks[0], "[Download this page as a notebook](tutorial.ipynb).", *blocks[1:]]
    )
