"""A Gibbs sampler for a quadratic log-likelihood under a spike-and-slab prior.

A term is a covariate on one transition: one coefficient, or several for a factor or a spline. The
prior is this:

    a covariate matters             with probability `relevant`, which is Beta(1, SPARSITY)
    if so, its term on h acts       with probability `shares[h]`, which is Beta(1, SPARSITY)
    an idle term's coefficients     are 0
    an acting term's only one       is N(+-sqrt(apart * variance), (1 - apart) * variance)
    an acting term's k > 1          are each N(0, variance / k)
    variance                        is inverse-gamma(SHAPE, SCALE)
    apart                           is uniform on APART

So a covariate that acts on one transition needs less evidence on the others, as far as the data
show that covariates tend to act on several. The slab has two humps, because one that peaks at 0 is
hard to tell from the spike, and so lets more idle terms pass for weak ones.

The kernels share three arrays. `slope` is the log-likelihood's gradient at the chain's
coefficients. `acting` counts each covariate's acting terms. `unseen` is the probability that a
covariate matters although none of its terms acts.
"""

from typing import NamedTuple

import numpy as np

from simstudy.arrays import Bools, Floats, Ints
from simstudy.model.compiled import kernel

SHAPE, SCALE = 1.0, 0.02  # a typical effect is 0.08 to 0.6 for one SD, with probability 0.9
APART = 0.5, 0.9
SPARSITY = 4.0
SWEEPS_A_DRAW = 2
SWEEPS_A_ROUND = 8  # terms outside `matrix`, if any, and then the prior, are drawn once a round


class Loglik(NamedTuple):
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
    sides: Floats  # the hump that each term is in: 1 or -1
    shares: Floats
    scalars: Floats  # relevant, variance and apart

    @classmethod
    def starting(cls, beta: Floats, acts: Bools, share: float = 0.3) -> "Chain":
        """At these coefficients, with `relevant` and `shares` at `share`."""
        scalars = np.array([share, 5 * SCALE, np.mean(APART)])
        return cls(beta.copy(), acts.copy(), np.zeros(len(acts)), np.full(3, share), scalars)


