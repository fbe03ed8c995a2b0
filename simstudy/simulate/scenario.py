"""The settings under `scenario` and `target`, and what all settings of the data are made of.

An option of the data is a field of `Departures`, or of `Scenario` if it cannot be laid over a
fitted model. Its checks, help, words in a report and place in a cell's id all follow from that
field. What is left to write is the line that draws it: in `generator.attend` for the visits, or in
`events.Intensities`, which is handed every option for which it has a field of the same name.
"""

import hashlib
import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from numbers import Real
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar

import numpy as np
from pydantic import (
    AfterValidator,
    Field,
    NonNegativeFloat,
    PositiveFloat,
    SerializationInfo,
    field_validator,
    model_serializer,
    model_validator,
)

from simstudy.cohort.values import quoted
from simstudy.errors import InputError
from simstudy.settings import Settings, Words, within
from simstudy.simulate.events import (
    GompertzHazard,
    Hazard,
    Intensities,
    PiecewiseHazard,
    WeibullHazard,
)

TRANSITION_KEYS = ("illness", "death", "death_after_illness")
LARGEST_CUMULATIVE = 1e100
MOST_CUTS = 100
MOST_VISITS = 1000
ROUNDING = 1e-9  # of an interval between visits
_FAMILY_OF = {"level": "gompertz", "slope": "gompertz", "cuts": "piecewise", "rates": "piecewise"}

Mark = TypeVar("Mark")
Label = Annotated[str, Field(min_length=1)]
Dropout = Annotated[float, Field(ge=0, lt=1)]
# Rounded, so that the gamma's shape, 1 / variance, is finite.
Variance = Annotated[float, Field(ge=0, le=100), AfterValidator(lambda value: round(value, 15))]


class DataSettings(Settings):
    """Settings that leave their defaults out of a dump, so that adding one changes no cell id."""

    @model_serializer(mode="wrap")
    def _without_defaults(self, dump: Any, info: SerializationInfo) -> dict[str, Any]:
        fields, everything = type(self).model_fields, (info.context or {}).get("defaults")
        return {
            name: value
            for name, value in dump(self).items()
            if everything or getattr(self, name) != fields[name].default
        }

    @property
    def options(self) -> dict[str, Any]:
        """The optional settings that are not at their defaults."""
        fields = type(self).model_fields
        optional = ((name, value) for name, value in self if not fields[name].is_required())
        return {name: value for name, value in optional if value != fields[name].default}

    @classmethod
    def marked(cls, kind: type[Mark]) -> dict[str, Mark]:
        """By field, the mark of this kind in its annotation, such as its `Words`."""
        fields = cls.model_fields.items()
        return {name: m for name, field in fields for m in field.metadata if isinstance(m, kind)}


class InputFile(Settings):
    """A user's file, or an object given in its place. Two are equal if their `digest` is.

    `reading` holds the settings that it was read with. `content` travels to the workers, and
    never into a store: a design rebuilt from a manifest has none.
    """

    digest: str
    name: str
    path: str | None = None
    reading: dict[str, Any] = Field(default_factory=dict)
    content: Any = Field(default=None, repr=False)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, InputFile) and other.digest == self.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    @model_serializer
    def _as_asked(self, info: SerializationInfo) -> Any:
        return (info.context or {}).get("attachment", InputFile.record)(self)

    def record(self, output: Path | None = None) -> dict[str, Any]:
        """The entry in the manifest of a study in `output`.

        The path is relative to `output`, and left out if the two share no top folder.
        """
        path = None
        if self.path and output and Path(self.path).parts[:2] == output.parts[:2]:
            path = Path(os.path.relpath(self.path, output)).as_posix()
        return {"digest": self.digest, "name": self.name, "path": path, "reading": self.reading}

    def loaded(self) -> Any:
        """The content. A design rebuilt from a manifest has none, and raises InputError."""
        if self.content is None:
            raise InputError(f"a store does not hold {self.name}, so this design cannot draw data")
        return self.content


def digest_of(*parts: Any) -> str:
    """A hash of text, lists of text and arrays of numbers, the same on every machine."""
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            digest.update(repr(part.shape).encode() + (part + 0.0).astype("<f8").tobytes())
        else:
            digest.update(repr(part).encode())
    return digest.hexdigest()[:12]


@dataclass(frozen=True)
class Remark:
    """What a report says about an option that is in use.

    Attributes:
        title: Of its column in the table of conditions.
        text: Writes the option's value for that column.
        sentence: For the paragraph on how the data are made.
    """

    title: str
    text: Callable[[Any], str]
    sentence: str


class OfVisits:
    """Marks an option that changes only the visits, and so applies to a user's generator too."""


def percent(share: float) -> str:
    """0.05 as 5%."""
    return f"{100 * share:g}%"


