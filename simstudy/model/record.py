"""The format of model.json: a fitted model apart from its data.

Format 2 adds the fields from `clock` to `intake`, and a transition's own `baseline`. Format 3 adds
those up to `gaps`, each transition's `order` of terms, and more baselines. Format 4 adds `limits`,
`full` and the family's `onset_age`, and format 5 `sampling`. Each new field defaults to what the
earlier formats meant, so one class reads them all.

The covariance follows the order of the terms. JSON does not promise the order of an object's keys,
and tools such as `jq -S` sort them. So the order is listed, and for an earlier file whose keys
were moved it is worked out from the fit's settings.
"""

import json
import warnings
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
import pandas as pd
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from simstudy.arrays import Floats
from simstudy.cohort.cohort import Change, Cohort
from simstudy.cohort.encoding import Covariate, Encoding
from simstudy.cohort.import_settings import ImportSettings
from simstudy.cohort.outcome import TRANSITIONS
from simstudy.cohort.table import match_column
from simstudy.cohort.values import shareable
from simstudy.errors import DataWarning, InputError
from simstudy.model.baseline_spec import BaselineSpec, CustomBaseline
from simstudy.model.baselines import Baseline, Clock
from simstudy.model.freedom import Freedom
from simstudy.model.refit import Estimate
from simstudy.model.variants import Changes, Family, unchanged

FORMAT_VERSION = 5


def _baseline(value: Any) -> BaselineSpec | CustomBaseline:
    """By its name, so that an error in one kind is not reported as errors in both."""
    is_custom = isinstance(value, dict) and value.get("name") == "custom"
    if isinstance(value, CustomBaseline) or is_custom:
        return CustomBaseline.model_validate(value)
    return BaselineSpec.model_validate(value)


_AnyBaseline = Annotated[BaselineSpec | CustomBaseline, BeforeValidator(_baseline)]


