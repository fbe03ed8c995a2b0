"""A saved model's predictions for a table of subjects, and their means over a cohort.

Times are checked against what the model has seen, since a spline is never extrapolated.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from simstudy.arrays import Bools, Floats, placed
from simstudy.cohort.encoding import Covariate, Encoding
from simstudy.cohort.import_settings import ImportSettings
from simstudy.cohort.sampling import Sampling, rows_in_use
from simstudy.cohort.table import TypedTable, match_column, with_text_names
from simstudy.cohort.values import ANSWERS, Column, label, name_rows, quoted, to_number
from simstudy.errors import InputError
from simstudy.model.prediction import LIFE_EXPECTANCIES
from simstudy.model.record import Record
from simstudy.model.refit import Estimate
from simstudy.model.standardization import LARGEST_PREDICTOR, Standardized
from simstudy.model.uncertainty import (
    prediction_intervals,
    prediction_notes,
)
from simstudy.settings import checked, numbers, one_of

MOST_PREDICTIONS = 2_000_000

Times = float | Sequence[float] | str


class ForecastTimes(NamedTuple):
    """Each subject's start, row of horizons, and time of onset (NaN if there is none)."""

    start: Floats
    horizons: Floats
    onset: Floats


def schedule(
    record: Record, rows: pd.Index, asked: Mapping[str, Any], columns: Mapping[str, Floats]
) -> tuple[ForecastTimes, list[str]]:
    """The times of the subjects in `rows`, and notes.

    `asked` has the settings start, horizon and onset, and may have after and beyond. `columns`
    has the values of those that name a column.
    """
    beyond = checked(one_of("refuse", "empty"), asked.get("beyond", "refuse"), "beyond")
    is_duration = asked.get("after") is not None
    if is_duration and asked["horizon"] is not None:
        raise InputError("Set horizon, a time on the fit's clock, or after, but not both.")
    if not is_duration and asked["horizon"] is None:
        raise InputError("horizon is required; or in its place after, the time from start.")
    if asked["start"] is None and record.first_entry > 0:
        raise InputError(
            f"Set start, the time at which the subjects are healthy: the fit's subjects entered "
            f"from {record.first_entry:g} to {record.last_entry:g}."
        )
    if asked["onset"] is not None and record.clock != "onset":
        raise InputError("onset applies only to a model that was fitted with clock=onset.")

    def times(setting: str, default: float = np.nan) -> Floats:
        if setting in columns:
            return columns[setting][:, None]
        value = asked[setting]
        values = [default] if value is None else checked(numbers(), value, setting)
        if len(values) > 1 and setting not in ("horizon", "after"):
            raise InputError(f"{setting} must be one time or a column's name, not {value!r}.")
        return np.broadcast_to(values, (len(rows), len(values)))

    start, onset = times("start", 0.0)[:, 0], times("onset")[:, 0]
    horizons = start[:, None] + times("after") if is_duration else times("horizon")
    if horizons.size > MOST_PREDICTIONS:
        raise InputError(
            f"{horizons.size:,} predictions are over the limit of {MOST_PREDICTIONS:,}."
        )
    if (early := horizons.min(axis=1) < start).any():
        raise InputError(
            f"horizon is before start{_where(rows, early)}. It is a time on the fit's clock, such "
            "as an age, and not a duration. For the time from start, set after in its place."
        )
    if (late := onset > start).any():
        raise InputError(
            f"onset is after start{_where(rows, late)}. It is the time at which someone who is ill "
            "at start fell ill, on the same clock, and not a duration."
        )
    scheduled = ForecastTimes(start, horizons, onset)
    known = covered(record, scheduled)
    if not known.all() and (beyond == "refuse" or not known.any()):
        span, knots, outside = next(s for s in _against_knots(record, scheduled) if s[2].any())
        advice = ", or set beyond=empty to go on without those" if known.any() else ""
        raise InputError(
            f"{span} reach beyond the spline's knots, {knots}{_where(rows, outside.any(axis=1))}. "
            f"A spline is not extrapolated: choose other times{advice}. A fit with "
            "baseline=weibull is, but only by assuming that its shape holds where there are no "
            "data."
        )
    notes = _notes(record, start[known.any(axis=1)].min(), horizons[known].max(), asked["onset"])
    reached = np.r_[start[known.any(axis=1)], horizons[known]]
    notes += prediction_notes(record.gaps, reached, record.last_time)
    if not known.all():
        notes.append(
            f"{np.sum(~known)} of {known.size} predictions reach beyond the spline's knots, and "
            f"are left empty: {name_rows(rows, np.asarray(~known.all(axis=1)))}."
        )
    return scheduled, notes


