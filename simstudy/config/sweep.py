"""Expand sweeps, typed or declared by an experiment, into one list of overrides a point."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import product
from math import prod
from typing import Any

from hydra.core.override_parser.types import Glob, Override
from omegaconf import OmegaConf

from simstudy.config.compose import compose_config, options, parse, resolve
from simstudy.errors import InputError

NOT_SWEEPABLE = ("experiment", "replicates", "n_jobs", "backend", "retry_failed")
MOST_POINTS = 10_000


def expand(config_name: str, overrides: Sequence[str]) -> list[tuple[str, ...]]:
    """What is typed replaces an experiment's sweep of the same setting."""
    typed = dict(map(_choices, overrides))
    config = compose_config(config_name, typed.get("experiment", []))
    unchosen = {
        group: choices
        for group, choices in resolve(config.unless_chosen).items()
        if OmegaConf.select(config, f"{group}.label") is None
    }
    if not OmegaConf.is_dict(config.sweep):
        raise InputError("sweep should hold lines of the form `setting: [value, value]`")
    declared = dict(map(_choices, _as_overrides(unchosen | resolve(config.sweep))))
    axes = (declared | typed).values()
    if (count := prod(map(len, axes))) > MOST_POINTS:
        raise InputError(f"the sweep has {count} points, and the limit is {MOST_POINTS}")
    return list(product(*axes))


def _choices(line: str) -> tuple[str, list[str]]:
    override = parse(line)
    key = override.key_or_group
    if not override.is_sweep_override():
        return key, [line]
    if key.partition(".")[0] in NOT_SWEEPABLE:
        raise InputError(f"{line}: {key} takes one value")
    if not (override.is_choice_sweep() or override.is_range_sweep()):
        raise InputError(f"{line}: write a sweep as a,b,c or as range(start,stop,step)")
    lines = []
    for value in _values(override):
        lines.append(f"{override.get_key_element()}={value}")
        if len(lines) > MOST_POINTS:
            raise InputError(f"{line} has more than {MOST_POINTS} values")
    if not lines:
        raise InputError(f"{line} has no values")
    return key, lines


def _values(override: Override) -> Iterable[str]:
    if isinstance(pattern := override.value(), Glob):
        key = override.key_or_group
        return pattern.filter(options("method" if key == "methods" else key))
    return override.sweep_string_iterator()


def _as_overrides(sweep: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    """A sweep's values are a list, or text in the command line's syntax."""
    for key, values in sweep.items():
        if isinstance(values, Mapping):
            yield from _as_overrides(values, f"{prefix}{key}.")
        elif isinstance(values, str):
            yield f"{prefix}{key}={values}"
        elif values == []:
            raise InputError(f"sweep.{prefix}{key} has no values")
        else:
            choices = values if isinstance(values, list) else [values]
            yield f"{prefix}{key}=" + ",".join(json.dumps(c, ensure_ascii=False) for c in choices)
