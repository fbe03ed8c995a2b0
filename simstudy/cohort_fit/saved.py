"""A fitted model, apart from its data: saved, loaded, and asked for predictions."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from simstudy.arrays import Bools, Floats
from simstudy.cohort.cohort import Cohort
from simstudy.cohort.encoding import Encoding
from simstudy.cohort.files import FileSettings
from simstudy.cohort.import_settings import ImportSettings
from simstudy.cohort.outcome import TRANSITIONS, Outcome
from simstudy.cohort.sampling import NAMES
from simstudy.cohort.table import TableSettings, TypedTable, match_column, with_text_names
from simstudy.cohort.values import listing, name_rows
from simstudy.cohort_fit.analysis import Analysis
from simstudy.cohort_fit.prediction import (
    ForecastTimes,
    Times,
    covered,
    predicted,
    schedule,
    standardized,
)
from simstudy.errors import DataWarning, InputError
from simstudy.model.baseline_spec import FAMILIES, BaselineSpec, CustomBaseline
from simstudy.model.baselines import Baseline
from simstudy.model.compiled import one_thread
from simstudy.model.final_model import FinalModel, eligible
from simstudy.model.record import FamilyRecord, Record, TermRecord, read_record
from simstudy.model.uncertainty import gaps
from simstudy.model.variants import unchanged
from simstudy.settings import checked
from simstudy.writing import write_atomically

_NO_LIMITS = (
    "The limits are left empty: only the model with every candidate allows for the selection."
)


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A fitted model without its data, from `Fit.model` or `load_model`.

    Attributes:
        record: The content of model.json.

    Examples:
        >>> import simstudy
        >>> cohort = simstudy.draw("B.1", n_train=400)
        >>> simstudy.fit(cohort, covariates=["x1", "x2"], penalty="none").model.save("model.json")
        >>> risks = simstudy.load_model("model.json").predict(cohort.head(3), horizon=[5, 10])
        >>> risks[["row", "horizon", "f01", "f01_lower", "f01_upper"]].shape
        (6, 5)
    """

    record: Record

    def __repr__(self) -> str:
        record = self.record
        terms = (
            f"{name}: {listing(part.terms) or 'none'}" for name, part in record.transitions.items()
        )
        return "\n".join([f"{record.method} model of {record.subjects} subjects", *terms])

    @property
    def columns(self) -> list[str]:
        """The columns that `predict` needs for risks: the covariates of the final model."""
        return list(self.record.encoder.columns)

    def save(self, path: str | Path) -> None:
        """Write the model as JSON, which `load_model` reads. It holds no data and no code.

        Args:
            path: A file; or a folder that exists, which gets model.json.
        """
        path = Path(path).expanduser()
        path = path / "model.json" if path.is_dir() else path
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, self.record.as_json().encode())

    def loglik(self, data: pd.DataFrame | str | Path) -> float:
        """The log-likelihood of a cohort under this model, with nothing estimated again.

        Args:
            data: A table, or its file, laid out as the fit's was. Its subjects may be new.

        Returns:
            The sum over its subjects, weighted as in a fit, and averaged over imputed copies.
        """
        record = self.record
        cohort = described_by(record, record.intake.read_encoded(data, record.encoder))
        notes = list(cohort.notes)
        with one_thread():
            loglik = FinalModel.saved(record, cohort).loglik()
        if not np.isfinite(loglik):
            notes.append(
                "The model gives these data no probability: an event falls where a fitted "
                "intensity is 0, or a covariate is far outside the fit's range."
            )
        for note in notes:
            warnings.warn(note, DataWarning, stacklevel=2)
        return loglik if np.isfinite(loglik) else -np.inf

    def predict(
        self,
        data: pd.DataFrame | str | Path,
        *,
        horizon: Times | None = None,
        start: float | str | None = None,
        missing: str = "refuse",
        onset: float | str | None = None,
        missing_codes: Sequence[Any] | Mapping[str, Any] | None = None,
        file: Mapping[str, str | None] | None = None,
        after: Times | None = None,
        beyond: str = "refuse",
    ) -> pd.DataFrame:
        """State probabilities and expected times, with covariates held at the values given.

        Every time is on the fit's clock, so on the age scale it is an age. Each is a number or a
        column's name. After a selection, the limits are those of the model with every candidate, so
        they are left empty for a subject who lacks one.

        Args:
            data: A row a subject, or its file.
            horizon: The time to predict for, or a list of them.
            start: When the subjects are healthy (ill, for `p11`); 0 if the fit's entered at 0.
            missing: refuse, or drop the rows that lack a value.
            onset: With `clock=onset`, when those ill at `start` fell ill. Only `p11` needs it,
                and a column may be empty for the others.
            missing_codes: Values that are missing, besides those that the fit was given.
            file: The keywords of `read_table`, for when detection is not enough.
            after: In place of `horizon`, the time from `start`, or a list of them.
            beyond: refuse, or leave empty the predictions that reach beyond a spline's knots.

        Returns:
            A row a subject and horizon: `row` (the subject's place in `data`, from 1), `data`'s
            columns, `start`, `horizon`, then each quantity with its `_lower` and `_upper`, and
            after imputation its `_fmi`.
        """
        data = with_text_names(checked(FileSettings, file or {}, "file").read(data, self.columns))
        asked = {"start": start, "horizon": horizon, "onset": onset, "after": after}
        named = {setting: value for setting, value in asked.items() if isinstance(value, str)}
        copies = self.record.intake.reading.columns.imputation
        if (copies := copies and match_column(list(data), copies)) and data[copies].nunique() > 1:
            raise InputError(
                f"Column '{copies}' numbers imputed copies, and predict takes a row a subject. "
                "Give one copy, or drop that column to predict every row. standardize pools them."
            )
        people = _encoder(self.record, missing_codes).read(data, missing, named, optional=["onset"])
        asked["beyond"] = beyond
        times, notes = schedule(self.record, people.values.index, asked, people.times)
        known = covered(self.record, times)
        with one_thread():
            results, more = self._predicted(
                data[people.complete], people.values, times, known, missing_codes
            )
        for note in (*people.notes, *notes, *more):
            warnings.warn(note, DataWarning, stacklevel=2)
        place = np.flatnonzero(people.complete).repeat(times.horizons.shape[1])
        inputs = data.iloc[place].reset_index(drop=True)
        repeated = [key for key, name in named.items() if key == name and key in results]
        inputs = inputs.drop(columns=[name for name in repeated if name not in self.columns])
        inputs = inputs.rename(columns={name: f"{name} (data)" for name in ["row", *results]})
        inputs.insert(0, "row", place + 1)
        prediction = inputs.join(results)
        prediction.attrs = data.attrs  # the file's value labels, which `curves` needs again
        return prediction

    def standardize(
        self,
        data: pd.DataFrame | str | Path,
        covariate: str,
        *,
        horizon: Times | None = None,
        start: float | str | None = None,
        after: Times | None = None,
        levels: Sequence[Any] | None = None,
        missing: str | None = None,
        missing_codes: Sequence[Any] | Mapping[str, Any] | None = None,
        file: Mapping[str, str | None] | None = None,
        columns: Mapping[str, str] | None = None,
    ) -> pd.DataFrame:
        """Mean risks and times over a cohort, with a covariate set to each level in turn.

        The differences are causal only if the model is right and nothing else confounds them.
        After a selection they come from the model with every candidate, if `data` has them all.

        Args:
            data: A cohort laid out as the fit's was, or any table for `predict`; or its file.
            covariate: The column to set. The others stay as they were at entry.
            horizon: The time after each subject's entry, or a list of them. With `start`, it is a
                time on the fit's clock, as in `predict`.
            start: When the subjects are healthy, in place of their entry.
            after: In place of `horizon`, the time from `start`.
            levels: The values to compare, the reference first. By default, all of its levels.
            missing: refuse, or drop the subjects who lack a value. By default, as in the fit.
            missing_codes: Values that are missing, besides those that the fit was given.
            file: The keywords of `read_table`, where they differ from the fit's.
            columns: The `weight`, `cluster` or `imputation` of `data`, where they differ likewise.

        Returns:
            A row a `level` and `horizon`: the number of `subjects`, their mean `f01`, and its
            `difference` and `ratio` to the first level's. Then `p01`, `p02` and the expected times,
            each with its `_difference` and `_ratio`. All have `_lower` and `_upper`, and after
            imputation `_fmi`.
        """
        times = {"start": start, "horizon": horizon, "after": after}

        def means(record: Record) -> tuple[pd.DataFrame, list[str]]:
            record = reading_with(record, data, missing_codes, columns, missing=missing, file=file)
            with one_thread():
                return standardized(record, data, covariate, levels, times)

        try:
            table, notes = means(self._for_limits())
        except InputError as error:
            if self.record.limits == "own" or (
                self.record.full and not match_column(self.columns, covariate)
            ):
                raise
            table, notes = means(self.record)
            notes.append(f"These means are the final model's. {_NO_LIMITS} {error}")
        for note in notes:
            warnings.warn(note, DataWarning, stacklevel=2)
        return table

    def curves(self, prediction: pd.DataFrame, horizons: ArrayLike) -> pd.DataFrame:
        """The quantities at other horizons, for the subject of one row of `predict`'s result.

        Args:
            prediction: That row, as a DataFrame.
            horizons: The times to predict for.

        Returns:
            A row a horizon, with the quantities of `predict`.
        """
        horizons = np.asarray(horizons, dtype=float)[None]
        columns = (self.record.full or self.record).encoder.columns
        moved = {f"{name} (data)": name for name in columns}
        clashing = [name for new, name in moved.items() if new in prediction]
        data = prediction.drop(columns=clashing).rename(columns=moved)
        start = prediction["start"].to_numpy()
        onset = prediction["onset"].to_numpy() if self.record.clock == "onset" else np.nan * start
        times, known = ForecastTimes(start[:1], horizons, onset[:1]), np.ones(horizons.shape, bool)
        with one_thread():
            return self._predicted(data, self.record.encoder.read(data).values, times, known)[0]

    def _for_limits(self) -> Record:
        """The model whose covariance gives valid limits."""
        if self.record.limits == "full" and self.record.full is None:
            raise InputError(
                "It could not be fitted to this cohort. For limits, fit fewer candidates, or use "
                "method=averaged_idm_ict."
            )
        return self.record.full or self.record

    def _predicted(
        self,
        data: pd.DataFrame,
        values: pd.DataFrame,
        times: ForecastTimes,
        known: Bools,
        missing_codes: Any = None,
    ) -> tuple[pd.DataFrame, list[str]]:
        """For the subjects of `data`, whose terms in the final model are `values`; and notes.

        The full model's limits are widened if need be, to hold the final model's prediction.
        """
        results = predicted(self.record, values, times, known)
        if self.record.limits == "own":
            return results, []
        try:
            full = self._for_limits()
            people = _encoder(full, missing_codes).read(data, "drop")
            complete = people.complete
            of_complete = ForecastTimes(*(array[complete] for array in times))
            wide = predicted(full, people.values, of_complete, known[complete])
        except InputError as error:
            return results, [f"{_NO_LIMITS} {error}"]
        wide.index = results.index[complete.repeat(known.shape[1])]
        for name in (name for name in wide if f"{name}_lower" in wide):
            results[f"{name}_lower"] = wide[f"{name}_lower"].clip(upper=results[name][wide.index])
            results[f"{name}_upper"] = wide[f"{name}_upper"].clip(lower=results[name][wide.index])
        results = results.assign(**wide.filter(regex="_fmi$"))
        if complete.all():
            return results, []
        return results, [
            f"{_NO_LIMITS} A candidate is missing in {name_rows(data.index, ~complete)}."
        ]


