"""Which penalties a search tries."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from simstudy.errors import InputError
from simstudy.model import penalties
from simstudy.model.regression import Regression
from simstudy.model.search.criteria import Criterion, _Bic
from simstudy.model.solvers.base import Solver
from simstudy.model.solvers.newton import ProximalNewton
from simstudy.settings import SWITCH, checked, number, numbers, rule, whole

GRID_SPAN = 100.0  # lambda_max over the smallest lambda of a default grid

LAMBDAS, _NUMBER, _COUNT = numbers(), number(), whole(1, 100_000)
_RULES = {
    "penalty": penalties._PENALTY,
    "mixes": numbers(0, 1),
    "grid": LAMBDAS,
    "n_lambdas": _COUNT,
    "keep": _COUNT,
    "exhaustive": SWITCH,
    "criterion": rule("a Criterion", lambda value: isinstance(value, Criterion)),
}


@dataclass(frozen=True)
class Search:
    """The penalties to try, and the `criterion` that chooses among them.

    For each of `mixes` (the paper's a), each transition alone is fitted at each lambda of `grid`,
    and the `keep` best lambdas of each are crossed in joint fits. Without a `grid`, each
    transition gets `n_lambdas` log-spaced values from the smallest lambda that selects nothing.
    An `exhaustive` search solves every one of these fits, even those that cannot win.
    """

    penalty: str | penalties.PenaltyFamily = "elastic_net"
    mixes: Sequence[float] = (0.25, 0.5, 0.75, 1.0)
    grid: Sequence[float] | None = None
    n_lambdas: int = 20
    keep: int = 3
    gamma: float | None = None
    solver: Solver = field(default_factory=ProximalNewton)
    exhaustive: bool = False
    criterion: Criterion = field(default=_Bic(), kw_only=True)

    def __post_init__(self) -> None:
        for name, kind in _RULES.items():
            if (value := getattr(self, name)) is not None or name != "grid":
                object.__setattr__(self, name, checked(kind, value, name))
        if self.gamma is not None:
            penalties._family(self.penalty, checked(_NUMBER, self.gamma, "gamma"))

    @property
    def _family(self) -> penalties.PenaltyFamily:
        return penalties._family(self.penalty, self.gamma)

    @property
    def n_steps(self) -> int:
        """The lambdas of a path."""
        return self.n_lambdas if self.grid is None else len(self.grid)

    def lambdas(self, mix: float, steepest: float, events: int) -> list[float]:
        """A transition's grid, largest first; `steepest` is its largest score at beta = 0."""
        if self.grid is not None:
            return sorted(map(float, self.grid), reverse=True)
        if mix == 0:  # ridge selects everything: go from keeping 1% of an effect to keeping 99%
            return (max(events, 1) * np.geomspace(50, 0.005, self.n_lambdas)).tolist()
        lambda_max = max(steepest, 1.0) * (1 + 1e-4) / mix  # just clear of the first entry
        return (lambda_max * np.geomspace(1, 1 / GRID_SPAN, self.n_lambdas)).tolist()

    def penalize(
        self, block: Regression, mix: float, lambdas: Sequence[float]
    ) -> penalties.PenaltyFunction:
        """The penalty on a block's x, for a lambda of each transition."""
        # The information for a standardized covariate is about its transition's number of events.
        information = np.maximum(block.spread(block.likelihood.events), 1)
        penalty = self._family._function(block.strengths(lambdas), mix, information)
        return penalties.by_term(penalty, block.terms)


def equidistant(ends: Sequence[float], n_lambdas: int) -> list[float]:
    """A grid like that of the paper's authors, who take 20 lambdas from 0.01 to 100."""
    values = checked(LAMBDAS, ends, "grid")
    if len(values) != 2 or values[0] >= values[1]:
        raise InputError(f"grid must be [low, high] with 0 <= low < high, not {ends!r}")
    return np.linspace(values[0], values[1], checked(_COUNT, n_lambdas, "n_lambdas")).tolist()
