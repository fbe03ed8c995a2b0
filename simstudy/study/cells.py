"""What a study is made of: methods, measures, and cells, whose ids hash their settings."""

import json
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from simstudy.errors import InputError
from simstudy.measures.points import TRUE
from simstudy.measures.records import RATES
from simstudy.measures.scores import Better
from simstudy.methods.answers import why_not
from simstudy.methods.by_covariate import among, marked, multipliers, spread
from simstudy.methods.contract import TrainingSample
from simstudy.methods.formulas import terms_of_study
from simstudy.model.baseline_spec import FAMILIES, BaselineSpec
from simstudy.model.baselines import Baseline, Weibull
from simstudy.model.problems import check_years
from simstudy.plugins.sources import Plugin
from simstudy.plugins.spec import (
    FOLDER,
    INHERITED,
    ObjectSpec,
    PluginSpec,
    fingerprint,
    is_description,
)
from simstudy.settings import Rule, checked, within
from simstudy.simulate.design import Design, draw_cohort
from simstudy.simulate.region import Sampled
from simstudy.study.estimands import Estimand, EstimandSpec, estimands_of
from simstudy.study.r import RMethod, find_script, split_target
from simstudy.study.settings import MeasureSettings, check_horizon

OBJECT_SETTINGS = ("penalty", "criterion")  # which a YAML file may give by `_target_`
_BUILT_IN_MEASURES = "simstudy.measures.scores"  # as their stored targets begin
_MODELS = {"RegPhm": "cause_specific", "RegCox": "cox"}  # those with two transitions


class MethodSpec(PluginSpec):
    """A plug-in that is called with a `TrainingSample` and returns a `MethodResult`.

    A `target` of "script.R:function" is a method in R.
    """

    kind = "method"
    arguments = ("sample",)

    @classmethod
    def from_settings(cls, name: str, values: Mapping[str, Any], folder: Path | None) -> Self:
        """A setting may be a Python object, or one of `OBJECT_SETTINGS` with a `_target_`."""
        objects = {
            key: ObjectSpec.from_settings(f"method.{name}.{key}", value, values.get(FOLDER, folder))
            for key, value in values.items()
            if _is_object(key, value)
        }
        described = {key: spec.description for key, spec in objects.items()}
        spec = super().from_settings(name, {**values, **described}, folder)
        if objects and split_target(spec.target):
            raise InputError(f"method.{name}.{min(objects)}: R cannot be given a Python object")
        return replace(spec, objects=objects) if objects else spec

    @property
    def is_built_in(self) -> bool:
        """Whether its code is simstudy's, though a penalty or criterion may be a user's."""
        return self.source is None

    def check_names(self, design: Design) -> None:
        """Refuse a built-in method's setting that names a covariate which the design lacks."""
        if not self.is_built_in:
            return
        names, terms_of = list(design.names), among(design.names)
        with self.naming_errors():
            if (formula := self.settings.get("formula")) is not None:
                cohort, rng = draw_cohort(design), np.random.default_rng(0)
                sample = TrainingSample(
                    cohort.observed,
                    cohort.covariates,
                    Weibull(1.0),
                    rng,
                    names=names,
                    target=design.target_position,
                )
                terms = terms_of_study(sample, formula)
                names, terms_of = terms.names, terms.terms_of
            for key in {"covariates", "unpenalized"} & self.settings.keys():
                marked(self.settings[key], key, [names] * 3, terms_of)
            factors = multipliers(self.settings.get("factors"), "penalty.factors")
            spread(factors, "penalty.factors", [names] * 3, terms_of, 1)

    @property
    def is_oracle(self) -> bool:
        """Whether it is the built-in method that fits the true terms."""
        return self.is_built_in and self.target.endswith(".OracleIdmIct")

    def read_code(self, folder: Path | None) -> Plugin:
        """An R script is read with the files that it sources."""
        if in_r := split_target(self.target):
            return find_script(in_r[0], folder)
        if str(self.target).endswith(".R"):
            raise InputError(f"name its function too, as in {self.target}:my_method")
        return super().read_code(folder)

    def instantiate(self) -> Any:
        """A function in R is wrapped in an `RMethod`."""
        if in_r := split_target(self.target):
            return RMethod(self, in_r[1])
        return super().instantiate()


