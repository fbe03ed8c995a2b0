"""The times of a prediction, checked against what the model has seen."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from simstudy.arrays import Bools, Floats
from simstudy.cohort.rows import name_rows, quoted
from simstudy.errors import InputError
from simstudy.model.record import Record
from simstudy.settings import checked, numbers

MOST_PREDICTIONS = 2_000_000

Times = float | Sequence[float] | str


class PredictionTimes(NamedTuple):
    """Each subject's start, row of horizons, and time of onset (NaN if there is none)."""

    start: Floats
    horizons: Floats
    onset: Floats


def schedule(
    record: Record, rows: pd.Index, given: Mapping[str, Any], columns: Mapping[str, Floats]
) -> tuple[PredictionTimes, list[str]]:
    """The times of the subjects in `rows`, and notes.

    `given` has the settings start, horizon and onset, and `columns` those that name a column.
    """
    if given["start"] is None and record.first_entry > 0:
        raise InputError(
            f"Set start, the time at which the subjects are healthy: the fit's subjects entered "
            f"from {record.first_entry:g} to {record.last_entry:g}."
        )
    if given["onset"] is not None and record.clock != "onset":
        raise InputError("onset applies only to a model that was fitted with clock=onset.")

    def where(faulty: Bools) -> str:
        return "" if faulty.all() else f" in {name_rows(rows, faulty)}"

    def times(setting: str, default: float | None) -> Floats:
        if setting in columns:
            return columns[setting][:, None]
        value = given[setting]
        values = (
            [default]
            if value is None and default is not None
            else checked(numbers(), value, setting)
        )
        if len(values) > 1 and setting != "horizon":
            raise InputError(f"{setting} must be one time or a column's name, not {value!r}.")
        return np.broadcast_to(values, (len(rows), len(values)))

    start, horizons, onset = (
        times("start", 0.0)[:, 0],
        times("horizon", None),
        times("onset", np.nan)[:, 0],
    )
    if horizons.size > MOST_PREDICTIONS:
        raise InputError(
            f"{horizons.size:,} predictions are over the limit of {MOST_PREDICTIONS:,}."
        )
    if (early := horizons.min(axis=1) < start).any():
        raise InputError(
            f"horizon is before start{where(early)}. It is a time on the fit's clock, such as an "
            "age, and not a duration."
        )
    if (late := onset > start).any():
        raise InputError(
            f"onset is after start{where(late)}. It is the time at which someone who is ill at "
            "start fell ill, on the same clock, and not a duration."
        )
    end = horizons.max(axis=1)
    _refuse_beyond_knots(record, start, end, end - np.fmin(onset, start), rows)
    return PredictionTimes(start, horizons, onset), _notes(
        record, start.min(), end.max(), given["onset"]
    )


def _refuse_beyond_knots(
    record: Record, start: Floats, end: Floats, longest_ill: Floats, rows: pd.Index
) -> None:
    spans = [("Times", start, end)] * 3
    if record.clock == "onset":
        spans[2] = ("Times since onset", 0 * start, longest_ill)
    for spec, (kind, low, high) in zip(record.baselines, spans, strict=True):
        if spec.name != "mspline" or spec.times is None:
            continue
        first, last = spec.times[0], spec.times[-1]
        if (outside := (low < first - 1e-12 * last) | (high > last * (1 + 1e-12))).any():
            raise InputError(
                f"{kind} from {low.min():.10g} to {high.max():.10g} reach beyond the spline's "
                f"knots, {first:.10g} to {last:.10g}"
                f"{'' if outside.all() else ' in ' + name_rows(rows, outside)}. A spline is not "
                "extrapolated: choose other times. A fit with baseline=weibull is, but only by "
                "assuming that its shape holds where there are no data."
            )


def _notes(record: Record, first: float, last: float, onset: Any) -> list[str]:
    notes = {
        f"Times from {first:.10g} to {last:.10g} reach beyond the fit's data, "
        f"{record.first_entry:g} to {record.last_time:g}: this is extrapolation.": (
            first < record.first_entry or last > record.last_time * (1 + 1e-4)
        ),
        "The model's fit did not converge, so its predictions may be wrong.": not record.converged,
        "The model's baselines failed their check, so its predictions are off. The fit's warning "
        "gives the remedy.": record.adequate is False,
        f"{quoted(record.changing)} changed between the fit's visits. These predictions hold the "
        "given values until the horizon, and do not foresee how they will change.": record.changing,
        "p11 is left empty: with clock=onset, the outlook of someone already ill needs the time of "
        "onset. Set onset to a time or a column.": record.clock == "onset" and onset is None,
    }
    return [note for note, applies in notes.items() if applies]
