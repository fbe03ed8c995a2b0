"""A study's results, tables, figures and report."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from simstudy.errors import InputError
from simstudy.report.figures.catalog import Figures
from simstudy.report.options import ReportOptions
from simstudy.report.study import read_summary, write_report
from simstudy.report.tables.summary import Summary
from simstudy.report.terminal import summary_html, summary_text
from simstudy.settings import PATH, SWITCH, checked
from simstudy.study.store.results import Results, load_results

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """What `run` and `load` return. Printed or in a notebook, it shows its summary table.

    Attributes:
        output: The folder of its store and report.
        results: The stored values, as the DataFrames `cells`, `fits`, `coefficients`, `scores`
            and `events`.
        options: The title and the reference method that were given with the run.
    """

    output: Path
    results: Results
    options: ReportOptions = field(default_factory=ReportOptions)

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The tables as DataFrames, named as their CSV files: "target", "summary" and so on."""
        return self._summary.tables()

    @cached_property
    def figures(self) -> Figures:
        """The figures, named as their files. Each is a Matplotlib figure, drawn on first use."""
        return Figures(self._summary)

    def plot(self, measure: str, against: str | None = None) -> "Figure":
        """Draw a measure with its 95% Monte Carlo intervals, with the methods overlaid.

        Args:
            measure: A measure of the table "summary", such as "msep", "bias" or "rejection".
            against: A swept setting for the x axis, such as "n_train". Each method has a curve
                for each value of the other settings. By default, all conditions are set in a row.

        Returns:
            A new Matplotlib figure, to change or save.

        Raises:
            InputError: If the study lacks the measure or the setting. It lists those that it has.
        """
        return self.figures.plot(measure, against=against)

    def report(self, title: str | None = None, reference: str | None = None) -> Path:
        """Write report.html, tables/ and figures/ in `output`.

        Args:
            title: The page's title. By default `report.title`, or else the last report's.
            reference: The method that the others are compared with, by name or label. By default
                `report.reference`, or else the last report's.

        Returns:
            The path of report.html.
        """
        write_report(
            self.results,
            self.output,
            self.options.title if title is None else title,
            self.options.reference if reference is None else reference,
        )
        for name in ("_summary", "tables", "figures"):  # they follow the report's reference
            vars(self).pop(name, None)
        vars(self)["options"] = ReportOptions()
        return self.output / "report.html"

    @cached_property
    def _summary(self) -> Summary:
        return read_summary(self.results, self.output, self.options.title, self.options.reference)

    def __repr__(self) -> str:
        return summary_text(self._summary)

    def _repr_html_(self) -> str:
        return summary_html(self._summary)


def load(output: str | Path = "out/study", *, everything: bool = False) -> Study:
    """Open a stored study, finished or not. Nothing is fitted or written.

    Args:
        output: The folder of a run, from Python or the command line.
        everything: Also show earlier runs with other settings, which become columns.

    Returns:
        The study. Its tables and figures are computed when they are first asked for.

    Raises:
        InputError: If the folder holds no finished replicate, or is damaged.
    """
    folder = checked(PATH, output, "output")
    results = load_results(folder, everything=checked(SWITCH, everything, "everything"))
    if results.fits.empty:
        raise InputError(f"output={folder} holds no finished replicate of its last run yet")
    return Study(folder, results)
