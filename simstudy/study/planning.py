"""A plan: finding by simulation the value of one setting at which a measure reaches an aim.

Each answer takes a first guess, a search, and a confirmation on new replicates. Every batch of fits
is a cell of an ordinary study, with a seed of its own so that batches are independent. What is
asked for next follows from the stored fits alone. So a plan resumes, and does not depend on the
number of workers.
"""

import re
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import count as counting
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
from pydantic import model_validator
from scipy.special import ndtri

from simstudy.arrays import Floats
from simstudy.cohort.outcome import TRANSITIONS
from simstudy.errors import InputError
from simstudy.measures.records import RATES, fit_rates
from simstudy.methods.contract import ESTIMATES
from simstudy.model.freedom import Z95
from simstudy.settings import PATH, Settings, number, whole
from simstudy.simulate.generator import EVENT_COUNTS, keyed_stream
from simstudy.simulate.scenario import TRANSITION_KEYS
from simstudy.study.cells import Cell, MeasureSpec, with_stored_methods
from simstudy.study.manifest import Manifest, earlier_manifest, undone_if_restarted
from simstudy.study.results import Results
from simstudy.study.runner import Progress, Request, Run, Session, following_files, open_session
from simstudy.study.search import Axis, Batch, Kind, RootSearch, Steps
from simstudy.study.settings import RunSettings

CHECK_SHARE = 2 / 15  # of the fits, at most, for the confirmation; and as many under the null
FEWEST_CHECKS = 100
_MOST_FITS = replace(
    whole(200, 1_000_000),
    wanted="a whole number from 200 to 1,000,000 (the most fits for one answer)",
)

# It yields cells with their numbers of replicates, and is sent them as they were run.
_Stages = Generator[list[tuple[Cell, int]], tuple[Results, list[Cell]], None]

OF_THE_TARGET: dict[str, Kind] = {"power": "binary", "coverage": "binary", "width": "positive"}
_RATE = re.compile(rf"({'|'.join(RATES)})(?:_(01|02|12))?")


class Aim(Settings):
    """The `value` that the mean of `measure` should reach, and how closely and where to search."""

    measure: str = "power"
    """Of the target: `power`, `width`, `coverage`. Of a selection: `tpr`, `fpr`, `fdr`, `exact`,
    or as in `tpr_02`. Or [any measure](measures.md)."""
    estimand: str | None = None
    """The one of [`estimands`](estimands.md) that the measure is of; by default the first."""
    value: float = 0.8
    """What the measure's mean should be."""
    precision: Annotated[float, number(0.001, 1)] = 0.05
    """Half the width of the answer's interval, as a share of the answer; for a hazard ratio, of
    its log; for a range from 0 or below, of the range."""
    range: tuple[float, float] | None = None
    """`[low,high]`. By default a factor of 10 either way, and of 100 for `n_train`."""

    @model_validator(mode="after")
    def _possible(self) -> Self:
        if self.kind in ("binary", "share") and not 0 < self.value < 1:
            raise ValueError(f"value={self.value:g} must be between 0 and 1 for {self.measure}")
        if self.kind == "positive" and self.value <= 0:
            raise ValueError(f"value={self.value:g} must be above 0 for {self.measure}")
        if self.range and self.range[0] >= self.range[1]:
            raise ValueError(f"range must be [low, high], not {list(self.range)}")
        return self

    @property
    def kind(self) -> Kind:
        """What one fit's score is."""
        if rate := _RATE.fullmatch(self.measure):
            return "binary" if rate[1] == "exact" else "share"
        return OF_THE_TARGET.get(self.measure, "real")

    @property
    def is_stored_score(self) -> bool:
        """Whether it is one of a study's `measures`, and not read from the coefficients."""
        return self.measure not in OF_THE_TARGET and not _RATE.fullmatch(self.measure)

    def transition(self, cell: Cell) -> str:
        """The transition of a selection's rate: as in `tpr_02`, else the target's, else 0->1."""
        if (rate := _RATE.fullmatch(self.measure)) and rate[2]:
            return "->".join(rate[2])
        return (cell.design.target_position or TRANSITIONS)[0]

    def scores(self, results: Results, cell: Cell, count: int) -> Floats:
        """The measure in the cell's first `count` replicates. A failed fit has NaN, or power 0."""
        if self.is_stored_score:
            stored = _of_sound_fits(results, self._stored(results), cell, count)
            return stored["value"].to_numpy(float)
        if self.measure not in OF_THE_TARGET:
            return self._rates(results, cell, count)
        fits = target_fits(results, cell, count)
        if self.measure == "power":
            return rejections(fits)
        if self.measure == "width":
            return (fits["upper"] - fits["lower"]).to_numpy()
        known = fits[["lower", "upper", "true"]].notna().all(axis=1)
        covers = (fits["lower"] <= fits["true"]) & (fits["true"] <= fits["upper"])
        return np.where(known, covers, np.nan)

    def _stored(self, results: Results) -> pd.DataFrame:
        parts = [name for name in results.measures if name.startswith(f"{self.measure}.")]
        has_values = results.scores["value"].notna().any()
        if self.measure not in results.measures and (parts or has_values):
            raise InputError(
                f"aim.measure={self.measure} is not one number; "
                f"choose from {', '.join(parts or results.measures)}"
            )
        return results.scores[results.scores["measure"] == self.measure]

    def _rates(self, results: Results, cell: Cell, count: int) -> Floats:
        transition, table = self.transition(cell), results.coefficients
        if transition not in results.cells.set_index("cell")["transitions"][cell.id]:
            return np.full(count, np.nan)
        acts = cell.design.effects[transition] != 0
        chosen = table[(table["cell"] == cell.id) & (table["transition"] == transition)]
        is_true = acts[chosen["covariate"].to_numpy() - 1]
        true, false = (
            np.bincount(chosen["replicate"][kept], minlength=count + 1)[1 : count + 1]
            for kept in (is_true, ~is_true)
        )
        rates = fit_rates(true, false, acts.sum(), (~acts).sum())[self.measure.partition("_")[0]]
        return np.where(failures(results, cell, count).notna(), np.nan, rates)


