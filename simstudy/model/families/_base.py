"""What a variant of the illness-death model provides. The base class is the paper's model."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from simstudy.arrays import Floats
from simstudy.cohort.outcome import Outcome
from simstudy.cohort.periods import Periods
from simstudy.model.baselines import Baseline, Clock
from simstudy.model.likelihoods.base import Likelihood
from simstudy.model.likelihoods.interval_censored import IntervalCensored
from simstudy.model.prediction import Forecast, Intensity, forecasts, illness_probability


@dataclass(frozen=True)
class Family:
    """A variant owns its extra parameters, its likelihood and its predictions.

    The extra parameters follow those of the baselines, in a likelihood's theta and in an
    `Estimate`. No penalty acts on them, so a search and a refit need not know of them.
    """

    @property
    def extra(self) -> tuple[str, ...]:
        """The names of the extra parameters."""
        return ()

    def likelihood(
        self,
        baselines: Sequence[Baseline],
        density: float,
        clock: Clock,
        outcome: Outcome,
        periods: Periods | None = None,
    ) -> Likelihood:
        """The likelihood of these subjects. `density` multiplies the quadrature's nodes."""
        return IntervalCensored(baselines, outcome, density, clock, periods)

    def forecasts(
        self,
        intensities: Sequence[Intensity],
        extra: Floats,
        covariates: Sequence[Floats],
        start: Floats,
        horizon: Floats,
        onset: Floats | float | None = None,
    ) -> Iterator[tuple[slice, Forecast]]:
        """The state probabilities and expected times, for successive runs of rows."""
        return forecasts(intensities, covariates, start, horizon, onset)

    def illness_probability(
        self,
        intensities: Sequence[Intensity],
        extra: Floats,
        covariates: Floats,
        times: Floats,
        start: float = 0.0,
    ) -> Floats:
        """F01 alone, which is all that most studies need, and much quicker."""
        illness, death, *_ = intensities
        return illness_probability(illness, death, covariates, covariates, times, start)
