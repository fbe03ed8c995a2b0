"""MSEP, TPR, FPR and the quality of intervals against each swept setting."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from itertools import product

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from simstudy.measures.montecarlo import margin
from simstudy.report import naming
from simstudy.report.figures import panels
from simstudy.report.style import add_legend, new_figure, plain_log_ticks
from simstudy.report.tables import Summary

_SHEETS = {
    "": ["MSEP", "TPR 0->1", "FPR 0->1"],
    "_death": ["TPR 0->2", "FPR 0->2", "TPR 1->2", "FPR 1->2"],
    "_intervals": ["Coverage", "Median width", "Overall power"],
}
_ABOUT_INTERVALS = (
    " Coverage and width are of the 95% intervals of selected covariates; overall power is the"
    " share of all true effects that are selected and have an interval excluding 0."
)
_SCALES = ("MSEP", "Median width")  # the other measures are shares
_MEANINGS = {
    "n_train": "Training subjects",
    "n_test": "Test subjects",
    "scenario.visit_interval": "Years between visits",
    "scenario.jitter": "Largest delay of a visit, in years",
    "scenario.dropout": "Probability of dropout at a visit",
    "scenario.end": "Years of follow-up",
    "scenario.effect_size": "Multiple of the scenario's effects",
    "covariates.count": "Number of covariates",
    "covariates.correlation": "Correlation of neighbouring covariates",
}


@dataclass(frozen=True)
class SweepAxis:
    """Where each swept value lies: to scale if all are numbers, else evenly spaced."""

    values: list

    @property
    def numeric(self) -> bool:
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

    def label(self, axes: Axes) -> None:
        if self.logarithmic:
            axes.set_xscale("log")
        shown, _ = panels.thinned(self.values, 6 if self.numeric else 12, "values")
        labels = [panels.wrapped(naming.value_text(value), 22) for value in shown]
        crowded = max(map(len, labels)) * len(labels) > 22
        axes.set_xticks(self.places(pd.Series(shown, dtype=object), 0), labels)
        for label in axes.get_xticklabels() if crowded else []:
            label.set(rotation=40, ha="right", rotation_mode="anchor")
        axes.set_xticks([], minor=True)
        if not self.numeric:
            axes.set_xlim(-0.5, len(self.values) - 0.5)
        elif len(self.values) > 1:
            ends = pd.Series([self.values[0], self.values[-1]])
            axes.set_xlim(self.places(ends, -0.08)[0], self.places(ends, 0.08)[1])


def sweep_figures(summary: Summary) -> Iterator[panels.Drawing]:
    results, cells = summary.results, summary.cells
    measured = _measured(summary)
    shared = naming.condition_settings(results)
    for setting, columns in _axes(results.swept).items():
        values = reduce(pd.Series.combine_first, (cells[name].astype(object) for name in columns))
        axis = SweepAxis(naming.sorted_values(values))
        others = [name for name in results.swept if name not in columns]
        points = measured.join(
            pd.DataFrame(
                {
                    "value": values,
                    "context": naming.name_conditions(cells, [n for n in others if n in shared]),
                    "line": naming.name_series(cells, [n for n in others if n not in shared]),
                }
            ),
            on="cell",
        )
        contexts, left_out = panels.thinned(
            points.dropna(subset="value")["context"].unique(), panels.MOST_PANELS, "conditions"
        )
        lines, more = panels.thinned(points["line"].unique(), 14, "methods")
        if points["value"].isna().any():
            more += " Dashed lines with a band are methods that the setting does not apply to."
        styles, stem = panels.series_styles(lines), "sweep_" + re.sub(r"\W", "_", setting)
        sheets = product(_SHEETS.items(), enumerate(panels.pages(contexts, 6)))
        for (suffix, measures), (index, shown) in sheets:
            page = points[points["context"].isin(shown) & points["measure"].isin(measures)]
            page = page[page["line"].isin(lines)]
            if page.empty:
                continue
            present = [name for name in measures if name in set(page["measure"])]
            yield panels.Drawing(
                panels.numbered(stem + suffix, index),
                _figure(page, present, setting, axis, styles),
                f"{', '.join(present)} against {setting}, over"
                f" {panels.replicates_note(page['n'])}, with 95% Monte Carlo intervals. Points"
                " are shifted sideways a little to keep them apart."
                + (_ABOUT_INTERVALS if suffix == "_intervals" else "")
                + left_out
                + more,
            )


def _axes(swept: list[str]) -> dict[str, list[str]]:
    """The columns of each axis. A setting that several methods sweep, such as grid, is one axis."""
    groups: dict[str, list[str]] = {}
    for name in swept:
        groups.setdefault(re.sub(r"^method\.[^.]+", "method", name), []).append(name)
    return {key if len(names) > 1 else names[0]: names for key, names in groups.items()}


def _measured(summary: Summary) -> pd.DataFrame:
    """cell, measure, n, mean and the interval's half width, for all that a sweep plots."""
    rates = summary.measures["selection_rates"]
    parts = [summary.measures["msep"].assign(measure="MSEP")]
    for rate in ("tpr", "fpr"):
        measure = f"{rate.upper()} " + rates["transition"]
        parts.append(rates.assign(measure=measure, mean=rates[rate], mcse=rates[f"{rate}_mcse"]))
    intervals = summary.measures["intervals"]
    pooled = intervals[(intervals["transition"] == "all") & (intervals["fits"] == "all")]
    for measure, covariates in zip(_SHEETS["_intervals"], ("all", "all", "true"), strict=True):
        rows, name = pooled[pooled["covariates"] == covariates], measure.lower().replace(" ", "_")
        parts.append(rows.assign(measure=measure, mean=rows[name], mcse=rows[f"{name}_mcse"]))
    table = pd.concat([part[["cell", "measure", "n", "mean", "mcse"]] for part in parts])
    table = table[np.isfinite(table["mean"])].reset_index(drop=True)
    half = margin(table["mcse"], table["n"])
    return table.assign(margin=half.where(np.isfinite(half), 0))


