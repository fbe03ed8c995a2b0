"""Names that `simstudy.model.search.grids` had in release 0.1.0."""

from numbers import Real

import numpy as np


def numbers_within(values: object, low: float, high: float = 1e300) -> bool:
    """Whether `values` is a list of one or more numbers from `low` to `high`."""
    array = np.asarray(values, dtype=object)
    numbers = array.ndim == 1 and len(array) > 0 and all(isinstance(v, Real) for v in array)
    return numbers and all(low <= value <= high for value in array)