@kernel
def advance(
    target: Loglik, chain: Chain, count: int, rng: np.random.Generator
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

    joint, visits = 0, np.zeros(terms)  # the terms in `matrix`, and how often each is drawn
    while joint < terms and target.edges[joint] < size:
        joint += 1
    unseen = _chance_to_matter(target, chain, len(acting))
    for sweep in range(count * SWEEPS_A_DRAW):
        last = joint if sweep % SWEEPS_A_ROUND else terms
        _update_terms(target, chain, last, slope, acting, unseen, mean, inclusion, visits, rng)
        _swap_rivals(target, chain, slope, acting, unseen, rng)
        if last == terms:
            _update_prior(target, chain, acting, unseen, rng)
            unseen = _chance_to_matter(target, chain, len(acting))
        if (sweep + 1) % SWEEPS_A_DRAW == 0:
            _redraw_together(target, chain, slope, rng)
            for j in range(size):
                draws[sweep // SWEEPS_A_DRAW, j] = beta[j]
    return draws, mean[:size] / (count * SWEEPS_A_DRAW), inclusion / visits


@kernel
def _chance_to_matter(target: Loglik, chain: Chain, covariates: int) -> Floats:
    """`unseen`, under the chain's present prior."""
    relevant = chain.scalars[0]
    unseen = np.full(covariates, relevant)
    for t in range(len(target.transition)):
        unseen[target.covariate[t]] *= 1 - chain.shares[target.transition[t]]
    for c in range(covariates):
        unseen[c] /= unseen[c] + 1 - relevant
    return unseen


@kernel
def _slab(size: int, variance: float, apart: float) -> tuple[float, float]:
    """For a term of this size: where a coefficient's hump is, and its precision."""
    if size > 1:
        return 0.0, size / variance
    return np.sqrt(apart * variance), 1 / ((1 - apart) * variance)


@kernel
def _evidence(pull: float, curvature: float, hump: float, prior: float) -> tuple[float, float]:
    """A coefficient's log Bayes factor, and the probability of the positive hump if it acts.

    The log-likelihood in it alone is pull * b - curvature * b^2 / 2.
    """
    shrink = prior / (curvature + prior)
    lean = abs(pull) * hump * shrink
    exponent = (pull**2 / (curvature + prior) - hump**2 * curvature * shrink) / 2 + lean
    other = np.exp(-2 * lean)  # the weight of the hump on the other side than the data
    factor = exponent + np.log(shrink * (1 + other) ** 2 / 4) / 2
    return factor, (1.0 if pull > 0 else other) / (1 + other)


@kernel
def _update_terms(
    target: Loglik,
    chain: Chain,
    last: int,
    slope: Floats,
    acting: Ints,
    unseen: Floats,
    mean: Floats,
    inclusion: Floats,
    visits: Floats,
    rng: np.random.Generator,
) -> None:
    """Draw each term before `last` given the others, and add its expectations to the totals."""
    _, diagonal, matrix, edges, transition, covariate, _ = target
    beta, acts, sides, shares, scalars = chain
    for t in range(last):
        c, share, positive = covariate[t], shares[transition[t]], 0.5
        acting[c] -= acts[t]
        hump, prior = _slab(edges[t + 1] - edges[t], scalars[1], scalars[2])
        odds, evidence = share / (1 - share) * (1.0 if acting[c] else unseen[c]), 0.0
        for j in range(edges[t], edges[t + 1]):
            factor, positive = _evidence(slope[j] + diagonal[j] * beta[j], diagonal[j], hump, prior)
            evidence += factor
        chance = 1 - 1 / (1 + odds * np.exp(min(evidence, 600.0)))
        was, acts[t] = acts[t], rng.random() < chance
        acting[c] += acts[t]
        inclusion[t] += chance
        visits[t] += 1
        if acts[t]:
            sides[t] = 1.0 if rng.random() < positive else -1.0
        for j in range(edges[t], edges[t + 1]):
            pull, precision = slope[j] + diagonal[j] * beta[j], diagonal[j] + prior
            mean[j] += chance * (pull + (2 * positive - 1) * hump * prior) / precision
            if acts[t]:
                noise = rng.standard_normal() / np.sqrt(precision)
                value = (pull + sides[t] * hump * prior) / precision + noise
                _move(matrix, diagonal, beta, slope, j, value)
            elif was:
                _move(matrix, diagonal, beta, slope, j, 0.0)


@kernel
def _swap_rivals(
    target: Loglik,
    chain: Chain,
    slope: Floats,
    acting: Ints,
    unseen: Floats,
    rng: np.random.Generator,
) -> None:
    """Where just one of two rivals acts, draw which. One at a time, neither would give way."""
    _, diagonal, matrix, edges, transition, covariate, rivals = target
    beta, acts, sides, shares, scalars = chain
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
            hump, prior = _slab(edges[t + 1] - edges[t], scalars[1], scalars[2])
            lead += sign * np.log(share / (1 - share) * (1.0 if acting[c] else unseen[c]))
            for j in range(edges[t], edges[t + 1]):
                lead += sign * _evidence(slope[j], diagonal[j], hump, prior)[0]

        t = first if rng.random() * (1 + np.exp(-lead)) < 1 else second
        acts[t] = True
        acting[covariate[t]] += 1
        hump, prior = _slab(edges[t + 1] - edges[t], scalars[1], scalars[2])
        positive = _evidence(slope[edges[t]], diagonal[edges[t]], hump, prior)[1]
        sides[t] = 1.0 if rng.random() < positive else -1.0
        for j in range(edges[t], edges[t + 1]):
            precision = diagonal[j] + prior
            noise = rng.standard_normal() / np.sqrt(precision)
            value = (slope[j] + sides[t] * hump * prior) / precision + noise
            _move(matrix, diagonal, beta, slope, j, value)


@kernel
def _update_prior(
    target: Loglik, chain: Chain, acting: Ints, unseen: Floats, rng: np.random.Generator
) -> None:
    """Draw which covariates matter, and then the prior's parameters."""
    edges, matters, total = target.edges, np.empty(len(acting), np.bool_), 0
    for c in range(len(acting)):
        matters[c] = acting[c] > 0 or rng.random() < unseen[c]
        total += matters[c]
    chain.scalars[0] = _beta(total, len(acting) - total, rng)

    # `counts` has each transition's idle and acting terms, among the covariates that matter.
    # `sums` has the five statistics that `_slab_density` names.
    counts, sums = np.zeros((3, 2), np.int64), np.zeros(5)
    for t in range(len(chain.acts)):
        counts[target.transition[t], int(chain.acts[t])] += matters[target.covariate[t]]
        size = edges[t + 1] - edges[t]
        for j in range(edges[t], edges[t + 1] if chain.acts[t] else 0):
            sums[int(size > 1)] += 1
            sums[2 + int(size > 1)] += size * chain.beta[j] ** 2
            sums[4] += (size == 1) * chain.sides[t] * chain.beta[j]
    for h in range(3):
        chain.shares[h] = _beta(counts[h, 1], counts[h, 0], rng)

    variance, apart, stride = chain.scalars[1], chain.scalars[2], 1 / np.sqrt(1 + sums[:2].sum())
    density = _slab_density(variance, apart, sums)
    for _ in range(4):  # Metropolis steps
        wider = variance * np.exp(1.5 * stride * rng.standard_normal())
        other = apart + 0.5 * stride * rng.standard_normal()
        if APART[0] <= other <= APART[1]:
            proposed = _slab_density(wider, other, sums)
            if np.log(rng.random()) < proposed - density:
                variance, apart, density = wider, other, proposed
    chain.scalars[1], chain.scalars[2] = variance, apart


@kernel
def _slab_density(variance: float, apart: float, sums: Floats) -> float:
    """The log posterior density of log(variance) and `apart`, given the acting coefficients."""
    single, grouped, squares, grouped_squares, total = sums
    hump, prior = _slab(1, variance, apart)
    return (
        (single * np.log(prior) - prior * (squares - 2 * hump * total + single * hump**2)) / 2
        - (SHAPE + grouped / 2) * np.log(variance)
        - (SCALE + grouped_squares / 2) / variance
    )


@kernel
def _beta(yes: int, no: int, rng: np.random.Generator) -> float:
    """A probability that was Beta(1, SPARSITY) before these outcomes."""
    part = rng.standard_gamma(1.0 + yes)
    return part / (part + rng.standard_gamma(SPARSITY + no))


@kernel
def _redraw_together(target: Loglik, chain: Chain, slope: Floats, rng: np.random.Generator) -> None:
    """Draw all the acting coefficients at once. One at a time, correlated ones would crawl."""
    edges, matrix, size = target.edges, target.matrix, 0
    among = np.empty(len(matrix), np.int64)
    prior, linear = np.empty(len(matrix)), np.empty(len(matrix))
    for t in range(len(chain.acts)):
        for j in range(edges[t], min(edges[t + 1], len(among)) if chain.acts[t] else 0):
            hump, prior[size] = _slab(edges[t + 1] - edges[t], chain.scalars[1], chain.scalars[2])
            among[size], linear[size] = j, target.linear[j] + chain.sides[t] * hump * prior[size]
            size += 1
    # With the posterior precision as L L', the draw is L'^-1 (L^-1 linear + noise).
    factor, value = np.empty((size, size)), np.empty(size)
    for a in range(size):
        for b in range(a + 1):
            total = matrix[among[a], among[b]]
            for k in range(b):
                total -= factor[a, k] * factor[b, k]
            factor[a, b] = total / factor[b, b] if b < a else np.sqrt(total + prior[a])
        total = linear[a]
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
    """Set coefficient j to `value`, and keep `slope` current."""
    change, beta[j] = value - beta[j], value
    if j < len(matrix):
        for k in range(len(matrix)):
            slope[k] -= matrix[j, k] * change
    else:
        slope[j] -= diagonal[j] * change
