"""simstudy's classes and functions as the ids of stored fits know them.

A script's method is hashed together with all that it uses. Its id would change whenever one of
simstudy's classes moved or gained a field, so each is hashed as hashed.txt lists it.
"""

import dataclasses
from copy import copy
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

from simstudy.compat import current_place

_GENERATED = ("__init__", "__repr__", "__eq__", "__hash__", "__setattr__", "__delattr__")
_OPTIONS = ("init", "repr", "eq", "order", "unsafe_hash", "frozen")
_ONCE_REQUIRED = {"MethodResult": ("selected", "predict")}  # fields that have gained a default


def released_name(value: Any) -> list[str]:
    """The module and qualified name of an installed class or function."""
    name, dot, rest = value.__qualname__.partition(".")
    module, name, _ = _released().get((value.__module__, name), (value.__module__, name, ()))
    return [module, name + dot + rest]


def released_state(value: Any, state: Any) -> Any:
    """An object's pickled state, without the later fields that are at their defaults."""
    later = _later_fields(type(value))
    if not later or not isinstance(state, dict):
        return state
    if "__dict__" in state:  # as pydantic pickles it
        return state | {"__dict__": released_state(value, state["__dict__"])}
    return {k: v for k, v in state.items() if k not in later or repr(v) != repr(later[k])}


def released_members(cls: type) -> dict[str, Any]:
    """A user's class's members. A dataclass's methods are generated without the later fields."""
    members = dict(vars(cls))
    later = _later_fields(cls).keys() - members.get("__annotations__", {}).keys()
    if not later or "__dataclass_fields__" not in members:
        return members
    fields = {k: field for k, field in members["__dataclass_fields__"].items() if k not in later}
    for base in cls.__mro__:
        for name in _ONCE_REQUIRED.get(base.__name__, ()):
            if base.__module__.startswith("simstudy.") and (
                fields[name] is vars(base)["__dataclass_fields__"][name]
            ):
                fields[name] = copy(fields[name])
                fields[name].default = fields[name].default_factory = dataclasses.MISSING
    options = members["__dataclass_params__"]
    inherited = {"__dataclass_fields__": fields, "__dataclass_params__": options}
    if hasattr(cls, "__post_init__"):
        inherited["__post_init__"] = cls.__post_init__
    twin = type(cls.__name__, (type("Base", (), inherited),), {"__module__": cls.__module__})
    dataclasses.dataclass(twin, **{name: getattr(options, name) for name in _OPTIONS})  # type: ignore[call-overload]
    for name in _GENERATED:
        own = getattr(members.get(name), "__wrapped__", members.get(name))
        if isinstance(own, FunctionType) and own.__code__.co_filename == "<string>":
            members[name] = generated = vars(twin)[name]
            for cell in generated.__closure__ or ():
                cell.cell_contents = cls if cell.cell_contents is twin else cell.cell_contents
    return members


def _later_fields(cls: type) -> dict[str, Any]:
    """The fields that simstudy's classes among its bases have gained, with their defaults."""
    later: dict[str, Any] = {}
    for base in cls.__mro__:
        if entry := _released().get((base.__module__, base.__qualname__)):
            fields = getattr(base, "model_fields", {})
            if dataclasses.is_dataclass(base):
                fields = {field.name: field for field in dataclasses.fields(base)}
            later |= {k: _default(field) for k, field in fields.items() if k not in entry[2]}
    return later


def _default(field: Any) -> Any:
    return field.default_factory() if callable(field.default_factory) else field.default


@cache
def _released() -> dict[tuple[str, str], tuple[str, str, list[str]]]:
    """By today's module and name: the released module, name and fields."""
    table = {}
    for line in Path(__file__).with_name("hashed.txt").read_text("utf-8").splitlines():
        module, *entries = line.split()
        for entry in entries if module != "#" else ():
            name, _, fields = entry.removesuffix(")").partition("(")
            released = f"simstudy.{module}", name
            table[current_place(*released)] = (*released, fields.split(","))
    return table
