"""The figures of a cohort's fit and of its validation."""

from collections.abc import Collection, Mapping, Sequence
from textwrap import shorten
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from simstudy.cohort.outcome import TRANSITIONS
from simstudy.cohort_fit.analysis import INTERVALS
from simstudy.cohort_fit.checks import QUANTITIES
from simstudy.cohort_fit.result import Fit
from simstudy.methods.estimator import criterion_of
from simstudy.model.baselines import Clock
from simstudy.report import drawing
from simstudy.report.drawing import BLUE, GREY, add_legend, new_figure, plain_log_ticks

MOST_ROWS, MOST_PANELS = 40, 12
_TITLES = {
    "0->1": "Healthy to ill (0->1)",
    "0->2": "Healthy to dead (0->2)",
    "1->2": "Ill to dead (1->2)",
}
_COLOURS = (BLUE, drawing.VERMILION)
_RATIO_RANGE = (1e-3, 1e3)
_INCLUSION_COLOURS = {"Selected": BLUE, "Not selected": "#B8B8B8", "Always kept": "black"}
_EARLY = 0.1  # if most of a curve's rise is within this share of the time, the axis is stretched
_MODEL: dict[str, Any] = {"color": BLUE, "zorder": 1.5, "lw": 1.6}
_FLEXIBLE: dict[str, Any] = {"color": "black", "ls": "", "marker": "o", "ms": 1.3}


def forest(fit: Fit, tables: dict[str, pd.DataFrame]) -> Figure:
    """A panel a transition. `tables` has each method's selected coefficients, by its label."""
    shown = pd.concat(tables.values()).sort_values("p", kind="stable")
    if "inclusion" in shown:
        shown = shown.sort_values("inclusion", ascending=False, kind="stable")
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
            effects = table[(table["transition"] == transition) & table["covariate"].isin(names)]
            y = names.get_indexer(effects["covariate"]) + 0.32 * (k - (len(tables) - 1) / 2)
            step = [steps.get(name, 1.0) for name in effects["covariate"]]
            ratios = effects[["hr", "lower", "upper"]].pow(step, axis="index")
            ratio, lower, upper = ratios.clip(*_RATIO_RANGE).to_numpy().T
            axes.hlines(y, lower, upper, color=_COLOURS[k])
            axes.plot(ratio, y, "os"[k], color=_COLOURS[k], markersize=3.5)
        axes.axvline(1, color=GREY, linewidth=0.6, zorder=0)
        axes.set_title(_TITLES[transition], loc="left")
        _label_rows(axes, names.map(lambda n: f"{n} (+{steps[n]:g})" if n in steps else n))
    last = panels[-1]
    last.set_xscale("log")
    low, high = last.get_xlim()
    last.set_xlim(min(low, 0.48), max(high, 2.1))
    plain_log_ticks(last.xaxis)
    last.set_xlabel(f"Intensity ratio, with 95% interval\n({INTERVALS[fit.analyses[0].intervals]})")
    if len(tables) > 1:
        keys = {n: Line2D([], [], color=_COLOURS[k], marker="os"[k]) for k, n in enumerate(tables)}
        add_legend(figure, keys, loc="outside upper right", ncols=2)
    return figure


def _steps(fit: Fit, shown: Collection[str]) -> dict[str, float]:
    """Each measurement's SD, rounded. For one unit, a volume in mm3 would seem to do nothing."""
    changes = {name: change.term for name, change in fit.sample.changes.items() if name in shown}
    wanted = {*shown, *changes.values()}
    names = [c.name for c in fit.sample.covariates if c.kind == "number" and c.name in wanted]
    steps = {name: float(f"{sd:.2g}") for name, sd in fit.sample.values[names].std().items()}
    return steps | {name: steps[term] for name, term in changes.items() if term in steps}


def inclusion(coefficients: pd.DataFrame) -> Figure:
    """The probability that each covariate acts on each transition."""
    kinds = [coefficients["note"] == "unpenalized", coefficients["selected"]]
    kind = np.select(kinds, ["Always kept", "Selected"], "Not selected")
    bars = coefficients.assign(share=coefficients["inclusion"], kind=kind, shift=0)
    return _share_bars(bars, _INCLUSION_COLOURS, "Probability that the covariate acts", 0.7)


def bootstrap(stability: pd.DataFrame) -> Figure:
    """How often each covariate is selected on each transition, with the methods side by side."""
    place, methods = stability["method"].factorize()
    thickness = 0.76 / len(methods)
    shift = thickness * (place - (len(methods) - 1) / 2)
    bars = stability.assign(share=stability["frequency"], kind=stability["method"], shift=shift)
    colours = dict(zip(methods, _COLOURS, strict=False))
    return _share_bars(bars, colours, "Bootstrap samples that select the covariate", thickness)


