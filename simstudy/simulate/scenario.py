"""The settings under `scenario` and `target`: intensities, effects and follow-up."""

import warnings
from collections.abc import Mapping
from itertools import pairwise
from math import isclose
from numbers import Real
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    AfterValidator,
    Field,
    NonNegativeFloat,
    PositiveFloat,
    field_validator,
    model_validator,
)

from simstudy.cohort.outcome import TRANSITIONS
from simstudy.cohort.values import DataWarning, quoted
from simstudy.errors import InputError
from simstudy.settings import read_conf
from simstudy.simulate.covariates import Label, column_of
from simstudy.simulate.events import GompertzHazard, Hazard, PiecewiseHazard, WeibullHazard
from simstudy.simulate.input_files import DataSettings
from simstudy.simulate.observation import MOST_VISITS

TRANSITION_KEYS = ("illness", "death", "death_after_illness")
LARGEST_CUMULATIVE = 1e100
MOST_CUTS = 100
_FAMILY_OF = {"level": "gompertz", "slope": "gompertz", "cuts": "piecewise", "rates": "piecewise"}

Dropout = Annotated[float, Field(ge=0, lt=1)]
# Rounded, so that the gamma's shape, 1 / variance, is finite.
Variance = Annotated[float, Field(ge=0, le=100), AfterValidator(lambda value: round(value, 15))]


