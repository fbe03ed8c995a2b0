"""Choosing the penalty by the log-likelihood of held-out subjects.

A search for a criterion that is costly and smooth in lambda, as cross-validation is.

Every fit has all of a block's transitions. Their lambdas go down together until the score rises
again, and then each takes steps of its own for as long as one lowers the score.
"""

from dataclasses import dataclass, replace

import numpy as np

from simstudy.arrays import Floats, Ints
from simstudy.cohort.outcome import TRANSITIONS, Outcome
from simstudy.cohort.table import check_memory, likelihood_bytes
from simstudy.errors import InputError
from simstudy.model.problems import Problem
from simstudy.model.search.criteria import Bic, Candidate, Criterion
from simstudy.model.search.paths import GRID_SPAN, PathSolver, PenalizedFit, Search, by_bic
from simstudy.model.search.selection import Blocks, Selection, Whitening
from simstudy.model.solvers.base import Solution, starting

PATIENCE = 2  # steps down without a better score, at which the path ends


def select_descending(problem: Problem, search: Search) -> Selection:
    """The lasso fit of locally least score, on a grid of `n_lambdas` for each transition."""
    blocks = Blocks(problem, search)
    return blocks.selection(1.0, [_descend(walker) for walker in blocks.walkers])


def _descend(walker: PathSolver) -> PenalizedFit:
    block, count = walker.block, walker.search.n_lambdas
    latest = starting(block, walker.null.x)
    transitions = range(len(block.designs))
    # A score's noise grows as the root of the events, so lambdas start in that proportion.
    noise = np.sqrt(np.maximum(block.likelihood.events, 1))
    top = noise * max(max(latest.point.steepest(h) / noise[h] for h in transitions), 1) * 1.0001
    shares = np.geomspace(1, 1 / GRID_SPAN, count)
    tried: dict[tuple[int, ...], PenalizedFit] = {}

    def attempt(place: tuple[int, ...]) -> tuple[int, ...]:
        """Fit at these places on the grids, and give the best place so far."""
        nonlocal latest
        if place not in tried and 0 <= min(place) <= max(place) < count:
            latest, tried[place] = walker.fit(1.0, (top * shares[list(place)]).tolist(), latest)
        return min(tried, key=lambda own: by_bic(tried[own]))

    for step in range(count):
        if step - (best := attempt((step,) * len(transitions)))[0] >= PATIENCE:
            break
    before = None
    while best != before:
        before = best
        for h in (h for h in transitions if block.factors[h].any()):
            for change in (1, -1):
                while attempt(moved := (*best[:h], best[h] + change, *best[h + 1 :])) == moved:
                    best = moved
    return tried[best]


# A spline weight of 0 would make a held-out event impossible under every lambda alike.
LEAST_WEIGHT = 1e-6


@dataclass(frozen=True)
class CrossValidation(Criterion):
    """-2 times the sum over `folds` of each one's log-likelihood, fitted without it."""

    folds: int = 5
    name = "cross-validation"

    def score(self, fit: Candidate) -> float:
        raise TypeError("cross-validation needs the data: give it to a search")

    def _for_blocks(self, problem: Problem, search: Search) -> list[Criterion]:
        fold = assign_folds(problem.outcome, self.folds, problem.seed)
        designs = {id(z): z for block in problem.blocks for z in block.designs}.values()
        rows, subjects = len(problem.covariates[0]), len(problem.outcome)
        a_copy = sum(z.nbytes for z in designs) + likelihood_bytes(rows, subjects)
        check_memory(
            (self.folds + 1) * a_copy,
            f"criterion=cv, with a copy of the covariates for each of {self.folds} folds,",
            "Use a machine with more, fewer folds, or another criterion.",
        )
        search, by_fold = replace(search, criterion=Bic()), []
        for held_out in (fold == k for k in range(self.folds)):
            training = problem.take(np.flatnonzero(~held_out))
            test = problem if problem.baseline is None else problem.take(np.flatnonzero(held_out))
            by_fold.append([_Fold(training, test, b, search) for b in range(len(problem.blocks))])
        return [_HeldOutDeviance(list(folds)) for folds in zip(*by_fold, strict=True)]


