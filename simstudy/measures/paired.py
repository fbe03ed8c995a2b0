"""Differences between methods on the replicates that both completed."""

from itertools import combinations

import numpy as np
import pandas as pd

from simstudy.cohort.outcome import TRANSITIONS
from simstudy.measures.montecarlo import mean_and_mcse, ratio_and_mcse
from simstudy.measures.records import Records

ORACLE, PROPOSED = "oracle_idm_ict", "reg_idm_ict"
_KEYS = ["cell", "reference", "reference_label", "measure", "transition"]
_VALUES = ["difference", "difference_mcse", "ratio", "ratio_mcse"]


def paired_differences(records: Records) -> pd.DataFrame:
    """Each cell minus each earlier one of its condition; for MSEP and time, the ratio too."""
    sources = [("msep", "", records.fits), ("cpu_seconds", "", records.fits)]
    for transition in TRANSITIONS:
        rates = records.rates[records.rates["transition"] == transition]
        sources += [("tpr", transition, rates), ("fpr", transition, rates)]
    pairs = [
        pair
        for _, cells in records.cells.groupby("condition")
        for pair in combinations(cells[["method", "series"]].itertuples(name=None), 2)
    ]
    rows = []
    for measure, transition, source in sources:
        wide = source.pivot(index="cell", columns="replicate", values=measure)
        values = dict(zip(wide.index, wide.to_numpy(float), strict=True))
        for (reference, *names), (cell, *_) in pairs:
            if cell not in values or reference not in values:
                continue
            shared = np.isfinite(values[cell]) & np.isfinite(values[reference])
            ours, theirs = values[cell][shared], values[reference][shared]
            ratio = (np.nan, np.nan) if transition else ratio_and_mcse(ours, theirs)
            keys = (cell, *names, measure, transition)
            rows.append((*keys, len(ours), *mean_and_mcse(ours - theirs), *ratio))
    kinds = {**dict.fromkeys(_KEYS, str), "n": int, **dict.fromkeys(_VALUES, float)}
    return pd.DataFrame(rows, columns=list(kinds)).astype(kinds)


def ratios_to(reference: str, measure: str, pairs: pd.DataFrame) -> pd.DataFrame:
    """By cell, the ratio of means to the method `reference`; to its first cell if it is swept."""
    pairs = pairs[(pairs["measure"] == measure) & (pairs["reference"] == reference)]
    return pairs.drop_duplicates("cell").set_index("cell")[["n", "ratio", "ratio_mcse"]]
