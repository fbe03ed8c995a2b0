"""What is kept of one fit: its selection, its estimates and its prediction error."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from simstudy.arrays import Floats
from simstudy.cohort.outcome import TRANSITIONS
from simstudy.estimators.contract import MethodResult
from simstudy.model.baselines import Weibull
from simstudy.model.intervals import Z95
from simstudy.model.prediction import Intensity, illness_probability
from simstudy.simulate.design import Design
from simstudy.simulate.draw import SimulatedCohort

PROBABILITY_SLACK = 0.01  # a method's own quadrature may overshoot a little


class ContractError(Exception):
    """A method returned something other than what simstudy.estimators.contract describes."""


def true_probability(design: Design, test: SimulatedCohort) -> Floats:
    """F01 at each subject's first event or the end of follow-up, under the true parameters."""
    intensities, covariates = [], []
    for name in TRANSITIONS[:2]:
        weibull, effects = design.scenario.transitions[name], design.effects[name]
        theta, acting = Weibull.parameters(weibull.shape, weibull.rate), np.flatnonzero(effects)
        intensities.append(Intensity(Weibull(), theta, effects[acting], np.zeros(len(acting))))
        covariates.append(test.covariates[:, acting])
    return illness_probability(
        intensities[0], intensities[1], covariates[0], covariates[1], test.true.left
    )


def predicted_probability(result: MethodResult, covariates: Floats, times: Floats) -> Floats:
    predicted = np.asarray(result.predict(covariates, times), dtype=float)
    if predicted.shape != times.shape:
        raise ContractError(f"predict gave shape {predicted.shape} for {len(times)} subjects")
    if wrong := np.count_nonzero(~(np.abs(predicted - 0.5) <= 0.5 + PROBABILITY_SLACK)):
        raise ContractError(f"predict gave {wrong} values that are NaN or not between 0 and 1")
    return predicted


def selected_coefficients(result: MethodResult, count: int) -> dict[str, Any]:
    """Parallel arrays with a value for each selected covariate, and the `modelled` transitions.

    `lower` and `upper` are None if they are the Wald interval.
    """
    if not isinstance(result, MethodResult):
        raise ContractError(f"the method returned {type(result).__name__}, not a MethodResult")
    masks = _by_transition(result, "selected", count)
    if not masks:
        raise ContractError("selected holds no transition")
    if not all(np.isin(mask, (0, 1)).all() for mask in masks.values()):
        raise ContractError("selected should hold True or False for each covariate")
    chosen = {name: np.flatnonzero(mask) for name, mask in masks.items()}

    def gather(field: str, default: Floats | float = np.nan) -> Floats:
        given = _by_transition(result, field, count)
        if extra := given.keys() - chosen.keys():
            raise ContractError(f"{field} has {min(extra)}, which selected leaves out")
        values = [given.get(name, np.full(count, np.nan))[rows] for name, rows in chosen.items()]
        is_given = np.repeat([name in given for name in chosen], [len(part) for part in values])
        return np.where(is_given, np.concatenate(values), default)

    estimate, se = gather("estimates"), gather("standard_errors")
    with np.errstate(invalid="ignore", over="ignore"):
        wald = estimate - Z95 * se, estimate + Z95 * se
        bounds = gather("lower", wald[0]), gather("upper", wald[1])
        is_wald = np.allclose(bounds, wald, rtol=1e-6, atol=1e-9, equal_nan=True)
        return {
            "modelled": list(chosen),
            "transition": [name for name, rows in chosen.items() for _ in rows],
            "covariate": np.concatenate(list(chosen.values())).astype(np.int32) + 1,
            "estimate": estimate.astype(np.float32),
            "se": se.astype(np.float32),
            "lower": None if is_wald else bounds[0].astype(np.float32),
            "upper": None if is_wald else bounds[1].astype(np.float32),
        }


def _by_transition(result: MethodResult, field: str, count: int) -> dict[str, Floats]:
    mapping = getattr(result, field)
    if not isinstance(mapping, Mapping) or not set(mapping) <= set(TRANSITIONS):
        raise ContractError(f"{field} should be a dict with keys among {', '.join(TRANSITIONS)}")
    arrays = {name: np.asarray(mapping[name], float) for name in TRANSITIONS if name in mapping}
    for name, array in arrays.items():
        if array.shape != (count,):
            raise ContractError(
                f"{field}['{name}'] has shape {array.shape}, not one value for each of the "
                f"{count} covariates"
            )
    return arrays
