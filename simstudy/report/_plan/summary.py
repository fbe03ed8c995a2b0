"""A plan's answers as tables and as text."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from simstudy.report._plan import wording
from simstudy.report._words import setting_title
from simstudy.report.naming import name_conditions, name_series
from simstudy.study.planning.aim import Aim, Batch, pooled
from simstudy.study.planning.answers import Answer
from simstudy.study.store.manifest import with_cells
from simstudy.study.store.results import cell_table

_NOTHING = Batch(0, np.empty(0))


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
        own = [name for name in swept if name.startswith("method.")]
        cells["condition"] = name_conditions(cells, [name for name in swept if name not in own])
        cells["series"] = name_series(cells, own)
        methods = pd.Index(dict.fromkeys(cell.method.name for cell in asked).keys())
        order = np.lexsort(
            (methods.get_indexer(cells["method"]), cells["condition"].factorize()[0])
        )
        cells = cells.iloc[order].reset_index(drop=True)
        settings = ["scenario", *swept, "method", "label"]
        return cls([by_id[cell] for cell in cells["cell"]], cells, settings)

    @property
    def aim(self) -> Aim:
        return self.answers[0].aim

    @property
    def solve(self) -> str:
        return self.answers[0].question.solve

    @property
    def question(self) -> str:
        """Such as "subjects for a power of 80%"."""
        aim = wording.measure_text(self.aim, self.aim.value)
        solved = setting_title(self.solve).lower().removeprefix("training ")
        return f"{solved} for a {wording.measure_title(self.aim)} of {aim}"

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
        notes = (" ".join(wording.warnings_of(answer)) for answer in self.answers)
        return [f"{name}: {note}" for name, note in zip(self.names, notes, strict=True) if note]

    def paragraphs(self) -> dict[str, str]:
        """By the name of each answer that was found."""
        pairs = zip(self.names, self.answers, strict=True)
        return {name: wording.paragraph(answer) for name, answer in pairs if answer.cell}

    def text(self) -> str:
        """For a terminal."""
        table = self.shown().drop(columns=["Onsets", "Deaths"], errors="ignore")
        lines = [self.question, "", table.to_string(index=False)]
        if warnings := [f"Warning: {warning}" for warning in self.warnings()]:
            lines += ["", *warnings]
        return "\n".join(lines)


def _row(answer: Answer) -> dict[str, Any]:
    solution, events = answer.search.solution, answer.events
    row: dict[str, Any] = {"solve": answer.question.solve, "value": solution.value}
    row |= {"lower": solution.lower, "upper": solution.upper}
    batches = {
        "achieved": answer.confirmed or _NOTHING,
        "type_1_error": answer.type_1_error or _NOTHING,
        "bias": wording.errors(answer.target),
        "null_bias": wording.errors(answer.null),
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
        "warning": " ".join(wording.warnings_of(answer)),
    }


def _shown_row(answer: Answer) -> dict[str, str]:
    row, aim, solve = _row(answer), answer.aim, answer.question.solve
    if not answer.cell:
        return {solve: "none", "Fits": f"{answer.fits:,}"}

    def with_mcse(name: str) -> str:
        value, mcse = (wording.measure_text(aim, row[key]) for key in (name, f"{name}_mcse"))
        return value and f"{value} ({mcse.removesuffix('%')})"

    return {
        solve: wording.value_text(answer, row["value"]),
        "95% interval": wording.interval_text(answer),
        "Achieved (MCSE)": with_mcse("achieved"),
        **({"Type I error": with_mcse("type_1_error")} if aim.measure == "power" else {}),
        **{name.title(): f"{row[name]:,.0f}" for name in ("onsets", "diagnoses", "deaths", "fits")},
    }
