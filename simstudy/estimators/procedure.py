"""From a way of selecting covariates to their estimates and intervals."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from simstudy.model.inference.intervals import (
    CoefficientIntervals,
    conditional,
    small_sample_errors,
    wald,
)
from simstudy.model.inference.refit import Estimate, refit
from simstudy.model.problems import Problem
from simstudy.model.search.selection import Selection
from simstudy.model.search.stepwise import Relaxation

INTERVALS = ("refit", "split", "conditional")


class Estimation(NamedTuple):
    """What an `Estimator` finds.

    Attributes:
        selection: The penalized fit, or None without a penalty.
        estimate: The unpenalized fit of the final set of covariates.
        limits: Its 95% intervals and p-values.
        intervals: Their kind: one of `INTERVALS`, "none" if nothing was selected from, or
            "unavailable" if there are as many coefficients as subjects. No unpenalized fit
            exists then, and `estimate` is the penalized one. The methods that never refit have
            "averaged" and "shrunken".
        problem: What `selection` saw: with split intervals, half of the subjects.
    """

    selection: Selection | None
    estimate: Estimate
    limits: CoefficientIntervals
    intervals: str
    problem: Problem


def estimate_after(
    choose: Callable[[Problem], Selection],
    problem: Problem,
    relaxation: Relaxation | None = None,
    intervals: str = "refit",
    rng: np.random.Generator | None = None,
) -> Estimation:
    """`choose` makes the penalized fit, and a `relaxation` then improves its set."""
    held_out = None
    if intervals == "split":
        problem, held_out = map(problem.take, _halves(problem, rng))
    selection = choose(problem)
    if sum(mask.sum() for mask in selection.selected) >= len(problem.outcome):
        penalized = _penalized_estimate(problem, selection)
        return Estimation(selection, penalized, wald(penalized), "unavailable", problem)

    estimate = relaxation(problem, selection) if relaxation else None
    if held_out is not None:
        estimate = refit(held_out, (estimate or selection).selected)
    estimate = estimate or refit(problem, selection.selected, selection)
    events = np.concatenate([block.likelihood.events for block in (held_out or problem).blocks])
    errors = None if intervals == "refit" else small_sample_errors(estimate, events)
    if intervals == "conditional":
        assert relaxation and errors
        limits = conditional(estimate, errors, relaxation.thresholds(problem, estimate))
    else:
        limits = wald(estimate, errors)
    return Estimation(selection, estimate, limits, intervals, problem)


def _halves(problem: Problem, rng: np.random.Generator | None) -> list[np.ndarray]:
    """The subjects that select, and those held out for the refit."""
    rows = np.random.default_rng(rng).permutation(len(problem.outcome))
    return [np.sort(half) for half in np.array_split(rows, 2)]


def _penalized_estimate(problem: Problem, selection: Selection) -> Estimate:
    """The penalized fit itself, which can still predict. It has no covariance."""
    blocks = zip(problem.blocks, selection.parameters, strict=True)
    thetas = [x[block.theta] for block, x in blocks]
    betas = [b[mask] for b, mask in zip(selection.coefficients, selection.selected, strict=True)]
    parameters = np.concatenate([*thetas, *betas])
    return Estimate(
        problem.baseline,
        problem.centers,
        selection.selected,
        parameters,
        covariance=np.broadcast_to(np.nan, (len(parameters), len(parameters))),
        identified=np.zeros(len(parameters), dtype=bool),
        loglik=selection.loglik,
        converged=selection.converged,
        clock=problem.clock,
        family=problem.family,
    )
