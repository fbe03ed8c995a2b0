"""What a generator of the user's own returns, and its checks."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from simstudy.arrays import Floats
from simstudy.cohort.outcome import TRANSITIONS
from simstudy.cohort.values import quoted
from simstudy.errors import InputError
from simstudy.simulate.covariates import MOST_COVARIATES, NamedMatrix
from simstudy.simulate.generator import numbered_names
from simstudy.simulate.observation import MOST_VISITS

_TIMES = ("onset", "death")


def by_subject(values: Any, covariates: Any, what: str) -> Any:
    """A Series or DataFrame in the order of the rows of `covariates`, if it has their labels."""
    if not (isinstance(values, pd.Series | pd.DataFrame) and isinstance(covariates, pd.DataFrame)):
        return values
    own, rows = values.index, covariates.index
    if _is_default(own) or own.equals(rows) or set(own) != set(rows):
        return values
    if not (own.is_unique and rows.is_unique):
        raise InputError(
            f"{what} has the row labels of covariates in another order, and some are repeated; "
            "call reset_index(drop=True) on the covariates before using them"
        )
    return values.loc[rows]


def by_transition(effects: Any) -> Any:
    """A DataFrame of effects as a dict, whether the transitions are its columns or its rows."""
    if isinstance(effects, pd.DataFrame):
        table = effects if set(effects.columns) <= set(TRANSITIONS) else effects.T
        return dict(table.items())
    return effects


def by_covariate(effects: Any, names: tuple[str, ...], what: str) -> Any:
    """One transition's effects in the order of `names`, with 0 for a name that is left out."""
    if isinstance(effects, pd.DataFrame) and 1 in effects.shape:
        is_row = len(effects) == 1 and str(effects.index[0]) not in names
        effects = effects.iloc[0] if is_row else effects.iloc[:, 0]
    if isinstance(effects, pd.Series):
        # The numbers 0, 1, ... are positions, unless they are what the covariates are called.
        if _is_default(effects.index) and not set(map(str, effects.index)) <= set(names):
            return effects
    elif not isinstance(effects, Mapping):
        return effects
    given = {str(name): effect for name, effect in effects.items()}
    if len(given) < len(effects):
        raise InputError(f"{what} names a covariate twice")
    if unknown := sorted(given.keys() - set(names)):
        raise InputError(f"{what} has {quoted(unknown)}; covariates are {quoted(names)}")
    return [given.get(name, 0.0) for name in names]


def onset_and_death(times: Any) -> tuple[Any, Any]:
    """From a pair, or from a DataFrame, dict or named tuple that has these two names."""
    if isinstance(times, tuple | list) and len(times) == 2:
        names = getattr(times, "_fields", None) or [getattr(one, "name", None) for one in times]
        is_reversed = tuple(names) == _TIMES[::-1]
        return (times[1], times[0]) if is_reversed else (times[0], times[1])
    if isinstance(times, Mapping | pd.DataFrame) and set(_TIMES) <= set(times):
        return times["onset"], times["death"]
    raise InputError("events should return two arrays: onset, death")


def column_names(covariates: Any) -> tuple[str, ...] | None:
    """Those of a pandas or polars DataFrame, or None if its columns only have positions."""
    columns = getattr(covariates, "columns", ())
    is_named = isinstance(columns, list) and all(isinstance(name, str) for name in columns)
    if not (is_named or isinstance(columns, pd.Index)) or isinstance(columns, pd.RangeIndex):
        return None
    return tuple(map(str, columns))


def _is_default(index: pd.Index) -> bool:
    return np.array_equal(index, np.arange(len(index)))


FEWEST_CAPPED = 3  # equal times that are no coincidence


