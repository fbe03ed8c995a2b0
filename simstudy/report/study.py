"""A study's report: its list of sections, the short ones among them, and its figures by name."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from simstudy.errors import InputError
from simstudy.report import headline, paper, writer
from simstudy.report.drawing import Sketch
from simstudy.report.panels import MOST_PANELS
from simstudy.report.plot import plot
from simstudy.report.sections import design, estimates, performance, region, sweeps
from simstudy.report.summary import Summary
from simstudy.report.table import MISSING, Table, by_method, column, joined, listed, span
from simstudy.writing import ReportFolder

_MOST_MESSAGES = 20
# The sections' figures, by how their names begin. They are listed here too, so that a user gets one
# without waiting for every table. A page that has reached its size leaves out the last first.
_FIGURES: dict[str, Callable[[Summary], Iterable[Sketch]]] = {
    "map": region.map_figures,
    "effects": region.effect_figures,
    "summary": sweeps.overview_figures,
    "nested_loop": sweeps.nested_figures,
    "msep": performance.msep_figures,
    "bias": estimates.bias_figures,
    "sweep": sweeps.sweep_figures,
    "selection": performance.selection_figures,
    "zip": estimates.zip_figures,
    "correlation": design.correlation_figures,
}
_OF_A_REGION = ("map", "effects", "correlation")  # the others take a condition for one point


def write_study(summary: Summary, output: Path) -> None:
    """Replace the report in `output`. Its title and reference are kept there for later ones."""
    of_conditions = (
        sweeps.section,
        performance.prediction,
        performance.selection,
        estimates.section,
        _beside_the_paper,
    )
    details = () if summary.region.is_sampled else of_conditions
    sections = (region.section, _opening, design.section, *details, _fits, _terms)
    blocks = [block for section in sections for block in section(summary)]
    blocks += (writer.csv_file(f"tables/{k}.csv", v, 6) for k, v in summary.tables().items())
    filters = {"Method": list(summary.cells["series"].unique()), "Condition": list(summary.designs)}
    with ReportFolder(output).replacing(summary.options.model_dump()) as draft:
        writer.Report(_title(summary), blocks, filters, list(_FIGURES)).write(draft)


class Figures(Mapping[str, Figure]):
    """A study's Matplotlib figures, named as their files. Each is drawn when first asked for."""

    def __init__(self, summary: Summary) -> None:
        self._summary = summary

    def plot(
        self,
        measure: str | Sequence[str],
        against: str | None = None,
        estimand: str | None = None,
        where: Mapping[str, Any] | None = None,
        facets: str | Sequence[str] = (),
    ) -> Figure:
        """One or more measures, named as in summary.csv, against the setting `against`.

        Without it, a nested-loop plot if settings are crossed, and else a row a condition.
        A rate without its transition, such as "fdr", is for illness.
        """
        return plot(self._summary, measure, against, estimand, where, facets)

    def bias(self, transition: str) -> Figure:
        """The figure `bias` for another transition: "0->2" or "1->2"."""
        for sketch in estimates.bias_figures(self._summary, transition, MOST_PANELS):
            return sketch.figure
        raise InputError(f"no true effect on transition={transition} was estimated")

    def caption(self, name: str) -> str:
        """The figure's caption in the report."""
        return self._sketches[name].caption

    def __getitem__(self, name: str) -> Figure:
        if name not in self:
            raise KeyError(f"no figure {name!r}; this study has {', '.join(self)}")
        return self._sketches[name].figure

    def __contains__(self, name: object) -> bool:
        return name in self._sketches

    def __iter__(self) -> Iterator[str]:
        return iter(self._sketches)

    def __len__(self) -> int:
        return len(self._sketches)

    def __repr__(self) -> str:
        return f"Figures({', '.join(self)})"

    @cached_property
    def _sketches(self) -> dict[str, Sketch]:
        summaries = self._summary.by_estimand or [self._summary]
        kinds = _OF_A_REGION if self._summary.region.is_sampled else _FIGURES
        found = (_FIGURES[kind](summary) for kind in kinds for summary in summaries)
        return {sketch.name: sketch for sketch in chain(*found)}


