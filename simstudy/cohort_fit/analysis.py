"""The procedure of `fit` for one cohort, from its terms to the table of coefficients."""

import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from datetime import timedelta
from functools import cached_property, partial

import numpy as np
import pandas as pd

from simstudy.arrays import Bools, Floats
from simstudy.cohort.cohort import Cohort, Terms
from simstudy.cohort.outcome import TRANSITIONS
from simstudy.cohort.table import Columns
from simstudy.cohort_fit import diagnostics
from simstudy.cohort_fit.checks import Adequacy, check_adequacy
from simstudy.cohort_fit.timescale import Timescale
from simstudy.errors import InputError
from simstudy.methods.built_in import AveragedIdmIct, CvLassoIdmIct, RegIdmIct
from simstudy.methods.by_covariate import among_columns, penalty_factors, problem_for
from simstudy.methods.estimator import Estimation, Estimator, halves
from simstudy.model.baselines import Baseline, ParametricBaseline
from simstudy.model.compiled import one_thread
from simstudy.model.final_model import FinalModel
from simstudy.model.freedom import LEVEL
from simstudy.model.knots import follow_events
from simstudy.model.problems import Problem, build, imputed_times
from simstudy.model.refit import (
    CoefficientIntervals,
    Estimate,
    expected_events,
    full_model,
    wald,
    weak_prior,
)
from simstudy.model.search.paths import ON_EACH_FIT
from simstudy.model.search.selection import Selection
from simstudy.model.uncertainty import departures
from simstudy.model.variance import with_costs, with_variance

INTERVALS = {
    "none": "Wald: no selection",
    "refit": "refit: not accounting for selection",
    "split": "split: from subjects not used for selection",
    "conditional": "conditional: given the selection",
    "withheld": "none: not known to hold after this selection",
    "full": "Wald: every candidate",
    "averaged": "credible: averaged over models",
    "shrunken": "none: the estimates are shrunken",
    "custom": "as the method gives them",
    "unavailable": "none: too many covariates to refit",
}
MOST_IN_FULL = 450  # coefficients; with more, the full model would take longer than the search
FEW_CANDIDATES = 12  # terms of a transition


