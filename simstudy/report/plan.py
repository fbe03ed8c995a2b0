"""A plan's answers: their tables, their warnings, a paragraph for a protocol, and the report."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from simstudy import __version__
from simstudy.model.freedom import Z95
from simstudy.report import naming
from simstudy.report.naming import setting_title
from simstudy.report.table import Table, joined
from simstudy.study.manifest import with_cells
from simstudy.study.planning import Aim, Answer
from simstudy.study.results import cell_table
from simstudy.study.search import CLEAR, Batch, excess, pooled
from simstudy.writing import ReportFolder

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LEVEL = 0.05
_MOST_PANELS = 12
_NOTHING = Batch(0, np.empty(0))
_TITLES = {
    "power": "power",
    "width": "mean width of the 95% interval",
    "coverage": "coverage of the 95% interval",
    "tpr": "true positive rate",
    "fpr": "false positive rate",
    "fdr": "false discovery rate",
    "exact": "chance of selecting exactly the true covariates",
    "msep": "mean MSEP",
}


@dataclass(frozen=True, eq=False)
class PlanSummary:
    """`cells` has a row for each of `answers`: its `settings`, `condition` and `series`."""

    answers: list[Answer]
    cells: pd.DataFrame
    settings: list[str]

    @classmethod
    def of(cls, answers: Sequence[Answer], output: Path) -> Self:
        """Conditions come in the order of a study's report, and methods as they were listed."""
        by_id = {answer.question.cell.id: answer for answer in answers}
        asked = [answer.question.cell for answer in answers]
        manifest = with_cells({"designs": {}, "cells": {}}, asked, output)
        cells, swept = cell_table(manifest, list(by_id), {c.design_id: c.design for c in asked})
        of_methods = [name for name in swept if name.startswith("method.")]
        cells["condition"] = naming.name_conditions(
            cells, [name for name in swept if name not in of_methods]
        )
        cells["series"] = naming.name_series(cells, of_methods)
        methods = pd.Index(dict.fromkeys(cell.method.name for cell in asked).keys())
        order = np.lexsort(
            (methods.get_indexer(cells["method"]), cells["condition"].factorize()[0])
        )
        cells = cells.iloc[order].reset_index(drop=True)
        settings = ["scenario", *swept, "method", "label"]
        return cls([by_id[cell] for cell in cells["cell"]], cells, settings)

    @property
    def aim(self) -> Aim:
        """What all the answers are to reach."""
        return self.answers[0].aim

    @property
    def solve(self) -> str:
        """The setting that is solved for."""
        return self.answers[0].question.solve

    @property
    def question(self) -> str:
        """Such as "subjects for a power of 80%"."""
        aim = measure_text(self.aim, self.aim.value)
        solved = setting_title(self.solve).lower().removeprefix("training ")
        return f"{solved} for a {measure_title(self.aim)} of {aim}"

    @property
    def names(self) -> list[str]:
        """Of each answer."""
        return (self.cells["condition"] + ", " + self.cells["series"]).tolist()

    def tables(self) -> dict[str, pd.DataFrame]:
        """The content of tables/."""
        keys = self.cells[self.settings]
        tried = pd.DataFrame(
            [
                (row, batch.value, len(batch.scores), batch.mean, batch.mcse)
                for row, answer in enumerate(self.answers)
                for batch in pooled(answer.search.batches)
            ],
            columns=["row", "value", "n", "mean", "mean_mcse"],
        ).set_index("row")
        return {
            "plan": keys.join(pd.DataFrame(map(_row, self.answers))),
            "search": keys.join(tried, how="inner").reset_index(drop=True),
        }

    def shown(self) -> pd.DataFrame:
        """The answers as text, without the columns that none of them has."""
        rows = [_shown_row(answer) for answer in self.answers]
        labels = self.cells[["condition", "series"]].set_axis(["Condition", "Method"], axis=1)
        columns = max(rows, key=len)
        return labels.join(pd.DataFrame(rows, columns=list(columns)).fillna(""))

    def warnings(self) -> list[str]:
        """Each with the name of its answer."""
        notes = (" ".join(warnings_of(answer)) for answer in self.answers)
        return [f"{name}: {note}" for name, note in zip(self.names, notes, strict=True) if note]

    def paragraphs(self) -> dict[str, str]:
        """By the name of each answer that was found."""
        pairs = zip(self.names, self.answers, strict=True)
        return {name: paragraph(answer) for name, answer in pairs if answer.cell}

    def text(self) -> str:
        """For a terminal."""
        table = self.shown().drop(columns=["Onsets", "Deaths"], errors="ignore")
        lines = [self.question, "", Table(table, headings=1).text()]
        if warnings := [f"Warning: {warning}" for warning in self.warnings()]:
            lines += ["", *warnings]
        return "\n".join(lines)


