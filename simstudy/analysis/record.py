"""The format of model.json."""

import json
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, PositiveFloat, ValidationError, model_validator

from simstudy.cohort.encoding import Covariate
from simstudy.cohort.outcome import TRANSITIONS
from simstudy.errors import InputError
from simstudy.model.baselines import Baseline, MSpline, Weibull

FORMAT_VERSION = 1


class _Part(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class WeibullRecord(_Part):
    name: Literal["weibull"] = "weibull"
    reference: PositiveFloat

    def build(self) -> Baseline:
        return Weibull(self.reference)


class SplineRecord(_Part):
    name: Literal["mspline"] = "mspline"
    knots: tuple[float, ...]

    def build(self) -> Baseline:
        return MSpline(self.knots)


def baseline_record(baseline: Baseline | None) -> WeibullRecord | SplineRecord:
    if isinstance(baseline, MSpline):
        return SplineRecord(knots=baseline.knots)
    assert isinstance(baseline, Weibull)
    return WeibullRecord(reference=baseline.reference)


class TermRecord(_Part):
    coefficient: float
    center: float


class TransitionRecord(_Part):
    theta: list[float]
    terms: dict[str, TermRecord]


class PenaltyRecord(_Part):
    name: str
    mix: float | None = None
    lambdas: list[float] | None = None


class Record(_Part):
    """`covariance` is of every transition's theta, then of every transition's coefficients."""

    format_version: int = FORMAT_VERSION
    method: str
    penalty: PenaltyRecord
    intervals: str
    converged: bool
    loglik: float
    objective: float
    subjects: int
    dropped: int
    events: dict[str, int]
    first_entry: float
    last_entry: float
    last_time: float
    warnings: list[str]
    covariates: list[Covariate]
    baseline: Annotated[WeibullRecord | SplineRecord, Field(discriminator="name")]
    transitions: dict[str, TransitionRecord]
    covariance: list[list[float]] | None

    @model_validator(mode="after")
    def _parts_agree(self) -> Self:
        if tuple(self.transitions) != TRANSITIONS:
            raise ValueError(f"transitions must be {', '.join(TRANSITIONS)}")
        lower = self.baseline.build().lower
        known = {term for covariate in self.covariates for term in covariate.terms}
        for name, own in self.transitions.items():
            if len(own.theta) != len(lower) or (own.theta < lower).any():
                raise ValueError(f"theta of {name} does not suit the baseline")
            if not known.issuperset(own.terms):
                raise ValueError(f"a term of {name} belongs to no covariate")
        size = sum(len(own.theta) + len(own.terms) for own in self.transitions.values())
        if self.covariance is not None and list(map(len, self.covariance)) != [size] * size:
            raise ValueError(f"covariance must be {size} by {size}")
        return self


def read_record(path: Path) -> Record:
    try:
        content = json.loads(path.read_bytes())
    except ValueError:
        content = None
    version = content.get("format_version") if isinstance(content, dict) else None
    if not isinstance(version, int):
        raise InputError(f"'{path}' is not a model.json from simstudy fit, or is damaged.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"'{path}' has format version {version}, and this simstudy reads up to "
            f"{FORMAT_VERSION}. Upgrade simstudy."
        )
    try:
        return Record.model_validate(content)
    except ValidationError as error:
        first = error.errors()[0]
        fault = [".".join(map(str, first["loc"])), first["msg"].removeprefix("Value error, ")]
        raise InputError(f"'{path}' is damaged: {': '.join(filter(None, fault))}") from None
