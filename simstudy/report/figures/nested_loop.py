"""A nested-loop plot (Rücker and Schwarzer 2014): all the conditions in one row, loop in loop."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from simstudy.report import naming
from simstudy.report._words import setting_title, value_words
from simstudy.report.figures import marks, panels
from simstudy.report.figures._svg import tag
from simstudy.report.figures.style import INK
from simstudy.report.figures.sweep import axis_values, sweep_axes
from simstudy.report.tables._target import target_caption
from simstudy.report.tables.summary import Summary

_MOST_MARKERS = 24  # on a line


def nested_loop_figures(summary: Summary) -> Iterator[panels.Sketch]:
    """The nested-loop plot of the main measures, if the study crosses two or more settings."""
    if is_nested(summary) and (measures := summary.leading()):
        yield nested_loop_sketch(summary, "nested_loop", measures)


def is_nested(summary: Summary) -> bool:
    """Whether two or more settings are crossed, and do not just depart from a base in turn."""
    return len(loops(summary)) > 1 and not summary.usual


def loops(summary: Summary) -> dict[str, pd.Series]:
    """Each cell's value of what varies, from the outermost loop in; NaN where it has none."""
    cells, designs = summary.cells, summary.results.designs
    groups = {key: design.settings for key, design in designs.items()}
    labels = {
        group: cells["design"].map({k: s.get(group, {}).get("label") for k, s in groups.items()})
        for group in ("generator", "scenario", "covariates")
    }
    varied = {group: values for group, values in labels.items() if values.nunique() > 1}
    axes = sweep_axes(summary.results.swept)
    return varied | {name: axis_values(cells, columns) for name, columns in axes.items()}


def nested_loop_sketch(summary: Summary, name: str, measures: list[str]) -> panels.Sketch:
    """A panel for each of `measures`, over a key to the conditions."""
    cells, factors = summary.cells, pd.DataFrame(loops(summary))
    levels = {name: naming.sorted_values(values) for name, values in factors.items()}
    ranks = pd.DataFrame({name: naming.ranks(values) for name, values in factors.items()})
    steps = _steps(cells, ranks).merge(summary.points(measures), on="cell")
    steps["line"] = steps["cell"].map(lines := naming.name_series(cells, []))
    shown, more = panels.thinned(steps["line"].unique(), marks.MOST_METHODS, "methods")
    steps = steps[steps["line"].isin(shown)].sort_values("step")
    return panels.Sketch(
        name,
        partial(_figure, summary, steps, measures, levels, marks.looks(cells, lines)),
        f"Nested-loop plot of the means {marks.about_means(steps)}. Each step is one combination"
        " of the settings, which the lines at the foot climb through from their first value to"
        " their last."
        + target_caption(summary, measures)
        + " Only some steps have a marker and an interval."
        * bool(steps["step"].max() >= _MOST_MARKERS)
        + more,
    )


def _steps(cells: pd.DataFrame, ranks: pd.DataFrame) -> pd.DataFrame:
    """Each cell's `step` on the x axis. A method recurs at each value of another's setting."""
    steps = ranks.add_prefix("rank ").assign(place=pd.factorize(cells["condition"])[0])
    for name in steps.columns[steps.columns.str.startswith("rank method.")]:
        every = sorted(steps[name].dropna().unique())
        steps[name] = [every if np.isnan(rank) else [rank] for rank in steps[name]]
        steps = steps.explode(name).astype({name: float})
    return steps.assign(step=steps.groupby(list(steps), dropna=False).ngroup()).reset_index()


def _figure(
    summary: Summary,
    steps: pd.DataFrame,
    measures: list[str],
    levels: dict[str, list],
    looks: dict[str, marks.Look],
) -> Figure:
    count = steps["step"].max() + 1
    legend = marks.legend(looks, steps["line"], joined=True)
    figure, grid = panels.Sheet(
        [[marks.axis_title(summary.formats[name])] for name in measures] + [[""]],
        [max(1.05, 1.6 / len(measures))] * len(measures) + [0.3 * len(levels)],
        legend=legend,
        left=0.5,
        below=0.02,
        sharey="none",
        grids="y",
    ).open()
    grid[0, 0].set(xlim=(-0.5, count - 0.5), xticks=[])
    shifts, every = marks.offsets(legend, 0.6), -(-count // _MOST_MARKERS)
    for axes, measure in zip(grid[:, 0], measures, strict=False):
        rows, form = steps[steps["measure"] == measure], summary.formats[measure]
        for name, own in rows.groupby("line", sort=False):
            heights = np.full(count, np.nan)
            heights[own["step"]] = own["mean"]
            tag(_stairs(axes, heights, looks[name]), own)
            some = own[own["step"] % every == list(legend).index(name) % every]
            marks.draw_means(axes, some["step"] + shifts[name], some, looks[name], share=form.share)
        marks.scale_axes([axes], rows, form)
    _draw_key(grid[-1, 0], steps.drop_duplicates("step").set_index("step"), levels)
    return figure


def _draw_key(axes: Axes, steps: pd.DataFrame, levels: dict[str, list]) -> None:
    axes.set_axis_off()
    axes.set_ylim(0.9 - len(levels), 1)
    steps = steps.reindex(range(steps.index.max() + 1))
    for row, (name, values) in enumerate(levels.items()):
        heights = 0.38 * steps[f"rank {name}"].to_numpy(float) / max(len(values) - 1, 1) - row
        _stairs(axes, heights, {"color": INK, "linewidth": 0.7})
        texts = [value_words(name, naming.value_text(value)) for value in values]
        texts = texts if len(texts) <= 10 else [*texts[:6], "…", texts[-1]]
        label = panels.wrapped(f"{setting_title(name)}: {', '.join(texts)}", 105, most=1)
        axes.text(0, 0.56 - row, label, transform=axes.get_yaxis_transform(), fontsize=7)


def _stairs(axes: Axes, heights: np.ndarray, look: marks.Look) -> Line2D:
    edges = np.repeat(np.arange(len(heights) + 1) - 0.5, 2)[1:-1]
    return marks.draw(axes, edges, np.repeat(heights, 2), look | {"marker": ""})
