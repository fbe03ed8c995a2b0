"""The posterior over all models, and the estimates, intervals and selection that follow.

The *discoveries* are the terms reported as selected, at a given false discovery rate. The estimate
predicts with more terms than those, each shrunken by its chance of being idle. The sampler sees a
quadratic, whose *misfit* to the log-likelihood is checked at the ends of each interval.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy

from simstudy.arrays import Bools, Floats, placed
from simstudy.cohort.outcome import TRANSITIONS
from simstudy.cohort.values import quoted
from simstudy.model.averaging.expansion import Profile, TaylorExpansion
from simstudy.model.averaging.gibbs import advance
from simstudy.model.freedom import LEVEL, Z95
from simstudy.model.penalties import Terms
from simstudy.model.problems import Problem
from simstudy.model.refit import CoefficientIntervals, Estimate, covariance_at, refit, wald

MOST_EXPANSIONS = 25
LONGEST_STEP = 1.5  # of one transition's standardized coefficients, between expansions
SHORT_RUN = 30  # draws that place the next expansion
BATCH = 50  # draws; the spread of the batches' means gives the Monte Carlo error
FIRST_BATCHES, MOST_BATCHES = 10, 160  # of each chain
WANTED_ERROR = 0.03  # in a probability of inclusion


class Posterior(NamedTuple):
    """What the sampler found.

    Attributes:
        expansion: The quadratic that it sampled.
        mean: That of the expansion's joint coefficients.
        draws: A sample of them, as (draws, joint coefficients).
        inclusion: For each entry of x, the probability that its term acts.
        error: The Monte Carlo SE of that.
        settled: Whether the expansion is about a point near the mean.
    """

    expansion: TaylorExpansion
    mean: Floats
    draws: Floats
    inclusion: Floats
    error: Floats
    settled: bool


def _sample(profile: Profile, rng: np.random.Generator) -> Posterior:
    """Run two chains, from no term and from every term, until their error is small."""
    expansion, settled = _about_the_mean(profile, rng)
    every = expansion.among & profile.penalized
    chains = expansion.chain(np.zeros_like(every), 0.1), expansion.chain(every, 0.9)
    for chain in chains:  # terms that are taken apart move less often, so need a longer start
        advance(expansion.target, chain, BATCH * (1 if expansion.among.all() else 3), rng)
    batches: list[list[tuple[Floats, Floats, Floats]]] = [[], []]
    while True:
        for chain, so_far in zip(chains, batches, strict=True):
            more = len(so_far) or FIRST_BATCHES
            so_far += [advance(expansion.target, chain, BATCH, rng) for _ in range(more)]
        inclusions = np.array([[batch[2] for batch in so_far] for so_far in batches])
        error = monte_carlo_error(inclusions)
        if error.max() <= WANTED_ERROR or len(batches[0]) >= MOST_BATCHES:
            break
    draws, means, _ = zip(*batches[0], *batches[1], strict=True)
    thinning = len(batches[0]) // FIRST_BATCHES
    return Posterior(
        expansion,
        expansion.coefficients(np.mean(means, axis=0)),
        expansion.coefficients(np.concatenate(draws)[:: max(thinning // 4, 1)]),
        expansion.by_entry(inclusions.mean(axis=(0, 1)), 1.0),
        expansion.by_entry(error, 0.0),
        settled,
    )


def monte_carlo_error(means: Floats) -> Floats:
    """The SE of each quantity's overall mean, from `means` (chains, batches, quantities).

    Batches are merged into five a chain, so that they lengthen with the run. Chains that are stuck
    apart then keep an error of a sixth of their difference, however long they run.
    """
    merged = means.reshape(5 * len(means), -1, means.shape[-1]).mean(axis=1)
    return merged.std(axis=0, ddof=1) / np.sqrt(len(merged))


def _about_the_mean(profile: Profile, rng: np.random.Generator) -> tuple[TaylorExpansion, bool]:
    """From no effects, move to the mean under each quadratic until that stays put."""
    likely: Bools = np.zeros(len(profile.start), bool)
    expansion = TaylorExpansion(profile, profile.fits(profile.start)[0], likely)
    for attempt in range(MOST_EXPANSIONS):
        chain = expansion.chain(likely)
        advance(expansion.target, chain, SHORT_RUN // 3, rng)
        _, mean, inclusion = advance(expansion.target, chain, SHORT_RUN * (1 + attempt // 4), rng)
        likely = expansion.by_entry(inclusion, 0.0) > 0.25
        here = expansion.x[expansion.joint]
        step = expansion.coefficients(mean) - here
        # In squared standard errors. A short run's own noise grows with the number of effects.
        near = step @ expansion.matrix @ step < 2 + inclusion.sum() / 10
        if near and attempt and not (likely & ~expansion.among).any():
            return expansion, True
        step /= 1 + attempt // 8  # lest it swing between two points
        expansion = TaylorExpansion(profile, _toward(expansion, here, step), likely)
    return expansion, False


def _toward(expansion: TaylorExpansion, here: Floats, step: Floats) -> Floats:
    """x after the step, halved until the likelihood is at most twice as curved as foreseen."""
    transition = expansion.profile.transition[expansion.joint]
    lengths = np.sqrt(np.bincount(transition, step**2))
    step = step / np.maximum(lengths / LONGEST_STEP, 1)[transition]

    def fitted(beta: Floats) -> tuple[Floats, float]:
        x, fits = expansion.profile.fits(expansion.moved(beta))
        return x, sum(fit.point.loglik for fit in fits)

    # Coefficients that are no longer joint go to 0 however short the step, so that loss is excused.
    dropped = expansion.loglik - fitted(here)[1] if expansion.x[~expansion.among].any() else 0.0
    for _ in range(30):
        x, loglik = fitted(here + step)
        shortfall = expansion.predicted(here + step) - dropped - loglik
        if shortfall < 2 + step @ expansion.matrix @ step / 2:
            return x
        step = step / 2
    return expansion.x


LARGEST_MISFIT = 1.0  # in the log-likelihood; the posterior density is then off by a factor of e
SMALL_MISFIT = 0.15  # below this at the farther end, the nearer end is not looked at
LEAST_CHECKED = 0.4  # probability of inclusion


@np.errstate(all="ignore")
def _misfits(posterior: Posterior) -> Floats:
    """For each entry of x, the quadratic's larger error at the ends of its interval.

    The other coefficients follow it there by their regression on it in the posterior. The error at
    the posterior mean is taken off, as it is common to all. Unlikely terms are not checked.
    """
    expansion = posterior.expansion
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

    common = error(posterior.mean)

    def misfit(step: Floats) -> float:
        size = abs(error(posterior.mean + step) - common)
        if not size <= LARGEST_MISFIT:  # that one step can go astray
            size = abs(exact_error(posterior.mean + step) - exact_error(posterior.mean))
        return np.inf if np.isnan(size) else size

    checked = posterior.inclusion[expansion.joint] >= LEAST_CHECKED
    misfits, deviations = np.zeros(len(among)), posterior.draws - posterior.mean
    of_checked = deviations[:, checked]
    ends = np.quantile(of_checked, [(1 - LEVEL) / 2, (1 + LEVEL) / 2], axis=0).T
    directions = (of_checked / np.maximum(np.sum(of_checked**2, axis=0), 1e-300)).T @ deviations
    for j, direction, both in zip(expansion.joint[checked], directions, ends, strict=True):
        nearer, farther = sorted(both, key=abs)
        misfits[j] = misfit(farther * direction)
        if misfits[j] > SMALL_MISFIT:
            misfits[j] = max(misfits[j], misfit(nearer * direction))
    terms = expansion.profile.terms
    return np.maximum.reduceat(misfits, terms.edges[:-1])[terms.numbers]


# Unselected terms predict only within these limits, since a saved model must hold their covariance,
# and whoever uses it must supply their covariates.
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
        misfits: How far the quadratic is from the log-likelihood at the ends of the interval.
    """

    probabilities: tuple[Floats, ...]
    discoveries: tuple[Bools, ...]
    errors: tuple[Floats, ...]
    misfits: tuple[Floats, ...]

    @property
    def chosen(self) -> tuple[Bools, ...]:
        return self.discoveries

    @property
    def inclusion(self) -> tuple[Floats, ...]:
        return self.probabilities

    def doubts(self, terms: Sequence[Sequence[str]]) -> list[str]:
        notes = []
        for h, (errors, misfits) in enumerate(zip(self.errors, self.misfits, strict=True)):
            name, names = TRANSITIONS[h], np.array(terms[h], dtype=object)
            if len(doubtful := names[errors > LARGEST_ERROR]):
                notes.append(
                    f"The sampler mixed poorly on {name} for {quoted(doubtful)}: another seed may "
                    f"move a probability of inclusion by {min(2 * errors.max(), 1):.2f}. Suspect "
                    "covariates that are nearly combinations of others."
                )
            if len(doubtful := names[misfits > LARGEST_MISFIT]):
                notes.append(
                    f"The quadratic approximation is poor on {name} for {quoted(doubtful)}: do not "
                    "trust the interval or the probability of inclusion. Suspect a rare level, "
                    "extreme values or few events."
                )
        return notes

    def widened(self, among: Sequence[Bools], centers: tuple[Floats, ...]) -> Estimate:
        names = "probabilities", "discoveries", "errors", "misfits"
        wider = {name: tuple(map(placed, getattr(self, name), among)) for name in names}
        return replace(super().widened(among, centers), **wider)  # type: ignore[arg-type]


