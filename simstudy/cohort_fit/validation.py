"""How well a model predicts for subjects that it never saw: in folds, or in a second cohort."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit
from threadpoolctl import threadpool_limits

from simstudy.arrays import Bools, Floats, Ints
from simstudy.cohort.outcome import Outcome
from simstudy.cohort.periods import HealthyVisits, Periods
from simstudy.cohort.sample import Sample
from simstudy.cohort.values import DataWarning, name_rows
from simstudy.cohort_fit.accuracy import Imputation, Predictions, accuracy, working_model
from simstudy.cohort_fit.diagnostics import FEW_EVENTS, usable_subjects
from simstudy.cohort_fit.horizons import PredictionTimes, covered
from simstudy.cohort_fit.result import Fit
from simstudy.cohort_fit.saved import (
    LARGEST_PREDICTOR,
    Model,
    digest,
    load_model,
    loglik_of,
    model_of,
)
from simstudy.cohort_fit.standardize import at_entry
from simstudy.cohort_fit.timescale import Timescale
from simstudy.cohort_fit.variants import healthy_at_entry
from simstudy.errors import InputError
from simstudy.model.baselines import Baseline, MSpline, Spline
from simstudy.model.record import Record
from simstudy.model.refit import LEVEL
from simstudy.model.search.cross_validation import LEAST_WEIGHT, assign_folds
from simstudy.progress import progress_bar
from simstudy.settings import SEED, checked, number, whole

BATCHES = 40  # a likelihood gives only sums, so the variance comes from those of random batches


def described(record: Record, sample: Sample) -> tuple[Sample, list[str]]:
    """The subjects that such a model is fitted to, and all the notes so far."""
    sample, notes = usable_subjects(sample, record.clock)
    sample, more = healthy_at_entry(sample) if record.family.extra else (sample, [])
    return sample, notes + more


def loglik_interval(
    records: list[Record], sample: Sample, fold: Ints, rng: np.random.Generator
) -> tuple[Floats, list[str]]:
    """The sum over subjects, each under the model of their fold, and its two limits; and notes."""
    kept, sample, notes = _within_knots(records[0], sample)
    sums, sizes = [], []
    for k, record in enumerate(records):
        own = rng.permutation(np.flatnonzero(fold[kept] == k))
        for batch in filter(len, np.array_split(own, -(-BATCHES // len(records)))):
            if not np.isfinite(value := loglik_of(record, sample.take(batch))):
                value = loglik_of(_with_least_weights(record), sample.take(batch))
                notes.append(
                    "A held-out event falls where a fitted intensity is 0, so the log-likelihood "
                    f"is minus infinity. The one given raises spline weights to {LEAST_WEIGHT:g}."
                )
            sums.append(value)
            sizes.append(len(batch))
    if not np.isfinite(total := np.sum(sums)):
        return np.array([-np.inf, np.nan, np.nan]), ["The model gives these data no probability."]
    residuals = sums - total * np.divide(sizes, sum(sizes))
    margin = stdtrit(len(sums) - 1, (1 + LEVEL) / 2) * np.sqrt(len(sums) * residuals.var(ddof=1))
    return total + margin * np.array([0, -1, 1]), list(dict.fromkeys(notes))


def _with_least_weights(record: Record) -> Record:
    transitions = {
        name: own.model_copy(update={"theta": np.fmax(own.theta, b.lower + LEAST_WEIGHT).tolist()})
        for (name, own), b in zip(
            record.transitions.items(), record.estimate.baselines, strict=True
        )
    }
    fields = {name: getattr(record, name) for name in Record.model_fields}
    fields["transitions"] = transitions
    return Record.model_construct(**fields)


def _within_knots(record: Record, sample: Sample) -> tuple[Ints, Sample, list[str]]:
    """Those who enter within the knots, followed until the last knot: their places, their sample
    and notes. To leave out those who outlive it would select on the outcome."""
    outcome, ends = sample.outcome, [(0.0, np.inf)]
    for own in record.estimate.intensities:
        if isinstance(own.baseline, MSpline) and own.clock == "study":
            ends.append((own.baseline.knots[0], own.baseline.knots[-1]))
    first, last = max(end[0] for end in ends), min(end[1] for end in ends)
    kept = np.flatnonzero((first <= outcome.entry) & (outcome.entry <= last))
    longer = np.sum(outcome.time[kept] > last)
    if len(kept) == len(outcome) and not longer:
        return kept, sample, []
    note = (
        f"The log-likelihood is of follow-up within the spline's knots, {first:.6g} to {last:.6g}: "
        f"{len(outcome) - len(kept)} subjects enter outside them, and {longer} are cut short. "
        "Compare it only with that of a model with the same end knots."
    )
    return kept, _until(sample.take(kept), last, record.family.sensitivity), [note]


def _until(sample: Sample, last: float, sensitivity: float) -> Sample:
    old, values, periods, visits = sample.outcome, sample.values, sample.periods, sample.visits
    ill, left = old.ill & (old.right <= last), np.minimum(old.left, last)
    time, dead = np.minimum(old.time, last), old.dead & (old.time <= last)
    if periods:
        rows = periods.start < last
        rows[periods.first] = True
        values, periods = values[rows], Periods(periods.subject[rows], periods.start[rows])
    if visits:
        visits = HealthyVisits(
            visits.subject[visits.time <= last], visits.time[visits.time <= last]
        )
    if visits and sensitivity < 1:  # a later visit that found nothing does not prove health
        seen = old.entry.copy()
        np.maximum.at(seen, visits.subject, visits.time)
        left = np.where(old.left > last, seen, left)
    outcome = Outcome(old.entry, left, np.where(ill, old.right, left), ill, time, dead)
    return replace(sample, outcome=outcome, values=values, periods=periods, visits=visits)


MEASURES = ("auc", "brier", "calibration", "loglik")
FOLDS = 5


def asked_validation(horizon: float | None, folds: int | None) -> dict[str, Any]:
    """The group `validate` of `simstudy fit`, checked before any fit. Empty if it is not set."""
    if horizon is None and folds is not None:
        raise InputError("validate.folds applies only with validate.horizon.")
    if horizon is None:
        return {}
    return dict(zip(("horizon", "folds"), _checked(horizon, folds, "validate."), strict=True))


def validate_or_warn(fit: Fit, **settings: Any) -> pd.DataFrame | None:
    """For a command that has its fit already, and should not lose it."""
    try:
        return validate(fit, **settings)
    except InputError as error:
        warnings.warn(f"The fit is not validated. {error}", DataWarning, stacklevel=2)
        return None


def _checked(horizon: float, folds: int | None, prefix: str = "") -> tuple[float, int]:
    if (horizon := checked(number(), horizon, f"{prefix}horizon")) == 0:
        raise InputError(f"{prefix}horizon must be above 0: it is the time after entry.")
    return horizon, checked(whole(2, 100), FOLDS if folds is None else folds, f"{prefix}folds")


def validate(
    fit: Fit | Model | str | Path,
    data: pd.DataFrame | str | Path | None = None,
    *,
    horizon: float,
    folds: int | None = None,
    seed: int = 1,
) -> pd.DataFrame:
    """How well the risk of illness by a horizon is predicted, for subjects that were not fitted.

    Without `data`, the fit's whole procedure is repeated in each fold, knots and selection
    included. Predictions are from the covariates at entry. Where nobody knows whether a subject
    had fallen ill by the horizon, the chance of it is used.

    Args:
        fit: The result of `fit`. With `data`, also a model or the path of a saved one.
        data: A second cohort, or its file, laid out as the fit's was.
        horizon: The time after each subject's entry.
        folds: The number of folds, without `data` (5).
        seed: For the folds and the intervals.

    Returns:
        A row a `measure` (auc, brier, calibration, loglik), with its `estimate` and the 95% limits
        `lower` and `upper`. The calibration is the slope, and the log-likelihood is the sum over
        all subjects and their whole follow-up. `attrs` has the calibration `curve`, the number of
        `subjects`, how many have an `unknown` status, and the `notes`.
    """
    if data is not None and folds is not None:
        raise InputError("folds applies only without data: a second cohort is held out whole.")
    horizon, folds = _checked(horizon, folds)
    rng = np.random.default_rng(checked(SEED, seed, "seed"))
    model = load_model(fit) if isinstance(fit, str | Path) else getattr(fit, "model", fit)
    if not isinstance(model, Model):
        raise InputError(f"validate takes a fit or a model, not {type(fit).__name__}.")
    if data is not None:
        sample, notes = _second_cohort(model.record, data)
    elif isinstance(fit, Fit) and fit._fitter:
        sample, notes = fit.sample, []
    else:
        raise InputError(
            "A saved model holds no subjects. Give a second cohort as data, or for "
            "cross-validation give the result of fit."
        )
    at_risk, left_out = _at_risk(model.record, sample, horizon)
    with threadpool_limits(1):
        if data is None and isinstance(fit, Fit):
            fold = _folds(sample.outcome, folds, seed)
            records = list(_fold_models(fit, fold, notes))
        else:
            fold, records = np.zeros(len(sample.outcome), int), [model.record]
        loglik, of_loglik = loglik_interval(records, sample, fold, rng)
        sample = sample.take(at_risk)
        predicted = predictions(records, sample, fold[at_risk], horizon)
        working, scores = working_model(sample, predicted, model.record.estimate)
        imputation = Imputation(working, scores, sample.outcome, predicted.horizon, sample.visits)
        found, curve = accuracy(predicted, imputation, working, rng)
    notes += left_out + of_loglik
    if not working.converged:
        notes.append("The model for the unknown statuses did not converge, so these may be off.")
    if not predicted.varies(predicted.risk):
        notes.append("Everyone has the same predicted risk, so there is no calibration slope.")
    for note in notes:
        warnings.warn(note, DataWarning, stacklevel=2)
    table = pd.DataFrame([*found, loglik], columns=["estimate", "lower", "upper"])
    table.insert(0, "measure", MEASURES)
    table.attrs = {
        "horizon": horizon,
        "folds": folds if data is None else None,
        "subjects": len(sample.outcome),
        "unknown": int(imputation.unknown.sum()),
        "curve": curve.to_dict("list"),  # pandas cannot compare attrs that hold a table
        "notes": notes,
    }
    return table


def _second_cohort(record: Record, data: pd.DataFrame | str | Path) -> tuple[Sample, list[str]]:
    sample, notes = described(record, record.intake.read_encoded(data, record.encoder))
    if digest(sample.outcome) == record.outcomes:
        notes.append(
            "These are the subjects that the model was fitted to, so the measures flatter it. "
            "Cross-validate the fit instead."
        )
    return sample, notes


def _at_risk(record: Record, sample: Sample, horizon: float) -> tuple[Bools, list[str]]:
    """Who counts in the measures of risk. That depends on their entry, never on their outcome."""
    outcome = sample.outcome
    end, last = outcome.entry + horizon, outcome.time.max()
    within = covered(record, PredictionTimes(outcome.entry, end[:, None], np.nan * end))[:, 0]
    within &= end <= last * (1 + 1e-12)
    kept = within & ~outcome.prevalent
    if not kept.any():
        raise InputError(
            f"horizon={horizon:g} is beyond everyone's follow-up, or the spline's knots. It is the "
            f"time after entry, and can be at most "
            f"{min(last, record.last_time) - outcome.entry.min():.6g}."
        )
    if (cases := np.sum(kept & outcome.ill & (outcome.left < end))) < FEW_EVENTS:
        raise InputError(
            f"At most {cases} of the diagnosed fell ill within {horizon:g} of entry, and "
            f"validation needs {FEW_EVENTS}. Take a later horizon, or more subjects."
        )
    reasons = {
        "were ill at entry": outcome.prevalent,
        "have a horizon beyond the last follow-up, or times beyond the spline's knots": (
            ~within & ~outcome.prevalent
        ),
    }
    return kept, [
        f"{own.sum()} of {len(own)} subjects {reason}, and are left out of the AUC, the Brier "
        f"score and the calibration: {name_rows(sample.rows, own)}."
        for reason, own in reasons.items()
        if own.any()
    ]


def _folds(outcome: Outcome, folds: int, seed: int) -> Ints:
    try:
        return assign_folds(outcome, folds, seed)
    except InputError as error:
        raise InputError(str(error).replace(", or another criterion", "")) from None


@dataclass(frozen=True)
class _Spanning(Timescale):
    """A fold's own knots, but for the two ends, which must reach the held-out subjects' times."""

    whole: tuple[Baseline, ...] = ()

    def as_given(self, outcome: Outcome) -> tuple[Baseline, ...]:
        return tuple(
            replace(own, knots=(whole.knots[0], *own.knots[1:-1], whole.knots[-1]))
            if isinstance(own, Spline) and isinstance(whole, Spline)
            else own
            for own, whole in zip(super().as_given(outcome), self.whole, strict=True)
        )


def _fold_models(fit: Fit, fold: Ints, notes: list[str]) -> Iterator[Record]:
    """For each fold, what the fit's procedure makes of the other subjects."""
    assert fit._fitter and fit._timescale
    timescale = _Spanning(**vars(fit._timescale), whole=fit.analyses[0].estimate.baselines)
    count = fold.max() + 1
    with progress_bar("folds") as bar:
        for k in range(count):
            bar(k, count)
            training = fit.sample.take(fold != k)
            try:
                analysis = replace(fit._fitter, sample=training).illness_death(timescale)[0]
            except InputError as error:
                raise InputError(f"Without fold {k + 1} of {count}: {error}") from None
            if not analysis.converged:
                notes.append(f"The fit without fold {k + 1} did not converge. It is used as it is.")
            yield model_of(training, analysis, fit.model.record.penalty.name, ()).record
        bar(count, count)


def predictions(records: list[Record], sample: Sample, fold: Ints, horizon: float) -> Predictions:
    """Each subject's from the model of their fold, for `horizon` after entry."""
    values, start = at_entry(sample), sample.outcome.entry
    end = np.minimum(start + horizon, sample.outcome.time.max())
    risk, predictors = np.empty(len(start)), np.empty((len(start), 3))
    for k in np.unique(fold):
        own, estimate = fold == k, records[k].estimate
        matrices = records[k].matrices(values[own])
        eta = estimate.family.predictors(estimate.intensities, matrices)
        predictors[own] = eta.mean(axis=1).T  # over the periods of effects that change
        if (extreme := eta.max(axis=(0, 1)) > LARGEST_PREDICTOR).any():
            raise InputError(
                f"The intensities of {name_rows(sample.rows[own], extreme)} are too large to "
                "compute. Are the covariates in the fit's units, and did it warn of separation?"
            )
        risk[own] = estimate._forecast(matrices, start[own], end[own])["f01"]
    return Predictions(risk, predictors, fold, end)