def _encoder(record: Record, missing_codes: Any) -> Encoding:
    reading = checked(TableSettings, {"missing_codes": missing_codes or ()})
    covariates = [
        replace(covariate, missing=(*covariate.missing, *reading.missing_in(covariate.name)))
        for covariate in record.encoder.covariates
    ]
    return record.encoder.model_copy(update={"covariates": covariates})


def reading_with(
    record: Record, data: Any, missing_codes: Any, columns: Any, **settings: Any
) -> Record:
    """The model, to read `data` with these further missing codes and other settings of `fit`."""
    if others := checked(dict, columns or {}, "columns").keys() - NAMES.keys():
        raise InputError(
            f"columns.{min(others)} is a setting of fit. The saved model remembers it."
        )
    intake = record.intake.changed(data, columns=columns, **settings)
    if columns:  # unlike the fit's, these must be there
        TypedTable(intake.table(data)).find(filter(None, columns.values()), "columns")
    encoding = _encoder(record, missing_codes)
    return record.model_copy(update={"intake": intake, "encoding": encoding})


def load_model(path: str | Path, *, baseline: Baseline | None = None) -> Model:
    """Read a saved model. Nothing in it is run as code.

    Args:
        path: model.json, or its folder.
        baseline: If it was fitted with a baseline of your own, that baseline again.

    Returns:
        The model, ready to predict.
    """
    record = read_record(path)
    baseline = baseline() if isinstance(baseline, type) else baseline
    if not isinstance(baseline, Baseline | None):
        raise InputError(f"baseline must be the model's own Baseline, not {baseline!r}.")
    return Model(record if baseline is None else record.with_code(baseline))


