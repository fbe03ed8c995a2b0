"""Bias and coverage with weights, clusters and imputations, in SIMULATED cohorts.

    python experiments/sampling_check.py [replicates [design ...]]

The cohorts are drawn here, by code that shares nothing with the package, and fitted with the
default splines. docs/sampling.md has the result. Every replicate counts.
"""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special

import simstudy

SHAPE, RATES = 1.5, np.array([0.05, 0.045, 0.1])  # of the Weibull baselines
EFFECTS = np.array([[0.7, 0.5], [0.4, 0.4], [0.5, 0.3]])  # transitions x (exposed, score)
END, GAP, HORIZON, COPIES, NOISE = 12, 3, 10, 10, 20
ROLES = {"weight": "w", "cluster": "g", "imputation": "copy"}


def lives(rng, n, size=1, correlation=0.0, exposed=None):
    """Clusters share the exposure and a part of their luck, so the model holds for each subject."""
    cluster = np.arange(n) // size
    drawn = rng.permutation(np.arange(n // size) % 2)[cluster]
    score = 0.4 * drawn + rng.normal(size=n)
    z = np.array([drawn if exposed is None else np.full(n, exposed), score])
    shared, own = rng.normal(size=(3, n // size))[:, cluster], rng.normal(size=(3, n))
    luck = -np.log(special.ndtr(correlation**0.5 * shared + (1 - correlation) ** 0.5 * own))
    onset, direct, after = luck / (RATES[:, None] ** SHAPE * np.exp(EFFECTS @ z))
    death = np.where(onset < direct, onset + after, direct) ** (1 / SHAPE)
    return z, np.where(onset < direct, onset ** (1 / SHAPE), np.inf), death


def cohort(rng, n, size=1, correlation=0.0):
    z, onset, death = lives(rng, n, size, correlation)
    visits = np.minimum(np.arange(GAP, END + 1, GAP)[:, None] + rng.uniform(-1, 1, (1, n)), END)
    visits[-1] = END
    left = np.where(visits < np.minimum(onset, death), visits, 0).max(axis=0)
    right = np.where((onset <= visits) & (visits < death), visits, np.inf).min(axis=0)
    outcome = {"left": left, "right": np.where(right < np.inf, right, left), "ill": right < np.inf}
    outcome |= {"time": np.minimum(death, END), "dead": death < END}
    return pd.DataFrame(outcome | {"exposed": z[0], "score": z[1]})


def two_phase(rng):
    """Of 5,000, all the diagnosed are taken, half of the other exposed, and a fifth of the rest."""
    table = cohort(rng, 5000)
    chance = np.where(table["ill"], 1, np.where(table["exposed"], 0.5, 0.2))
    return table.assign(w=1 / chance)[rng.random(len(table)) < chance]


def clustered(rng, size, correlation):
    return cohort(rng, 2000, size, correlation).assign(g=np.arange(2000) // size)


def lopsided(rng):
    """Ten centres of independent subjects, of whom one has 60%."""
    return cohort(rng, 2000).assign(g=np.repeat(range(10), [1200, 200, *[100] * 4, *[50] * 4]))


def incomplete(rng):
    """The score is missing for 30%, mostly among the exposed who died."""
    table = cohort(rng, 2000)
    chance = special.expit(table.eval("-2 + 2.6 * dead * exposed + 0.2 * ill"))
    return table.assign(score=table["score"].mask(rng.random(len(table)) < chance))


def imputed(rng, with_outcome=True):
    """By Bayesian linear regression, as mice's method "norm" does it."""
    table = incomplete(rng)
    x = table[["exposed"]].assign(constant=1)
    if with_outcome:
        ill, dead = table["ill"], table["dead"]
        onset = np.where(ill, table.eval("(left + right) / 2"), table["time"])
        order = np.argsort(onset)
        jumps = (ill | dead).to_numpy()[order] / np.arange(len(order), 0, -1)
        hazard = partial(np.interp, xp=onset[order], fp=np.cumsum(jumps))  # Nelson and Aalen's
        x = x.assign(ill=ill, died_undiagnosed=dead & ~ill, died_ill=dead & ill)
        spans = {"healthy": hazard(onset), "diagnosed": hazard(table["time"]) - hazard(onset)}
        spans["unseen"] = ~ill * (hazard(table["time"]) - hazard(table["left"]))
        x = x.assign(**spans, **{f"{k} exposed": v * table["exposed"] for k, v in spans.items()})
    x, known, copies = x.to_numpy(float), table["score"].notna(), []
    beta, (squares,), *_ = np.linalg.lstsq(x[known], table["score"][known])
    for copy in range(1, COPIES + 1):
        variance = squares / rng.chisquare(known.sum() - len(beta))
        drawn = rng.multivariate_normal(beta, variance * np.linalg.inv(x[known].T @ x[known]))
        values = rng.normal(x @ drawn, variance**0.5)
        copies.append(table.assign(score=table["score"].where(known, values), copy=copy))
    return pd.concat(copies, ignore_index=True)


centres = partial(clustered, size=100, correlation=0.05)
DESIGNS = {
    "two-phase": two_phase,
    "families": partial(clustered, size=4, correlation=0.5),
    "centres": centres,
    "lopsided": lopsided,
    "imputed": imputed,
    "two-phase, ignored": lambda rng: two_phase(rng).drop(columns="w"),
    "centres, ignored": lambda rng: centres(rng).drop(columns="g"),
    "complete cases": lambda rng: incomplete(rng).dropna(),
    "imputed without the outcome": partial(imputed, with_outcome=False),
}
SELECTIONS = {
    "equal weights": lambda rng: cohort(rng, 2000),
    "log-normal weights": lambda rng: cohort(rng, 2000).assign(w=rng.lognormal(size=2000)),
    "two-phase weights": two_phase,
}


def truths():
    """The coefficients, and the rest from four million lives."""
    rng = np.random.default_rng(0)
    _, onset, death = lives(rng, 4_000_000)
    rate = 1000 * np.sum(onset < END) / np.minimum(np.minimum(onset, death), END).sum()
    _, onset, death = lives(rng, 4_000_000, exposed=1)
    return np.r_[EFFECTS.ravel(), np.mean(onset < HORIZON), np.minimum(death, HORIZON).mean(), rate]


def fitted(table, **settings):
    warnings.simplefilter("ignore", simstudy.DataWarning)
    columns = {role: name for role, name in ROLES.items() if name in table}
    return simstudy.fit(table, columns=columns, n_jobs=1, **settings)


def intervals(design, replicate):
    """Estimates and limits: of the coefficients, the exposed's risk and life, and the incidence."""
    table = DESIGNS[design](np.random.default_rng([1, replicate]))
    fit = fitted(table, penalty="none")
    means = fit.model.standardize(table, "exposed", horizon=HORIZON).iloc[1]
    rest = [means[[name, f"{name}_lower", f"{name}_upper"]] for name in ("f01", "time_alive")]
    rate = fit.incidence[["rate", "lower", "upper"]].iloc[-1]
    return np.vstack([np.log(fit.coefficients[["hr", "lower", "upper"]]), *rest, rate]).astype(
        float
    )


def selected(design, replicate):
    """How many true and how many noise coefficients the default fit selects."""
    table = SELECTIONS[design](rng := np.random.default_rng([2, replicate]))
    table = table.assign(**{f"noise{j}": rng.normal(size=len(table)) for j in range(NOISE)})
    is_noise = fitted(table).coefficients.query("selected")["covariate"].str.startswith("noise")
    return (~is_noise).sum(), is_noise.sum()


def main(replicates, designs):
    def over_replicates(function, design):
        return np.array(Parallel(-1)(delayed(function)(design, k) for k in range(replicates)))

    true = truths()
    names = [f"{x} {h}" for h in ("01", "02", "12") for x in ("exposed", "score")]
    for design in filter(DESIGNS.get, designs):
        estimate, lower, upper = over_replicates(intervals, design).transpose(2, 0, 1)
        rows = {
            "bias %": np.mean(estimate / true - 1, axis=0),
            "its MCSE": np.std(estimate / true, axis=0) / replicates**0.5,
            "coverage %": np.mean((lower <= true) & (true <= upper), axis=0),
        }
        table = 100 * pd.DataFrame(rows, [*names, "risk", "life", "incidence"]).T
        print(design, table.round(1).to_string(), sep="\n", flush=True)
    for design in filter(SELECTIONS.get, designs):
        counts = over_replicates(selected, design)
        errors = counts.std(axis=0) / replicates**0.5
        print(f"{design}: true and noise {counts.mean(axis=0)}, MCSE {errors.round(3)}", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 100, sys.argv[2:] or [*DESIGNS, *SELECTIONS])
