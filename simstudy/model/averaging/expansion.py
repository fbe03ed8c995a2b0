"""A problem's profile log-likelihood, and its quadratic approximation.

The log-likelihood of a whole problem, with the parameters that have no prior profiled out.

Those are the free parameters: the baselines', a family's extra ones, and unpenalized coefficients.
"""

from hashlib import blake2b
from itertools import pairwise

import numpy as np
from scipy.linalg import block_diag

from simstudy.arrays import Bools, Floats, Ints
from simstudy.model.averaging.gibbs import Chain, Target
from simstudy.model.likelihoods.base import Evaluation, Likelihood
from simstudy.model.penalties import Terms
from simstudy.model.problems import Problem
from simstudy.model.refit import COARSE, REFIT_SOLVER, maximize
from simstudy.model.regression import Point, Regression
from simstudy.model.search.selection import Whitening
from simstudy.model.solvers.base import Solution, starting
from simstudy.model.solvers.quadratic import positive_definite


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


JOINT = 300  # coefficients that are sampled jointly, at least; their cost grows with the square
RIVALRY = 0.6  # terms that are more correlated than this may stand in for each other
MOST_RIVALS = 3  # that one term seeks out


class Expansion:
    """The quadratic about x, whose free parameters are at their best.

    The coefficients at `joint` in x keep their full information. Where there are too many for
    that, the least promising are taken one by one: they tell the prior how rare effects are, and
    get a probability of inclusion, but no estimate. `likely` marks those that seemed to act before.
    """

    def __init__(self, profile: Profile, x: Floats, likely: Bools) -> None:
        points = profile.at(x)
        gradient = np.concatenate([point.gradient for point in points])
        # For a standardized covariate, the information is near the sum of its rows' squared scores.
        rough = np.concatenate(
            [p.regression.spread(np.sum(p.evaluation.d_eta**2, axis=1)) for p in points]
        )
        is_joint = _promising(profile, points, gradient + rough * x, rough, likely)
        self.profile, self.x, self.among = profile, x, is_joint | ~profile.penalized
        self.joint = np.flatnonzero(is_joint)
        self.free = np.flatnonzero(~profile.penalized & (x > profile.lower))
        self.loglik = sum(point.loglik for point in points)

        pairs = zip(points, profile.slices, strict=True)
        information = block_diag(*(point.information(self.among[own]) for point, own in pairs))
        place = np.cumsum(self.among) - 1
        kept, count = place[np.concatenate([self.free, self.joint])], len(self.free)
        information = np.nan_to_num(information[np.ix_(kept, kept)], posinf=0, neginf=0)
        information = positive_definite(information, np.arange(len(kept)) >= count)
        # The free parameters follow a step d by -response d, which leaves a Schur complement.
        self.free_information, cross = information[:count, :count], information[:count, count:]
        self.response = np.linalg.solve(self.free_information, cross)
        self.matrix = information[count:, count:] - cross.T @ self.response
        self.gradient = gradient[self.joint] - self.response.T @ gradient[self.free]

        # The slab is the same in every direction, so a term can be turned to its own axes.
        self._turn = np.eye(len(self.joint))
        matrix = (self.matrix + self.matrix.T) / 2
        for term in profile.terms.among(self.joint).wide:
            self._turn[term, term] = axes = np.linalg.eigh(matrix[term, term])[1]
            matrix[term] = axes.T @ matrix[term]
            matrix[:, term] = matrix[:, term] @ axes
        apart = np.flatnonzero(profile.penalized & ~is_joint)
        self.order = np.concatenate([self.joint, apart])  # the sampler's coefficients, in x
        self.terms = profile.terms.among(self.order)
        first = self.order[self.terms.edges[:-1]]
        linear = (self.gradient + self.matrix @ x[self.joint]) @ self._turn
        self.target = Target(
            np.concatenate([linear, (gradient + rough * x)[apart]]),
            np.concatenate([matrix.diagonal(), rough[apart]]),
            matrix,
            self.terms.edges,
            profile.transition[first],
            np.unique(profile.covariate[first], return_inverse=True)[1],
            _rivals(matrix, profile.terms.among(self.joint)),
        )

    def chain(self, likely: Bools, share: float = 0.3) -> Chain:
        """A sampler that starts at x, with only the terms marked in `likely` acting."""
        beta = (self.x * likely)[self.order]
        beta[: len(self.joint)] = beta[: len(self.joint)] @ self._turn
        return Chain.starting(beta, likely[self.order[self.terms.edges[:-1]]], share)

    def coefficients(self, sampled: Floats) -> Floats:
        """The sampler's joint coefficients (last axis), turned back to those of x."""
        return sampled @ self._turn.T if self.terms.widest > 1 else sampled

    def by_entry(self, values: Floats, fill: float) -> Floats:
        """From a value for each of the sampler's terms to one for each entry of x."""
        spread = np.full(len(self.x), fill)
        spread[self.order] = values[self.terms.numbers]
        return spread

    def moved(self, beta: Floats) -> Floats:
        """All of x, for these joint coefficients. None goes more than part way to its bound."""
        x, free = self.x * ~self.profile.penalized, self.free
        x[self.joint] = beta
        x[free] -= self.response @ (beta - self.x[self.joint])
        x[free] = np.maximum(x[free], 0.3 * self.x[free] + 0.7 * self.profile.lower[free])
        return x

    def predicted(self, beta: Floats) -> float:
        """The profile log-likelihood there, by the quadratic."""
        step = beta - self.x[self.joint]
        return self.loglik + self.gradient @ step - step @ self.matrix @ step / 2