def as_model(fit: Any, refusal: str) -> Model:
    """From a `Fit`, a model, or the path of a saved one."""
    model = load_model(fit) if isinstance(fit, str | Path) else getattr(fit, "model", fit)
    if not isinstance(model, Model):
        raise InputError(f"{refusal}, not {type(fit).__name__}.")
    return model


def described_by(record: Record, cohort: Cohort) -> Cohort:
    """The subjects of this cohort that a saved model can describe."""
    return eligible(cohort, record.clock, record.family.frailty is not None)


def digest(outcome: Outcome) -> str:
    """A fingerprint of the outcomes, whatever the order of the rows or a file's rounding."""
    table = np.array(list(vars(outcome).values()), dtype="<f4") + 0  # which turns -0 into 0
    return sha256(table[:, np.lexsort(table)].tobytes()).hexdigest()[:16]


def spread(values: Floats) -> Floats:
    """Each column's mean absolute deviation."""
    return np.abs(values - values.mean(axis=0)).mean(axis=0)


def has_counts_of(record: Record, outcome: Outcome) -> bool:
    """Whether it was fitted to as many subjects and events."""
    return (len(outcome), outcome.events.tolist()) == (record.subjects, [*record.events.values()])


def has_loglik_of(record: Record, cohort: Cohort) -> bool:
    """Whether these subjects give it the log-likelihood of its fit, as rounded copies do too."""
    with one_thread():
        error = FinalModel.saved(record, cohort).loglik() - record.loglik
    return abs(error) < 0.1 + 1e-5 * len(cohort)


