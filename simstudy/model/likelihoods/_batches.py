"""A large cohort's log-likelihood as the sum of those of batches of its subjects.

A batch's arrays stay in the processor's cache, threads can share the batches, and what is needed
only during an evaluation never exists for all subjects at once.
"""

import copy
from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np

from simstudy.arrays import Floats, Ints
from simstudy.cohort.healthy_visits import HealthyVisits
from simstudy.cohort.outcome import Outcome
from simstudy.cohort.periods import Periods
from simstudy.model._threads import each
from simstudy.model.likelihoods.base import Evaluation, Likelihood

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