def covered(record: Record, times: ForecastTimes) -> Bools:
    """Which predictions (subjects x horizons) need no spline beyond its knots."""
    known = np.ones(times.horizons.shape, bool)
    for *_, outside in _against_knots(record, times):
        known &= ~outside
    return known


def predicted(
    record: Record, values: pd.DataFrame, times: ForecastTimes, known: Bools
) -> pd.DataFrame:
    """A row a subject and horizon: its times, and if `known`, each quantity with its limits."""
    estimate, matrices = record.estimate, record.matrices(values)
    checked_predictors(estimate, matrices, values.index)
    subject = np.nonzero(known)[0]
    matrices = [z[subject] for z in matrices]
    rows = matrices, times.start[subject], times.horizons[known], times.onset[subject]
    if record.has_limits:
        quantities = prediction_intervals(estimate, *rows)
    else:
        quantities, unknown = {}, np.full(len(subject), np.nan)
        for name, value in estimate.forecast(*rows).items():
            quantities |= {name: value, f"{name}_lower": unknown, f"{name}_upper": unknown}
    count = times.horizons.shape[1]
    columns = {"start": times.start.repeat(count), "horizon": times.horizons.ravel()}
    if record.clock == "onset":
        columns["onset"] = times.onset.repeat(count)
    columns |= {name: placed(value, known.ravel(), np.nan) for name, value in quantities.items()}
    return pd.DataFrame(columns)


def checked_predictors(
    estimate: Estimate, covariates: Sequence[Floats], rows: pd.Index, level: str = ""
) -> Floats:
    """The linear predictors (transitions x periods x subjects), unless some are absurdly large."""
    eta = estimate.family.predictors(estimate.intensities, covariates)
    if (extreme := eta.max(axis=(0, 1)) > LARGEST_PREDICTOR).any():
        raise InputError(
            f"The intensities of {name_rows(rows, extreme)} are too large to compute{level}. "
            "Are the covariates in the units of the fit, and did it warn of separation?"
        )
    return eta


def _against_knots(record: Record, times: ForecastTimes) -> Iterator[tuple[str, str, Bools]]:
    """For each spline: the times asked for and its knots, in words, and the predictions beyond."""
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


def _where(rows: pd.Index, faulty: Any) -> str:
    return "" if faulty.all() else f" in {name_rows(rows, faulty)}"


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
        "onset. Set onset to a time or a column. Without it, time_alive_if_ill and time_lost are "
        "for an onset at start.": record.clock == "onset" and onset is None,
    }
    return [note for note, applies in notes.items() if applies]


QUANTITIES = ("f01", "p01", "p02", "time_healthy", "time_ill", *LIFE_EXPECTANCIES)
MOST_COMPARED = 200  # levels
MOST_LEVELS = 5  # a number with more values than this has no levels of its own


