"""A fit's checks of itself: its baselines, a frailty, and effects that stay the same over time.

**Baselines.** Would far more flexible ones give other state probabilities? The flexible model has
the fit's likelihood, so it respects interval censoring and delayed entry. It also has the fit's
linear predictors, so censoring and entry may depend on the covariates.

**A frailty.** Without one, its variance is estimated as 0 half of the time. The likelihood ratio
statistic is then 0 or chi-squared on one degree of freedom, with equal chances. Near that bound an
estimate is far from normal, so the interval comes from the profile likelihood.

**Proportionality.** Like `cox.zph`, this is a score test of a trend in each selected effect,
against the rank of the event times. To tilt a flexible baseline along that rank is a move of its
weights. So a subject's score for the trend is their covariate times their score for that move.

With weights, clusters or imputations, each statistic is divided by its design effect.
"""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise

import numpy as np
import pandas as pd
import scipy
from scipy.special import chdtrc, gammaincinv

from simstudy.arrays import Bools, Floats
from simstudy.cohort.cohort import Cohort, Terms
from simstudy.cohort.import_settings import KEYS
from simstudy.cohort.outcome import TRANSITIONS, Outcome
from simstudy.cohort.values import listing
from simstudy.cohort_fit.timescale import Timescale
from simstudy.model.baselines import Baseline, MSpline, theta_slices
from simstudy.model.final_model import COARSE, FinalModel
from simstudy.model.frailty import origin as frailty_origin
from simstudy.model.freedom import Freedom, p_of_statistic
from simstudy.model.knots import (
    FEWEST_EVENTS,
    GOLDEN,
    Spells,
    candidates,
    enriched,
    guess,
    spells,
)
from simstudy.model.likelihoods.base import Evaluation, Likelihood
from simstudy.model.prediction import Intensity
from simstudy.model.refit import ROUGH, covariance_at, maximize
from simstudy.model.regression import Point
from simstudy.model.solvers import Solution, starting

QUANTITIES = {"p00": "healthy", "p01": "ill", "p02": "dead", "f01": "ever ill"}
LARGEST_GAP, GAP_LEVEL = 0.03, 0.025  # a warning needs a gap that matters and is not chance
FEWEST_FOLLOWED = 10  # the curves end when no more subjects than this remain


@dataclass(frozen=True, eq=False)
class Adequacy:
    """How a fit compares with the same model under far more flexible baselines.

    Attributes:
        table: A row a `quantity` and `time`: its mean under the `model` and the `flexible` one,
            and whether the data have `seen` it. Between regular visits, only death is seen.
        flexible: That model.
        p: The likelihood ratio test's p-value for the fit's baselines against these.
    """

    table: pd.DataFrame
    flexible: FinalModel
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
    df = max(len(wide.theta) - len(narrow.theta), 1)
    p = chdtrc(df, 2 * max(wide.gain_over(narrow), 0))

    times, visits = _times(outcome, outcome.entry[~outcome.prevalent].min(), at_risk[:2])
    curves = {"model": _curves(model, times), "flexible": _curves(wide, times)}
    table = pd.DataFrame({name: curve.unstack() for name, curve in curves.items()})
    table = table.rename_axis(["quantity", "time"]).reset_index()
    table["seen"] = table["time"].isin(visits) | (table["quantity"] == "p02")
    return Adequacy(table, wide, float(p))


