"""A method as a study knows it."""

import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

from simstudy.errors import IdleSettingWarning, InputError
from simstudy.estimators import _by_covariate
from simstudy.estimators.catalogue import method_settings
from simstudy.plugins._objects import ObjectSpec, is_description
from simstudy.plugins.r.scripts import find_script, split_target
from simstudy.plugins.sources import Plugin
from simstudy.plugins.spec import PluginSpec
from simstudy.study.r_method import RMethod

OBJECT_SETTINGS = ("penalty", "criterion")  # which a YAML file may give by `_target_`
_MODEL = re.compile(rb"simstudy\.(model|analysis|fit|\w+\.(methods|estimator|additions))\b")


class MethodSpec(PluginSpec):
    """A plug-in that is called with a `TrainingSample` and returns a `MethodResult`.

    A `target` of "script.R:function" is a method in R.
    """

    kind = "method"
    arguments = ("sample",)

    @classmethod
    def builtin(cls, name: str, **changes: Any) -> Self:
        """One of conf/method/, for example `MethodSpec.builtin("reg_phm", window=2)`."""
        return cls.from_settings(name, method_settings(name) | changes, None)

    @classmethod
    def from_settings(cls, name: str, values: Mapping[str, Any], folder: Path | None) -> Self:
        """A setting may be a Python object, or one of `OBJECT_SETTINGS` with a `_target_`."""
        objects = {
            key: value
            if isinstance(value, ObjectSpec)
            else ObjectSpec.of(f"method.{name}.{key}", value, folder)
            for key, value in values.items()
            if _is_object(key, value)
        }
        described = {key: spec.description for key, spec in objects.items()}
        spec = super().from_settings(name, {**values, **described}, folder)
        if objects and split_target(spec.target):
            raise InputError(f"method.{name}.{min(objects)}: R cannot be given a Python object")
        return replace(spec, objects=objects) if objects else spec

    @property
    def uses_model(self) -> bool:
        """Whether it is worth compiling the model's kernels before the clock starts."""
        code = [self.carried.pickled] if self.carried else []
        code += [source.content for source in self.plugin.modules.values()]
        return self.source is None or any(map(_MODEL.search, code))

    def check_names(self, names: Sequence[str]) -> None:
        """Refuse a built-in method's setting that names a covariate which is not among these."""
        if self.source is not None:
            return
        terms, terms_of = [names] * 3, _by_covariate.among(names)
        with self._naming():
            for key in {"covariates", "unpenalized"} & self.settings.keys():
                _by_covariate.marked(self.settings[key], key, terms, terms_of)
            factors = _by_covariate.multipliers(self.settings.get("factors"), "penalty.factors")
            _by_covariate.spread(factors, "penalty.factors", terms, terms_of, 1)

    def _read_code(self, folder: Path | None) -> Plugin:
        if in_r := split_target(self.target):
            return find_script(in_r[0], folder)
        if str(self.target).endswith(".R"):
            raise InputError(f"name its function too, as in {self.target}:my_method")
        return super()._read_code(folder)

    def _instance(self) -> Any:
        if in_r := split_target(self.target):
            return RMethod(self, in_r[1])
        return super()._instance()


def idle_settings(spec: PluginSpec) -> list[str]:
    """Build a plug-in, and give what it says of settings that have no effect."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", IdleSettingWarning)
        spec.build()
    idle = (one for one in caught if issubclass(one.category, IdleSettingWarning))
    return [f"{spec.kind}.{spec.name}: {one.message}" for one in idle]


def warn_once(texts: Iterable[str]) -> None:
    """Tell of each of the `idle_settings`."""
    for text in dict.fromkeys(texts):
        warnings.warn(text, IdleSettingWarning, stacklevel=2)


def _is_object(key: str, value: Any) -> bool:
    if isinstance(value, Mapping):
        return is_description(value) or (key in OBJECT_SETTINGS and "_target_" in value)
    is_plain = value is None or isinstance(value, str | int | float | list | tuple | Path)
    return not is_plain and key not in ("_target_", "data_files")