def _dotted(effects: Mapping[Any, Any]) -> Iterator[tuple[str, Any]]:
    """A name with a dot, as in `I(x>0.5)`, comes from the command line as nested groups."""
    for name, value in effects.items():
        if isinstance(value, Mapping):
            yield from ((f"{name}.{rest}", effect) for rest, effect in _dotted(value))
        else:
            yield str(name), value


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
    """The covariates that act, by name or counted from 1, and [curved effects and
    interactions](generators.md#curved-effects-and-interactions) such as `"I(x2^2)"`."""
    effects: tuple[float, ...]
    """Their log hazard ratios. `scenario.T.effects.NAME` sets or adds one, by its name."""
    named: tuple[tuple[str, float], ...] = ()  # those that were set so, which `as_lists` applies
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

    @model_validator(mode="before")
    @classmethod
    def _effects_by_name(cls, values: Any) -> Any:
        """In a mapping of effects, the key "" has the list that the others are laid over."""
        if not (isinstance(values, Mapping) and isinstance(values.get("effects"), Mapping)):
            return values
        named = dict(_dotted(values["effects"]))
        lists = {"covariates": (), **values, "effects": named.pop("", ())}
        for name, effect in named.items():
            if name.isdecimal():
                raise ValueError(f"effects.{name} is no place in its list, nor a covariate's name")
            if not within(effect, -np.inf, np.inf):
                raise ValueError(f"effects.{name} should be a number, not {effect!r}")
        return lists | {"named": tuple((dict(values.get("named", ())) | named).items())}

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
        follows_weibull = self.level is None and self.rates is None
        if follows_weibull and None in (self.shape, self.rate or self.incidence):
            raise ValueError(f"{'shape' if self.shape is None else 'rate'} is missing")
        if any(a >= b for a, b in pairwise(self.cuts or ())):
            raise ValueError("cuts should be increasing times")
        if self.rates is not None and len(self.rates) != len(self.cuts or ()) + 1:
            raise ValueError(
                f"{len(self.rates)} rates for {len(self.cuts or ())} cuts: give a rate for the "
                "time before the first cut, and one from each cut on"
            )
        return self

    def as_lists(self, names: tuple[str, ...]) -> Self:
        """With the `named` effects among the others. `names` are those of all covariates."""

        def meaning(covariate: int | str) -> int | str:
            column = column_of(covariate, names)
            return str(covariate).replace(" ", "") if column is None else column

        if not self.named:
            return self
        spelled = {meaning(covariate): covariate for covariate in self.covariates}
        effects = dict(zip(self.covariates, self.effects, strict=True))
        effects |= {spelled.get(meaning(name), name): effect for name, effect in self.named}
        lists = {"covariates": tuple(effects), "effects": tuple(effects.values()), "named": ()}
        return self.model_copy(update=lists)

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
            cuts = (end / 3, 2 * end / 3) if self.cuts is None else self.cuts
            edges = np.array([0, *cuts, end])
            return PiecewiseHazard(edges[:-1], np.diff(weibull.cumulative(edges)) / np.diff(edges))
        return weibull


