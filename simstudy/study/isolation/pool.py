"""The supervisors of each run in this process, which is the study's own or a Dask worker."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from uuid import uuid4

from simstudy.study.isolation.launcher import retire
from simstudy.study.isolation.process import Abandoned
from simstudy.study.isolation.supervisor import Supervisor
from simstudy.study.replicate import Record
from simstudy.study.tasks import Task

LINGER_SECONDS = 3.0

# A back end that can tell that a task was cancelled says so here, for the task's thread.
CANCELLED: ContextVar[Callable[[], bool]] = ContextVar("cancelled", default=lambda: False)


class Pool:
    """A `Supervisor`, with its worker processes, for each thread that asks at the same time.

    Nobody tells a Dask worker that a run has ended, so a pool that is not `owned` by its run
    ends its processes when it has been idle for a moment.
    """

    def __init__(self, owned: bool) -> None:
        self._owned, self._closed, self._busy = owned, False, 0
        self._idle: list[Supervisor] = []
        self._change = threading.Condition()

    @contextmanager
    def crew(self) -> Iterator[Supervisor]:
        """An idle supervisor, for the length of the block."""
        cancelled = CANCELLED.get()
        with self._change:
            if self._closed:
                raise Abandoned
            crew = self._idle.pop() if self._idle else Supervisor()
            self._busy += 1
            self._change.notify_all()
        try:
            crew.abandoned = lambda: self._closed or cancelled()
            yield crew
        finally:
            with self._change:
                self._idle.append(crew)
                self._busy -= 1
                self._change.notify_all()
            if not self._owned:
                threading.Thread(target=self._linger, daemon=True).start()

    def close(self) -> None:
        """Stop the fits under way, and return when every process has been ended."""
        with self._change:
            self._closed = True
            self._change.wait_for(lambda: not self._busy)
            self._dismiss()

    def _linger(self) -> None:
        with self._change:
            if not self._change.wait_for(lambda: self._busy, LINGER_SECONDS):
                self._dismiss()

    def _dismiss(self) -> None:
        while self._idle:
            self._idle.pop().dismiss()


_pools: dict[str, Pool] = {}  # a closed one stays, to turn away a task that comes late


@contextmanager
def own_pool() -> Iterator[tuple[str, Pool]]:
    """A name for a run's tasks, and the pool that they use in this process."""
    run = uuid4().hex
    pool = _pools[run] = Pool(owned=True)
    try:
        yield run, pool
    except KeyboardInterrupt:
        pool.close()
        retire()
        raise
    finally:
        pool.close()


def supervise(task: Task) -> tuple[tuple[str, int], list[Record]]:
    """The task's key and rows. A back end calls it from a thread, wherever the fits are to run."""
    with _pools.setdefault(task.run, Pool(owned=False)).crew() as crew:
        return task.key, crew.run(task)
