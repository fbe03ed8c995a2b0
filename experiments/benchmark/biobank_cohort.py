"""A simulated biobank. It uses nothing of simstudy, so that any version can be given the same one.

30 covariates act on each transition with effects of 0.1 to 0.25 for a standard deviation, and about
5% of the subjects are diagnosed, at visits three years apart over fifteen years.
"""

from itertools import pairwise

import numpy as np
import pandas as pd

END, GAP = 15.0, 3.0
RATES, SHAPES = (0.0137, 0.02, 0.1), (2.0, 2.0, 1.0)
STRUCTURES = {
    "sparse": "every fifth covariate shares a factor",
    "groups": "each is in one of five correlated groups",
    "runs": "each has a correlation of 0.9 with the one before",
    "markers": "counts of 0, 1 or 2, linked in runs",
    "factors": "a fifth are factors of four levels",
    "weak": "300 effects of a third the size",
}


def _covariates(rng, shape: tuple[int, int], structure: str, correlation: float) -> np.ndarray:
    """Covariates x subjects."""
    z = rng.standard_normal(shape)
    if structure in ("runs", "markers"):
        for before, row in pairwise(z):
            row[:] = 0.9 * before + np.sqrt(1 - 0.9**2) * row
    else:
        for group in range(5 if structure == "groups" else 1):
            shared = rng.standard_normal(shape[1])
            for row in z[group::5]:
                row[:] = np.sqrt(1 - correlation) * row + np.sqrt(correlation) * shared
    if structure == "markers":
        for row, cut in zip(z, rng.uniform(0, 1.3, len(z)), strict=True):
            row[:] = 1.0 * (row > cut - 0.4) + (row > cut + 1)
    return z


def biobank(
    subjects: int,
    count: int,
    seed: int = 1,
    size: float = 1.0,
    correlation: float = 0.36,
    structure: str = "sparse",
) -> pd.DataFrame:
    """A row a subject. `size` multiplies the effects."""
    rng = np.random.default_rng(seed)
    z = _covariates(rng, (count, subjects), structure, correlation)
    size *= {"weak": 1 / 3, "markers": 1.7}.get(structure, 1)
    acting, times = min(300 if structure == "weak" else 30, count // 2), []
    for rate, shape in zip(RATES, SHAPES, strict=True):
        effects = size * rng.uniform(0.1, 0.25, acting) * rng.choice([-1, 1], acting)
        risk = np.exp(effects @ z[rng.choice(count, acting, replace=False)])
        risk /= np.exp(np.log(risk).mean()) if structure == "markers" else 1
        times.append((rng.exponential(size=subjects) / risk) ** (1 / shape) / rate)
    onset = np.where(times[0] < times[1], times[0], np.inf)
    death = np.where(np.isfinite(onset), onset + times[2], times[1])
    time = np.minimum(death, END)
    visits = GAP * np.arange(6) - rng.uniform(0, 1, (subjects, 6)) * (np.arange(6) > 0)
    attended = visits < time[:, None]
    left = np.where(attended & (visits < onset[:, None]), visits, 0).max(axis=1)
    right = np.where(attended & (visits >= onset[:, None]), visits, np.inf).min(axis=1)
    table = pd.DataFrame(z.T, columns=[f"x{j + 1}" for j in range(count)], copy=False)
    for name in table.columns[1::5] if structure == "factors" else ():
        table[name] = pd.cut(table[name], [-9, -0.7, 0, 0.7, 9], labels=list("abcd"))
    ill = np.isfinite(right)
    outcome = {"left": left, "right": np.where(ill, right, left), "ill": ill, "time": time}
    for name, values in (outcome | {"dead": death < END}).items():
        table[name] = 1.0 * values
    return table


def visits(subjects: int, count: int, seed: int = 1) -> pd.DataFrame:
    """Up to six rows a subject, with every covariate measured again, with noise, at each."""
    wide, rng = biobank(subjects, count, seed), np.random.default_rng(seed)
    left, right, ill, time, dead = wide.iloc[:, -5:].to_numpy().T
    times = np.column_stack([np.outer(left, np.arange(4) / 3), right, time])
    states = np.column_stack([np.ones((subjects, 4)), 1 + ill, np.where(dead, 3, 99 - 97 * ill)])
    new = (np.diff(times, prepend=-1) > 0).ravel()
    subject = np.arange(subjects).repeat(6)[new]
    z = wide.iloc[:, :-5].to_numpy().T[:, subject]
    for row in z:
        row += rng.normal(0, 0.2, len(row))
    table = pd.DataFrame(z.T, columns=wide.columns[:-5], copy=False)
    return table.assign(id=subject, time=times.ravel()[new], state=states.ravel()[new])
