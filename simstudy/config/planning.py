"""From a plan's settings to its questions: one for each condition and method."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial, reduce
from numbers import Real
from typing import Any
from warnings import catch_warnings

import numpy as np

from simstudy.config.axes import Axes, Held
from simstudy.config.compose import options
from simstudy.config.plan import Asked, Plan, _axes, by_identity, plan, spec_maker
from simstudy.config.points import _name, refuse_unlisted, resolver
from simstudy.config.sweep import NOT_SWEEPABLE, expand
from simstudy.config.user_files import is_file_name
from simstudy.errors import InputError
from simstudy.settings import checked, whole
from simstudy.study.cells import Cell
from simstudy.study.planning.aim import OF_THE_TARGET, Aim, Axis
from simstudy.study.planning.answers import Question

SPAN = 10  # the factor by which the search may move a setting either way; for n_train, its square
FEWEST_SUBJECTS = 10
_FITS = whole(200, 1_000_000)
_CellWith = Callable[[dict[str, Any]], Cell]


@dataclass(frozen=True)
class Questions:
    """`study` has the cell of each question, and the settings of the run."""

    study: Plan
    aim: Aim
    questions: list[Question]


@dataclass
class _Point:
    """A point of the sweep: the `values` of its axes, and all of its `settings`."""

    values: dict[str, Any]
    settings: dict[str, Any]
    resolve: Callable[[dict[str, Any]], dict[str, Any]]
    spec: Callable
    unlinked: set[str] = field(default_factory=set)  # settings that no other refers to

    def cell_with(self, method: str, changes: dict[str, Any]) -> Cell:
        """Resolving is slow, so it is skipped once it has shown that a change stays in place."""
        changes = {k: v for k, v in changes.items() if v != _value(self.settings, k)}
        settings = reduce(_changed, changes.items(), self.settings)
        if not changes.keys() <= self.unlinked:
            expected, settings = settings, self.resolve(self.values | changes)
            self.unlinked |= changes.keys() if settings == expected else set()
        only = {"method": {method: settings["method"][method]}, "measure": {}, "report": {}}
        return plan([settings | only], self.spec).cells[0]


def _changed(settings: Any, change: tuple[str, Any]) -> dict[str, Any]:
    (group, dot, rest), value = change[0].partition("."), change[1]
    settings = settings if isinstance(settings, dict) else {}
    return settings | {group: _changed(settings.get(group), (rest, value)) if dot else value}


def plan_questions(overrides: Asked) -> Questions:
    """What conf/plan.yaml asks with these settings."""
    axes = _with_aims_measure(_axes(overrides))
    for key in (key for key, values in axes.items() if key.startswith("aim") and len(values) > 1):
        hint = ", as in 'aim.range=[100,5000]'" if key == "aim.range" else ""
        raise InputError(f"{key} takes one value{hint}")
    spec, resolve = spec_maker(), resolver("plan")
    grid = expand("plan", axes)
    first = resolve(grid[0])
    solve, aim = _solved_setting(first["solve"], axes), checked(Aim, first["aim"], "aim")
    checked(_FITS, first["replicates"], "replicates, the most fits for one answer,")
    if any(value is not None for value in (first["precision"] or {}).values()):
        raise InputError("precision is a setting of `run`; a plan has aim.precision")
    if "aim.measure" in axes and "aim.value" not in axes and aim.kind in ("positive", "real"):
        raise InputError(f"aim.measure={aim.measure} needs an aim.value")

    # An experiment may sweep the setting that is solved for. Its first value is then the start.
    points: dict[Any, _Point] = {}
    for values in grid:
        if (key := by_identity({k: v for k, v in values.items() if k != solve})) not in points:
            settings = resolve(values)
            if needed := _aims_measure(aim, settings):
                settings = resolve(values := values | needed)
            points[key] = _Point(values, settings, resolve, spec)
    refuse_unlisted(axes, [point.settings for point in points.values()])
    study, questions = plan([point.settings for point in points.values()], spec), {}
    for point in points.values():
        for method in point.settings["method"]:
            cell_with, given = partial(point.cell_with, method), _value(point.settings, solve)
            if (cell := cell_with({})).id not in questions:
                questions[cell.id] = _question(cell, solve, given, aim, cell_with)
    return Questions(study, aim, list(questions.values()))


def _solved_setting(solve: Any, axes: Axes) -> str:
    refused = ("seed", "aim", "measure", *NOT_SWEEPABLE)
    if not isinstance(solve, str) or solve.partition(".")[0] in refused:
        raise InputError(f"solve={solve} is no numeric setting of the data or of a method")
    if len(axes.get(solve, ())) > 1:
        raise InputError(
            f"{solve} is solved for, so it takes one value: the start of the search. "
            "'aim.range=[low,high]' bounds the search"
        )
    return solve


def _with_aims_measure(axes: Axes) -> Axes:
    """A file or function as `aim.measure` becomes the one of `measures`."""
    given = axes.get("aim.measure", [None])[0]
    if not (isinstance(given, Held) or (isinstance(given, str) and is_file_name(given))):
        return axes
    name = _name("measure", given.value if isinstance(given, Held) else given).replace(".", "_")
    return axes | {"aim.measure": [name], "measures": [[given]]}


def _aims_measure(aim: Aim, settings: dict[str, Any]) -> dict[str, Any]:
    """The change to `measures` that the aim needs."""
    name = aim.measure.partition(".")[0]
    if not aim.is_stored_score or name in settings["measure"]:
        return {}
    if name not in options("measure"):
        known = [*OF_THE_TARGET, "tpr", "fpr", "fdr", "exact", *options("measure")]
        raise InputError(
            f"aim.measure must be one of {', '.join(dict.fromkeys([*known, *settings['measure']]))}"
            f" or a YAML file, not {aim.measure!r}"
        )
    return {"measures": [name]}


def _value(settings: dict[str, Any], solve: str) -> Any:
    node: Any = settings
    for key in solve.split("."):
        node = node.get(key) if isinstance(node, dict) else None
    return node


def _question(cell: Cell, solve: str, given: Any, aim: Aim, cell_with: _CellWith) -> Question:
    if (aim.measure in OF_THE_TARGET or solve == "target.ratio") and not cell.design.target:
        needs = f"aim.measure={aim.measure}" if aim.measure in OF_THE_TARGET else f"solve={solve}"
        raise InputError(
            f"{needs} needs a target: add target.covariate=..., or experiment=exposure"
        )
    if isinstance(given, bool) or not isinstance(given, Real | None):
        raise InputError(f"solve={solve} is no numeric setting: here it is {given!r:.60}")
    start: Any = given
    if solve == "target.ratio" and given in (None, 1):
        transition, column = cell.design.target_position or ("", 0)
        effect = np.nan_to_num(cell.design.effects[transition][column])
        start = round(float(np.exp(effect)), 4) if abs(effect) > 0.01 else 1.5
    if start is None and not aim.range:
        cell_with({solve: 1})  # which names a setting that does not exist
        raise InputError(f"solve={solve} needs a start or bounds: {solve}=..., or aim.range=[a,b]")
    low, high = aim.range or _usual_range(solve, start)
    if start is None or not low <= start <= high:
        start = float(np.sqrt(low * high) if low > 0 else (low + high) / 2)
    is_whole = _is_whole(cell, solve, given, start, cell_with)
    scale: Any = "log" if low > 0 else "linear"
    if solve == "target.ratio" and scale == "log" and (low > 1 or high < 1):
        scale = "ratio"
    exponents = {("n_train", "log"): 0.5, ("target.ratio", "ratio"): 1.0}
    exponent = exponents.get((solve, scale)) if aim.measure == "power" else None
    if is_whole:
        low, high = int(np.ceil(low)), int(high)
    axis = Axis(low, high, scale, is_whole, exponent)
    start = axis.rounded(axis.position(start))
    for value in (start, *((low, high) if aim.range else ())):
        _build(cell_with, solve, value)
    ends = [
        _last_allowed(axis, start, end, partial(_allows, cell_with, solve)) for end in (low, high)
    ]
    if ends[1] - ends[0] < (2 if is_whole else 1e-9 * abs(start)):
        raise InputError(f"{solve} has no room to move here: from {ends[0]:g} to {ends[1]:g}")
    return Question(
        cell, solve, Axis(ends[0], ends[1], scale, is_whole, exponent), start, cell_with
    )


def _usual_range(solve: str, start: float) -> tuple[float, float]:
    if start <= 0:
        raise InputError(f"{solve} is {start:g}, so the search needs bounds: aim.range=[low,high]")
    if solve == "n_train":
        return min(max(start / SPAN**2, FEWEST_SUBJECTS), start), start * SPAN**2
    ends = (
        (start ** (1 / SPAN), start**SPAN)
        if solve == "target.ratio"
        else (start / SPAN, start * SPAN)
    )
    low, high = sorted(float(f"{end:.5g}") for end in ends)
    return low, high


def _is_whole(cell: Cell, solve: str, given: Any, start: float, cell_with: _CellWith) -> bool:
    """A setting of a user's code is whole if it is written so. simstudy's own refuse a fraction."""
    group = solve.partition(".")[0]
    users = {"generator": cell.design.plugin, "method": cell.method.plugin.digest}
    if users.get(group) or (group == "baseline" and "code" in cell.identity["baseline"]):
        return isinstance(given, int)
    allows = partial(_allows, cell_with, solve)
    if start != int(start):
        return not allows(start) and allows(round(start))
    return not allows(start + 0.001) and not allows(start - 0.001)


def _last_allowed(axis: Axis, start: float, end: float, allows: Callable[[float], bool]) -> float:
    """The value nearest to `end` that the other settings allow, to within a percent or so."""
    if allows(end):
        return end
    inside, outside = axis.position(start), axis.position(end)
    for _ in range(8):
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if allows(axis.rounded(middle)) else (inside, middle)
    return axis.rounded(inside)


def _allows(cell_with: _CellWith, solve: str, value: float) -> bool:
    with suppress(InputError):
        _build(cell_with, solve, value)
        return True
    return False


def _build(cell_with: _CellWith, solve: str, value: float) -> None:
    """Raise InputError if the setting cannot have this value."""
    cell = cell_with({solve: value})
    if solve.startswith("method.") and cell.method.plugin.digest is None:
        with catch_warnings(action="ignore"):
            cell.method.build()
