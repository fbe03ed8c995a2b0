"""Keeping a solver to points at which the quadrature is accurate.

Nodes stay fixed between reviews, so that the objective is smooth. A solver that goes far on too
few of them can meet a wall, or climb a peak, that the true likelihood does not have.
"""

import numpy as np

from simstudy.model.penalties import PenaltyFunction
from simstudy.model.regression import Point

FIRST_REVIEW, REVIEW_EVERY = 8, 3  # in steps; most fits of a search end sooner, with a review
SUSPECT_SLOPE = 100.0  # in one row's predictor: a start with so large a slope is reviewed at once
FALSE_GAIN = 1.0  # of log-likelihood that finer nodes take away
MOST_STRAINED_STEPS = 20


class Accuracy:
    """The reviews of one fit.

    Attributes:
        trusted: The last point whose nodes sufficed, or else the start.
        misled: Whether the solver has had to go back to it. Every step is reviewed from then on.
        due: Whether the solver should ask for a review before its next step.
    """

    def __init__(self, start: Point, penalty: PenaltyFunction):
        usual = np.abs(start.evaluation.d_eta).max(initial=0) < SUSPECT_SLOPE
        self.trusted, self._penalty = start if usual else start.refined(), penalty
        self.misled = self.due = False
        self._steps = self._strained_steps = 0

    @property
    def hopeless(self) -> bool:
        """Whether the fit has spent too long where steps are slow and a maximum is unlikely."""
        return self._strained_steps >= MOST_STRAINED_STEPS

    def stepped(self, point: Point) -> None:
        """Count a step to this point."""
        self._steps += 1
        self._strained_steps += point.regression.likelihood.strained
        since_first = self._steps - FIRST_REVIEW
        self.due = self.misled or (since_first >= 0 and since_first % REVIEW_EVERY == 0)

    def review(self, point: Point, check: bool = False) -> Point | None:
        """`point` if its nodes suffice, or else the point to go on from, or None if there is none.

        The nodes needed come from a formula. With `check`, the result must also agree with that
        of a finer quadrature.
        """
        self.due, finer = False, point.refined()
        if finer.regression.likelihood.exhausted:
            hopeful, self.misled = not self.misled, True
            return self.trusted if hopeful and self.trusted is not point else None
        if finer is point:
            self.trusted = point
            return point.checked() if check else point
        if not finer.loglik > point.loglik - FALSE_GAIN:
            earlier = finer.regression.at(self.trusted.x)
            if not self._objective(finer) >= self._objective(earlier):
                finer, self.misled = earlier, True
        self.trusted = finer
        return finer

    def _objective(self, point: Point) -> float:
        return point.loglik - self._penalty.value(point.x)
