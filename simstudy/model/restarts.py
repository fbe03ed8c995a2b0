"""Looking for a higher maximum of the likelihood, where the data are weak enough to have several.

That is so if diagnoses are few beside the deaths that came long after a visit. "Onset, then a quick
death" and "no onset" then explain those deaths about equally well.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from simstudy.arrays import Floats
from simstudy.cohort.outcome import Outcome
from simstudy.model.baselines import Spline, theta_slices
from simstudy.model.problems import Problem
from simstudy.model.refit import ROUGH, Estimate, estimate_from, maximize, points_of
from simstudy.model.regression import Point
from simstudy.model.solvers import starting
from simstudy.model.uncertainty import FALL


class _Start(NamedTuple):
    factors: tuple[float, float, float]  # of the three crude intensities
    tilt: float  # a spline of 0->1 or 1->2 begins this many times higher, and ends as many lower
    effects: float  # a multiple of the effects at the maximum that is known


STARTS = (
    _Start((8, 0.1, 30), 10, 0),
    _Start((8, 0.1, 8), 10, 0),
    _Start((8, 0.1, 0.2), 10, -1),
    _Start((3, 0.5, 30), 0.1, 0),
    _Start((3, 0.5, 5), 1, 0),
    _Start((1, 1, 2), 0.1, -1),
)
UNSEEN_SHARE = 0.75  # the paper's scenarios have 0.4 to 0.7
BRIEF = replace(ROUGH, max_iterations=60)
LEAST_GAIN = 0.01  # of the log-likelihood; less could be an error of the quadrature


def restarted(estimate: Estimate, problem: Problem) -> Estimate:
    """This maximum-likelihood fit, or the same terms at a higher maximum.

    Its `departures` lead to the other maxima that are nearly as high, so that the limits of
    predictions allow for them.
    """
    if problem.kind != "illness_death" or (estimate.converged and not _is_weak(problem.outcome)):
        return estimate
    (top,) = points_of(estimate, problem)
    tried = [maximize(starting(top.regression, _x(start, top, problem)), BRIEF) for start in STARTS]
    found = sorted((fit for fit in tried if fit.converged), key=lambda fit: -fit.point.loglik)
    to_beat = top.loglik + (LEAST_GAIN if estimate.converged else -LEAST_GAIN)
    for rough in found:
        if rough.point.loglik > to_beat and (best := maximize(rough)).converged:
            estimate = estimate_from(problem, estimate.selected, [best])
            break
    maxima = [top, *(fit.point for fit in found)]
    near = [point.x for point in maxima if LEAST_GAIN < estimate.loglik - point.loglik < FALL]
    rivals = np.reshape(near, (-1, len(top.x))) / problem.layout(estimate.selected)[1]
    return replace(estimate, departures=rivals - estimate.parameters)


def _is_weak(outcome: Outcome) -> bool:
    """Whether there is much unseen time before undiagnosed deaths, for so many diagnoses.

    Any is much if those deaths are all that informs 1->2.
    """
    unseen = (outcome.time - outcome.left)[outcome.observed[1]].sum()
    diagnoses, usual_follow_up = outcome.events[0], np.mean(outcome.time - outcome.entry)
    share = UNSEEN_SHARE if outcome.events[2] else 0.0
    return diagnoses > 0 and unseen > share * diagnoses * usual_follow_up


def _x(start: _Start, top: Point, problem: Problem) -> Floats:
    x, betas = top.regression.start, slice(top.regression.theta.stop, None)
    x[betas] = start.effects * top.x[betas].clip(-1, 1)
    for h, k in enumerate(theta_slices(problem.baselines)):
        baseline, tilt = problem.baselines[h], start.tilt if h != 1 else 1
        if isinstance(baseline, Spline):
            x[k] *= start.factors[h] * np.geomspace(tilt, 1 / tilt, len(x[k]))
        else:
            rate = baseline.intensity(x[k], [problem.outcome.time.mean()])[0]
            x[k] = baseline.constant(start.factors[h] * rate)
    return x
