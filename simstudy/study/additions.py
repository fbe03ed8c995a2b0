"""Methods that this project adds to the paper's."""

from dataclasses import dataclass

import numpy as np

from simstudy.errors import InputError
from simstudy.model.intervals import CoefficientIntervals
from simstudy.model.problems import Problem
from simstudy.model.procedure import check_intervals, select_and_estimate
from simstudy.model.refit import Estimate
from simstudy.model.search import Search, Selection, select, select_at
from simstudy.study.methods import RegIdmIct

LIGHT_RIDGE = 1.0  # next to no shrinkage, but a fit exists for any number of covariates


@dataclass(frozen=True)
class RelaxedIdmIct(RegIdmIct):
    """`RegIdmIct` with the options of `select_and_estimate`."""

    relax: bool = True
    intervals: str = "refit"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.relax, bool):
            raise InputError(f"relax must be true or false, not {self.relax!r}")
        check_intervals(self.intervals, self.relax)

    def analyse(
        self, problem: Problem, rng: np.random.Generator
    ) -> tuple[Selection, Estimate, CoefficientIntervals]:
        return select_and_estimate(problem, self.choose, self.relax, self.intervals, rng)


@dataclass(frozen=True)
class AdaptiveIdmIct(RegIdmIct):
    """The adaptive lasso: each penalty is divided by the size of a first, ridge, estimate."""

    def choose(self, problem: Problem) -> Selection:
        first = select_at(problem, Search(), 0.0, [LIGHT_RIDGE] * 3)
        pairs = zip(first.coefficients, problem.scales, strict=True)
        factors = [1 / np.maximum(np.abs(beta * scale), 1e-8) for beta, scale in pairs]
        return select(problem.weighted(factors), self.search())
