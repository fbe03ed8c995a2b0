"""simstudy's classes and functions as the ids of stored fits know them.

A script's method is hashed together with all that it uses. Its id would change whenever one of
simstudy's classes moved or gained a field, so each is hashed as it was released.
"""

import dataclasses
from copy import copy
from types import FunctionType
from typing import Any

_MODULES = {
    "Candidate": "simstudy.model.search.criteria",
    "Columns": "simstudy.cohort.columns",
    "Covariates": "simstudy.cohort.choice",
    "Criterion": "simstudy.model.search.criteria",
    "DataWarning": "simstudy.cohort.rows",
    "Estimator": "simstudy.estimators.estimator",
    "Fit": "simstudy.analysis.result",
    "IdleSettingWarning": "simstudy.errors",
    "InformationCriterion": "simstudy.model.search.criteria",
    "InputError": "simstudy.errors",
    "MethodResult": "simstudy.estimators.contract",
    "Model": "simstudy.analysis.saved",
    "Outcome": "simstudy.cohort.outcome",
    "ParametricBaseline": "simstudy.model.baselines._parametric",
    "Penalty": "simstudy.estimators.penalty",
    "PenaltyFamily": "simstudy.model.penalties",
    "Periods": "simstudy.cohort.periods",
    "Population": "simstudy.simulate.population",
    "RegIdmIct": "simstudy.estimators.methods",
    "Study": "simstudy.api.study",
    "StudyPlan": "simstudy.api._planning",
    "TrainingSample": "simstudy.estimators.contract",
    "Truth": "simstudy.measures.scores",
    "bootstrap": "simstudy.analysis.stability",
    "check": "simstudy.api.debugging",
    "compare": "simstudy.analysis._comparison",
    "draw": "simstudy.api.drawing",
    "fit": "simstudy.analysis.fitting",
    "load": "simstudy.api.study",
    "load_model": "simstudy.analysis.saved",
    "plan": "simstudy.api._planning",
    "read_table": "simstudy.cohort.files",
    "replay": "simstudy.api.debugging",
    "run": "simstudy.api.running",
    "validate": "simstudy.analysis._validation",
    "write_report": "simstudy.report.cohort.folder",
}
_FIELDS = {
    "Columns": ["left", "right", "ill", "time", "dead", "entry", "origin", "id", "state"],
    "Covariates": [
        "use",
        "by_transition",
        "exclude",
        "unpenalized",
        "categorical",
        "reference",
        "formula",
        "formula_by_transition",
    ],
    "Estimator": [
        "penalty",
        "mixes",
        "grid",
        "n_lambdas",
        "keep",
        "gamma",
        "solver",
        "lambdas",
        "exhaustive",
        "adaptive",
        "relax",
        "forward",
        "ebic_gamma",
        "intervals",
    ],
    "Fit": [
        "sample",
        "penalty",
        "analyses",
        "window",
        "warnings",
        "method",
        "adequacy",
        "intake",
        "data",
    ],
    "MethodResult": [
        "selected",
        "predict",
        "estimates",
        "standard_errors",
        "lower",
        "upper",
        "converged",
        "message",
        "mix",
        "lambdas",
    ],
    "Model": ["record"],
    "Outcome": ["entry", "left", "right", "ill", "time", "dead"],
    "Penalty": ["name", "mix", "lambdas", "grid", "n_lambdas", "keep", "gamma", "exhaustive"],
    "Periods": ["subject", "start"],
    "Population": [
        "covariates",
        "events",
        "effects",
        "end",
        "visits",
        "entry",
        "censoring",
        "illness_probability",
        "truth_draws",
        "description",
    ],
    "RegIdmIct": [
        "penalty",
        "mixes",
        "grid",
        "n_lambdas",
        "keep",
        "gamma",
        "solver",
        "lambdas",
        "exhaustive",
        "adaptive",
        "relax",
        "forward",
        "ebic_gamma",
        "intervals",
        "clock",
    ],
    "Study": ["output", "results", "options"],
    "TrainingSample": [
        "outcome",
        "covariates",
        "baseline",
        "rng",
        "true_outcome",
        "true_effects",
        "start",
    ],
    "Truth": ["effects", "start", "end", "probability", "at_exit", "variance"],
}
_METHODS = {
    **dict.fromkeys(("RegIdmIct", "RegIdmTt", "RegPhm", "RegCox", "OracleIdmIct"), "study.methods"),
    **dict.fromkeys(("RelaxedIdmIct", "AdaptiveIdmIct"), "study.additions"),
    **dict.fromkeys(("AveragedIdmIct", "CvLassoIdmIct"), "estimators.shrinkage"),
}
_GENERATED = ("__init__", "__repr__", "__eq__", "__hash__", "__setattr__", "__delattr__")
_OPTIONS = ("init", "repr", "eq", "order", "unsafe_hash", "frozen")
_ONCE_REQUIRED = {"MethodResult": ("selected", "predict")}  # fields that have gained a default


