"""The sentences that open a report: its main findings, each with its size."""

import numpy as np
import pandas as pd
from scipy.special import bdtr, bdtrc

from simstudy.measures.comparison import TOLERANCES
from simstudy.measures.records import margin, short_name
from simstudy.report.tables.numbers import fixed, listed, span
from simstudy.report.tables.side_by_side import headings
from simstudy.report.tables.summary import Summary

_MOST_NAMED = 4
# What it means to be the best at a measure, and how its values are introduced.
_WINS = {
    "msep": (
        "predicts illness best",
        "its prediction error (MSEP \N{MULTIPLICATION SIGN}1,000) is {}",
    ),
    "tpr": ("finds the most true covariates", "it selects {} of them"),
    "fdr": ("selects the fewest false covariates", "{} of its selection is false"),
    "coverage": ("has the most reliable 95% intervals", "they cover {}"),
}
_MISSES = {
    "bias": "The log hazard ratio is biased by {}.",
    "coverage": "The 95% intervals cover {}.",
    "type_i_error": "The type I error is not 5% but {}.",
}


def best_methods(summary: Summary) -> str:
    """A sentence for each main measure on which some method is the best."""
    benchmarks = summary.cells.index[summary.cells["_benchmark"]]
    table = summary.performance[~summary.performance["cell"].isin(benchmarks)].dropna(subset="mean")
    if table.empty:
        table = summary.performance.dropna(subset="mean")
    rates = {short_name(rate, summary.transition): rate for rate in ("tpr", "fdr")}
    wanted = [*list(summary.records.ideals)[:2], *rates, "coverage"]
    measures = [m for m in wanted if m in summary.headline() and (table["measure"] == m).any()]
    rows = {name: table[table["measure"] == name] for name in measures}
    wins = list(filter(None, (_win(summary, m, rates.get(m, m), rows[m]) for m in measures)))
    sentences = [
        f"{'It' if place and wins[place - 1][0] == winner else winner} {claim}"
        for place, (winner, claim) in enumerate(wins)
    ]
    if measures and not sentences:
        sizes = (f"{_title(summary, m)} is {_size(summary, m, rows[m])}" for m in measures)
        alone = table["series"].nunique() == 1
        opening = f"For {table['series'].iloc[0]}," if alone else "No method is clearly the best:"
        sentences = [f"{opening} {listed(sizes)}."]
    if "coverage" in measures:
        best = rows["coverage"].sort_values("mean").drop_duplicates("condition", keep="last")
        low = best[
            _departs(summary, "coverage", best) & (best["mean"] < 0.95 - TOLERANCES["coverage"])
        ]
        if len(low) and table["series"].nunique() > 1:
            where = _where(len(low), len(summary.designs)).strip().capitalize()
            sentences.append(
                f"{where + ', no' if where else 'No'} method's 95% intervals hold: at best they"
                f" cover {_size(summary, 'coverage', low)}."
            )
    return " ".join(sentences)


def _win(summary: Summary, measure: str, kind: str, rows: pd.DataFrame) -> tuple[str, str] | None:
    """The method that is marked most often, and its values against the usual runner-up's."""
    wins, total = rows.loc[rows["best"], "series"].value_counts(), len(summary.designs)
    if wins.empty or wins.iloc[0] < total / 10:  # among many conditions, a few marks come by chance
        return None
    won = rows[rows["best"] & (rows["series"] == wins.index[0])]
    others = rows[rows["condition"].isin(won["condition"]) & ~rows["best"]]
    ideal = summary.formats[measure].ideal or 0
    distance = -np.sign(ideal) * others["mean"] if np.isinf(ideal) else abs(others["mean"] - ideal)
    second = others.loc[distance.groupby(others["condition"]).idxmin(), "series"].mode().iloc[0]
    claim, values = _WINS.get(kind, (f"has the best {_title(summary, measure)}", "it is {}"))
    return wins.index[0], (
        f"{claim}{_where(len(won), total)}:"
        f" {values.format(_size(summary, measure, won))}, against"
        f" {_size(summary, measure, others[others['series'] == second])} for {second}."
    )


def target_verdict(summary: Summary) -> str:
    """Which methods miss the target's ideal bias, coverage or type I error, and by how much."""
    sentences, found, judged = [], set(), dict[str, None]()
    for measure, sentence in _MISSES.items():
        rows = summary.points([measure]).dropna(subset="margin")
        judged |= dict.fromkeys(rows["series"])
        totals, parts = rows["series"].value_counts(), []
        for name, own in rows[_departs(summary, measure, rows)].groupby("series", sort=False):
            found.add(name)
            parts.append(
                f"{_size(summary, measure, own)} for {name}{_where(len(own), totals[name])}"
            )
        if len(parts) > _MOST_NAMED:
            parts[_MOST_NAMED:] = [f"likewise for {len(parts) - _MOST_NAMED} more"]
        sentences += [sentence.format(listed(parts))] * bool(parts)
    if sound := [name for name in judged if name not in found]:
        bias = summary.points(["bias"]).query("series in @sound")
        size = "" if bias.empty else f" (bias {_size(summary, 'bias', bias)})"
        names = listed(sound) if len(sound) <= _MOST_NAMED else f"{len(sound)} methods"
        claim = "no bias or wrong coverage" if size else "no fault"
        sentences.insert(0, f"For {names}, {claim} shows beyond Monte Carlo error{size}.")
    return " ".join(sentences)


def _departs(summary: Summary, measure: str, rows: pd.DataFrame) -> pd.Series:
    """Whether each mean differs from the measure's ideal, at the 5% level."""
    ideal, n = summary.formats[measure].ideal or 0, rows["n"].astype(int)
    if summary.formats[measure].share and summary.has_target:
        # By the binomial test, as a share of 0 or 1 has an MCSE of 0.
        count = (rows["mean"] * n).round().astype(int)
        tails = bdtr(count, n, ideal), bdtrc(count - 1, n, ideal)
        return pd.Series(np.minimum(*tails) < 0.025, rows.index)
    return (rows["mean"] - ideal).abs() > margin(rows["mcse"], n)


def _title(summary: Summary, measure: str) -> str:
    return headings(summary)[measure].removesuffix(" (%)")


def _size(summary: Summary, measure: str, rows: pd.DataFrame) -> str:
    """The range of the rows' means, in the unit of the tables."""
    form = summary.formats[measure]
    unit = "%" * (form.scale == 100)
    return span(form.scale * rows["mean"], lambda value: fixed(value, form.digits) + unit)


def _where(count: int, total: int) -> str:
    return f" in {count} of {total} conditions" if count < total else ""
