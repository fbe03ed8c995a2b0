"""Choosing the penalty by BIC (the paper's section 2.4.3)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from simstudy.arrays import Bools, Floats
from simstudy.errors import InputError
from simstudy.model.paths import PenalizedFit, Walker, by_bic
from simstudy.model.problems import Problem
from simstudy.model.solvers.base import starting
from simstudy.model.tuning import Search, numbers_within

__all__ = ["PathPoint", "Search", "Selection", "select", "select_at"]


class PathPoint(NamedTuple):
    """A fit with covariates on one transition only; `coefficients` are on their own scale."""

    transition: int
    mix: float
    lam: float
    bic: float
    coefficients: Floats


@dataclass(frozen=True, eq=False)
class Selection:
    """A penalized fit. `coefficients`, `selected` and `lambdas` have an entry a transition.

    `converged` is true if all `n_fits` fits behind it converged. `parameters` is each block's x.
    """

    coefficients: tuple[Floats, ...]
    selected: tuple[Bools, ...]
    mix: float
    lambdas: tuple[float, ...]
    loglik: float
    objective: float
    bic: float
    converged: bool
    n_fits: int
    parameters: tuple[Floats, ...]
    path: list[PathPoint]


def select(problem: Problem, search: Search | None = None) -> Selection:
    """The fit of least BIC. Independent blocks share the mix and choose their lambdas apart."""
    search = search or Search()
    path: list[PathPoint] = []
    fits: list[PenalizedFit] = []
    best: dict[float, list[PenalizedFit]] = {mix: [] for mix in search.mixes}
    numbers = problem.by_block(range(len(problem.scales)))
    for block, transitions in zip(problem.blocks, numbers, strict=True):
        walker = Walker(block, search, len(problem.outcome))
        paths = [walker.alone(h) for h in range(len(transitions))]
        for mix in best:
            for h, number in enumerate(transitions):
                fits += paths[h][mix]
                for fit in paths[h][mix]:
                    coefficients = fit.x[block.betas[h]] / problem.scales[number]
                    path.append(PathPoint(number, mix, fit.lambdas[h], fit.bic, coefficients))
            candidates = paths[0][mix]
            if len(transitions) > 1:
                candidates = walker.joint_fits(mix, [by_mix[mix] for by_mix in paths])
                fits += candidates
            best[mix].append(min(candidates, key=by_bic))
    mix = min(best, key=lambda mix: sum(map(by_bic, best[mix])))
    return _selection(problem, mix, best[mix], fits, path)


def select_at(
    problem: Problem,
    search: Search,
    mix: float,
    lambdas: Sequence[float],
    start: Selection | None = None,
) -> Selection:
    """The fit at one mix and one lambda a transition, from `start` if that is a possible point."""
    if not numbers_within([mix], 0, 1):
        raise InputError(f"mix must be a number from 0 to 1, not {mix!r}")
    if not numbers_within(lambdas, 0) or len(lambdas) != len(problem.scales):
        raise InputError(
            f"lambdas must be {len(problem.scales)} numbers of at least 0, not {lambdas!r}"
        )
    fits = []
    for b, (block, own) in enumerate(zip(problem.blocks, problem.by_block(lambdas), strict=True)):
        first = starting(block, start.parameters[b] if start else None)
        fits.append(Walker(block, search, len(problem.outcome)).fit(mix, own, first)[1])
    return _selection(problem, mix, fits, fits, [])


def _selection(
    problem: Problem,
    mix: float,
    chosen: list[PenalizedFit],
    fits: list[PenalizedFit],
    path: list[PathPoint],
) -> Selection:
    parameters = tuple(fit.x for fit in chosen)
    coefficients = problem.coefficients(parameters)
    pairs = zip(coefficients, problem.factors, strict=True)
    return Selection(
        coefficients=coefficients,
        selected=tuple((beta != 0) | (factor == 0) for beta, factor in pairs),
        mix=float(mix),
        lambdas=tuple(lam for fit in chosen for lam in fit.lambdas),
        loglik=sum(fit.loglik for fit in chosen),
        objective=sum(fit.objective for fit in chosen),
        bic=sum(fit.bic for fit in chosen),
        converged=all(fit.converged for fit in fits),
        n_fits=len(fits),
        parameters=parameters,
        path=path,
    )
