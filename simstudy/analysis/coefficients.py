"""One model of a sample, taken from selection to its table of coefficients."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from simstudy.cohort.outcome import TRANSITIONS
from simstudy.estimators.estimator import Estimator
from simstudy.estimators.methods import RegIdmIct
from simstudy.estimators.procedure import Estimation, _halves
from simstudy.model.inference._profile import departures
from simstudy.model.inference.intervals import CoefficientIntervals
from simstudy.model.inference.refit import Estimate
from simstudy.model.problems import Problem
from simstudy.model.search.selection import Selection

INTERVALS = {
    "none": "Wald: no selection",
    "refit": "refit: not accounting for selection",
    "split": "split: from subjects not used for selection",
    "conditional": "conditional: given the selection",
    "averaged": "credible: averaged over models",
    "shrunken": "none: the estimates are shrunken",
    "custom": "as the method gives them",
    "unavailable": "none: too many covariates to refit",
}


@dataclass(frozen=True, eq=False)
class Analysis:
    """`problem` is the one that `selection` saw: with split intervals, a part of the sample."""

    label: str
    asked: list[list[str]]  # each transition's terms
    terms: list[list[str]]  # those that can be estimated
    problem: Problem
    selection: Selection | None
    relax: bool
    estimate: Estimate
    intervals: str
    limits: CoefficientIntervals
    estimator: Estimator = field(default_factory=Estimator)
    held_out: Problem | None = field(default=None, kw_only=True)  # what a split refits on

    @property
    def refitted(self) -> bool:
        """False if too many covariates were selected for an unpenalized fit to exist."""
        return self.intervals != "unavailable"

    @property
    def converged(self) -> bool:
        """Whether the search and the refit both did."""
        return self.estimate.converged and (self.selection is None or self.selection.converged)

    @cached_property
    def _profiled(self) -> Estimate:
        """The estimate, with what its intervals need for spline weights at zero."""
        with threadpool_limits(1):
            found = departures(self.estimate, self.held_out or self.problem)
        return replace(self.estimate, departures=found)

    @cached_property
    def coefficients(self) -> pd.DataFrame:
        """A row for each transition and term that was asked for."""
        return pd.concat(map(self._coefficients, range(len(self.terms))), ignore_index=True)

    @np.errstate(over="ignore")
    def _coefficients(self, h: int) -> pd.DataFrame:
        selected, se = self.estimate._chosen[h], self.estimate.standard_errors[h]
        beta = np.where(selected & (not self.refitted), np.nan, self.estimate.coefficients[h])
        limits = self.limits.lower[h], self.limits.upper[h], self.limits.p[h]
        lower, upper, p = np.where(np.isnan(se), np.nan, limits)
        table = pd.DataFrame(
            {
                "penalized": (self.selection or self.estimate).coefficients[h],
                "estimate": beta,
                "se": se,
                "hr": np.exp(beta),
                "lower": np.exp(lower),
                "upper": np.exp(upper),
                "p": p,
            },
            self.terms[h],
        ).reindex(self.asked[h])
        table["selected"] = table.index.isin(np.array(self.terms[h], dtype=object)[selected])
        if inclusion := self.estimate._inclusion:
            table["inclusion"] = pd.Series(inclusion[h], self.terms[h])
        table["interval"] = INTERVALS[self.intervals]
        free = np.array(self.terms[h], dtype=object)[self.problem._block_factors[h] == 0]
        table["note"] = np.select(
            [~table.index.isin(self.terms[h]), table.index.isin(free)],
            ["cannot be estimated", "unpenalized"],
            "",
        )
        table.insert(0, "covariate", table.index.astype(str))
        table.insert(0, "transition", TRANSITIONS[h])
        return table


def analyse_with(
    estimator: Estimator,
    label: str,
    asked: list[list[str]],
    terms: list[list[str]],
    problem: Problem,
    seed: int,
) -> Analysis:
    """What `estimator` finds in `problem`, whose columns are `terms`."""
    found = _estimation(estimator, problem, np.random.default_rng(seed))
    selection, estimate, limits, intervals, seen = found
    relax = estimator.relax and intervals != "unavailable"
    held_out = None
    if intervals == "split":
        held_out = problem.take(_halves(problem, np.random.default_rng(seed))[1])
    return Analysis(
        label, asked, terms, seen, selection, relax, estimate, intervals, limits, estimator,
        held_out=held_out,
    )  # fmt: skip


def _estimation(estimator: Estimator, problem: Problem, rng: np.random.Generator) -> Estimation:
    """By the step that a study would call."""
    if isinstance(estimator, RegIdmIct) and type(estimator).analyse is not RegIdmIct.analyse:
        return Estimation(*estimator.analyse(problem, rng), "custom", problem)
    return estimator.estimate(problem, rng)
