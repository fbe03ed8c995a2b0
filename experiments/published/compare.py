"""Set the solver beside HIDeM, one penalized fit at a time.

    cd experiments && python -m published.compare

Each row of the table names a sample and a penalty. Where its `hidem_` columns are empty, an
installed HIDeM fills them in, which takes up to minutes a row. The others are computed anew.
"""

import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

from published.methods import PublishedIdmIct, PublishedIdmTt, PublishedPhm
from simstudy.cohort.outcome import Outcome
from simstudy.methods.contract import TrainingSample
from simstudy.model.baselines import MSpline
from simstudy.model.problems import Problem, imputed_times
from simstudy.model.search.paths import Search
from simstudy.model.search.selection import select_at
from simstudy.simulate.design import draw_cohort, paper_design
from simstudy.writing import write_atomically

TABLE = Path(__file__).parents[2] / "results" / "as-published" / "comparison" / "hidem.csv"
METHODS = {"idm_ict": PublishedIdmIct, "idm_tt": PublishedIdmTt, "phm": PublishedPhm}
LAMBDAS = ("lambda_01", "lambda_02", "lambda_12")  # empty for a transition without covariates
EMPTYING = 1e6  # a lambda that selects nothing

Pair = dict[str, Any]


def pairs() -> list[Pair]:
    """The table's rows."""
    return pd.read_csv(TABLE).replace({np.nan: None}).to_dict("records")


def posed(pair: Pair) -> tuple[PublishedIdmIct, Problem, Outcome]:
    """The method, its problem with the knots that HIDeM places, and the times that HIDeM gets."""
    cohort = draw_cohort(paper_design(pair["scenario"]), pair["replicate"])
    method = METHODS[pair["method"]](start=pair["start"])
    seen = cohort.true if isinstance(method, PublishedIdmTt) else cohort.observed
    if isinstance(method, PublishedPhm):
        time, ill, died = imputed_times(seen, method.window)
        seen = Outcome(seen.entry, time, time, ill, time, died)
    splines, rng = MSpline((0, seen.time.max() / 2, seen.time.max())), np.random.default_rng(0)
    sample = TrainingSample(cohort.observed, cohort.covariates, splines, rng, cohort.true)
    return method, method.problem(sample), seen


def by_hidem(pair: Pair) -> Pair:
    """Its iterations, convergence, objective, and the numbers of its selected coefficients."""
    _, problem, seen = posed(pair)
    standardized = (problem.covariates[0] - problem.centers[0]) / problem.scales[0]
    data = pd.DataFrame(vars(seen)).astype(float).join(pd.DataFrame(standardized).add_prefix("x"))
    arguments = [str(pair[key] or "NA") for key in ("start", "mix", *LAMBDAS)]
    with TemporaryDirectory() as folder:
        data.to_csv(Path(folder, "data.csv"), index=False)
        script = str(Path(__file__).with_name("hidem.R").resolve())
        subprocess.run(["Rscript", script, *arguments], cwd=folder, check=True)
        return pd.read_csv(Path(folder, "result.csv")).add_prefix("hidem_").to_dict("records")[0]


def by_us(pair: Pair) -> Pair:
    """The stalling solver's fit, how many of its selections differ, and the optimum's fit."""
    method, problem, _ = posed(pair)
    lambdas = [pair[key] for key in LAMBDAS[: len(problem.scales)]]
    stop = method.fits(problem)(pair["mix"], lambdas).stop
    selected = set(np.flatnonzero(np.concatenate([p.beta for p in stop.positions])) + 1)
    optimum = select_at(problem, Search(), pair["mix"], [lam or EMPTYING for lam in lambdas])
    return {
        "iterations": stop.iterations,
        "converged": stop.converged,
        "stalled": stop.stalled,
        "objective": round(stop.objective, 4),
        "size": len(selected),
        "differing": len(selected ^ set(map(int, pair["hidem_selected"].split()))),
        "optimum_objective": round(optimum.objective, 4),
        "optimum_size": sum(map(np.count_nonzero, optimum.selected)),
    }


def main() -> None:
    """Complete the table, and print it."""
    rows = [pair if pair["hidem_objective"] else pair | by_hidem(pair) for pair in pairs()]
    table = pd.DataFrame([row | by_us(row) for row in rows]).convert_dtypes()
    write_atomically(TABLE, table.to_csv(index=False, lineterminator="\n").encode())
    print(table.drop(columns="hidem_selected").to_string(index=False))


if __name__ == "__main__":
    main()
