"""What a run is asked for, and which of those fits the store still lacks.

Adding replicates until a measure's Monte Carlo error is small enough.

A design is judged at counts of replicates that follow from its results alone, so where it stops
depends neither on `n_jobs` nor on interruptions. All its methods get the same replicates.
"""

import math
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any, Self, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa
from pydantic import Field, PositiveFloat, field_validator

from simstudy.errors import InputError, UnhashedFileError
from simstudy.measures.records import RATES, describe, join_records
from simstudy.plugins.spec import ObjectSpec, PluginSpec
from simstudy.settings import Settings, checked
from simstudy.study.cells import Cell, MeasureSpec, Task, idle_settings, warn_once
from simstudy.study.replicate import Record
from simstudy.study.store.fit_files import STATUSES, Store
from simstudy.study.store.manifest import earlier_manifest
from simstudy.study.store.results import Results
from simstudy.study.sweeps import distinct_cells
from simstudy.study.workers.supervisor import Supervisor

FIRST_LOOK = 20  # fewer replicates say too little about their spread
SMALLEST_STEP = 10


class Precision(Settings):
    """The largest Monte Carlo standard error that is wanted for the mean of `measure`."""

    measure: str
    mcse: PositiveFloat

    def check(self, measures: Iterable[str]) -> None:
        """Refuse a `measure` that the run does not compute; `measures` names those that it does."""
        measures = list(measures)  # each may give a mapping, whose values are called `name.key`
        known = list(dict.fromkeys([*RATES, "msep", *measures]))
        if self.measure not in known and self.measure.partition(".")[0] not in measures:
            raise InputError(
                f"precision.measure must be one of {', '.join(known)} or another of `measures`, "
                f"not {self.measure!r}"
            )


def add_until_precise(
    precision: Precision,
    cells: Sequence[Cell],
    most: int,
    bring_to: Callable[[dict[str, int]], Results],
) -> str:
    """Call `bring_to` with growing numbers of replicates by design. Returns how it ended."""
    labels = {cell.design_id: cell.design.label for cell in cells}
    targets = dict.fromkeys(labels, min(FIRST_LOOK, most))
    while True:
        values, errors = _values(bring_to(targets), precision.measure), {}
        for design, count in targets.items():
            own = values[values["cell"].isin([c.id for c in cells if c.design_id == design])]
            errors[design] = _largest_mcse(own[own["replicate"] <= count])
            if not errors[design] > precision.mcse:  # the report shows every stored replicate
                errors[design] = _largest_mcse(own)
        wanted = {
            design: min(most, _next_count(count, errors[design] / precision.mcse))
            for design, count in targets.items()
        }
        if wanted == targets:
            return "\n".join(
                _verdict(precision, labels[design], count, errors[design])
                for design, count in targets.items()
            )
        targets = wanted


def _values(results: Results, measure: str) -> pd.DataFrame:
    """cell, replicate, value, and `part`: the transition, or which of several namesakes."""
    columns: dict[Any, str]
    if measure in RATES:
        table = join_records(results, results.cells.set_index("cell")).rates
        columns = {"transition": "part", measure: "value"}
    else:
        names = [key for key, one in results.measure_settings.items() if one["name"] == measure]
        table = results.scores[results.scores["measure"].isin(names or [measure])]
        columns = {"measure": "part"}
    return table.rename(columns=columns)[["cell", "replicate", "part", "value"]]


def _largest_mcse(values: pd.DataFrame) -> float:
    """Infinite if a mean rests on one value, and NaN if there is none at all."""
    means = describe(values.dropna().groupby(["cell", "part"])["value"])
    return float(means["mcse"].fillna(math.inf).max())


def _next_count(count: int, excess: float) -> int:
    """An MCSE falls as 1 / sqrt(count). Its estimate is rough, so a step at most doubles."""
    if not excess > 1:
        return count
    return max(count + SMALLEST_STEP, math.ceil(count * min(excess, math.sqrt(2)) ** 2 - 1e-9))


