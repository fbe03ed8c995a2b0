"""Two estimators that predict from shrunken effects, and so suit weak ones. Not in the paper."""

from collections.abc import Iterable
from dataclasses import dataclass, field, fields, replace
from typing import ClassVar

import numpy as np

from simstudy.errors import InputError
from simstudy.estimators.estimator import Estimator
from simstudy.estimators.methods import RegIdmIct
from simstudy.estimators.procedure import Estimation, _penalized_estimate
from simstudy.model._averaging.estimate import average
from simstudy.model.inference.intervals import wald
from simstudy.model.penalties import PenaltyFamily
from simstudy.model.problems import Problem
from simstudy.model.search._descending import select_descending
from simstudy.model.search.selection import Selection
from simstudy.settings import _within, checked, rule

_FDR = rule("a number above 0 and at most 0.5", lambda x: _within(x, 0, 0.5) and x > 0, float)
_OF_THE_PAPERS_SEARCH = (
    *("penalty", "mixes", "grid", "keep", "gamma", "lambdas", "exhaustive", "criterion"),
    *("adaptive", "relax", "forward", "ebic_gamma", "intervals"),
)


class _SpikeAndSlab(PenaltyFamily):
    """What a saved model calls the prior, which takes the place of a penalty."""

    name = "spike_and_slab"


@dataclass(frozen=True)
class _WithoutRefit(RegIdmIct):
    """Refuses each setting in `_idle`, unless it is at its default."""

    def __post_init__(self) -> None:
        for own in fields(self):
            value = getattr(self, own.name)
            if own.name in self._idle and not np.array_equal(value, own.default):  # type: ignore[arg-type]
                raise InputError(f"{own.name} {self._idle[own.name]}")
        super().__post_init__()


def _not_for(method: str, settings: Iterable[str]) -> dict[str, str]:
    return dict.fromkeys(settings, f"does not apply to {method}")


@dataclass(frozen=True)
class AveragedIdmIct(_WithoutRefit):
    """Averages over every set of covariates, each weighted by its posterior probability.

    It has no penalty to tune. Of the settings of `RegIdmIct` it takes those of the model, such as
    `clock`, and `unpenalized` and `covariates`.

    Attributes:
        fdr: The share of each transition's selected covariates that may be expected to be false.
    """

    fdr: float = field(default=0.1, kw_only=True)
    _idle: ClassVar[dict[str, str]] = _not_for(
        "averaged_idm_ict", [*_OF_THE_PAPERS_SEARCH, "n_lambdas", "solver", "folds", "factors"]
    )

    def __post_init__(self) -> None:
        object.__setattr__(self, "fdr", checked(_FDR, self.fdr, "fdr"))
        super().__post_init__()

    def estimate(self, problem: Problem, rng: np.random.Generator | None = None) -> Estimation:
        """Sample the posterior.

        Args:
            problem: The model and its data.
            rng: For the sampler. By default, one from the problem's seed.

        Returns:
            No penalized fit, the posterior mean, and its credible intervals.
        """
        estimate, limits = average(problem, self.fdr, rng or np.random.default_rng(problem.seed))
        return Estimation(None, estimate, limits, "averaged", problem)

    def describe(self) -> str:
        """What a report says of the method.

        Returns:
            Sentences on the model, the selection and the estimates.
        """
        kept = " Some covariates are always kept." if self.unpenalized else ""
        return (
            f"{self._model_text} Estimates, intervals and predictions are averaged over all sets "
            "of covariates, under a spike-and-slab prior. Covariates are selected at a false "
            f"discovery rate of {self.fdr:g} on each transition.{kept}"
        )

    @property
    def _penalty_family(self) -> PenaltyFamily:
        return _SpikeAndSlab()


@dataclass(frozen=True)
class CvLassoIdmIct(_WithoutRefit):
    """The lasso, tuned by cross-validation. It predicts from its shrunken estimates.

    It has no intervals. Of the settings of the search it takes `folds`, `n_lambdas`, `factors`
    and `solver`.
    """

    penalty: str | PenaltyFamily = "lasso"
    criterion: str = field(default="cv", kw_only=True)
    _idle: ClassVar[dict[str, str]] = _not_for("cv_lasso_idm_ict", _OF_THE_PAPERS_SEARCH)

    def choose(self, problem: Problem) -> Selection:
        """Choose the three lambdas together.

        Args:
            problem: The model and its data.

        Returns:
            The penalized fit of least held-out deviance.
        """
        return select_descending(problem, self.search())

    def estimate(self, problem: Problem, rng: np.random.Generator | None = None) -> Estimation:
        """Tune the lasso, and keep its estimates.

        Args:
            problem: The model and its data.
            rng: For the folds.

        Returns:
            The penalized fit, as the final estimate too, with intervals that are NaN.
        """
        if rng is not None:
            problem = replace(problem, seed=int(rng.integers(2**32)))
        selection = self.choose(problem)
        estimate = _penalized_estimate(problem, selection)
        return Estimation(selection, estimate, wald(estimate), "shrunken", problem)

    def describe(self) -> str:
        """What a report says of the method.

        Returns:
            Sentences on the model, the selection and the estimates.
        """
        selected = Estimator.describe(self).partition(". ")[0]
        return f"{self._model_text} {selected}. Its shrunken estimates predict, with no refit."
