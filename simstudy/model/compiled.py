"""How the hot loops are compiled.

Numba's cache does not notice edits to a callee in another file, so a kernel calls only kernels
of its own file.
"""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache

# Sums may be reordered to vectorize them; infinities and NaN keep their meaning.
_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}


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
