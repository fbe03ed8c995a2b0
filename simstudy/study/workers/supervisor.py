"""Workers seen from outside: handing them tasks, and what becomes of a fit that crashes or hangs.

Every plug-in has a worker of its own, so nothing that it leaves behind reaches another method.
"""

import math
import os
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path
from typing import Any
from uuid import uuid4

import psutil
from joblib import Parallel, delayed

from simstudy.errors import InputError
from simstudy.model.compiled import usable_cores
from simstudy.plugins.spec import PluginSpec
from simstudy.simulate.design import Design
from simstudy.study.cells import Cell
from simstudy.study.replicate import Replicate, Row
from simstudy.study.workers.launcher import ENVIRONMENT, launch, retire
from simstudy.study.workers.worker import Task, TruthTask

GLANCE_SECONDS = 0.1  # between two looks at whether the run was given up
FAREWELL_SECONDS = 2.0  # for a worker's exit handlers
LINGER_SECONDS = 3.0  # for which a Dask worker keeps idle processes
WORKER_DIED = "the worker died in this fit, also when it ran alone (a crash, or out of memory)"


class Died(Exception):
    """The worker ended under a request."""


class Overdue(Exception):
    """A step took longer than the timeout."""


class Abandoned(Exception):
    """Nobody waits for the answer any longer."""


class WorkerProcess:
    """A worker, which begins with this process's folder, environment and import path."""

    def __init__(self, with_kernels: bool, abandoned: Callable[[], bool]) -> None:
        self.pid: int | None = None
        self.timed = 0.0  # seconds that the latest request has spent on the clock
        self._channel, self._bury = launch(with_kernels)
        try:
            _, self.pid = self._receive(math.inf, abandoned)
            self._send((Path.cwd(), os.environ | ENVIRONMENT, sys.path))
        except BaseException:
            self.kill()
            raise

    def ask(
        self, request: Any, timeout: float | None, abandoned: Callable[[], bool]
    ) -> Iterator[tuple[str, Any]]:
        """Send a request, and yield the worker's answers. Each fit or measure has `timeout`."""
        self._send(request)
        # `step` is the time that the running fit or measure has used, without its pauses.
        self.timed, step, in_step, paused = 0.0, 0.0, False, False
        while True:
            running, since = in_step and not paused, time.monotonic()
            deadline = since + timeout - step if timeout and running else math.inf
            try:
                kind, content = self._receive(deadline, abandoned)
            finally:
                spent = running * (time.monotonic() - since)
                self.timed, step = self.timed + spent, step + spent
            if kind == "done":
                if content:
                    raise content
                return
            if kind == "pause":
                paused = content
            else:
                step, in_step = 0.0, kind != "row"
                yield kind, content

    def release(self) -> None:
        """Let an idle worker leave in good order, and then clear up what it has started."""
        with suppress(Died):
            self._send(None)
            self._channel.poll(FAREWELL_SECONDS)
        self._close()

    def kill(self) -> None:
        """End it and its descendants now, whatever they are doing."""
        if self.pid:
            with suppress(psutil.Error):
                process = psutil.Process(self.pid)
                for member in (process, *process.children(recursive=True)):
                    with suppress(psutil.Error):
                        member.kill()
        self._close()

    def _close(self) -> None:
        self._channel.close()
        self._bury(self.pid)

    def _send(self, request: Any) -> None:
        try:
            self._channel.send(request)
        except OSError:
            raise Died from None

    def _receive(self, deadline: float, abandoned: Callable[[], bool]) -> tuple[str, Any]:
        try:
            while not abandoned():
                if self._channel.poll(max(0, min(GLANCE_SECONDS, deadline - time.monotonic()))):
                    return self._channel.recv()
                if time.monotonic() >= deadline:
                    raise Overdue
        except (EOFError, OSError):
            raise Died from None
        raise Abandoned


