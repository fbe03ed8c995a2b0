"""An unpenalized fit of a table with a row a visit, beside msm's if that is installed."""

import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from experiments.benchmark.timing import in_r, timed
from experiments.benchmark.visits import END, draw_visits, long_table
from simstudy.cohort_fit.fitting import fit
from simstudy.cohort_fit.result import Fit
from simstudy.errors import DataWarning
from simstudy.model import problems
from simstudy.model.baselines import Piecewise
from simstudy.model.refit import Estimate, refit


def against_msm() -> Iterator[str]:
    """700 subjects with 4 changing covariates a transition: estimates and standard errors."""
    outcome, periods, z = cohort = draw_visits(700, 6, 4)
    table = long_table(cohort)

    def model(knots: tuple[float, ...]) -> Estimate:
        return refit(problems.illness_death(outcome, [z] * 3, Piecewise(knots), periods=periods))

    def analysis(knots: tuple[float, ...]) -> Fit:
        with warnings.catch_warnings(action="ignore", category=DataWarning):  # of a poor baseline
            return fit(table, layout="visits", baseline="piecewise", knots=knots, penalty="none")

    for knots in ((0, END), (0, 4, 8, END)):
        alone, estimate = timed(model, knots, repeats=9)
        whole, found = timed(analysis, knots, repeats=9)
        yield f"knots {knots}, {len(table):,} rows"
        yield f"  the model: {alone:.3f} s, log-likelihood {estimate.loglik:.4f}"
        yield f"  simstudy.fit, which also reads and checks: {whole:.3f} s, {found.loglik:.4f}"
        if (result := in_r(Path(__file__).with_suffix(".R"), table, list(knots[1:-1]))) is None:
            yield "  skipped msm: not installed"
            continue
        seconds, (loglik, *coefficients) = result
        error = np.abs(np.ravel(estimate.coefficients) - coefficients).max()
        yield (
            f"  msm: {seconds:.1f} s ({seconds / alone:.0f} and {seconds / whole:.0f} times as "
            f"long), {loglik:.4f}, coefficients within {error:.0e}"
        )
