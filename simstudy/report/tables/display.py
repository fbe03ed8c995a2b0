"""The measures as tables of text, for the page and the terminal."""

import pandas as pd

from simstudy.measures.comparison import EVENT_TITLES, ORACLE
from simstudy.measures.records import EFFECT
from simstudy.report.tables.numbers import MSEP_SCALE, column, fixed, span
from simstudy.report.tables.summary import Summary

_KINDS = {
    ("all", "all"): "all selected",
    ("true", "all"): "true",
    ("false", "all"): "false",
    ("all", "missing"): "in incomplete fits",
}


def events(summary: Summary) -> pd.DataFrame:
    """Mean event counts by condition. The paper's are in a row of their own, under ours."""
    rows = summary.measures["events"]
    ours = pd.DataFrame({"Condition": rows["condition"], "n": rows["n"].astype(str)})
    paper = pd.DataFrame({"Condition": rows["condition"], "n": "paper: 500"})
    for name, title in EVENT_TITLES.items():
        ours[title] = column(rows, name, 1)
        paper[title] = _text(_published(summary, rows, name), 0)
    return pd.concat([ours, paper[paper[EVENT_TITLES["true_01"]] != ""]]).sort_index(kind="stable")


def selection_rates(summary: Summary) -> pd.DataFrame:
    """Selection rates in percent, beside the paper's where it has them. The oracle is left out."""
    rows = without_oracle(summary.measures["selection_rates"])
    columns = {"Transition": rows["transition"], "n": rows["n"]}
    for rate in ("tpr", "fpr"):
        columns[f"{rate.upper()} (%)"] = column(rows, rate, 1, scale=100)
        theirs = _text(100 * _published(summary, rows, rate), 0)
        columns |= _if_any(f"Paper's {rate.upper()} (%)", theirs)
    for rate, title in {"fdr": "FDR (%)", "exact": "Exact (%)"}.items():
        columns[title] = column(rows, rate, 1, scale=100)
    return labelled(rows, columns)


def msep(summary: Summary) -> pd.DataFrame:
    """The distribution of MSEP, beside the paper's where it has one."""
    rows = summary.measures["msep"]
    ours = zip(rows["min"] * MSEP_SCALE, rows["max"] * MSEP_SCALE, strict=True)
    mean, low, high = (
        _published(summary, rows, f"msep_{name}") * MSEP_SCALE for name in ("mean", "min", "max")
    )
    ranges = [f"{a:g} to {b:g}" if pd.notna(a) else "" for a, b in zip(low, high, strict=True)]
    columns = {
        "n": rows["n"],
        "Mean \N{MULTIPLICATION SIGN}1,000": column(rows, "mean", 2, "mcse", MSEP_SCALE),
        **({"Ratio to oracle": column(rows, "oracle_ratio", 2)} if rows["oracle_n"].any() else {}),
        **_if_any("Paper's mean", ["" if pd.isna(value) else f"{value:g}" for value in mean]),
        "Median": column(rows, "median", 2, scale=MSEP_SCALE),
        "Range": [span(ends, "{:.2f}".format) for ends in ours],
        **_if_any("Paper's range", ranges),
    }
    return labelled(rows, columns)


def against_reference(summary: Summary) -> pd.DataFrame:
    """The paired differences from the reference method; from its first cell if it is swept."""
    pairs = summary.measures["paired"]
    pairs = pairs[pairs["reference"] == summary.reference]
    return pairs.drop_duplicates(["cell", "measure", "transition"])


def intervals(summary: Summary) -> pd.DataFrame:
    """Coverage, width and power of the intervals: a row a cell, with all transitions pooled."""
    table = summary.measures["intervals"]
    table = table[table["transition"] == "all"]

    def part(covariates: str, fits: str = "all") -> pd.DataFrame:
        return table[(table["covariates"] == covariates) & (table["fits"] == fits)]

    def percent(rows: pd.DataFrame, name: str = "coverage") -> list[str]:
        return column(rows, name, 1, scale=100)

    rows = part("all")
    columns = {
        "n": rows["n"],
        "All selected": percent(rows),
        "True": percent(part("true")),
        "False": percent(part("false")),
        "Fits missing a true one": percent(part("all", "missing")),
        "Median width": column(rows, "median_width", 3),
        "Overall power": percent(part("true"), "overall_power"),
    }
    return labelled(rows, columns)


