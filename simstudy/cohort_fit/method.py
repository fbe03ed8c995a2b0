"""From the arguments of `fit` to the estimator that a study would build from the same settings."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, fields, replace
from functools import partial
from pkgutil import resolve_name
from typing import Any, NamedTuple

from simstudy.errors import InputError
from simstudy.methods.built_in import COHORT_METHODS, AveragedIdmIct, RegIdmIct, method_settings
from simstudy.methods.estimator import Estimator, idle_settings
from simstudy.model.penalties import PenaltyFamily
from simstudy.model.problems import Problem
from simstudy.model.search.paths import Search
from simstudy.model.search.selection import Selection
from simstudy.settings import InFit, build_inheriting, checked, declared, marker, one_of

# The name that `fit` has for each field of an estimator, and those settings under these names.
_FIELDS = declared(AveragedIdmIct)
NAMES_IN_FIT = {
    name: in_fit
    for name, setting in _FIELDS.items()
    if (in_fit := (marker(setting.annotation, InFit) or InFit(name)).name)
}
ESTIMATOR_SETTINGS = {in_fit: _FIELDS[name] for name, in_fit in NAMES_IN_FIT.items()}
_ONLY_FOR_A_STUDY = ("problem", "predictor", "__call__")


@dataclass(frozen=True)
class Penalty:
    """Changes to a method's penalty. A setting left at None stays as the method has it.

    Attributes:
        name: none, lasso, ridge, elastic_net, mcp or scad; or a `PenaltyFamily`.
        mix: The share of the L1 (or concave) part: one value, or several to search.
            By default 0.25, 0.5, 0.75 and 1 for the paper's elastic net, and 1 for mcp and scad.
        lambdas: One value, or one for each transition, in place of a search.
        grid: `(low, high)` for equidistant lambdas, in place of log-spaced ones.
        n_lambdas: How many lambdas are tried for each transition alone (20).
        keep: How many of each transition's best are crossed in joint fits (3).
        gamma: The concavity of mcp (3) and scad (3.7).
        exhaustive: Solve every point of the search exactly, and not only those that might win.
        factors: Multipliers of covariates' penalties: `{"age": 0.5}`, or `{"0->1": {"age": 0.5}}`.

    Examples:
        >>> import simstudy
        >>> simstudy.Penalty("mcp", gamma=4).estimator().mixes
        (1.0,)
    """

    name: str | PenaltyFamily = "elastic_net"
    mix: float | Sequence[float] | None = None
    lambdas: float | Sequence[float] | None = None
    grid: Sequence[float] | None = None
    n_lambdas: int | None = None
    keep: int | None = None
    gamma: float | None = None
    exhaustive: bool | None = None
    factors: Mapping[str, Any] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        _built(Estimator, {}, _changes(_grouped("penalty", vars(self))))

    def estimator(self, method: str = "reg_idm_ict", intervals: str = "refit") -> Estimator:
        """That method's estimator with this penalty.

        Args:
            method: The name of a built-in method.
            intervals: Their kind; refit keeps the method's own.

        Returns:
            The estimator.
        """
        estimator = choose_estimator(method, self, {}).estimator
        return estimator if intervals == "refit" else replace(estimator, intervals=intervals)

    @property
    def search(self) -> Search:
        """The penalties that the paper's method would try."""
        return self.estimator().search()

    def select(self, problem: Problem) -> Selection:
        """Search a model by the paper's method.

        Args:
            problem: A model of `simstudy.model.problems`.

        Returns:
            The penalized fit of least BIC.
        """
        return self.estimator().choose(problem)


class ChosenMethod(NamedTuple):
    """The estimator of a fit, with its name, its label, and the penalty as it was asked for."""

    estimator: Estimator
    method: str
    label: str
    penalty: Penalty


