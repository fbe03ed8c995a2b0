"""A fit's checks of itself: its baselines, a frailty, and effects that stay the same over time.

**Baselines.** Would far more flexible ones give other state probabilities? The flexible model has
the fit's likelihood, so it respects interval censoring and delayed entry. It also has the fit's
linear predictors, so censoring and entry may depend on the covariates.

**A frailty.** Without one, its variance is estimated as 0 half of the time. The likelihood ratio
statistic is then 0 or chi-squared on one degree of freedom, with equal chances. Near that bound an
estimate is far from normal, so the interval comes from the profile likelihood.

**Proportionality.** The likelihood ratio test is of a change in one selected effect at the median
time of the events. A score test spares the fit of each change that is far from significant. It is
not trusted further, as an unseen onset makes the observed information too variable for its tails.
"""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import compress, pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import chdtrc, gammaincinv, ndtr

from simstudy.arrays import Bools, Floats, Ints
from simstudy.cohort.cohort import Cohort, Terms
from simstudy.cohort.import_settings import KEYS
from simstudy.cohort.outcome import TRANSITIONS, Outcome
from simstudy.cohort_fit.final_model import COARSE, FinalModel
from simstudy.cohort_fit.timescale import (
    FEWEST_EVENTS,
    GOLDEN,
    Spells,
    Timescale,
    candidates,
    enriched,
    guess,
    spells,
)
from simstudy.model.baselines import Baseline, MSpline
from simstudy.model.frailty import origin as frailty_origin
from simstudy.model.likelihoods.base import Evaluation, Likelihood
from simstudy.model.prediction import Intensity
from simstudy.model.quadratic import positive_definite
from simstudy.model.refit import ROUGH, Z95, maximize
from simstudy.model.regression import Point
from simstudy.model.solvers import Curvature, Solution, starting

QUANTITIES = {"p00": "healthy", "p01": "ill", "p02": "dead", "f01": "ever ill"}
LARGEST_GAP, GAP_LEVEL = 0.03, 0.025  # a warning needs a gap that matters and is not chance
FEWEST_FOLLOWED = 10  # the curves end when no more subjects than this remain


@dataclass(frozen=True, eq=False)
class Adequacy:
    """How a fit compares with the same model under far more flexible baselines.

    Attributes:
        table: A row a `quantity` and `time`: its mean under the `model` and the `flexible` one,
            and whether the data have `seen` it. Between regular visits, only death is seen.
        baselines: Those of the flexible model.
        p: The likelihood ratio test's p-value for the fit's baselines against these.
    """

    table: pd.DataFrame
    baselines: tuple[Baseline, ...]
    p: float

    @property
    def gap(self) -> float:
        """The largest difference between the two models' mean probabilities."""
        return float(self._gaps.max())

    @property
    def passed(self) -> bool:
        """False if the gap is both large and beyond chance."""
        return self.gap <= LARGEST_GAP or self.p >= GAP_LEVEL

    @property
    def widest(self) -> str:
        """Where the curves are furthest apart, in words."""
        row = self.table.loc[self._gaps.idxmax()]
        return (
            f"the mean probability of being {QUANTITIES[row['quantity']]} at time "
            f"{row['time']:.3g} is {row['model']:.3f} in the model, and {row['flexible']:.3f} with "
            "far more flexible baselines"
        )

    @property
    def _gaps(self) -> pd.Series:
        return (self.table["model"] - self.table["flexible"])[self.table["seen"]].abs()


def check_adequacy(model: FinalModel, cohort: Cohort) -> Adequacy | None:
    """For a `collapsed` model of some or all of `cohort`. None if there are too few events."""
    outcome, baselines = model.cohort.outcome, model.baselines
    at_risk = spells(outcome, model.clock)
    usual = Timescale(clock=model.clock).as_given(cohort.outcome)
    flexible = {
        h: _flexible(vars(baselines[h]).get("knots", vars(usual[h])["knots"]), spell)
        for h, spell in enumerate(at_risk)
        if len(spell.events) >= FEWEST_EVENTS
    }
    if not flexible or outcome.prevalent.all():
        return None
    narrow, wide = model.on_baselines({}), model.on_baselines(flexible)
    assert wide.maximum is not None and narrow.maximum is not None
    df = max(len(wide.theta) - len(narrow.theta), 1)
    p = chdtrc(df, 2 * max(wide.maximum - narrow.maximum, 0))

    times, visits = _times(outcome, outcome.entry[~outcome.prevalent].min(), at_risk[:2])
    curves = {"model": _curves(model, times), "flexible": _curves(wide, times)}
    table = pd.DataFrame({name: curve.unstack() for name, curve in curves.items()})
    table = table.rename_axis(["quantity", "time"]).reset_index()
    table["seen"] = table["time"].isin(visits) | (table["quantity"] == "p02")
    return Adequacy(table, wide.baselines, float(p))


