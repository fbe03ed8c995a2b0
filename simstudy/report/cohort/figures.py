"""The figures of a cohort's fit."""

from collections.abc import Collection
from pathlib import Path
from textwrap import shorten

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from simstudy.cohort.outcome import TRANSITIONS
from simstudy.cohort_fit.result import Fit
from simstudy.cohort_fit.variants import changes_of
from simstudy.report.cohort._inclusion import inclusion_figure
from simstudy.report.cohort._variants import sensitivity_figure
from simstudy.report.cohort.curves import intensities_figure, prevalence_figure
from simstudy.report.cohort.wording import TRANSITION_TITLES, interval_label
from simstudy.report.figures.style import (
    BLUE,
    GREY,
    PALETTE,
    VERMILION,
    add_legend,
    journal_style,
    new_figure,
    plain_log_ticks,
    save_figure,
)

FIGURES = ("forest", "inclusion", "bootstrap", "paths", "intensities", "prevalence", "sensitivity")
MOST_ROWS = 40
_COLOURS = (BLUE, VERMILION)
_RATIO_RANGE = (1e-3, 1e3)


def draw_figures(fit: Fit, stability: pd.DataFrame | None, folder: Path) -> dict[str, Path]:
    """Save each figure that has something to show. Returns the PNG of each by name."""
    with journal_style():
        figures = {
            "forest": _forest(fit),
            "inclusion": inclusion_figure(fit.coefficients, MOST_ROWS, _label_rows),
            "bootstrap": None if stability is None else _bootstrap(stability),
            "paths": None if fit.path is None else _paths(fit, fit.path),
            "intensities": intensities_figure(fit.intensities, fit.analyses[0].estimate.clock),
            "prevalence": None if fit.prevalence is None else prevalence_figure(fit.prevalence),
            "sensitivity": sensitivity_figure(fit.sensitivity),
        }
        return {name: save_figure(fig, folder, name) for name, fig in figures.items() if fig}


def _label_rows(axes: Axes, names: pd.Index) -> None:
    axes.set_yticks(range(len(names)), [_short(name, 40) for name in names])
    axes.set_ylim(max(len(names), 1) - 0.5, -0.5)
    axes.tick_params(axis="y", length=0)


def _short(name: str, width: int) -> str:
    name = shorten(name, 1000)
    return name if len(name) <= width else f"{name[: width - 11]}…{name[-10:]}"


def _steps(fit: Fit, shown: Collection[str]) -> dict[str, float]:
    """Each measurement's SD, rounded. For one unit, a volume in mm3 would seem to do nothing."""
    changes = {name: own.term for name, own in changes_of(fit.sample).items() if name in shown}
    wanted = {*shown, *changes.values()}
    names = [
        one.name for one in fit.sample.covariates if one.kind == "number" and one.name in wanted
    ]
    steps = {name: float(f"{sd:.2g}") for name, sd in fit.sample.values[names].std().items()}
    return steps | {name: steps[term] for name, term in changes.items() if term in steps}


def _forest(fit: Fit) -> Figure | None:
    tables = {
        one.label: one.coefficients.query("selected").dropna(subset="hr") for one in fit.analyses
    }
    shown = pd.concat(tables.values()).sort_values("p", kind="stable")
    if "inclusion" in shown:
        shown = shown.sort_values("inclusion", ascending=False, kind="stable")
    if shown.empty:
        return None
    rows = {}
    for transition, terms in zip(TRANSITIONS, fit.sample.terms, strict=True):
        best = set(shown.loc[shown["transition"] == transition, "covariate"].unique()[:MOST_ROWS])
        if best:
            rows[transition] = pd.Index([term for term in terms if term in best])
    steps = _steps(fit, set(shown["covariate"]))
    heights = [len(names) + 0.3 for names in rows.values()]
    figure = new_figure(0.8 + 0.3 * len(rows) + (0.14 + 0.06 * len(tables)) * sum(heights))
    panels = figure.subplots(len(rows), sharex=True, height_ratios=heights, squeeze=False)[:, 0]
    for axes, (transition, names) in zip(panels, rows.items(), strict=True):
        for k, table in enumerate(tables.values()):
            own = table[(table["transition"] == transition) & table["covariate"].isin(names)]
            y = names.get_indexer(own["covariate"]) + 0.32 * (k - (len(tables) - 1) / 2)
            step = [steps.get(name, 1.0) for name in own["covariate"]]
            ratios = own[["hr", "lower", "upper"]].pow(step, axis="index")
            ratio, lower, upper = ratios.clip(*_RATIO_RANGE).to_numpy().T
            axes.hlines(y, lower, upper, color=_COLOURS[k])
            axes.plot(ratio, y, "os"[k], color=_COLOURS[k], markersize=3.5)
        axes.axvline(1, color=GREY, linewidth=0.6, zorder=0)
        axes.set_title(TRANSITION_TITLES[transition], loc="left")
        _label_rows(axes, names.map(lambda n: f"{n} (+{steps[n]:g})" if n in steps else n))
    last = panels[-1]
    last.set_xscale("log")
    low, high = last.get_xlim()
    last.set_xlim(min(low, 0.48), max(high, 2.1))
    plain_log_ticks(last.xaxis)
    last.set_xlabel(f"Intensity ratio, with 95% interval\n({interval_label(fit)})")
    if len(tables) > 1:
        keys = {n: Line2D([], [], color=_COLOURS[k], marker="os"[k]) for k, n in enumerate(tables)}
        add_legend(figure, keys, loc="outside upper right", ncols=2)
    return figure


