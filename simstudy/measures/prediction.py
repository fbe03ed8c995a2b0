"""How well the methods predict the probability of illness."""

import numpy as np
import pandas as pd

from simstudy.measures.montecarlo import clustered_median, describe
from simstudy.measures.paired import ORACLE, ratios_to
from simstudy.measures.records import Records


def msep(records: Records, paired: pd.DataFrame) -> pd.DataFrame:
    """The distribution of MSEP in each cell, and its mean as a multiple of the oracle's."""
    scored = records.fits.dropna(subset="msep").groupby("cell")
    table = describe(scored["msep"])
    medians = [
        clustered_median(fits["msep"].to_numpy(), fits["replicate"].to_numpy())
        for _, fits in scored
    ]
    median, median_mcse = np.reshape(medians, (-1, 2)).T
    table = table.assign(
        min=scored["msep"].min(), median=median, median_mcse=median_mcse, max=scored["msep"].max()
    )
    ratios = ratios_to(ORACLE, "msep", paired)
    table = table.join(ratios.add_prefix("oracle_")).reindex(records.cells.index)
    counts = {"n": 0, "oracle_n": 0}
    return table.fillna(counts).astype(dict.fromkeys(counts, int)).reset_index()
