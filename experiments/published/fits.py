"""The penalized fits of one problem, each from the same cold start."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from published.censored import Histories, OnHistories
from published.exact import ExactTimes
from published.general import Evaluated, GeneralPosition, OnRegression
from published.solver import Penalty, Position, StallingSolver, Stop
from simstudy.arrays import Bools, Floats
from simstudy.model.baselines import MSpline
from simstudy.model.problems import Problem

DEFAULT_WEIGHT = 0.25  # of each spline

Start = Literal["default", "null_model"]
Lambdas = Sequence[float | None]  # one a transition; None leaves out its covariates
# Of a transition with known times: who is at risk, from when, until when, and with which event.
Episodes = tuple[Bools | slice, Floats, Floats, Bools]


class Candidate(NamedTuple):
    """A penalized fit. Its BIC counts every coefficient that is not exactly 0."""

    mix: float
    lambdas: Lambdas
    stop: Stop
    bic: float


class ColdFits:
    """Every fit starts with no effects, and with the default weights or the null model's.

    Baselines other than M-splines always start from the null model's.
    `episodes` has each transition's times if they are known, and is empty if they are not.
    """

    def __init__(self, problem: Problem, start: Start, episodes: Sequence[Episodes] = ()) -> None:
        self.problem, self._solver = problem, StallingSolver()
        scaling = zip(problem.covariates, problem.centers, problem.scales, strict=True)
        self._designs = [np.array(((z - m) / s).T, np.float32, order="C") for z, m, s in scaling]
        self._exact: list[ExactTimes] = []
        self._histories: Histories | None = None
        splines = problem.baseline if isinstance(problem.baseline, MSpline) else None
        if splines and not episodes:
            self._histories = Histories(splines, problem.outcome)
        elif splines:
            self._exact = [
                ExactTimes(splines, design[:, rows], entry[rows], time[rows], event[rows])
                for design, (rows, entry, time, event) in zip(self._designs, episodes, strict=True)
            ]

        self._baselines = [block.likelihood.start for block in problem.blocks]
        subjects = len(problem.outcome)
        self._metrics: list[Floats] = [subjects * np.eye(len(theta)) for theta in self._baselines]
        self._nulls = [
            self._start(b, [None] * len(block.designs)).with_best_baseline()
            for b, block in enumerate(problem.blocks)
        ]
        for b, null in enumerate(self._nulls):
            by_default = splines is not None and start == "default"
            self._baselines[b] = np.where(by_default, DEFAULT_WEIGHT, null.baseline)
            if isinstance(null, GeneralPosition):
                self._metrics[b] = null.metric

    @np.errstate(all="ignore")  # an update that overshoots may overflow
    def __call__(self, mix: float, lambdas: Lambdas) -> Candidate:
        """All transitions are solved together, so one that overshoots stalls the others."""
        positions, penalties, rest = [], [], 0.0
        for b, own in enumerate(self.problem.by_block(lambdas)):
            pairs = zip(own, self.problem.blocks[b].factors, strict=True)
            if parts := [lam * factors for lam, factors in pairs if lam is not None]:
                strengths = np.concatenate(parts)
                positions.append(self._start(b, own))
                penalties.append(Penalty(mix * strengths, (1 - mix) * strengths))
            else:
                rest += self._nulls[b].loglik
        stop = self._solver(positions, penalties, rest)
        size = sum(np.count_nonzero(position.beta) for position in stop.positions)
        bic = -2 * stop.loglik + np.log(len(self.problem.outcome)) * size
        return Candidate(mix, lambdas, stop, bic)

    def _start(self, b: int, lambdas: Lambdas) -> Position:
        """Block b at its starting baseline, with the covariates of the penalized transitions."""
        if self._exact:
            return self._exact[b].at(self._baselines[b])
        block, used = self.problem.blocks[b], [lam is not None for lam in lambdas]
        keep = [np.full(len(z), use) for z, use in zip(block.designs, used, strict=True)]
        start = self._baselines[b], np.zeros(sum(mask.sum() for mask in keep))
        here: Evaluated
        if self._histories:
            designs = {h: z for h, z in enumerate(self._designs) if used[h]}
            here = OnHistories(self._histories, designs, *start)
        else:
            here = OnRegression(block.restricted(keep), *start)
        return GeneralPosition(here, self._metrics[b])
