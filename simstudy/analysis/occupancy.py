"""The mean state probabilities of a cohort, on a grid of times."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from simstudy.arrays import Floats
from simstudy.model.prediction import Intensity

QUANTITIES = {"p00": "healthy", "p01": "ill", "p02": "dead", "f01": "ever ill"}
HUGE = 1e18  # its square is still a number in single precision
RISK_GROUPS = 25  # subjects of nearly the same risk of death after illness share one curve


def mean_probabilities(
    intensities: Sequence[Intensity], eta: Floats, entry: Floats, times: Floats
) -> pd.DataFrame:
    """`QUANTITIES` at each time, averaged over those who have entered by then, healthy.

    `eta` is the linear predictors (transitions x subjects). `times` begin at the first entry, and
    must be close: between two of them, 0->1 and 0->2 keep their ratio and onset is midway.
    """
    pairs = zip(intensities[:2], np.exp(eta[:2]), strict=True)
    a01, a02 = (_since_entry(own, risk, entry, times) for own, risk in pairs)
    leaves = a01 + a02
    healthy = np.exp(-leaves)  # subjects x times; 1 until entry
    share = np.diff(a01) / np.maximum(np.diff(leaves), 1e-30)
    falls_ill = -np.diff(healthy) * share.clip(0, 1)  # subjects x steps

    after = intensities[2]
    onset = (times[:-1, None] + times[1:, None]) / 2
    origin = onset if after.clock == "onset" else 0
    until, since = np.maximum(times, onset) - origin, onset - origin  # steps x times
    a12 = np.subtract(*(after.baseline.cumulative(after.theta, t) for t in (until, since)))
    ill = np.zeros(len(times))
    for group in np.array_split(np.argsort(eta[2]), min(RISK_GROUPS, len(entry))):
        alive = np.exp(-np.exp(eta[2, group].mean()) * a12) * (times > onset)
        ill += falls_ill[group].sum(axis=0) @ alive

    entered = np.sum(entry[:, None] <= times, axis=0)
    p00, p01 = 1 - (1 - healthy).sum(axis=0) / entered, ill / entered
    f01 = np.r_[0, falls_ill.sum(axis=0).cumsum()] / entered
    found = {"p00": p00, "p01": p01, "p02": np.maximum(1 - p00 - p01, 0), "f01": f01}
    return pd.DataFrame(found, pd.Index(times, name="time"))


def _since_entry(own: Intensity, risk: Floats, entry: Floats, times: Floats) -> Floats:
    """The cumulative intensity from each subject's entry to each time (subjects x times).

    Single precision is ample for a mean, and takes half the time.
    """
    at_entry, at_time = (own.baseline.cumulative(own.theta, t) for t in (entry, times))
    since = np.subtract(at_time, at_entry[:, None], dtype=np.float32).clip(0, HUGE)
    return np.minimum(risk, HUGE).astype(np.float32)[:, None] * since
