"""Sections that time the model within this process."""

import tracemalloc
from collections.abc import Iterator
from itertools import product

import numpy as np
from joblib import Parallel, delayed

from experiments.benchmark.timing import PAPER_GRID, SEED, cohort, illness_death, timed
from simstudy.estimators.contract import Method, TrainingSample
from simstudy.model.baselines import MSpline, Weibull
from simstudy.model.exponential import exp
from simstudy.model.search import Search, select, select_at
from simstudy.model.solvers.newton import ProximalNewton
from simstudy.model.tuning import equidistant
from simstudy.simulate.draw import draw_cohort
from simstudy.simulate.presets import PAPER_LABELS, paper_design, read_conf
from simstudy.study.method_spec import MethodSpec


def replicate() -> Iterator[str]:
    """CPU-seconds to fit and predict, mean of 3 replicates in each of the six scenarios."""

    def run(method: Method, sample: TrainingSample) -> None:
        method(sample).predict(test.covariates, test.true.left)

    for baseline, grid in product((MSpline(), Weibull()), (PAPER_GRID, None)):
        seconds: dict[str, list[float]] = {name: [] for name in read_conf("run")["methods"]}
        for label, number in product(PAPER_LABELS, (1, 2, 3)):
            design, rng = paper_design(label, seed=SEED), np.random.default_rng(0)
            train, test = draw_cohort(design, number), draw_cohort(design, number, test=True)
            sample = TrainingSample(
                train.observed, train.covariates, baseline, rng, train.true, design.effects
            )
            for name, times in seconds.items():
                changes = {} if name == "oracle_idm_ict" else {"grid": grid}
                times.append(timed(run, MethodSpec.builtin(name, **changes).build(), sample)[0])
        means = {name: np.mean(times) for name, times in seconds.items()}
        parts = ", ".join(f"{name} {mean:.2f}" for name, mean in means.items())
        yield f"{type(baseline).__name__}, grid={grid}: {sum(means.values()):.2f} ({parts})"


def gradient() -> Iterator[str]:
    """One evaluation with 150 coefficients, beside its exponentials and products alone."""
    problem = illness_death(cohort())
    x = select_at(problem, Search(), 1.0, [1] * 3).parameters[0]
    point = problem.blocks[0].at(x).refined()
    block, n = point.regression, len(problem.outcome)
    histories = block.likelihood.n_histories
    exponents = np.linspace(-5, 0, histories + 3 * n)
    cumulative, intensity, at_end = (np.ones((5, m)) for m in (histories, histories - n, n))

    def floor() -> None:
        exp(exponents)
        for matrix in (*block.designs, *[cumulative] * 3, intensity, at_end, at_end):
            matrix @ (x[: len(matrix)] @ matrix)

    whole, least = timed(block.at, x, repeats=500)[0], timed(floor, repeats=500)[0]
    yield f"{histories} histories: {1e3 * whole:.2f} ms against {1e3 * least:.2f} ms"
    yield f"information matrix: {1e3 * timed(point.information, repeats=20)[0]:.1f} ms"


def subjects() -> Iterator[str]:
    """The full search on B.1 with ten times the subjects, mean of 3 samples."""

    def search(n: int, number: int) -> None:
        select(illness_death(cohort(replicate=number, n_train=n)))

    for n in (2000, 20_000):
        seconds = np.mean([timed(search, n, number)[0] for number in (1, 2, 3)])
        tracemalloc.start()
        search(n, 1)
        yield f"{n} subjects: {seconds:.2f} s, {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB"
        tracemalloc.stop()


def accuracy() -> Iterator[str]:
    """The default against a tolerance of 1e-7 with three times the nodes, on the paper's grid."""
    cases = list(product(PAPER_LABELS, range(1, 11)))
    differences = Parallel(n_jobs=-1)(delayed(_compare)(*case) for case in cases)
    changed, converged, errors = zip(*differences, strict=True)
    yield f"same covariates in {changed.count(0)} of {len(cases)} replicates"
    yield f"all fits converged in {sum(converged)}; largest difference in BIC {max(errors):.3f}"
    for case, (count, _, error) in zip(cases, differences, strict=True):
        if count:
            yield f"{case}: {count} covariates differ, and the BIC by {error:.3f}"


def _compare(label: str, number: int) -> tuple[int, bool, float]:
    sample, grid = cohort(label, number), equidistant(PAPER_GRID, 20)
    default = select(illness_death(sample), Search(grid=grid))
    tight = select(illness_death(sample, 3), Search(grid=grid, solver=ProximalNewton(1e-7)))
    changed = int(np.not_equal(default.selected, tight.selected).sum())
    return changed, default.converged and tight.converged, abs(default.bic - tight.bic)
