"""Choosing the penalty by BIC (the paper's section 2.4.3)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

from simstudy.arrays import Bools, Floats
from simstudy.errors import InputError
from simstudy.model.paths import Paths, PenalizedFit, Walker, by_bic
from simstudy.model.problems import Problem
from simstudy.model.screen import screened_winners
from simstudy.model.solvers.base import starting
from simstudy.model.solvers.newton import ProximalNewton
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

    It was chosen among `n_fits` fits, of which `n_solved` had to be solved; `converged` is true if
    all of those did. `parameters` is each block's x. `path` holds every fit of one transition
    alone, exactly: after a screened search, they are solved when it is first read.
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
    path: Sequence[PathPoint]
    n_solved: int = 0


def select(problem: Problem, search: Search | None = None) -> Selection:
    """The fit of least BIC. Independent blocks share the mix and choose their lambdas apart."""
    search = search or Search()
    walkers = _walkers(problem, search)
    path: Sequence[PathPoint]
    # What another solver returns may depend on every fit before it.
    if search.exhaustive or not isinstance(search.solver, ProximalNewton):
        paths = [walker.paths() for walker in walkers]
        by_block = [walker.winners(own) for walker, own in zip(walkers, paths, strict=True)]
        best = {mix: [winners[mix] for winners in by_block] for mix in search.mixes}
        path, n_fits = _points(problem, paths), sum(len(walker.converged) for walker in walkers)
    else:
        best = screened_winners(walkers)
        path, n_fits = _DeferredPath(problem, search), sum(walker.planned for walker in walkers)
    mix = _best_mix(walkers, best)
    chosen = [walker.stated(mix, fit) for walker, fit in zip(walkers, best[mix], strict=True)]
    return replace(_selection(problem, mix, chosen, walkers), path=path, n_fits=n_fits)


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
    walkers, fits = _walkers(problem, search), []
    for b, (walker, own) in enumerate(zip(walkers, problem.by_block(lambdas), strict=True)):
        first = starting(walker.block, start.parameters[b] if start else None)
        fits.append(walker.fit(mix, own, first)[1])
    return _selection(problem, mix, fits, walkers)


@dataclass(frozen=True, eq=False)
class _DeferredPath(Sequence[PathPoint]):
    problem: Problem
    search: Search

    def __len__(self) -> int:
        return len(self._solved)

    def __getitem__(self, index: Any) -> Any:
        return self._solved[index]

    @cached_property
    def _solved(self) -> list[PathPoint]:
        walkers = _walkers(self.problem, self.search)
        return _points(self.problem, [walker.paths() for walker in walkers])


def _walkers(problem: Problem, search: Search) -> list[Walker]:
    return [Walker(block, search, len(problem.outcome)) for block in problem.blocks]


def _best_mix(walkers: list[Walker], best: dict[float, list[PenalizedFit]]) -> float:
    """That of least BIC. If it selects nothing, the first that does so: they are one fit."""
    mixes = [mix for mix in walkers[0].search.mixes if mix in best]
    empty = [
        mix
        for mix in mixes
        if not any(f.x[w.block.penalized].any() for w, f in zip(walkers, best[mix], strict=True))
    ]
    least = min(mixes, key=lambda mix: sum(map(by_bic, best[mix])))
    return empty[0] if least in empty else least


def _points(problem: Problem, paths: Sequence[Paths]) -> list[PathPoint]:
    numbers = problem.by_block(range(len(problem.scales)))
    return [
        PathPoint(number, mix, fit.lambdas[h], fit.bic, fit.x[beta] / problem.scales[number])
        for block, own, by_mix in zip(problem.blocks, numbers, paths, strict=True)
        for mix, by_transition in by_mix.items()
        for h, (number, beta) in enumerate(zip(own, block.betas, strict=True))
        for fit in by_transition[h]
    ]


def _selection(
    problem: Problem, mix: float, chosen: list[PenalizedFit], walkers: list[Walker]
) -> Selection:
    converged = [flag for walker in walkers for flag in walker.converged]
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
        converged=all(converged),
        n_fits=len(converged),
        parameters=parameters,
        path=[],
        n_solved=len(converged),
    )
