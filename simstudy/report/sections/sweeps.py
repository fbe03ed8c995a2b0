"""Measures across the conditions: as dots, against a swept setting, or in nested loops."""

import re
from collections.abc import Iterator, Mapping, Sequence
from functools import partial, reduce
from itertools import cycle, product

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from simstudy.errors import InputError
from simstudy.report import naming, panels, writer
from simstudy.report.drawing import INK, PALETTE, Sketch, tag
from simstudy.report.headline import target_caption
from simstudy.report.naming import setting_title, value_words
from simstudy.report.panels import MOST_METHODS, Look
from simstudy.report.summary import Summary

# The measures of each figure against a setting, by the ending of the figure's name.
_SHEETS = {
    "": ["msep", "tpr_01", "fpr_01", "fdr_01"],
    "_death": ["tpr_02", "fpr_02", "tpr_12", "fpr_12"],
    "_intervals": ["coverage", "median_width", "overall_power", "relative_bias_01"],
}
_SHEETS_WITHOUT_SELECTION = {"": ["msep", "relative_bias_01", "coverage", "overall_power"]}
_TARGET_SHEETS = {
    "": ["bias", "coverage", "rejection"],
    "_precision": ["empirical_se", "model_se", "mse"],
}
_MOST_CONTEXTS = {1: 12, 2: 6, 3: 3}  # by the number of swept settings
_MOST_ROWS = 30
_MOST_MARKERS = 24  # on a line
_DASHES = ((), (4, 1.5), (1, 1), (5, 1, 1, 1), (8, 2), (3, 1, 1, 1, 1, 1), (1, 3), (2, 2))


def section(summary: Summary) -> Iterator[writer.Block]:
    """Only if the study sweeps or crosses settings."""
    nested, swept = (
        [sketch for about_one in summary.by_estimand or [summary] for sketch in figures(about_one)]
        for figures in (nested_figures, sweep_figures)
    )
    if nested or swept:
        yield writer.heading("Sweeps", "sweeps")
        yield writer.folded_figures("all the conditions in nested loops", nested)
        yield writer.folded_figures("the measures against each setting", swept)


def nested_figures(summary: Summary) -> list[Sketch]:
    """The main measures in all conditions, if settings are crossed."""
    measures = summary.leading() if _is_nested(summary) else []
    return [_nested_loop(summary, f"nested_loop{summary.suffix}", measures)] if measures else []


def overview_figures(summary: Summary) -> list[Sketch]:
    """The figure that opens a report.

    It has lines if one setting is all that varies, nested loops for a large grid, and else dots.
    """
    measures, factors, name = summary.leading(), list(_loops(summary)), f"summary{summary.suffix}"
    if not measures:
        return []
    if len(factors) == 1 and factors[0] in _sweep_axes(summary):
        if sketches := list(_Sweep(summary, factors[0]).sketches({name: measures})):
            return sketches
    elif _is_nested(summary) and len(summary.designs) > panels.MOST_PANELS:
        return [_nested_loop(summary, name, measures if summary.has_target else measures[:1])]
    if summary.has_target:  # rows leave room to give type I error and power an axis each
        measures = summary.measured(["bias", "coverage", "type_i_error", "power"])
    return [_dots(summary, name, measures)]


def plot(summary: Summary, measures: list[str], against: str | None, facets: list[str]) -> Figure:
    """The measures against a swept setting, or else over all conditions."""
    if against is None:
        return (_nested_loop if _is_nested(summary) else _dots)(summary, "plot", measures).figure
    axes = _sweep_axes(summary)
    setting = next((axis for axis, columns in axes.items() if against in columns), against)
    setting = naming.among(list(axes), [setting, f"scenario.{setting}"], "against")
    return Sketch("plot", partial(_Sweep(summary, setting, facets).overlaid, measures), "").figure


def _sweep_axes(summary: Summary) -> dict[str, list[str]]:
    """The columns of each axis. A setting that several methods sweep, such as grid, is one axis."""
    groups: dict[str, list[str]] = {}
    for name in summary.results.swept:
        groups.setdefault(re.sub(r"^method\.[^.]+", "method", name), []).append(name)
    return {key if len(names) > 1 else names[0]: names for key, names in groups.items()}


def _axis_values(cells: pd.DataFrame, columns: list[str]) -> pd.Series:
    """Each cell's value on the axis of these columns; NaN if the setting is another method's."""
    return reduce(pd.Series.combine_first, (cells[name].astype(object) for name in columns))


