"""Compiled sums over each subject's possible histories; see `interval_censored` for the formula.

Subject i has the onset nodes `starts[i]` to `starts[i + 1]`. The baseline cumulative intensities
`a01`, `a02`, `a12` are given at all nodes, then at each subject's T, then at each subject's entry
if any entry is delayed. `alpha01` is given at the nodes, `alpha02` and `alpha12` at T.
"""

import numpy as np

from simstudy.arrays import Bools, Floats, Ints
from simstudy.model.compiled import kernel

SMALLEST_EXPONENT = -600.0  # keeps terms clear of slow subnormal numbers


@kernel
def exponents(
    starts: Ints, weights: Floats, ill: Bools, dead: Bools,
    eta: Floats, risk: Floats, a01: Floats, a02: Floats, a12: Floats,
) -> tuple[Floats, float]:  # fmt: skip
    """The exponent of each history less its subject's largest, and the sum of what was removed."""
    n, m = len(ill), len(weights)
    exponent, removed = np.empty(m + n), 0.0
    for i in range(n):
        r01, r02, r12, a12_end = risk[0, i], risk[1, i], risk[2, i], a12[m + i]
        events = eta[0, i] + dead[i] * eta[2, i]
        no_onset = dead[i] * eta[1, i] - r01 * a01[m + i] - r02 * a02[m + i]
        no_onset = largest = -np.inf if ill[i] else no_onset
        for q in range(starts[i], starts[i + 1]):
            value = events - r01 * a01[q] - r02 * a02[q] - r12 * max(a12_end - a12[q], 0.0)
            exponent[q] = value
            largest = max(largest, value)
        for q in range(starts[i], starts[i + 1]):
            exponent[q] = max(exponent[q] - largest, SMALLEST_EXPONENT)
        exponent[m + i] = max(no_onset - largest, SMALLEST_EXPONENT)
        if len(a01) > m + n:
            largest += r01 * a01[m + n + i] + r02 * a02[m + n + i]
        removed += largest
    return exponent, removed


@kernel
def mix(
    starts: Ints, weights: Floats, ill: Bools, dead: Bools, terms: Floats, risk: Floats,
    a01: Floats, a02: Floats, a12: Floats, alpha01: Floats, alpha02: Floats, alpha12: Floats,
) -> tuple[Floats, Floats, tuple[Floats, ...]]:  # fmt: skip
    """Each subject's sum of histories, and the slope of its log in eta and in the six curves.

    A slope is the mean of the histories' own, weighted by their posterior probabilities.
    """
    n, m = len(ill), len(weights)
    totals, d_eta = np.empty(n), np.empty((3, n))
    d_a01, d_a02, d_a12 = np.empty(len(a01)), np.empty(len(a01)), np.empty(len(a01))
    d_alpha01, d_alpha02, d_alpha12 = np.empty(m), np.empty(n), np.empty(n)
    for i in range(n):
        r01, r02, r12, end = risk[0, i], risk[1, i], risk[2, i], m + i
        onset = sum01 = sum02 = sum12 = 0.0
        for q in range(starts[i], starts[i + 1]):
            term = weights[q] * terms[q] * alpha01[q]
            onset += term
            sum01 += term * a01[q]
            sum02 += term * a02[q]
            sum12 += term * (a12[end] - a12[q])
        no_onset = 0.0 if ill[i] else terms[end]
        death_healthy, death_ill = (alpha02[i], alpha12[i]) if dead[i] else (1.0, 1.0)
        totals[i] = onset * death_ill + no_onset * death_healthy
        inverse = 1 / totals[i]
        share = death_ill * inverse
        p_onset, p_no_onset = onset * share, no_onset * death_healthy * inverse

        for q in range(starts[i], starts[i + 1]):
            d_alpha01[q] = slope = weights[q] * terms[q] * share
            p = slope * alpha01[q]
            d_a01[q], d_a02[q], d_a12[q] = -p * r01, -p * r02, p * r12
        d_a01[end], d_a02[end], d_a12[end] = -p_no_onset * r01, -p_no_onset * r02, -p_onset * r12
        d_alpha02[i], d_alpha12[i] = dead[i] * no_onset * inverse, dead[i] * onset * inverse

        mean01 = share * sum01 + p_no_onset * a01[end]
        mean02 = share * sum02 + p_no_onset * a02[end]
        if len(a01) > m + n:
            mean01, mean02 = mean01 - a01[end + n], mean02 - a02[end + n]
            d_a01[end + n], d_a02[end + n], d_a12[end + n] = r01, r02, 0.0
        d_eta[0, i] = p_onset - r01 * mean01
        d_eta[1, i] = dead[i] * p_no_onset - r02 * mean02
        d_eta[2, i] = dead[i] * p_onset - r12 * share * sum12
    return totals, d_eta, (d_a01, d_a02, d_a12, d_alpha01, d_alpha02, d_alpha12)


