"""What a method receives and what it returns.

A method is any callable `method(sample: TrainingSample) -> MethodResult`. It sees the true times
only if its attribute `needs_true_times` is true, and the true effects only if
`needs_true_effects` is.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from simstudy.arrays import Bools, Floats
from simstudy.cohort.outcome import Outcome
from simstudy.model.baselines import Baseline


@dataclass(frozen=True, eq=False)
class TrainingSample:
    """One replicate's training data. `covariates` is subjects x covariates."""

    outcome: Outcome
    covariates: Floats
    baseline: Baseline
    rng: np.random.Generator
    true_outcome: Outcome | None = None
    true_effects: Mapping[str, Floats] | None = None
    start: float = 0.0


@dataclass(frozen=True, eq=False)
class MethodResult:
    """A selection and a predictor; the rest is optional.

    Each mapping goes from a transition ("0->1", "0->2", "1->2") to one value a covariate, and
    leaves out the transitions that the method does not model. `predict(covariates, times)` gives
    F01 for each subject at that subject's time. Without `lower` and `upper`, the 95% interval is
    the estimate plus or minus 1.96 standard errors. `mix` and `lambdas` (one a transition) record
    the penalty that a method chose.
    """

    selected: Mapping[str, Bools]
    predict: Callable[[Floats, Floats], Floats]
    estimates: Mapping[str, Floats] = field(default_factory=dict)
    standard_errors: Mapping[str, Floats] = field(default_factory=dict)
    lower: Mapping[str, Floats] = field(default_factory=dict)
    upper: Mapping[str, Floats] = field(default_factory=dict)
    converged: bool = True
    message: str = ""
    mix: float | None = None
    lambdas: Mapping[str, float] = field(default_factory=dict)


Method = Callable[[TrainingSample], MethodResult]