def _title(summary: Summary) -> str:
    """The user's, or else the study's question."""
    subject = "variable selection in " * summary.selects + "an illness-death model"
    subject = headline.study_subject(summary) if summary.has_target else subject
    return summary.options.title or f"A simulation study of {subject}"


def _opening(summary: Summary) -> Iterator[writer.Block]:
    yield writer.Element("section", list(_main_results(summary)), {"id": "summary"}, link="Summary")


def _main_results(summary: Summary) -> Iterator[writer.Block]:
    """The findings, one figure and one table: of the target if there is one."""
    fits, winners = summary.measures["fits"], headline.best_methods(summary)
    measures, note = headline.summary_table(summary), headline.summary_note(summary)
    if summary.asks_when:
        yield writer.heading(
            "Averages over the region" if summary.region.is_sampled else "Each condition"
        )
    yield writer.paragraph("There are no results to summarize yet." * summary.records.fits.empty)
    is_whole = (fits["n"] >= fits["requested"]).all() and summary.measures["failures"].empty
    warning = writer.paragraph(headline.completeness(summary) * (not is_whole), "warning")
    for place, about_one in enumerate(summary.by_estimand):
        yield from _target(about_one, None if place else warning, len(summary.by_estimand) > 1)
    if not summary.has_target:
        table = Table(measures, note, name="summary", scrolls=False)
        yield from (writer.paragraph(winners, "lead"), warning, _first_screen(summary, table))
    if summary.has_target and summary.headline():
        others = Table(measures, f"{winners} {note}", name="summary")
        yield writer.folded_table("the study's other measures", others)
    if summary.headline():
        bold = headline.summary_note(summary, "Bold")
        caption = _caption(summary, "Performance of the methods")
        yield from writer.manuscript("summary", headline.by_condition(measures, caption, bold))
    if len(summary.by_estimand) < 2:
        yield _differences(summary)


def _differences(summary: Summary) -> writer.Block:
    note = "A method minus the reference, on the replicates that both completed (MCSE)."
    table = Table(headline.difference_table(summary), note, name="paired", labels=3)
    return writer.folded_table(f"differences from {summary.reference_label}", table)


def _target(summary: Summary, warning: writer.Block, has_others: bool) -> Iterator[writer.Block]:
    """All about one estimand. Among others, it has a heading."""
    name, scale = headline.target_name(summary), headline.target_scale(summary)
    text, note = headline.target_table(summary), headline.target_note(summary)
    yield writer.heading(f"T{name[1:]} ({scale})") if has_others else None
    verdict = "" if summary.asks_when else headline.target_verdict(summary)
    yield from (writer.paragraph(verdict, "lead"), warning)
    yield _first_screen(summary, Table(text.copy(), note, name="target", scrolls=False))
    yield writer.folded_findings(target_findings(summary), len(summary.designs) > 1)
    yield None if summary.region.is_sampled else estimates.zip_plots(summary)
    yield _differences(summary) if has_others else None
    # The true effect is the same for all methods, so it goes in the condition's heading.
    text["Condition"] += " (true effect " + text.pop("True") + ")"
    table = headline.by_condition(text, _caption(summary, f"Estimates of {name}"), note)
    yield from writer.manuscript(f"target{summary.suffix}", table)


def _first_screen(summary: Summary, table: Table) -> writer.Block:
    figures = [] if summary.region.is_sampled else sweeps.overview_figures(summary)
    return writer.Element("div", [*figures, table], {"class": "first"})


def _caption(summary: Summary, default: str) -> str:
    """The user's title as a sentence, for the main table of a manuscript."""
    title = (summary.options.title or "").strip() or default
    return title if title[-1] in ".?!" else f"{title}."


