"""A function, class or object from a notebook or a script, which travels to workers by value."""

import os
import pickle
import warnings
from copy import deepcopy
from functools import cache, cached_property
from io import BytesIO
from typing import Any
from uuid import uuid4

import cloudpickle

from simstudy.errors import InputError, NotReusedWarning
from simstudy.plugins.fingerprint import Fingerprint, is_by_reference
from simstudy.plugins.sources import Plugin, collect, digest_of, short_hash


class InMemoryCode:
    """A pickled snapshot of `value`. `plugin` has its hash, and the modules that it imports."""

    def __init__(self, name: str, value: Any) -> None:
        walk = Fingerprint(value)
        self.pickled = _pickled(name, value, walk)
        self._home: tuple[int, Any] | None = os.getpid(), value
        digest, modules = walk.digest, collect(sorted(walk.imported))
        if walk.doubts:
            digest = uuid4().hex
            warnings.warn(
                f"{name} uses {', '.join(sorted(walk.doubts))}, so simstudy cannot tell when it "
                "changes. Its stored fits are not reused: every run computes them again.",
                NotReusedWarning,
                stacklevel=2,
            )
        self.plugin = Plugin(short_hash((digest, digest_of(modules))), None, modules)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_home": None}

    def load(self) -> Any:
        """A new copy of the function, class or object."""
        if self._home and self._home[0] == os.getpid():
            # Unpickling here would tie the notebook's own class to a frozen copy of its globals.
            return deepcopy(self._home[1])
        value, by_name = pickle.loads(self.pickled)
        for function, values in by_name:
            function.__globals__.update(values)
        return value


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        """Caches, which pickle would look for in the worker's own __main__, start empty."""
        if isinstance(value, type(cache(len))) and not is_by_reference(value):
            return cache, (value.__wrapped__,)
        if isinstance(value, cached_property):
            return cached_property, (value.func,), {"attrname": value.attrname}
        return super().reducer_override(value)


def _pickled(name: str, value: Any, walk: Fingerprint) -> bytes:
    registered = cloudpickle.list_registry_pickle_by_value()
    modules = [module for module in walk.modules if module.__name__ not in registered]
    try:
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        _Pickler(buffer := BytesIO()).dump((value, walk.by_name))
        return buffer.getvalue()
    except Exception as error:
        raise InputError(
            f"{name} cannot be sent to a worker ({error}). Create that object inside the "
            "function, or put the function in a module"
        ) from None
    finally:
        for module in modules:
            if module.__name__ in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.unregister_pickle_by_value(module)