def _share_bars(
    bars: pd.DataFrame, colours: Mapping[str, str], xlabel: str, thickness: float
) -> Figure:
    """A panel a transition, and a row for each of the covariates that have the largest `share`.

    A bar has the colour of its `kind`, and lies `shift` from the middle of its row.
    """
    best = bars.groupby("covariate", sort=False)["share"].max().dropna()
    names = best.sort_values(ascending=False, kind="stable").index[:MOST_ROWS]
    bars = bars[bars["covariate"].isin(names)].dropna(subset="share")
    figure = new_figure(1.1 + 0.16 * len(names))
    panels = figure.subplots(1, 3, sharey=True)
    for axes, transition in zip(panels, TRANSITIONS, strict=True):
        rows = bars[bars["transition"] == transition]
        y = names.get_indexer(rows["covariate"]) + rows["shift"]
        axes.barh(y, rows["share"], thickness, color=rows["kind"].map(colours).tolist())
        axes.axvline(0.5, color=GREY, linewidth=0.6, zorder=0)
        axes.set(title=_TITLES[transition], xlim=(0, 1))
        axes.set_xticks([0, 0.5, 1], ["0", "50%", "100%"])
        axes.yaxis.set_visible(axes is panels[0])
    _label_rows(panels[0], names)
    figure.supxlabel(xlabel)
    keys = {kind: Patch(color=c) for kind, c in colours.items() if (bars["kind"] == kind).any()}
    add_legend(figure, keys, loc="outside upper right", ncols=3)
    return figure


def _label_rows(axes: Axes, names: pd.Index) -> None:
    axes.set_yticks(range(len(names)), [_short(name, 40) for name in names])
    axes.set_ylim(max(len(names), 1) - 0.5, -0.5)
    axes.tick_params(axis="y", length=0)


def _short(name: str, width: int) -> str:
    name = shorten(name, 1000)
    return name if len(name) <= width else f"{name[: width - 11]}…{name[-10:]}"


def paths(fit: Fit, path: pd.DataFrame, chosen: Sequence[float]) -> Figure:
    """The coefficients above the criterion, against lambda. The `chosen` lambdas are marked."""
    figure = new_figure(4.6)
    top, bottom = figure.subplots(2, 3, sharex="col", height_ratios=[2, 1])
    for h, transition in enumerate(TRANSITIONS):
        rows = path[path["transition"] == transition]
        top[h].set_title(_TITLES[transition])
        if rows.empty:
            top[h].text(0.5, 0.5, "No penalized covariate", ha="center")
            top[h].set_axis_off()
            bottom[h].set_axis_off()
            continue
        lines = rows.pivot_table("penalized", "lambda", "covariate")
        lines *= fit.sample.values[lines.columns].std()
        _draw_paths(top[h], lines, chosen[h])
        criterion = rows.groupby("lambda")[path.columns[3]].first()
        bottom[h].plot(criterion, ".-", color="black", linewidth=0.8)
        bottom[h].set(xscale="log", xlabel="Lambda")
        bottom[h].ticklabel_format(axis="y", useOffset=False, style="plain")
        for axes in (top[h], bottom[h]):
            axes.axvline(chosen[h], color=GREY, linestyle="--", linewidth=0.8)
        plain_log_ticks(bottom[h].xaxis)
    top[0].set_ylabel("Penalized coefficient, for one SD")
    bottom[0].set_ylabel(criterion_of(fit.analyses[0].estimator).name)
    return figure


def _draw_paths(axes: Axes, lines: pd.DataFrame, chosen: float) -> None:
    """The largest coefficients at the chosen lambda are coloured and named."""
    sizes = lines.iloc[np.abs(lines.index - chosen).argmin()].abs()
    named = sizes[sizes > 0].nlargest(6).index
    others = [np.column_stack([lines.index, lines[name]]) for name in lines.columns.drop(named)]
    axes.add_collection(LineCollection(others, colors="#C8C8C8", linewidths=0.6))
    keys = {
        _short(name, 24): axes.plot(lines[name], color=colour)[0]
        for name, colour in zip(named, drawing.PALETTE, strict=False)
    }
    low, high = min(lines.min().min(), 0), max(lines.max().max(), 0)
    span = high - low or 1
    axes.set_ylim(low - 0.05 * span, high + (0.05 + 0.09 * len(keys)) * span)
    if keys:
        style = {"fontsize": 6.5, "labelspacing": 0.2, "handlelength": 1, "frameon": True}
        add_legend(axes, keys, loc="upper left", edgecolor="none", **style)


