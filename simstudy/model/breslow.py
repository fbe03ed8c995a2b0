"""F01 from two Cox models, with Breslow's estimates of their baselines."""

import numpy as np

from simstudy.arrays import Floats, Ints
from simstudy.model.compiled import kernel
from simstudy.model.likelihoods.exact import PartialLikelihood
from simstudy.model.problems import Problem
from simstudy.model.refit import Estimate


def cox_illness_probability(
    problem: Problem, estimate: Estimate, covariates: Floats, times: Floats
) -> Floats:
    """At each subject's time, for a `problems.cox` whose transitions share their covariates."""
    jumps, risks = [], []
    for h, block in enumerate(problem.blocks):
        likelihood, beta = block.likelihood, estimate.coefficients[h]
        assert isinstance(likelihood, PartialLikelihood)
        eta = (beta * problem.scales[h]) @ block.designs[0]
        jumps.append((likelihood.event_times[::-1], likelihood.breslow(eta)[::-1]))
        risks.append(np.exp((covariates - problem.centers[h]) @ beta))
    onsets = np.unique(jumps[0][0])
    before, through = (
        np.array([np.cumsum([0, *sizes])[np.searchsorted(at, onsets, side)] for at, sizes in jumps])
        for side in ("left", "right")
    )
    return _incidence(
        before, through - before, np.array(risks), np.searchsorted(onsets, times, "right")
    )


@kernel
def _incidence(before: Floats, jumps: Floats, risks: Floats, reached: Ints) -> Floats:
    """Sum over onset times: the fall in exp(-A01 - A02) there, times illness's share of it.

    Unlike the sum of S dA01, this cannot pass 1 where a jump is large.
    """
    total = np.zeros(len(reached))
    for i in range(len(reached)):
        r01, r02 = risks[0, i], risks[1, i]
        for j in range(reached[i]):
            healthy = np.exp(-r01 * before[0, j] - r02 * before[1, j])
            illness, either = r01 * jumps[0, j], r01 * jumps[0, j] + r02 * jumps[1, j]
            total[i] += healthy * illness * _mean_survival(either)
    return total


@kernel
def _mean_survival(x: float) -> float:
    """(1 - exp(-x)) / x, by its series where that is as exact and quicker."""
    if x > 0.01:
        return -np.expm1(-x) / x
    return 1 - x * (1 / 2 - x * (1 / 6 - x * (1 / 24 - x * (1 / 120 - x / 720))))
