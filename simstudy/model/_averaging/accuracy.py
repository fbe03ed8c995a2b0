"""How well the quadratic stands for the likelihood where the posterior lies."""

import numpy as np

from simstudy.arrays import Floats
from simstudy.model._averaging.posterior import Posterior
from simstudy.model.inference.intervals import LEVEL

LARGEST_GAP = 1.0  # in the log-likelihood; the posterior density is then off by a factor of e
SMALL_GAP = 0.15  # below this at the farther end, the nearer end is not looked at
LEAST_CHECKED = 0.4  # probability of inclusion


@np.errstate(all="ignore")
def approximation_gaps(found: Posterior) -> Floats:
    """For each entry of x, the quadratic's larger error at the ends of its interval.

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

    def exact_error(beta: Floats) -> float:
        fits = expansion.profile.fits(expansion.moved(beta))[1]
        return sum(fit.point.loglik for fit in fits) - expansion.predicted(beta)

    common = error(found.mean)

    def gap(step: Floats) -> float:
        size = abs(error(found.mean + step) - common)
        if not size <= LARGEST_GAP:  # that one step can go astray
            size = abs(exact_error(found.mean + step) - exact_error(found.mean))
        return np.inf if np.isnan(size) else size

    checked = found.inclusion[expansion.joint] >= LEAST_CHECKED
    gaps, deviations = np.zeros(len(among)), found.draws - found.mean
    own = deviations[:, checked]
    ends = np.quantile(own, [(1 - LEVEL) / 2, (1 + LEVEL) / 2], axis=0).T
    directions = (own / np.maximum(np.sum(own**2, axis=0), 1e-300)).T @ deviations
    for j, direction, both in zip(expansion.joint[checked], directions, ends, strict=True):
        nearer, farther = sorted(both, key=abs)
        gaps[j] = gap(farther * direction)
        if gaps[j] > SMALL_GAP:
            gaps[j] = max(gaps[j], gap(nearer * direction))
    terms = expansion.profile.terms
    return np.maximum.reduceat(gaps, terms.edges[:-1])[terms.numbers]