def _bootstrap(stability: pd.DataFrame) -> Figure | None:
    if stability["frequency"].isna().all():
        return None
    best = stability.groupby("covariate", sort=False)["frequency"].max()
    names = best.index[best.index.isin(best.nlargest(MOST_ROWS).index)]
    methods = stability["method"].unique()
    figure = new_figure(1.1 + 0.17 * len(names))
    panels = figure.subplots(1, 3)
    for axes, transition in zip(panels, TRANSITIONS, strict=True):
        shown = stability[
            (stability["transition"] == transition) & stability["covariate"].isin(names)
        ]
        for k, method in enumerate(methods):
            own = shown[shown["method"] == method]
            y = names.get_indexer(own["covariate"]) + 0.38 * (k - (len(methods) - 1) / 2)
            axes.hlines(y, 0, 100 * own["frequency"], color=_COLOURS[k], lw=8 / len(methods))
        _label_rows(axes, names)
        axes.set(xlim=(0, 100), xticks=[0, 50, 100], title=TRANSITION_TITLES[transition])
        axes.grid(axis="x")
    for axes in panels[1:]:
        axes.set_yticks([])
    panels[1].set_xlabel("Bootstrap samples that select the covariate (%)")
    keys = {method: Patch(color=_COLOURS[k]) for k, method in enumerate(methods)}
    add_legend(figure, keys, loc="outside upper right", ncols=2)
    return figure


def _paths(fit: Fit, path: pd.DataFrame) -> Figure | None:
    selection = fit.analyses[0].selection
    assert selection is not None
    path = path[(path["mix"] == selection.mix) & (path["lambda"] > 0)]
    if path.empty:
        return None
    figure = new_figure(4.6)
    top, bottom = figure.subplots(2, 3, sharex="col", height_ratios=[2, 1])
    for h, transition in enumerate(TRANSITIONS):
        own = path[path["transition"] == transition]
        top[h].set_title(TRANSITION_TITLES[transition])
        if own.empty:
            top[h].text(0.5, 0.5, "No penalized covariate", ha="center")
            top[h].set_axis_off()
            bottom[h].set_axis_off()
            continue
        lines = own.pivot_table("penalized", "lambda", "covariate")
        lines *= fit.sample.values[lines.columns].std()
        _draw_paths(top[h], lines, selection.lambdas[h])
        bottom[h].plot(
            own.groupby("lambda")[path.columns[3]].first(), ".-", color="black", linewidth=0.8
        )
        bottom[h].set(xscale="log", xlabel="Lambda")
        bottom[h].ticklabel_format(axis="y", useOffset=False, style="plain")
        for axes in (top[h], bottom[h]):
            axes.axvline(selection.lambdas[h], color=GREY, linestyle="--", linewidth=0.8)
        plain_log_ticks(bottom[h].xaxis)
    top[0].set_ylabel("Penalized coefficient, for one SD")
    bottom[0].set_ylabel(fit.analyses[0].estimator._criterion.name)
    return figure


def _draw_paths(axes: Axes, lines: pd.DataFrame, chosen: float) -> None:
    """The largest coefficients at the chosen lambda are coloured and named."""
    sizes = lines.iloc[np.abs(lines.index - chosen).argmin()].abs()
    named = sizes[sizes > 0].nlargest(6).index
    others = [np.column_stack([lines.index, lines[name]]) for name in lines.columns.drop(named)]
    axes.add_collection(LineCollection(others, colors="#C8C8C8", linewidths=0.6))
    keys = {
        _short(name, 24): axes.plot(lines[name], color=colour)[0]
        for name, colour in zip(named, PALETTE, strict=False)
    }
    low, high = min(lines.min().min(), 0), max(lines.max().max(), 0)
    span = high - low or 1
    axes.set_ylim(low - 0.05 * span, high + (0.05 + 0.09 * len(keys)) * span)
    if keys:
        style = {"fontsize": 6.5, "labelspacing": 0.2, "handlelength": 1, "frameon": True}
        add_legend(axes, keys, loc="upper left", edgecolor="none", **style)