class PlanSettings(RunSettings):
    """A plan also takes every setting of a run, except `precision`, `points` and `shard`."""

    solve: str = "n_train"
    """Any numeric setting of the data or of a method. The search starts from its value. One of
    your own is whole if written so: 2, and not 2.0."""
    aim: Aim = Aim()
    """What the search should reach."""
    replicates: Annotated[int, _MOST_FITS] = 3000
    """The most fits for one answer."""
    output: Annotated[Path, PATH] = Path("out/plan")
    """The folder."""

    @model_validator(mode="after")
    def _has_no_precision(self) -> Self:
        if self.precision:
            raise ValueError("precision is a setting of `run`; a plan has aim.precision")
        if self.points or self.shard:
            raise ValueError("points and shard are settings of `run`, and not of a plan")
        return self


def target_fits(results: Results, cell: Cell, count: int) -> pd.DataFrame:
    """A row a replicate: the answer to the cell's first estimand, and its row of `truths`."""
    name, table = cell.estimands[0].name, results.estimates
    fits = _of_sound_fits(results, table[table["estimand"] == name], cell, count)
    truth = results.truths.set_index(["design", "estimand"]).loc[[(cell.design_id, name)]]
    return fits[list(ESTIMATES)].assign(**truth.to_dict("records")[0])  # type: ignore[misc]


def rejections(fits: pd.DataFrame) -> Floats:
    """1 where the 95% interval leaves out the null value; 0 where not, or there is none."""
    null = fits["null_value"]
    return ((fits["lower"] > null) | (fits["upper"] < null)).to_numpy(float)


def failures(results: Results, cell: Cell, count: int) -> pd.Series:
    """The message of each replicate whose fit failed or did not converge, or else NaN."""
    fits = _by_replicate(results.fits, cell, count)
    return fits["message"].replace("", "it did not converge").where(fits["status"] != "ok")


def _of_sound_fits(results: Results, table: pd.DataFrame, cell: Cell, count: int) -> pd.DataFrame:
    rows = _by_replicate(table, cell, count)
    return rows[failures(results, cell, count).isna()].reindex(rows.index)


