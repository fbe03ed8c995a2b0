"""How well the quadratic stands for the likelihood where the posterior lies."""

import numpy as np

from simstudy.arrays import Floats
from simstudy.model._averaging.posterior import Posterior
from simstudy.model.inference.intervals import LEVEL

LEAST_CHECKED = 0.4  # probability of inclusion


@np.errstate(all="ignore")
def approximation_gaps(found: Posterior) -> Floats:
    """For each entry of x, the quadratic's error at the farther end of its interval.

    The other coefficients follow it there by their regression on it in the posterior. The error at
    the posterior mean is taken off, as it is common to all. Unlikely terms are not checked.
    """
    expansion = found.expansion
    among, free = expansion.among, expansion.free
    blocks = expansion.profile.restricted(among)
    cuts = np.cumsum([len(block.lower) for block in blocks])[:-1]
    place, inverse = (np.cumsum(among) - 1)[free], np.linalg.inv(expansion.free_information)

    def error(beta: Floats) -> float:
        parts = np.split(expansion.moved(beta)[among], cuts)
        points = [block.at(x) for block, x in zip(blocks, parts, strict=True)]
        slope = np.concatenate([point.gradient for point in points])[place]
        # One Newton step stands for fitting the free parameters again.
        profiled = sum(point.loglik for point in points) + slope @ inverse @ slope / 2
        return profiled - expansion.predicted(beta)

    checked = found.inclusion[expansion.joint] >= LEAST_CHECKED
    gaps, deviations, common = np.zeros(len(among)), found.draws - found.mean, error(found.mean)
    own = deviations[:, checked]
    lower, upper = np.quantile(own, [(1 - LEVEL) / 2, (1 + LEVEL) / 2], axis=0)
    ends = np.where(upper > -lower, upper, lower)
    steps = (own * ends / np.maximum(np.sum(own**2, axis=0), 1e-300)).T @ deviations
    errors = [abs(error(found.mean + step) - common) for step in steps]
    gaps[expansion.joint[checked]] = np.nan_to_num(errors, nan=np.inf)
    terms = expansion.profile.terms
    return np.maximum.reduceat(gaps, terms.edges[:-1])[terms.numbers]