@dataclass(frozen=True, eq=False)
class Analysis:
    """What an estimator makes of one model of a cohort.

    Attributes:
        label: Such as "Reg IDM-ICT".
        estimator: Its settings.
        cohort: All subjects, with the terms that were asked for on each transition of the model.
        selection: The penalized fit, or None without a penalty.
        estimate: The final fit.
        limits: Its 95% intervals and p-values.
        intervals: Their kind, a key of `INTERVALS`.
        problem: What `selection` saw: with split intervals, half of the subjects.
        refitted_on: What `estimate` was fitted to: with split intervals, the other half.
        notes: On the terms that cannot be estimated, and so are not in `problem`.
        separated: For each transition, the terms whose estimates may as well be infinite.
    """

    label: str
    estimator: Estimator
    cohort: Cohort
    selection: Selection | None
    estimate: Estimate
    limits: CoefficientIntervals
    intervals: str
    problem: Problem
    refitted_on: Problem
    notes: list[str]
    separated: Sequence[Bools]

    @property
    def terms(self) -> Terms:
        """Each transition's terms that can be estimated."""
        return self.problem.cohort.terms

    @property
    def refitted(self) -> bool:
        """False if too many covariates were selected for an unpenalized fit to exist."""
        return self.intervals != "unavailable"

    @property
    def relax(self) -> bool:
        """Whether stepwise moves followed the penalized fit."""
        return self.estimator.relax and self.refitted

    @property
    def converged(self) -> bool:
        """Whether the search and the refit both converged."""
        return self.estimate.converged and (self.selection is None or self.selection.converged)

    @cached_property
    def expected(self) -> Floats:
        """The number of each transition that the model expects, given what was seen."""
        share = len(self.refitted_on.outcome) / len(self.cohort)
        return expected_events(self.estimate, self.refitted_on) / share

    @property
    def needs_full(self) -> bool:
        """Whether limits must allow for candidates that a selection left out."""
        selects = self.intervals in ("conditional", "withheld", "custom")
        asked = selects and self.estimator.intervals == "conditional"
        is_main = self.problem.kind == "illness_death"
        return asked and is_main and not all(map(np.all, self.estimate.selected))

    @property
    def thin(self) -> Bools:
        """The transitions with too few events for all their candidates."""
        return diagnostics.are_thin(self.expected, list(map(len, self.terms)))

    @cached_property
    def full(self) -> "Analysis | None":
        """The illness-death model with every candidate, if that is needed and can be had."""
        problem, size = self.problem, sum(map(len, self.terms))
        if not (self.needs_full and size <= min(MOST_IN_FULL, self.expected.sum())):
            return None
        weak = list(map(np.full, map(len, self.terms), self.thin))
        with one_thread():
            estimate = full_model(problem, self.estimate, prior := weak_prior(self.estimate, weak))
            separated = diagnostics.separated(estimate, problem, at_maximum=False)
            if any(map(np.any, separated)):  # at such ratios, predictions would take minutes
                prior = weak_prior(self.estimate, list(map(np.logical_or, weak, separated)))
                estimate = full_model(problem, self.estimate, prior)
            if not estimate.converged:
                return None
            again = partial(full_model, prior=prior)
            estimate = with_variance(estimate, problem, self.estimator.variance, again)
        estimate = diagnostics.without_errors(estimate, separated)
        result = Estimation(None, estimate, wald(estimate), "full", problem)
        return replace(self, **result._asdict(), separated=separated)

    @property
    def notable(self) -> pd.Series:
        """The rows of `coefficients` to show of a full model, besides those that were selected.

        They are all if there are few. Of many, some would have p < 0.05 by chance, so p must be
        below that over their number.
        """
        table = self.coefficients
        is_few = max(map(len, self.terms)) <= FEW_CANDIDATES
        return table["selected"] & (is_few | (table["p"] < (1 - LEVEL) / len(table)))

    def final_model(self, keep: Sequence[Bools]) -> FinalModel:
        """The estimate of the marked `terms`, for all subjects."""
        cohort = self.cohort.with_terms(self.terms)
        return FinalModel.of(self.estimate, cohort, keep, self.intervals)

    @cached_property
    def collapsed(self) -> FinalModel:
        """The model on which other baselines are tried."""
        return self.final_model(self.estimate.selected).thinned().collapsed()

    @cached_property
    def profiled(self) -> Estimate:
        """The estimate, with what its intervals need for spline weights at zero."""
        estimate, held = self.estimate, bool(self.estimate.inclusion) or self.intervals == "full"
        with one_thread():
            found = departures(estimate, self.refitted_on, held)
        earlier = () if estimate.departures is None else estimate.departures  # to other maxima
        return replace(estimate, departures=np.vstack([found, *earlier]))

    @cached_property
    @np.errstate(over="ignore")
    def coefficients(self) -> pd.DataFrame:
        """A row for each transition and term that was asked for."""
        estimate, join = self.estimate, np.concatenate
        selected, se = join(estimate.chosen), join(estimate.standard_errors)
        beta = np.where(selected & (not self.refitted), np.nan, join(estimate.coefficients))
        lower, upper, p = np.where(np.isnan(se), np.nan, [*map(join, self.limits)])
        if self.intervals == "conditional":  # just past its gap, they can exclude the estimate
            lower, upper = np.minimum(lower, beta), np.maximum(upper, beta)
        factors = join([factors for block in self.problem.blocks for factors in block.factors])
        is_pooled = estimate.freedom.copies > 1
        fmi = estimate.freedom.missing_information(*estimate.variances)
        columns = {
            "penalized": join((self.selection or estimate).coefficients),
            "estimate": beta,
            "se": se,
            "hr": np.exp(beta),
            "lower": np.exp(lower),
            "upper": np.exp(upper),
            "p": p,
            **({"fmi": join(estimate.by_covariate(fmi, np.nan))} if is_pooled else {}),
            "selected": selected,
            **({"inclusion": join(estimate.inclusion)} if estimate.inclusion else {}),
            "interval": INTERVALS[self.intervals],
            "note": np.select(
                [join(self.separated), factors == 0], ["separation", "unpenalized"], ""
            ),
        }
        fitted, asked = (
            [(name, term) for name, terms in zip(TRANSITIONS, each, strict=False) for term in terms]
            for each in (self.terms, self.cohort.terms)
        )
        names = ["transition", "covariate"]
        table = pd.DataFrame(fitted, columns=names, dtype=str).assign(**columns)
        if fitted == asked:
            return table
        table = pd.DataFrame(asked, columns=names).merge(table, "left", names)
        absent = {"interval": INTERVALS[self.intervals], "note": "cannot be estimated"}
        return table.assign(selected=table["selected"].eq(True)).fillna(absent)


