"""The estimates of the covariates' effects, and their intervals: bias, coverage and zip plots."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from simstudy.measures.montecarlo import margin
from simstudy.measures.records import EFFECT, target_fits
from simstudy.report import panels, writer
from simstudy.report.drawing import INK, PAGE_WIDTH, VERMILION, Sketch, tag
from simstudy.report.headline import empty_notes, target_name
from simstudy.report.naming import TRANSITION_NAMES, dagger_note
from simstudy.report.summary import Format, Summary
from simstudy.report.table import Table, by_method, column, effect_text, joined, percent, span

# By the `covariates` and the `fits` of a row of the table "intervals".
_KINDS = {
    ("all", "all"): "all selected",
    ("true", "all"): "true",
    ("false", "all"): "false",
    ("all", "missing"): "in incomplete fits",
}
_MOST_EFFECTS = 14
_COUNTS = {"bias": "n", "coverage": "coverage_n"}  # the column with each measure's replicates
_MOST_LINES = 100
_PITCH = 112  # from one condition to the next, in centiles
_ZIP_COLOURS = {
    "Covers": "#C3C9CF",
    "Misses: true covariate": "#003A5C",
    "Misses: false one": VERMILION,
}
_PLAIN_ZIP_COLOURS = {"Covers": _ZIP_COLOURS["Covers"], "Misses": VERMILION}


def section(summary: Summary) -> Iterator[writer.Block]:
    """The intervals of all covariates are pooled, unless only the target's are of interest."""
    intervals = summary.measures["intervals"]
    pooled = intervals[intervals["transition"] == "all"]
    yield writer.heading("Estimates and intervals", "intervals", link="Estimates")
    subject = "The estimates of each covariate"
    if summary.selects:
        subject = writer.markup(
            "Only a selected covariate has an estimate, so these measures are"
            " <b>conditional on selection</b>. They"
        )
    judged = " are judged against the effect that generated the data. "
    any_estimates = len(pooled) or _effects_of_interest(summary)["n"].any()
    introduction = subject + judged + " ".join(empty_notes(summary))
    yield writer.paragraph(introduction if any_estimates else "No fit has given estimates.")
    if summary.pools:
        yield writer.folded_findings(_findings(pooled, summary.selects), len(summary.designs) > 1)
    yield writer.folded_figures("bias and coverage by covariate", bias_figures(summary))
    yield writer.folded_table(
        "bias, standard errors and coverage by covariate", _coefficients(summary)
    )
    if not summary.has_target:
        yield zip_plots(summary)
    if summary.pools:
        table = _intervals(summary, pooled)
        title = "coverage, width and power of 95% intervals" + " after selection" * summary.selects
        yield writer.folded_table(title, table)
        yield from writer.manuscript("intervals", table)


def _findings(intervals: pd.DataFrame, selects: bool) -> Iterator[str]:
    pooled = intervals[intervals["fits"] == "all"]
    everything = "all selected covariates" if selects else "all covariates"
    nouns = {"all": everything, "true": "the true ones", "false": "the false ones"}
    for name, rows in pooled.dropna(subset="coverage").groupby("series", sort=False):
        kinds = dict(list(rows.groupby("covariates", sort=False)))
        parts = [
            f"{span(kinds[kind]['coverage'], '.1%')} among {nouns[kind]}"
            for kind in (kinds if len(kinds) == len(nouns) else list(kinds)[:1])
        ]
        yield f"{name}: coverage of the 95% intervals is {', '.join(parts)}."


def _effects_of_interest(summary: Summary) -> pd.DataFrame:
    """The rows of the table `coefficients` for the covariates that act, and for the target."""
    rows = summary.measures["coefficients"]
    return rows[(rows["true_effect"] != 0) | rows.set_index(EFFECT).index.isin(_targets(summary))]


