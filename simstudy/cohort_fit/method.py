"""From the arguments of `fit` to the estimator that a study would build from the same settings."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

from simstudy.errors import InputError
from simstudy.methods.built_in import RegIdmIct, cohort_estimator, method_settings
from simstudy.methods.estimator import Estimator, idle_settings, quietly
from simstudy.model.penalties import PenaltyFamily
from simstudy.model.problems import Problem
from simstudy.model.search.paths import Search
from simstudy.model.search.selection import Selection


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
        try:
            with quietly():
                idle = idle_settings(Estimator(**self._changes))
            if refused := self._changes.keys() & idle.keys():
                raise InputError(idle[min(refused)])
        except InputError as error:
            message = str(error).replace("mixes", "mix", 1)
            prefix = "" if message.startswith("penalty") else "penalty."
            raise InputError(prefix + message) from None

    @property
    def _changes(self) -> dict[str, Any]:
        changes = dict(vars(self))
        name, mix = changes.pop("name"), changes.pop("mix")
        changes["mixes"] = 1 if mix is None and name in ("mcp", "scad") else mix
        changes = {key: value for key, value in changes.items() if value is not None}
        return changes | ({} if name == Penalty.name else {"penalty": name})

    def estimator(self, method: str = "reg_idm_ict", intervals: str = "refit") -> Estimator:
        """That method's estimator with this penalty.

        Args:
            method: The name of a built-in method.
            intervals: Their kind; refit keeps the method's own.

        Returns:
            The estimator.
        """
        kind = {} if intervals == "refit" else {"intervals": intervals}
        return cohort_estimator(method, **self._changes, **kind)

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


_OF_THE_METHOD = ("forward", "ebic_gamma", "solver")
_ONLY_FOR_A_STUDY = ("problem", "predictor", "__call__")


class Chosen(NamedTuple):
    """An estimator, its name and label, and notes on the settings that it ignores."""

    estimator: Estimator
    name: str
    label: str
    notes: list[str]


def as_penalty(penalty: Any) -> Penalty:
    """From a name, a family, or a mapping of settings."""
    if not isinstance(penalty, Mapping):
        return penalty if isinstance(penalty, Penalty) else Penalty(penalty)
    _refuse_unknown("penalty", penalty, [field.name for field in fields(Penalty)])
    return Penalty(**penalty)


def choose_estimator(method: Any, penalty: Penalty, **settings: Any) -> Chosen:
    """`method` is a name, an estimator, or a mapping of either as "name" and its settings.

    `settings` are more of the estimator's. Those that are None stay as the method has them.
    """
    own = dict(method) if isinstance(method, Mapping) else {"name": method}
    method = own.pop("name", "reg_idm_ict")
    _refuse_unknown("method", own, _OF_THE_METHOD)
    given = {key: value for key, value in (own | settings).items() if value is not None}
    estimator, name, label = _named(method)
    with quietly():
        try:
            estimator = _changed(estimator, name, penalty._changes | given)
        except InputError as error:
            raise InputError(_as_in_fit(str(error))) from None
    asked = given.keys() | {key for key, value in vars(penalty).items() if value is not None}
    idle = {k: _as_in_fit(v) for k, v in idle_settings(estimator).items() if k in asked}
    if refused := list(idle.values()):
        raise InputError(f"{refused[0]}.")
    return Chosen(estimator, name, label, [f"{text}, and is ignored." for text in idle.values()])


def _named(method: Any) -> tuple[Estimator, str, str]:
    """The estimator, its name and its label."""
    if inspect.isclass(method) and issubclass(method, Estimator):
        method = method()
    if callable(method) and not isinstance(method, Estimator):
        raise InputError(
            "method must be a name, or an estimator such as a subclass of simstudy.RegIdmIct. A "
            "plain function serves only in a study: it gives no model to save or predict from."
        )
    if not isinstance(method, Estimator):
        return cohort_estimator(method), method, method_settings(method)["label"]
    kind = type(method)
    name = kind.__name__
    for step in _ONLY_FOR_A_STUDY if isinstance(method, RegIdmIct) else ():
        if getattr(kind, step) is not getattr(RegIdmIct, step):
            raise InputError(
                f"{name} has its own `{step}`, which only a study calls. `fit` builds the "
                "illness-death model itself. It calls `analyse`, `estimate`, `choose` and `search`."
            )
    if getattr(method, "covariates", None) is not None:
        raise InputError(f"Give covariates to `fit`, and not to {name}.")
    return method, name, getattr(method, "label", name)


def _changed(estimator: Estimator, name: str, changes: dict[str, Any]) -> Estimator:
    if unknown := changes.keys() - {field.name for field in fields(estimator)}:
        raise InputError(f"{min(unknown)} does not apply to {name}.")
    return replace(estimator, **changes) if changes else estimator


def _as_in_fit(message: str) -> str:
    """A message that begins with an estimator's setting, with the name that it has in `fit`."""
    setting, _, rest = message.partition(" ")
    setting = "mix" if setting == "mixes" else setting
    of_penalty = setting.partition(".")[0] in {field.name for field in fields(Penalty)}
    group = "method." if setting in _OF_THE_METHOD else "penalty." if of_penalty else ""
    return f"{group}{setting} {rest}"


def _refuse_unknown(group: str, settings: Mapping[str, Any], known: Any) -> None:
    if unknown := [key for key in settings if key not in known]:
        raise InputError(f"{group}.{unknown[0]} is not a setting. There are {', '.join(known)}.")
