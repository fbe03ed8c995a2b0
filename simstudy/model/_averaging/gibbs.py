"""A Gibbs sampler for a quadratic log-likelihood under a spike-and-slab prior.

A term is a covariate on one transition: one coefficient, or several for a factor or a spline.

    a covariate matters             with probability `relevant`, which is uniform
    if so, its term on h acts       with probability `shares[h]`, which is uniform
    an acting term's k coefficients are each N(0, variance / k); an idle term's are 0
    variance                        is inverse-gamma(SHAPE, SCALE)

So a covariate that acts on one transition needs less evidence on the others, as far as the data
show that covariates tend to act on several.
"""

from typing import NamedTuple

import numpy as np

from simstudy.arrays import Bools, Floats, Ints
from simstudy.model.compiled import kernel

SHAPE, SCALE = 1.0, 0.02  # a typical effect is 0.08 to 0.6 for one SD, with probability 0.9
SWEEPS_A_DRAW = 2


class Target(NamedTuple):
    """The log-likelihood linear'b - b'Hb / 2, where H is diagonal within each term.

    `matrix` is H for the first coefficients. Any others are taken to be independent of all the
    rest, and have only their entry of `diagonal`.
    """

    linear: Floats
    diagonal: Floats
    matrix: Floats
    edges: Ints  # term t has the coefficients from edges[t] up to edges[t + 1]
    transition: Ints  # of each term
    covariate: Ints  # of each term, numbered from 0
    rivals: Ints  # a row for each pair of terms that can stand in for each other


class Chain(NamedTuple):
    """The state of a sampler, which `advance` changes in place."""

    beta: Floats
    acts: Bools
    shares: Floats
    scalars: Floats  # relevant, and variance

    @classmethod
    def starting(cls, beta: Floats, acts: Bools, share: float = 0.3) -> "Chain":
        """At these coefficients, with `relevant` and `shares` at `share`."""
        return cls(beta.copy(), acts.copy(), np.full(3, share), np.array([share, 5 * SCALE]))


@kernel
def advance(
    target: Target, chain: Chain, count: int, rng: np.random.Generator
) -> tuple[Floats, Floats, Floats]:
    """`count` draws of the coefficients in `matrix`, their mean, and each term's inclusion.

    The last two average conditional expectations, which vary less than the draws do.
    """
    size, terms, beta = len(target.matrix), len(target.transition), chain.beta
    draws, mean, inclusion = np.empty((count, size)), np.zeros(len(beta)), np.zeros(terms)
    slope = target.linear.copy()  # the gradient at beta, which every move keeps current
    acting = np.zeros(target.covariate.max() + 1, np.int64)  # of each covariate's terms
    for t in range(terms):
        acting[target.covariate[t]] += chain.acts[t]
    for j in range(len(beta)):
        start, beta[j] = beta[j], 0.0
        _move(target.matrix, target.diagonal, beta, slope, j, start)

    for draw in range(count):
        for _ in range(SWEEPS_A_DRAW):
            unseen = _chance_to_matter(target, chain, len(acting))
            _update_terms(target, chain, slope, acting, unseen, mean, inclusion, rng)
            _swap_rivals(target, chain, slope, acting, unseen, rng)
            _update_prior(target, chain, acting, unseen, rng)
        _redraw_together(target, chain, slope, rng)
        for j in range(size):
            draws[draw, j] = beta[j]
    return draws, mean[:size] / (count * SWEEPS_A_DRAW), inclusion / (count * SWEEPS_A_DRAW)


@kernel
def _chance_to_matter(target: Target, chain: Chain, covariates: int) -> Floats:
    """For each covariate, the probability that it matters if none of its terms acts."""
    relevant = chain.scalars[0]
    unseen = np.full(covariates, relevant)
    for t in range(len(target.transition)):
        unseen[target.covariate[t]] *= 1 - chain.shares[target.transition[t]]
    for c in range(covariates):
        unseen[c] /= unseen[c] + 1 - relevant
    return unseen


@kernel
def _update_terms(
    target: Target, chain: Chain, slope: Floats, acting: Ints, unseen: Floats,
    mean: Floats, inclusion: Floats, rng: np.random.Generator,
) -> None:  # fmt: skip
    """Draw each term given all the others, and add its expectations to `mean` and `inclusion`."""
    _, diagonal, matrix, edges, transition, covariate, _ = target
    beta, acts, shares, variance = chain.beta, chain.acts, chain.shares, chain.scalars[1]
    for t in range(len(acts)):
        c, share = covariate[t], shares[transition[t]]
        acting[c] -= acts[t]
        prior = (edges[t + 1] - edges[t]) / variance  # the slab's precision
        odds, exponent, ratio = share / (1 - share) * (1.0 if acting[c] else unseen[c]), 0.0, 1.0
        for j in range(edges[t], edges[t + 1]):
            exponent += (slope[j] + diagonal[j] * beta[j]) ** 2 / (diagonal[j] + prior)
            ratio *= prior / (diagonal[j] + prior)
        chance = 1 - 1 / (1 + odds * np.sqrt(ratio) * np.exp(min(exponent / 2, 600.0)))
        was, acts[t] = acts[t], rng.random() < chance
        acting[c] += acts[t]
        inclusion[t] += chance
        for j in range(edges[t], edges[t + 1]):
            precision = diagonal[j] + prior
            center = (slope[j] + diagonal[j] * beta[j]) / precision
            mean[j] += chance * center
            if acts[t]:
                value = center + rng.standard_normal() / np.sqrt(precision)
                _move(matrix, diagonal, beta, slope, j, value)
            elif was:
                _move(matrix, diagonal, beta, slope, j, 0.0)


