"""Running what a folder lacks, or saying in a dry run what that would take."""

import math
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import cache
from pathlib import Path
from statistics import fmean
from typing import Any

import pandas as pd

from simstudy.study.cells import Cell, MeasureSpec
from simstudy.study.replicate import Record
from simstudy.study.request import Precision, Request, add_until_precise, following_files
from simstudy.study.settings import RunSettings
from simstudy.study.store.fit_files import Store
from simstudy.study.store.manifest import (
    earlier_manifest,
    record_run,
    undone_if_restarted,
    with_cells,
)
from simstudy.study.store.results import Results, cell_table, load_results
from simstudy.study.workers.backends import Backend, Dask, Local, Workers, compute, job_count
from simstudy.study.workers.supervisor import Supervisor, own_pool


def run_study(
    cells: Iterable[Cell],
    replicates: int,
    output: Path | str,
    *,
    n_jobs: int | None = None,
    backend: Backend | None = None,
    retry_failed: bool = False,
    progress: Callable[[int, int], None] = lambda done, total: None,
    measures: Iterable[MeasureSpec | str] = (),
    timeout: float | None = None,
    precision: Precision | Mapping[str, Any] | None = None,
    notify: Callable[[str], None] = lambda text: print(text, file=sys.stderr),
) -> Results:
    """Bring every cell to `replicates` replicates in `output`, and load the results.

    Failed and unconverged fits are results like any other, unless `retry_failed` asks for them
    again on the same data. A fit that takes over `timeout` seconds has failed. `measures` are
    computed beside the MSEP, which a design with a target gets only if they list it. With a
    `precision` (`measure`, `mcse`), `replicates` is the most.

    `progress(done, total)` counts the fits that this call has to compute. `notify` is told of
    refits before they begin, and whether the precision was met.
    """
    request = Request.checked(
        cells,
        measures,
        output,
        replicates=replicates,
        n_jobs=n_jobs,
        retry_failed=retry_failed,
        timeout=timeout,
        precision=precision,
    )
    return following_files(
        request, lambda asked: _attempt(asked, backend, progress, notify), notify
    )


def _attempt(
    request: Request,
    backend: Backend | None,
    progress: Callable[[int, int], None],
    notify: Callable[[str], None],
) -> Results:
    options = request.options
    with open_store(request, backend) as session, session.run(request, progress) as run:
        if refits := run.backlog.refits(options.replicates):
            notify(refits)
        if not options.precision:
            return run.bring_to({cell.design_id: options.replicates for cell in request.cells})
        notify(
            add_until_precise(options.precision, request.cells, options.replicates, run.bring_to)
        )
        return load_results(request.output)


@contextmanager
def open_store(request: Request, backend: Backend | None) -> Iterator["OpenStore"]:
    """Try out the request's code, and then hold its store."""
    store = Store(request.output)
    with own_pool() as (name, pool), ExitStack() as stack:
        with pool.crew() as crew:
            request.try_out(request.backlog(store).lacking(request.options.replicates), crew)
        stack.enter_context(store.writing())
        opening = (backend or Local()).open(request.options.n_jobs)
        yield OpenStore(store, name, cache(lambda: stack.enter_context(opening)))


@dataclass(frozen=True)
class OpenStore:
    """A locked store and its workers, for one run or several in turn.

    `workers()` opens them, and is called only when there is a fit to compute.
    """

    store: Store
    name: str
    workers: Callable[[], Workers]

    @contextmanager
    def run(self, request: Request, progress: Callable[[int, int], None]) -> Iterator["_Run"]:
        with undone_if_restarted(request.output):
            yield _Run(request, self, progress)


