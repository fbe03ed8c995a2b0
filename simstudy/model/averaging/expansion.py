"""A problem's profile log-likelihood, and its quadratic approximation.

free      the parameters without a prior, which are profiled out: the baselines', a family's
          extra ones, and the unpenalized coefficients
joint     the penalized coefficients that are sampled with their full information matrix
apart     any others, which are sampled as if they were independent
likely    the coefficients that seemed to act in the sampler's last run
rivals    two terms so correlated that either may stand in for the other
"""

from collections.abc import Sequence
from hashlib import blake2b

import numpy as np
import scipy

from simstudy.arrays import Bools, Floats, Ints, slices
from simstudy.model.averaging.gibbs import Chain, Loglik
from simstudy.model.likelihoods.base import Offset
from simstudy.model.penalties import Terms
from simstudy.model.problems import Problem
from simstudy.model.quadratic import positive_definite
from simstudy.model.refit import REFIT_SOLVER, ROUGH, maximize
from simstudy.model.regression import Point, Regression, Whitening
from simstudy.model.solvers import Curvature, Solution, starting


class Profile:
    """A problem as a function of one vector x, which holds every block's whitened x, end to end.

    Attributes:
        slices: Where each block is in x.
        transition: The transition of each entry of x, or -1 for theta.
        covariate: For each entry, a number that the same column has on every transition.
    """

    def __init__(self, problem: Problem) -> None:
        self._whitenings = [Whitening(block) for block in problem.blocks]
        self.blocks = [whitening.block for whitening in self._whitenings]
        edges = np.cumsum([0, *(len(block.lower) for block in self.blocks)])
        self.slices = slices(edges)
        self.start = np.concatenate([block.start for block in self.blocks])
        self.lower = np.concatenate([block.lower for block in self.blocks])
        self.penalized = np.concatenate([block.penalized for block in self.blocks])
        begins = [b.terms.edges[:-1] + at for b, at in zip(self.blocks, edges, strict=False)]
        self.terms = Terms(np.concatenate([*begins, edges[-1:]]))
        numbers = zip(self.blocks, problem.by_block(range(1, 4)), strict=True)
        self.transition = np.concatenate([b.spread(hs) for b, hs in numbers]).astype(int) - 1
        self.covariate = np.full(edges[-1], -1)
        self.covariate[self.transition >= 0] = _column_numbers(problem.covariates)
        self._memories: list[Curvature | None] = [None] * len(self.blocks)

    def fits(self, x: Floats, final: bool = False) -> tuple[Floats, list[Solution]]:
        """x with its free parameters at their best, and each block's fit of those alone.

        Only a `final` fit is precise and refines the quadrature, which is costly at a wild x.
        """
        x, solutions = x.copy(), []
        for b, (block, run) in enumerate(zip(self.blocks, self.slices, strict=True)):
            part, free = x[run], ~block.penalized
            offset = np.zeros((len(block.designs), block.designs[0].shape[1]))
            for h, beta in enumerate(block.betas):
                used = np.flatnonzero(part[beta] * ~free[beta])
                offset[h] = part[beta][used] @ block.designs[h][used]
            regression = block.within(free).on(Offset(block.likelihood, offset, refines=final))
            start = starting(regression, part[free], self._memories[b])
            solution = maximize(start, REFIT_SOLVER if final else ROUGH)
            part[free] = solution.point.x
            self._memories[b] = solution.memory if solution.converged else None
            solutions.append(solution)
        return x, solutions

    def at(self, x: Floats) -> list[Point]:
        """Each block's log-likelihood and gradient. Its quadrature stays as fine as x needs."""
        points = [b.at(x[run]).refined() for b, run in zip(self.blocks, self.slices, strict=True)]
        self.blocks = [point.regression for point in points]
        return points

    def restricted(self, among: Bools) -> list[Regression]:
        """The blocks with only these entries of x."""
        return [b.within(among[run]) for b, run in zip(self.blocks, self.slices, strict=True)]

    def original(self, values: Floats) -> Floats:
        """From whitened to standardized coefficients, along the first axis."""
        if self.terms.widest == 1:
            return values
        pairs = zip(self._whitenings, self.slices, strict=True)
        return np.concatenate([whitening.original(values[run]) for whitening, run in pairs])


