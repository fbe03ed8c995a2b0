"""The table of a study's target, as text, and the notes that go with it."""

import numpy as np
import pandas as pd

from simstudy.measures.estimation import target_fits
from simstudy.measures.records import TARGET_MEASURES
from simstudy.report.naming import TRANSITION_NAMES
from simstudy.report.tables import display
from simstudy.report.tables.numbers import MISSING, column, counted, fixed, listed
from simstudy.report.tables.summary import Summary


def target_name(summary: Summary) -> str:
    """Such as "the effect of x1 on illness"."""
    targets = summary.records.targets
    designs = [summary.results.designs[key] for key in summary.cells.loc[targets["cell"], "design"]]
    names = [design.names[k - 1] for design, k in zip(designs, targets["covariate"], strict=True)]
    transitions = targets["transition"].map(TRANSITION_NAMES)
    pairs = dict.fromkeys(f"{a} on {b}" for a, b in zip(names, transitions, strict=True))
    return f"the effect of {listed(pairs, 'or of')}"


def target_table(summary: Summary) -> pd.DataFrame:
    """Condition, Method, n, the true effect, and each measure as "value (MCSE)"."""
    rows = summary.measures["target"]
    columns = {"n": rows["n"], "True": [fixed(value, 3) for value in rows["true"]]}
    for name in TARGET_MEASURES:
        form = summary.formats[name]
        texts = np.array(column(rows, name, form.digits, scale=form.scale))
        if name == "rejection":
            null = rows["true"] == 0
            for meaning, own in {"type_i_error": null, "power": ~null}.items():
                if own.any():
                    columns[summary.formats[meaning].heading] = np.where(own, texts, MISSING)
        elif name != "relative_precision" or rows["series"].nunique() > 1:
            columns[form.heading] = texts
    return display.labelled(rows, columns)


def rejection_meaning(summary: Summary) -> str:
    """What the share of intervals that exclude 0 is called in this study."""
    null = summary.records.targets["estimand"] == 0
    if null.any() and not null.all():
        return "the type I error where the true effect is 0, and the power elsewhere"
    return "the type I error" if null.any() else "the power"


def target_note(summary: Summary) -> str:
    """How to read the table."""
    sentences = [
        f"The log hazard ratio for {target_name(summary)}, over n simulated replicates, with Monte"
        " Carlo standard errors in brackets.",
        "Coverage is that of the 95% interval; bias-eliminated, it is of the mean estimate.",
        f"The share of intervals that exclude 0 is {rejection_meaning(summary)}.",
        f"Relative precision is the gain in 1 / variance over {summary.reference_label}."
        * (summary.cells["series"].nunique() > 1),
        *target_caveats(summary),
    ]
    return " ".join(filter(None, sentences))


def target_caveats(summary: Summary) -> list[str]:
    """What is missing from the table, and why."""
    cells, targets = summary.cells, summary.records.targets.set_index("cell")
    fits = target_fits(summary.records)
    without = fits["estimate"].isna()
    gaps = {
        "no estimate of the target in {}, counted as not rejecting and else left out": (
            without & fits["rejection"].notna()
        ),
        "no estimate of the target in {}": without & fits["rejection"].isna(),
        "no interval in {}, left out of coverage and rejection": ~without
        & fits["rejection"].isna(),
    }
    notes = [
        f"{series} gave {text.format(counted(count, 'fit'))}."
        for text, lacks in gaps.items()
        for series, count in fits.loc[lacks, "cell"].map(cells["series"]).value_counts().items()
    ]
    vague = cells.loc[targets.index[targets["estimand"].isna()], "design"]
    return notes + list(dict.fromkeys(summary.results.designs[key].no_estimand for key in vague))


def target_caption(summary: Summary, measures: list[str]) -> str:
    """What a figure's caption must add if some of its `measures` are the target's."""
    if not (summary.has_target and {*TARGET_MEASURES} & {*measures}):
        return ""
    caption = f" The target is {target_name(summary)}, as a log hazard ratio."
    if "rejection" in measures and summary.formats["rejection"].title == "Rejection":
        caption += f" Rejection is {rejection_meaning(summary)}."
    return caption
