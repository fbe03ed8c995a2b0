"""Released names of `simstudy.study` that the package no longer needs."""

from dataclasses import replace

from simstudy.arrays import Floats
from simstudy.simulate.design import Design
from simstudy.simulate.generators.base import SimulatedCohort
from simstudy.study.isolation.pool import own_pool
from simstudy.study.replicate import Record
from simstudy.study.tasks import Task


def true_probability(design: Design, test: SimulatedCohort) -> Floats:
    """F01 at each subject's first event or the end of follow-up, under the true parameters."""
    return design.true_probability(test)


def run_task(task: Task) -> tuple[tuple[str, int], list[Record]]:
    """A method that raises gets a failed record. One that cannot be loaded stops the study."""
    with own_pool() as (_, pool), pool.crew() as crew:
        return task.key, crew.run(replace(task, alone=True))
