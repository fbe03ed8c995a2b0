"""What a built-in method's fit says about a study's estimands, beyond its coefficients.

Each is the same function of the fitted model as its truth is of the true one. Standard errors are
by the delta method, and take the selected covariates as given.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from simstudy.arrays import Floats
from simstudy.measures.estimands import adjusted_for
from simstudy.methods.contract import TrainingSample
from simstudy.methods.formulas import LinearTerms
from simstudy.model.first_event import ExpectedCohort, coxph
from simstudy.model.freedom import Z95
from simstudy.model.prediction import AFTER_ONSET
from simstudy.model.problems import Problem, imputed_times
from simstudy.model.refit import Estimate
from simstudy.model.standardization import LARGEST_PREDICTOR, Estimated, Standardized
from simstudy.model.uncertainty import STEP, departures, widened
from simstudy.simulate.fitted import FollowUp

PIECES = 40  # of follow-up, in each of which a fitted hazard counts as constant
FOR_GRADIENT = 2_000  # subjects; more would hardly move a standard error
_UNKNOWN = Estimated(np.nan, np.nan, np.nan, np.nan)


def why_not(estimand: Mapping[str, Any], model: str, is_proportional: bool) -> str:
    """Why a `Problem` of the kind `model` cannot estimate this; empty if it can."""
    kind = estimand["built_in"]
    needs_third = estimand.get("quantity") in AFTER_ONSET or estimand.get("transition") == "1->2"
    if kind is None:
        return "it knows only the built-in estimands"
    if needs_third and model in ("cause_specific", "cox"):
        return "it does not model death after illness"
    if kind in ("difference", "ratio") and model == "cox":
        return "it has no standard errors for its baselines"
    if kind == "composite_ratio" and not is_proportional:
        return "this is not derived from a model with a frailty or changing effects"
    return ""


@dataclass(frozen=True, eq=False)
class Answers:
    """`estimate` has all of the `terms`, and `fitted` only those of the `problem` that it saw."""

    sample: TrainingSample
    terms: LinearTerms
    estimate: Estimate
    fitted: Estimate
    problem: Problem
    _means: dict[tuple, Standardized] = field(default_factory=dict)

    @np.errstate(all="ignore")
    def all(self) -> dict[str, tuple[float, ...]]:
        """For each of the sample's estimands that the model can give: the value, se and limits."""
        family = self.estimate.family
        return {
            name: (self._composite if asked["built_in"] == "composite_ratio" else self._contrast)(
                asked
            )[:4]
            for name, asked in self.sample.estimands.items()
            if asked["built_in"] != "log_ratio"
            and not why_not(asked, self.problem.kind, not (family.frailty or family.changes))
            and self._is_computable
        }

    @cached_property
    def _is_computable(self) -> bool:
        """Under separation, a ratio can be too large to integrate over."""
        estimate, z = self.estimate, self.terms.sample.covariates
        if estimate.baseline is None:
            return True
        eta = estimate.family.predictors(estimate.intensities, [z] * len(estimate.selected))
        return bool(np.abs(eta).max() < LARGEST_PREDICTOR)

    @cached_property
    def _model(self) -> Estimate:
        """With what limits need for spline weights at zero, and with three transitions."""
        estimate = self.estimate
        if len(estimate.selected) == 3:
            fitted, held = replace(self.fitted, likelihoods=()), bool(estimate.inclusion)
            return replace(estimate, departures=departures(fitted, self.problem, held))
        # A forecast needs a third intensity, though no answer depends on it. A copy of the
        # baseline of death stands in, without covariates and without error.
        death = estimate.intensities[1]
        places = [estimate.n_theta] * len(death.theta)
        return replace(
            estimate,
            baseline=(*estimate.baselines, death.baseline),
            centers=(*estimate.centers, estimate.centers[1]),
            selected=(*estimate.selected, np.zeros_like(estimate.selected[1])),
            parameters=np.insert(estimate.parameters, places, death.theta),
            covariance=np.insert(np.insert(estimate.covariance, places, 0, 0), places, 0, 1),
        )

    def _contrast(self, asked: Mapping[str, Any]) -> Estimated:
        quantity, horizon = asked["quantity"], asked["horizon"]
        reference, other = (
            self._at(level, horizon, quantity in AFTER_ONSET) for level in asked["levels"]
        )
        compare = other.ratio if asked["built_in"] == "ratio" else other.difference
        answer = compare(reference, quantity)
        return answer if np.isfinite(answer.estimate) else _UNKNOWN

    def _at(self, level: float, horizon: float, after_onset: bool) -> Standardized:
        """The sample with its target at this level. Subjects who are then alike count as one."""
        if (key := (level, horizon, after_onset)) not in self._means:
            assert self.sample.target
            covariates = self.sample.covariates.copy()
            covariates[:, self.sample.target[1]] = level
            rows, counts = np.unique(covariates, axis=0, return_counts=True)
            times = (np.full(len(rows), float(time)) for time in (self.sample.start, horizon))
            self._means[key] = Standardized(
                self._model,
                [self.terms.encode(rows)] * 3,
                *times,
                after_onset=after_onset,
                counts=counts,
            )
        return self._means[key]

    def _composite(self, asked: Mapping[str, Any]) -> Estimated:
        sample, estimate = self.sample, self.estimate
        assert sample.target
        acts = np.any([self.terms.by_covariate(h, estimate.chosen[h]) for h in (0, 1)], axis=0)
        z = sample.covariates[
            :, adjusted_for(sample.names, sample.target[1], asked["covariates"], acts)
        ]
        if self.problem.kind != "cox":
            return self._cox_limit(z)
        time, ill, dead = imputed_times(sample.outcome, self.problem.window)
        value, se = (values[0] for values in coxph(time, ill | dead, z, sample.outcome.entry))
        return Estimated(value, se, value - Z95 * se, value + Z95 * se)

    def _cox_limit(self, z: Floats) -> Estimated:
        """What a Cox model on `z` would converge to, were the fitted model true."""
        model, outcome = self._model, self.sample.outcome
        exits = FollowUp.of(outcome).draw(np.arange(len(outcome)), np.random.default_rng(0))

        def expected(parameters: Floats, rows: slice) -> ExpectedCohort:
            leaving, terms = model.at(parameters)[:2], self.terms.sample.covariates[rows]
            risks = np.exp([intensity.predictor(terms)[:, None] for intensity in leaving])

            def cumulative(times: Floats) -> Floats:
                illness, death = (i.baseline.cumulative(i.theta, times) for i in leaving)
                return risks[0] * illness + risks[1] * death

            return ExpectedCohort(z[rows], outcome.entry[rows], exits[rows], cumulative, PIECES)

        cohort = expected(model.parameters, slice(None))
        if np.isnan(beta := cohort.cox_limit()).any():
            return _UNKNOWN
        steps = STEP * np.maximum(np.abs(model.parameters), 1e-3)
        unmoved, *moved = (
            expected(x, slice(FOR_GRADIENT)).influences(beta)[:, 0].sum()
            for x in [model.parameters, *model.parameters + np.diag(steps)]
        )
        gradient, value = (np.array(moved) - unmoved) / steps, beta[0]
        of_covariates = np.sum(cohort.influences(beta)[:, 0] ** 2)
        se = np.sqrt(gradient @ model.covariance @ gradient + of_covariates)
        return Estimated(
            value, se, *widened(model, value, value - Z95 * se, value + Z95 * se, gradient)
        )