def _curves(model: FinalModel, times: Floats) -> pd.DataFrame:
    everyone, cuts = model.cohort.sampling.population(_DRAWS), model.family.cuts
    healthy = everyone[~model.cohort.outcome.prevalent[everyone]]
    eta = model.eta[:, None, model.cohort.follow_up.first] if model.held is None else model.held
    eta, entry = eta[..., healthy], model.cohort.outcome.entry[healthy]
    if model.family.frailty:
        eta, entry = _with_frailties(model.intensities, eta, entry, model.extra[-1])
    aging = model.family.by_onset_age(model.extra, (times[:-1, None] + times[1:, None]) / 2)
    return mean_probabilities(model.intensities, eta, entry, times, cuts=cuts, aging=aging)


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
    aging: Floats | float = 1.0,
) -> pd.DataFrame:
    """`QUANTITIES` at each time, averaged over those who have entered by then, healthy.

    `eta` is the linear predictors (transitions x subjects). `times` begin at the first entry, and
    must be close: between two of them, 0->1 and 0->2 keep their ratio and onset is midway.
    With `cuts`, `eta` is transitions x the periods between them x subjects. `aging` multiplies
    the intensity of 1->2, for an onset in each step.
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
    totals = [_cumulative(after, edge - origin) for edge in edges]
    a12 = np.diff(np.broadcast_arrays(*totals), axis=0) * aging  # periods x steps x times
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


def _cumulative(intensity: Intensity, times: Floats) -> Floats:
    """A spline goes on at its mean rate: ages can span more than anyone was followed when ill."""
    baseline = intensity.baseline
    last = baseline.knots[-1] if isinstance(baseline, MSpline) else np.inf
    within = baseline.cumulative(intensity.theta, np.minimum(times, last))
    return within * np.maximum(times / last, 1)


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


def _boundary_p(statistic: float, model: FinalModel) -> float:
    """Half the chi-squared tail; 1 for an estimate at the bound."""
    degrees = model.cohort.sampling.freedom
    return 1.0 if statistic == 0 else p_of_statistic(statistic, 1, degrees) / 2


def _with_frailty(model: FinalModel) -> tuple[Point, float]:
    """The model's maximum as a point of the model with a frailty: at variance 0, if it has none.

    With it comes the design effect of that variance, which divides a likelihood ratio statistic.
    """
    model = model.maximized()
    # A fit with a frailty refuses those who enter after a change of effect. The test keeps them.
    family = replace(model.family, frailty=True, changes=None)
    extra = model.extra if model.family.frailty else np.append(model.extra, 0.0)
    model = replace(model, family=family, extra=extra)
    point, sampling = model.start(model.problem()).point.refined(), model.cohort.stack_sampling
    if sampling.is_simple:
        return point, 1.0
    others = np.delete(model.scores, len(model.theta) - 1, axis=0)
    return point, sampling.design_effect(model.scores, others)


def _frailty_statistic(model: FinalModel) -> float:
    """The likelihood ratio statistic for adding a frailty to a model without one."""
    null, effect = _with_frailty(model)
    if null.gradient[null.regression.theta.stop - 1] <= 0:
        return 0.0
    best = maximize(Solution(null), ROUGH).point
    gain = best.loglik - best.regression.at(null.x).loglik  # on the same nodes
    return max(2 * gain / effect, 0.0)


@np.errstate(all="ignore")
def frailty_table(model: FinalModel, refitted: bool) -> pd.DataFrame:
    """One row: the frailty's `variance`, its 95% limits, and the test of no frailty."""
    row = {"variance": model.extra[-1]} | dict.fromkeys(("lower", "upper", "statistic"), np.nan)
    if refitted:
        quantile = float(Freedom(model.cohort.sampling.freedom).quantile())
        row |= _profile(*_with_frailty(model), quantile)
    return pd.DataFrame([row | {"p": _boundary_p(row["statistic"], model)}])


