"""A cell of a study is one design, one baseline and one method. Its id is a hash of them."""

import hashlib
import json
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any

from simstudy.errors import InputError
from simstudy.model.baselines import Baseline
from simstudy.model.baselines.spec import FAMILIES, BaselineSpec
from simstudy.plugins._objects import ObjectSpec
from simstudy.simulate.design import Design
from simstudy.study.method_spec import MethodSpec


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
