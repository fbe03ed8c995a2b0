"""The paper's two questions: how well a method predicts illness, and how well it selects."""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path
from scipy.special import bdtrc

from simstudy.arrays import Floats, Ints
from simstudy.cohort.outcome import TRANSITIONS
from simstudy.measures.montecarlo import margin
from simstudy.measures.records import short_name
from simstudy.measures.summaries import ORACLE
from simstudy.report import panels, writer
from simstudy.report.drawing import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    VERMILION,
    Sketch,
    plain_log_ticks,
    tag,
)
from simstudy.report.naming import TRANSITION_NAMES, arrows, dagger_note
from simstudy.report.summary import RATE_TITLES, Summary
from simstudy.report.table import (
    ABBREVIATIONS,
    INDENT,
    MISSING,
    MSEP_SCALE,
    Table,
    by_method,
    column,
    fixed,
    percent,
    some_conditions,
    span,
)

_FEWEST_FOR_A_VIOLIN = 20
_DIAMONDS = {"marker": "D", "ms": 3.5, "color": "white", "mec": INK, "linestyle": "", "zorder": 4}

_OFTEN = 0.2  # a false selection is named when its frequency is clearly above this
_MOST_NAMED = 6
_CONDITIONS_A_BLOCK = 3
_COLOURS = np.array([GREY, ORANGE, VERMILION, GREEN, BLUE])  # by role
_PITCH = 1.2  # from one method's strip to the next, in strip heights
_MOST_BARS, _THINNED_BARS = 100, 60
_POINTER = {"marker": "^", "color": INK, "linestyle": "", "markersize": 2.5}


def prediction(summary: Summary) -> Iterator[writer.Block]:
    """Only if the study measured the MSEP."""
    if not summary.predicts:
        return
    table = _msep_table(summary.measures["msep"].rename(columns={"mcse": "mean_mcse"}))
    yield writer.heading("Prediction", "prediction")
    yield writer.folded_findings(prediction_findings(summary), len(summary.designs) > 1)
    yield writer.folded_figures("distribution of MSEP", msep_figures(summary))
    yield writer.folded_table("MSEP", table)
    yield from writer.manuscript("msep", table)


def prediction_findings(summary: Summary) -> Iterator[str]:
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


def _msep_table(rows: pd.DataFrame) -> Table:
    columns = {"n": rows["n"], "Mean (MCSE)": column(rows, "mean", 2, MSEP_SCALE)}
    columns["Median (MCSE)"] = column(rows, "median", 2, MSEP_SCALE)
    for title in ("SD", "Min", "Max"):
        columns[title] = [fixed(value * MSEP_SCALE, 2) for value in rows[title.lower()]]
    if rows["oracle_n"].any():
        columns["Ratio to oracle (MCSE)"] = column(rows, "oracle_ratio", 2)
    caption = f"Mean square error of the probability of illness (MSEP), times {MSEP_SCALE:,}."
    note = f"Over simulated replicates. {ABBREVIATIONS} {dagger_note(rows['series'])}"
    return Table(by_method(rows, columns), caption, note, "msep", headings=1)


def msep_figures(summary: Summary) -> Iterator[Sketch]:
    """A panel a condition. A log scale has no place for an MSEP of 0 or less."""
    fits = summary.cells[["condition", "series"]].reset_index().merge(summary.records.fits)
    fits = fits[np.isfinite(fits["msep"]) & (fits["msep"] > 0)]
    drawn = panels.Drawn(fits, condition=panels.MOST_PANELS, series=20)
    all_looks = panels.looks(summary.cells)
    looks = {name: all_looks[name] for name in drawn.values["series"]}
    limits = drawn.rows["msep"].min() / 1.5, drawn.rows["msep"].max() * 1.5
    for name, page in drawn.pages("msep", condition=6 if len(looks) <= 10 else 4):
        yield Sketch(
            name,
            partial(_msep_figure, page, looks, limits),
            "Mean square error of the predicted probability of illness (MSEP), over"
            f" {panels.replicates_note(page.groupby('cell').size())}; lower is better. The bar"
            " spans the quartiles and the diamond is the mean; behind them is the density or, with"
            f" fewer than {_FEWEST_FOR_A_VIOLIN} replicates, a dot for each.{drawn.caveats}",
        )


