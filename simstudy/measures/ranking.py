"""Every measure of every cell side by side, and the method that is best at each, if any is."""

from itertools import permutations

import numpy as np
import pandas as pd

from simstudy.arrays import Bools, Ints
from simstudy.measures.montecarlo import t_quantile
from simstudy.measures.paired import ORACLE
from simstudy.measures.records import Records, covers, short_name
from simstudy.measures.tallies import Tally, fit_tallies

IDEALS = {
    **{"tpr": np.inf, "fpr": -np.inf, "fdr": -np.inf, "exact": np.inf},
    **{"relative_bias": 0.0, "coverage": 0.95, "cpu_seconds": -np.inf},
}
# A value further than this from its ideal is not marked as the best, however bad the others are.
_TOLERANCES = {"coverage": 0.025, "relative_bias": 0.1}
# A difference that is the same in every replicate has no MCSE. The sign test needs this many.
_FEWEST_ALIKE = 6


def performance(records: Records) -> pd.DataFrame:
    """cell, measure (such as "msep" or "tpr_01"), n, mean, mcse and `best`.

    Beside the measures of each fit, `relative_bias_01` is the mean of (estimate - effect) / effect
    over the selected true covariates of 0->1, and `coverage` is over all selected covariates.
    A method that is given the truth is a benchmark: it neither wins nor has to be beaten.
    """
    selected = records.selected.assign(covers=covers(records.selected))
    true = selected[(selected["transition"] == "0->1") & (selected["estimand"] != 0)]
    true = true.assign(error=true["estimate"] / true["estimand"] - 1)
    vague = records.effects.loc[records.effects["estimand"].isna(), "cell"]
    tallies = fit_tallies(records) | {
        ("relative_bias", "0->1"): Tally.of(records, true[np.isfinite(true["error"])], "error"),
        ("coverage", ""): Tally.of(records, selected[~selected["cell"].isin(vague)], "covers"),
    }
    cells = records.cells.reset_index()
    benchmarks = cells.get("_benchmark", cells["method"] == ORACLE)
    groups = cells[~benchmarks].groupby("condition").groups.values()
    rivals = np.array([pair for rows in groups for pair in permutations(rows, 2)], int)
    ours, theirs = rivals.reshape(-1, 2).T
    ideals = IDEALS | records.ideals
    parts = [
        cells[["cell"]].assign(
            measure=short_name(measure, transition),
            n=tally.n,
            mean=tally.mean,
            mcse=tally.mcse(),
            best=_best(tally, ideals[measure], ours, theirs) & _is_near(measure, tally),
        )
        for (measure, transition), tally in tallies.items()
    ]
    return pd.concat(parts, ignore_index=True)


def beats(a: Tally, b: Tally, ideal: float) -> Bools:
    """For paired rows, whether a's mean is nearer than b's to `ideal`, beyond Monte Carlo error.

    `ideal` is -inf if lower is better and inf if higher is. Otherwise b must lie clearly beyond
    both a and a's mirror image in `ideal`, so that being on opposite sides of it wins nothing.
    """
    if np.isinf(ideal):
        gaps = [(np.sign(ideal) * (a.mean - b.mean), a.mcse(b.influence))]
    else:
        side = np.sign(b.mean - ideal)
        gaps = [
            (side * (b.mean - a.mean), a.mcse(b.influence)),
            (side * (b.mean + a.mean - 2 * ideal), a.mcse(-b.influence)),
        ]
    clear = [
        (gap > t_quantile(a.n) * mcse) & ((mcse > 1e-9 * gap) | (a.n >= _FEWEST_ALIKE))
        for gap, mcse in gaps
    ]
    return np.all(clear, axis=0)


def _best(tally: Tally, ideal: float | None, ours: Ints, theirs: Ints) -> Bools:
    """For each cell, whether it beats all its rivals that have a value, and has at least one."""
    size, measured = len(tally.n), tally.n[theirs] > 0
    if ideal is None:
        return np.zeros(size, bool)
    ours, theirs = ours[measured], theirs[measured]
    wins = np.bincount(ours, beats(*tally.paired(ours, theirs), ideal), size)
    return (wins > 0) & (wins == np.bincount(ours, minlength=size))


def _is_near(measure: str, tally: Tally) -> Bools | bool:
    if measure not in _TOLERANCES:
        return True
    return np.abs(tally.mean - IDEALS[measure]) <= _TOLERANCES[measure]
