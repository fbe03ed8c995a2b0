"""Settings as axes: each name with the values that it takes, from a command line or Python."""

from collections.abc import Iterable, Iterator, Mapping
from decimal import Decimal
from itertools import islice
from math import ceil
from numbers import Real
from pathlib import Path
from typing import Any, Self

import numpy as np
from hydra.core.override_parser.types import Glob, Override, RangeSweep

from simstudy.config.compose import options, parse, unquoted
from simstudy.errors import InputError

Axes = dict[str, list[Any]]

MOST_POINTS = 10_000
# Taken as typed: `output=2024.10` is no number, and a comma in a title is no sweep.
TEXTS = ("output", "report.title", "report.reference")
FILES = ("covariates.matrix", "covariates.data", "generator.model", "generator.data")
# The value of these is a list itself, so in Python only a list of lists sweeps them.
LISTS = (
    *("sweep", "methods", "measures", "grid", "mixes", "lambdas", "knots", "rates", "effects"),
    *("binary", "skewed", "columns", "exclude", "categorical", "missing_codes", "data_files"),
)
_LISTS_BY_NAME = ("scenario.visits", "aim.range")
# Lists too, but a user's own method may sweep numbers under these names.
_ESTIMATOR_LISTS = ("factors", "unpenalized", "varying")


class Held:
    """A Python object among the settings, which OmegaConf must neither copy nor look into."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __deepcopy__(self, memo: dict) -> Self:
        return self


def typed_axes(overrides: Iterable[str]) -> Axes:
    """From `name=value`, `name=a,b` and `name=range(start,stop,step)`."""
    return dict(map(_typed_axis, overrides))


def python_axes(settings: Mapping[str, Any]) -> Axes:
    """From keyword arguments. A list sweeps, and a tuple is one value that is a list."""
    axes: Axes = {}
    for key, value in dotted(settings):
        if isinstance(value, range) or (isinstance(value, np.ndarray) and value.ndim == 1):
            value = list(islice(value, MOST_POINTS + 1))
        if key in ("methods", "measures") and isinstance(value, Mapping):
            value = [value]
        is_sweep = isinstance(value, list) and not _is_one_list(key, value)
        axes[key] = _some(key, [_plain(one) for one in (value if is_sweep else [value])])
    return axes


def declared_axes(sweep: Mapping[str, Any], prefix: str = "") -> Axes:
    """From an experiment's `sweep`, whose values are a list, or text as on the command line."""
    axes: Axes = {}
    for name, values in sweep.items():
        key = f"{prefix}{name}"
        if isinstance(values, Mapping):
            axes |= declared_axes(values, f"{key}.")
        elif isinstance(values, str) and "${" not in values:
            axes |= typed_axes([f"{key}={values}"])
        else:
            axes[key] = _some(f"sweep.{key}", values if isinstance(values, list) else [values])
    return axes


def released(value: Any) -> Any:
    """`value` with the objects that were `Held` in it."""
    if isinstance(value, dict):
        return {key: released(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(released, value))
    return value.value if isinstance(value, Held) else value


def _typed_axis(line: str) -> tuple[str, list[Any]]:
    key, equals, text = line.partition("=")
    key = key.lstrip("+")  # Hydra's way to add a setting
    if equals and (key in TEXTS or key in FILES):
        text = unquoted(text)
        is_sweep = key in FILES and not Path(text).expanduser().exists()
        texts = text.split(",") if is_sweep else [text]
        return key, [None if one == "null" and key != "output" else _plain(one) for one in texts]
    override = parse(line)
    key = override.key_or_group
    if override.is_delete():
        if key not in ("baseline.knots", "backend.address"):
            raise InputError(f"{line}: {key} cannot be deleted; give it a value, or leave it out")
        return key, [None]
    if not override.is_sweep_override():
        return key, [override.value()]
    return key, _some(line, list(islice(_swept(line, override), MOST_POINTS + 1)))


def _swept(line: str, override: Override) -> Iterable[Any]:
    sweep, key = override.value(), override.key_or_group
    if isinstance(sweep, Glob):
        return sweep.filter(options(key.removesuffix("s") if key in LISTS else key))
    if isinstance(sweep, RangeSweep):
        return _range(line, sweep.start, sweep.stop, sweep.step)
    if not override.is_choice_sweep():
        raise InputError(f"{line}: write a sweep as a,b,c or as range(start,stop,step)")
    return override.sweep_iterator(Override._convert_value)


def _range(line: str, *numbers: Any) -> Iterator[float]:
    """In decimal, where 0.1 + 2 * 0.1 is 0.3 and the stop is never reached by rounding."""
    start, stop, step = (Decimal(repr(number)) for number in numbers)
    if step == 0 or not (start.is_finite() and stop.is_finite() and step.is_finite()):
        raise InputError(f"{line}: a range needs finite numbers and a step other than 0")
    kind = int if all(isinstance(number, int) for number in numbers) else float
    return (kind(start + k * step) for k in range(ceil((stop - start) / step)))


def _some(name: str, values: list[Any]) -> list[Any]:
    if not values:
        raise InputError(f"{name} has no values")
    if len(values) > MOST_POINTS:
        raise InputError(f"{name} has more than {MOST_POINTS} values")
    return values


def dotted(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Nested settings by their dotted names. A method's or measure's own mapping stays whole."""
    for name, value in settings.items():
        key = f"{prefix}{name}"
        is_own = key.startswith(("method.", "measure.")) and key.count(".") >= 2
        if isinstance(value, Mapping) and key not in LISTS and not is_own:
            yield from dotted(value, f"{key}.")
        else:
            yield key, value


def _is_one_list(key: str, values: list[Any]) -> bool:
    name, parts = key.rpartition(".")[2], key.split(".")
    takes_list = name in LISTS or (name == "covariates" and "." in key) or key in _LISTS_BY_NAME
    if parts[0] == "method" and set(parts[2:]) & set(_ESTIMATOR_LISTS):
        are_names = all(isinstance(one, str) for one in values)
        are_numbers = all(isinstance(one, Real) for one in values)
        is_whole = name in _ESTIMATOR_LISTS and parts[1] in options("method")
        takes_list = are_names or (are_numbers and (is_whole or name == "cuts"))
    return takes_list and not any(one is None or isinstance(one, list | tuple) for one in values)


def _plain(value: Any) -> Any:
    """As OmegaConf can hold it, with text that stays text."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, str | Path):
        return str(value).replace("${", r"\${")
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    return value if value is None or isinstance(value, int | float) else Held(value)
