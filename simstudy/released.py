"""What stored studies need to know of earlier releases, so that they resume without a fit.

A cell's id hashes the `_target_` of its method. If the method comes from a script, the id also
hashes all of simstudy that it uses: classes and functions by module and name, and objects by their
fields. These tables freeze those names, so that code can move and classes can gain fields.
"""

import dataclasses
from copy import copy
from importlib import import_module
from types import FunctionType
from typing import Any

# Stored targets, each with the module that defines it. The keys are only ever compared.
TARGETS = {
    "simstudy.study.methods.OracleIdmIct": "simstudy.methods.built_in",
    "simstudy.study.methods.RegCox": "simstudy.methods.built_in",
    "simstudy.study.methods.RegIdmIct": "simstudy.methods.built_in",
    "simstudy.study.methods.RegIdmTt": "simstudy.methods.built_in",
    "simstudy.study.methods.RegPhm": "simstudy.methods.built_in",
    "simstudy.study.additions.AdaptiveIdmIct": "simstudy.methods.built_in",
    "simstudy.study.additions.RelaxedIdmIct": "simstudy.methods.built_in",
    "simstudy.estimators.shrinkage.AveragedIdmIct": "simstudy.methods.built_in",
    "simstudy.estimators.shrinkage.CvLassoIdmIct": "simstudy.methods.built_in",
    **{
        f"simstudy.measures.estimands.{name}": "simstudy.measures.estimands"
        for name in ("composite_ratio", "difference", "given", "log_ratio", "ratio")
    },
    "simstudy.measures.scores.auc": "simstudy.measures.scores",
    "simstudy.measures.scores.brier": "simstudy.measures.scores",
    "simstudy.measures.scores.calibration": "simstudy.measures.scores",
    "simstudy.measures.scores.msep": "simstudy.measures.scores",
}
_TARGETS_BY_NAME = {target.rpartition(".")[2]: target for target in TARGETS}

_ESTIMATOR = (
    "penalty mixes grid n_lambdas keep gamma solver lambdas exhaustive adaptive relax forward "
    "ebic_gamma intervals"
)
# By today's name: the path that ids hash, and then the fields that they always hash. Any other
# field counts only when it is not at its default. Rename a key with its class, add a line for a
# new public name, and never edit a value.
HASHED = {
    # The attributes of `simstudy`.
    "Candidate": "model.search.criteria.Candidate loglik size subjects events candidates mix "
    "lambdas alone",
    "Columns": "cohort.columns.Columns left right ill time dead entry origin id state",
    "Covariates": "cohort.choice.Covariates use by_transition exclude unpenalized categorical "
    "reference formula formula_by_transition",
    "Criterion": "model.search.criteria.Criterion",
    "DataWarning": "cohort.rows.DataWarning",
    "Estimator": f"estimators.estimator.Estimator {_ESTIMATOR}",
    "Fit": "analysis.result.Fit sample penalty analyses window warnings method adequacy intake "
    "data",
    "InformationCriterion": "model.search.criteria.InformationCriterion",
    "InputError": "errors.InputError",
    "LargeSample": "measures.estimands.LargeSample",
    "MethodResult": "estimators.contract.MethodResult selected predict estimates standard_errors"
    " lower upper converged message mix lambdas",
    "Model": "analysis.saved.Model record",
    "ParametricBaseline": "model.baselines._parametric.ParametricBaseline",
    "Penalty": "estimators.penalty.Penalty name mix lambdas grid n_lambdas keep gamma exhaustive",
    "PenaltyFamily": "model.penalties.PenaltyFamily",
    "Population": "simulate.population.Population covariates events effects end visits entry "
    "censoring illness_probability truth_draws description",
    "RegIdmIct": f"estimators.methods.RegIdmIct {_ESTIMATOR} clock",
    "Study": "api.study.Study output results options",
    "StudyPlan": "api._planning.StudyPlan output _summary _title",
    "Surface": "report.surfaces.Surface measure minus _parts _names",
    "TrainingSample": "estimators.contract.TrainingSample outcome covariates baseline rng "
    "true_outcome true_effects start",
    "Truth": "measures.scores.Truth effects start end probability at_exit variance",
    "bootstrap": "analysis.stability.bootstrap",
    "check": "api.debugging.check",
    "compare": "analysis._comparison.compare",
    "coxph": "model.first_event.coxph",
    "draw": "api.drawing.draw",
    "fit": "analysis.fitting.fit",
    "interval": "simulate.region.interval",
    "load": "api.study.load",
    "load_model": "analysis.saved.load_model",
    "merge": "api.study.merge",
    "plan": "api._planning.plan",
    "protocol": "api.running.protocol",
    "read_table": "cohort.files.read_table",
    "replay": "api.debugging.replay",
    "run": "api.running.run",
    "validate": "analysis._validation.validate",
    "write_report": "report.cohort.folder.write_report",
    # What the manual shows beside them.
    "Clock": "clock.Clock",
    "off_the_clock": "clock.off_the_clock",
    "Outcome": "cohort.outcome.Outcome entry left right ill time dead",
    "Periods": "cohort.periods.Periods subject start",
    "MSpline": "model.baselines.mspline.MSpline knots",
    "Piecewise": "model.baselines.piecewise.Piecewise knots",
    "Weibull": "model.baselines.weibull.Weibull reference",
    "Baseline": "model.baselines.base.Baseline",
    "illness_death": "model.problems.illness_death",
    "true_times": "model.problems.true_times",
    "cause_specific": "model.problems.cause_specific",
    "cox": "model.problems.cox",
    "refit": "model.refit.refit",
    "select": "model.search.select",
    "Search": "model.tuning.Search penalty mixes grid n_lambdas keep gamma solver exhaustive",
    "illness_probability": "model.prediction.illness_probability",
    "state_probabilities": "model.prediction.state_probabilities",
    # What the state of a `Model` reaches.
    "Record": "model.record.Record format_version method penalty intervals converged loglik "
    "objective subjects dropped events first_entry last_entry last_time warnings "
    "covariates baseline transitions covariance clock changing adequate encoding "
    "intake",
    "PenaltyRecord": "model.record.PenaltyRecord name mix lambdas",
    "TermRecord": "model.record.TermRecord coefficient center",
    "TransitionRecord": "model.record.TransitionRecord theta terms baseline",
    "BaselineSpec": "model.baselines.spec.BaselineSpec name knots placement reference",
    "CustomBaseline": "model.baselines._custom.CustomBaseline name family settings at cumulative"
    " code",
    "FamilyRecord": "model.families._record.FamilyRecord frailty sensitivity changes",
    "Change": "model.families._record.Change term time pivot",
    "Covariate": "cohort.encoding.Covariate name kind levels labels missing",
    "Derived": "cohort.terms.Derived expression state width",
    "Encoding": "cohort.terms.Encoding covariates derived products origin",
    "FileSettings": "cohort.intake.FileSettings encoding separator decimal table dates",
    "ImportSettings": "cohort.intake.Intake file reading covariates",
    "Codes": "cohort.reading.Codes ill dead healthy alive",
    "TableSettings": "cohort.reading.Reading columns layout codes missing missing_codes",
}
_GENERATED = ("__init__", "__repr__", "__eq__", "__hash__", "__setattr__", "__delattr__")
_DATACLASS_OPTIONS = ("init", "repr", "eq", "order", "unsafe_hash", "frozen")
_HASHED_WITHOUT_DEFAULT = {"MethodResult": ("selected", "predict")}


