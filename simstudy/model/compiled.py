"""How the hot loops are compiled.

Numba's cache does not notice edits to a callee in another file, so a kernel calls only kernels
of its own file.
"""

from collections.abc import Callable
from typing import Any

import numba

# Sums may be reordered to vectorize them; infinities and NaN keep their meaning.
_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, caching beside the source or else in the user's cache folder."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # neither folder can be written
        return numba.njit(**_OPTIONS)(function)
