"""Every figure of a study, by name."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

from matplotlib.figure import Figure

from simstudy.errors import InputError
from simstudy.report.figures._curves import curves_sketch
from simstudy.report.figures.bias import bias_figures, bias_sketches
from simstudy.report.figures.correlation import correlation_figures
from simstudy.report.figures.msep import msep_figures
from simstudy.report.figures.nested_loop import is_nested, nested_loop_figures, nested_loop_sketch
from simstudy.report.figures.overview import dots_sketch, overview_figures
from simstudy.report.figures.panels import MOST_PANELS, Sketch
from simstudy.report.figures.selection import selection_figures
from simstudy.report.figures.sweep import sweep_axes, sweep_figures
from simstudy.report.figures.zipplot import zip_figures
from simstudy.report.tables.summary import Summary

# The page embeds figures in this order, until it has reached its size.
TOPICS = {
    "summary": overview_figures,
    "nested_loop": nested_loop_figures,
    "msep": msep_figures,
    "bias": bias_figures,
    "sweep": sweep_figures,
    "selection": selection_figures,
    "zip": zip_figures,
    "correlation": correlation_figures,
}


class Figures(Mapping[str, Figure]):
    """A study's Matplotlib figures, named as their files. Each is drawn when first asked for."""

    def __init__(self, summary: Summary) -> None:
        self._summary = summary

    def plot(self, measure: str | Sequence[str], against: str | None = None) -> Figure:
        """One or more measures, named as in summary.csv, against the swept setting `against`.

        Without it, a nested-loop plot if settings are crossed, and else a row a condition.
        A rate without its transition, such as "fdr", is for illness.
        """
        summary = self._summary
        known = list(summary.points(list(summary.formats))["measure"].unique())
        names = [measure] if isinstance(measure, str) else measure
        measures = list(dict.fromkeys(_among(known, [n, f"{n}_01"], "measure") for n in names))
        if not measures:
            raise InputError(f"measure is empty; choose from {', '.join(known)}")
        if against is None:
            draw = nested_loop_sketch if is_nested(summary) else dots_sketch
            return draw(summary, "plot", measures).figure
        axes = sweep_axes(summary.results.swept)
        setting = next((axis for axis, columns in axes.items() if against in columns), against)
        setting = _among(list(axes), [setting, f"scenario.{setting}"], "against")
        return curves_sketch(summary, setting, measures).figure

    def bias(self, transition: str) -> Figure:
        """The figure `bias` for another transition: "0->2" or "1->2"."""
        for sketch in bias_sketches(self._summary, transition, "bias", MOST_PANELS):
            return sketch.figure
        raise InputError(f"no true effect on transition={transition} was estimated")

    def caption(self, name: str) -> str:
        """The figure's caption in the report."""
        return self._sketches[name].caption

    def __getitem__(self, name: str) -> Figure:
        if name not in self:
            raise KeyError(f"no figure {name!r}; this study has {', '.join(self)}")
        return self._sketches[name].figure

    def __contains__(self, name: object) -> bool:
        return name in self._sketches

    def __iter__(self) -> Iterator[str]:
        return iter(self._sketches)

    def __len__(self) -> int:
        return len(self._sketches)

    def __repr__(self) -> str:
        return f"Figures({', '.join(self)})"

    @cached_property
    def _sketches(self) -> dict[str, Sketch]:
        return {sketch.name: sketch for find in TOPICS.values() for sketch in find(self._summary)}


def _among(known: list[str], spellings: list[str], what: str) -> str:
    for name in spellings:
        if name in known:
            return name
    options = f"choose from {', '.join(known)}" if known else "it has none"
    raise InputError(f"{what}={spellings[0]} is not in this study; {options}")
