"""A study's estimands: their settings, their keys in the store, and what is known of their truths.

A method's answer depends on an estimand's name and settings, and its truth on its code and on the
generator. So each has a key of its own, and a change computes only what it touches.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from numbers import Real
from pathlib import Path
from statistics import fmean
from typing import Any, Self

import numpy as np

from simstudy.cohort.outcome import TRANSITIONS
from simstudy.errors import InputError
from simstudy.measures import estimands
from simstudy.measures.estimands import LargeSample
from simstudy.methods.by_covariate import among
from simstudy.methods.contract import ESTIMATES
from simstudy.plugins.spec import PluginSpec, error_text, fingerprint, namesakes_apart
from simstudy.settings import checked, read_conf
from simstudy.simulate.design import Design
from simstudy.simulate.scenario import TRANSITION_KEYS
from simstudy.study.settings import EstimandSettings, check_horizon

GIVEN = f"{estimands.__name__}.given"
PREFIX = "estimand:"  # of the answers' keys among a fit's scores
FEW_SUBJECTS = 2_500  # in a sample, where only covariates are random
MANY_SUBJECTS = 50_000
MOST_SUBJECTS = 50  # behind a truth, for each subject of the study


@dataclass(frozen=True)
class EstimandSpec(PluginSpec):
    """A plug-in that gives a number for a `LargeSample`. No fit depends on the added fields.

    A given `truth` may be that of a sampled setting, which it then `follows`.
    """

    kind = "estimand"
    arguments = ("sample",)

    truth: float | None = field(default=None, kw_only=True)
    null_value: float = field(default=0.0, kw_only=True)
    follows: str | None = field(default=None, kw_only=True)

    @classmethod
    def from_settings(cls, name: str, values: Mapping[str, Any], folder: Path | None) -> Self:
        """`null_value` is a key of the YAML file, or else an attribute of the callable."""
        rest = {"null_value": getattr(values.get("_target_"), "null_value", 0.0), **values}
        stated = {key: rest.pop(key) for key in ("truth", "null_value") if key in rest}
        known = checked(EstimandSettings, stated, f"estimand.{name}")
        follows = rest.pop("follows", None)
        spec = super().from_settings(name, rest, folder)
        return spec.changed(truth=known.truth, null_value=known.null_value, follows=follows)

    @classmethod
    def without_code(cls, record: Mapping[str, Any]) -> Self:
        """A stored estimand. It can be asked of methods and reported, though its code is gone."""
        target = GIVEN if record["source"] else record["target"]
        stated: Any = {key: record.get(key) for key in ("truth", "null_value", "follows")}
        return cls(record["name"], target, record["settings"], record["label"], **stated)

    def record(self, output: Path) -> dict[str, Any]:
        """Its description in the manifest of `output`."""
        stated = {"truth": self.truth, "null_value": self.null_value}
        return super().record(output) | stated | ({"follows": self.follows} if self.follows else {})

    @property
    def built_in(self) -> str | None:
        """The name of its function if that is one of simstudy's, such as "difference"."""
        return None if self.source or self.target == GIVEN else self.target.rpartition(".")[2]


@cache
def usual_estimands() -> tuple[EstimandSpec, ...]:
    """Those of a study with a target that names none."""
    return (EstimandSpec.from_settings("log_ratio", read_conf("estimand/log_ratio"), None),)


