"""A study's results, tables, figures and report."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from simstudy.errors import InputError
from simstudy.report.headline import summary_html, summary_text
from simstudy.report.summary import ReportOptions, Summary, chosen_options, summarize
from simstudy.settings import PATH, SWITCH, checked
from simstudy.study.results import Results, load_results

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from simstudy.report.study import Figures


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
    def figures(self) -> "Figures":
        """The figures, named as their files. Each is a Matplotlib figure, drawn on first use."""
        from simstudy.report.study import Figures  # here, as only drawing needs Matplotlib

        return Figures(self._summary)

    def plot(
        self, measure: str, against: str | None = None, estimand: str | None = None
    ) -> "Figure":
        """Draw a measure with its 95% Monte Carlo intervals, with the methods overlaid.

        Args:
            measure: A measure of the table "summary", such as "msep", "bias" or "rejection".
            against: A swept setting for the x axis, such as "n_train". Each method has a curve
                for each value of the other settings. By default, all conditions are set in a row.
            estimand: The one that the measure is of, by default the first.

        Returns:
            A new Matplotlib figure, to change or save.

        Raises:
            InputError: If the study lacks the measure or the setting. It lists those that it has.
        """
        return self.figures.plot(measure, against, estimand)

    def report(self, title: str | None = None, reference: str | None = None) -> Path:
        """Write report.html, tables/ and figures/ in `output`.

        Args:
            title: The page's title. By default `report.title`, or else the last report's.
            reference: The method that the others are compared with, by name or label. By default
                `report.reference`, or else the last report's.

        Returns:
            The path of report.html.
        """
        from simstudy.report.study import write_study

        summary = self._summarized(title, reference)
        write_study(summary, self.output)
        for name in ("tables", "figures"):  # they follow the report's reference
            vars(self).pop(name, None)
        vars(self).update(_summary=summary, options=ReportOptions())
        return self.output / "report.html"

    @cached_property
    def _summary(self) -> Summary:
        return self._summarized()

    def _summarized(self, title: str | None = None, reference: str | None = None) -> Summary:
        title = self.options.title if title is None else title
        reference = self.options.reference if reference is None else reference
        return summarize(self.results, chosen_options(self.results, self.output, title, reference))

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

    Examples:
        >>> import simstudy
        >>> ran = simstudy.run(
        ...     experiment="exposure", methods=["cox"], n_train=200, replicates=2, n_jobs=1
        ... )
        >>> simstudy.load(ran.output).tables["target"]["method"].unique().tolist()
        ['cox']
    """
    folder = checked(PATH, output, "output")
    results = load_results(folder, everything=checked(SWITCH, everything, "everything"))
    if results.fits.empty:
        raise InputError(f"output={folder} holds no finished replicate of its last run yet")
    return Study(folder, results)