def _verdict(precision: Precision, label: str, count: int, error: float) -> str:
    if math.isnan(error):
        return f"{label}: no fit has a value of {precision.measure}; stopped at {count} replicates."
    found = f"the largest MCSE of {precision.measure} is {error:.2g}"
    if error <= precision.mcse:
        return (
            f"{label}: precision.mcse={precision.mcse:g} is met with {count} replicates ({found})."
        )
    return f"{label}: precision.mcse={precision.mcse:g} is NOT met at replicates={count} ({found})."


REFIT_DIFFERS = "measures were added from a second fit, which differs from the stored one"
SAME_MSEP = 1e-3  # relative; other processors and versions change the last digits


class Backlog:
    """What `cells` lack in the table `stored`. `targets` are numbers of replicates, by design.

    The cells whose ids are in `with_msep` need the MSEP as well as the `measures`.
    """

    def __init__(
        self,
        stored: pa.Table,
        cells: Sequence[Cell],
        measures: Sequence[MeasureSpec],
        retry_failed: bool,
        with_msep: Container[str] = (),
    ) -> None:
        self.cells, self._stored, self._measures = cells, stored, measures
        self._settled: dict[str, set[int]] = {cell.id: set() for cell in cells}
        self._again: dict[tuple[str, int], tuple[int, list[str]]] = {}  # row, measures it lacks
        columns = stored.select(["cell", "replicate", "status", "measure", "score", "msep"])
        for row, (cell, replicate, status, ids, scores, msep) in enumerate(
            zip(*columns.to_pydict().values(), strict=True)
        ):
            if cell in self._settled:
                pairs = zip(ids or [], scores or [], strict=True)
                has = {key for key, score in pairs if score is not None or not retry_failed}
                lacks = [m.name for m in measures if m.id not in has and status != "failed"]
                if msep is None and cell in with_msep and status != "failed":
                    lacks.append("msep")
                if lacks or (retry_failed and status != "ok"):
                    self._again[cell, replicate] = row, lacks
                else:
                    self._settled[cell].add(replicate)

    def count(self, cell: Cell, replicates: int) -> int:
        """How many of the cell's first `replicates` are still to do."""
        return replicates - sum(number <= replicates for number in self._settled[cell.id])

    def lacking(self, replicates: int) -> list[Cell]:
        """The cells with something to do."""
        return [cell for cell in self.cells if self.count(cell, replicates)]

    def refits(self, replicates: int) -> str:
        """A sentence on the stored fits that must be computed again for a measure, or ""."""
        lacking = [
            lacks
            for (_, number), (_, lacks) in self._again.items()
            if number <= replicates and lacks
        ]
        if not lacking:
            return ""
        names = ", ".join(dict.fromkeys(name for lacks in lacking for name in lacks))
        subject = "1 stored fit lacks" if len(lacking) == 1 else f"{len(lacking)} stored fits lack"
        return (
            f"{subject} {names}, and will be refitted on the same data. "
            "What is stored stays as it is."
        )

    def groups(self, targets: Mapping[str, int]) -> Iterator[tuple[tuple[Cell, ...], int]]:
        """Cells of one design and a replicate that they lack.

        A replicate of every design comes before the next, so that a partial store is balanced.
        """
        by_design: dict[str, list[Cell]] = {}
        for cell in self.cells:
            by_design.setdefault(cell.design_id, []).append(cell)
        for number in range(1, max(targets.values()) + 1):
            for design, cells in by_design.items():
                lacking = tuple(cell for cell in cells if number not in self._settled[cell.id])
                if lacking and number <= targets[design]:
                    yield lacking, number

    def settle(self, record: Record) -> Record:
        """Take a computed fit off the backlog, and give the row to store for it."""
        key = record["cell"], record["replicate"]
        self._settled[record["cell"]].add(record["replicate"])
        if key not in self._again:
            return record
        row, lacks = self._again.pop(key)
        (old,) = self._stored.slice(row, 1).to_pylist()
        if old["status"] != "failed" and _rank(record) >= _rank(old):
            record = _amended(old, record, [measure.id for measure in self._measures], lacks)
        return record | {"revision": (old["revision"] or 0) + 1}


def _rank(record: Record) -> int:
    return STATUSES.index(record["status"])


