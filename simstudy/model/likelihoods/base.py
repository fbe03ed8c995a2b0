"""What a likelihood provides, and two that are made from others.

    theta (K,)             the baseline parameters of all its transitions, end to end
    eta (transitions, R)   the linear predictors of its R rows
    row                    a subject, or one of a subject's periods if covariates change
    design                 a transition's covariates (covariates, R)
    information            minus the Hessian of the log-likelihood

A likelihood that integrates over onset does so on fixed nodes, which are accurate only near some
parameters. `refined` and `checked` give a version that is accurate at others.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from simstudy.arrays import Floats, Ints, slices
from simstudy.cohort.cohort import Cohort
from simstudy.model.baselines import Baseline
from simstudy.model.compiled import each, summed


class ByRow(NamedTuple):
    """What each row contributes. Only the sum over a subject's rows is independent of the others'.

    Attributes:
        scores: Its weighted part of the gradient in theta and the coefficients (parameters, R).
        events: The chance that it holds each transition, given what was seen (transitions, R).
        time_ill: The time that it is expected to spend ill, likewise (R,).
    """

    scores: Floats
    events: Floats
    time_ill: Floats


class Evaluation(NamedTuple):
    """A log-likelihood and its derivatives at one point.

    `information(designs)`, given a design for each transition, is the information matrix of theta
    and then their coefficients. It is computed only on demand, as it costs several gradients. So
    is `by_row(designs)`.
    """

    loglik: float
    d_theta: Floats
    d_eta: Floats
    information: Callable[[Sequence[Floats]], Floats]
    by_row: Callable[[Sequence[Floats]], ByRow]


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

    `theta_theta` is (K, K), `eta_theta` (transitions, K, R), and `eta_eta` (transitions,
    transitions, R), of which only the lower triangle is read.
    """
    edges = np.cumsum([len(theta_theta), *map(len, designs)])
    theta, blocks = slice(edges[0]), slices(edges)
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


def row_scores(in_theta: Floats, d_eta: Floats, designs: Sequence[Floats]) -> Floats:
    """The rows' scores in theta (K, R), with those in each transition's coefficients below."""
    return np.vstack([in_theta, *map(np.multiply, designs, d_eta)])


ROWS_AT_ONCE = 2048  # so that a weighted copy of their covariates stays in the cache
FEW = 32  # covariates, whose products are too quick to be worth halving


def _weighted_products(a: Floats, weights: Floats, b: Floats) -> Floats:
    """a diag(weights) b'."""

    def over(first: int, stop: int) -> Floats:
        total = np.zeros((len(a), len(b)))
        for row in range(first, stop, ROWS_AT_ONCE):
            rows = slice(row, min(row + ROWS_AT_ONCE, stop))
            if a is b and len(a) > FEW:  # a matrix times its own transpose takes half the work
                rooted = a[:, rows] * np.sqrt(np.abs(weights[rows]))
                negative = rooted[:, weights[rows] < 0]
                total += rooted @ rooted.T - 2 * (negative @ negative.T)
            else:
                total += (a[:, rows] * weights[rows]) @ b[:, rows].T
        return total

    return summed(over, len(weights), a.size)


class Offset(Likelihood):
    """The likelihood `inner`, with a known `offset` added to eta.

    Its quadrature stays as it is unless it `refines`, which is costly at wild parameters.
    """

    def __init__(self, inner: Likelihood, offset: Floats, refines: bool = False):
        self._inner, self._offset, self._refines = inner, offset, refines
        self.start, self.lower, self.events = inner.start, inner.lower, inner.events

    def evaluate(self, theta: Floats, eta: Floats) -> Evaluation:
        return self._inner.evaluate(theta, eta + self._offset)

    def refined(self, theta: Floats, eta: Floats) -> Likelihood:
        return self._on(self._inner.refined(theta, eta + self._offset)) if self._refines else self

    def checked(self, theta: Floats, eta: Floats) -> Likelihood | None:
        finer = self._inner.checked(theta, eta + self._offset) if self._refines else self._inner
        return finer and self._on(finer)

    def _on(self, finer: Likelihood) -> Likelihood:
        if finer is self._inner:
            return self
        other = Offset(finer, self._offset, refines=True)
        other.exhausted, other.strained = finer.exhausted, finer.strained
        return other


ROWS = 8192  # in a batch, at least


def in_batches(build: Callable[[Cohort], Likelihood], cohort: Cohort) -> Likelihood:
    """`build(cohort)`, or for a large cohort the same as a sum over batches of its subjects.

    A batch's arrays stay in the processor's cache, threads can share the batches, and what is
    needed only during an evaluation never exists for all subjects at once.
    """
    periods, subjects = cohort.periods, np.arange(len(cohort.outcome))
    rows = len(periods or cohort.outcome)
    if (count := min(rows // ROWS, len(subjects))) < 2:
        return build(cohort)
    batches = np.array_split(subjects, count)
    # A likelihood never sees covariates, so its batches need no copy of them.
    cohort = replace(cohort, values=pd.DataFrame(index=range(rows)))
    edges = [*(periods.first[batch[0]] if periods else batch[0] for batch in batches), rows]
    # A table may be sorted, so no one batch stands for the cohort.
    start = build(cohort.take(subjects[::count])).start
    parts = each(lambda batch: build(cohort.take(batch)), batches)
    return _Batches(list(parts), slices(edges), start)


class _Batches(Likelihood):
    """The sum of `parts` that share their parameters, and each concern a run of the `rows`."""

    def __init__(self, parts: list[Likelihood], rows: list[slice], start: Floats):
        self._parts, self._rows, self.start, self.lower = parts, rows, start, parts[0].lower
        self.events = np.sum([part.events for part in parts], axis=0)

    def evaluate(self, theta: Floats, eta: Floats) -> Evaluation:
        """The information evaluates each batch again, which costs less than to keep them all."""
        d_eta = np.empty(eta.shape)

        def slopes(part: Likelihood, rows: slice) -> tuple[float, Floats]:
            loglik, d_theta, d_eta[:, rows], *_ = part.evaluate(theta, eta[:, rows])
            return loglik, d_theta

        def information(designs: Sequence[Floats]) -> Floats:
            def of(part: Likelihood, rows: slice) -> Floats:
                return part.evaluate(theta, eta[:, rows]).information([z[:, rows] for z in designs])

            return reduce(np.add, each(of, self._parts, self._rows))

        def by_row(designs: Sequence[Floats]) -> ByRow:
            def of(part: Likelihood, rows: slice) -> ByRow:
                return part.evaluate(theta, eta[:, rows]).by_row([z[:, rows] for z in designs])

            return ByRow(*map(np.hstack, zip(*each(of, self._parts, self._rows), strict=True)))

        logliks, d_thetas = zip(*each(slopes, self._parts, self._rows), strict=True)
        return Evaluation(sum(logliks), np.sum(d_thetas, axis=0), d_eta, information, by_row)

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
