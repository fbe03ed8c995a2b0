"""The format of model.json: a fitted model apart from its data.

Format 2 adds the fields from `clock` on, and a transition's own `baseline`. Each defaults to what
format 1 meant, so one class reads both.
"""

import json
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from simstudy.arrays import Floats
from simstudy.cohort.covariates.coding import Covariate
from simstudy.cohort.covariates.encoding import Encoding
from simstudy.cohort.import_settings import ImportSettings
from simstudy.cohort.outcome import TRANSITIONS
from simstudy.cohort.sample import Sample
from simstudy.errors import InputError
from simstudy.model.baselines import Clock
from simstudy.model.baselines.spec import BaselineSpec
from simstudy.model.inference.refit import Estimate

FORMAT_VERSION = 2


class _Part(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class TermRecord(_Part):
    """A term adds `coefficient * (value - center)` to the log intensity."""

    coefficient: float
    center: float


class TransitionRecord(_Part):
    """`baseline` is given only where it differs from the record's."""

    theta: list[float]
    terms: dict[str, TermRecord]
    baseline: BaselineSpec | None = None


class PenaltyRecord(_Part):
    """The penalty, with the mix and lambdas that were chosen."""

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
    baseline: BaselineSpec
    transitions: dict[str, TransitionRecord]
    covariance: list[list[float]] | None
    clock: Clock = "study"
    changing: list[str] = []
    adequate: bool | None = None
    encoding: Encoding | None = None
    intake: ImportSettings = ImportSettings()

    @model_validator(mode="after")
    def _parts_agree(self) -> Self:
        if tuple(self.transitions) != TRANSITIONS:
            raise ValueError(f"transitions must be {', '.join(TRANSITIONS)}")
        for (name, own), spec in zip(self.transitions.items(), self.baselines, strict=True):
            lower = spec.build().lower
            if len(own.theta) != len(lower) or (own.theta < lower).any():
                raise ValueError(f"theta of {name} does not suit the baseline")
            if not set(own.terms) <= set(self.encoder.terms):
                raise ValueError(f"a term of {name} belongs to no covariate")
        size = sum(len(own.theta) + len(own.terms) for own in self.transitions.values())
        if self.covariance is not None and list(map(len, self.covariance)) != [size] * size:
            raise ValueError(f"covariance must be {size} by {size}")
        return self

    @property
    def baselines(self) -> list[BaselineSpec]:
        """Each transition's."""
        return [own.baseline or self.baseline for own in self.transitions.values()]

    @property
    def encoder(self) -> Encoding:
        """How a table's columns become the model's terms."""
        return self.encoding or Encoding(covariates=self.covariates)

    @cached_property
    def estimate(self) -> Estimate:
        """The fit, with a coefficient for each of the transitions' `terms`."""
        transitions = self.transitions.values()
        thetas = [value for own in transitions for value in own.theta]
        betas = [term.coefficient for own in transitions for term in own.terms.values()]
        return Estimate(
            tuple(spec.build() for spec in self.baselines),
            tuple(np.array([term.center for term in own.terms.values()]) for own in transitions),
            tuple(np.ones(len(own.terms), dtype=bool) for own in transitions),
            np.array(thetas + betas),
            np.array(self.covariance or []),
            np.ones(len(thetas + betas), dtype=bool),
            self.loglik,
            self.converged,
            self.clock,
        )

    def matrices(self, values: pd.DataFrame) -> list[Floats]:
        """Each transition's covariates (subjects x terms), from a table of encoded terms."""
        return [values[list(own.terms)].to_numpy() for own in self.transitions.values()]

    def read_sample(self, data: pd.DataFrame | str | Path, **settings: Any) -> Sample:
        """A cohort, read as the fit read its own but for these settings of `simstudy.fit`."""
        return self.intake.changed(**settings).read(data)


def read_record(path: str | Path) -> Record:
    """Read model.json, given its path or its folder. Nothing in it is run as code."""
    path = Path(path).expanduser()
    path = path / "model.json" if path.is_dir() else path
    if not path.is_file():
        raise InputError(f"There is no model at '{path}'. Give the output of simstudy fit.")
    try:
        content = json.loads(path.read_bytes())
    except (ValueError, RecursionError):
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
