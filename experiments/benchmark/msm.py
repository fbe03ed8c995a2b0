"""An unpenalized fit of a table with a row a visit, beside msm's if that is installed."""

import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.benchmark.timing import in_r, timed
from experiments.benchmark.visits import END, Visits, draw_visits
from simstudy.analysis.fitting import Fit, fit
from simstudy.cohort.rows import DataWarning

HEALTHY, ILL, DEAD, NOT_EXAMINED = 1, 2, 3, 99


def against_msm() -> Iterator[str]:
    """700 subjects with 4 changing covariates a transition, from the table to standard errors."""
    table = _table(draw_visits(700, 6, 4))

    def ours(knots: list[float]) -> Fit:
        with warnings.catch_warnings(action="ignore", category=DataWarning):  # of a poor baseline
            return fit(table, layout="visits", baseline="piecewise", knots=knots, penalty="none")

    for name, changes in (("constant", []), ("changes at 4 and 8", [4.0, 8.0])):
        seconds, found = timed(ours, [0.0, *changes, END], repeats=9)
        yield f"{name}, {len(table):,} rows: {seconds:.3f} s, log-likelihood {found.loglik:.4f}"
        if (result := in_r(Path(__file__).with_suffix(".R"), table, changes)) is None:
            yield "skipped msm: not installed"
            continue
        theirs, (loglik, *coefficients) = result
        error = np.abs(np.ravel(found.analyses[0].estimate.coefficients) - coefficients).max()
        yield (
            f"msm: {theirs:.1f} s ({theirs / seconds:.0f} times as long), "
            f"log-likelihood {loglik:.4f}, coefficients within {error:.0e}"
        )


def _table(cohort: Visits) -> pd.DataFrame:
    """msm's long format: a row for the start of each period, and one for the end of follow-up."""
    outcome, periods, z = cohort
    subject = np.concatenate([periods.subject, np.arange(len(outcome))])
    time = np.concatenate([periods.start, outcome.time])
    known = outcome.take(subject)
    state = np.select(
        [known.dead & (time == known.time), time <= known.left, known.ill & (time >= known.right)],
        [DEAD, HEALTHY, ILL],
        NOT_EXAMINED,
    )
    covariates = {f"x{j + 1}": column for j, column in enumerate(np.vstack([z, z[periods.last]]).T)}
    table = pd.DataFrame({"id": subject + 1, "time": time, "state": state, **covariates})
    return table.sort_values(["id", "time"], ignore_index=True)
