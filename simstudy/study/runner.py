"""Run what a folder lacks, and store each replicate as it finishes."""

import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from joblib import Parallel, delayed
from pydantic import PositiveInt, field_validator
from threadpoolctl import threadpool_limits

from simstudy.errors import InputError
from simstudy.settings import Settings, checked
from simstudy.study.backends import Backend, Local, Workers
from simstudy.study.cells import Cell
from simstudy.study.manifest import earlier_manifest, record_run
from simstudy.study.replicate import Record, Replicate, Task, prepared, run_task
from simstudy.study.results import Results, load_results
from simstudy.study.store import Store

Keep = Callable[[list[Record]], None]

WORKER_DIED = "the worker died in this fit, also when it ran alone (a crash, or out of memory)"


class _Options(Settings):
    replicates: PositiveInt
    n_jobs: int | None
    retry_failed: bool

    @field_validator("n_jobs")
    @classmethod
    def _some_jobs(cls, n_jobs: int | None) -> int | None:
        if n_jobs == 0:
            raise ValueError("should be at least 1, or null for all cores")
        return n_jobs


def run_study(
    cells: Iterable[Cell],
    replicates: int,
    output: Path | str,
    *,
    n_jobs: int | None = None,
    backend: Backend | None = None,
    retry_failed: bool = False,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Results:
    """Bring every cell to `replicates` replicates in `output`, and load the results.

    `progress(done, total)` counts the fits that this call has to compute. Failed and unconverged
    fits are results like any other, unless `retry_failed` asks for them again on the same data.
    """
    values = {"replicates": replicates, "n_jobs": n_jobs, "retry_failed": retry_failed}
    options, output = checked(_Options, values), Path(output)
    distinct = list({cell.id: cell for cell in cells}.values())
    if not distinct:
        raise InputError("methods: a study needs at least one method and one scenario")
    if output.is_file():
        raise InputError(f"output={output} is a file, and a study needs a folder")
    for cell in distinct:
        cell.method.build()

    store = Store(output)
    with store.writing(), threadpool_limits(1):
        earlier_manifest(output)  # refuse a newer format before reading its files
        tasks = _missing(store, distinct, options)
        if tasks:
            with (backend or Local()).open(options.n_jobs) as workers:
                record_run(output, distinct, options.replicates)
                _compute(tasks, workers, store, progress)
        else:
            record_run(output, distinct, options.replicates)
        store.compact()
        return load_results(output)


def _missing(store: Store, cells: Sequence[Cell], options: _Options) -> list[Task]:
    """A replicate of every design before the next one, so that a partial store is balanced."""
    stored = store.read().select(["cell", "replicate", "status"]).to_pydict()
    done = {
        (cell, replicate)
        for cell, replicate, status in zip(*stored.values(), strict=True)
        if status == "ok" or not options.retry_failed
    }
    by_design: dict[str, list[Cell]] = {}
    for cell in cells:
        by_design.setdefault(cell.design_id, []).append(cell)
    return [
        Task(lacking, replicate)
        for replicate in range(1, options.replicates + 1)
        for group in by_design.values()
        if (lacking := tuple(cell for cell in group if (cell.id, replicate) not in done))
    ]


def _compute(
    tasks: list[Task], workers: Workers, store: Store, progress: Callable[[int, int], None]
) -> None:
    done, total = 0, sum(len(task.cells) for task in tasks)

    def keep(records: list[Record]) -> None:
        nonlocal done
        store.add(records)
        done += len(records)
        progress(done, total)

    for cell in tasks[0].cells:
        prepared(cell)  # compile once, here, and not in every worker
    progress(0, total)
    waiting = deque(tasks)
    while waiting:
        for task in _until_workers_change(waiting, workers, keep):
            _run_alone(task, workers, keep)


def _until_workers_change(waiting: deque[Task], workers: Workers, keep: Keep) -> list[Task]:
    """Take tasks until none is left, more workers arrive, or one dies.

    Returns the tasks that were under way when a worker died.
    """
    started: dict[tuple[str, int], Task] = {}
    count, outgrown = workers.count(), False

    def calls() -> Iterator[Any]:
        while waiting and not outgrown:
            task = waiting.popleft()
            started[task.key] = task
            yield delayed(run_task)(task)

    parallel = Parallel(
        count, workers.backend, "generator_unordered", batch_size=1, max_nbytes=None
    )
    finished = None
    try:
        finished = parallel(calls())
        for key, records in finished:
            keep(records)
            del started[key]
            outgrown = outgrown or workers.count() > count
    except workers.death:
        pass
    finally:
        if finished is not None:
            with warnings.catch_warnings(action="ignore"):  # joblib's, about cancelled tasks
                finished.close()
    return list(started.values())


def _run_alone(task: Task, workers: Workers, keep: Keep) -> None:
    """Blame a method only if it takes the worker down with nothing else running."""
    for cell in task.cells:
        if _until_workers_change(deque([Task((cell,), task.replicate)]), workers, keep):
            keep([Replicate(cell.design, task.replicate).failure(cell, WORKER_DIED)])
