"""A function in an R script as a method: the contract of `estimators.contract`, in R's terms."""

import itertools
import weakref
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

from simstudy.arrays import Floats
from simstudy.clock import off_the_clock
from simstudy.cohort.outcome import Outcome
from simstudy.errors import InputError
from simstudy.estimators.contract import MethodResult, TrainingSample
from simstudy.measures.fits import ContractError
from simstudy.plugins.r.session import RError, RSession, session_for
from simstudy.plugins.spec import PluginSpec

OUTCOME = ("entry", "left", "right", "ill", "time", "dead")
_SINGLE = {"converged": bool, "message": str, "mix": float}
_FITS = itertools.count(1)


class RMethod:
    """Making one starts R if need be, and sources the script afresh.

    Beside the data and its settings, the function gets only what it has an argument for.
    """

    def __init__(self, spec: PluginSpec, function: str) -> None:
        with off_the_clock():
            self._function, self._session = function, session_for(spec.plugin)
            try:
                first, *self._arguments = self._session.load(function) or [""]
            except RError as error:
                raise InputError(f"cannot load {spec.target}: {error}") from None
        if not first:
            raise InputError(f"{function} must take the data as its first argument")
        self._files = {name: self._session.copy_of(name) for name in spec.data_files}
        self._settings = {
            key: self._files.get(value, value) if isinstance(value, str) else value
            for key, value in spec.settings.items()
        }
        self._by_name = _passed_by_name(self._settings, self._arguments, function)
        self.needs_true_times = "true_outcome" in self._arguments
        self.needs_true_effects = "true_effects" in self._arguments

    def __call__(self, sample: TrainingSample) -> MethodResult:
        covariates, seed = _covariate_frame(sample.covariates), int(sample.rng.integers(2**31))
        offered = {
            "seed": seed,
            "settings": self._settings,
            "data_files": list(self._files.values()),
            "start": sample.start,
            "knots": getattr(sample.baseline, "knots", None),
            "true_outcome": sample.true_outcome and _outcome_frame(sample.true_outcome),
            "true_effects": sample.true_effects,
        }
        wanted = {name: value for name, value in offered.items() if name in self._arguments}
        predict = _Predictor(self._session)
        result = self._session.ask(
            "fit",
            name=self._function,
            data=pd.concat([_outcome_frame(sample.outcome), covariates], axis=1),
            arguments=wanted | self._by_name,
            covariates=list(covariates),
            seed=seed,
            id=predict.id,
        )
        return _as_result(result, predict)


class _Predictor:
    """R keeps a fit's `predict` for as long as this object lives."""

    def __init__(self, session: RSession) -> None:
        self._session, self.id = session, next(_FITS)
        weakref.finalize(self, session.forgotten.append, self.id)

    def __call__(self, covariates: Floats, times: Floats) -> Floats:
        frame = _covariate_frame(covariates)
        times = np.full(len(frame), times, float)
        predicted = self._session.ask("predict", id=self.id, covariates=frame, times=times)
        return _numbers(predicted, "what predict gives")


def _passed_by_name(
    settings: Mapping[str, Any], arguments: list[str], function: str
) -> dict[str, Any]:
    """A setting needs an argument of its name, or else `settings` or `...`, which take any."""
    named = {key: value for key, value in settings.items() if key in arguments}
    if "settings" in arguments:
        return named
    if "..." not in arguments and (unknown := settings.keys() - named):
        accepted = ", ".join(arguments) or "only the data"
        raise InputError(f"{min(unknown)} is not a setting; {function} takes {accepted}")
    return dict(settings)


def _outcome_frame(outcome: Outcome) -> pd.DataFrame:
    return pd.DataFrame({name: getattr(outcome, name) for name in OUTCOME})


def _covariate_frame(covariates: Floats) -> pd.DataFrame:
    return pd.DataFrame(np.asarray(covariates, float)).rename(columns=lambda j: f"x{j + 1}")


def _as_result(result: Any, predict: _Predictor) -> MethodResult:
    """R's list, in which every vector has become a list, as a `MethodResult`."""
    if not isinstance(result, dict):
        raise ContractError(f"the function must return a named list, and not this {result[0]}")
    result = {name: value for name, value in result.items() if value not in (None, [])}
    known = [field.name for field in fields(MethodResult)]
    if unknown := result.keys() - known:
        raise ContractError(f"the list has {min(unknown)!r}, which is none of {', '.join(known)}")
    if "selected" not in result or result.pop("predict", None) != ["function"]:
        raise ContractError("the list needs selected, and a function called predict")
    return MethodResult(predict=predict, **{name: _field(name, v) for name, v in result.items()})


def _field(name: str, value: Any) -> Any:
    if name == "message":
        return "; ".join(map(str, value))
    if name in _SINGLE:
        return _SINGLE[name](_number(value, name))
    if not isinstance(value, dict):
        raise ContractError(f'{name} should be a list by transition, as in list("0->1" = ...)')
    convert = _number if name == "lambdas" else _numbers
    return {key: convert(v, f'{name}[["{key}"]]') for key, v in value.items() if v is not None}


def _numbers(value: Any, name: str) -> Floats:
    if not isinstance(value, list) or not all(isinstance(item, int | float) for item in value):
        raise ContractError(f"{name} should be a numeric or logical vector")
    return np.array(value, float)


def _number(value: Any, name: str) -> float:
    if (values := _numbers(value, name)).shape != (1,) or np.isnan(values[0]):
        raise ContractError(f"{name} should be one value that is not NA")
    return float(values[0])
