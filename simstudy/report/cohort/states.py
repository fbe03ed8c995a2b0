"""The plot of predicted state probabilities."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.lines import Line2D

from simstudy.cohort_fit.saved import Model
from simstudy.report.figures.style import (
    BLUE,
    GREEN,
    VERMILION,
    add_legend,
    journal_style,
    new_figure,
    save_figure,
)

MOST_SUBJECTS = 6
_STATES = {"p00": ("Healthy", GREEN), "p01": ("Ill", VERMILION), "p02": ("Dead", BLUE)}


def plot_states(model: Model, predictions: pd.DataFrame, path: str | Path) -> Path:
    """Curves up to the last horizon for the first subjects of `model.predict`'s result.

    Writes `path` with the endings .png and .pdf, and returns the PNG's path.
    """
    path = Path(path)
    predictions = predictions.dropna(subset="p00")  # those beyond the knots
    subjects = predictions.sort_values(["row", "horizon"]).drop_duplicates("row", keep="last")
    shown = subjects.head(MOST_SUBJECTS)
    width = min(len(shown), 3)
    height = -(-len(shown) // width)
    with journal_style():
        figure = new_figure(0.5 + 2.1 * height, width=max(2.4 * width, 4))
        for place in range(len(shown)):
            subject = shown.iloc[[place]]
            start, horizon = subject["start"].iloc[0], subject["horizon"].iloc[0]
            curves = model.curves(subject, np.linspace(start, horizon, 40))
            axes = figure.add_subplot(height, width, place + 1)
            for name, (_, colour) in _STATES.items():
                band = curves[f"{name}_lower"], curves[f"{name}_upper"]
                axes.fill_between(curves["horizon"], *band, color=colour, alpha=0.2, lw=0)
                axes.plot(curves["horizon"], curves[name], color=colour)
            axes.set(ylim=(0, 1), xlabel="Time", title=f"Subject {subject['row'].iloc[0]}")
        figure.supylabel("Probability, with 95% band")
        keys = {label: Line2D([], [], color=colour) for label, colour in _STATES.values()}
        title = (
            f"First {len(shown)} of {len(subjects)} subjects"
            if len(subjects) > len(shown)
            else None
        )
        add_legend(figure, keys, loc="outside upper center", ncols=3, title=title)
        return save_figure(figure, path.parent, path.stem)
