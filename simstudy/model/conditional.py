"""Intervals for selected coefficients that hold given their selection.

Move one refitted estimate b along its regression on the others, and all that is independent of it
stays as it is. Its term would have been left out for b in some *gap* about 0. Given the selection,
b is therefore normal with that gap cut out, and the interval inverts this distribution.

At one lambda, a term is left out if its *pull* is within its l1. The pull is the log-likelihood's
gradient in the term at 0, with the other terms refitted. It changes by 1 / Var(b) for each unit
of b, so the gap has a closed form.

The search would also have chosen a larger lambda if b were smaller. The fit at such a lambda is a
*rival*. While a rival leaves the term out, its score changes as b^2 / Var(b), against that of a fit
that has the term. So the gap also holds every b at which a rival leaves the term out and wins.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy
from scipy.special import log_ndtr

from simstudy.arrays import Floats, placed
from simstudy.model.freedom import LEVEL, Z95
from simstudy.model.problems import Problem
from simstudy.model.refit import CoefficientIntervals, Estimate, covariance_at
from simstudy.model.regression import Whitening
from simstudy.model.search.criteria import Aic, Candidate, Criterion, InformationCriterion
from simstudy.model.search.cross_validation import CrossValidation
from simstudy.model.search.paths import GRID_SPAN, PathSolver, PenalizedFit, Search
from simstudy.model.search.selection import Selection
from simstudy.model.solvers import ProximalNewton, Solution, starting

HOPELESS = 3.0  # a rival that loses by the price of this many terms ends the search for more


def conditional(
    estimate: Estimate, errors: Sequence[Floats], gaps: Sequence[Floats]
) -> CoefficientIntervals:
    """`gaps` has, for each transition, the two ends of each covariate's gap: (2, covariates).

    Where the errors have few degrees of freedom, they are raised as far as t is beyond the normal.
    """
    rows, raised = [], estimate.by_covariate(estimate.quantiles / Z95, 1.0)
    for b, se, gap in zip(
        estimate.coefficients, map(np.multiply, errors, raised), gaps, strict=True
    ):
        lower, upper, p = np.full((3, len(b)), np.nan)
        for j in np.flatnonzero(np.isfinite(se)):
            lower[j], upper[j], p[j] = truncated_normal_interval(b[j] / se[j], *gap[:, j] / se[j])
        rows.append((lower * se, upper * se, p))
    return CoefficientIntervals(*zip(*rows, strict=True))


def truncated_normal_interval(z: float, low: float, high: float) -> tuple[float, float, float]:
    """Limits for the mean of a unit normal Z that is never seen from `low` to `high`, and its p.

    They are the means under which z is the 97.5% and the 2.5% quantile of what can be seen.
    """
    if z < (middle := (low + high) / 2):
        lower, upper, p = truncated_normal_interval(-z, -high, -low)
        return -upper, -lower, p
    if z < high:  # a gap is approximate, and can reach just past the z that was seen
        low, high = 2 * middle - z, z

    def beyond(mean: float) -> float:
        seen = np.logaddexp(log_ndtr(mean - high), log_ndtr(low - mean))
        return float(np.exp(log_ndtr(mean - z) - seen))

    lower, upper = (
        scipy.optimize.brentq(
            lambda mean, share=share: beyond(mean) - share, middle - 2 * Z95, z + 2 * Z95
        )
        for share in ((1 - LEVEL) / 2, (1 + LEVEL) / 2)
    )
    return lower, upper, 2 * min(beyond(0.0), 1 - beyond(0.0))


class _Rivals(NamedTuple):
    """The chosen fit and then its rivals on one transition. Each array has a line a fit."""

    x: Floats
    gradient: Floats
    l1: Floats
    behind: Floats  # its score, less that of the chosen fit

    def of(self, term: slice) -> "_Rivals":
        return _Rivals(self.x[:, term], self.gradient[:, term], self.l1[:, term], self.behind)


def selection_gaps(
    problem: Problem,
    search: Search,
    selection: Selection,
    estimate: Estimate,
    *,
    tuned: bool,
    adaptive: bool,
) -> list[Floats]:
    """For each transition, the ends of each covariate's gap: (2, covariates).

    Args:
        problem: With the penalty factors that the search used.
        search: Its penalty, grid and criterion.
        selection: What it chose.
        estimate: The refit of that.
        tuned: False if the lambdas were given, so that there are no rivals.
        adaptive: Whether each penalty factor is one over an estimate of that effect.
    """
    criterion = _priced(search.criterion, problem, selection)
    search, gaps = replace(search, criterion=criterion, solver=ProximalNewton()), []
    by_block = map(problem.by_block, (selection.selected, selection.lambdas))
    refitted = problem.block_parameters(estimate.selected, estimate.parameters)
    for block, likelihood, x, b, keep, lambdas in zip(
        problem.blocks, estimate.likelihoods, selection.parameters, refitted, *by_block, strict=True
    ):
        # A larger lambda hardly ever selects what a smaller one left out.
        whitening = Whitening(block.restricted(keep).on(likelihood))
        solver = PathSolver(whitening.block, search, len(problem.outcome), problem.candidates)
        start = starting(solver.block, whitening.whitened(x[block.kept(keep)]))
        chosen = solver.fit(selection.mix, lambdas, start)
        covariance = covariance_at(chosen[0].point)[0]
        contrasts = whitening.original(np.eye(len(b)))
        whitened, ends = whitening.whitened(b), np.zeros((2, len(b)))
        for h, beta in enumerate(solver.block.betas):
            rivals = _rivals(solver, selection.mix, chosen, h, tuned)
            for t in np.unique(solver.block.terms.numbers[beta][solver.block.penalized[beta]]):
                term = slice(*solver.block.terms.edges[t : t + 2])
                square = covariance[term, term], contrasts[term, term]
                price = solver.price * solver.block.cost[term].mean()
                ends[:, term] = _gaps(whitened[term], *square, rivals.of(term), price, adaptive)
            gaps.append(np.array([placed(end, keep[h]) for end in ends[:, beta]]))
    return [gap / scale for gap, scale in zip(gaps, problem.scales, strict=True)]


@dataclass(frozen=True)
class _Priced(InformationCriterion):
    each: float

    def price(self, subjects: int, candidates: int) -> float:
        return self.each


def _priced(criterion: Criterion, problem: Problem, selection: Selection) -> InformationCriterion:
    """The -2 loglik + price * size that ranks fits near this one as the criterion does."""
    if isinstance(criterion, CrossValidation):  # in large samples; it would need its folds again
        return Aic()
    size = sum(map(np.count_nonzero, selection.selected))
    events = int(sum(block.likelihood.events.sum() for block in problem.blocks))
    rest = len(problem.outcome), events, problem.candidates, selection.mix, selection.lambdas, None
    chosen, larger, worse = (
        criterion.score(Candidate(selection.loglik - loss, size + more, *rest))
        for more, loss in ((0, 0.0), (1, 0.0), (0, 0.5))
    )
    return _Priced((larger - chosen) / (worse - chosen) if worse > chosen else 0.0)


def _rivals(
    solver: PathSolver, mix: float, chosen: tuple[Solution, PenalizedFit], h: int, tuned: bool
) -> _Rivals:
    """Raise transition h's lambda along its grid, until it is empty or its score is hopeless."""
    (solution, best), block, fits = chosen, solver.block, [chosen]
    for lam in _larger(solver.search, best.lambdas[h]) if tuned and mix > 0 else ():
        hopeless = fits[-1][1].score > best.score + HOPELESS * solver.price * block.dearest
        if hopeless or not (solution.point.x * block.penalized)[block.betas[h]].any():
            break
        solution, fit = solver.fit(mix, (*best.lambdas[:h], lam, *best.lambdas[h + 1 :]), solution)
        if fit.score >= best.score:  # or else the search never tried it
            fits.append((solution, fit))
    lines = [
        (s.point.x, s.point.gradient, solver.search.penalize(block, mix, f.lambdas).l1, f.score)
        for s, f in fits
    ]
    x, gradient, l1, scores = map(np.array, zip(*lines, strict=True))
    return _Rivals(x, gradient, l1, scores - best.score)


