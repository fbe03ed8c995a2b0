"""Compiled sums over histories. `interval_censored` has the formulas, and `histories` the arrays.

Shapes: R rows, S stretches, J histories, C cells. An axis or a tuple of 3 runs over transitions.

An index array is held as runs of consecutive values. `cells` has a line (c, j, r, n) for each
run: cell c + i belongs to history j + i and row r + i, for i < n. The loops over i then
vectorize, which loops through index arrays would not.
"""

from functools import reduce

import numpy as np

from simstudy.arrays import Bools, Floats, Ints
from simstudy.model.compiled import kernel

SMALLEST_EXPONENT = -300.0  # a smaller term counts as 0, as subnormal numbers are slow
_TILE = 256  # histories whose scores fit in the nearest cache

Three = tuple[Floats, Floats, Floats]


def runs(*indices: Ints) -> Ints:
    """For each run in which all these index arrays rise by 1: its place, their values, its length.

    They are unsigned, which spares a compiled loop the test for a negative index.
    """
    breaks = np.ones(len(indices[0]) + 1, bool)
    breaks[1:-1] = reduce(np.logical_or, (index[1:] - index[:-1] != 1 for index in indices))
    edges = breaks.nonzero()[0]
    first = edges[:-1]
    lines = [first, *(index[first] for index in indices), edges[1:] - first]
    return np.array(lines, np.uint64).T.copy()


@kernel
def exponents(
    cells: Ints, stretches: Ints, jumps: Bools, eta: Floats, risk: Floats, e: Three
) -> tuple[Floats, float]:
    """x_j = sum over its cells and the transitions of jump * eta - risk * e, for exposures e (C,).

    Returns x (J,) less each stretch's largest, and the sum of what was taken off.
    """
    x = np.zeros(_size(stretches[:, 0], stretches))
    for h in range(3):
        exposure = e[h]  # which rounding can leave just below 0
        for c, j, r, n in cells:
            for i in range(n):
                x[j + i] += jumps[h, c + i] * eta[h, r + i] - risk[h, r + i] * abs(exposure[c + i])
    return less_largest(stretches, x)


@kernel
def less_largest(stretches: Ints, x: Floats) -> tuple[Floats, float]:
    """x (J,) less each stretch's largest, in place, and the sum of what was taken off."""
    largest = np.full(_size(stretches[:, 1], stretches), -np.inf)
    for j, s, n in stretches:
        for i in range(n):
            largest[s + i] = max(largest[s + i], x[j + i])
    for j, s, n in stretches:
        for i in range(n):
            below = x[j + i] - largest[s + i]
            # Not a floor: even exp(-300) would count, times the square of a huge score.
            x[j + i] = -np.inf if below < SMALLEST_EXPONENT else below
    return x, largest.sum()


@kernel
def mix(
    stretches: Ints, jumpers: tuple[Ints, Ints, Ints], weights: Floats, terms: Floats, alpha: Three
) -> tuple[Floats, Floats, Three]:
    """f_j = weight * term * the baseline intensity alpha of each transition that j makes.

    Returns each stretch's total of f (S,), the probabilities p = f / total (J,), and the slopes
    p / alpha of the log-likelihood in each alpha, found without dividing, as alpha may be 0.
    """
    p = weights * terms
    slopes = np.empty(len(alpha[0])), np.empty(len(alpha[1])), np.empty(len(alpha[2]))
    for h in range(3):  # a slope starts as f without that alpha and the later ones
        slope, intensity = slopes[h], alpha[h]
        for q, j, n in jumpers[h]:
            for i in range(n):
                slope[q + i] = p[j + i]
                p[j + i] *= intensity[q + i]
    totals, share = np.zeros(_size(stretches[:, 1], stretches)), np.empty(len(p))
    for j, s, n in stretches:
        for i in range(n):
            totals[s + i] += p[j + i]
    inverse = 1 / totals
    for j, s, n in stretches:
        for i in range(n):
            share[j + i] = inverse[s + i]
            p[j + i] *= inverse[s + i]
    for h in range(2, -1, -1):  # and ends multiplied by the later ones, over the total
        slope, intensity = slopes[h], alpha[h]
        for q, j, n in jumpers[h]:
            for i in range(n):
                slope[q + i] *= share[j + i]
                share[j + i] *= intensity[q + i]
    return totals, p, slopes


@kernel
def slopes(cells: Ints, jumps: Bools, p: Floats, risk: Floats, e: Three) -> tuple[Floats, Floats]:
    """The log-likelihood's slopes in eta (3, R) and in the exposures e (3, C).

    They are the sum of p (jump - risk * e) over each row's cells, and -p * risk.
    """
    by_eta, by_e = np.zeros(risk.shape), np.empty(jumps.shape)
    for h in range(3):
        exposure = e[h]
        for c, j, r, n in cells:
            for i in range(n):
                by_e[h, c + i] = slope = -p[j + i] * risk[h, r + i]
                by_eta[h, r + i] += p[j + i] * jumps[h, c + i] + slope * exposure[c + i]
    return by_eta, by_e


@kernel
def add(totals: Floats, index: Ints, values: Floats, weights: Floats) -> None:
    """totals[:, index[c]] += weights[c] * values[:, c], with `index` as runs."""
    for k in range(len(values)):
        for c, t, n in index:
            for i in range(n):
                totals[k, t + i] += weights[c + i] * values[k, c + i]


@kernel
def row_sums(cells: Ints, scores: Floats, weights: Floats) -> Floats:
    """Each row's sum over its cells of weight (C,) times the history's scores (K, J): (K, R)."""
    totals = np.zeros((len(scores), _size(cells[:, 2], cells)))
    for k in range(len(scores)):
        for c, j, r, n in cells:
            for i in range(n):
                totals[k, r + i] += weights[c + i] * scores[k, j + i]
    return totals


@kernel
def centre(stretches: Ints, scores: Floats, p: Floats) -> None:
    """Make each of the scores (K, J) sqrt(p) (score - its stretch's mean).

    Sums of their products are then covariances.
    """
    root = np.sqrt(p)
    for score in scores:
        mean = np.zeros(_size(stretches[:, 1], stretches))
        for j, s, n in stretches:
            for i in range(n):
                mean[s + i] += p[j + i] * score[j + i]
        for j, s, n in stretches:
            for i in range(n):
                score[j + i] = (score[j + i] - mean[s + i]) * root[j + i]


@kernel
def products(a: Floats, b: Floats) -> Floats:
    """a @ b.T, known to be symmetric. With so few rows, BLAS takes up to three times as long."""
    sums = np.zeros((len(a), len(a)))
    for first in range(0, a.shape[1], _TILE):
        for k in range(len(a)):
            for m in range(k + 1):
                u, v, total = a[k, first : first + _TILE], b[m, first : first + _TILE], 0.0
                for i in range(len(u)):
                    total += u[i] * v[i]
                sums[k, m] = sums[m, k] = sums[k, m] + total
    return sums


@kernel
def sum_of_logs(values: Floats) -> float:
    """With one logarithm for as many values as can be multiplied without leaving the range."""
    total, product = 0.0, 1.0
    for value in values:
        if 1e-200 < product * value < 1e200:
            product *= value
        else:
            total, product = total + np.log(product) + np.log(value), 1.0
    return total + np.log(product)


@kernel
def _size(first: Ints, index: Ints) -> int:
    """The length of the array that this column of the runs points into."""
    size = 0
    for run in range(len(first)):
        size = max(size, int(np.int64(first[run] + index[run, -1])))
    return size
