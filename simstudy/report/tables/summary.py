"""All the measures of a study, and the tables that they make."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from simstudy.measures import comparison
from simstudy.measures.comparison import (
    event_counts,
    failures,
    fit_counts,
    msep,
    paired_differences,
    replicate_values,
)
from simstudy.measures.estimation import (
    coefficient_performance,
    intervals_after_selection,
    selection_frequency,
    selection_rates,
    target_performance,
)
from simstudy.measures.records import (
    RATES,
    TARGET_MEASURES,
    Records,
    join_records,
    margin,
    short_name,
)
from simstudy.report._selecting import selecting_cells
from simstudy.report.formats import Format, measure_formats
from simstudy.report.naming import arrange, condition_settings, covariate_labels, usual_values
from simstudy.report.options import reference_method
from simstudy.report.published.comparison import beside_published
from simstudy.report.published.settings import is_paper_study
from simstudy.simulate.design import Design
from simstudy.study.store.results import Results

_NAMES = ["condition", "series", "method"]


class _Tables(dict[str, pd.DataFrame]):
    """Lists the tables that a study asks for. The others, which released programs may read in
    any study, are still given by name.
    """

    def __init__(self, tables: dict[str, pd.DataFrame], listed: list[str]) -> None:
        super().__init__({name: tables[name] for name in listed})
        self._all = tables

    def __missing__(self, name: str) -> pd.DataFrame:
        return self._all[name]


@dataclass(frozen=True, eq=False)
class Summary:
    """All that a report is made from.

    `measures` maps a table's name to its rows, in reading order. Each row names its `cell`,
    `condition`, `series` and `method`. A row about the data rather than a method has the first
    cell of its condition, and no series or method.
    """

    results: Results
    records: Records
    measures: dict[str, pd.DataFrame]
    title: str = ""
    reference: str = ""
    """The name of the method that the others are compared with."""
    performance: pd.DataFrame = field(default_factory=pd.DataFrame)
    """A row for each cell, with its names, and each `measure` of `formats`: n, mean, mcse, best."""
    of_paper: bool = False
    """Whether this is a study of the paper's scenarios and methods."""
    selects: bool = field(default=True, kw_only=True)
    """Whether some method chooses among the covariates."""

    @property
    def has_target(self) -> bool:
        """Whether the study is about one effect."""
        return not self.records.targets.empty

    @property
    def predicts(self) -> bool:
        """Whether the study measured the MSEP."""
        return "msep" in self.records.ideals

    @property
    def reference_label(self) -> str:
        """The label of the method that the others are compared with."""
        return self.cells.loc[self.cells["method"] == self.reference, "label"].iloc[0]

    def asks(self, table: str) -> bool:
        """Whether the table of that name answers a question of this study."""
        wanted = {
            "target": self.has_target,
            "measures": bool(self.records.ideals),
            "msep": self.predicts,
            "selection_rates": self.selects,
            "selection_frequency": self.selects,
            "intervals": self.selects or not self.has_target,
            "published": not self.has_target,
        }
        return wanted.get(table, True)

    @property
    def cells(self) -> pd.DataFrame:
        """Indexed by cell, in reading order."""
        return self.records.cells

    @cached_property
    def designs(self) -> dict[str, Design]:
        """By condition."""
        pairs = self.cells[["condition", "design"]].to_numpy()
        return {condition: self.results.designs[design] for condition, design in pairs}

    @cached_property
    def formats(self) -> dict[str, Format]:
        """How each measure is titled and written."""
        named = self.results.measures.items()
        labels = [one.label for name, one in named if name != "msep" or self.predicts]
        return measure_formats(self.records, labels)

    @cached_property
    def transition(self) -> str:
        """The one whose selection is summarized: illness, unless no method models it."""
        return min(min(modelled) for modelled in self.cells["transitions"])

    @cached_property
    def usual(self) -> dict[str, object]:
        """The settings from which the conditions depart a few at a time; empty for a grid."""
        return usual_values(self.cells, condition_settings(self.results))

    def headline(self) -> list[str]:
        """The measures of the summary table. A target's have a table of their own."""
        rates = [short_name(rate, self.transition) for rate in RATES if self.selects]
        pooled = [] if self.has_target else ["relative_bias_01", "coverage"]
        return [*self.records.ideals, *rates, *pooled]

    def leading(self) -> list[str]:
        """The main measures, which the first figure shows. Those without values are left out."""
        rates = [short_name(rate, self.transition) for rate in ("tpr", "fdr")]
        wanted = [
            *list(self.records.ideals)[:2],
            *(rates if self.selects else ["relative_bias_01"]),
        ]
        wanted = ["bias", "coverage", "rejection"] if self.has_target else [*wanted, "coverage"]
        return [name for name in wanted if not self.points([name]).empty]

    def points(self, measures: Sequence[str]) -> pd.DataFrame:
        """The finite rows of `performance` for `measures`, with their interval's half `margin`."""
        table = self.performance
        table = table[table["measure"].isin(measures) & np.isfinite(table["mean"])]
        return table.assign(margin=margin(table["mcse"], table["n"]))

    def covariate_labels(self, rows: pd.DataFrame) -> pd.Series:
        """For each row's `covariate`: its name, or its number if it has no name of its own."""
        labels = {condition: covariate_labels(design) for condition, design in self.designs.items()}
        return _looked_up(labels, rows)

    def tables(self) -> dict[str, pd.DataFrame]:
        """The measures as the CSV files hold them, with a column for each swept setting."""
        tables = {name: self._with_settings(name, rows) for name, rows in self.measures.items()}
        return _Tables(tables, list(filter(self.asks, tables)))

    def _with_settings(self, name: str, rows: pd.DataFrame) -> pd.DataFrame:
        swept = self.results.swept
        table = self.cells.loc[rows["cell"], ["scenario", *swept, "method", "label"]].reset_index()
        values = rows.drop(columns=["cell", *_NAMES])
        if (about_data := rows["method"].isna()).any():
            for column in table.columns.difference(["scenario", *condition_settings(self.results)]):
                table[column] = table[column].mask(about_data)
        if name == "events":
            return table[["scenario", *swept]].join(values)
        if name == "replicates":  # rsimsum takes one column for the methods
            typed = self.cells.loc[rows["cell"], ["_condition", "_series"]].set_axis(rows.index)
            values["condition"] = typed["_condition"]
            values["series"] = typed["_series"].str.replace("†", "")
        if name == "paired":
            labels = dict(self.cells[["series", "_series"]].to_numpy())
            values["reference_label"] = values["reference_label"].replace(labels)
        if "covariate" in rows:
            names = {condition: design.names for condition, design in self.designs.items()}
            values = values.assign(covariate_name=_looked_up(names, rows))
        return table.drop(columns="cell").join(values).join(table["cell"])


