"""A fitted model reduced to its linear predictors, so that other baselines are quick to try."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from simstudy.arrays import Floats
from simstudy.cohort.outcome import Outcome
from simstudy.cohort.periods import Periods
from simstudy.cohort.sample import Sample
from simstudy.model.baselines import Baseline
from simstudy.model.problems import illness_death
from simstudy.model.refit import Estimate, estimate_from, maximize
from simstudy.model.solvers.base import starting
from simstudy.model.solvers.newton import ProximalNewton

ROUGH = ProximalNewton(0.03)  # the log-likelihood is flat at its maximum, so this ranks well
MOST_SUBJECTS = 10_000  # more would not move a mean probability by 0.01
WIDEST_PREDICTOR = 10.0  # beyond this, under separation, a risk is as good as 0 or certain


@dataclass(frozen=True, eq=False)
class Reduced:
    """`eta` is `estimate`'s linear predictors: transitions x subjects, or x periods if any."""

    estimate: Estimate
    outcome: Outcome
    periods: Periods | None
    eta: Floats
    maximized: bool = False  # whether `estimate` is already the reduced model's own

    @classmethod
    def of(cls, estimate: Estimate, sample: Sample, terms: Sequence[Sequence[str]]) -> Self:
        """Of a very large sample, subjects are taken evenly, in order of their outcomes."""
        if (count := len(sample.outcome)) > MOST_SUBJECTS:
            order = np.lexsort(tuple(vars(sample.outcome).values()))
            sample = sample.take(order[np.linspace(0, count - 1, MOST_SUBJECTS).astype(int)])
        pairs = zip(estimate.intensities, sample.matrices(terms), strict=True)
        eta = np.array([intensity.predictor(z) for intensity, z in pairs])
        eta = eta.clip(-WIDEST_PREDICTOR, WIDEST_PREDICTOR)
        return cls(estimate, sample.outcome, sample.periods, eta)

    def refitted(self, others: dict[int, tuple[Baseline, Floats]]) -> "Reduced":
        """With these transitions' baselines replaced, each given with a guess of its parameters.

        Each predictor is a covariate, since its scale shifts a little with the baseline.
        """
        if self.maximized and not others:
            return self
        own = {h: (i.baseline, i.theta) for h, i in enumerate(self.estimate.intensities)}
        baselines, thetas = zip(*(own | others).values(), strict=True)
        tables = [eta[:, None] if np.ptp(eta) else np.empty((len(eta), 0)) for eta in self.eta]
        clock = self.estimate.clock
        problem = illness_death(self.outcome, tables, baselines, clock=clock, periods=self.periods)
        (block,) = problem.blocks
        fits = [maximize(starting(block, np.concatenate([*thetas, *problem.scales])), ROUGH)]
        if not fits[0].converged:  # where events are few, a guess can lead the solver astray
            fits.append(maximize(starting(block), ROUGH))
        best = max(fits, key=lambda fit: fit.point.loglik)
        estimate = estimate_from(problem, [np.ones(z.shape[1], bool) for z in tables], [best])
        eta = [i.predictor(z) for i, z in zip(estimate.intensities, tables, strict=True)]
        return Reduced(estimate, self.outcome, self.periods, np.array(eta), maximized=True)