class Transition(DataSettings):
    """A baseline intensity, times exp(effects . z[covariates]). Covariates count from 1.

    weibull    A0(t) = (rate * t) ** shape
    gompertz   alpha0(t) = level * exp(slope * t). By default the slope is shape * rate, and the
               level is such that A0 reaches 1 when the Weibull's does.
    piecewise  `rates` between `cuts`. By default the cuts are at the thirds of follow-up, and
               each rate is the Weibull's mean over its piece.

    With `incidence`, the baseline is scaled until that share of all subjects truly make the
    transition by the end. It takes the place of a Weibull's `rate`.
    """

    shape: PositiveFloat | None = None
    rate: PositiveFloat | None = None
    covariates: tuple[int | str, ...]
    effects: tuple[float, ...]
    family: Literal["weibull", "gompertz", "piecewise"] = "weibull"
    level: PositiveFloat | None = None
    slope: float | None = None
    cuts: Annotated[tuple[PositiveFloat, ...], Field(max_length=MOST_CUTS)] | None = None
    rates: tuple[NonNegativeFloat, ...] | None = None
    incidence: Annotated[float, Field(gt=0, lt=1)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _without_unused_rate(cls, values: Any) -> Any:
        is_solved = isinstance(values, Mapping) and values.get("incidence") is not None
        is_weibull = is_solved and values.get("family", "weibull") == "weibull"
        return {**values, "rate": None} if is_weibull else values

    @field_validator("covariates", mode="before")
    @classmethod
    def _numbers_or_names(cls, values: Any) -> Any:
        if not isinstance(values, list | tuple | range | np.ndarray):
            return values
        numbers = [int(v) if isinstance(v, str) and v.isdecimal() else v for v in values]
        for value in numbers:
            is_number = isinstance(value, Real) and value % 1 == 0 and not value < 1
            if not (is_number or isinstance(value, str)):
                raise ValueError("should list names, or whole numbers from 1")
        return [value if isinstance(value, str) else int(value) for value in numbers]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len(self.effects) != len(self.covariates):
            raise ValueError(f"{len(self.effects)} effects for {len(self.covariates)} covariates")
        if len(set(self.covariates)) < len(self.covariates):
            raise ValueError("covariates lists a number twice")
        for name, family in _FAMILY_OF.items():
            if getattr(self, name) is not None and family != self.family:
                raise ValueError(f"{name} needs family={family}")
        if (self.level is None) != (self.slope is None):
            raise ValueError("give both level and slope, or neither")
        if (
            self.level is None
            and self.rates is None
            and None in (self.shape, self.rate or self.incidence)
        ):
            raise ValueError(f"{'shape' if self.shape is None else 'rate'} is missing")
        if any(a >= b for a, b in pairwise(self.cuts or ())):
            raise ValueError("cuts should be increasing times")
        if self.rates is not None and len(self.rates) != len(self.cuts or ()) + 1:
            raise ValueError(
                f"{len(self.rates)} rates for {len(self.cuts or ())} cuts: give a rate for the "
                "time before the first cut, and one from each cut on"
            )
        return self

    def hazard(self, end: float) -> Hazard:
        """The baseline for a follow-up of this length, before it is scaled to an `incidence`."""
        if self.rates is not None:
            return PiecewiseHazard(np.array([0, *(self.cuts or ())]), np.array(self.rates))
        if self.level is not None:
            constant = WeibullHazard(1, self.level)
            return GompertzHazard(self.level, self.slope) if self.slope else constant
        assert self.shape
        rate = self.rate or 1 / end
        weibull, slope = WeibullHazard(self.shape, rate), self.shape * rate
        if self.family == "gompertz":
            return GompertzHazard(slope / np.expm1(self.shape), slope)
        if self.family == "piecewise":
            edges = np.array(
                [0, *((end / 3, 2 * end / 3) if self.cuts is None else self.cuts), end]
            )
            return PiecewiseHazard(edges[:-1], np.diff(weibull.cumulative(edges)) / np.diff(edges))
        return weibull


class Departures(DataSettings):
    """The part of a scenario that can also be laid over a fitted model. None keeps the cohort's."""

    visit_interval: PositiveFloat | None = None
    dropout: Dropout | None = None
    effect_size: float = 1
    frailty: Variance = 0
    late_effect: float = 1
    ill_dropout: Annotated[float, Field(ge=0, le=1)] | None = None
    sensitivity: Annotated[float, Field(gt=0, le=1)] = 1
    end: PositiveFloat | None = None


class Scenario(Departures):
    """Event rates, effects and follow-up. `effect_size` multiplies every effect.

    `visits` lists the planned times since entry, and takes the place of `visit_interval`.
    """

    label: Label
    end: PositiveFloat
    jitter: NonNegativeFloat
    dropout: Dropout
    effect_size: float
    illness: Transition
    death: Transition
    death_after_illness: Transition
    clock: Literal["study", "onset"] = "study"
    entry: NonNegativeFloat = 0
    visits: Annotated[tuple[NonNegativeFloat, ...], Field(max_length=MOST_VISITS)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _without_unused_interval(cls, values: Any) -> Any:
        is_listed = isinstance(values, Mapping) and values.get("visits") is not None
        return {**values, "visit_interval": None} if is_listed else values

    @field_validator("visits", mode="before")
    @classmethod
    def _a_list(cls, values: Any) -> Any:
        if isinstance(values, Real | str):  # which is what visits=2,5,10 sweeps over
            raise ValueError("should be a list, as in 'scenario.visits=[2,5,10]'")
        return values

    @field_validator("visits")
    @classmethod
    def _after_entry(cls, times: tuple[float, ...] | None) -> tuple[float, ...] | None:
        if times is None:
            return None
        if not any(times) or any(a >= b for a, b in pairwise(times)):
            raise ValueError("should be increasing times, with at least one after 0")
        return tuple(filter(None, times))  # everyone is seen at entry anyway

    @model_validator(mode="after")
    def _fits_the_follow_up(self) -> Self:
        if self.visits:
            if self.visits[-1] > self.end:
                raise ValueError(f"visits has {self.visits[-1]:g}, after end={self.end:g}")
        elif self.visit_interval is None:
            raise ValueError("visit_interval is missing; give it, or a list of visits")
        elif not 1 <= self.end / self.visit_interval <= MOST_VISITS:
            raise ValueError(
                f"visit_interval={self.visit_interval:g} must leave between 1 and {MOST_VISITS} "
                f"visits before end={self.end:g}"
            )
        if self.entry >= self.end:
            raise ValueError(f"entry={self.entry:g} must be before end={self.end:g}")
        for key, transition in zip(TRANSITION_KEYS, self.transitions.values(), strict=True):
            if max(transition.cuts or (0,)) >= self.end:
                raise ValueError(f"{key}.cuts must be before end={self.end:g}")
            with np.errstate(all="ignore"):
                total = transition.hazard(self.end).cumulative(np.array([self.end]))[0]
            if not total < LARGEST_CUMULATIVE:
                raise ValueError(f"{key} has an intensity too large to compute by end={self.end:g}")
        if (self.illness.incidence or 0) + (self.death.incidence or 0) >= 1:
            raise ValueError(
                "illness.incidence and death.incidence, the share who die healthy, must add up to "
                "less than 1"
            )
        return self

    @property
    def incidences(self) -> dict[int, float]:
        """Those that are stated, by the transition's place from 0."""
        return {h: t.incidence for h, t in enumerate(self.transitions.values()) if t.incidence}

    @property
    def transitions(self) -> dict[str, Transition]:
        """By name: "0->1", "0->2" and "1->2"."""
        return {
            name: getattr(self, key) for name, key in zip(TRANSITIONS, TRANSITION_KEYS, strict=True)
        }


class Target(DataSettings):
    """The effect of `covariate` (a name, or a number from 1) on `transition`.

    `ratio` sets its hazard ratio in the data, for one unit of the covariate. None keeps the
    generator's own.
    """

    covariate: int | str
    transition: Literal["illness", "death", "death_after_illness"] = "illness"
    ratio: float | None = Field(default=None, gt=0)

    @field_validator("covariate", mode="before")
    @classmethod
    def _number_or_name(cls, value: Any) -> Any:
        if isinstance(value, bool) or not isinstance(value, int | str):
            raise ValueError("should be one covariate's name, or its number from 1")
        return value

    def position(self, names: tuple[str, ...]) -> tuple[str, int]:
        """The transition, such as "0->1", and the covariate's place in `names`, from 0."""
        if (column := column_of(self.covariate, names)) is None:
            raise InputError(
                f"target.covariate={self.covariate} is none of the {len(names):,} covariates: "
                f"{quoted(names, 20)}"
            )
        return TRANSITIONS[TRANSITION_KEYS.index(self.transition)], column

    def index(self, names: tuple[str, ...]) -> tuple[int, int]:
        """The same place in an array of transitions x covariates."""
        transition, column = self.position(names)
        return TRANSITIONS.index(transition), column


def warn_of_lost_visit(scenario: Scenario | Departures) -> None:
    """Warn if a visit planned at `end` is never held, except in the paper's own scenario C."""
    if not isinstance(scenario, Scenario) or not scenario.visit_interval or scenario.entry:
        return
    step, end, jitter = scenario.visit_interval, scenario.end, scenario.jitter
    planned = [step * k for k in range(1, round(end / step) + 1)]
    schedule = {"label": scenario.label, "visit_interval": step, "end": end, "jitter": jitter}
    is_lost = isclose(planned[-1], end) and planned[-1] + jitter > end
    if not is_lost or schedule.items() <= read_conf("scenario/C").items():
        return
    times = [f"{time:g}" for time in planned]
    listed = ",".join(times if len(times) <= 10 else [*times[:2], "...", times[-1]])
    cause = f"the jitter of {jitter:g}" if jitter else "rounding"
    warnings.warn(
        f"scenario.visit_interval={step:g} plans a visit at end={end:g}, but {cause} puts it after "
        f"the end, so nobody attends it. To hold it, write 'scenario.visits=[{listed}]'.",
        DataWarning,
        stacklevel=3,
    )
