"""Choosing the penalty (the paper's section 2.4.3).

Uncorrelated columns within each term, so that a penalty does not depend on how it is coded.

If a term's columns Z have covariance V diag(v) V', the search sees diag(v)^-1/2 V' Z, with
coefficients u = diag(v)^1/2 V' beta. Then |u| is the SD of the term's share of the linear
predictor, whichever level of a factor is the reference and whichever basis a spline has.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from simstudy.arrays import Bools, Floats
from simstudy.errors import InputError
from simstudy.model.problems import Problem
from simstudy.model.regression import Regression
from simstudy.model.search.paths import (
    LAMBDAS,
    Paths,
    PathSolver,
    PenalizedFit,
    Search,
    by_bic,
    winners,
)
from simstudy.model.search.screen import (
    has_many_candidates,
    joint_fits,
    past_its_best,
    screened_winners,
)
from simstudy.model.solvers.base import starting
from simstudy.model.solvers.newton import ProximalNewton
from simstudy.settings import checked, number

REDUNDANT = 1e-10  # a combination of standardized columns with less variance than this is constant


class Whitening:
    """`block` is the whitened regression, or the same one if it has no term of several columns."""

    def __init__(self, regression: Regression):
        self.block = regression
        self._maps: list[tuple[slice, Floats, Floats]] = []  # a term, beta to u, and u to beta
        if regression.terms.widest == 1:
            return
        # Transitions with the same columns and terms share one whitened copy.
        keys = [
            (id(design), regression.terms.among(beta).edges.tobytes())
            for design, beta in zip(regression.designs, regression.betas, strict=True)
        ]
        copies = {
            key: z.copy() for key, z in dict(zip(keys, regression.designs, strict=True)).items()
        }
        designs = [copies[key] for key in keys]
        weights = np.ones(designs[0].shape[1]) if regression.weights is None else regression.weights
        for term in regression.terms.wide:
            h = next(h for h, beta in enumerate(regression.betas) if term.start < beta.stop)
            first = regression.betas[h].start
            rows = slice(term.start - first, term.stop - first)
            z = regression.designs[h][rows]
            variances, axes = np.linalg.eigh((z * weights) @ z.T / max(weights.sum() - 1, 1))
            axes *= np.outer(z.any(axis=1), variances > REDUNDANT)
            sds = np.sqrt(np.maximum(variances, REDUNDANT))
            designs[h][rows] = (axes / sds).T @ z
            self._maps.append((term, (axes * sds).T, axes / sds))
        self.block = replace(regression, designs=tuple(designs))

    def whitened(self, x: Floats) -> Floats:
        """The parameters of `block` that mean what x means in the original regression."""
        x = x.copy()
        for term, forward, _ in self._maps:
            x[term] = forward @ x[term]
        return x

    def original(self, x: Floats) -> Floats:
        """The reverse of `whitened`."""
        x = x.copy()
        for term, _, back in self._maps:
            x[term] = back @ x[term]
        return x

    def sizes(self, x: Floats) -> Floats:
        """What a penalty sees of each entry of the original x: its term's size."""
        return self.block.terms.sizes(self.whitened(x))


__all__ = ["PathPoint", "Search", "Selection", "effect_sizes", "select", "select_at"]

_MIX = number(0, 1)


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
    alone, exactly: after a screened search, they are solved when it is first read. Among hundreds
    of candidates it has the chosen mix alone, and ends past its best. `bic` is the score under
    the search's criterion.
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
    """The fit of least score. Independent blocks share the mix and choose their lambdas apart."""
    search = search or Search()
    blocks = Blocks(problem, search)
    walkers = blocks.walkers
    path: Sequence[PathPoint]
    # What another solver returns may depend on every fit before it.
    screens = walkers[0].screens and isinstance(search.solver, ProximalNewton)
    if search.exhaustive or not screens:
        paths = blocks.paths()
        best = winners(walkers, paths, joint_fits)
        path, n_fits = blocks.points(paths), len(blocks.converged)
    else:
        best = screened_winners(walkers)
        path, n_fits = [], sum(walker.planned for walker in walkers)
    mix = min((mix for mix in search.mixes if mix in best), key=lambda m: sum(map(by_bic, best[m])))
    if blocks.empty(best[mix]):  # then many mixes give one fit, and only rounding tells them apart
        mix = next(mix for mix in search.mixes if mix in best and blocks.empty(best[mix]))
    if screens and not search.exhaustive:
        mixes = [mix] if has_many_candidates(walkers[0]) else search.mixes
        path = _DeferredPath(problem, replace(search, mixes=mixes))
    chosen = [walker.stated(mix, fit) for walker, fit in zip(walkers, best[mix], strict=True)]
    return replace(blocks.selection(mix, chosen), path=path, n_fits=n_fits)


