"""The summary table: the methods side by side on all measures, as text."""

import pandas as pd

from simstudy.measures.estimation import MEANS
from simstudy.report.naming import TRANSITION_NAMES, dagger_note
from simstudy.report.tables import display
from simstudy.report.tables._target import target_name
from simstudy.report.tables.numbers import BEST, column, listed
from simstudy.report.tables.summary import Summary

DEFAULT_TITLE = "A simulation study of variable selection in an illness-death model"


def default_title(summary: Summary) -> str:
    """The study's question, for a report that was given no title."""
    if summary.has_target:
        return f"A simulation study of {target_name(summary)}"
    return DEFAULT_TITLE if summary.selects else "A simulation study of an illness-death model"


def headings(summary: Summary) -> dict[str, str]:
    """The column's heading for each measure. They omit the transition, which the note names."""
    own = summary.records.ideals
    titles = {name: summary.formats[name].heading for name in summary.headline()}
    titles |= {
        k: v.replace(f", {TRANSITION_NAMES[summary.transition]}", "")
        for k, v in titles.items()
        if k not in own
    }
    taken = ["Condition", "Method", "n", "Minus", *titles.values()]
    return {k: f"{v} [{k}]" if k in own and taken.count(v) > 1 else v for k, v in titles.items()}


def summary_table(summary: Summary) -> pd.DataFrame:
    """Condition, Method, n, and each measure as "mean (MCSE)", after `BEST` if it is the best."""
    rows, columns = summary.measures["summary"], {}
    for name, heading in headings(summary).items():
        form = summary.formats[name]
        texts = column(rows, name, form.digits, scale=form.scale)
        marked = zip(rows[f"{name}_best"], texts, strict=True)
        columns[heading] = [f"{BEST} {text}" if best else text for best, text in marked]
    return display.labelled(rows, {"n": rows["n"], **columns})


def difference_table(summary: Summary) -> pd.DataFrame:
    """Each other method minus the reference, for the measures that every fit has."""
    pairs = display.against_reference(summary)
    keys = pairs["measure"].str.cat(pairs["transition"].str.replace("->", ""), "_").str.rstrip("_")
    rows = pairs.drop_duplicates("cell")
    columns = {"Minus": rows["reference_label"], "n": rows["n"]}
    of_target = {name: summary.formats[name].heading for name in MEANS if summary.has_target}
    for name, heading in (of_target | headings(summary)).items():
        if (keys == name).any():
            form, own = summary.formats[name], pairs[keys == name].set_index("cell")
            columns[heading] = column(
                own.reindex(rows["cell"]), "difference", form.digits, "", form.scale
            )
    return display.labelled(rows, columns)


def summary_note(summary: Summary, mark: str = BEST) -> str:
    """How to read the table. `mark` is how it shows the best value."""
    benchmarks = list(summary.cells.loc[summary.cells["_benchmark"], "label"].unique())
    verb = "are benchmarks, given" if len(benchmarks) > 1 else "is a benchmark, given"
    selected = "selected" if summary.selects else "estimated"
    pooled = (
        f"Bias: relative, of the {selected} true effects on illness."
        f" Coverage: of the 95% intervals of all {selected} covariates."
    )
    sentences = [
        "Mean (Monte Carlo standard error) over n simulated replicates.",
        f"{mark}: better than every other method, beyond Monte Carlo error in their paired"
        " differences"
        + ("." if summary.has_target else "; bias must also be within 10% and coverage near 95%."),
        f"{listed(benchmarks)} {verb} the truth, and not ranked." * bool(benchmarks),
        "MSEP: error in the predicted probability of illness." * summary.predicts,
        f"For {TRANSITION_NAMES[summary.transition]}: true and false positive rates, false"
        " discovery rate, and the share of fits that select exactly the true set."
        * summary.selects,
        *(() if summary.has_target else [pooled, *empty_notes(summary)]),
        dagger_note(summary.cells["series"]),
    ]
    return " ".join(filter(None, sentences))


def empty_notes(summary: Summary) -> list[str]:
    """Why bias and coverage are left empty in some conditions, if they are."""
    return list(dict.fromkeys(d.no_estimand for d in summary.designs.values() if d.no_estimand))
