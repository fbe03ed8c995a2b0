"""How often each covariate is selected in bootstrap samples, at the chosen penalty."""

import os
import threading
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from itertools import starmap

import numpy as np
import pandas as pd
import psutil
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

from simstudy.arrays import Bools, Ints
from simstudy.cohort.outcome import TRANSITIONS
from simstudy.cohort_fit.analysis import Analysis, estimation
from simstudy.cohort_fit.result import Fit
from simstudy.errors import DataWarning, InputError
from simstudy.methods.built_in import RegIdmIct
from simstudy.methods.estimator import Estimator
from simstudy.model.compiled import usable_cores
from simstudy.model.problems import Problem
from simstudy.model.search.criteria import Bic
from simstudy.model.search.selection import Selection, select_at
from simstudy.progress import progress_bar
from simstudy.settings import SEED, checked, whole

MOST_SAMPLES = 100_000
SAMPLES_A_TASK = 20


def check_bootstrap(penalty: str, samples: int, seed: int, n_jobs: int) -> None:
    """Refuse settings with which `bootstrap` cannot run, so that no fit is made in vain."""
    checked(whole(1, MOST_SAMPLES), samples, "bootstrap")
    checked(SEED, seed, "seed")
    count_cores(n_jobs)
    if penalty in ("none", "ridge"):
        raise InputError(f"penalty={penalty} selects nothing, so there is nothing to bootstrap.")


def count_cores(n_jobs: int) -> int:
    """How many cores `n_jobs` stands for."""
    if n_jobs == -1:
        return usable_cores()
    return checked(whole(1, 1024), n_jobs, "n_jobs (or -1 for all cores)")


def bootstrap(
    fit: Fit,
    samples: int = 500,
    *,
    seed: int = 1,
    n_jobs: int = -1,
    progress: Callable[[int], object] | bool | None = True,
) -> pd.DataFrame:
    """How often each covariate is selected in bootstrap samples, at the fit's penalty.

    Subjects or their clusters are drawn whole, with all visits. Failed samples are not redrawn.

    Args:
        fit: The result of `fit`.
        samples: The number of bootstrap samples.
        seed: Each sample depends only on this and on its own number.
        n_jobs: The number of processes; -1 for all cores.
        progress: True shows a bar. A function is called with the number of samples done.

    Returns:
        A row a method, transition and covariate: the `frequency` of selection among the `n`
        samples that could be fitted, and how many `failed`.

    Examples:
        >>> import simstudy
        >>> cohort = simstudy.draw("B.1", n_train=400)
        >>> penalty = {"name": "lasso", "lambdas": 10}
        >>> fit = simstudy.fit(cohort, covariates=["x1", "x2"], penalty=penalty)
        >>> simstudy.bootstrap(fit, 5, n_jobs=1, progress=False)["n"].tolist()
        [5, 5, 5, 5, 5, 5]
    """
    check_bootstrap(fit.analyses[0].estimator.penalty_family.name, samples, seed, n_jobs)
    samples, seed, n_jobs = int(samples), int(seed), int(n_jobs)
    tasks = [range(samples)[at : at + SAMPLES_A_TASK] for at in range(0, samples, SAMPLES_A_TASK)]
    workers = min(count_cores(n_jobs), len(tasks))
    run = Parallel(
        workers,
        return_as="generator",
        max_nbytes=None,
        initializer=_end_with,
        initargs=(os.getpid(),),
    )
    draws: list[list[Bools | None]] = []
    with progress_bar("bootstrap samples") as bar:
        show = (lambda done: bar(done, samples)) if progress is True else progress
        if progress is True:
            bar(0, samples)
        for done in run(delayed(_run)(fit.analyses, seed, task) for task in tasks):
            draws += done
            if show:
                show(len(draws))
    by_analysis = zip(fit.analyses, zip(*draws, strict=True), strict=True)
    table = pd.concat(list(starmap(_frequencies, by_analysis)), ignore_index=True)
    for note in failure_notes(table):
        warnings.warn(note, DataWarning, stacklevel=2)
    return table


def failure_notes(stability: pd.DataFrame) -> list[str]:
    """A sentence for each method of which some bootstrap samples failed."""
    return [
        f"{row.method}: {row.failed} of {row.n + row.failed} bootstrap samples failed or did not "
        "converge. Frequencies are among the others."
        for row in stability.drop_duplicates("method").itertuples()
        if row.failed
    ]


def _end_with(pid: int) -> None:
    """Have this worker end when that process does. A killed process cannot end its workers."""

    def watch() -> None:
        with suppress(psutil.Error):
            parent = psutil.Process(pid)
            while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.25)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _run(analyses: tuple[Analysis, ...], seed: int, numbers: range) -> list[list[Bools | None]]:
    sampling = analyses[0].problem.cohort.sampling
    rows = [sampling.resampled(np.random.default_rng([seed, n])) for n in numbers]
    with threadpool_limits(1):
        return [[_selected(analysis, drawn) for analysis in analyses] for drawn in rows]


def _selected(analysis: Analysis, rows: Ints) -> Bools | None:
    """None if the fit fails. The full sample's solution is the start."""
    chosen, estimator = analysis.selection, analysis.estimator

    def choose(problem: Problem) -> Selection:
        assert chosen is not None
        search = replace(estimator.search(), criterion=Bic())  # there is nothing left to choose
        return select_at(
            estimator.weighted(problem), search, chosen.mix, chosen.lambdas, start=chosen
        )

    try:
        problem = analysis.problem.take(rows)
        if chosen is None or _has_own_steps(estimator):
            selection, estimate, *_ = estimation(estimator, problem, np.random.default_rng(rows))
            masks = estimate.chosen
            converged = estimate.converged and (selection is None or selection.converged)
        elif analysis.relax and estimator.relaxation:
            estimate = estimator.relaxation(problem, selection := choose(problem))
            masks, converged = estimate.selected, selection.converged and estimate.converged
        else:
            selection = choose(problem)
            masks, converged = selection.selected, selection.converged
    except (ArithmeticError, np.linalg.LinAlgError, InputError):
        return None
    return np.concatenate(masks) if converged else None


def _has_own_steps(estimator: Estimator) -> bool:
    """Whether a subclass replaces a step. No penalty stands for that, so it is run again whole."""
    steps = ("choose", "estimate", "analyse")
    return any(
        getattr(type(estimator), s, None) not in (getattr(RegIdmIct, s), None) for s in steps
    )


def _frequencies(analysis: Analysis, draws: tuple[Bools | None, ...]) -> pd.DataFrame:
    keys = [
        (name, t) for name, terms in zip(TRANSITIONS, analysis.terms, strict=False) for t in terms
    ]
    good = [mask for mask in draws if mask is not None]
    table = pd.DataFrame(keys, columns=["transition", "covariate"])
    table.insert(0, "method", analysis.label)
    frequency = np.mean(good, axis=0) if good else np.nan
    return table.assign(frequency=frequency, n=len(good), failed=len(draws) - len(good))