def _larger(search: Search, lam: float) -> list[float]:
    """The lambdas above this one on the search's grid."""
    if search.grid is not None:
        return sorted(other for other in search.grid if other > lam)
    return (lam * np.geomspace(1, GRID_SPAN, search.n_lambdas)[1:]).tolist()


@np.errstate(all="ignore")
def _gaps(
    b: Floats, covariance: Floats, contrasts: Floats, rivals: _Rivals, price: float, adaptive: bool
) -> Floats:
    """The two ends of the gap of each of a term's k estimates: (2, k). Both are 0 without one.

    b and its `covariance` are whitened, and the estimates are `contrasts @ b`. The arrays below
    are (fits, k) or (fits, 1).
    """
    precision, variances = np.linalg.pinv(covariance), np.diag(contrasts @ covariance @ contrasts.T)
    pull, shrinkage = rivals.gradient + rivals.x @ precision, b - rivals.x
    squared, limit = (np.sum(v * v, axis=1, keepdims=True) for v in (pull, rivals.l1))
    if adaptive:  # its l1 rises as its pull falls, and the two meet at their geometric mean
        limit = np.sqrt(limit * squared)

    # A move t adds t * slope to the pull. These are the roots of |pull|^2 = limit.
    slopes = contrasts / variances[:, None]
    steepness = np.sum(slopes * slopes, axis=1)
    middle = -pull @ slopes.T / steepness
    half = np.sqrt(middle**2 + (limit - squared) / steepness)

    # How far each fit would be behind without the term, and so up to which |estimate| it wins.
    gain = b @ precision @ b - np.sum(shrinkage @ precision * shrinkage, axis=1)
    without = rivals.behind + gain - price * np.count_nonzero(rivals.x, axis=1)
    estimates = contrasts @ b
    wins = np.sqrt(estimates**2 - without[:, None] * variances)
    wins[0] = np.inf  # the chosen fit has no one to beat
    low = np.maximum(estimates + middle - half, -wins)
    high = np.minimum(estimates + middle + half, wins)
    low, high = np.where(low < high, [low, high], np.nan)
    return np.nan_to_num([np.fmin.reduce(low), np.fmax.reduce(high)])
