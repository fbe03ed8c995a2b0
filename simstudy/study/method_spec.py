"""A method as a study knows it: a name, where its code is, and its settings."""

import inspect
import json
import traceback
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, field
from functools import partial, update_wrapper
from importlib import import_module
from pathlib import Path
from typing import Any, Self

from simstudy.compat import released_target
from simstudy.errors import InputError
from simstudy.estimators.catalogue import method_settings
from simstudy.estimators.contract import Method
from simstudy.plugins.sources import Plugin, find_plugin


@dataclass(frozen=True)
class MethodSpec:
    """`target` is "module.name" of a class, which is built with `settings`, or of a function,
    which gets them after the sample. The module is looked for in `folder` first.
    """

    name: str
    target: str
    settings: Mapping[str, Any] = field(default_factory=dict)
    label: str = ""
    folder: Path | None = None
    plugin: Plugin = field(init=False, repr=False)

    def __post_init__(self) -> None:
        parts = self.target.split(".") if isinstance(self.target, str) else []
        try:
            if len(parts) < 2 or not all(part.isidentifier() for part in parts):
                raise InputError(f"{self.target!r} should read module.Class or module.function")
            plugin = find_plugin(".".join(parts[:-1]), self.folder and Path(self.folder))
        except InputError as error:
            raise InputError(f"method.{self.name}._target_: {error}") from None
        try:  # through JSON, so that the method gets exactly what the manifest holds
            settings = json.loads(json.dumps(dict(self.settings), allow_nan=False))
        except (TypeError, ValueError) as error:
            raise InputError(
                f"method.{self.name}: settings are finite numbers, text and lists ({error})"
            ) from None
        object.__setattr__(self, "target", released_target(self.target))
        object.__setattr__(self, "plugin", plugin)
        object.__setattr__(self, "settings", settings)

    @classmethod
    def from_settings(cls, name: str, values: Mapping[str, Any], folder: Path | None) -> Self:
        """From the content of a method's YAML file."""
        if "_target_" not in values:
            raise InputError(f"method.{name}._target_ is missing")
        hydra_keys = ("_target_", "_partial_", "_convert_", "label")
        settings = {key: value for key, value in values.items() if key not in hydra_keys}
        return cls(name, values["_target_"], settings, str(values.get("label") or ""), folder)

    @classmethod
    def builtin(cls, name: str, **changes: Any) -> Self:
        """One of conf/method/, for example `MethodSpec.builtin("reg_phm", window=2)`."""
        return cls.from_settings(name, method_settings(name) | changes, None)

    @property
    def uses_model(self) -> bool:
        """Whether it is worth compiling the model's kernels before the clock starts."""
        sources = self.plugin.modules.values()
        return self.plugin.digest is None or any(b"simstudy.model" in s.content for s in sources)

    def build(self) -> Method:
        """A new instance every time, so that no replicate sees what another left behind."""
        module, _, attribute = self.target.rpartition(".")
        self.plugin.activate()
        try:
            return self._bind(getattr(import_module(module), attribute))
        except InputError as error:
            raise InputError(f"method.{self.name}: {error}") from error
        except (Exception, SystemExit) as error:
            paths = {source.path for source in self.plugin.modules.values()}
            frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename in paths]
            where = f" ({frames[-1].filename}, line {frames[-1].lineno})" if frames else ""
            raise InputError(
                f"method.{self.name}: cannot load {self.target}: "
                f"{type(error).__name__}: {error}{where}"
            ) from error

    def _bind(self, target: Any) -> Method:
        settings, is_class = deepcopy(dict(self.settings)), inspect.isclass(target)
        signature, sample = inspect.signature(target), [] if is_class else [None]
        try:
            signature.bind_partial(*sample, **settings)
            signature.bind(*sample, **settings)
        except TypeError as error:
            accepted = ", ".join(list(signature.parameters)[len(sample) :]) or "no settings"
            raise InputError(f"{error}; {self.target} takes {accepted}") from None
        if not is_class:
            bound = update_wrapper(partial(target, **settings), target)
            for need in ("needs_true_times", "needs_true_effects"):
                setattr(bound, need, getattr(target, need, False))
            return bound
        method = target(**settings)
        if not callable(method):
            raise InputError(f"{self.target} needs a __call__(self, sample)")
        return method