@dataclass(frozen=True, eq=False)
class Population:
    """The n subjects that a generator `generate(n, rng, **settings)` returns. Time starts at 0.

    Whatever has labels is read by them: a Series or DataFrame of effects by the covariates' names,
    and one with a row a subject by the index of `covariates`.

    Args:
        covariates: Subjects x covariates: an array, or a DataFrame whose columns name them.
        events: `events(covariates, rng)` returns the times of onset and of death, as a pair or
            under the names "onset" and "death". For someone who dies healthy, onset is infinite,
            NaN, or the time of death. A time of `end` or later is no event.
        effects: For "0->1", "0->2" and "1->2", the true log hazard ratios: one for each covariate,
            or a dict or Series by name. What is left out is 0. NaN marks a covariate that acts,
            but through no one coefficient.
        end: The end of follow-up.
        visits: Their times: a list for everyone, subjects x visits with NaN for none, or a
            function `visits(onset, death, rng)` that returns either.
        entry: One time, or one a subject. Those ill or dead by then do not join a training sample.
        censoring: One time, or one a subject, at which follow-up ends early in a training sample.
        illness_probability: `illness_probability(covariates, times)` returns the true probability
            of having fallen ill (F01) at a time a subject. Without it, F01 is simulated.
        truth_draws: The number of calls of `events` behind a simulated F01, and behind the true
            state probabilities. They are thus averaged over whatever `events` draws.
        description: A sentence or two for the report.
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
    names = column_names(covariates) or numbered_names(values.shape[1])
    if len(set(names)) < len(names):
        raise InputError("covariates has two columns of one name")
    return NamedMatrix(names, values)


def effect_table(effects: Any, names: tuple[str, ...]) -> tuple[tuple[float | None, ...], ...]:
    """Transitions x covariates, as `Facts` has them. A transition that is left out has none."""
    effects = by_transition(effects)
    if not isinstance(effects, Mapping) or not set(effects) <= set(TRANSITIONS):
        raise InputError(f"effects should be a dict with keys among {quoted(TRANSITIONS)}")
    rows = []
    for transition in TRANSITIONS:
        what = f"effects['{transition}']"
        row = _numbers(by_covariate(effects.get(transition, {}), names, what), what)
        if row.shape != (len(names),) or np.isinf(row).any():
            raise InputError(f"{what} needs a finite value for each of {len(names)} covariates")
        rows.append(tuple(None if np.isnan(effect) else effect for effect in row.tolist()))
    return tuple(rows)


def event_times(
    times: Any, n: int, *, covariates: Any = None, end: float = np.inf
) -> tuple[Floats, Floats]:
    """Onset and death from what `events(covariates, rng)` returned, with NaN onsets infinite."""
    pair = onset_and_death(times)
    onset, death = (_numbers(values, "what events returns", covariates) for values in pair)
    if onset.shape != (n,) or death.shape != (n,):
        raise InputError(f"events gave shapes {onset.shape} and {death.shape} for {n} subjects")
    onset[np.isnan(onset)] = np.inf
    if wrong := np.count_nonzero(~((onset > 0) & (death > 0))):
        raise InputError(f"events gave {wrong} of {n} subjects a time that is NaN or not above 0")
    if wrong := np.count_nonzero((death < onset) & (onset < end)):
        raise InputError(
            f"death comes before onset for {wrong} of {n} subjects. Someone who dies healthy has "
            "no onset: return np.where(onset < death, onset, np.inf)"
        )
    return onset, death


def refuse_capped(onset: Floats, death: Floats, censoring: Floats, end: float) -> None:
    """Times that stop before `end` would be read as deaths, and would hide later events."""
    last = death.max()
    caps = {
        "each subject's censoring": (death <= censoring).all() & (death == censoring),
        f"{last:g}": (onset == death) & (death == last),
    }
    for cap, capped in caps.items():
        if np.count_nonzero(capped & (death < end)) >= FEWEST_CAPPED:
            raise InputError(
                f"the times that events returns seem capped at {cap}, before end={end:g}. Return "
                "them uncapped: end and censoring say when follow-up stops"
            )


def ties_are_healthy(onset: Floats, death: Floats, end: float) -> bool:
    """Whether an onset at the time of death means dying healthy, as in R's survival tables.

    It does unless the generator marks such deaths in another way. Ties are then from rounding.
    """
    return not np.any((death < onset) & (death < end))


def visit_times(visits: Any, n: int, *, covariates: Any = None) -> Floats:
    """Visits x subjects, in order of time, with 0 for none."""
    times = _numbers(visits, "visits", covariates if isinstance(visits, pd.DataFrame) else None)
    times = np.tile(times, (n, 1)) if times.ndim == 1 and len(times) <= MOST_VISITS else times
    if times.ndim != 2 or len(times) != n or not 0 < times.shape[1] <= MOST_VISITS:
        raise InputError(
            f"visits has shape {times.shape}; give 1 to {MOST_VISITS} times for everyone, or a "
            f"row of them for each of the {n} subjects"
        )
    if (times < 0).any():
        raise InputError("visits holds a negative time")
    return np.sort(np.where(np.isfinite(times), times, 0.0), axis=1).T


def per_subject(values: Any, n: int, name: str, most: float, *, covariates: Any = None) -> Floats:
    """One number for all, or one a subject, from 0 to `most`."""
    numbers = _numbers(values, name, covariates)
    if numbers.shape not in ((), (n,)):
        raise InputError(f"{name} has shape {numbers.shape} for {n} subjects")
    if not ((numbers >= 0) & (numbers <= most)).all():
        raise InputError(f"{name} has values that are NaN or not between 0 and {most:.3g}")
    return np.full(n, numbers)


def _numbers(values: Any, name: str, covariates: Any = None) -> Floats:
    values = by_subject(values, covariates, name)
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} should be an array of numbers ({error})") from None