def _is_object(key: str, value: Any) -> bool:
    if isinstance(value, Mapping):
        return is_description(value) or (key in OBJECT_SETTINGS and "_target_" in value)
    is_plain = value is None or isinstance(value, str | int | float | list | tuple | Path)
    return not is_plain and key not in ("_target_", INHERITED, "data_files")


_BETTER = Rule(
    "lower, higher, the ideal value or null",
    lambda value: within(value, -math.inf, math.inf) or value in ("lower", "higher", None),
    lambda value: float(value) if within(value, -math.inf, math.inf) else value,
)


@dataclass(frozen=True)
class MeasureSpec(PluginSpec):
    """A plug-in that gives a number for a fit, or a mapping of them.

    `better` is for the report, like `label`.
    """

    kind = "measure"
    arguments = ("fit", "truth", "test")

    better: Better = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.name in RATES or (
            self.name == "msep" and self.target != f"{_BUILT_IN_MEASURES}.msep"
        ):
            raise InputError(f"measure {self.name} has the name of one of simstudy's; rename it")
        if self.name == "msep" and self.settings:
            raise InputError(f"measure.msep.{min(self.settings)} is not a setting")
        vars(self)["better"] = checked(_BETTER, self.better, f"{self.key}.better")

    @classmethod
    def from_settings(cls, name: str, values: Mapping[str, Any], folder: Path | None) -> Self:
        """`better` is a key of the YAML file, or else an attribute of the callable."""
        rest = dict(values)
        better = rest.pop("better", getattr(rest.get("_target_"), "better", None))
        spec = super().from_settings(name, rest, folder)
        return spec if better is None else replace(spec, better=better)

    @cached_property
    def id(self) -> str:
        """Its key in the store."""
        return f"{self.name}-{fingerprint(self.identity)}"

    def stored(self, score: float | Mapping[str, float] | None) -> dict[str, float | None]:
        """A score as the store holds it, by key. The score of a measure that failed is None.

        A mapping has NaN under the measure's id, and each of its values under "id/key".
        """
        if not isinstance(score, Mapping):
            return {self.id: score}
        return {self.id: math.nan, **{f"{self.id}/{key}": value for key, value in score.items()}}

    def record(self, output: Path) -> dict[str, Any]:
        """Its description in the manifest of `output`."""
        return super().record(output) | {"better": self.better}

    def check_horizon(self, design: Design) -> None:
        """A built-in measure's horizon must lie in the follow-up, where the truth is known."""
        horizon = self.settings.get("horizon")
        if self.target.startswith(_BUILT_IN_MEASURES) and horizon is not None:
            check_horizon(horizon, design, self.key)
            checked(MeasureSettings, self.settings, self.key)


