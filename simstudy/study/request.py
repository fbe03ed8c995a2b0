"""What a run or a dry run is asked for, checked before any work."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, field_validator

from simstudy.errors import InputError
from simstudy.plugins._objects import ObjectSpec
from simstudy.settings import Settings, checked
from simstudy.study.cells import Cell
from simstudy.study.isolation.supervisor import Supervisor
from simstudy.study.measure_spec import MeasureSpec
from simstudy.study.method_spec import idle_settings, warn_once
from simstudy.study.precision import Precision
from simstudy.study.store.backlog import Backlog
from simstudy.study.store.fit_files import Store
from simstudy.study.store.manifest import earlier_manifest
from simstudy.study.sweeps import distinct_cells
from simstudy.study.tasks import Task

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
