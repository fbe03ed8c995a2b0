"""The correlation matrix that the covariates are drawn from."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from simstudy.arrays import Floats
from simstudy.report.figures import panels
from simstudy.report.naming import covariate_labels
from simstudy.report.tables.summary import Summary

_MOST_COVARIATES = 100


def correlation_figures(summary: Summary) -> Iterator[panels.Sketch]:
    """One heatmap for each distinct known matrix; the identity only if there is no other."""
    matrices, users, cut = {}, dict[bytes, list[str]](), ""
    for condition, design in summary.designs.items():
        if (whole := design.correlation_matrix) is None:
            continue
        matrix = whole[:_MOST_COVARIATES, :_MOST_COVARIATES].copy()
        if len(whole) > _MOST_COVARIATES:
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


def _figure(titles: list[str], matrices: list[tuple[Floats, list[str]]]) -> Figure:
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
    for axes, (matrix, _), (places, labels) in zip(grid.flat, matrices, ticks, strict=False):
        edges = np.arange(len(matrix) + 1) + 0.5
        mesh = axes.pcolormesh(edges, edges, matrix, vmin=-1, vmax=1, cmap="RdBu_r")
        mesh.set_rasterized(True)
        axes.set_xticks(places, labels, rotation=90 * (room > 0.35))
        axes.set_yticks(places, labels)
        axes.invert_yaxis()
    width = figure.get_figwidth()
    bar = figure.add_axes((1 - 0.68 / width, 0.3, 0.1 / width, 0.5))
    figure.colorbar(mesh, bar, label="Correlation", ticks=[-1, 0, 1])
    return figure