def _amended(old: Record, new: Record, wanted: list[str], lacks: list[str]) -> Record:
    """The stored row, with the `wanted` measures that it lacks from the new one."""
    scores = dict(zip(old["measure"] or [], old["score"] or [], strict=True))
    fresh = dict(zip(new["measure"], new["score"], strict=True))
    added = {key: fresh.get(key) for key in wanted if scores.get(key) is None}
    added |= {key: fresh[key] for key in fresh if key.startswith(tuple(f"{k}/" for k in added))}
    if not added and "msep" not in lacks:
        return old
    notes = [*(old["warnings"] or []), *new["warnings"]]
    if new["status"] == "failed":
        notes.append(f"the second fit, to add measures, failed: {new['message']}")
    elif not _agree(old, new):
        notes.append(REFIT_DIFFERS)
    scores |= added
    return old | {
        "msep": new.get("msep", np.nan) if "msep" in lacks else old["msep"],
        "measure": list(scores),
        "score": list(scores.values()),
        "warnings": list(dict.fromkeys(notes)),
    }


def _agree(old: Record, new: Record) -> bool:
    selects_alike = all(list(old[name]) == list(new[name]) for name in ("transition", "covariate"))
    # A fit that does not predict is recognised by its estimates.
    name = "estimate" if np.isnan(np.array([old["msep"], new["msep"]], float)).any() else "msep"
    slack = SAME_MSEP if name == "estimate" else 0
    return selects_alike and np.allclose(old[name], new[name], SAME_MSEP, slack, equal_nan=True)


MOST_REPLICATES = 1_000_000
MOST_JOBS = 10_000


class Options(Settings):
    """The settings that change how a study is computed, and not what a fit gives."""

    replicates: Annotated[int, Field(gt=0)]
    n_jobs: Annotated[int, Field(le=MOST_JOBS)] | None
    retry_failed: bool
    timeout: Annotated[float, Field(gt=0)] | None
    precision: Precision | None

    @field_validator("replicates")
    @classmethod
    def _not_too_many(cls, replicates: int) -> int:
        if replicates > MOST_REPLICATES:
            raise ValueError(f"should be at most {MOST_REPLICATES:,}")
        return replicates

    @field_validator("n_jobs")
    @classmethod
    def _some_jobs(cls, n_jobs: int | None) -> int | None:
        if n_jobs == 0:
            raise ValueError("should be at least 1, or null for all cores")
        return n_jobs

    @field_validator("precision", mode="before")
    @classmethod
    def _null_is_unset(cls, precision: Any) -> Any:
        if isinstance(precision, Mapping):
            return {key: value for key, value in precision.items() if value is not None} or None
        return precision


