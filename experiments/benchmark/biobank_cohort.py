"""A simulated biobank. It uses nothing of simstudy, so that any version can be given the same one.

Every fifth covariate shares a factor, 30 act on each transition with effects of 0.1 to 0.25, and
about 5% of the subjects are diagnosed, at visits three years apart over fifteen years.
"""

import numpy as np
import pandas as pd

END, GAP = 15.0, 3.0
RATES, SHAPES = (0.0137, 0.02, 0.1), (2.0, 2.0, 1.0)


def biobank(
    subjects: int, count: int, seed: int = 1, size: float = 1.0, correlation: float = 0.36
) -> pd.DataFrame:
    """A row a subject. `size` multiplies the effects."""
    rng = np.random.default_rng(seed)
    z, shared = rng.standard_normal((count, subjects)), rng.standard_normal(subjects)
    for row in z[::5]:
        row[:] = np.sqrt(1 - correlation) * row + np.sqrt(correlation) * shared
    acting, times = min(30, count // 2), []
    for rate, shape in zip(RATES, SHAPES, strict=True):
        effects = size * rng.uniform(0.1, 0.25, acting) * rng.choice([-1, 1], acting)
        risk = np.exp(effects @ z[rng.choice(count, acting, replace=False)])
        times.append((rng.exponential(size=subjects) / risk) ** (1 / shape) / rate)
    onset = np.where(times[0] < times[1], times[0], np.inf)
    death = np.where(np.isfinite(onset), onset + times[2], times[1])
    time = np.minimum(death, END)
    visits = GAP * np.arange(6) - rng.uniform(0, 1, (subjects, 6)) * (np.arange(6) > 0)
    attended = visits < time[:, None]
    left = np.where(attended & (visits < onset[:, None]), visits, 0).max(axis=1)
    right = np.where(attended & (visits >= onset[:, None]), visits, np.inf).min(axis=1)
    table = pd.DataFrame(z.T, columns=[f"x{j + 1}" for j in range(count)], copy=False)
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
