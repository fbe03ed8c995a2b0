"""The times of a prediction, checked against what the model has seen."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from simstudy.arrays import Bools, Floats
from simstudy.cohort.values import name_rows, quoted
from simstudy.errors import InputError
from simstudy.model.record import Record
from simstudy.model.uncertainty import prediction_notes
from simstudy.settings import checked, numbers, one_of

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

    `given` has the settings start, horizon and onset, and may have after and beyond. `columns`
    has the values of those that name a column.
    """
    beyond = checked(one_of("refuse", "empty"), given.get("beyond", "refuse"), "beyond")
    is_duration = given.get("after") is not None
    if is_duration and given["horizon"] is not None:
        raise InputError("Set horizon, a time on the fit's clock, or after, but not both.")
    if not is_duration and given["horizon"] is None:
        raise InputError("horizon is required; or in its place after, the time from start.")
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
        if len(values) > 1 and setting not in ("horizon", "after"):
            raise InputError(f"{setting} must be one time or a column's name, not {value!r}.")
        return np.broadcast_to(values, (len(rows), len(values)))

    start, onset = times("start", 0.0)[:, 0], times("onset", np.nan)[:, 0]
    horizons = start[:, None] + times("after", None) if is_duration else times("horizon", None)
    if horizons.size > MOST_PREDICTIONS:
        raise InputError(
            f"{horizons.size:,} predictions are over the limit of {MOST_PREDICTIONS:,}."
        )
    if (early := horizons.min(axis=1) < start).any():
        raise InputError(
            f"horizon is before start{where(early)}. It is a time on the fit's clock, such as an "
            "age, and not a duration. For the time from start, set after in its place."
        )
    if (late := onset > start).any():
        raise InputError(
            f"onset is after start{where(late)}. It is the time at which someone who is ill at "
            "start fell ill, on the same clock, and not a duration."
        )
    found = PredictionTimes(start, horizons, onset)
    known = covered(record, found)
    if beyond == "refuse" or not known.any():
        _refuse_beyond_knots(record, found, rows, bool(known.any()))
    notes = _notes(record, start[known.any(axis=1)].min(), horizons[known].max(), given["onset"])
    asked = np.r_[start[known.any(axis=1)], horizons[known]]
    notes += prediction_notes(record.gaps, asked, record.last_time)
    if not known.all():
        notes.append(
            f"{np.sum(~known)} of {known.size} predictions reach beyond the spline's knots, and "
            f"are left empty: {name_rows(rows, np.asarray(~known.all(axis=1)))}."
        )
    return found, notes


def covered(record: Record, times: PredictionTimes) -> Bools:
    """Which predictions (subjects x horizons) need no spline beyond its knots."""
    known = np.ones(times.horizons.shape, bool)
    for *_, outside in _against_knots(record, times):
        known &= ~outside
    return known


def with_empty_rows(results: pd.DataFrame, times: PredictionTimes, known: Bools) -> pd.DataFrame:
    """The `results` of the `known` predictions, among rows that hold only the others' times."""
    results = results.set_axis(np.flatnonzero(known)).reindex(range(known.size))
    count = times.horizons.shape[1]
    own = {"start": times.start.repeat(count), "horizon": times.horizons.ravel()}
    return results.assign(
        **own, **({"onset": times.onset.repeat(count)} if "onset" in results else {})
    )


def _against_knots(record: Record, times: PredictionTimes) -> Iterator[tuple[str, str, Bools]]:
    """For each spline: the times at which it is read and its knots, in words, and which
    predictions pass them."""
    start = times.start[:, None]
    spans = [("Times", start, times.horizons)] * 3
    if record.clock == "onset":
        longest_ill = times.horizons - np.fmin(times.onset[:, None], start)
        spans[2] = ("Times since onset", 0 * start, longest_ill)
    for spec, (kind, low, high) in zip(record.baselines, spans, strict=True):
        if spec.name == "mspline" and spec.times is not None:
            first, last = spec.times[0], spec.times[-1]
            yield (
                f"{kind} from {low.min():.10g} to {high.max():.10g}",
                f"{first:.10g} to {last:.10g}",
                (low < first - 1e-12 * last) | (high > last * (1 + 1e-12)),
            )


def _refuse_beyond_knots(
    record: Record, times: PredictionTimes, rows: pd.Index, some_are_within: bool
) -> None:
    for span, knots, outside in _against_knots(record, times):
        if (faulty := np.asarray(outside.any(axis=1))).any():
            raise InputError(
                f"{span} reach beyond the spline's knots, {knots}"
                f"{'' if faulty.all() else ' in ' + name_rows(rows, faulty)}. A spline is not "
                f"extrapolated: choose other times"
                f"{', or set beyond=empty to go on without those' * bool(some_are_within)}. A fit "
                "with baseline=weibull is, but only by assuming that its shape holds where there "
                "are no data."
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
