"""A study's built-in methods: an `Estimator` on a model. The paper's are in its section 3."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import ClassVar

import numpy as np

from simstudy.arrays import Floats
from simstudy.cohort.outcome import TRANSITIONS
from simstudy.estimators.contract import MethodResult, TrainingSample
from simstudy.estimators.estimator import Estimator
from simstudy.model import problems
from simstudy.model.breslow import cox_illness_probability
from simstudy.model.intervals import CoefficientIntervals, wald
from simstudy.model.prediction import illness_probability
from simstudy.model.problems import Problem
from simstudy.model.refit import Estimate, refit
from simstudy.model.search import Selection
from simstudy.settings import checked, number

_WINDOW = number()


@dataclass(frozen=True)
class RegIdmIct(Estimator):
    """The regularized illness-death model for interval-censored times, as a study's method.

    A subclass may replace any step: `problem`, `search`, `choose`, `analyse` or `predictor`.
    """

    def __call__(self, sample: TrainingSample) -> MethodResult:
        problem = self.problem(sample)
        selection, estimate, intervals = self.analyse(problem, sample.rng)
        return _result(estimate, intervals, self.predictor(problem, estimate), selection)

    def problem(self, sample: TrainingSample) -> Problem:
        """The model to fit."""
        return problems.illness_death(sample.outcome, [sample.covariates] * 3, sample.baseline)

    def analyse(
        self, problem: Problem, rng: np.random.Generator
    ) -> tuple[Selection | None, Estimate, CoefficientIntervals]:
        """The penalized fit, the final estimate and its intervals."""
        return self.estimate(problem, rng)[:3]

    def predictor(self, problem: Problem, estimate: Estimate) -> Callable[[Floats, Floats], Floats]:
        """F01 as a function of covariates and times."""
        return partial(_predict, estimate)


@dataclass(frozen=True)
class RelaxedIdmIct(RegIdmIct):
    """`RegIdmIct` that relaxes its selection by default. Not part of the paper."""

    relax: bool = True
    forward: bool = Estimator.forward
    ebic_gamma: float = Estimator.ebic_gamma
    intervals: str = Estimator.intervals


@dataclass(frozen=True)
class AdaptiveIdmIct(RegIdmIct):
    """`RegIdmIct` with the adaptive lasso's weights. Not part of the paper."""

    adaptive: bool = field(default=True, kw_only=True)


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
        checked(_WINDOW, self.window, "window")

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
        mix=selection.mix if selection else None,
        lambdas=named(selection.lambdas if selection else ()),
    )
