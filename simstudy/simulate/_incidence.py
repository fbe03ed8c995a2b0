"""Scale the baseline intensities until stated shares of subjects make each transition."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
from scipy.special import logit

from simstudy.arrays import Floats
from simstudy.errors import InputError
from simstudy.simulate._states import StateIntegrals
from simstudy.simulate.events import Intensities
from simstudy.simulate.hazards import scaled
from simstudy.simulate.scenario import TRANSITION_KEYS

LARGEST_LOG_FACTOR = 60.0
DECIMALS = 6  # of a log factor, so that every machine draws the same data
TOLERANCE = 1e-4  # on the logit of a share


def with_incidences(model: Intensities, rows: Floats, wanted: Mapping[int, float]) -> Intensities:
    """`wanted[h]` of the subjects, whose covariates are like `rows`, make transition h by the end.

    Illness and death compete, so their two baselines are solved for together. Death after illness
    changes neither, and comes last.
    """
    rows, counts = np.unique(rows, axis=0, return_counts=True)
    weights, predictors = counts / counts.sum(), model.predictors(rows)
    times = np.full(len(rows), model.end)

    def leaving(trial: Intensities) -> dict[int, float]:
        ill = weights @ trial.illness_probability(rows, times)
        return {0: ill, 1: 1 - ill - weights @ StateIntegrals(trial, predictors, times).p00()}

    if competing := {h: share for h, share in wanted.items() if h < 2}:
        model = _solved(model, leaving, competing, predictors @ weights)
    if 2 not in wanted:
        return model
    ill = leaving(model)[0]
    if wanted[2] >= ill:
        raise InputError(
            f"scenario.death_after_illness.incidence={wanted[2]:g} is a share of all subjects, so "
            f"must be below the {ill:.3g} who fall ill"
        )

    def dying(trial: Intensities) -> dict[int, float]:
        return {2: ill - weights @ StateIntegrals(trial, predictors, times).p01()}

    return _solved(model, dying, {2: wanted[2]}, predictors @ weights)


def _solved(
    model: Intensities,
    shares: Callable[[Intensities], dict[int, float]],
    wanted: dict[int, float],
    mean_predictors: Floats,
) -> Intensities:
    from scipy.optimize import root

    # The search starts where an average subject, with nothing competing, would have that risk.
    hazards = list(model.hazards)
    for h, share in wanted.items():
        total = hazards[h].cumulative(np.array([model.end]))[0] * np.exp(mean_predictors[h])
        if not total > 0:
            raise _unreachable({h: share})
        hazards[h] = scaled(hazards[h], -np.log1p(-share) / total)

    def trial(log_factors: Floats) -> Intensities:
        bounded = np.clip(log_factors, -LARGEST_LOG_FACTOR, LARGEST_LOG_FACTOR)
        changed = {h: scaled(hazards[h], np.exp(x)) for h, x in zip(wanted, bounded, strict=True)}
        return replace(model, hazards=tuple(changed.get(h, hazards[h]) for h in range(3)))

    def misses(log_factors: Floats) -> Floats:
        found = shares(trial(log_factors))
        clipped = np.clip([found[h] for h in wanted], 1e-14, 1 - 1e-14)
        return logit(clipped) - logit(list(wanted.values()))

    solution = root(misses, np.zeros(len(wanted)), options={"xtol": 1e-6, "eps": 1e-8, "factor": 1})
    if not np.abs(solution.fun).max() < TOLERANCE:
        raise _unreachable(wanted)
    return trial(solution.x.round(DECIMALS))


def _unreachable(wanted: dict[int, float]) -> InputError:
    named = (f"scenario.{TRANSITION_KEYS[h]}.incidence={share:g}" for h, share in wanted.items())
    return InputError(f"no rate gives {' with '.join(named)}; choose a less extreme share")
