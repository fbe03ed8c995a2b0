"""Pointwise 95% intervals for predictions and intensities, and warnings of where they mislead.

The intervals are by the delta method. That leaves out a spline weight at zero, which the covariance
treats as known. So such a weight is raised, with all else refitted, until the log-likelihood has
fallen by Z95^2 / 2. The change in the parameters is a *departure*, and intervals are widened to
allow for each.

A *gap* is a long stretch of follow-up without visits. Who is ill within one rests on the shape of
the baselines, of which no interval takes account.
"""

import copy
from collections.abc import Iterator, Sequence
from functools import partial
from typing import TypeVar

import numpy as np
from scipy.special import expit, logit

from simstudy.arrays import Floats, concatenated
from simstudy.cohort.outcome import Outcome
from simstudy.cohort.values import listing
from simstudy.model import quadratic
from simstudy.model.baselines import theta_slices
from simstudy.model.freedom import Z95
from simstudy.model.likelihoods.base import Offset
from simstudy.model.prediction import Forecast, Onset, Quantities, Tables
from simstudy.model.problems import Problem
from simstudy.model.refit import Estimate, maximize, points_of
from simstudy.model.regression import Point
from simstudy.model.solvers import Curvature, ProximalNewton, Solution, exact_curvature, starting

Values = TypeVar("Values", float, Floats)


def prediction_intervals(
    estimate: Estimate, covariates: Tables, start: Floats, horizon: Floats, onset: Onset = None
) -> Quantities:
    """Each quantity of `Forecast`, with `_lower` and `_upper`; and after imputation, `_fmi`."""
    runs = prediction_gradients(estimate, covariates, start, horizon, onset)
    return concatenated([_intervals(estimate, *run) for run in runs])


def intensity_band(
    estimate: Estimate, transition: int, times: Floats
) -> tuple[Floats, Floats, Floats]:
    """A transition's intensity at the covariates' means, with limits from the log scale.

    `times` are on the transition's own clock.
    """
    k = theta_slices(estimate.baselines)[transition]
    curve = estimate.baselines[transition].intensity_curve(np.asarray(times, dtype=float))
    value, jacobian = curve(estimate.parameters[k])
    gradient = np.zeros((len(value), len(estimate.parameters)))
    gradient[:, k] = jacobian.T
    with np.errstate(over="ignore"):
        factor = np.exp(estimate.margins(gradient) / np.where(value > 0, value, np.inf))
        lower, upper = widened(estimate, value, value / factor, value * factor, gradient)
    return value, np.maximum(lower, 0), upper


def widened(
    estimate: Estimate, value: Values, lower: Values, upper: Values, gradient: Floats
) -> tuple[Values, Values]:
    """Limits that also allow for `estimate.departures`. They are not clipped to any range.

    On each side, the margin and the largest move that a departure makes are added in squares, as
    independent errors are. `gradient` has a line for each value, and a column for each parameter.
    """
    if estimate.departures is None or not len(estimate.departures):
        return lower, upper
    moves = gradient @ estimate.departures.T
    down, up = moves.min(axis=-1, initial=0), moves.max(axis=-1, initial=0)
    return value - np.hypot(value - lower, down), value + np.hypot(upper - value, up)


def _intervals(
    estimate: Estimate, forecast: Forecast, values: Quantities, gradients: Quantities
) -> Quantities:
    """The columns of `prediction_intervals` for one run."""
    columns, span = Quantities(), forecast.horizon - forecast.start
    for name, value in values.items():
        between, total = estimate.variances_of(gradients[name])
        margin = estimate.freedom.margin(between, total)
        lower, upper = quantity_limits(estimate, name, value, margin, gradients[name], span)
        columns |= {name: value, f"{name}_lower": lower, f"{name}_upper": upper}
        if estimate.freedom.copies > 1:
            fmi = estimate.freedom.missing_information(between, total)
            columns[f"{name}_fmi"] = np.where(np.isnan(value), np.nan, fmi)
    return columns