def _figure(
    points: pd.DataFrame, measures: list[str], setting: str, axis: SweepAxis, styles: dict
) -> Figure:
    contexts = list(points["context"].unique())
    entries = {
        panels.wrapped(name, 45): Line2D([], [], **style)
        for name, style in styles.items()
        if name in set(points["line"])
    }
    longest = max(len(line) for name in entries for line in name.split("\n"))
    columns = int(np.clip(105 // (longest + 7), 1, 5))
    height = max(1.4 * len(contexts), 2) + 0.6 + 0.18 * -(-len(entries) // columns)
    figure = new_figure(height)
    grid = figure.subplots(len(contexts), len(measures), squeeze=False)
    for (row, context), (column, measure) in product(enumerate(contexts), enumerate(measures)):
        axes = grid[row, column]
        axis.label(axes)
        axes.tick_params(labelbottom=row == len(contexts) - 1)
        rows = points[(points["context"] == context) & (points["measure"] == measure)]
        _draw(axes, rows, axis, styles)
        _scale(axes, rows, measure)
        if row == 0:
            axes.set_title(panels.arrows(measure), y=1)
        if column == 0:
            axes.set_ylabel(panels.wrapped(context, 19), fontweight="bold", fontsize=7.5)
    add_legend(figure, entries, loc="outside upper center", ncols=columns)
    label = _MEANINGS.get(setting, setting) + (" (log scale)" if axis.logarithmic else "")
    panels.label_bottom(figure, label, entries)
    return figure


def _draw(axes: Axes, rows: pd.DataFrame, axis: SweepAxis, styles: dict) -> None:
    step = min(0.012, 0.08 / len(styles))
    for name, line in rows.groupby("line", sort=False):
        style, fixed = styles[name], line["value"].isna()
        for mean, half in zip(line["mean"][fixed], line["margin"][fixed], strict=True):
            axes.axhline(mean, color=style["color"], linestyle="--", linewidth=0.9)
            axes.axhspan(mean - half, mean + half, color=style["color"], alpha=0.12, linewidth=0)
        dodge = step * (list(styles).index(name) - (len(styles) - 1) / 2)
        line = line[~fixed].assign(x=axis.places(line["value"][~fixed], dodge)).sort_values("x")
        x, mean, half = (line[column].to_numpy() for column in ("x", "mean", "margin"))
        axes.vlines(x, mean - half, mean + half, color=style["color"], linewidth=0.8)
        axes.plot(x, mean, linewidth=1 if axis.numeric else 0, markersize=3, **style)


def _scale(axes: Axes, rows: pd.DataFrame, measure: str) -> None:
    axes.grid(axis="y")
    if rows.empty:
        return
    low, high = (rows["mean"] - rows["margin"]).min(), (rows["mean"] + rows["margin"]).max()
    if measure in _SCALES and rows["mean"].min() > 0:
        axes.set_ylim(max(low, rows["mean"].min() / 3) / 1.3, high * 1.3)
        axes.set_yscale("log")
        plain_log_ticks(axes.yaxis)
        return
    if measure == "Coverage":
        axes.axhline(0.95, color="#222222", linewidth=0.7, linestyle=":", zorder=1)
    if measure.startswith(("TPR", "Coverage", "Overall power")):
        low, high = np.clip(low, 0, 0.9), 1
    else:
        low, high = 0, max(high, 0.02) if measure in _SCALES else np.clip(high, 0.02, 1)
    axes.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))
    axes.locator_params(axis="y", nbins=4)
