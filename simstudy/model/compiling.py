"""Numba, with a cache that never stops a fit. Only a process that runs a kernel imports this."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

# Sums may be reordered to vectorize them; infinities and NaN keep their meaning.
_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}


class _OptionalCache(FunctionCache):
    """A kernel that cannot be saved, as on a full disk, or loaded, is compiled again."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # Numba would first import its whole compiler, which takes longer than a fit.
        rtsys.initialize(target_context)
        try:
            return self._load_overload(sig, target_context)
        except OSError:
            return None
        except (AttributeError, ImportError):  # its index names a class from before an upgrade
            return self.flush()

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except OSError:
            with suppress(OSError):  # the index is written first, and might name older code
                Path(self._cache_file._index_path).unlink()


def jitted(function: Callable[..., Any]) -> Any:
    """Compiled on first use, and cached beside the source or else in the user's cache folder."""
    compiled = numba.njit(nogil=True, **_OPTIONS)(function)
    with suppress(RuntimeError):  # neither folder can be written
        compiled._cache = _OptionalCache(function)
    return compiled
