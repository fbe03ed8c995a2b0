"""The state of a process that careless code changes, so that each fit can begin in the same."""

import inspect
import multiprocessing
import os
import signal
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np


@dataclass(frozen=True)
class ProcessState:
    """As they are when it is made."""

    folder: Path = field(default_factory=Path.cwd)
    environment: dict[str, str] = field(default_factory=lambda: dict(os.environ))
    path: list[str] = field(default_factory=lambda: list(sys.path))
    float_errors: Any = field(default_factory=np.geterr)
    warning_filters: list[Any] = field(default_factory=lambda: list(warnings.filters))
    start_method: str | None = field(default_factory=lambda: multiprocessing.get_start_method(True))

    def restore(self) -> None:
        """Also puts back the standard streams, and cancels an alarm that was left running."""
        with suppress(FileNotFoundError):
            os.chdir(self.folder)
        if dict(os.environ) != self.environment:
            os.environ.clear()
            os.environ.update(self.environment)
        sys.path[:] = self.path
        np.seterr(**self.float_errors)
        warnings.filters[:] = self.warning_filters  # type: ignore[index]
        multiprocessing.set_start_method(self.start_method, force=True)
        sys.stdout, sys.stderr = sys.__stdout__, sys.__stderr__
        if hasattr(signal, "alarm"):
            signal.alarm(0)


def adopt_as_main(built: Callable) -> None:
    """Put a notebook's names in this process's __main__, where multiprocessing looks for them."""
    target = inspect.unwrap(built)
    target = target.func if isinstance(target, partial) else target
    classes = type(target).__mro__
    names = vars(sys.modules["__main__"])
    for value in (target, *classes, *(member for c in classes for member in vars(c).values())):
        if getattr(value, "__module__", None) == "__main__" and hasattr(value, "__name__"):
            found = getattr(value, "__globals__", {}) | {value.__name__: value}
            names |= {name: one for name, one in found.items() if not name.startswith("__")}
