"""Improving a selected set by the BIC of its unpenalized fit. Not part of the paper.

The paper's BIC is taken at the shrunken estimate, so it accepts a small lambda, and the noise
that comes with it, to spare the true effects. Here covariates leave or join the set for as long
as that lowers the extended BIC of the refit.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from simstudy.arrays import Bools, Floats, Ints
from simstudy.model.problems import Problem
from simstudy.model.refit import Estimate, covariance_at, estimate_from, maximize
from simstudy.model.regression import Regression
from simstudy.model.search import Selection
from simstudy.model.solvers.base import Solution, starting
from simstudy.model.solvers.newton import ProximalNewton

ROUGH = ProximalNewton()  # the log-likelihood is flat at its maximum, so this ranks sets well
MARGIN = 1.5  # a move is fitted if its Wald or score statistic is within this factor of paying
MOST_CANDIDATES = 10  # covariates with the largest scores, of which the statistic is computed


class _Model(NamedTuple):
    kept: Bools  # which of the block's parameters it has
    x: Floats  # all of them, 0 where not kept
    solution: Solution
    bic: float


@dataclass(frozen=True)
class Relaxation:
    """`gamma` = 0 gives the ordinary BIC. Without `forward`, covariates can only leave."""

    gamma: float = 0.25
    forward: bool = True

    def price(self, problem: Problem) -> float:
        """What a covariate must take off -2 loglik: log n + 2 gamma log p, for p candidates."""
        candidates = sum(np.count_nonzero(factor) for factor in problem.factors)
        return np.log(len(problem.outcome)) + 2 * self.gamma * np.log(max(candidates, 1))

    def __call__(self, problem: Problem, selection: Selection) -> Estimate:
        price, masks = self.price(problem), problem.by_block(selection.selected)
        selected, solutions = [], []
        for block, keep, x in zip(problem.blocks, masks, selection.parameters, strict=True):
            model = _fit(block, block.kept(keep), x, price)
            while better := _improved(block, model, price, self.forward):
                model = better
            selected += [model.kept[beta] for beta in block.betas]
            solutions.append(maximize(model.solution))
        return estimate_from(problem, selected, solutions)


def _improved(block: Regression, model: _Model, price: float, forward: bool) -> _Model | None:
    block = block.on(model.solution.point.regression.likelihood)  # keep the finer quadrature
    for move in _moves(block, model, price, forward):
        kept = model.kept.copy()
        kept[move] = ~kept[move]
        trial = _fit(block, kept, model.x, price)
        # A set without a maximum (separation) may be left, but is never entered by adding to it.
        if trial.bic < model.bic and (trial.solution.converged or not kept[move].any()):
            return trial
    return None


def _moves(block: Regression, model: _Model, price: float, forward: bool) -> Iterator[Ints]:
    """Covariates that may be worth dropping, weakest first; then worth adding, strongest first."""
    optional = block.strengths([1.0] * len(block.designs)) > 0
    covariance, identified = covariance_at(model.solution.point)
    inside = np.flatnonzero(model.kept)
    useless = _useless(model.x[inside], covariance, optional[inside] & identified, price / MARGIN)
    if len(useless) > 1:
        yield inside[useless]
    wald = model.x[inside] ** 2 / np.where(identified, np.diag(covariance) + 1e-300, np.inf)
    weak = optional[inside] & (wald < price * MARGIN)
    yield from inside[weak][np.argsort(wald[weak]), None]
    if not forward:
        return

    point = block.at(model.x)
    promise = np.abs(point.gradient) / np.sqrt(np.maximum(block.spread(block.likelihood.events), 1))
    outside = np.flatnonzero(~model.kept)
    outside = np.sort(outside[np.argsort(-promise[outside])[:MOST_CANDIDATES]])
    among = model.kept.copy()
    among[outside] = True
    information, new = point.information(among), ~model.kept[among]
    shared = information[np.ix_(new, ~new)]
    variance = np.diag(information)[new] - np.sum(shared @ covariance * shared, axis=1)
    score = point.gradient[outside] ** 2 / np.where(variance > 1e-6, variance, np.inf)
    strong = score > price / MARGIN
    yield from outside[strong][np.argsort(-score[strong]), None]


def _useless(x: Floats, covariance: Floats, optional: Bools, limit: float) -> list[int]:
    """Backward elimination on the normal approximation, which spares a refit for each."""
    dropped: list[int] = []
    while optional.any():
        wald = np.where(optional, x**2 / np.maximum(np.diag(covariance), 1e-300), np.inf)
        if wald[j := int(wald.argmin())] > limit:
            break
        regression = covariance[j] / covariance[j, j]
        x, covariance = x - regression * x[j], covariance - np.outer(regression, covariance[j])
        dropped.append(j)
        optional[j] = False
    return dropped


def _fit(block: Regression, kept: Bools, start: Floats, price: float) -> _Model:
    regression = block.restricted([kept[beta] for beta in block.betas])
    solution = maximize(starting(regression, start[kept]), ROUGH)
    x = np.zeros(len(kept))
    x[kept] = solution.point.x
    return _Model(kept, x, solution, -2 * solution.point.loglik + price * kept.sum())
