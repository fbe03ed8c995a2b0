"""Code from a notebook or a script: its hash, and how it reaches the workers.

The hash covers a function, class or object and every value that it uses. It leaves out what
changes with a restart or a moved cell: addresses, file names and line numbers. Stored ids rest
on it, so any change to what is hashed, or to its order, makes users' fits run again.
"""

import copyreg
import dis
import hashlib
import os
import pickle
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import suppress
from copy import deepcopy
from functools import cache, cached_property
from io import BytesIO
from pathlib import Path
from types import CodeType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any
from uuid import uuid4

import cloudpickle
import numpy as np
import pandas as pd

from simstudy.errors import InputError, NotReusedWarning
from simstudy.plugins.sources import Plugin, collect, digest_of, is_installed, short_hash
from simstudy.released import hashed_members, hashed_name, hashed_state

_PLAIN = (type(None), bool, int, float, complex, str, bytes, type(...))
_CACHE: Any = type(cache(len))
_LOOKS_UP_BY_NAME = {"eval", "exec", "globals", "get_ipython", "__import__", "import_module"}
_BOOKKEEPING = {
    *("__module__", "__doc__", "__dict__", "__weakref__", "__firstlineno__", "__slotnames__"),
    *("__annotations__", "__dataclass_fields__", "__dataclass_params__", "_abc_impl"),
    *("__annotate_func__", "__annotations_cache__", "__annotate__"),  # from Python 3.14 on
}


class Fingerprint:
    """The hash of `root`, found by following everything that it refers to.

    Attributes:
        digest: The hash.
        doubts: Ways in which the code reaches values that the walk cannot follow.
        modules: The user's modules that it met, and hashed as they are in memory.
        imported: Modules that its functions import when they run.
        by_name: For functions that look globals up by name, those that their text mentions.
    """

    def __init__(self, root: Any) -> None:
        self.doubts: set[str] = set()
        self.modules: set[ModuleType] = set()
        self.imported: set[str] = set()
        self.by_name: list[tuple[FunctionType, dict[str, Any]]] = []
        self._within: list[int] = []
        self._done: dict[int, tuple[Any, str]] = {}  # holding an object keeps its id from reuse
        self.digest = self._hash(root)

    def _hash(self, value: Any) -> str:
        if type(value) in _PLAIN:
            return repr(value)
        if id(value) in self._within:
            return f"back {len(self._within) - self._within.index(id(value))}"
        if id(value) not in self._done:
            self._within.append(id(value))
            kind = hashed_name(type(value))[1].rpartition(".")[2]
            parts = [kind, *map(self._hash, self._parts(value))]
            self._done[id(value)] = value, hashlib.sha256(repr(parts).encode()).hexdigest()
            self._within.pop()
        return self._done[id(value)][1]

    def _parts(self, value: Any) -> Any:
        """The values whose hashes make up that of `value`."""
        if type(value) in (tuple, list):
            return value
        if type(value) in (set, frozenset):
            return sorted(map(self._hash, sorted(value, key=repr)))
        if type(value) in (dict, MappingProxyType):
            return list(value.items())
        if isinstance(value, ModuleType):
            names = vars(value) if self._meet(value) else {}
            return [value.__name__, {k: v for k, v in names.items() if not k.startswith("__")}]
        if isinstance(value, CodeType):
            shape = value.co_argcount, value.co_posonlyargcount, value.co_kwonlyargcount
            names = value.co_names, value.co_varnames, value.co_freevars  # type: ignore[assignment]
            return [value.co_code, value.co_consts, value.co_exceptiontable, shape, names]
        if isinstance(value, FunctionType | type | _CACHE):
            self._meet(sys.modules.get(value.__module__))
            if _is_by_reference(value):
                return hashed_name(value)
        if isinstance(value, FunctionType):
            return self._function(value)
        if isinstance(value, type):
            members = {
                k: item for k, item in hashed_members(value).items() if k not in _BOOKKEEPING
            }
            return [value.__qualname__, value.__bases__, sorted(members.items())]
        return self._state(value)

    def _state(self, value: Any) -> Any:
        """The parts of an object, which are mostly those that pickle would save."""
        if type(value) is np.ndarray and not value.dtype.hasobject:
            return [str(value.dtype), value.shape, hashlib.sha256(value.tobytes()).digest()]
        if isinstance(value, pd.DataFrame):  # its blocks in memory depend on its history
            return [value.index, *value.items()]
        if isinstance(value, property):
            return [value.fget, value.fset]
        if type(value).__module__.startswith("numba."):
            return [getattr(value, "py_func", None) or getattr(value, "__wrapped__", repr(value))]
        if isinstance(value, staticmethod | classmethod | _CACHE):
            return [value.__wrapped__]
        if isinstance(value, cached_property):
            return [value.func]
        if isinstance(value, MethodType):
            return [value.__func__, value.__self__]
        try:
            reduce = copyreg.dispatch_table.get(type(value))
            reduced = reduce(value) if reduce else value.__reduce_ex__(4)
        except Exception:
            self.doubts.add(f"a {type(value).__name__}")
            return []
        parts = [list(part) if isinstance(part, Iterator) else part for part in reduced]
        return [*parts[:2], *(hashed_state(value, state) for state in parts[2:3]), *parts[3:]]

    def _function(self, function: FunctionType) -> list[Any]:
        """A function's code, and the globals, closure and environment variables that it reads."""
        steps = [step for code in _codes(function.__code__) for step in dis.get_instructions(code)]
        names = {step.argval for step in steps if step.opcode in dis.hasname}
        read = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
        texts = sorted(
            {s.argval for s in steps if s.opcode in dis.hasconst and type(s.argval) is str}
        )
        self.imported |= {step.argval for step in steps if step.opname == "IMPORT_NAME"}
        scope = function.__globals__
        used = {name: scope[name] for name in sorted(read & scope.keys())}
        if indirect := (read | names - {"eval", "exec"}) & _LOOKS_UP_BY_NAME:
            self.doubts |= {f"{name}()" for name in indirect}
            words = {word for text in texts for word in re.findall(r"\w+", text)}
            self.by_name.append((function, {word: scope[word] for word in words & scope.keys()}))
        if "__main__" in {*names, *texts} or {"sys", "modules"} <= names:
            self.doubts.add("the module __main__")
        if names & {"environ", "getenv"}:
            keys = [*texts, *(value for value in used.values() if isinstance(value, str))]
            used["os.environ"] = [os.environ.get(key) for key in keys if key.isidentifier()]
        cells = []
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # not yet assigned
                cells.append(cell.cell_contents)
        defaults = function.__defaults__, function.__kwdefaults__
        return [function.__code__, defaults, cells, used, vars(function)]

    def _meet(self, module: ModuleType | None) -> bool:
        """Note the module if it is the user's, and say whether it is."""
        if module and module.__name__ != "__main__" and _is_users(module):
            self.modules.add(module)
        return module in self.modules


