"""What chooses among penalized fits. The paper's criterion is the BIC (its section 2.4.3)."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from math import log


@dataclass(frozen=True)
class Candidate:
    """One penalized fit, as a criterion sees it.

    Where the likelihood is a product over transitions, as with exact times, each transition is
    a fit of its own, and their scores are added.

    Attributes:
        loglik: The log-likelihood at the penalized estimate.
        size: The number of coefficients that are not zero; for ridge, the degrees of freedom.
            With weights, clusters or imputations, each counts by its design effect.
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
    """Scores penalized fits. A search solves every one of its fits, and keeps the lowest score.

    Examples:
        This is the BIC with the number of events in place of the number of subjects.

        >>> import math
        >>> import simstudy
        >>> class EventsBic(simstudy.Criterion):
        ...     def score(self, fit):
        ...         return -2 * fit.loglik + math.log(fit.events) * fit.size
        >>> cohort = simstudy.draw("B.1", n_train=300)
        >>> estimator = simstudy.RegIdmIct("lasso", n_lambdas=5, criterion=EventsBic())
        >>> simstudy.fit(cohort, covariates=["x1", "x2"], method=estimator, knots=3).converged
        True
    """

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


class InformationCriterion(Criterion):
    """-2 loglik + price * size. A search can bound it, and so skips the fits that cannot win.

    Examples:
        This is Hannan and Quinn's criterion.

        >>> import math
        >>> import simstudy
        >>> class HannanQuinn(simstudy.InformationCriterion):
        ...     def price(self, subjects, candidates):
        ...         return 2 * math.log(math.log(subjects))
        >>> cohort = simstudy.draw("B.1", n_train=300)
        >>> fit = simstudy.fit(cohort, covariates=["x1", "x2"], criterion=HannanQuinn(), knots=3)
        >>> fit.converged
        True
    """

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
    """Akaike's criterion."""

    name = "AIC"

    def price(self, subjects: int, candidates: int) -> float:
        return 2.0


@dataclass(frozen=True)
class Bic(InformationCriterion):
    """The BIC. With `gamma` above 0 it is the extended BIC, stricter among many candidates."""

    gamma: float = 0.0

    @property
    def name(self) -> str:
        return "extended BIC" if self.gamma else "BIC"

    def price(self, subjects: int, candidates: int) -> float:
        return log(subjects) + 2 * self.gamma * log(max(candidates, 1))
