"""From the posterior to estimates, intervals and a selection at a false discovery rate."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from simstudy.arrays import Bools, Floats
from simstudy.cohort.outcome import TRANSITIONS
from simstudy.cohort.rows import quoted
from simstudy.model._averaging.accuracy import LARGEST_GAP, approximation_gaps
from simstudy.model._averaging.posterior import Posterior, posterior
from simstudy.model._averaging.profile import Profile
from simstudy.model.inference.intervals import LEVEL, Z95, CoefficientIntervals, wald
from simstudy.model.inference.refit import Estimate, _placed, covariance_at, refit
from simstudy.model.problems import Problem
from simstudy.model.terms import Terms

# What predicts beside the selection is limited, as a model holds its covariance and needs its data.
LEAST_INCLUSION = 0.01
MOST_UNSELECTED = 150
LARGEST_ERROR = 0.05  # Monte Carlo SE of a probability of inclusion


@dataclass(frozen=True, eq=False, kw_only=True)
class AveragedEstimate(Estimate):
    """The posterior mean and covariance. `selected` marks all that it predicts with.

    The other fields have, for each transition, a value for every covariate.

    Attributes:
        probabilities: That the covariate acts.
        discoveries: Those selected at the false discovery rate, and the unpenalized ones.
        errors: The Monte Carlo SEs of the probabilities.
        gaps: How far the quadratic is from the log-likelihood at the ends of the interval.
    """

    probabilities: tuple[Floats, ...]
    discoveries: tuple[Bools, ...]
    errors: tuple[Floats, ...]
    gaps: tuple[Floats, ...]

    @property
    def _chosen(self) -> tuple[Bools, ...]:
        return self.discoveries

    @property
    def _inclusion(self) -> tuple[Floats, ...]:
        return self.probabilities

    def _doubts(self, terms: Sequence[Sequence[str]]) -> list[str]:
        notes = []
        for name, own, errors, gaps in zip(
            TRANSITIONS, terms, self.errors, self.gaps, strict=False
        ):
            names = np.array(own, dtype=object)
            if len(found := names[errors > LARGEST_ERROR]):
                notes.append(
                    f"The sampler mixed poorly on {name} for {quoted(found)}: another seed may "
                    f"move a probability of inclusion by {min(2 * errors.max(), 1):.2f}. Suspect "
                    "covariates that are nearly combinations of others."
                )
            if len(found := names[gaps > LARGEST_GAP]):
                notes.append(
                    f"The quadratic approximation is poor on {name} for {quoted(found)}: do not "
                    "trust the interval or the probability of inclusion. Suspect a rare level, "
                    "extreme values or few events."
                )
        return notes

    def _widened(self, among: Sequence[Bools], centers: tuple[Floats, ...]) -> Estimate:
        names = "probabilities", "discoveries", "errors", "gaps"
        wider = {name: tuple(map(_placed, getattr(self, name), among)) for name in names}
        return replace(super()._widened(among, centers), **wider)  # type: ignore[arg-type]


def average(
    problem: Problem, fdr: float, rng: np.random.Generator
) -> tuple[AveragedEstimate, CoefficientIntervals]:
    """The estimate averaged over all models, and its 95% credible intervals, which have no p."""
    profile = Profile(problem)
    is_beta = profile.transition >= 0
    by_transition = partial(_by_transition, profile, len(problem.scales))
    if not profile.penalized.any():
        only, zeros, ones = (
            refit(problem),
            by_transition(0.0 * is_beta),
            by_transition(1.0 * is_beta),
        )
        estimate = AveragedEstimate(
            **vars(only), probabilities=ones, discoveries=only.selected, errors=zeros, gaps=zeros
        )
        return estimate, wald(only)._replace(p=by_transition(np.nan * is_beta))

    found = posterior(profile, rng)
    chosen = ~profile.penalized
    for h in range(len(problem.scales)):
        own = profile.penalized & (profile.transition == h)
        chosen[own] = discoveries(found.inclusion[own], profile.terms.among(own), fdr)
    used = _predictors(found, chosen)
    chosen &= used
    x, fits = profile.fits(found.expansion.moved(found.mean) * used, final=True)

    # From here on, x is on the covariates' own scale, and `order` lists the estimate's entries.
    scale = np.ones(len(x))
    scale[is_beta] = np.concatenate(problem.scales)
    x, draws = profile.original(x) / scale, profile.original(_draws(found))
    order = np.flatnonzero(used)[np.argsort(is_beta[used], kind="stable")]
    draws, free = draws[order] / scale[order, None], ~profile.penalized
    # The variance between models and coefficients, plus that of the free parameters given those.
    given_beta, identified = zip(*(covariance_at(fit.point) for fit in fits), strict=True)
    covariance, place = np.atleast_2d(np.cov(draws)), np.argsort(order)[free[used]]
    covariance[np.ix_(place, place)] += block_diag(*given_beta) / np.outer(scale[free], scale[free])
    known = np.ones(len(order), bool)
    known[place] = np.concatenate(identified)

    # A free coefficient has no spike, so its interval is normal.
    limits = np.full((2, len(x)), np.nan)
    limits[:, order] = np.quantile(draws, [(1 - LEVEL) / 2, (1 + LEVEL) / 2], axis=1) + 0.0
    margins = Z95 * np.sqrt(np.where(known, covariance.diagonal(), np.nan))[place]
    limits[:, free] = x[free] - margins, x[free] + margins
    estimate = AveragedEstimate(
        baseline=problem.baseline,
        centers=problem.centers,
        selected=by_transition(used),
        parameters=x[order],
        covariance=covariance,
        identified=known,
        loglik=sum(fit.point.loglik for fit in fits),
        converged=found.settled and all(fit.converged for fit in fits),
        clock=problem.clock,
        family=problem.family,
        probabilities=by_transition(found.inclusion),
        discoveries=by_transition(chosen),
        errors=by_transition(found.error),
        gaps=by_transition(approximation_gaps(found)),
    )
    return estimate, CoefficientIntervals(*map(by_transition, [*limits, np.nan * x]))


def discoveries(inclusion: Floats, terms: Terms, fdr: float) -> Bools:
    """The most terms whose mean probability of being idle is at most `fdr`.

    None is more likely idle than not, or sure effects would make room for hopeless ones.
    """
    idle = 1 - inclusion[terms.edges[:-1]]
    order = np.argsort(idle, kind="stable")
    rates = np.cumsum(idle[order]) / np.arange(1, len(idle) + 1)
    return np.isin(terms.numbers, order[(rates <= fdr) & (idle[order] < 0.5)])


def _predictors(found: Posterior, chosen: Bools) -> Bools:
    """The entries of x that the estimate keeps."""
    among, inclusion = found.expansion.among, found.inclusion
    others = np.flatnonzero(among & ~chosen & (inclusion >= LEAST_INCLUSION))
    used = chosen & among
    used[others[np.argsort(-inclusion[others], kind="stable")[:MOST_UNSELECTED]]] = True
    return found.expansion.profile.terms.whole(used)


def _draws(found: Posterior) -> Floats:
    """Entries of x by draws. Those of the free parameters are how far they follow the others."""
    expansion = found.expansion
    draws = np.zeros((len(expansion.x), len(found.draws)))
    draws[expansion.joint] = found.draws.T
    draws[expansion.free] = -expansion.response @ found.draws.T
    return draws


def _by_transition(profile: Profile, count: int, values: np.ndarray) -> tuple[np.ndarray, ...]:
    return tuple(values[profile.transition == h] for h in range(count))