def _dots(summary: Summary, name: str, measures: list[str]) -> Sketch:
    """A panel for each of `measures`, with the conditions as rows."""
    drawn = panels.Drawn(summary.points(measures), condition=_MOST_ROWS, series=MOST_METHODS)
    points, caveats = drawn.rows, drawn.caveats
    caption = f"Means {panels.about_means(points)}.{target_caption(summary, measures)}{caveats}"
    return Sketch(name, partial(_dots_figure, summary, points, measures), caption)


def _dots_figure(summary: Summary, points: pd.DataFrame, measures: list[str]) -> Figure:
    conditions = points["condition"].unique()
    looks, labels = panels.looks(summary.cells), [panels.wrapped(c, 30, 3) for c in conditions]
    legend = panels.legend(looks, points["series"])
    pitch = max(0.04 * len(legend) + 0.04, 0.11 * panels.lines(labels) + 0.03, 0.9 / len(labels))
    figure, grid = panels.Sheet(
        [[summary.formats[name].heading for name in measures]],
        pitch * len(labels),
        legend=legend,
        left=panels.inches(labels) + 0.1,
        gap=0.2,
        sharex="col",
        grids="x",
    ).open()
    shifts, place = panels.offsets(legend, 0.85), {name: y for y, name in enumerate(conditions)}
    grid[0, 0].set_yticks(range(len(labels)), labels)
    grid[0, 0].set_ylim(len(labels) - 0.5, -0.5)
    for axes, measure in zip(grid[0], measures, strict=True):
        rows, form = points[points["measure"] == measure], summary.formats[measure]
        axes.tick_params(left=False)
        for y in range(1, len(labels), 2):
            axes.axhspan(y - 0.5, y + 0.5, color="#F3F4F6", linewidth=0, zorder=0)
        for name, means in rows.groupby("series", sort=False):
            places = [place[condition] + shifts[name] for condition in means["condition"]]
            panels.draw_means(axes, places, means, looks[name], across=True, share=form.share)
        panels.scale_axes([axes], rows, form, across=True)
    return figure


def sweep_figures(summary: Summary) -> Iterator[Sketch]:
    """The standard measures and the study's own, against each swept setting."""
    asked = panels.split_evenly([name for name in summary.records.ideals if name != "msep"], 4)
    standard = _SHEETS if summary.selects else _SHEETS_WITHOUT_SELECTION
    if summary.usual and summary.selects:  # one figure a departure, with all that may break
        standard = {"": ["msep", "tpr_01", "fdr_01", "relative_bias_01", "coverage"]}
    if summary.has_target:
        others = {"_selection": _SHEETS[""]} if summary.selects else {"_prediction": ["msep"]}
        standard = _TARGET_SHEETS | others
    standard = {"": standard[""]} if summary.usual else standard
    sheets = standard | {panels.numbered("_measures", k): names for k, names in enumerate(asked)}
    if summary.suffix:  # the measures of no estimand are drawn with the first
        sheets = {summary.suffix + k: v for k, v in _TARGET_SHEETS.items() if k in standard}
    for setting in _sweep_axes(summary):
        stem = "sweep_" + re.sub(r"\W", "_", setting)[:100]
        yield from _Sweep(summary, setting).sketches({stem + k: v for k, v in sheets.items()})


