"""Timings that any version can answer: a JSON request a line, and a JSON answer to each.

`versions` runs this file with each checkout first on the path, so it imports only what both
releases have, and from where they have it.
"""

import json
import resource
import sys
import time
import tracemalloc
from typing import Any

from simstudy.model import problems
from simstudy.model.baseline_spec import BaselineSpec
from simstudy.model.baselines import MSpline
from simstudy.model.search.selection import select
from simstudy.model.warmup import compile_kernels
from simstudy.simulate.design import draw_cohort, paper_design
from simstudy.study.cells import Cell, MethodSpec
from simstudy.study.replicate import Replicate, prepared

METHODS = ("reg_idm_ict", "oracle_idm_ict", "reg_idm_tt", "reg_phm", "reg_cox")
BYTES_PER_RSS_UNIT = 1 if sys.platform == "darwin" else 1024


def replicate(label: str, number: int, baseline: str, grid: list | None) -> dict[str, float]:
    """CPU-seconds of each method's fit and prediction, and of all with drawing and scoring."""
    design, cells = paper_design(label, seed=2), []
    for name in METHODS:
        changes: dict[str, Any] = {} if name == "oracle_idm_ict" else {"grid": grid}
        spec = BaselineSpec.model_validate({"name": baseline})
        cells.append(Cell(design, spec, MethodSpec.builtin(name, **changes)))
    methods = [prepared(cell) for cell in cells]
    start = time.process_time()
    drawn = Replicate(design, number)
    records = [drawn.fit(cell, method) for cell, method in zip(cells, methods, strict=True)]
    seconds = {record["method"]: record["cpu_seconds"] for record in records}
    return seconds | {"all": time.process_time() - start}


def search(label: str, subjects: int, covariates: int) -> dict[str, float]:
    """CPU-seconds of the default search, and the peak megabytes of its arrays and its process."""
    design = paper_design(label, seed=2, n_train=subjects, covariates={"count": covariates})
    sample = draw_cohort(design)

    def run() -> None:
        select(problems.illness_death(sample.observed, [sample.covariates] * 3, MSpline()))

    start = time.process_time()
    run()
    seconds = time.process_time() - start
    process = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * BYTES_PER_RSS_UNIT
    tracemalloc.start()
    run()
    arrays = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {"seconds": seconds, "arrays": arrays / 1e6, "process": process / 1e6}


if __name__ == "__main__":
    compile_kernels()
    for line in sys.stdin:
        name, *arguments = json.loads(line)
        print(json.dumps(globals()[name](*arguments)), flush=True)