class _Part(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class TermRecord(_Part):
    """A term adds `coefficient * (value - center)` to the log intensity.

    `spread` is its mean absolute deviation at entry. By that, `compare` tells two columns of one
    name apart.
    """

    coefficient: float
    center: float
    spread: float | None = None


class TransitionRecord(_Part):
    """`baseline` is given only where it differs from the record's."""

    theta: list[float]
    terms: dict[str, TermRecord]
    baseline: _AnyBaseline | None = None


class PenaltyRecord(_Part):
    """The penalty, with the mix and lambdas that were chosen."""

    name: str
    mix: float | None = None
    lambdas: list[float] | None = None


class FamilyRecord(_Part):
    """`frailty` is its estimated variance. `changes` says which terms are changes of others.

    `onset_age` is a term of 1->2, whose value is the age at onset.
    """

    frailty: Annotated[float, Field(ge=0)] | None = None
    sensitivity: Annotated[float, Field(gt=0, le=1)] = 1.0
    changes: dict[str, Change] = {}
    onset_age: TermRecord | None = None

    @property
    def extra(self) -> list[float]:
        """The estimates of the family's extra parameters."""
        slope = [self.onset_age.coefficient] if self.onset_age else []
        return slope if self.frailty is None else [*slope, self.frailty]


class SamplingRecord(_Part):
    """`freedom` is that of the clusters. `between` is what the `copies` add to the covariance."""

    freedom: Annotated[float, Field(gt=0)] | None = None
    copies: Annotated[int, Field(ge=1)] = 1
    between: list[list[float]] | None = None


class Record(_Part):
    """`covariance` is of every transition's theta, the family's `extra`, and the coefficients."""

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
    baseline: _AnyBaseline
    transitions: dict[str, TransitionRecord]
    covariance: list[list[float]] | None
    clock: Clock = "study"
    changing: list[str] = []
    adequate: bool | None = None
    encoding: Encoding | None = None
    intake: ImportSettings = ImportSettings()
    outcomes: str | None = None  # a digest, by which `compare` knows fits of the same subjects
    family: FamilyRecord = FamilyRecord()
    departures: list[list[float]] = []  # for spline weights at zero, in the covariance's order
    gaps: list[tuple[float, float | None]] = []  # in the visits; None is after the last
    limits: Literal["own", "full"] = "own"  # whose covariance gives predictions their limits
    full: "Record | None" = None  # the model with every candidate, if that could be fitted
    sampling: SamplingRecord = SamplingRecord()

    @model_validator(mode="after")
    def _parts_agree(self) -> Self:
        if tuple(self.transitions) != TRANSITIONS:
            raise ValueError(f"transitions must be {', '.join(TRANSITIONS)}")
        for h, (name, part) in enumerate(self.transitions.items()):
            spec = self.baselines[h]
            lower = np.array(part.theta) if isinstance(spec, CustomBaseline) else spec.build().lower
            if len(part.theta) != len(lower) or (part.theta < lower).any():
                raise ValueError(f"theta of {name} does not suit the baseline")
            if not set(self.inputs[h]) <= set(self.encoder.terms):
                raise ValueError(f"a term of {name} belongs to no covariate")
        size = sum(len(part.theta) + len(part.terms) for part in self.transitions.values())
        size += len(self.family.extra)
        matrices = {"covariance": self.covariance, "sampling.between": self.sampling.between}
        for name, matrix in matrices.items():
            if matrix is not None and list(map(len, matrix)) != [size] * size:
                raise ValueError(f"{name} must be {size} by {size}")
        if any(len(departure) != size for departure in self.departures):
            raise ValueError(f"each of departures must be {size} numbers")
        return self

    @property
    def baselines(self) -> list[BaselineSpec | CustomBaseline]:
        """The baseline of each transition."""
        return [part.baseline or self.baseline for part in self.transitions.values()]

    @property
    def terms(self) -> list[list[str]]:
        """The names of each transition's terms."""
        return [list(part.terms) for part in self.transitions.values()]

    @property
    def inputs(self) -> list[list[str]]:
        """For each of `terms`, the encoded column that a prediction reads."""
        return unchanged(self.terms, self.family.changes)

    @property
    def has_limits(self) -> bool:
        """Whether its own covariance gives valid limits for predictions."""
        return self.covariance is not None and self.limits == "own"

    @property
    def encoder(self) -> Encoding:
        """How a table's columns become the model's terms."""
        return self.encoding or Encoding(covariates=self.covariates)

    @cached_property
    def estimate(self) -> Estimate:
        """The fit, with a coefficient for each of the transitions' `terms`."""
        transitions = self.transitions.values()
        thetas = [value for part in transitions for value in part.theta] + self.family.extra
        betas = [term.coefficient for part in transitions for term in part.terms.values()]
        changes = Changes.of(self.terms, self.family.changes, self.inputs)
        family, sampling = self.family, self.sampling
        between = None if sampling.between is None else np.array(sampling.between)
        center = family.onset_age.center if family.onset_age else None
        return Estimate(
            tuple(spec.build() for spec in self.baselines),
            tuple(np.array([term.center for term in part.terms.values()]) for part in transitions),
            tuple(np.ones(len(part.terms), dtype=bool) for part in transitions),
            np.array(thetas + betas),
            np.array(self.covariance or []),
            np.ones(len(thetas + betas), dtype=bool),
            self.loglik,
            self.converged,
            self.clock,
            family=Family(family.frailty is not None, family.sensitivity, changes, center),
            departures=np.array(self.departures),
            freedom=Freedom(sampling.freedom or np.inf, sampling.copies, between),
        )

    def with_code(self, baseline: Baseline) -> "Record":
        """With a user's baseline, which a file does not hold."""
        transitions = {}
        for (name, part), spec in zip(self.transitions.items(), self.baselines, strict=True):
            if not isinstance(spec, CustomBaseline):
                raise InputError(f"baseline does not apply: the model's is {spec.name}, built in.")
            transitions[name] = part.model_copy(
                update={"baseline": spec.with_code(baseline, part.theta)}
            )
        full = self.full and self.full.with_code(baseline)
        return self.model_copy(update={"transitions": transitions, "full": full})

    def as_json(self) -> str:
        """The text of model.json, in the latest format. It names no subject."""
        content = self.model_dump(mode="json")
        content["format_version"] = FORMAT_VERSION
        for model in filter(None, [content, content["full"]]):
            model["warnings"] = list(map(shareable, model["warnings"]))
            for part in model["transitions"].values():
                part["order"] = list(part["terms"])
        return json.dumps(content, indent=1, ensure_ascii=False) + "\n"

    def matrices(self, values: pd.DataFrame) -> list[Floats]:
        """Each transition's covariates (subjects x terms), from a table of encoded terms."""
        return [values[columns].to_numpy() for columns in self.inputs]

    def read_sample(self, data: pd.DataFrame | str | Path, **settings: Any) -> Cohort:
        """A cohort, read as the fit read its own but for these settings of `simstudy.fit`."""
        return self.intake.changed(data, **settings).read(data)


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
        if version >= 3:
            return Record.model_validate(_in_listed_order(content))
        record = Record.model_validate(content)
        return _in_fitted_order(record, path) if _were_keys_moved(content) else record
    except ValidationError as error:
        first = error.errors()[0]
        fault = [".".join(map(str, first["loc"])), first["msg"].removeprefix("Value error, ")]
        raise InputError(f"'{path}' is damaged: {': '.join(filter(None, fault))}") from None
    except (KeyError, TypeError, AttributeError):
        raise InputError(
            f"'{path}' is damaged: transitions: each must list the order of its terms"
        ) from None


def _in_listed_order(content: dict[str, Any]) -> dict[str, Any]:
    transitions = {
        name: dict(content["transitions"][name]) for name in sorted(content["transitions"])
    }
    for part in transitions.values():
        if sorted(order := part.pop("order")) != sorted(part["terms"]):
            raise KeyError
        part["terms"] = {term: part["terms"][term] for term in order}
    full = {"full": _in_listed_order(content["full"])} if content.get("full") else {}
    return content | {"transitions": transitions} | full


def _were_keys_moved(content: dict[str, Any]) -> bool:
    """Whether the keys of a valid model of format 1 or 2 are in another order than was written."""
    transitions = content["transitions"].values()
    firsts = [(content, "format_version"), *((part, "theta") for part in transitions)]
    firsts += [(term, "coefficient") for part in transitions for term in part["terms"].values()]
    return any(next(iter(keys)) != first for keys, first in firsts)


def _order_of_the_fit(record: Record) -> list[list[str]] | None:
    """Each transition's possible terms in the order of the fit, if its settings show that."""
    asked = map(record.intake.covariates.of, TRANSITIONS)
    lists = [names for setting, names in asked if setting == "covariates"]
    if record.format_version == 1 or len(lists) < 3 or 0 < lists.count(None) < 3:
        return None
    terms = {covariate.name: covariate.terms for covariate in record.covariates}
    order = []
    for names in lists:
        columns = [match_column(list(terms), name) for name in (terms if names is None else names)]
        order.append([term for name in dict.fromkeys(columns) if name for term in terms[name]])
    return order


def _in_fitted_order(record: Record, path: Path) -> Record:
    """An older file whose keys were moved: in order again, or else without its covariance."""
    if record.covariance is None or max(map(len, record.terms)) < 2:
        return record
    order = _order_of_the_fit(record)
    if order and all(set(record.terms[h]) <= set(order[h]) for h in range(3)):
        transitions = {}
        for (name, part), possible in zip(record.transitions.items(), order, strict=True):
            terms = {term: part.terms[term] for term in possible if term in part.terms}
            transitions[name] = part.model_copy(update={"terms": terms})
        return record.model_copy(update={"transitions": transitions})
    warnings.warn(
        f"The keys of '{path}' were sorted or moved after it was saved, and its covariance "
        "followed their order. Predictions are right, but have no intervals. For those, use the "
        "file as it was saved, or fit again.",
        DataWarning,
        stacklevel=4,
    )
    return record.model_copy(update={"covariance": None})
