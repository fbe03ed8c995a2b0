"""How well a model predicts for subjects that it never saw: in folds, or in a second cohort."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit
from threadpoolctl import threadpool_limits

from simstudy.arrays import Bools, Floats, Ints
from simstudy.cohort.cohort import Cohort
from simstudy.cohort.doubts import settled
from simstudy.cohort.outcome import Outcome
from simstudy.cohort.periods import HealthyVisits, Periods
from simstudy.cohort.values import see
from simstudy.cohort_fit.accuracy import (
    Imputation,
    Predictions,
    accuracy,
    common_statuses,
    working_model,
)
from simstudy.cohort_fit.diagnostics import FEW_EVENTS
from simstudy.cohort_fit.prediction import ForecastTimes, checked_predictors, covered
from simstudy.cohort_fit.result import Fit
from simstudy.cohort_fit.saved import (
    Model,
    as_model,
    described_by,
    digest,
    has_counts_of,
    has_loglik_of,
    reading_with,
    record_of,
)
from simstudy.errors import DataWarning, InputError
from simstudy.model.baselines import MSpline
from simstudy.model.final_model import FinalModel
from simstudy.model.freedom import LEVEL
from simstudy.model.record import Record
from simstudy.model.search.cross_validation import LEAST_WEIGHT, assign_folds
from simstudy.model.uncertainty import MARGIN, gaps
from simstudy.progress import progress_bar
from simstudy.settings import SEED, checked, number, whole

MEASURES = ("auc", "brier", "calibration", "loglik")
FOLDS = 5
BATCHES = 40  # a likelihood gives only sums, so the variance comes from those of random batches


def validate(
    fit: Fit | Model | str | Path,
    data: pd.DataFrame | str | Path | None = None,
    *,
    horizon: float,
    folds: int | None = None,
    seed: int = 1,
    missing: str | None = None,
    missing_codes: Sequence[Any] | Mapping[str, Any] | None = None,
    accept: Sequence[str] | None = None,
    columns: Mapping[str, str] | None = None,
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
        missing: refuse, or drop the subjects of `data` who lack a value. By default, as in the fit.
        missing_codes: Values that are missing in `data`, besides those that the fit was given.
        accept: Columns of `data` that are just as you mean them. By default, the fit's.
        columns: The `weight`, `cluster` or `imputation` of `data`, if they are not the fit's.

    Returns:
        A row a `measure` (auc, brier, calibration, loglik), with its `estimate` and the 95% limits
        `lower` and `upper`. The calibration is the slope, and the log-likelihood is the sum over
        all subjects and their whole follow-up. `attrs` has the calibration `curve`, the number of
        `subjects`, how many have an `unknown` status, the number of `cases` that every model's
        Brier score assumes, and the `notes`.

    Examples:
        >>> import simstudy
        >>> first, second = (simstudy.draw("C.1", n_train=300, replicate=r) for r in (1, 2))
        >>> fit = simstudy.fit(first, covariates=["x1", "x2"], penalty="none")
        >>> list(simstudy.validate(fit, second, horizon=10)["measure"])
        ['auc', 'brier', 'calibration', 'loglik']
    """
    if data is not None and folds is not None:
        raise InputError("folds applies only without data: a second cohort is held out whole.")
    if data is None and (missing or missing_codes or accept or columns):
        raise InputError("missing, missing_codes, accept and columns need a second cohort as data.")
    horizon, folds = _checked(horizon, folds)
    rng = np.random.default_rng(checked(SEED, seed, "seed"))
    model = as_model(fit, "validate takes a fit or a model")
    if data is not None:
        reading = {"missing": missing, "accept": accept}
        record = reading_with(model.record, data, missing_codes, columns, **reading)
        cohort, notes = _second_cohort(record, data)
    elif isinstance(fit, Fit):
        cohort, notes = fit.sample, []
    else:
        raise InputError(
            "A saved model holds no subjects. Give a second cohort as data, or for "
            "cross-validation give the result of fit."
        )
    at_risk, left_out = _at_risk(model.record, cohort, horizon)
    with threadpool_limits(1):
        if data is None and isinstance(fit, Fit):
            fold = _folds(cohort, folds, seed)
            records = list(_fold_models(fit, fold, notes))
        else:
            fold, records = np.zeros(len(cohort.outcome), int), [model.record]
        loglik, of_loglik = loglik_interval(records, cohort, fold, rng)
        cohort = cohort.take(at_risk)
        sampling = cohort.stack_sampling
        fold = np.tile(fold[at_risk], sampling.copies)
        predicted = predictions(records, cohort.stack(), fold, horizon)
        working, scored = working_model(cohort, predicted, model.record.estimate)
        imputation = Imputation(working, scored, predicted.horizon)
        common = common_statuses(cohort, predicted.horizon, working.family.sensitivity)
        measures, curve = accuracy(predicted, imputation, working, common, rng, sampling)
    notes += left_out + of_loglik
    if not working.converged:
        notes.append("The model for the unknown statuses did not converge, so these may be off.")
    if not predicted.varies(predicted.risk):
        notes.append("Everyone has the same predicted risk, so there is no calibration slope.")
    for note in notes:
        warnings.warn(note, DataWarning, stacklevel=2)
    table = pd.DataFrame([*measures, loglik], columns=["estimate", "lower", "upper"])
    table.insert(0, "measure", MEASURES)
    table.attrs = {
        "horizon": horizon,
        "folds": folds if data is None else None,
        "subjects": len(cohort.outcome),
        "unknown": int(imputation.unknown.sum()) // sampling.copies,
        "cases": float(np.average(common[0], weights=sampling.weight)) * len(cohort),
        "curve": curve.to_dict("list"),  # pandas cannot compare attrs that hold a table
        "notes": notes,
    }
    return table


