"""A variant of the illness-death model. With none of its three parts, it is the paper's."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from simstudy.arrays import Floats
from simstudy.cohort.healthy_visits import HealthyVisits
from simstudy.cohort.outcome import Outcome
from simstudy.cohort.periods import Periods
from simstudy.errors import InputError
from simstudy.model.baselines import Baseline, Clock
from simstudy.model.families._changes import Changes
from simstudy.model.families._frailty import SharedFrailty
from simstudy.model.families._frailty_forecast import FrailtyForecast
from simstudy.model.families._missed import MissedDiagnoses, doubted
from simstudy.model.likelihoods._batches import in_batches
from simstudy.model.likelihoods.base import Likelihood
from simstudy.model.likelihoods.histories import Stretches
from simstudy.model.likelihoods.interval_censored import IntervalCensored
from simstudy.model.prediction import Forecast, Intensity, _in_runs, illness_probability


@dataclass(frozen=True)
class Family:
    """A variant owns its extra parameters, its likelihood and its predictions.

    The parts combine, as each replaces another step: `sensitivity` the histories that fit the
    data, `frailty` the density of a history, and `changes` the covariates of each period.

    The extra parameters follow those of the baselines, in a likelihood's theta and in an
    `Estimate`. No penalty acts on them, so a search and a refit need not know of them.
    """

    frailty: bool = False
    sensitivity: float = 1.0
    changes: Changes | None = None

    @property
    def extra(self) -> tuple[str, ...]:
        """The names of the extra parameters."""
        return ("frailty variance",) * self.frailty

    @property
    def cuts(self) -> tuple[float, ...]:
        """The times at which effects change."""
        return self.changes.cuts if self.changes else ()

    def likelihood(
        self,
        baselines: Sequence[Baseline],
        density: float,
        clock: Clock,
        outcome: Outcome,
        periods: Periods | None = None,
        visits: HealthyVisits | None = None,
    ) -> Likelihood:
        """The likelihood of these subjects. `density` multiplies the quadrature's nodes."""
        if self.sensitivity == 1:
            visits = None
        elif visits is None:
            raise InputError(
                "sensitivity needs the time of every visit that found no illness, and a table "
                "with a row a subject has only the last. Give a row a visit: layout=visits."
            )
        if self.frailty and self.changes:
            self.changes.refuse_before(outcome.entry)
        if self.frailty and (count := outcome.prevalent.sum()):
            raise InputError(
                f"frailty needs subjects who are healthy at entry, and {count} are ill. Leave "
                "them out, which biases nothing."
            )

        def of(
            outcome: Outcome, periods: Periods | None, visits: HealthyVisits | None
        ) -> Likelihood:
            stretches: Callable[..., Stretches] = Stretches
            if visits is not None:
                outcome = doubted(outcome, visits)
                stretches = partial(MissedDiagnoses, visits=visits, sensitivity=self.sensitivity)
            kind = SharedFrailty if self.frailty else IntervalCensored
            return kind(baselines, outcome, density, clock, periods, stretches=stretches)

        return in_batches(of, outcome, periods, visits)

    def by_period(self, covariates: Sequence[Floats]) -> list[list[Floats]]:
        """For each transition, its table in each period, with covariates that are held fixed."""
        return self.changes.by_period(covariates) if self.changes else [[z] for z in covariates]

    def predictors(self, intensities: Sequence[Intensity], covariates: Sequence[Floats]) -> Floats:
        """The linear predictors of these rows: transitions x periods x rows."""
        pairs = zip(intensities, self.by_period(covariates), strict=True)
        return np.array([[own.predictor(z) for z in tables] for own, tables in pairs])

    def forecasts(
        self,
        intensities: Sequence[Intensity],
        extra: Floats,
        covariates: Sequence[Floats],
        start: Floats | float,
        horizon: Floats,
        onset: Floats | float | None = None,
    ) -> Iterator[tuple[slice, Forecast]]:
        """The state probabilities and expected times, for successive runs of rows.

        A forecast's `thetas` end with `extra`, if there is any. Its `eta` has a line for each
        table of `by_period`.
        """
        baselines, thetas = [i.baseline for i in intensities], [i.theta for i in intensities]
        kind, thetas = (FrailtyForecast, [*thetas, extra]) if self.frailty else (Forecast, thetas)
        forecast = partial(kind, baselines, thetas, clock=intensities[2].clock, cuts=self.cuts)
        eta = np.concatenate(self.predictors(intensities, covariates))
        return _in_runs(forecast, eta, start, horizon, onset)

    def illness_probability(
        self,
        intensities: Sequence[Intensity],
        extra: Floats,
        covariates: Floats,
        times: Floats,
        start: float = 0.0,
    ) -> Floats:
        """F01 alone, which is all that most studies need, and much quicker."""
        if not self.frailty and not self.changes:
            illness, death, *_ = intensities
            return illness_probability(illness, death, covariates, covariates, times, start)
        runs = self.forecasts(intensities, extra, [covariates] * 3, start, np.maximum(times, start))
        return np.concatenate([forecast._f01() for _, forecast in runs])
