"""The penalized fit of a whole problem: the best of a search, or the one at given lambdas.

A problem's blocks are independent, so they share the mix and choose their lambdas apart.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from simstudy.arrays import Bools, Floats
from simstudy.model.problems import Problem
from simstudy.model.regression import Whitening
from simstudy.model.search import screen
from simstudy.model.search.cross_validation import CrossValidation
from simstudy.model.search.paths import GRID_SPAN, Paths, PathSolver, PenalizedFit, Search, by_score
from simstudy.model.solvers import ProximalNewton, starting


class PathPoint(NamedTuple):
    """A fit with covariates on one transition only; `coefficients` are on their own scale."""

    transition: int
    mix: float
    lam: float
    score: float
    coefficients: Floats


@dataclass(frozen=True, eq=False)
class Selection:
    """A penalized fit.

    Attributes:
        coefficients: For each transition, a value for every covariate, on its own scale.
        selected: For each transition, which covariates are in the model.
        mix: The share of the penalty that is not ridge.
        lambdas: A lambda for each transition.
        loglik: The log-likelihood at the penalized estimate.
        objective: That less the penalty.
        score: What the search's criterion makes of the fit, such as its BIC.
        converged: Whether all the fits that were solved did.
        parameters: Each block's x.
        path: The fits of one transition alone that the search solved in order. It ends a path, and
            skips a mix, that cannot win; an exhaustive one has them all.
        n_solved: How many fits were solved to find this one.
    """

    coefficients: tuple[Floats, ...]
    selected: tuple[Bools, ...]
    mix: float
    lambdas: tuple[float, ...]
    loglik: float
    objective: float
    score: float
    converged: bool
    parameters: tuple[Floats, ...]
    path: Sequence[PathPoint] = ()
    n_solved: int = 0


class Blocks:
    """A solver for each block of a problem, whitened. Their fits are joined into a selection."""

    def __init__(self, problem: Problem, search: Search):
        self.problem, self._held_out = problem, []
        self.whitenings = [Whitening(block) for block in problem.blocks]
        searches = [search] * len(problem.blocks)
        if isinstance(search.criterion, CrossValidation):
            self._held_out = search.criterion.by_block(problem, search)
            searches = [replace(search, criterion=criterion) for criterion in self._held_out]
        sample = len(problem.outcome), problem.candidates
        pairs = zip(self.whitenings, searches, strict=True)
        self.solvers = [PathSolver(whitening.block, search, *sample) for whitening, search in pairs]

    def paths(self) -> list[Paths]:
        """Solve each block's paths."""
        return [solver.paths(screen.past_its_best) for solver in self.solvers]

    def is_empty(self, fits: Sequence[PenalizedFit]) -> bool:
        """Whether these fits, one for each block, have no penalized covariate."""
        pairs = zip(self.problem.blocks, fits, strict=True)
        return not any(fit.x[block.penalized].any() for block, fit in pairs)

    def points(self) -> list[PathPoint]:
        """The fits of the paths that were walked, on the covariates' own scale."""
        points, scales = [], self.problem.scales
        numbers = self.problem.by_block(range(len(scales)))  # in the whole problem
        for whitening, number, solver in zip(self.whitenings, numbers, self.solvers, strict=True):
            for (mix, h), path in sorted(solver.walked.items()):
                for fit in path:
                    beta = whitening.original(fit.x)[whitening.block.betas[h]] / scales[number[h]]
                    points.append(PathPoint(number[h], mix, fit.lambdas[h], fit.score, beta))
        return points

    def selection(self, mix: float, fits: Sequence[PenalizedFit]) -> Selection:
        """Join a fit of each block."""
        parameters, selected = [], []
        for whitening, fit in zip(self.whitenings, fits, strict=True):
            block = whitening.block
            parameters.append(whitening.original(fit.x))
            in_use = block.terms.whole(fit.x != 0) | ~block.penalized
            selected += [in_use[beta] for beta in block.betas]
        converged = [flag for solver in self.solvers for flag in solver.converged]
        return Selection(
            coefficients=self.problem.coefficients(parameters),
            selected=tuple(selected),
            mix=float(mix),
            lambdas=tuple(lam for fit in fits for lam in fit.lambdas),
            loglik=sum(fit.loglik for fit in fits),
            objective=sum(fit.objective for fit in fits),
            score=sum(fit.score for fit in fits),
            converged=all(converged) and all(criterion.converged for criterion in self._held_out),
            parameters=tuple(parameters),
            n_solved=len(converged),
        )


