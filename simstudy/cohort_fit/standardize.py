"""Predictions averaged over a cohort, with one covariate set to each of its levels in turn.

The variance of a mean has two parts: that of the model's parameters, by the delta method, and that
of the sample's covariates. They are uncorrelated, as the likelihood is conditional on covariates.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from simstudy.arrays import Floats
from simstudy.cohort.covariates.coding import Covariate
from simstudy.cohort.covariates.encoding import Encoding
from simstudy.cohort.import_settings import ImportSettings
from simstudy.cohort.sample import Sample
from simstudy.cohort.table import match_column, with_text_names
from simstudy.cohort.values import Column, quoted
from simstudy.cohort_fit.horizons import PredictionTimes, covered, schedule
from simstudy.errors import InputError
from simstudy.model.record import Record
from simstudy.model.refit import Z95
from simstudy.model.uncertainty import prediction_gradients, widened
from simstudy.settings import checked, numbers

QUANTITIES = ("f01", "p01", "p02", "time_healthy", "time_ill")
MOST_LEVELS = 5  # a number with more values than this has no levels of its own


def standardized(
    record: Record,
    data: pd.DataFrame | str | Path,
    name: str,
    levels: Sequence[Any] | None,
    given: Mapping[str, Any],
) -> tuple[pd.DataFrame, list[str]]:
    """The table of `Model.standardize`, and notes. `given` is as for `schedule`."""
    encoder = record.encoder
    if (found := match_column(encoder.columns, name)) is None:
        raise InputError(
            f"'{name}' is not in the final model, which has {quoted(encoder.columns) or 'nothing'}"
            f". If the selection left it out, fit with 'unpenalized=[{name}]'."
        )
    covariate = encoder.covariates[encoder.columns.index(found)]
    values, times, notes = _subjects(record, data, given)
    known = covered(record, times).all(axis=1)  # so that every horizon has the same subjects
    if not known.any():
        raise InputError("Everyone's last horizon is beyond the spline's knots.")
    if not known.all():
        notes[-1] = (
            f"{np.sum(~known)} of {known.size} subjects are left out, as their times reach beyond "
            "the spline's knots. The means are over the others."
        )
    counted_from_start = given["start"] is None or given["after"] is not None
    labels = times.horizons[known] - counted_from_start * times.start[known, None]
    values, start = values[known], times.start[known]
    chosen = _levels(covariate, values, levels)
    matrices = [record.matrices(_with_level(encoder, values, covariate, x, notes)) for x in chosen]
    rows = []
    for horizon, label in zip(times.horizons[known].T, labels.T, strict=True):
        means = [_means(record, own, start, horizon) for own in matrices]
        for level, own in zip(chosen, means, strict=True):
            shown = round(label[0], 10) if np.ptp(label) < 1e-9 else np.nan
            row = {"level": level, "horizon": shown, "subjects": len(start)}
            for quantity in QUANTITIES:
                whole = np.mean(horizon - start) if quantity.startswith("time") else 1.0
                row |= _columns(record, quantity, own[quantity], means[0][quantity], whole)
            rows.append(row)
    if record.intervals in ("refit", "conditional") and record.penalty.name != "ridge":
        notes.append("The intervals take the selected covariates as given.")
    return pd.DataFrame(rows), list(dict.fromkeys(notes))


def at_entry(sample: Sample) -> pd.DataFrame:
    """Each subject's terms at entry."""
    return sample.values.iloc[sample.periods.first] if sample.periods else sample.values


def _subjects(
    record: Record, data: pd.DataFrame | str | Path, given: Mapping[str, Any]
) -> tuple[pd.DataFrame, PredictionTimes, list[str]]:
    """From a cohort, those healthy at entry, as they were then. From another table, every row."""
    intake, encoder, reading = record.intake, record.encoder, record.intake.reading
    frame = with_text_names(intake._frame(data))
    named = {
        key: given[key] for key in ("start", "horizon", "after") if isinstance(given[key], str)
    }
    has_outcome = _has_outcome(intake, list(frame.columns))
    if has_outcome and named and reading.layout == "visits":
        raise InputError(f"With a row a visit, {min(named)} must be a number, not a column.")
    if has_outcome and not named:
        sample = intake.read_encoded(frame, encoder)
        healthy = ~sample.outcome.prevalent
        if not healthy.any():
            raise InputError("Everyone was ill at entry, so nobody is at risk.")
        values, columns = at_entry(sample)[healthy], {"start": sample.outcome.entry[healthy]}
        notes = [note for note in sample.notes if "Prevalent cases" not in note]
        if not healthy.all():
            notes.append(f"The {np.sum(~healthy)} subjects who were ill at entry are left out.")
        if given["start"] is not None:
            columns = {}
        else:
            given = {**given, "start": "entry"}
            if given["after"] is None and given["horizon"] is not None:
                _refuse_beyond_follow_up(record, given["horizon"])
                given |= {"horizon": None, "after": given["horizon"]}
    else:
        people = encoder.read(frame, reading.missing, named)
        values, columns, notes = people.values, people.times, people.notes
    times, more = schedule(
        record, values.index, {**given, "onset": None, "beyond": "empty"}, columns
    )
    return values, times, notes + [note for note in more if not note.startswith("p11")]