def standardized(
    record: Record,
    data: pd.DataFrame | str | Path,
    name: str,
    levels: Sequence[Any] | None,
    asked: Mapping[str, Any],
) -> tuple[pd.DataFrame, list[str]]:
    """The table of `Model.standardize`, and notes. `asked` is as for `schedule`."""
    encoder = record.encoder
    if (column := match_column(encoder.columns, name)) is None:
        raise InputError(
            f"'{name}' is not in the model, which has {quoted(encoder.columns) or 'nothing'}"
            f". If the selection left it out, fit with 'unpenalized=[{name}]'."
        )
    covariate = encoder.covariates[encoder.columns.index(column)]
    values, sampling, times, notes = _subjects(record, data, asked)
    known = covered(record, times).all(axis=1)  # so that every horizon has the same subjects
    sampling, copies = sampling.take(np.flatnonzero(known)), sampling.copies
    if not known.any():
        raise InputError("Everyone's last horizon is beyond the spline's knots.")
    if not known.all():
        notes[-1] = (
            f"{np.sum(~known) // copies} of {known.size // copies} subjects are left out, as their "
            "times reach beyond the spline's knots. The means are over the others."
        )
    counted_from_start = asked["start"] is None or asked["after"] is not None
    labels = times.horizons[known] - counted_from_start * times.start[known, None]
    values, start = values[known], times.start[known]
    chosen = _levels(covariate, values, levels)
    if len(chosen) > MOST_COMPARED or len(chosen) * labels.size > 10 * MOST_PREDICTIONS:
        raise InputError(
            f"levels has {len(chosen):,} values, for {len(chosen) * labels.size:,} predictions. "
            f"The limits are {MOST_COMPARED} values and {10 * MOST_PREDICTIONS:,} predictions."
        )
    matrices = []
    for level, value in chosen.items():
        matrices.append(record.matrices(_with_level(encoder, values, covariate, value, notes)))
        checked_predictors(record.estimate, matrices[-1], values.index, f" at {column}={level}")
    rows, is_pooled = [], max(copies, record.sampling.copies) > 1
    estimate, has_limits = record.estimate, record.has_limits
    averaged = partial(Standardized, estimate, has_limits=has_limits, sampling=sampling)
    for horizon, ends in zip(times.horizons[known].T, labels.T, strict=True):
        means = [averaged(tables, start, horizon) for tables in matrices]
        for level, mean in zip(chosen, means, strict=True):
            shown = round(ends[0], 10) if np.ptp(ends) < 1e-9 else np.nan
            rows.append({"level": level, "horizon": shown, "subjects": len(start) // copies})
            for quantity in QUANTITIES:
                rows[-1] |= _columns(mean, means[0], quantity, is_pooled)
    if any(mean.is_vague(means[0], "p02") for mean in means):
        notes.append(
            f"Too few events inform the effect of '{column}' for some contrasts to have limits."
        )
    as_given = ("refit",) if record.format_version >= 4 else ("refit", "conditional")
    if record.intervals in as_given and record.penalty.name != "ridge":
        notes.append("The intervals take the selected covariates as given.")
    return pd.DataFrame(rows), list(dict.fromkeys(notes))


def _subjects(
    record: Record, data: pd.DataFrame | str | Path, asked: Mapping[str, Any]
) -> tuple[pd.DataFrame, Sampling, ForecastTimes, list[str]]:
    """From a cohort, those healthy at entry, as they were then. From another table, every row."""
    intake, encoder, reading = record.intake, record.encoder, record.intake.reading
    frame = with_text_names(intake.table(data))
    named = {
        key: asked[key] for key in ("start", "horizon", "after") if isinstance(asked[key], str)
    }
    has_outcome = _has_outcome(intake, list(frame.columns))
    if has_outcome and named and reading.layout == "visits":
        raise InputError(f"With a row a visit, {min(named)} must be a number, not a column.")
    if has_outcome and not named:
        cohort = intake.read_encoded(frame, encoder)
        ill, sampling, cohort = cohort.outcome.prevalent, cohort.stack_sampling, cohort.stack()
        healthy = ~cohort.outcome.prevalent
        sampling = sampling.take(np.flatnonzero(healthy))
        if not healthy.any():
            raise InputError("Everyone was ill at entry, so nobody is at risk.")
        values, columns = cohort.at_entry[healthy], {"start": cohort.outcome.entry[healthy]}
        notes = [note for note in cohort.notes if "Prevalent cases" not in note]
        if ill.any():
            notes.append(f"The {ill.sum()} subjects who were ill at entry are left out.")
        if asked["start"] is not None:
            columns = {}
        else:
            asked = {**asked, "start": "entry"}
            if asked["after"] is None and asked["horizon"] is not None:
                _refuse_beyond_follow_up(record, asked["horizon"])
                asked |= {"horizon": None, "after": asked["horizon"]}
    else:
        intake, notes = intake.for_table(frame)
        intake.refuse_unnamed_stack(table := TypedTable(frame))
        roles = intake.sampling_roles(table)
        used = rows_in_use(table, roles, None)
        people = encoder.read(frame[used], reading.missing, named)
        values, columns, notes = people.values, people.times, notes + people.notes
        rows = np.flatnonzero(used)[people.complete]
        sampling = Sampling.of(len(rows), {role: table[n].take(rows) for role, n in roles.items()})
    times, more = schedule(
        record, values.index, {**asked, "onset": None, "beyond": "empty"}, columns
    )
    return values, sampling, times, notes + [note for note in more if not note.startswith("p11")]


def _refuse_beyond_follow_up(record: Record, horizon: Any) -> None:
    """Where subjects enter late, a horizon beyond all follow-up was probably meant as an age."""
    longest = record.last_time - record.first_entry
    if max(checked(numbers(), horizon, "horizon")) > longest and record.last_entry > 0:
        raise InputError(
            f"Without start, horizon counts from entry, and the fit's times span only {longest:g}. "
            "For a time on the fit's clock, such as an age, set start as well."
        )


def _has_outcome(intake: ImportSettings, names: list[str]) -> bool:
    columns = intake.reading.columns
    marks = [columns.ill, columns.dead]
    has_state = intake.reading.layout == "visits" and match_column(names, columns.state or "state")
    return bool(has_state) or all(match_column(names, name) for name in marks)


def _levels(covariate: Covariate, values: pd.DataFrame, levels: Any) -> dict[Any, Any]:
    """The values of the covariate to compare, by what the table calls them; the reference first."""
    if levels is None and covariate.kind == "number":
        levels = np.unique(values[covariate.name])
        if not 2 <= len(levels) <= MOST_LEVELS:
            low, high = np.quantile(values[covariate.name], [0.25, 0.75])
            raise InputError(
                f"'{covariate.name}' is a number, so give the values to compare, such as its "
                f"quartiles: 'levels=[{low:.3g},{high:.3g}]'."
            )
    if levels is None:
        return {level: level for level in covariate.levels or (0, 1)}
    listed = np.atleast_1d(np.asarray(levels, object)).tolist()
    if covariate.kind == "factor":
        names = chosen = [covariate.level(level, "levels") for level in listed]
    else:
        words = {text.casefold(): to_number(code) for code, text in covariate.labels.items()}
        words = ANSWERS | words if covariate.kind == "indicator" else words
        coded = [words.get(label(level).casefold(), level) for level in listed]
        bounds = (0, 1) if covariate.kind == "indicator" else (-1e100, 1e100)
        chosen = list(checked(numbers(*bounds), coded, "levels"))
        names = listed if any(isinstance(level, str | bool) for level in listed) else chosen
    if len(set(chosen)) < max(len(chosen), 2):
        raise InputError(f"levels must be two or more different values, not {levels!r:.80}.")
    return dict(zip(names, chosen, strict=True))


def _with_level(
    encoder: Encoding, values: pd.DataFrame, covariate: Covariate, level: Any, notes: list[str]
) -> pd.DataFrame:
    """The terms made again from the covariates, so that interactions and splines follow."""
    columns = {}
    for other in encoder.covariates:
        encoded = values[other.terms].to_numpy()
        if other.kind == "factor":
            place = encoded @ np.arange(len(other.levels))[-encoded.shape[1] :]
            if other is covariate:
                place[:] = other.levels.index(level)
            cells = np.array(other.all_terms, object)[place.astype(int)]
        else:
            cells = np.full(len(encoded), float(level)) if other is covariate else encoded[:, 0]
        columns[other.name] = Column.of(pd.Series(cells, values.index, name=other.name))
    terms, more = encoder.encode(columns, values.index)
    notes += more
    return terms


def _columns(
    level: Standardized, reference: Standardized, quantity: str, is_pooled: bool
) -> dict[str, float]:
    prefix = "" if quantity == "f01" else f"{quantity}_"
    columns = {
        quantity: level.mean(quantity),
        f"{prefix}difference": level.difference(reference, quantity),
        f"{prefix}ratio": level.ratio(reference, quantity),
    }
    return {
        name + end: value
        for name, (estimate, _, lower, upper, fmi) in columns.items()
        for end, value in {"": estimate, "_lower": lower, "_upper": upper, "_fmi": fmi}.items()
        if is_pooled or end != "_fmi"
    }