class _Run:
    """One request's fits."""

    def __init__(
        self, request: Request, session: OpenStore, progress: Callable[[int, int], None]
    ) -> None:
        self.request, self.progress = request, progress
        self.store, self.name, self.workers = session.store, session.name, session.workers
        self.backlog, self.done = request.backlog(self.store), 0

    def bring_to(self, targets: dict[str, int]) -> Results:
        """`targets` are numbers of replicates, by design id."""
        request, backlog = self.request, self.backlog
        total = self.done + sum(backlog.count(c, targets[c.design_id]) for c in request.cells)
        versions = self.workers().versions if total else []
        recorded = len(versions)

        def record() -> None:
            precision = request.options.precision
            details: dict[str, Any] = {}
            if precision:
                details |= {"precision": precision.model_dump(), "reached": targets}
            if request.lists_msep and any(cell.design.target for cell in request.cells):
                details["msep"] = True
            record_run(
                request.output,
                request.cells,
                request.options.replicates,
                request.measures,
                details | ({"workers": list(versions)} if versions else {}),
                computes=total > 0 or self.store.has_parts(),
                benchmarks=request.benchmarks,
            )

        def keep(records: list[Record]) -> None:
            nonlocal recorded
            if len(versions) > recorded:
                recorded = len(versions)
                record()
            self.store.add([backlog.settle(row) for row in records])
            self.done += len(records)
            self.progress(self.done, total)

        record()
        if total > self.done:
            self.progress(self.done, total)
            tasks = (request.task(*group, self.name) for group in backlog.groups(targets))
            compute(tasks, self.workers(), keep)
        self.store.compact()
        return load_results(request.output)


LONGEST_TRIAL = 10.0  # seconds
SHORT_TRIAL = 0.2
SPARE_SECONDS = 2.0  # for trials beyond one of each method
_CUT_SHORT = "trial, cut short"


@dataclass(frozen=True, eq=False)
class Preview:
    """`str()` of it is ready to print.

    cells: cell, scenario, method, the swept settings, stored, to_do, seconds_a_fit, and
        timed_by: "store", "trial", "trial, cut short" or "like cells".
    jobs: how many fits the estimate takes to run at once.
    """

    cells: pd.DataFrame
    jobs: int
    notes: tuple[str, ...] = ()

    @property
    def to_do(self) -> int:
        """The number of fits to compute; with a precision, at most."""
        return int(self.cells["to_do"].sum())

    @property
    def seconds(self) -> float:
        """The estimated time of those fits."""
        return float((self.cells["to_do"] * self.cells["seconds_a_fit"]).sum()) / self.jobs

    def __str__(self) -> str:
        table = self.cells.to_string(
            index=False, na_rep="", formatters={"seconds_a_fit": "{:.3g}".format}
        )
        stored = self.cells["stored"].sum()
        lines = [table, "", f"{len(self.cells)} cells: {stored} fits stored, {self.to_do} to do."]
        if self.to_do:
            bound = "at least" if self.cells["timed_by"].eq(_CUT_SHORT).any() else "about"
            length = timedelta(seconds=max(1, round(self.seconds)))
            lines.append(
                f"Estimated time: {bound} {length} with {self.jobs} at a time, "
                "besides start-up and the report."
            )
        return "\n".join([*lines, *self.notes, "Nothing was written."])


def preview_study(
    cells: Iterable[Cell],
    replicates: int,
    output: Path | str,
    *,
    n_jobs: int | None = None,
    backend: Backend | None = None,
    retry_failed: bool = False,
    measures: Iterable[MeasureSpec | str] = (),
    timeout: float | None = None,
    precision: Precision | Mapping[str, Any] | None = None,
) -> Preview:
    """What `run_study` would do with these arguments. It writes nothing and asks no cluster.

    A cell without stored fits is timed by a trial fit on this machine, which is not kept.
    """
    request = Request.checked(
        cells,
        measures,
        output,
        replicates=replicates,
        n_jobs=n_jobs,
        retry_failed=retry_failed,
        timeout=timeout,
        precision=precision,
    )
    notes: list[str] = []
    preview = following_files(request, lambda asked: _preview(asked, backend), notes.append)
    return replace(preview, notes=(*notes, *preview.notes))


