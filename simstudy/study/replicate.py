"""What a worker does: draw a replicate once and run methods on it."""

import re
import sys
import time
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from simstudy.arrays import Floats
from simstudy.estimators.contract import Method, TrainingSample
from simstudy.measures.fits import predicted_probability, selected_coefficients, true_probability
from simstudy.simulate.design import Design
from simstudy.simulate.draw import draw_cohort, random_stream
from simstudy.study.cells import Cell

Record = dict[str, Any]  # a row of the store

LONGEST_MESSAGE = 500
DIRECTORIES = re.compile(r"""(?<![^\s'"(=\[])(?:/|[A-Za-z]:\\+)(?:[^\s'"/\\]+[/\\]+)+""")


@dataclass(frozen=True)
class Task:
    """Cells of one design, in one replicate."""

    cells: tuple[Cell, ...]
    replicate: int

    @property
    def key(self) -> tuple[str, int]:
        return self.cells[0].design_id, self.replicate


class Replicate:
    def __init__(self, design: Design, number: int) -> None:
        self.design, self.number = design, number
        self.train = draw_cohort(design, number)
        self.test = draw_cohort(design, number, test=True)

    @cached_property
    def truth(self) -> Floats:
        return true_probability(self.design, self.test)

    def sample(self, cell: Cell, method: Method) -> TrainingSample:
        """The training sample, with only those truths that the method declares it needs."""
        return TrainingSample(
            self.train.observed,
            self.train.covariates,
            cell.build_baseline(),
            random_stream(self.design, self.number, f"method {cell.method.name}"),
            self.train.true if getattr(method, "needs_true_times", False) else None,
            self.design.effects if getattr(method, "needs_true_effects", False) else None,
        )

    def fit(self, cell: Cell, method: Method) -> Record:
        """Raises whatever the method raises."""
        sample, truth = self.sample(cell, method), self.truth
        start = time.thread_time()
        result = method(sample)
        coefficients = selected_coefficients(result, self.design.covariates.count)
        predicted = predicted_probability(result, self.test.covariates, self.test.true.left)
        seconds = time.thread_time() - start
        status = "ok" if result.converged else "not_converged"
        return self._record(cell, status, str(result.message or ""), seconds) | {
            "msep": float(np.mean((predicted - truth) ** 2)),
            **coefficients,
        }

    def failure(self, cell: Cell, message: str, seconds: float | None = None) -> Record:
        return self._record(cell, "failed", message, seconds)

    def _record(self, cell: Cell, status: str, message: str, seconds: float | None) -> Record:
        # A store is made to be shared, so messages lose the folders of this machine.
        message = DIRECTORIES.sub("", message[: 4 * LONGEST_MESSAGE])[:LONGEST_MESSAGE]
        return {
            "cell": cell.id,
            "scenario": self.design.label,
            "method": cell.method.name,
            "replicate": self.number,
            "status": status,
            "message": message.encode(errors="replace").decode(),
            "cpu_seconds": seconds,
            **self.train.event_counts,
        }


def run_task(task: Task) -> tuple[tuple[str, int], list[Record]]:
    """A method that raises gets a failed record. One that cannot be loaded stops the study."""
    replicate, records = Replicate(task.cells[0].design, task.replicate), []
    for cell in task.cells:
        method = prepared(cell)
        start = time.thread_time()
        try:
            records.append(replicate.fit(cell, method))
        except (Exception, SystemExit) as error:
            if _was_interrupted(error):
                raise KeyboardInterrupt from None
            message = f"{type(error).__name__}: {error}"
            records.append(replicate.failure(cell, message, time.thread_time() - start))
    return task.key, records


def _was_interrupted(error: BaseException | None) -> bool:
    """Ctrl-C inside compiled code arrives wrapped in a SystemError, and is no failure of a fit."""
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__context__
    return error is not None


def prepared(cell: Cell) -> Method:
    """The cell's method, with kernels compiled and BLAS on one thread."""
    method = cell.method.build()
    if cell.method.uses_model:
        _compile_once()
    _thread_pools(len(sys.modules)).limit(limits=1)
    return method


@cache
def _compile_once() -> None:
    from simstudy.model.warmup import compile_kernels

    compile_kernels()


@lru_cache(maxsize=1)
def _thread_pools(module_count: int) -> ThreadpoolController:
    """Finding them is slow, and only an import can add one."""
    return ThreadpoolController()
