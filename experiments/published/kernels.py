"""Compiled loops that the positions share. A study makes some ten million updates."""

import numba
import numpy as np

from simstudy.arrays import Floats

NEGLIGIBLE_GAIN = 1e-7  # in log-likelihood, where a search for the best baseline ends
MOST_STEPS = 200  # of that search

compiled = numba.njit(fastmath={"reassoc", "contract"}, error_model="numpy")


@compiled
def combination(weights: Floats, rows: Floats) -> Floats:
    """weights @ rows, skipping the zeros that most coefficients are."""
    total = np.zeros(rows.shape[1])
    for j in range(len(weights)):
        if weights[j] != 0:
            row, weight = rows[j], weights[j]
            for i in range(len(total)):
                total[i] += weight * row[i]
    return total


@compiled
def moments(rows: Floats, first: Floats, second: Floats) -> tuple[Floats, Floats]:
    """rows @ first and rows**2 @ second, in one pass."""
    sums, squares = np.zeros(len(rows)), np.zeros(len(rows))
    for j in range(len(rows)):
        row, total, square = rows[j], 0.0, 0.0
        for i in range(len(first)):
            total += first[i] * row[i]
            square += second[i] * row[i] * row[i]
        sums[j], squares[j] = total, square
    return sums, squares


@compiled
def bounded_step(room: Floats, gradient: Floats, information: Floats) -> Floats:
    """The d >= -room that maximizes gradient'd - d'information d / 2, a coordinate at a time."""
    step, slope = np.zeros(len(room)), gradient.copy()
    for _ in range(1000):
        gain = 0.0
        for a in range(len(room)):
            moved = max(step[a] + slope[a] / (information[a, a] + 1e-12), -room[a])
            change, step[a] = moved - step[a], moved
            gain += change * slope[a]
            for b in range(len(room)):
                slope[b] -= change * information[a, b]
        if gain < 1e-4 * NEGLIGIBLE_GAIN:
            break
    return step
