"""A plug-in as a study knows it: a name, its settings and its code.

A plug-in is a method, generator or measure, built in or a user's. Its spec is made without
running its code, so that a store can be opened and resumed even if that code no longer imports.
"""

import hashlib
import inspect
import json
import os
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from copy import copy, deepcopy
from dataclasses import KW_ONLY, dataclass, field
from functools import partial, reduce, update_wrapper
from importlib import import_module
from math import isfinite
from pathlib import Path
from typing import Any, ClassVar, Self

from simstudy.errors import InputError, UnhashedFileError
from simstudy.plugins.in_memory import Fingerprint, InMemoryCode
from simstudy.plugins.sources import (
    Plugin,
    find_plugin,
    importing_from,
    locate,
    refusing_unhashed,
    relative_if_possible,
    separate_numba_cache,
)
from simstudy.released import load_target, stored_target
from simstudy.settings import assigned, build_inheriting, checked

IN_MEMORY = "__main__"  # the module in the target of what a notebook or script defined
SOURCE = "_source_"  # the key of the code's hash, in an object's description
FOLDER = "_folder_"  # the key under which a plug-in's settings keep the place of their file
INHERITED = "_inherited_"  # the key that lists those of a method's settings that nobody gave


@dataclass(frozen=True)
class PluginSpec:
    """What it takes to identify a plug-in, to send it to a worker and to build it there.

    Attributes:
        target: "module.name" of a class, which is built with `settings`, or of a function, which
            gets them after its `arguments`.
        folder: Where the module and the data files are looked for first.
        data_files: Files that are hashed and shipped with the code. A setting that names one, or
            an argument called `data_files`, gets paths that are valid where the code runs.
        typed: Whether the settings 1 and 1.0 have different ids.
        inherited: The settings that the user did not give, and that may therefore be idle.
        carried: The code itself, if it is in no file.
        objects: The settings whose values are built from further code, such as a user's penalty.
        plugin: All the code that it runs with, that of the objects included.
    """

    kind: ClassVar[str] = "plug-in"
    arguments: ClassVar[tuple[str, ...]] = ()

    name: str
    target: str
    settings: Mapping[str, Any] = field(default_factory=dict)
    label: str = ""
    folder: Path | None = None
    _: KW_ONLY
    data_files: Sequence[str] = ()
    typed: bool = False
    inherited: Sequence[str] = field(default=(), repr=False, compare=False)
    carried: InMemoryCode | None = field(default=None, repr=False, compare=False)
    objects: Mapping[str, "PluginSpec"] = field(default_factory=dict, repr=False)
    plugin: Plugin = field(init=False, repr=False)
    _code: Plugin = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        folder = self.folder and Path(self.folder)
        with self.naming_errors("._target_"):
            plugin = self.carried.plugin if self.carried else self.read_code(folder)
        with self.naming_errors(".data_files"):
            files = self.data_files
            listed = files if isinstance(files, list | tuple) else [files]
            names = tuple(path.as_posix() for path in checked(list[Path], listed, "file"))
            plugin = plugin.with_files(names, folder)
        try:  # through JSON, so that the code gets exactly what the manifest holds
            settings = json.loads(json.dumps(dict(self.settings), allow_nan=False))
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{self.key}: settings are finite numbers, text and lists ({error})"
            ) from None
        target = stored_target(self.target)
        vars(self).update(_code=plugin, settings=settings, target=target, data_files=names)
        vars(self)["plugin"] = self._with_code_of(self.objects.values())

    @classmethod
    def from_settings(cls, name: str, values: Mapping[str, Any], folder: Path | None) -> Self:
        """From the content of a YAML file, whose `_target_` may also be the callable itself.

        A `FOLDER` among the values takes the place of `folder`.
        """
        settings = {k: v for k, v in values.items() if k not in ("_partial_", "_convert_")}
        if "_target_" not in settings:
            raise InputError(f"{cls.kind}.{name}._target_ is missing")
        target, label = settings.pop("_target_"), str(settings.pop("label", None) or "")
        declared = settings.pop("data_files", None) or getattr(target, "data_files", None) or ()
        inherited, carried = tuple(settings.pop(INHERITED, ())), None
        folder = settings.pop(FOLDER, folder)
        if callable(target):
            if path := _importable(target):
                target, folder = path, None
            else:
                carried, target = InMemoryCode(f"{cls.kind} {name}", target), f"{IN_MEMORY}.{name}"
        parts = name, target, settings, label, folder
        return cls(*parts, data_files=declared, inherited=inherited, carried=carried)

    @classmethod
    def from_record(
        cls, record: Mapping[str, Any], output: Path, folder: Path | None = None, code: Any = None
    ) -> Self:
        """The plug-in that the manifest of `output` describes, with its code as it is on disk.

        `folder` says where that code is, if it has moved. `code` is a notebook's own callable.
        """
        name = record["name"]
        if code is None and record["target"].startswith(f"{IN_MEMORY}."):
            raise InputError(
                f"{cls.kind} {name} was defined in a notebook or script, and a store holds no "
                f"code. There, call simstudy.replay({str(output)!r}, code={name})"
            )
        folder = folder or (Path(output) / record["folder"] if record.get("folder") else None)
        values = record["settings"] | {key: record.get(key) for key in ("label", "data_files")}
        values["_target_"] = record["target"] if code is None else code
        try:
            spec = cls.from_settings(name, values, folder)
        except InputError as error:
            raise InputError(f"{error}; folder=... says where the module is") from None
        return spec.with_stored(spec.settings).changed(typed="types" in record)

    @property
    def key(self) -> str:
        """What settings and messages call it, such as `method.mine`."""
        return f"{self.kind}.{self.name}"

    @property
    def source(self) -> str | None:
        """The hash of its own code and data files; None for simstudy's."""
        return self._code.digest

    @property
    def identity(self) -> dict[str, Any]:
        """Everything about it on which results depend."""
        return {
            "name": self.name,
            "target": self.target,
            "settings": self.settings,
            "source": self.source,
        } | ({"types": json.dumps(self.settings, sort_keys=True)} if self.typed else {})

    def changed(self, **fields: Any) -> Self:
        """A copy with other values for these fields. Unlike `replace`, it reads no file again."""
        other = copy(self)
        vars(other).update(fields)
        return other

    def at(self, values: Mapping[str, Any], prefix: str) -> Self:
        """A copy with other numbers for some settings, whose names begin with `prefix`."""
        settings = dict(self.settings)
        for name in (name for name in values if name.startswith(prefix)):
            settings = assigned(settings, name.removeprefix(prefix), values[name])
        objects = {key: spec.at(values, f"{prefix}{key}.") for key, spec in self.objects.items()}
        return self.changed(settings=settings, objects=objects)

    def with_stored(self, settings: Mapping[str, Any]) -> Self:
        """A copy with settings that a store has, none of which is refused as having no effect."""
        return self.changed(settings=settings, inherited=tuple(settings))

    def running_with(self, others: Sequence["PluginSpec"]) -> Self:
        """A copy with the same identity that can also import the code of `others`."""
        plugin = self._with_code_of([*self.objects.values(), *others])
        return self if plugin == self.plugin else self.changed(plugin=plugin)

    def _with_code_of(self, others: Iterable["PluginSpec"]) -> Plugin:
        with self.naming_errors():
            return reduce(Plugin.joined, (other.plugin for other in others), self._code)

    def record(self, output: Path) -> dict[str, Any]:
        """Its description in the manifest of `output`, which holds no absolute path."""
        output = Path(output).resolve()
        record = self.identity | {"label": self.label or self.name, "folder": None}
        folder = self.plugin.folder or Path(self.folder or "").resolve()
        if (self.plugin.folder or self.data_files) and folder.parts[:2] == output.parts[:2]:
            record["folder"] = relative_if_possible(folder, output)
        return record | self._files_entry

    @property
    def _files_entry(self) -> dict[str, list[str]]:
        names = [Path(name).name if Path(name).is_absolute() else name for name in self.data_files]
        return {"data_files": names} if names else {}

    @contextmanager
    def active(self) -> Iterator[None]:
        """Inside the block, imports give its own modules, and it may read only hashed files."""
        plugin = self.plugin
        if plugin.digest is None:
            yield
            return
        with (
            importing_from(plugin.modules, plugin.folder, (plugin.digest, plugin.read_at)),
            separate_numba_cache(plugin),
            refusing_unhashed(plugin, self._unhashed),
        ):
            yield

    def build(self) -> Any:
        """A new instance every time, so that no replicate sees what another left behind."""
        with self.active():
            built = self._load()
        return _Guarded(self, built) if self.plugin.digest else built

    def build_object(self, spec: "PluginSpec") -> Any:
        """Build an object that it runs with, from the modules that its own code sees."""
        with self.active():
            return spec._load()

    def place_of(self, error: BaseException) -> str:
        """The last line of the user's code in the traceback, as " (file, line 3)", or else ""."""
        paths = {source.path for source in self.plugin.modules.values()}
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename in paths]
        return f" ({frames[-1].filename}, line {frames[-1].lineno})" if frames else ""

    def _load(self) -> Any:
        with self.naming_errors():
            try:
                return self.instantiate()
            except InputError:
                raise
            except (Exception, SystemExit) as error:
                fault = error_text(error, self.place_of(error))
                raise InputError(f"cannot load {self.target}: {fault}") from error

    def read_code(self, folder: Path | None) -> Plugin:
        """Find and hash the files of `target`. A kind in another language overrides this."""
        return _find(self.target, folder)

    def instantiate(self) -> Any:
        """Import `target` and give it the settings. It is called inside `active`."""
        return self._bind(self.carried.load() if self.carried else load_target(self.target))

    def _bind(self, target: Any) -> Any:
        if not inspect.isclass(target):
            settings = self._checked_settings(target, self.arguments)
            return _with_attributes(partial(target, **settings), target)
        instance = build_inheriting(target, self._checked_settings(target, ()), self.inherited)
        if not callable(instance):
            raise InputError(f"{self.target} needs a __call__(self, {', '.join(self.arguments)})")
        return instance

    def _checked_settings(self, target: Any, leading: Sequence[str]) -> dict[str, Any]:
        """The keyword arguments of `target`, which is called with `leading` before them."""
        located = {name: str(locate(self.plugin, name)) for name in self.data_files}
        settings = {
            key: located.get(value, value) if isinstance(value, str) else deepcopy(value)
            for key, value in self.settings.items()
        } | {key: spec._load() for key, spec in self.objects.items()}
        signature = inspect.signature(target)
        if located and "data_files" in signature.parameters:
            settings["data_files"] = list(located.values())
        try:
            signature.bind_partial(*leading, **settings)
            signature.bind(*leading, **settings)
        except TypeError as error:
            accepted = ", ".join(list(signature.parameters)[len(leading) :]) or "no settings"
            called = f"is called with ({', '.join(leading)}), and " if leading else ""
            # A built-in target is a stored key, and no path that a user could import.
            name = self.target if self.source else self.target.rpartition(".")[2]
            raise InputError(f"{error}; {name} {called}takes {accepted}") from None
        return settings

    def declaring(self, paths: Iterable[str | Path]) -> list[str]:
        """The `data_files` that its YAML file would need in order to cover these paths too."""
        names = (relative_if_possible(path, self.folder or os.curdir) for path in paths)
        return list(dict.fromkeys([*self.data_files, *names]))

    def _unhashed(self, paths: list[Path]) -> UnhashedFileError:
        if edited := {*map(str, paths)} & {file.path for file in self.plugin.files.values()}:
            message = f"{self.key}: {min(edited)} changed while the study ran. Run it again"
            return UnhashedFileError(message)
        names = json.dumps(self.declaring(paths))
        return UnhashedFileError(
            f"{self.key} reads {', '.join(path.name for path in paths)}, and its stored results "
            f"would not follow an edit to that. Declare `data_files: {names}` in its YAML file, "
            f"or in Python set `{self.name}.data_files = {names}`",
            self.key,
            tuple(map(str, paths)),
        )

    @contextmanager
    def naming_errors(self, setting: str = "") -> Iterator[None]:
        """Make the message of an InputError in the block begin with the plug-in's key."""
        try:
            yield
        except InputError as error:
            named = str(error).startswith(f"{self.key}.")  # by one of its objects
            message = str(error) if named else f"{self.key}{setting}: {error}"
            raise InputError(message) from error.__cause__


