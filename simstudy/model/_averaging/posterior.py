"""The posterior over all models: expand the likelihood about its mean, sample, and check both."""

from typing import NamedTuple

import numpy as np

from simstudy.arrays import Bools, Floats
from simstudy.model._averaging.expansion import Expansion
from simstudy.model._averaging.gibbs import advance
from simstudy.model._averaging.profile import Profile

MOST_EXPANSIONS = 25
LONGEST_STEP = 1.5  # of one transition's standardized coefficients, between expansions
SHORT_RUN = 30  # draws that place the next expansion
BATCH = 50  # draws; the spread of the batches' means gives the Monte Carlo error
FIRST_BATCHES, MOST_BATCHES = 10, 160  # of each chain
WANTED_ERROR = 0.03  # in a probability of inclusion


class Posterior(NamedTuple):
    """`mean` and `draws` are of the expansion's joint coefficients; the others of all of x.

    `error` is the Monte Carlo SE of `inclusion`. `settled` says that the expansion is about a
    point near the mean.
    """

    expansion: Expansion
    mean: Floats
    draws: Floats
    inclusion: Floats
    error: Floats
    settled: bool


def posterior(profile: Profile, rng: np.random.Generator) -> Posterior:
    """Two chains, from no term and from every term, run until their error is small."""
    expansion, settled = _about_the_mean(profile, rng)
    every = expansion.among & profile.penalized
    chains = expansion.chain(np.zeros_like(every), 0.1), expansion.chain(every, 0.9)
    for chain in chains:  # terms that are taken apart move less often, so need a longer start
        advance(expansion.target, chain, BATCH * (1 if expansion.among.all() else 3), rng)
    batches: list[list[tuple[Floats, Floats, Floats]]] = [[], []]
    while True:
        for chain, own in zip(chains, batches, strict=True):
            more = len(own) or FIRST_BATCHES
            own += [advance(expansion.target, chain, BATCH, rng) for _ in range(more)]
        inclusions = np.array([[batch[2] for batch in own] for own in batches])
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
    """The SE of the overall mean of chains x batches x quantities.

    Batches are merged into five a chain, so that they lengthen with the run. Chains that are stuck
    apart then keep an error of a sixth of their difference, however long they run.
    """
    merged = means.reshape(5 * len(means), -1, means.shape[-1]).mean(axis=1)
    return merged.std(axis=0, ddof=1) / np.sqrt(len(merged))


def _about_the_mean(profile: Profile, rng: np.random.Generator) -> tuple[Expansion, bool]:
    """From no effects, move to the mean under each quadratic until that stays put."""
    likely: Bools = np.zeros(len(profile.start), bool)
    expansion = Expansion(profile, profile.fits(profile.start)[0], likely)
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
        expansion = Expansion(profile, _toward(expansion, here, step), likely)
    return expansion, False


def _toward(expansion: Expansion, here: Floats, step: Floats) -> Floats:
    """x after as much of the step as the likelihood is no more than twice as curved over."""
    transition = expansion.profile.transition[expansion.joint]
    lengths = np.sqrt(np.bincount(transition, step**2))
    step = step / np.maximum(lengths / LONGEST_STEP, 1)[transition]

    def fitted(beta: Floats) -> tuple[Floats, float]:
        x, fits = expansion.profile.fits(expansion.moved(beta))
        return x, sum(fit.point.loglik for fit in fits)

    # Coefficients that are no longer joint go to 0, however short the step, and that is no misfit.
    dropped = expansion.loglik - fitted(here)[1] if expansion.x[~expansion.among].any() else 0.0
    for _ in range(30):
        x, loglik = fitted(here + step)
        shortfall = expansion.predicted(here + step) - dropped - loglik
        if shortfall < 2 + step @ expansion.matrix @ step / 2:
            return x
        step = step / 2
    return expansion.x