def _profile(best: Point, effect: float, quantile: float) -> dict[str, float]:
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
        return float(np.sqrt(2 * max(best.loglik - point.loglik, 0) / effect))

    def limit(inside: float, outside: float) -> float:
        return scipy.optimize.brentq(
            lambda v: root(v) - quantile, inside, outside, xtol=1e-4, rtol=1e-3
        )

    peak = float(best.x[place])
    beyond = 1.5 * peak + 0.2
    while root(beyond) < quantile and beyond < LARGEST_VARIANCE:
        beyond *= 2
    return {
        "lower": limit(peak, 0.0) if root(0.0) > quantile else 0.0,
        "upper": limit(peak, beyond) if root(beyond) >= quantile else np.inf,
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

        return free._replace(d_theta=free.d_theta[:-1], information=information)

    def refined(self, theta: Floats, eta: Floats) -> Likelihood:
        finer = self._free.refined(np.append(theta, self._variance), eta)
        return self if finer is self._free else _HeldVariance(finer, self._variance)


LEVEL = 0.05
MOST_COEFFICIENTS = 200  # with more, the checks would take longer than the fit
MOST_FOR_TRENDS = 50_000  # subjects
STEP = 1e-5  # of a finite difference
_COLUMNS = ["check", "transition", "covariate", "statistic", "df", "p", "adjusted", "setting"]


@np.errstate(all="ignore")
def checks_of(
    model: FinalModel, adequacy: Adequacy | None, asked: Terms, frailty: pd.DataFrame | None
) -> pd.DataFrame | None:
    """The table of `Fit.checks`. `asked` are all the candidates, and `frailty` is `Fit.frailty`."""
    if sum(map(len, model.cohort.terms)) > MOST_COEFFICIENTS:
        return None
    thinned = model.thinned()
    outcome = thinned.cohort.outcome
    if frailty is not None:
        statistic = frailty["statistic"].iloc[0]
    elif outcome.events[0] < FEWEST_EVENTS:
        statistic = np.nan
    elif outcome.prevalent.any():
        statistic = _frailty_statistic(thinned.take(~outcome.prevalent))
    else:
        statistic = _frailty_statistic(thinned)
    p = _boundary_p(statistic, model)
    rows = [
        ("frailty", "all", "", statistic, 1, p, p, "frailty=true"),
        *_proportionality(model.thinned(MOST_FOR_TRENDS), adequacy, asked),
    ]
    table = pd.DataFrame(rows, columns=_COLUMNS)
    table.insert(len(_COLUMNS) - 1, "found", table["adjusted"] < LEVEL)
    return table


def findings(checks: pd.DataFrame, has_frailty: bool) -> str:
    """What the checks found that the model lacks, with the settings to try. Empty if nothing."""
    rejected = checks[checks["found"]]
    frail = not has_frailty and (rejected["check"] == "frailty").any()
    changing = rejected[rejected["check"] == "proportionality"]
    signs = ["a frailty (try frailty=true)"] if frail else []
    if len(changing):
        names = listing(f"{row.covariate} on {row.transition}" for row in changing.itertuples())
        strongest = changing.loc[changing["p"].idxmin(), "setting"]
        signs.append(f"a change in the effect of {names} (try {strongest})")
    return "signs of " + ", and of ".join(signs) if signs else ""


def _proportionality(model: FinalModel, adequacy: Adequacy | None, asked: Terms) -> list[tuple]:
    """A row for each selected term that `varying` does not name already."""
    cohort, changes, rows = model.cohort, model.cohort.changes, []
    trends = _trends(_on_splines(model, adequacy)) if adequacy and any(cohort.terms) else {}
    for h, (happens, times) in enumerate(_events(cohort.outcome)):
        varying = {*changes, *(changes[term].term for term in asked[h] if term in changes)}
        names = np.array([cohort.sources[h].get(term, term) for term in cohort.terms[h]], object)
        constant = np.array([term not in varying for term in cohort.terms[h]], bool)
        cut = _round_median(times[happens] if happens.any() else times)
        for name in pd.unique(names[constant]):
            columns = constant & (names == name)
            statistic = _statistic(*trends[h], columns) if h in trends else np.nan
            count = int(columns.sum())
            test = statistic, count, p_of_statistic(statistic, count, cohort.sampling.freedom)
            rows.append(("proportionality", TRANSITIONS[h], name, *test, _setting(h, name, cut)))
    adjusted = _holm(np.array([row[-2] for row in rows]))
    return [(*row[:-1], p, row[-1]) for row, p in zip(rows, adjusted, strict=True)]


def _on_splines(model: FinalModel, adequacy: Adequacy) -> FinalModel:
    """The model on the flexible baselines, unless its own are splines with no sign of misfit."""
    if adequacy.p > LEVEL and all(isinstance(b, MSpline) for b in model.baselines):
        return model
    pairs = zip(model.intensities, adequacy.flexible.intensities, strict=True)
    wide = [replace(own, baseline=other.baseline, theta=other.theta) for own, other in pairs]
    return replace(model, intensities=wide)


def _trends(model: FinalModel) -> dict[int, tuple[Floats, list[Floats]]]:
    """By transition, the scores for its terms' trends and their variance, net of all else.

    A trend c multiplies a subject's weights by exp(c z rank), where z is their covariate, and rank
    is each weight's place among the event times. The variance is the information. Where onsets are
    unseen that is erratic in small cohorts, so its mean with the scores' squares is given too.
    """
    point = maximize(model.start(problem := model.problem(density=COARSE)), ROUGH).point
    block, scores, covariance = point.regression, point.by_row().scores, covariance_at(point)[0]
    trends: dict[int, tuple[Floats, list[Floats]]] = {}
    at_risk, sampling = spells(model.cohort.outcome, model.clock), model.cohort.stack_sampling
    for h, k in enumerate(theta_slices(model.baselines)):
        spline, events, z = model.baselines[h], at_risk[h].events, block.designs[h]
        if not (isinstance(spline, MSpline) and len(events) >= 2 * FEWEST_EVENTS and len(z)):
            continue
        middles = np.convolve(np.pad(spline.knots, 2, "edge"), np.ones(3) / 3, "valid")
        rank, x = np.searchsorted(events, middles) / len(events) - 0.5, point.x.copy()
        tilt = x[k] * rank
        x[k] += STEP * tilt
        # Each row's information between the tilt and every parameter, by a finite difference.
        shared = (scores - block.at(x).by_row().scores) / STEP
        shared[k] -= rank[:, None] * scores[k]
        with_others = z @ shared.T
        explained = with_others @ covariance
        parts = problem.by_subject(z * (tilt @ scores[k]) - explained @ scores)
        information = z * (tilt @ shared[k]) @ z.T - explained @ with_others.T
        mean, score = (information + parts / sampling.weight @ parts.T) / 2, parts.sum(axis=1)
        score /= 1 if sampling.is_simple else np.sqrt(sampling.design_effects(parts))
        trends[h] = score, [information, mean] if at_risk[h].spread else [information]
    return trends


def _statistic(score: Floats, variances: list[Floats], columns: Bools) -> float:
    """The least that any of these estimates of the variance gives, if it is positive definite."""
    score, squares = score[columns], [variance[np.ix_(columns, columns)] for variance in variances]
    valid = [v for v in squares if np.isfinite(v).all() and np.linalg.eigvalsh(v)[0] > 0]
    return min((float(score @ np.linalg.lstsq(v, score)[0]) for v in valid), default=np.nan)


def _setting(h: int, name: str, cut: float) -> str:
    """The settings that let this effect change, as they are typed in a shell."""
    listed = f'"{name}"' if "," in name else name
    return shlex.join([f"varying.{KEYS[TRANSITIONS[h]]}=[{listed}]", f"varying.cuts=[{cut:.12g}]"])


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