def _promising(
    profile: Profile, points: list[Point], score: Floats, information: Floats, likely: Bools
) -> Bools:
    """The likely terms, those that resemble them, and those with the largest score statistics."""
    penalized, terms = profile.penalized, profile.terms
    room = max(JOINT, 2 * np.sum(likely))
    if penalized.sum() <= room:
        return penalized
    # Beside a likely term, its near copy has no score left, though it may be the one that acts.
    resembles = np.zeros(len(score), bool)
    for point, own in zip(points, profile.slices, strict=True):
        for z, beta in zip(point.regression.designs, point.regression.betas, strict=True):
            correlations = np.abs(z[likely[own][beta]] @ z.T) / z.shape[1]
            resembles[own][beta] = correlations.max(axis=0, initial=0) > RIVALRY
    counts = terms.counts[terms.numbers]
    excess = (terms.sizes(score / np.sqrt(np.maximum(information, 1e-12))) ** 2 - 1) * counts**0.5
    rivals = np.flatnonzero(terms.whole(resembles) & penalized & ~likely)
    chosen = likely.copy()
    chosen[rivals[np.argsort(-excess[rivals], kind="stable")[:JOINT]]] = True
    chosen[np.lexsort([-excess, ~likely, ~penalized])[:room]] = True
    return terms.whole(chosen) & penalized


def _rivals(matrix: Floats, terms: Terms) -> Ints:
    """Pairs of terms: each with the few that it is most correlated with, if it is enough."""
    root, begins = np.sqrt(np.maximum(matrix.diagonal(), 1e-300)), terms.edges[:-1]
    squares = (matrix / np.outer(root, root)) ** 2
    if terms.widest > 1:
        squares = np.add.reduceat(np.add.reduceat(squares, begins, axis=0), begins, axis=1)
    np.fill_diagonal(squares, 0)
    closest = np.argsort(-squares, axis=1)[:, :MOST_RIVALS]
    paired = np.zeros(squares.shape, bool)
    np.put_along_axis(paired, closest, np.take_along_axis(squares, closest, 1) > RIVALRY**2, 1)
    return np.ascontiguousarray(np.argwhere(np.triu(paired | paired.T)))