@dataclass(frozen=True, eq=False)
class Estimand:
    """An estimand in one design. Its `name` tells it from others that differ by a setting."""

    name: str
    spec: EstimandSpec
    design: Design

    @cached_property
    def settings(self) -> dict[str, Any]:
        """As a method gets them: checked, with the defaults that follow from the design."""
        spec, design = self.spec, self.design
        settings = dict(spec.settings)
        if spec.built_in:
            spec.build()  # which refuses the settings of another estimand
            stated = checked(EstimandSettings, settings, spec.key).model_dump(mode="json")
            settings = {key: stated[key] for key in settings}
        if spec.built_in == "log_ratio":
            assert design.target
            key = settings.get("transition") or design.target.transition
            settings["transition"] = dict(zip(TRANSITION_KEYS, TRANSITIONS, strict=True)).get(
                key, key
            )
        elif spec.built_in == "composite_ratio":
            named, name_of = settings.setdefault("covariates", None), among(design.names)
            settings["covariates"] = named and [
                name for each in named for name in name_of(each, f"{spec.key}.covariates")
            ]
        elif spec.built_in:
            if settings["horizon"] is None:
                settings["horizon"] = (design.start + design.end) / 2
            check_horizon(settings["horizon"], design, spec.key)
        return settings | {"built_in": spec.built_in}

    @cached_property
    def key(self) -> str:
        """That of the methods' answers in the store."""
        return f"{PREFIX}{self.spec.name}-{fingerprint(self.settings)}"

    @property
    def column(self) -> int:
        """The place of the target's covariate, from 0."""
        assert self.design.target_position
        return self.design.target_position[1]

    @property
    def covariate(self) -> str:
        """The name of the target's covariate."""
        return self.design.names[self.column]

    @property
    def transition(self) -> str | None:
        """Where its coefficient is, if it is one."""
        return self.settings["transition"] if self.spec.built_in == "log_ratio" else None

    @property
    def is_usual(self) -> bool:
        """Whether it is the target's own coefficient."""
        return (self.transition, self.column) == self.design.target_position

    @property
    def has_an_effect(self) -> bool:
        """Whether it is built in, and its covariate is known to act on the first event."""
        effects = self.design.effects
        return bool(self.spec.built_in) and any(effects[h][self.column] for h in TRANSITIONS[:2])

    @property
    def stated_truth(self) -> float | None:
        """The true value, if it is given or is a coefficient. NaN says that there is none."""
        if self.spec.truth is not None or not self.transition:
            return self.spec.truth
        return self.design.true_coefficients[self.transition][self.column]

    @property
    def varies(self) -> bool:
        """Whether its truth may differ among the points of a region."""
        if not self.design.region or self.spec.truth is not None:
            return bool(self.spec.follows)
        other = replace(self, design=self.design.elsewhere).stated_truth
        return other is None or abs(other - (self.stated_truth or 0)) > 0

    @cached_property
    def truth_key(self) -> str:
        """That of its sampled truth, which designs share if they differ only in sizes or seed."""
        sizes = dict.fromkeys(("n_train", "n_test", "seed"))
        return fingerprint([self.design.identity | sizes, self.spec.identity, self.settings])

    @property
    def sample_size(self) -> int:
        """The number of subjects in each of the samples behind its truth."""
        wanted = FEW_SUBJECTS if self._is_exact else MANY_SUBJECTS
        return min(wanted, self.design.facts.most_subjects)

    @property
    def _is_exact(self) -> bool:
        return bool(self.spec.built_in and not self.design.plugin)

    def truth_at(self, design: Design, replicate: int) -> float:
        """Its truth at a point of its region, whose design this is.

        Each point has samples of its own, so that their errors average out over the region.
        """
        here = replace(self, design=design)
        subjects = design.n_train * (1 if self._is_exact else MOST_SUBJECTS)
        first, count = replicate * 2**20, -(-subjects // here.sample_size)
        return fmean(here.true_values(range(first, first + count)))

    def true_values(self, numbers: Iterable[int]) -> list[float]:
        """Its value in each of these samples. A fault of its code raises InputError."""
        spec, values = self.spec, []
        function = spec.build()
        resolved = {k: v for k, v in self.settings.items() if spec.built_in and k != "built_in"}
        with spec.naming_errors():
            for number in numbers:
                try:
                    value = function(LargeSample(self.design, self.sample_size, number), **resolved)
                except InputError:
                    raise
                except (Exception, SystemExit) as error:
                    raise InputError(error_text(error, spec.place_of(error))) from error
                if not (isinstance(value, Real) and np.isfinite(float(value))):
                    raise InputError(
                        f"it gave {value!r:.40} for {self.design.label}, and not one finite number"
                    )
                values.append(float(value))
        return values

    def stored(self, answer: Any) -> dict[str, float]:
        """An answer as the store holds it. The NaN under its key shows that it was asked for."""
        parts = zip(ESTIMATES, answer or (), strict=False)
        return {self.key: np.nan} | {f"{self.key}/{part}": value for part, value in parts}


def estimands_of(design: Design, specs: Iterable[EstimandSpec]) -> tuple[Estimand, ...]:
    """The distinct estimands of a design, checked. One without a target has none."""
    distinct: dict[str, Estimand] = {}
    for spec in (specs or usual_estimands()) if design.target else ():
        estimand = Estimand(spec.name, spec, design)
        first = distinct.setdefault(estimand.key, estimand).spec
        if (first.truth, first.null_value, first.source) != (
            spec.truth,
            spec.null_value,
            spec.source,
        ):
            raise InputError(
                f"{spec.key} has two true or null values in one condition. To follow a swept "
                f"setting, write as in '{spec.key}.truth=${{generator.effect}}'"
            )
    names: dict[str, str] = {}
    for name in {estimand.name for estimand in distinct.values()}:
        group = {k: vars(e.spec) for k, e in distinct.items() if e.name == name}
        names |= namesakes_apart(group)
    return tuple(replace(estimand, name=names[key]) for key, estimand in distinct.items())


@dataclass(frozen=True)
class SampledTruth:
    """The mean of an estimand's values in so many samples, and their sum of squares about it."""

    samples: int = 0
    value: float = 0.0
    squares: float = 0.0

    @property
    def mcse(self) -> float:
        """The Monte Carlo standard error of `value`. What is only rounding counts as 0."""
        error = (self.squares / (self.samples * (self.samples - 1))) ** 0.5
        return error if error > 1e-10 else 0.0

    def joined(self, values: Iterable[float]) -> Self:
        """With further samples, by Welford's updates."""
        count, mean, squares = self.samples, self.value, self.squares
        for value in values:
            count, step = count + 1, value - mean
            mean += step / count
            squares += step * (value - mean)
        return type(self)(count, mean, squares)
