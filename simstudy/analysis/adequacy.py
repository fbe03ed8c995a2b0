"""A fit's check of itself: would far more flexible baselines give other state probabilities?

The flexible model has the fit's likelihood, so it respects interval censoring and delayed entry.
It also has the fit's linear predictors, so censoring and entry may depend on the covariates.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from simstudy.analysis.knots import ROUGH, Spells, candidates, enriched, spells
from simstudy.analysis.occupancy import QUANTITIES, mean_probabilities
from simstudy.arrays import Floats
from simstudy.cohort.outcome import Outcome
from simstudy.cohort.periods import Periods
from simstudy.model.baselines import Baseline, MSpline
from simstudy.model.prediction import Intensity
from simstudy.model.problems import illness_death
from simstudy.model.refit import Estimate, estimate_from, maximize
from simstudy.model.solvers.base import starting

LARGEST_GAP, LEVEL = 0.03, 0.025  # a warning needs a gap that matters and that is not chance
FEWEST_EVENTS = 10  # a transition with fewer keeps its own baseline
FEWEST_FOLLOWED = 10  # the curves end when no more subjects than this remain
MOST_SUBJECTS = 10_000  # more would not move the curves by 0.01
WIDEST_PREDICTOR = 10.0  # beyond this, under separation, a risk is as good as 0 or certain


@dataclass(frozen=True, eq=False)
class Adequacy:
    """How a fit compares with the same model under far more flexible baselines.

    Attributes:
        table: A row a `quantity` and `time`: its mean under the `model` and the `flexible` one,
            and whether the data have `seen` it. Between regular visits, only death is seen.
        baselines: The flexible model's.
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
        return self.gap <= LARGEST_GAP or self.p >= LEVEL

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


def check_adequacy(
    estimate: Estimate,
    outcome: Outcome,
    periods: Periods | None,
    matrices: Sequence[Floats],
    usual: Sequence[Baseline],
) -> Adequacy | None:
    """None if there are too few events. `usual` are M-splines that span each transition's times."""
    eta = np.array([i.predictor(z) for i, z in zip(estimate.intensities, matrices, strict=True)])
    eta = eta.clip(-WIDEST_PREDICTOR, WIDEST_PREDICTOR)
    if len(outcome) > MOST_SUBJECTS:
        rows = some = np.linspace(0, len(outcome) - 1, MOST_SUBJECTS).astype(int)
        if periods is not None:
            periods, rows = periods.take(some)
        outcome, eta = outcome.take(some), eta[:, rows]
    at_risk = spells(outcome, estimate.clock)
    flexible, guesses = zip(*map(_flexible, estimate.intensities, usual, at_risk), strict=True)
    more = sum(
        len(a.lower) - len(b.lower) for a, b in zip(flexible, estimate.baselines, strict=True)
    )
    if more <= 0 or outcome.prevalent.all():
        return None

    # Each predictor is a covariate, since its scale shifts a little with the baseline.
    predictors = [own[:, None] if np.ptp(own) else np.empty((len(own), 0)) for own in eta]

    def fitted(baselines: Sequence[Baseline], thetas: Sequence[Floats]) -> Estimate:
        problem = illness_death(
            outcome, predictors, baselines, clock=estimate.clock, periods=periods
        )
        start = starting(problem.blocks[0], np.concatenate([*thetas, *problem.scales]))
        solutions = [maximize(start, ROUGH)]
        return estimate_from(problem, [np.ones(z.shape[1], bool) for z in predictors], solutions)

    narrow = fitted(estimate.baselines, [own.theta for own in estimate.intensities])
    wide = fitted(flexible, guesses)
    wide_eta = np.array([i.predictor(z) for i, z in zip(wide.intensities, predictors, strict=True)])
    first = (periods or Periods.whole(outcome)).first[~outcome.prevalent]
    entry = outcome.entry[~outcome.prevalent]
    times, visits = _times(outcome, entry.min(), at_risk[:2])
    curves = {
        name: mean_probabilities(model.intensities, own[:, first], entry, times).unstack()
        for name, model, own in [("model", estimate, eta), ("flexible", wide, wide_eta)]
    }
    table = pd.DataFrame(curves).rename_axis(["quantity", "time"]).reset_index()
    table["seen"] = table["time"].isin(visits) | (table["quantity"] == "p02")
    return Adequacy(table, flexible, float(chdtrc(more, 2 * max(wide.loglik - narrow.loglik, 0))))


def _flexible(own: Intensity, usual: Baseline, at_risk: Spells) -> tuple[Baseline, Floats]:
    """A spline with the model's knots, more at quantiles and any it still lacks; and its start."""
    if len(at_risk.events) < FEWEST_EVENTS:
        return own.baseline, own.theta
    start = enriched(MSpline(vars(own.baseline).get("knots", vars(usual)["knots"])), at_risk)
    baseline, fit = candidates(start, at_risk).popitem()
    return baseline, np.maximum(fit.x, 1e-3 * fit.x.mean())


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
        _quantiles(own.events, np.r_[0.002, np.arange(1, 20) / 20, 0.995]) for own in at_risk
    ]
    times = np.unique(np.concatenate([np.linspace(first, last, 41), visits, *leaving]))
    return times[(first <= times) & (times <= last)], visits


def _quantiles(times: Floats, shares: Floats) -> Floats:
    return np.quantile(times, shares, method="inverted_cdf") if len(times) else times
