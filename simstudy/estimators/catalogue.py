"""The built-in methods by name. conf/method/ defines them, for a study and for `fit` alike."""

from pkgutil import resolve_name
from typing import Any

from simstudy.errors import InputError
from simstudy.estimators.estimator import Estimator
from simstudy.settings import CONF, checked, one_of, read_conf

# Those that need only a real cohort's data, and model all three transitions.
_PENALIZED = ("reg", "relaxed", "pruned", "adaptive", "mcp", "split", "conditional", "onset")
_SHRINKING = ("averaged", "cv_lasso")
COHORT_METHODS = (*(f"{name}_idm_ict" for name in (*_PENALIZED, *_SHRINKING)), "idm_ict")


def method_settings(name: str, grid: Any = None) -> dict[str, Any]:
    """The content of conf/method/<name>.yaml, with what it inherits and the study's `grid`."""
    if not (CONF / "method" / f"{name}.yaml").is_file():
        raise InputError(f"unknown method {name!r}")
    own = read_conf(f"method/{name}")
    inherited: dict[str, Any] = {}
    for parent in own.pop("defaults", []):
        inherited |= {} if parent == "_self_" else method_settings(parent, grid)
    return inherited | {key: grid if value == "${grid}" else value for key, value in own.items()}


def cohort_estimator(name: str, **changes: Any) -> Estimator:
    """The estimator of one of `COHORT_METHODS`, with some of its settings changed."""
    settings = method_settings(checked(one_of(*COHORT_METHODS), name, "method"))
    del settings["label"]
    return resolve_name(settings.pop("_target_"))(**settings | changes)
