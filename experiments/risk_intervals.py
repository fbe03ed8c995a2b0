"""How often the 95% interval of a predicted risk of illness covers the truth, by design of visits.

    python experiments/risk_intervals.py [replicates]

Cohorts are simulated with constant intensities and one covariate, and fitted with the default
baselines and no penalty. The risk is that of someone with the covariate at 0. Each fit is read
twice: as it is saved, and by the delta method alone, which takes a spline weight at zero as known.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import simstudy
from simstudy.cohort_fit.saved import Model
from simstudy.model.uncertainty import prediction_notes

SUBJECTS, END = 1000, 12.0
RATES, EFFECTS = np.array([0.08, 0.04, 0.15]), np.array([0.5, 0.3, 0.3])
HORIZONS = np.array([3.0, 6.0, 9.0])
DESIGNS = {  # the planned visits, and how far each may be from its time
    "12": ([12], 0.0),
    "6, 12": ([6, 12], 0.0),
    "4, 8, 12": ([4, 8, 12], 0.0),
    "every 2, give or take 0.5": ([2, 4, 6, 8, 10], 0.5),
}


def cohort(planned: list[int], jitter: float, rng: np.random.Generator) -> pd.DataFrame:
    """Deaths are followed for three years beyond `END`, so that some follow a diagnosis there."""
    x = rng.normal(size=SUBJECTS)
    risks = RATES[:, None] * np.exp(np.outer(EFFECTS, x))
    onset, direct, survival = rng.exponential(size=(3, SUBJECTS)) / risks
    onset = np.where(onset < direct, onset, np.inf)
    death = np.where(np.isfinite(onset), onset + survival, direct)
    visits = np.array(planned) + rng.uniform(-jitter, jitter, (SUBJECTS, len(planned)))
    held, ill_then = visits < death[:, None], visits >= onset[:, None]
    return pd.DataFrame(
        {
            "left": np.where(held & ~ill_then, visits, 0).max(axis=1),
            "right": pd.DataFrame(np.where(held & ill_then, visits, np.nan)).min(axis=1),
            "ill": (held & ill_then).any(axis=1).astype(int),
            "time": np.minimum(death, END + 3),
            "dead": (death < END + 3).astype(int),
            "x": x,
        }
    )


def replicate(design: str, seed: int) -> list[dict]:
    """A row for each horizon and kind of interval."""
    rng = np.random.default_rng([list(DESIGNS).index(design), seed])
    model = simstudy.fit(cohort(*DESIGNS[design], rng), penalty="none").model
    plain = type(model.record).model_validate(model.record.model_dump() | {"departures": []})
    truths = RATES[0] / RATES[:2].sum() * -np.expm1(-RATES[:2].sum() * HORIZONS)
    rows = []
    for kind, own in {"delta alone": Model(plain), "as saved": model}.items():
        found = own.predict(pd.DataFrame({"x": [0.0]}), horizon=HORIZONS.tolist())
        rows += [
            {
                "visits": design,
                "horizon": row.horizon,
                "interval": kind,
                "coverage": row.f01_lower <= truth <= row.f01_upper,
                "width": row.f01_upper - row.f01_lower,
                "warned": bool(prediction_notes(model.record.gaps, row.horizon, END + 3)),
                "converged": model.record.converged,
            }
            for row, truth in zip(found.itertuples(), truths, strict=True)
        ]
    return rows


def main(replicates: int = 80) -> None:
    """Print the means over the replicates."""
    warnings.simplefilter("ignore", simstudy.DataWarning)
    for design in DESIGNS:
        rows = pd.DataFrame([row for seed in range(replicates) for row in replicate(design, seed)])
        means = rows.groupby(["visits", "horizon", "interval"], sort=False).mean()
        print(means.round(3).to_string(), flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
