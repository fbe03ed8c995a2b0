"""Cross the axes, those asked for and those that an experiment declares, into points."""

from collections.abc import Mapping
from itertools import product
from math import prod
from typing import Any

from omegaconf import OmegaConf

from simstudy.config.axes import MOST_POINTS, Axes, declared_axes
from simstudy.config.compose import compose_choices
from simstudy.errors import InputError

# These hold for a whole run, whatever its points.
NOT_SWEEPABLE = (
    *("experiment", "replicates", "output", "n_jobs", "backend", "retry_failed"),
    *("timeout", "precision", "dry_run", "report", "replicate", "true_times", "everything"),
    *("layout", "solve"),
)


def expand(config_name: str, asked: Axes) -> list[dict[str, Any]]:
    """A value for each axis, at each point. What is asked replaces an experiment's own sweep.

    An experiment whose `sweep` is a list has the points of each of its entries.
    """
    _refuse_swept(asked)
    chosen = {key: values[0] for key, values in asked.items() if key == "experiment"}
    config: Any = OmegaConf.to_container(compose_choices(config_name, chosen))
    sweeps = asked.get("sweep", [config.get("sweep")])[0] or {}
    sweeps = sweeps if isinstance(sweeps, list) else [sweeps]
    if not all(isinstance(sweep, Mapping) for sweep in sweeps):
        raise InputError("sweep should hold lines of the form `setting: [value, value]`")
    grids = [_with_usual(config, declared_axes(sweep) | asked) for sweep in sweeps]
    for axes in grids:
        _refuse_swept(axes)
    if (count := sum(prod(map(len, axes.values())) for axes in grids)) > MOST_POINTS:
        raise InputError(f"the sweep has {count} points, and the limit is {MOST_POINTS}")
    return [dict(zip(axes, at, strict=True)) for axes in grids for at in product(*axes.values())]


def _with_usual(config: dict[str, Any], axes: Axes) -> Axes:
    """With the scenarios and covariates of `unless_chosen`, where nothing else decides the data."""
    if config.get("generator") or any(axes.get("generator", ())):
        return axes
    usual = dict(config.get("unless_chosen", {}))
    if "covariates.matrix" in axes or (config.get("covariates") or {}).get("matrix"):
        usual["covariates"] = ["independent"]
    return {g: v for g, v in usual.items() if "label" not in (config.get(g) or {})} | axes


def _refuse_swept(axes: Axes) -> None:
    for key, values in axes.items():
        if len(values) > 1 and key.partition(".")[0] in NOT_SWEEPABLE:
            raise InputError(f"{key} takes one value, not {len(values)}")
