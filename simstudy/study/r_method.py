"""A function in an R script as a method: the contract of `estimators.contract`, in R's terms."""

import itertools
import weakref
from collections.abc import Mapping
from dataclasses import fields
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from simstudy.arrays import Floats
from simstudy.clock import off_the_clock
from simstudy.cohort.outcome import Outcome
from simstudy.errors import InputError
from simstudy.measures.fits import ContractError, in_column_order, listed_names
from simstudy.methods.contract import MethodResult, TrainingSample
from simstudy.plugins.r import RError, RSession, session_for
from simstudy.plugins.spec import PluginSpec

OUTCOME = ("entry", "left", "right", "ill", "time", "dead")
_SINGLE = {"converged": bool, "message": str, "mix": float}
_NAMED_VECTOR = {"labels", "values"}  # as serve.R sends one
_FITS = itertools.count(1)


class RMethod:
    """Making one starts R if need be, and sources the script afresh.

    Beside the data and its settings, the function gets only what it has an argument for.
    """

    def __init__(self, spec: PluginSpec, function: str) -> None:
        with off_the_clock():
            self._function, self._session = function, session_for(spec.plugin)
            try:
                signature = self._session.signature(function)
            except RError as error:
                raise InputError(f"cannot load {spec.target}: {error}") from None
        first, *self._arguments = signature["arguments"] or [""]
        self._unset = set(signature["unset"]) - {first}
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
        # With a default of its own, an argument of one of these names means something else.
        further = {"names": _names, "target": _target, "visits": lambda sample: sample.visits}
        wanted |= {name: get(sample) for name, get in further.items() if name in self._unset}
        fit = _FitInR(self._session)
        result = self._session.ask(
            "fit",
            name=self._function,
            data=pd.concat([_outcome_frame(sample.outcome), covariates], axis=1),
            arguments=wanted | self._by_name,
            seed=seed,
            id=fit.id,
        )
        return _as_result(result, fit, list(covariates))


def _names(sample: TrainingSample) -> list[str]:
    return list(sample.names)


def _target(sample: TrainingSample) -> dict[str, Any] | None:
    if sample.target is None:
        return None
    transition, column = sample.target
    return {"transition": transition, "covariate": f"x{column + 1}", "column": column + 1}


class _FitInR:
    """R keeps a fit's `predict` and `states` for as long as this object lives."""

    def __init__(self, session: RSession) -> None:
        self._session, self.id = session, next(_FITS)
        weakref.finalize(self, session.forgotten.append, self.id)

    def predict(self, covariates: Floats, times: Floats) -> Floats:
        return _numbers(self._call("predict", covariates, times), "what predict gives")

    def states(self, covariates: Floats, times: Floats) -> dict[str, Floats]:
        if not isinstance(states := self._call("states", covariates, times), dict):
            raise ContractError("states should give a named list or a data frame")
        return {name: _numbers(values, f"{name} of states") for name, values in states.items()}

    def _call(self, name: str, covariates: Floats, times: Floats) -> Any:
        frame = _covariate_frame(covariates)
        times = np.full(len(frame), times, float)
        return self._session.ask("predict", id=self.id, name=name, covariates=frame, times=times)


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


def _as_result(result: Any, fit: _FitInR, columns: list[str]) -> MethodResult:
    """R's list, in which every vector has become a list, as a `MethodResult`."""
    if not isinstance(result, dict):
        raise ContractError(f"the function must return a named list, and not this {result[0]}")
    result = {name: value for name, value in result.items() if value not in (None, [])}
    known = [field.name for field in fields(MethodResult)]
    if unknown := result.keys() - known:
        raise ContractError(f"the list has {min(unknown)!r}, which is none of {', '.join(known)}")
    if not result.keys() & {"selected", "estimates"}:
        raise ContractError("the list needs selected or estimates")
    return MethodResult(**{name: _field(name, v, fit, columns) for name, v in result.items()})


def _field(name: str, value: Any, fit: _FitInR, columns: list[str]) -> Any:
    if name in ("predict", "states"):
        if value != ["function"]:
            raise ContractError(f"{name} should be a function of covariates and times")
        return getattr(fit, name)
    if name == "message":
        return "; ".join(map(str, value))
    if name in _SINGLE:
        return _SINGLE[name](_number(value, name))
    if not isinstance(value, dict) or value.keys() == _NAMED_VECTOR:
        raise ContractError(f'{name} should be a list by transition, as in list("0->1" = ...)')
    convert = _number if name == "lambdas" else partial(_by_covariate, columns=columns)
    return {key: convert(v, f'{name}[["{key}"]]') for key, v in value.items() if v is not None}


def _by_covariate(value: Any, name: str, columns: list[str]) -> Any:
    """A vector, with its labels if it has any. `columns` are the covariates' names in R."""
    if isinstance(value, dict) and value.keys() == _NAMED_VECTOR:
        labels, numbers = value["labels"], _numbers(value["values"], name)
    elif name.startswith("selected") and listed_names(value) is not None:
        labels, numbers = value, np.ones(len(value))
    else:
        return _numbers(value, name)
    if set(labels) <= set(columns) and len(set(labels)) == len(labels):
        missing = 0.0 if name.startswith("selected") else np.nan
        return in_column_order(pd.Series(numbers, labels), columns, missing)
    return pd.Series(numbers, labels)


def _numbers(value: Any, name: str) -> Floats:
    if not isinstance(value, list) or not all(isinstance(item, int | float) for item in value):
        raise ContractError(f"{name} should be a numeric or logical vector")
    return np.array(value, float)


def _number(value: Any, name: str) -> float:
    if (values := _numbers(value, name)).shape != (1,) or np.isnan(values[0]):
        raise ContractError(f"{name} should be one value that is not NA")
    return float(values[0])