def _preview(request: Request, backend: Backend | None) -> Preview:
    options, store = request.options, Store(request.output)
    backlog = request.backlog(store)
    to_do = {cell.id: backlog.count(cell, options.replicates) for cell in request.cells}
    lacking = backlog.lacking(options.replicates)
    stored = store.read().select(["cell", "cpu_seconds"]).to_pandas().dropna()
    times = {
        cell: (seconds, "store")
        for cell, seconds in stored.groupby("cell")["cpu_seconds"].mean().items()
    }
    with own_pool() as (_, pool), pool.crew() as crew:
        request.try_out(lacking, crew)
        times |= _trials([cell for cell in lacking if cell.id not in times], request, crew)

    manifest = with_cells(earlier_manifest(request.output), request.cells, request.output)
    designs = {cell.design_id: cell.design for cell in request.cells}
    table = cell_table(manifest, list(to_do), designs)[0].drop(columns=["design", "label"])
    table["to_do"] = table["cell"].map(to_do)
    table.insert(table.shape[1] - 1, "stored", options.replicates - table["to_do"])
    table["seconds_a_fit"], table["timed_by"] = zip(
        *(times.get(cell, (0.0, "")) for cell in table["cell"]), strict=True
    )
    notes = [backlog.refits(options.replicates)]
    if options.precision:
        notes.append("With a precision these are upper limits: the run may stop sooner.")
    if isinstance(backend, Dask) and backend.address and not options.n_jobs:
        notes.append("The cluster was not asked for its size; n_jobs=N estimates for N workers.")
    return Preview(table, job_count(options.n_jobs), tuple(filter(None, notes)))


def _trials(cells: list[Cell], request: Request, crew: Supervisor) -> dict[str, tuple[float, str]]:
    """Each method at its largest size, and then other cells while there is time.

    The rest take their method's mean, in proportion to the size of their training sample.
    """
    sizes = {cell.id: cell.design.n_train * len(cell.design.names) for cell in cells}
    ordered = sorted(cells, key=lambda cell: sizes[cell.id])
    times = {
        cell.id: _trial(cell, request, crew)
        for cell in {cell.method.name: cell for cell in ordered}.values()
    }
    for cell in ordered:
        if cell.id not in times and sum(seconds for seconds, _ in times.values()) < SPARE_SECONDS:
            times[cell.id] = _trial(cell, request, crew)

    def guess(cell: Cell) -> float:
        like = [c.id for c in cells if c.id in times and c.method.name == cell.method.name]
        return sizes[cell.id] * fmean(times[other][0] / sizes[other] for other in like)

    return {cell.id: times.get(cell.id) or (guess(cell), "like cells") for cell in cells}


def _trial(cell: Cell, request: Request, crew: Supervisor) -> tuple[float, str]:
    timeout = request.options.timeout or math.inf
    limit = min(timeout, LONGEST_TRIAL)
    for replicate in (1, 2):  # a worker's first fit is slower, which matters if it is short
        crew.run(replace(request.task((cell,), replicate), timeout=limit, alone=True))
        if crew.last_seconds > SHORT_TRIAL:
            break
    is_cut = crew.last_seconds >= limit and limit < timeout
    return crew.last_seconds, _CUT_SHORT if is_cut else "trial"


def old_keywords(settings: RunSettings) -> dict[str, Any]:  # HANDOFF
    names = {"replicates", "output", "n_jobs", "retry_failed", "timeout", "precision"}
    is_dask = settings.backend.name == "dask"
    backend = Dask(**settings.backend.model_dump()) if is_dask else Local()
    return {k: v for k, v in settings.model_dump().items() if k in names} | {"backend": backend}


def run_cells(
    cells: Iterable[Cell],
    measures: Iterable[MeasureSpec],
    settings: RunSettings,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Results:
    return run_study(cells, measures=measures, progress=progress, **old_keywords(settings))


def preview_cells(
    cells: Iterable[Cell], measures: Iterable[MeasureSpec], settings: RunSettings
) -> Preview:
    return preview_study(cells, measures=measures, **old_keywords(settings))
