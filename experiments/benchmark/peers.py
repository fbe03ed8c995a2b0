"""Sections that run other software on the same data, if it is installed."""

from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.benchmark.timing import cohort, illness_death, in_r, timed
from simstudy.arrays import Floats
from simstudy.model import problems
from simstudy.model.search.paths import PathSolver, Search
from simstudy.model.search.selection import Selection, select_at
from simstudy.model.solvers import Hybrid, ProximalNewton

SCRIPT = Path(__file__).with_suffix(".R")
MIX, LAMBDAS = 1.0, [30.0, 30.0, 20.0]


def cold_fit() -> Iterator[str]:
    """One lasso fit of B.1 from default starting values: 2,000 subjects, 150 coefficients."""
    sample = cohort()
    dense = illness_death(sample, density=4).blocks[0]

    def objective(x: Floats) -> str:
        value = dense.at(x).refined().loglik - Search().penalize(dense, MIX, LAMBDAS).value(x)
        return f"objective {value:.3f}"

    def fit(search: Search) -> Selection:
        return select_at(illness_death(sample), search, MIX, LAMBDAS)

    for name, solver in (("default", ProximalNewton()), ("the paper's hybrid", Hybrid())):
        seconds, found = timed(fit, Search(solver=solver), repeats=9)
        yield f"{name}: {seconds:.3f} s, {objective(found.parameters[0])}"
    table = sample.to_frame()
    table.iloc[:, -50:] = dense.designs[0].T
    if (result := in_r(SCRIPT, table, ["HIDeM", *LAMBDAS])) is None:
        yield "skipped HIDeM: not installed"
    else:
        yield f"HIDeM: {result[0]:.1f} s, {objective(result[1])}"


def cox_path() -> Iterator[str]:
    """A Cox lasso path on B.2: 2,000 subjects, 50 covariates, 100 lambdas."""
    sample = cohort("B.2")
    time, ill, _ = problems.imputed_times(sample.observed, 3)
    outcome, z = sample.observed.take(time > 0), sample.covariates[time > 0]  # as glmnet needs
    time, ill, n = time[time > 0], ill[time > 0], len(outcome)
    z = (z - z.mean(axis=0)) / z.std(axis=0, ddof=1)
    block = problems.cox(outcome, [z] * 2).blocks[0]
    grid = np.abs(block.at(block.start).gradient).max() * np.geomspace(1, 0.01, 100)

    def ours(solver: ProximalNewton) -> Floats:
        search = Search(mixes=[1.0], grid=grid.tolist(), solver=solver)
        path = PathSolver(problems.cox(outcome, [z] * 2).blocks[0], search, n).paths()[1.0][0]
        return np.array([fit.x for fit in path])

    exact = ours(ProximalNewton(1e-9))

    def line(name: str, seconds: float, path: Floats) -> str:
        error = np.abs(path - exact[: len(path)]).max()
        return f"{name}: {1e3 * seconds:.1f} ms, {len(path)} lambdas, largest error {error:.0e}"

    yield line("simstudy", *timed(ours, ProximalNewton(), repeats=9))
    table = pd.DataFrame(np.column_stack([time, ill, z]))
    for threshold in (1e-7, 1e-10, 1e-12):
        if (result := in_r(SCRIPT, table, ["glmnet", threshold, *grid / n])) is None:
            yield "skipped glmnet: not installed"
            break
        yield line(f"glmnet, thresh={threshold:g}", result[0], result[1].reshape(-1, 50))
    if not find_spec("sksurv"):
        yield "skipped Coxnet: scikit-survival is not installed"
        return
    from sksurv.linear_model import CoxnetSurvivalAnalysis
    from sksurv.util import Surv

    for tolerance in (1e-7, 1e-10, 1e-12):
        model = CoxnetSurvivalAnalysis(alphas=grid / n, l1_ratio=1.0, tol=tolerance)
        seconds, _ = timed(model.fit, z, Surv.from_arrays(ill, time), repeats=9)
        yield line(f"Coxnet, tol={tolerance:g}", seconds, model.coef_.T)