@dataclass(frozen=True, eq=False)
class Procedure:
    """All that `fit` does to a cohort once it is read. Validation repeats it in each fold."""

    estimator: Estimator
    timescale: Timescale = field(default_factory=Timescale)
    label: str = "IDM-ICT"
    seed: int = 1

    def illness_death(self, cohort: Cohort) -> Analysis:
        """The fit, on baselines that follow the data wherever no knots were given."""
        timescale = self.timescale
        estimable, notes = self._estimable(cohort, diagnostics.informing_events(cohort.outcome))

        def fitted(baselines: Sequence[Baseline]) -> Analysis:
            problem = problem_for(estimable, self.estimator, baselines, timescale.clock)
            return self._analyse("IDM-ICT", problem, cohort, notes)

        stage("Fitting")
        baselines = timescale.as_given(cohort.outcome)
        if timescale.clock == "onset" or isinstance(baselines[0], ParametricBaseline):
            diagnostics.refuse_if_never_healthy(cohort.outcome)
        analysis = fitted(baselines)
        if not any(timescale.from_data):
            return analysis
        stage("Choosing the knots")
        better = follow_events(analysis.collapsed, timescale.from_data)
        if better == analysis.estimate.baselines:
            return analysis
        stage("Fitting again, on more knots")
        del analysis  # or two standardized copies of the covariates would be held
        return fitted(better)

    def check(self, analysis: Analysis) -> tuple[Adequacy | None, list[str]]:
        """The check of an illness-death model's baselines, and all the notes on that fit."""
        stage("Checking the fit")
        cohort = analysis.cohort
        notes = [
            *analysis.notes,
            *diagnostics.late_visits(cohort.outcome),
            *_review(analysis),
        ]
        adequacy = check_adequacy(analysis.collapsed, cohort)
        if adequacy and not adequacy.passed:
            notes.append(
                f"The baselines do not follow the data: {adequacy.widest}. Predicted risks are "
                "off, and the ratios may be biased. Fit again with "
                f"{self.timescale.remedy(adequacy.flexible.baselines)}."
            )
        return adequacy, notes

    def phm(self, main: Analysis, window: float) -> tuple[Analysis, list[str]]:
        """The paper's cause-specific model of 0->1 and 0->2 on `main`'s baselines, and notes."""
        stage("Fitting the PHM")
        cohort, observed = main.cohort, imputed_times(main.cohort.outcome, window)[1:]
        estimable, notes = self._estimable(cohort, [int(made.sum()) for made in observed])
        problem = build(estimable, main.estimate.baselines[:2], "cause_specific", window=window)
        analysis = self._analyse("PHM", problem, cohort, notes)
        return analysis, notes + _review(analysis)

    def _estimable(self, cohort: Cohort, events: Sequence[int]) -> tuple[Cohort, list[str]]:
        terms, notes = diagnostics.estimable_terms(cohort, events)
        penalty = self.estimator.penalty_family.name
        diagnostics.refuse_too_many(sum(map(len, terms)), len(cohort), penalty)
        return cohort.with_terms(terms), notes

    def _analyse(self, model: str, problem: Problem, cohort: Cohort, notes: list[str]) -> Analysis:
        """`problem` has those of the cohort's terms that can be estimated. Settings name any."""
        estimator, asked = self.estimator, cohort.terms[: len(problem.factors)]
        factors = []
        for h, of_asked in enumerate(penalty_factors(estimator, asked, among_columns(cohort))):
            factor = dict(zip(asked[h], of_asked, strict=True))
            factor |= dict.fromkeys(cohort.unpenalized, 0.0)
            factors.append(np.array([factor[term] for term in problem.cohort.terms[h]]))
        problem = problem.weighted(factors)
        problem = problem if estimator.penalty == "none" else with_costs(problem)
        result = estimation(estimator, problem, np.random.default_rng(self.seed))
        refitted_on = result.problem
        if result.intervals == "split":
            refitted_on = problem.take(halves(problem, np.random.default_rng(self.seed))[1])
        if estimator.penalty == "none":
            label = model
        elif model == "PHM" and "IDM-ICT" not in self.label:  # the label of a user's estimator
            label = f"{self.label} PHM"
        else:
            label = self.label.replace("IDM-ICT", model)
        separated = diagnostics.separated(result.estimate, refitted_on, at_maximum=True)
        result = result._replace(estimate=diagnostics.without_errors(result.estimate, separated))
        cohort = cohort.with_terms(asked)
        return Analysis(label, estimator, cohort, *result, refitted_on, notes, separated)


