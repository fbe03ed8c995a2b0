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
from simstudy.cohort.rows import DataWarning
from simstudy.simulate.draw import draw_cohort
from simstudy.simulate.from_settings import paper_design

# The departure, the number of subjects, whether the fit is the default one, and the replicates.
CONDITIONS = [
    ({}, 2000, False, 300),
    ({"frailty": 0.1}, 2000, False, 30),
    ({"frailty": 0.5}, 2000, False, 30),
    ({"late_effect": 0.75}, 2000, False, 30),
    ({"late_effect": 0.5}, 2000, False, 30),
    ({}, 2000, True, 40),
]


def rejections(departure: dict, subjects: int, default: bool, replicates: int) -> np.ndarray:
    """A row a replicate: a frailty found, any change found, the share of single tests with
    p < 0.05, and whether the fit had no checks."""
    design = paper_design("B.1", n_train=subjects, scenario=departure)
    acting = {h: list(np.array(design.names)[own != 0]) for h, own in design.effects.items()}
    settings = {} if default else {"covariates": acting, "penalty": "none", "knots": [0, 9, 18]}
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
    print("departure | subjects | fit | replicates | frailty | any effect | one effect | no checks")
    for departure, subjects, default, replicates in CONDITIONS:
        found = rejections(departure, subjects, default, max(round(share * replicates), 2))
        errors = found.std(axis=0, ddof=1) / np.sqrt(len(found))
        rates = [
            f"{100 * m:.1f} ({100 * se:.1f})" for m, se in zip(found.mean(0), errors, strict=True)
        ]
        fit = "default" if default else "true covariates"
        cells = departure or "none", subjects, fit, len(found), *rates[:3], int(found[:, 3].sum())
        print(*cells, sep=" | ", flush=True)


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
