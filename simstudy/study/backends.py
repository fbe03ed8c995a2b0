"""Where replicates run. A back end is a joblib back end, opened for the length of a study."""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any, Literal

from joblib import effective_n_jobs
from joblib.externals.loky.process_executor import TerminatedWorkerError
from joblib.parallel import LokyBackend
from pydantic import PositiveFloat, field_validator

from simstudy.errors import InputError
from simstudy.settings import Settings


@dataclass(frozen=True)
class Workers:
    """`count()` can grow on a cluster. joblib raises `death` when a worker ends under a task."""

    backend: Any
    count: Callable[[], int]
    death: type[BaseException]


class Local(Settings):
    """Processes on this machine, one a core by default. A single job runs in this process."""

    name: Literal["local"] = "local"

    @contextmanager
    def open(self, n_jobs: int | None) -> Iterator[Workers]:
        backend = LokyBackend(
            inner_max_num_threads=1, initializer=_follow_parent, initargs=(os.getpid(),)
        )
        count = effective_n_jobs(n_jobs or -1)
        yield Workers(backend, lambda: count, TerminatedWorkerError)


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
        try:
            from simstudy.study import cluster
        except ImportError as error:
            raise InputError(f"backend=dask needs simstudy's extra `dask`: {error}") from None
        count = effective_n_jobs(n_jobs or -1)
        with cluster.connect(self.address, count, self.timeout) as client:
            cluster.wait_for_workers(client, self.worker_timeout)
            backend = cluster.JoblibOnDask(client)

            def slots() -> int:
                # At least two, for joblib would run a single job in this process.
                return max(2, count if n_jobs and n_jobs > 0 else backend.threads())

            yield Workers(backend, slots, cluster.KilledWorker)


Backend = Local | Dask


def _follow_parent(parent: int) -> None:
    """Leave Ctrl-C to the parent, and do not outlive a parent that was killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()
