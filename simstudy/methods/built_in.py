"""The built-in methods, each an `Estimator` on a model. The paper's are in its section 3."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, ClassVar

import numpy as np

from simstudy.arrays import Bools, Floats
from simstudy.cohort.formula import written
from simstudy.cohort.outcome import TRANSITIONS
from simstudy.errors import DataWarning, InputError
from simstudy.methods import by_covariate
from simstudy.methods.by_covariate import covariate_names, per_column, per_covariate
from simstudy.methods.contract import MethodResult, TrainingSample
from simstudy.methods.estimator import Estimation, Estimator, halves, penalized_estimate
from simstudy.methods.formulas import Formula, FormulaTerms, LinearTerms, terms_of_study
from simstudy.methods.study_fit import StudyFit, with_knots
from simstudy.model import problems
from simstudy.model.averaging.posterior import average
from simstudy.model.baselines import Clock
from simstudy.model.penalties import PenaltyFamily
from simstudy.model.problems import Problem
from simstudy.model.refit import (
    CoefficientIntervals,
    Estimate,
    cox_illness_probability,
    refit,
    wald,
)
from simstudy.model.search.selection import Selection, select_descending
from simstudy.settings import CONF, SWITCH, Rule, check_fields, number, one_of, read_conf, within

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
        formula: In a study, a formula in place of those, or one for each transition.

    Examples:
        >>> import simstudy
        >>> lasso = simstudy.RegIdmIct(penalty="lasso", n_lambdas=5)
        >>> cohort = simstudy.draw("B.1", n_train=400)
        >>> simstudy.fit(cohort, covariates=["x1", "x2"], method=lasso).converged
        True
    """

    clock: Annotated[Clock, _CLOCK] = field(default="study", kw_only=True)
    """With `onset`, death after illness runs on
    [the time since onset](model.md#time-since-onset)."""
    covariates: Sequence[str] | Mapping[str, Sequence[str]] | None = field(
        default=None, kw_only=True
    )
    """In a study, the covariates to fit, by default all. For one transition: `covariates.on01`,
    `.on02`, `.on12`. A target is always among them."""

    formula: Formula = field(default=None, kw_only=True)
    """In a study, [a formula](files.md#formulas) in place of the covariates. For one transition:
    `formula.on01`, `.on02`, `.on12`. A target is always in it."""

    def __post_init__(self) -> None:
        super().__post_init__()
        by_covariate.listed(self.covariates, "covariates", 1)
        if self.covariates is not None and self.formula is not None:
            raise InputError("Give covariates or formula, not both.")

    def __call__(self, sample: TrainingSample) -> MethodResult:
        terms = terms_of_study(sample, self.formula)

        def fit_of(problem: Problem, rng: np.random.Generator) -> StudyFit:
            fitted, kept = self._as_asked(problem, terms, sample)
            held_out = (
                fitted.take(halves(fitted, deepcopy(rng))[1]) if self.intervals == "split" else None
            )
            return StudyFit(problem, fitted, kept, *self.analyse(fitted, rng), held_out)

        fit = with_knots(self, terms.sample, fit_of)
        for note in fit.estimate.doubts([terms.names] * len(fit.estimate.selected)):
            warnings.warn(note, DataWarning, stacklevel=2)
        return fit.result(sample, terms, self.predictor(fit.problem, fit.estimate))

    def describe(self) -> str:
        return f"{self._model_text} {super().describe()}"

    @property
    def _model_text(self) -> str:
        model = _illness_death_text("interval-censored onsets", self.clock)
        return model + by_covariate.describe(self)

    def _as_asked(
        self, problem: Problem, terms: LinearTerms, sample: TrainingSample
    ) -> tuple[Problem, list[Bools]]:
        """Apply the settings that name covariates, and never penalize a study's target.

        Also returns each transition's mask of the columns that remain, or [] if all of them do.
        """
        named = self.covariates, self.formula, self.unpenalized, self.factors, sample.target
        if all(setting is None for setting in named):
            return problem, []
        names, family, count = terms.names, problem.family, len(problem.factors)
        if any(len(factors) != len(names) for factors in per_covariate(family, problem.factors)):
            raise InputError("A target or a named covariate needs the sample's own columns.")
        factors = by_covariate.penalty_factors(self, [names] * count, terms.terms_of)
        if sample.target and (h := TRANSITIONS.index(sample.target[0])) < count:
            factors[h][terms.of_target] = 0
        keep = per_column(family, terms.offered(self.covariates, count))
        problem = problem.weighted(
            [*map(np.multiply, problem.factors, per_column(family, factors, 1))]
        )
        if self.formula is not None and self.penalty != "none":
            problem = problem.grouped([[of.get(t, t) for t in names] for of in terms.sources])
        return (problem, []) if all(map(np.all, keep)) else (problem.restricted(keep), keep)

    def problem(self, sample: TrainingSample) -> Problem:
        """The model to fit in a study.

        Args:
            sample: The training data.

        Returns:
            A model of `simstudy.model.problems`.
        """
        return by_covariate.study_problem(self, sample, self.clock)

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
        return estimate.illness_probability


