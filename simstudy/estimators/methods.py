"""The methods that the paper compares (its section 3), and Cox's model beside them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from simstudy.arrays import Floats
from simstudy.cohort.outcome import TRANSITIONS
from simstudy.errors import InputError
from simstudy.estimators.contract import MethodResult, TrainingSample
from simstudy.estimators.procedure import select_and_estimate
from simstudy.model import problems
from simstudy.model.breslow import cox_illness_probability
from simstudy.model.intervals import CoefficientIntervals, wald
from simstudy.model.prediction import illness_probability
from simstudy.model.problems import Problem
from simstudy.model.refit import Estimate, refit
from simstudy.model.search import Selection, select
from simstudy.model.solvers.base import Solver
from simstudy.model.solvers.hybrid import Hybrid
from simstudy.model.solvers.newton import ProximalNewton
from simstudy.model.tuning import Search, equidistant, numbers_within

SOLVERS: dict[str, Solver] = {"newton": ProximalNewton(), "hybrid": Hybrid()}


@dataclass(frozen=True)
class RegIdmIct:
    """The regularized illness-death model for interval-censored times.

    The settings are those of `Search`, but `grid` is the two ends of equidistant lambdas.
    """

    penalty: str = Search.penalty
    mixes: Sequence[float] = Search.mixes
    grid: Sequence[float] | None = None
    n_lambdas: int = Search.n_lambdas
    keep: int = Search.keep
    gamma: float | None = None
    solver: str = "newton"

    def __post_init__(self) -> None:
        self.search()  # which checks the settings

    def __call__(self, sample: TrainingSample) -> MethodResult:
        problem = self.problem(sample)
        selection, estimate, intervals = self.analyse(problem, sample.rng)
        return _result(estimate, intervals, self.predictor(problem, estimate), selection)

    def search(self) -> Search:
        if not isinstance(self.solver, str) or self.solver not in SOLVERS:
            raise InputError(f"solver must be {' or '.join(SOLVERS)}, not {self.solver!r}")
        grid = None if self.grid is None else equidistant(self.grid, self.n_lambdas)
        solver = SOLVERS[self.solver]
        return Search(self.penalty, self.mixes, grid, self.n_lambdas, self.keep, self.gamma, solver)

    def problem(self, sample: TrainingSample) -> Problem:
        return problems.illness_death(sample.outcome, [sample.covariates] * 3, sample.baseline)

    def choose(self, problem: Problem) -> Selection:
        return select(problem, self.search())

    def analyse(
        self, problem: Problem, rng: np.random.Generator
    ) -> tuple[Selection, Estimate, CoefficientIntervals]:
        return select_and_estimate(problem, self.choose)

    def predictor(self, problem: Problem, estimate: Estimate) -> Callable[[Floats, Floats], Floats]:
        return partial(_predict, estimate)


@dataclass(frozen=True)
class RegIdmTt(RegIdmIct):
    """The same search on the true times, which no real cohort has."""

    needs_true_times: ClassVar[bool] = True

    def problem(self, sample: TrainingSample) -> Problem:
        assert sample.true_outcome is not None
        return problems.true_times(sample.true_outcome, [sample.covariates] * 3, sample.baseline)


@dataclass(frozen=True)
class RegPhm(RegIdmIct):
    """Cause-specific proportional hazards, with onset imputed and late deaths censored."""

    window: float = 3.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not numbers_within([self.window], 0):
            raise InputError(f"window must be a time of at least 0, not {self.window!r}")

    def problem(self, sample: TrainingSample) -> Problem:
        covariates = [sample.covariates] * 2
        return problems.cause_specific(
            sample.outcome, covariates, sample.baseline, window=self.window
        )


@dataclass(frozen=True)
class RegCox(RegPhm):
    """The times of `RegPhm`, with the partial likelihood and Breslow's baseline."""

    def problem(self, sample: TrainingSample) -> Problem:
        return problems.cox(sample.outcome, [sample.covariates] * 2, window=self.window)

    def predictor(self, problem: Problem, estimate: Estimate) -> Callable[[Floats, Floats], Floats]:
        return partial(cox_illness_probability, problem, estimate)


class OracleIdmIct:
    """The unpenalized illness-death model on the covariates that truly act."""

    needs_true_effects = True

    def __call__(self, sample: TrainingSample) -> MethodResult:
        assert sample.true_effects is not None
        problem = problems.illness_death(sample.outcome, [sample.covariates] * 3, sample.baseline)
        estimate = refit(problem, [sample.true_effects[name] != 0 for name in TRANSITIONS])
        return _result(estimate, wald(estimate), partial(_predict, estimate))


def _predict(estimate: Estimate, covariates: Floats, times: Floats) -> Floats:
    illness, death, *_ = estimate.intensities
    return illness_probability(illness, death, covariates, covariates, times)


def _result(
    estimate: Estimate,
    intervals: CoefficientIntervals,
    predict: Callable[[Floats, Floats], Floats],
    selection: Selection | None = None,
) -> MethodResult:
    def named(values: Sequence) -> dict:
        return dict(zip(TRANSITIONS, values, strict=False))

    troubles = {
        "a penalized fit did not converge": selection is not None and not selection.converged,
        "the unpenalized fit did not converge": not estimate.converged,
    }
    return MethodResult(
        selected=named(estimate.selected),
        predict=predict,
        estimates=named(estimate.coefficients),
        standard_errors=named(estimate.standard_errors),
        lower=named(intervals.lower),
        upper=named(intervals.upper),
        converged=not any(troubles.values()),
        message="; ".join(text for text, happened in troubles.items() if happened),
    )
