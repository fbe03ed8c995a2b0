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
from simstudy.settings import Words, read_conf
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
    """The Weibull's shape. Its cumulative intensity is (rate \N{MULTIPLICATION SIGN} t)^shape."""
    rate: PositiveFloat | None = None
    """The Weibull's rate."""
    covariates: tuple[int | str, ...]
    """The covariates that act, by name or counted from 1."""
    effects: tuple[float, ...]
    """Their log hazard ratios."""
    family: Literal["weibull", "gompertz", "piecewise"] = "weibull"
    """Or [`gompertz`, `piecewise`](generators.md#event-times)."""
    level: PositiveFloat | None = None
    """With `family=gompertz`, the intensity at time 0."""
    slope: float | None = None
    """With `family=gompertz`, the growth of the log intensity in a unit of time."""
    cuts: Annotated[tuple[PositiveFloat, ...], Field(max_length=MOST_CUTS)] | None = None
    """With `family=piecewise`, the times at which the intensity changes."""
    rates: tuple[NonNegativeFloat, ...] | None = None
    """With `family=piecewise`, the intensity before the first cut, and from each cut on."""
    incidence: Annotated[float, Field(gt=0, lt=1)] | None = None
    """In place of `rate`: [the share who make the
    transition](generators.md#an-incidence-in-place-of-a-rate) by the end."""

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

    visit_interval: Annotated[
        PositiveFloat | None, Words("Years between visits", "visits every {} years")
    ] = None
    """Visit k is at k times this, plus a uniform delay.
    [None is held after the end](generators.md#visits)."""
    dropout: Annotated[Dropout | None, Words("Probability of dropout at a visit", "dropout {}")] = (
        None
    )
    """The chance of leaving for good before each later visit. Death is still known."""
    effect_size: Annotated[
        float, Words("Multiple of the scenario's effects", "effects \N{MULTIPLICATION SIGN}{}")
    ] = 1
    """Multiplies every effect."""
    frailty: Annotated[Variance, Words("Variance of the frailty", "frailty variance {}")] = 0
    """The variance of a gamma frailty that a subject's transitions share."""
    late_effect: Annotated[
        float,
        Words(
            "Multiple of the effects in the second half of follow-up",
            "late effects \N{MULTIPLICATION SIGN}{}",
        ),
    ] = 1
    """Multiplies every effect in the second half of follow-up."""
    ill_dropout: Annotated[
        float | None,
        Field(ge=0, le=1),
        Words(
            "Probability of dropout at a visit when ill",
            "dropout when ill {}",
            (("null", "as when healthy"),),
        ),
    ] = None
    """Takes the place of `dropout` for someone who is ill by then."""
    sensitivity: Annotated[
        float,
        Field(gt=0, le=1),
        Words("Probability that a visit finds an illness", "sensitivity {}"),
    ] = 1
    """The chance that a visit finds an illness. A miss is recorded as healthy."""
    end: Annotated[PositiveFloat | None, Words("Years of follow-up", "{} years of follow-up")] = (
        None
    )
    """The end of follow-up."""


class Scenario(Departures):
    """Event rates, effects and follow-up.

    `end`, `dropout` and `effect_size` are repeated here only because a scenario must state them.
    """

    label: Label
    """The scenario's name in tables and figures."""
    end: PositiveFloat
    jitter: Annotated[
        NonNegativeFloat, Words("Largest delay of a visit, in years", "visits up to {} years late")
    ]
    """The largest delay of a visit."""
    dropout: Dropout
    effect_size: float
    illness: Transition
    death: Transition
    death_after_illness: Transition
    clock: Annotated[
        Literal["study", "onset"], Words("Clock of death after illness", "{} clock")
    ] = "study"
    """With `onset`, death after illness runs on the time since onset."""
    entry: Annotated[NonNegativeFloat, Words("Latest time of entry", "entry up to {}")] = 0
    """Entry is uniform from 0 to this, among the healthy. Visits count from entry."""
    visits: Annotated[
        tuple[NonNegativeFloat, ...] | None,
        Field(max_length=MOST_VISITS),
        Words("Times of the visits", "visits at {}"),
    ] = None
    """Planned times, in place of the interval. One planned at the end is held."""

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
    """The one coefficient that a study is about."""

    covariate: Annotated[int | str, Words("Target's covariate", "effect of {}")]
    """The name or number of the covariate in [a study of one effect](one-effect.md). Penalized
    methods always keep it."""
    transition: Annotated[
        Literal["illness", "death", "death_after_illness"],
        Words(
            "Target's transition", "effect on {}", (("death_after_illness", "death after illness"),)
        ),
    ] = "illness"
    """Or `death`, `death_after_illness`."""
    ratio: Annotated[PositiveFloat | None, Words("True hazard ratio", "hazard ratio {}")] = None
    """Its hazard ratio for one unit, whatever `scenario.effect_size` is. By default it is the
    generator's."""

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
