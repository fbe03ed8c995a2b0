"""A fit's final model on its own, as the start of the larger models that test it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from simstudy.analysis.coefficients import Analysis
from simstudy.analysis.reduced import _marked
from simstudy.arrays import Floats
from simstudy.cohort.periods import Periods
from simstudy.cohort.sample import Sample
from simstudy.model.inference.refit import Estimate, maximize
from simstudy.model.problems import illness_death
from simstudy.model.regression import Point
from simstudy.model.solvers.base import Solution, starting
from simstudy.model.solvers.newton import ProximalNewton

SOLVER = ProximalNewton(0.05)  # the log-likelihood is flat at its maximum, so a test needs no more


@dataclass(frozen=True, eq=False)
class FinalModel:
    """`terms` are each transition's selected ones, and `theta` and `betas` their estimates."""

    sample: Sample
    estimate: Estimate
    terms: list[list[str]]
    theta: Floats
    betas: list[Floats]

    @classmethod
    def of(cls, analysis: Analysis, sample: Sample) -> "FinalModel":
        """At the maximum of the likelihood of `sample`, which may be a part of the fit's."""
        estimate, terms = analysis.estimate, _marked(analysis.terms, analysis.estimate._chosen)
        pairs = zip(estimate.coefficients, estimate._chosen, strict=True)
        theta, betas = estimate.parameters[: estimate.n_theta], [b[mask] for b, mask in pairs]
        model = cls(sample, estimate, terms, theta, betas)
        by_likelihood = analysis.intervals in ("none", "refit", "conditional")
        if by_likelihood and len(sample.outcome) == len(analysis.problem.outcome):
            return model
        start, scales = model._start(model.tables, sample.periods)
        best = maximize(start, SOLVER).point
        betas = [best.x[own] / sd for own, sd in zip(best.regression.betas, scales, strict=True)]
        return replace(model, theta=best.x[best.regression.theta], betas=betas)

    @property
    def tables(self) -> list[Floats]:
        """Each transition's covariates."""
        return self.sample.matrices(self.terms)

    def with_frailty(self) -> Point:
        """As a point of the model with a frailty: at variance 0, unless it has one already."""
        return self._start(self.tables, self.sample.periods, frailty=True)[0].point.refined()

    def with_columns(self, tables: Sequence[Floats], periods: Periods, density: float) -> Point:
        """As a point of the model with these tables, whose further columns have no effect."""
        return self._start(tables, periods, density=density)[0].point.refined()

    def _start(
        self,
        tables: Sequence[Floats],
        periods: Periods | None,
        frailty: bool = False,
        density: float = 1.0,
    ) -> tuple[Solution, tuple[Floats, ...]]:
        sample, estimate, own = self.sample, self.estimate, self.estimate.family
        family = replace(own, frailty=own.frailty or frailty, changes=None)
        problem = illness_death(
            sample.outcome, tables, estimate.baselines, None, density, estimate.clock, periods,
            family=family, visits=sample.visits,
        )  # fmt: skip
        (block,) = problem.blocks
        x = np.zeros(len(block.lower))
        x[: len(self.theta)] = self.theta
        for place, beta, scale in zip(block.betas, self.betas, problem.scales, strict=True):
            x[place][: len(beta)] = beta * scale[: len(beta)]
        return starting(block, x), problem.scales