@dataclass(frozen=True)
class RelaxedIdmIct(RegIdmIct):
    """`RegIdmIct` that relaxes its selection by default. Not part of the paper."""

    relax: bool = field(default=True, kw_only=True)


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
        by_covariate.refuse_variants(self, "true times")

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

    window: Annotated[float, number()] = problems.WINDOW
    """The PHM and Cox count an undiagnosed death that comes this soon after the last visit."""

    def __post_init__(self) -> None:
        super().__post_init__()
        by_covariate.refuse_variants(self, "cause-specific hazards")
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


@dataclass(frozen=True)
class OracleIdmIct:
    """The unpenalized illness-death model on the terms that truly act, and the target.

    Its settings mean what they do for `RegIdmIct`.
    """

    needs_true_effects: ClassVar[bool] = True
    clock: Annotated[Clock, _CLOCK] = "study"
    frailty: bool = False
    sensitivity: float = 1.0
    varying: Mapping[str, Any] | None = None
    onset_age: Annotated[bool, SWITCH] = False

    def __post_init__(self) -> None:
        check_fields(self)
        variants = by_covariate.checked_variants(self.frailty, self.sensitivity, self.varying)
        vars(self).update(variants)

    def __call__(self, sample: TrainingSample) -> MethodResult:
        assert sample.true_effects is not None
        acting = {name: sample.true_effects[name] != 0 for name in TRANSITIONS}
        true_terms = {name: list(terms) for name, terms in (sample.true_terms or {}).items()}
        if not true_terms and np.isnan([*sample.true_effects.values()]).any():
            raise InputError("there is no oracle, as the true terms are unknown")
        if sample.target:
            transition, column = sample.target
            acting[transition][column] = True
            true_terms.get(transition, []).append(written(covariate_names(sample)[column]))
        formula = {name: " + ".join(terms) or "1" for name, terms in true_terms.items()}
        terms = FormulaTerms(sample, formula, None) if formula else LinearTerms(sample)
        masks = terms.offered(None, 3) if formula else list(acting.values())

        def fit_of(problem: Problem, _: np.random.Generator) -> StudyFit:
            estimate = refit(problem, per_column(problem.family, masks))
            return StudyFit(problem, problem, [], None, estimate, wald(estimate))

        fit = with_knots(self, terms.sample, fit_of)
        return fit.result(sample, terms, fit.estimate.illness_probability)

    def problem(self, sample: TrainingSample) -> Problem:
        """The model to fit, with every covariate."""
        return by_covariate.study_problem(self, sample, self.clock)

    def describe(self) -> str:
        """What it does, as sentences for a report."""
        model = _illness_death_text("interval-censored onsets", self.clock)
        model += by_covariate.describe(self)
        return f"{model} It is given the terms that truly act, and has no penalty."


def _illness_death_text(times: str, clock: Clock) -> str:
    since = " Death after illness runs on the time since onset." if clock == "onset" else ""
    return f"The illness-death model, fitted to {times}.{since}"


_FDR = Rule("a number above 0 and at most 0.5", lambda x: within(x, 0, 0.5) and x > 0, float)
_OF_THE_PAPERS_SEARCH = (
    *("penalty", "mixes", "grid", "keep", "gamma", "lambdas", "exhaustive", "criterion"),
    *("adaptive", "relax", "forward", "ebic_gamma", "intervals", "variance", "restarts"),
)


