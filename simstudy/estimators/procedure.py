"""A whole analysis: select covariates, estimate their effects, and put intervals on them."""

from collections.abc import Callable

import numpy as np

from simstudy.errors import InputError
from simstudy.model.intervals import CoefficientIntervals, conditional, small_sample_errors, wald
from simstudy.model.problems import Problem
from simstudy.model.refit import Estimate, refit
from simstudy.model.relaxation import Relaxation
from simstudy.model.search import Selection

INTERVALS = ("refit", "split", "conditional")
RELAXATION = Relaxation()


def check_intervals(intervals: str, relax: bool) -> None:
    if intervals not in INTERVALS:
        raise InputError(f"intervals must be one of {', '.join(INTERVALS)}, not {intervals!r}")
    if intervals == "conditional" and not relax:
        raise InputError("intervals=conditional holds only for the selection of relaxed_idm_ict")


def select_and_estimate(
    problem: Problem,
    choose: Callable[[Problem], Selection],
    relax: bool = False,
    intervals: str = "refit",
    rng: np.random.Generator | None = None,
    relaxation: Relaxation = RELAXATION,
) -> tuple[Selection, Estimate, CoefficientIntervals]:
    """`choose` makes the penalized fit. With `relax`, `relaxation` then improves its set.

    `intervals` is one of
        refit         the paper's Wald intervals, which ignore the selection
        split         select on a random half of the subjects, and estimate on the other half
        conditional   allow for each covariate having had to pass the BIC; needs `relax`
    """
    check_intervals(intervals, relax)
    held_out = None
    if intervals == "split":
        rows = np.random.default_rng(rng).permutation(len(problem.outcome))
        problem, held_out = (problem.take(np.sort(half)) for half in np.array_split(rows, 2))
    selection = choose(problem)
    estimate = relaxation(problem, selection) if relax else None
    if held_out is not None:
        estimate = refit(held_out, (estimate or selection).selected)
    estimate = estimate or refit(problem, selection.selected, selection)
    if intervals == "refit":
        return selection, estimate, wald(estimate)
    events = np.concatenate([block.likelihood.events for block in (held_out or problem).blocks])
    errors = small_sample_errors(estimate, events)
    if intervals == "split":
        return selection, estimate, wald(estimate, errors)
    # A covariate pays its way in the BIC if its likelihood ratio, about z^2, exceeds the price.
    least_z = np.sqrt(relaxation.price(problem))
    pairs = zip(estimate.standard_errors, problem.factors, strict=True)
    thresholds = tuple(least_z * se * (factor > 0) for se, factor in pairs)
    return selection, estimate, conditional(estimate, errors, thresholds)
