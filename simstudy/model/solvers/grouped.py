"""Maximizing the quadratic model when some terms have several coefficients."""

import numpy as np

from simstudy.arrays import Floats, Ints
from simstudy.model.solvers import descent, quadratic
from simstudy.model.terms import Terms

MOST_ROUNDS = 50
SETTLED = 1e-7  # a round's squared step, over the whole squared step


def maximize(
    matrix: Floats, among: Ints,
    bend: Floats, slope: Floats, start: Floats, l1: Floats, lower: Floats, terms: Terms,
) -> Floats:  # fmt: skip
    """As `quadratic.maximize`, with l1'|x| replaced by l1'terms.sizes(x).

    Two steps alternate, and each raises the objective. A sweep decides which terms are zero.
    Then all else moves at once, with each other wide term's size s bounded by the parabola
    (s^2 / s0 + s0) / 2 that touches it at its present size s0.
    """
    terms, matrix = terms.among(among), matrix + np.diag(bend[among])
    first, gradient, l1, lower = start[among], slope[among], l1[among], lower[among]
    wide = terms.counts[terms.numbers] > 1
    unbounded = terms.edges[terms.edges > np.flatnonzero(lower > -np.inf).max(initial=-1)]
    x, slope = first.copy(), gradient.copy()
    for _ in range(MOST_ROUNDS):
        before = x.copy()
        descent.sweep(matrix, slope, x, l1, np.zeros(len(x)), unbounded)
        sizes = terms.sizes(x)
        moving = np.flatnonzero(~wide | (sizes > 0))
        ridge = np.divide(l1, sizes, out=np.zeros(len(x)), where=wide & (sizes > 0))
        own = np.ascontiguousarray(matrix[moving][:, moving])
        x = quadratic.maximize(own, moving, ridge, slope - ridge * x, x, l1 * ~wide, lower)
        slope = gradient - matrix @ (x - first)
        if (x - before) @ matrix @ (x - before) <= SETTLED * (x - first) @ (gradient - slope):
            break
    target = start.copy()
    target[among] = x
    return target
