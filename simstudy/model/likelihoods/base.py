"""What a likelihood provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from simstudy.arrays import Floats, Ints
from simstudy.model._threads import summed
from simstudy.model.baselines import Baseline

ROWS_AT_ONCE = 2048  # so that a weighted copy of their covariates stays in the cache
_FEW = 32  # covariates, whose products are too quick to be worth halving


class Evaluation(NamedTuple):
    """A log-likelihood and its derivatives at one point.

    `information(designs)` is minus the Hessian in the baseline parameters and then the
    coefficients of these designs (covariates x rows, one for each transition). A row is a
    subject, or one of a subject's periods.
    """

    loglik: float
    d_theta: Floats
    d_eta: Floats
    information: Callable[[Sequence[Floats]], Floats]


class Likelihood(ABC):
    """A log-likelihood of one or more transitions. It knows nothing of covariates."""

    start: Floats  # baseline parameters to start from, those of all transitions end to end
    lower: Floats  # their lower bounds
    events: Ints  # observed events of each transition
    exhausted: bool = False  # whether `refined` ran out of nodes, so that its accuracy is unknown
    strained: bool = False  # whether it needs hundreds of nodes for many of the subjects

    @abstractmethod
    def evaluate(self, theta: Floats, eta: Floats) -> Evaluation:
        """At baseline parameters `theta` and linear predictors `eta` (transitions x rows)."""

    def refined(self, theta: Floats, eta: Floats) -> "Likelihood":
        """This likelihood if it is accurate at that point, or else a version that is."""
        return self

    def checked(self, theta: Floats, eta: Floats) -> "Likelihood | None":
        """As `refined`, but by comparing with a finer version, which is slower and surer.

        None means that no version is known to be accurate at that point.
        """
        return self


def crude_start(baseline: Baseline, events: int, time_at_risk: float) -> Floats:
    """The constant intensity of events over time at risk, kept positive and finite."""
    return baseline.constant(max(events, 0.5) / (time_at_risk or 1.0))


def chain_rule(
    theta_theta: Floats, eta_theta: Floats, eta_eta: Floats, designs: Sequence[Floats]
) -> Floats:
    """Second derivatives in (theta, beta) from those in (theta, eta), as eta_h = beta_h' Z_h.

    `eta_theta` is transitions x parameters x rows, and `eta_eta` transitions x transitions x
    rows, of which only the lower triangle is read.
    """
    edges = np.cumsum([len(theta_theta), *map(len, designs)])
    theta, blocks = slice(edges[0]), list(map(slice, edges[:-1], edges[1:]))
    matrix = np.empty((edges[-1], edges[-1]))
    matrix[theta, theta] = theta_theta
    for h, (rows, z) in enumerate(zip(blocks, designs, strict=True)):
        if not len(z):
            continue
        matrix[rows, theta] = z @ eta_theta[h].T
        matrix[theta, rows] = matrix[rows, theta].T
        for g, columns in enumerate(blocks[: h + 1]):
            if len(designs[g]):
                matrix[rows, columns] = _weighted_products(z, eta_eta[h, g], designs[g])
                matrix[columns, rows] = matrix[rows, columns].T
    return matrix


def _weighted_products(a: Floats, weights: Floats, b: Floats) -> Floats:
    """a diag(weights) b'."""

    def over(part: slice) -> Floats:
        total = np.zeros((len(a), len(b)))
        for first in range(part.start, part.stop, ROWS_AT_ONCE):
            rows = slice(first, min(first + ROWS_AT_ONCE, part.stop))
            if a is b and len(a) > _FEW:  # a matrix times its own transpose takes half the work
                rooted = a[:, rows] * np.sqrt(np.abs(weights[rows]))
                negative = rooted[:, weights[rows] < 0]
                total += rooted @ rooted.T - 2 * (negative @ negative.T)
            else:
                total += (a[:, rows] * weights[rows]) @ b[:, rows].T
        return total

    return summed(over, len(weights), a.size)
