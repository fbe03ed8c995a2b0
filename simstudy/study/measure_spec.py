"""A measure as a study knows it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from simstudy.errors import InputError
from simstudy.measures.records import RATES
from simstudy.measures.scores import Better
from simstudy.plugins.spec import PluginSpec
from simstudy.settings import CONF, checked, read_conf, rule
from simstudy.simulate.design import Design
from simstudy.study.cells import fingerprint

BUILT_IN = "simstudy.measures.scores"


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and -1e300 < value < 1e300


_BETTER = rule(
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
            within = rule(wanted, lambda t: _is_number(t) and design.start < t <= design.end)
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
