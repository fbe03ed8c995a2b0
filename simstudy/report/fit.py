"""The report of a cohort's fit in sections, a validation's folder, and a plot of predictions."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.lines import Line2D

from simstudy.cohort.values import shareable
from simstudy.cohort_fit.checks import LEVEL, MOST_COEFFICIENTS, MOST_FOR_TRENDS
from simstudy.cohort_fit.description import MEDIAN
from simstudy.cohort_fit.result import Fit
from simstudy.cohort_fit.saved import Model
from simstudy.cohort_fit.stability import failure_notes
from simstudy.errors import InputError
from simstudy.model.final_model import MOST_SUBJECTS
from simstudy.model.knots import FEWEST_EVENTS
from simstudy.report import drawing, fit_figures, fit_text, writer
from simstudy.report.drawing import BLUE, GREEN, VERMILION, Sketch
from simstudy.report.fit_figures import MOST_PANELS, MOST_ROWS
from simstudy.report.table import Table, joined, significant
from simstudy.report.writer import Block, csv_file, heading, markup, paragraph, worded
from simstudy.shell import join
from simstudy.writing import ReportFolder, shareable_path

_LEAST_BYTES = 500_000  # of the smallest fit's page and figures
_MOST_LISTED = 100  # with more candidates, the page lists those in the model, and the files all
_MOST_CHECKS = 8  # rows in sight; the others are folded away
_MOST_PLOTTED = 6  # subjects
_STATES = {"p00": ("Healthy", GREEN), "p01": ("Ill", VERMILION), "p02": ("Dead", BLUE)}


def write_report(
    fit: Fit,
    output: str | Path,
    stability: pd.DataFrame | None = None,
    title: str = "Illness-death model",
    *,
    validation: pd.DataFrame | None = None,
) -> None:
    """Write a fit's model.json, tables, figures and report.html.

    Args:
        fit: The result of `fit`.
        output: The folder. An earlier fit there is replaced whole, or not at all. A file of yours,
            or one that you edited, is kept, and the report's goes beside it.
        stability: The result of `bootstrap`, to be shown as well.
        title: That of the page.
        validation: The result of `validate`, to be shown as well.

    Raises:
        InputError: If the folder holds another model.json that a fit did not write there.

    Examples:
        >>> import simstudy
        >>> cohort = simstudy.draw(scenario="B", n_train=300)
        >>> fit = simstudy.fit(cohort, covariates=["x1"], baseline="weibull", penalty="none")
        >>> simstudy.write_report(fit, "out/fit")
        >>> model = simstudy.load_model("out/fit")
    """
    subject = _Subject(fit, stability, validation, Path(output).expanduser())
    ReportFolder(subject.output, "fit").check(_LEAST_BYTES, fit.data)
    sections = (
        _facts,
        _ratios,
        _joint_tests,
        _prediction,
        _variants,
        _assumptions,
        _selection,
        _baselines,
        _incidence,
        _sample,
    )
    report = writer.Report(title, [block for section in sections for block in section(subject)])
    with _fit_folder(subject.output).replacing(data=fit.data) as draft:
        report.write(draft)


def check_fit_folder(output: Path, data: Path | None = None) -> None:
    """Refuse, before the fit, a folder that `write_report` would refuse."""
    _fit_folder(output).check(_LEAST_BYTES, data)


def _fit_folder(output: Path) -> ReportFolder:
    # `predict` reads model.json, and would never see a new model under another name.
    return ReportFolder(output, "fit", reserved=("model.json",))


def check_validation_folder(output: Path, data: Path) -> None:
    """Refuse, before the validation, a folder that is not for its results."""
    ReportFolder(output, "validation").check(0, data)
    if (output / "model.json").exists():
        raise InputError(f"'{output}' holds a fit, and its own validation. Choose another output.")


def write_validation(table: pd.DataFrame, output: Path) -> None:
    """Write the tables and the plot of `validate`'s result, in place of an earlier one's."""
    with ReportFolder(output, "validation").replacing() as draft:
        writer.Report(None, list(_validation(table))).write(draft)


class _Subject(NamedTuple):
    """What the sections are about."""

    fit: Fit
    stability: pd.DataFrame | None
    validation: pd.DataFrame | None
    output: Path

    @property
    def refitted(self) -> bool:
        return self.fit.analyses[0].intervals not in ("averaged", "shrunken")

    @property
    def cut(self) -> bool:
        """Whether there are too many covariates for a figure's rows."""
        return self.fit.sample.values.shape[1] > MOST_ROWS

    @property
    def abridged(self) -> bool:
        """Whether there are too many for the page's tables."""
        return self.fit.sample.values.shape[1] > _MOST_LISTED

    @property
    def listed(self) -> pd.DataFrame:
        """The coefficients that the page lists."""
        table = self.fit.coefficients
        return table[table["selected"]].head(3 * _MOST_LISTED) if self.abridged else table

    @property
    def samples(self) -> int:
        """The number of bootstrap samples."""
        return 0 if self.stability is None else self.stability[["n", "failed"]].sum(axis=1).max()


