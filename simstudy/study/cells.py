"""A cell of a study is one design, one baseline and one method. Its id is a hash of them."""

import hashlib
import json
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, product
from typing import Any, Literal, Self

from pydantic import NonNegativeFloat, model_validator

from simstudy.errors import InputError
from simstudy.model.baselines import Baseline, MSpline, Weibull
from simstudy.settings import Settings
from simstudy.simulate.design import Design
from simstudy.study.method_spec import MethodSpec


class BaselineSpec(Settings):
    """The family that methods fit. Without `knots`, splines follow the scenario's end."""

    name: Literal["mspline", "weibull"] = "mspline"
    knots: tuple[NonNegativeFloat, ...] | None = None

    @model_validator(mode="after")
    def _usable_knots(self) -> Self:
        if self.knots is not None:
            if self.name == "weibull":
                raise ValueError("weibull has no knots")
            if len(self.knots) < 2 or any(a >= b for a, b in pairwise(self.knots)):
                raise ValueError("knots should be two or more increasing times")
        return self


def default_knots(end: float) -> tuple[float, ...]:
    return (0.0, end / 2, end)


@dataclass(frozen=True)
class Cell:
    design: Design
    baseline: BaselineSpec
    method: MethodSpec

    def __post_init__(self) -> None:
        knots, end = self.knots, self.design.scenario.end
        if knots and (knots[0] > 0 or knots[-1] < end or knots[-2] >= end):
            raise InputError(
                f"baseline.knots={list(knots)} should start at 0, and only the last should reach "
                f"scenario.end={end:g}; baseline.knots=null follows the scenario"
            )

    @property
    def knots(self) -> tuple[float, ...] | None:
        if self.baseline.name == "weibull":
            return None
        return self.baseline.knots or default_knots(self.design.scenario.end)

    def build_baseline(self) -> Baseline:
        return MSpline(knots=self.knots) if self.knots else Weibull()

    @cached_property
    def design_id(self) -> str:
        return _fingerprint(self.design.model_dump())

    @cached_property
    def id(self) -> str:
        return _fingerprint(self.identity)

    @property
    def identity(self) -> dict[str, Any]:
        """All that the results depend on."""
        method = self.method
        return {
            "design": self.design_id,
            "baseline": {"name": self.baseline.name, "knots": self.knots and list(self.knots)},
            "method": {
                "name": method.name,
                "target": method.target,
                "settings": method.settings,
                "source": method.plugin.digest,
            },
        }


def cross(
    designs: Iterable[Design],
    methods: Iterable[MethodSpec],
    baselines: Iterable[BaselineSpec] = (BaselineSpec(),),
) -> list[Cell]:
    """Every combination."""
    return [Cell(*combination) for combination in product(designs, baselines, methods)]


def _fingerprint(settings: Any) -> str:
    """The same for 3 and 3.0, and for any order of keys. The letter keeps it text in a CSV."""
    canonical = json.loads(json.dumps(settings), parse_float=_whole_as_int)
    return "c" + hashlib.sha256(json.dumps(canonical, sort_keys=True).encode()).hexdigest()[:11]


def _whole_as_int(text: str) -> float:
    number = float(text)
    return int(number) if number.is_integer() else number
