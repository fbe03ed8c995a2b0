"""A fit's checks of its assumptions: no frailty, and effects that stay constant.

The test and the interval of a frailty's variance, which cannot be below zero.

Without a frailty, the estimate is 0 half of the time. The likelihood ratio statistic is then 0 or
chi-squared on one degree of freedom, with equal chances. Near that bound an estimate is far from
normal, so the interval comes from the profile likelihood.

A fit's checks of its assumptions: no frailty, and effects that stay the same over time.

Both are likelihood ratio tests. The second is of a change in one selected effect at the median time
of the events. A score test spares the fit of each change that is far from significant. It is not
trusted further, as an unseen onset makes the observed information too variable for its tails.
"""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import chdtrc, ndtr

from simstudy.arrays import Bools, Floats, Ints
from simstudy.cohort.import_settings import KEYS
from simstudy.cohort.outcome import TRANSITIONS, Outcome
from simstudy.cohort.periods import Periods
from simstudy.cohort.sample import Sample
from simstudy.cohort_fit.coefficients import Analysis
from simstudy.cohort_fit.knots import DENSITY, marked, thinned
from simstudy.cohort_fit.variants import changes_of, healthy_at_entry
from simstudy.model.likelihoods.base import Evaluation, Likelihood
from simstudy.model.problems import illness_death
from simstudy.model.refit import Z95, Estimate, maximize
from simstudy.model.regression import Point
from simstudy.model.solvers.base import Solution, starting
from simstudy.model.solvers.newton import Curvature, ProximalNewton
from simstudy.model.solvers.quadratic import positive_definite
from simstudy.model.variants import cut_periods

SOLVER = ProximalNewton(0.05)  # the log-likelihood is flat at its maximum, so a test needs no more


@dataclass(frozen=True, eq=False)
class FinalModel:
    """`terms` are each transition's selected ones, and `theta` and `betas` their estimates."""

    sample: Sample
    estimate: Estimate
    terms: list[list[str]]
    theta: Floats
    betas: list[Floats]

    @classmethod
    def of(cls, analysis: Analysis, sample: Sample) -> "FinalModel":
        """At the maximum of the likelihood of `sample`, which may be a part of the fit's."""
        estimate, terms = analysis.estimate, marked(analysis.terms, analysis.estimate._chosen)
        pairs = zip(estimate.coefficients, estimate._chosen, strict=True)
        theta, betas = estimate.parameters[: estimate.n_theta], [b[mask] for b, mask in pairs]
        model = cls(sample, estimate, terms, theta, betas)
        by_likelihood = analysis.intervals in ("none", "refit", "conditional")
        if by_likelihood and len(sample.outcome) == len(analysis.problem.outcome):
            return model
        start, scales = model._start(model.tables, sample.periods)
        best = maximize(start, SOLVER).point
        betas = [best.x[own] / sd for own, sd in zip(best.regression.betas, scales, strict=True)]
        return replace(model, theta=best.x[best.regression.theta], betas=betas)

    @property
    def tables(self) -> list[Floats]:
        """Each transition's covariates."""
        return self.sample.matrices(self.terms)

    def with_frailty(self) -> Point:
        """As a point of the model with a frailty: at variance 0, unless it has one already."""
        return self._start(self.tables, self.sample.periods, frailty=True)[0].point.refined()

    def with_columns(self, tables: Sequence[Floats], periods: Periods, density: float) -> Point:
        """As a point of the model with these tables, whose further columns have no effect."""
        return self._start(tables, periods, density=density)[0].point.refined()

    def _start(
        self,
        tables: Sequence[Floats],
        periods: Periods | None,
        frailty: bool = False,
        density: float = 1.0,
    ) -> tuple[Solution, tuple[Floats, ...]]:
        sample, estimate, own = self.sample, self.estimate, self.estimate.family
        family = replace(own, frailty=own.frailty or frailty, changes=None)
        problem = illness_death(
            sample.outcome, tables, estimate.baselines, None, density, estimate.clock, periods,
            family=family, visits=sample.visits,
        )  # fmt: skip
        (block,) = problem.blocks
        x = np.zeros(len(block.lower))
        x[: len(self.theta)] = self.theta
        for place, beta, scale in zip(block.betas, self.betas, problem.scales, strict=True):
            x[place][: len(beta)] = beta * scale[: len(beta)]
        return starting(block, x), problem.scales


LARGEST = 100.0  # an upper limit beyond this is reported as infinite


def boundary_p(statistic: float) -> float:
    """Half the chi-squared tail; 1 for an estimate at the bound."""
    return float(ndtr(-np.sqrt(statistic))) if statistic > 0 else 1.0 + 0 * statistic


def frailty_statistic(model: FinalModel) -> float:
    """The likelihood ratio statistic for adding a frailty to a model without one."""
    null = model.with_frailty()
    if null.gradient[null.regression.theta.stop - 1] <= 0:
        return 0.0
    best = maximize(Solution(null), SOLVER).point
    return max(2 * (best.loglik - best.regression.at(null.x).loglik), 0.0)  # on the same nodes


