"""What a frailty, missed diagnoses and effects that change cost, and what a fit's checks do."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import pandas as pd

import simstudy
from experiments.benchmark.timing import CHECKOUT, SEED, in_r, timed
from simstudy.cohort.import_settings import ImportSettings
from simstudy.errors import DataWarning
from simstudy.methods.built_in import RegIdmIct
from simstudy.methods.contract import TrainingSample
from simstudy.model import problems
from simstudy.model.baselines import MSpline, Piecewise
from simstudy.model.refit import Estimate, refit
from simstudy.model.variants import Family
from simstudy.simulate.design import draw_cohort, paper_design

REPLICATES = range(1, 4)
SENSITIVITY = 0.7
# Each variant's settings, and the departure that calls for it.
VARIANTS: dict[str, tuple[dict[str, Any], dict[str, float]]] = {
    "frailty": ({"frailty": True}, {"frailty": 0.5}),
    "sensitivity": ({"sensitivity": 0.8}, {"sensitivity": 0.8}),
    "varying, 3 effects": ({"varying": {"on01": [1, 2, 3], "cuts": [9]}}, {"late_effect": 0.5}),
    "varying, all 150": ({"varying": {"all": "all", "cuts": [9]}}, {"late_effect": 0.5}),
}


def searches() -> Iterator[str]:
    """The default search of B.1 under each variant's own departure, with and without it."""

    def seconds(sample: TrainingSample, **settings: Any) -> float:
        method = RegIdmIct(**settings)
        return timed(lambda: method.choose(method.problem(sample)))[0]

    for name, (settings, departure) in VARIANTS.items():
        design = paper_design("B.1", seed=SEED, scenario=departure)
        pairs = []
        for cohort in (draw_cohort(design, replicate) for replicate in REPLICATES):
            parts = cohort.observed, cohort.covariates, MSpline(), np.random.default_rng(SEED)
            sample = TrainingSample(*parts, visits=cohort.visits)
            pairs.append((seconds(sample), seconds(sample, **settings)))
        plain, variant = map(median, zip(*pairs, strict=True))
        yield f"{name}: {variant:.2f} s against {plain:.2f} s, {variant / plain:.1f} times as long"


def against_msm() -> Iterator[str]:
    """700 subjects whose visits miss 3 illnesses in 10: estimates and standard errors."""
    table = pd.read_csv(CHECKOUT / "tests" / "data" / "missed.csv")
    sample = ImportSettings().changed(layout="visits").read(table)
    constant, family = Piecewise((0, table["time"].max())), Family(sensitivity=SENSITIVITY)

    def model() -> Estimate:
        return refit(problems.build(sample, constant, family=family))

    def analysis() -> simstudy.Fit:
        settings = {"baseline": "piecewise", "knots": 2, "sensitivity": SENSITIVITY}
        with warnings.catch_warnings(action="ignore", category=DataWarning):  # of a poor baseline
            return simstudy.fit(table, layout="visits", penalty="none", **settings)

    (alone, estimate), (whole, found) = timed(model, repeats=9), timed(analysis, repeats=9)
    yield f"the model: {alone:.3f} s, log-likelihood {estimate.loglik:.4f}"
    yield f"simstudy.fit, which also reads and checks: {whole:.3f} s, {found.loglik:.4f}"
    if (result := in_r(Path(__file__).with_suffix(".R"), table, [SENSITIVITY])) is None:
        yield "skipped msm: not installed"
        return
    seconds, (loglik, *coefficients) = result
    error = np.abs(np.ravel(estimate.coefficients) - coefficients).max()
    yield (
        f"msm: {seconds:.1f} s ({seconds / alone:.0f} and {seconds / whole:.0f} times as long), "
        f"{loglik:.4f}, coefficients within {error:.0e}"
    )