class _Guarded:
    """A user's callable, every call of which runs inside `active`."""

    def __init__(self, spec: PluginSpec, built: Callable) -> None:
        self._spec, self.__wrapped__ = spec, built

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        with self._spec.active():
            return self.__wrapped__(*arguments, **keywords)

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "__wrapped__"), name)


def error_text(error: BaseException, place: str = "") -> str:
    """What a plug-in raised, with advice if it imports a module that simstudy no longer has."""
    text = f"{type(error).__name__}: {error}{place}"
    if isinstance(error, ImportError) and str(error.name).startswith("simstudy."):
        text += (
            ". simstudy's modules have moved: import from the package itself, as in `from simstudy "
            "import MethodResult`. The edit changes the plug-in's id, so it is fitted again"
        )
    return text


def name_of(value: Callable) -> str:
    """The name under which a callable appears in a study, unless it is given one."""
    inner = value.func if isinstance(value, partial) else value
    return getattr(inner, "__name__", type(inner).__name__).strip("<>")


def _find(target: object, folder: Path | None) -> Plugin:
    parts = target.split(".") if isinstance(target, str) else []
    if len(parts) < 2 or not all(part.isidentifier() for part in parts):
        raise InputError(f"{target!r} should read module.Class or module.function")
    return find_plugin(".".join(parts[:-1]), folder)