def _msep_figure(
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
        _draw_violins(axes, fits[fits["condition"] == condition], looks)
    grid[0, 0].set_ylim(len(looks) - 0.4, -0.6)
    grid[0, 0].set_yticks(range(len(looks)), labels)
    plain_log_ticks(grid[0, 0].xaxis, 6, scale=MSEP_SCALE)
    return figure


def _draw_violins(axes: Axes, fits: pd.DataFrame, looks: dict[str, panels.Look]) -> None:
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


def selection(summary: Summary) -> Iterator[writer.Block]:
    """Only if some method selects. The oracle is given the true covariates, and is left out."""
    if not summary.selects:
        return
    rates = summary.measures["selection_rates"]
    rates = rates[rates["method"] != ORACLE]
    yield writer.heading("Selection", "selection")
    yield writer.folded_findings(selection_findings(summary), len(summary.designs) > 1)
    yield writer.folded_figures("how often each covariate is selected", selection_figures(summary))
    yield writer.folded_table("selection on each transition", _rates(rates))
    yield from writer.manuscript("selection_rates", *_table_s3(summary, rates))


def selection_findings(summary: Summary) -> Iterator[str]:
    """A sentence for each method, and one on the covariates that it often selects wrongly."""
    rates, frequency = summary.measures["selection_rates"], summary.measures["selection_frequency"]
    frequency = frequency.assign(label=summary.covariate_labels(frequency))
    rates = rates[(rates["method"] != ORACLE) & (rates["n"] > 0)]
    for name, rows in rates.groupby("series", sort=False):
        illness = rows["transition"] == "0->1"
        parts = [
            f"for {what}, TPR {span(part['tpr'], '.1%')}, FPR {span(part['fpr'], '.1%')}"
            f" and FDR {span(part['fdr'], '.1%')}"
            for what, part in (("illness", rows[illness]), ("death", rows[~illness]))
            if not part.empty
        ]
        mistakes = _false_selection(frequency[frequency["series"] == name])
        yield f"{name}: {'; '.join(parts)}.{mistakes}"


def _false_selection(rows: pd.DataFrame) -> str:
    null = rows[(rows["transition"] == "0->1") & (rows["true_effect"] == 0) & (rows["n"] > 0)]
    times = (null["frequency"] * null["n"]).round()
    often = null[bdtrc(times.astype(int) - 1, null["n"].astype(int), _OFTEN) < 0.001]
    if often.empty:
        return ""
    ranked = often.groupby(["covariate", "label"])["frequency"].max().nlargest(_MOST_NAMED)
    others = often["label"].nunique() - len(ranked)
    names = ", ".join(label for _, label in sorted(ranked.index))
    names += f" and {others} more" if others else ""
    where = some_conditions(often["condition"].drop_duplicates(), null["condition"].nunique())
    return (
        f" Often selected for illness without any effect on it: covariate{'s' * (len(ranked) > 1)}"
        f" {names} ({span(often['frequency'], '.0%')} of replicates, in {where})."
    )


def _rates(rows: pd.DataFrame) -> Table:
    columns = {"Transition": rows["transition"], "n": rows["n"]}
    columns |= {f"{title} (%)": percent(rows, rate) for rate, title in RATE_TITLES.items()}
    note = "Mean (MCSE). An oracle is given the true covariates and is left out."
    return Table(by_method(rows, columns), note, name="selection_rates", labels=3)


def _table_s3(summary: Summary, rates: pd.DataFrame) -> Iterator[Table]:
    """The paper's wide table, cut into blocks of one correlation structure that fit a page."""
    structures: dict[str, list[str]] = {}
    for condition, design in summary.designs.items():
        label = design.settings.get("covariates", {}).get("label", "")
        structures.setdefault(label, []).append(condition)
    for _, conditions in sorted(structures.items()):
        for block in panels.in_rows(conditions, _CONDITIONS_A_BLOCK):
            yield _rates_block(rates[rates["condition"].isin(block)], tuple(block))


def _rates_block(rates: pd.DataFrame, conditions: tuple[str, ...]) -> Table:
    rows: list[tuple[str, ...]] = []
    for transition, of_transition in rates.groupby("transition"):
        for name, group in of_transition.groupby("series", sort=False):
            by_condition = {row["condition"]: row for row in group.to_dict("records")}
            pairs = [(f"Transition {transition}",) * 2, (name, f"{INDENT}MCSE; n")]
            for row in map(by_condition.get, conditions):
                pairs += [_rate(row, "tpr", 2), _rate(row, "fpr", 3)]
            rows += zip(*pairs, strict=True)
    return Table(
        pd.DataFrame(rows, columns=["Transition", "Method", *["TPR", "FPR"] * len(conditions)]),
        "True (TPR) and false (FPR) positive rates.",
        f"Mean (SD) over simulated replicates. {ABBREVIATIONS} {dagger_note(rates['series'])}",
        headings=1,
        groups=conditions,
    )


def _rate(row: dict | None, rate: str, digits: int) -> tuple[str, str]:
    """The cell "mean (SD)", and the cell "MCSE; n" below it."""
    if row is None or pd.isna(row[rate]):
        return MISSING, ""
    mean = f"{fixed(row[rate], digits)} ({fixed(row[f'{rate}_sd'], 2)})"
    return mean, f"{fixed(row[f'{rate}_mcse'], 3)}; {row['n']}"


def selection_figures(summary: Summary) -> Iterator[Sketch]:
    """For each transition, a panel a condition and in it a strip of bars a method."""
    if not summary.selects:
        return
    table = summary.measures["selection_frequency"].dropna(subset="frequency")
    if (table["method"] != ORACLE).any():
        table = table[table["method"] != ORACLE]
    for transition, rows in table.groupby("transition"):
        drawn = panels.Drawn(rows, condition=panels.MOST_PANELS, series=10)
        for name, page in drawn.pages(short_name("selection", transition), condition=6, series=8):
            page, labels, fewer = _placed(summary, page, transition)
            yield Sketch(
                name,
                partial(_selection_figure, page, labels, transition),
                f"How often each covariate is selected for {TRANSITION_NAMES[transition]}"
                f" ({arrows(transition)}), over {panels.replicates_note(page['n'])}."
                " Blue bars, with a triangle below, should be full and all others empty. A pale"
                " column marks a covariate with an effect on any transition."
                f"{drawn.caveats}{fewer}",
            )


def _roles(effects: Mapping[str, Floats], transition: str) -> Ints:
    """Each covariate's role: 4 if it acts on `transition`.

    Otherwise 0 to 3, if it acts on neither, the first, the second or both of the other two.
    """
    first, second = (np.asarray(effects[name]) != 0 for name in TRANSITIONS if name != transition)
    return np.where(np.asarray(effects[transition]) != 0, 4, first + 2 * second)


def _placed(
    summary: Summary, rows: pd.DataFrame, transition: str
) -> tuple[pd.DataFrame, list[str], str]:
    """The rows that are drawn, with their `role` and `x`; the label of each x; and a caveat."""
    role = {c: _roles(summary.designs[c].effects, transition) for c in rows["condition"].unique()}
    pairs = zip(rows["condition"].tolist(), rows["covariate"].tolist(), strict=True)
    rows = rows.assign(
        role=[role[c][k - 1] for c, k in pairs], label=summary.covariate_labels(rows)
    )
    covariates, caveat = rows.groupby("label", sort=False)[["role", "frequency"]].max(), ""
    total = max(len(covariates), *map(len, role.values()))
    if total > (_MOST_BARS if covariates.index.str.isdecimal().all() else _THINNED_BARS):
        covariates = covariates.loc[rows.sort_values("covariate", kind="stable")["label"].unique()]
        order = np.lexsort(
            (-covariates["frequency"], covariates["role"] == 0, covariates["role"] != 4)
        )
        caveat = (
            f" Of {total:,} covariates, {min(len(covariates), _THINNED_BARS)} are drawn: those"
            " with an effect first, then those selected most often."
        )
        covariates = covariates.iloc[np.sort(order[:_THINNED_BARS])]
    rows = rows.assign(x=covariates.index.get_indexer(rows["label"]) + 1)
    return rows[rows["x"] > 0], list(covariates.index), caveat


def _selection_figure(rows: pd.DataFrame, labels: list[str], transition: str) -> Figure:
    groups = dict(list(rows.groupby("condition", sort=False)))
    series = list(rows["series"].unique())
    places, ticks = panels.covariate_ticks(labels, _THINNED_BARS)
    upright = len(ticks) > 12 or panels.inches(ticks) * len(ticks) > 2.5
    titles = panels.in_rows(list(groups), 1 if len(ticks) > 24 else 2)
    sides = [panels.wrapped(name, 22) for name in series]
    first, second = (name for name in TRANSITIONS if name != transition)
    others = f"On {first} only", f"On {second} only", f"On {first} and {second}"
    names = ["No effect", *others, f"True effect on {transition}"]
    figure, grid = panels.Sheet(
        titles,
        max((0.2 + 0.11 * panels.lines(sides)) * len(series), 1.8 / len(titles)),
        "Covariate",
        f"Selected for {TRANSITION_NAMES[transition]} (0 to 100%)",
        legend={names[role]: Patch(color=_COLOURS[role]) for role in (4, 1, 2, 3, 0)},
        names=series,
        left=panels.inches(sides) + 0.08,
        below=panels.inches(ticks) + 0.1 if upright else 0.2,
    ).open()
    floors = -_PITCH * np.arange(len(series))
    grid[0, 0].set(xlim=(0.3, len(labels) + 0.7), ylim=(floors[-1] - 0.25, 1.02))
    grid[0, 0].set_yticks(floors + 0.5, sides)
    grid[-1, 0].set_xticks(places, ticks)
    for axes, group in zip(grid.flat, groups.values(), strict=False):
        _draw_strips(axes, group, dict(zip(series, floors, strict=True)))
        axes.tick_params("x", labelrotation=90 * upright)
        axes.tick_params("y", length=0)
    return figure


def _draw_strips(axes: Axes, rows: pd.DataFrame, floors: dict[str, float]) -> None:
    """One strip of bars for each method, from the top down."""
    x, role = rows["x"].to_numpy(), rows["role"].to_numpy()
    floor, bottom = rows["series"].map(floors).to_numpy(float), min(floors.values())
    acts = np.unique(np.column_stack([x, role])[role > 0], axis=0)
    ones = np.ones(len(acts))
    _bars(axes, acts[:, 0], bottom * ones, (1 - bottom) * ones, _COLOURS[acts[:, 1]], alpha=0.15)
    heights = rows["frequency"].to_numpy()
    for strip in rows.groupby("series").indices.values():
        for bars in _bars(
            axes, x[strip], floor[strip], heights[strip], _COLOURS[role[strip]], alpha=1
        ):
            tag(bars, rows.iloc[strip[:1]])
    true = acts[acts[:, 1] == 4, 0]
    panels.draw(axes, true, np.full(len(true), bottom - 0.14), _POINTER)
    levels = np.add.outer(list(floors.values()), [0, 0.5, 1]).ravel()
    rule = {"color": "#D5D5D5", "lw": 0.4, "zorder": 0, "transform": axes.get_yaxis_transform()}
    panels.draw(axes, [0, 1, np.nan] * len(levels), np.repeat(levels, 3), rule)
    axes.spines["left"].set_visible(False)
    for name in sorted(floors.keys() - set(rows["series"])):  # or it would seem to select nothing
        note = axes.text(0.5, floors[name] + 0.5, "no results", size=7, ha="center", va="center")
        note.set(transform=axes.get_yaxis_transform(), backgroundcolor="white")


def _bars(
    axes: Axes, x: Ints, floors: Floats, heights: Floats, colours: np.ndarray, alpha: float
) -> list[Artist]:
    """One path a colour: an artist a bar is fifty times slower."""
    xs = x[:, None] + np.array([-0.42, -0.42, 0.42, 0.42])
    ys = floors[:, None] + heights[:, None] * np.array([0, 1, 1, 0])
    corners = np.stack([xs, ys], axis=-1)
    patches = []
    for colour in np.unique(colours):
        path = Path.make_compound_path_from_polys(corners[colours == colour])
        patch = PathPatch(path, facecolor=colour, linewidth=0, alpha=alpha, snap=True)
        patches.append(axes.add_artist(patch))
    return patches
