"""The stored results joined with the truth: what every measure starts from."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from simstudy.cohort.outcome import TRANSITIONS
from simstudy.report.naming import arrange
from simstudy.study.results import Results

FIT = ["cell", "replicate"]
EFFECT = ["cell", "transition", "covariate"]


@dataclass(frozen=True, eq=False)
class Records:
    """Failed fits have no values, so they are in none of these; unconverged fits are in all."""

    cells: pd.DataFrame
    """Indexed by cell; see `arrange`."""
    fits: pd.DataFrame
    """cell, replicate, msep, cpu_seconds."""
    effects: pd.DataFrame
    """cell, transition, covariate, true_effect, and the cell's number of `fits`."""
    selected: pd.DataFrame
    """The stored coefficients with true_effect, and `misses`: the fit lacks a true covariate."""
    rates: pd.DataFrame
    """cell, replicate, transition, tpr, fpr."""


def join_truth(results: Results) -> Records:
    cells = arrange(results)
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


def _true_effects(results: Results, cells: pd.DataFrame) -> pd.DataFrame:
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
        tpr=found["true"] / rates["true"].where(rates["true"] > 0),
        fpr=found["false"] / rates["false"].where(rates["false"] > 0),
    )
