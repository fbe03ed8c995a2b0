"""A baseline and a setting's object, as a user would write them, and methods that show them."""

from dataclasses import dataclass

import numpy as np

from simstudy import MethodResult
from simstudy.model.baselines import Piecewise
from simstudy.model.penalties import PenaltyFamily


class Steps(Piecewise):
    def __init__(self, middle=9.0):
        super().__init__((0, middle, 18))


@dataclass
class Scaled(PenaltyFamily):
    """The lasso, whatever its scale."""

    scale: float = 1.0

    def shape(self, size, lam, information):
        return lam * size, lam, 0 * lam


def show(sample, penalty=None):
    value = getattr(penalty, "scale", 0) + sample.baseline.knots[1]
    return MethodResult(estimates={"0->1": {"x1": value}})


def difference(sample):
    """The crude difference in diagnoses for a unit of the target, which has no prediction."""
    transition, column = sample.target
    slope, _ = np.polyfit(sample.covariates[:, column], sample.outcome.ill, 1)
    name = sample.names[column]
    return MethodResult(
        estimates={transition: {name: slope}}, standard_errors={transition: {name: 0.1}}
    )


def extremes(fit, truth, test):
    healthy = truth.states(5)["p00"]
    return {"least": healthy.min(), "most": healthy.max()}


def no_room(sample):
    with open("/dev/full", "wb", buffering=0) as file:  # noqa: PTH123
        file.write(b"x")
