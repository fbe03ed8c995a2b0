"""Where replicates run. A back end is a joblib back end, opened for the length of a study.

Its threads only supervise: the fits are in processes that `isolation` starts beside them.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib.util import find_spec
from typing import Any, Literal

from joblib import effective_n_jobs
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


class Local(Settings):
    """Processes on this machine, one a core by default."""

    name: Literal["local"] = "local"

    @contextmanager
    def open(self, n_jobs: int | None) -> Iterator[Workers]:
        """The workers of one study."""
        count = effective_n_jobs(n_jobs or -1)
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
        count = effective_n_jobs(n_jobs or -1)
        with cluster.connect(self.address, count, self.timeout) as client:
            cluster.wait_for_workers(client, self.worker_timeout)
            backend = cluster.JoblibOnDask(client)

            def slots() -> int:
                # At least two, for joblib would run a single job in this process.
                return max(2, count if n_jobs and n_jobs > 0 else backend.threads())

            yield Workers(backend, slots, cluster.KilledWorker, backend.versions)


Backend = Local | Dask
