"""A study's results, tables, figures and report."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from simstudy.config.plan import output_path
from simstudy.errors import InputError
from simstudy.report.figures.catalog import Figures
from simstudy.report.options import ReportOptions
from simstudy.report.study import read_summary, write_report
from simstudy.report.tables.summary import Summary
from simstudy.report.terminal import summary_html, summary_text
from simstudy.settings import SWITCH, checked
from simstudy.study.store.results import Results, load_results

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """What `run` and `load` return. It shows as a table of methods by measures.

    Attributes:
        output: The folder of its store and report.
        results: The stored values, as the DataFrames `cells`, `fits`, `coefficients`, `scores`
            and `events`.
    """

    output: Path
    results: Results
    options: ReportOptions = field(default_factory=ReportOptions)

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The tables, named as their CSV files: `study.tables["msep"]`."""
        return self._summary.tables()

    @cached_property
    def figures(self) -> Figures:
        """The figures, named as their files. Each is a Matplotlib figure, drawn on first use."""
        return Figures(self._summary)

    def plot(self, measure: str, against: str | None = None) -> "Figure":
        """Any measure against any swept setting: `study.plot("msep", against="n_train")`."""
        return self.figures.plot(measure, against=against)

    def report(self, title: str | None = None, reference: str | None = None) -> Path:
        """Write report.html, tables/ and figures/ in `output`, and return the page's path.

        Args:
            title: The page's title. By default `report.title`, or else the last report's.
            reference: The method that the others are compared with; likewise.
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
    """Open a stored study, finished or not. Nothing is computed or written.

    Args:
        output: The folder of a run, from Python or the command line.
        everything: Also show earlier runs with other settings, which become columns.

    Raises:
        InputError: If the folder holds no finished replicate, or is damaged.
    """
    folder = output_path(output)
    results = load_results(folder, everything=checked(SWITCH, everything, "everything"))
    if results.fits.empty:
        raise InputError(f"output={folder} holds no finished replicate of its last run yet")
    return Study(folder, results)