def target_findings(summary: Summary) -> Iterator[str]:
    """A sentence for each method, on its estimates of the target."""
    table = summary.target
    for name, rows in table[table["n"] > 0].groupby("series", sort=False):
        null = rows["is_null"]
        parts = {
            "bias": span(rows["bias"], f"z.{summary.formats['bias'].digits}f"),
            "coverage": span(rows["coverage"], ".1%"),
            "type I error": span(rows.loc[null, "rejection"], ".1%"),
            "power": span(rows.loc[~null, "rejection"], ".1%"),
        }
        if known := [f"{measure} {text}" for measure, text in parts.items() if text != MISSING]:
            yield f"{name}: {listed(known)}."


def _beside_the_paper(summary: Summary) -> Iterator[writer.Block]:
    if (compared := summary.published).empty:
        return
    yield writer.heading("Beside the paper", "paper", link="Paper")
    departed = compared[compared["departures"] != ""].drop_duplicates(["series", "departures"])
    for settings, series in departed.groupby("departures", sort=False)["series"]:
        changes = settings.replace("=null", " at its default")
        text = joined(
            f"Not run quite as in the paper: {', '.join(series)}, with {changes}.",
            "grid=" in settings
            and "So the lambda grid differs from the paper's, which is equidistant; the default"
            " grid is log-spaced from each transition's largest useful lambda.",
        )
        yield writer.paragraph(text, "note")
    yield writer.folded_findings(
        paper.largest_differences(compared), False, "The largest differences"
    )
    tables = paper.published_tables(compared)
    for source, table in tables.items():
        yield writer.folded_table(f"ours beside the paper's {source}", table)
    yield from writer.manuscript("published", *tables.values())


def _fits(summary: Summary) -> Iterator[writer.Block]:
    seconds = summary.results.fits["cpu_seconds"].sum()
    yield writer.heading("Fits, failures and time", "failures", link="Fits")
    yield writer.paragraph(
        f"{headline.completeness(summary)} They took {seconds:,.0f} CPU-seconds in all."
    )
    if groups := headline.failures(summary).to_dict("records"):
        yield writer.folded("What went wrong", *_failures(groups))
    rows, each = summary.measures["fits"], summary.measures["replicates"]
    warned = each.dropna(subset="warnings").query("warnings != ''")["cell"].value_counts().to_dict()
    columns = {
        "Requested": rows["requested"],
        "Stored": rows["n"],
        "Failed": rows["failed"],
        "Not converged": rows["not_converged"],
        "With warnings": [warned.get(cell, "") for cell in rows["cell"]],
        "CPU-seconds a fit": column(rows, "cpu_seconds", 3),
    }
    if rows["cpu_seconds_ratio"].notna().any():
        columns[f"Ratio to {summary.reference_series}"] = column(rows, "cpu_seconds_ratio", 2)
    note = (
        "Mean (MCSE); a ratio is over the replicates that both methods completed. Each fit's values"
        " and warnings are in tables/replicates.csv."
    )
    yield writer.folded_table(
        "fits and their time", Table(by_method(rows, columns), note, name="fits")
    )


def _failures(groups: list[dict]) -> Iterator[writer.Block]:
    advice = writer.markup(
        "No replicate is redrawn. Each command below repeats one fit; put this report's folder in"
        " place of FOLDER. <code>tables/failures.csv</code> lists them all."
    )
    yield writer.paragraph(advice)
    for group in groups[:_MOST_MESSAGES]:
        series, what, condition, message = (
            group[k] for k in ("series", "what", "condition", "message")
        )
        message = message if len(message) <= 405 else f"{message[:397].rsplit(' ', 1)[0]}..."
        yield writer.paragraph(
            writer.markup("<b>{}</b>: {}, first in {}. {}", series, what, condition, message)
        )
        fit = f"cell={group['cell']} replicate={group['replicate']}"
        yield writer.code(f"simstudy replay output=FOLDER {fit}")
    if (others := len(groups) - _MOST_MESSAGES) > 0:
        yield writer.paragraph(f"{others} more messages are in the file.", "note")


def _terms(summary: Summary) -> Iterator[writer.Block]:
    yield writer.heading("Terms", "terms")
    yield writer.folded("Abbreviations and definitions", writer.prose("terms.html", study=summary))
