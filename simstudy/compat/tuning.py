"""Released names of the search's settings that the package no longer needs."""

from numbers import Real

import numpy as np

from simstudy.model import penalties

CONCAVE = {"mcp": (penalties.mcp, 3.0, 1.0), "scad": (penalties.scad, 3.7, 2.0)}
FIXED_MIX = {"lasso": 1.0, "ridge": 0.0}


def numbers_within(values: object, low: float, high: float = 1e300) -> bool:
    """Whether `values` is a list of one or more numbers from `low` to `high`."""
    array = np.asarray(values, dtype=object)
    numbers = array.ndim == 1 and len(array) > 0 and all(isinstance(v, Real) for v in array)
    return numbers and all(low <= value <= high for value in array)
