"""Any measures against a swept setting."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial, reduce
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from simstudy.report import naming
from simstudy.report._words import setting_title, value_words
from simstudy.report.figures import marks, panels
from simstudy.report.figures._svg import tag
from simstudy.report.tables._target import target_caption
from simstudy.report.tables.summary import Summary

_SHEETS = {
    "": ["msep", "tpr_01", "fpr_01", "fdr_01"],
    "_death": ["tpr_02", "fpr_02", "tpr_12", "fpr_12"],
    "_intervals": ["coverage", "median_width", "overall_power", "relative_bias_01"],
}
_SHEETS_WITHOUT_SELECTION = {"": ["msep", "relative_bias_01", "coverage", "overall_power"]}
_TARGET_SHEETS = {
    "": ["bias", "coverage", "rejection"],
    "_precision": ["empirical_se", "model_se", "mse"],
}
_MOST_CONTEXTS = {1: 12, 2: 6, 3: 3}  # by the number of swept settings


@dataclass(frozen=True)
class SweepAxis:
    """Where each swept value lies: to scale if all are numbers, else evenly spaced."""

    values: list
    setting: str = field(default="", kw_only=True)

    @property
    def numeric(self) -> bool:
        """Whether every value is a finite number."""
        return all(naming.is_number(value) and np.isfinite(value) for value in self.values)

    @property
    def logarithmic(self) -> bool:
        """Whether the values are spaced more evenly on a log scale, as 500, 2000, 8000 are."""
        if not self.numeric or len(self.values) < 3 or self.values[0] <= 0:
            return False
        plain, logged = np.diff(self.values), np.diff(np.log(self.values))
        return bool(logged.min() / logged.sum() > 1.5 * plain.min() / plain.sum())

    def places(self, values: pd.Series, dodge: float) -> pd.Series:
        """`dodge` shifts the points by that share of the axis, so that intervals do not overlap."""
        if not self.numeric:
            return values.map(self.values.index).astype(float) + 3 * dodge * len(self.values)
        low, high, x = self.values[0], self.values[-1], values.astype(float)
        return x * (high / low) ** dodge if self.logarithmic else x + dodge * (high - low)

    @property
    def ticks(self) -> tuple[list, list[str], bool]:
        """The values that are labelled, their labels, and whether those must slant to fit."""
        shown, _ = panels.thinned(self.values, 6 if self.numeric else 12, "values")
        texts = (value_words(self.setting, naming.value_text(value)) for value in shown)
        labels = [panels.wrapped(text, 22, most=2) for text in texts]
        return shown, labels, max(map(len, labels)) * len(labels) > 18

    @property
    def _margins(self) -> dict[str, Any]:
        """The inches that a `panels.Sheet` must leave for the labels of the ticks."""
        _, labels, crowded = self.ticks
        return {
            "left": max(0.48, 0.75 * panels.inches(labels[:1]) - 0.3),
            "gap": 0.48,
            "below": 0.08 + 0.12 * panels.lines(labels) + 0.65 * crowded * panels.inches(labels),
        }

    @property
    def title(self) -> str:
        """The label of the axis."""
        return setting_title(self.setting) + " (log scale)" * self.logarithmic

    def label(self, axes: Axes) -> None:
        """Set the scale, ticks and limits of x."""
        if self.logarithmic:
            axes.set_xscale("log")
        shown, labels, crowded = self.ticks
        slant: marks.Look = (
            {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
        )
        axes.set_xticks(self.places(pd.Series(shown, dtype=object), 0), labels, **slant)
        axes.set_xticks([], minor=True)
        if not self.numeric:
            axes.set_xlim(-0.5, len(self.values) - 0.5)
        elif len(self.values) > 1:
            ends = pd.Series([self.values[0], self.values[-1]])
            axes.set_xlim(self.places(ends, -0.08)[0], self.places(ends, 0.08)[1])


def sweep_figures(summary: Summary) -> Iterator[panels.Sketch]:
    """The standard measures and the study's own, against each swept setting."""
    own = enumerate(panels.pages([name for name in summary.records.ideals if name != "msep"], 4))
    standard = _SHEETS if summary.selects else _SHEETS_WITHOUT_SELECTION
    if summary.usual and summary.selects:  # one figure a departure, with all that may break
        standard = {"": ["msep", "tpr_01", "fdr_01", "relative_bias_01", "coverage"]}
    if summary.has_target:
        others = {"_selection": _SHEETS[""]} if summary.selects else {"_prediction": ["msep"]}
        standard = _TARGET_SHEETS | others
    standard = {"": standard[""]} if summary.usual else standard
    sheets = standard | {panels.numbered("_measures", index): names for index, names in own}
    for setting in sweep_axes(summary.results.swept):
        stem = "sweep_" + re.sub(r"\W", "_", setting)[:100]
        yield from sweep_sketches(summary, setting, {stem + k: v for k, v in sheets.items()})


def sweep_axes(swept: list[str]) -> dict[str, list[str]]:
    """The columns of each axis. A setting that several methods sweep, such as grid, is one axis."""
    groups: dict[str, list[str]] = {}
    for name in swept:
        groups.setdefault(re.sub(r"^method\.[^.]+", "method", name), []).append(name)
    return {key if len(names) > 1 else names[0]: names for key, names in groups.items()}