def _facts(subject: _Subject) -> Iterator[Block]:
    fit, stability = subject.fit, subject.stability
    facts = fit_text.facts(fit).items()
    yield writer.bullets(markup("<strong>{}:</strong> {}", *map(worded, fact)) for fact in facts)
    key = "State 0 is healthy, 1 is ill and 2 is dead. Times are in the unit of the data."
    yield paragraph(key, "note")
    for warning in [*fit.warnings, *([] if stability is None else failure_notes(stability))]:
        yield paragraph(shareable(warning), "warning")
    yield writer.File("model.json", fit.model.save)


def _ratios(subject: _Subject) -> Iterator[Block]:
    fit, encoding = subject.fit, subject.fit.sample.encoding
    yield heading("Intensity ratios")
    if (ratios := fit_text.ratio_table(fit.analyses, subject.stability)).empty:
        yield paragraph("No covariate is in the final model.")
    else:
        caption = joined(
            "Ratios for one unit of each covariate; a factor's levels are compared with its"
            " reference.",
            (encoding.derived or encoding.products)
            and "The ratios of a spline's or an interaction's terms have a meaning only together:"
            " compare predictions instead.",
            subject.samples and "Bootstrap is the share of samples that select it.",
        )
        yield paragraph(fit_text.interval_explanation(fit))
        yield Table(ratios, caption, name="ratios")
    selected = {analysis.label: _with_ratios(analysis.coefficients) for analysis in fit.analyses}
    if any(map(len, selected.values())):
        caption = joined(
            "Intensity ratios of the covariates in the final model, cut at 0.001 and 1000. So that"
            " they can be compared, those of measurements are for the step shown, about one"
            " standard deviation.",
            subject.cut and f"At most {MOST_ROWS} a transition are shown, by p-value.",
        )
        yield Sketch("forest", partial(fit_figures.forest, fit, selected), caption)
    if "inclusion" in fit.coefficients and fit.coefficients["inclusion"].notna().any():
        caption = joined(
            "The posterior probability that each covariate acts on each transition. In a formula,"
            " the columns of a factor or a spline share one. Covariates that can stand in for each"
            " other divide theirs, so that none of them may be selected though one surely acts.",
            subject.cut and f"The {MOST_ROWS} most likely covariates are shown.",
        )
        yield Sketch("inclusion", partial(fit_figures.inclusion, fit.coefficients), caption)
    yield _coefficients(subject)
    yield csv_file("coefficients.csv", fit.coefficients)
    yield csv_file("phm_coefficients.csv", fit.phm_coefficients)


def _with_ratios(coefficients: pd.DataFrame) -> pd.DataFrame:
    return coefficients[coefficients["selected"]].dropna(subset="hr")


