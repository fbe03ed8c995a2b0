"""A study's built-in methods: an `Estimator` on a model. The paper's are in its section 3."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar

import numpy as np

from simstudy.arrays import Bools, Floats
from simstudy.cohort.outcome import TRANSITIONS
from simstudy.cohort.rows import DataWarning
from simstudy.errors import InputError
from simstudy.estimators import _by_covariate, _variants
from simstudy.estimators.contract import STATES, MethodResult, TrainingSample
from simstudy.estimators.estimator import Estimator
from simstudy.model import problems
from simstudy.model.baselines import Clock
from simstudy.model.breslow import cox_illness_probability
from simstudy.model.inference.intervals import CoefficientIntervals, wald
from simstudy.model.inference.refit import Estimate, _placed, refit
from simstudy.model.problems import Problem
from simstudy.model.search.selection import Selection
from simstudy.settings import checked, number, one_of

_WINDOW = number()
_CLOCK = one_of("study", "onset")


@dataclass(frozen=True)
class RegIdmIct(Estimator):
    """The regularized illness-death model for interval-censored times, as a study's method.

    It takes every setting of `Estimator`. A subclass may replace `search`, `choose`, `estimate`
    or `analyse`, and serves in `fit` as well. For a study alone it may replace `problem` and
    `predictor`.

    Attributes:
        clock: study; or onset, with which death after illness runs on the time since onset.
        covariates: In a study, those to fit: `["x2", "x3"]`, or `{"0->1": ["x2"]}`. By default,
            all. A study's target is always among them.
    """

    clock: Clock = field(default="study", kw_only=True)
    covariates: Sequence[str] | Mapping[str, Sequence[str]] | None = field(
        default=None, kw_only=True
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        checked(_CLOCK, self.clock, "clock")
        _by_covariate.listed(self.covariates, "covariates", 1)

    def __call__(self, sample: TrainingSample) -> MethodResult:
        problem = self.problem(sample)
        fitted, among = self._as_asked(problem, sample)
        selection, estimate, intervals = self.analyse(fitted, sample.rng)
        if among:
            estimate = estimate._widened(among, problem.centers)
            intervals = CoefficientIntervals(
                *(tuple(map(partial(_placed, fill=np.nan), own, among)) for own in intervals)
            )
        for note in estimate._doubts([_names(sample)] * len(estimate.selected)):
            warnings.warn(note, DataWarning, stacklevel=2)
        predict = self.predictor(problem, estimate)
        if sample.start:
            predict = partial(predict, start=sample.start)
        return _result(estimate, intervals, predict, sample.start, selection)

    def describe(self) -> str:
        return f"{self._model_text} {super().describe()}"

    @property
    def _model_text(self) -> str:
        model = _illness_death_text("interval-censored onsets", self.clock)
        return model + _variants.describe(self)

    def _as_asked(self, problem: Problem, sample: TrainingSample) -> tuple[Problem, list[Bools]]:
        """With the settings that name covariates; and those left in, unless that is all of them."""
        named = self.covariates, self.unpenalized, self.factors, sample.target
        if all(setting is None for setting in named):
            return problem, []
        names = _names(sample)
        family = problem.family
        if any(
            len(own) != len(names) for own in _variants.without_changes(family, problem.factors)
        ):
            raise InputError("A target or a named covariate needs the sample's own columns.")
        terms, terms_of = [names] * len(problem.factors), _by_covariate.among(names)
        given = _variants.with_changes(family, self._factors(terms, terms_of), 1)
        factors = [*map(np.multiply, problem.factors, given)]
        among = _by_covariate.marked(self.covariates, "covariates", terms, terms_of)
        if sample.target:
            transition, column = sample.target
            for h, own in enumerate(among):
                own[column] = True
                factors[h][column] *= TRANSITIONS[h] != transition
        problem, among = problem.weighted(factors), _variants.with_changes(family, among)
        return (problem, []) if all(map(np.all, among)) else (problem._restricted(among), among)

    def problem(self, sample: TrainingSample) -> Problem:
        """The model to fit in a study.

        Args:
            sample: The training data.

        Returns:
            A model of `simstudy.model.problems`.
        """
        return _variants.study_problem(self, sample, self.clock)

    def analyse(
        self, problem: Problem, rng: np.random.Generator
    ) -> tuple[Selection | None, Estimate, CoefficientIntervals]:
        """The part of `estimate`'s result that a study uses.

        Args:
            problem: The model and its data.
            rng: For the folds and the split.

        Returns:
            The penalized fit, the final estimate, and its intervals.
        """
        return self.estimate(problem, rng)[:3]

    def predictor(self, problem: Problem, estimate: Estimate) -> Callable[..., Floats]:
        """How a study predicts from the fit.

        Args:
            problem: The model and its data.
            estimate: The final estimate.

        Returns:
            F01 as a function of covariates and times, and of a `start` that is later than 0.
        """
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

    def __post_init__(self) -> None:
        super().__post_init__()
        _variants.refuse_variants(self, "true times")

    @property
    def _model_text(self) -> str:
        return _illness_death_text("the true times of onset, which no cohort has", self.clock)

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
        _variants.refuse_variants(self, "cause-specific hazards")
        if self.clock != "study":
            raise InputError("clock does not apply: death after illness is not modelled")

    @property
    def _model_text(self) -> str:
        return f"Cause-specific proportional hazards for illness and death. {self._times_text}"

    @property
    def _times_text(self) -> str:
        return (
            "Onset is put at the middle of its interval. An undiagnosed death counts if it comes "
            f"within {self.window:g} time units of the last visit, at which all others are "
            "censored."
        )

    def problem(self, sample: TrainingSample) -> Problem:
        covariates = [sample.covariates] * 2
        return problems.cause_specific(
            sample.outcome, covariates, sample.baseline, window=self.window
        )


@dataclass(frozen=True)
class RegCox(RegPhm):
    """The times of `RegPhm`, with the partial likelihood and Breslow's baseline."""

    @property
    def _model_text(self) -> str:
        return f"Cause-specific Cox models for illness and death. {self._times_text}"

    def problem(self, sample: TrainingSample) -> Problem:
        return problems.cox(sample.outcome, [sample.covariates] * 2, window=self.window)

    def predictor(self, problem: Problem, estimate: Estimate) -> Callable[..., Floats]:
        # Breslow's baseline has no jump before the start.
        return lambda z, times, start=0: cox_illness_probability(problem, estimate, z, times)


