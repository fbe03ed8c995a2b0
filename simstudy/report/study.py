"""Write a study's report: tables, figures and one page."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from simstudy.report.figures._svg import tagged_svg
from simstudy.report.figures.catalog import TOPICS
from simstudy.report.figures.panels import Sketch
from simstudy.report.figures.style import journal_style, save_figure
from simstudy.report.folder import replacing
from simstudy.report.options import chosen_options
from simstudy.report.study_page import SavedFigure, write_study_page
from simstudy.report.tables.manuscript import write_paper_tables
from simstudy.report.tables.spreadsheet import write_csv
from simstudy.report.tables.summary import Summary, summarize
from simstudy.report.text.ademp import design_markdown
from simstudy.report.text.reproduce import recipe_of
from simstudy.study.store.results import Results


def read_summary(
    results: Results, output: Path | str, title: str | None = None, reference: str | None = None
) -> Summary:
    """Compute every measure. A setting that is None is the one of the last report in `output`."""
    options = chosen_options(results, Path(output), title, reference)
    return summarize(results, options.title or "", options.reference or "")


@contextmanager
def _collecting_seldom() -> Iterator[None]:
    """Drawing makes so many objects that searching them for garbage would take a tenth of it."""
    usual = gc.get_threshold()
    gc.set_threshold(100_000, 2)
    try:
        yield
    finally:
        gc.set_threshold(*usual)


@_collecting_seldom()
def write_report(
    results: Results, output: Path | str, title: str | None = None, reference: str | None = None
) -> Summary:
    """Write tables/, figures/ and report.html in `output`, replacing an earlier report.

    `title` and `reference` are kept for later reports; "" goes back to the default.
    """
    options = chosen_options(results, Path(output), title, reference)
    summary = summarize(results, options.title or "", options.reference or "")
    recipe = recipe_of(results, options)
    with replacing(Path(output), options.model_dump()) as draft, journal_style():
        for name, table in summary.tables().items():
            write_csv(table, draft / "tables" / f"{name}.csv", digits=6)
        write_paper_tables(summary, draft / "tables")
        (draft / "tables" / "design.md").write_text(design_markdown(summary, recipe), "utf-8")
        figures = [
            _saved(topic, sketch, draft / "figures")
            for topic, sketches in TOPICS.items()
            for sketch in sketches(summary)
        ]
        write_study_page(summary, figures, recipe, draft)
    return summary


def _saved(topic: str, sketch: Sketch, folder: Path) -> SavedFigure:
    figure = sketch.draw()
    png = save_figure(figure, folder, sketch.name)
    return SavedFigure(topic, png, sketch.caption, svg=tagged_svg(figure, sketch.name))
