"""A method as a study knows it."""

import re
from pathlib import Path
from typing import Any, Self

from simstudy.errors import InputError
from simstudy.estimators.catalogue import method_settings
from simstudy.plugins.r.scripts import find_script, split_target
from simstudy.plugins.sources import Plugin
from simstudy.plugins.spec import PluginSpec
from simstudy.study.r_method import RMethod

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

    @property
    def uses_model(self) -> bool:
        """Whether it is worth compiling the model's kernels before the clock starts."""
        code = [self.carried.pickled] if self.carried else []
        code += [source.content for source in self.plugin.modules.values()]
        return self.plugin.digest is None or any(map(_MODEL.search, code))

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
