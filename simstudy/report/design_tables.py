"""The study's design as tables of text."""

from collections import defaultdict

import numpy as np
import pandas as pd

from simstudy.report.naming import value_text
from simstudy.report.published.settings import paper_scenario
from simstudy.report.tables import Summary

_ABOUT = {
    "oracle_idm_ict": "Illness-death model for interval-censored onset, told the true covariates.",
    "reg_idm_ict": "The paper's method: the same model, with covariates selected by a penalty "
    "tuned by BIC, then refitted.",
    "reg_idm_tt": "The same selection given the true onset times, which no real cohort has.",
    "reg_phm": "Cause-specific hazards that ignore interval censoring: onset is put midway "
    "between two visits.",
    "reg_cox": "As Reg PHM, by Cox's partial likelihood.",
    "relaxed_idm_ict": "A lasso selection, improved stepwise by the extended BIC of its refit.",
    "pruned_idm_ict": "Reg IDM-ICT, with its selection pruned by the BIC of unpenalized fits.",
    "adaptive_idm_ict": "Reg IDM-ICT with the adaptive lasso.",
    "mcp_idm_ict": "Reg IDM-ICT with the minimax concave penalty.",
    "split_idm_ict": "Selects on one part of the sample and estimates on the other.",
    "conditional_idm_ict": "Gives intervals that are conditional on the selection.",
}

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
    rows = []
    for cell, first in summary.cells.drop_duplicates("condition").iterrows():
        design = summary.results.designs[first["design"]]
        scenario, covariates = design.scenario, design.covariates
        transitions = scenario.transitions.values()
        blocks = f"{covariates.correlation:g} in blocks of {covariates.block_size}"
        baseline = summary.results.settings[cell]["baseline"]
        knots = f", knots {value_text(baseline['knots'])}" if baseline.get("knots") else ""
        rows.append(
            {
                "Condition": first["condition"],
                "In the paper": paper_scenario(design) or "no",
                "Training subjects": f"{design.n_train:,}",
                "Test subjects": f"{design.n_test:,}",
                "Covariates": f"{covariates.count:,}",
                "Correlation": blocks if covariates.correlation else "none",
                "Years of follow-up": f"{scenario.end:g}",
                "Years between visits": f"{scenario.visit_interval:g}",
                "Largest delay of a visit": f"{scenario.jitter:g}",
                "Dropout a visit": f"{100 * scenario.dropout:g}%",
                "Weibull shapes": ", ".join(f"{t.shape:g}" for t in transitions),
                "Weibull rates": ", ".join(f"{t.rate:g}" for t in transitions),
                "Fitted baseline": baseline["name"] + knots,
                "Seed": str(design.seed),
            }
        )
    return pd.DataFrame(rows)


def split_constant(table: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, str]]:
    """The first two columns and those that vary, and the one value of each of the others."""
    same = [name for name in table.columns[2:] if table[name].nunique() == 1]
    return table.drop(columns=same), {name: table[name].iloc[0] for name in same}


def effects(summary: Summary) -> pd.DataFrame:
    """The true effects, once for all the conditions that share them."""
    users = defaultdict(list)
    first = summary.cells.drop_duplicates("condition")
    for condition, design in zip(first["condition"], first["design"], strict=True):
        texts = tuple(
            (name, ", ".join(f"{i + 1} ({b[i]:g})" for i in np.flatnonzero(b)) or "none")
            for name, b in summary.results.designs[design].effects.items()
        )
        users[texts].append(condition)
    rows = [
        ("all" if len(users) == 1 else "; ".join(names), transition, text)
        for texts, names in users.items()
        for transition, text in texts
    ]
    return pd.DataFrame(rows, columns=["Conditions", "Transition", "Covariate (log hazard ratio)"])


def methods(summary: Summary) -> pd.DataFrame:
    first = summary.cells.drop_duplicates("series")
    rows = []
    for cell, name in first["series"].items():
        method = summary.results.settings[cell]["method"]
        about = _ABOUT.get(method["name"], f"A plug-in: {method['target']}.")
        settings = ", ".join(f"{key}={value_text(v)}" for key, v in method["settings"].items())
        rows.append((name, about, settings))
    return pd.DataFrame(rows, columns=["Method", "What it does", "Settings"])
