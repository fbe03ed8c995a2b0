"""A study's results, tables, figures and report."""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from glob import glob
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from simstudy.errors import InputError
from simstudy.report.headline import summary_html, summary_text
from simstudy.report.summary import ReportOptions, Summary, chosen_options, summarize
from simstudy.report.surfaces import Surface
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
        self,
        measure: str,
        against: str | None = None,
        estimand: str | None = None,
        *,
        where: Mapping[str, Any] | None = None,
        facets: str | Sequence[str] = (),
    ) -> "Figure":
        """Draw a measure with its 95% Monte Carlo intervals, with the methods overlaid.

        In a sampled sweep it draws the surface, averaged over the settings that you do not name.

        Args:
            measure: A measure of the table "summary", such as "msep", "bias" or "rejection".
            against: A setting for the x axis, such as "n_train". Each method has a curve for each
                value of the other swept settings. By default, all conditions are set in a row.
            estimand: The one that the measure is of, by default the first.
            where: The value or values to keep of some settings, or of "scenario" or "method", as
                in `{"n_train": [500, 2000]}`.
            facets: One or more settings, whose values get a panel each.

        Returns:
            A new Matplotlib figure, to change or save.

        Raises:
            InputError: If the study lacks the measure or the setting. It lists those that it has.
        """
        return self.figures.plot(measure, against, estimand, where, facets)

    def surface(
        self, measure: str, minus: str | None = None, estimand: str | None = None
    ) -> Surface:
        """Fit a measure over a sampled region or a full grid, for each method.

        Args:
            measure: "bias", "coverage", "rejection", "mse", "msep", a rate such as "fdr" or
                "tpr_02", one of your own, or "failure" for the share of fits that went wrong.
            minus: A method, whose value on the same data is subtracted from each other's.
            estimand: The one that the measure is of, by default the first.

        Returns:
            The surface, whose `predict` gives the measure anywhere in the region.

        Raises:
            InputError: If the study lacks the measure, or has too few points.

        Examples:
            >>> import simstudy
            >>> study = simstudy.run(
            ...     experiment="exposure", methods=["cox"], n_train=simstudy.interval(200, 800),
            ...     points=64, n_jobs=1,
            ... )
            >>> list(study.surface("bias").predict({"n_train": [300, 600]}))
            ['n_train', 'method', 'label', 'estimate', 'lower', 'upper']
        """
        return self._summary.of_estimand(estimand).region.surface(measure, minus)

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


def merge(inputs: str | Path | Sequence[str | Path], output: str | Path) -> Study:
    """Join the shards of a study, or any stores, and print what is still missing.

    The result is the same whatever their order or overlap. The inputs are only read.

    Args:
        inputs: The folders of runs. A pattern such as "part*" stands for all that match.
        output: The folder of the joined store. If it has one already, that is added to.

    Returns:
        The joined study.

    Raises:
        InputError: If the inputs are shards of different studies, or disagree on a fit.

    Examples:
        >>> import simstudy
        >>> asked = {"experiment": "exposure", "methods": ["cox"], "replicates": 4, "n_jobs": 1}
        >>> parts = [simstudy.run(**asked, shard=f"{k}/2", output=f"part{k}") for k in (1, 2)]
        >>> simstudy.merge("part*", "all").results.fits["replicate"].tolist()
        [1, 2, 3, 4]
    """
    from simstudy.study.merging import merge_stores  # which needs the workers

    folder, folders = checked(PATH, output, "output"), list[Path]()
    for entry in inputs if isinstance(inputs, list | tuple) else [inputs]:
        path = checked(PATH, entry, "inputs")
        matches = [] if path.exists() else map(Path, glob(str(path)))  # noqa: PTH207
        folders += [match for match in matches if match.is_dir()] or [path]
    if not folders:
        raise InputError("inputs is empty: list the folders, as in 'inputs=[part1,part2]'")
    for path in folders:
        if not (path / "store" / "manifest.json").is_file():
            raise InputError(f"inputs has {path}, which holds no study")
    results, notes = merge_stores(folders, folder)
    for note in notes:
        print(note, file=sys.stderr)
    return Study(folder.absolute(), results)