def released_name(value: Any) -> list[str]:
    """The module and qualified name of an installed class or function."""
    module, name = value.__module__, value.__qualname__
    if module.startswith("simstudy."):
        module = _MODULES.get(name.partition(".")[0], module)
    return [module, name]


def released_target(target: str) -> str:
    """The name of a built-in method's class that ids and manifests use."""
    name = target.rpartition(".")[2]
    is_built_in = target.startswith("simstudy.") and name in _METHODS
    return f"simstudy.{_METHODS[name]}.{name}" if is_built_in else target


def current_target(target: str) -> str:
    """Where the class that a stored target names is now."""
    name = target.rpartition(".")[2]
    is_built_in = target.startswith("simstudy.") and name in _METHODS
    return f"simstudy.methods.built_in.{name}" if is_built_in else target


def released_state(value: Any, state: Any) -> Any:
    """An object's pickled state, without the later fields that are at their defaults."""
    later = _later_fields(type(value))
    if not later or not isinstance(state, dict):
        return state
    if "__dict__" in state:  # as pydantic pickles it
        return state | {"__dict__": released_state(value, state["__dict__"])}
    return {k: v for k, v in state.items() if k not in later or repr(v) != repr(later[k])}


def released_members(cls: type) -> dict[str, Any]:
    """A user's class's members. A dataclass's methods are generated without the later fields."""
    members = dict(vars(cls))
    later = _later_fields(cls).keys() - members.get("__annotations__", {}).keys()
    if not later or "__dataclass_fields__" not in members:
        return members
    fields = {k: field for k, field in members["__dataclass_fields__"].items() if k not in later}
    for base in cls.__mro__:
        for name in _ONCE_REQUIRED.get(base.__name__, ()):
            if base.__module__.startswith("simstudy.") and (
                fields[name] is vars(base)["__dataclass_fields__"][name]
            ):
                fields[name] = copy(fields[name])
                fields[name].default = fields[name].default_factory = dataclasses.MISSING
    options = members["__dataclass_params__"]
    inherited = {"__dataclass_fields__": fields, "__dataclass_params__": options}
    if hasattr(cls, "__post_init__"):
        inherited["__post_init__"] = cls.__post_init__
    twin = type(cls.__name__, (type("Base", (), inherited),), {"__module__": cls.__module__})
    dataclasses.dataclass(twin, **{name: getattr(options, name) for name in _OPTIONS})  # type: ignore[call-overload]
    for name in _GENERATED:
        own = getattr(members.get(name), "__wrapped__", members.get(name))
        if isinstance(own, FunctionType) and own.__code__.co_filename == "<string>":
            members[name] = generated = vars(twin)[name]
            for cell in generated.__closure__ or ():
                cell.cell_contents = cls if cell.cell_contents is twin else cell.cell_contents
    return members


def _later_fields(cls: type) -> dict[str, Any]:
    """The fields that simstudy's classes among its bases have gained, with their defaults."""
    later: dict[str, Any] = {}
    for base in cls.__mro__:
        if base.__module__.startswith("simstudy.") and (known := _FIELDS.get(base.__name__)):
            fields = getattr(base, "model_fields", {})
            if dataclasses.is_dataclass(base):
                fields = {field.name: field for field in dataclasses.fields(base)}
            later |= {k: _default(field) for k, field in fields.items() if k not in known}
    return later


def _default(field: Any) -> Any:
    return field.default_factory() if callable(field.default_factory) else field.default
