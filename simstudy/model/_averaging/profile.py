"""The log-likelihood of a whole problem, with the parameters that have no prior profiled out.

Those are the free parameters: the baselines', a family's extra ones, and unpenalized coefficients.
"""

from hashlib import blake2b
from itertools import pairwise

import numpy as np

from simstudy.arrays import Bools, Floats, Ints
from simstudy.model.inference.refit import COARSE, REFIT_SOLVER, maximize
from simstudy.model.likelihoods.base import Evaluation, Likelihood
from simstudy.model.problems import Problem
from simstudy.model.regression import Point, Regression
from simstudy.model.search.whitening import Whitening
from simstudy.model.solvers.base import Solution, starting
from simstudy.model.terms import Terms


class Profile:
    """One vector x holds the parameters of every block, whitened, end to end.

    Each entry has its `transition` (-1 for theta), and a `covariate`, which is a number that the
    same column has on every transition.
    """

    def __init__(self, problem: Problem) -> None:
        self._whitenings = [Whitening(block) for block in problem.blocks]
        self.blocks = [whitening.block for whitening in self._whitenings]
        edges = np.cumsum([0, *(len(block.lower) for block in self.blocks)])
        self.slices = [slice(*ends) for ends in pairwise(edges)]
        self.start = np.concatenate([block.start for block in self.blocks])
        self.lower = np.concatenate([block.lower for block in self.blocks])
        self.penalized = np.concatenate([block.penalized for block in self.blocks])
        begins = [b.terms.edges[:-1] + at for b, at in zip(self.blocks, edges, strict=False)]
        self.terms = Terms(np.concatenate([*begins, edges[-1:]]))
        numbers = zip(self.blocks, problem.by_block(range(1, 4)), strict=True)
        self.transition = np.concatenate([b.spread(own) for b, own in numbers]).astype(int) - 1
        self.covariate = np.full(edges[-1], -1)
        self.covariate[self.transition >= 0] = _column_numbers(problem.covariates)
        self._memories = [None] * len(self.blocks)

    def fits(self, x: Floats, final: bool = False) -> tuple[Floats, list[Solution]]:
        """x with its free parameters at their best, and each block's fit of those alone.

        Only a `final` fit is precise and refines the quadrature, which is costly at a wild x.
        """
        x, solutions = x.copy(), []
        offset_kind, solver = (_RefinedOffset, REFIT_SOLVER) if final else (_Offset, COARSE)
        for b, (block, own) in enumerate(zip(self.blocks, self.slices, strict=True)):
            part, free = x[own], ~block.penalized
            offset = np.zeros((len(block.designs), block.designs[0].shape[1]))
            for h, beta in enumerate(block.betas):
                used = np.flatnonzero(part[beta] * ~free[beta])
                offset[h] = part[beta][used] @ block.designs[h][used]
            alone = block.restricted([free[beta] for beta in block.betas])
            start = starting(alone.on(offset_kind(block.likelihood, offset)), part[free])
            solution = maximize(Solution(start.point, memory=self._memories[b]), solver)
            part[free] = solution.point.x
            self._memories[b] = solution.memory if solution.converged else None
            solutions.append(solution)
        return x, solutions

    def at(self, x: Floats) -> list[Point]:
        """Each block's log-likelihood and gradient. Its quadrature stays as fine as x needs."""
        points = [b.at(x[own]).refined() for b, own in zip(self.blocks, self.slices, strict=True)]
        self.blocks = [point.regression for point in points]
        return points

    def restricted(self, among: Bools) -> list[Regression]:
        """The blocks with only these entries of x."""
        pairs = zip(self.blocks, self.slices, strict=True)
        return [b.restricted([among[own][beta] for beta in b.betas]) for b, own in pairs]

    def original(self, values: Floats) -> Floats:
        """From whitened to standardized coefficients, along the first axis."""
        if self.terms.widest == 1:
            return values
        pairs = zip(self._whitenings, self.slices, strict=True)
        return np.concatenate([whitening.original(values[own]) for whitening, own in pairs])


def baselines_only(point: Point) -> Point:
    """The same point of a regression in theta alone, with the coefficients held as they are."""
    block = point.regression
    bare = block.restricted([np.zeros(len(z), bool) for z in block.designs])
    return bare.on(_Offset(block.likelihood, point.eta)).at(point.x[block.theta])


class _Offset(Likelihood):
    """A likelihood with a known part of each linear predictor."""

    def __init__(self, inner: Likelihood, offset: Floats) -> None:
        self.inner, self._offset = inner, offset
        self.start, self.lower, self.events = inner.start, inner.lower, inner.events

    def evaluate(self, theta: Floats, eta: Floats) -> Evaluation:
        return self.inner.evaluate(theta, eta + self._offset)


class _RefinedOffset(_Offset):
    def refined(self, theta: Floats, eta: Floats) -> Likelihood:
        return self._on(self.inner.refined(theta, eta + self._offset))

    def checked(self, theta: Floats, eta: Floats) -> Likelihood | None:
        finer = self.inner.checked(theta, eta + self._offset)
        return finer and self._on(finer)

    def _on(self, finer: Likelihood) -> Likelihood:
        if finer is self.inner:
            return self
        other = _RefinedOffset(finer, self._offset)
        other.exhausted, other.strained = finer.exhausted, finer.strained
        return other


def _column_numbers(tables: tuple[Floats, ...]) -> Ints:
    """A number for each column of each table in turn. Equal columns have the same."""
    distinct = {id(table): table for table in tables}
    if len(distinct) == 1:
        return np.tile(np.arange(tables[0].shape[1]), len(tables))
    digests = {
        key: [blake2b(column.tobytes()).digest() for column in table.T]
        for key, table in distinct.items()
    }
    seen: dict[bytes, int] = {}
    return np.array([seen.setdefault(d, len(seen)) for z in tables for d in digests[id(z)]], int)