class Departures(DataSettings):
    """The part of a scenario that can also be laid over a fitted model. None keeps the cohort's."""

    visit_interval: Annotated[
        PositiveFloat | None, Words("Years between visits", "visits every {} years")
    ] = None
    """Visit k is at k times this, plus [a uniform delay](generators.md#visits)."""
    dropout: Annotated[
        Dropout | None, Words("Probability of dropout at a visit", "dropout {}"), OfVisits()
    ] = None
    """The chance of leaving for good before each later visit. Death is still known."""
    effect_size: Annotated[
        float, Words("Multiple of the scenario's effects", "effects \N{MULTIPLICATION SIGN}{}")
    ] = 1
    """Multiplies every effect."""
    frailty: Annotated[
        Variance,
        Words("Variance of the frailty", "frailty variance {}"),
        Remark(
            "Variance of the frailty",
            "{:g}".format,
            "An unobserved gamma frailty multiplies a subject's three intensities. True effects "
            "are conditional on it, and the true F01 is averaged over it.",
        ),
    ] = 0
    """The variance of a gamma frailty that a subject's transitions share."""
    late_effect: Annotated[
        float,
        Words(
            "Multiple of the effects in the second half of follow-up",
            "late effects \N{MULTIPLICATION SIGN}{}",
        ),
        Remark(
            "Factor of late effects",
            "{:g}".format,
            "Every effect is multiplied by a factor from the middle of follow-up on.",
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
        Remark(
            "Dropout a visit when ill", percent, "The chance of dropping out depends on being ill."
        ),
        OfVisits(),
    ] = None
    """Takes the place of `dropout` for someone who is ill by then."""
    sensitivity: Annotated[
        float,
        Field(gt=0, le=1),
        Words("Probability that a visit finds an illness", "sensitivity {}"),
        Remark(
            "Sensitivity of a visit",
            percent,
            "A visit may miss an illness, and is then recorded as a healthy one.",
        ),
        OfVisits(),
    ] = 1
    """The chance that a visit finds an illness. A miss is recorded as healthy."""
    end: Annotated[PositiveFloat | None, Words("Years of follow-up", "{} years of follow-up")] = (
        None
    )
    """The end of follow-up."""
    follow_up: Annotated[
        PositiveFloat | None,
        Words("Years from each entry", "{} years from entry"),
        Remark(
            "Follow-up from entry",
            "{:g}".format,
            "Each training subject is followed for the same time from entry, or until the end.",
        ),
    ] = None
    """Follow-up stops this long after each subject's entry, if that is before `end`."""

    def laid_over(self, model: Intensities) -> Intensities:
        """The model with each option for which it has a field, such as `frailty`."""
        return replace(model, **{k: value for k, value in self.options.items() if k in vars(model)})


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
        Literal["study", "onset"],
        Words("Clock of death after illness", "{} clock"),
        Remark(
            "Clock of 1->2", "since {}".format, "Death after illness follows the time since onset."
        ),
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
    last_visit: Annotated[
        Literal["held", "lost"] | None, Words("A last visit that is late", "a late last visit {}")
    ] = None
    """If the jitter would put [the last visit](generators.md#visits) after the end: `held` at the
    end, which is the default, or `lost`, as in the paper."""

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
        limit = f"{'end' if self.length == self.end else 'follow_up'}={self.length:g}"
        if (latest := self.entry + self.length) < self.end * (1 - ROUNDING):
            raise ValueError(
                f"with entry={self.entry:g} and {limit}, nobody is followed after {latest:g}. Set "
                f"scenario.end={latest:g} too"
            )
        if self.visits:
            if self.visits[-1] > self.length:
                raise ValueError(f"visits has {self.visits[-1]:g}, after {limit}")
        elif self.visit_interval is None:
            raise ValueError("visit_interval is missing; give it, or a list of visits")
        elif self.visit_interval > self.length or self.end / self.visit_interval > MOST_VISITS:
            raise ValueError(
                f"visit_interval={self.visit_interval:g} must leave between 1 and {MOST_VISITS} "
                f"visits before {limit}"
            )
        if self.entry >= self.end:
            raise ValueError(f"entry={self.entry:g} must be before end={self.end:g}")
        for key, transition in self.transitions.items():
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

    @model_validator(mode="after")
    def _held_or_none(self) -> Self:
        """A stored scenario that says nothing loses the visit, so only `held` enters an id."""
        vars(self)["last_visit"] = "held" if self.late_visit == "held" else None
        return self

    @property
    def length(self) -> float:
        """The longest that anyone is followed."""
        return min(self.follow_up or self.end, self.end)

    @property
    def late_visit(self) -> str | None:
        """What becomes of a visit that is due by the end and falls after it; None if none can."""
        if not (step := self.visit_interval) or (self.entry and self.length == self.end):
            return None
        is_late = step * int(self.length / step + ROUNDING) + self.jitter > self.length
        return (self.last_visit or "lost") if is_late else None

    @property
    def incidences(self) -> dict[int, float]:
        """The incidences that are stated, by the transition's place from 0."""
        return {h: t.incidence for h, t in enumerate(self.transitions.values()) if t.incidence}

    @property
    def transitions(self) -> dict[str, Transition]:
        """By their keys: illness, death and death_after_illness."""
        return {key: getattr(self, key) for key in TRANSITION_KEYS}

    @property
    def is_weibull(self) -> bool:
        """Whether all three baselines are."""
        return all(transition.family == "weibull" for transition in self.transitions.values())


def column_of(covariate: int | str, names: tuple[str, ...]) -> int | None:
    """The place from 0 of a covariate given by name or by its number from 1; None if it has none.

    A factor with two levels has one term, for which the factor's own name will do.
    """
    if isinstance(covariate, int):
        return covariate - 1 if 1 <= covariate <= len(names) else None
    if covariate in names:
        return names.index(covariate)
    levels = [j for j, name in enumerate(names) if name.startswith(f"{covariate}=")]
    return levels[0] if len(levels) == 1 else None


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

    def index(self, names: tuple[str, ...]) -> tuple[int, int]:
        """The target's place in an array of transitions x covariates."""
        if (column := column_of(self.covariate, names)) is None:
            raise InputError(
                f"target.covariate={self.covariate} is none of the {len(names):,} covariates: "
                f"{quoted(names, 20)}"
            )
        return TRANSITION_KEYS.index(self.transition), column
