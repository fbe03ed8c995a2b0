"""The figures of a cohort's fit against time: its intensities, and its check of itself."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from simstudy.cohort.outcome import TRANSITIONS
from simstudy.cohort_fit.knots import QUANTITIES
from simstudy.model.baselines import Clock
from simstudy.report.cohort.wording import TRANSITION_TITLES
from simstudy.report.figures.style import BLUE, add_legend, new_figure

EARLY = 0.1  # if most of a curve's rise is within this share of the time, the axis is stretched
_LINES: dict[str, tuple[str, dict[str, Any]]] = {
    "flexible": (
        "Far more flexible baselines",
        {"color": "black", "ls": "", "marker": "o", "ms": 1.3},
    ),
    "model": ("The model", {"color": BLUE, "zorder": 1.5, "lw": 1.6}),
}


def intensities_figure(table: pd.DataFrame, clock: Clock) -> Figure:
    """`Fit.intensities`, a panel a transition."""
    figure = new_figure(2.5)
    panels = figure.subplots(1, 3)
    for axes, transition in zip(panels, TRANSITIONS, strict=True):
        own = table[table["transition"] == transition]
        # A curve or its band can be vast where few are at risk, and would flatten the rest.
        usual = own["intensity"].quantile(0.9)
        early = own["intensity"].head(len(own) // 2).max()  # a wave of onset, which must show
        top = 1.05 * np.fmin(own["upper"].max(), max(3 * usual, early))
        top = top if 0 < top < np.inf else 1
        axes.fill_between(own["time"], own["lower"], own["upper"].clip(upper=top), alpha=0.2, lw=0)
        axes.plot(own["time"], own["intensity"])
        axes.set(title=TRANSITION_TITLES[transition], ylim=(0, top))
        axes.locator_params(nbins=5)
        times = own["time"].to_numpy()
        cumulative = np.cumsum(own["intensity"].to_numpy() * np.diff(times, prepend=times[0]))
        since_onset = clock == "onset" and transition == "1->2"
        _time_axis(axes, times, cumulative, "Time since onset" if since_onset else "Time")
    panels[0].set_ylabel("Intensity at the covariates' means")
    return figure


def prevalence_figure(table: pd.DataFrame) -> Figure:
    """`Fit.prevalence`, a panel a quantity."""
    figure = new_figure(2.4)
    panels = figure.subplots(1, len(QUANTITIES), sharey=True)
    healthy = table[table["quantity"] == "p00"]
    for axes, (quantity, name) in zip(panels, QUANTITIES.items(), strict=True):
        own = table[table["quantity"] == quantity]
        for column, (_, style) in _LINES.items():
            shown = own[own["seen"] | (column == "model")]
            axes.plot(shown["time"], shown[column], **style)
        axes.set(title=name.capitalize(), ylim=(0, 1.02))
        axes.locator_params(nbins=5)
        _time_axis(axes, healthy["time"].to_numpy(), 1 - healthy["flexible"].to_numpy(), "Time")
    panels[0].set_ylabel("Mean probability")
    keys = {label: Line2D([], [], **style) for label, style in reversed(_LINES.values())}
    add_legend(figure, keys, loc="outside upper right", ncols=2)
    return figure


def _time_axis(axes: Axes, times: np.ndarray, rising: np.ndarray, label: str) -> None:
    last = times[-1]
    if times[0] < EARLY * last and np.interp(EARLY * last, times, rising) > rising.max() / 2:
        axes.set_xscale("function", functions=(lambda t: np.sqrt(np.maximum(t, 0)), np.square))
        unit = 10 ** np.floor(np.log10(last))
        ticks = [float(f"{share * (last // unit) * unit:.1g}") for share in (0, 0.06, 0.35, 1)]
        axes.set_xlim(0, last)
        axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        label += " (square-root scale)"
    axes.set_xlabel(label)