def axis_values(cells: pd.DataFrame, columns: list[str]) -> pd.Series:
    """Each cell's value on the axis of these columns; NaN if the setting is another method's."""
    return reduce(pd.Series.combine_first, (cells[name].astype(object) for name in columns))


def sweep_places(summary: Summary, setting: str) -> pd.DataFrame:
    """By cell: its `value` of the setting, its `line`, and its `context`.

    A line is a method with its other settings. A context is what the other settings of the
    condition are held at; those in which `setting` does not vary are left out.
    """
    results, cells = summary.results, summary.cells
    columns, shared = sweep_axes(results.swept)[setting], naming.condition_settings(results)
    others = [name for name in results.swept if name not in columns]
    held = [name for name in others if name in shared]
    own = [name for name in others if name not in shared]
    places = pd.DataFrame(
        {
            "value": axis_values(cells, columns),
            "context": naming.name_conditions(cells, held, summary.usual, in_words=True),
            "line": naming.name_series(cells, own, in_words=True),
        }
    )
    if summary.has_target and cells["scenario"].nunique() == 1:
        places["context"] = places["context"].str.removeprefix(f"{cells['scenario'].iloc[0]}, ")
    return places[places.groupby("context")["value"].transform("nunique") > 1]


def sweep_sketches(
    summary: Summary, setting: str, sheets: Mapping[str, list[str]], most: int | None = None
) -> Iterator[panels.Sketch]:
    """A figure for each name in `sheets`, with its measures in columns.

    A row holds the other settings fixed. Given `most`, that many rows are drawn in one figure.
    """
    where = sweep_places(summary, setting)
    axis = SweepAxis(naming.sorted_values(where["value"]), setting=setting)
    limit = most or _MOST_CONTEXTS.get(len(sweep_axes(summary.results.swept)), 2)
    contexts, left_out = panels.thinned(where["context"].unique(), limit, "conditions")
    lines, more = panels.thinned(where["line"].unique(), marks.MOST_METHODS, "methods")
    if where["value"].isna().any():
        more += " Level lines with a band are methods that the setting does not apply to."
    looks = marks.looks(summary.cells, where["line"])
    parts = enumerate(panels.pages(contexts, most or 6))
    for (name, measures), (index, shown) in product(sheets.items(), parts):
        page = summary.points(measures).join(where, on="cell")
        if (page := page[page["context"].isin(shown) & page["line"].isin(lines)]).empty:
            continue
        present = [measure for measure in measures if (page["measure"] == measure).any()]
        yield panels.Sketch(
            panels.numbered(name, index),
            partial(_figure, summary, page, present, axis, looks),
            f"{'; '.join(summary.formats[measure].title for measure in present)}. Against"
            f" “{setting_title(setting)}”, {marks.about_means(page)}. Points are shifted"
            " sideways a little to keep them apart."
            + target_caption(summary, present)
            + left_out
            + more,
        )


def _figure(
    summary: Summary,
    points: pd.DataFrame,
    measures: list[str],
    axis: SweepAxis,
    looks: dict[str, marks.Look],
) -> Figure:
    contexts, forms = list(points["context"].unique()), [summary.formats[m] for m in measures]
    legend = marks.legend(looks, points["line"], joined=True)
    figure, grid = panels.Sheet(
        [list(map(marks.axis_title, forms))] + [[""] * len(forms)] * (len(contexts) - 1),
        max(1.2, 1.6 / len(contexts)),
        axis.title,
        row_labels=contexts,
        legend=legend,
        **axis._margins,
        sharey="col",
        grids="y",
    ).open()
    shifts = marks.offsets(legend, min(0.012 * len(legend), 0.08))
    for column, (measure, form) in enumerate(zip(measures, forms, strict=True)):
        rows = points[points["measure"] == measure]
        axis.label(grid[-1, column])
        for axes, context in zip(grid[:, column], contexts, strict=True):
            for name, line in rows[rows["context"] == context].groupby("line", sort=False):
                _draw(axes, line, axis, looks[name], shifts[name], form.share)
        marks.scale_axes(list(grid[:, column]), rows, form)
    return figure


def _draw(
    axes: Axes, line: pd.DataFrame, axis: SweepAxis, look: marks.Look, dodge: float, share: bool
) -> None:
    if pd.isna(line["value"].iloc[0]):
        mean, half = line["mean"].iloc[0], np.nan_to_num(line["margin"].iloc[0])
        tag(axes.axhline(mean, 0.02, 0.98, **look), line)
        low, high = np.clip([mean - half, mean + half], *((0, 1) if share else (-np.inf, np.inf)))
        tag(axes.axhspan(low, high, color=look["color"], alpha=0.12, linewidth=0), line)
        return
    x = axis.places(line["value"], dodge).to_numpy()
    marks.draw_means(axes, x, line, look, share=share)
    if axis.numeric:
        heights = line["mean"].to_numpy()[np.argsort(x)]
        tag(marks.draw(axes, np.sort(x), heights, look | {"marker": ""}), line)
