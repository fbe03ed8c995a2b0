"""Planning a study: solving for one setting by simulation."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, overload

import pandas as pd

from simstudy.api.running import DryRun, carry_out, merged
from simstudy.config.planning import Questions, plan_questions
from simstudy.progress import computing
from simstudy.report._plan.summary import PlanSummary
from simstudy.study.planning.answers import answer_all
from simstudy.study.request import Request

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class StudyPlan:
    """What `plan` returns. It shows as a table of the answers, with any warnings.

    Attributes:
        output: The folder of its store and report.
    """

    output: Path
    _summary: PlanSummary
    _title: str | None = field(default=None)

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
        from simstudy.report._plan.figure import draw_curves

        return draw_curves(self._summary)

    def report(self, title: str | None = None) -> Path:
        """Write report.html, tables/ and figures/ in `output`.

        Args:
            title: The page's title. By default `report.title`, or else the plan's question.

        Returns:
            The page's path.
        """
        from simstudy.report._plan.page import write_plan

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
        aim: Any of `measure` ("power"), which may be a function; its `value` (0.8); the answer's
            `precision` (0.05); and the `range` to search, as `[low, high]`.
        settings: Settings whose names have a dot: `{"target.ratio": 1.3}`.
        **more: Any argument of `run`. Here `replicates` is the most fits for one answer (3,000),
            and `output` is out/plan.

    Returns:
        The answers, whose `report()` writes the page, tables and figure.

    Raises:
        InputError: For a wrong setting or file, before any fit.
    """
    named = {"solve": solve, "aim": aim} | more
    unset = ("solve", "aim", "methods", "measures", "replicates", "output")
    given = {key: value for key, value in named.items() if value is not None or key not in unset}
    result = answered(plan_questions(merged(given, settings)))
    for warning in result._summary.warnings() if isinstance(result, StudyPlan) else ():
        print(warning, file=sys.stderr)
    return result


def answered(asked: Questions) -> StudyPlan | DryRun:
    """Answer with a progress bar, or only say what that would take at the start's values."""
    study = asked.study
    if study.dry_run:
        preview = carry_out(study)
        assert isinstance(preview, DryRun)
        return preview
    options = {key: study.options[key] for key in ("n_jobs", "retry_failed", "timeout")}
    request = Request.checked(
        study.cells,
        study.measures,
        study.output,
        replicates=study.replicates,
        precision=None,
        **options,
    )
    notify = partial(print, file=sys.stderr)
    with computing("Computing at most {} fits.") as progress:
        answers = answer_all(asked.questions, asked.aim, request, study.backend, progress, notify)
    summary = PlanSummary.of(answers, study.output)
    return StudyPlan(study.output.absolute(), summary, study.report.title)
