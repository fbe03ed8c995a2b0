"""A penalty as the user of `fit` states it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from simstudy.errors import InputError
from simstudy.estimators import _rules
from simstudy.estimators.catalogue import cohort_estimator
from simstudy.estimators.estimator import Estimator
from simstudy.model.penalties import PenaltyFamily
from simstudy.model.problems import Problem
from simstudy.model.search.selection import Search, Selection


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
            with _rules.quietly():
                idle = _rules.idle_settings(Estimator(**self._changes))
            if refused := self._changes.keys() & idle.keys() - {*_rules.ONCE_ACCEPTED_BY_FIT}:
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
