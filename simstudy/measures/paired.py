"""Differences between methods on the replicates that both completed."""

from itertools import combinations

import numpy as np
import pandas as pd

from simstudy.measures.records import Records
from simstudy.measures.tallies import Tally, fit_tallies

ORACLE, PROPOSED = "oracle_idm_ict", "reg_idm_ict"


def paired_differences(records: Records, reference: str = "") -> pd.DataFrame:
    """Each cell minus each earlier one of its condition, and minus the method `reference`.

    A measure of the whole fit, such as MSEP or time, also has the ratio of the means.
    """
    cells, pairs = records.cells, []
    methods, series = cells["method"].to_numpy(), cells["series"].to_numpy()
    for rows in cells.groupby("condition").indices.values():
        earlier = list(combinations(rows, 2))
        pairs += earlier + [(b, a) for a, b in earlier if methods[b] == reference != methods[a]]
    theirs, ours = np.array(sorted(pairs), int).reshape(-1, 2).T
    parts = []
    for (measure, transition), tally in fit_tallies(records).items():
        a, b = tally.paired(ours, theirs)
        ratio = Tally(a.top, b.top)
        columns = {
            "cell": cells.index[ours],
            "reference": methods[theirs],
            "reference_label": series[theirs],
            "measure": measure,
            "transition": transition,
            "n": a.n,
            "difference": a.mean - b.mean,
            "difference_mcse": a.mcse(b.influence),
            "ratio": np.nan if transition else ratio.mean,
            "ratio_mcse": np.nan if transition else ratio.mcse(),
        }
        parts.append(pd.DataFrame(columns)[(tally.n[ours] > 0) & (tally.n[theirs] > 0)])
    return pd.concat(parts, ignore_index=True).astype(dict.fromkeys(list(columns)[:5], str))


def ratios_to(reference: str, measure: str, pairs: pd.DataFrame) -> pd.DataFrame:
    """By cell, the ratio of means to the method `reference`; to its first cell if it is swept."""
    pairs = pairs[(pairs["measure"] == measure) & (pairs["reference"] == reference)]
    return pairs.drop_duplicates("cell").set_index("cell")[["n", "ratio", "ratio_mcse"]]