@dataclass(frozen=True)
class Request:
    """`cells` and `measures` are distinct. MSEP is not among these: see `has_msep`."""

    cells: Sequence[Cell]
    measures: tuple[MeasureSpec, ...]
    output: Path
    options: Options
    lists_msep: bool = field(default=False, kw_only=True)
    # The ids of the cells whose method, a user's, `try_out` has found to be given the truth.
    benchmarks: set[str] = field(default_factory=set, kw_only=True, compare=False)

    @classmethod
    def checked(
        cls,
        cells: Iterable[Cell],
        measures: Iterable[MeasureSpec | str],
        output: Path | str,
        **values: Any,
    ) -> Self:
        """`values` are the `Options`. It imports no user's code and writes nothing."""
        options, output = checked(Options, values), Path(output)
        distinct = distinct_cells(cells, earlier_manifest(output))  # which refuses a newer format
        if not distinct:
            raise InputError("methods: a study needs at least one method and one scenario")
        if output.is_file():
            raise InputError(f"output={output} is a file, and a study needs a folder")
        specs = [MeasureSpec.builtin(one) if isinstance(one, str) else one for one in measures]
        further = tuple({spec.id: spec for spec in specs if spec.name != "msep"}.values())
        if options.precision:
            options.precision.check(spec.name for spec in further)
        for cell in distinct:
            for spec in further:
                spec.check_horizon(cell.design)
        names = [spec.name for spec in specs] + [options.precision and options.precision.measure]
        return cls(distinct, further, output, options, lists_msep="msep" in names)

    def has_msep(self, cell: Cell) -> bool:
        """A design with a target is scored by the MSEP only if that was asked for."""
        return self.lists_msep or cell.design.target is None

    def task(self, cells: tuple[Cell, ...], replicate: int, run: str = "") -> Task:
        """The fits of these cells, which share a design, in one replicate."""
        timeout, msep = self.options.timeout, self.has_msep(cells[0])
        return Task(cells, replicate, self.measures, timeout, run, msep=msep)

    def backlog(self, store: Store) -> Backlog:
        """The fits and measures that the store lacks now."""
        scored = {cell.id for cell in self.cells if self.has_msep(cell)}
        return Backlog(store.read(), self.cells, self.measures, self.options.retry_failed, scored)

    def try_out(self, cells: Sequence[Cell], crew: Supervisor) -> None:
        """Load all that `cells` need, so that a mistake stops the study before it begins."""
        if not cells:
            return
        specs = [cell.method for cell in cells] + list(self.measures)
        idle: list[str] = []
        for spec in {(spec.kind, repr(spec.identity)): spec for spec in specs}.values():
            if spec.plugin.digest:
                said = crew.try_out(spec, f"{spec.kind}.{spec.name}")
                idle += [text for kind, text in said if kind == "idle"]
                if ("truth", None) in said:
                    own = (cell for cell in cells if cell.method.identity == spec.identity)
                    self.benchmarks.update(cell.id for cell in own)
            else:
                idle += idle_settings(spec)
        warn_once(idle)
        for cell in cells:
            cell.method.check_names(cell.design.names)
        for cell in {repr(cell.identity["baseline"]): cell for cell in cells}.values():
            if isinstance(cell.baseline, ObjectSpec):
                crew.try_out(cell, "baseline")
        for design in {cell.design_id: cell.design for cell in cells}.values():
            if design.plugin:
                crew.try_out(design, "generator")
            else:
                design.check()


Outcome = TypeVar("Outcome")
MOST_ATTEMPTS = 20


def following_files(
    request: Request, attempt: Callable[[Request], Outcome], notify: Callable[[str], None]
) -> Outcome:
    """`attempt(request)`, begun again with a plug-in's files declared when it reads others."""
    manifest = earlier_manifest(request.output)
    records = [cell["method"] for cell in manifest["cells"].values()]
    records += manifest.get("measures", {}).values()
    request = _changed(request, lambda spec: _as_before(spec, records))
    for _ in range(MOST_ATTEMPTS):
        try:
            return attempt(request)
        except UnhashedFileError as error:
            earlier, request = request, _declaring(request, error.owner, error.paths)
            if request == earlier:
                raise
            names = ", ".join(Path(name).name for name in error.paths)
            notify(f"{error.owner} reads {names}. Its results will follow the content of that.")
    return attempt(request)


def _declaring(request: Request, owner: str, paths: Sequence[str]) -> Request:
    def declared(spec: PluginSpec) -> PluginSpec:
        is_owner = paths and f"{spec.kind}.{spec.name}" == owner
        return replace(spec, data_files=spec.declaring(paths)) if is_owner else spec

    return _changed(request, declared)


def _as_before(spec: PluginSpec, records: Iterable[dict[str, Any]]) -> PluginSpec:
    """With the files that it had in the store, so that a resumed run need not find them again."""
    if spec.plugin.digest:
        namesakes = (r for r in records if (r["name"], r["target"]) == (spec.name, spec.target))
        names: list[str] = max([[], *(r.get("data_files", []) for r in namesakes)], key=len)
        if set(names) > set(spec.data_files):
            with suppress(InputError):  # a file is gone
                return replace(spec, data_files=names)
    return spec


def _changed(request: Request, change: Callable[[Any], Any]) -> Request:
    changed: dict[int, Any] = {}
    for cell in request.cells:
        if id(cell.method) not in changed:
            changed[id(cell.method)] = change(cell.method)
    cells = [replace(cell, method=changed[id(cell.method)]) for cell in request.cells]
    return replace(request, cells=cells, measures=tuple(map(change, request.measures)))
