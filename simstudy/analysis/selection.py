"""One model of a sample, taken from selection to its table of coefficients."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from simstudy.cohort.outcome import TRANSITIONS
from simstudy.compat.estimators import select_and_estimate
from simstudy.estimators.penalty import Penalty
from simstudy.model.intervals import CoefficientIntervals, wald
from simstudy.model.problems import Problem
from simstudy.model.refit import Estimate, refit
from simstudy.model.search import Selection

INTERVALS = {
    "none": "Wald: no selection",
    "refit": "refit: not accounting for selection",
    "split": "split: from subjects not used for selection",
    "conditional": "conditional: given the selection",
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

    @property
    def refitted(self) -> bool:
        return self.intervals != "unavailable"

    @property
    def converged(self) -> bool:
        return self.estimate.converged and (self.selection is None or self.selection.converged)

    @cached_property
    def coefficients(self) -> pd.DataFrame:
        return pd.concat(map(self._coefficients, range(len(self.terms))), ignore_index=True)

    @np.errstate(over="ignore")
    def _coefficients(self, h: int) -> pd.DataFrame:
        selected, se = self.estimate.selected[h], self.estimate.standard_errors[h]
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
        table["interval"] = INTERVALS[self.intervals]
        free = np.array(self.terms[h], dtype=object)[self.problem.factors[h] == 0]
        table["note"] = np.select(
            [~table.index.isin(self.terms[h]), table.index.isin(free)],
            ["cannot be estimated", "unpenalized"],
            "",
        )
        table.insert(0, "covariate", table.index.astype(str))
        table.insert(0, "transition", TRANSITIONS[h])
        return table


class _TooManySelectedError(Exception):
    """There are no fewer coefficients than subjects, so no unpenalized fit exists."""


def analyse(
    label: str,
    asked: list[list[str]],
    terms: list[list[str]],
    problem: Problem,
    penalty: Penalty,
    relax: bool,
    intervals: str,
    seed: int,
) -> Analysis:
    if penalty.name == "none":
        estimate = refit(problem)
        return Analysis(label, asked, terms, problem, None, False, estimate, "none", wald(estimate))
    seen, selection = problem, None

    def choose(part: Problem) -> Selection:
        nonlocal seen, selection
        seen, selection = part, penalty.select(part)
        if sum(mask.sum() for mask in selection.selected) >= len(part.outcome):
            raise _TooManySelectedError
        return selection

    try:
        _, estimate, limits = select_and_estimate(
            problem, choose, relax=relax, intervals=intervals, rng=np.random.default_rng(seed)
        )
    except _TooManySelectedError:
        assert selection is not None
        estimate, intervals, relax = _penalized_estimate(seen, selection), "unavailable", False
        limits = wald(estimate)
    return Analysis(label, asked, terms, seen, selection, relax, estimate, intervals, limits)


def _penalized_estimate(problem: Problem, selection: Selection) -> Estimate:
    """The penalized fit itself, which can still predict. It has no covariance."""
    blocks = zip(problem.blocks, selection.parameters, strict=True)
    thetas = [x[block.spread([1] * len(block.designs)) == 0] for block, x in blocks]
    betas = [b[mask] for b, mask in zip(selection.coefficients, selection.selected, strict=True)]
    parameters = np.concatenate([*thetas, *betas])
    return Estimate(
        problem.baseline,
        problem.centers,
        selection.selected,
        parameters,
        covariance=np.broadcast_to(np.nan, (len(parameters), len(parameters))),
        identified=np.zeros(len(parameters), dtype=bool),
        loglik=selection.loglik,
        converged=selection.converged,
    )