def _by_replicate(table: pd.DataFrame, cell: Cell, count: int) -> pd.DataFrame:
    return table[table["cell"] == cell.id].set_index("replicate").reindex(range(1, count + 1))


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
        null: The same with no effect, if the aim is power and the generator lets that be set.
        events: The mean event counts of a cohort there.
        fits: How many fits it all took.
        failures: The messages of those that failed.
        has_intervals: Whether any fit gave an interval for the target.
    """

    question: Question
    aim: Aim
    search: RootSearch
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
    progress: Progress,
) -> list[Answer]:
    """Search for all answers side by side, so that each stage keeps the workers busy.

    `progress(done, total)` counts the fits that are computed, of the most that may be.
    """
    request = Request.checked([question.cell for question in questions], measures, settings)
    stored = earlier_manifest(settings.output)
    aim, most = settings.aim, settings.replicates
    done = before = left = 0  # fits computed; the same before this stage; the most still to do
    checks = int(most * CHECK_SHARE)
    budget = most - checks * (2 if aim.measure == "power" else 1)
    answers = [
        Answer(question, aim, RootSearch(question.axis, aim.kind, aim.value, aim.precision, budget))
        for question in questions
    ]
    stages = {answer: _stages(answer, checks, most) for answer in answers}
    asked = {answer: next(stage) for answer, stage in stages.items()}

    def count(computed: int, total: int) -> None:
        nonlocal done
        progress(done := before + computed, before + max(total, left))

    def run_stages(tried: Request) -> None:
        nonlocal before, left
        with open_session(tried) as session:
            while asked:
                before, left = done, sum(most - answer.fits for answer in asked)
                wanted = [batch for batches in asked.values() for batch in batches]
                results, as_run = _run_stage(session, request, wanted, stored, count)
                for answer in list(asked):
                    cells = [as_run[cell.id] for cell, _ in asked[answer]]
                    try:
                        asked[answer] = stages[answer].send((results, cells))
                    except StopIteration:
                        del asked[answer]

    following_files(request, run_stages)
    if done and done < before + left:
        progress(done, done)
    return answers


def _run_stage(
    session: Session,
    request: Request,
    wanted: list[tuple[Cell, int]],
    stored: Manifest,
    progress: Progress,
) -> tuple[Results, dict[str, Cell]]:
    """The results, and by id each cell as it was run: a data file that it reads changes its id."""
    sized = request.with_test_sizes([cell for cell, _ in wanted], stored)
    cells = {asked.id: cell for (asked, _), cell in zip(wanted, sized, strict=True)}
    counts = {cells[asked.id].design_id: count for asked, count in wanted}
    settings = request.settings.model_copy(update={"replicates": max(counts.values())})

    def attempt(stage: Request) -> tuple[Results, dict[str, Cell]]:
        with undone_if_restarted(settings.output):
            results = Run(stage, session, progress).bring_to(counts)
        return results, dict(zip(cells, stage.cells, strict=True))

    as_stored = list(with_stored_methods(cells.values(), stored["cells"]))
    return following_files(replace(request, cells=as_stored, settings=settings), attempt)


def _stages(answer: Answer, most_checks: int, most: int) -> _Stages:
    """The batches that one answer needs: a first look, the search, and the confirmation.

    An answer that new replicates do not confirm is searched for again, as long as `most` allows.
    """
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
    while search.solution.status == "found":
        value = search.solution.value
        count = min(most_checks, max(search.fits // 4, FEWEST_CHECKS))
        wanted = [batch(value, count)]
        if answer.aim.measure == "power":
            with suppress(InputError):  # a user's generator may not let the ratio be set
                wanted.append(batch(value, count, **_without_effect(question.cell)))
        results, (cell, *null) = yield wanted
        scores = read(results, cell, count)
        if search.confirms(confirmed := Batch(value, scores[np.isfinite(scores)])):
            break
        answer.fits += count * len(null)
        left = most - answer.fits - most_checks * len(wanted)
        yield from simulated(search.again(confirmed, left))
    else:
        return
    answer.cell, answer.confirmed = cell, confirmed
    answer.target = latest[0] if latest else None
    events = results.events[results.events["design"] == cell.design_id]
    answer.events = events[list(EVENT_COUNTS)].mean().to_dict()  # type: ignore[assignment]
    if null:
        read(results, null[0], count)
        answer.null = latest[0] if latest[0]["is_null"].all() else None


def _without_effect(cell: Cell) -> dict[str, int]:
    """The settings that make the null true. Most estimands feel the effects on death as well."""
    estimand = cell.estimands[0]
    keys = () if estimand.is_usual or cell.design.generator else TRANSITION_KEYS
    return {"target.ratio": 1} | {f"scenario.{k}.effects.{estimand.covariate}": 0 for k in keys}


def _first_guess(answer: Answer, fits: pd.DataFrame) -> float | None:
    """The position at which a Wald test or interval would meet the aim, by the first fits' SE."""
    question, aim, se = answer.question, answer.aim, fits["se"].dropna()
    if aim.measure not in ("power", "width") or se.empty or not 0 < se.median() < np.inf:
        return None
    wanted = Z95 + ndtri(aim.value) if aim.measure == "power" else 0  # the effect, in SEs
    if question.axis.scale == "ratio" and question.axis.exponent and wanted > 0:
        return float(np.log(wanted * se.median()))
    true = abs((fits["true"] - fits["null_value"]).iloc[0])
    needed = aim.value / (2 * Z95) if aim.measure == "width" else true / max(wanted, 0.1)
    if question.solve != "n_train" or question.axis.scale != "log" or not needed > 0:
        return None
    return float(np.log(question.start * (se.median() / needed) ** 2))