def _coefficients(subject: _Subject) -> Block:
    table = subject.listed
    names = ["penalized"] * subject.refitted + ["estimate", "se", "inclusion", "fmi"]
    values = {
        name: table[name].map(partial(significant, digits=4)) for name in names if name in table
    }
    text = table[["transition", "covariate", "note"]].assign(**values)
    kind = (
        ": with the penalty, and refitted without it."
        if subject.refitted
        else ", with which the model predicts."
    )
    title = (
        "The selected coefficients; coefficients.csv has every one"
        if subject.abridged
        else "Every coefficient"
    )
    listed = Table(text, f"Log intensity ratios{kind}", name="coefficients", labels=3)
    return None if text.empty else writer.folded(title, listed)


def _joint_tests(subject: _Subject) -> Iterator[Block]:
    if (tests := subject.fit.joint_tests) is not None:
        yield heading("Joint tests")
        yield Table(
            fit_text.joint_table(tests),
            "Wald tests that all the coefficients of a factor, a spline or an interaction are 0 on"
            " a transition. With an interaction, a main effect is that at the other covariate's"
            " reference, or at 0.",
        )
        yield csv_file("joint_tests.csv", tests)


def _prediction(subject: _Subject) -> Iterator[Block]:
    if subject.validation is not None:
        yield from _validation(subject.validation)


def _validation(table: pd.DataFrame) -> Iterator[Block]:
    if "curve" not in getattr(table, "attrs", {}):
        raise InputError("validation must be the table that simstudy.validate returned.")
    curve = pd.DataFrame(table.attrs["curve"])
    yield heading("Does it predict?")
    yield paragraph(fit_text.validation_summary(table))
    yield from (paragraph(shareable(note), "warning") for note in table.attrs["notes"])
    caption = (
        "Predictions are from the covariates at entry. Someone who died without the illness counts"
        " as not having fallen ill."
    )
    yield Table(fit_text.validation_table(table), caption, labels=3)
    caption = (
        "Calibration, in groups of subjects by predicted risk. The points of a calibrated model lie"
        " on the dashed line."
    )
    yield Sketch(
        "calibration", partial(fit_figures.calibration, curve, table.attrs["horizon"]), caption
    )
    yield csv_file("validation.csv", table)
    yield csv_file("calibration.csv", curve)


def _variants(subject: _Subject) -> Iterator[Block]:
    """A frailty, effects that change with time, and visits that may miss an illness."""
    fit, main = subject.fit, subject.fit.analyses[0]
    if fit.frailty is not None:
        yield heading("Frailty")
        yield writer.prose("frailty.html")
    if fit.varying is not None and len(fit.varying):
        yield heading("Effects by period")
        yield Table(
            fit_text.ratios_by_period(fit.varying),
            joined(
                "Ratios in each period, with 95% Wald intervals. Each is the covariate's own ratio"
                " times those of its changes so far.",
                main.full is not None and "They are from the model with every candidate.",
                main.intervals == "refit" and "They take the selection as given.",
            ),
        )
    if (table := fit.sensitivity) is not None:
        yield heading("Sensitivity analysis")
        yield Table(
            fit_text.ratios_by_sensitivity(table),
            "Ratios with 95% intervals, under each assumed chance that a visit finds an existing"
            " illness. Each column is a whole analysis, with its own selection. The rest of this"
            " page, and the saved model, are those of the first.",
        )
        if len(shown := _with_ratios(table)):
            yield Sketch(
                "sensitivity",
                partial(fit_figures.sensitivity, shown, table["sensitivity"].unique()),
                f"The same ratios, where they are selected. Of more than {MOST_PANELS}, those that"
                " the sensitivity moves most are shown.",
            )
    for name in ("frailty", "varying", "sensitivity"):
        yield csv_file(f"{name}.csv", getattr(fit, name))


