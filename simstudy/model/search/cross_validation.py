"""Scoring a penalized fit by the log-likelihood of held-out subjects.

The subjects are dealt into *folds*. Each fit of a search is repeated without each fold, on the
*training* subjects, and evaluated on that fold's *test* subjects.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from simstudy.arrays import Floats, Ints, placed
from simstudy.cohort.cohort import Cohort
from simstudy.cohort.outcome import TRANSITIONS
from simstudy.cohort.table import check_memory, likelihood_bytes
from simstudy.errors import InputError
from simstudy.model.problems import Problem
from simstudy.model.regression import Whitening
from simstudy.model.search.criteria import Bic, Candidate, Criterion
from simstudy.model.search.paths import PathSolver, Search, entries_alone
from simstudy.model.solvers import Solution, starting

# A spline weight of 0 would make a held-out event impossible under every lambda alike.
LEAST_WEIGHT = 1e-6


@dataclass(frozen=True)
class CrossValidation(Criterion):
    """-2 times the sum over `folds` of each one's log-likelihood, fitted without it."""

    folds: int = 5
    name = "cross-validation"

    def score(self, fit: Candidate) -> float:
        raise TypeError("cross-validation needs the data: give it to a search")

    def by_block(self, problem: Problem, search: Search) -> list["HeldOutDeviance"]:
        """A criterion for each block of this problem, which holds the folds' data."""
        fold = assign_folds(problem.cohort, self.folds, problem.seed)
        designs = {id(z): z for block in problem.blocks for z in block.designs}.values()
        rows, subjects = max(map(len, problem.subjects)), problem.cohort.stack_sampling.subjects
        a_copy = sum(z.nbytes for z in designs) + likelihood_bytes(rows, subjects)
        check_memory(
            (self.folds + 1) * a_copy,
            f"criterion=cv, with a copy of the covariates for each of {self.folds} folds,",
            "Use a machine with more, fewer folds, or another criterion.",
        )
        search, by_fold = replace(search, criterion=Bic()), []
        for held_out in (fold == k for k in range(self.folds)):
            training = problem.take(np.flatnonzero(~held_out))
            test = problem if problem.kind == "cox" else problem.take(np.flatnonzero(held_out))
            by_fold.append([_Fold(training, test, b, search) for b in range(len(problem.blocks))])
        return [HeldOutDeviance(folds) for folds in zip(*by_fold, strict=True)]


def assign_folds(cohort: Cohort, folds: int, seed: int) -> Ints:
    """Each subject's fold, from 0. Every fold gets its share of each transition's events."""
    outcome, sampling = cohort.outcome, cohort.sampling
    for transition, count in zip(TRANSITIONS, outcome.events, strict=True):
        if 0 < count < folds:
            raise InputError(
                f"folds={folds} needs an event on {transition} for each fold, and the cohort has "
                f"{count}. Take fewer folds, or another criterion."
            )
    rng, incident, dead = np.random.default_rng(seed), outcome.incident, outcome.dead
    if sampling.clusters is not None:  # whole clusters, dealt out in order of their events
        events = sampling.by_unit(np.array([dead, incident], float))
        if (count := events.shape[1]) < folds:
            raise InputError(f"folds={folds} needs a cluster for each fold, and there are {count}.")
        return np.argsort(np.lexsort([rng.random(count), *events]))[sampling.units] % folds
    # Subjects are sorted and then dealt out like cards. In this order, those with an event on any
    # one transition lie side by side. So do the deaths soon after a visit, which are the events
    # of a cause-specific model.
    group = np.select([incident & ~dead, incident, outcome.ill & dead, dead], [0, 1, 2, 3], 4)
    gap = np.where(group == 3, outcome.time - outcome.left, 0)
    order = np.lexsort([rng.random(len(outcome)), gap, group])
    rounds = np.tile(rng.permutation(folds), (-(-len(order) // folds), 1))
    dealt = rounds.ravel()[: len(order)]
    deaths = np.flatnonzero(group[order] == 3)  # are sorted by gap, so each round is shuffled
    in_rounds = deaths[: len(deaths) // folds * folds].reshape(-1, folds)
    dealt[in_rounds] = rng.permuted(dealt[in_rounds], axis=1)
    return dealt[np.argsort(order)]


@dataclass(eq=False)
class HeldOutDeviance(Criterion):
    """Cross-validation of one block, with its data."""

    folds: Sequence["_Fold"]

    @property
    def converged(self) -> bool:
        """Whether all the folds' fits so far did."""
        return all(all(fold.solver.converged) for fold in self.folds)

    def score(self, fit: Candidate) -> float:
        return -2 * sum(fold.loglik(fit) for fold in self.folds)


class _Fold:
    """Repeats each fit of block b on the `training` subjects, and evaluates it on the `test` ones.

    A partial likelihood is no sum over subjects. There `test` is everyone, and the training
    subjects' part is taken off (Verweij and van Houwelingen 1993).
    """

    def __init__(self, training: Problem, test: Problem, b: int, search: Search) -> None:
        self._whitening, self._test = Whitening(training.blocks[b]), test.blocks[b]
        self._is_cox = training.kind == "cox"
        self.solver = PathSolver(self._whitening.block, search, len(training.outcome))
        # A covariate on the training scale is its value on the test scale * ratio + shift.
        hs = training.by_block(range(len(training.scales)))[b]  # the block's transitions
        self._ratios = [test.scales[h] / training.scales[h] for h in hs]
        self._shifts = [(test.centers[h] - training.centers[h]) / training.scales[h] for h in hs]
        self._latest: dict[tuple[int | None, float], Solution] = {}

    def loglik(self, fit: Candidate) -> float:
        """The test subjects' log-likelihood, after training with the penalty of `fit`."""
        solver, h = self.solver, fit.alone
        if (start := self._latest.get((h, fit.mix))) is None:  # a new path, or the joint fits
            null = (solver.block, solver.null.x) if h is None else solver.only(h).null
            start = starting(*null)
        # Lambda weighs against a sum over subjects, so it shrinks with their number.
        lambdas = [lam * solver.subjects / fit.subjects for lam in fit.lambdas]
        solution, trained = solver.fit(fit.mix, lambdas, start)
        self._latest = {(h, fit.mix): solution}
        x = trained.x if h is None else placed(trained.x, entries_alone(solver.block, h))
        return self._evaluate(self._whitening.original(x)) - self._is_cox * trained.loglik

    @np.errstate(all="ignore")
    def _evaluate(self, x: Floats) -> float:
        test = self._test
        parts = zip(test.betas, test.designs, self._ratios, self._shifts, strict=True)
        eta = np.array([(x[beta] * ratio) @ z + x[beta] @ shift for beta, z, ratio, shift in parts])
        theta = np.maximum(x[test.theta], test.likelihood.lower + LEAST_WEIGHT)
        self._test = test = test.on(test.likelihood.refined(theta, eta))
        loglik = test.likelihood.evaluate(theta, eta).loglik
        return -np.inf if np.isnan(loglik) else float(loglik)
