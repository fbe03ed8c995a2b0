"""When does a method work? The findings over a region or a grid, with their curves and maps."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import Normalize, TwoSlopeNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator

from simstudy.report import headline, panels, writer
from simstudy.report.drawing import INK, PAGE_WIDTH, Sketch, tag
from simstudy.report.findings import ENOUGH_COVERAGE, findings, findings_note, what_matters
from simstudy.report.naming import full_title, is_number, value_words
from simstudy.report.summary import Format, Summary
from simstudy.report.surfaces import Factor, Response, by_importance, crossed
from simstudy.report.table import MISSING, Table, fixed, significant

_CURVE_STEPS, _MAP_STEPS, _MOST_FACETS = 61, 33, 3
_MOST_COLUMNS, _MOST_MAPS = 6, 8

# A column of panels: its setting, and the values at which others are held.
Column = tuple[Factor, Mapping[str, Any]]


def section(summary: Summary) -> Iterator[writer.Block]:
    """Only for a sampled region, or a full grid of three or more settings."""
    views = [view for view in summary.by_estimand or [summary] if view.asks_when]
    if views:
        blocks = [block for view in views for block in _about(view, len(views) > 1)]
        yield writer.Element("section", blocks, {"id": "when"}, link="When")


def _about(summary: Summary, has_others: bool) -> Iterator[writer.Block]:
    if has_others:
        name = headline.target_name(summary)
        yield writer.heading(f"T{name[1:]} ({headline.target_scale(summary)})")
    yield writer.bullets(findings(summary))
    if summary.region.obstacle:
        return
    yield writer.paragraph(findings_note(summary), "note")
    yield from map_figures(summary)
    yield writer.Element("h3", ["Which settings matter"])
    yield writer.bullets(what_matters(summary))
    yield from effect_figures(summary)
    yield _shares(summary)
    yield writer.folded_table("how exact the surfaces are", _checks(summary))


def _shown(summary: Summary) -> Iterator[tuple[str, str, Format, Response]]:
    """Each surface on the page: its method, its title, and how its values are written."""
    for measure in summary.mapped():
        for series, part in summary.region.fitted(measure).items():
            yield series, summary.formats[measure].heading, summary.formats[measure], part
    for series, part in summary.differences().items():
        form = summary.formats[summary.ranked_by]
        yield series, f"{form.heading} minus {summary.reference_series}'s", form, part


def _shares(summary: Summary) -> Table:
    rows = []
    for series, title, _, part in _shown(summary):
        table, row = part.variation, {"Measure": title, "Method": series}
        for name, share, matters in table.query("second == ''")[
            ["setting", "share", "matters"]
        ].values:
            row[full_title(name)] = fixed(100 * share, 0) + "*" * matters
        pairs = table.query("second != ''")["share"].sum(min_count=1)
        rows.append(row | {"All pairs": fixed(100 * pairs, 0)})
    note = (
        "The percent of a surface's variance that a setting explains alone, and that pairs add."
        " *: the setting matters. A dash: no variation shows. tables/factors.csv has each pair."
    )
    return Table(pd.DataFrame(rows).fillna(MISSING), note, name=f"factors{summary.suffix}")


def _checks(summary: Summary) -> Table:
    titles = {
        "se": "Standard error",
        "held_out_stated": "Held out: stated",
        "held_out_error": "Held out: seen",
        "held_out_upper": "Held out: at most",
    }
    rows = [
        {"Measure": title, "Method": series, "Fits": part.accuracy["n"]}
        | {text: significant(form.scale * part.accuracy[name], 2) for name, text in titles.items()}
        | {"Limits widened": "yes" if part.accuracy["widened"] else "no"}
        for series, title, form, part in _shown(summary)
    ]
    quarter = "points" if summary.region.is_sampled else "replicates"
    note = (
        "The standard error is the surface's typical one, with its misfit. Each surface was also"
        f" fitted without each quarter of the {quarter} in turn. Its root mean square error there"
        " is given as it stated it, as it was seen, and at its upper 95% limit. Where more was"
        " clearly seen than stated, the limits are widened by the excess."
    )
    return Table(pd.DataFrame(rows), note, name=f"surfaces{summary.suffix}")


def _about_limits(summary: Summary) -> str:
    if count := summary.results.point_count:
        return f"The surfaces are fitted to simulated data at {count:,} points."
    return "The limits allow for the random numbers that the simulated conditions share."


def effect_figures(summary: Summary) -> Iterator[Sketch]:
    """Each measure against each setting, from the one that matters most."""
    measures = summary.mapped() if summary.asks_when else []
    fitted = {measure: summary.region.fitted(measure) for measure in measures}
    factors = by_importance([*fitted[measures[0]].values()]) if measures else []
    for page, some in enumerate(panels.split_evenly(factors, _MOST_COLUMNS)):
        yield Sketch(
            panels.numbered(f"effects{summary.suffix}", page),
            partial(curves_figure, summary, fitted, [(factor, {}) for factor in some]),
            "Each measure against each setting, averaged over the other settings, with 95% limits."
            f" {_about_limits(summary)}{headline.target_caption(summary, measures)}",
        )


def curves_figure(
    summary: Summary,
    fitted: Mapping[str, Mapping[str, Response]],
    columns: Sequence[Column],
    titles: Sequence[str] = (),
) -> Figure:
    """A row of panels for each measure that is `fitted`, with a curve and a band for each method.

    The columns are titled by their settings, unless they have `titles` and share one setting.
    """
    measures, xlabel = list(fitted), _title(columns[0][0]) if titles else ""
    shown = list(dict.fromkeys(series for parts in fitted.values() for series in parts))
    looks, shown = panels.looks(summary.cells), panels.thinned(shown, panels.MOST_METHODS)[0]
    lines = {name: looks[name] | {"marker": "", "linewidth": 1.1} for name in shown}
    titled = list(zip(titles or [_title(factor) for factor, _ in columns], columns, strict=True))
    runs = panels.split_evenly(titled, _MOST_FACETS) if titles else [titled]
    rows = [(measure, run) for measure in measures for run in runs]
    figure, grid = panels.Sheet(
        [[title * (k < len(runs)) for title, _ in run] for k, (_, run) in enumerate(rows)],
        max(1.15, 2.2 / len(rows)),
        xlabel,
        row_labels=[summary.formats[measure].heading for measure, _ in rows],
        legend=panels.legend(lines, shown, joined=True),
        below=0.2 if all(factor.interval for factor, _ in columns) else 0.32,
        gap=0.28,
        sharex="col",
        sharey="none",
        grids="y",
        width=min(PAGE_WIDTH, 2.4 + 2 * len(runs[0])),
    ).open()
    by_measure = np.split(grid, len(measures))
    for part_of_grid, (measure, parts) in zip(by_measure, fitted.items(), strict=True):
        extent, drawn = [], [axes for axes in part_of_grid.flat if axes]
        for axes, (factor, held) in zip(drawn, columns, strict=True):
            values = _along(factor, _CURVE_STEPS)
            at = crossed({factor.name: values} | {name: [value] for name, value in held.items()})
            for series in (series for series in shown if series in parts):
                mean, lower, upper = parts[series].limits(at, 0.95)
                for mark in _draw_curve(axes, factor, values, (mean, lower, upper), lines[series]):
                    tag(mark, summary.cells[summary.cells["series"] == series])
                extent += [lower, upper]
            _label(axes.xaxis, factor, 3 if len(runs[0]) > 3 else 5)
            axes.tick_params(labelleft=axes in grid[:, 0], left=axes in grid[:, 0])
            if axes is not drawn[0]:
                axes.sharey(drawn[0])
        ends = pd.DataFrame({"mean": np.concatenate(extent), "margin": 0.0}).dropna()
        panels.scale_axes(drawn, ends, summary.formats[measure])
    return figure


def _draw_curve(
    axes: Axes, factor: Factor, values: np.ndarray, limits: tuple, look: panels.Look
) -> list[Artist]:
    places, (mean, lower, upper) = factor.places(values), limits
    band = axes.fill_between(places, lower, upper, color=look["color"], alpha=0.16, linewidth=0)
    dots = {} if factor.interval else {"marker": "o", "markersize": 2.5}
    return [band, panels.draw(axes, places, mean, look | dots)]


def _title(factor: Factor) -> str:
    return full_title(factor.name) + " (log scale)" * bool(factor.interval and factor.interval.log)


def _along(factor: Factor, count: int) -> np.ndarray:
    """Its levels, or so many values from one end of its interval to the other."""
    return (
        pd.unique(factor.values(np.linspace(0, 1, count))) if factor.interval else factor.steps(0)
    )


def _label(axis: Axis, factor: Factor, most: int) -> None:
    """Give an axis that runs over a factor's places the factor's values as ticks."""
    if interval := factor.interval:
        ticks: Any = MaxNLocator(
            most, steps=[1, 2, 2.5, 5, 10], integer=interval.whole
        ).tick_values(interval.low, interval.high)
        if interval.log and interval.high >= 5 * interval.low:
            steps = (1,) if interval.high > 30 * interval.low else (1, 2, 5)
            ticks = LogLocator(subs=steps).tick_values(interval.low, interval.high)
        ticks = [
            t for t in (float(f"{t:.9g}") for t in ticks) if interval.low <= t <= interval.high
        ]
    else:
        ticks = panels.thinned(factor.levels, most + 1)[0]
    texts = [panels.wrapped(value_words(factor.name, tick), 8, most=2) for tick in ticks]
    axis.set_ticks(factor.places(ticks), texts)
    axis.axes.set(**{f"{axis.axis_name}lim": (0, 1)})  # type: ignore[attr-defined]


def map_figures(summary: Summary) -> Iterator[Sketch]:
    """Coverage, and the difference from the reference, over the two settings that matter most."""
    if not summary.asks_when or not (measures := summary.mapped()):
        return
    by_rank = sorted(measures, key=lambda name: name != "coverage")
    moved = (m for m in by_rank if any(p.varies for p in summary.region.fitted(m).values()))
    measure = next(moved, by_rank[0])
    form, parts = summary.formats[measure], summary.region.fitted(measure)
    line = ENOUGH_COVERAGE if measure == "coverage" else None
    what = f" Coverage is {ENOUGH_COVERAGE:.0%} on the black line" * bool(line)
    yield from _map(summary, "map", parts, form, line, form.title, what)
    if differences := summary.differences():
        form, reference = summary.formats[summary.ranked_by], summary.reference_series
        what = " The two are equal on the black line"
        title = f"Each method's {form.title} minus that of {reference}, which is better where red"
        yield from _map(summary, "map_difference", differences, form, 0, title, what)


def _map(
    summary: Summary,
    name: str,
    parts: dict[str, Response],
    form: Format,
    line: float | None,
    title: str,
    about_line: str,
) -> Iterator[Sketch]:
    pair = by_importance(list(parts.values()))[:2]
    shown, caveat = panels.thinned(list(parts), _MOST_MAPS, "methods")
    if len(pair) == 2:
        others = ", averaged over the others" * any(len(p.factors) > 2 for p in parts.values())
        between = " Between the values that were run, a line is interpolated."
        about_line *= _has_lines(pair)
        yield Sketch(
            name + summary.suffix,
            partial(_map_figure, {series: parts[series] for series in shown}, pair, form, line),
            f"{title}, over the two settings that matter most{others}."
            + (about_line and f"{about_line}, and the dashed ones are its 95% limits.")
            + between * bool(about_line and any(factor.levels for factor in pair))
            + f" {_about_limits(summary)}{caveat}",
        )


def _has_lines(pair: list[Factor]) -> bool:
    """Nothing lies between two values that are not numbers."""
    return all(is_number(level) for factor in pair for level in factor.levels)


def _map_figure(
    parts: dict[str, Response], pair: list[Factor], form: Format, line: float | None
) -> Figure:
    across, up = pair
    values = {factor.name: _along(factor, _MAP_STEPS) for factor in (up, across)}
    y, x = up.places(values[up.name]), across.places(values[across.name])
    maps = {
        series: np.reshape(part.limits(crossed(values), 0.95), (3, len(y), len(x)))
        for series, part in parts.items()
    }
    columns = len(panels.split_evenly(list(maps), 4)[0])
    side = min(2.3, 5.5 / columns - 0.1) if columns > 1 else 3.2
    figure, grid = panels.Sheet(
        panels.in_rows(list(maps), columns),
        np.clip(side, 1.7, 2.6),
        _title(across),
        panels.wrapped(_title(up), 34, most=1),
        names=maps,
        left=0.5,
        gap=0.18,
        below=0.2 if across.interval else 0.32,
        right=0.85,
        width=min(PAGE_WIDTH, columns * (side + 0.18) + 1.45),
    ).open()
    shading = "gouraud" if across.interval and up.interval else "nearest"
    colours = _colours(np.array([each[0] for each in maps.values()]), form, line)
    for axes, (mean, *limits) in zip(grid.flat, maps.values(), strict=False):
        mesh = axes.pcolormesh(x, y, mean, shading=shading, rasterized=True, **colours)
        for curve, style in zip((mean, *limits), ("solid", "dashed", "dashed"), strict=True):
            if (
                line is not None
                and _has_lines(pair)
                and (curve < line).any()
                and (curve > line).any()
            ):
                width = 1.2 if style == "solid" else 0.6
                axes.contour(x, y, curve, [line], colors=INK, linewidths=width, linestyles=style)
        _label(axes.xaxis, across, 4)
        _label(axes.yaxis, up, 4)
    place, width = grid[0, 0].get_position(), figure.get_figwidth()
    bar = figure.add_axes((1 - 0.72 / width, place.y0, 0.1 / width, place.height))
    label = form.heading + (", difference" if line == 0 else "")
    ticks = FuncFormatter(lambda value, _: f"{form.scale * value:z.4g}")
    key = figure.colorbar(mesh, bar, label=panels.wrapped(label, 30, most=1), format=ticks)
    if line:
        least = colours["norm"].vmin
        lower = [tick for tick in MaxNLocator(3).tick_values(least, line) if least <= tick < 0.87]
        key.set_ticks([*lower, line, 0.95, 1])
    return figure


def _colours(means: np.ndarray, form: Format, line: float | None) -> dict[str, Any]:
    """Around a line, blue is good for the method and red is bad."""
    means = means[np.isfinite(means)] if np.isfinite(means).any() else np.zeros(1)
    if line is None:
        return {"cmap": "viridis", "norm": Normalize(means.min(), means.max())}
    reach = np.abs(means).max() or 1
    low, high = (min(means.min(), 0.8), 1) if line else (-reach, reach)
    turned = "_r" if form.ideal == -np.inf else ""
    return {"cmap": f"RdBu{turned}", "norm": TwoSlopeNorm(line, low, high)}
