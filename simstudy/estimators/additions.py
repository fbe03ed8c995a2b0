"""Methods that this project adds to the paper's."""

from dataclasses import dataclass

import numpy as np

from simstudy.errors import InputError
from simstudy.estimators.methods import RegIdmIct
from simstudy.estimators.procedure import check_intervals, select_and_estimate
from simstudy.model.intervals import CoefficientIntervals
from simstudy.model.problems import Problem
from simstudy.model.refit import Estimate
from simstudy.model.relaxation import Relaxation
from simstudy.model.search import Search, Selection, select, select_at
from simstudy.model.tuning import numbers_within

LIGHT_RIDGE = 1.0  # next to no shrinkage, but a fit exists for any number of covariates


@dataclass(frozen=True)
class RelaxedIdmIct(RegIdmIct):
    """`RegIdmIct` with the options of `select_and_estimate` and `Relaxation`."""

    relax: bool = True
    forward: bool = Relaxation.forward
    ebic_gamma: float = Relaxation.gamma
    intervals: str = "refit"

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("relax", "forward"):
            if not isinstance(value := getattr(self, name), bool):
                raise InputError(f"{name} must be true or false, not {value!r}")
        if not numbers_within([self.ebic_gamma], 0):
            raise InputError(f"ebic_gamma must be a number of at least 0, not {self.ebic_gamma!r}")
        check_intervals(self.intervals, self.relax)

    def analyse(
        self, problem: Problem, rng: np.random.Generator
    ) -> tuple[Selection, Estimate, CoefficientIntervals]:
        steps = Relaxation(self.ebic_gamma, self.forward)
        return select_and_estimate(problem, self.choose, self.relax, self.intervals, rng, steps)


@dataclass(frozen=True)
class AdaptiveIdmIct(RegIdmIct):
    """The adaptive lasso: each penalty is divided by the size of a first, ridge, estimate."""

    def choose(self, problem: Problem) -> Selection:
        first = select_at(problem, Search(), 0.0, [LIGHT_RIDGE] * 3)
        pairs = zip(first.coefficients, problem.scales, strict=True)
        factors = [1 / np.maximum(np.abs(beta * scale), 1e-8) for beta, scale in pairs]
        return select(problem.weighted(factors), self.search())
