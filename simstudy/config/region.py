"""From settings that were given an interval to the region that a study samples."""

from collections.abc import Callable, Iterator, Mapping
from difflib import SequenceMatcher
from typing import Any

from simstudy.config.overrides import Tree, setting_at
from simstudy.errors import InputError
from simstudy.plugins.spec import INHERITED
from simstudy.settings import Schema
from simstudy.simulate.design import GROUPS
from simstudy.simulate.region import (
    ELSEWHERE,
    MOST_DIMENSIONS,
    TYPICAL,
    Interval,
    Sampled,
    corners,
    interval,
    point_text,
)
from simstudy.study.cells import Cell

OF_THE_DATA = (*GROUPS, "target", "n_train", "n_test")


def intervals_among(point: Mapping[str, Any], schema: Schema) -> dict[str, Interval]:
    """By setting. Those of the data come first, so that a method's do not move their points."""
    intervals = {}
    for key in sorted(point, key=lambda key: (key.startswith("method."), key)):
        if isinstance(given := point[key], Interval):
            types, group = setting_at(schema, key).types, key.partition(".")[0]
            is_number = Any in types or float in types or (int in types and str not in types)
            if group not in (*OF_THE_DATA, "method") or key in GROUPS or not is_number:
                raise InputError(
                    f"{key}={given}: only a numeric setting of the data or of a method can be "
                    "sampled. Others are swept as a,b,c"
                )
            is_whole = given.whole or (int in types and float not in types)
            try:
                intervals[key] = interval(given.low, given.high, given.log, whole=is_whole)
            except InputError as error:
                raise InputError(f"{key}: {error}") from None
    if len(intervals) > MOST_DIMENSIONS:
        raise InputError(f"{len(intervals)} settings are sampled; the limit is {MOST_DIMENSIONS}")
    return intervals


def with_region(intervals: Mapping[str, Interval], settings_at: Callable[[Tree], Tree]) -> Tree:
    """All settings at a typical point, with the `region` that says which of them vary.

    A setting may go by another name, or follow another through `${...}`. So each interval's two
    ends are tried, and whatever changes with them is sampled.
    """
    typical = {key: each.at(TYPICAL).item() for key, each in intervals.items()}
    settings, region = settings_at(typical), []
    for dimension, (source, each) in enumerate(intervals.items()):
        ends = each.at([0, 1]).tolist()
        low, high = (dict(_leaves(settings_at(typical | {source: end}))) for end in ends)
        names = [name for name in low if not (low[name] is high[name] or low[name] == high[name])]
        own = max(names, key=lambda name: SequenceMatcher(None, name, source).ratio(), default="")
        for name in names:
            may_vary = name.partition(".")[0] in (*OF_THE_DATA, "method") or name.endswith(".truth")
            if [low[name], high[name]] != ends or not may_vary:
                raise InputError(f"{name} cannot follow {source}, which is sampled")
            varying: Tree = {"source": source, "dimension": dimension, "interval": each}
            region.append(Sampled(name=name, is_follower=name != own, **varying))
    return settings | {"region": tuple(region)}


def _leaves(node: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(node, dict | list):
        for key, item in node.items() if isinstance(node, dict) else enumerate(node):
            if key not in (INHERITED, "sweep", "unless_chosen"):  # which repeat other settings
                yield from _leaves(item, f"{path}{key}." if key != "" else path)
    else:
        yield path.removesuffix("."), node


def check_region(cells: list[Cell]) -> None:
    """Refuse a region with a corner at which these cells, which share a design, are impossible."""
    region = [setting for cell in cells for setting in (*cell.design.region, *cell.region)]
    intervals = {setting.source: setting.interval for setting in region}
    typical = cells[0].design
    for corner in corners(list(intervals.values())) if region else ():
        values = dict(zip(intervals, corner, strict=True))
        try:
            design = typical.at({s.name: values[s.source] for s in typical.region})
            for cell in cells:
                cell.check_at(design, {s.name: values[s.source] for s in cell.region})
        except InputError as error:
            raise InputError(
                f"the intervals reach {point_text(values)}, and there: {error}"
            ) from None
    for setting in typical.region:
        other = typical.at({setting.name: setting.interval.at(ELSEWHERE).item()})
        if other.identity == typical.at({}).identity:
            raise InputError(f"{setting.name} is sampled, but has no effect beside the others")