def write_plan(summary: PlanSummary, output: Path, title: str | None = None) -> Path:
    """Replace the report in `output`, and return the page's path."""
    from simstudy.report import drawing, writer  # a plan that is only printed needs no Matplotlib

    comes = ", and the type I error there, come" if summary.aim.measure == "power" else " comes"
    about_answers = (
        "The interval shows the Monte Carlo error alone: it takes the assumed model as true. What"
        f" is achieved at the answer{comes} from replicates that the search did not use. Onsets,"
        " diagnoses and deaths are the means in a cohort at the answer. MCSE: Monte Carlo standard"
        " error."
    )
    about_curves = joined(
        "Each dot is the mean of the replicates at one value, with its 95% Monte Carlo interval."
        " The dashed line is the aim. Each answer is marked on a bar that is its interval.",
        summary.cells["condition"].nunique() > _MOST_PANELS
        and f"The first {_MOST_PANELS} conditions are shown.",
    )
    protocol = [
        writer.folded(name, writer.paragraph(writer.markup("{}", text)), is_open=place == 0)
        for place, (name, text) in enumerate(summary.paragraphs().items())
    ]
    blocks: list[writer.Block] = [
        writer.heading("Answers"),
        Table(summary.shown(), about_answers),
        *(writer.paragraph(warning, "warning") for warning in summary.warnings()),
        writer.heading("Curves"),
        drawing.Sketch("plan", partial(draw_curves, summary), about_curves),
        writer.heading("For a protocol") if protocol else None,
        *protocol,
        *(writer.csv_file(f"tables/{k}.csv", table, 8) for k, table in summary.tables().items()),
    ]
    with ReportFolder(output).replacing() as draft:
        writer.Report(title or f"Planning a study: {summary.question}", blocks).write(draft)
    return output / "report.html"


def draw_curves(summary: PlanSummary) -> "Figure":
    """A panel for each of the first conditions, with the methods overlaid."""
    from simstudy.report import drawing, panels

    cells, aim, looks = summary.cells, summary.aim, panels.looks(summary.cells)
    conditions, title = list(cells["condition"].unique())[:_MOST_PANELS], measure_title(aim)
    with drawing.journal_style():
        figure, grid = panels.Sheet(
            panels.in_rows(conditions, 3),
            2.1,
            setting_title(summary.solve),
            title[0].upper() + title[1:],
            legend=panels.legend(looks, cells["series"]),
            left=0.5,
            gap=0.25,
            width=min(drawing.PAGE_WIDTH, 2.2 + 2.5 * len(conditions)),
        ).open()
        for panel, condition in zip(grid.flat, conditions, strict=False):
            panel.axhline(aim.value, color=drawing.GREY, linewidth=0.7, linestyle="--")
            for row, name in cells.loc[cells["condition"] == condition, "series"].items():
                _draw(panel, summary.answers[row], looks[name])
        tried = [batch.value for answer in summary.answers for batch in answer.search.batches]
        if summary.answers[0].question.axis.scale != "linear":
            grid[0, 0].set(xscale="log", xlim=(min(tried) / 1.08, max(tried) * 1.08))
            drawing.plain_log_ticks(grid[0, 0].xaxis, most=6)
        if aim.kind in ("binary", "share"):
            grid[0, 0].set_ylim(max(grid[0, 0].get_ylim()[0], -0.02), 1.02)
            grid[0, 0].yaxis.set_major_formatter("{x:.0%}")
    return figure


