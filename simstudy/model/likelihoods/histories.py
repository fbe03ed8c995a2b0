"""Compiled sums over each subject's possible histories; see `interval_censored` for the formula.

Histories are stored level by level: level 0 holds every subject's history without onset, and
level j the j-th onset node of those who have that many. Subjects come in order of decreasing
number of nodes, so level j, from `levels[j]` to `levels[j + 1]`, belongs to the first subjects in
turn. Each inner loop then runs over subjects, which vectorizes; a loop over nodes would not.
"""

import numpy as np

from simstudy.arrays import Bools, Floats, Ints
from simstudy.model.compiled import kernel

SMALLEST_EXPONENT = -300.0  # keeps terms clear of slow subnormal numbers


@kernel
def exponents(
    levels: Ints, ill: Bools, dead: Bools, eta: Floats, risk: Floats,
    a01: Floats, a02: Floats, a12: Floats,
) -> tuple[Floats, float]:  # fmt: skip
    """The exponent of each history less its subject's largest, and the sum of what was removed.

    `a01`, `a02` and `a12` are the baseline cumulative intensities when each history leaves
    state 0, so that `a12` begins with its values at T.
    """
    exponent, largest, events = np.empty(len(a01)), np.empty(len(ill)), np.empty(len(ill))
    r01, r02, r12 = risk[0], risk[1], risk[2]
    for i in range(len(ill)):
        no_onset = dead[i] * eta[1, i] - r01[i] * a01[i] - r02[i] * a02[i]
        exponent[i] = largest[i] = -np.inf if ill[i] else no_onset
        events[i] = eta[0, i] + dead[i] * eta[2, i]
    for j in range(1, len(levels) - 1):
        level = slice(levels[j], levels[j + 1])
        own, u01, u02, u12 = exponent[level], a01[level], a02[level], a12[level]
        for i in range(len(own)):
            own[i] = events[i] - r01[i] * u01[i] - r02[i] * u02[i]
        for i in range(len(own)):
            own[i] -= r12[i] * max(a12[i] - u12[i], 0.0)
            largest[i] = max(largest[i], own[i])
    for j in range(len(levels) - 1):
        own = exponent[levels[j] : levels[j + 1]]
        for i in range(len(own)):
            own[i] = max(own[i] - largest[i], SMALLEST_EXPONENT)
    return exponent, largest.sum()


@kernel
def mix(
    levels: Ints, weights: Floats, dead: Bools, terms: Floats, risk: Floats,
    a01: Floats, a02: Floats, a12: Floats, alpha01: Floats, alpha02: Floats, alpha12: Floats,
) -> tuple[Floats, Floats, Floats, tuple[Floats, ...]]:  # fmt: skip
    """Each subject's sum of histories, their posterior probabilities, and the slopes of its log.

    A slope, in eta or in one of the six curves, is the posterior mean of the histories' own.
    `alpha01` is given at the nodes, `alpha02` and `alpha12` at T.
    """
    n = len(dead)
    probability, d_alpha01 = weights * terms, np.empty(len(alpha01))
    at_nodes = probability[n:]
    for q in range(len(at_nodes)):
        d_alpha01[q] = at_nodes[q]
        at_nodes[q] *= alpha01[q]
    onset = np.zeros(n)
    for j in range(1, len(levels) - 1):
        own = probability[levels[j] : levels[j + 1]]
        for i in range(len(own)):
            onset[i] += own[i]

    totals, share, d_alpha02, d_alpha12 = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    for i in range(n):
        death_healthy, death_ill = (alpha02[i], alpha12[i]) if dead[i] else (1.0, 1.0)
        totals[i] = onset[i] * death_ill + probability[i] * death_healthy
        inverse = 1 / totals[i]
        d_alpha02[i] = dead[i] * probability[i] * inverse
        d_alpha12[i] = dead[i] * onset[i] * inverse
        share[i] = death_ill * inverse
        probability[i] *= death_healthy * inverse
        onset[i] *= share[i]

    d_a, d_eta = np.empty((3, len(terms))), np.zeros((3, n))
    for j in range(1, len(levels) - 1):
        level = slice(levels[j], levels[j + 1])
        own, d_own = probability[level], d_alpha01[levels[j] - n : levels[j + 1] - n]
        for i in range(len(own)):
            own[i] *= share[i]
            d_own[i] *= share[i]
        slope, u12, r12, d_eta12 = d_a[2, level], a12[level], risk[2], d_eta[2]
        for i in range(len(own)):
            slope[i] = own[i] * r12[i]
            d_eta12[i] -= slope[i] * (a12[i] - u12[i])
    for h, cumulative in enumerate((a01, a02)):
        for j in range(len(levels) - 1):
            level = slice(levels[j], levels[j + 1])
            own, slope, u = probability[level], d_a[h, level], cumulative[level]
            r, d_own = risk[h], d_eta[h]
            for i in range(len(own)):
                slope[i] = -own[i] * r[i]
                d_own[i] += slope[i] * u[i]
    for i in range(n):
        d_a[2, i] = -onset[i] * risk[2, i]
        d_eta[0, i] += onset[i]
        d_eta[1, i] += dead[i] * probability[i]
        d_eta[2, i] += dead[i] * onset[i]
    return totals, probability, d_eta, (d_a[0], d_a[1], d_a[2], d_alpha01, d_alpha02, d_alpha12)


@kernel
def sums(levels: Ints, rows: Floats, weights: Floats) -> Floats:
    """Each subject's weighted sum (rows x subjects) of each row (rows x histories)."""
    total = np.zeros((len(rows), levels[1]))
    for a in range(len(rows)):
        for j in range(len(levels) - 1):
            level = slice(levels[j], levels[j + 1])
            row, weight, own = rows[a, level], weights[level], total[a]
            for i in range(len(row)):
                own[i] += row[i] * weight[i]
    return total


@kernel
def centre(levels: Ints, rows: Floats, probability: Floats) -> None:
    """Centre and weight the rows in place, so that sums of their products are covariances."""
    root = np.sqrt(probability)
    for a in range(len(rows)):
        mean = sums(levels, rows[a : a + 1], probability)[0]
        for j in range(len(levels) - 1):
            level = slice(levels[j], levels[j + 1])
            row, weight = rows[a, level], root[level]
            for i in range(len(row)):
                row[i] = (row[i] - mean[i]) * weight[i]
