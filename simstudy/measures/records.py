"""The stored results joined with the truth: what every summary over replicates starts from."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from simstudy.arrays import Floats
from simstudy.cohort.outcome import TRANSITIONS

FIT = ["cell", "replicate"]
EFFECT = ["cell", "transition", "covariate"]
RATES = ("tpr", "fpr", "fdr", "exact")


class Stored(Protocol):
    """What the measures read of a study's `Results`, which describes each of these."""

    @property
    def designs(self) -> Mapping[str, Any]: ...
    @property
    def fits(self) -> pd.DataFrame: ...
    @property
    def coefficients(self) -> pd.DataFrame: ...
    @property
    def events(self) -> pd.DataFrame: ...


@dataclass(frozen=True, eq=False)
class Records:
    """Failed fits have no values, so they are in none of these; unconverged fits are in all."""

    cells: pd.DataFrame
    """Indexed by cell: design, transitions and, to compare methods, condition, method, series."""
    fits: pd.DataFrame
    """cell, replicate, msep, cpu_seconds."""
    effects: pd.DataFrame
    """cell, transition, covariate, true_effect, and the cell's number of `fits`. The effect is NaN
    if the covariate acts but no one number is its effect, as when that changes with time."""
    selected: pd.DataFrame
    """The stored coefficients with true_effect, and `misses`: the fit lacks a true covariate."""
    rates: pd.DataFrame
    """cell, replicate, transition, true_positives, false_positives and the `RATES`."""


def join_records(results: Stored, cells: pd.DataFrame) -> Records:
    """`cells` is the results' own table indexed by cell, in any order."""
    fits = results.fits.loc[results.fits["status"] != "failed", [*FIT, "msep", "cpu_seconds"]]
    fits = fits.astype({"cell": str, "replicate": int, "msep": float, "cpu_seconds": float})
    effects = _true_effects(results, cells)
    effects["fits"] = effects["cell"].map(fits["cell"].value_counts()).fillna(0).astype(int)
    kinds = {"cell": str, "replicate": int, "transition": str, "covariate": int}
    kinds |= dict.fromkeys(["estimate", "se", "lower", "upper"], float)
    selected = results.coefficients[list(kinds)].astype(kinds)
    selected = selected.merge(effects[[*EFFECT, "true_effect"]], on=EFFECT)
    rates = _rates(fits, effects, selected)
    misses = (rates["tpr"] < 1).groupby([rates["cell"], rates["replicate"]]).any()
    selected = selected.merge(misses.rename("misses").reset_index(), on=FIT)
    return Records(cells, fits, effects, selected, rates)


def fit_rates(
    true_positives: ArrayLike, false_positives: ArrayLike, true: ArrayLike, false: ArrayLike
) -> dict[str, Floats]:
    """The `RATES` of fits, on a transition with `true` covariates that act and `false` others.

    tpr = TP / true, fpr = FP / false, fdr = FP / max(TP + FP, 1), exact = [TP = true and FP = 0].
    """
    tp, fp, true, false = (
        np.asarray(count, float) for count in (true_positives, false_positives, true, false)
    )
    return {
        "tpr": tp / np.where(true > 0, true, np.nan),
        "fpr": fp / np.where(false > 0, false, np.nan),
        "fdr": fp / np.maximum(tp + fp, 1),
        "exact": ((tp == true) & (fp == 0)).astype(float),
    }


def covers(selected: pd.DataFrame) -> pd.Series:
    """1 where an interval holds the true effect, 0 where it misses, NaN if either is lacking."""
    lower, truth, upper = (selected[name] for name in ("lower", "true_effect", "upper"))
    known = lower.notna() & truth.notna() & upper.notna()
    return ((lower <= truth) & (truth <= upper)).astype(float).where(known)


def _true_effects(results: Stored, cells: pd.DataFrame) -> pd.DataFrame:
    truth = {key: design.effects for key, design in results.designs.items()}
    rows = [
        (cell, transition, covariate, effect)
        for cell, design, modelled in cells[["design", "transitions"]].itertuples()
        for transition in TRANSITIONS
        if transition in modelled
        for covariate, effect in enumerate(np.asarray(truth[design][transition]).tolist(), 1)
    ]
    kinds = {"cell": str, "transition": str, "covariate": int, "true_effect": float}
    return pd.DataFrame(rows, columns=list(kinds)).astype(kinds)


def _rates(fits: pd.DataFrame, effects: pd.DataFrame, selected: pd.DataFrame) -> pd.DataFrame:
    def count(table: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
        true = table["true_effect"] != 0
        return table[keys].assign(true=true, false=~true).groupby(keys).sum().reset_index()

    keys = [*FIT, "transition"]
    rates = fits[FIT].merge(count(effects, ["cell", "transition"]), on="cell")
    found = rates[keys].merge(count(selected, keys), on=keys, how="left").fillna(0)
    return rates[keys].assign(
        true_positives=found["true"],
        false_positives=found["false"],
        **fit_rates(found["true"], found["false"], rates["true"], rates["false"]),
    )
