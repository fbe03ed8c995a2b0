"""The two models of a sample: the illness-death model, and the PHM beside it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from simstudy.analysis import _outliers, _variants, diagnostics
from simstudy.analysis._status import stage
from simstudy.analysis.adequacy import Adequacy, check_adequacy
from simstudy.analysis.coefficients import Analysis, analyse_with
from simstudy.analysis.knots import follow_events
from simstudy.analysis.reduced import Reduced
from simstudy.analysis.timescale import Timescale
from simstudy.arrays import Bools
from simstudy.cohort.columns import match_column
from simstudy.cohort.sample import Sample
from simstudy.estimators.catalogue import method_settings
from simstudy.estimators.estimator import Estimator
from simstudy.model import _informed, problems
from simstudy.model.baselines import Baseline, ParametricBaseline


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
        sample, notes = _variants.prepared(self.sample, self.estimator, self._terms_of)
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
                family=_variants.family_for(self.estimator, sample, terms),
                visits=sample.visits,
            )
            analysis = self._analyse("IDM-ICT", build, terms)
            return analysis, Reduced.of(analysis, sample)

        stage("Fitting")
        baselines = timescale.as_given(outcome)
        if timescale.clock == "onset" or isinstance(baselines[0], ParametricBaseline):
            _informed.refuse_if_never_healthy(outcome)
        analysis, reduced = fitted(baselines)
        stage("Choosing the knots")
        if (better := follow_events(reduced, timescale.from_data)) != analysis.estimate.baselines:
            stage("Fitting again, on more knots")
            del analysis, reduced  # or two standardized copies of the covariates would be held
            analysis, reduced = fitted(better)
        stage("Checking the fit")
        refitted_on = analysis.held_out or analysis.problem
        notes += _outliers.notes(analysis.estimate, refitted_on, analysis.terms, sample.values)
        notes += _informed.fit_notes(outcome) + self._review(analysis, events)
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
            parts = zip(estimator._factors(asked, self._terms_of), asked, terms, strict=True)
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