def summarize(results: Results, title: str = "", reference: str = "") -> Summary:
    """Compute every measure. `reference` names the method that the others are compared with."""
    of_paper = is_paper_study(results)
    cells = arrange(results, of_paper)
    records = join_records(results, cells)
    selecting, has_target = selecting_cells(results, records), not records.targets.empty
    rated = selecting if selecting or has_target else list(cells.index)
    records = replace(records, rates=records.rates[records.rates["cell"].isin(rated)])
    chosen = reference_method(reference, dict(cells[["method", "label"]].to_numpy()))
    paired = paired_differences(records, chosen if reference else "")
    intervals, performance = intervals_after_selection(records), comparison.performance(records)
    target = target_performance(records, chosen)
    if has_target:  # its own bias and coverage take the place of those pooled over covariates
        pooled = performance["measure"].isin(["relative_bias_01", "coverage"])
        performance = performance[~pooled & performance.groupby("measure")["n"].transform("any")]
    # Times differ from run to run, so one table alone holds them.
    timeless = performance[performance["measure"] != "cpu_seconds"]
    asked = timeless[timeless["measure"].isin(list(records.ideals))]
    conditions = cells.drop_duplicates("condition")["design"].reset_index()
    measures = {
        **({"target": target} if has_target else {}),
        "summary": _side_by_side(results, records, timeless, target),
        "measures": asked.drop(columns="best"),
        "events": conditions.merge(event_counts(results, cells), on="design"),
        "selection_rates": selection_rates(records).query("cell in @rated"),
        "selection_frequency": selection_frequency(records).query("cell in @rated"),
        "msep": msep(records, paired),
        "fits": fit_counts(results, cells, paired, chosen),
        "paired": paired[paired["measure"] != "cpu_seconds"],
        "coefficients": coefficient_performance(records),
        "intervals": intervals,
        "replicates": replicate_values(results, records),
        "failures": failures(results),
    }
    names = cells[_NAMES].reset_index().astype(str)
    measures = {name: names.merge(rows.astype({"cell": str})) for name, rows in measures.items()}
    measures["events"] = measures["events"].assign(series=None, method=None)
    measures["published"] = beside_published(results, cells, measures)
    performance = names.merge(
        pd.concat([*_of_target(target), performance, *_of_intervals(intervals)])
    )
    return Summary(
        results, records, measures, title, chosen, performance, of_paper, selects=bool(selecting)
    )


def _side_by_side(
    results: Results, records: Records, performance: pd.DataFrame, target: pd.DataFrame
) -> pd.DataFrame:
    """A row a cell. `note` says why a measure has no meaning, if one has none."""
    cells = records.cells
    columns = {"n": records.fits["cell"].value_counts().reindex(cells.index, fill_value=0)}
    if not target.empty:
        columns |= dict(target.set_index("cell").drop(columns="n").items())
    for name, rows in performance.set_index("cell").groupby("measure", sort=False):
        columns |= {name: rows["mean"], f"{name}_mcse": rows["mcse"], f"{name}_best": rows["best"]}
    notes = cells["design"].map({key: one.no_estimand for key, one in results.designs.items()})
    return pd.DataFrame(columns | {"note": notes}, cells.index).reset_index()


def _of_target(target: pd.DataFrame) -> list[pd.DataFrame]:
    """Its measures as rows of `performance`, with rejection also as type I error or power."""
    if target.empty:
        return []
    null = target["true"] == 0
    sources = {name: (target, name) for name in TARGET_MEASURES}
    sources |= {"type_i_error": (target[null], "rejection"), "power": (target[~null], "rejection")}
    return [
        rows[["cell", "n"]].assign(
            measure=name, mean=rows[column], mcse=rows[f"{column}_mcse"], best=False
        )
        for name, (rows, column) in sources.items()
    ]


def _of_intervals(intervals: pd.DataFrame) -> list[pd.DataFrame]:
    """Width and power, as rows of `performance`."""
    pooled = intervals[(intervals["transition"] == "all") & (intervals["fits"] == "all")]
    parts = []
    for name, covariates in (("median_width", "all"), ("overall_power", "true")):
        rows = pooled[pooled["covariates"] == covariates]
        values = {"mean": rows[name], "mcse": rows[f"{name}_mcse"], "best": False}
        parts.append(rows[["cell", "n"]].assign(measure=name, **values))
    return parts


def _looked_up(names: Mapping[str, Sequence[str]], rows: pd.DataFrame) -> pd.Series:
    pairs = zip(rows["condition"].tolist(), rows["covariate"].tolist(), strict=True)
    return pd.Series([names[condition][number - 1] for condition, number in pairs], rows.index, str)