def _importable(value: Any) -> str | None:
    """The callable's "module.name", if its file still defines what is in memory.

    It is then treated as code in a file, and shares its stored fits with a YAML file.
    """
    with suppress(Exception, SystemExit):
        target = f"{value.__module__}.{value.__qualname__}"
        plugin = _find(target, None)
        with importing_from(plugin.modules):
            stored = getattr(import_module(value.__module__), value.__qualname__)
            on_disk = Fingerprint(stored).digest
        return target if on_disk == Fingerprint(value).digest else None
    return None


def _with_attributes(bound: partial, target: Any) -> Callable:
    """Copy what a callable declares, such as `needs_true_times`, onto its bound form."""
    for name in dir(target):
        if not name.startswith("_") and not hasattr(bound, name):
            setattr(bound, name, getattr(target, name))
    return update_wrapper(bound, target, updated=())


class ObjectSpec(PluginSpec):
    """A setting whose value is a user's object: a penalty, a criterion or a baseline.

    `target` is a class or function that makes the object from `settings`. It may also be an object
    that exists already, and then `settings` only describe it in tables.
    """

    kind = "object"

    @classmethod
    def from_settings(cls, setting: str, value: Any, folder: Path | None = None) -> Self:
        """The value of a setting: an object, a class, or a mapping with `_target_`."""
        if isinstance(value, cls):
            return value
        values = dict(value) if isinstance(value, Mapping) else {"_target_": value}
        values.pop(SOURCE, None)
        target, folder = values.pop("_target_"), values.pop(FOLDER, folder)
        files = values.pop("data_files", None) or getattr(target, "data_files", None) or ()
        if isinstance(target, str):
            return cls(setting, target, values, folder=folder, data_files=files)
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
        """The object as a YAML file would give it, with the hash of its code."""
        described = {"_target_": self.target, **self.settings, **self._files_entry}
        return described | {SOURCE: self.plugin.digest}

    def build(self) -> Any:
        """A new object."""
        return self.build_object(self)

    def instantiate(self) -> Any:
        """An object that exists already is copied, and not called."""
        if self.carried and not inspect.isclass(made := self.carried.load()):
            return made
        return super().instantiate()

    def _bind(self, target: Any) -> Any:
        return target(**self._checked_settings(target, ()))

    @property
    def key(self) -> str:
        """The setting whose value it is."""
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


