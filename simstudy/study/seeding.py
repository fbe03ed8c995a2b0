"""Seeding the random generators that a fit may use in place of `sample.rng`."""

import random
import sys
from importlib import import_module

import numpy as np

from simstudy.plugins.spec import PluginSpec


def seed_globals(stream: np.random.Generator, spec: PluginSpec | None = None) -> None:
    """Python's, NumPy's and Numba's, and those that are globals of the modules of `spec`.

    Otherwise their state would tell of earlier fits in the process, and so of `n_jobs`.
    """

    def seed() -> int:
        return int(stream.integers(2**32))

    random.seed(seed())
    np.random.seed(seed())  # noqa: NPY002
    numba = import_module("numba._helperlib")  # its public way needs a compiled function
    for state in (numba.rnd_get_np_state_ptr(), numba.rnd_get_py_state_ptr()):
        numba.rnd_seed(state, seed())
    if spec is None or not spec.plugin.modules:
        return
    with spec.active():
        modules = [sys.modules[name] for name in sorted(spec.plugin.modules) if name in sys.modules]
    for value in (value for module in modules for value in vars(module).values()):
        if isinstance(value, np.random.Generator):
            value.bit_generator.state = type(value.bit_generator)(seed()).state
        elif isinstance(value, np.random.RandomState | random.Random):
            value.seed(seed())
