"""How the hot loops are compiled.

Numba's cache does not notice edits to a callee in another file, so a kernel calls only kernels
of its own file.
"""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache

# Sums may be reordered to vectorize them; infinities and NaN keep their meaning.
_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}

# glibc hands freed memory back to the system beyond twice the largest block freed so far. A fit's
# temporary arrays would then be paged in anew at every step, so free one larger block now.
np.empty(16_000_000, np.uint8)


class _OptionalCache(FunctionCache):
    """A kernel that cannot be saved, as on a full disk, is compiled again next time."""

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except OSError:
            with suppress(OSError):  # the index is written first, and might name older code
                Path(self._cache_file._index_path).unlink()


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, caching beside the source or else in the user's cache folder."""
    compiled = numba.njit(nogil=True, **_OPTIONS)(function)
    with suppress(RuntimeError):  # neither folder can be written
        compiled._cache = _OptionalCache(function)
    return compiled