@np.errstate(all="ignore")
def frailty_table(analysis: Analysis, sample: Sample) -> pd.DataFrame | None:
    """One row: the `variance`, its 95% limits, and the test of no frailty. None without one."""
    estimate = analysis.estimate
    if not estimate.family.frailty:
        return None
    row = {"variance": estimate.extra[0]} | dict.fromkeys(("lower", "upper", "statistic"), np.nan)
    if analysis.refitted:
        row |= _profile(FinalModel.of(analysis, sample).with_frailty())
    return pd.DataFrame([row | {"p": boundary_p(row["statistic"])}])


def _profile(best: Point) -> dict[str, float]:
    block, place = best.regression, best.regression.theta.stop - 1
    fitted = {float(best.x[place]): np.delete(best.x, place)}

    @cache
    def root(v: float) -> float:
        """Of the likelihood ratio statistic for the variance v."""
        if v == best.x[place]:
            return 0.0
        nearest = fitted[min(fitted, key=lambda known: abs(known - v))]
        held = block.on(_HeldVariance(block.likelihood, v))
        point = maximize(starting(held, nearest), SOLVER).point
        fitted[v] = point.x
        return float(np.sqrt(2 * max(best.loglik - point.loglik, 0)))

    def limit(inside: float, outside: float) -> float:
        return brentq(lambda v: root(v) - Z95, inside, outside, xtol=1e-4, rtol=1e-3)

    peak = float(best.x[place])
    beyond = 1.5 * peak + 0.2
    while root(beyond) < Z95 and beyond < LARGEST:
        beyond *= 2
    return {
        "lower": limit(peak, 0.0) if root(0.0) > Z95 else 0.0,
        "upper": limit(peak, beyond) if root(beyond) >= Z95 else np.inf,
        "statistic": root(0.0) ** 2,
    }


class _HeldVariance(Likelihood):
    """A frailty's likelihood as a function of the other parameters."""

    def __init__(self, free: Likelihood, variance: float):
        self._free, self._variance = free, variance
        self.start, self.lower, self.events = free.start[:-1], free.lower[:-1], free.events

    def evaluate(self, theta: Floats, eta: Floats) -> Evaluation:
        whole, place = self._free.evaluate(np.append(theta, self._variance), eta), len(theta)

        def information(designs: Sequence[Floats]) -> Floats:
            return np.delete(np.delete(whole.information(designs), place, 0), place, 1)

        return Evaluation(whole.loglik, whole.d_theta[:-1], whole.d_eta, information)

    def refined(self, theta: Floats, eta: Floats) -> Likelihood:
        finer = self._free.refined(np.append(theta, self._variance), eta)
        return self if finer is self._free else _HeldVariance(finer, self._variance)


LEVEL = 0.05
MOST_COEFFICIENTS = 200  # with more, the checks would take longer than the fit
FEWEST_EVENTS = 10  # of a transition on each side of the cut, for its effects to be tested
_COLUMNS = ["check", "transition", "covariate", "statistic", "df", "p", "adjusted", "setting"]


@np.errstate(all="ignore")
def checks_of(
    analysis: Analysis, sample: Sample, frailty: pd.DataFrame | None
) -> pd.DataFrame | None:
    """The table of `Fit.checks`. `frailty` is that of `Fit.frailty`."""
    terms = marked(analysis.terms, analysis.estimate._chosen)
    too_many = sum(map(len, terms)) > MOST_COEFFICIENTS
    if too_many or not (analysis.refitted and analysis.estimate.converged):
        return None
    sample = thinned(sample, terms)
    model, prevalent = FinalModel.of(analysis, sample), sample.outcome.prevalent
    if frailty is not None:
        statistic = frailty["statistic"].iloc[0]
    elif sample.outcome.events[0] < FEWEST_EVENTS:
        statistic = np.nan
    elif prevalent.any():
        statistic = frailty_statistic(FinalModel.of(analysis, healthy_at_entry(sample)[0]))
    else:
        statistic = frailty_statistic(model)
    p = boundary_p(statistic)
    rows = [("frailty", "all", "", statistic, 1, p, p, "frailty=true"), *_proportionality(model)]
    table = pd.DataFrame(rows, columns=_COLUMNS)
    table.insert(len(_COLUMNS) - 1, "found", table["adjusted"] < LEVEL)
    return table


class _Change(NamedTuple):
    """A term to test on transition h, and the columns that its change has there."""

    h: int
    name: str
    columns: Ints


