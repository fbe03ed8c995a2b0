"""What chooses among penalized fits. The paper's criterion is the BIC (its section 2.4.3)."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from math import log
from typing import Any, ClassVar

from simstudy.model.problems import Problem


@dataclass(frozen=True)
class Candidate:
    """One penalized fit, as a criterion sees it.

    Where the likelihood is a product over transitions, as with exact times, each transition is
    a fit of its own, and their scores are added.

    Attributes:
        loglik: The log-likelihood at the penalized estimate.
        size: The number of coefficients that are not zero; for ridge, the degrees of freedom.
        subjects: The number of subjects.
        events: The number of observed events.
        candidates: The number of coefficients that the penalty acts on, in the whole model.
        mix: The share of the penalty that is not ridge.
        lambdas: A lambda for each transition of the fit.
        alone: In the search's first step, the one transition that has penalized covariates.
    """

    loglik: float
    size: float
    subjects: int
    events: int
    candidates: int
    mix: float
    lambdas: tuple[float, ...]
    alone: int | None


class Criterion(ABC):
    """Scores penalized fits. A search solves every one of its fits, and keeps the lowest score."""

    converged: ClassVar[bool] = True  # false if a score rests on other fits, and one did not

    @abstractmethod
    def score(self, fit: Candidate) -> float:
        """How bad a fit is.

        Args:
            fit: Its log-likelihood and size, and the size of the sample.

        Returns:
            A number that is lower for a better fit.
        """

    @property
    def name(self) -> str:
        """What tables and figures call it: by default, the name of its class."""
        return type(self).__name__

    def _for_blocks(self, problem: Problem, search: Any) -> list["Criterion"]:
        """The criterion of each independent part of the likelihood."""
        return [self] * len(problem.blocks)


class InformationCriterion(Criterion):
    """-2 loglik + price * size. A search can bound it, and so skips the fits that cannot win."""

    @abstractmethod
    def price(self, subjects: int, candidates: int) -> float:
        """What a coefficient adds to the score.

        Args:
            subjects: The number of subjects.
            candidates: The number of coefficients that the penalty acts on.

        Returns:
            A positive number.
        """

    def score(self, fit: Candidate) -> float:
        """The deviance, plus the price of each coefficient."""
        return -2 * fit.loglik + self.price(fit.subjects, fit.candidates) * fit.size


@dataclass(frozen=True)
class Aic(InformationCriterion):
    name = "AIC"

    def price(self, subjects: int, candidates: int) -> float:
        return 2.0


@dataclass(frozen=True)
class Bic(InformationCriterion):
    """With `gamma` above 0, the extended BIC, which is stricter where candidates are many."""

    gamma: float = 0.0

    @property
    def name(self) -> str:
        return "extended BIC" if self.gamma else "BIC"

    def price(self, subjects: int, candidates: int) -> float:
        return log(subjects) + 2 * self.gamma * log(max(candidates, 1))
