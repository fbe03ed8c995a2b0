"""How often a fit's checks reject, with and without a departure from the model.

    python experiments/assumption_checks.py [share of the replicates]

The cohorts are simulated from scenario B.1. `default` fits select among its 50 covariates. The
others are given those that truly act, which is much quicker. No replicate is left out: a check
that could not be made counts as not rejected, and the last column says how many those were.
"""

import sys
import warnings

import numpy as np

import simstudy
from simstudy.errors import DataWarning
from simstudy.simulate.design import draw_cohort, paper_design

# The fits that are given the true covariates. The cohorts' own baselines are Weibull.
BASELINES = {"Weibull": {"baseline": "weibull"}, "three knots": {"knots": [0, 9, 18]}}
# The departure, the fit, and the replicates.
CONDITIONS = [
    ({}, "Weibull", 300),
    ({}, "three knots", 300),
    ({}, "default", 40),
    ({"frailty": 0.1}, "three knots", 30),
    ({"frailty": 0.5}, "three knots", 30),
    ({"late_effect": 0.75}, "three knots", 30),
    ({"late_effect": 0.5}, "three knots", 30),
]


def rejections(departure: dict, fit: str, replicates: int) -> np.ndarray:
    """A row a replicate: a frailty found, any change found, the share of single tests with
    p < 0.05, and whether the fit had no checks."""
    design = paper_design("B.1", scenario=departure)
    acting = {h: list(np.array(design.names)[own != 0]) for h, own in design.effects.items()}
    settings = (
        {"covariates": acting, "penalty": "none", **BASELINES[fit]} if fit in BASELINES else {}
    )
    rows = []
    for replicate in range(1, replicates + 1):
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            checks = simstudy.fit(draw_cohort(design, replicate).to_frame(), **settings).checks
        if checks is None:
            rows.append((0, 0, 0, 1))
            continue
        frailty, effects = checks.iloc[0], checks.iloc[1:]
        rows.append((frailty["found"], effects["found"].any(), np.mean(effects["p"] < 0.05), 0))
    return np.array(rows, dtype=float)


def main(share: float = 1.0) -> None:
    """Print a row a condition: percentages, with their Monte Carlo standard errors."""
    print("departure | fit | replicates | frailty | any effect | one effect | no checks")
    for departure, fit, replicates in CONDITIONS:
        found = rejections(departure, fit, max(round(share * replicates), 2))
        errors = found.std(axis=0, ddof=1) / np.sqrt(len(found))
        rates = [
            f"{100 * m:.1f} ({100 * se:.1f})" for m, se in zip(found.mean(0), errors, strict=True)
        ]
        cells = departure or "none", fit, len(found), *rates[:3], int(found[:, 3].sum())
        print(*cells, sep=" | ", flush=True)


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
