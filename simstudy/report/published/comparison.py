"""Our measures beside the published ones."""

from importlib.resources import files

import pandas as pd

from simstudy.measures.comparison import EVENTS
from simstudy.report.published.settings import (
    departures,
    has_paper_baseline,
    is_builtin,
    paper_scenario,
)
from simstudy.study.store.results import Results

CITATION = (
    "Bercu, Guilloux, Proust-Lima and Jacqmin-Gadda, “A regularized multi-state model for"
    " covariate selection with interval-censored survival data”"
)
_COLUMNS = [
    *("cell", "condition", "series", "method", "paper_scenario", "source", "measure"),
    *("transition", "n", "ours", "mcse", "published", "difference", "departures"),
]


def published(name: str) -> pd.DataFrame:
    """The table "events" (S2), "selection_rates" (S3) or "msep" (the text)."""
    with (files(__package__) / f"{name}.csv").open(encoding="utf-8") as file:
        return pd.read_csv(file)


def beside_published(
    results: Results, cells: pd.DataFrame, measures: dict[str, pd.DataFrame]
) -> pd.DataFrame:
    """A row for each published value that this study has also measured."""
    labels = {key: paper_scenario(design) for key, design in results.designs.items()}
    scenario = cells["design"].map(labels).astype(object)
    settings = [results.settings[cell] for cell in cells.index]
    splines = scenario[[has_paper_baseline(s) and is_builtin(s["method"]) for s in settings]]
    changed = {
        cell: departures(results.designs[design], results.settings[cell])
        for cell, design in cells["design"].items()
    }
    msep = {name: f"msep_{name}" for name in ("mean", "min", "max")}
    rates = ["tpr", "tpr_sd", "fpr", "fpr_sd"]
    parts = [
        *_pairs(measures["events"], published("events"), scenario, EVENTS, "Table S2"),
        *_pairs(
            measures["selection_rates"], published("selection_rates"), splines, rates, "Table S3"
        ),
        *_pairs(
            measures["msep"].rename(columns=msep | {"mcse": "msep_mean_mcse"}),
            published("msep").rename(columns=msep),
            splines,
            list(msep.values()),
            "text",
        ),
    ]
    table = pd.concat(parts).reindex(columns=_COLUMNS).dropna(subset=["ours", "published"])
    table = table.rename_axis("row").sort_values(["source", "row"], kind="stable")
    return table.assign(
        difference=table["ours"] - table["published"],
        departures=table["cell"].map(changed).where(table["method"].notna(), ""),
    ).reset_index(drop=True)


def _pairs(
    ours: pd.DataFrame, theirs: pd.DataFrame, scenario: pd.Series, names: list[str], source: str
) -> list[pd.DataFrame]:
    keys = [key for key in ("scenario", "method", "transition") if key in theirs]
    ours = ours.assign(scenario=ours["cell"].map(scenario).astype(object))
    both = ours.merge(theirs, on=keys, suffixes=("", "_published"))
    return [
        both.assign(
            paper_scenario=both["scenario"],
            source=source,
            measure=name,
            ours=both[name],
            mcse=both.get(f"{name}_mcse", float("nan")),
            published=both[f"{name}_published"],
        )
        for name in names
    ]
