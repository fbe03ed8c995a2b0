"""Sections on large cohorts: time, memory, and whether the search's shortcuts change the answer."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from experiments.benchmark.biobank_cohort import STRUCTURES, biobank
from experiments.benchmark.timing import CHECKOUT, in_r, timed
from simstudy.cohort.outcome import Outcome
from simstudy.methods.estimator import Estimator
from simstudy.model import problems
from simstudy.model.baselines import MSpline
from simstudy.model.search.paths import Search
from simstudy.model.search.selection import select

SMALL, LARGE = (20_000, 900), (50_000, 3000)
DESIGNS = {
    "the usual effects": {},
    "half the effects": {"size": 0.5},
    "correlation 0.9": {"correlation": 0.9},
}


def size(checkouts: list[Path]) -> Iterator[str]:
    """`simstudy.fit` on all cores."""
    for shape, checkout in product((SMALL, LARGE), checkouts):
        yield f"{checkout.name}, {_measured(checkout, *shape)}"


def structures(checkouts: list[Path]) -> Iterator[str]:
    """The same for covariates of each structure. Nothing was tuned on markers or on weak."""
    for structure, checkout in product(STRUCTURES, checkouts):
        yield f"{checkout.name}, {_measured(checkout, *SMALL, structure=structure)}"
    for checkout in checkouts:
        yield f"{checkout.name}, {_measured(checkout, *SMALL, penalty='lasso', criterion='cv')}"


def tall() -> Iterator[str]:
    """Many subjects, and many rows of visits."""
    for subjects in (50_000, 500_000):
        yield _measured(CHECKOUT, subjects, 200)
        yield _measured(CHECKOUT, subjects * 12 // 10, 20, layout="visits")


def files() -> Iterator[str]:
    """`simstudy.fit` of a file, reading included."""
    for shape, form in product((LARGE, (500_000, 200)), ("parquet", "csv")):
        yield _measured(CHECKOUT, *shape, form=form)


def others() -> Iterator[str]:
    """Model averaging and cross-validation, and a Cox path beside glmnet's."""
    for shape in (SMALL, LARGE):
        yield _measured(CHECKOUT, *shape, method="averaged_idm_ict")
        yield _measured(CHECKOUT, *shape, penalty="lasso", criterion="cv")
    table = biobank(*SMALL)
    outcome, z = _arrays(table)
    seconds, found = timed(lambda: select(problems.cox(outcome, [z] * 2), Search(mixes=[1])))
    yield f"Cox lasso, both paths and their choice by BIC: {seconds:.1f} CPU-seconds"
    time, ill, _ = problems.imputed_times(outcome, 3.0)
    cohort = table.iloc[:, : SMALL[1]].assign(time=time + 1, status=1 * ill)
    lam = found.lambdas[0] / len(z)
    if theirs := in_r(Path(__file__).with_name("biobank.R"), cohort.round(5), [lam]):
        gap = np.abs(theirs[1] - found.coefficients[0]).max()
        yield f"glmnet, one path of 20 lambdas: {theirs[0]:.1f} CPU-seconds; off by {gap:.1g}"


def agreement() -> Iterator[str]:
    """The default search against the exhaustive one, with 10,000 subjects and 250 covariates."""
    yield from _agreement(Estimator(), 10_000, 10)


def agreement_under_cv() -> Iterator[str]:
    """The same for the cross-validated lasso, with 4,000 subjects."""
    yield from _agreement(Estimator("lasso", criterion="cv"), 4000, 2)


def _agreement(estimator: Estimator, subjects: int, cohorts: int) -> Iterator[str]:
    for number, (name, changes) in enumerate(DESIGNS.items(), 1):
        seeds = range(100 * number, 100 * number + cohorts)
        tasks = (delayed(_compared)(estimator, subjects, seed, changes) for seed in seeds)
        rows = pd.DataFrame(Parallel(n_jobs=-1)(tasks))
        yield f"{name}: the same set in {rows['same'].sum()} of {len(rows)}"
        for row in rows[~rows["same"]].itertuples():
            yield f"  seed {row.seed}: score {row.excess:+.2f} from the exhaustive winner's"


def _compared(
    estimator: Estimator, subjects: int, seed: int, changes: dict[str, float]
) -> dict[str, float]:
    outcome, z = _arrays(biobank(subjects, 250, seed, **changes))
    problem = problems.illness_death(outcome, [z] * 3, MSpline((0, 7.5, 15)))
    ours, every = estimator.choose(problem), replace(estimator, exhaustive=True).choose(problem)
    same = np.array_equal(ours.selected, every.selected)
    return {"seed": seed, "same": same, "excess": ours.score - every.score}


def _arrays(table: pd.DataFrame) -> tuple[Outcome, np.ndarray]:
    times = table[["left", "right", "ill", "time", "dead"]].to_numpy().T
    return Outcome(0 * times[0], *times), table.iloc[:, :-5].to_numpy()


def _measured(checkout: Path, subjects: int, count: int, **settings: str) -> str:
    probe = [sys.executable, "-P", str(Path(__file__).with_name("biobank_probe.py"))]
    request = json.dumps([subjects, count, settings])
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    ran = subprocess.run([*probe, request], env=environment, stdout=subprocess.PIPE, check=True)
    return f"{subjects:,} x {count:,} {settings or ''}: {ran.stdout.decode().strip()}"
