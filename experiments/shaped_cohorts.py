"""SIMULATED cohorts whose intensities have many shapes, and the Aalen-Johansen estimate.

A shape is a cumulative baseline intensity over eight years. `treated` and `age` act on onset, and
`age` on both kinds of death.
"""

import numpy as np
import pandas as pd
from scipy.stats import lognorm, norm

END = 8.0
GRID = np.r_[0, np.geomspace(1e-9, 0.5, 3000), np.linspace(0.5, END, 3000)[1:]]


def weibull(shape, by_the_end):
    """A Weibull whose cumulative intensity reaches `by_the_end`."""
    return by_the_end * (GRID / END) ** shape


def wave(law, share):
    """Events that befall `share` of the subjects, at times of this law."""
    return -np.log1p(-share * (law.cdf(GRID) - law.cdf(0)))


def steps(cuts, rates):
    """Constant rates between the cuts."""
    edges = np.r_[0, cuts, END]
    return np.interp(GRID, edges, np.r_[0, np.cumsum(np.diff(edges) * rates)])


DEATH, ILL_DEATH = weibull(1, 0.4), weibull(1, 1.2)
# The cumulative baselines of 0->1, 0->2 and 1->2.
SHAPES = {
    "constant": (weibull(1, 1.0), DEATH, ILL_DEATH),
    "rising": (weibull(3, 1.5), weibull(3, 1.0), weibull(2, 2.0)),
    "falling": (weibull(0.35, 1.2), DEATH, ILL_DEATH),
    "first weeks": (wave(lognorm(0.5, scale=0.06), 0.6), DEATH, ILL_DEATH),
    "first days, nearly all": (wave(lognorm(0.25, scale=0.04), 0.95), DEATH, ILL_DEATH),
    "early, then steady": (wave(lognorm(0.8, scale=0.2), 0.4) + weibull(1, 0.6), DEATH, ILL_DEATH),
    "narrow, midway": (wave(norm(3, 0.15), 0.5), DEATH, ILL_DEATH),
    "late": (wave(norm(7, 0.25), 0.7), DEATH, ILL_DEATH),
    "two waves": (wave(lognorm(0.4, scale=0.1), 0.3) + wave(norm(5, 0.3), 0.5), DEATH, ILL_DEATH),
    "steps": (steps([1, 2, 6], [0.02, 0.7, 0.02, 0.3]), DEATH, ILL_DEATH),
    "early deaths": (weibull(1, 1.0), wave(lognorm(0.7, scale=0.05), 0.3) + DEATH, ILL_DEATH),
    "all early": (
        wave(lognorm(0.5, scale=0.08), 0.6),
        wave(lognorm(0.6, scale=0.2), 0.4) + DEATH,
        wave(lognorm(0.5, scale=0.4), 0.4) + DEATH,
    ),
}


def shaped_cohort(shape, subjects, seed, spacing=0.0, entry=0.0, onset_clock=False):
    """Visits are about `spacing` apart; with 0, onset is exact. Entry is uniform up to `entry`."""
    rng = np.random.default_rng(seed)
    treated, age = rng.integers(2, size=subjects), rng.normal(size=subjects)
    illness, death, ill_death = SHAPES[shape]

    def event(cumulative, start, eta):
        reached = np.interp(start, GRID, cumulative) + rng.exponential(size=subjects) / np.exp(eta)
        return np.interp(reached, cumulative + 1e-12 * GRID, GRID, right=np.inf)

    start = entry * rng.uniform(size=subjects)
    onset, direct = event(illness, start, 0.4 * treated + 0.3 * age), event(death, start, 0.4 * age)
    onset[onset > direct] = np.inf
    if onset_clock:
        after = onset + event(ill_death, 0, 0.3 * age)
    else:
        after = event(ill_death, onset, 0.3 * age)
    dies = np.where(np.isfinite(onset), after, direct)
    time = np.minimum(dies, np.minimum(rng.uniform(entry + 2, 12, subjects), END))
    if spacing:
        gaps = spacing * rng.uniform(0.8, 1.2, (subjects, int(END / spacing * 1.25) + 1))
        visits = start[:, None] + gaps.cumsum(axis=1)
        seen = visits <= time[:, None]
        left = np.where(seen & (visits < onset[:, None]), visits, start[:, None]).max(axis=1)
        right = np.where(seen & (visits >= onset[:, None]), visits, np.inf).min(axis=1)
    else:
        left, right = np.minimum(onset, time), np.where(onset <= time, onset, np.inf)
    ill = np.isfinite(right)
    outcome = {"entry": start, "left": left, "right": np.where(ill, right, left), "ill": 1 * ill}
    outcome |= {"time": time, "dead": 1 * (dies == time)}
    return pd.DataFrame({**outcome, "treated": treated, "age": age})


def aalen_johansen(cohort, times):
    """p00, p01, p02 and f01 at these times, from exact onset times."""
    entry, leaves, time = cohort.reindex(columns=["entry", "left", "time"], fill_value=0).T.values
    ill, dead = cohort["ill"].to_numpy() == 1, cohort["dead"].to_numpy() == 1
    jumps = np.unique(np.r_[leaves[ill], time[dead]])
    rows = [(1.0, 0.0, 0.0)]
    for t in jumps:
        healthy, sick, risk = rows[-1]
        at_risk = max(np.sum((entry < t) & (leaves >= t)), 1)
        falls = healthy * np.sum(ill & (leaves == t)) / at_risk
        dies = healthy * np.sum(~ill & dead & (time == t)) / at_risk
        exposed = ill & (leaves < t) & (time >= t)
        lost = sick * np.sum(exposed & dead & (time == t)) / max(exposed.sum(), 1)
        rows.append((healthy - falls - dies, sick + falls - lost, risk + falls))
    p00, p01, f01 = np.array(rows)[np.searchsorted(jumps, times, "right")].T
    return pd.DataFrame({"p00": p00, "p01": p01, "p02": 1 - p00 - p01, "f01": f01}, times)
