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
    """One replicate's training data, as a method gets it.

    Attributes:
        outcome: Arrays with a value a subject: `entry`, `left` (last seen healthy), `right`
            (diagnosis; equal to `left` if none), `ill`, `time` (death or end) and `dead`.
        covariates: Subjects x covariates.
        baseline: The baseline family that the study asked for.
        rng: A generator for this method and replicate.
        true_outcome: The same arrays with exact onsets, if the method has `needs_true_times`.
        true_effects: The true coefficients by transition, if it has `needs_true_effects`.
        start: The time at which the test subjects are healthy.
    """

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
    leaves out the transitions that the method does not model.

    Attributes:
        selected: True for the selected covariates.
        predict: `predict(covariates, times)` gives F01, the probability of having fallen ill, for
            each subject at that subject's time.
        estimates: Log hazard ratios.
        standard_errors: Those of the estimates.
        lower: With `upper`, the 95% interval, if it is not the estimate plus or minus 1.96 SE.
        upper: See `lower`.
        converged: False marks the fit as not converged. It stays in the measures.
        message: The reason for that.
        mix: The share of L1 that the method chose.
        lambdas: The lambda that it chose for each transition.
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
