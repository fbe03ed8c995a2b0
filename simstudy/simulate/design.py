"""Everything that decides a replicate's data, except its number."""

from typing import Annotated, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt, model_validator

from simstudy.arrays import Floats
from simstudy.cohort.outcome import TRANSITIONS
from simstudy.settings import Settings

TRANSITION_KEYS = ("illness", "death", "death_after_illness")
MOST_VISITS = 1000

Label = Annotated[str, Field(min_length=1)]


class Transition(Settings):
    """The cumulative intensity (rate * t) ** shape * exp(effects . z[covariates]), from 1."""

    shape: PositiveFloat
    rate: PositiveFloat
    covariates: tuple[PositiveInt, ...]
    effects: tuple[float, ...]

    @model_validator(mode="after")
    def _one_effect_a_covariate(self) -> Self:
        if len(self.effects) != len(self.covariates):
            raise ValueError(f"{len(self.effects)} effects for {len(self.covariates)} covariates")
        if len(set(self.covariates)) < len(self.covariates):
            raise ValueError("covariates lists a number twice")
        return self


class Scenario(Settings):
    """Event rates, effects and follow-up. `effect_size` multiplies every effect."""

    label: Label
    end: PositiveFloat
    visit_interval: PositiveFloat
    jitter: NonNegativeFloat
    dropout: Annotated[float, Field(ge=0, lt=1)]
    effect_size: float
    illness: Transition
    death: Transition
    death_after_illness: Transition

    @model_validator(mode="after")
    def _some_visits(self) -> Self:
        if not 1 <= self.end / self.visit_interval <= MOST_VISITS:
            raise ValueError(
                f"visit_interval={self.visit_interval:g} must leave between 1 and {MOST_VISITS} "
                f"visits before end={self.end:g}"
            )
        return self

    @property
    def transitions(self) -> dict[str, Transition]:
        return {
            name: getattr(self, key) for name, key in zip(TRANSITIONS, TRANSITION_KEYS, strict=True)
        }


class CovariateLaw(Settings):
    """Standard normals in independent blocks, with correlation ** |i - j| inside a block."""

    label: Label
    count: PositiveInt
    block_size: PositiveInt
    correlation: Annotated[float, Field(gt=-1, lt=1)]

    @model_validator(mode="after")
    def _correlation_needs_blocks(self) -> Self:
        if self.correlation and self.block_size == 1:
            raise ValueError(
                f"correlation={self.correlation:g} has no effect with block_size=1; "
                "choose covariates=toeplitz"
            )
        return self


class Design(Settings):
    scenario: Scenario
    covariates: CovariateLaw
    n_train: Annotated[int, Field(ge=2)]
    n_test: PositiveInt
    seed: Annotated[int, Field(ge=0, lt=2**63)]

    @model_validator(mode="after")
    def _effects_fit(self) -> Self:
        for key in TRANSITION_KEYS:
            last = max(getattr(self.scenario, key).covariates, default=0)
            if last > self.covariates.count:
                raise ValueError(
                    f"scenario.{key}.covariates has an effect on covariate {last}, "
                    f"but covariates.count={self.covariates.count}"
                )
        return self

    @property
    def label(self) -> str:
        """For example "B.1"."""
        return f"{self.scenario.label}.{self.covariates.label}"

    @property
    def effects(self) -> dict[str, Floats]:
        """The true effect of every covariate, for each transition."""
        effects: dict[str, Floats] = {name: np.zeros(self.covariates.count) for name in TRANSITIONS}
        for name, transition in self.scenario.transitions.items():
            for number, effect in zip(transition.covariates, transition.effects, strict=True):
                effects[name][number - 1] += effect * self.scenario.effect_size
        return effects

    @property
    def correlation_matrix(self) -> Floats:
        index = np.arange(self.covariates.count)
        block = index // self.covariates.block_size
        toeplitz = self.covariates.correlation ** np.abs(index[:, None] - index)
        return np.where(block[:, None] == block, toeplitz, 0.0)
