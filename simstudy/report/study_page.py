"""report.html of a study."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from pathlib import Path

from simstudy.report.page import write_page
from simstudy.report.tables import display, side_by_side
from simstudy.report.tables._target import target_note, target_table
from simstudy.report.tables.design import conditions, effects, in_words, methods, split_constant
from simstudy.report.tables.summary import Summary
from simstudy.report.text import ademp
from simstudy.report.text._headline import target_verdict
from simstudy.report.text.findings import completeness, findings, winners
from simstudy.report.text.reproduce import Recipe

_MOST_IMAGE_BYTES = 5_000_000  # about 6 MB once embedded


@dataclass(frozen=True)
class SavedFigure:
    """A figure's file, and the part of the page that it belongs to."""

    topic: str
    png: Path
    caption: str
    svg: str = field(default="", kw_only=True, repr=False)
    """The same figure with marks that follow the reader's choice, if it has any."""


def write_study_page(
    summary: Summary, figures: Sequence[SavedFigure], recipe: Recipe, folder: Path
) -> None:
    """Write report.html in `folder`, which holds the tables. It embeds the `figures` that fit."""
    fits, published = summary.measures["fits"], summary.measures["published"]
    published = published[: None if summary.of_paper else 0]
    departed = published[published["departures"] != ""].drop_duplicates(["series", "departures"])
    varying, constant = split_constant(conditions(summary))
    sizes = accumulate(
        len(one.svg) + one.png.stat().st_size + one.png.with_suffix(".pdf").stat().st_size
        for one in figures
    )
    target = summary.has_target and {
        "table": target_table(summary),
        "note": target_note(summary),
        "verdict": target_verdict(summary),
    }
    write_page(
        "study.html",
        folder / "report.html",
        files=sorted(folder.glob("tables/*")),
        title=summary.title or side_by_side.default_title(summary),
        condition_names=list(summary.designs),
        method_names=list(summary.cells["series"].unique()),
        reference=summary.reference_label,
        selects=summary.selects,
        predicts=summary.predicts,
        pools=summary.asks("intervals"),
        target=target,
        completeness=completeness(summary),
        troubled=(fits["n"] < fits["requested"]).any() or not summary.measures["failures"].empty,
        winners=winners(summary) if summary.headline() else "",
        summary=side_by_side.summary_table(summary),
        summary_note=side_by_side.summary_note(summary),
        differences=side_by_side.difference_table(summary),
        empty_notes=side_by_side.empty_notes(summary),
        findings=findings(summary),
        design=ademp.paragraphs(summary),
        recipe=recipe,
        compared=set(published["source"]),
        departures=departed.groupby("departures", sort=False)["series"].agg(", ".join).to_dict(),
        conditions=varying,
        constant=in_words(constant),
        effects=effects(summary),
        methods=methods(summary),
        events=display.events(summary),
        selection_rates=display.selection_rates(summary),
        msep=display.msep(summary),
        intervals=display.intervals(summary),
        intervals_by_kind=display.intervals_by_kind(summary),
        coefficients=display.coefficients(summary),
        fits=display.fits(summary),
        failures=display.failures(summary).to_dict("records"),
        cpu_seconds=float(summary.results.fits["cpu_seconds"].sum()),
        figures=figures,
        embedded=figures[: sum(size <= _MOST_IMAGE_BYTES for size in sizes)],
    )
