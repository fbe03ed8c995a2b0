"""A user's penalty, criterion or baseline: an object that a method is given, and does not call."""

import inspect
from collections.abc import Mapping
from math import isfinite
from pathlib import Path
from typing import Any, Self

from simstudy.errors import InputError
from simstudy.plugins.in_memory import InMemoryCode
from simstudy.plugins.spec import IN_MEMORY, PluginSpec, name_of

SOURCE = "_source_"  # the key of the code's hash, in an object's description


class ObjectSpec(PluginSpec):
    """`target` is a class or function that makes the object from `settings`.

    It may also be an object that exists already. Then `settings` only describe it in tables.
    """

    kind = "object"

    @classmethod
    def of(cls, setting: str, value: Any, folder: Path | None = None) -> Self:
        """The value of a setting: an object, a class, or a mapping with `_target_`."""
        values = dict(value) if isinstance(value, Mapping) else {"_target_": value}
        values.pop(SOURCE, None)
        target = values.pop("_target_")
        if isinstance(target, str):
            files = values.pop("data_files", None) or ()
            return cls(setting, target, values, folder=folder, data_files=files)
        files = values.pop("data_files", None) or getattr(target, "data_files", None) or ()
        if not inspect.isclass(target):
            if values:
                raise InputError(
                    f"{setting}.{min(values)} cannot change an object that is already made; "
                    "give its class instead"
                )
            values = _plain_attributes(target)
        code, name = InMemoryCode(setting, target), f"{IN_MEMORY}.{name_of(target)}"
        return cls(setting, name, values, folder=folder, data_files=files, carried=code)

    @property
    def class_name(self) -> str:
        """What tables call it."""
        return self.target.rpartition(".")[2]

    @property
    def description(self) -> dict[str, Any]:
        """As it is written in a YAML file, with the hash of its code."""
        names = [Path(name).name if Path(name).is_absolute() else name for name in self.data_files]
        files = {"data_files": names} if names else {}
        return {"_target_": self.target, **self.settings, **files, SOURCE: self.plugin.digest}

    def build(self) -> Any:
        """A new object."""
        with self.active():
            return self._load()

    def _instance(self) -> Any:
        if self.carried and not inspect.isclass(made := self.carried.load()):
            return made
        return super()._instance()

    def _bind(self, target: Any) -> Any:
        return target(**self._checked_settings(target, ()))

    @property
    def _key(self) -> str:
        return self.name


def is_description(value: Any) -> bool:
    """Whether a stored setting is an `ObjectSpec.description`."""
    return isinstance(value, Mapping) and SOURCE in value and "_target_" in value


def _plain_attributes(value: Any) -> dict[str, Any]:
    """The public numbers and short texts, by which a sweep tells objects of one class apart."""

    def is_plain(item: Any) -> bool:
        if isinstance(item, tuple | list):
            return len(item) <= 10 and all(map(is_plain, item))
        if isinstance(item, str):
            return len(item) <= 40 and not Path(item).is_absolute()
        return isinstance(item, int | float) and isfinite(item)

    attributes = {} if inspect.isroutine(value) else getattr(value, "__dict__", {})
    public = (name for name in attributes if not name.startswith("_") and name != "data_files")
    return {name: attributes[name] for name in public if is_plain(attributes[name])}
