"""All the measures of a study, from which its tables, figures and sentences are made."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd

from simstudy.errors import InputError
from simstudy.measures import summaries
from simstudy.measures.montecarlo import margin
from simstudy.measures.records import (
    EFFECT,
    MEANS,
    RATES,
    TARGET_MEASURES,
    Records,
    failures,
    join_records,
    replicate_values,
    short_name,
)
from simstudy.measures.summaries import IDEALS, ORACLE, PROPOSED
from simstudy.report import naming
from simstudy.report.paper import beside_published, is_paper_study
from simstudy.report.surfaces import Region, Response
from simstudy.report.table import MSEP_SCALE, column
from simstudy.settings import Settings, checked
from simstudy.simulate.design import Design
from simstudy.study.estimands import Estimand
from simstudy.study.results import Results
from simstudy.writing import ReportFolder

_NAMES = ["condition", "series", "method"]
_MOST_MAPPED = 6  # of the measures that a study asked for
OF_ONE_POINT = ("empirical_se", "model_se", "bias_eliminated_coverage", "relative_precision")
RATE_TITLES = dict(zip(RATES, ("TPR", "FPR", "FDR", "Exact"), strict=True))


class ReportOptions(Settings):
    """A report's settings. None keeps what the folder's last report used, and "" is the default."""

    title: str | None = None
    """The page's title. By default it is the last report's; an empty value restores the usual."""
    reference: str | None = None
    """The method that the others are compared with, by default `reg_idm_ict`. It is kept too."""


def chosen_options(
    results: Results, output: Path, title: str | None, reference: str | None
) -> ReportOptions:
    """The given settings, else the saved ones. A saved reference lapses with its method."""
    asked = checked(ReportOptions, {"title": title, "reference": reference}, "report")
    saved = ReportFolder(output).settings()
    if saved.get("reference") not in {*results.cells["method"], *results.cells["label"]}:
        saved.pop("reference", None)
    return checked(ReportOptions, saved | asked.model_dump(exclude_none=True), "report")


def reference_method(reference: str | None, labels: Mapping[str, str]) -> str:
    """The name of the method that `reference` names or labels; `labels` is by name.

    By default it is the paper's method, or else the first that is not the oracle.
    """
    if not reference:
        return min(labels, key=lambda name: (name != PROPOSED, name == ORACLE))
    if reference in labels:
        return reference
    named = [name for name, label in labels.items() if label == reference]
    if len(named) != 1:
        raise InputError(
            f"report.reference={reference} is not one of the methods; "
            f"choose from {', '.join(labels)}"
        )
    return named[0]


@dataclass(frozen=True)
class Format:
    """How one measure is shown.

    `ideal` is its best value: -inf if lower is better, inf if higher is, and None if neither.
    A table multiplies it by `scale`. A `share` lies from 0 to 1, and `log` asks for a log axis.
    """

    title: str
    ideal: float | None
    digits: int = 3
    scale: int = 1
    share: bool = False
    log: bool = False

    @property
    def heading(self) -> str:
        """The title with its unit in a table."""
        units = {1: "", 100: " (%)"}
        return self.title + units.get(self.scale, f" \N{MULTIPLICATION SIGN}{self.scale:,}")

    def texts(self, rows: pd.DataFrame, name: str) -> list[str]:
        """The column `name` of the rows as "value (MCSE)", in the unit of `heading`."""
        return column(rows, name, self.digits, self.scale)


@dataclass(frozen=True, eq=False)
class Summary:
    """All that a study's report is made from.

    Attributes:
        results: What the store holds.
        records: The same, joined to the truth.
        options: The title and the reference, as they were asked for.
        measures: Each table's rows in reading order, with their `cell`, `condition`, `series` and
            `method`. A row about the data has its condition's first cell, and no series or method.
        performance: A row for each cell and each `measure` of `formats`, with n, mean, mcse, best.
        reference: The name of the method that the others are compared with.
        of_paper: Whether this is a study of the paper's scenarios and methods.
        selects: Whether some method chooses among the covariates.
        estimand: The name of the one that `target`, `points` and `formats` are about.
    """

    results: Results
    records: Records
    options: ReportOptions
    measures: dict[str, pd.DataFrame]
    performance: pd.DataFrame
    reference: str
    of_paper: bool
    selects: bool
    estimand: str

    @property
    def cells(self) -> pd.DataFrame:
        """Indexed by cell, in reading order."""
        return self.records.cells

    @cached_property
    def designs(self) -> dict[str, Design]:
        """By condition."""
        pairs = self.cells[["condition", "design"]].to_numpy()
        return {condition: self.results.designs[design] for condition, design in pairs}

    @property
    def has_target(self) -> bool:
        """Whether the study is about one effect."""
        return not self.records.targets.empty

    @cached_property
    def by_estimand(self) -> list["Summary"]:
        """The same summary about each estimand in turn."""
        names = self.records.targets["estimand"].unique()
        return [self if name == self.estimand else replace(self, estimand=name) for name in names]

    def of_estimand(self, name: str | None) -> "Summary":
        """The summary about the estimand that a user names; by default this one."""
        about = {each.estimand: each for each in self.by_estimand}
        return self if name is None else about[naming.among(list(about), [name], "estimand")]

    @cached_property
    def region(self) -> Region:
        """The measures as functions of the settings."""
        return Region(self.results, self.records, self.estimand)

    @property
    def asks_when(self) -> bool:
        """Whether the settings are sampled, or are too many to read their effects off a table."""
        region = self.region
        return region.is_sampled or (len(region.swept or ()) > 2 and not region.obstacle)

    def mapped(self) -> list[str]:
        """The measures whose surfaces the report shows."""
        if self.region.obstacle:
            return []
        asked = [] if self.suffix else [*self.records.ideals][:_MOST_MAPPED]
        failures = ["failure"] * (len(self.measures["failures"]) > 0.002 * len(self.results.fits))
        measures = dict.fromkeys([*self.leading(), *asked, *failures])
        return [
            name for name in measures if name in self.region.values and self.region.fitted(name)
        ]

    @property
    def ranked_by(self) -> str:
        """The measure by which one method is said to overtake another; empty if there is none."""
        names = ["mse"] if self.has_target else [*self.records.ideals, *self.leading()]
        ranked = (name for name in self.measured(names) if np.isinf(self.formats[name].ideal or 0))
        return next(ranked, "")

    def differences(self) -> dict[str, Response]:
        """By series, the surface of that measure minus the reference's. No benchmark has one."""
        if self.region.obstacle or not self.ranked_by:
            return {}
        rivals = self.cells.loc[~self.cells["_benchmark"], "series"]
        return self.region.fitted(self.ranked_by, self.reference_series, rivals.unique())

    @property
    def suffix(self) -> str:
        """What the names of an estimand's figures and files end in; nothing for the first."""
        names = list(self.records.targets["estimand"].unique())
        if self.estimand not in names[1:]:
            return ""
        words = [
            re.sub(r"\W+", "_", name.lower(), flags=re.ASCII).strip("_")[:60] for name in names
        ]
        word = words[place := names.index(self.estimand)]
        return f"_{word}" if words.count(word) == 1 else f"_{word}_{place + 1}"

    @cached_property
    def target(self) -> pd.DataFrame:
        """The estimand's rows of the table "target"."""
        return self.about(self.measures["target"])

    @cached_property
    def estimands(self) -> dict[str, Estimand]:
        """The estimand in each cell that has it."""
        return {
            cell: estimand
            for cell, design in self.cells["design"].items()
            for estimand in self.results.estimands[design]
            if estimand.name == self.estimand
        }

    def about(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Without the rows of other estimands."""
        return rows[rows["estimand"].isin([self.estimand, ""])]

    @property
    def predicts(self) -> bool:
        """Whether the study measured the MSEP."""
        return "msep" in self.records.ideals

    @property
    def pools(self) -> bool:
        """Whether the intervals of all covariates are of interest, and not only the target's."""
        return self.selects or not self.has_target

    @property
    def reference_label(self) -> str:
        """The label of the method that the others are compared with."""
        return self.cells.loc[self.cells["method"] == self.reference, "label"].iloc[0]

    @property
    def reference_series(self) -> str:
        """Its name as a series: the first, if its settings are swept."""
        return self.cells.loc[self.cells["method"] == self.reference, "series"].iloc[0]

    @property
    def published(self) -> pd.DataFrame:
        """The paper's values beside ours. Only a study of the paper shows any."""
        return self.measures["published"][: None if self.of_paper else 0]

    @cached_property
    def formats(self) -> dict[str, Format]:
        """How each measure is titled and written."""
        named = self.results.measures.items()
        labels = [measure.label for name, measure in named if name != "msep" or self.predicts]
        return _formats(self.records, labels) | (_target_formats(self) if self.has_target else {})

    @cached_property
    def transition(self) -> str:
        """The one whose selection is summarized: illness, unless no method models it."""
        return min(chain(*self.cells["transitions"]), default="0->1")

    @cached_property
    def usual(self) -> dict[str, object]:
        """The settings from which the conditions depart a few at a time; empty for a grid."""
        return naming.usual_values(self.cells, naming.condition_settings(self.results))

    def headline(self) -> list[str]:
        """The measures of the summary table. A target's have a table of their own."""
        rates = [short_name(rate, self.transition) for rate in RATES if self.selects]
        pooled = [] if self.has_target else ["relative_bias_01", "coverage"]
        names = [*self.records.ideals, *rates, *pooled]
        return [name for name in names if f"{name}_best" in self.measures["summary"]]

    def leading(self) -> list[str]:
        """The main measures, which the first figure shows."""
        if self.has_target:
            return self.measured(["bias", "coverage", "rejection"])
        rates = [short_name(rate, self.transition) for rate in ("tpr", "fdr")]
        middle = rates if self.selects else ["relative_bias_01"]
        return self.measured([*list(self.records.ideals)[:2], *middle, "coverage"])

    def measured(self, measures: Sequence[str]) -> list[str]:
        """Those of the measures that have a value."""
        present = set(self.points(measures)["measure"])
        return [name for name in measures if name in present]

    def points(self, measures: Sequence[str]) -> pd.DataFrame:
        """The finite rows of `performance` for `measures`, with their interval's half `margin`."""
        table = self.about(self.performance)
        table = table[table["measure"].isin(measures) & np.isfinite(table["mean"])]
        return table.assign(margin=margin(table["mcse"], table["n"]))

    def against_reference(self) -> pd.DataFrame:
        """The paired differences from the reference method; from its first cell if it is swept."""
        pairs = self.about(self.measures["paired"])
        pairs = pairs[pairs["reference"] == self.reference]
        return pairs.drop_duplicates(["cell", "measure", "transition"])

    def covariate_labels(self, rows: pd.DataFrame) -> pd.Series:
        """For each row's `covariate`: its name, or its number if it has no name of its own."""
        return _looked_up({c: naming.covariate_labels(d) for c, d in self.designs.items()}, rows)

    def tables(self) -> dict[str, pd.DataFrame]:
        """The tables that answer this study's question, as its CSV files hold them."""
        wanted = {
            "measures": bool(self.records.ideals),
            "msep": self.predicts,
            "selection_rates": self.selects,
            "selection_frequency": self.selects and not self.region.is_sampled,
            "coefficients": not self.region.is_sampled,  # these two need one truth for all fits
            "intervals": self.pools,
            "published": not (self.has_target or self.region.is_sampled),
        }
        shown = (name for name in self.measures if wanted.get(name, True))
        return {name: self._with_settings(name) for name in shown} | self._surface_tables()

    def _surface_tables(self) -> dict[str, pd.DataFrame]:
        tables: dict[str, list[pd.DataFrame]] = {}
        for view in (view for view in self.by_estimand or [self] if view.asks_when):
            parts = {(measure, ""): view.region.fitted(measure) for measure in view.mapped()}
            parts[view.ranked_by, view.reference_series] = view.differences()
            for surface in (view.region.named(*key, parts[key]) for key in parts if parts[key]):
                estimand = view.estimand if surface.measure in MEANS else ""
                about = {"estimand": estimand} if view.has_target else {}
                tables.setdefault("factors", []).append(surface.factors.assign(**about))
                tables.setdefault("surfaces", []).append(surface.checks.assign(**about))
        return {name: pd.concat(parts, ignore_index=True) for name, parts in tables.items()}

    def _with_settings(self, name: str) -> pd.DataFrame:
        """A table with a column for each swept setting, in place of the names of its rows."""
        rows, swept = self.measures[name], self.results.swept
        table = self.cells.loc[rows["cell"], ["scenario", *swept, "method", "label"]].reset_index()
        values = rows.drop(columns=["cell", *_NAMES])
        if (about_data := rows["method"].isna()).any():
            shared = ["scenario", *naming.condition_settings(self.results)]
            for setting in table.columns.difference(shared):
                table[setting] = table[setting].mask(about_data)
        if name == "events":
            return table[["scenario", *swept]].join(values)
        if name == "replicates":  # rsimsum takes one column for the methods
            typed = self.cells.loc[rows["cell"], ["_condition", "_series"]].set_axis(rows.index)
            values["condition"] = typed["_condition"]
            values["series"] = typed["_series"].str.replace(naming.DAGGER, "")
            for setting in values.columns.intersection(swept):  # it is sampled in only some cells
                table[setting] = values.pop(setting).astype(object).combine_first(table[setting])
        if name == "paired" and not self.has_target:
            del values["estimand"]
        if name == "paired":
            labels = dict(self.cells[["series", "_series"]].to_numpy())
            values["reference_label"] = values["reference_label"].replace(labels)
        if "covariate" in rows:
            names = {condition: design.names for condition, design in self.designs.items()}
            values = values.assign(covariate_name=_looked_up(names, rows))
        return table.drop(columns="cell").join(values).join(table["cell"])


def summarize(results: Results, options: ReportOptions | None = None) -> Summary:
    """Compute every measure."""
    options, of_paper = options or ReportOptions(), is_paper_study(results)
    cells = naming.arrange(results, of_paper)
    records = join_records(results, cells)
    selecting, has_target = _selecting_cells(results, records), not records.targets.empty
    rated = selecting if selecting or has_target else list(cells.index)
    records = replace(records, rates=records.rates[records.rates["cell"].isin(rated)])
    reference = reference_method(options.reference, dict(cells[["method", "label"]].to_numpy()))
    paired = summaries.paired_differences(records, reference if options.reference else "")
    intervals = summaries.intervals_after_selection(records)
    target = summaries.target_performance(records, reference)
    if results.point_count:  # these would take the spread between points for a method's own
        target[[name + end for name in OF_ONE_POINT for end in ("", "_mcse")]] = np.nan
    performance = summaries.performance(records)
    if has_target:  # its own bias and coverage take the place of those pooled over covariates
        pooled = performance["measure"].isin(["relative_bias_01", "coverage"])
        performance = performance[~pooled & performance.groupby("measure")["n"].transform("any")]
    # Times differ from run to run, so one table alone holds them.
    timeless = performance[performance["measure"] != "cpu_seconds"]
    first = target["estimand"].iloc[0] if has_target else ""
    conditions = cells.drop_duplicates("condition")["design"].reset_index()
    measures = {
        **({"target": target} if has_target else {}),
        "summary": _side_by_side(results, records, timeless, target[target["estimand"] == first]),
        "measures": timeless[timeless["measure"].isin(list(records.ideals))].drop(columns="best"),
        "events": conditions.merge(summaries.event_counts(results, cells), on="design"),
        "selection_rates": summaries.selection_rates(records).query("cell in @rated"),
        "selection_frequency": summaries.selection_frequency(records).query("cell in @rated"),
        "msep": summaries.msep(records, paired),
        "fits": summaries.fit_counts(results, cells, paired, reference),
        "paired": paired[paired["measure"] != "cpu_seconds"],
        "coefficients": summaries.coefficient_performance(records),
        "intervals": intervals,
        "replicates": replicate_values(results, records),
        "failures": failures(results),
    }
    names = cells[_NAMES].reset_index().astype(str)
    measures = {name: names.merge(rows.astype({"cell": str})) for name, rows in measures.items()}
    measures["events"] = measures["events"].assign(series=None, method=None)
    measures["published"] = beside_published(results, cells, measures)
    performance = names.merge(
        pd.concat([*_of_target(target), performance, *_of_intervals(intervals)]).fillna(
            {"estimand": ""}
        )
    )
    return Summary(
        results,
        records,
        options,
        measures,
        performance,
        reference,
        of_paper,
        bool(selecting),
        first,
    )


def _selecting_cells(results: Results, records: Records) -> list[str]:
    """The cells whose method selects. A built-in one's settings tell; a user's fits tell.

    A method that keeps every covariate does not select. Nor, in a study of one effect, does one
    that always keeps the same: it adjusts for them.
    """
    kept_all = (records.rates[["tpr", "fpr"]].fillna(1) == 1).all(axis=1)
    keeps_all = kept_all.groupby(records.rates["cell"]).all()
    times = records.selected.groupby(EFFECT).size().groupby(["cell", "transition"]).min()
    fits = records.selected.groupby(["cell", "transition"])["replicate"].nunique()
    varies = (times < fits).groupby("cell").any()

    def selects(cell: str) -> bool:
        if not records.cells.at[cell, "transitions"]:  # it only predicts, or only answers
            return False
        method = results.settings[cell]["method"]
        if naming.is_builtin(method) and method["name"] != ORACLE:
            usual = "none" if method["name"] in naming.PLAIN_METHODS else "lasso"
            return method["settings"].get("penalty", usual) not in ("none", "ridge")
        return not keeps_all.get(cell, False) if records.targets.empty else varies.get(cell, False)

    return list(filter(selects, records.cells.index))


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
    notes = cells["design"].map({key: d.no_estimand for key, d in results.designs.items()})
    return pd.DataFrame(columns | {"note": notes}, cells.index).reset_index()


def _of_target(target: pd.DataFrame) -> list[pd.DataFrame]:
    """Its measures as rows of `performance`, with rejection also as type I error or power."""
    null = target["is_null"]
    return [
        *(_as_performance(target, name, name) for name in TARGET_MEASURES),
        _as_performance(target[null], "rejection", "type_i_error"),
        _as_performance(target[~null], "rejection", "power"),
    ]


def _of_intervals(intervals: pd.DataFrame) -> list[pd.DataFrame]:
    """Width and power, as rows of `performance`."""
    pooled = intervals[(intervals["transition"] == "all") & (intervals["fits"] == "all")]
    kinds = {"median_width": "all", "overall_power": "true"}
    return [_as_performance(pooled[pooled["covariates"] == kinds[k]], k, k) for k in kinds]


def _as_performance(rows: pd.DataFrame, name: str, measure: str) -> pd.DataFrame:
    values = {"mean": rows[name], "mcse": rows[f"{name}_mcse"], "best": False}
    return rows.filter(["cell", "estimand", "n"]).assign(measure=measure, **values)


def _looked_up(names: Mapping[str, Sequence[str]], rows: pd.DataFrame) -> pd.Series:
    pairs = zip(rows["condition"].tolist(), rows["covariate"].tolist(), strict=True)
    return pd.Series([names[condition][number - 1] for condition, number in pairs], rows.index, str)


def _formats(records: Records, labels: list[str]) -> dict[str, Format]:
    """The format of every measure, by name. `labels` has one for each of `records.ideals`."""
    formats = {}
    for (name, ideal), label in zip(records.ideals.items(), labels, strict=True):
        values = records.scores.loc[records.scores["measure"] == name, "value"]
        formats[name] = Format(label if labels.count(label) == 1 else name, ideal, _digits(values))
    formats["msep"] = Format("MSEP", -np.inf, 2, MSEP_SCALE, log=True)
    for transition, name in naming.TRANSITION_NAMES.items():
        for rate, title in RATE_TITLES.items():
            formats[short_name(rate, transition)] = _share(f"{title}, {name}", IDEALS[rate])
    formats |= {
        "relative_bias_01": Format("Bias, illness", IDEALS["relative_bias"], 1, 100),
        "coverage": _share("Coverage", IDEALS["coverage"]),
        "median_width": Format("Median width", None, log=True),
        "overall_power": _share("Overall power", np.inf),
        "failure": _share("Failure rate", -np.inf),
        "cpu_seconds": Format("CPU-seconds a fit", -np.inf, log=True),
    }
    return formats


def _target_formats(summary: Summary) -> dict[str, Format]:
    """The rejection rate is the type I error where the null is true, and else the power."""
    type_i_error, power = _share("Type I error", 0.05), _share("Power", np.inf)
    null, digits = summary.target["is_null"], 3
    if not all(estimand.transition for estimand in summary.estimands.values()):
        sizes = summary.target["empirical_se"].fillna(summary.target["mse"] ** 0.5)
        digits = _digits(sizes.fillna(summary.target["true"]))
        digits -= digits > 3
    either = type_i_error if null.all() else _share("Rejection", 0.05) if null.any() else power
    return {
        "bias": Format("Bias", 0, digits),
        "empirical_se": Format("Empirical SE", -np.inf, digits),
        "model_se": Format("Model SE", None, digits),
        "mse": Format("MSE", -np.inf, max(2 * digits - 2, 1)),
        "bias_eliminated_coverage": _share("Bias-eliminated coverage", IDEALS["coverage"]),
        "rejection": either,
        "type_i_error": type_i_error,
        "power": power,
        "relative_precision": Format("Relative precision", 0, 1, 100),
    }


def _share(title: str, ideal: float) -> Format:
    return Format(title, ideal, 1, 100, share=True)


def _digits(values: pd.Series) -> int:
    """Three significant ones for a value of the usual size."""
    size = values[np.isfinite(values) & (values != 0)].abs().median()
    return 1 if np.isnan(size) else int(np.clip(2 - np.floor(np.log10(1.1 * size)), 0, 12))
