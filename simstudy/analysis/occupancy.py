"""The mean state probabilities of a cohort, on a grid of times."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.special import gammaincinv

from simstudy.arrays import Floats
from simstudy.model.families._frailty import origin as frailty_origin
from simstudy.model.prediction import Intensity

QUANTITIES = {"p00": "healthy", "p01": "ill", "p02": "dead", "f01": "ever ill"}
HUGE = 1e18  # its square is still a number in single precision
RISK_GROUPS = 25  # subjects of nearly the same risk of death after illness share one curve
_DRAWS = 4000  # subjects with a frailty each, which gives a mean probability to about 0.003


def mean_probabilities(
    intensities: Sequence[Intensity],
    eta: Floats,
    entry: Floats,
    times: Floats,
    *,
    cuts: Sequence[float] = (),
) -> pd.DataFrame:
    """`QUANTITIES` at each time, averaged over those who have entered by then, healthy.

    `eta` is the linear predictors (transitions x subjects). `times` begin at the first entry, and
    must be close: between two of them, 0->1 and 0->2 keep their ratio and onset is midway.
    With `cuts`, `eta` is transitions x the periods between them x subjects.
    """
    eta = eta.reshape(3, len(cuts) + 1, -1)
    periods = list(pairwise([-np.inf, *cuts, np.inf]))
    a01, a02 = (
        sum(
            _since_entry(own, risk, entry.clip(*period), times.clip(*period))
            for risk, period in zip(risks, periods, strict=True)
        )
        for own, risks in zip(intensities[:2], np.exp(eta[:2]), strict=True)
    )
    leaves = a01 + a02
    healthy = np.exp(-leaves)  # subjects x times; 1 until entry
    share = np.diff(a01) / np.maximum(np.diff(leaves), 1e-30)
    falls_ill = -np.diff(healthy) * share.clip(0, 1)  # subjects x steps

    after = intensities[2]
    onset = (times[:-1, None] + times[1:, None]) / 2
    origin = onset if after.clock == "onset" else 0
    until = np.maximum(times, onset)  # steps x times
    edges = [onset, *(np.clip(cut, onset, until) for cut in cuts), until]
    totals = [after.baseline.cumulative(after.theta, edge - origin) for edge in edges]
    a12 = np.diff(np.broadcast_arrays(*totals), axis=0)  # periods x steps x times
    ill, alike = np.zeros(len(times)), np.lexsort([eta[2, -1], *np.round(2 * eta[2, :-1])])
    for group in np.array_split(alike, min(RISK_GROUPS * (4 if cuts else 1), len(entry))):
        risks = np.exp(eta[2][:, group].mean(axis=1))
        alive = np.exp(-np.tensordot(risks, a12, 1)) * (times > onset)
        ill += falls_ill[group].sum(axis=0) @ alive

    entered = np.sum(entry[:, None] <= times, axis=0)
    p00, p01 = 1 - (1 - healthy).sum(axis=0) / entered, ill / entered
    f01 = np.r_[0, falls_ill.sum(axis=0).cumsum()] / entered
    found = {"p00": p00, "p01": p01, "p02": np.maximum(1 - p00 - p01, 0), "f01": f01}
    return pd.DataFrame(found, pd.Index(times, name="time"))


def _with_frailties(
    intensities: Sequence[Intensity], eta: Floats, entry: Floats, variance: float
) -> tuple[Floats, Floats]:
    """Copies of the subjects, with frailties spread evenly over those of the healthy at entry."""
    if variance < 1e-6:
        return eta, entry
    baselines = [own.baseline for own in intensities]
    zero = np.minimum(frailty_origin(baselines, intensities[2].clock), entry)
    exposures = [own.baseline.exposure_curve(zero, entry)(own.theta)[0] for own in intensities[:2]]
    before = np.sum(np.exp(eta[:2, 0]) * exposures, axis=0)
    copies = np.lexsort([entry, *eta[::-1, 0]]).repeat(-(-_DRAWS // len(entry)))
    shares = (0.5 + (np.sqrt(5) - 1) / 2 * np.arange(len(copies))) % 1
    frailties = variance * gammaincinv(1 / variance, shares) / (1 + variance * before[copies])
    return eta[..., copies] + np.log(np.maximum(frailties, 1e-12)), entry[copies]


def _since_entry(own: Intensity, risk: Floats, entry: Floats, times: Floats) -> Floats:
    """The cumulative intensity from each subject's entry to each time (subjects x times).

    Single precision is ample for a mean, and takes half the time.
    """
    at_entry, at_time = (own.baseline.cumulative(own.theta, t) for t in (entry, times))
    since = np.subtract(at_time, at_entry[:, None], dtype=np.float32).clip(0, HUGE)
    return np.minimum(risk, HUGE).astype(np.float32)[:, None] * since