class _Sweep:
    """The figures against one swept setting, which lies to scale if it is a number.

    Attributes:
        cells: For each cell, its `value` of the setting; its `line`, which is its method with the
            method's other settings; and its `context`, at which the condition's other settings
            are held. A context in which the setting does not vary is left out.
        ruler: The setting's axis.

    The settings in `facets` name a cell's `panel`, and are no part of its context.
    """

    def __init__(self, summary: Summary, setting: str, facets: Sequence[str] = ()) -> None:
        cells, columns = summary.cells, _sweep_axes(summary)[setting]
        shared = naming.condition_settings(summary.results)
        held = [name for name in shared if name not in (*columns, *facets)]
        held = [name for name in held if cells[name].nunique(dropna=False) > 1]
        of_methods = [name for name in summary.results.swept if name not in columns + shared]
        context = naming.name_conditions(cells, held, summary.usual, in_words=True)
        if "scenario" in facets or (summary.has_target and cells["scenario"].nunique() == 1):
            context[:] = [
                c.removeprefix(f"{s}, ") for c, s in zip(context, cells["scenario"], strict=True)
            ]
        panel = [naming.facet_title(row) for _, row in cells[list(facets)].iterrows()]
        value = _axis_values(cells, columns)
        line = naming.name_series(cells, of_methods, in_words=True)
        varies = value.groupby([context, pd.Series(panel, cells.index)]).transform("nunique") > 1
        self.summary, self.setting = summary, setting
        self.cells = pd.DataFrame(
            {"value": value, "context": context, "line": line, "panel": panel}
        )[varies]
        self.looks = panels.looks(cells, self.cells["line"])
        values = naming.sorted_values(self.cells["value"])
        self.ruler = panels.Ruler(setting_title(setting), values, partial(value_words, setting))

    def sketches(self, sheets: Mapping[str, list[str]]) -> Iterator[Sketch]:
        """A figure for each name in `sheets`, with its measures in columns and a row a context."""
        summary, most = self.summary, _MOST_CONTEXTS.get(len(_sweep_axes(self.summary)), 2)
        drawn = panels.Drawn(self.cells, context=most, line=MOST_METHODS)
        if self.cells["value"].isna().any():
            level = " Level lines with a band are methods that the setting does not apply to."
            drawn.caveats += level
        for stem, measures in sheets.items():
            for name, cells in drawn.pages(stem, context=6):
                page = summary.points(measures).join(cells, on="cell", how="inner")
                forms = {m: summary.formats[m] for m in measures if (page["measure"] == m).any()}
                if forms:
                    yield Sketch(
                        name,
                        partial(panels.means_figure, page, self.ruler, forms, self.looks),
                        f"{'; '.join(form.title for form in forms.values())}. Against"
                        f" “{setting_title(self.setting)}”, {panels.about_means(page)}. Points are"
                        " shifted sideways a little to keep them apart."
                        f"{target_caption(summary, list(forms))}{drawn.caveats}",
                    )

    def overlaid(self, measures: list[str]) -> Figure:
        """A panel for each measure and facet, with a curve for each line in each context."""
        points = self.summary.points(measures).join(self.cells, on="cell", how="inner")
        if points["value"].nunique() < 2:
            raise InputError(f"against={self.setting} never varies alone; leave `against` out")
        # A method that the setting does not apply to is the same at every value.
        every = [self.ruler.values if pd.isna(value) else [value] for value in points["value"]]
        points = points.assign(value=every).explode("value", ignore_index=True)
        lines, contexts = _curve_looks(points, self.looks)
        keys = lines | (contexts if len(contexts) > 1 else {})
        legend = {name: Line2D([], [], **Look(color=INK) | look) for name, look in keys.items()}
        forms, facets = self.summary.formats, list(self.cells["panel"].unique())
        places = list(product(measures, facets))
        texts = [": ".join(filter(None, [forms[name].heading, facet])) for name, facet in places]
        titles = panels.in_rows(texts, len(panels.split_evenly(facets, 3)[0]) if facets[1:] else 3)
        height = 2.8 if len(places) == 1 else 1.9
        figure, grid = self.ruler.open(titles, height, legend=legend, sharex="none", sharey="none")
        shifts = self.ruler.shifts(
            dict.fromkeys(zip(points["line"], points["context"], strict=True))
        )
        for axes, (measure, facet) in zip(grid.flat, places, strict=False):
            rows, form = points[points["measure"] == measure], forms[measure]
            curves = rows[rows["panel"] == facet].groupby(["line", "context"], sort=False)
            for (line, context), means in curves:
                x = self.ruler.x(means["value"], shifts[line, context])
                look = lines[line] | contexts[context]
                stroke = {"color": look["color"], "dashes": look.pop("dashes"), "zorder": 1.9}
                panels.draw_curve(axes, x, means, stroke)
                panels.draw_means(axes, x, means, look | {"markersize": 4.5}, share=form.share)
            panels.scale_axes([axes], rows, form)
        return figure


def _curve_looks(points: pd.DataFrame, looks: dict[str, Look]) -> tuple[dict, dict]:
    """The look of each line, and of each context.

    Colour and marker tell the methods apart and dashes the contexts. A lone method's contexts
    differ in colour too.
    """
    lines = {name: looks[name] | {"linestyle": ""} for name in points["line"].unique()}
    dashes = zip(points["context"].unique(), cycle(_DASHES))
    contexts = {name: Look(dashes=pattern) for name, pattern in dashes}
    if len(lines) == 1 < len(contexts):
        lines = {name: look | {"color": INK} for name, look in lines.items()}
        for look, colour in zip(contexts.values(), cycle(PALETTE)):
            look["color"] = colour
    return lines, contexts


def _is_nested(summary: Summary) -> bool:
    """Whether two or more settings are crossed, and do not just depart from a base in turn."""
    return len(_loops(summary)) > 1 and not summary.usual


def _loops(summary: Summary) -> dict[str, pd.Series]:
    """Each cell's value of what varies, from the outermost loop in; NaN where it has none."""
    cells, designs = summary.cells, summary.results.designs
    groups = {key: design.settings for key, design in designs.items()}
    labels = {
        group: cells["design"].map({k: s.get(group, {}).get("label") for k, s in groups.items()})
        for group in ("generator", "scenario", "covariates")
    }
    varied = {group: values for group, values in labels.items() if values.nunique() > 1}
    axes = _sweep_axes(summary)
    return varied | {name: _axis_values(cells, columns) for name, columns in axes.items()}