def quantity_limits(
    estimate: Estimate, name: str, value: Values, margin: Values, gradient: Floats, span: Values
) -> tuple[Values, Values]:
    """From the logit scale, on which a time is a share of the `span` that it can range over."""
    most = np.maximum(span, 1e-300) if name.startswith("time") else 1.0
    least = -most if name == "time_lost" else 0.0
    share = np.clip((value - least) / (most - least), 1e-12, 1 - 1e-12)
    step = margin / (most - least) / (share * (1 - share))
    # Limits are offsets from the value, so that a certain 0 or 1 keeps itself as both.
    lower, upper = (
        value + (most - least) * (expit(logit(share) + sign * step) - expit(logit(share)))
        for sign in (-1, 1)
    )
    lower, upper = widened(estimate, value, lower, upper, gradient)
    lower = np.clip(lower, least, np.maximum(value, least))
    return lower, np.clip(upper, least, np.maximum(most, value))


STEP = 1e-6  # of a finite difference


def prediction_gradients(
    estimate: Estimate,
    covariates: Tables,
    start: Floats,
    horizon: Floats,
    onset: Onset = None,
    after_onset: bool = True,
) -> Iterator[tuple[Forecast, Quantities, Quantities]]:
    """For successive runs of rows: the forecast, its quantities, and their gradients.

    A gradient has a line for each row and a column for each of `estimate.parameters`.
    """
    for rows, forecast in estimate.forecasts(covariates, start, horizon, onset):
        tables = estimate.family.by_period([z[rows] for z in covariates])
        parts = zip(tables, estimate.centers, estimate.selected, strict=True)
        designs = [(np.array(z) - center)[..., mask] for z, center, mask in parts]
        yield forecast, *_differences(forecast, designs, after_onset)


def _differences(
    forecast: Forecast, designs: Sequence[Floats], after_onset: bool
) -> tuple[Quantities, Quantities]:
    """A forecast's quantities, and their gradients by finite differences.

    Each design is (periods, rows, coefficients). Coefficients act through the linear predictor of
    each period, so one difference in each predictor serves for all of them.
    """
    thetas, eta, at = forecast.thetas, forecast.eta, partial(forecast.at, after_onset=after_onset)
    values, theta = at(thetas, eta), np.concatenate(thetas)
    edges = np.cumsum([*map(len, thetas)])[:-1]
    steps = STEP * np.maximum(np.abs(theta), 1e-3)
    by_theta = [at(np.split(x, edges), eta) for x in theta + np.diag(steps)]
    by_eta = [at(thetas, eta + step[:, None]) for step in STEP * np.eye(len(eta))]
    gradients = {}
    for name, value in values.items():
        in_theta = np.transpose([moved[name] - value for moved in by_theta]) / steps
        in_eta = np.split(np.array([moved[name] - value for moved in by_eta]) / STEP, 3)
        in_beta = map(partial(np.einsum, "pr,prj->rj"), in_eta, designs)
        gradients[name] = np.hstack([in_theta, *in_beta])
    return values, gradients


FALL = Z95**2 / 2  # of the log-likelihood, at the end of a 95% profile interval
CLOSE = 1.3  # a fall within this factor of FALL is reached by interpolation
MOST_FITS, GROWTH = 6, 5.0  # for each parameter; and by how much one fit's rise may exceed the last
LARGEST_RISE = 20.0  # of a cumulative intensity: any more would change no probability
SOLVER = ProximalNewton(tolerance=0.15, max_iterations=20)


