"""A plug-in method: backward elimination by Wald tests, as applied papers often select.

simstudy check methods=experiments/backward_elimination.yaml
simstudy run scenario=B 'methods=[reg_idm_ict,experiments/backward_elimination.yaml]'
"""

from dataclasses import dataclass

import numpy as np

from simstudy.arrays import Floats
from simstudy.cohort.outcome import TRANSITIONS
from simstudy.methods.contract import MethodResult, TrainingSample
from simstudy.model.prediction import illness_probability
from simstudy.model.problems import illness_death
from simstudy.model.refit import refit, wald


@dataclass(frozen=True)
class BackwardElimination:
    """Start from the full illness-death model, and drop coefficients until every p <= `alpha`.

    Each refit drops the worst `share` of those above `alpha`, and at least one.
    """

    alpha: float = 0.05
    share: float = 0.5

    def __post_init__(self) -> None:
        if not (0 < self.alpha <= 1 and 0 <= self.share <= 1):
            raise ValueError("alpha should be in (0, 1], and share in [0, 1]")

    def __call__(self, sample: TrainingSample) -> MethodResult:
        problem = illness_death(sample.outcome, [sample.covariates] * 3, sample.baseline)
        kept = np.ones((3, sample.covariates.shape[1]), dtype=bool)
        while True:
            estimate = refit(problem, list(kept))
            # A coefficient that the data cannot identify has no p-value, and goes first.
            p = np.where(kept, np.nan_to_num(wald(estimate).p, nan=np.inf), 0)
            doubtful = np.count_nonzero(p > self.alpha)
            if not doubtful:
                break
            worst = np.argsort(-p, axis=None, kind="stable")[: max(1, int(self.share * doubtful))]
            kept.flat[worst] = False

        def predict(covariates: Floats, times: Floats) -> Floats:
            illness, death, _ = estimate.intensities
            return illness_probability(illness, death, covariates, covariates, times)

        return MethodResult(
            selected=dict(zip(TRANSITIONS, estimate.selected, strict=True)),
            predict=predict,
            estimates=dict(zip(TRANSITIONS, estimate.coefficients, strict=True)),
            standard_errors=dict(zip(TRANSITIONS, estimate.standard_errors, strict=True)),
            converged=estimate.converged,
            message="" if estimate.converged else "the last fit did not converge",
        )
