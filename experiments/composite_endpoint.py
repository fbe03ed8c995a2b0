"""The simulated trials of Speiser, Ambrosius and Pajewski. docs/composite.md describes them."""

import numpy as np

import simstudy


def trial(n, rng, beta_illness=0.0, beta_death=0.0):
    def events(z, rng):
        onset = 7 * rng.exponential(np.exp(-beta_illness * z[:, 0])) ** (1 / 2)
        death = (rng.exponential(np.exp(-beta_death * z[:, 0])) / 0.03) ** (1 / 0.6)
        return np.where(onset < death, onset, np.inf), death

    treated, censoring = rng.binomial(1, 0.5, (n, 1)), rng.uniform(3, 5, n)
    visits = rng.random((n, rng.integers(3, 5))).cumsum(axis=1)
    effects = {"0->1": [beta_illness], "0->2": [beta_death], "1->2": [beta_death]}
    return simstudy.Population(treated, events, effects, 5, visits, censoring=censoring)


def composite_cox(sample, onset_at="visit"):
    seen = sample.outcome
    onset = {"visit": seen.right, "midpoint": (seen.left + seen.right) / 2}[onset_at]
    time, event = np.where(seen.ill, onset, seen.time), seen.ill | seen.dead
    answer = simstudy.coxph(time, event, sample.covariates)
    return simstudy.MethodResult(estimands=dict.fromkeys(sample.estimands, answer))


betas = [-0.3, -0.15, 0, 0.15, 0.3]
settings = {"generator.beta_illness": betas, "generator.beta_death": betas}
settings |= {"target.covariate": "x1", "estimand.death.transition": "death"}
settings |= {"method.composite_cox.onset_at": ["visit", "midpoint"], "baseline": "weibull"}
estimands = [{"illness": "log_ratio", "death": "log_ratio"}, "composite_ratio"]
study = {"generator": trial, "methods": [composite_cox, "idm_ict"], "estimands": estimands}
simstudy.run(**study, settings=settings, n_train=20_000, replicates=200, output="out/composite")
