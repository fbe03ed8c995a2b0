"""The figure of the probabilities of inclusion, for a fit that averages over models."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from simstudy.cohort.outcome import TRANSITIONS
from simstudy.report.cohort.wording import TRANSITION_TITLES
from simstudy.report.figures.style import BLUE, GREY, add_legend, new_figure

_COLOURS = {"Selected": BLUE, "Not selected": "#B8B8B8", "Always kept": "black"}


def inclusion_figure(
    coefficients: pd.DataFrame, most_rows: int, label_rows: Callable[[Axes, pd.Index], None]
) -> Figure | None:
    """A panel a transition, with a row for each of the covariates most likely to act on any."""
    if "inclusion" not in coefficients or coefficients["inclusion"].isna().all():
        return None
    best = coefficients.groupby("covariate", sort=False)["inclusion"].max().dropna()
    names = best.sort_values(ascending=False, kind="stable").index[:most_rows]
    shown = coefficients[coefficients["covariate"].isin(names)].dropna(subset="inclusion")
    kinds = [shown["note"] == "unpenalized", shown["selected"]]
    shown = shown.assign(kind=np.select(kinds, ["Always kept", "Selected"], "Not selected"))

    figure = new_figure(1.1 + 0.15 * len(names))
    panels = figure.subplots(1, 3)
    for axes, transition in zip(panels, TRANSITIONS, strict=True):
        own = shown[shown["transition"] == transition]
        rows, colours = names.get_indexer(own["covariate"]), own["kind"].map(_COLOURS).tolist()
        axes.barh(rows, own["inclusion"], height=0.7, color=colours)
        axes.axvline(0.5, color=GREY, linewidth=0.6, zorder=0)
        label_rows(axes, names)
        axes.set(xlim=(0, 1), title=TRANSITION_TITLES[transition])
        axes.set_xticks([0, 0.5, 1], ["0", "0.5", "1"])
    for axes in panels[1:]:
        axes.set_yticks([])
    panels[1].set_xlabel("Probability that the covariate acts")
    keys = {kind: Patch(color=c) for kind, c in _COLOURS.items() if (shown["kind"] == kind).any()}
    add_legend(figure, keys, loc="outside upper right", ncols=3)
    return figure
