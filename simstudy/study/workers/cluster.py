"""joblib on Dask distributed. Only `backend=dask` imports this module."""

import logging
import pickle
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from importlib.metadata import version
from typing import Any
from uuid import uuid4
from weakref import WeakSet

import cloudpickle
from distributed import Client, Future, KilledWorker, LocalCluster, Reschedule, get_worker
from joblib import ParallelBackendBase

from simstudy.errors import InputError
from simstudy.study.manifest import installed_versions
from simstudy.study.settings import Backend
from simstudy.study.workers.supervisor import CANCELLED, Abandoned, Workers, job_count

LOOPBACK = "127.0.0.1"
RECOUNT_SECONDS = 1.0


@contextmanager
def open_cluster(settings: Backend, n_jobs: int | None) -> Iterator[Workers]:
    """The workers of the scheduler at `settings.address`, or of a new cluster on loopback."""
    count = job_count(n_jobs)
    with ExitStack() as stack:
        address = settings.address or stack.enter_context(_local_cluster(count)).scheduler_address
        client = _connect(address, settings.timeout)
        stack.callback(client.close)
        _wait_for_a_worker(client, settings.worker_timeout)
        backend = JoblibOnDask(client)

        def slots() -> int:
            # At least two, for joblib would run a single job in this process.
            return max(2, count if n_jobs and n_jobs > 0 else backend.threads())

        yield Workers(backend, slots, KilledWorker, backend.versions)


def _local_cluster(n_workers: int) -> LocalCluster:
    return LocalCluster(
        n_workers=n_workers,
        threads_per_worker=1,
        # They only supervise, and a spawned process would run the user's script again.
        processes=False,
        memory_limit=None,
        protocol="tcp://",
        host=LOOPBACK,
        scheduler_port=0,
        # Dask always serves its health routes; keep them on loopback and on a free port.
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"},
        silence_logs=logging.CRITICAL,
    )


def _connect(address: str, timeout: float) -> Client:
    try:
        return Client(address, timeout=timeout, set_as_default=False)
    except OSError:
        raise InputError(
            f"no Dask scheduler answered at backend.address={address} within "
            f"backend.timeout={timeout:g} seconds"
        ) from None
    except (ValueError, TypeError, RuntimeError) as error:
        message = f"backend.address={address} should read tcp://host:port ({error})"
        raise InputError(message) from None


def _wait_for_a_worker(client: Client, timeout: float) -> None:
    probe = client.submit(version, "simstudy", pure=False)  # it also wakes an adaptive cluster
    try:
        versions = {probe.result(timeout), *client.run(version, "simstudy").values()}
    except TimeoutError:
        message = f"no Dask worker was free within backend.worker_timeout={timeout:g} seconds"
        raise InputError(message) from None
    except ImportError:
        versions = {""}
    _refuse_others(versions)


class JoblibOnDask(ParallelBackendBase):
    """A joblib back end. joblib's own waits for ever for a task that Dask has given up on."""

    supports_retrieve_callback = True

    def __init__(self, client: Client) -> None:
        super().__init__()
        self.client = client
        self.futures: WeakSet[Future] = WeakSet()
        self.versions: list[dict[str, str]] = []  # of the workers, where they are not ours
        self._threads, self._next_count = 0, 0.0

    def threads(self) -> int:
        """How many threads the cluster has. Jobs of a batch queue join it one by one."""
        if time.monotonic() >= self._next_count:
            self._threads = sum(self.client.nthreads().values())
            self._next_count = time.monotonic() + RECOUNT_SECONDS
        return self._threads

    def effective_n_jobs(self, n_jobs: int) -> int:
        """As many as joblib asks for."""
        return n_jobs

    def submit(self, func: Callable[[], Any], callback: Any = None) -> Future:
        """Send a task as bytes, so that the scheduler needs no simstudy to pass it on."""
        sealed = installed_versions()["simstudy"], cloudpickle.dumps(func)
        future = self.client.submit(_opener(), *sealed, key=f"simstudy-{uuid4().hex}")
        self.futures.add(future)
        future.add_done_callback(callback)
        return future

    def retrieve_result_callback(self, out: Future) -> Any:
        """Workers may join at any time, so each task's worker is checked."""
        try:
            versions, result = out.result()
        except CancelledError:
            raise ConnectionError("lost the connection to the Dask scheduler") from None
        _refuse_others({versions["simstudy"]})
        if versions != installed_versions() and versions not in self.versions:
            self.versions.append(versions)
        return result

    def abort_everything(self, ensure_ready: bool = True) -> None:
        """Cancel the tasks, whose workers then stop their fits."""
        for future in list(self.futures):
            future.release()


def _opener() -> Callable[[str, bytes], Any]:
    """The function that a Dask worker calls.

    A local function travels by value, so it runs even where simstudy is missing or differs.
    """

    def open_task(wanted: str, task: bytes) -> Any:
        from importlib.metadata import PackageNotFoundError, version

        try:
            if (installed := version("simstudy")) != wanted:
                return {"simstudy": installed}, None
            # As a global of this function, it would be imported when the task is unpickled.
            from simstudy.study.workers import cluster
        except PackageNotFoundError:
            return {"simstudy": ""}, None
        except ImportError as error:
            return {"simstudy": f"{wanted} in a state that fails ({error})"}, None
        return cluster.run_on_worker(task)

    return open_task


def run_on_worker(task: bytes) -> tuple[dict[str, str], Any]:
    """This Dask worker's versions, and the result of a pickled task."""
    worker = get_worker()
    state = worker.state.tasks[worker.get_current_task()]
    # The scheduler cancels a task when its client is interrupted or gone.
    # A worker that is retiring, `closing_gracefully`, goes on with its tasks until it closes.
    CANCELLED.set(lambda: state.state == "cancelled" or worker.status.name in ("closing", "closed"))
    try:
        return installed_versions(), pickle.loads(task)()
    except Abandoned:
        raise Reschedule from None  # another worker takes it, if anybody still waits for it


def _refuse_others(versions: set[str]) -> None:
    """Refuse workers whose version of simstudy is not ours. A version of "" means none."""
    ours = installed_versions()["simstudy"]
    if "" in versions:
        raise InputError("simstudy is not installed on every Dask worker")
    if others := versions - {ours}:
        raise InputError(
            f"a Dask worker has simstudy {min(others)}, not {ours}. It computed nothing: "
            "update or stop it, and run the same command again"
        )
