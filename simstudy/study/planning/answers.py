"""Each answer of a plan: a first guess, the search, and a confirmation on new replicates.

Every batch of fits is a cell of an ordinary study, with a seed of its own so that batches are
independent. What is asked for next follows from the stored fits alone. So a plan resumes, and
does not depend on the number of workers.
"""

import sys
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import count as counting
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from simstudy.errors import InputError
from simstudy.model.refit import Z95
from simstudy.simulate.generator import EVENT_COUNTS, keyed_stream
from simstudy.study.cells import Cell, MeasureSpec
from simstudy.study.planning.aim import (
    Aim,
    Axis,
    Batch,
    PlanSettings,
    failures,
    rejections,
    target_fits,
)
from simstudy.study.planning.search import Search, Steps
from simstudy.study.request import Request, following_files
from simstudy.study.runner import OpenStore, old_keywords, open_store
from simstudy.study.store.results import Results
from simstudy.study.workers.backends import Backend

CHECK_SHARE = 2 / 15  # of the fits, at most, for the confirmation; and as many under the null
FEWEST_CHECKS = 100

# It yields cells with their numbers of replicates, and is sent them as they were run.
_Stages = Generator[list[tuple[Cell, int]], tuple[Results, list[Cell]], None]


@dataclass(frozen=True, eq=False)
class Question:
    """One condition and method. `cell` has the setting `solve` at the `start` of the search.

    `cell_with(changes)` is that cell with other values for some settings.
    """

    cell: Cell
    solve: str
    axis: Axis
    start: float
    cell_with: Callable[[dict[str, Any]], Cell]


@dataclass(eq=False)
class Answer:
    """A question's `search`, and what new replicates showed at the value that it found.

    Attributes:
        cell: The cell at that value.
        confirmed: The measure there.
        target: The target's estimates there, as `target_fits` gives them.
        null: The same with a hazard ratio of 1, if the aim is power and the ratio can be set.
        events: The mean event counts of a cohort there.
        fits: How many fits it all took.
        failures: The messages of those that failed.
        has_intervals: Whether any fit gave an interval for the target.
    """

    question: Question
    aim: Aim
    search: Search
    cell: Cell | None = None
    confirmed: Batch | None = None
    target: pd.DataFrame | None = None
    null: pd.DataFrame | None = None
    events: dict[str, float] = field(default_factory=dict)
    fits: int = 0
    failures: list[str] = field(default_factory=list)
    has_intervals: bool = False

    @property
    def type_1_error(self) -> Batch | None:
        """The rejections under the null."""
        return None if self.null is None else Batch(1, rejections(self.null))


def answer_questions(
    questions: Sequence[Question],
    measures: Sequence[MeasureSpec],
    settings: PlanSettings,
    progress: Callable[[int, int], None],
) -> list[Answer]:
    keywords = old_keywords(settings)
    backend = keywords.pop("backend")
    request = Request.checked([question.cell for question in questions], measures, **keywords)
    return answer_all(
        questions, settings.aim, request, backend, progress, lambda t: print(t, file=sys.stderr)
    )


def answer_all(
    questions: Sequence[Question],
    aim: Aim,
    request: Request,
    backend: Backend | None,
    progress: Callable[[int, int], None],
    notify: Callable[[str], None],
) -> list[Answer]:
    """Search for all answers side by side. `request` is of the questions' own cells.

    Its `replicates` is the most fits for one answer. `progress(done, total)` counts the fits that
    are computed, of the most that may be.
    """
    most = request.options.replicates
    done = before = left = 0  # fits computed; the same before this stage; the most still to do
    checks = int(most * CHECK_SHARE)
    budget = most - checks * (2 if aim.measure == "power" else 1)
    answers = [
        Answer(one, aim, Search(one.axis, aim.kind, aim.value, aim.precision, budget))
        for one in questions
    ]
    stages = {answer: _stages(answer, checks) for answer in answers}
    asked = {answer: next(stage) for answer, stage in stages.items()}

    def told(computed: int, total: int) -> None:
        nonlocal done
        progress(done := before + computed, before + max(total, left))

    def in_session(tried: Request) -> None:
        nonlocal before, left
        with open_store(tried, backend) as session:
            while asked:
                before, left = done, sum(most - answer.fits for answer in asked)
                wanted = [pair for own in asked.values() for pair in own]
                results, cells = _run(session, request, wanted, told, notify)
                for answer in list(asked):
                    own = [cells[cell.id] for cell, _ in asked[answer]]
                    try:
                        asked[answer] = stages[answer].send((results, own))
                    except StopIteration:
                        del asked[answer]

    following_files(request, in_session, notify)
    if done and done < before + left:
        progress(done, done)
    return answers


