"""Planning a study: solving for one setting by simulation.

A plan has one question for each swept condition and each method. This module finds the values
that the solved setting may take in each, and `simstudy.study.planning` searches among them.
"""

import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, overload

import numpy as np
import pandas as pd

from simstudy.api.running import DryRun, all_keywords, dry_run
from simstudy.config.overrides import Axes, Tree, is_file_name, options, read_axes
from simstudy.config.points import Composer, Point, entry_name, refuse_unused
from simstudy.config.study import (
    Asked,
    SpecCache,
    StudyDefinition,
    by_identity,
    cells_at,
    define_study,
    study_composer,
)
from simstudy.errors import InputError
from simstudy.progress import computing
from simstudy.report.plan import PlanSummary, draw_curves, write_plan
from simstudy.settings import checked
from simstudy.simulate.fitted import Fitted
from simstudy.study.cells import Cell, cannot_answer
from simstudy.study.planning import OF_THE_TARGET, Aim, PlanSettings, Question, answer_questions
from simstudy.study.search import Axis

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SPAN = 10  # the factor by which the search may move a setting either way; for n_train, its square
FEWEST_SUBJECTS = 10
_CellWith = Callable[[dict[str, Any]], Cell]


@dataclass(frozen=True, eq=False, repr=False)
class StudyPlan:
    """What `plan` returns. It shows as a table of the answers, with any warnings.

    Attributes:
        output: The folder of its store and report.
    """

    output: Path
    _summary: PlanSummary
    _title: str | None = None

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """`plan`, with a row for each answer, and `search`, with one for each value tried."""
        return self._summary.tables()

    @property
    def protocol(self) -> list[str]:
        """A paragraph for each answer that was found, which can go into a protocol."""
        return list(self._summary.paragraphs().values())

    @cached_property
    def figure(self) -> "Figure":
        """The curves, with the answers marked, as a Matplotlib figure."""
        return draw_curves(self._summary)

    def report(self, title: str | None = None) -> Path:
        """Write report.html, tables/ and figures/ in `output`.

        Args:
            title: The page's title. By default `report.title`, or else the plan's question.

        Returns:
            The page's path.
        """
        return write_plan(self._summary, self.output, title or self._title)

    def __repr__(self) -> str:
        return self._summary.text()


@overload
def plan(*, dry_run: Literal[True], **more: Any) -> DryRun: ...
@overload
def plan(**more: Any) -> StudyPlan: ...
def plan(
    *,
    solve: str | None = None,
    aim: Mapping[str, Any] | None = None,
    settings: Mapping[str, Any] | None = None,
    **more: Any,
) -> StudyPlan | DryRun:
    """Find by simulation the value of one setting at which a measure reaches an aim.

    By default that is the number of subjects that gives the target a power of 80%. Each swept
    condition and each method gets an answer. Fits that `output` holds are not computed again.

    Args:
        solve: A numeric setting, such as "n_train" (the default), "target.ratio" or
            "scenario.visit_interval". The value that it has is where the search starts.
        aim: Any of `measure` ("power"), which may be a function; its `value` (0.8); the
            `estimand` that it is of; the answer's `precision` (0.05); and the `range` to search.
        settings: Settings whose names have a dot: `{"target.ratio": 1.3}`.
        **more: Any argument of `run`. Here `replicates` is the most fits for one answer (3,000),
            and `output` is out/plan.

    Returns:
        The answers, whose `report()` writes the page, tables and figure.

    Raises:
        InputError: For a wrong setting or file, before any fit.

    Examples:
        >>> import simstudy
        >>> preview = simstudy.plan(
        ...     experiment="exposure", methods=["cox"], target={"ratio": 2}, n_jobs=1, dry_run=True
        ... )
        >>> preview.settings["solve"], preview.settings["aim.value"]
        ('n_train', 0.8)
    """
    study, questions = read_plan(all_keywords(settings, {"solve": solve, "aim": aim} | more))
    result = answered(study, questions)
    for warning in result._summary.warnings() if isinstance(result, StudyPlan) else ():
        print(warning, file=sys.stderr)
    return result


