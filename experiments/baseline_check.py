"""How well the default knots follow SIMULATED cohorts, and how often a fit's check warns.

    python experiments/baseline_check.py [replicates]

docs/cohort.md has the result. Every replicate counts, and each depends only on its number.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from shaped_cohorts import SHAPES, aalen_johansen, shaped_cohort

from simstudy.cohort_fit.fitting import fit
from simstudy.errors import DataWarning

WEIBULL = {"baseline": "weibull"}
# The shape, the cohort's design and the fit's settings.
RIGHT_MODELS = {
    "default, exact onsets, n=500": ("rising", {"subjects": 500}, {}),
    "default, visits, n=150": ("rising", {"subjects": 150, "spacing": 1.5}, {}),
    "default, visits, n=500": ("constant", {"subjects": 500, "spacing": 1}, {}),
    "default, visits, delayed entry, n=500": (
        "rising",
        {"subjects": 500, "spacing": 1, "entry": 4},
        {},
    ),
    "Weibull, falling, visits, n=500": ("falling", {"subjects": 500, "spacing": 1}, WEIBULL),
    "Weibull, onset clock, visits, n=500": (
        "rising",
        {"subjects": 500, "spacing": 1, "onset_clock": True},
        WEIBULL | {"clock": "onset"},
    ),
    "constant, visits, n=500": (
        "constant",
        {"subjects": 500, "spacing": 2},
        {"baseline": "piecewise", "knots": 2},
    ),
}
WRONG_MODELS = {
    "3 knots, onset in the first weeks, exact, n=150": (
        "first weeks",
        {"subjects": 150},
        {"knots": 3},
    ),
    "Weibull, two waves, visits, n=500": ("two waves", {"subjects": 500, "spacing": 1}, WEIBULL),
    "constant, rising, visits, n=500": (
        "rising",
        {"subjects": 500, "spacing": 1},
        {"baseline": "piecewise", "knots": 2},
    ),
}


def warning_rates(models: dict, replicates: int) -> pd.DataFrame:
    """How many of the fits of each model fail their check."""
    rows = {}
    for name, (shape, design, settings) in models.items():
        cohorts = (shaped_cohort(shape, seed=seed, **design) for seed in range(replicates))
        warned = [not fit(one, penalty="none", **settings).adequacy.passed for one in cohorts]
        rows[name] = {"warned": sum(warned), "of": replicates}
    return pd.DataFrame(rows).T


def risk_error(cohort: pd.DataFrame, **settings: object) -> float:
    """The largest gap over time between the mean predicted risk of illness and Aalen-Johansen's."""
    risk = fit(cohort, **settings).prevalence.query("quantity == 'f01'")
    return np.abs(risk["model"].to_numpy() - aalen_johansen(cohort, risk["time"])["f01"]).max()


def risk_errors(subjects: int, replicates: int) -> pd.DataFrame:
    """The worst `risk_error` of the default fit for each shape, and one with three knots."""
    rows = {}
    for shape in SHAPES:
        cohorts = [shaped_cohort(shape, subjects, seed) for seed in range(replicates)]
        errors = np.array([risk_error(one) for one in cohorts])
        rows[shape] = {"median": np.median(errors), "worst": errors.max()}
        rows[shape] |= {"over 0.04": sum(errors > 0.04), "3 knots": risk_error(cohorts[0], knots=3)}
    return pd.DataFrame.from_dict(rows, orient="index").round(3)


if __name__ == "__main__":
    warnings.simplefilter("ignore", DataWarning)
    replicates = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    print("The model is right:", warning_rates(RIGHT_MODELS, replicates), sep="\n", flush=True)
    few = max(replicates // 20, 1)
    print("The model is wrong:", warning_rates(WRONG_MODELS, 2 * few), sep="\n", flush=True)
    for subjects in (300, 1000):
        print(f"Exact onsets, {few} cohorts of {subjects}:", risk_errors(subjects, few), sep="\n")
