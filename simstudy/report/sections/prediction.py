"""The error in the predicted probability of illness (MSEP)."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from simstudy.measures.montecarlo import margin
from simstudy.report import panels, writer
from simstudy.report.drawing import INK, Sketch, plain_log_ticks, tag
from simstudy.report.naming import dagger_note
from simstudy.report.paper import papers_values
from simstudy.report.summary import Summary
from simstudy.report.table import (
    ABBREVIATIONS,
    MSEP_SCALE,
    Table,
    by_method,
    column,
    fixed,
    significant,
    some_conditions,
    span,
)

_FEWEST_FOR_A_VIOLIN = 20
_DIAMONDS = {"marker": "D", "ms": 3.5, "color": "white", "mec": INK, "linestyle": "", "zorder": 4}


def section(summary: Summary) -> Iterator[writer.Block]:
    """Only if the study measured the MSEP."""
    if not summary.predicts:
        return
    rows = summary.measures["msep"].rename(columns={"mcse": "mean_mcse"})
    yield writer.heading("Prediction", "prediction")
    yield writer.folded_findings(findings(summary), len(summary.designs) > 1)
    yield writer.folded_figures("distribution of MSEP", msep_figures(summary))
    yield writer.folded_table("MSEP", _beside_the_paper(rows, summary.published))
    yield from writer.manuscript("msep", _for_a_manuscript(rows))


def findings(summary: Summary) -> Iterator[str]:
    """A sentence for each method, with its verdict against the reference."""
    msep, paired = summary.measures["msep"], summary.against_reference()
    paired = paired[paired["measure"] == "msep"]
    for name, rows in msep[msep["n"] > 0].groupby("series", sort=False):
        text = f"{name}: mean MSEP \N{MULTIPLICATION SIGN}{MSEP_SCALE:,} is "
        text += span(MSEP_SCALE * rows["mean"], ".2f")
        if rows["oracle_ratio"].notna().any():
            text += f", which is {span(rows['oracle_ratio'], '.2f')} times the oracle's"
        rivals = paired[(paired["series"] == name) & (paired["n"] > 1)]
        yield f"{text}." + ("" if rivals.empty else _verdict(rivals))


def _verdict(pairs: pd.DataFrame) -> str:
    half = margin(pairs["difference_mcse"], pairs["n"])
    better, worse = pairs["difference"] < -half, pairs["difference"] > half
    verdicts = {"better": better, "worse": worse, "within Monte Carlo error": ~(better | worse)}
    parts = [
        f"{verdict} in {some_conditions(pairs.loc[holds, 'condition'], len(pairs))}"
        for verdict, holds in verdicts.items()
        if holds.any()
    ]
    return f" Against {pairs['reference_label'].iloc[0]} on the same data: {'; '.join(parts)}."


def _beside_the_paper(rows: pd.DataFrame, published: pd.DataFrame) -> Table:
    ours = zip(rows["min"] * MSEP_SCALE, rows["max"] * MSEP_SCALE, strict=True)
    names = ("msep_mean", "msep_min", "msep_max")
    mean, low, high = (papers_values(published, rows, name) * MSEP_SCALE for name in names)
    ranges = [f"{a:g} to {b:g}" if pd.notna(a) else "" for a, b in zip(low, high, strict=True)]
    columns = {
        "n": rows["n"],
        "Mean \N{MULTIPLICATION SIGN}1,000": column(rows, "mean", 2, MSEP_SCALE),
        **({"Ratio to oracle": column(rows, "oracle_ratio", 2)} if rows["oracle_n"].any() else {}),
        "Paper's mean": [significant(value, 6) for value in mean],
        "Median": column(rows, "median", 2, MSEP_SCALE),
        "Range": [span(ends, ".2f") for ends in ours],
        "Paper's range": ranges,
    }
    note = "All values but the ratio are the MSEP times 1,000. MCSE in brackets."
    if (published["source"] == "text").any():
        note += " The paper's values are from its text, to one digit."
    return Table(by_method(rows, columns), "", note, "msep")


def _for_a_manuscript(rows: pd.DataFrame) -> Table:
    columns = {"n": rows["n"], "Mean (MCSE)": column(rows, "mean", 2, MSEP_SCALE)}
    for title in ("SD", "Min", "Median", "Max"):
        columns[title] = [fixed(value * MSEP_SCALE, 2) for value in rows[title.lower()]]
    text = by_method(rows, columns | {"Ratio to oracle (MCSE)": column(rows, "oracle_ratio", 2)})
    caption = f"Mean square error of the probability of illness (MSEP), times {MSEP_SCALE:,}."
    note = f"Over simulated replicates. {ABBREVIATIONS} {dagger_note(rows['series'])}"
    return Table(text, caption, note, headings=text.pop("Condition"))


def msep_figures(summary: Summary) -> Iterator[Sketch]:
    """A panel a condition. A log scale has no place for an MSEP of 0 or less."""
    fits = summary.cells[["condition", "series"]].reset_index().merge(summary.records.fits)
    fits = fits[np.isfinite(fits["msep"]) & (fits["msep"] > 0)]
    fits, caveats = panels.limited(fits, condition=panels.MOST_PANELS, series=20)
    all_looks = panels.looks(summary.cells)
    looks = {name: all_looks[name] for name in fits["series"].unique()}
    limits = fits["msep"].min() / 1.5, fits["msep"].max() * 1.5
    for name, page in panels.pages("msep", fits, condition=6 if len(looks) <= 10 else 4):
        yield Sketch(
            name,
            partial(_figure, page, looks, limits),
            "Mean square error of the predicted probability of illness (MSEP), over"
            f" {panels.replicates_note(page.groupby('cell').size())}; lower is better. The bar"
            " spans the quartiles and the diamond is the mean; behind them is the density or, with"
            f" fewer than {_FEWEST_FOR_A_VIOLIN} replicates, a dot for each.{caveats}",
        )


def _figure(
    fits: pd.DataFrame, looks: dict[str, panels.Look], limits: tuple[float, float]
) -> Figure:
    conditions = list(fits["condition"].unique())
    labels = [panels.wrapped(name, 30) for name in looks]
    figure, grid = panels.Sheet(
        panels.in_rows(conditions, 2),
        0.2 + len(looks) * (0.1 + 0.11 * panels.lines(labels)),
        f"MSEP \N{MULTIPLICATION SIGN}{MSEP_SCALE:,} (log scale)",
        names=looks,
        left=panels.inches(labels) + 0.2,
        gap=0.25,
        grids="x",
    ).open()
    grid[0, 0].set(xlim=limits, xscale="log")
    for axes, condition in zip(grid.flat, conditions, strict=False):
        axes.tick_params("y", length=0, pad=11)
        _draw(axes, fits[fits["condition"] == condition], looks)
    grid[0, 0].set_ylim(len(looks) - 0.4, -0.6)
    grid[0, 0].set_yticks(range(len(looks)), labels)
    plain_log_ticks(grid[0, 0].xaxis, 6, scale=MSEP_SCALE)
    return figure


def _draw(axes: Axes, fits: pd.DataFrame, looks: dict[str, panels.Look]) -> None:
    import seaborn  # slow to import, and a study without such a figure never needs it

    for y, look in enumerate(looks.values()):
        beside = {"transform": axes.get_yaxis_transform(), "clip_on": False, "linestyle": ""}
        panels.draw(axes, -0.025, y, look | beside)
    msep = fits.groupby("series")["msep"]
    dense = (msep.transform("size") >= _FEWEST_FOR_A_VIOLIN) & (msep.transform("nunique") > 1)
    palette = {name: look["color"] for name, look in looks.items()}
    shared = {"x": "msep", "y": "series", "hue": "series", "order": list(looks), "ax": axes}
    shared |= {"palette": palette, "legend": False}
    if dense.any():
        violins = {"cut": 0, "inner": None, "density_norm": "width", "saturation": 1}
        seaborn.violinplot(fits[dense], alpha=0.6, linewidth=0, **violins, **shared)
    if not dense.all():  # jitter would be random, and a report is the same every time
        seaborn.stripplot(fits[~dense], jitter=False, size=5, alpha=0.6, zorder=2, **shared)
    names = list(looks)
    for shape in axes.collections:  # each lies about the row of its method
        is_violin = isinstance(shape, PolyCollection)
        points = np.asarray(shape.get_paths()[0].vertices if is_violin else shape.get_offsets())
        if len(points):
            tag(shape, fits[fits["series"] == names[round(points[:, 1].mean())]])
    rows = fits.groupby(["series", "condition"])["msep"].describe().reset_index()
    rows = rows.assign(y=rows["series"].map(names.index), gap=np.nan).sort_values("y")
    bar = {"color": INK, "linewidth": 1.6, "solid_capstyle": "butt", "zorder": 3}
    tag(panels.draw(axes, rows[["25%", "75%", "gap"]], rows["y"].repeat(3), bar), rows, each=True)
    tag(panels.draw(axes, rows["mean"], rows["y"], _DIAMONDS), rows, each=True)
    axes.set(xlabel="", ylabel="")
