"""The quadratic approximation of model averaging, against a slow sampler on the likelihood."""

import numpy as np
import pytest
from scipy.special import betaln, logsumexp
from scipy.stats import norm

import simstudy
from simstudy.cohort.outcome import Outcome
from simstudy.model import problems
from simstudy.model.averaging import gibbs
from simstudy.model.averaging.posterior import average
from simstudy.model.baselines import Weibull
from simstudy.model.refit import refit

# 0->1 has x1 and x12, 0->2 has x13 and x4, and 1->2 has x22. Only x4 is idle.
COLUMNS = [["x1", "x12"], ["x13", "x4"], ["x22"]]
TRANSITION = np.array([0, 0, 1, 1, 2])
MATTERS = (np.arange(32)[:, None] >> np.arange(5) & 1).astype(bool)
VARIANCE, APART = (
    grid.reshape(-1, 1)
    for grid in np.meshgrid(np.geomspace(1e-3, 1e3, 30), np.linspace(*gibbs.APART, 9)[1::2])
)


def log_prior_of_models():
    def chance(yes, among):
        return betaln(1 + (yes & among).sum(axis=-1), gibbs.SPARSITY + (~yes & among).sum(axis=-1))

    logs = []
    for acts in MATTERS:
        possible = MATTERS[MATTERS[:, acts].all(axis=1)]
        shares = sum(chance(acts, possible & (h == TRANSITION)) for h in range(3))
        logs.append(logsumexp(chance(possible, np.True_) + shares))
    return np.array(logs)


def log_slab(beta):
    hump, spread = np.sqrt(APART * VARIANCE), (1 - APART) * VARIANCE
    humps = np.logaddexp(*(-((beta - side * hump) ** 2) / spread / 2 for side in (1, -1)))
    each = humps - np.log(8 * np.pi * spread) / 2
    hyper = -gibbs.SHAPE * np.log(VARIANCE) - gibbs.SCALE / VARIANCE
    return np.logaddexp.reduce(each.sum(axis=1) + hyper[:, 0])


def metropolis(problem, steps, rng):
    """Draws of standardized coefficients. Each step proposes a model and all its parameters.

    The baselines have a flat prior. The proposals, which only need to be near, are normal about
    each model's maximum likelihood.
    """
    (block,), scales, models = problem.blocks, np.hstack(problem.scales), log_prior_of_models()
    proposals, weights = [], []
    for acts in MATTERS:
        fit, scale = refit(problem, np.split(acts, [2, 4])), np.append(np.ones(6), scales[acts])
        root = 1.1 * np.linalg.cholesky(fit.covariance * np.outer(scale, scale))
        proposals.append((fit.parameters * scale, root))
        weights.append(fit.loglik - 2 * acts.sum())
    weights = np.array(weights) - logsumexp(weights)
    draws, current, current_ratio = [], None, -np.inf
    for m in rng.choice(32, steps, p=np.exp(weights)):
        (center, root), x = proposals[m], np.zeros(11)
        noise = rng.standard_normal(len(center))
        x[np.append(np.ones(6, bool), MATTERS[m])] = center + root @ noise
        proposed = weights[m] + norm.logpdf(0) * len(noise) - noise @ noise / 2
        proposed -= np.log(root.diagonal()).sum()
        ratio = block.at(x).loglik + models[m] + log_slab(x[6:][MATTERS[m]]) - proposed
        if np.log(rng.random()) < ratio - current_ratio:
            current, current_ratio = x[6:], ratio
        draws.append(current)
    return np.array(draws) / scales


@pytest.mark.slow
def test_the_quadratic_gives_the_posterior_of_the_true_likelihood():
    data = simstudy.draw("B.1", n_train=400, settings={"scenario.effect_size": 0.4})
    columns = (data[name].to_numpy() for name in ("left", "right", "ill", "time", "dead"))
    left, right, ill, time, dead = columns
    outcome = Outcome(0 * left, left, np.where(ill, right, left), ill == 1, time, dead == 1)
    problem = problems.illness_death(outcome, [data[own].to_numpy() for own in COLUMNS], Weibull())
    draws = metropolis(problem, 12_000, np.random.default_rng(1))
    estimate, limits = average(problem, 0.1, np.random.default_rng(1))

    inclusion = np.mean(draws != 0, axis=0)
    assert np.sum((inclusion > 0.5) & (inclusion < 0.96)) >= 2  # effects that are in doubt
    assert np.hstack(estimate.probabilities) == pytest.approx(inclusion, abs=0.04)
    assert np.hstack(estimate.coefficients) == pytest.approx(draws.mean(axis=0), abs=0.015)
    assert np.hstack(estimate.standard_errors) == pytest.approx(draws.std(axis=0), abs=0.015)
    ends = np.quantile(draws, [0.025, 0.975], axis=0)
    assert np.array([np.hstack(own) for own in limits[:2]]) == pytest.approx(ends, abs=0.04)
