"""The models of a sample: the illness-death model, its sensitivity analysis, and the PHM."""

import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from datetime import timedelta
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from simstudy.arrays import Bools
from simstudy.cohort.sample import Sample
from simstudy.cohort.table import match_column
from simstudy.cohort_fit import diagnostics
from simstudy.cohort_fit.coefficients import Analysis, analyse_with
from simstudy.cohort_fit.knots import Adequacy, Reduced, check_adequacy, follow_events
from simstudy.cohort_fit.timescale import Timescale
from simstudy.cohort_fit.variants import family_for, prepared
from simstudy.errors import InputError
from simstudy.methods.built_in import method_settings
from simstudy.methods.by_covariate import SENSITIVITY, penalty_factors
from simstudy.methods.estimator import Estimator, quietly
from simstudy.model import problems
from simstudy.model.baselines import Baseline, ParametricBaseline
from simstudy.model.search.paths import ON_EACH_FIT
from simstudy.model.uncertainty import fit_notes, refuse_if_never_healthy
from simstudy.settings import checked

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


@dataclass(frozen=True, eq=False)
class SampleFitter:
    """Fits the models of one sample, each with the same estimator."""

    sample: Sample
    estimator: Estimator
    method: str
    seed: int
    label: str = field(default="", kw_only=True)  # by default, that of the built-in `method`

    def _prepared(self) -> tuple["SampleFitter", list[str]]:
        """With the sample as the estimator's `frailty` and `varying` need it; and notes."""
        sample, notes = prepared(self.sample, self.estimator, self._terms_of)
        return replace(self, sample=sample), notes

    def illness_death(self, timescale: Timescale) -> tuple[Analysis, Adequacy | None, list[str]]:
        """The fit on baselines that follow the data where they may, its check, and the notes."""
        sample, outcome = self.sample, self.sample.outcome
        events = [outcome.incident, outcome.dead & ~outcome.ill, outcome.dead & outcome.ill]
        terms, notes = self._terms(events)

        def fitted(baselines: Sequence[Baseline]) -> tuple[Analysis, Reduced]:
            build = partial(
                problems.illness_death,
                baseline=baselines,
                clock=timescale.clock,
                family=family_for(self.estimator, sample, terms),
                visits=sample.visits,
            )
            analysis = self._analyse("IDM-ICT", build, terms)
            return analysis, Reduced.of(analysis, sample)

        stage("Fitting")
        baselines = timescale.as_given(outcome)
        if timescale.clock == "onset" or isinstance(baselines[0], ParametricBaseline):
            refuse_if_never_healthy(outcome)
        analysis, reduced = fitted(baselines)
        stage("Choosing the knots")
        if (better := follow_events(reduced, timescale.from_data)) != analysis.estimate.baselines:
            stage("Fitting again, on more knots")
            del analysis, reduced  # or two standardized copies of the covariates would be held
            analysis, reduced = fitted(better)
        stage("Checking the fit")
        refitted_on = analysis.held_out or analysis.problem
        notes += diagnostics.notes(analysis.estimate, refitted_on, analysis.terms, sample.values)
        notes += fit_notes(outcome) + self._review(analysis, events)
        adequacy = check_adequacy(reduced, timescale.splines(outcome))
        if adequacy and not adequacy.passed:
            notes.append(timescale.misfit(adequacy))
        return analysis, adequacy, notes

    def phm(self, baselines: Sequence[Baseline], window: float) -> tuple[Analysis, list[str]]:
        """The paper's cause-specific model of 0->1 and 0->2, and the notes."""
        stage("Fitting the PHM")
        events = problems.imputed_times(self.sample.outcome, window)[1:]
        terms, notes = self._terms(events)
        build = partial(problems.cause_specific, baseline=baselines[:2], window=window)
        analysis = self._analyse("PHM", build, terms)
        return analysis, notes + self._review(analysis, events)

    def _terms(self, events: Sequence[Bools]) -> tuple[list[list[str]], list[str]]:
        terms, notes = diagnostics.estimable_terms(self.sample, [int(own.sum()) for own in events])
        count, subjects = sum(map(len, terms)), len(self.sample.outcome)
        diagnostics.refuse_too_many(count, subjects, self.estimator._penalty_family.name)
        return terms, notes

    def _analyse(
        self, model: str, build: Callable[..., problems.Problem], terms: list[list[str]]
    ) -> Analysis:
        sample, estimator = self.sample, self.estimator
        problem = build(
            sample.outcome,
            sample.matrices(terms),
            unpenalized=[np.array([t in sample.unpenalized for t in own], bool) for own in terms],
            periods=sample.periods,
            groups=sample.groups(terms),
        )
        asked = sample.terms[: len(terms)]
        if estimator.unpenalized or estimator.factors is not None:
            parts = zip(
                penalty_factors(estimator, asked, self._terms_of), asked, terms, strict=True
            )
            factors = [own[np.isin(every, kept)] for own, every, kept in parts]
            problem = problem.weighted([*map(np.multiply, problem.factors, factors)])
        label = self.label or method_settings(self.method)["label"]
        if "IDM-ICT" not in label and model == "PHM":
            label += " IDM-ICT"
        label = model if estimator.penalty == "none" else label.replace("IDM-ICT", model)
        return analyse_with(estimator, label, asked, terms, problem, self.seed)

    def _terms_of(self, name: str, setting: str) -> list[str]:
        """For a column, the terms of that column alone; or else those of a formula's term."""
        sample, written = self.sample, str(name).replace(" ", "")
        encoding, asked = sample.encoding, {term for own in sample.terms for term in own}
        if column := match_column(encoding.columns, str(name)):
            terms = [term for term in asked if term == column or term not in encoding.columns]
            return [term for term in terms if encoding.restricted([term]).columns == [column]]
        sources = {term: source for own in sample.sources for term, source in own.items()}
        return [
            t for t in asked if written in (t.replace(" ", ""), sources.get(t, t).replace(" ", ""))
        ]

    def _review(self, analysis: Analysis, events: Sequence[Bools]) -> list[str]:
        healthy, ill = diagnostics.rows_at_risk(self.sample)
        rows = diagnostics.event_rows(self.sample, events)
        return diagnostics.review(
            analysis, self.sample.matrices(analysis.terms), rows, ill, healthy
        )


