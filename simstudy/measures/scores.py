"""Measures of one fit. Each is a function `measure(fit, truth, test) -> float`."""

from dataclasses import dataclass
from typing import Literal

Better = Literal["lower", "higher"] | float | None


@dataclass(frozen=True)
class Heading:
    """How tables name a measure. `better` is a direction, the ideal value, or None if unknown."""

    label: str
    better: Better = None


MSEP = Heading("MSEP", "lower")
