"""A cell of a study is one design, one baseline and one method. Its id is a hash of them."""

import hashlib
import json
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

from simstudy.errors import InputError
from simstudy.model.baselines import Baseline
from simstudy.model.baselines.spec import BaselineSpec
from simstudy.simulate.design import Design
from simstudy.study.method_spec import MethodSpec


def default_knots(end: float, start: float = 0.0) -> tuple[float, ...]:
    """The knots of a baseline that follows the scenario."""
    return BaselineSpec().placed(start, end).times or ()


@dataclass(frozen=True)
class Cell:
    """What a study repeats: a fit is a cell in one replicate."""

    design: Design
    baseline: BaselineSpec
    method: MethodSpec

    def __post_init__(self) -> None:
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
        """None for a family that has none."""
        return self._placed.times

    def build_baseline(self) -> Baseline:
        """The family that the method is to fit."""
        return self._placed.build()

    @cached_property
    def _placed(self) -> BaselineSpec:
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
        return {
            "design": self.design_id,
            "baseline": {"name": self.baseline.name, "knots": self.knots and list(self.knots)},
            "method": self.method.identity,
        }


def cross(
    designs: Iterable[Design],
    methods: Iterable[MethodSpec],
    baselines: Iterable[BaselineSpec] = (BaselineSpec(),),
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