def _draw(panel: "Axes", answer: Answer, look: dict[str, Any]) -> None:
    solution, axis, colour = answer.search.solution, answer.question.axis, look["color"]
    batches = pooled(answer.search.batches)
    values, means = ([getattr(batch, name) for batch in batches] for name in ("value", "mean"))
    margins = [Z95 * batch.mcse for batch in batches]
    panel.errorbar(values, means, margins, fmt="o", color=colour, alpha=0.35, ms=2.5, lw=0.6)
    if curve := solution.curve:
        positions = np.linspace(curve.positions.min(), curve.positions.max(), 50)
        panel.plot(axis.value(positions), curve.mean(positions), color=colour)
    if solution.status == "found":
        ends = np.array([solution.lower, solution.upper])
        ends, aim = np.where(np.isnan(ends), [axis.low, axis.high], ends), answer.aim.value
        panel.plot(ends, [aim, aim], color=colour, linewidth=2.5, zorder=3)
        panel.plot(solution.value, aim, **look, markersize=6.5, zorder=4)


def _row(answer: Answer) -> dict[str, Any]:
    solution, events = answer.search.solution, answer.events
    row: dict[str, Any] = {"solve": answer.question.solve, "value": solution.value}
    row |= {"lower": solution.lower, "upper": solution.upper}
    batches = {
        "achieved": answer.confirmed or _NOTHING,
        "type_1_error": answer.type_1_error or _NOTHING,
        "bias": errors(answer.target),
        "null_bias": errors(answer.null),
    }
    for name, batch in batches.items():
        row |= {name: batch.mean, f"{name}_mcse": batch.mcse}
    return row | {
        "onsets": events.get("true_01", np.nan),
        "diagnoses": events.get("observed_01", np.nan),
        "deaths": events.get("observed_02", np.nan) + events.get("observed_12", np.nan),
        "fits": answer.fits,
        "failed": len(answer.failures),
        "status": solution.status,
        "warning": " ".join(warnings_of(answer)),
    }


def _shown_row(answer: Answer) -> dict[str, str]:
    row, aim, solve = _row(answer), answer.aim, answer.question.solve
    if not answer.cell:
        return {solve: "none", "Fits": f"{answer.fits:,}"}

    def with_mcse(name: str) -> str:
        value, mcse = (measure_text(aim, row[key]) for key in (name, f"{name}_mcse"))
        return value and f"{value} ({mcse.removesuffix('%')})"

    return {
        solve: value_text(answer, row["value"]),
        "95% interval": interval_text(answer),
        "Achieved (MCSE)": with_mcse("achieved"),
        **({"Type I error": with_mcse("type_1_error")} if aim.measure == "power" else {}),
        **{name.title(): f"{row[name]:,.0f}" for name in ("onsets", "diagnoses", "deaths", "fits")},
    }


def measure_title(aim: Aim) -> str:
    """Such as "power"."""
    return _TITLES.get(aim.measure, f"mean {aim.measure}")


def measure_text(aim: Aim, value: float) -> str:
    """A value of the aim's measure, as a percentage if it is a share."""
    if np.isnan(value):
        return ""
    is_share = aim.kind in ("binary", "share")
    return f"{100 * value:.1f}%".replace(".0%", "%") if is_share else f"{value:.3g}"


