"""The two models of a sample: the illness-death model, and the PHM beside it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from simstudy.analysis import diagnostics
from simstudy.analysis.adequacy import Adequacy, check_adequacy
from simstudy.analysis.coefficients import Analysis, analyse_with
from simstudy.analysis.knots import follow_events
from simstudy.analysis.reduced import Reduced
from simstudy.analysis.timescale import Timescale
from simstudy.arrays import Bools
from simstudy.cohort.sample import Sample
from simstudy.estimators.catalogue import method_settings
from simstudy.estimators.estimator import Estimator
from simstudy.model import problems
from simstudy.model.baselines import Baseline


@dataclass(frozen=True, eq=False)
class SampleFitter:
    """Applies one estimator, that of `method`, to models of one sample."""

    sample: Sample
    estimator: Estimator
    method: str
    seed: int

    def illness_death(self, timescale: Timescale) -> tuple[Analysis, Adequacy | None, list[str]]:
        """The fit on baselines that follow the data where they may, its check, and the notes."""
        sample, outcome = self.sample, self.sample.outcome
        events = [outcome.incident, outcome.dead & ~outcome.ill, outcome.dead & outcome.ill]
        terms, notes = self._terms(events)

        def fitted(baselines: Sequence[Baseline]) -> tuple[Analysis, Reduced]:
            build = partial(problems.illness_death, baseline=baselines, clock=timescale.clock)
            analysis = self._analyse("IDM-ICT", build, terms)
            return analysis, Reduced.of(analysis, sample)

        analysis, reduced = fitted(timescale.as_given(outcome))
        if (better := follow_events(reduced, timescale.from_data)) != analysis.estimate.baselines:
            analysis, reduced = fitted(better)
        notes += self._review(analysis, events)
        adequacy = check_adequacy(reduced, timescale.splines(outcome))
        if adequacy and not adequacy.passed:
            notes.append(timescale.misfit(adequacy))
        return analysis, adequacy, notes

    def phm(self, baselines: Sequence[Baseline], window: float) -> tuple[Analysis, list[str]]:
        """The paper's cause-specific model of 0->1 and 0->2, and the notes."""
        events = problems.imputed_times(self.sample.outcome, window)[1:]
        terms, notes = self._terms(events)
        build = partial(problems.cause_specific, baseline=baselines[:2], window=window)
        analysis = self._analyse("PHM", build, terms)
        return analysis, notes + self._review(analysis, events)

    def _terms(self, events: Sequence[Bools]) -> tuple[list[list[str]], list[str]]:
        terms, notes = diagnostics.estimable_terms(self.sample, [int(own.sum()) for own in events])
        count, subjects = sum(map(len, terms)), len(self.sample.outcome)
        diagnostics.refuse_too_many(count, subjects, self.estimator.penalty)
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
        named = method_settings(self.method)["label"].replace("IDM-ICT", model)
        label = model if estimator.penalty == "none" else named
        return analyse_with(estimator, label, sample.terms[: len(terms)], terms, problem, self.seed)

    def _review(self, analysis: Analysis, events: Sequence[Bools]) -> list[str]:
        healthy, ill = diagnostics.rows_at_risk(self.sample)
        rows = diagnostics.event_rows(self.sample, events)
        return diagnostics.review(
            analysis, self.sample.matrices(analysis.terms), rows, ill, healthy
        )