@dataclass(frozen=True)
class Cell:
    """One design, baseline and method. A study repeats it, and a fit is a cell in one replicate.

    What the method is `asked` to estimate is no part of its id: a fit gains answers as it gains
    measures. `region` has those of the method's settings that are sampled.
    """

    design: Design
    baseline: BaselineSpec | ObjectSpec
    method: MethodSpec
    asked: tuple[EstimandSpec, ...] = ()
    region: tuple[Sampled, ...] = ()

    def __post_init__(self) -> None:
        objects = [self.baseline] if isinstance(self.baseline, ObjectSpec) else []
        vars(self)["method"] = self.method.running_with(objects)
        if isinstance(self.baseline, ObjectSpec):
            return
        knots, start, end = self.knots, self.design.start, self.design.end
        if self.baseline.reference is not None:
            raise InputError("baseline.reference is a setting of `fit`, and not of a study")
        if knots and (knots[0] > start or knots[-1] < end or knots[-2] >= end):
            raise InputError(
                f"baseline.knots={list(knots)} should start at {start:g}, and only the last "
                f"should reach scenario.end={end:g}; baseline.knots=null follows the scenario"
            )

    def at(self, design: Design, values: Mapping[str, Any]) -> "Cell":
        """The cell at a point of its region. It keeps its id and estimands, which the store has."""
        if design is self.design and not values:
            return self
        cell = Cell(
            design, self.baseline, self.method.at(values, f"{self.method.key}."), self.asked
        )
        vars(cell).update(id=self.id, design_id=self.design_id, estimands=self.estimands)
        return cell

    def check_at(self, design: Design, values: Mapping[str, Any]) -> None:
        """Refuse a point at which the method cannot be built, or the estimands are others."""
        cell = self.at(design, values)
        if values and not cell.method.plugin.digest:
            cell.method.build()
        if design.target_position != self.design.target_position:
            raise InputError("the target's covariate is in another column")
        for ours, theirs in zip(self.estimands, estimands_of(design, self.asked), strict=False):
            if ours.key != theirs.key:
                raise InputError(f"its default horizon moves; give {ours.spec.key}.horizon")

    def check_window(self) -> None:
        """The paper's 3 years stand only for times that could be years."""
        method, start, end = self.method, self.design.start, self.design.end
        is_unset = "window" in method.inherited or "window" not in method.settings
        if is_unset and method.is_built_in and method.target.endswith(("RegPhm", "RegCox")):
            check_years(end, end - start, method.label or method.name, f"{method.key}.window")

    @cached_property
    def estimands(self) -> tuple[Estimand, ...]:
        """Those that were asked for, or else the target's coefficient."""
        return estimands_of(self.design, self.asked)

    @property
    def answered(self) -> list[Estimand]:
        """The estimands for which a fit stores an answer, or that it gave none."""
        if not self.method.is_built_in:
            return list(self.estimands)
        method = self.method.identity
        return [e for e in self.estimands if not (e.transition or cannot_answer(method, e))]

    @property
    def sampled_truths(self) -> dict[str, Estimand]:
        """By their keys among a fit's scores, the estimands whose truth is sampled at its point."""
        answered = self.answered if self.design.region else []
        return {TRUE + e.truth_key: e for e in answered if e.stated_truth is None}

    @property
    def has_auto_knots(self) -> bool:
        """Whether a built-in method adds knots where the data ask for them."""
        return isinstance(self.baseline, BaselineSpec) and self.baseline.knots == "auto"

    @property
    def knots(self) -> tuple[float, ...] | None:
        """The baseline's knots. A family without any, or a user's own, has None."""
        return None if isinstance(self.baseline, ObjectSpec) else self._placed.times

    @property
    def baseline_name(self) -> str:
        """The name of the baseline's family, or of a user's class."""
        if isinstance(self.baseline, BaselineSpec):
            return self.baseline.name
        name = self.baseline.class_name
        return self.baseline.target if name in FAMILIES else name

    def build_baseline(self) -> Baseline:
        """The family that the method is to fit."""
        if isinstance(self.baseline, BaselineSpec):
            return self._placed.build()
        if not isinstance(built := self.method.build_object(self.baseline), Baseline):
            raise InputError(
                f"baseline: {self.baseline.class_name} should be a Baseline, and is of type "
                f"{type(built).__name__}"
            )
        return built

    @cached_property
    def _placed(self) -> BaselineSpec:
        assert isinstance(self.baseline, BaselineSpec)
        return self.baseline.placed(self.design.start, self.design.end)

    @cached_property
    def design_id(self) -> str:
        """The id of its design. Cells that share it see the same data."""
        return fingerprint(self.design.identity)

    @cached_property
    def id(self) -> str:
        """The cell's key in the store."""
        return fingerprint(self.identity)

    @property
    def identity(self) -> dict[str, Any]:
        """Everything on which its results depend."""
        baseline = {"name": self.baseline_name, "knots": self.knots and list(self.knots)}
        baseline |= {"knots": "auto"} if self.has_auto_knots else {}
        code = {"code": self.baseline.description} if isinstance(self.baseline, ObjectSpec) else {}
        region = [setting.model_dump() for setting in self.region]
        return {
            "design": self.design_id,
            "baseline": baseline | code,
            "method": self.method.identity,
        } | ({"region": region} if region else {})

    def record(self, output: Path) -> dict[str, Any]:
        """Its description in the manifest of `output`: its identity, and where its code is."""
        record = self.identity | {"method": self.method.record(output)}
        baseline = {"baseline": self.baseline} if isinstance(self.baseline, ObjectSpec) else {}
        objects = {f"method.{key}": spec for key, spec in self.method.objects.items()} | baseline
        folders = {key: spec.record(output)["folder"] for key, spec in objects.items()}
        return record | ({"folders": folders} if folders else {})