def _is_by_reference(value: Any) -> bool:
    """Whether a function or class is an installed package's, to be imported by its name."""
    scope: Any = sys.modules.get(value.__module__)
    if scope is None or _is_users(scope):
        return False
    if isinstance(value, type) and "<locals>" not in value.__qualname__:
        return True
    for part in value.__qualname__.split("."):
        scope = getattr(scope, part, None)
    return scope is value


def _is_users(module: ModuleType) -> bool:
    file = getattr(module, "__file__", None) or ""
    is_source = file.endswith(".py") and not is_installed(Path(file).resolve())
    return is_source or module.__name__ == "__main__"


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)


class InMemoryCode:
    """A pickled snapshot of `value`. `plugin` has its hash, and the modules that it imports."""

    def __init__(self, name: str, value: Any) -> None:
        walk = Fingerprint(value)
        self.pickled = _pickled(name, value, walk)
        self._original: tuple[int, Any] | None = os.getpid(), value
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
        return vars(self) | {"_original": None}

    def load(self) -> Any:
        """A new copy of the function, class or object."""
        if self._original and self._original[0] == os.getpid():
            # Unpickling here would tie the notebook's own class to a frozen copy of its globals.
            return deepcopy(self._original[1])
        value, by_name = pickle.loads(self.pickled)
        for function, values in by_name:
            function.__globals__.update(values)
        return value


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        """Caches, which pickle would look for in the worker's own __main__, start empty."""
        if isinstance(value, _CACHE) and not _is_by_reference(value):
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