def refuse_sampling(estimator: Estimator, columns: Columns) -> None:
    """Refuse a method whose intervals could not allow for weights, clusters or imputations."""
    kind, steps = type(estimator), ("estimate", "analyse")
    usual = (RegIdmIct, CvLassoIdmIct, Estimator)
    is_ours = all(getattr(kind, s, None) in [getattr(k, s, None) for k in usual] for s in steps)
    for role in columns.of_sampling:
        if not is_ours:
            name = "averaged_idm_ict" if kind is AveragedIdmIct else kind.__name__
            raise InputError(
                f"columns.{role} does not apply to method={name}, whose intervals would ignore it."
            )
        if estimator.variance == "model" and role != "imputation" and kind is not CvLassoIdmIct:
            raise InputError(f"columns.{role} needs variance=robust.")


def estimation(estimator: Estimator, problem: Problem, rng: np.random.Generator) -> Estimation:
    """Select and estimate, by the step of the estimator that a study would call."""
    if isinstance(estimator, RegIdmIct) and type(estimator).analyse is not RegIdmIct.analyse:
        return Estimation(*estimator.analyse(problem, rng), "custom", problem)
    result = estimator.estimate(problem, rng)
    ignores_selection = result.intervals == "refit" and estimator.intervals == "conditional"
    return result.withheld() if ignores_selection else result  # from a user's own `estimate`


def _review(analysis: Analysis) -> list[str]:
    estimate, problem = analysis.estimate, analysis.problem
    notes = [] if analysis.converged else ["The fit did not converge: its numbers may be wrong."]
    if not analysis.refitted:
        return [
            *notes,
            f"{sum(mask.sum() for mask in estimate.selected)} coefficients are selected, too many "
            "to refit on so few subjects. Predictions use the penalized ones, with no intervals.",
        ]
    seen = analysis.cohort.outcome.events if problem.kind == "illness_death" else analysis.expected
    notes += diagnostics.few_events(seen, analysis.expected, estimate.chosen)
    notes += estimate.doubts(analysis.terms)
    if analysis.intervals == "shrunken":
        return notes
    cohort = analysis.cohort.with_terms(analysis.terms)
    return notes + diagnostics.review(estimate, cohort, analysis.separated, analysis.expected)


SILENT_SECONDS = 4.0
LOGGED_EVERY = 20.0  # seconds, where a line cannot be rewritten


class _Status:
    def __init__(self) -> None:
        self.stage, self.fits, self.began = "Reading the table", 0, time.monotonic()

    def count(self) -> None:
        self.fits += 1

    def __str__(self) -> str:
        elapsed = timedelta(seconds=int(time.monotonic() - self.began))
        return f"{self.stage}: {f'{self.fits} fits solved, ' if self.fits else ''}{elapsed} elapsed"


_STATUS: ContextVar[_Status | None] = ContextVar("status", default=None)


def stage(text: str) -> None:
    """Name the step that begins now."""
    if status := _STATUS.get():
        status.stage = text


@contextmanager
def showing_progress() -> Iterator[None]:
    """Once the block has taken a few seconds, say on stderr how far it has come."""
    status, done, stream = _Status(), threading.Event(), sys.stderr
    rewrites = stream.isatty() or type(stream).__module__.startswith("ipykernel")

    def show() -> None:
        wait = SILENT_SECONDS
        while not done.wait(wait):
            line = f"\r{status!s:70}" if rewrites else f"{status}\n"
            print(line, end="", file=stream, flush=True)
            wait = 0.5 if rewrites else LOGGED_EVERY
        if rewrites and wait != SILENT_SECONDS:
            print(f"\r{'':70}\r", end="", file=stream, flush=True)

    tokens = _STATUS.set(status), ON_EACH_FIT.set(status.count)
    (thread := threading.Thread(target=show, daemon=True)).start()
    try:
        yield
    finally:
        done.set()
        thread.join()
        _STATUS.reset(tokens[0])
        ON_EACH_FIT.reset(tokens[1])
