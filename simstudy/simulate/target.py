"""The settings under `target`: the one coefficient that a study is about."""

from typing import Any, Literal

from pydantic import Field, field_validator

from simstudy.cohort.outcome import TRANSITIONS
from simstudy.cohort.rows import quoted
from simstudy.errors import InputError
from simstudy.simulate.covariates import column_of
from simstudy.simulate.input_files import DataSettings
from simstudy.simulate.scenario import TRANSITION_KEYS


class Target(DataSettings):
    """The effect of `covariate` (a name, or a number from 1) on `transition`.

    `ratio` sets its hazard ratio in the data, for one unit of the covariate. None keeps the
    generator's own.
    """

    covariate: int | str
    transition: Literal["illness", "death", "death_after_illness"] = "illness"
    ratio: float | None = Field(default=None, gt=0)

    @field_validator("covariate", mode="before")
    @classmethod
    def _number_or_name(cls, value: Any) -> Any:
        if isinstance(value, bool) or not isinstance(value, int | str):
            raise ValueError("should be one covariate's name, or its number from 1")
        return value

    def position(self, names: tuple[str, ...]) -> tuple[str, int]:
        """The transition, such as "0->1", and the covariate's place in `names`, from 0."""
        if (column := column_of(self.covariate, names)) is None:
            raise InputError(
                f"target.covariate={self.covariate} is none of the {len(names):,} covariates: "
                f"{quoted(names, 20)}"
            )
        return TRANSITIONS[TRANSITION_KEYS.index(self.transition)], column

    def index(self, names: tuple[str, ...]) -> tuple[int, int]:
        """The same place in an array of transitions x covariates."""
        transition, column = self.position(names)
        return TRANSITIONS.index(transition), column
