"""The correlation matrix that the covariates are drawn from."""

from collections.abc import Iterator

import numpy as np
import seaborn as sns
from matplotlib.ticker import MaxNLocator

from simstudy.report.figures import panels
from simstudy.report.style import new_figure
from simstudy.report.tables import Summary

_MOST_COVARIATES = 100


def correlation_figures(summary: Summary) -> Iterator[panels.Drawing]:
    """One heatmap for each distinct matrix; the identity only if there is no other."""
    matrices, users = {}, dict[bytes, list[str]]()
    cut = ""
    for design, condition in (
        summary.cells.groupby("design", sort=False)["condition"].first().items()
    ):
        whole = summary.results.designs[design].correlation_matrix
        matrix = whole[:_MOST_COVARIATES, :_MOST_COVARIATES].copy()
        if len(whole) > _MOST_COVARIATES:
            cut = f" Only the first {_MOST_COVARIATES} covariates are drawn."
        matrices[matrix.tobytes()] = matrix
        users.setdefault(matrix.tobytes(), []).append(condition)
    keys = [key for key, matrix in matrices.items() if np.count_nonzero(matrix) > len(matrix)]
    keys, left_out = panels.thinned(keys or list(matrices), 4, "matrices")
    if not keys:
        return
    columns = min(len(keys), 2)
    rows = -(-len(keys) // columns)
    figure = new_figure(3.5 * rows, 4.2 if columns == 1 else 7.2)
    for place, key in enumerate(keys):
        axes = figure.add_subplot(rows, columns, place + 1)
        sns.heatmap(
            matrices[key],
            vmin=-1,
            vmax=1,
            cmap="RdBu_r",
            square=True,
            rasterized=True,
            xticklabels=False,
            yticklabels=False,
            cbar_kws={"label": "Correlation", "shrink": 0.7, "ticks": [-1, -0.5, 0, 0.5, 1]},
            ax=axes,
        )
        size = len(matrices[key])
        steps = MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]).tick_values(0, size)
        ticks = np.unique(np.clip(steps, 1, size)).astype(int)
        axes.set_xticks(ticks - 0.5, ticks)
        axes.set_yticks(ticks - 0.5, ticks)
        axes.set(xlabel="Covariate", ylabel="Covariate")
        title = "; ".join(users[key][:3]) + ("; …" if len(users[key]) > 3 else "")
        axes.set_title(panels.wrapped(title, 36), loc="left", fontweight="bold")
    caption = "The correlation matrix from which the covariates are drawn."
    yield panels.Drawing("correlation", figure, caption + cut + left_out)
