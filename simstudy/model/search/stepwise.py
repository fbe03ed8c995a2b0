"""Improving a selected set by the BIC of its unpenalized fit. Not part of the paper.

The paper's BIC is taken at the shrunken estimate, so it accepts a small lambda, and the noise
that comes with it, to spare the true effects. Here terms leave or join the set for as long as
that lowers -2 loglik + price * coefficients, the extended BIC of the refit.

A refit decides each move. Two statistics choose which moves are worth one, by forecasting the
change in -2 loglik from the present fit, whose k parameters x have covariance C (k, k):

    dropping term t raises it by about   x_t' (C_tt)^-1 x_t                       (Wald)
    adding term t lowers it by about     g_t' (I_tt - I_tk C I_kt)^-1 g_t         (score)

where g is the gradient and I the information. Both are taken per coefficient of the term.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from simstudy.arrays import Bools, Floats, Ints, placed
from simstudy.model.penalties import Terms
from simstudy.model.problems import Problem
from simstudy.model.refit import Estimate, covariance_at, estimate_from, maximize
from simstudy.model.regression import Regression
from simstudy.model.search.criteria import Bic
from simstudy.model.search.selection import Selection
from simstudy.model.solvers import ProximalNewton, Solution, starting

SOLVER = ProximalNewton()  # the log-likelihood is flat at its maximum, so this ranks sets well
MARGIN = 1.5  # a move is fitted if its Wald or score statistic is within this factor of paying
MOST_CANDIDATES = 10  # terms with the steepest gradients, of which the score statistic is computed
UNINFORMED = 1e-6  # a standardized covariate with less information than this adds nothing new


class _Subset(NamedTuple):
    """A set of covariates, and its unpenalized fit."""

    kept: Bools  # which of the block's parameters it has
    x: Floats  # all of them, 0 where not kept
    solution: Solution
    bic: float


@dataclass(frozen=True)
class Relaxation:
    """The stepwise improvement of a selection.

    Attributes:
        gamma: That of the extended BIC. 0 gives the ordinary BIC.
        forward: Whether terms may join the set as well as leave it.
    """

    gamma: float = 0.25
    forward: bool = True

    def price(self, problem: Problem) -> float:
        """What a covariate must take off -2 loglik: log n + 2 gamma log p, for p candidates."""
        return Bic(self.gamma).price(len(problem.outcome), problem.candidates)

    def __call__(self, problem: Problem, selection: Selection) -> Estimate:
        """The unpenalized fit of the set that no single move improves, from `selection`'s."""
        price, masks = self.price(problem), problem.by_block(selection.selected)
        selected, solutions = [], []
        for block, keep, x in zip(problem.blocks, masks, selection.parameters, strict=True):
            model = _fit(block, block.kept(keep), x, price)
            while better := _improved(block, model, price, self.forward):
                model = better
            selected += [model.kept[beta] for beta in block.betas]
            solutions.append(maximize(model.solution))
        return estimate_from(problem, selected, solutions)

    def gaps(self, problem: Problem, estimate: Estimate) -> list[Floats]:
        """For each transition, the limits that each estimate had to pass: (2, covariates).

        A term of k coefficients pays its way if its Wald statistic W exceeds k * price. W is one
        coefficient's z^2 plus a rest that is independent of it, so z^2 > k * price - rest.
        """
        price, gaps = self.price(problem), []
        transitions = [(block, beta) for block in problem.blocks for beta in block.betas]
        for h, ((block, beta), entries) in enumerate(zip(transitions, estimate.betas, strict=True)):
            selected, errors = estimate.selected[h], estimate.standard_errors[h]
            x, terms = estimate.parameters[entries], block.terms.among(beta).among(selected)
            wald = _statistics(x, estimate.covariance[entries, entries], terms)[terms.numbers]
            counts, least = terms.counts[terms.numbers], price * block.cost[beta]
            with_rest = counts * (least[selected] - wald) + (x / errors[selected]) ** 2
            least[selected] = np.where(counts > 1, np.maximum(with_rest, 0), least[selected])
            gaps.append(np.outer([-1, 1], np.sqrt(least) * errors * block.penalized[beta]))
        return gaps


