"""Inside a worker process, where each fit finds the same state.

A worker is sent a `Task`, a `TruthTask`, or a design, baseline or plug-in to try out. It announces
each step, so that a crash is blamed on the right one. Its answers are pairs:

    ("drawn", bytes)  the replicate, which other plug-ins' workers then need not draw
    ("fit", row)      a fit begins, and this is its row should it fail
    ("measure", id)   a measure of that fit begins
    ("truth", None)   the method that is tried out asks for the true times or effects
    ("values", list)  an estimand's, in the samples of a `TruthTask`
    ("pause", bool)   the clock stops or goes on
    ("row", row)      the fit and its measures are finished
    ("done", error)   so is the request; an error is one that ends the study
"""

import ctypes
import errno
import inspect
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from simstudy.clock import CLOCK, off_the_clock
from simstudy.errors import InputError, UnhashedFileError
from simstudy.plugins.sources import SCRATCH
from simstudy.plugins.spec import PluginSpec, error_text
from simstudy.simulate.design import Design
from simstudy.study.cells import Cell, MeasureSpec
from simstudy.study.estimands import Estimand
from simstudy.study.replicate import Replicate, Row, prepare_process, shareable

MOST_WARNINGS = 10  # kept of one fit, or of one measure
_EXTENDED_LIMITS, _KILL_ON_CLOSE = 9, 0x2000  # of a Windows job object


@dataclass(frozen=True)
class TruthTask:
    """Some of the large samples from which an estimand's truth is found."""

    estimand: Estimand
    numbers: range


@dataclass(frozen=True)
class Task:
    """The fits of some cells of one design, in one replicate.

    Attributes:
        run: Tells apart the runs that share a process, for each has its own workers.
        msep: Whether the fits are scored by the MSEP.
        alone: Nothing else is running, so a fit whose worker dies is to blame.
        lost: The message of each measure that hung or killed a worker, by cell and measure id.
        drawn: The pickled `Replicate`, if another worker has drawn it.
        shares: Whether to send the replicate back, for other workers.
    """

    cells: tuple[Cell, ...]
    replicate: int
    measures: tuple[MeasureSpec, ...]
    timeout: float | None
    run: str
    msep: bool
    alone: bool = False
    lost: Mapping[tuple[str, str], str] = field(default_factory=dict)
    drawn: bytes | None = None
    shares: bool = False

    @property
    def key(self) -> tuple[str, int]:
        """No two tasks under way share it."""
        return self.cells[0].design_id, self.replicate


def _pause_while_compiling() -> None:
    """Stop the clock while Numba compiles a function or loads it from its cache."""
    from numba.core import event  # here, as the parent process needs no Numba

    class Compiling(event.Listener):
        def on_start(self, _: event.Event) -> None:
            CLOCK.pause()

        def on_end(self, _: event.Event) -> None:
            CLOCK.resume()

    event.register("numba:compiler_lock", Compiling())


def serve(channel: Connection) -> None:
    """Answer requests until the channel is closed or brings None."""
    sending = threading.Lock()  # a method's threads may pause the clock

    def send(kind: str, content: Any) -> None:
        with sending:
            channel.send((kind, content))

    def leave_to_parent() -> None:  # or a method's own children would hide this one's death
        CLOCK.on_pause = lambda paused: None
        channel.close()

    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=leave_to_parent)
    CLOCK.on_pause = lambda paused: send("pause", paused)
    _pause_while_compiling()
    with suppress(EOFError, ConnectionError):
        send("done", os.getpid())
        worker = _Worker(send, *channel.recv())
        while (request := channel.recv()) is not None:
            send("done", worker.answer(request))
    CLOCK.on_pause = lambda paused: None


def serve_alone(channel: Connection) -> None:
    """Serve where no template watches over the worker: ignore Ctrl-C, and end with the parent."""

    def follow(parent: psutil.Process) -> None:
        with suppress(psutil.Error):
            while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.25)
        for child in psutil.Process().children(recursive=True):
            with suppress(psutil.Error):
                child.kill()
        end_descendants(os.getpid())
        os._exit(1)

    _gather_descendants()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    multiprocessing.set_start_method(None, force=True)
    threading.Thread(target=follow, args=(psutil.Process().parent(),), daemon=True).start()
    serve(channel)


