"""The paper's values beside ours, where a study's settings are the paper's, whatever its labels.

The values and the settings are in published/.
"""

import json
from collections.abc import Iterator
from functools import cache
from importlib.resources import files
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from simstudy.measures.records import EVENTS
from simstudy.report.naming import PAPER_METHODS, is_builtin, value_text
from simstudy.report.table import (
    ABBREVIATIONS,
    MSEP_SCALE,
    Table,
    by_method,
    fixed,
    span,
    with_error,
)
from simstudy.simulate.design import Design
from simstudy.simulate.generator import EVENT_TITLES
from simstudy.simulate.parametric import CovariateLaw
from simstudy.simulate.scenario import Scenario
from simstudy.study.results import Results

CITATION = (
    "Bercu, Guilloux, Proust-Lima and Jacqmin-Gadda, “A regularized multi-state model for"
    " covariate selection with interval-censored survival data”"
)
_COLUMNS = [
    *("cell", "condition", "series", "method", "paper_scenario", "source", "measure"),
    *("transition", "n", "ours", "mcse", "published", "difference", "departures"),
]
# The paper has none of these settings, and a store has them only where they were changed.
_NOT_IN_THE_PAPER = (
    *("criterion", "unpenalized", "factors", "covariates", "frailty", "sensitivity", "varying"),
)
_PUBLISHED = files("simstudy.report") / "published"


@cache
def _paper() -> dict[str, Any]:
    return json.loads((_PUBLISHED / "scenarios.json").read_text(encoding="utf-8"))


def is_paper_study(results: Results) -> bool:
    """Whether it has only the paper's scenarios, some of its methods, and none of a user's."""
    methods = [settings["method"] for settings in results.settings.values()]
    return (
        all(map(paper_scenario, results.designs.values()))
        and all(map(is_builtin, methods))
        and not results.point_count
        and any(method["name"] in PAPER_METHODS for method in methods)
    )


def paper_scenario(design: Design) -> str | None:
    """The paper's label, such as "B.1", if it draws training samples as this design does."""
    if not design.is_plain or design.target or design.region:
        return None
    paper, scenario, covariates = _paper(), design.scenario, design.covariates
    assert isinstance(scenario, Scenario) and isinstance(covariates, CovariateLaw)
    if scenario.last_visit == "held":
        return None
    ours = {
        "n_train": design.n_train,
        **scenario.model_dump(include={"end", "jitter", "dropout", "visit_interval"}),
        "shapes": [transition.shape for transition in scenario.transitions.values()],
        "rates": [transition.rate for transition in scenario.transitions.values()],
        "count": covariates.count,
        "correlation": covariates.correlation,
        "block_size": covariates.block_size if covariates.correlation else 1,
        "effects": {
            name: {str(number): round(b, 12) for number, b in enumerate(effects, 1) if b}
            for name, effects in design.effects.items()
        },
    }
    for letter, digit in product(paper["scenarios"], paper["covariates"]):
        theirs = paper["shared"] | paper["scenarios"][letter] | paper["covariates"][digit]
        if ours == theirs | {"effects": paper["effects"]}:
            return f"{letter}.{digit}"
    return None


def _has_paper_baseline(settings: dict[str, Any]) -> bool:
    """Whether a cell fits the paper's M-splines."""
    baseline = settings["baseline"]
    return baseline["name"] == "mspline" and list(baseline["knots"]) == _paper()["knots"]


def _departures(design: Design, settings: dict[str, Any]) -> str:
    """Such as "grid=null (paper: [0.01,100])"; empty if the method runs as published."""
    ours = {"n_test": design.n_test, **settings["method"]["settings"]}
    theirs = {"n_test": _paper()["n_test"], **_paper()["method"]}
    changed = [
        f"{name}={value_text(ours[name])} (paper: {value_text(value)})"
        for name, value in theirs.items()
        if name in ours and value_text(ours[name]) != value_text(value)
    ]
    added = [f"{name}={value_text(ours[name])}" for name in _NOT_IN_THE_PAPER if name in ours]
    return "; ".join(changed + added)


def published(name: str) -> pd.DataFrame:
    """The table "events" (S2), "selection_rates" (S3) or "msep" (the text)."""
    with (_PUBLISHED / f"{name}.csv").open(encoding="utf-8") as file:
        return pd.read_csv(file)


