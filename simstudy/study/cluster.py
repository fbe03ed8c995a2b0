"""joblib on Dask distributed. Only `backend=dask` imports this module."""

import logging
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from importlib.metadata import version
from typing import Any
from uuid import uuid4
from weakref import WeakSet

from distributed import Client, Future, KilledWorker, LocalCluster
from joblib import ParallelBackendBase

from simstudy.errors import InputError

__all__ = ["JoblibOnDask", "KilledWorker", "connect", "wait_for_workers"]

LOOPBACK = "127.0.0.1"
RECOUNT_SECONDS = 1.0


class JoblibOnDask(ParallelBackendBase):
    """joblib's own Dask back end waits for ever for a task that Dask has given up on."""

    supports_retrieve_callback = True

    def __init__(self, client: Client) -> None:
        super().__init__()
        self.client = client
        self.futures: WeakSet[Future] = WeakSet()
        self._threads, self._next_count = 0, 0.0

    def threads(self) -> int:
        """How many the cluster has. Jobs of a batch queue join it one by one."""
        if time.monotonic() >= self._next_count:
            self._threads = sum(self.client.nthreads().values())
            self._next_count = time.monotonic() + RECOUNT_SECONDS
        return self._threads

    def effective_n_jobs(self, n_jobs: int) -> int:
        return n_jobs

    def submit(self, func: Callable[[], Any], callback: Any = None) -> Future:
        future = self.client.submit(func, key=f"simstudy-{uuid4().hex}")
        self.futures.add(future)
        future.add_done_callback(callback)
        return future

    def retrieve_result_callback(self, out: Future) -> Any:
        try:
            return out.result()
        except CancelledError:
            raise ConnectionError("lost the connection to the Dask scheduler") from None

    def abort_everything(self, ensure_ready: bool = True) -> None:
        for future in list(self.futures):
            future.release()


@contextmanager
def connect(address: str | None, n_workers: int, timeout: float) -> Iterator[Client]:
    with ExitStack() as stack:
        if address is None:
            local = LocalCluster(
                n_workers=n_workers,
                threads_per_worker=1,
                host=LOOPBACK,
                scheduler_port=0,
                # Dask always serves its health routes; keep them on loopback and on a free port.
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"},
                silence_logs=logging.CRITICAL,
            )
            address = stack.enter_context(local).scheduler_address
        try:
            client = Client(address, timeout=timeout, set_as_default=False)
        except OSError:
            raise InputError(
                f"no Dask scheduler answered at backend.address={address} within "
                f"backend.timeout={timeout:g} seconds"
            ) from None
        except (ValueError, TypeError, RuntimeError) as error:
            raise InputError(
                f"backend.address={address} should read tcp://host:port ({error})"
            ) from None
        stack.callback(client.close)
        yield client


def wait_for_workers(client: Client, timeout: float) -> None:
    """Return once there is a worker, if all have this version of simstudy."""
    probe = client.submit(version, "simstudy", pure=False)  # it also wakes an adaptive cluster
    try:
        found = {probe.result(timeout), *client.run(version, "simstudy").values()}
    except TimeoutError:
        raise InputError(
            f"no Dask worker was free within backend.worker_timeout={timeout:g} seconds"
        ) from None
    except ImportError:
        raise InputError("simstudy is not installed on every Dask worker") from None
    if others := found - {version("simstudy")}:
        raise InputError(f"a Dask worker has simstudy {min(others)}, not {version('simstudy')}")
