"""Write a study's report: tables, figures and one page."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from simstudy.report import design_tables, display
from simstudy.report.figures.correlation import correlation_figures
from simstudy.report.figures.msep import msep_figures
from simstudy.report.figures.selection import selection_figures
from simstudy.report.figures.sweep import sweep_figures
from simstudy.report.figures.zipplot import zip_figures
from simstudy.report.findings import completeness, findings
from simstudy.report.folder import replacing
from simstudy.report.naming import dagger_note
from simstudy.report.options import chosen_options
from simstudy.report.page import write_page
from simstudy.report.paper_layout import write_paper_tables
from simstudy.report.published.comparison import CITATION
from simstudy.report.spreadsheet import write_csv
from simstudy.report.style import journal_style, save_figure
from simstudy.report.tables import Summary, summarize
from simstudy.study.results import Results

# In order of their claim on the page's space.
_FIGURES = {
    "msep": msep_figures,
    "sweep": sweep_figures,
    "selection": selection_figures,
    "zip": zip_figures,
    "correlation": correlation_figures,
}
_MOST_IMAGE_BYTES = 1_500_000  # 2 MB once embedded


@dataclass(frozen=True)
class _Saved:
    topic: str
    png: Path
    caption: str
    embedded: bool


def read_summary(
    results: Results, output: Path | str, title: str | None = None, reference: str | None = None
) -> Summary:
    """Compute every measure. A setting that is None is the one of the last report in `output`."""
    options = chosen_options(results, Path(output), title, reference)
    return summarize(results, options.title or "", options.reference or "")


def write_report(
    results: Results, output: Path | str, title: str | None = None, reference: str | None = None
) -> Summary:
    """Write tables/, figures/ and report.html in `output`, replacing an earlier report.

    `title` and `reference` are kept for later reports; "" goes back to the default.
    """
    options = chosen_options(results, Path(output), title, reference)
    summary = summarize(results, options.title or "", options.reference or "")
    with replacing(Path(output), options.model_dump()) as draft, journal_style():
        for name, table in summary.tables().items():
            write_csv(table, draft / "tables" / f"{name}.csv", digits=6)
        write_paper_tables(summary, draft / "tables")
        _write_page(summary, list(_save_figures(summary, draft / "figures")), draft / "report.html")
    return summary


def _save_figures(summary: Summary, folder: Path) -> Iterator[_Saved]:
    size = 0
    for topic, draw in _FIGURES.items():
        for drawing in draw(summary):
            png = save_figure(drawing.figure, folder, drawing.name)
            size += png.stat().st_size
            yield _Saved(topic, png, drawing.caption, size <= _MOST_IMAGE_BYTES)


def _write_page(summary: Summary, figures: list[_Saved], path: Path) -> None:
    fits, published = summary.measures["fits"], summary.measures["published"]
    varying, constant = design_tables.split_constant(design_tables.conditions(summary))
    departed = published[published["departures"] != ""].drop_duplicates(["series", "departures"])
    write_page(
        "study.html",
        path,
        citation=CITATION,
        completeness=completeness(summary),
        troubled=(fits["n"] < fits["requested"]).any() or not summary.measures["failures"].empty,
        findings=findings(summary),
        swept=summary.results.swept,
        additions=dagger_note(summary.cells["series"]),
        compared=set(published["source"]),
        departures=departed.groupby("departures", sort=False)["series"].agg(", ".join).to_dict(),
        paper_scenarios=design_tables.paper_scenarios(summary),
        conditions=varying,
        constant=constant,
        effects=design_tables.effects(summary),
        methods=design_tables.methods(summary),
        events=display.events(summary),
        selection_rates=display.selection_rates(summary),
        msep=display.msep(summary),
        paired=display.paired(summary),
        intervals=display.intervals(summary),
        intervals_by_kind=display.intervals_by_kind(summary),
        coefficients=display.coefficients(summary),
        fits=display.fits(summary),
        failures=display.failures(summary).to_dict("records"),
        cpu_seconds=float(summary.results.fits["cpu_seconds"].sum()),
        figures=figures,
        versions=summary.results.manifest.get("versions", {}),
    )