@kernel
def scores(
    starts: Ints, weights: Floats, ill: Bools, dead: Bools, risk: Floats,
    values: tuple[Floats, ...], jacobians: tuple[Floats, ...],
) -> Floats:  # fmt: skip
    """The gradient of each history's log (a row each): in the three thetas, then the three etas."""
    a01, a02, a12, alpha01, alpha02, alpha12 = values
    j01, j02, j12, j_alpha01, j_alpha02, j_alpha12 = jacobians
    n, m, k = len(ill), len(weights), len(j01)
    score = np.empty((m + n, 3 * k + 3))
    for i in range(n):
        r01, r02, r12, end = risk[0, i], risk[1, i], risk[2, i], m + i
        per02 = dead[i] / alpha02[i] if alpha02[i] > 0 else 0.0
        per12 = dead[i] / alpha12[i] if alpha12[i] > 0 else 0.0
        for q in range(starts[i], starts[i + 1]):
            per01 = 1 / alpha01[q] if alpha01[q] > 0 else 0.0
            for a in range(k):
                score[q, a] = per01 * j_alpha01[a, q] - r01 * j01[a, q]
                score[q, k + a] = -r02 * j02[a, q]
                score[q, 2 * k + a] = per12 * j_alpha12[a, i] - r12 * (j12[a, end] - j12[a, q])
            score[q, 3 * k] = 1 - r01 * a01[q]
            score[q, 3 * k + 1] = -r02 * a02[q]
            score[q, 3 * k + 2] = dead[i] - r12 * (a12[end] - a12[q])
        for a in range(k):
            score[end, a] = -r01 * j01[a, end]
            score[end, k + a] = per02 * j_alpha02[a, i] - r02 * j02[a, end]
            score[end, 2 * k + a] = 0.0
        score[end, 3 * k] = -r01 * a01[end]
        score[end, 3 * k + 1] = dead[i] - r02 * a02[end]
        score[end, 3 * k + 2] = 0.0
    return score


@kernel
def score_variance(starts: Ints, probability: Floats, score: Floats) -> Floats:
    """The covariance of each subject's three eta scores with all scores: 3 x subjects x scores.

    Leaves `score` centred and weighted, so that `score.T @ score` is the summed covariance.
    """
    n, m, size = len(starts) - 1, np.intp(starts[-1]), score.shape[1]
    covariance, mean = np.zeros((3, n, size)), np.empty(size)
    for i in range(n):
        first, last = np.intp(starts[i]), np.intp(starts[i + 1])
        for a in range(size):
            mean[a] = probability[m + i] * score[m + i, a]
        for q in range(first, last):
            for a in range(size):
                mean[a] += probability[q] * score[q, a]
        for history in range(first, last + 1):
            q = history if history < last else m + i
            root = np.sqrt(probability[q])
            for a in range(size):
                score[q, a] = root * (score[q, a] - mean[a])
            for h in range(3):
                eta_score = score[q, size - 3 + h]
                for a in range(size):
                    covariance[h, i, a] += eta_score * score[q, a]
    return covariance


@kernel
def subject_sums(starts: Ints, rows: Floats, slope: Floats) -> Floats:
    """Each subject's part (subjects x rows) of `rows @ slope`, over nodes, T and entry."""
    n, m = len(starts) - 1, np.intp(starts[-1])
    sums = np.zeros((n, len(rows)))
    for i in range(n):
        for q in range(starts[i], starts[i + 1]):
            for a in range(len(rows)):
                sums[i, a] += rows[a, q] * slope[q]
        for q in range(m + i, len(slope), n):
            for a in range(len(rows)):
                sums[i, a] += rows[a, q] * slope[q]
    return sums
