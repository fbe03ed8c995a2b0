"""The one estimator: a penalty, a search by BIC, a selector and a kind of interval."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from simstudy.errors import InputError
from simstudy.estimators.procedure import INTERVALS, Estimation, estimate_after
from simstudy.model.inference.intervals import wald
from simstudy.model.inference.refit import refit
from simstudy.model.problems import Problem
from simstudy.model.search.grids import CONCAVE, equidistant
from simstudy.model.search.selection import Search, Selection, effect_sizes, select, select_at
from simstudy.model.search.stepwise import Relaxation
from simstudy.model.solvers.base import Solver
from simstudy.model.solvers.hybrid import Hybrid
from simstudy.model.solvers.newton import ProximalNewton
from simstudy.settings import SWITCH, checked, number, numbers, one_of, whole

SOLVERS: dict[str, Solver] = {"newton": ProximalNewton(), "hybrid": Hybrid()}
FIXED_MIX = {"lasso": 1.0, "ridge": 0.0}
LIGHT_RIDGE = 1.0  # next to no shrinkage, but a fit exists for any number of covariates

_RULES: dict[str, Any] = {
    "penalty": one_of("none", "lasso", "ridge", "elastic_net", *CONCAVE),
    "mixes": numbers(0, 1),
    "n_lambdas": whole(1, 1000),
    "keep": whole(1, 1000),
    "solver": one_of(*SOLVERS),
    "ebic_gamma": number(),
    "intervals": one_of(*INTERVALS),
    **dict.fromkeys(("relax", "forward", "adaptive", "exhaustive"), SWITCH),
}
_OPTIONAL: dict[str, Any] = {"grid": numbers(), "lambdas": numbers(), "gamma": number()}


@dataclass(frozen=True)
class Estimator:
    """Selects covariates and estimates their effects, in any model of `simstudy.model.problems`.

    Attributes:
        penalty: none, lasso, ridge, elastic_net, mcp or scad.
        mixes: The shares of the L1 (or concave) part to search: the paper's a.
        grid: `[low, high]` for equidistant lambdas. By default they are log-spaced, down from
            the lambda that selects nothing.
        n_lambdas: How many lambdas are tried for each transition alone.
        keep: How many of each transition's best are crossed in joint fits.
        gamma: The concavity of mcp (3) and scad (3.7).
        solver: newton, or hybrid, the paper's.
        lambdas: One value, or one for each transition, in place of a search.
        exhaustive: Solve every point of the search exactly, and not only those that might win.
        adaptive: Divide each penalty by the size of a first, ridge, estimate.
        relax: Improve the selected set by the extended BIC of its unpenalized fit.
        forward: With `relax`, covariates may join the set as well as leave it.
        ebic_gamma: With `relax`, the extended BIC's gamma; 0 gives the ordinary BIC.
        intervals: refit (the paper's, which ignore the selection), split (select on a random
            half, estimate on the other) or conditional (given the selection; needs `relax`).
    """

    penalty: str = Search.penalty
    mixes: Sequence[float] = Search.mixes
    grid: Sequence[float] | None = None
    n_lambdas: int = Search.n_lambdas
    keep: int = Search.keep
    gamma: float | None = None
    solver: str = "newton"
    _: KW_ONLY
    lambdas: float | Sequence[float] | None = None
    exhaustive: bool = False
    adaptive: bool = False
    relax: bool = False
    forward: bool = Relaxation.forward
    ebic_gamma: float = Relaxation.gamma
    intervals: str = "refit"

    def __post_init__(self) -> None:
        for name, kind in (_RULES | _OPTIONAL).items():
            if (value := getattr(self, name)) is not None or name in _RULES:
                object.__setattr__(self, name, checked(kind, value, name))
        if conflict := next((text for text, found in self._conflicts().items() if found), None):
            raise InputError(conflict)
        self.search()  # which checks gamma against its penalty

    def _conflicts(self) -> dict[str, Any]:
        penalty, grid, lambdas = self.penalty, self.grid, self.lambdas
        # The methods of conf/ list all four mixes or the lasso's, whatever their penalty is.
        own_mixes = self.mixes not in (Search.mixes, (1.0,), (FIXED_MIX.get(penalty),))
        selects = self.relax or self.adaptive or self.intervals != "refit"
        return {
            f"mixes does not apply to {penalty}": own_mixes and penalty in ("none", *FIXED_MIX),
            f"gamma does not apply to {penalty}": self.gamma is not None and penalty not in CONCAVE,
            "lambdas does not apply to none": lambdas is not None and penalty == "none",
            "lambdas takes one value, or one for each of 3 transitions": np.size(lambdas or 0)
            not in (1, 3),
            f"grid must be [low, high], not {list(grid or ())}": grid
            and (len(grid) != 2 or grid[0] >= grid[1]),
            "penalty=none selects nothing, so method and intervals do not apply": selects
            and penalty == "none",
            "intervals=conditional holds only for the selection of relaxed_idm_ict": not self.relax
            and self.intervals == "conditional",
        }

    @property
    def relaxation(self) -> Relaxation | None:
        """The steps after the penalized fit, if there are any."""
        return Relaxation(self.ebic_gamma, self.forward) if self.relax else None

    def search(self) -> Search:
        """The penalties to try."""
        family = self.penalty if self.penalty in CONCAVE else "elastic_net"
        mixes = [FIXED_MIX[self.penalty]] if self.penalty in FIXED_MIX else self.mixes
        return Search(
            family,
            tuple(dict.fromkeys(mixes)),
            None if self.grid is None else equidistant(self.grid, self.n_lambdas),
            self.n_lambdas,
            self.keep,
            self.gamma,
            SOLVERS[self.solver],
            self.exhaustive,
        )

    def weighted(self, problem: Problem) -> Problem:
        """The problem with this estimator's penalty factors: 1 / |ridge estimate| if adaptive."""
        if not self.adaptive:
            return problem
        first = select_at(problem, Search(), 0.0, [LIGHT_RIDGE] * len(problem.scales))
        pairs = zip(problem.factors, effect_sizes(problem, first), strict=True)
        return problem.weighted([factor / np.maximum(size, 1e-8) for factor, size in pairs])

    def choose(self, problem: Problem) -> Selection:
        """The penalized fit of least BIC among those that the settings leave open."""
        problem, search = self.weighted(problem), self.search()
        if self.lambdas is None:
            return select(problem, search)
        lambdas = np.resize(self.lambdas, len(problem.scales)).tolist()
        fits = [select_at(problem, search, mix, lambdas) for mix in search.mixes]
        return min(fits, key=lambda fit: fit.bic)

    def estimate(self, problem: Problem, rng: np.random.Generator | None = None) -> Estimation:
        """Select, refit and put intervals on the effects. `rng` draws the halves of a split."""
        if self.penalty == "none":
            estimate = refit(problem)
            return Estimation(None, estimate, wald(estimate), "none", problem)
        return estimate_after(self.choose, problem, self.relaxation, self.intervals, rng)
