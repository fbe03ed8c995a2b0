"""Differences between methods on the replicates that both completed."""

from itertools import combinations

import numpy as np
import pandas as pd

from simstudy.measures._target import MEANS, target_fits
from simstudy.measures.records import Records
from simstudy.measures.tallies import Tally, fit_tallies

ORACLE, PROPOSED = "oracle_idm_ict", "reg_idm_ict"


def paired_differences(records: Records, reference: str = "") -> pd.DataFrame:
    """The mean difference between each two methods of a condition, on every measure.

    A method is set against those listed before it, and against the method `reference`. MSEP, time
    and the study's other measures also get the ratio of their means.
    """
    cells, pairs = records.cells, []
    methods, series = cells["method"].to_numpy(), cells["series"].to_numpy()
    for rows in cells.groupby("condition").indices.values():
        earlier = list(combinations(rows, 2))
        pairs += earlier + [(b, a) for a, b in earlier if methods[b] == reference != methods[a]]
    theirs, ours = np.array(sorted(pairs), int).reshape(-1, 2).T
    parts = []
    tallies, of_target = fit_tallies(records), () if records.targets.empty else MEANS
    if of_target:
        estimates = target_fits(records)
        tallies = {(name, ""): Tally.of(records, estimates, name) for name in of_target} | tallies
    for (measure, transition), tally in tallies.items():
        has_ratio = not transition and measure not in of_target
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
            "ratio": ratio.mean if has_ratio else np.nan,
            "ratio_mcse": ratio.mcse() if has_ratio else np.nan,
        }
        parts.append(pd.DataFrame(columns)[(tally.n[ours] > 0) & (tally.n[theirs] > 0)])
    return pd.concat(parts, ignore_index=True).astype(dict.fromkeys(list(columns)[:5], str))


def ratios_to(reference: str, measure: str, pairs: pd.DataFrame) -> pd.DataFrame:
    """By cell, the ratio of means to the method `reference`; to its first cell if it is swept."""
    pairs = pairs[(pairs["measure"] == measure) & (pairs["reference"] == reference)]
    return pairs.drop_duplicates("cell").set_index("cell")[["n", "ratio", "ratio_mcse"]]
