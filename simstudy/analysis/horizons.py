"""The times of a prediction, checked against what the model has seen."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from simstudy.analysis.checks import number_list
from simstudy.analysis.record import Record, SplineRecord
from simstudy.arrays import Floats
from simstudy.cohort.rows import name_rows, refuse_values
from simstudy.cohort.values import numbers
from simstudy.errors import InputError

MOST_PREDICTIONS = 2_000_000

Times = float | Sequence[float] | str


def prediction_times(
    record: Record, people: pd.DataFrame, start: Times | None, horizon: Times
) -> tuple[Floats, Floats, list[str]]:
    """A start a subject, a row of horizons a subject, and notes."""
    if start is None and record.first_entry > 0:
        raise InputError(
            f"Set start, the time at which the subjects are healthy: the fit's subjects entered "
            f"from {record.first_entry:g} to {record.last_entry:g}."
        )
    starts = _times(people, "start", 0 if start is None else start)
    horizons = _times(people, "horizon", horizon)
    if starts.shape[1] > 1:
        raise InputError(f"start must be one time or a column's name, not {start!r}.")
    if horizons.size > MOST_PREDICTIONS:
        raise InputError(
            f"{horizons.size:,} predictions are over the limit of {MOST_PREDICTIONS:,}."
        )

    def where(rows: np.ndarray) -> str:
        return "" if rows.all() else f" in {name_rows(people.index, rows)}"

    if (early := horizons.min(axis=1) < starts[:, 0]).any():
        raise InputError(
            f"horizon is before start{where(early)}. It is a time on the fit's clock, such as an "
            "age, and not a duration."
        )
    spline = record.baseline if isinstance(record.baseline, SplineRecord) else None
    first, last = (
        (spline.knots[0], spline.knots[-1]) if spline else (record.first_entry, record.last_time)
    )
    outside = (starts[:, 0] < first - 1e-12 * last) | (horizons.max(axis=1) > last * (1 + 1e-12))
    asked = f"Times from {starts.min():.10g} to {horizons.max():.10g}"
    if spline and outside.any():
        raise InputError(
            f"{asked} reach beyond the spline's knots, {first:.10g} to {last:.10g}"
            f"{where(outside)}. "
            "A spline is not extrapolated: choose other times, or fit with baseline=weibull."
        )
    notes = []
    if starts.min() < record.first_entry or horizons.max() > record.last_time * (1 + 1e-4):
        seen = f"{record.first_entry:g} to {record.last_time:g}"
        notes.append(f"{asked} reach beyond the fit's data, {seen}: this is extrapolation.")
    if not record.converged:
        notes.append("The model's fit did not converge, so its predictions may be wrong.")
    return starts[:, 0], horizons, notes


def _times(people: pd.DataFrame, setting: str, value: Times) -> Floats:
    if not isinstance(value, str):
        times = number_list(setting, value)
        return np.broadcast_to(times, (len(people), len(times)))
    column = numbers(people[value])
    refuse_values(people[value], (column < 0) | np.isinf(column), "is negative or infinite")
    return column[:, None]
