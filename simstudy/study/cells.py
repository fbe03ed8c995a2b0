"""What a study is made of: methods, measures, and cells, whose ids hash their settings."""

import hashlib
import json
import math
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any, Self

from simstudy.errors import IdleSettingWarning, InputError
from simstudy.measures.records import RATES
from simstudy.measures.scores import Better
from simstudy.methods.built_in import method_settings
from simstudy.methods.by_covariate import among, marked, multipliers, spread
from simstudy.model.baseline_spec import FAMILIES, BaselineSpec
from simstudy.model.baselines import Baseline
from simstudy.plugins.r import find_script, split_target
from simstudy.plugins.sources import Plugin
from simstudy.plugins.spec import ObjectSpec, PluginSpec, is_description
from simstudy.settings import CONF, Rule, checked, read_conf
from simstudy.simulate.design import Design
from simstudy.study.r_method import RMethod

OBJECT_SETTINGS = ("penalty", "criterion")  # which a YAML file may give by `_target_`
_MODEL = re.compile(rb"simstudy\.(model|cohort_fit|fit|methods\.(built_in|estimator))\b")


class MethodSpec(PluginSpec):
    """A plug-in that is called with a `TrainingSample` and returns a `MethodResult`.

    A `target` of "script.R:function" is a method in R.
    """

    kind = "method"
    arguments = ("sample",)

    @classmethod
    def builtin(cls, name: str, **changes: Any) -> Self:
        """One of conf/method/, for example `MethodSpec.builtin("reg_phm", window=2)`."""
        return cls.from_settings(name, method_settings(name) | changes, None)

    @classmethod
    def from_settings(cls, name: str, values: Mapping[str, Any], folder: Path | None) -> Self:
        """A setting may be a Python object, or one of `OBJECT_SETTINGS` with a `_target_`."""
        objects = {
            key: value
            if isinstance(value, ObjectSpec)
            else ObjectSpec.of(f"method.{name}.{key}", value, folder)
            for key, value in values.items()
            if _is_object(key, value)
        }
        described = {key: spec.description for key, spec in objects.items()}
        spec = super().from_settings(name, {**values, **described}, folder)
        if objects and split_target(spec.target):
            raise InputError(f"method.{name}.{min(objects)}: R cannot be given a Python object")
        return replace(spec, objects=objects) if objects else spec

    @property
    def uses_model(self) -> bool:
        """Whether it is worth compiling the model's kernels before the clock starts."""
        code = [self.carried.pickled] if self.carried else []
        code += [source.content for source in self.plugin.modules.values()]
        return self.source is None or any(map(_MODEL.search, code))

    def check_names(self, names: Sequence[str]) -> None:
        """Refuse a built-in method's setting that names a covariate which is not among these."""
        if self.source is not None:
            return
        terms, terms_of = [names] * 3, among(names)
        with self._naming():
            for key in {"covariates", "unpenalized"} & self.settings.keys():
                marked(self.settings[key], key, terms, terms_of)
            factors = multipliers(self.settings.get("factors"), "penalty.factors")
            spread(factors, "penalty.factors", terms, terms_of, 1)

    def _read_code(self, folder: Path | None) -> Plugin:
        if in_r := split_target(self.target):
            return find_script(in_r[0], folder)
        if str(self.target).endswith(".R"):
            raise InputError(f"name its function too, as in {self.target}:my_method")
        return super()._read_code(folder)

    def _instance(self) -> Any:
        if in_r := split_target(self.target):
            return RMethod(self, in_r[1])
        return super()._instance()


def idle_settings(spec: PluginSpec) -> list[str]:
    """Build a plug-in, and give what it says of settings that have no effect."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", IdleSettingWarning)
        spec.build()
    idle = (one for one in caught if issubclass(one.category, IdleSettingWarning))
    return [f"{spec.kind}.{spec.name}: {one.message}" for one in idle]


def warn_once(texts: Iterable[str]) -> None:
    """Tell of each of the `idle_settings`."""
    for text in dict.fromkeys(texts):
        warnings.warn(text, IdleSettingWarning, stacklevel=2)


def _is_object(key: str, value: Any) -> bool:
    if isinstance(value, Mapping):
        return is_description(value) or (key in OBJECT_SETTINGS and "_target_" in value)
    is_plain = value is None or isinstance(value, str | int | float | list | tuple | Path)
    return not is_plain and key not in ("_target_", "data_files")


def default_knots(end: float, start: float = 0.0) -> tuple[float, ...]:
    """The knots of a baseline that follows the scenario."""
    return BaselineSpec().placed(start, end).times or ()


@dataclass(frozen=True)
class Cell:
    """What a study repeats: a fit is a cell in one replicate."""

    design: Design
    baseline: BaselineSpec | ObjectSpec
    method: MethodSpec

    def __post_init__(self) -> None:
        own = [self.baseline] if isinstance(self.baseline, ObjectSpec) else []
        vars(self)["method"] = self.method.running_with(own)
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

    @property
    def knots(self) -> tuple[float, ...] | None:
        """None for a family that has none, and for a user's own."""
        return None if isinstance(self.baseline, ObjectSpec) else self._placed.times

    @property
    def baseline_name(self) -> str:
        """The family's, or that of a user's class."""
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
        """Cells that share it see the same data."""
        return fingerprint(self.design.identity)

    @cached_property
    def id(self) -> str:
        """The cell's key in the store."""
        return fingerprint(self.identity)

    @property
    def identity(self) -> dict[str, Any]:
        """All that the results depend on."""
        baseline = {"name": self.baseline_name, "knots": self.knots and list(self.knots)}
        own = {"code": self.baseline.description} if isinstance(self.baseline, ObjectSpec) else {}
        return {
            "design": self.design_id,
            "baseline": baseline | own,
            "method": self.method.identity,
        }

    def record(self, output: Path) -> dict[str, Any]:
        """Its description in the manifest of `output`: its identity, and where its code is."""
        record = self.identity | {"method": self.method.record(output)}
        own = {"baseline": self.baseline} if isinstance(self.baseline, ObjectSpec) else {}
        objects = {f"method.{key}": spec for key, spec in self.method.objects.items()} | own
        folders = {key: spec.record(output)["folder"] for key, spec in objects.items()}
        return record | ({"folders": folders} if folders else {})