def asked_validation(horizon: float | None, folds: int | None) -> dict[str, Any]:
    """The group `validate` of `simstudy fit`, checked before any fit. Empty if it is not set."""
    if horizon is None and folds is not None:
        raise InputError("validate.folds applies only with validate.horizon.")
    if horizon is None:
        return {}
    return dict(zip(("horizon", "folds"), _checked(horizon, folds, "validate."), strict=True))


def validate_or_warn(fit: Fit, **settings: Any) -> pd.DataFrame | None:
    """`validate`, with a warning in place of a refusal, so that a command keeps its fit."""
    try:
        return validate(fit, **settings)
    except InputError as error:
        warnings.warn(f"The fit is not validated. {error}", DataWarning, stacklevel=2)
        return None


def _checked(horizon: float, folds: int | None, prefix: str = "") -> tuple[float, int]:
    if (horizon := checked(number(), horizon, f"{prefix}horizon")) == 0:
        raise InputError(f"{prefix}horizon must be above 0: it is the time after entry.")
    return horizon, checked(whole(2, 100), FOLDS if folds is None else folds, f"{prefix}folds")


def _second_cohort(record: Record, data: pd.DataFrame | str | Path) -> tuple[Cohort, list[str]]:
    cohort = described_by(record, record.intake.read_encoded(data, record.encoder))
    is_copy = has_counts_of(record, cohort.outcome) and has_loglik_of(record, cohort)
    if is_copy or digest(cohort.outcome) == record.outcomes:
        raise InputError(
            "data has the subjects that the model was fitted to, so the measures would flatter it. "
            "Cross-validate instead: fit with validate.horizon, or in Python leave out data."
        )
    return cohort, settled(cohort.notes, record.intake.reading.accept)


def _at_risk(record: Record, cohort: Cohort, horizon: float) -> tuple[Bools, list[str]]:
    """Who counts in the measures of risk. That depends on their entry, never on their outcome."""
    outcome = cohort.outcome
    end, last = outcome.entry + horizon, outcome.time.max()
    within = covered(record, ForecastTimes(outcome.entry, end[:, None], np.nan * end))[:, 0]
    within &= end <= last * (1 + 1e-12)
    kept = within & ~outcome.prevalent
    if not kept.any():
        longest = min(last, record.last_time) - outcome.entry.min()
        if record.clock == "onset" and record.baselines[2].name == "mspline":
            longest = min(longest, (record.baselines[2].times or [longest])[-1])
        raise InputError(
            f"horizon={horizon:g} is beyond everyone's follow-up, or the spline's knots. It is the "
            f"time after entry, and can be at most {longest:.6g}."
        )
    unseen = min((start for start, stop in gaps(outcome) if stop is None), default=last)
    if np.mean(end[kept] > unseen + MARGIN * (last - unseen)) > 0.5:
        raise InputError(
            f"No visit informs horizon={horizon:g}: this cohort's visits stop at {unseen:.4g}, so "
            "nobody knows who fell ill later. Take an earlier horizon."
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
        f"{who.sum()} of {len(who)} subjects {reason}, and are left out of the AUC, the Brier "
        f"score and the calibration. {see(cohort.rows, who)}"
        for reason, who in reasons.items()
        if who.any()
    ]


def _folds(cohort: Cohort, folds: int, seed: int) -> Ints:
    try:
        return assign_folds(cohort, folds, seed)
    except InputError as error:
        raise InputError(str(error).replace(", or another criterion", "")) from None