def value_text(answer: Answer, value: float) -> str:
    """A value of the setting that is solved for."""
    axis = answer.question.axis
    if axis.whole or abs(value) >= 1000:
        return f"{value:,.0f}"
    return f"{value:.4g}" if axis.scale == "ratio" else f"{value:.3g}"


def interval_text(answer: Answer) -> str:
    """The answer's Monte Carlo interval, which may be open on one side."""
    solution = answer.search.solution
    lower, upper = (value_text(answer, end) for end in (solution.lower, solution.upper))
    if np.isnan(solution.lower):
        return f"at most {upper}"
    return f"at least {lower}" if np.isnan(solution.upper) else f"{lower} to {upper}"


def errors(fits: pd.DataFrame | None) -> Batch:
    """The estimates of the target less its true value."""
    values = np.empty(0) if fits is None else (fits["estimate"] - fits["true"]).to_numpy(float)
    return Batch(0, values[np.isfinite(values)])


def warnings_of(answer: Answer) -> list[str]:
    """All that a reader should know before relying on the answer."""
    is_found = answer.search.solution.status == "found"
    notes = [*_of_the_answer(answer), *_of_bias(answer)] if is_found else [_no_answer(answer)]
    if failed := len(answer.failures):
        counted = "count as not rejecting" if answer.aim.measure == "power" else "are left out"
        notes.append(
            f"{failed:,} of {answer.fits:,} fits failed or did not converge, and {counted}. "
            f"The first said: {answer.failures[0]}"
        )
    return notes


def _no_answer(answer: Answer) -> str:
    aim, solve, batches = answer.aim, answer.question.solve, pooled(answer.search.batches)
    title, status = measure_title(aim), answer.search.solution.status
    if len(answer.failures) == answer.fits or status == "no values":
        return f"No answer: the fits gave no {title}."
    if aim.measure == "power" and not answer.has_intervals:
        return "No answer: no fit gave a standard error or an interval for the target."
    if status == "unconfirmed":
        check = answer.search.batches[-1]
        return (
            f"No answer: the search came to {value_text(answer, check.value)}, but new replicates "
            f"give a {title} of {measure_text(aim, check.mean)} there. It may jump with {solve}; "
            "if not, more replicates would settle it."
        )
    first, last = (
        f"{measure_text(aim, batch.mean)} at {value_text(answer, batch.value)}"
        for batch in (batches[0], batches[-1])
    )
    if status == "flat":
        mean = np.concatenate([batch.scores for batch in batches]).mean()
        span = " to ".join(value_text(answer, batches[end].value) for end in (0, -1))
        return (
            f"No answer: the {title} does not move measurably with {solve}. "
            f"From {span} it is about {measure_text(aim, mean)}."
        )
    nearest = min(batches, key=lambda batch: abs(excess(batch, aim.value, aim.kind)))
    if abs(excess(nearest, aim.value, aim.kind)) < 2:
        return (
            f"No answer: the {title} is {first} and {last}. It comes within Monte Carlo error of "
            f"the aim, at {value_text(answer, nearest.value)}, but does not clearly cross it."
        )
    return (
        f"No answer: an aim of {measure_text(aim, aim.value)} is not reached, for the {title} "
        f"stays {status} it. It is {first} and {last}. aim.range bounds the search."
    )


def _of_the_answer(answer: Answer) -> list[str]:
    aim, solution, notes = answer.aim, answer.search.solution, []
    axis = answer.question.axis
    width = np.ptp(axis.position(np.array([solution.lower, solution.upper]))) / 2
    usual = 1.5 * aim.precision * (2 if axis.scale == "linear" else 1)
    if not solution.is_precise and not width <= usual:
        notes.append(
            f"The answer is less precise than aim.precision={aim.precision:g} asks: "
            f"{interval_text(answer)}. More replicates would narrow it."
        )
    return notes