def _gather_descendants() -> None:
    """Make every process that this one starts belong to it, even if it is orphaned."""
    if sys.platform != "win32":
        with suppress(OSError):
            os.setsid()
        return
    # Windows ends a job's processes when its last handle is closed, as it is when this one ends.
    kernel = ctypes.WinDLL("kernel32")
    kernel.CreateJobObjectW.restype = kernel.GetCurrentProcess.restype = ctypes.c_void_p
    job = ctypes.c_void_p(kernel.CreateJobObjectW(None, None))
    limits = (ctypes.c_uint32 * (36 if sys.maxsize > 2**32 else 28))()
    limits[4] = _KILL_ON_CLOSE  # LimitFlags, after two 64-bit times
    kernel.SetInformationJobObject(job, _EXTENDED_LIMITS, limits, ctypes.sizeof(limits))
    kernel.AssignProcessToJobObject(job, ctypes.c_void_p(kernel.GetCurrentProcess()))


def end_descendants(pid: int) -> None:
    """Kill the processes that belong to the worker `pid`. On Windows, its own end does that."""
    if sys.platform != "win32":
        with suppress(OSError):
            os.killpg(pid, signal.SIGKILL)


class _Worker:
    def __init__(
        self,
        send: Callable[[str, Any], None],
        folder: Path,
        environment: dict[str, str],
        path: list[str],
    ) -> None:
        if SCRATCH in os.environ:
            environment[SCRATCH] = os.environ[SCRATCH]
        self.send, self.home = send, _ProcessState(folder, environment, path)
        self.loaded: dict[str | None, _ProcessState] = {}  # as each plug-in's import left them

    def answer(self, request: Task | TruthTask | Design | Cell | PluginSpec) -> Exception | None:
        try:
            self.home.restore()
            if isinstance(request, Task):
                replicate = self._replicate(request)
                for cell in request.cells:
                    self.send("row", self._fit(replicate, cell, request))
            elif isinstance(request, TruthTask):
                prepare_process(with_kernels=False)
                self.send("values", request.estimand.true_values(request.numbers))
            elif isinstance(request, Design):
                request.check()
            elif isinstance(request, Cell):
                request.build_baseline()
            else:
                built = self._build(request)
                if any(getattr(built, f"needs_true_{x}", False) for x in ("times", "effects")):
                    self.send("truth", None)
        except (UnhashedFileError, _DiskFull) as error:
            return error
        except (InputError, MemoryError) as error:  # a subclass might not travel
            return (InputError if isinstance(error, InputError) else MemoryError)(str(error))
        except (Exception, SystemExit):
            return RuntimeError(f"a worker failed outside any fit:\n{traceback.format_exc()}")
        return None

    def _replicate(self, task: Task) -> Replicate:
        if task.drawn:
            return pickle.loads(task.drawn)
        design, tested = task.cells[0].design, task.msep or bool(task.measures)
        replicate = Replicate(design, task.replicate, msep=task.msep, tested=tested)
        if tested:
            replicate.truth  # noqa: B018 -- computed here, it is no part of any fit
        if task.shares and tested and replicate.test.truth is None:  # a function might not pickle
            self.send("drawn", pickle.dumps(replicate, protocol=5))
        return replicate

    def _build(self, spec: PluginSpec) -> Any:
        self.loaded.get(spec.plugin.digest, self.home).restore()
        built = spec.build()
        if spec.carried:
            _adopt_as_main(built)
        if spec.plugin.digest not in self.loaded:
            self.loaded[spec.plugin.digest] = _ProcessState()
        return built

    def _fit(self, replicate: Replicate, cell: Cell, task: Task) -> Row:
        truth, cell = replicate.stored_truth(cell), replicate.placed(cell)
        replicate.seed(f"building {cell.method.name}")
        method = self._build(cell.method)
        prepare_process(cell.method.is_built_in)
        self.send("fit", replicate.row(cell, "failed", ""))
        start = CLOCK.seconds()
        try:
            with _recorded_warnings() as notes:
                row, result = replicate.attempt(cell, method)
        except BaseException as error:  # Ctrl-C does not reach a worker
            message = _failure_message(error, cell.method)
            row = replicate.row(cell, "failed", message, CLOCK.seconds() - start)
            return row | {"warnings": notes}

        row["measure"] += truth
        row["score"] += truth.values()
        for spec in task.measures:
            value, fault = None, task.lost.get((cell.id, spec.id))
            if fault is None:
                self.send("measure", spec.id)
                try:
                    with off_the_clock():
                        measure = self._build(spec)
                    with _recorded_warnings() as warned:
                        value = replicate.score(spec, measure, result)
                    notes += [f"measure {spec.name}: {note}" for note in warned]
                except BaseException as error:
                    fault = _failure_message(error, spec)
            if fault is not None:
                notes.append(shareable(f"measure {spec.name} failed: {fault}"))
            stored = spec.stored(value)
            row["measure"] += stored
            row["score"] += stored.values()
        return row | {"warnings": notes}


