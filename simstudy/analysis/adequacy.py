"""A fit's check of itself: would far more flexible baselines give other state probabilities?

The flexible model has the fit's likelihood, so it respects interval censoring and delayed entry.
It also has the fit's linear predictors, so censoring and entry may depend on the covariates.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from simstudy.analysis.knots import FEWEST_EVENTS, Spells, candidates, enriched, guess, spells
from simstudy.analysis.occupancy import QUANTITIES, _with_frailties, mean_probabilities
from simstudy.analysis.reduced import Reduced
from simstudy.arrays import Floats
from simstudy.cohort.outcome import Outcome
from simstudy.model.baselines import Baseline, MSpline

LARGEST_GAP, LEVEL = 0.03, 0.025  # a warning needs a gap that matters and that is not chance
FEWEST_FOLLOWED = 10  # the curves end when no more subjects than this remain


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


def check_adequacy(model: Reduced, usual: Sequence[Baseline]) -> Adequacy | None:
    """None if there are too few events. `usual` are M-splines that span each transition's times."""
    outcome, baselines = model.outcome, model.baselines
    at_risk = spells(outcome, model.clock)
    flexible = {
        h: _flexible(vars(baselines[h]).get("knots", vars(usual[h])["knots"]), own)
        for h, own in enumerate(at_risk)
        if len(own.events) >= FEWEST_EVENTS
    }
    if not flexible or outcome.prevalent.all():
        return None
    narrow, wide = model.refitted({}), model.refitted(flexible)
    sizes = [sum(len(own.theta) for own in one.intensities) for one in (narrow, wide)]
    p = chdtrc(max(sizes[1] - sizes[0], 1), 2 * max(wide.loglik - narrow.loglik, 0))

    times, visits = _times(outcome, outcome.entry[~outcome.prevalent].min(), at_risk[:2])
    curves = {"model": _curves(model, times), "flexible": _curves(wide, times)}
    table = pd.DataFrame({name: own.unstack() for name, own in curves.items()})
    table = table.rename_axis(["quantity", "time"]).reset_index()
    table["seen"] = table["time"].isin(visits) | (table["quantity"] == "p02")
    return Adequacy(table, wide.baselines, float(p))


def _curves(model: Reduced, times: Floats) -> pd.DataFrame:
    healthy, cuts = ~model.outcome.prevalent, model.family.cuts
    eta, entry = model._at_entry[..., healthy], model.outcome.entry[healthy]
    if model.family.frailty:
        eta, entry = _with_frailties(model.intensities, eta, entry, model.extra[0])
    return mean_probabilities(model.intensities, eta, entry, times, cuts=cuts)


def _flexible(knots: tuple[float, ...], own: Spells) -> tuple[Baseline, Floats]:
    """A spline with these knots, more at quantiles, and any that exact times still call for."""
    finer = enriched(MSpline(knots), own)
    baseline, fit = (finer, own.fit(finer)) if own.spread else candidates(finer, own).popitem()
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
        _quantiles(own.events, np.r_[0.002, np.arange(1, 20) / 20, 0.995]) for own in at_risk
    ]
    times = np.unique(np.concatenate([np.linspace(first, last, 41), visits, *leaving]))
    return times[(first <= times) & (times <= last)], visits


def _quantiles(times: Floats, shares: Floats) -> Floats:
    return np.quantile(times, shares, method="inverted_cdf") if len(times) else times