def _nested_loop(summary: Summary, name: str, measures: list[str]) -> Sketch:
    """The plot of Rücker and Schwarzer (2014): all conditions in one row, over a key to them."""
    cells, factors = summary.cells, pd.DataFrame(_loops(summary))
    ranks = pd.DataFrame({name: naming.ranks(values) for name, values in factors.items()})
    steps = _steps(cells, ranks).merge(summary.points(measures), on="cell")
    steps["line"] = steps["cell"].map(naming.name_series(cells, []))
    drawn = panels.Drawn(steps, line=MOST_METHODS)
    steps, caveats = drawn.rows.sort_values("step"), drawn.caveats
    if steps["step"].max() >= _MOST_MARKERS:
        caveats = f" Only some steps have a marker and an interval.{caveats}"
    return Sketch(
        name,
        partial(_nested_figure, summary, steps, measures),
        f"Nested-loop plot of the means {panels.about_means(steps)}. Each step is one combination"
        " of the settings, which the lines at the foot climb through from their first value to"
        f" their last.{target_caption(summary, measures)}{caveats}",
    )


def _steps(cells: pd.DataFrame, ranks: pd.DataFrame) -> pd.DataFrame:
    """Each cell's `step` on the x axis. A method recurs at each value of another's setting."""
    steps = ranks.add_prefix("rank ").assign(place=pd.factorize(cells["condition"])[0])
    for name in steps.columns[steps.columns.str.startswith("rank method.")]:
        every = sorted(steps[name].dropna().unique())
        steps[name] = [every if np.isnan(rank) else [rank] for rank in steps[name]]
        steps = steps.explode(name).astype({name: float})
    return steps.assign(step=steps.groupby(list(steps), dropna=False).ngroup()).reset_index()


def _nested_figure(summary: Summary, steps: pd.DataFrame, measures: list[str]) -> Figure:
    levels = {name: naming.sorted_values(values) for name, values in _loops(summary).items()}
    looks = panels.looks(summary.cells, naming.name_series(summary.cells, []))
    count = steps["step"].max() + 1
    legend = panels.legend(looks, steps["line"], joined=True)
    figure, grid = panels.Sheet(
        [[summary.formats[name].heading] for name in measures] + [[""]],
        [max(1.05, 1.6 / len(measures))] * len(measures) + [0.3 * len(levels)],
        legend=legend,
        left=0.5,
        below=0.02,
        sharey="none",
        grids="y",
    ).open()
    grid[0, 0].set(xlim=(-0.5, count - 0.5), xticks=[])
    shifts, every = panels.offsets(legend, 0.6), -(-count // _MOST_MARKERS)
    for axes, measure in zip(grid[:, 0], measures, strict=False):
        rows, form = steps[steps["measure"] == measure], summary.formats[measure]
        for name, means in rows.groupby("line", sort=False):
            heights = np.full(count, np.nan)
            heights[means["step"]] = means["mean"]
            tag(_stairs(axes, heights, looks[name]), means)
            some = means[means["step"] % every == list(legend).index(name) % every]
            x = some["step"] + shifts[name]
            panels.draw_means(axes, x, some, looks[name], share=form.share)
        panels.scale_axes([axes], rows, form)
    _draw_key(grid[-1, 0], steps.drop_duplicates("step").set_index("step"), levels)
    return figure


def _draw_key(axes: Axes, steps: pd.DataFrame, levels: dict[str, list]) -> None:
    axes.set_axis_off()
    axes.set_ylim(0.9 - len(levels), 1)
    steps = steps.reindex(range(steps.index.max() + 1))
    for row, (name, values) in enumerate(levels.items()):
        heights = 0.38 * steps[f"rank {name}"].to_numpy(float) / max(len(values) - 1, 1) - row
        _stairs(axes, heights, {"color": INK, "linewidth": 0.7})
        texts = [value_words(name, value) for value in values]
        texts = texts if len(texts) <= 10 else [*texts[:6], "…", texts[-1]]
        label = panels.wrapped(f"{setting_title(name)}: {', '.join(texts)}", 105, most=1)
        axes.text(0, 0.56 - row, label, transform=axes.get_yaxis_transform(), fontsize=7)


def _stairs(axes: Axes, heights: np.ndarray, look: Look) -> Line2D:
    edges = np.repeat(np.arange(len(heights) + 1) - 0.5, 2)[1:-1]
    return panels.draw(axes, edges, np.repeat(heights, 2), look | {"marker": ""})