def _targets(summary: Summary) -> list[tuple[str, str, int]]:
    """The cell, transition and covariate of each target."""
    designs = summary.cells["design"].to_dict().items()
    places = {cell: summary.results.designs[key].target_position for cell, key in designs}
    return [(str(cell), place[0], place[1] + 1) for cell, place in places.items() if place]


def _coefficients(summary: Summary) -> Table:
    rows = _effects_of_interest(summary)
    columns = {
        "Transition": rows["transition"],
        "Covariate": summary.covariate_labels(rows),
        "Effect": [effect_text(effect) for effect in rows["true_effect"]],
        "n": rows["n"],
        "Bias": column(rows, "bias", 3),
        "Relative bias (%)": percent(rows, "relative_bias"),
        "Empirical SE": column(rows, "empirical_se", 3),
        "Model SE": column(rows, "model_se", 3),
        "Model / empirical SE": column(rows, "se_ratio", 2),
        "Coverage (%)": percent(rows, "coverage"),
    }
    note = f"Over the n fits that {_verb(summary)} the covariate (MCSE)."
    return Table(by_method(rows, columns), note, name="coefficients", labels=4)


def _verb(summary: Summary) -> str:
    return "selected" if summary.selects else "estimated"


def _intervals(summary: Summary, pooled: pd.DataFrame) -> Table:
    """The intervals of true and of false covariates apart, with the counts behind them."""
    kinds = [_KINDS.get(pair) for pair in zip(pooled["covariates"], pooled["fits"], strict=True)]
    rows = pooled.assign(kind=pd.Series(kinds, pooled.index, object)).dropna(subset="kind")
    rows = rows[rows["intervals"] + rows["no_interval"] > 0].sort_values("fits", kind="stable")
    rows = summary.cells[[]].reset_index().merge(rows)
    columns = {
        "Covariates": rows["kind"],
        "n": rows["n"],
        "Intervals": rows["intervals"],
        "No interval": [count or "" for count in rows["no_interval"]],
        "Coverage (%)": percent(rows, "coverage"),
        "Median width": column(rows, "median_width", 3),
        "Excluding 0 (%)": percent(rows, "power"),
        "Overall power (%)": percent(rows, "overall_power"),
    }
    covariates = "selected" if summary.selects else "the"
    caption = f"95% intervals of {covariates} covariates, all transitions pooled."
    note = joined(
        "MCSE: Monte Carlo standard error, in brackets and clustered by replicate; n: simulated"
        " replicates that gave such an interval. Coverage is of the effect that generated the data."
        " An incomplete fit misses a true covariate, so its intervals aim at the coefficients of a"
        " smaller model. Overall power: the share of all true effects that are selected and have an"
        " interval excluding 0.",
        *empty_notes(summary),
        dagger_note(rows["series"]),
    )
    return Table(by_method(rows, columns), caption, note, "intervals", labels=3, headings=2)


