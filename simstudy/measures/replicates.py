"""The raw values: a row for each stored fit."""

import pandas as pd

from simstudy.cohort.outcome import TRANSITIONS
from simstudy.measures._target import target_fits
from simstudy.measures.counts import EVENTS
from simstudy.measures.fits import PENALTY
from simstudy.measures.records import FIT, RATES, Records, Stored, short_name

_CHOICES = [*PENALTY, "warnings"]


def replicate_values(results: Stored, records: Records) -> pd.DataFrame:
    """A row a fit: its status, target estimate, scores, selection, events, penalty and warnings."""
    fits = results.fits.astype({"cell": str, "replicate": int}).set_index(FIT).sort_index()
    scores = records.scores.pivot(index=FIT, columns="measure", values="value")
    parts = [fits["status"], scores.reindex(columns=list(records.ideals))]
    if not records.targets.empty:
        target = target_fits(records).set_index(FIT).rename(columns={"estimand": "true"})
        parts.insert(1, target[["true", "estimate", "se", "lower", "upper"]].add_prefix("target_"))
    for transition in TRANSITIONS if records.targets.empty or len(records.rates) else ():
        rates = records.rates[records.rates["transition"] == transition].set_index(FIT)
        rates = rates[[*RATES, "true_positives", "false_positives"]]
        parts.append(rates.add_suffix(short_name("", transition)))
    table = pd.concat([part.reindex(fits.index) for part in parts], axis=1).reset_index()
    table["design"] = table["cell"].map(records.cells["design"]).astype(str)
    events = results.events[["design", "replicate", *EVENTS]]
    table = table.merge(events.astype({"design": str, "replicate": int}), how="left")
    return table.drop(columns="design").join(fits.reset_index().reindex(columns=_CHOICES))