def assign_folds(outcome: Outcome, folds: int, seed: int) -> Ints:
    """Each subject's fold, from 0. Every fold gets its share of each transition's events."""
    for transition, count in zip(TRANSITIONS, outcome.events, strict=True):
        if 0 < count < folds:
            raise InputError(
                f"folds={folds} needs an event on {transition} for each fold, and the cohort has "
                f"{count}. Take fewer folds, or another criterion."
            )
    rng, incident, dead = np.random.default_rng(seed), outcome.incident, outcome.dead
    # In this order, the subjects with an event on any one transition lie side by side. Deaths
    # soon after a visit do too, which are the events of a cause-specific model.
    group = np.select([incident & ~dead, incident, outcome.ill & dead, dead], [0, 1, 2, 3], 4)
    gap = np.where(group == 3, outcome.time - outcome.left, 0)
    order = np.lexsort([rng.random(len(outcome)), gap, group])
    rounds = np.tile(rng.permutation(folds), (-(-len(order) // folds), 1))
    dealt = rounds.ravel()[: len(order)]
    deaths = np.flatnonzero(group[order] == 3)  # which have no random order of their own
    whole = deaths[: len(deaths) // folds * folds].reshape(-1, folds)
    dealt[whole] = rng.permuted(dealt[whole], axis=1)
    return dealt[np.argsort(order)]


class _HeldOutDeviance(Criterion):
    def __init__(self, folds: list["_Fold"]) -> None:
        self._folds = folds

    @property
    def converged(self) -> bool:  # type: ignore[override]
        return all(all(fold.solver.converged) for fold in self._folds)

    def score(self, fit: Candidate) -> float:
        return -2 * sum(fold.loglik(fit) for fold in self._folds)


class _Fold:
    """Repeats each fit of block b on the `training` subjects, and evaluates it on the `test` ones.

    A partial likelihood is no sum over subjects. There `test` is everyone, and the training
    subjects' part is taken off (Verweij and van Houwelingen 1993).
    """

    def __init__(self, training: Problem, test: Problem, b: int, search: Search) -> None:
        self._whitening, self._test = Whitening(training.blocks[b]), test.blocks[b]
        self._subjects, self._is_cox = len(training.outcome), training.baseline is None
        self.solver = PathSolver(self._whitening.block, search, self._subjects)
        # A covariate on the training scale is its value on the test scale * ratio + shift.
        own = training.by_block(range(len(training.scales)))[b]
        self._ratios = [test.scales[h] / training.scales[h] for h in own]
        self._shifts = [(test.centers[h] - training.centers[h]) / training.scales[h] for h in own]
        self._latest: dict[tuple[int | None, float], Solution] = {}

    def loglik(self, fit: Candidate) -> float:
        solver, block, path = self.solver, self.solver.block, (fit.alone, fit.mix)
        kept = np.ones(len(block.lower), bool)
        if fit.alone is not None:
            kept = block.kept([(f == 0) | (h == fit.alone) for h, f in enumerate(block.factors)])
        start = self._latest.get(path) or (
            starting(block, solver.null.x)
            if fit.alone is None
            else solver.only(fit.alone).null.start()
        )
        # Lambda weighs against a sum over subjects, so it shrinks with their number.
        lambdas = [lam * self._subjects / fit.subjects for lam in fit.lambdas]
        solution, trained = solver.fit(fit.mix, lambdas, start)
        self._latest = {path: solution}
        x = np.zeros(len(kept))
        x[kept] = trained.x
        return self._evaluate(self._whitening.original(x)) - self._is_cox * trained.loglik

    @np.errstate(all="ignore")
    def _evaluate(self, x: Floats) -> float:
        test = self._test
        parts = zip(test.betas, test.designs, self._ratios, self._shifts, strict=True)
        eta = np.array([(x[own] * ratio) @ z + x[own] @ shift for own, z, ratio, shift in parts])
        theta = np.maximum(x[test.theta], test.likelihood.lower + LEAST_WEIGHT)
        self._test = test = test.on(test.likelihood.refined(theta, eta))
        loglik = test.likelihood.evaluate(theta, eta).loglik
        return -np.inf if np.isnan(loglik) else float(loglik)
