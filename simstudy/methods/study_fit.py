"""A built-in method's fit in a study: on which knots it is made, and the result that it gives."""

from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from simstudy.arrays import Bools, Floats, placed
from simstudy.cohort.outcome import TRANSITIONS
from simstudy.methods.answers import Answers
from simstudy.methods.by_covariate import per_covariate, study_problem
from simstudy.methods.contract import STATES, MethodResult, TrainingSample
from simstudy.methods.formulas import LinearTerms
from simstudy.model.final_model import FinalModel
from simstudy.model.knots import follow_events
from simstudy.model.problems import Problem
from simstudy.model.refit import CoefficientIntervals, Estimate
from simstudy.model.search.selection import Selection


@dataclass(frozen=True, eq=False)
class StudyFit:
    """A fit that may have been offered only some of a problem's columns.

    Attributes:
        problem: With every column.
        offered: The problem that was fitted.
        kept: For each transition, which columns that has; [] for all.
        selection: The penalized fit, if there is one.
        fitted: The final estimate, for the offered columns.
        intervals: Its limits.
        held_out: The subjects that it was fitted to, if others made the selection.
    """

    problem: Problem
    offered: Problem
    kept: list[Bools]
    selection: Selection | None
    fitted: Estimate
    intervals: CoefficientIntervals
    held_out: Problem | None = None

    @cached_property
    def estimate(self) -> Estimate:
        """The final estimate, for every column."""
        return self.fitted.widened(self.kept, self.problem.centers) if self.kept else self.fitted

    def result(
        self, sample: TrainingSample, terms: LinearTerms, predict: Callable[..., Floats]
    ) -> MethodResult:
        """By covariate. `predict` takes terms and times."""
        estimate, selection, start = self.estimate, self.selection, sample.start

        def named(values: Sequence) -> dict:
            pairs = enumerate(per_covariate(estimate.family, values))
            return {TRANSITIONS[h]: terms.by_covariate(h, of_terms) for h, of_terms in pairs}

        def states(z: Floats, times: Floats) -> dict[str, Floats]:
            forecast = estimate.forecast([z] * 3, np.full(len(z), start), times)
            return {name: forecast[name] for name in STATES}

        lower, upper = (
            tuple(map(partial(placed, fill=np.nan), limit, self.kept)) or limit
            for limit in self.intervals[:2]
        )
        troubles = {
            "a penalized fit did not converge": selection is not None and not selection.converged,
            "the final fit did not converge": not estimate.converged,
        }
        converged = not any(troubles.values())
        answers = Answers(sample, terms, estimate, self.fitted, self.held_out or self.offered)
        return MethodResult(
            selected=named(estimate.chosen),
            predict=terms.predicting(partial(predict, start=start) if start else predict),
            estimates=named(estimate.coefficients),
            standard_errors=named(estimate.standard_errors),
            lower=named(lower),
            upper=named(upper),
            converged=converged,
            message="; ".join(text for text, happened in troubles.items() if happened),
            mix=selection.mix if selection else None,
            lambdas=dict(zip(TRANSITIONS, selection.lambdas if selection else (), strict=False)),
            states=terms.predicting(states) if len(estimate.baselines) == 3 else None,
            estimands=answers.all() if converged else {},
        )


def with_knots(
    method: Any, sample: TrainingSample, fit_of: Callable[[Problem, np.random.Generator], StudyFit]
) -> StudyFit:
    """The fit of the method's `problem`, on more knots if the study and the data ask for them.

    As in `fit`, a model of two transitions takes its knots from the illness-death model.
    """
    problem = method.problem(sample)
    if not (sample.auto_knots and problem.baselines):
        return fit_of(problem, sample.rng)
    count = len(problem.baselines)
    guide = problem if count == 3 else study_problem(method, sample, "study")
    fit = fit_of(guide, deepcopy(sample.rng))
    model = FinalModel.of(fit.fitted, fit.offered.cohort, fit.fitted.selected, "")
    better: Any = follow_events(model.thinned().collapsed(), [True] * 3)
    if guide is problem and better == problem.baselines:
        return fit
    return fit_of(
        method.problem(replace(sample, baseline=better[:count], visits=lambda: sample.visits)),
        sample.rng,
    )