def bias_figures(summary: Summary, transition: str = "", most: int = 6) -> Iterator[Sketch]:
    """Bias and coverage of each true effect, with a row for each of at most `most` conditions.

    By default they are of the target's transition, or else of the first with estimated effects.
    """
    rows = _effects_of_interest(summary)
    rows = rows[np.isfinite(rows["bias"])]
    estimated = set(rows["transition"])
    targeted = estimated.intersection(name for _, name, _ in _targets(summary))
    transition = transition or min(targeted or estimated, default="")
    rows = rows[rows["transition"] == transition]
    rows = rows.assign(
        value=summary.covariate_labels(rows), context=rows["condition"], line=rows["series"]
    )
    labels = rows.sort_values("covariate", kind="stable")["value"].unique()
    labels, fewer = panels.thinned(labels, _MOST_EFFECTS, "effects")
    what = "Effect" if summary.has_target else "Covariate with an effect"
    ruler, looks = panels.Ruler(f"{what} on {transition}", labels), panels.looks(summary.cells)
    forms = {
        "bias": Format("Bias of the log intensity ratio", 0),
        "coverage": summary.formats["coverage"],
    }
    points = pd.concat(
        rows.assign(measure=name, mean=rows[name], margin=margin(rows[f"{name}_mcse"], rows[n]))
        for name, n in _COUNTS.items()
    )
    points = points[points["value"].isin(labels)].dropna(subset="mean").reset_index(drop=True)
    drawn = panels.Drawn(points, condition=panels.MOST_PANELS, series=10)
    # All pages have one scale. A rarely selected covariate's interval would flatten the others.
    typical = drawn.rows.groupby("measure")["margin"].transform("median")
    extent = drawn.rows.assign(margin=drawn.rows["margin"].clip(upper=3 * typical))
    for name, page in drawn.pages("bias", condition=most):
        yield Sketch(
            name,
            partial(panels.means_figure, page, ruler, forms, looks, extent),
            f"Bias and coverage of each true effect on {TRANSITION_NAMES[transition]}, in the fits"
            f" that {_verb(summary)} it: {panels.about_means(page)}.{drawn.caveats}{fewer}",
        )


def zip_plots(summary: Summary) -> writer.Block:
    """Every interval, ranked by how far it is from the true effect."""
    return writer.folded_figures("zip plot of the intervals", zip_figures(summary))


def zip_figures(summary: Summary) -> Iterator[Sketch]:
    """A column a method and a row a condition, for the cells whose coverage has a meaning."""
    if summary.has_target:
        pooled, selected = summary.target, summary.about(target_fits(summary.records))
        what = f"for {target_name(summary)}"
    else:
        table, selected = summary.measures["intervals"], summary.records.selected
        pooled = table[(table[["transition", "covariates", "fits"]] == "all").all(axis=1)]
        what = f"of {'selected' if summary.selects else 'all'} covariates, all transitions pooled"
    drawn = panels.Drawn(pooled.dropna(subset="coverage"), condition=6, series=14)
    # Only after selection does it matter whether an interval that misses is of a true covariate.
    kinds = _ZIP_COLOURS if summary.selects and not summary.has_target else _PLAIN_ZIP_COLOURS
    for name, page in drawn.pages(f"zip{summary.suffix}", series=7):
        yield Sketch(
            name,
            partial(_zip_figure, page, selected, kinds),
            f"Zip plot of the 95% intervals {what}, over {panels.replicates_note(page['n'])}."
            " Intervals are ranked by their distance from the true effect; with valid intervals"
            " only those above the dashed line miss it. A panel gives its coverage and draws at"
            f" most {_MOST_LINES} evenly spaced ranks.{drawn.caveats}",
        )


def ranked_intervals(selected: pd.DataFrame, most: int = 200) -> pd.DataFrame:
    """At most `most` intervals less the true effect, with their `centile`; misses rank last."""
    truth = selected["true_effect"].to_numpy()
    lower, upper = (selected[end].to_numpy() - truth for end in ("lower", "upper"))
    misses = (lower > 0) | (upper < 0)
    with np.errstate(all="ignore"):
        distance = np.nan_to_num(np.abs(lower + upper) / (upper - lower))
    drawn = min(len(truth), most)
    places = (np.arange(drawn) + 0.5) / drawn
    kept = np.lexsort((distance, misses))[(places * len(truth)).astype(int)]
    columns = {"lower": lower, "upper": upper, "misses": misses, "distance": distance}
    table = {name: values[kept] for name, values in (columns | {"true": truth != 0}).items()}
    return pd.DataFrame(table | {"centile": 100 * places}, selected.index[kept])