def _fold_models(fit: Fit, fold: Ints, notes: list[str]) -> Iterator[Record]:
    """For each fold, what the fit's procedure makes of the other subjects."""
    timescale = replace(fit.procedure.timescale, spanning=fit.analyses[0].estimate.baselines)
    procedure = replace(fit.procedure, timescale=timescale)
    count = fold.max() + 1
    with progress_bar("folds") as bar:
        for k in range(count):
            bar(k, count)
            try:
                analysis = procedure.illness_death(fit.sample.take(fold != k))
            except InputError as error:
                raise InputError(f"Without fold {k + 1} of {count}: {error}") from None
            if not analysis.converged:
                notes.append(f"The fit without fold {k + 1} did not converge. It is used as it is.")
            yield record_of(analysis, (), fit.intake)
        bar(count, count)


def predictions(records: list[Record], cohort: Cohort, fold: Ints, horizon: float) -> Predictions:
    """Each subject's risk under the model of their fold, for `horizon` after entry."""
    values, start = cohort.at_entry, cohort.outcome.entry
    end = np.minimum(start + horizon, cohort.outcome.time.max())
    risk, predictors = np.empty(len(start)), np.empty((len(start), 3))
    for k in np.unique(fold):
        held_out, estimate = fold == k, records[k].estimate
        matrices = records[k].matrices(values[held_out])
        eta = checked_predictors(estimate, matrices, cohort.rows[held_out])
        predictors[held_out] = eta.mean(axis=1).T  # over the periods of effects that change
        risk[held_out] = estimate.forecast(matrices, start[held_out], end[held_out])["f01"]
    return Predictions(risk, predictors, fold, end)


def loglik_interval(
    records: list[Record], cohort: Cohort, fold: Ints, rng: np.random.Generator
) -> tuple[Floats, list[str]]:
    """The held-out log-likelihood with its two limits, and notes. `records` has a model a fold."""
    kept, cohort, notes = _within_knots(records[0], cohort)
    sums, sizes = [], []
    for k, record in enumerate(records):
        batches = cohort.sampling.dealt(-(-BATCHES // len(records)), rng, fold[kept] == k)
        for batch in filter(len, batches):
            model = FinalModel.saved(record, cohort.take(batch))
            if not np.isfinite(value := model.loglik()):
                value = _with_least_weights(model).loglik()
                notes.append(
                    "A held-out event falls where a fitted intensity is 0, so the log-likelihood "
                    f"is minus infinity. The one given raises spline weights to {LEAST_WEIGHT:g}."
                )
            sums.append(value)
            sizes.append(model.cohort.sampling.weight.sum())
    if not np.isfinite(total := np.sum(sums)):
        return np.array([-np.inf, np.nan, np.nan]), ["The model gives these data no probability."]
    residuals = sums - total * np.divide(sizes, sum(sizes))
    margin = stdtrit(len(sums) - 1, (1 + LEVEL) / 2) * np.sqrt(len(sums) * residuals.var(ddof=1))
    return total + margin * np.array([0, -1, 1]), list(dict.fromkeys(notes))


def _with_least_weights(model: FinalModel) -> FinalModel:
    raised = [
        replace(intensity, theta=np.fmax(intensity.theta, intensity.baseline.lower + LEAST_WEIGHT))
        for intensity in model.intensities
    ]
    return replace(model, intensities=raised)


def _within_knots(record: Record, cohort: Cohort) -> tuple[Ints, Cohort, list[str]]:
    """The numbers of the subjects who enter within the knots, their cohort, and notes.

    They are followed until the last knot. To leave out those who outlive it would select on the
    outcome.
    """
    outcome, ends = cohort.outcome, [(0.0, np.inf)]
    for intensity in record.estimate.intensities:
        if isinstance(intensity.baseline, MSpline) and intensity.clock == "study":
            ends.append((intensity.baseline.knots[0], intensity.baseline.knots[-1]))
    first, last = max(end[0] for end in ends), min(end[1] for end in ends)
    kept = np.flatnonzero((first <= outcome.entry) & (outcome.entry <= last))
    longer = np.sum(outcome.time[kept] > last)
    if len(kept) == len(outcome) and not longer:
        return kept, cohort, []
    note = (
        f"The log-likelihood is of follow-up within the spline's knots, {first:.6g} to {last:.6g}: "
        f"{len(outcome) - len(kept)} subjects enter outside them, and {longer} are cut short. "
        "Compare it only with that of a model with the same end knots."
    )
    return kept, _until(cohort.take(kept), last, record.family.sensitivity), [note]


def _until(cohort: Cohort, last: float, sensitivity: float) -> Cohort:
    """The cohort as it would be known if follow-up had ended at `last`."""
    old, values, periods, visits = cohort.outcome, cohort.values, cohort.periods, cohort.visits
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
    imputed = tuple(_until(copy, last, sensitivity) for copy in cohort.imputed)
    cohort = replace(cohort, outcome=outcome, values=values, periods=periods, visits=visits)
    return replace(cohort, imputed=imputed)