def _refuse_beyond_follow_up(record: Record, horizon: Any) -> None:
    """Where subjects enter late, such a horizon was most likely meant as an age."""
    longest = record.last_time - record.first_entry
    if max(checked(numbers(), horizon, "horizon")) > longest and record.last_entry > 0:
        raise InputError(
            f"Without start, horizon counts from entry, and the fit's times span only {longest:g}. "
            "For a time on the fit's clock, such as an age, set start as well."
        )


def _has_outcome(intake: ImportSettings, names: list[str]) -> bool:
    columns = intake.reading.columns
    marks = [columns.ill, columns.dead]
    if intake.reading.layout == "visits":
        marks = [columns.state or "state"]
    return all(match_column(names, name) for name in marks)


def _levels(covariate: Covariate, values: pd.DataFrame, levels: Sequence[Any] | None) -> list[Any]:
    """The first is the reference."""
    if levels is None:
        if covariate.kind != "number":
            return list(covariate.levels) or [0, 1]
        if not 2 <= len(found := np.unique(values[covariate.name])) <= MOST_LEVELS:
            low, high = np.quantile(values[covariate.name], [0.25, 0.75])
            raise InputError(
                f"'{covariate.name}' is a number, so give the values to compare, such as its "
                f"quartiles: 'levels=[{low:.3g},{high:.3g}]'."
            )
        return found.tolist()
    if covariate.kind == "factor":
        listed = np.atleast_1d(np.asarray(levels, object))
        chosen: list[Any] = [covariate.level(level, "levels") for level in listed]
    else:
        bounds = (0, 1) if covariate.kind == "indicator" else (-1e100, 1e100)
        chosen = list(checked(numbers(*bounds), levels, "levels"))
    if len(set(chosen)) < max(len(chosen), 2):
        raise InputError(f"levels must be two or more different values, not {levels!r}.")
    return chosen


def _with_level(
    encoder: Encoding, values: pd.DataFrame, covariate: Covariate, level: Any, notes: list[str]
) -> pd.DataFrame:
    """The terms made again from the covariates, so that interactions and splines follow."""
    columns = {}
    for one in encoder.covariates:
        own = values[one.terms].to_numpy()
        if one.kind == "factor":
            place = own @ np.arange(len(one.levels))[-own.shape[1] :]
            place = np.full(len(own), one.levels.index(level)) if one is covariate else place
            cells = np.array(one.all_terms, object)[place.astype(int)]
        else:
            cells = np.full(len(own), float(level)) if one is covariate else own[:, 0]
        columns[one.name] = Column.of(pd.Series(cells, values.index, name=one.name))
    terms, found = encoder.encode(columns, values.index)
    notes += found
    return terms


@dataclass(frozen=True, eq=False)
class _Mean:
    """Each subject's value, and the gradient of their mean in the model's parameters."""

    values: Floats
    gradient: Floats

    def minus(self, other: "_Mean") -> "_Mean":
        return _Mean(self.values - other.values, self.gradient - other.gradient)

    def over(self, divisor: float) -> "_Mean":
        return _Mean(self.values / divisor, self.gradient / divisor)

    def margin(self, record: Record) -> float:
        """Half the width of the mean's 95% interval."""
        if record.covariance is None:
            return np.nan
        of_model = max(self.gradient @ record.estimate.covariance @ self.gradient, 0)
        return Z95 * np.sqrt(of_model + self.values.var() / max(len(self.values) - 1, 1))

    def limits(self, record: Record, value: Any, usual: Floats | None = None) -> Floats:
        """The value and its `usual` limits, or else Wald's, widened for spline weights at zero."""
        lower, upper = value + np.array([-1, 1]) * self.margin(record) if usual is None else usual
        return np.array([value, *widened(record.estimate, value, lower, upper, self.gradient)])


def _means(
    record: Record, matrices: Sequence[Floats], start: Floats, horizon: Floats
) -> dict[str, _Mean]:
    runs = [
        {name: (values[name], gradients[name].sum(axis=0)) for name in QUANTITIES}
        for _, values, gradients in prediction_gradients(record.estimate, matrices, start, horizon)
    ]
    return {
        name: _Mean(
            np.concatenate([run[name][0] for run in runs]),
            np.sum([run[name][1] for run in runs], axis=0) / len(start),
        )
        for name in QUANTITIES
    }


@np.errstate(all="ignore")
def _columns(
    record: Record, quantity: str, own: _Mean, reference: _Mean, whole: float
) -> dict[str, float]:
    """A mean's limits are from the logit of its share of `whole`, and a ratio's from its log."""
    mean, base, sides = own.values.mean(), reference.values.mean(), np.array([-1, 1])
    share, prefix = mean / whole, "" if quantity == "f01" else f"{quantity}_"
    spread = own.margin(record) / whole / (share * (1 - share))
    of_mean = whole * expit(logit(share) + sides * spread) if mean else 0.0 * sides
    found = {
        quantity: np.clip(own.limits(record, mean, of_mean), 0, np.maximum(whole, mean)),
        f"{prefix}difference": own.minus(reference).limits(record, mean - base),
        f"{prefix}ratio": np.exp(
            own.over(mean).minus(reference.over(base)).limits(record, np.log(mean / base))
        ),
    }
    return {
        name + end: value
        for name, values in found.items()
        for end, value in zip(("", "_lower", "_upper"), values, strict=True)
    }
