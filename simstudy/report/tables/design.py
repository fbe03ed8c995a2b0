"""The study's design as tables of text."""

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from simstudy.report._words import value_words
from simstudy.report.naming import covariate_labels, value_text
from simstudy.report.published.settings import paper_scenario
from simstudy.report.tables.display import effect_text
from simstudy.report.tables.numbers import MISSING
from simstudy.report.tables.summary import Summary
from simstudy.report.text._methods import method_text, settings_text

_PAPER_SCENARIOS = {
    "A": "low event rates and frequent visits",
    "B": "high event rates and frequent visits",
    "C": "high event rates and sparse visits",
    ".1": "independent covariates",
    ".2": "correlated covariates",
}


def paper_scenarios(summary: Summary) -> str:
    """What the labels mean, for the scenarios that are the paper's and keep its label."""
    labels = [d.label for d in summary.results.designs.values() if paper_scenario(d) == d.label]
    return "; ".join(
        f"{part} has {meaning}"
        for part, meaning in _PAPER_SCENARIOS.items()
        if any(part in label for label in labels)
    )


def conditions(summary: Summary) -> pd.DataFrame:
    """A row a condition, with what its generator says of itself."""
    rows = []
    for cell, condition in summary.cells["condition"].drop_duplicates().items():
        design, baseline = summary.designs[condition], summary.results.settings[cell]["baseline"]
        knots = f", knots {value_text(baseline['knots'])}" if baseline.get("knots") else ""
        paper = {"In the paper": paper_scenario(design)} if summary.of_paper else {}
        fitted = {
            "Fitted baseline": value_words("baseline", baseline["name"]) + knots,
            "Seed": str(design.seed),
        }
        rows.append({"Condition": condition, **paper, **design.description, **fitted})
    unused = [] if summary.records.ideals else ["Test subjects", "True F01"]
    return pd.DataFrame(rows).drop(columns=unused, errors="ignore").fillna(MISSING)


def split_constant(table: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, str]]:
    """Take the constant columns out of a table, but for its first two: (table, their values)."""
    same = [name for name in table.columns[2:] if table[name].nunique() == 1]
    return table.drop(columns=same), {name: table[name].iloc[0] for name in same}


def in_words(constant: dict[str, str]) -> str:
    """The settings that are the same in every condition, as a note under their table."""
    facts = "; ".join(f"{title}: {text}" for title, text in constant.items())
    return facts and f"In every condition. {facts}."


def effects(summary: Summary) -> pd.DataFrame:
    """The true effects, once for all the conditions that share them."""
    users = defaultdict(list)
    for condition, design in summary.designs.items():
        labels = covariate_labels(design)
        listed = {
            name: _listed(
                [f"{labels[i]} ({effect_text(b[i])})" for i in np.flatnonzero(b)], ",", 100
            )
            for name, b in design.effects.items()
        }
        users[tuple((name, text or "none") for name, text in listed.items())].append(condition)
    rows = [
        ("all" if len(users) == 1 else _listed(names, ";", 8), transition, text)
        for texts, names in users.items()
        for transition, text in texts
    ]
    return pd.DataFrame(rows, columns=["Conditions", "Transition", "Covariate (log hazard ratio)"])


def _listed(items: list[str], separator: str, most: int) -> str:
    rest = [f"and {len(items) - most:,} more"] * (len(items) > most)
    return f"{separator} ".join(items[:most] + rest)


def about(method: dict[str, Any]) -> str:
    """What a stored method does, in a few sentences."""
    return method_text(method)


def methods(summary: Summary) -> pd.DataFrame:
    """What each series does, and its settings."""
    first = summary.cells.drop_duplicates("series")
    rows = []
    for cell, name in first["series"].items():
        method = summary.results.settings[cell]["method"]
        settings = ", ".join(settings_text(method))
        design = summary.results.designs[first.at[cell, "design"]]
        rows.append((name, method_text(method, design), settings))
    return pd.DataFrame(rows, columns=["Method", "What it does", "Settings"])