def intensities(table: pd.DataFrame, clock: Clock) -> Figure:
    """`Fit.intensities`, a panel a transition."""
    figure = new_figure(2.5)
    panels = figure.subplots(1, 3)
    for axes, transition in zip(panels, TRANSITIONS, strict=True):
        rows = table[table["transition"] == transition]
        # A curve or its band can be vast where few are at risk, and would flatten the rest.
        usual = rows["intensity"].quantile(0.9)
        early = rows["intensity"].head(len(rows) // 2).max()  # a wave of onset, which must show
        top = 1.05 * np.fmin(rows["upper"].max(), max(3 * usual, early))
        top = top if 0 < top < np.inf else 1
        axes.fill_between(
            rows["time"], rows["lower"], rows["upper"].clip(upper=top), alpha=0.2, lw=0
        )
        axes.plot(rows["time"], rows["intensity"])
        axes.set(title=_TITLES[transition], ylim=(0, top))
        axes.locator_params(nbins=5)
        times = rows["time"].to_numpy()
        cumulative = np.cumsum(rows["intensity"].to_numpy() * np.diff(times, prepend=times[0]))
        since_onset = clock == "onset" and transition == "1->2"
        _time_axis(axes, times, cumulative, "Time since onset" if since_onset else "Time")
    panels[0].set_ylabel("Intensity at the covariates' means")
    return figure


def prevalence(table: pd.DataFrame) -> Figure:
    """`Fit.prevalence`, a panel a quantity."""
    figure = new_figure(2.4)
    panels = figure.subplots(1, len(QUANTITIES), sharey=True)
    healthy = table[table["quantity"] == "p00"]
    for axes, (quantity, name) in zip(panels, QUANTITIES.items(), strict=True):
        rows = table[table["quantity"] == quantity]
        axes.plot(rows["time"][rows["seen"]], rows["flexible"][rows["seen"]], **_FLEXIBLE)
        axes.plot(rows["time"], rows["model"], **_MODEL)
        axes.set(title=name.capitalize(), ylim=(0, 1.02))
        axes.locator_params(nbins=5)
        _time_axis(axes, healthy["time"].to_numpy(), 1 - healthy["flexible"].to_numpy(), "Time")
    panels[0].set_ylabel("Mean probability")
    styles = {"The model": _MODEL, "Far more flexible baselines": _FLEXIBLE}
    keys = {label: Line2D([], [], **style) for label, style in styles.items()}
    add_legend(figure, keys, loc="outside upper right", ncols=2)
    return figure


def _time_axis(axes: Axes, times: np.ndarray, rising: np.ndarray, label: str) -> None:
    last = times[-1]
    if times[0] < _EARLY * last and np.interp(_EARLY * last, times, rising) > rising.max() / 2:
        axes.set_xscale("function", functions=(lambda t: np.sqrt(np.maximum(t, 0)), np.square))
        unit = 10 ** np.floor(np.log10(last))
        ticks = [float(f"{share * (last // unit) * unit:.1g}") for share in (0, 0.06, 0.35, 1)]
        axes.set_xlim(0, last)
        axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        label += " (square-root scale)"
    axes.set_xlabel(label)


def sensitivity(shown: pd.DataFrame, values: np.ndarray) -> Figure:
    """A panel for each ratio, at the sensitivity's `values`; of many, those that move most."""
    effects = shown.groupby(["transition", "covariate"], sort=False)
    moved = (effects["estimate"].max() - effects["estimate"].min()) / effects["se"].min()
    most = moved.fillna(0).nlargest(MOST_PANELS).index
    keys = [key for key in moved.index if key in most]
    width = min(len(keys), 3 if len(keys) in (5, 6, 9) else 4)
    height = -(-len(keys) // width)
    figure = new_figure(0.4 + 1.6 * height, width=max(1.75 * width, 3.5))
    margin = 0.08 * np.ptp(values)
    for place, (transition, covariate) in enumerate(sorted(keys, key=lambda key: key[0])):
        rows = effects.get_group((transition, covariate)).sort_values("sensitivity")
        ratio, lower, upper = rows[["hr", "lower", "upper"]].clip(*_RATIO_RANGE).to_numpy().T
        axes = figure.add_subplot(height, width, place + 1)
        axes.vlines(rows["sensitivity"], lower, upper, color=BLUE, linewidth=0.9)
        axes.plot(rows["sensitivity"], ratio, "o-", color=BLUE, markersize=3.5, linewidth=0.7)
        axes.axhline(1, color=GREY, linewidth=0.6, zorder=0)
        axes.set_title(f"{_short(covariate, 22)}\non {transition}")
        axes.set(yscale="log", xlim=(values.min() - margin, values.max() + margin))
        plain_log_ticks(axes.yaxis)
    figure.supxlabel("Assumed sensitivity of a visit")
    figure.supylabel("Intensity ratio, with 95% interval")
    return figure


def calibration(curve: pd.DataFrame, horizon: float) -> Figure:
    """The observed against the predicted risk, in groups of subjects."""
    figure = new_figure(3.5, width=3.6)
    axes, top = figure.subplots(), min(1.06 * curve[["predicted", "upper"]].max().max(), 1)
    axes.plot([0, top], [0, top], color=GREY, linewidth=0.8, linestyle="--")
    axes.vlines(curve["predicted"], curve["lower"], curve["upper"], color=BLUE)
    axes.plot(curve["predicted"], curve["observed"], "o", color=BLUE, clip_on=False)
    axes.set(xlim=(0, top), ylim=(0, top), aspect="equal")
    axes.set_xlabel(f"Predicted risk of illness within {horizon:g} of entry")
    axes.set_ylabel("Observed risk, with 95% interval")
    return figure