def _proportionality(model: FinalModel) -> list[tuple]:
    """A row for each selected term that `varying` does not name already."""
    sample, changes = model.sample, changes_of(model.sample)
    events = _events(sample.outcome)
    cut = _round_median(np.concatenate([times[own] for own, times in events]))
    periods, rows = cut_periods(sample.outcome, sample.periods, [cut])
    tests, tables, enough = [], [], []
    for h, (terms, z) in enumerate(zip(model.terms, model.tables, strict=True)):
        varying = {*changes, *(changes[term].term for term in sample.terms[h] if term in changes)}
        constant = [j for j, term in enumerate(terms) if term not in varying]
        sources = sample.sources[h] if sample.sources else {}
        names = np.array([sources.get(terms[j], terms[j]) for j in constant], object)
        tests += [_Change(h, n, len(terms) + np.flatnonzero(names == n)) for n in pd.unique(names)]
        happens, times = events[h]
        late, z = happens & (times > cut), z[rows]
        enough.append(min(late.sum(), (happens & ~late).sum()) >= FEWEST_EVENTS)
        if enough[h]:
            # Centred on the later events, a change cannot stand in for a misfit of the baseline.
            centred = z[:, constant] - z[periods.holding(times)[late]][:, constant].mean(axis=0)
            z = np.hstack([z, centred * (periods.start >= cut)[:, None]])
        tables.append(z)

    statistics, made = np.full(len(tests), np.nan), [enough[test.h] for test in tests]
    if any(made):
        point = model.with_columns(tables, periods, DENSITY)
        first = [own.start for own in point.regression.betas]
        places = [first[test.h] + test.columns for test in compress(tests, made)]
        statistics[made] = _statistics(point, places)
    df = [len(test.columns) for test in tests]
    p = chdtrc(df, statistics)
    return [
        ("proportionality", TRANSITIONS[h], name, *found, _setting(h, name, cut))
        for (h, name, _), *found in zip(tests, statistics, df, p, _holm(p), strict=True)
    ]


def _setting(h: int, name: str, cut: float) -> str:
    """As it is typed in a shell."""
    listed = f'"{name}"' if "," in name else name
    return shlex.join([f"varying.{KEYS[TRANSITIONS[h]]}=[{listed}]", f"varying.cuts=[{cut:.12g}]"])


def _statistics(null: Point, places: list[Ints]) -> Floats:
    """For each set of parameters, that of adding it alone to those that are in no set."""
    information, gradient, block = null.information(), null.gradient, null.regression
    statistics = np.full(len(places), np.nan)
    if not np.isfinite(information).all():
        return statistics
    fitted = ~np.isin(np.arange(len(gradient)), np.concatenate(places))
    free = fitted & (null.x > block.lower) & (np.diag(information) > 0)
    scale = np.sqrt(np.outer(*[np.diag(information)[free]] * 2))
    inverse = np.linalg.pinv(information[np.ix_(free, free)] / scale, 1e-8, True) / scale
    rest = gradient[free] @ inverse @ gradient[free]  # what the fit's own parameters still gain
    for k, own in enumerate(places):
        shared = information[np.ix_(own, free)]
        score = gradient[own] - shared @ inverse @ gradient[free]
        variance = information[np.ix_(own, own)] - shared @ inverse @ shared.T
        if np.linalg.eigvalsh(variance)[0] > 0:
            statistics[k] = score @ np.linalg.solve(variance, score)
        if not chdtrc(len(own), statistics[k]) > LEVEL:
            kept = fitted | np.isin(np.arange(len(gradient)), own)
            statistics[k] = max(_likelihood_ratio(null, information, kept) - rest, 0)
    return statistics


def _likelihood_ratio(null: Point, information: Floats, kept: Bools) -> float:
    """Twice what the `kept` parameters gain. Every such fit starts from the one information."""
    block, own = null.regression, information[np.ix_(kept, kept)]
    larger = block.restricted([kept[beta] for beta in block.betas])
    start = replace(null, regression=larger, x=null.x[kept], gradient=null.gradient[kept])
    matrix = positive_definite(own, start.x <= larger.lower)
    curvature = Curvature(np.arange(len(own)), matrix, np.maximum(np.diag(own), 1e-300))
    best = maximize(Solution(start, memory=curvature), SOLVER).point
    if best.regression.likelihood is not block.likelihood:  # both must be on the same nodes
        start = best.regression.at(start.x)
    return 2 * (best.loglik - start.loglik)


def _events(outcome: Outcome) -> list[tuple[Bools, Floats]]:
    """Who is seen to make each transition, and when, with onset at the middle of its interval."""
    deaths = [(outcome.dead & (outcome.ill == ill), outcome.time) for ill in (False, True)]
    return [(outcome.incident, (outcome.left + outcome.right) / 2), *deaths]


def _round_median(times: Floats) -> float:
    """With no more digits than the spread of the times calls for."""
    low, median, high = np.quantile(times, [0.25, 0.5, 0.75])
    return float(round(median, -int(np.floor(np.log10((high - low) / 3 or 1)))))


def _holm(p: Floats) -> Floats:
    """Holm's adjustment for the number of tests that could be made."""
    order = np.argsort(p)[: np.isfinite(p).sum()]
    adjusted = np.full(len(p), np.nan)
    adjusted[order] = np.maximum.accumulate(p[order] * np.arange(len(order), 0, -1)).clip(max=1)
    return adjusted
