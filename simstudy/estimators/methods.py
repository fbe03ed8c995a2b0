"""A study's built-in methods: an `Estimator` on a model. The paper's are in its section 3."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import ClassVar

import numpy as np

from simstudy.arrays import Floats
from simstudy.cohort.outcome import TRANSITIONS
from simstudy.errors import InputError
from simstudy.estimators.contract import MethodResult, TrainingSample
from simstudy.estimators.estimator import Estimator
from simstudy.model import problems
from simstudy.model.baselines import Clock
from simstudy.model.breslow import cox_illness_probability
from simstudy.model.inference.intervals import CoefficientIntervals, wald
from simstudy.model.inference.refit import Estimate, refit
from simstudy.model.prediction import illness_probability
from simstudy.model.problems import Problem
from simstudy.model.search.selection import Selection
from simstudy.settings import checked, number, one_of

_WINDOW = number()
_CLOCK = one_of("study", "onset")


@dataclass(frozen=True)
class RegIdmIct(Estimator):
    """The regularized illness-death model for interval-censored times, as a study's method.

    A subclass may replace any step: `problem`, `search`, `choose`, `analyse` or `predictor`.
    With `clock="onset"`, death after illness runs on the time since onset.
    """

    clock: Clock = field(default="study", kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        checked(_CLOCK, self.clock, "clock")

    def __call__(self, sample: TrainingSample) -> MethodResult:
        problem = self.problem(sample)
        selection, estimate, intervals = self.analyse(problem, sample.rng)
        predict = self.predictor(problem, estimate)
        if sample.start:
            predict = partial(predict, start=sample.start)
        return _result(estimate, intervals, predict, selection)

    def problem(self, sample: TrainingSample) -> Problem:
        """The model to fit."""
        return _illness_death(sample, self.clock)

    def analyse(
        self, problem: Problem, rng: np.random.Generator
    ) -> tuple[Selection | None, Estimate, CoefficientIntervals]:
        """The penalized fit, the final estimate and its intervals."""
        return self.estimate(problem, rng)[:3]

    def predictor(self, problem: Problem, estimate: Estimate) -> Callable[..., Floats]:
        """F01 as a function of covariates and times, and of a `start` that is later than 0."""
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
        return problems.true_times(
            sample.true_outcome, [sample.covariates] * 3, sample.baseline, clock=self.clock
        )


@dataclass(frozen=True)
class RegPhm(RegIdmIct):
    """Cause-specific proportional hazards, with onset imputed and late deaths censored."""

    window: float = 3.0

    def __post_init__(self) -> None:
        super().__post_init__()
        checked(_WINDOW, self.window, "window")
        if self.clock != "study":
            raise InputError("clock does not apply: death after illness is not modelled")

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

    def predictor(self, problem: Problem, estimate: Estimate) -> Callable[..., Floats]:
        # Breslow's baseline has no jump before the start.
        return lambda z, times, start=0: cox_illness_probability(problem, estimate, z, times)


class OracleIdmIct:
    """The unpenalized illness-death model on the covariates that truly act."""

    needs_true_effects = True
    clock: Clock = "study"

    def __init__(self, clock: Clock = "study") -> None:
        self.clock = checked(_CLOCK, clock, "clock")

    def __call__(self, sample: TrainingSample) -> MethodResult:
        assert sample.true_effects is not None
        problem = _illness_death(sample, self.clock)
        estimate = refit(problem, [sample.true_effects[name] != 0 for name in TRANSITIONS])
        return _result(estimate, wald(estimate), partial(_predict, estimate, start=sample.start))


def _illness_death(sample: TrainingSample, clock: Clock) -> Problem:
    covariates = [sample.covariates] * 3
    return problems.illness_death(sample.outcome, covariates, sample.baseline, clock=clock)


def _predict(estimate: Estimate, covariates: Floats, times: Floats, start: float = 0.0) -> Floats:
    illness, death, *_ = estimate.intensities
    return illness_probability(illness, death, covariates, covariates, times, start)


def _result(
    estimate: Estimate,
    intervals: CoefficientIntervals,
    predict: Callable[..., Floats],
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
