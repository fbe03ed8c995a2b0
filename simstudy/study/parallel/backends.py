"""Where replicates run. A back end is a joblib back end, opened for the length of a study.

Its threads only supervise: the fits are in processes that `isolation` starts beside them.
"""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib.util import find_spec
from typing import Any, Literal

from joblib import cpu_count
from pydantic import PositiveFloat, field_validator

from simstudy.errors import InputError
from simstudy.settings import Settings


@dataclass(frozen=True)
class Workers:
    """`count()` can grow on a cluster. joblib raises `death` when a worker ends under a task.

    `versions` gains those of any worker whose Python or libraries are not this process's.
    """

    backend: Any
    count: Callable[[], int]
    death: type[BaseException]
    versions: list[dict[str, str]] = field(default_factory=list)


def _job_count(n_jobs: int | None) -> int:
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
        count = _job_count(n_jobs)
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
            from simstudy.study.parallel import cluster
        except ImportError as error:
            raise InputError(f"backend=dask needs simstudy's extra `dask`: {error}") from None
        count = _job_count(n_jobs)
        with cluster.connect(self.address, count, self.timeout) as client:
            cluster.wait_for_workers(client, self.worker_timeout)
            backend = cluster.JoblibOnDask(client)

            def slots() -> int:
                # At least two, for joblib would run a single job in this process.
                return max(2, count if n_jobs and n_jobs > 0 else backend.threads())

            yield Workers(backend, slots, cluster.KilledWorker, backend.versions)


Backend = Local | Dask