def _run(
    session: OpenStore,
    request: Request,
    wanted: list[tuple[Cell, int]],
    progress: Callable[[int, int], None],
    notify: Callable[[str], None],
) -> tuple[Results, dict[str, Cell]]:
    """The results, and by id each cell as it was run: a data file that it reads changes its id."""
    cells = {cell.id: cell for cell, _ in wanted}
    counts = {cell.design_id: count for cell, count in wanted}
    options = request.options.model_copy(update={"replicates": max(counts.values())})

    def attempt(asked: Request) -> tuple[Results, dict[str, Cell]]:
        with session.run(asked, progress) as run:
            return run.bring_to(counts), dict(zip(cells, asked.cells, strict=True))

    stage = replace(request, cells=list(cells.values()), options=options)
    return following_files(stage, attempt, notify)


def _stages(answer: Answer, most_checks: int) -> _Stages:
    question, search, numbers = answer.question, answer.search, counting()
    latest: list[pd.DataFrame] = []

    def batch(value: float, count: int, **changes: Any) -> tuple[Cell, int]:
        key = question.cell.design.seed, "plan", next(numbers), count
        seed = int(keyed_stream(*key).integers(2**53))
        return question.cell_with({question.solve: value, "seed": seed, **changes}), count

    def read(results: Results, cell: Cell, count: int) -> Any:
        answer.fits += count
        answer.failures += failures(results, cell, count).dropna().tolist()
        if cell.design.target:
            latest[:] = [target_fits(results, cell, count)]
            answer.has_intervals |= bool(latest[0]["lower"].notna().any())
        return answer.aim.scores(results, cell, count)

    def simulated(steps: Steps) -> _Stages:
        scores: Any = None
        with suppress(StopIteration):
            while True:
                wanted = steps.send(scores)
                results, cells = yield [batch(*pair) for pair in wanted]
                scores = [read(results, c, n) for c, (_, n) in zip(cells, wanted, strict=True)]

    start = question.axis.position(question.start)
    yield from simulated(search.simulate((start, search.scan_fits)))
    if len(answer.failures) == answer.fits and question.solve != "n_train":
        return
    guess = _first_guess(answer, latest[0]) if latest else None
    yield from simulated(search.steps(start if guess is None else guess))
    if search.solution.status != "found":
        return

    value = search.solution.value
    count = min(most_checks, max(search.fits // 4, FEWEST_CHECKS))
    wanted = [batch(value, count)]
    if answer.aim.measure == "power":
        with suppress(InputError):  # a user's generator may not let the ratio be set
            wanted.append(batch(value, count, **{"target.ratio": 1}))
    results, (cell, *null) = yield wanted
    answer.cell, scores = cell, read(results, cell, count)
    answer.confirmed = Batch(value, scores[np.isfinite(scores)])
    answer.target = latest[0] if latest else None
    events = results.events[results.events["design"] == cell.design_id]
    answer.events = events[list(EVENT_COUNTS)].mean().to_dict()  # type: ignore[assignment]
    if null:
        read(results, null[0], count)
        answer.null = latest[0]


def _first_guess(answer: Answer, fits: pd.DataFrame) -> float | None:
    """The position at which a Wald test or interval would meet the aim, by the first fits' SE."""
    question, aim, se = answer.question, answer.aim, fits["se"].dropna()
    if aim.measure not in ("power", "width") or se.empty or not 0 < se.median() < np.inf:
        return None
    wanted = Z95 + ndtri(aim.value) if aim.measure == "power" else 0  # the effect, in SEs
    if question.axis.scale == "ratio" and wanted > 0:
        return float(np.log(wanted * se.median()))
    true = abs(fits["true"].iloc[0])
    needed = aim.value / (2 * Z95) if aim.measure == "width" else true / max(wanted, 0.1)
    if question.solve != "n_train" or question.axis.scale != "log" or not needed > 0:
        return None
    return float(np.log(question.start * (se.median() / needed) ** 2))