def cannot_answer(method: Mapping[str, Any], estimand: Estimand) -> str:
    """Why the built-in method of this record has no answer; empty if it has, or is a user's."""
    settings, model = method["settings"], _MODELS.get(method["target"].rpartition(".")[2], "")
    is_proportional = not (settings.get("frailty") or settings.get("varying"))
    return "" if method.get("source") else why_not(estimand.settings, model, is_proportional)


def distinct_cells(cells: Iterable[Cell], stored: Mapping[str, Any] | None = None) -> list[Cell]:
    """Each cell once. `stored` has the cells of the folder's manifest, by id.

    An id is the same for the settings 1 and 1.0, which a user's method can tell apart. The first
    of the two in the store keeps that id, and the other gets one that includes the types.
    """

    def spelled(settings: Mapping[str, Any]) -> str:
        return json.dumps(settings, sort_keys=True)

    stored = stored or {}
    taken = {cell_id: spelled(entry["method"]["settings"]) for cell_id, entry in stored.items()}
    distinct, cells = {}, list(cells)
    asked: dict[str, dict[int, EstimandSpec]] = {}  # by design, whose methods share them
    for cell in cells:
        asked.setdefault(cell.design_id, {}).update((id(spec), spec) for spec in cell.asked)
    for cell in with_stored_methods(cells, stored):
        if len(specs := tuple(asked[cell.design_id].values())) > len(cell.asked):
            cell = replace(cell, asked=specs)
        if not cell.method.is_built_in:
            plain, typed = (
                replace(cell, method=cell.method.changed(typed=t)) for t in (False, True)
            )
            settings = spelled(cell.method.settings)
            is_free = typed.id not in taken and taken.setdefault(plain.id, settings) == settings
            cell = plain if is_free else typed
        distinct[cell.id] = cell
    return list(distinct.values())


def with_stored_methods(cells: Iterable[Cell], stored: Mapping[str, Any]) -> Iterator[Cell]:
    """The cells, with each method as the `stored` cells have it, so that its fits are found.

    A store of an earlier release may have a setting without effect. Its study goes on whether the
    command still gives that setting or has dropped it.
    """
    namesakes: dict[tuple, dict[str, Any]] = {}  # their settings, by the hash of those
    for entry in stored.values():
        record = entry["method"]
        code = record["name"], record["target"], record["source"]
        namesakes.setdefault(code, {})[fingerprint(record["settings"])] = record["settings"]
    for cell in cells:
        method = cell.method
        earlier = namesakes.get((method.name, method.target, method.source), {})
        if fingerprint(method.settings) in earlier:
            method = method.with_stored(method.settings)
        elif not method.plugin.digest:
            method = next(_same_estimators(method, earlier.values()), method)
        yield cell if method is cell.method else replace(cell, method=method)


def _same_estimators(method: MethodSpec, stored: Iterable[dict[str, Any]]) -> Iterator[MethodSpec]:
    """A built-in method with each of the `stored` settings that build the same estimator."""
    asked = {key: value for key, value in method.settings.items() if key not in method.inherited}
    for settings in stored:
        if asked.items() <= settings.items() and not any(map(is_description, settings.values())):
            earlier = method.with_stored(settings)
            if earlier.build() == method.build():
                yield earlier
