"""Simulation studies of variable selection in illness-death models with interval-censored onset.

Each name is imported when it is first used, so that `import simstudy` is quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from simstudy import compat

if TYPE_CHECKING:
    from simstudy.analysis._comparison import compare
    from simstudy.analysis._validation import validate
    from simstudy.analysis.fitting import fit
    from simstudy.analysis.result import Fit
    from simstudy.analysis.saved import Model, load_model
    from simstudy.analysis.stability import bootstrap
    from simstudy.api._planning import StudyPlan, plan
    from simstudy.api.debugging import check, replay
    from simstudy.api.drawing import draw
    from simstudy.api.running import run
    from simstudy.api.study import Study, load
    from simstudy.cohort.columns import Columns
    from simstudy.cohort.covariates.choice import Covariates
    from simstudy.cohort.readers.any_format import read_table
    from simstudy.cohort.rows import DataWarning
    from simstudy.errors import IdleSettingWarning, InputError
    from simstudy.estimators.contract import MethodResult, TrainingSample
    from simstudy.estimators.estimator import Estimator
    from simstudy.estimators.methods import RegIdmIct
    from simstudy.estimators.penalty import Penalty
    from simstudy.measures.scores import Truth
    from simstudy.model.baselines._parametric import ParametricBaseline
    from simstudy.model.penalties import PenaltyFamily
    from simstudy.model.search.criteria import Candidate, Criterion, InformationCriterion
    from simstudy.report.cohort.folder import write_report
    from simstudy.simulate.generators.population import Population

__version__ = "0.2.0"

_HOMES = {
    "Candidate": "model.search.criteria",
    "Columns": "cohort.columns",
    "Covariates": "cohort.covariates.choice",
    "Criterion": "model.search.criteria",
    "DataWarning": "cohort.rows",
    "Estimator": "estimators.estimator",
    "Fit": "analysis.result",
    "IdleSettingWarning": "errors",
    "InformationCriterion": "model.search.criteria",
    "InputError": "errors",
    "MethodResult": "estimators.contract",
    "Model": "analysis.saved",
    "ParametricBaseline": "model.baselines._parametric",
    "Penalty": "estimators.penalty",
    "PenaltyFamily": "model.penalties",
    "Population": "simulate.generators.population",
    "RegIdmIct": "estimators.methods",
    "Study": "api.study",
    "StudyPlan": "api._planning",
    "TrainingSample": "estimators.contract",
    "Truth": "measures.scores",
    "bootstrap": "analysis.stability",
    "check": "api.debugging",
    "compare": "analysis._comparison",
    "draw": "api.drawing",
    "fit": "analysis.fitting",
    "load": "api.study",
    "load_model": "analysis.saved",
    "plan": "api._planning",
    "read_table": "cohort.readers.any_format",
    "replay": "api.debugging",
    "run": "api.running",
    "validate": "analysis._validation",
    "write_report": "report.cohort.folder",
}
__all__ = [
    "Candidate",
    "Columns",
    "Covariates",
    "Criterion",
    "DataWarning",
    "Estimator",
    "Fit",
    "IdleSettingWarning",
    "InformationCriterion",
    "InputError",
    "MethodResult",
    "Model",
    "ParametricBaseline",
    "Penalty",
    "PenaltyFamily",
    "Population",
    "RegIdmIct",
    "Study",
    "StudyPlan",
    "TrainingSample",
    "Truth",
    "bootstrap",
    "check",
    "compare",
    "draw",
    "fit",
    "load",
    "load_model",
    "plan",
    "read_table",
    "replay",
    "run",
    "validate",
    "write_report",
]

compat.install()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'simstudy' has no attribute {name!r}")
    return getattr(import_module(f"simstudy.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