def _improved(block: Regression, model: _Subset, price: float, forward: bool) -> _Subset | None:
    """The first move that lowers the BIC, if any does."""
    block = block.on(model.solution.point.regression.likelihood)  # keep the finer quadrature
    for move in _moves(block, model, price, forward):
        flipped = np.isin(block.terms.numbers, move)
        trial = _fit(block, model.kept ^ flipped, model.x, price)
        # A set without a maximum (separation) may be left, but is never entered by adding to it.
        if trial.bic < model.bic and (trial.solution.converged or not trial.kept[flipped].any()):
            return trial
    return None


def _moves(block: Regression, model: _Subset, price: float, forward: bool) -> Iterator[Ints]:
    """Numbers of terms that may be worth dropping, weakest first; then adding, strongest first."""
    covariance, identified = covariance_at(model.solution.point)  # (k, k) and (k,)
    terms = block.terms.among(model.kept)
    x = (model.x / np.sqrt(np.where(block.cost > 0, block.cost, 1)))[model.kept]  # for its cost
    firsts = terms.edges[:-1]  # one value a term is read at its first entry
    numbers, optional = block.terms.numbers[model.kept][firsts], block.penalized[model.kept][firsts]
    known = ~terms.whole(~identified)[firsts]

    useless = _useless(x, covariance, terms, optional & known, price / MARGIN)
    if len(useless) > 1:
        yield numbers[useless]
    wald = np.where(known, _statistics(x, covariance, terms), 0.0)
    weak = optional & (wald < price * MARGIN)
    yield from numbers[weak][np.argsort(wald[weak]), None]
    if forward:
        numbers, scores = _scores(block, model, covariance)
        strong = scores > price / MARGIN
        yield from numbers[strong][np.argsort(-scores[strong]), None]


def _scores(block: Regression, model: _Subset, covariance: Floats) -> tuple[Ints, Floats]:
    """The numbers of the most promising terms outside the model, and their score statistics."""
    point, firsts = block.at(model.x), block.terms.edges[:-1]
    promise = (block.terms.sizes(point.gradient) / np.sqrt(block.rough_information))[firsts]
    outside = np.flatnonzero(~model.kept[firsts])
    numbers = np.sort(outside[np.argsort(-promise[outside])[:MOST_CANDIDATES]])

    candidates = np.isin(block.terms.numbers, numbers)  # m entries of x
    information = point.information(model.kept | candidates)  # (k + m, k + m), in the order of x
    new = candidates[model.kept | candidates]
    shared = information[np.ix_(new, ~new)]  # I_tk, (m, k)
    variance = information[np.ix_(new, new)] - shared @ covariance @ shared.T  # (m, m)
    gradient = point.gradient[candidates] / np.sqrt(block.cost[candidates])
    return numbers, _statistics(gradient, variance, block.terms.among(candidates), UNINFORMED)


def _useless(
    x: Floats, covariance: Floats, terms: Terms, optional: Bools, limit: float
) -> list[int]:
    """Backward elimination on the normal approximation, which spares a refit for each term.

    Given x_t = 0, x has mean x - B x_t and covariance C - B C_tk, where B = C_kt (C_tt)^-1.
    """
    dropped: list[int] = []
    while optional.any():
        wald = np.where(optional, _statistics(x, covariance, terms), np.inf)
        if wald[t := int(wald.argmin())] > limit:
            break
        term = slice(*terms.edges[t : t + 2])
        slopes = covariance[:, term] @ np.linalg.pinv(covariance[term, term])  # B
        x, covariance = x - slopes @ x[term], covariance - slopes @ covariance[term]
        dropped.append(t)
        optional[t] = False
    return dropped


def _statistics(values: Floats, variance: Floats, terms: Terms, least: float = 1e-300) -> Floats:
    """For each term t of k entries, the chi-square statistic v_t' (V_tt)^-1 v_t / k.

    v is `values` and V their `variance`. Directions with a variance below `least` are ignored.
    """
    spread, values = variance.diagonal().copy(), values.copy()
    for term in terms.wide:  # turn to axes on which V_tt is diagonal
        spread[term], axes = np.linalg.eigh(variance[term, term])
        values[term] = values[term] @ axes
        spread[term] *= spread[term] > 1e-12 * spread[term].max()
    squares = values**2 / np.where(spread > least, spread, np.inf)
    return np.bincount(terms.numbers, squares, len(terms.counts)) / terms.counts


def _fit(block: Regression, kept: Bools, start: Floats, price: float) -> _Subset:
    solution = maximize(starting(block.within(kept), start[kept]), SOLVER)
    bic = -2 * solution.point.loglik + price * float(block.cost @ kept)
    return _Subset(kept, placed(solution.point.x, kept), solution, bic)
