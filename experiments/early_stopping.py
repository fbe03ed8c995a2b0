"""Does stopping early explain the paper's lower false positive rates with correlated covariates?

This method searches with the hybrid solver as the paper's study describes it: all coefficients
updated from one gradient, e_a = 1e-7 and e_b = 1e-4, and no check of the optimality conditions.
"""

from dataclasses import dataclass, replace

from simstudy.estimators.methods import RegIdmTt
from simstudy.model.solvers.hybrid import Hybrid
from simstudy.model.tuning import Search


@dataclass(frozen=True)
class EarlyStoppingTt(RegIdmTt):
    e_a: float = 1e-7
    max_iterations: int = 100

    def search(self) -> Search:
        solver = Hybrid(
            self.e_a,
            e_b=1e-4,
            until_optimal=False,
            simultaneous=True,
            max_iterations=self.max_iterations,
        )
        return replace(super().search(), solver=solver)