def _zip_figure(pooled: pd.DataFrame, selected: pd.DataFrame, kinds: dict[str, str]) -> Figure:
    """The conditions of a method are stacked in one Axes, which is far quicker to draw."""
    conditions, series = (list(pooled[name].unique()) for name in ("condition", "series"))
    selected = selected[selected["cell"].isin(pooled["cell"])].dropna(subset=["lower", "upper"])
    selected = selected.assign(true_effect=selected["true"])
    ranked = {cell: ranked_intervals(rows, _MOST_LINES) for cell, rows in selected.groupby("cell")}
    reach = _reach(pd.concat(ranked.values()))
    sides, turn, room = panels.side_labels(conditions, 1.1)
    figure, grid = panels.Sheet(
        [series],
        max(1.1 * len(conditions), 1.7),
        "95% interval minus the true effect",
        "Centile of distance",
        legend={name: Line2D([], [], color=colour, lw=3) for name, colour in kinds.items()},
        names=series,
        left=0.27 + room,
        sharey="none",
        width=min(PAGE_WIDTH, 3.6 + 1.2 * len(series)),
    ).open()
    floors = {name: -_PITCH * row for row, name in enumerate(conditions)}
    first = grid[0, 0]
    first.set_xlim(-reach, reach)
    tick = float(f"{0.6 * reach:.1g}")
    first.set_xticks([-tick, 0, tick], [f"{-tick:g}", "0", f"{tick:g}"])
    for axes, name in zip(grid[0], series, strict=True):
        axes.set(ylim=(min(floors.values()), 100), yticks=[])
        axes.spines["left"].set_visible(False)
        cells = pooled[pooled["series"] == name]
        levels = [floors[condition] for condition in cells["condition"]]
        for place, (cell, floor) in enumerate(zip(cells["cell"], levels, strict=True)):
            for line in _draw_intervals(axes, ranked[cell], floor, reach, list(kinds.values())):
                tag(line, cells.iloc[[place]])
        axes.axvline(0, color=INK, linewidth=0.5)
        dashed = {"color": INK, "linewidth": 0.7, "linestyle": "--"}
        panels.draw(axes, [-reach, reach, np.nan] * len(levels), np.repeat(levels, 3) + 95, dashed)
        for floor, coverage in zip(levels, cells["coverage"], strict=True):
            axes.text(reach, floor + 4, f"{coverage:.1%}", ha="right", fontsize=7)
    centiles = [5, 50, 95]
    first.set_yticks(np.add.outer(list(floors.values()), centiles).ravel(), centiles * len(floors))
    for side, floor in zip(sides, floors.values(), strict=True):
        where = {"xycoords": first.get_yaxis_transform(), "textcoords": "offset points"}
        look = {"rotation": 90, "ha": "right", "va": "center", "weight": "bold", "size": 7.5}
        first.annotate(side, (0, floor + 50), (-19, 0), ma="center", **where, **look | turn)
    return figure


def _reach(intervals: pd.DataFrame) -> float:
    """Half the axis: wide enough for nearly all intervals, but not for the wildest."""
    ends = np.abs(intervals[["lower", "upper"]].to_numpy())
    ends = ends[np.isfinite(ends) & (ends > 0)]
    return min(1.2 * np.quantile(ends, 0.99), 10 * np.median(ends)) if len(ends) else 1.0


def _draw_intervals(
    axes: Axes, intervals: pd.DataFrame, floor: int, reach: float, colours: list[str]
) -> list[Line2D]:
    """One line draws all the intervals of a colour, with a NaN after each."""
    x = intervals[["lower", "upper"]].assign(gap=np.nan).to_numpy().clip(-reach, reach)
    y = np.repeat(floor + intervals["centile"].to_numpy(), 3).reshape(-1, 3)
    misses, true = intervals["misses"].to_numpy(), intervals["true"].to_numpy()
    look = {"linewidth": min(1.5, 72 / len(intervals)), "solid_capstyle": "butt"}
    kinds = zip((*colours[:2], colours[-1]), (~misses, misses & true, misses & ~true), strict=True)
    return [
        panels.draw(axes, x[kind], y[kind], look | {"color": c}) for c, kind in kinds if kind.any()
    ]
