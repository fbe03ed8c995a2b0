"""Where replicates run, and how tasks are handed to a joblib back end.

Where replicates run. A back end is a joblib back end, opened for the length of a study.

Its threads only supervise: the fits are in processes that `isolation` starts beside them.
"""

import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from importlib.util import find_spec
from itertools import chain
from typing import Any, Literal

from joblib import Parallel, cpu_count, delayed
from pydantic import PositiveFloat, field_validator

from simstudy.errors import InputError
from simstudy.settings import Settings
from simstudy.study.cells import Task
from simstudy.study.replicate import Record, Replicate
from simstudy.study.workers.supervisor import WORKER_DIED, supervise


@dataclass(frozen=True)
class Workers:
    """`count()` can grow on a cluster. joblib raises `death` when a worker ends under a task.

    `versions` gains those of any worker whose Python or libraries are not this process's.
    """

    backend: Any
    count: Callable[[], int]
    death: type[BaseException]
    versions: list[dict[str, str]] = field(default_factory=list)


def job_count(n_jobs: int | None) -> int:
    """None is all the cores that may be used, and -2 all but one.

    Not every SLURM confines a job to its cores, so its variables are read too.
    """
    if n_jobs and n_jobs > 0:
        return n_jobs
    given = os.environ.get("SLURM_CPUS_PER_TASK") or os.environ.get("SLURM_CPUS_ON_NODE") or ""
    cores = min(cpu_count(), int(given)) if given.isdecimal() else cpu_count()
    return max(cores + 1 + (n_jobs or -1), 1)


class Local(Settings):
    """Processes on this machine, one a core by default."""

    name: Literal["local"] = "local"

    @contextmanager
    def open(self, n_jobs: int | None) -> Iterator[Workers]:
        """The workers of one study."""
        count = job_count(n_jobs)
        yield Workers("threading", lambda: count, BrokenExecutor)


class Dask(Settings):
    """The scheduler at `address`, or else a cluster on this machine. Timeouts are in seconds."""

    name: Literal["dask"] = "dask"
    address: str | None = None
    timeout: PositiveFloat = 10
    worker_timeout: PositiveFloat = 600

    @field_validator("name")
    @classmethod
    def _installed(cls, name: str) -> str:
        if find_spec("distributed") is None:
            raise ValueError("needs Dask: install simstudy with its extra, as in `.[dask]`")
        return name

    @contextmanager
    def open(self, n_jobs: int | None) -> Iterator[Workers]:
        """The workers of one study, once there is one."""
        try:
            from simstudy.study.workers import cluster
        except ImportError as error:
            raise InputError(f"backend=dask needs simstudy's extra `dask`: {error}") from None
        count = job_count(n_jobs)
        with cluster.connect(self.address, count, self.timeout) as client:
            cluster.wait_for_workers(client, self.worker_timeout)
            backend = cluster.JoblibOnDask(client)

            def slots() -> int:
                # At least two, for joblib would run a single job in this process.
                return max(2, count if n_jobs and n_jobs > 0 else backend.threads())

            yield Workers(backend, slots, cluster.KilledWorker, backend.versions)


Backend = Local | Dask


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
