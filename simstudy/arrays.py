"""Names for the array types in signatures, and a few ways to cut and join arrays."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Bools = NDArray[np.bool_]
Ints = NDArray[np.integer[Any]]


def slices(edges: Sequence[int] | Ints) -> list[slice]:
    """The slice from each edge up to the next."""
    return list(map(slice, edges[:-1], edges[1:]))


def placed(values: np.ndarray, among: Bools, fill: float = 0) -> np.ndarray:
    """A vector with `values` at the places marked in `among`, and `fill` at the others."""
    spread = np.full(len(among), fill, values.dtype)
    spread[among] = values
    return spread


def concatenated(chunks: Sequence[Mapping[str, Floats]]) -> dict[str, Floats]:
    """The columns of a table, from those of its successive runs of rows."""
    return {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}
