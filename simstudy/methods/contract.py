"""What a method receives and what it returns.

A method is any callable `method(sample: TrainingSample) -> MethodResult`. It sees the true times
only if its attribute `needs_true_times` is true, and the true effects only if
`needs_true_effects` is.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from simstudy.arrays import Bools, Floats
from simstudy.cohort.outcome import Outcome
from simstudy.model.baselines import Baseline

if TYPE_CHECKING:
    import pandas as pd


STATES = ("p00", "p01", "p02", "time_healthy", "time_ill")  # the keys of `MethodResult.states`


class _LazyTable:
    """A field that takes a table, or a function that makes it when the field is first read."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, instance: Any, owner: type) -> "pd.DataFrame | None":
        if instance is None:
            return None  # the field's default
        fields = vars(instance)
        if callable(fields.get(self.name)):
            fields[self.name] = fields[self.name]()
        return fields.get(self.name)

    def __set__(self, instance: Any, table: "pd.DataFrame | Callable[[], Any] | None") -> None:
        vars(instance)[self.name] = table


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
        names: The covariates' names, in the order of the columns.
        target: In a study of one effect, its transition and its covariate's column, counted from
            0, such as `("0->1", 0)`.
        visits: The visits that the subjects attended, if they are known: a DataFrame with `id`,
            `time` and `state`, coded as for `layout=visits`.
    """

    outcome: Outcome
    covariates: Floats
    baseline: Baseline
    rng: np.random.Generator
    true_outcome: Outcome | None = None
    true_effects: Mapping[str, Floats] | None = None
    start: float = 0.0
    _: KW_ONLY
    names: Sequence[str] = ()
    target: tuple[str, int] | None = None
    visits: _LazyTable = _LazyTable()

    def __getstate__(self) -> dict[str, Any]:
        """A copy holds the visits themselves: the function that makes them cannot be pickled."""
        return vars(self) | {"visits": self.visits}


@dataclass(frozen=True, eq=False)
class MethodResult:
    """What a method found: at least a selection or estimates.

    Each mapping goes from a transition ("0->1", "0->2", "1->2") to one value a covariate, and
    leaves out the transitions that the method does not model. A Series or a dict is read by its
    labels, which are among `TrainingSample.names`, and may leave covariates out.

    Attributes:
        selected: True for the selected covariates. By default, those that have an estimate.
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
        states: `states(covariates, times)` gives, for each subject at that subject's time, the
            probabilities of being healthy (`p00`), ill (`p01`) and dead (`p02`), and the expected
            `time_healthy` and `time_ill` until then.
    """

    selected: Mapping[str, Bools] = field(default_factory=dict)
    predict: Callable[[Floats, Floats], Floats] | None = None
    estimates: Mapping[str, Floats] = field(default_factory=dict)
    standard_errors: Mapping[str, Floats] = field(default_factory=dict)
    lower: Mapping[str, Floats] = field(default_factory=dict)
    upper: Mapping[str, Floats] = field(default_factory=dict)
    converged: bool = True
    message: str = ""
    mix: float | None = None
    lambdas: Mapping[str, float] = field(default_factory=dict)
    _: KW_ONLY
    states: Callable[[Floats, Floats], Mapping[str, Floats]] | None = None


Method = Callable[[TrainingSample], MethodResult]