def answered(study: StudyDefinition, questions: list[Question]) -> StudyPlan | DryRun:
    """Answer with a progress bar, or only say what that would take at the start's values."""
    settings = study.settings
    assert isinstance(settings, PlanSettings)
    if settings.dry_run:
        return dry_run(study)
    with computing("Computing at most {} fits.") as progress:
        answers = answer_questions(questions, study.measures, settings, progress)
    summary = PlanSummary.of(answers, settings.output)
    return StudyPlan(settings.output.absolute(), summary, study.report.title)


@dataclass
class _Condition:
    """A point of the sweep with all of its `settings`, from which the search moves one."""

    point: Point
    settings: Tree
    composer: Composer
    specs: SpecCache

    def cell_with(self, method: str, changes: dict[str, Any]) -> Cell:
        """A method's cell with these changes, which any interpolation follows."""
        changes = {key: new for key, new in changes.items() if new != _value(self.settings, key)}
        settings = self.composer.settings_at(self.point | changes) if changes else self.settings
        chosen = {"method": {method: settings["method"][method]}}
        for name in list(settings["estimand"])[:1]:
            name = settings["aim"]["estimand"] or name
            chosen["estimand"] = {name: settings["estimand"][name]}
        return cells_at(settings | chosen, self.specs)[0]


def read_plan(asked: Asked) -> tuple[StudyDefinition, list[Question]]:
    """The study at the values where the search starts, and the question for each of its cells."""
    usual = PlanSettings()  # an experiment's replicates and output are meant for a run
    composer = study_composer(PlanSettings, replicates=usual.replicates, output=str(usual.output))
    axes = _with_aims_measure(read_axes(asked, composer.schema))
    points, specs = composer.points(axes), SpecCache()
    first = composer.settings_at(points[0])
    solve, aim = _solved_setting(first["solve"], axes, composer), checked(Aim, first["aim"], "aim")
    if "aim.measure" in axes and "aim.value" not in axes and aim.kind in ("positive", "real"):
        raise InputError(f"aim.measure={aim.measure} needs an aim.value")

    # An experiment may sweep the setting that is solved for. Its first value is then the start.
    conditions: dict[Any, _Condition] = {}
    for point in points:
        if (key := by_identity({k: v for k, v in point.items() if k != solve})) not in conditions:
            point |= _needed_by(aim, composer.settings_at(point))
            conditions[key] = _Condition(point, composer.settings_at(point), composer, specs)
    settings = [condition.settings for condition in conditions.values()]
    refuse_unused(axes, settings)
    study, questions = define_study(settings, specs, PlanSettings), {}
    for condition in conditions.values():
        stated = _value(condition.settings, solve)
        for method in condition.settings["method"]:
            cell_with = partial(condition.cell_with, method)
            if (cell := cell_with({})).id not in questions:
                questions[cell.id] = _question(cell, solve, stated, aim, cell_with)
            elif [e.key for e in cell.estimands] != [
                e.key for e in questions[cell.id].cell.estimands
            ]:
                raise InputError("a plan is for one estimand, so its settings cannot be swept")
    return study, list(questions.values())


def _solved_setting(solve: Any, axes: Axes, composer: Composer) -> str:
    refused = {"seed", "measure", "estimand", *composer.of_the_run}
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
    measure = axes.get("aim.measure", [None])[0]
    if not (callable(measure) or is_file_name(measure)):
        return axes
    name = entry_name("measure", measure).replace(".", "_")
    return axes | {"aim.measure": [name], "measures": [[measure]]}