def cross(
    designs: Iterable[Design],
    methods: Iterable[MethodSpec],
    baselines: Iterable[BaselineSpec | ObjectSpec] = (BaselineSpec(),),
) -> list[Cell]:
    """Every combination."""
    return [Cell(*combination) for combination in product(designs, baselines, methods)]


def fingerprint(settings: Any) -> str:
    """The same for 3 and 3.0, and for any order of keys. The letter keeps it text in a CSV."""
    canonical = json.loads(json.dumps(settings), parse_float=_whole_as_int)
    return "c" + hashlib.sha256(json.dumps(canonical, sort_keys=True).encode()).hexdigest()[:11]


def _whole_as_int(text: str) -> float:
    number = float(text)
    return int(number) if number.is_integer() else number


BUILT_IN = "simstudy.measures.scores"


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and -1e300 < value < 1e300


_BETTER = Rule(
    "lower, higher, the ideal value or null",
    lambda value: _is_number(value) or value in ("lower", "higher", None),
    lambda value: float(value) if _is_number(value) else value,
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
        if self.name in RATES or (self.name == "msep" and self.target != f"{BUILT_IN}.msep"):
            raise InputError(f"measure {self.name} has the name of one of simstudy's; rename it")
        if self.name == "msep" and self.settings:
            raise InputError(f"measure.msep.{min(self.settings)} is not a setting")
        vars(self)["better"] = checked(_BETTER, self.better, f"measure.{self.name}.better")

    @classmethod
    def builtin(cls, name: str, **changes: Any) -> Self:
        """One of conf/measure/, for example `MeasureSpec.builtin("brier", horizon=5)`."""
        return cls.from_settings(name, measure_settings(name) | changes, None)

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
        """A score by its keys in the store. None is a measure that failed.

        A mapping has NaN under the measure's id, and each value under the id, "/" and its key.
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
        if self.target.startswith(BUILT_IN) and horizon is not None:
            wanted = (
                f"after {design.start:g} and no later than {design.label}'s end, {design.end:g}"
            )
            within = Rule(wanted, lambda t: _is_number(t) and design.start < t <= design.end)
            checked(within, horizon, f"measure.{self.name}.horizon")


def measure_settings(name: str) -> dict[str, Any]:
    """The content of a built-in measure's YAML file."""
    known = sorted(path.stem for path in (CONF / "measure").glob("*.yaml"))
    if name in RATES:
        raise InputError(f"measures need not list {name}: selection_rates.csv always has it")
    if name not in known:
        raise InputError(
            f"unknown measure {name!r}; choose from {', '.join(known)}, or a YAML file"
        )
    return read_conf(f"measure/{name}")


@dataclass(frozen=True)
class Task:
    """Cells of one design, in one replicate.

    `run` tells apart the runs that share a process, for each has its own workers. `alone` says
    that nothing else is running, so that a fit whose worker dies is to blame. `lost` holds the
    measures that hung or killed a worker, by cell id and measure id, each with its message.
    `drawn` is the pickled `Replicate`, if another process has drawn it; `shares` asks for that.
    `msep` is false where a design with a target was not asked for it.
    """

    cells: tuple[Cell, ...]
    replicate: int
    measures: tuple[MeasureSpec, ...] = ()
    timeout: float | None = None
    run: str = ""
    alone: bool = False
    lost: Mapping[tuple[str, str], str] = field(default_factory=dict)
    drawn: bytes | None = None
    shares: bool = False
    msep: bool = field(default=True, kw_only=True)

    @property
    def key(self) -> tuple[str, int]:
        """No two tasks under way share it."""
        return self.cells[0].design_id, self.replicate