def average(
    problem: Problem, fdr: float, rng: np.random.Generator
) -> tuple[AveragedEstimate, CoefficientIntervals]:
    """The estimate averaged over all models, and its 95% credible intervals, which have no p."""
    profile = Profile(problem)
    is_beta = profile.transition >= 0

    def by_transition(values: np.ndarray) -> tuple[np.ndarray, ...]:
        return tuple(values[profile.transition == h] for h in range(len(problem.scales)))

    if not profile.penalized.any():  # there is only one model
        only = refit(problem)
        zeros, ones = by_transition(0.0 * is_beta), by_transition(1.0 * is_beta)
        estimate = AveragedEstimate(
            **vars(only), probabilities=ones, discoveries=only.selected, errors=zeros, misfits=zeros
        )
        return estimate, wald(only)._replace(p=by_transition(np.nan * is_beta))

    posterior = _sample(profile, rng)
    chosen = ~profile.penalized
    for h in range(len(problem.scales)):
        on_h = profile.penalized & (profile.transition == h)
        chosen[on_h] = discoveries(posterior.inclusion[on_h], profile.terms.among(on_h), fdr)
    used = _predictors(posterior, chosen)
    chosen &= used
    x, fits = profile.fits(posterior.expansion.moved(posterior.mean) * used, final=True)

    # From here on, x is on the covariates' own scale, and `order` lists the estimate's entries.
    scale = np.ones(len(x))
    scale[is_beta] = np.concatenate(problem.scales)
    x, draws = profile.original(x) / scale, profile.original(_draws(posterior))
    order = np.flatnonzero(used)[np.argsort(is_beta[used], kind="stable")]
    draws, free = draws[order] / scale[order, None], ~profile.penalized
    # The variance between models and coefficients, plus that of the free parameters given those.
    given_beta, identified = zip(*(covariance_at(fit.point) for fit in fits), strict=True)
    covariance, place = np.atleast_2d(np.cov(draws)), np.argsort(order)[free[used]]
    covariance[np.ix_(place, place)] += scipy.linalg.block_diag(*given_beta) / np.outer(
        scale[free], scale[free]
    )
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
        converged=posterior.settled and all(fit.converged for fit in fits),
        clock=problem.clock,
        family=problem.family,
        probabilities=by_transition(posterior.inclusion),
        discoveries=by_transition(chosen),
        errors=by_transition(posterior.error),
        misfits=by_transition(_misfits(posterior)),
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


def _predictors(posterior: Posterior, chosen: Bools) -> Bools:
    """The entries of x that the estimate keeps."""
    among, inclusion = posterior.expansion.among, posterior.inclusion
    others = np.flatnonzero(among & ~chosen & (inclusion >= LEAST_INCLUSION))
    used = chosen & among
    used[others[np.argsort(-inclusion[others], kind="stable")[:MOST_UNSELECTED]]] = True
    return posterior.expansion.profile.terms.whole(used)


def _draws(posterior: Posterior) -> Floats:
    """The draws of x, as (entries, draws). A free parameter's is how far it follows the rest."""
    expansion = posterior.expansion
    draws = np.zeros((len(expansion.x), len(posterior.draws)))
    draws[expansion.joint] = posterior.draws.T
    draws[expansion.free] = -expansion.response @ posterior.draws.T
    return draws