class Supervisor:
    """Runs one task at a time. Its workers start when first needed, and again after a loss."""

    def __init__(self) -> None:
        self.abandoned: Callable[[], bool] = lambda: False
        self.last_seconds = 0.0  # on the clock, in the latest request
        self._drawn: bytes | None = None
        self._processes: dict[str | None, WorkerProcess] = {}

    def run(self, task: Task) -> list[Row]:
        """The task's rows. A fit whose worker dies gets none, unless nothing else was running."""
        groups: dict[str | None, list[Cell]] = {}
        for cell in task.cells:
            groups.setdefault(cell.method.plugin.digest, []).append(cell)
        self._drawn, task = None, replace(task, shares=len(groups) > 1)
        return [row for code, cells in groups.items() for row in self._rows(code, cells, task)]

    def try_out(self, subject: Design | PluginSpec | Cell, name: str) -> bool:
        """Load a user's generator, method or measure in a worker, or of a cell its baseline.

        Returns whether it is a method that asks for the true times or effects. Raises InputError
        if loading fails or ends the process.
        """
        spec = subject.method if isinstance(subject, Cell) else subject
        code = spec.plugin.digest if isinstance(spec, PluginSpec) else None
        try:
            answers = list(self._ask(code, subject, getattr(spec, "is_built_in", False), None))
        except Died:
            raise InputError(f"{name}: loading it ended the process (an exit or a crash)") from None
        return ("truth", None) in answers

    def sample(self, request: TruthTask) -> list[float]:
        """An estimand's values. Raises InputError if its code fails or ends the process."""
        spec = request.estimand.spec
        try:
            return dict(self._ask(spec.plugin.digest, request, False, None))["values"]
        except Died:
            raise InputError(f"{spec.key}: computing it ended the process") from None

    def dismiss(self) -> None:
        """End the processes, which must be idle."""
        while self._processes:
            self._processes.popitem()[1].release()

    def _rows(self, code: str | None, waiting: list[Cell], task: Task) -> Iterator[Row]:
        """Fit these cells in the worker of one plug-in's hash, going on after each loss."""
        lost: dict[tuple[str, str], str] = {}
        while waiting:
            request = replace(task, cells=tuple(waiting), lost=lost, drawn=self._drawn)
            with_kernels = any(cell.method.is_built_in for cell in waiting)
            step: dict[str, Any] = {}
            try:
                for kind, content in self._ask(code, request, with_kernels, task.timeout):
                    step[kind] = content
                    if kind == "drawn":
                        self._drawn = content
                    elif kind == "row":
                        step, waiting = {}, waiting[1:]
                        yield content
                return
            except Overdue:
                fault = f"stopped after timeout={task.timeout:g} seconds"
            except Died:
                if not task.alone:
                    waiting = waiting[1:]
                    continue
                fault = WORKER_DIED
            if "measure" in step:  # the fit itself was sound: once more, without that measure
                lost[waiting[0].id, step["measure"]] = fault
            elif "fit" in step:
                waiting = waiting[1:]
                yield step["fit"] | {"message": fault}
            elif waiting:
                raise ChildProcessError(
                    f"a worker died twice while it drew replicate {task.replicate} of "
                    f"{waiting[0].design.label} or loaded {waiting[0].method.name} "
                    "(a crash, or out of memory)"
                )

    def _ask(
        self, code: str | None, request: Any, with_kernels: bool, timeout: float | None
    ) -> Iterator[tuple[str, Any]]:
        if code not in self._processes:
            self._processes[code] = self._start(with_kernels)
        process = self._processes[code]
        try:
            yield from process.ask(request, timeout, self.abandoned)
        except BaseException:
            self._processes.pop(code).kill()
            raise
        finally:
            self.last_seconds = process.timed

    def _start(self, with_kernels: bool) -> WorkerProcess:
        with suppress(Died):  # the template may have left at this very moment
            return WorkerProcess(with_kernels, self.abandoned)
        try:
            return WorkerProcess(with_kernels, self.abandoned)
        except Died:
            raise ChildProcessError("could not start a worker process") from None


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
    def supervisor(self) -> Iterator[Supervisor]:
        """An idle supervisor, for the length of the block."""
        cancelled = CANCELLED.get()
        with self._change:
            if self._closed:
                raise Abandoned
            supervisor = self._idle.pop() if self._idle else Supervisor()
            self._busy += 1
            self._change.notify_all()
        try:
            supervisor.abandoned = lambda: self._closed or cancelled()
            yield supervisor
        finally:
            with self._change:
                self._idle.append(supervisor)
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
def run_pool() -> Iterator[tuple[str, Pool]]:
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


def supervise(task: Task) -> tuple[tuple[str, int], list[Row]]:
    """The task's key and rows. A back end calls it from a thread, wherever the fits are to run."""
    with _pools.setdefault(task.run, Pool(owned=False)).supervisor() as supervisor:
        return task.key, supervisor.run(task)


@dataclass(frozen=True)
class Workers:
    """An open joblib back end.

    Attributes:
        count: Gives the number of tasks to run at once, which can grow on a cluster.
        death: What joblib raises when one of its workers ends under a task.
        versions: Gains those of any worker whose Python or libraries are not this process's.
    """

    backend: Any
    count: Callable[[], int]
    death: type[BaseException]
    versions: list[dict[str, str]] = field(default_factory=list)


def job_count(n_jobs: int | None) -> int:
    """The number of jobs. None stands for all the cores that may be used, -2 for all but one."""
    return n_jobs if n_jobs and n_jobs > 0 else max(usable_cores() + 1 + (n_jobs or -1), 1)


def compute(tasks: Iterable[Task], workers: Workers, keep: Callable[[list[Row]], None]) -> None:
    """Give `keep` the rows of each task as it finishes."""
    waiting, suspects = iter(tasks), []
    for first in waiting:
        suspects += _until_workers_change(chain([first], waiting), workers, keep)
    # A fit is to blame only if it takes a worker down with nothing else running.
    for task in suspects:
        for cell in task.cells:
            alone = replace(task, cells=(cell,), alone=True)
            if _until_workers_change(iter([alone]), workers, keep):
                # It took a whole Dask worker with it, as by exhausting its memory.
                replicate = Replicate(cell.design, task.replicate, tested=False)
                keep([replicate.row(cell, "failed", WORKER_DIED)])


def _until_workers_change(
    waiting: Iterator[Task], workers: Workers, keep: Callable[[list[Row]], None]
) -> list[Task]:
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
        for key, rows in finished:
            if rows:
                keep(rows)
            task, done = started.pop(key), {row["cell"] for row in rows}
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