def _curves(model: FinalModel, times: Floats) -> pd.DataFrame:
    healthy, cuts = ~model.cohort.outcome.prevalent, model.family.cuts
    eta = model.eta[:, None, model.cohort.follow_up.first] if model.held is None else model.held
    eta, entry = eta[..., healthy], model.cohort.outcome.entry[healthy]
    if model.family.frailty:
        eta, entry = _with_frailties(model.intensities, eta, entry, model.extra[0])
    return mean_probabilities(model.intensities, eta, entry, times, cuts=cuts)


def _flexible(knots: tuple[float, ...], spell: Spells) -> tuple[Baseline, Floats]:
    """A spline with these knots, more at quantiles, and any that exact times still call for."""
    finer = enriched(MSpline(knots), spell)
    if spell.spread:
        return finer, guess(spell.fit(finer))
    baseline, fit = candidates(finer, spell).popitem()
    return baseline, guess(fit)


def _times(outcome: Outcome, first: float, at_risk: Sequence[Spells]) -> tuple[Floats, Floats]:
    """A grid that is dense wherever subjects leave the healthy state, and the visits among it."""
    last = np.sort(outcome.time)[-min(FEWEST_FOLLOWED, len(outcome))]
    last = last if last > first else outcome.time.max()
    examined, incident = outcome.left > outcome.entry, outcome.incident
    around_onset = np.r_[outcome.left[incident & examined], outcome.right[incident]]
    visits = np.r_[
        _quantiles(around_onset, np.arange(1, 30) / 30),
        _quantiles(outcome.left[~outcome.ill & examined], np.arange(1, 20) / 20),
    ]
    leaving = [
        _quantiles(spell.events, np.r_[0.002, np.arange(1, 20) / 20, 0.995]) for spell in at_risk
    ]
    times = np.unique(np.concatenate([np.linspace(first, last, 41), visits, *leaving]))
    return times[(first <= times) & (times <= last)], visits


def _quantiles(times: Floats, shares: Floats) -> Floats:
    return np.quantile(times, shares, method="inverted_cdf") if len(times) else times


HUGE = 1e18  # its square is still a number in single precision
RISK_GROUPS = 25  # subjects of nearly the same risk of death after illness share one curve
_DRAWS = 4000  # subjects with a frailty each, which gives a mean probability to about 0.003


def mean_probabilities(
    intensities: Sequence[Intensity],
    eta: Floats,
    entry: Floats,
    times: Floats,
    *,
    cuts: Sequence[float] = (),
) -> pd.DataFrame:
    """`QUANTITIES` at each time, averaged over those who have entered by then, healthy.

    `eta` is the linear predictors (transitions x subjects). `times` begin at the first entry, and
    must be close: between two of them, 0->1 and 0->2 keep their ratio and onset is midway.
    With `cuts`, `eta` is transitions x the periods between them x subjects.
    """
    eta = eta.reshape(3, len(cuts) + 1, -1)
    periods = list(pairwise([-np.inf, *cuts, np.inf]))
    a01, a02 = (
        sum(
            _since_entry(intensity, risk, entry.clip(*period), times.clip(*period))
            for risk, period in zip(risks, periods, strict=True)
        )
        for intensity, risks in zip(intensities[:2], np.exp(eta[:2]), strict=True)
    )
    leaves = a01 + a02
    healthy = np.exp(-leaves)  # subjects x times; 1 until entry
    share = np.diff(a01) / np.maximum(np.diff(leaves), 1e-30)
    falls_ill = -np.diff(healthy) * share.clip(0, 1)  # subjects x steps

    after = intensities[2]
    onset = (times[:-1, None] + times[1:, None]) / 2
    origin = onset if after.clock == "onset" else 0
    until = np.maximum(times, onset)  # steps x times
    edges = [onset, *(np.clip(cut, onset, until) for cut in cuts), until]
    totals = [after.baseline.cumulative(after.theta, edge - origin) for edge in edges]
    a12 = np.diff(np.broadcast_arrays(*totals), axis=0)  # periods x steps x times
    ill, alike = np.zeros(len(times)), np.lexsort([eta[2, -1], *np.round(2 * eta[2, :-1])])
    for group in np.array_split(alike, min(RISK_GROUPS * (4 if cuts else 1), len(entry))):
        risks = np.exp(eta[2][:, group].mean(axis=1))
        alive = np.exp(-np.tensordot(risks, a12, 1)) * (times > onset)
        ill += falls_ill[group].sum(axis=0) @ alive

    entered = np.sum(entry[:, None] <= times, axis=0)
    p00, p01 = 1 - (1 - healthy).sum(axis=0) / entered, ill / entered
    f01 = np.r_[0, falls_ill.sum(axis=0).cumsum()] / entered
    means = {"p00": p00, "p01": p01, "p02": np.maximum(1 - p00 - p01, 0), "f01": f01}
    return pd.DataFrame(means, pd.Index(times, name="time"))