def _needed_by(aim: Aim, settings: Tree) -> dict[str, Any]:
    """The changes to `measures` and `estimands` that the aim needs."""
    name, changes = aim.measure.partition(".")[0], dict[str, Any]()
    if aim.estimand and aim.measure not in OF_THE_TARGET:
        raise InputError(f"aim.estimand has no effect with aim.measure={aim.measure}")
    if aim.estimand and aim.estimand not in settings["estimand"]:
        if aim.estimand not in options("estimand"):
            names = ", ".join(dict.fromkeys([*settings["estimand"], *options("estimand")]))
            raise InputError(f"aim.estimand must be one of {names}, not {aim.estimand!r}")
        changes["estimands"] = [aim.estimand]
    if not aim.is_stored_score or name in settings["measure"]:
        return changes
    if name not in options("measure"):
        known = [*OF_THE_TARGET, "tpr", "fpr", "fdr", "exact", *options("measure")]
        raise InputError(
            f"aim.measure must be one of {', '.join(dict.fromkeys([*known, *settings['measure']]))}"
            f" or a YAML file, not {aim.measure!r}"
        )
    return {"measures": [name]}


def _value(settings: Tree, solve: str) -> Any:
    node: Any = settings
    for key in solve.split("."):
        node = node.get(key) if isinstance(node, dict) else None
    return node


def _question(cell: Cell, solve: str, stated: Any, aim: Aim, cell_with: _CellWith) -> Question:
    """Where the search for one cell starts, and how far it may go. `stated` is the setting now."""
    if (aim.measure in OF_THE_TARGET or solve == "target.ratio") and not cell.design.target:
        needs = f"aim.measure={aim.measure}" if aim.measure in OF_THE_TARGET else f"solve={solve}"
        raise InputError(
            f"{needs} needs a target: add target.covariate=..., or experiment=exposure"
        )
    for estimand in cell.estimands if aim.measure in OF_THE_TARGET else ():
        if reason := cannot_answer(cell.method.identity, estimand):
            raise InputError(f"{cell.method.name} cannot estimate {estimand.name}: {reason}")
    target, fit = cell.design.target, cell.design.generator
    is_open = aim.measure == "power" and solve != "target.ratio" and not (target and target.ratio)
    if is_open and target and isinstance(fit, Fitted) and fit.chose(target):
        raise InputError(
            f"target.ratio is needed: the fit chose whether {target.covariate} acts, and an effect "
            "that was selected is mostly overstated. Give the least ratio that is worth finding"
        )
    if isinstance(stated, bool) or not isinstance(stated, Real | None):
        raise InputError(f"solve={solve} is no numeric setting: here it is {stated!r:.60}")
    start: Any = stated
    if solve == "target.ratio" and stated in (None, 1):
        transition, column = cell.design.target_position or ("", 0)
        effect = np.nan_to_num(cell.design.effects[transition][column])
        start = round(float(np.exp(effect)), 4) if abs(effect) > 0.01 else 1.5
    if start is None and not aim.range:
        cell_with({solve: 1})  # which names a setting that does not exist
        raise InputError(f"solve={solve} needs a start or bounds: {solve}=..., or aim.range=[a,b]")
    low, high = aim.range or _usual_range(solve, start)
    if start is None or not low <= start <= high:
        start = float(np.sqrt(low * high) if low > 0 else (low + high) / 2)
    is_whole = _is_whole(cell, solve, stated, start, cell_with)
    scale: Any = "log" if low > 0 else "linear"
    if solve == "target.ratio" and scale == "log" and (low > 1 or high < 1):
        scale = "ratio"
    exponents = {("n_train", "log"): 0.5}
    if cell.estimands and cell.estimands[0].is_usual:
        exponents["target.ratio", "ratio"] = 1.0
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


def _is_whole(cell: Cell, solve: str, stated: Any, start: float, cell_with: _CellWith) -> bool:
    """A setting of a user's code is whole if it is written so. simstudy's own refuse a fraction."""
    group = solve.partition(".")[0]
    users_code = {"generator": cell.design.plugin, "method": cell.method.plugin.digest}
    if users_code.get(group) or (group == "baseline" and "code" in cell.identity["baseline"]):
        return isinstance(stated, int)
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
        cell.method.build()