def record_of(
    analysis: Analysis, notes: Sequence[str], intake: ImportSettings, adequate: bool | None = None
) -> Record:
    """The final model of an analysis, with what is needed to encode new subjects for it."""
    estimate, selection, cohort = analysis.estimate, analysis.selection, analysis.cohort
    outcome, final = cohort.outcome, analysis.final_model(estimate.selected)
    terms, first = final.cohort.terms, outcome.entry.min()
    times = np.linspace(first, outcome.time.max(), 6)[1:]
    baselines = [
        BaselineSpec.of(i.baseline)
        if type(i.baseline) in FAMILIES.values()
        else CustomBaseline.of(i.baseline, i.theta, times - (i.clock == "onset") * first)
        for i in final.intensities
    ]
    transitions, at_entry = {}, final.cohort.at_entry
    for h, intensity in enumerate(final.intensities):
        spreads = spread(at_entry[terms[h]].to_numpy())
        values = zip(intensity.coefficients, np.asarray(intensity.center), spreads, strict=True)
        records = [TermRecord(coefficient=b, center=c, spread=s) for b, c, s in values]
        transitions[TRANSITIONS[h]] = {
            "theta": intensity.theta.tolist(),
            "terms": dict(zip(terms[h], records, strict=True)),
            "baseline": None if baselines[h] == baselines[0] else baselines[h],
        }
    used, center = set().union(*terms), estimate.family.onset_center
    slope = None if center is None else TermRecord(coefficient=estimate.extra[0], center=center)
    family = FamilyRecord(
        frailty=estimate.extra[-1] if estimate.family.frailty else None,
        sensitivity=estimate.family.sensitivity,
        changes={name: change for name, change in cohort.changes.items() if name in used},
        onset_age=slope,
    )
    encoding = cohort.encoding.restricted(set().union(*unchanged(terms, cohort.changes)))
    strength = {"mix": selection.mix, "lambdas": selection.lambdas} if selection else {}
    known, freedom = np.isfinite(estimate.covariance).all(), estimate.freedom
    departures = None if analysis.needs_full else analysis.profiled.departures
    content = {
        "method": analysis.label,
        "penalty": {"name": analysis.estimator.penalty_family.name, **strength},
        "intervals": analysis.intervals,
        "converged": bool(analysis.converged),
        "loglik": estimate.loglik,
        "objective": selection.objective if selection else estimate.loglik,
        "subjects": len(outcome),
        "dropped": cohort.dropped,
        "events": dict(zip(TRANSITIONS, outcome.events.tolist(), strict=True)),
        "first_entry": first,
        "last_entry": outcome.entry.max(),
        "last_time": outcome.time.max(),
        "warnings": notes,
        "covariates": encoding.covariates,
        "baseline": baselines[0],
        "transitions": transitions,
        "covariance": estimate.covariance.tolist() if known else None,
        "clock": estimate.clock,
        "changing": [name for name in cohort.changing if name in encoding.columns],
        "adequate": adequate,
        "outcomes": digest(outcome),
        "departures": [] if departures is None else departures.tolist(),
        "gaps": gaps(outcome),
        "limits": "full" if analysis.needs_full else "own",
        "encoding": encoding,
        "family": family,
        "intake": intake,
        "sampling": {
            "freedom": freedom.complete if freedom.complete < np.inf else None,
            "copies": freedom.copies,
            "between": freedom.between.tolist() if known and freedom.between is not None else None,
        },
    }
    return Record.model_validate(content)