@kernel
def _swap_rivals(
    target: Target, chain: Chain, slope: Floats, acting: Ints, unseen: Floats,
    rng: np.random.Generator,
) -> None:  # fmt: skip
    """Where just one of two rivals acts, draw which. One at a time, neither would give way."""
    _, diagonal, matrix, edges, transition, covariate, rivals = target
    beta, acts, shares, variance = chain.beta, chain.acts, chain.shares, chain.scalars[1]
    for pair in range(len(rivals)):
        first, second = rivals[pair, 0], rivals[pair, 1]
        if acts[first] == acts[second]:
            continue
        leaving = first if acts[first] else second
        acts[leaving] = False
        acting[covariate[leaving]] -= 1
        for j in range(edges[leaving], edges[leaving + 1]):
            _move(matrix, diagonal, beta, slope, j, 0.0)

        lead = 0.0  # the log odds of the first against the second
        for t, sign in ((first, 1.0), (second, -1.0)):
            c, share = covariate[t], shares[transition[t]]
            prior = (edges[t + 1] - edges[t]) / variance
            lead += sign * np.log(share / (1 - share) * (1.0 if acting[c] else unseen[c]))
            for j in range(edges[t], edges[t + 1]):
                precision = diagonal[j] + prior
                lead += sign * (slope[j] ** 2 / precision + np.log(prior / precision)) / 2

        t = first if rng.random() * (1 + np.exp(-lead)) < 1 else second
        acts[t] = True
        acting[covariate[t]] += 1
        for j in range(edges[t], edges[t + 1]):
            precision = diagonal[j] + (edges[t + 1] - edges[t]) / variance
            value = slope[j] / precision + rng.standard_normal() / np.sqrt(precision)
            _move(matrix, diagonal, beta, slope, j, value)


@kernel
def _update_prior(
    target: Target, chain: Chain, acting: Ints, unseen: Floats, rng: np.random.Generator
) -> None:
    """Draw which covariates matter, and then the prior's parameters, which are conjugate."""
    edges, matters, total = target.edges, np.empty(len(acting), np.bool_), 0
    for c in range(len(acting)):
        matters[c] = acting[c] > 0 or rng.random() < unseen[c]
        total += matters[c]
    chain.scalars[0] = _beta(total, len(acting) - total, rng)

    counts, shape, scale = np.zeros((3, 2), np.int64), SHAPE, SCALE
    for t in range(len(chain.acts)):
        counts[target.transition[t], int(chain.acts[t])] += matters[target.covariate[t]]
        for j in range(edges[t], edges[t + 1] if chain.acts[t] else 0):
            shape += 0.5
            scale += (edges[t + 1] - edges[t]) * chain.beta[j] ** 2 / 2
    for h in range(3):
        chain.shares[h] = _beta(counts[h, 1], counts[h, 0], rng)
    chain.scalars[1] = scale / rng.standard_gamma(shape)


@kernel
def _beta(yes: int, no: int, rng: np.random.Generator) -> float:
    """A probability that was uniform before these outcomes."""
    part = rng.standard_gamma(1.0 + yes)
    return part / (part + rng.standard_gamma(1.0 + no))


@kernel
def _redraw_together(target: Target, chain: Chain, slope: Floats, rng: np.random.Generator) -> None:
    """Draw all the acting coefficients at once. One at a time, correlated ones would crawl."""
    edges, matrix, size = target.edges, target.matrix, 0
    among, prior = np.empty(len(matrix), np.int64), np.empty(len(matrix))
    for t in range(len(chain.acts)):
        for j in range(edges[t], min(edges[t + 1], len(among)) if chain.acts[t] else 0):
            among[size], prior[size] = j, (edges[t + 1] - edges[t]) / chain.scalars[1]
            size += 1
    # With the posterior precision as L L', the draw is L'^-1 (L^-1 linear + noise).
    factor, value = np.empty((size, size)), np.empty(size)
    for a in range(size):
        for b in range(a + 1):
            total = matrix[among[a], among[b]]
            for k in range(b):
                total -= factor[a, k] * factor[b, k]
            factor[a, b] = total / factor[b, b] if b < a else np.sqrt(total + prior[a])
        total = target.linear[among[a]]
        for b in range(a):
            total -= factor[a, b] * value[b]
        value[a] = total / factor[a, a]
    for a in range(size - 1, -1, -1):
        value[a] = (value[a] + rng.standard_normal()) / factor[a, a]
        for b in range(a):
            value[b] -= factor[a, b] * value[a]
        _move(matrix, target.diagonal, chain.beta, slope, among[a], value[a])


@kernel
def _move(
    matrix: Floats, diagonal: Floats, beta: Floats, slope: Floats, j: int, value: float
) -> None:
    change, beta[j] = value - beta[j], value
    if j < len(matrix):
        for k in range(len(matrix)):
            slope[k] -= matrix[j, k] * change
    else:
        slope[j] -= diagonal[j] * change