@np.errstate(all="ignore")
def departures(estimate: Estimate, problem: Problem, held: bool = False) -> Floats:
    """A departure for each parameter at its bound or not identified: (those, parameters).

    There are none unless the estimate is a maximum of this problem's likelihood. If its
    coefficients are `held`, as under a prior, it need be a maximum only in the baselines.
    """
    none, theta = np.empty((0, len(estimate.parameters))), slice(estimate.n_theta)
    if len(problem.blocks) > 1 or not np.isfinite(estimate.covariance).all():
        return none
    lower = problem.blocks[0].likelihood.lower
    unknown = (estimate.parameters[theta] <= lower) | ~estimate.identified[theta]
    if not len(raised := np.flatnonzero(unknown & np.isfinite(lower))):
        return none
    (top,) = points_of(estimate, problem)
    if not abs(top.loglik - estimate.loglik) < FALL / 4:
        return none
    if held:
        bare = top.regression.within(np.zeros(len(top.x), bool))
        top = bare.on(Offset(bare.likelihood, top.eta)).at(top.x[theta])
    curvature = exact_curvature(top, top.gradient, np.zeros(len(top.x)))
    changes = np.zeros((len(raised), len(estimate.parameters)))
    changes[:, : len(top.x)] = [_departure(top, curvature, int(j)) for j in raised]
    return changes / problem.layout(estimate.selected)[1]


def _departure(top: Point, curvature: Curvature, j: int) -> Floats:
    """The departure of parameter j from the maximum `top`.

    Each guess of its rise takes the fall to be a power of the rise, between linear and square.
    """
    rise, x = _by_quadratic(top, curvature, j)
    best = np.zeros(len(x))  # the farthest point found within the limit
    within, beyond = 0.0, np.inf  # rises known to fall by too little, and by too much
    for _ in range(MOST_FITS):
        point = _raised(top, curvature, j, rise, x)
        fall, step = top.loglik - point.loglik, point.x - top.x
        power = np.clip(np.nan_to_num(-point.gradient[j] * step[j] / fall), 1, 2)
        factor = (FALL / max(fall, 1e-9)) ** (1 / power) if np.isfinite(fall) else 0.0
        if FALL / CLOSE < fall < FALL * CLOSE:
            return step * factor
        if fall < FALL:
            best, within = step, step[j]
            if within >= LARGEST_RISE:
                break
        else:
            best, beyond = best if within else np.nan_to_num(step) * factor, rise
        rise = min(step[j] * np.clip(factor, 1 / GROWTH, GROWTH), LARGEST_RISE)
        rise = rise if within < rise < beyond else (within + beyond) / 2
        x = top.x + np.nan_to_num(step) * min(rise / step[j], 1)
    return best


def _by_quadratic(top: Point, curvature: Curvature, j: int) -> tuple[float, Floats]:
    """A first guess of the rise, and of x there, from the information."""
    zeros, lower = np.zeros(len(top.x)), top.regression.lower.copy()
    (working, matrix, _), rise = curvature, 1.0
    for _ in range(MOST_FITS):
        start = top.x.copy()
        start[j] = lower[j] = top.x[j] + rise
        slope = top.gradient - matrix[j] * rise
        x = quadratic.maximize(matrix, working, zeros, slope, start, zeros, lower)
        step = x - top.x
        fall = step @ matrix @ step / 2 - top.gradient @ step
        if not fall > FALL * 1.1:
            break
        rise *= (FALL / fall) ** 0.6
    return x[j] - top.x[j], x


def _raised(top: Point, curvature: Curvature, j: int, rise: float, x: Floats) -> Point:
    """The maximum, from near x, among points whose parameter j has risen by this much."""
    likelihood = copy.copy(top.regression.likelihood)
    likelihood.lower = likelihood.lower.copy()
    likelihood.lower[j] = top.x[j] + rise
    regression = top.regression.on(likelihood)
    start = regression.at(np.maximum(x, regression.lower))
    if not start.loglik > top.loglik - 10 * FALL:  # the guess is poor, or even impossible
        plain = regression.at(np.maximum(top.x, regression.lower))
        start = start if start.loglik > plain.loglik else plain
    return maximize(Solution(start, memory=curvature), SOLVER).point


