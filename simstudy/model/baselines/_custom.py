"""A user's baseline in a saved model. A model file holds no code, so the user gives it again."""

from copy import copy
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field

from simstudy.arrays import Floats
from simstudy.errors import InputError
from simstudy.model.baselines.base import Baseline
from simstudy.settings import Settings


class CustomBaseline(Settings):
    """The `family`'s name, its numeric `settings`, and its fitted `cumulative` intensity at a few
    times, `at`, by which the right code is told from another."""

    name: Literal["custom"] = "custom"
    family: str
    settings: dict[str, float]
    at: list[float]
    cumulative: list[float]
    code: Any = Field(default=None, exclude=True)

    @classmethod
    def of(cls, baseline: Baseline, theta: Floats, at: Floats) -> Self:
        """For a fitted baseline."""
        numbers = {
            k: v for k, v in vars(baseline).items() if isinstance(v, float) and np.isfinite(v)
        }
        fitted = baseline.cumulative(theta, at).tolist()
        return cls(
            family=baseline.name, settings=numbers, at=at.tolist(), cumulative=fitted, code=baseline
        )

    def given(self, baseline: Baseline, theta: list[float]) -> Self:
        """With this code, if it gives the intensity that was fitted."""
        baseline = copy(baseline)  # a fit may have suited its settings to the data
        vars(baseline).update({k: v for k, v in self.settings.items() if k in vars(baseline)})
        if len(baseline.lower) != len(theta) or not np.allclose(
            baseline.cumulative(theta, self.at), self.cumulative, rtol=1e-6, atol=0
        ):
            raise InputError(
                f"baseline={baseline.name} does not give the intensities of the model's "
                f"{self.family}. Give the baseline that it was fitted with."
            )
        return self.model_copy(update={"code": baseline})

    @property
    def times(self) -> None:
        """It has no knots."""

    def build(self) -> Baseline:
        """The family itself."""
        if not isinstance(self.code, Baseline):
            raise InputError(
                f"The model has a baseline of your own, {self.family}, and a saved model holds no "
                f"code. Give it again: load_model(path, baseline={self.family}()), or "
                "baseline=FILE.yaml on the command line."
            )
        return self.code
