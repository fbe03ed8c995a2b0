"""Coordinate descent on a quadratic model, a term at a time.

A term is the run of parameters from one of `edges` to the next. With k of them, it has the
penalty l1 sqrt(k) |x| + ridge |x|^2, where |x| is their Euclidean length: for k = 1, the elastic
net's.
"""

import numpy as np

from simstudy.arrays import Floats, Ints
from simstudy.model.compiled import kernel

MOST_SWEEPS = 100


@kernel
def sweep(
    matrix: Floats, slope: Floats, x: Floats, l1: Floats, ridge: Floats, edges: Ints
) -> float:  # fmt: skip
    """Soft-threshold each term in turn, keeping `slope` current.

    Returns the squared distance moved, in standard errors.
    """
    moved = 0.0
    for term in range(len(edges) - 1):
        first, stop = edges[term], edges[term + 1]
        if stop == first + 1 and x[first] == 0 and abs(slope[first]) <= l1[first]:
            continue  # the usual case: a coefficient at zero that stays there
        curvature = length = 0.0  # Gershgorin's bound on the term's curvature, exact for k = 1
        for j in range(first, stop):
            total = 0.0
            for k in range(first, stop):
                total += abs(matrix[j, k])
            curvature = max(curvature, total)
        for j in range(first, stop):
            length += (slope[j] + curvature * x[j]) ** 2
        threshold = l1[first] ** 2 * (stop - first)
        kept = 1 - np.sqrt(threshold / length) if length > threshold else 0.0
        for j in range(first, stop):
            new = kept * (slope[j] + curvature * x[j]) / (curvature + 2 * ridge[j])
            change, x[j] = new - x[j], new
            if change != 0:
                moved += curvature * change**2
                row = matrix[j]
                for i in range(len(slope)):
                    slope[i] -= row[i] * change
    return moved


@kernel
def solve_each(
    matrix: Floats, gradient: Floats, start: Floats, strengths: Floats, mix: float, edges: Ints
) -> tuple[Floats, Floats]:
    """For each row of lambdas in `strengths`, roughly the best x, and the model's slope there.

    It maximizes gradient'd - d'(matrix)d / 2 - penalty(x), with d = x - start.
    """
    xs, slopes = np.empty_like(strengths), np.empty_like(strengths)
    x, slope, l1, ridge = start.copy(), gradient.copy(), start.copy(), start.copy()
    for row in range(len(strengths)):
        for j in range(len(x)):
            l1[j], ridge[j] = mix * strengths[row, j], (1 - mix) * strengths[row, j]
        for _ in range(MOST_SWEEPS):
            moved, distance = sweep(matrix, slope, x, l1, ridge, edges), 0.0
            for j in range(len(x)):
                distance += (x[j] - start[j]) * (gradient[j] - slope[j])
            if moved < 1e-5 * distance + 1e-8:
                break
        for j in range(len(x)):
            xs[row, j], slopes[row, j] = x[j], slope[j]
    return xs, slopes
