"""One model of a sample, from its selection to its tables."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import chdtrc
from threadpoolctl import threadpool_limits

from simstudy.arrays import Floats
from simstudy.cohort.outcome import TRANSITIONS
from simstudy.cohort.sample import Sample
from simstudy.cohort_fit.variants import changes_of
from simstudy.methods.built_in import RegIdmIct
from simstudy.methods.estimator import Estimation, Estimator, halves
from simstudy.model.problems import Problem
from simstudy.model.refit import CoefficientIntervals, Estimate
from simstudy.model.search.selection import Selection
from simstudy.model.uncertainty import departures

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
    found = estimation(estimator, problem, np.random.default_rng(seed))
    selection, estimate, limits, intervals, seen = found
    relax = estimator.relax and intervals != "unavailable"
    held_out = None
    if intervals == "split":
        held_out = problem.take(halves(problem, np.random.default_rng(seed))[1])
    return Analysis(
        label, asked, terms, seen, selection, relax, estimate, intervals, limits, estimator,
        held_out=held_out,
    )  # fmt: skip


def estimation(estimator: Estimator, problem: Problem, rng: np.random.Generator) -> Estimation:
    """By the step that a study would call."""
    if isinstance(estimator, RegIdmIct) and type(estimator).analyse is not RegIdmIct.analyse:
        return Estimation(*estimator.analyse(problem, rng), "custom", problem)
    return estimator.estimate(problem, rng)


COLUMNS = ["transition", "covariate", "df", "statistic", "p", "note"]
_NOTES = {
    "none": "",
    "split": "from subjects not used for selection",
    "refit": "not accounting for selection",
    "conditional": "not accounting for selection",
}


def joint_tests(analysis: Analysis, sample: Sample) -> pd.DataFrame | None:
    """A row for each that has several terms, of which the final model holds some.

    None if there is none, or if the method's estimates are not those of maximum likelihood.
    """
    if analysis.intervals not in _NOTES:
        return None
    estimate, rows = analysis.estimate, []
    first = estimate.n_theta
    of_factor = {term: one.name for one in sample.covariates for term in one.terms}
    for h, selected in enumerate(estimate.selected):
        sources = {**(sample.sources[h] if sample.sources else {}), **of_factor}
        for term, change in changes_of(sample).items():
            sources[term] = term.replace(change.term, sources.get(change.term, change.term), 1)
        names = np.array([sources.get(term, term) for term in analysis.terms[h]], dtype=object)
        for name in dict.fromkeys(names[selected]):
            if (size := np.sum(names == name)) < 2:
                continue
            own = first + np.flatnonzero(names[selected] == name)
            beta, covariance = estimate.parameters[own], estimate.covariance[np.ix_(own, own)]
            notes = [_NOTES[analysis.intervals]]
            if len(own) < size:
                notes.append(f"{len(own)} of its {size} terms are selected")
            if estimate.identified[own].all():
                statistic = float(beta @ np.linalg.solve(covariance, beta))
            else:
                statistic, notes = np.nan, ["cannot be estimated"]
            test = len(own), statistic, chdtrc(len(own), statistic)
            rows.append((TRANSITIONS[h], name, *test, "; ".join(filter(None, notes))))
        first += selected.sum()
    return pd.DataFrame(rows, columns=COLUMNS) if rows else None


def describe(sample: Sample) -> pd.DataFrame:
    """Text cells: mean (SD) for numbers, and count (%) for indicators and each factor level.

    A covariate that changes is described at entry.
    """
    outcome = sample.outcome
    at_entry = sample.values.iloc[sample.periods.first] if sample.periods else sample.values
    ill, dead = outcome.ill, outcome.dead
    groups = {
        "Overall": np.ones(len(outcome), dtype=bool),
        "Alive, not diagnosed": ~dead & ~ill,
        "Alive, diagnosed": ~dead & ill,
        "Dead, not diagnosed": dead & ~ill,
        "Dead, diagnosed": dead & ill,
    }
    lines = [("Time of entry", _mean_sd, outcome.entry)] if outcome.entry.any() else []
    lines.append(("Length of follow-up", _mean_sd, outcome.time - outcome.entry))
    if outcome.prevalent.any():
        lines.append(("Ill at entry", _count, 1.0 * outcome.prevalent))
    for covariate in sample.covariates:
        values = at_entry[covariate.terms].to_numpy()
        if len(covariate.levels) > 1:
            lines.append((f"{covariate.name}={covariate.levels[0]}", _count, 1 - values.sum(1)))
        summary = _mean_sd if covariate.kind == "number" else _count
        lines += [(term, summary, values[:, j]) for j, term in enumerate(covariate.terms)]
    rows = [["Subjects", "n", *(str(members.sum()) for members in groups.values())]]
    for name, summary, values in lines:
        cells = [summary(values, members) if members.any() else "" for members in groups.values()]
        rows.append([name, "n (%)" if summary is _count else "mean (SD)", *cells])
    return pd.DataFrame(rows, columns=["Characteristic", "Statistic", *groups])


def _mean_sd(values: Floats, members: np.ndarray) -> str:
    digits = int(np.clip(2 - np.floor(np.log10(values.std() or 1)), 1, 12))
    own = values[members]
    spread = f" ({own.std(ddof=1):.{digits}f})" if len(own) > 1 else ""
    return f"{own.mean():.{digits}f}{spread}"


def _count(values: Floats, members: np.ndarray) -> str:
    return f"{values[members].sum():.0f} ({100 * values[members].mean():.1f})"
