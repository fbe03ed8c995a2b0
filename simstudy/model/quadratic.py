"""Maximizing a penalized quadratic, which stands in for the log-likelihood near a point.

For a step d from the point `start`, the quadratic is slope'd - d'(matrix)d / 2.

    sweep       one round of coordinate descent, which moves each parameter or term to its best
    free        a parameter that is neither at its lower bound nor held at 0 by its penalty
    pinned      one that is not free
    among       the indices of the parameters that `matrix` concerns. Only those move.
    bend        the second derivative of the smooth part of the penalty, for each parameter

A term of k parameters has the penalty l1 sqrt(k) |x| + ridge |x|^2, where |x| is their Euclidean
length. For k = 1 that is the elastic net. `edges` are those of `penalties.Terms`.
"""

import numpy as np
import scipy

from simstudy.arrays import Bools, Floats, Ints
from simstudy.model.compiled import kernel
from simstudy.model.penalties import Terms

MOST_ROUNDS = 200
MARGIN = 5e-10  # on a unit diagonal: keeps a singular matrix definite through rounding


def positive_definite(information: Floats, pinned: Bools) -> Floats:
    """`information`, with any negative curvature turned positive.

    An optimum can be a saddle in the directions of parameters pinned at zero. Those are mended
    apart, in their Schur complement, so that the others keep their exact Newton steps.
    """
    scale = np.sqrt(np.maximum(np.abs(information.diagonal()), 1e-6))
    scales = np.outer(scale, scale)
    # The likelihood is linear in a weight that no event depends on, which goes to its bound alone.
    curved = information.diagonal() != 0
    matrix = information / scales * np.outer(curved, curved)
    if not _is_definite(matrix):
        free, both, rest = np.ix_(~pinned, ~pinned), np.ix_(~pinned, pinned), np.ix_(pinned, pinned)
        matrix[free] = _mirrored(matrix[free])
        system = matrix[free] + 2 * MARGIN * np.eye(len(matrix[free]))
        try:
            explained = matrix[both].T @ np.linalg.solve(system, matrix[both])
        except np.linalg.LinAlgError:  # the margin is lost beside the vast entries of a wild fit
            explained = matrix[both].T @ np.linalg.pinv(system, hermitian=True) @ matrix[both]
        matrix[rest] = explained + _mirrored(matrix[rest] - explained)
    matrix.flat[:: len(matrix) + 1] += 2 * MARGIN
    return matrix * scales


def _is_definite(matrix: Floats) -> bool:
    shifted = matrix.copy()
    shifted.flat[:: len(matrix) + 1] += MARGIN
    return (
        len(matrix) == 0
        or scipy.linalg.lapack.dpotrf(shifted.T, clean=False, overwrite_a=True)[1] == 0
    )


def _mirrored(matrix: Floats) -> Floats:
    """The matrix with its eigenvalues replaced by their absolute values."""
    if _is_definite(matrix):
        return matrix
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.abs(values)) @ vectors.T


@kernel
def bfgs_update(matrix: Floats, among: Ints, step: Floats, change: Floats) -> Floats:
    """`matrix`, corrected for a `step` of x that lowered the gradient by `change`.

    A step that disagrees too much with it is ignored, so that it stays positive definite.
    """
    step, change = step[among], change[among]
    predicted = matrix @ step
    expected, observed = step @ predicted, step @ change
    if not 0.05 * expected < observed < 1e3 * expected:
        return matrix
    updated = np.empty_like(matrix)
    for j in range(len(step)):
        gained, lost = change[j] / observed, predicted[j] / expected
        for k in range(len(step)):
            updated[j, k] = matrix[j, k] + gained * change[k] - lost * predicted[k]
    return updated


@kernel
def _sweep(matrix: Floats, slope: Floats, x: Floats, l1: Floats, lower: Floats) -> bool:
    """Soft-threshold each x in turn, keeping `slope` current. True if the free set changed."""
    moved = False
    for j in range(len(x)):
        pull = slope[j] + matrix[j, j] * x[j]
        new = max(np.sign(pull) * max(abs(pull) - l1[j], 0.0) / matrix[j, j], lower[j])
        if new != x[j]:
            moved |= (l1[j] > 0 and new * x[j] <= 0) or lower[j] in (new, x[j])
            change, x[j] = new - x[j], new
            for k in range(len(x)):
                slope[k] -= matrix[j, k] * change
    return moved


@kernel
def maximize(
    matrix: Floats,
    among: Ints,
    bend: Floats,
    slope: Floats,
    start: Floats,
    l1: Floats,
    lower: Floats,
) -> Floats:
    """The x >= lower that maximizes slope'd - d'(matrix + diag(bend))d / 2 - l1'|x|, d = x - start.

    `matrix` concerns the parameters `among`, and only those move. Coordinate sweeps find which are
    free, and a linear solve then places those exactly: sweeps alone crawl, because spline weights
    are strongly correlated.
    """
    matrix, slope, x, l1, lower = matrix.copy(), slope[among], start[among], l1[among], lower[among]
    for j in range(len(x)):
        matrix[j, j] += bend[among[j]]
    placed = False
    for _ in range(MOST_ROUNDS):
        if _sweep(matrix, slope, x, l1, lower):
            _sweep(matrix, slope, x, l1, lower)
            _sweep(matrix, slope, x, l1, lower)
        elif placed:
            break
        placed = False
        while not placed:
            placed = _place_free(matrix, slope, x, l1, lower)
    target = start.copy()
    target[among] = x
    return target