def stored_target(target: str) -> str:
    """The string by which ids know a `_target_`, whichever module of simstudy it names."""
    module, _, name = target.rpartition(".")
    return _TARGETS_BY_NAME.get(name, target) if module.startswith("simstudy.") else target


def load_target(target: str) -> Any:
    """The class or function that a stored target, or a YAML file's `_target_`, stands for."""
    module, _, name = target.rpartition(".")
    return getattr(import_module(TARGETS.get(stored_target(target), module)), name)


def hashed_name(value: Any) -> list[str]:
    """The module and qualified name by which ids know an installed class or function."""
    if not _is_ours(value):
        return [value.__module__, value.__qualname__]
    outer, dot, inner = value.__qualname__.partition(".")
    module, _, name = f"simstudy.{HASHED.get(outer, outer).split()[0]}".rpartition(".")
    return [module, name + dot + inner]


def hashed_state(value: Any, state: Any) -> Any:
    """An object's pickled state, without the added fields that are at their defaults."""
    added = _added_fields(type(value))
    if not added or not isinstance(state, dict):
        return state
    if "__dict__" in state:  # as pydantic pickles it
        return state | {"__dict__": hashed_state(value, state["__dict__"])}
    return {k: v for k, v in state.items() if k not in added or repr(v) != repr(added[k])}


def hashed_members(cls: type) -> dict[str, Any]:
    """The members of a user's class, as they would be had its bases gained no field.

    A dataclass's `__init__` and `__eq__` are generated from all its fields, the inherited ones
    too. So they are generated again, on a twin class that lacks the added fields.
    """
    members = dict(vars(cls))
    added = _added_fields(cls).keys() - members.get("__annotations__", {}).keys()
    if not added or "__dataclass_fields__" not in members:
        return members
    fields = {k: field for k, field in members["__dataclass_fields__"].items() if k not in added}
    for base in filter(_is_ours, cls.__mro__):
        for name in _HASHED_WITHOUT_DEFAULT.get(base.__name__, ()):
            if fields[name] is vars(base)["__dataclass_fields__"][name]:
                fields[name] = copy(fields[name])
                fields[name].default = fields[name].default_factory = dataclasses.MISSING
    options = members["__dataclass_params__"]
    inherited = {"__dataclass_fields__": fields, "__dataclass_params__": options}
    if hasattr(cls, "__post_init__"):
        inherited["__post_init__"] = cls.__post_init__
    twin = type(cls.__name__, (type("Base", (), inherited),), {"__module__": cls.__module__})
    dataclasses.dataclass(twin, **{name: getattr(options, name) for name in _DATACLASS_OPTIONS})  # type: ignore[call-overload]
    for name in _GENERATED:
        method = getattr(members.get(name), "__wrapped__", members.get(name))
        if isinstance(method, FunctionType) and method.__code__.co_filename == "<string>":
            members[name] = vars(twin)[name]
            for cell in members[name].__closure__ or ():
                cell.cell_contents = cls if cell.cell_contents is twin else cell.cell_contents
    return members


def _added_fields(cls: type) -> dict[str, Any]:
    """The fields that `HASHED` does not list for the class or its bases, with their defaults."""
    added: dict[str, Any] = {}
    for base in filter(_is_ours, cls.__mro__):
        if base.__name__ in HASHED:
            fields = getattr(base, "model_fields", {})
            if dataclasses.is_dataclass(base):
                fields = {field.name: field for field in dataclasses.fields(base)}
            listed = HASHED[base.__name__].split()[1:]
            added |= {k: _default(field) for k, field in fields.items() if k not in listed}
    return added


def _default(field: Any) -> Any:
    return field.default_factory() if callable(field.default_factory) else field.default


def _is_ours(value: Any) -> bool:
    return value.__module__.startswith("simstudy.")
