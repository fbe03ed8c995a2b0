"""The tables for a manuscript, in Markdown and LaTeX."""

from itertools import groupby
from pathlib import Path

import pandas as pd

from simstudy.report.naming import dagger_note
from simstudy.report.published.layout import published_tables
from simstudy.report.tables import display, side_by_side
from simstudy.report.tables._target import target_name, target_note, target_table
from simstudy.report.tables.numbers import (
    ABBREVIATIONS,
    MISSING,
    MSEP_SCALE,
    column,
    fixed,
    with_error,
)
from simstudy.report.tables.summary import Summary
from simstudy.report.tables.typeset import INDENT, Table, fitted, latex, markdown, sections

_CONDITIONS_A_BLOCK = 3


def write_paper_tables(summary: Summary, folder: Path) -> None:
    """Each table that has rows, as NAME.tex and NAME.md."""
    layouts = {
        "target": [_target(summary)] if summary.has_target else [],
        "summary": [_summary(summary)] if summary.headline() else [],
        "events": [_events(summary)],
        "selection_rates": _selection_rates(summary),
        "msep": [_msep(summary)],
        "intervals": [_intervals(summary)],
        "published": published_tables(summary.measures["published"]) if summary.of_paper else [],
    }
    for name, drafts in layouts.items():
        if not (tables := [table for table in drafts if table.rows and summary.asks(name)]):
            continue
        preamble = "% Needs \\usepackage{booktabs,longtable}\n"
        parts = [latex(part) for table in tables for part in fitted(table)]
        (folder / f"{name}.tex").write_text(preamble + "\n".join(parts), "utf-8")
        (folder / f"{name}.md").write_text("\n".join(map(markdown, tables)), "utf-8")


def _target(summary: Summary) -> Table:
    text, note = target_table(summary), target_note(summary)
    # The true effect is the same for all methods, so it goes in the condition's heading.
    text["Condition"] += " (true effect " + text.pop("True") + ")"
    return _by_condition(text, summary.title or f"Estimates of {target_name(summary)}", note)


def _summary(summary: Summary) -> Table:
    text, note = side_by_side.summary_table(summary), side_by_side.summary_note(summary, "Bold")
    return _by_condition(text, summary.title, note)


def _by_condition(text: pd.DataFrame, title: str, note: str) -> Table:
    conditions = text.pop("Condition")
    if text["n"].nunique() == 1:
        note = note.replace(" n ", f" {text.pop('n').iloc[0]} ", 1)
    title = title.strip() or "Performance of the methods"
    caption = title if title[-1] in ".?!" else f"{title}."
    return Table(caption, list(text), sections(text, conditions), note)


def _events(summary: Summary) -> Table:
    rows = []
    for row in summary.measures["events"].to_dict("records"):
        design = summary.results.designs[row["design"]]
        true, observed = (
            [_count(row, f"{kind}_{pair}", design.n_train) for pair in ("01", "02", "12")]
            for kind in ("true", "observed")
        )
        weibull = design.baselines_text
        rows += [
            [f"{row['condition']} (n = {row['n']})"],
            *([["Weibull shape, rate", *weibull, ""]] if weibull else []),
            ["True", *true, ""],
            ["Observed", *observed, _count(row, "undiagnosed", row["true_01"])],
        ]
    return Table(
        "Simulated transitions in the training sample.",
        ["Scenario", "0->1", "0->2", "1->2", "Undiagnosed because of death"],
        rows,
        "Mean count (% of the subjects; for the undiagnosed, of the truly ill) [MCSE of the"
        f" count]. {ABBREVIATIONS}",
    )


def _count(row: dict, name: str, total: float) -> str:
    if pd.isna(row[name]):
        return MISSING
    percent = 100 * row[name] / total if total else float("nan")
    return f"{with_error(row[name], percent, 0)} [{fixed(row[f'{name}_mcse'], 1)}]"


def _selection_rates(summary: Summary) -> list[Table]:
    """The paper's wide table, cut into blocks of one correlation structure that fit a page."""
    rates = display.without_oracle(summary.measures["selection_rates"])
    structure = {
        condition: design.settings.get("covariates", {}).get("label", "")
        for condition, design in summary.designs.items()
    }
    tables = []
    for _, group in groupby(sorted(structure, key=structure.__getitem__), structure.__getitem__):
        conditions = list(group)
        for start in range(0, len(conditions), _CONDITIONS_A_BLOCK):
            block = conditions[start : start + _CONDITIONS_A_BLOCK]
            tables.append(_rates_block(rates[rates["condition"].isin(block)], block))
    return tables


def _rates_block(rates: pd.DataFrame, conditions: list[str]) -> Table:
    rows = []
    for transition, section in rates.groupby("transition"):
        rows.append([f"Transition {transition}"])
        for name, group in section.groupby("series", sort=False):
            found = {row["condition"]: row for row in group.to_dict("records")}
            means, errors = [name], [f"{INDENT}MCSE; n"]
            for row in map(found.get, conditions):
                for rate, digits in (("tpr", 2), ("fpr", 3)):
                    if row is None or pd.isna(row[rate]):
                        means, errors = [*means, MISSING], [*errors, ""]
                        continue
                    means.append(f"{fixed(row[rate], digits)} ({fixed(row[f'{rate}_sd'], 2)})")
                    errors.append(f"{fixed(row[f'{rate}_mcse'], 3)}; {row['n']}")
            rows += [means, errors]
    return Table(
        "True (TPR) and false (FPR) positive rates.",
        ["Method", *["TPR", "FPR"] * len(conditions)],
        rows,
        f"Mean (SD) over simulated replicates. {ABBREVIATIONS} {dagger_note(rates['series'])}",
        groups=tuple(conditions),
    )


def _msep(summary: Summary) -> Table:
    msep = summary.measures["msep"]
    text = pd.DataFrame(
        {
            "Method": msep["series"],
            "n": msep["n"].astype(str),
            "Mean (MCSE)": column(msep, "mean", 2, "mcse", MSEP_SCALE),
            **{
                title: [fixed(value * MSEP_SCALE, 2) for value in msep[title.lower()]]
                for title in ("SD", "Min", "Median", "Max")
            },
            "Ratio to oracle (MCSE)": column(msep, "oracle_ratio", 2),
        }
    )
    return Table(
        f"Mean square error of the probability of illness (MSEP), times {MSEP_SCALE:,}.",
        list(text),
        sections(text, msep["condition"]),
        f"Over simulated replicates. {ABBREVIATIONS} {dagger_note(msep['series'])}",
    )


def _intervals(summary: Summary) -> Table:
    text = display.intervals_by_kind(summary)
    conditions, methods = text.pop("Condition"), text.pop("Method")
    headings = [f"{a}: {b}" for a, b in zip(conditions, methods, strict=True)]
    return Table(
        f"95% intervals of {'selected' if summary.selects else 'the'} covariates, all"
        " transitions pooled.",
        list(text),
        sections(text, headings),
        "MCSE in brackets, clustered by simulated replicate. Coverage is of the effect that"
        " generated the data. An incomplete fit misses a true covariate."
        " Overall power: the share of all true effects that are selected and"
        f" have an interval excluding 0. {ABBREVIATIONS} "
        + " ".join([*side_by_side.empty_notes(summary), dagger_note(methods)]),
    )
