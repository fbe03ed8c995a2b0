"""Checks of single settings."""

from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np

from simstudy.errors import InputError

MOST_SEED = 2**63 - 1


def one_of(name: str, value: object, options: Collection[str]) -> None:
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{name} must be one of {', '.join(options)}, not {value!r}.")


def whole_number(name: str, value: Any, least: int, most: int) -> None:
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        raise InputError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}.")


def number_list(name: str, value: Any) -> tuple[float, ...]:
    """One or more finite numbers, none negative."""
    items = np.atleast_1d(np.asarray(value, dtype=object)).tolist()
    if not items or not all(
        isinstance(item, Real) and not isinstance(item, bool) and 0 <= float(item) < np.inf
        for item in items
    ):
        raise InputError(f"{name} must be one or more numbers of at least 0, not {value!r}.")
    return tuple(map(float, items))