def _of_bias(answer: Answer) -> list[str]:
    from scipy.stats import binom

    notes, rejected = [], answer.type_1_error
    if rejected and binom.sf(rejected.scores.sum() - 1, len(rejected.scores), _LEVEL) < 0.005:
        notes.append(
            f"The type I error is {100 * rejected.mean:.1f}% and not 5%, so the power means little."
        )
    elif not rejected and answer.aim.measure == "power":
        notes.append("The type I error is unknown, since the generator cannot remove the effect.")
    for where, fits in (("with no effect", answer.null), ("at the answer", answer.target)):
        if abs((error := errors(fits)).mean) > CLEAR * error.mcse:
            scale = naming.estimand_words(answer.question.cell.estimands[0])[1]
            notes.append(
                f"The method is biased {where}: by {error.mean:+.3f} in the {scale} "
                f"(MCSE {error.mcse:.3f})."
            )
    return notes


def paragraph(answer: Answer) -> str:
    """For a protocol. It is built from the cell at the answer."""
    aim, cell, confirmed, events = answer.aim, answer.cell, answer.confirmed, answer.events
    assert cell and confirmed
    design, solve = cell.design, answer.question.solve
    value = value_text(answer, answer.search.solution.value)
    solved = {"n_train": f"{value} subjects", "target.ratio": f"a hazard ratio of {value}"}
    subjects = "" if solve == "n_train" else f" in {design.n_train:,} subjects"
    deaths = events["observed_02"] + events["observed_12"]
    record = cell.record(Path())
    method = record["method"]
    facts = design.facts.description
    sentences = [
        f"The study was planned by simulation, with simstudy {__version__}.",
        design.summary,
        f"The design was as follows. {'; '.join(f'{k}: {v}' for k, v in facts.items())}.",
        f"Each simulated cohort was analysed by {method['label']}.",
        naming.method_text({"method": method}, design),
        naming.baseline_text([record]),
        f"The aim was a {measure_title(aim)} of {measure_text(aim, aim.value)}{_object(answer)}.",
        f"It is reached with {solved.get(solve, f'{solve}={value}')}{subjects} "
        f"(95% Monte Carlo interval {interval_text(answer)}).",
        f"In {len(confirmed.scores):,} further cohorts the {measure_title(aim)} was "
        f"{measure_text(aim, confirmed.mean)} (Monte Carlo standard error "
        f"{measure_text(aim, confirmed.mcse)}).",
    ]
    if rejected := answer.type_1_error:
        sentences.append(
            f"In {len(rejected.scores):,} cohorts with no effect, the type I error was "
            f"{measure_text(aim, rejected.mean)} ({measure_text(aim, rejected.mcse)})."
        )
    sentences.append(
        f"Such a cohort is expected to have {events['true_01']:,.0f} onsets, "
        f"{events['observed_01']:,.0f} diagnoses and {deaths:,.0f} deaths."
    )
    return joined(*sentences, *_of_bias(answer))


def _object(answer: Answer) -> str:
    """What the measure is of."""
    aim, cell = answer.aim, answer.cell
    assert cell
    if aim.is_stored_score:
        return ""
    transition = naming.TRANSITION_NAMES[aim.transition(cell)]
    if aim.measure not in ("power", "width", "coverage"):
        return f" among the covariates of {transition}"
    (effect, scale), estimand = naming.estimand_words(cell.estimands[0]), cell.estimands[0]
    true = np.nan if answer.target is None else answer.target["true"].iloc[0]
    is_log = estimand.spec.built_in in ("log_ratio", "composite_ratio")
    if np.isfinite(true) and not (estimand.is_usual and answer.question.solve == "target.ratio"):
        effect += f", at a {scale.removeprefix('log ')} of {np.exp(true) if is_log else true:.3g}"
    test = ", in a two-sided test at the 5% level" if aim.measure == "power" else ""
    return (
        f"{', on the log scale,' if is_log and aim.measure == 'width' else ''} for {effect}{test}"
    )