def _with_frailties(
    intensities: Sequence[Intensity], eta: Floats, entry: Floats, variance: float
) -> tuple[Floats, Floats]:
    """Copies of the subjects, with frailties spread evenly over those of the healthy at entry."""
    if variance < 1e-6:
        return eta, entry
    baselines = [intensity.baseline for intensity in intensities]
    zero = np.minimum(frailty_origin(baselines, intensities[2].clock), entry)
    exposures = [
        intensity.baseline.exposure_curve(zero, entry)(intensity.theta)[0]
        for intensity in intensities[:2]
    ]
    before = np.sum(np.exp(eta[:2, 0]) * exposures, axis=0)
    copies = np.lexsort([entry, *eta[::-1, 0]]).repeat(-(-_DRAWS // len(entry)))
    shares = (0.5 + GOLDEN * np.arange(len(copies))) % 1
    frailties = variance * gammaincinv(1 / variance, shares) / (1 + variance * before[copies])
    return eta[..., copies] + np.log(np.maximum(frailties, 1e-12)), entry[copies]


def _since_entry(intensity: Intensity, risk: Floats, entry: Floats, times: Floats) -> Floats:
    """The cumulative intensity from each subject's entry to each time (subjects x times).

    Single precision is ample for a mean, and takes half the time.
    """
    at_entry, at_time = (intensity.baseline.cumulative(intensity.theta, t) for t in (entry, times))
    since = np.subtract(at_time, at_entry[:, None], dtype=np.float32).clip(0, HUGE)
    return np.minimum(risk, HUGE).astype(np.float32)[:, None] * since


LARGEST_VARIANCE = 100.0  # an upper limit beyond this is reported as infinite


def _boundary_p(statistic: float) -> float:
    """Half the chi-squared tail; 1 for an estimate at the bound."""
    return 1.0 if statistic == 0 else float(ndtr(-np.sqrt(statistic)))


def _with_frailty(model: FinalModel) -> Point:
    """The model's maximum as a point of the model with a frailty: at variance 0, if it has none."""
    model = model.maximized()
    # A fit with a frailty refuses those who enter after a change of effect. The test keeps them.
    family = replace(model.family, frailty=True, changes=None)
    variance = model.extra if model.family.frailty else np.zeros(1)
    model = replace(model, family=family, extra=variance)
    return model.start(model.problem()).point.refined()


def _frailty_statistic(model: FinalModel) -> float:
    """The likelihood ratio statistic for adding a frailty to a model without one."""
    null = _with_frailty(model)
    if null.gradient[null.regression.theta.stop - 1] <= 0:
        return 0.0
    best = maximize(Solution(null), ROUGH).point
    return max(2 * (best.loglik - best.regression.at(null.x).loglik), 0.0)  # on the same nodes


@np.errstate(all="ignore")
def frailty_table(model: FinalModel, refitted: bool) -> pd.DataFrame:
    """One row: the frailty's `variance`, its 95% limits, and the test of no frailty."""
    row = {"variance": model.extra[0]} | dict.fromkeys(("lower", "upper", "statistic"), np.nan)
    if refitted:
        row |= _profile(_with_frailty(model))
    return pd.DataFrame([row | {"p": _boundary_p(row["statistic"])}])


def _profile(best: Point) -> dict[str, float]:
    """The variance's profile likelihood limits, and the statistic for a variance of 0."""
    block, place = best.regression, best.regression.theta.stop - 1
    fitted = {float(best.x[place]): np.delete(best.x, place)}

    @cache
    def root(v: float) -> float:
        """The square root of the likelihood ratio statistic for the variance v."""
        if v == best.x[place]:
            return 0.0
        nearest = fitted[min(fitted, key=lambda known: abs(known - v))]
        held = block.on(_HeldVariance(block.likelihood, v))
        point = maximize(starting(held, nearest), ROUGH).point
        fitted[v] = point.x
        return float(np.sqrt(2 * max(best.loglik - point.loglik, 0)))

    def limit(inside: float, outside: float) -> float:
        return brentq(lambda v: root(v) - Z95, inside, outside, xtol=1e-4, rtol=1e-3)

    peak = float(best.x[place])
    beyond = 1.5 * peak + 0.2
    while root(beyond) < Z95 and beyond < LARGEST_VARIANCE:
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
        free, place = self._free.evaluate(np.append(theta, self._variance), eta), len(theta)

        def information(designs: Sequence[Floats]) -> Floats:
            return np.delete(np.delete(free.information(designs), place, 0), place, 1)

        return Evaluation(free.loglik, free.d_theta[:-1], free.d_eta, information)

    def refined(self, theta: Floats, eta: Floats) -> Likelihood:
        finer = self._free.refined(np.append(theta, self._variance), eta)
        return self if finer is self._free else _HeldVariance(finer, self._variance)


LEVEL = 0.05
MOST_COEFFICIENTS = 200  # with more, the checks would take longer than the fit
_COLUMNS = ["check", "transition", "covariate", "statistic", "df", "p", "adjusted", "setting"]


@np.errstate(all="ignore")
def checks_of(model: FinalModel, asked: Terms, frailty: pd.DataFrame | None) -> pd.DataFrame | None:
    """The table of `Fit.checks`. `asked` are all the candidates, and `frailty` is `Fit.frailty`."""
    if sum(map(len, model.cohort.terms)) > MOST_COEFFICIENTS:
        return None
    model = model.thinned()
    best, outcome = model.maximized(), model.cohort.outcome
    if frailty is not None:
        statistic = frailty["statistic"].iloc[0]
    elif outcome.events[0] < FEWEST_EVENTS:
        statistic = np.nan
    elif outcome.prevalent.any():
        statistic = _frailty_statistic(model.take(~outcome.prevalent))
    else:
        statistic = _frailty_statistic(best)
    p = _boundary_p(statistic)
    rows = [
        ("frailty", "all", "", statistic, 1, p, p, "frailty=true"),
        *_proportionality(best, asked),
    ]
    table = pd.DataFrame(rows, columns=_COLUMNS)
    table.insert(len(_COLUMNS) - 1, "found", table["adjusted"] < LEVEL)
    return table


class _Test(NamedTuple):
    """A term to test on transition h, and the columns that its change has there."""

    h: int
    name: str
    columns: Ints


def _proportionality(model: FinalModel, asked: Terms) -> list[tuple]:
    """A row for each selected term that `varying` does not name already."""
    events = _events(model.cohort.outcome)
    cut = _round_median(np.concatenate([times[happens] for happens, times in events]))
    cohort = model.cohort.narrowed().cut([cut])
    periods, changes = cohort.follow_up, cohort.changes
    tests, tables, enough = [], [], []
    for h, (terms, z) in enumerate(zip(cohort.terms, cohort.tables(), strict=True)):
        varying = {*changes, *(changes[term].term for term in asked[h] if term in changes)}
        constant = [j for j, term in enumerate(terms) if term not in varying]
        names = np.array([cohort.sources[h].get(terms[j], terms[j]) for j in constant], object)
        tests += [_Test(h, n, len(terms) + np.flatnonzero(names == n)) for n in pd.unique(names)]
        happens, times = events[h]
        late = happens & (times > cut)
        enough.append(min(late.sum(), (happens & ~late).sum()) >= FEWEST_EVENTS)
        if enough[h]:
            # Centred on the later events, a change cannot stand in for a misfit of the baseline.
            centred = z[:, constant] - z[periods.holding(times)[late]][:, constant].mean(axis=0)
            z = np.hstack([z, centred * (periods.start >= cut)[:, None]])
        tables.append(z)

    statistics, made = np.full(len(tests), np.nan), [enough[test.h] for test in tests]
    if any(made):
        cohort = cohort.with_tables(tables)
        wider = replace(model, cohort=cohort).problem(density=COARSE)
        point = model.start(wider).point.refined()
        first = [beta.start for beta in point.regression.betas]
        places = [first[test.h] + test.columns for test in compress(tests, made)]
        statistics[made] = _statistics(point, places)
    df = [len(test.columns) for test in tests]
    p = chdtrc(df, statistics)
    return [
        ("proportionality", TRANSITIONS[h], name, *results, _setting(h, name, cut))
        for (h, name, _), *results in zip(tests, statistics, df, p, _holm(p), strict=True)
    ]


def _setting(h: int, name: str, cut: float) -> str:
    """The settings that let this effect change, as they are typed in a shell."""
    listed = f'"{name}"' if "," in name else name
    return shlex.join([f"varying.{KEYS[TRANSITIONS[h]]}=[{listed}]", f"varying.cuts=[{cut:.12g}]"])


def _statistics(null: Point, places: list[Ints]) -> Floats:
    """For each set of parameters in `places`, the statistic for adding it alone to `null`."""
    information, gradient, block = null.information(), null.gradient, null.regression
    statistics = np.full(len(places), np.nan)
    if not np.isfinite(information).all():
        return statistics
    fitted = ~np.isin(np.arange(len(gradient)), np.concatenate(places))
    diagonal = information.diagonal()
    free = fitted & (null.x > block.lower) & (diagonal > 0)
    scale = np.sqrt(np.outer(diagonal[free], diagonal[free]))
    inverse = np.linalg.pinv(information[np.ix_(free, free)] / scale, 1e-8, True) / scale
    rest = gradient[free] @ inverse @ gradient[free]  # what the fit's own parameters still gain
    for k, added in enumerate(places):
        shared = information[np.ix_(added, free)]
        score = gradient[added] - shared @ inverse @ gradient[free]
        variance = information[np.ix_(added, added)] - shared @ inverse @ shared.T
        if np.linalg.eigvalsh(variance)[0] > 0:
            statistics[k] = score @ np.linalg.solve(variance, score)
        if not chdtrc(len(added), statistics[k]) > LEVEL:
            kept = fitted | np.isin(np.arange(len(gradient)), added)
            statistics[k] = max(_likelihood_ratio(null, information, kept) - rest, 0)
    return statistics


def _likelihood_ratio(null: Point, information: Floats, kept: Bools) -> float:
    """Twice what the `kept` parameters gain. Every such fit starts from the one information."""
    block, of_kept = null.regression, information[np.ix_(kept, kept)]
    larger = block.within(kept)
    start = replace(null, regression=larger, x=null.x[kept], gradient=null.gradient[kept])
    matrix = positive_definite(of_kept, start.x <= larger.lower)
    curvature = Curvature(np.arange(len(of_kept)), matrix, np.maximum(np.diag(of_kept), 1e-300))
    best = maximize(Solution(start, memory=curvature), ROUGH).point
    if best.regression.likelihood is not block.likelihood:  # both must be on the same nodes
        start = best.regression.at(start.x)
    return 2 * (best.loglik - start.loglik)


def _events(outcome: Outcome) -> list[tuple[Bools, Floats]]:
    """Who is seen to make each transition, and when, with onset at the middle of its interval."""
    times = (outcome.left + outcome.right) / 2, outcome.time, outcome.time
    return list(zip(outcome.observed, times, strict=True))


def _round_median(times: Floats) -> float:
    """The median, with no more digits than the spread of the times calls for."""
    low, median, high = np.quantile(times, [0.25, 0.5, 0.75])
    return float(round(median, -int(np.floor(np.log10((high - low) / 3 or 1)))))


def _holm(p: Floats) -> Floats:
    """Holm's adjustment for the number of tests that could be made."""
    order = np.argsort(p)[: np.isfinite(p).sum()]
    adjusted = np.full(len(p), np.nan)
    adjusted[order] = np.maximum.accumulate(p[order] * np.arange(len(order), 0, -1)).clip(max=1)
    return adjusted
