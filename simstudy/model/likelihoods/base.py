"""What a likelihood provides, and its sum over batches of a large cohort.

A large cohort's log-likelihood as the sum of those of batches of its subjects.

A batch's arrays stay in the processor's cache, threads can share the batches, and what is needed
only during an evaluation never exists for all subjects at once.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from simstudy.arrays import Floats, Ints
from simstudy.cohort.outcome import Outcome
from simstudy.cohort.periods import HealthyVisits, Periods
from simstudy.model.baselines import Baseline
from simstudy.model.compiled import each, summed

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


ROWS = 8192  # in a batch, at least


def in_batches(
    build: Callable[..., Likelihood],
    outcome: Outcome,
    periods: Periods | None,
    visits: HealthyVisits | None,
) -> Likelihood:
    """`build(outcome, periods, visits)`, or for a large cohort the same as a sum over batches."""
    rows, subjects = len(periods or outcome), np.arange(len(outcome))
    if (count := min(rows // ROWS, len(subjects))) < 2:
        return build(outcome, periods, visits)

    def of(some: Ints) -> Likelihood:
        own = periods.take(some)[0] if periods else None
        return build(outcome.take(some), own, visits and visits.take(some))

    batches = np.array_split(subjects, count)
    edges = [*(periods.first[own[0]] if periods else own[0] for own in batches), rows]
    start = of(subjects[::count]).start  # a table may be sorted, so no batch stands for the cohort
    return Batches(list(each(of, batches)), list(map(slice, edges[:-1], edges[1:])), start)


class Batches(Likelihood):
    """The sum of `parts` that share their parameters, and each concern a run of the `rows`."""

    def __init__(self, parts: list[Likelihood], rows: list[slice], start: Floats):
        self._parts, self._rows, self.start, self.lower = parts, rows, start, parts[0].lower
        self.events = np.sum([part.events for part in parts], axis=0)

    @property
    def n_histories(self) -> int:
        """How many terms an evaluation sums."""
        return sum(part.n_histories for part in self._parts)  # type: ignore[attr-defined]

    def evaluate(self, theta: Floats, eta: Floats) -> Evaluation:
        """The information evaluates each batch again, which costs less than to keep them all."""
        d_eta = np.empty(eta.shape)

        def slopes(part: Likelihood, rows: slice) -> tuple[float, Floats]:
            loglik, d_theta, d_eta[:, rows], _ = part.evaluate(theta, eta[:, rows])
            return loglik, d_theta

        def information(designs: Sequence[Floats]) -> Floats:
            def of(part: Likelihood, rows: slice) -> Floats:
                return part.evaluate(theta, eta[:, rows]).information([z[:, rows] for z in designs])

            return reduce(np.add, each(of, self._parts, self._rows))

        logliks, d_thetas = zip(*each(slopes, self._parts, self._rows), strict=True)
        return Evaluation(sum(logliks), np.sum(d_thetas, axis=0), d_eta, information)

    def refined(self, theta: Floats, eta: Floats) -> Likelihood:
        """Only the batches that lack nodes get more."""
        parts = each(lambda part, rows: part.refined(theta, eta[:, rows]), self._parts, self._rows)
        return self._with(list(parts))

    def checked(self, theta: Floats, eta: Floats) -> Likelihood | None:
        """None if any batch fails its check."""
        parts = each(lambda part, rows: part.checked(theta, eta[:, rows]), self._parts, self._rows)
        passed = [part for part in parts if part is not None]
        return self._with(passed) if len(passed) == len(self._parts) else None

    def _with(self, parts: list[Likelihood]) -> Likelihood:
        if parts == self._parts:
            return self
        finer = copy.copy(self)
        finer._parts = parts
        finer.exhausted = any(part.exhausted for part in parts)
        finer.strained = 2 * sum(part.strained for part in parts) > len(parts)
        return finer
