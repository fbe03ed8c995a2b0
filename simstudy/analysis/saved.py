"""A fitted model, apart from its data: saved, loaded, and asked for predictions."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from simstudy.analysis.horizons import Times, prediction_times
from simstudy.analysis.record import Record, baseline_record, read_record
from simstudy.analysis.selection import Analysis
from simstudy.cohort.columns import find_column, with_text_names
from simstudy.cohort.encoding import encode
from simstudy.cohort.limits import check_size
from simstudy.cohort.missing import complete_rows
from simstudy.cohort.outcome import TRANSITIONS
from simstudy.cohort.rows import DataWarning, name_rows
from simstudy.cohort.sample import Sample
from simstudy.cohort.values import is_missing
from simstudy.errors import InputError
from simstudy.model.prediction import state_probabilities
from simstudy.model.refit import Estimate
from simstudy.model.uncertainty import prediction_intervals

LARGEST_PREDICTOR = 30.0  # an intensity 1e13 times the average subject's


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """From `Fit.model` or `load_model`."""

    record: Record

    @property
    def columns(self) -> list[str]:
        """The columns that `predict` needs: the covariates of the final model."""
        return [covariate.name for covariate in self.record.covariates]

    def save(self, path: str | Path) -> None:
        path = Path(path).expanduser()
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(self.record.model_dump_json(indent=1) + "\n", encoding="utf-8")

    def predict(
        self,
        data: pd.DataFrame,
        *,
        horizon: Times,
        start: float | str | None = None,
        missing: str = "refuse",
    ) -> pd.DataFrame:
        """A row a subject and horizon: `row` (the subject's place in `data`, from 1), `data`'s
        columns, `start`, `horizon`, then each quantity with its `_lower` and `_upper`.

        Subjects are healthy at `start`. Both times are on the fit's clock, so on the age scale
        they are ages. Each is a number or a column's name; `horizon` may be a list.
        """
        data = with_text_names(data)
        check_size(*data.shape)
        names = [find_column(data.columns, name, "needed by the model") for name in self.columns]
        timed = {
            setting: find_column(data.columns, value, f"named in {setting}")
            for setting, value in {"start": start, "horizon": horizon}.items()
            if isinstance(value, str)
        }
        gaps = {name: is_missing(data[name]) for name in [*names, *timed.values()]}
        complete, notes = complete_rows(data.index, gaps, missing)
        if not complete.any():
            raise InputError("The table has no complete row to predict for.")
        people = data[complete]
        starts, horizons, more = prediction_times(
            self.record, people, timed.get("start", start), timed.get("horizon", horizon)
        )
        subject = np.repeat(np.arange(len(people)), horizons.shape[1])
        results = self._forecast(people, subject, starts[subject], horizons.ravel())
        given = people.iloc[subject].reset_index(drop=True)
        given = given.drop(columns=[name for key, name in timed.items() if key == name])
        given = given.rename(columns={name: f"{name} (data)" for name in ["row", *results]})
        given.insert(0, "row", np.flatnonzero(complete)[subject] + 1)
        for note in (*notes, *more):
            warnings.warn(note, DataWarning, stacklevel=2)
        return given.join(results)

    def curves(self, prediction: pd.DataFrame, horizons: ArrayLike) -> pd.DataFrame:
        """The quantities at other horizons, for the subject of one row of `predict`'s result."""
        horizons = np.asarray(horizons, dtype=float)
        moved = {f"{name} (data)": name for name in self.columns}
        clashing = [name for new, name in moved.items() if new in prediction]
        person = prediction.drop(columns=clashing).rename(columns=moved)
        subject = np.zeros(len(horizons), dtype=int)
        return self._forecast(person, subject, prediction["start"].to_numpy()[subject], horizons)

    def _forecast(
        self, people: pd.DataFrame, subject: np.ndarray, start: np.ndarray, horizon: np.ndarray
    ) -> pd.DataFrame:
        columns = {name: people[find_column(people, name, "needed")] for name in self.columns}
        values = encode(self.record.covariates, pd.DataFrame(columns, people.index))
        matrices = [values[list(own.terms)].to_numpy() for own in self.record.transitions.values()]
        estimate = self._estimate
        predictors = [i.predictor(z) for i, z in zip(estimate.intensities, matrices, strict=True)]
        if (extreme := np.max(predictors, axis=0) > LARGEST_PREDICTOR).any():
            raise InputError(
                f"The intensities of {name_rows(people.index, extreme)} are too large to compute. "
                "Are the covariates in the units of the fit, and did it warn of separation?"
            )
        matrices = [z[subject] for z in matrices]
        with threadpool_limits(1):
            if self.record.covariance is not None:
                found = prediction_intervals(estimate, matrices, start, horizon)
            else:
                points = state_probabilities(estimate.intensities, matrices, start, horizon)
                found = {
                    name + end: np.full(len(start), np.nan) if end else value
                    for name, value in points.items()
                    for end in ("", "_lower", "_upper")
                }
        return pd.DataFrame({"start": start, "horizon": horizon, **found})

    @cached_property
    def _estimate(self) -> Estimate:
        record, transitions = self.record, self.record.transitions.values()
        thetas = [value for own in transitions for value in own.theta]
        betas = [term.coefficient for own in transitions for term in own.terms.values()]
        return Estimate(
            record.baseline.build(),
            tuple(np.array([term.center for term in own.terms.values()]) for own in transitions),
            tuple(np.ones(len(own.terms), dtype=bool) for own in transitions),
            np.array(thetas + betas),
            np.array(record.covariance or []),
            np.ones(len(thetas + betas), dtype=bool),
            record.loglik,
            record.converged,
        )


def load_model(path: str | Path) -> Model:
    """Read model.json, given its path or its folder."""
    path = Path(path).expanduser()
    path = path / "model.json" if path.is_dir() else path
    if not path.is_file():
        raise InputError(f"There is no model at '{path}'. Give the output of simstudy fit.")
    return Model(read_record(path))


def model_of(sample: Sample, analysis: Analysis, penalty: str, notes: Sequence[str]) -> Model:
    estimate, selection, outcome = analysis.estimate, analysis.selection, sample.outcome
    transitions, used = {}, set[str]()
    for h, own in enumerate(estimate.intensities):
        terms = {
            analysis.terms[h][j]: {
                "coefficient": own.coefficients[j],
                "center": estimate.centers[h][j],
            }
            for j in np.flatnonzero(estimate.selected[h])
        }
        transitions[TRANSITIONS[h]] = {"theta": own.theta.tolist(), "terms": terms}
        used.update(terms)
    strength = {"mix": selection.mix, "lambdas": selection.lambdas} if selection else {}
    known = np.isfinite(estimate.covariance).all()
    content = {
        "method": analysis.label,
        "penalty": {"name": penalty, **strength},
        "intervals": analysis.intervals,
        "converged": bool(analysis.converged),
        "loglik": estimate.loglik,
        "objective": selection.objective if selection else estimate.loglik,
        "subjects": len(outcome),
        "dropped": sample.dropped,
        "events": dict(zip(TRANSITIONS, outcome.events.tolist(), strict=True)),
        "first_entry": outcome.entry.min(),
        "last_entry": outcome.entry.max(),
        "last_time": outcome.time.max(),
        "warnings": notes,
        "covariates": [one for one in sample.covariates if used.intersection(one.terms)],
        "baseline": baseline_record(estimate.baseline),
        "transitions": transitions,
        "covariance": estimate.covariance.tolist() if known else None,
    }
    return Model(Record.model_validate(content))
