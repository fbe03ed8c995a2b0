"""A study's stored results, as tables."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from simstudy.simulate.design import Design


@dataclass(frozen=True, eq=False)
class Results:
    """A cell is one design, baseline and method with its settings. Replicates count from 1.

    cells: cell, design, scenario, method, label, transitions, requested, and a column for each
        name in `swept`, which is None where the setting is not the cell's (another method's).
    swept: the settings that vary, spelled as on the command line.
    design_swept: those of them that change the data.
    designs: by design id. Cells with one design saw the same data in a replicate.
    settings: by cell id, its `baseline` (name, knots) and `method` (name, label, target, settings).
    fits: cell, replicate, status ("ok", "not_converged", "failed"), message, msep, cpu_seconds.
    coefficients: cell, replicate, transition, covariate (from 1), estimate, se, lower, upper,
        for the selected covariates only.
    events: design, replicate and the training sample's event counts.
    """

    cells: pd.DataFrame
    swept: list[str]
    design_swept: list[str]
    designs: dict[str, Design]
    settings: dict[str, dict[str, Any]]
    fits: pd.DataFrame
    coefficients: pd.DataFrame
    events: pd.DataFrame
    manifest: dict[str, Any]
