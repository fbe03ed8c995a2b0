"""Handing tasks to a back end, and running again alone those whose worker died."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

from joblib import Parallel, delayed

from simstudy.study.isolation.pool import supervise
from simstudy.study.isolation.supervisor import WORKER_DIED
from simstudy.study.parallel.backends import Workers
from simstudy.study.replicate import Record, Replicate
from simstudy.study.tasks import Task

Keep = Callable[[list[Record]], None]


def compute(tasks: Iterable[Task], workers: Workers, keep: Keep) -> None:
    """Give `keep` the rows of each task as it finishes."""
    waiting, suspects = iter(tasks), []
    for first in waiting:
        suspects += _until_workers_change(chain([first], waiting), workers, keep)
    # A fit is to blame only if it takes a worker down with nothing else running.
    for task in suspects:
        for cell in task.cells:
            alone = replace(task, cells=(cell,), alone=True)
            if _until_workers_change(iter([alone]), workers, keep):
                keep([_failure(alone)])


def _until_workers_change(waiting: Iterator[Task], workers: Workers, keep: Keep) -> list[Task]:
    """Take tasks until none is left, more workers arrive, or the back end loses one.

    Returns what was left undone of the tasks that it took.
    """
    started: dict[tuple[str, int], Task] = {}
    count, outgrown = workers.count(), False

    def calls() -> Iterator[Any]:
        while not outgrown and (task := next(waiting, None)):
            started[task.key] = task
            yield delayed(supervise)(task)

    parallel = Parallel(
        count, workers.backend, "generator_unordered", batch_size=1, max_nbytes=None
    )
    finished = None
    try:
        finished = parallel(calls())
        for key, records in finished:
            if records:
                keep(records)
            task, done = started.pop(key), {record["cell"] for record in records}
            if undone := tuple(cell for cell in task.cells if cell.id not in done):
                started[key] = replace(task, cells=undone)
            outgrown = outgrown or workers.count() > count
    except workers.death:
        pass
    finally:
        if finished is not None:
            with warnings.catch_warnings(action="ignore"):  # joblib's, about cancelled tasks
                finished.close()
    return list(started.values())


def _failure(task: Task) -> Record:
    """For a fit that took a whole Dask worker with it, as by exhausting its memory."""
    (cell,) = task.cells
    return Replicate(cell.design, task.replicate, tested=False).failure(cell, WORKER_DIED)