class _DiskFull(OSError):
    """Ends the study. The fit is not stored, so the next run computes it."""


def _failure_message(error: BaseException, spec: PluginSpec) -> str:
    """What to store about a plug-in's error. One that should end the study is raised instead."""
    if isinstance(error, UnhashedFileError):
        raise error
    for cause in (error, error.__cause__, error.__context__):
        if isinstance(cause, OSError) and cause.errno in (errno.ENOSPC, errno.EDQUOT):
            raise _DiskFull(
                f"{spec.kind} {spec.name} found no room for a file ({cause.strerror}). Free some "
                "space, or set TMPDIR to a folder that has more"
            )
    return error_text(error)


@contextmanager
def _recorded_warnings() -> Iterator[list[str]]:
    """Collect each warning once. Start-up's are left out, for only a first fit would have them."""
    notes: list[str] = []

    def record(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        if len(notes) < MOST_WARNINGS and not CLOCK.paused:
            note = shareable(f"{category.__name__}: {message}")
            notes.extend([] if note in notes else [note])

    try:
        with warnings.catch_warnings():
            warnings.showwarning = record
            yield notes
    finally:
        for stream in (sys.stdout, sys.stderr):  # what was printed outlives a kill
            with suppress(Exception):
                stream.flush()


@dataclass(frozen=True)
class _ProcessState:
    """What a method could change for later fits, as it is when this object is made."""

    folder: Path = field(default_factory=Path.cwd)
    environment: dict[str, str] = field(default_factory=lambda: dict(os.environ))
    path: list[str] = field(default_factory=lambda: list(sys.path))
    float_errors: Any = field(default_factory=np.geterr)
    warning_filters: list[Any] = field(default_factory=lambda: list(warnings.filters))
    start_method: str | None = field(default_factory=lambda: multiprocessing.get_start_method(True))

    def restore(self) -> None:
        """Put it all back, with the standard streams, and cancel an alarm that was left running."""
        with suppress(FileNotFoundError):
            os.chdir(self.folder)
        if dict(os.environ) != self.environment:
            os.environ.clear()
            os.environ.update(self.environment)
        sys.path[:] = self.path
        np.seterr(**self.float_errors)
        warnings.filters[:] = self.warning_filters  # type: ignore[index]
        multiprocessing.set_start_method(self.start_method, force=True)
        sys.stdout, sys.stderr = sys.__stdout__, sys.__stderr__
        if hasattr(signal, "alarm"):
            signal.alarm(0)


def _adopt_as_main(built: Callable) -> None:
    """Put a notebook's names in this process's __main__, where multiprocessing looks for them."""
    target = inspect.unwrap(built)
    target = target.func if isinstance(target, partial) else target
    classes = type(target).__mro__
    names = vars(sys.modules["__main__"])
    for value in (target, *classes, *(member for c in classes for member in vars(c).values())):
        if getattr(value, "__module__", None) == "__main__" and hasattr(value, "__name__"):
            scope = getattr(value, "__globals__", {}) | {value.__name__: value}
            names |= {name: item for name, item in scope.items() if not name.startswith("__")}