def _assumptions(subject: _Subject) -> Iterator[Block]:
    fit = subject.fit
    yield heading("Checks of the assumptions")
    if fit.checks is None:
        needs = f"a converged fit without a penalty, of at most {MOST_COEFFICIENTS} coefficients"
        yield paragraph(f"The checks need {needs}.")
        return
    checks = fit_text.checks_table(fit, fit.checks)
    caption = joined(
        "A likelihood ratio test of a frailty, and score tests of a trend in each selected effect."
        " The effects' p-values are adjusted for their number by Holm's method, and one"
        f" below {LEVEL:g} rejects. An effect is tested only if its transition has"
        f" {2 * FEWEST_EVENTS} observed events.",
        len(fit.sample.outcome) > MOST_SUBJECTS
        and f"The frailty's test uses {MOST_SUBJECTS} of the subjects, and the others at most"
        f" {MOST_FOR_TRENDS}.",
    )
    yield paragraph(f"Result: {fit_text.checks_verdict(fit, fit.checks)}.")
    yield Table(checks.head(_MOST_CHECKS), caption, labels=4)
    if len(checks) > _MOST_CHECKS:
        yield writer.folded("Every check", Table(checks, labels=4))
    yield writer.prose("checks.html")
    yield csv_file("checks.csv", fit.checks)


def _selection(subject: _Subject) -> Iterator[Block]:
    """How stable the selection is, and how the penalty was chosen."""
    fit, stability, selection = subject.fit, subject.stability, subject.fit.analyses[0].selection
    if stability is not None and stability["frequency"].notna().any():
        penalty = ", with the penalty fixed at the one above" * subject.refitted
        caption = joined(
            f"Selection in {subject.samples} bootstrap samples{penalty}.",
            subject.cut and f"The {MOST_ROWS} covariates most often selected are shown.",
        )
        yield heading("Stability of the selection")
        yield Sketch("bootstrap", partial(fit_figures.bootstrap, stability), caption)
    if fit.path is not None and selection is not None:
        path = fit.path[(fit.path["mix"] == selection.mix) & (fit.path["lambda"] > 0)]
        if len(path):
            yield heading("Choice of the penalty")
            yield Sketch(
                "paths",
                partial(fit_figures.paths, fit, path, list(selection.lambdas)),
                "Coefficients and the criterion, of which lower is better, at the chosen mix, with"
                " covariates on one transition at a time. Every point is a fit solved exactly. The"
                " dashed line is the lambda chosen in the joint fit. The largest coefficients there"
                " are named.",
            )
    yield csv_file("bootstrap.csv", stability)
    yield csv_file("path.csv", fit.path)


def _baselines(subject: _Subject) -> Iterator[Block]:
    fit = subject.fit
    bands = (
        " that take the selected covariates as given"
        if subject.refitted
        else ", if the method gives any"
    )
    yield heading("Baseline intensities")
    yield Sketch(
        "intensities",
        partial(fit_figures.intensities, fit.intensities, fit.analyses[0].estimate.clock),
        "Events per unit of time for a subject with average covariates, with pointwise 95%"
        f" bands{bands}. A band, or the end of a curve, is cut where it would flatten the rest.",
    )
    yield heading("Check of the baselines")
    yield paragraph(fit_text.adequacy_verdict(fit))
    if fit.prevalence is not None:
        held = ", with their covariates held as at entry" if fit.sample.changing else ""
        yield Sketch(
            "prevalence",
            partial(fit_figures.prevalence, fit.prevalence),
            "State probabilities averaged over the subjects who had entered, healthy, by each"
            f" time{held}. The dots are from the same covariates and likelihood, which respects the"
            " interval censoring, with splines of many more knots. They stand at times of visits:"
            " between regular visits, the data cannot tell when onset came. The check is of the"
            " baselines' shape: it does not test that effects are proportional, nor the clock of"
            " 1->2.",
        )
    for name in ("intensities", "prevalence", "weibull"):
        yield csv_file(f"{name}.csv", getattr(fit, name))


