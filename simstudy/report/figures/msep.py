"""The distribution of MSEP over replicates."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.axes import Axes

from simstudy.report.figures import panels
from simstudy.report.style import plain_log_ticks
from simstudy.report.tables import Summary

_FEWEST_FOR_A_VIOLIN = 20


def msep_figures(summary: Summary) -> Iterator[panels.Drawing]:
    fits = summary.cells[["condition", "series"]].reset_index().merge(summary.records.fits)
    fits = fits[np.isfinite(fits["msep"]) & (fits["msep"] > 0)]
    conditions, left_out = panels.thinned(
        fits["condition"].unique(), panels.MOST_PANELS, "conditions"
    )
    series, more = panels.thinned(fits["series"].unique(), 20, "methods")
    styles = panels.series_styles(summary.cells["series"])
    colours = {name: styles[name]["color"] for name in series}
    labels = [panels.wrapped(name, 30) for name in series]
    fits = fits[fits["series"].isin(series)]
    for index, shown in enumerate(panels.pages(conditions, 6 if len(series) <= 10 else 4)):
        page = fits[fits["condition"].isin(shown)]
        if page.empty:
            continue
        lines = 1 + max(label.count("\n") for label in labels)
        figure, axes = panels.panel_grid(
            shown, 0.3 + len(series) * (0.1 + 0.11 * lines), margin=0.3
        )
        for place, (panel, condition) in enumerate(zip(axes, shown, strict=True)):
            panel.set(xscale="log", xlim=(page["msep"].min() / 1.5, page["msep"].max() * 1.5))
            _draw(panel, page[page["condition"] == condition], colours)
            panel.set_yticks(range(len(series)), labels if place % 2 == 0 else [])
            panel.set(xlabel="", ylabel="", ylim=(len(series) - 0.4, -0.6))
            panel.grid(axis="x")
            plain_log_ticks(panel.xaxis)
        panels.label_bottom(figure, "MSEP (log scale)", series)
        yield panels.Drawing(
            panels.numbered("msep", index),
            figure,
            "Mean square error of the predicted probability of illness (MSEP), over"
            f" {panels.replicates_note(page.groupby('cell').size())}; lower is better. The bar"
            " spans the quartiles and the diamond is the mean; behind them is the density or, with"
            f" fewer than {_FEWEST_FOR_A_VIOLIN} replicates, a dot for each." + left_out + more,
        )


def _draw(axes: Axes, fits: pd.DataFrame, colours: dict[str, str]) -> None:
    many = fits.groupby("series")["msep"].transform("size") >= _FEWEST_FOR_A_VIOLIN
    if many.any():
        sns.violinplot(
            fits[many],
            x="msep",
            y="series",
            hue="series",
            order=list(colours),
            palette=colours,
            orient="h",
            dodge=False,
            cut=0,
            inner=None,
            density_norm="width",
            linewidth=0,
            alpha=0.6,
            saturation=1,
            legend=False,
            ax=axes,
        )
    fits = fits.assign(y=fits["series"].map({name: y for y, name in enumerate(colours)}))
    dots = fits[~many]
    offsets = (dots["replicate"] * 0.618 % 1 - 0.5) * 0.55  # spread out, the same every time
    axes.scatter(dots["msep"], dots["y"] + offsets, 9, list(dots["series"].map(colours)), lw=0)
    msep = fits.groupby("y")["msep"]
    mean = msep.mean()
    axes.hlines(mean.index, msep.quantile(0.25), msep.quantile(0.75), color="#222222", lw=1.6)
    axes.plot(mean, mean.index, "D", color="white", markeredgecolor="#222222", markersize=3.5)