class OracleIdmIct:
    """The unpenalized illness-death model on the covariates that truly act, and the target."""

    needs_true_effects = True
    clock: Clock = "study"
    frailty: bool = False
    sensitivity: float = 1.0
    varying: Mapping[str, Any] | None = None

    def __init__(
        self,
        clock: Clock = "study",
        *,
        frailty: bool = False,
        sensitivity: float = 1.0,
        varying: Mapping[str, Any] | None = None,
    ) -> None:
        self.clock = checked(_CLOCK, clock, "clock")
        given = _variants.checked_variants(frailty, sensitivity, varying)
        vars(self).update({k: v for k, v in given.items() if v != _variants.DEFAULTS[k]})

    def __call__(self, sample: TrainingSample) -> MethodResult:
        assert sample.true_effects is not None
        acting = {name: sample.true_effects[name] != 0 for name in TRANSITIONS}
        if sample.target:
            acting[sample.target[0]][sample.target[1]] = True
        problem = _variants.study_problem(self, sample, self.clock)
        estimate = refit(problem, _variants.with_changes(problem.family, list(acting.values())))
        predict = partial(_predict, estimate, start=sample.start)
        return _result(estimate, wald(estimate), predict, sample.start)

    def describe(self) -> str:
        """What it does, as sentences for a report."""
        model = _illness_death_text("interval-censored onsets", self.clock)
        model += _variants.describe(self)
        return f"{model} It is given the covariates that truly act, and has no penalty."


def _names(sample: TrainingSample) -> list[str]:
    return list(sample.names) or [f"x{j + 1}" for j in range(sample.covariates.shape[1])]


def _illness_death_text(times: str, clock: Clock) -> str:
    since = " Death after illness runs on the time since onset." if clock == "onset" else ""
    return f"The illness-death model, fitted to {times}.{since}"


def _predict(estimate: Estimate, covariates: Floats, times: Floats, start: float = 0.0) -> Floats:
    fitted = estimate.intensities, estimate.extra
    return estimate.family.illness_probability(*fitted, covariates, times, start)


def _states(
    estimate: Estimate, start: float, covariates: Floats, times: Floats
) -> dict[str, Floats]:
    found = estimate._forecast([covariates] * 3, np.full(len(covariates), start), times)
    return {name: found[name] for name in STATES}


def _result(
    estimate: Estimate,
    intervals: CoefficientIntervals,
    predict: Callable[..., Floats],
    start: float,
    selection: Selection | None = None,
) -> MethodResult:
    def named(values: Sequence) -> dict:
        return dict(
            zip(TRANSITIONS, _variants.without_changes(estimate.family, values), strict=False)
        )

    troubles = {
        "a penalized fit did not converge": selection is not None and not selection.converged,
        "the final fit did not converge": not estimate.converged,
    }
    return MethodResult(
        selected=named(estimate._chosen),
        predict=predict,
        estimates=named(estimate.coefficients),
        standard_errors=named(estimate.standard_errors),
        lower=named(intervals.lower),
        upper=named(intervals.upper),
        converged=not any(troubles.values()),
        message="; ".join(text for text, happened in troubles.items() if happened),
        mix=selection.mix if selection else None,
        lambdas=dict(zip(TRANSITIONS, selection.lambdas if selection else (), strict=False)),
        states=partial(_states, estimate, start) if len(estimate.baselines) == 3 else None,
    )