def _incidence(subject: _Subject) -> Iterator[Block]:
    if len(table := subject.fit.incidence):
        caption = joined(
            "Onsets per 1,000 units of time spent healthy: person-years, if times are in years."
            " Each subject counts by what the model expects, given their visits and any death. So"
            " the rates include those who died or left undiagnosed. The diagnosed are listed in the"
            " band that has the middle of their interval.",
            subject.fit.sample.weights is not None and "Only the rates are weighted.",
        )
        yield heading("Incidence")
        yield Table(fit_text.incidence_table(table), caption, name="incidence", labels=1)
        yield csv_file("incidence.csv", table)


def _sample(subject: _Subject) -> Iterator[Block]:
    """Who the subjects are, and how to simulate more of them."""
    fit, description = subject.fit, subject.fit.description
    if subject.abridged:
        others = fit.sample.values.columns.difference(subject.listed["covariate"])
        description = description[~description["Characteristic"].isin([*others, *others + MEDIAN])]
    caption = joined(
        "Subjects by their status at the end of follow-up. Some of the undiagnosed may have fallen"
        " ill after their last visit.",
        fit.sample.changing and "Covariates are as at entry.",
        fit.sample.weights is not None and "All but the counts are weighted.",
        fit.sample.imputed and "Covariates are averaged over the imputations.",
        fit.sample.lacking and "Missing counts the subjects who were left out or imputed for each.",
        subject.abridged and "Only those in the model are shown; description.csv has all.",
    )
    yield heading("The sample")
    names = description["Characteristic"].mask(
        description["Statistic"].str.startswith("median"), ""
    )
    yield Table(description.assign(Characteristic=names), caption, name="description")
    yield csv_file("description.csv", fit.description)
    yield heading("Simulate cohorts like this one")
    yield paragraph(
        "To see which method can be trusted on such a cohort, and how many subjects it needs, run a"
        " study in which this model is the truth. It takes the covariates, entry, visits and"
        " follow-up from the cohort's file."
    )
    paths = {"model": subject.output, "data": fit.data or Path("FILE")}
    files = [f"generator.{name}={shareable_path(path)}" for name, path in paths.items()]
    yield writer.code(join(["simstudy", "run", "generator=fitted", *files, "output=out/like-mine"]))


def plot_states(model: Model, predictions: pd.DataFrame, path: str | Path) -> Path:
    """Curves up to the last horizon for the first subjects of `model.predict`'s result.

    Writes `path` with the endings .png and .pdf, and returns the PNG's path.
    """
    path = Path(path)
    predictions = predictions.dropna(subset="p00")  # those beyond the knots
    subjects = predictions.sort_values(["row", "horizon"]).drop_duplicates("row", keep="last")
    shown = subjects.head(_MOST_PLOTTED)
    width = min(len(shown), 3)
    height = -(-len(shown) // width)
    with drawing.journal_style():
        figure = drawing.new_figure(0.5 + 2.1 * height, width=max(2.4 * width, 4))
        for place in range(len(shown)):
            subject = shown.iloc[[place]]
            start, horizon = subject["start"].iloc[0], subject["horizon"].iloc[0]
            curves = model.curves(subject, np.linspace(start, horizon, 40))
            axes = figure.add_subplot(height, width, place + 1)
            for name, (_, colour) in _STATES.items():
                band = curves[f"{name}_lower"], curves[f"{name}_upper"]
                axes.fill_between(curves["horizon"], *band, color=colour, alpha=0.2, lw=0)
                axes.plot(curves["horizon"], curves[name], color=colour)
            axes.set(ylim=(0, 1), xlabel="Time", title=f"Subject {subject['row'].iloc[0]}")
        figure.supylabel("Probability, with 95% band")
        keys = {label: Line2D([], [], color=colour) for label, colour in _STATES.values()}
        is_cut = len(subjects) > len(shown)
        title = f"First {len(shown)} of {len(subjects)} subjects" if is_cut else None
        drawing.add_legend(figure, keys, loc="outside upper center", ncols=3, title=title)
        return drawing.save_figure(figure, path.parent, path.stem)
