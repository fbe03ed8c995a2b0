"""How often the 95% intervals of `Model.standardize` hold the truth, in SIMULATED cohorts.

    python experiments/standardize_coverage.py [replicates]

The cohorts are those of `experiment=exposure`, and the model has the default splines.
docs/validation.md has the result. Every replicate counts, and each depends only on its number.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import simstudy
from simstudy.settings import read_conf

HORIZON, VISIT_INTERVALS = 10, (2, 5)
DESIGN = {key: own[0] for key, own in read_conf("experiment/exposure")["unless_chosen"].items()}
SCENARIO = DESIGN["scenario"]


def draw(replicate, subjects=1000, **changes):
    design = DESIGN | {"scenario": SCENARIO | changes}
    return simstudy.draw(replicate=replicate, n_train=subjects, **design)


def true_means(covariates):
    """In closed form, as all three cumulative intensities are a constant times t ** shape."""
    a, b, c = (
        own["rate"] ** own["shape"] * np.exp(covariates @ own["effects"])[:, None]
        for own in map(SCENARIO.get, ("illness", "death", "death_after_illness"))
    )
    nodes, weights = np.polynomial.legendre.leggauss(20)
    s = np.r_[HORIZON * (nodes + 1) / 2, HORIZON] ** SCENARIO["illness"]["shape"]
    healthy = np.exp(-(a + b) * s)
    ill = a / (c - a - b) * (healthy - np.exp(-c * s))
    return {
        "f01": np.mean(a / (a + b) * (1 - healthy[:, -1:])),
        "p02": np.mean(1 - healthy[:, -1] - ill[:, -1]),
        "time_healthy": healthy.mean(axis=0)[:-1] @ weights * HORIZON / 2,
        "time_ill": ill.mean(axis=0)[:-1] @ weights * HORIZON / 2,
    }


def true_values():
    """The columns of the exposed's row, for the population."""
    people = draw(10**6, 200_000)[["x1", "x2", "x3"]]
    unexposed, exposed = (true_means(people.assign(x1=x).to_numpy()) for x in (0, 1))
    values = {}
    for name, value in exposed.items():
        prefix = "" if name == "f01" else f"{name}_"
        values[name] = value
        values[f"{prefix}difference"] = value - unexposed[name]
        values[f"{prefix}ratio"] = value / unexposed[name]
    return values


def main(replicates):
    warnings.simplefilter("ignore", simstudy.DataWarning)
    truth, rows = true_values(), []
    for interval in VISIT_INTERVALS:
        for replicate in range(1, replicates + 1):
            cohort = draw(replicate, visit_interval=interval)
            model = simstudy.fit(cohort, penalty="none").model
            row = model.standardize(cohort, "x1", horizon=HORIZON).iloc[1]
            for name, true in truth.items():
                covered = row[f"{name}_lower"] <= true <= row[f"{name}_upper"]
                rows.append((interval, name, true, row[name] - true, covered))
    table = pd.DataFrame(rows, columns=["visit_interval", "quantity", "true", "bias", "coverage"])
    print(table.groupby(["visit_interval", "quantity"], sort=False).mean().round(4).to_string())
    print(f"A coverage of 0.95 has a standard error of {np.sqrt(0.95 * 0.05 / replicates):.3f}.")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 100)