MOST_VALUES = 20
_COLUMNS = ["transition", "covariate", "selected", "estimate", "se", "hr", "lower", "upper", "p"]


def sensitivities(given: Any) -> tuple[float | None, list[float]]:
    """From one value or several, that of the main fit (the first), and the others."""
    if given is None:
        return None, []
    listed = list(given) if pd.api.types.is_list_like(given) else [given]
    values = list(dict.fromkeys(checked(SENSITIVITY, value, "sensitivity") for value in listed))
    if not 0 < len(values) <= MOST_VALUES:
        raise InputError(f"sensitivity takes 1 to {MOST_VALUES} values, not {len(values)}.")
    return values[0], values[1:]


def sensitivity_analysis(
    fitter: SampleFitter,
    timescale: Timescale,
    main: Analysis,
    others: Sequence[float],
    said: Sequence[str],
) -> tuple[pd.DataFrame | None, list[str]]:
    """The coefficients under each value, as a fit with that value alone has them.

    Also returns the notes on those fits, but for what has been `said` of the main one.
    """
    if not others:
        return None, []
    analyses, notes = {fitter.estimator.sensitivity: main}, []
    for value in others:
        with quietly():
            estimator = replace(fitter.estimator, sensitivity=value)
        analyses[value], _, found = replace(fitter, estimator=estimator).illness_death(timescale)
        notes += [f"With sensitivity={value:g}: {note}" for note in found if note not in said]
    tables = [
        one.coefficients[_COLUMNS].assign(loglik=one.estimate.loglik, converged=one.converged)
        for one in analyses.values()
    ]
    table = pd.concat(tables, keys=list(analyses), names=["sensitivity"]).reset_index(level=0)
    return table.reset_index(drop=True), notes