@kernel
def _place_free(matrix: Floats, slope: Floats, x: Floats, l1: Floats, lower: Floats) -> bool:
    """A Newton step in the free parameters, cut short (False) where one meets zero or its bound."""
    free = [j for j in range(len(x)) if x[j] > lower[j] and (x[j] != 0 or l1[j] == 0)]
    size = len(free)
    if size == 0:
        return True
    system, step = np.empty((size, size)), np.empty(size)
    for a in range(size):
        step[a] = slope[free[a]] - l1[free[a]] * np.sign(x[free[a]])
        for b in range(size):
            system[a, b] = matrix[free[a], free[b]]
    _substitute(np.linalg.cholesky(system), step)

    fraction, blocked, blocked_at = 1.0, -1, 0.0
    for a, j in enumerate(free):
        limit = 0.0 if l1[j] > 0 else lower[j]
        reach = (limit - x[j]) / step[a]
        if 0 <= reach < fraction:
            fraction, blocked, blocked_at = reach, j, limit
    for a, j in enumerate(free):
        change = fraction * step[a]
        x[j] = blocked_at if j == blocked else max(x[j] + change, lower[j])
        for k in range(len(x)):
            slope[k] -= matrix[j, k] * change
    return blocked < 0


@kernel
def _substitute(factor: Floats, vector: Floats) -> None:
    """Solve L L' x = vector in place; Numba has no triangular solve."""
    for a in range(len(vector)):
        total = vector[a]
        for b in range(a):
            total -= factor[a, b] * vector[b]
        vector[a] = total / factor[a, a]
    for a in range(len(vector) - 1, -1, -1):
        vector[a] /= factor[a, a]
        for b in range(a):
            vector[b] -= factor[a, b] * vector[a]


@kernel
def term_sweep(
    matrix: Floats, slope: Floats, x: Floats, l1: Floats, ridge: Floats, edges: Ints
) -> float:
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


MOST_GROUP_ROUNDS = 50
SETTLED = 1e-7  # a round's squared step, over the whole squared step


def maximize_grouped(
    matrix: Floats,
    among: Ints,
    bend: Floats,
    slope: Floats,
    start: Floats,
    l1: Floats,
    lower: Floats,
    terms: Terms,
) -> Floats:
    """As `maximize`, with l1'|x| replaced by l1'terms.sizes(x).

    Two steps alternate, and each raises the objective. A sweep decides which terms are zero.
    Then all else moves at once, with each other wide term's size s bounded by the parabola
    (s^2 / s0 + s0) / 2 that touches it at its present size s0.
    """
    terms, matrix = terms.among(among), matrix + np.diag(bend[among])
    first, gradient, l1, lower = start[among], slope[among], l1[among], lower[among]
    wide = terms.counts[terms.numbers] > 1
    unbounded = terms.edges[terms.edges > np.flatnonzero(lower > -np.inf).max(initial=-1)]
    x, slope = first.copy(), gradient.copy()
    for _ in range(MOST_GROUP_ROUNDS):
        before = x.copy()
        term_sweep(matrix, slope, x, l1, np.zeros(len(x)), unbounded)
        sizes = terms.sizes(x)
        moving = np.flatnonzero(~wide | (sizes > 0))
        ridge = np.divide(l1, sizes, out=np.zeros(len(x)), where=wide & (sizes > 0))
        submatrix = np.ascontiguousarray(matrix[moving][:, moving])
        x = maximize(submatrix, moving, ridge, slope - ridge * x, x, l1 * ~wide, lower)
        slope = gradient - matrix @ (x - first)
        if (x - before) @ matrix @ (x - before) <= SETTLED * (x - first) @ (gradient - slope):
            break
    target = start.copy()
    target[among] = x
    return target


MOST_SWEEPS = 100


@kernel
def solve_each(
    matrix: Floats, gradient: Floats, start: Floats, strengths: Floats, mix: float, edges: Ints
) -> tuple[Floats, Floats]:
    """Roughly the maximum under the elastic net, for each row of `strengths` (fits, parameters).

    Returns each fit's x, and the quadratic's slope there, both in the shape of `strengths`.
    """
    xs, slopes = np.empty_like(strengths), np.empty_like(strengths)
    x, slope, l1, ridge = start.copy(), gradient.copy(), start.copy(), start.copy()
    for row in range(len(strengths)):
        for j in range(len(x)):
            l1[j], ridge[j] = mix * strengths[row, j], (1 - mix) * strengths[row, j]
        for _ in range(MOST_SWEEPS):
            moved, distance = term_sweep(matrix, slope, x, l1, ridge, edges), 0.0
            for j in range(len(x)):
                distance += (x[j] - start[j]) * (gradient[j] - slope[j])
            if moved < 1e-5 * distance + 1e-8:
                break
        for j in range(len(x)):
            xs[row, j], slopes[row, j] = x[j], slope[j]
    return xs, slopes
