"""The sample by final status, as in the paper's Table S4."""

import numpy as np
import pandas as pd

from simstudy.arrays import Floats
from simstudy.cohort.sample import Sample


def describe(sample: Sample) -> pd.DataFrame:
    """Text cells: mean (SD) for numbers, and count (%) for indicators and each factor level.

    A covariate that changes is described at entry.
    """
    outcome = sample.outcome
    at_entry = sample.values.iloc[sample.periods.first] if sample.periods else sample.values
    ill, dead = outcome.ill, outcome.dead
    groups = {
        "Overall": np.ones(len(outcome), dtype=bool),
        "Alive, not diagnosed": ~dead & ~ill,
        "Alive, diagnosed": ~dead & ill,
        "Dead, not diagnosed": dead & ~ill,
        "Dead, diagnosed": dead & ill,
    }
    lines = [("Time of entry", _mean_sd, outcome.entry)] if outcome.entry.any() else []
    lines.append(("Length of follow-up", _mean_sd, outcome.time - outcome.entry))
    if outcome.prevalent.any():
        lines.append(("Ill at entry", _count, 1.0 * outcome.prevalent))
    for covariate in sample.covariates:
        values = at_entry[covariate.terms].to_numpy()
        if len(covariate.levels) > 1:
            lines.append((f"{covariate.name}={covariate.levels[0]}", _count, 1 - values.sum(1)))
        summary = _mean_sd if covariate.kind == "number" else _count
        lines += [(term, summary, values[:, j]) for j, term in enumerate(covariate.terms)]
    rows = [["Subjects", "n", *(str(members.sum()) for members in groups.values())]]
    for name, summary, values in lines:
        cells = [summary(values, members) if members.any() else "" for members in groups.values()]
        rows.append([name, "n (%)" if summary is _count else "mean (SD)", *cells])
    return pd.DataFrame(rows, columns=["Characteristic", "Statistic", *groups])


def _mean_sd(values: Floats, members: np.ndarray) -> str:
    digits = int(np.clip(2 - np.floor(np.log10(values.std() or 1)), 1, 12))
    own = values[members]
    spread = f" ({own.std(ddof=1):.{digits}f})" if len(own) > 1 else ""
    return f"{own.mean():.{digits}f}{spread}"


def _count(values: Floats, members: np.ndarray) -> str:
    return f"{values[members].sum():.0f} ({100 * values[members].mean():.1f})"