def select(problem: Problem, search: Search) -> Selection:
    """The fit of least score among those of the search."""
    blocks = Blocks(problem, search)
    solvers = blocks.solvers
    # What any other solver returns may depend on every fit before it, so none can be skipped.
    can_skip = solvers[0].is_priced and isinstance(search.solver, ProximalNewton)
    paths = blocks.paths() if search.exhaustive or not can_skip else None
    best = screen.winners(solvers, paths) if paths else screen.screened_winners(solvers)
    mixes = [mix for mix in search.mixes if mix in best]
    mix = min(mixes, key=lambda mix: sum(map(by_score, best[mix])))
    if blocks.is_empty(best[mix]):  # then many mixes give one fit, told apart only by rounding
        mix = next(mix for mix in mixes if blocks.is_empty(best[mix]))
    fits = [solver.reported(mix, fit) for solver, fit in zip(solvers, best[mix], strict=True)]
    return replace(blocks.selection(mix, fits), path=blocks.points())


def select_at(
    problem: Problem,
    search: Search,
    mix: float,
    lambdas: Sequence[float],
    start: Selection | None = None,
) -> Selection:
    """The fit at one mix and a lambda for each transition, from `start` if that is possible."""
    blocks, fits = Blocks(problem, search), []
    for b, block_lambdas in enumerate(problem.by_block(list(map(float, lambdas)))):
        solver = blocks.solvers[b]
        x = blocks.whitenings[b].whitened(start.parameters[b]) if start else None
        fits.append(solver.fit(mix, block_lambdas, starting(solver.block, x))[1])
    return blocks.selection(mix, fits)


PATIENCE = 2  # steps down without a better score, at which the common descent ends


def select_descending(problem: Problem, search: Search) -> Selection:
    """The lasso fit of locally least score, on a grid of `n_lambdas` for each transition.

    This suits a criterion that is costly and smooth in lambda, as cross-validation is. Every fit
    is a joint one. A block's lambdas go down together until the score rises again, and then each
    takes steps of its own for as long as one lowers the score.
    """
    blocks = Blocks(problem, search)
    return blocks.selection(1.0, [_descend(solver) for solver in blocks.solvers])


def _descend(solver: PathSolver) -> PenalizedFit:
    block, (least, most) = solver.block, solver.search.factors
    count = len(shares := solver.search.descent(GRID_SPAN, most / least))
    latest = starting(block, solver.null.x)
    transitions = range(len(block.designs))
    # A gradient's noise grows as the root of the events, so lambdas start in that proportion.
    noise = np.sqrt(np.maximum(block.likelihood.events, 1))
    top = noise * max(max(latest.point.steepest(h) / noise[h] for h in transitions), 1) * 1.0001
    added = count - solver.search.n_lambdas
    tried: dict[tuple[int, ...], PenalizedFit] = {}

    def attempt(places: tuple[int, ...]) -> tuple[int, ...]:
        """Fit at these places on the transitions' grids, and return the best places so far."""
        nonlocal latest
        if places not in tried and 0 <= min(places) <= max(places) < count:
            latest, tried[places] = solver.fit(1.0, (top * shares[list(places)]).tolist(), latest)
        return min(tried, key=lambda places: tried[places].score)

    for step in range(count):
        # Between covariates with unlike factors, the score may stand still for many steps.
        if step - (best := attempt((step,) * len(transitions)))[0] >= PATIENCE + added:
            break
    before = None
    while best != before:
        before = best
        for h in (h for h in transitions if block.factors[h].any()):
            for change in (1, -1):
                while attempt(moved := (*best[:h], best[h] + change, *best[h + 1 :])) == moved:
                    best = moved
    return tried[best]


def effect_sizes(problem: Problem, selection: Selection) -> list[Floats]:
    """For each transition, what a penalty sees of each covariate: the size of its term."""
    pairs = zip(problem.blocks, selection.parameters, strict=True)
    sizes = [(block, block.terms.sizes(Whitening(block).whitened(x))) for block, x in pairs]
    return [size[beta] for block, size in sizes for beta in block.betas]