def intervals_by_kind(summary: Summary) -> pd.DataFrame:
    """The intervals of true and of false covariates apart, with the counts behind them."""
    table = summary.measures["intervals"]
    kinds = [_KINDS.get(pair) for pair in zip(table["covariates"], table["fits"], strict=True)]
    table = table.assign(kind=pd.Series(kinds, table.index, object)).dropna(subset="kind")
    rows = table[(table["transition"] == "all") & (table["intervals"] + table["no_interval"] > 0)]
    rows = rows.sort_values("fits", kind="stable")
    rows = summary.cells[[]].reset_index().merge(rows)
    columns = {
        "Covariates": rows["kind"],
        "n": rows["n"],
        "Intervals": rows["intervals"],
        **_if_any("No interval", [str(count or "") for count in rows["no_interval"]]),
        "Coverage (%)": column(rows, "coverage", 1, scale=100),
        "Median width": column(rows, "median_width", 3),
        "Excluding 0 (%)": column(rows, "power", 1, scale=100),
        "Overall power (%)": column(rows, "overall_power", 1, scale=100),
    }
    return labelled(rows, columns)


def coefficients(summary: Summary) -> pd.DataFrame:
    """Bias, standard errors and coverage of the true effects, and of a target that is 0."""
    rows = effects_of_interest(summary)
    columns = {
        "Transition": rows["transition"],
        "Covariate": summary.covariate_labels(rows),
        "Effect": [effect_text(effect) for effect in rows["true_effect"]],
        "n": rows["n"],
        "Bias": column(rows, "bias", 3),
        "Relative bias (%)": column(rows, "relative_bias", 1, scale=100),
        "Empirical SE": column(rows, "empirical_se", 3),
        "Model SE": column(rows, "model_se", 3),
        "Model / empirical SE": column(rows, "se_ratio", 2),
        "Coverage (%)": column(rows, "coverage", 1, scale=100),
    }
    return labelled(rows, columns)


def effects_of_interest(summary: Summary) -> pd.DataFrame:
    """The rows of the table `coefficients` for the covariates that act, and for the target."""
    rows, targets = summary.measures["coefficients"], summary.records.targets
    is_target = pd.MultiIndex.from_frame(rows[EFFECT]).isin(
        pd.MultiIndex.from_frame(targets[EFFECT])
    )
    return rows[(rows["true_effect"] != 0) | is_target]


def effect_text(effect: float) -> str:
    """A true effect; NaN stands for one that no coefficient describes."""
    return "acts" if pd.isna(effect) else f"{effect:.3g}"


def fits(summary: Summary) -> pd.DataFrame:
    """How many fits there are, how many went wrong or warned, and their time."""
    rows, each = summary.measures["fits"], summary.measures["replicates"]
    warned = (
        each.loc[each["warnings"].notna() & (each["warnings"] != ""), "cell"]
        .value_counts()
        .to_dict()
    )
    columns = {
        "Requested": rows["requested"],
        "Stored": rows["n"],
        "Failed": rows["failed"],
        "Not converged": rows["not_converged"],
        **_if_any("With warnings", [str(warned.get(cell, "")) for cell in rows["cell"]]),
        "CPU-seconds a fit": column(rows, "cpu_seconds", 3),
    }
    if rows["cpu_seconds_ratio"].notna().any():
        reference = rows.loc[rows["method"] == summary.reference, "series"].iloc[0]
        columns[f"Ratio to {reference}"] = column(rows, "cpu_seconds_ratio", 2)
    return labelled(rows, columns)


def failures(summary: Summary) -> pd.DataFrame:
    """Failures with the same method, status and message, counted, with the first of each."""
    rows = summary.measures["failures"]
    groups = rows.groupby(["series", "status", "message"], sort=False)
    first = {name: (name, "first") for name in ("condition", "cell", "replicate")}
    table = groups.agg(count=("cell", "size"), **first).reset_index()
    return table.sort_values(["status", "count"], ascending=[True, False], kind="stable")


def labelled(rows: pd.DataFrame, columns: dict) -> pd.DataFrame:
    """The columns as text, after each row's condition and method."""
    names = {"Condition": rows["condition"], "Method": rows["series"]}
    return pd.DataFrame({title: list(map(str, c)) for title, c in (names | columns).items()})


def without_oracle(rows: pd.DataFrame) -> pd.DataFrame:
    """The oracle is given the true covariates, so its rates say nothing."""
    return rows[rows["method"] != ORACLE]


def _published(summary: Summary, rows: pd.DataFrame, measure: str) -> pd.Series:
    table = summary.measures["published"][: None if summary.of_paper else 0]
    keys = [key for key in ("cell", "transition") if key in rows]
    known = table.loc[table["measure"] == measure, [*keys, "published"]]
    return rows[keys].merge(known.astype(dict.fromkeys(keys, str)), how="left")["published"]


def _text(values: pd.Series, digits: int) -> list[str]:
    return ["" if pd.isna(value) else fixed(value, digits) for value in values]


def _if_any(title: str, texts: list[str]) -> dict[str, list[str]]:
    return {title: texts} if any(texts) else {}