class _SpikeAndSlab(PenaltyFamily):
    """What a saved model calls the prior of an average over models."""

    name = "spike_and_slab"


def _not_for(method: str, settings: Iterable[str]) -> dict[str, str]:
    return dict.fromkeys(settings, f"does not apply to {method}")


@dataclass(frozen=True)
class AveragedIdmIct(RegIdmIct):
    """Averages over every set of covariates, each weighted by its posterior probability.

    It has no penalty to tune. Of the settings of `RegIdmIct` it takes those of the model, such as
    `clock`, and `unpenalized` and `covariates`.
    """

    fdr: Annotated[float, _FDR] = field(default=0.1, kw_only=True)
    """The false discovery rate at which [`averaged_idm_ict`](additions.md#model-averaging) selects
    on each transition, up to 0.5."""
    inapplicable: ClassVar[Mapping[str, str]] = _not_for(
        "averaged_idm_ict", [*_OF_THE_PAPERS_SEARCH, "n_lambdas", "solver", "folds", "factors"]
    )

    def estimate(self, problem: Problem, rng: np.random.Generator | None = None) -> Estimation:
        """The posterior mean and its credible intervals. There is no penalized fit."""
        estimate, limits = average(problem, self.fdr, rng or np.random.default_rng(problem.seed))
        return Estimation(None, estimate, limits, "averaged", problem)

    def describe(self) -> str:
        """What a report says of the method."""
        kept = " Some covariates are always kept." if self.unpenalized else ""
        return (
            f"{self._model_text} Estimates, intervals and predictions are averaged over all sets "
            "of covariates, under a spike-and-slab prior. Covariates are selected at a false "
            f"discovery rate of {self.fdr:g} on each transition.{kept}"
        )

    @property
    def penalty_family(self) -> PenaltyFamily:
        """The prior, which takes the place of a penalty."""
        return _SpikeAndSlab()


@dataclass(frozen=True)
class CvLassoIdmIct(RegIdmIct):
    """The lasso, tuned by cross-validation. It predicts from its shrunken estimates.

    It has no intervals. Of the settings of the search it takes `folds`, `n_lambdas`, `factors`
    and `solver`.
    """

    penalty: str | PenaltyFamily = "lasso"
    criterion: str = field(default="cv", kw_only=True)
    inapplicable: ClassVar[Mapping[str, str]] = _not_for("cv_lasso_idm_ict", _OF_THE_PAPERS_SEARCH)

    def choose(self, problem: Problem) -> Selection:
        """The fit of least held-out deviance. The three lambdas are chosen together."""
        return select_descending(problem, self.search())

    def estimate(self, problem: Problem, rng: np.random.Generator | None = None) -> Estimation:
        """The tuned lasso as the final estimate too, with intervals that are NaN."""
        if rng is not None:
            problem = replace(problem, seed=int(rng.integers(2**32)))
        selection = self.choose(problem)
        estimate = penalized_estimate(problem, selection)
        return Estimation(selection, estimate, wald(estimate), "shrunken", problem)

    def describe(self) -> str:
        """What a report says of the method."""
        selected = Estimator.describe(self).partition(". ")[0]
        return f"{self._model_text} {selected}. Its shrunken estimates predict, with no refit."


# Those that need only a real cohort's data, and model all three transitions.
_PENALIZED = ("reg", "relaxed", "pruned", "adaptive", "mcp", "split", "conditional", "onset")
_SHRINKING = ("averaged", "cv_lasso")
COHORT_METHODS = (*(f"{name}_idm_ict" for name in (*_PENALIZED, *_SHRINKING)), "idm_ict")


def method_settings(name: str, grid: Any = None) -> dict[str, Any]:
    """The content of conf/method/<name>.yaml, with what it inherits and the study's `grid`."""
    if not (CONF / "method" / f"{name}.yaml").is_file():
        raise InputError(f"unknown method {name!r}")
    settings = read_conf(f"method/{name}")
    inherited: dict[str, Any] = {}
    for parent in settings.pop("defaults", []):
        inherited |= {} if parent == "_self_" else method_settings(parent, grid)
    return inherited | {
        key: grid if value == "${grid}" else value for key, value in settings.items()
    }
