"""A fit's checks of its assumptions: no frailty, and effects that stay the same over time.

Both are likelihood ratio tests. The second is of a change in one selected effect at the median time
of the events. A score test spares the fit of each change that is far from significant. It is not
trusted further, as an unseen onset makes the observed information too variable for its tails.
"""

import shlex
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from simstudy.analysis._final_model import SOLVER, FinalModel
from simstudy.analysis._frailty_variance import boundary_p, frailty_statistic
from simstudy.analysis._variants import changes_of, healthy_at_entry
from simstudy.analysis.coefficients import Analysis
from simstudy.analysis.reduced import DENSITY, _marked, _thinned
from simstudy.arrays import Bools, Floats, Ints
from simstudy.cohort.import_settings import KEYS
from simstudy.cohort.outcome import TRANSITIONS, Outcome
from simstudy.cohort.sample import Sample
from simstudy.model.families._changes import cut_periods
from simstudy.model.inference.refit import maximize
from simstudy.model.regression import Point
from simstudy.model.solvers.base import Solution
from simstudy.model.solvers.newton import Curvature
from simstudy.model.solvers.quadratic import positive_definite

LEVEL = 0.05
MOST_COEFFICIENTS = 200  # with more, the checks would take longer than the fit
FEWEST_EVENTS = 10  # of a transition on each side of the cut, for its effects to be tested
_COLUMNS = ["check", "transition", "covariate", "statistic", "df", "p", "adjusted", "setting"]


@np.errstate(all="ignore")
def checks_of(
    analysis: Analysis, sample: Sample, frailty: pd.DataFrame | None
) -> pd.DataFrame | None:
    """The table of `Fit.checks`. `frailty` is that of `Fit.frailty`."""
    terms = _marked(analysis.terms, analysis.estimate._chosen)
    too_many = sum(map(len, terms)) > MOST_COEFFICIENTS
    if too_many or not (analysis.refitted and analysis.estimate.converged):
        return None
    sample = _thinned(sample, terms)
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
