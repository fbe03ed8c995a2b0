"""The worker processes that do one task at a time, and what becomes of a fit that ends one.

Every plug-in has a process of its own, so nothing that it leaves behind reaches another method.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

from simstudy.errors import InputError
from simstudy.plugins.spec import PluginSpec
from simstudy.simulate.design import Design
from simstudy.study.cells import Cell
from simstudy.study.isolation.process import Died, Overdue, WorkerProcess
from simstudy.study.replicate import Record
from simstudy.study.tasks import Task

WORKER_DIED = "the worker died in this fit, also when it ran alone (a crash, or out of memory)"


class Supervisor:
    """Processes start when they are first needed, and again after a loss."""

    def __init__(self) -> None:
        self.abandoned: Callable[[], bool] = lambda: False
        self.last_seconds = 0.0  # on the clock, in the latest request
        self._drawn: bytes | None = None
        self._processes: dict[str | None, WorkerProcess] = {}

    def run(self, task: Task) -> list[Record]:
        """The task's rows. A fit whose worker dies gets none, unless nothing else was running."""
        groups: dict[str | None, list[Cell]] = {}
        for cell in task.cells:
            groups.setdefault(cell.method.plugin.digest, []).append(cell)
        self._drawn, task = None, replace(task, shares=len(groups) > 1)
        return [row for code, cells in groups.items() for row in self._rows(code, cells, task)]

    def try_out(self, subject: Design | PluginSpec | Cell, name: str) -> list[tuple[str, Any]]:
        """Load a user's code (of a cell, its baseline), and give what the worker said of it.

        Raises InputError if loading fails, or ends the process.
        """
        spec = subject.method if isinstance(subject, Cell) else subject
        code = spec.plugin.digest if isinstance(spec, PluginSpec) else None
        try:
            return list(self._ask(code, subject, getattr(spec, "uses_model", False), None))
        except Died:
            raise InputError(f"{name}: loading it ended the process (an exit or a crash)") from None

    def dismiss(self) -> None:
        """End the processes, which must be idle."""
        while self._processes:
            self._processes.popitem()[1].release()

    def _rows(self, code: str | None, waiting: list[Cell], task: Task) -> Iterator[Record]:
        lost: dict[tuple[str, str], str] = {}
        while waiting:
            request = replace(task, cells=tuple(waiting), lost=lost, drawn=self._drawn)
            uses_model = any(cell.method.uses_model for cell in waiting)
            step: dict[str, Any] = {}
            try:
                for kind, content in self._ask(code, request, uses_model, task.timeout):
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
        self, code: str | None, request: Any, uses_model: bool, timeout: float | None
    ) -> Iterator[tuple[str, Any]]:
        if code not in self._processes:
            self._processes[code] = self._start(uses_model)
        process = self._processes[code]
        try:
            yield from process.ask(request, timeout, self.abandoned)
        except BaseException:
            self._processes.pop(code).kill()
            raise
        finally:
            self.last_seconds = process.timed

    def _start(self, uses_model: bool) -> WorkerProcess:
        with suppress(Died):  # the template may have left at this very moment
            return WorkerProcess(uses_model, self.abandoned)
        try:
            return WorkerProcess(uses_model, self.abandoned)
        except Died:
            raise ChildProcessError("could not start a worker process") from None
