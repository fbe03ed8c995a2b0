"""How a validation, joint tests, a comparison and standardized risks are shown."""

from collections.abc import Iterable
from pathlib import Path
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd

from simstudy.errors import InputError
from simstudy.report.cohort.wording import number
from simstudy.report.figures.style import BLUE, GREY, journal_style, new_figure, save_figure
from simstudy.report.tables.spreadsheet import write_csv

TABLES = ("validation.csv", "calibration.csv")
FILES = (*TABLES, "figures/calibration.png", "figures/calibration.pdf")


def write_validation(table: pd.DataFrame | None, folder: Path) -> dict[str, Any] | None:
    """Write the `FILES` of `validate`'s result. Returns what the page shows of it."""
    if table is None:
        return None
    if "curve" not in getattr(table, "attrs", {}):
        raise InputError("validation must be the table that simstudy.validate returned.")
    curve = pd.DataFrame(table.attrs["curve"])
    for name, own in zip(TABLES, (table, curve), strict=True):
        write_csv(own, folder / name)
    return {
        "summary": _summary(table),
        "table": _measures(table),
        "notes": table.attrs["notes"],
        "figure": _plot(curve, table.attrs["horizon"], folder / "figures"),
    }


def validation_text(table: pd.DataFrame) -> str:
    """For the terminal."""
    return f"{fill(_summary(table), 100)}\n{_aligned(_measures(table))}"


def joint_table(tests: pd.DataFrame | None) -> pd.DataFrame | None:
    """`Fit.joint_tests`, rounded."""
    return None if tests is None else _rounded_tests(tests)


def joint_text(tests: pd.DataFrame) -> str:
    """The same for the terminal."""
    return f"Joint Wald tests:\n{_aligned(_rounded_tests(tests).astype(str))}"


def _rounded_tests(tests: pd.DataFrame) -> pd.DataFrame:
    shown = tests.assign(statistic=tests["statistic"].map(_decimals), p=tests["p"].map(_p))
    return shown if any(shown["note"]) else shown.drop(columns="note")


def comparison_text(table: pd.DataFrame) -> str:
    """`compare`'s table, for the terminal."""
    rounded = {name: table[name].map(_decimals) for name in ("loglik", "aic", "bic", "statistic")}
    shown = table.drop(columns="note").assign(**rounded, p=table["p"].map(_p))
    notes = [f"{row.model}: {row.note}." for row in table.itertuples() if row.note]
    return "\n".join([shown.to_string(index=False), *notes])


def standardized_text(table: pd.DataFrame, covariate: str) -> str:
    """The risks of `Model.standardize`, for the terminal."""
    columns = {
        "level": table["level"].astype(str),
        "horizon": table["horizon"].map(lambda value: number(value, 6) or "own"),
    }
    for name in ("f01", "difference", "ratio"):
        limits = table[[name, f"{name}_lower", f"{name}_upper"]].to_numpy()
        columns[name] = [_with_limits(own, 2 if name == "ratio" else 3) for own in limits]
    shown = pd.DataFrame(columns)
    shown.loc[table["level"] == table["level"][0], ["difference", "ratio"]] = "reference", ""
    heading = (
        f"The mean risk of illness of {table['subjects'][0]} subjects, with {covariate} set to "
        "each level (95% intervals). Differences are causal only if nothing else confounds them."
    )
    return f"{fill(heading, 100)}\n{_aligned(shown)}"


def _with_limits(values: Iterable[float], digits: int) -> str:
    value, lower, upper = (_decimals(own, digits) for own in values)
    return f"{value} ({lower}, {upper})" if lower else value or "none"


def _aligned(table: pd.DataFrame) -> str:
    rows = [list(table.columns), *table.to_numpy().tolist()]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _decimals(value: float, digits: int = 2) -> str:
    return "" if np.isnan(value) else f"{value:.{digits}f}"


def _p(value: float) -> str:
    return "<0.001" if value < 0.001 else number(value, 2)


def _mean_risks(table: pd.DataFrame) -> tuple[float, float]:
    curve = table.attrs["curve"]
    predicted, observed = (
        np.average(curve[name], weights=curve["subjects"]) for name in ("predicted", "observed")
    )
    return predicted, observed


def _summary(table: pd.DataFrame) -> str:
    about, (predicted, observed) = table.attrs, _mean_risks(table)
    how = (
        f"each predicted by the whole procedure repeated without them, in {about['folds']} folds"
        if about["folds"]
        else "in a second cohort"
    )
    return (
        f"The risk of falling ill within {about['horizon']:g} of entry, for {about['subjects']} "
        f"subjects, {how}. The mean risk is {predicted:.3f} as predicted, and {observed:.3f} as "
        f"observed. For {about['unknown'] / about['subjects']:.0%} of them the status at that time "
        "is unknown, and its chance is taken from an illness-death model of these subjects."
    )


def _measures(table: pd.DataFrame) -> pd.DataFrame:
    observed = _mean_risks(table)[1]
    words = {
        "auc": ("AUC", 3, "0.5 is chance, and 1 is perfect"),
        "brier": ("Brier score", 4, f"one risk for all would give {observed * (1 - observed):.4f}"),
        "calibration": ("Calibration slope", 2, "below 1, the risks are too extreme"),
        "loglik": ("Held-out log-likelihood", 1, "of the whole follow-up; higher is better"),
    }
    rows = []
    for measure, *values in table.itertuples(index=False):
        name, digits, meaning = words[measure]
        rows.append((name, _with_limits(values, digits), meaning))
    return pd.DataFrame(rows, columns=["measure", "estimate (95% interval)", "how to read it"])


def _plot(curve: pd.DataFrame, horizon: float, folder: Path) -> Path:
    with journal_style():
        figure = new_figure(3.5, width=3.6)
        axes, top = figure.subplots(), min(1.06 * curve[["predicted", "upper"]].max().max(), 1)
        axes.plot([0, top], [0, top], color=GREY, linewidth=0.8, linestyle="--")
        axes.vlines(curve["predicted"], curve["lower"], curve["upper"], color=BLUE)
        axes.plot(curve["predicted"], curve["observed"], "o", color=BLUE, clip_on=False)
        axes.set(xlim=(0, top), ylim=(0, top), aspect="equal")
        axes.set_xlabel(f"Predicted risk of illness within {horizon:g} of entry")
        axes.set_ylabel("Observed risk, with 95% interval")
        return save_figure(figure, folder, "calibration")