def profile_fall(top: Point, j: int, distance: float) -> float:
    """What the profile log-likelihood loses if coefficient j is this much further from 0."""
    block, others = top.regression, np.arange(len(top.x)) != j
    held = ~others * (top.x[j] + np.copysign(distance, top.x[j]))
    offset = np.array([held[beta] @ z for beta, z in zip(block.betas, block.designs, strict=True)])
    rest = block.within(others).on(Offset(block.likelihood, offset, refines=True))
    return top.loglik - maximize(starting(rest, top.x[others]), SOLVER).point.loglik


STRAY = 0.01  # so small a share of the visits does not fill a gap
LONG = 0.24  # of the whole follow-up: a gap matters if it is so long,
EVENTFUL = 0.5  # or if this share of the diagnosed fell ill in it
FEWEST_UNSEEN = 5  # subjects whose state is unknown in the middle of a gap
MARGIN = 0.1  # of a gap: a time so near its visits is informed by them

Gap = tuple[float, float | None]  # start and stop; the time after the last visit has no stop


def gaps(outcome: Outcome) -> list[Gap]:
    """The cohort's gaps, in order.

    Only the visits that bound a time of onset count, since no other enters the likelihood.
    """
    first, last, ill = outcome.entry.min(), outcome.time.max(), outcome.incident
    visits = np.sort(np.r_[outcome.left[outcome.left > outcome.entry], outcome.right[ill]])
    strays = int(STRAY * len(visits))
    # A candidate runs from one visit to a later one, past at most that many others.
    times = np.r_[[first] * (strays + 1), visits, [last] * (strays + 1)]
    starts, stops = times[: -strays - 1], times[strays + 1 :]
    unseen_until = np.where(outcome.ill, outcome.right, outcome.time)
    long_gaps: list[Gap] = []
    widths = stops - starts
    for _ in range(int(2 / LONG)):  # the widest first
        widest = widths.argmax()
        if widths[widest] <= 0:
            break
        start, stop = _trimmed(times[widest : widest + strays + 2])
        widths[(starts < stop) & (start < stops)] = 0
        middle = (start + stop) / 2
        unseen = (outcome.left < middle) & (middle < unseen_until)
        within = unseen & ill & (unseen_until - outcome.left < 2 * (stop - start))
        matters = stop - start > LONG * (last - first) or within.sum() > EVENTFUL * ill.sum()
        if matters and unseen.sum() >= FEWEST_UNSEEN:
            # After the last visit, the end of follow-up informs nothing.
            long_gaps.append((start, stop if stop <= visits.max(initial=first) else None))
    return sorted(long_gaps, key=lambda gap: gap[0])


def _trimmed(times: Floats) -> tuple[float, float]:
    """From the first of these times to the last, less those that huddle at either end."""
    near = MARGIN * (times[-1] - times[0])
    return float(times[times <= times[0] + near][-1]), float(times[times >= times[-1] - near][0])


def prediction_notes(known_gaps: Sequence[Gap], times: Floats, last_time: float) -> list[str]:
    """A warning if any of a prediction's starts or horizons lies well inside one of these gaps."""
    times, places = np.unique(times), []
    for start, stop in known_gaps:
        margin = MARGIN * ((stop or last_time) - start)
        if len(inside := times[(start + margin < times) & (times < (stop or np.inf) - margin)]):
            which = f"{inside[0]:g}" + f" to {inside[-1]:g}" * (len(inside) > 1)
            where = f"from {start:.3g} to {stop:.3g}" if stop else f"after {start:.3g}"
            places.append(f"time {which} (the fit's cohort has next to no visits {where})")
    if not places:
        return []
    return [
        f"No visit informs {listing(places)}. Who is ill by then rests on the shape of the "
        "baselines, and can lie outside its interval. Prefer a time at which there were visits."
    ]
