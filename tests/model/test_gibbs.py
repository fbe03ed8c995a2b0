"""The sampler of model averaging, against an exact sum over all the models of a small problem."""

from itertools import product

import numpy as np
import pytest
from scipy.special import betaln, softmax

from simstudy.model.averaging import gibbs
from simstudy.model.averaging.posterior import discoveries, monte_carlo_error
from simstudy.model.penalties import Terms

# Two near copies on 0->1, of which the first is on 0->2 too; a factor; and a term sampled apart.
EDGES = np.array([0, 1, 2, 3, 5, 6])
TRANSITION, COVARIATE = np.array([0, 0, 1, 1, 2]), np.array([0, 1, 0, 2, 3])


def target(correlation, rivals):
    matrix = np.eye(6)
    for i, j, value in [(0, 1, correlation), (0, 2, 0.1), (1, 2, 0.1), (2, 3, -0.4), (2, 4, 0.2)]:
        matrix[i, j] = matrix[j, i] = value
    root = np.sqrt([150, 150, 300, 200, 80, 60])
    matrix *= np.outer(root, root)
    linear = matrix @ np.array([0.2, 0.13, -0.11, 0.15, -0.2, 0.35])
    pairs = np.array(rivals, int).reshape(-1, 2)
    joint = matrix[:5, :5].copy()
    return matrix, gibbs.Loglik(
        linear, matrix.diagonal().copy(), joint, EDGES, TRANSITION, COVARIATE, pairs
    )


def log_prior(acts):
    """Of a model: a sum over which covariates matter, with the probabilities integrated out."""

    def chance(outcomes):
        return betaln(1 + outcomes.sum(), gibbs.SPARSITY + (~outcomes).sum())

    return np.logaddexp.reduce(
        [
            chance(matters)
            + sum(chance(acts[matters[COVARIATE] & (h == TRANSITION)]) for h in range(3))
            for matters in map(np.array, product([False, True], repeat=4))
            if matters[COVARIATE][acts].all()
        ]
    )


def enumerated(matrix, linear):
    """Inclusion, mean and second moments: over all models and humps, and a grid of the slab."""
    aparts = np.linspace(*gibbs.APART, 13)[1::2]
    variance, apart = (g.reshape(-1, 1) for g in np.meshgrid(np.geomspace(1e-3, 1e4, 60), aparts))
    log_slab = (-gibbs.SHAPE * np.log(variance) - gibbs.SCALE / variance)[:, 0]
    counts, rows, logs = np.diff(EDGES), [], []
    for acts in map(np.array, product([False, True], repeat=5)):
        on = acts.repeat(counts)
        size, prior = counts.repeat(counts)[on], log_prior(acts)
        spread = np.where(size == 1, (1 - apart) * variance, variance / size)
        precision = matrix[np.ix_(on, on)] + np.eye(on.sum()) / spread[:, None, :]
        inverse, log_det = np.linalg.inv(precision), np.linalg.slogdet(precision)[1]
        humps = list(product(*[(-1, 1) if k == 1 else (0,) for k in size]))
        for sides in humps:
            center = np.sqrt(apart * variance) * np.array(sides)
            pull = linear[on] + center / spread
            mean = np.einsum("gij,gj->gi", inverse, pull)
            evidence = np.sum(pull * mean - center**2 / spread - np.log(spread), axis=1) - log_det
            logs.append(evidence / 2 + log_slab + prior - np.log(len(humps)))
            moments = np.zeros((2, len(variance), 6))
            moments[:, :, on] = mean, mean**2 + np.einsum("gii->gi", inverse)
            rows.append(np.hstack([np.tile(acts, (len(variance), 1)), *moments]))
    return np.split(softmax(np.concatenate(logs)) @ np.vstack(rows), [5, 11])


@pytest.mark.parametrize(
    ("correlation", "rivals"), [(0.3, []), (0.98, [(0, 1), (2, 3), (0, 2)])], ids=["plain", "swaps"]
)
def test_the_sampler_agrees_with_enumeration(correlation, rivals):
    matrix, problem = target(correlation, rivals)
    inclusion, mean, squares = enumerated(matrix, problem.linear)
    assert inclusion.min() > 0.1 and inclusion.max() < 0.97  # so that every move matters
    chain, rng = gibbs.Chain.starting(np.zeros(6), np.zeros(5, bool)), np.random.default_rng(1)
    draws, found_mean, found = gibbs.advance(problem, chain, 150_000, rng)
    assert found == pytest.approx(inclusion, abs=0.01)
    assert found_mean == pytest.approx(mean[:5], abs=0.003)
    assert np.mean(draws**2, axis=0) == pytest.approx(squares[:5], rel=0.04)
    assert np.mean(draws != 0, axis=0) == pytest.approx(inclusion[[0, 1, 2, 3, 3]], abs=0.012)


def test_overwhelming_evidence_is_shared_between_two_copies():
    matrix = 1e5 * np.array([[1, 1 - 1e-9], [1 - 1e-9, 1]])
    both = np.zeros(2, int), np.arange(2), np.array([[0, 1]])
    problem = gibbs.Loglik(matrix[0].copy(), np.full(2, 1e5), matrix, np.arange(3), *both)
    chain = gibbs.Chain.starting(np.array([1.0, 0]), np.array([True, False]))
    _, mean, inclusion = gibbs.advance(problem, chain, 5000, np.random.default_rng(1))
    assert inclusion[0] == pytest.approx(inclusion[1], abs=0.04)
    assert mean.sum() == pytest.approx(1, abs=0.01)


def test_chains_that_are_stuck_apart_have_a_large_error():
    stuck = np.repeat([0.2, 0.8], 160).reshape(2, 160, 1)
    assert monte_carlo_error(stuck) == pytest.approx(0.1)
    noise = np.random.default_rng(1).standard_normal((2, 160, 2000))
    assert np.sqrt(np.mean(monte_carlo_error(noise) ** 2)) == pytest.approx(320**-0.5, rel=0.03)


@pytest.mark.parametrize("seed", range(20))
def test_the_selection_is_the_largest_that_keeps_the_rate(seed):
    rng = np.random.default_rng(seed)
    terms, fdr = Terms(np.cumsum([0, *rng.integers(1, 4, 8)])), rng.uniform(0.01, 0.5)
    inclusion = rng.beta(0.5, 0.3, 8)
    chosen = discoveries(inclusion[terms.numbers], terms, fdr)
    assert np.array_equal(chosen, terms.whole(chosen))
    allowed = [
        mask
        for mask in map(np.array, product([False, True], repeat=8))
        if np.sum(1 - inclusion[mask]) <= fdr * mask.sum() and (inclusion[mask] > 0.5).all()
    ]
    best = max(allowed, key=lambda mask: (mask.sum(), inclusion[mask].sum()))
    assert np.array_equal(chosen[terms.edges[:-1]], best)
