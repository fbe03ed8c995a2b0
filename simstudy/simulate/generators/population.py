"""What a generator of the user's own returns, and the checks that turn it into arrays."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from simstudy.arrays import Floats
from simstudy.cohort.outcome import TRANSITIONS
from simstudy.cohort.rows import quoted
from simstudy.errors import InputError
from simstudy.simulate.covariates import MOST_COVARIATES, NamedMatrix
from simstudy.simulate.generators.base import numbered_names
from simstudy.simulate.observation import MOST_VISITS


@dataclass(frozen=True, eq=False)
class Population:
    """n subjects, as returned by a generator `generate(n, rng, **settings)`. Time starts at 0.

    covariates   subjects x covariates: an array, or a DataFrame whose columns name them
    events       `events(covariates, rng)` gives two arrays, the times of onset and of death.
                 Onset is infinite or NaN for someone who dies healthy.
    effects      for "0->1", "0->2" and "1->2", a log hazard ratio for each covariate, or a dict
                 of them by name. NaN is for a covariate that acts, but through no coefficient.
    end          the end of follow-up
    visits       their times: a list for everyone, subjects x visits with NaN for none, or a
                 function `visits(onset, death, rng)` that gives either
    entry        a time a subject. Those ill or dead by then do not join a training sample.
    censoring    a time a subject at which follow-up ends early, in a training sample
    illness_probability   `illness_probability(covariates, times)`, the true F01 at a time a
                 subject. Without it, F01 is the share who fall ill in `truth_draws` calls of
                 `events`, so it is averaged over whatever `events` draws.
    description  a sentence or two for the report
    """

    covariates: ArrayLike | pd.DataFrame
    events: Callable[[Any, np.random.Generator], tuple[ArrayLike, ArrayLike]]
    effects: Mapping[str, ArrayLike | Mapping[str, float]]
    end: float
    visits: ArrayLike | Callable[[Floats, Floats, np.random.Generator], ArrayLike]
    entry: ArrayLike = 0.0
    censoring: ArrayLike = np.inf
    illness_probability: Callable[[Any, Floats], ArrayLike] | None = None
    truth_draws: int = 200
    description: str = ""


def covariate_table(covariates: Any, n: int) -> NamedMatrix:
    """A copy of the covariates, with their names."""
    values = _numbers(covariates, "covariates")
    if values.ndim != 2 or len(values) != n or not 0 < values.shape[1] <= MOST_COVARIATES:
        raise InputError(
            f"covariates has shape {values.shape}; for n={n} it needs {n} rows, and a column for "
            f"each of 1 to {MOST_COVARIATES:,} covariates"
        )
    if not np.isfinite(values).all():
        raise InputError("covariates holds NaN or infinite values")
    names = numbered_names(values.shape[1])
    if isinstance(covariates, pd.DataFrame) and not isinstance(covariates.columns, pd.RangeIndex):
        names = tuple(map(str, covariates.columns))
    if len(set(names)) < len(names):
        raise InputError("covariates has two columns of one name")
    return NamedMatrix(names, values)


def effect_table(effects: Any, names: tuple[str, ...]) -> tuple[tuple[float | None, ...], ...]:
    """Transitions x covariates, as `Facts` has them. A transition that is left out has none."""
    if not isinstance(effects, Mapping) or not set(effects) <= set(TRANSITIONS):
        raise InputError(f"effects should be a dict with keys among {quoted(TRANSITIONS)}")
    rows = []
    for transition in TRANSITIONS:
        given, what = effects.get(transition, {}), f"effects['{transition}']"
        if isinstance(given, Mapping):
            if unknown := [name for name in given if name not in names]:
                raise InputError(f"{what} has {quoted(unknown)}; covariates are {quoted(names)}")
            given = [given.get(name, 0.0) for name in names]
        row = _numbers(given, what)
        if row.shape != (len(names),) or np.isinf(row).any():
            raise InputError(f"{what} needs a finite value for each of {len(names)} covariates")
        rows.append(tuple(None if np.isnan(effect) else effect for effect in row.tolist()))
    return tuple(rows)


def event_times(times: Any, n: int) -> tuple[Floats, Floats]:
    """Onset and death from what `events` returned, infinite where there is none."""
    if not isinstance(times, tuple | list) or len(times) != 2:
        raise InputError("events should return two arrays: onset, death")
    onset, death = (_numbers(values, "what events returns") for values in times)
    if onset.shape != (n,) or death.shape != (n,):
        raise InputError(f"events gave shapes {onset.shape} and {death.shape} for {n} subjects")
    onset[np.isnan(onset)] = np.inf
    if wrong := np.count_nonzero(~((onset > 0) & (death > 0))):
        raise InputError(f"events gave {wrong} of {n} subjects a time that is NaN or not above 0")
    if wrong := np.count_nonzero((death < onset) & (onset < np.inf)):
        raise InputError(
            f"death comes before onset for {wrong} of {n} subjects. Someone who dies healthy has "
            "no onset: return np.where(onset < death, onset, np.inf)"
        )
    return onset, death


def visit_times(visits: Any, n: int) -> Floats:
    """Visits x subjects, in order of time, with 0 for none."""
    times = _numbers(visits, "visits")
    times = np.tile(times, (n, 1)) if times.ndim == 1 and len(times) <= MOST_VISITS else times
    if times.ndim != 2 or len(times) != n or not 0 < times.shape[1] <= MOST_VISITS:
        raise InputError(
            f"visits has shape {times.shape}; give 1 to {MOST_VISITS} times for everyone, or a "
            f"row of them for each of the {n} subjects"
        )
    if (times < 0).any():
        raise InputError("visits holds a negative time")
    return np.sort(np.where(np.isfinite(times), times, 0.0), axis=1).T


def per_subject(values: Any, n: int, name: str, most: float) -> Floats:
    """One number for all, or one a subject, from 0 to `most`."""
    numbers = _numbers(values, name)
    if numbers.shape not in ((), (n,)):
        raise InputError(f"{name} has shape {numbers.shape} for {n} subjects")
    if not ((numbers >= 0) & (numbers <= most)).all():
        raise InputError(f"{name} has values that are NaN or not between 0 and {most:.3g}")
    return np.full(n, numbers)


def _numbers(values: Any, name: str) -> Floats:
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} should be an array of numbers ({error})") from None