def select_at(
    problem: Problem,
    search: Search,
    mix: float,
    lambdas: Sequence[float],
    start: Selection | None = None,
) -> Selection:
    """The fit at one mix and one lambda a transition, from `start` if that is a possible point."""
    checked(_MIX, mix, "mix")
    if len(own := checked(LAMBDAS, lambdas, "lambdas")) != len(problem.scales):
        raise InputError(f"lambdas must be {len(problem.scales)} numbers, not {lambdas!r}")
    blocks, fits = Blocks(problem, search), []
    for b, (walker, values) in enumerate(zip(blocks.walkers, problem.by_block(own), strict=True)):
        x = blocks.whitenings[b].whitened(start.parameters[b]) if start else None
        fits.append(walker.fit(mix, values, starting(walker.block, x))[1])
    return blocks.selection(mix, fits)


def effect_sizes(problem: Problem, selection: Selection) -> list[Floats]:
    """For each transition, what a penalty sees of each covariate: the size of its term."""
    pairs = zip(problem.blocks, selection.parameters, strict=True)
    sizes = [(block, Whitening(block).sizes(x)) for block, x in pairs]
    return [size[beta] for block, size in sizes for beta in block.betas]


class Blocks:
    """A solver for each independent part of a problem. Their fits are joined into a selection."""

    def __init__(self, problem: Problem, search: Search):
        self.problem = problem
        self.whitenings = [Whitening(block) for block in problem.blocks]
        self._criteria = search.criterion._for_blocks(problem, search)
        subjects, candidates = len(problem.outcome), problem._candidates
        self.walkers = [
            PathSolver(w.block, search, subjects, candidates=candidates, criterion=criterion)
            for w, criterion in zip(self.whitenings, self._criteria, strict=True)
        ]

    @property
    def converged(self) -> list[bool]:
        return [flag for walker in self.walkers for flag in walker.converged]

    def paths(self) -> list[Paths]:
        return [walker.paths(partial(past_its_best, walker)) for walker in self.walkers]

    def empty(self, fits: Sequence[PenalizedFit]) -> bool:
        pairs = zip(self.problem.blocks, fits, strict=True)
        return not any(fit.x[block.penalized].any() for block, fit in pairs)

    def points(self, paths: Sequence[Paths]) -> list[PathPoint]:
        scales = self.problem.scales
        numbers = self.problem.by_block(range(len(scales)))
        return [
            PathPoint(
                number, mix, fit.lambdas[h], fit.bic, w.original(fit.x)[beta] / scales[number]
            )
            for w, own, by_mix in zip(self.whitenings, numbers, paths, strict=True)
            for mix, by_transition in by_mix.items()
            for h, (number, beta) in enumerate(zip(own, w.block.betas, strict=True))
            for fit in by_transition[h]
        ]

    def selection(self, mix: float, chosen: list[PenalizedFit]) -> Selection:
        parameters, selected = [], []
        for whitening, fit in zip(self.whitenings, chosen, strict=True):
            block = whitening.block
            parameters.append(whitening.original(fit.x))
            in_use = block.terms.whole(fit.x != 0) | ~block.penalized
            selected += [in_use[beta] for beta in block.betas]
        return Selection(
            coefficients=self.problem.coefficients(parameters),
            selected=tuple(selected),
            mix=float(mix),
            lambdas=tuple(lam for fit in chosen for lam in fit.lambdas),
            loglik=sum(fit.loglik for fit in chosen),
            objective=sum(fit.objective for fit in chosen),
            bic=sum(fit.bic for fit in chosen),
            converged=all(self.converged) and all(own.converged for own in self._criteria),
            n_fits=len(self.converged),
            parameters=tuple(parameters),
            path=[],
            n_solved=len(self.converged),
        )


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
        blocks = Blocks(self.problem, self.search)
        return blocks.points(blocks.paths())
