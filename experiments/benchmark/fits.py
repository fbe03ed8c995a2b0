"""Sections that time the model within this process."""

from collections.abc import Iterator
from itertools import product

import numpy as np
from joblib import Parallel, delayed

from experiments.benchmark.timing import PAPER_GRID, SEED, cohort, illness_death, timed
from simstudy.config.study import read_study
from simstudy.model.compiled import exp
from simstudy.model.search.paths import Search, equidistant
from simstudy.model.search.selection import select, select_at
from simstudy.model.solvers import ProximalNewton
from simstudy.simulate.design import PAPER_LABELS
from simstudy.study.replicate import Replicate, prepared
from simstudy.study.truths import FIRST_SAMPLES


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


def estimands() -> Iterator[str]:
    """What an estimand, a formula or automatic knots make of a fit of `idm_ict`, and of a truth."""
    designs = {
        "1,000 x 3": {"experiment": "exposure"},
        "20,000 x 50": {"scenario": "C", "covariates": "toeplitz", "n_train": 20_000},
    }
    cases = {
        **{
            name: {"estimands": name}
            for name in ("log_ratio", "risk_difference", "composite_ratio")
        },
        "formula": {"method.idm_ict.formula": "x1 + ."},
        "knots": {"baseline": "mspline", "baseline.knots": "auto"},
    }
    for (size, design), (name, case) in product(designs.items(), cases.items()):
        usual = {"methods": "idm_ict", "target.covariate": "x1", "seed": SEED}
        (cell,) = read_study(design | usual | case).cells
        replicate, (estimand,) = Replicate(cell.design, 1, msep=False), cell.estimands
        line = (
            f"{size}, {name}: {timed(replicate.attempt, cell, prepared(cell), repeats=5)[0]:.3f} s"
        )
        if estimand.stated_truth is None:
            line += f"; a first truth {timed(estimand.true_values, range(FIRST_SAMPLES))[0]:.2f} s"
        yield line


def accuracy() -> Iterator[str]:
    """The default against an exhaustive search to 1e-7 with three times the nodes."""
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
    strict = Search(grid=grid, solver=ProximalNewton(1e-7), exhaustive=True)
    tight = select(illness_death(sample, 3), strict)
    changed = int(np.not_equal(default.selected, tight.selected).sum())
    return changed, default.converged and tight.converged, abs(default.score - tight.score)
