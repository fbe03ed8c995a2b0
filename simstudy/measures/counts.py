"""What was simulated and fitted: events, failures and time."""

import pandas as pd

from simstudy.measures.montecarlo import describe
from simstudy.measures.paired import PROPOSED, ratios_to
from simstudy.measures.records import Stored

EVENT_TITLES = {
    f"{kind.lower()}_{start}{end}": f"{kind} {start}->{end}"
    for kind in ("True", "Observed")
    for start, end in ("01", "02", "12")
} | {"undiagnosed": "Undiagnosed"}
EVENTS = list(EVENT_TITLES)


def event_counts(results: Stored, cells: pd.DataFrame) -> pd.DataFrame:
    """Mean counts in the training sample of each design."""
    designs = pd.Index(cells["design"].unique(), name="design")
    groups = results.events.astype(dict.fromkeys(EVENTS, float)).groupby("design")
    table = groups.size().reindex(designs, fill_value=0).to_frame("n")
    for name in EVENTS:
        table[[name, f"{name}_mcse"]] = describe(groups[name])[["mean", "mcse"]].reindex(designs)
    return table.reset_index()


def fit_counts(
    results: Stored, cells: pd.DataFrame, paired: pd.DataFrame, reference: str = PROPOSED
) -> pd.DataFrame:
    """Fits stored in each cell, how many went wrong, and their mean time, failed ones included."""
    fits = results.fits

    def count(rows: pd.DataFrame) -> pd.Series:
        return rows["cell"].value_counts().reindex(cells.index, fill_value=0)

    seconds = describe(fits["cpu_seconds"].astype(float).groupby(fits["cell"])).reindex(cells.index)
    ratios = ratios_to(reference, "cpu_seconds", paired).reindex(cells.index)
    table = {
        "requested": cells["requested"],
        "n": count(fits),
        "failed": count(fits[fits["status"] == "failed"]),
        "not_converged": count(fits[fits["status"] == "not_converged"]),
        "cpu_seconds": seconds["mean"],
        "cpu_seconds_mcse": seconds["mcse"],
        "cpu_seconds_ratio_n": ratios["n"].fillna(0).astype(int),
        "cpu_seconds_ratio": ratios["ratio"],
        "cpu_seconds_ratio_mcse": ratios["ratio_mcse"],
    }
    return pd.DataFrame(table, cells.index).reset_index()


def failures(results: Stored) -> pd.DataFrame:
    """Every fit that failed or did not converge, with its message."""
    wrong = results.fits[results.fits["status"] != "ok"].sort_values("replicate")
    return wrong[["cell", "replicate", "status", "message"]].fillna({"message": ""})
