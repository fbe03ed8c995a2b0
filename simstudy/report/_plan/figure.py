"""A plan's curves: the measure against the setting, with the answers marked."""

from itertools import cycle
from math import ceil

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import PercentFormatter

from simstudy.model.refit import Z95
from simstudy.report._plan.summary import PlanSummary
from simstudy.report._plan.wording import measure_title
from simstudy.report._words import setting_title
from simstudy.report.figures import style
from simstudy.study.planning.aim import pooled
from simstudy.study.planning.answers import Answer

MOST_PANELS = 12
ACROSS = 3


def draw_curves(summary: PlanSummary) -> Figure:
    """A panel for each of the first conditions, with the methods overlaid."""
    cells, aim = summary.cells, summary.aim
    conditions = list(cells["condition"].unique())[:MOST_PANELS]
    colours = dict(zip(cells["series"].unique(), cycle(style.PALETTE)))
    across, down = min(len(conditions), ACROSS), ceil(len(conditions) / ACROSS)
    with style.journal_style():
        figure = style.new_figure(0.9 + 2.1 * down, min(style.PAGE_WIDTH, 2.2 + 2.5 * across))
        panels = figure.subplots(down, across, sharex=True, sharey=True, squeeze=False).ravel()
        for panel in panels[len(conditions) :]:
            panel.set_visible(False)
        for panel, condition in zip(panels, conditions, strict=False):
            panel.set_title(condition.replace(", ", ",\n", 1) if len(condition) > 40 else condition)
            panel.axhline(aim.value, color=style.GREY, linewidth=0.7, linestyle="--")
            panel.tick_params(labelbottom=True)
            for row in cells.index[cells["condition"] == condition]:
                _draw(panel, summary.answers[row], colours[cells["series"][row]])
        tried = [batch.value for answer in summary.answers for batch in answer.search.batches]
        if summary.answers[0].question.axis.scale != "linear":
            panels[0].set_xscale("log")
            panels[0].set_xlim(min(tried) / 1.08, max(tried) * 1.08)
            style.plain_log_ticks(panels[0].xaxis, most=6)
        if aim.kind in ("binary", "share"):
            panels[0].set_ylim(max(panels[0].get_ylim()[0], -0.02), 1.02)
            panels[0].yaxis.set_major_formatter(PercentFormatter(1, 0))
        figure.supylabel(measure_title(aim)[0].upper() + measure_title(aim)[1:])
        for panel in panels[max(len(conditions) - across, 0) : len(conditions)]:
            panel.set_xlabel(setting_title(summary.solve))
        entries = {
            name: Line2D([], [], color=colour, marker="D") for name, colour in colours.items()
        }
        style.add_legend(figure, entries, loc="outside lower center", ncols=min(len(entries), 4))
    return figure


def _draw(panel: Axes, answer: Answer, colour: str) -> None:
    batches, solution, axis = (
        pooled(answer.search.batches),
        answer.search.solution,
        answer.question.axis,
    )
    values, means = ([getattr(one, name) for one in batches] for name in ("value", "mean"))
    margins = [Z95 * batch.mcse for batch in batches]
    panel.errorbar(values, means, margins, fmt="o", color=colour, alpha=0.35, ms=2.5, lw=0.6)
    if curve := solution.curve:
        positions = np.linspace(curve.positions.min(), curve.positions.max(), 50)
        panel.plot(axis.value(positions), curve.mean(positions), color=colour)
    if solution.status == "found":
        ends = (
            np.nan_to_num(solution.lower, nan=axis.low),
            np.nan_to_num(solution.upper, nan=axis.high),
        )
        panel.plot(ends, [answer.aim.value] * 2, color=colour, linewidth=2.5, zorder=3)
        panel.plot(
            solution.value, answer.aim.value, "D", color=colour, mec="white", ms=5.5, zorder=4
        )
