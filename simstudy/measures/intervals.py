"""Whether 95% intervals hold after selection."""

from collections.abc import Iterator
from itertools import product

import numpy as np
import pandas as pd

from simstudy.measures.montecarlo import (
    clustered_mean,
    clustered_median,
    ratio_and_mcse,
)
from simstudy.measures.records import Records, covers

_KEYS = ["cell", "transition", "covariates", "fits"]
_COUNTS = ["n", "intervals", "no_interval", "unbounded"]
_MEASURES = ["coverage", "mean_width", "median_width", "power", "overall_power"]


def intervals_after_selection(records: Records) -> pd.DataFrame:
    """Coverage of the true effect, width and power among the selected covariates.

    A row for each cell that gives intervals and each `transition` (or "all"), kind of `covariates`
    ("all", "true", "false") and kind of `fits` ("all", "complete", "missing" a true covariate).
    Coverage is NaN in a row that has an interval without an estimand.
    """
    true = records.effects[records.effects["true_effect"] != 0]
    sought = true.groupby(["cell", "transition"]).size()
    replicates = {cell: fits.to_numpy() for cell, fits in records.fits.groupby("cell")["replicate"]}
    rows = []
    for cell, selected in records.selected.assign(covers=covers).groupby("cell"):
        if selected["lower"].notna().any():
            modelled = sorted(records.cells.at[cell, "transitions"])
            counts = {name: sought.get((cell, name), 0) for name in modelled}
            rows += [(cell, *row) for row in _cell_rows(selected, replicates[cell], counts)]
    values = [name + suffix for name in _MEASURES for suffix in ("", "_mcse")]
    kinds = dict.fromkeys(_KEYS, str) | dict.fromkeys(_COUNTS, int) | dict.fromkeys(values, float)
    return pd.DataFrame(rows, columns=list(kinds)).astype(kinds)


def _cell_rows(
    selected: pd.DataFrame, replicates: np.ndarray, sought: dict[str, int]
) -> Iterator[tuple]:
    """One cell's rows of the table. `sought` counts each transition's true covariates."""
    replicate, truth, lower, upper, misses, covered = (
        selected[name].to_numpy()
        for name in ("replicate", "true_effect", "lower", "upper", "misses", "covers")
    )
    given = ~np.isnan(lower) & ~np.isnan(upper)
    width = (selected["upper"] - selected["lower"]).to_numpy()
    rejects = (lower > 0) | (upper < 0)
    everything = np.ones(len(selected), bool)
    transitions = {"all": everything}
    transitions |= {name: (selected["transition"] == name).to_numpy() for name in sought}
    covariates = {"all": everything, "true": truth != 0, "false": truth == 0}
    fits = {"all": everything, "complete": ~misses, "missing": misses}
    for transition, kind, fit in product(transitions, covariates, fits):
        chosen = transitions[transition] & covariates[kind] & fits[fit]
        used = chosen & given
        cluster = replicate[used]
        overall = (np.nan, np.nan)
        if (kind, fit) == ("true", "all"):
            found = np.bincount(replicate[used & rejects], minlength=replicates.max() + 1)
            wanted = np.full(len(replicates), sought.get(transition, sum(sought.values())), float)
            overall = ratio_and_mcse(found[replicates].astype(float), wanted)
        yield (
            *(transition, kind, fit, np.count_nonzero(np.bincount(cluster))),
            *(used.sum(), (chosen & ~given).sum(), np.isinf(width[used]).sum()),
            *clustered_mean(covered[used], cluster),
            *clustered_mean(width[used], cluster),
            *clustered_median(width[used], cluster),
            *clustered_mean(rejects[used], cluster),
            *overall,
        )
