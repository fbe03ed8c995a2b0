"""Measures of one fit. Each is a function `measure(fit, truth, test)` that gives a number.

Those with a horizon compare p, a test subject's predicted F01 then, with y, whether that subject
has truly fallen ill by then. Those who died healthy count as y = 0. Nobody is censored, so no
weights are needed. NaN stands for a value that the sample does not define, or that the method
cannot give because it has no `predict`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from scipy.special import expit, logit

from simstudy.arrays import Bools, Floats
from simstudy.methods.contract import MethodResult
from simstudy.simulate.generator import SimulatedCohort

Better = Literal["lower", "higher"] | float | None

SMALLEST_PROBABILITY = 1e-10  # keeps the logit of a prediction of 0 or 1 finite


@dataclass(frozen=True)
class Heading:
    """How tables name a measure. `better` is a direction, the ideal value, or None if unknown."""

    label: str
    better: Better = None


MSEP = Heading("MSEP", "lower")


@dataclass(frozen=True, eq=False)
class Truth:
    """What the data were drawn from.

    Attributes:
        effects: For each transition, the true effect of every covariate; not 0 means that it acts.
        start: The time at which the test sample is healthy.
        end: The time until which it is followed.
        probability: `probability(times)` is each test subject's true F01, at one time or at a
            time a subject.
        at_exit: That probability at each subject's first event, or else at the end.
        variance: The mean variance of `at_exit` where it has to be simulated, and otherwise 0.
        states: `states(times)` gives the true values of what `MethodResult.states` estimates.
        target: As `TrainingSample.target`.

    Examples:
        A measure is given the truth. This one is the mean error in the risk of illness by time 9:

        >>> import simstudy
        >>> def mean_error(fit, truth, test):
        ...     return (fit.predict(test.covariates, 9) - truth.probability(9)).mean()
        >>> study = simstudy.run(
        ...     scenario="B",
        ...     covariates="independent",
        ...     n_train=500,
        ...     methods=["oracle_idm_ict"],
        ...     measures=[mean_error],
        ...     replicates=1,
        ...     n_jobs=1,
        ... )
        >>> errors = study.tables["replicates"]["mean_error"]
        >>> bool(abs(errors[0]) < 0.1)
        True
    """

    effects: Mapping[str, Floats]
    start: float
    end: float
    probability: Callable[[Floats | float], Floats]
    at_exit: Floats
    variance: float = 0.0
    states: Callable[[Floats | float], Mapping[str, Floats]] | None = field(
        default=None, kw_only=True
    )
    target: tuple[str, int] | None = field(default=None, kw_only=True)


Measure = Callable[[MethodResult, Truth, SimulatedCohort], float | Mapping[str, float]]


def msep(fit: MethodResult, truth: Truth, test: SimulatedCohort) -> float:
    """The mean squared error of F01, at each subject's first event or the end of follow-up."""
    if fit.predict is None:
        return np.nan
    predicted = fit.predict(test.covariates, test.true.left)
    return float(np.mean((predicted - truth.at_exit) ** 2)) - truth.variance


def brier(
    fit: MethodResult, truth: Truth, test: SimulatedCohort, horizon: float | None = None
) -> float:
    """The mean of (p - y)^2."""
    predicted, ill = _at_horizon(fit, truth, test, horizon)
    return float(np.mean((predicted - ill) ** 2)) if len(predicted) else np.nan


def auc(
    fit: MethodResult, truth: Truth, test: SimulatedCohort, horizon: float | None = None
) -> float:
    """The chance that someone with y = 1 has a higher p than someone with y = 0; a tie is half."""
    predicted, ill = _at_horizon(fit, truth, test, horizon)
    cases, controls = predicted[ill], np.sort(predicted[~ill])
    if not len(cases) or not len(controls):
        return np.nan
    below, up_to = (np.searchsorted(controls, cases, side) for side in ("left", "right"))
    return float(np.mean(below + up_to) / (2 * len(controls)))


def calibration(
    fit: MethodResult, truth: Truth, test: SimulatedCohort, horizon: float | None = None
) -> float:
    """b in the logistic regression logit P(y = 1) = a + b logit p. Below 1, p is too extreme."""
    predicted, ill = _at_horizon(fit, truth, test, horizon)
    x = logit(np.clip(predicted, SMALLEST_PROBABILITY, 1 - SMALLEST_PROBABILITY))
    cases, controls = x[ill], x[~ill]
    if not len(cases) or not len(controls):
        return np.nan
    # The likelihood has a maximum only if the two groups overlap, by more than rounding.
    if min(cases.max() - controls.min(), controls.max() - cases.min()) < 1e-9:
        return np.nan
    return float(_logistic_slope((x - x.mean()) / x.std(), ill) / x.std())


def _at_horizon(
    fit: MethodResult, truth: Truth, test: SimulatedCohort, horizon: float | None
) -> tuple[Floats, Bools]:
    """p and y, both empty without `predict`. The default horizon is the middle of follow-up."""
    if fit.predict is None:
        return np.empty(0), np.empty(0, bool)
    horizon = (truth.start + truth.end) / 2 if horizon is None else horizon
    predicted = fit.predict(test.covariates, np.full(len(test.covariates), float(horizon)))
    return predicted, test.true.ill & (test.true.left <= horizon)


def _logistic_slope(x: Floats, y: Bools) -> float:
    from scipy.optimize import minimize

    design = np.column_stack([np.ones(len(x)), x])

    def loss(beta: Floats) -> tuple[float, Floats]:
        eta = design @ beta
        gradient = (expit(eta) - y) @ design / len(x)
        return float(np.mean(np.logaddexp(0, eta) - y * eta)), gradient

    def hessian(beta: Floats) -> Floats:
        mean = expit(design @ beta)
        return design.T * (mean * (1 - mean)) @ design / len(x)

    return minimize(loss, np.zeros(2), method="trust-exact", jac=True, hess=hessian, tol=1e-10).x[1]
