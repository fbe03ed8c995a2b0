"""A method as a study knows it."""

import re
from typing import Any, Self

from simstudy.estimators.catalogue import method_settings
from simstudy.plugins.spec import PluginSpec

_MODEL = re.compile(rb"simstudy\.(model|analysis|fit|\w+\.(methods|estimator|additions))\b")


class MethodSpec(PluginSpec):
    """A plug-in that is called with a `TrainingSample` and returns a `MethodResult`."""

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
