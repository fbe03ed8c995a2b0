"""Run what a folder lacks, and store each replicate as it finishes."""

import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from simstudy.study.cells import Cell
from simstudy.study.found_files import following_files
from simstudy.study.isolation.pool import own_pool
from simstudy.study.measure_spec import MeasureSpec
from simstudy.study.parallel.backends import Backend, Local, Workers
from simstudy.study.parallel.dispatch import compute
from simstudy.study.precision import Precision, add_until_precise
from simstudy.study.replicate import Record
from simstudy.study.request import Request
from simstudy.study.store.fit_files import Store
from simstudy.study.store.manifest import record_run, undone_if_restarted
from simstudy.study.store.results import Results, load_results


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
    with _session(request, backend) as session, session.run(request, progress) as run:
        if refits := run.backlog.refits(options.replicates):
            notify(refits)
        if not options.precision:
            return run.bring_to({cell.design_id: options.replicates for cell in request.cells})
        notify(
            add_until_precise(options.precision, request.cells, options.replicates, run.bring_to)
        )
        return load_results(request.output)


@contextmanager
def _session(request: Request, backend: Backend | None) -> Iterator["_Session"]:
    """Try out the request's code, and then hold its store."""
    store = Store(request.output)
    with own_pool() as (name, pool), ExitStack() as stack:
        with pool.crew() as crew:
            request.try_out(request.backlog(store).lacking(request.options.replicates), crew)
        stack.enter_context(store.writing())
        opening = (backend or Local()).open(request.options.n_jobs)
        yield _Session(store, name, cache(lambda: stack.enter_context(opening)))


@dataclass(frozen=True)
class _Session:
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
        self, request: Request, session: _Session, progress: Callable[[int, int], None]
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
