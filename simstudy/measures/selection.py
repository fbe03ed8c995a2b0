"""Which covariates the methods select."""

import pandas as pd

from simstudy.measures.montecarlo import describe, proportion_mcse
from simstudy.measures.records import EFFECT, RATES, Records


def selection_rates(records: Records) -> pd.DataFrame:
    """The mean of each of the `RATES` over replicates, for each cell and transition."""
    keys = ["cell", "transition"]
    table = records.effects.groupby(keys)["fits"].first().to_frame("n")
    for rate in RATES:
        summary = describe(records.rates.groupby(keys)[rate])
        table[[rate, f"{rate}_sd", f"{rate}_mcse"]] = summary[["mean", "sd", "mcse"]].reindex(
            table.index
        )
    return table.reset_index()


def selection_frequency(records: Records) -> pd.DataFrame:
    """The share of fits that select each covariate on each transition."""
    table = records.effects.drop(columns="estimand").rename(columns={"fits": "n"}).set_index(EFFECT)
    times = records.selected.groupby(EFFECT).size().reindex(table.index, fill_value=0)
    table["frequency"] = times / table["n"].where(table["n"] > 0)
    table["frequency_mcse"] = proportion_mcse(table["frequency"], table["n"])
    return table.reset_index()