def _column_numbers(tables: Sequence[Floats]) -> Ints:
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


class TaylorExpansion:
    """The quadratic about x, whose free parameters must be at their best.

    Where there are too many coefficients for all to be joint, the least promising are taken apart.
    They tell the prior how rare effects are, and get a probability of inclusion, but no estimate.

    Attributes:
        joint: The places in x of the joint coefficients.
        free: Those of the free parameters that are off their bounds.
        among: A mask of x, false for the coefficients that are taken apart.
        gradient, matrix: The profile's gradient and information in the joint coefficients.
        target: The same for the sampler, which has the coefficients at `order` in x.
    """

    def __init__(self, profile: Profile, x: Floats, likely: Bools) -> None:
        points = profile.at(x)
        gradient = np.concatenate([point.gradient for point in points])
        # For a standardized covariate, the information is near the sum of its rows' squared scores.
        squares = [p.regression.spread(np.sum(p.evaluation.d_eta**2, axis=1)) for p in points]
        rough = np.concatenate(squares)
        is_joint = _promising(profile, points, gradient + rough * x, rough, likely)
        self.profile, self.x, self.among = profile, x, is_joint | ~profile.penalized
        self.joint = np.flatnonzero(is_joint)
        self.free = np.flatnonzero(~profile.penalized & (x > profile.lower))
        self.loglik = sum(point.loglik for point in points)

        pairs = zip(points, profile.slices, strict=True)
        information = scipy.linalg.block_diag(
            *(point.information(self.among[run]) for point, run in pairs)
        )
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
        self.target = Loglik(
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
    """The joint terms: the likely, their rivals, and those with the largest score statistics."""
    penalized, terms = profile.penalized, profile.terms
    room = max(JOINT, 2 * np.sum(likely))
    if penalized.sum() <= room:
        return penalized
    # Beside a likely term, its near copy has no score left, though it may be the one that acts.
    resembles = np.zeros(len(score), bool)
    for point, run in zip(points, profile.slices, strict=True):
        for z, beta in zip(point.regression.designs, point.regression.betas, strict=True):
            correlations = np.abs(z[likely[run][beta]] @ z.T) / z.shape[1]
            resembles[run][beta] = correlations.max(axis=0, initial=0) > RIVALRY
    counts = terms.counts[terms.numbers]
    excess = (terms.sizes(score / np.sqrt(np.maximum(information, 1e-12))) ** 2 - 1) * counts**0.5
    rivals = np.flatnonzero(terms.whole(resembles) & penalized & ~likely)
    chosen = likely.copy()
    chosen[rivals[np.argsort(-excess[rivals], kind="stable")[:JOINT]]] = True
    chosen[np.lexsort([-excess, ~likely, ~penalized])[:room]] = True
    return terms.whole(chosen) & penalized


def _rivals(matrix: Floats, terms: Terms) -> Ints:
    """Pairs of rivals (pairs, 2). A term has at most a few, its most correlated."""
    root, begins = np.sqrt(np.maximum(matrix.diagonal(), 1e-300)), terms.edges[:-1]
    squares = (matrix / np.outer(root, root)) ** 2
    if terms.widest > 1:
        squares = np.add.reduceat(np.add.reduceat(squares, begins, axis=0), begins, axis=1)
    np.fill_diagonal(squares, 0)
    closest = np.argsort(-squares, axis=1)[:, :MOST_RIVALS]
    paired = np.zeros(squares.shape, bool)
    np.put_along_axis(paired, closest, np.take_along_axis(squares, closest, 1) > RIVALRY**2, 1)
    return np.ascontiguousarray(np.argwhere(np.triu(paired | paired.T)))
