"""A penalty as the user states it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from simstudy.analysis.checks import number_list, one_of, whole_number
from simstudy.errors import InputError
from simstudy.model.problems import Problem
from simstudy.model.search import Search, Selection, select, select_at
from simstudy.model.tuning import CONCAVE, equidistant

_USUAL_MIXES = {
    "none": (),
    "lasso": (1.0,),
    "ridge": (0.0,),
    "elastic_net": Search.mixes,
    "mcp": (1.0,),
    "scad": (1.0,),
}


@dataclass(frozen=True)
class Penalty:
    """`name` is none, lasso, ridge, elastic_net, mcp or scad.

    `mix` is the share of the L1 (or concave) part: one value, or several to search by BIC.
    `lambdas` fixes the strength, for all transitions or for each. Otherwise each is searched by
    BIC over `n_lambdas` values: log-spaced, or equidistant over `grid` = (low, high). The `keep`
    best of each transition are then crossed. `gamma` is the concavity of mcp and scad.
    """

    name: str = "elastic_net"
    mix: float | Sequence[float] | None = None
    lambdas: float | Sequence[float] | None = None
    grid: Sequence[float] | None = None
    n_lambdas: int = 20
    keep: int = 3
    gamma: float | None = None

    def __post_init__(self) -> None:
        one_of("penalty", self.name, _USUAL_MIXES)
        whole_number("penalty.n_lambdas", self.n_lambdas, 1, 1000)
        whole_number("penalty.keep", self.keep, 1, 20)
        applies = {
            "mix": self.name in ("elastic_net", *CONCAVE),
            "gamma": self.name in CONCAVE,
            "lambdas": self.name != "none",
            "grid": self.name != "none" and self.lambdas is None,
        }
        for setting, allowed in applies.items():
            if getattr(self, setting) is not None and not allowed:
                given = " at given lambdas" if setting == "grid" and self.name != "none" else ""
                raise InputError(f"penalty.{setting} does not apply to {self.name}{given}.")
        if self.lambdas is not None and len(self._lambdas) not in (1, 3):
            raise InputError("penalty.lambdas takes one value, or one for each of 3 transitions.")
        if self.name != "none":
            _ = self.search  # which checks the rest

    @property
    def _lambdas(self) -> tuple[float, ...]:
        return number_list("penalty.lambdas", self.lambdas)

    @property
    def search(self) -> Search:
        mixes = _USUAL_MIXES[self.name] if self.mix is None else self.mix
        mixes = tuple(dict.fromkeys(number_list("penalty.mix", mixes)))
        if max(mixes) > 1:
            raise InputError(f"penalty.mix must be from 0 to 1, not {self.mix!r}.")
        grid = None
        if self.grid is not None:
            ends = number_list("penalty.grid", self.grid)
            if len(ends) != 2 or ends[0] >= ends[1]:
                raise InputError(f"penalty.grid must be [low, high], not {self.grid!r}.")
            grid = equidistant(ends, self.n_lambdas)
        family = self.name if self.name in CONCAVE else "elastic_net"
        return Search(family, mixes, grid, self.n_lambdas, self.keep, self.gamma)

    def select(self, problem: Problem) -> Selection:
        """The penalized fit of least BIC among those that the settings leave open."""
        search = self.search
        if self.lambdas is None:
            return select(problem, search)
        lambdas = np.resize(self._lambdas, len(problem.covariates)).tolist()
        fits = [select_at(problem, search, mix, lambdas) for mix in search.mixes]
        return min(fits, key=lambda fit: fit.bic)