def namesakes_apart(namesakes: Mapping[str, Mapping[str, Any]]) -> dict[str, str]:
    """By key, names for the records of plug-ins with one name, as in `brier (horizon=5)`."""
    traits = {
        key: {f"{name}={json.dumps(value)}" for name, value in entry["settings"].items()}
        for key, entry in namesakes.items()
    }
    if len(set(map(frozenset, traits.values()))) < len(traits):  # it is their code that differs
        traits = {key: {f"id={key}"} for key in traits}
    shared = set.intersection(*traits.values())
    suffixes = {key: ", ".join(sorted(pairs - shared)) for key, pairs in traits.items()}
    return {
        key: entry["name"] + (f" ({suffixes[key]})" if suffixes[key] else "")
        for key, entry in namesakes.items()
    }


def fingerprint(settings: Any) -> str:
    """An id for settings, which is the same for 3 and 3.0 and for any order of keys.

    It begins with a letter, so that a spreadsheet does not read it as a number.
    """
    canonical = json.loads(json.dumps(settings), parse_float=_whole_as_int)
    return "c" + hashlib.sha256(json.dumps(canonical, sort_keys=True).encode()).hexdigest()[:11]


def _whole_as_int(text: str) -> float:
    number = float(text)
    return int(number) if number.is_integer() else number