def choose_estimator(method: Any, penalty: Any, settings: Mapping[str, Any]) -> ChosenMethod:
    """`method` and `penalty` are each a name or an object, or a mapping with that as its "name".

    `settings` are the estimator's others. Those that are None stay as the method has them.
    """
    of_method = dict(method) if isinstance(method, Mapping) else {"name": method}
    method = of_method.pop("name", "reg_idm_ict")
    of_penalty = vars(penalty) if isinstance(penalty, Penalty) else penalty
    of_penalty = of_penalty if isinstance(of_penalty, Mapping) else {"name": penalty}
    changes = _changes(
        {**settings, **_grouped("method", of_method), **_grouped("penalty", of_penalty)}
    )
    penalty = Penalty(**{key: of_penalty[key] for key in declared(Penalty) if key in of_penalty})

    make: Callable[..., Estimator]
    if isinstance(method, Estimator) or callable(method):
        estimator = _users_estimator(method)
        kind, name = type(estimator), type(estimator).__name__
        label = getattr(estimator, "label", name)
        if not changes:
            return ChosenMethod(estimator, name, label, penalty)
        make = partial(replace, estimator)
        inherited = {f.name: getattr(estimator, f.name) for f in fields(estimator) if f.init}
    else:
        inherited = method_settings(name := checked(one_of(*COHORT_METHODS), method, "method"))
        label, make = inherited.pop("label"), (kind := resolve_name(inherited.pop("_target_")))
    if unknown := changes.keys() - declared(kind).keys():
        raise InputError(f"{min(unknown)} does not apply to {name}.")
    return ChosenMethod(_built(make, inherited, changes), name, label, penalty)


def as_in_fit(estimator: Estimator, intervals: str, variance: str, restarts: bool) -> Estimator:
    """With the settings whose defaults in `fit` differ from a study's, wherever they apply.

    The default `intervals` leave a method that splits as it is.
    """
    changes = {"intervals": intervals, "variance": variance, "restarts": restarts}
    if estimator.penalty == "none" or "intervals" in estimator.inapplicable:
        if intervals == "split":
            replace(estimator, intervals=intervals)  # which says why it cannot be
        del changes["intervals"]
    elif intervals == "conditional" and estimator.intervals == "split":
        del changes["intervals"]
    return changed(
        estimator, **{k: v for k, v in changes.items() if k not in estimator.inapplicable}
    )


def changed(estimator: Estimator, **changes: Any) -> Estimator:
    """A copy with other settings. Unlike `replace`, it suits a class with its own `__init__`."""
    estimator = copy(estimator)
    vars(estimator).update(changes)
    return estimator


def _grouped(group: str, settings: Mapping[str, Any]) -> dict[str, Any]:
    """The settings of the group `penalty` or `method` by their full names."""
    known = [key.partition(".")[2] for key in ESTIMATOR_SETTINGS if key.startswith(f"{group}.")]
    if unknown := [key for key in settings if key not in known]:
        raise InputError(f"{group}.{unknown[0]} is not a setting. There are {', '.join(known)}.")
    return {f"{group}.{key}": value for key, value in settings.items()}


def _changes(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The estimator's fields that these settings of `fit` change."""
    changes = {
        name: settings[key] for name, key in NAMES_IN_FIT.items() if settings.get(key) is not None
    }
    # The paper's penalty is the default of `fit`, and leaves a method its own.
    if (penalty := settings.get("penalty.name", Penalty.name)) == Penalty.name:
        return {name: value for name, value in changes.items() if name != "penalty"}
    return ({"mixes": 1} if penalty in ("mcp", "scad") else {}) | changes | {"penalty": penalty}


def _built(
    make: Callable[..., Estimator], inherited: dict[str, Any], changes: dict[str, Any]
) -> Estimator:
    """The estimator, in which each change has an effect. An error names settings as `fit` does."""
    try:
        estimator = build_inheriting(make, inherited | changes, inherited.keys() - changes.keys())
        for name, sentence in idle_settings(estimator).items():
            if name in changes and name != "penalty":
                raise InputError(sentence)
    except InputError as error:
        word, _, rest = str(error).partition(" ")
        name, dot, entry = word.partition(".")
        in_fit = NAMES_IN_FIT.get(name, name).removesuffix(".name")
        raise InputError(f"{in_fit}{dot}{entry} {rest}") from None
    return estimator


def _users_estimator(method: Any) -> Estimator:
    """An estimator, or its class, if `fit` can honour all that it has changed."""
    if inspect.isclass(method) and issubclass(method, Estimator):
        method = method()
    if not isinstance(method, Estimator):
        raise InputError(
            "method must be a name, or an estimator such as a subclass of simstudy.RegIdmIct. A "
            "plain function serves only in a study: it gives no model to save or predict from."
        )
    name = type(method).__name__
    for step in _ONLY_FOR_A_STUDY if isinstance(method, RegIdmIct) else ():
        if getattr(type(method), step) is not getattr(RegIdmIct, step):
            raise InputError(
                f"{name} has its own `{step}`, which only a study calls. `fit` builds the "
                "illness-death model itself. It calls `analyse`, `estimate`, `choose` and `search`."
            )
    for setting in ("covariates", "formula"):
        if getattr(method, setting, None) is not None:
            raise InputError(f"Give {setting} to `fit`, and not to {name}.")
    return method
