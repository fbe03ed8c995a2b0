"""A stored method in words, built from the settings that it ran with."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from pkgutil import resolve_name
from typing import Any

from simstudy.cohort.outcome import TRANSITIONS
from simstudy.errors import InputError
from simstudy.methods import by_covariate
from simstudy.methods.built_in import RegCox, method_settings
from simstudy.model.penalties import PenaltyFamily
from simstudy.model.search.criteria import Criterion
from simstudy.plugins.spec import is_description
from simstudy.released import current_target
from simstudy.report.naming import value_text
from simstudy.report.published.settings import is_builtin
from simstudy.report.tables.numbers import listed
from simstudy.simulate.design import Design

_FAMILIES = {
    "mspline": "M-splines",
    "piecewise": "piecewise constant",
    "weibull": "Weibull",
    "gompertz": "Gompertz",
}
_MOST_NAMED = 12


def method_text(method: Mapping[str, Any], design: Design | None = None) -> str:
    """What the method does. With its `design`, also which covariates it fits."""
    estimator = _estimator(method)
    if estimator is None:
        code = method["target"].removeprefix("__main__.")
        settings = settings_text(method)
        origin = "Defined" if is_builtin(method) else "Defined by the user,"
        return f"{origin} in {code}" + (f", with {listed(settings)}." if settings else ".")
    return " ".join([estimator.describe(), *_details(estimator, design)])


def settings_text(method: Mapping[str, Any]) -> list[str]:
    """Each setting that has a value, as it is typed. A user's object goes by its class."""
    texts = []
    for key, value in method.get("settings", {}).items():
        if is_description(value):
            own = (f"{k}={value_text(v)}" for k, v in value.items() if not k.startswith("_"))
            value = f"{value['_target_'].rpartition('.')[2]}({', '.join(own)})"
        texts += [] if value is None else [f"{key}={value_text(value)}"]
    return texts


def baseline_text(cells: Sequence[Mapping[str, Any]]) -> str:
    """The baselines that the built-in methods fit; `cells` are their stored settings."""
    families, has_cox = [], False
    for cell in cells:
        estimator, baseline = _estimator(cell["method"]), cell["baseline"]
        has_cox |= isinstance(estimator, RegCox)
        if estimator is not None and not isinstance(estimator, RegCox):
            knots = listed(f"{knot:.4g}" for knot in baseline.get("knots") or ())
            name = _FAMILIES.get(baseline["name"], f"the user's {baseline['name']}")
            families.append(name + (f" with knots at {knots}" if knots else ""))
    if not families:
        return ""
    but = ", but for the Cox models, which leave them unspecified" * has_cox
    return f"The fitted baseline intensities are {', or '.join(dict.fromkeys(families))}{but}."


def _estimator(method: Mapping[str, Any]) -> Any:
    """The built-in object that ran, or None. A report never runs a user's code."""
    if not is_builtin(method):
        return None
    usual = method_settings(method["name"])
    target = method["target"] if method["target"].startswith("simstudy.") else usual["_target_"]
    settings = dict(method.get("settings", {}))
    for key, kind in {"penalty": PenaltyFamily, "criterion": Criterion}.items():
        if isinstance(settings.get(key), Mapping):  # a stand-in, which has only the user's name
            name = settings[key]["_target_"].rpartition(".")[2]
            settings[key] = type(name, (kind,), {"score": None, "mix": None})()
    try:
        with warnings.catch_warnings(action="ignore"):  # the run has warned of idle settings
            estimator = resolve_name(current_target(target))(**settings)
    except (InputError, TypeError, AttributeError, ImportError):  # stored by another version
        return None
    return estimator if hasattr(estimator, "describe") else None


def _details(estimator: Any, design: Design | None) -> Iterator[str]:
    """What `describe` leaves out: the values and names that the settings list."""
    names, target = (design.names, design.target_position) if design else ((), None)
    selects = getattr(estimator, "penalty", None) != "none"
    if (lambdas := getattr(estimator, "lambdas", None)) is not None:
        yield f"Lambda is {listed(f'{value:g}' for value in lambdas)}."
    covariates = getattr(estimator, "covariates", None)
    role = "chooses among" if selects else "adjusts for" if target else "fits"
    if covariates is not None:
        lists = by_covariate.listed(covariates, "covariates", 1)
        rest = None not in lists and len(lists) < len(TRANSITIONS)
        yield f"It {role} {_named(lists, names)}{'; elsewhere, all covariates' * rest}."
    elif target and not selects:
        others = {name: 1.0 for column, name in enumerate(names) if column != target[1]}
        yield f"It {role} {_named({None: others}, names)}."
    if kept := getattr(estimator, "unpenalized", None):
        yield f"Unpenalized: {_named(by_covariate.listed(kept, 'unpenalized', 0), names)}."
    if factors := getattr(estimator, "factors", None):
        values = by_covariate.multipliers(factors, "factors")
        yield f"Penalty factors: {_named(values, names, with_values=True)}."
    if target and selects:
        yield "The target is always kept."


def _named(values: by_covariate.Values, names: Sequence[str], with_values: bool = False) -> str:
    """Such as "x2 and x3; x4 on 0->1"."""
    parts = []
    for transition, own in values.items():
        texts = []
        for name, value in list(own.items())[:_MOST_NAMED]:
            is_number = name not in names and str(name).isdecimal() and int(name) <= len(names)
            texts.append(
                f"{names[int(name) - 1] if is_number else name}" + f" ({value:g})" * with_values
            )
        texts += [f"{len(own) - _MOST_NAMED:,} more"] * (len(own) > _MOST_NAMED)
        if texts or not with_values:
            where = f" on {transition}" if transition else ""
            parts.append((listed(texts) or "no other covariate") + where)
    return "; ".join(parts)
