"""Timings that any version can answer: a JSON request a line, and a JSON answer to each.

`versions` runs this file with each checkout first on the path, so it uses only what the manual
shows.
"""

import json
import resource
import runpy
import sys
import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path

import simstudy
from simstudy.cohort.outcome import Outcome
from simstudy.model import problems
from simstudy.model.baselines import MSpline

BYTES_PER_RSS_UNIT = 1 if sys.platform == "darwin" else 1024
COVARIATES = {"1": "independent", "2": "toeplitz"}


def replicates(label: str, count: int, baseline: str, grid: list | None) -> dict[str, float]:
    """Mean CPU-seconds of each default method's fit and prediction, as a study stores them."""
    scenario, covariates = label.split(".")
    with tempfile.TemporaryDirectory() as folder:
        study = simstudy.run(
            scenario=scenario,
            covariates=COVARIATES[covariates],
            baseline=baseline,
            grid=grid,
            replicates=count,
            seed=2,
            n_jobs=1,
            output=folder,
        )
        return study.tables["fits"].set_index("method")["cpu_seconds"].to_dict()


def search(label: str, subjects: int, covariates: int) -> dict[str, float]:
    """CPU-seconds of the default search, and the peak megabytes of its arrays and its process."""

    def prepared(subjects: int, covariates: int):
        settings = {"covariates.count": covariates}
        table = simstudy.draw(label, seed=2, n_train=subjects, settings=settings)
        times = (table[name].to_numpy() for name in ("left", "right", "ill", "time", "dead"))
        outcome, z = Outcome(0 * table["time"], *times), table.filter(regex=r"^x\d").to_numpy()
        method = simstudy.RegIdmIct()
        return lambda: method.choose(problems.illness_death(outcome, [z] * 3, MSpline()))

    prepared(500, 50)()  # so that nothing is compiled on the clock
    run = prepared(subjects, covariates)
    start = time.process_time()
    run()
    seconds = time.process_time() - start
    process = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * BYTES_PER_RSS_UNIT
    tracemalloc.start()
    run()
    arrays = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {"seconds": seconds, "arrays": arrays / 1e6, "process": process / 1e6}


def whole_fit(label: str, subjects: int, covariates: int, seed: int) -> list[float]:
    """Seconds until a default `fit` returns, has its coefficients and model, and has its checks."""
    if label == "biobank":
        cohorts = runpy.run_path(str(Path(__file__).with_name("biobank_cohort.py")))
        table = cohorts["biobank"](subjects, covariates, seed)
    else:
        settings = {"covariates.count": covariates}
        table = simstudy.draw(label, seed=seed, n_train=subjects, settings=settings)
    with warnings.catch_warnings(action="ignore", category=simstudy.DataWarning):
        start, fit = time.perf_counter(), simstudy.fit(table)
        seconds = [time.perf_counter() - start]
        for names in (["coefficients", "model"], ["checks"]):
            [getattr(fit, name) for name in names]
            seconds.append(time.perf_counter() - start)
    return seconds


def functions(subjects: int) -> dict[str, float]:
    """Seconds of each public function, on a cohort with 20 covariates."""
    seconds: dict[str, float] = {}

    def timed(function, *arguments, **settings):
        start, result = time.perf_counter(), function(*arguments, **settings)
        seconds[function.__name__] = time.perf_counter() - start
        return result

    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        timed(simstudy.draw, "C.2", n_train=subjects).loc[:, :"x20"].to_csv(f"{folder}/cohort.csv")
        table = timed(simstudy.read_table, f"{folder}/cohort.csv").iloc[:, 1:]
        fit = timed(simstudy.fit, table, unpenalized=["x1"])
        timed(simstudy.write_report, fit, f"{folder}/fit")
        model = timed(simstudy.load_model, f"{folder}/fit")
        timed(model.predict, table, horizon=10)
        timed(model.standardize, table, "x1", levels=[0, 1], horizon=10)
        timed(simstudy.validate, fit, horizon=10)
        timed(simstudy.bootstrap, fit, 20, n_jobs=1)
        timed(simstudy.compare, fit, simstudy.fit(table, penalty="none"))
    return seconds


if __name__ == "__main__":
    for line in sys.stdin:
        name, *arguments = json.loads(line)
        print(json.dumps(globals()[name](*arguments)), flush=True)
