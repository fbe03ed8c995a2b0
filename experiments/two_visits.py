"""A generator for an illness that takes two positive visits in a row to diagnose.

The design is that of Thao, Wolfe, Heritier and Geskus; docs/one-effect.md describes it.
"""

import numpy as np
import pandas as pd

import simstudy

LEVEL = 0.1  # each cumulative intensity is LEVEL * t ** shape * exp(beta * exposed)
BETA01 = 0.5


def generate(n, rng, shape=1.0, beta02=0.0, beta12=0.0, rule="second_last"):
    """The undiagnosed count as healthy until their `second_last` or `last_negative` visit."""
    if rule not in ("second_last", "last_negative"):
        raise ValueError(f"rule is second_last or last_negative, not {rule!r}")
    exposed = pd.DataFrame({"exposed": rng.binomial(1, 0.5, n)})
    planned = np.cumsum(1 + rng.uniform(0, 0.01, (n, 5)), axis=1)

    def rates(z):
        return LEVEL * np.exp(np.outer([BETA01, beta02, beta12], z["exposed"]))

    def events(z, rng):
        # On the scale of t ** shape, all three waiting times are exponential.
        onset, death, stay = rng.exponential(1 / rates(z))
        ill = onset < death
        times = np.where(ill, onset, np.inf), np.where(ill, onset + stay, death)
        return tuple(time ** (1 / shape) for time in times)

    def illness_probability(z, times):
        illness, death, _ = rates(z)
        return illness / (illness + death) * -np.expm1(-(illness + death) * times**shape)

    def visits(onset, death, rng):
        """Those that the analysis uses: a lone positive visit is no diagnosis, and is left out."""
        attended = planned < death[:, None]
        positives = np.sum(attended & (planned > onset[:, None]), axis=1)
        loses_last = positives < 2 if rule == "second_last" else positives == 1
        is_last = np.arange(1, 6) == attended.sum(axis=1, keepdims=True)
        return np.where(is_last & loses_last[:, None], np.nan, planned)

    return simstudy.Population(
        covariates=exposed,
        events=events,
        effects={"0->1": [BETA01], "0->2": [beta02], "1->2": [beta12]},
        end=5.05,
        visits=visits,
        censoring=planned[:, -1],
        illness_probability=illness_probability,
        description="A diagnosis takes two positive visits in a row, of five yearly ones.",
    )