def beside_published(
    results: Results, cells: pd.DataFrame, measures: dict[str, pd.DataFrame]
) -> pd.DataFrame:
    """A row for each published value that this study has also measured."""
    labels = {key: paper_scenario(design) for key, design in results.designs.items()}
    scenario = cells["design"].map(labels).astype(object)
    settings = [results.settings[cell] for cell in cells.index]
    splines = scenario[[_has_paper_baseline(s) and is_builtin(s["method"]) for s in settings]]
    changed = {
        cell: _departures(results.designs[design], results.settings[cell])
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


def largest_differences(table: pd.DataFrame) -> Iterator[str]:
    """A sentence for each of the paper's tables, from the rows of `beside_published`."""
    topics = {
        "event counts of Table S2": (table["source"] == "Table S2", ".1f"),
        "TPRs of Table S3": (table["measure"] == "tpr", ".1%"),
        "FPRs of Table S3": (table["measure"] == "fpr", ".1%"),
    }
    for topic, (chosen, spec) in topics.items():
        if chosen.any():
            row = table.loc[table.loc[chosen, "difference"].abs().idxmax()]
            what = EVENT_TITLES.get(row["measure"], f"{row['series']}, {row['transition']}")
            error = "" if pd.isna(row["mcse"]) else f" (MCSE {row['mcse']:{spec}})"
            theirs = format(row["published"], spec.replace("1", "0"))
            yield (
                f"Among {chosen.sum()} {topic}, the largest gap is in {row['condition']}, {what}:"
                f" {row['ours']:{spec}}{error} here and {theirs} in the paper."
            )
    means = table[table["measure"] == "msep_mean"]
    if not means.empty:
        ratios = span(means["ours"] / means["published"], ".2f")
        yield f"Where the paper gives a mean MSEP, to one digit, ours is {ratios} times that."


def published_tables(compared: pd.DataFrame) -> dict[str, Table]:
    """Tables S2 and S3 and the MSEP of the text, by source, from the rows of `beside_published`."""
    layouts = {"Table S2": _events, "Table S3": _rates, "text": _msep}
    return {source: layouts[source](rows) for source, rows in compared.groupby("source")}


def _events(rows: pd.DataFrame) -> Table:
    events = {"Condition": rows["condition"], "Event": rows["measure"].map(EVENT_TITLES)}
    text = pd.DataFrame(events | _beside(rows, 1, "{:.0f}"))
    caption = "Mean event counts, here and in the paper's Table S2."
    return Table(text, caption, _note(rows), "published_events", headings=1)


def _rates(table: pd.DataFrame) -> Table:
    is_sd = table["measure"].str.endswith("_sd")
    sds = table[is_sd].assign(measure=table["measure"].str.removesuffix("_sd"))
    keys = ["cell", "transition", "measure"]
    rows = table[~is_sd].merge(
        sds[[*keys, "ours", "published"]], "left", keys, suffixes=("", "_sd")
    )
    rows = rows.iloc[np.lexsort((rows["transition"], rows["condition"].factorize()[0]))]
    columns = {
        "Rate": rows["measure"].str.upper(),
        **_beside(rows, 3, "{:.2f}"),
        "SD here": [fixed(sd, 2) for sd in rows["ours_sd"]],
        "SD in the paper": [fixed(sd, 2) for sd in rows["published_sd"]],
    }
    text = by_method(rows, columns)
    text.insert(1, "Transition", rows["transition"].tolist())
    caption = "Mean true (TPR) and false (FPR) positive rates, here and in the paper's Table S3."
    return Table(text, caption, _note(rows), "published_rates", labels=4, headings=2)


def _msep(rows: pd.DataFrame) -> Table:
    values = ["ours", "mcse", "published", "difference"]
    rows = rows.assign(**{name: rows[name] * MSEP_SCALE for name in values})
    statistic = rows["measure"].str.removeprefix("msep_")
    text = by_method(rows, {"MSEP": statistic, **_beside(rows, 2, "{:g}")})
    caption = f"MSEP times {MSEP_SCALE:,}, here and in the paper's text, which gives one digit."
    return Table(text, caption, _note(rows), "published_msep", labels=3, headings=1)


def _beside(rows: pd.DataFrame, digits: int, as_published: str) -> dict[str, list[str]]:
    return {
        "n": [str(int(n)) for n in rows["n"]],
        "Here (MCSE)": [
            fixed(ours, digits) if pd.isna(mcse) else with_error(ours, mcse, digits)
            for ours, mcse in zip(rows["ours"], rows["mcse"], strict=True)
        ],
        "Paper": [as_published.format(value) for value in rows["published"]],
        "Difference": [fixed(value, digits) for value in rows["difference"]],
    }


def _note(rows: pd.DataFrame) -> str:
    departures = [text for text in rows["departures"].unique() if text]
    caveat = f" Not run quite as in the paper: {'; '.join(departures)}." if departures else ""
    return f"{ABBREVIATIONS} The paper's values are over 500 simulated replicates.{caveat}"
