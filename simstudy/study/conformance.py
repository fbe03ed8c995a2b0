"""Check that a method keeps the contract, before a long study finds out that it does not."""

import numpy as np
from threadpoolctl import threadpool_limits

from simstudy.estimators.contract import MethodResult
from simstudy.measures.fits import predicted_probability, selected_coefficients
from simstudy.study.cells import Cell
from simstudy.study.replicate import Replicate, prepared

TOLERANCE = 1e-3


def check_method(cell: Cell) -> dict[str, bool]:
    """Whether each rule is kept, on the cell's first replicate.

    What the method raises is not caught, and a result of the wrong shape raises ContractError.
    """
    replicate = Replicate(cell.design, 1)
    with threadpool_limits(1):
        result, again = (_fit(cell, replicate) for _ in range(2))
        z, times = replicate.test.covariates, replicate.test.true.left
        first, second = (selected_coefficients(r, z.shape[1]) for r in (result, again))
        predicted = predicted_probability(result, z, times)
        repeated = predicted_probability(again, z, times)
        earlier = predicted_probability(result, z, times / 2)
        at_start = predicted_probability(result, z, 0 * times)
        some = predicted_probability(result, z[::-3], times[::-3])
    same = np.array_equal(predicted, repeated) and all(
        np.array_equal(first[name], second[name], equal_nan=True)
        for name in ("covariate", "estimate", "se")
    )
    ordered = first["lower"] is None or not np.any(first["lower"] > first["upper"])
    rules = {
        "converges": result.converged,
        "gives the same result twice (draw random numbers from sample.rng)": same,
        "predicts 0 at time 0": np.all(at_start <= TOLERANCE),
        "predicts probabilities that do not fall with time": np.all(
            earlier <= predicted + TOLERANCE
        ),
        "predicts for a subject whoever else is asked for": np.allclose(
            some, predicted[::-3], atol=TOLERANCE
        ),
        "has no negative standard error": not np.any(first["se"] < 0),
        "has intervals with lower <= upper": ordered,
    }
    return {rule: bool(kept) for rule, kept in rules.items()}


def _fit(cell: Cell, replicate: Replicate) -> MethodResult:
    method = prepared(cell)
    return method(replicate.sample(cell, method))
