"""The correlation matrix that the covariates are drawn from."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from simstudy.arrays import Floats
from simstudy.report.figures import panels
from simstudy.report.naming import covariate_labels
from simstudy.report.tables.summary import Summary
from simstudy.simulate.covariates import CovariateLaw
from simstudy.simulate.design import Design

_MOST_COVARIATES = 100


def correlation_figures(summary: Summary) -> Iterator[panels.Sketch]:
    """One heatmap for each distinct known matrix; the identity only if there is no other."""
    matrices, users, cut = {}, dict[bytes, list[str]](), ""
    for condition, design in summary.designs.items():
        if (matrix := _first_correlations(design)) is None:
            continue
        if len(design.names) > _MOST_COVARIATES:
            cut = f" Only the first {_MOST_COVARIATES} covariates are drawn."
        matrices[matrix.tobytes()] = matrix, covariate_labels(design)[:_MOST_COVARIATES]
        users.setdefault(matrix.tobytes(), []).append(condition)
    keys = [key for key, (matrix, _) in matrices.items() if np.count_nonzero(matrix) > len(matrix)]
    keys, left_out = panels.thinned(keys or list(matrices), 4, "matrices")
    if keys:
        titles = ["; ".join(users[key][:3]) + "; …" * (len(users[key]) > 3) for key in keys]
        yield panels.Sketch(
            "correlation",
            partial(_figure, titles, [matrices[key] for key in keys]),
            "The correlation matrix from which the covariates are drawn." + cut + left_out,
        )


def _first_correlations(design: Design) -> Floats | None:
    """Among the covariates that are drawn. The whole matrix of 20,000 would take 3 GB."""
    law = design.covariates
    if not isinstance(law, CovariateLaw):
        return None
    matrix = law.model_copy(update={"count": min(law.count, _MOST_COVARIATES)}).correlation_matrix
    return None if matrix is None else matrix[:_MOST_COVARIATES, :_MOST_COVARIATES]


def _figure(titles: list[str], matrices: list[tuple[Floats, list[str]]]) -> Figure:
    import seaborn  # slow to import, and a study without such a figure never needs it

    ticks = [panels.covariate_ticks(labels, 22) for _, labels in matrices]
    room = max(panels.inches(labels) for _, labels in ticks) + 0.12
    columns, side = min(len(titles), 2), min(2.6, 3.1 - room)
    figure, grid = panels.Sheet(
        panels.in_rows(titles, columns),
        side,
        "Covariate",
        "Covariate",
        left=room,
        gap=room + 0.1,
        below=room,
        right=0.8,
        sharex="none",
        sharey="none",
        width=columns * (side + room + 0.1) + 0.96,
    ).open()
    width = figure.get_figwidth()
    bar = figure.add_axes((1 - 0.68 / width, 0.3, 0.1 / width, 0.5))
    key = {"cbar_ax": bar, "cbar_kws": {"label": "Correlation", "ticks": [-1, 0, 1]}}
    look = {"vmin": -1, "vmax": 1, "cmap": "RdBu_r", "xticklabels": False, "yticklabels": False}
    for axes, (matrix, _), (places, labels) in zip(grid.flat, matrices, ticks, strict=False):
        seaborn.heatmap(matrix, ax=axes, cbar=axes is grid[0, 0], rasterized=True, **look, **key)
        axes.set_xticks(np.subtract(places, 0.5), labels, rotation=90 * (room > 0.35))
        axes.set_yticks(np.subtract(places, 0.5), labels)
    return figure
