"""A baseline as settings and saved models state it."""

from copy import copy
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, field_validator, model_validator

from simstudy.arrays import Floats
from simstudy.errors import InputError
from simstudy.model.baselines import Baseline, Gompertz, MSpline, Piecewise, Spline, Weibull
from simstudy.settings import Settings, Words

USUAL_KNOTS = 3  # the paper's: both ends and the middle
MOST_KNOTS = 30
FAMILIES = {"weibull": Weibull, "gompertz": Gompertz, "mspline": MSpline, "piecewise": Piecewise}
_NAMES = (("mspline", "M-spline"), ("weibull", "Weibull"), ("gompertz", "Gompertz"))


class BaselineSpec(Settings):
    """A family of baseline intensities. `placed` turns a number of knots into their times."""

    name: Annotated[
        Literal["mspline", "weibull", "piecewise", "gompertz"],
        Words("Fitted baseline", "{} baseline", _NAMES),
    ] = "mspline"
    """The baseline that is fitted: `mspline`, `weibull`, `gompertz`, `piecewise`, or
    [your own](extending.md#a-baseline)."""
    knots: Annotated[
        tuple[NonNegativeFloat, ...] | int | Literal["auto"] | None,
        Words("Knots of the baseline", "knots {}"),
    ] = None
    """Their number, from 2 to 30, or a list with both ends. By default a study has them at the
    start, the middle and the end of follow-up. With `auto`, its built-in methods add knots
    [as `fit` does](cohort-reference.md#the-default-knots)."""
    placement: Literal["equidistant", "quantile"] = "equidistant"
    """In `fit`, `quantile` puts a number of knots at quantiles of the events."""
    reference: PositiveFloat | None = None
    """In a saved model, the time by which a Weibull or Gompertz baseline is parameterized."""

    @field_validator("knots", mode="wrap")
    @classmethod
    def _number_or_times(cls, value: Any, read: Any) -> Any:
        wanted = (
            f"must be a whole number from 2 to {MOST_KNOTS}, a list of times from 0 on, or auto"
        )
        try:
            knots = read(value)
        except ValueError:
            raise ValueError(wanted) from None
        if isinstance(knots, int) and not 2 <= knots <= MOST_KNOTS:
            raise ValueError(wanted)
        if isinstance(knots, tuple) and (len(knots) < 2 or any(a >= b for a, b in pairwise(knots))):
            raise ValueError("must be two or more increasing times")
        return knots

    @model_validator(mode="after")
    def _suits_the_family(self) -> Self:
        if not self.has_knots and (self.knots is not None or self.placement != "equidistant"):
            raise ValueError(
                f"{self.name} has no knots. Knots do not apply to it, nor does placement"
            )
        if self.has_knots and self.reference is not None:
            raise ValueError(f"{self.name} has no reference time")
        if isinstance(self.knots, tuple) and self.placement != "equidistant":
            raise ValueError("placement needs a number of knots, not a list of them")
        return self

    @classmethod
    def of(cls, baseline: Baseline) -> Self:
        """The settings that `build` this baseline, which must be of a built-in family."""
        name: Any = next(name for name, family in FAMILIES.items() if type(baseline) is family)
        setting = "knots" if isinstance(baseline, Spline) else "reference"
        return cls(name=name, **{setting: vars(baseline)[setting]})

    @property
    def has_knots(self) -> bool:
        """Whether the family is a spline."""
        return issubclass(FAMILIES[self.name], Spline)

    @property
    def times(self) -> tuple[float, ...] | None:
        """The knots, if they are given as times."""
        return self.knots if isinstance(self.knots, tuple) else None

    def placed(self, first: float, last: float, events: Floats | None = None) -> Self:
        """With a number of knots laid from `first` to `last`; quantiles are those of `events`."""
        if not self.has_knots or isinstance(self.knots, tuple):
            return self
        knots = np.linspace(first, last, self.knots if isinstance(self.knots, int) else USUAL_KNOTS)
        if self.placement == "quantile":
            if events is None or not len(events):
                raise InputError("baseline.placement=quantile needs events: list the knots.")
            knots[1:-1] = np.quantile(events, np.linspace(0, 1, len(knots))[1:-1])
            if np.diff(knots).min() <= 0:
                raise InputError(
                    f"Too many event times are tied to place {len(knots)} knots at quantiles."
                )
        return type(self)(name=self.name, knots=tuple(knots.tolist()))

    def build(self) -> Baseline:
        """The family itself. Its knots must have been `placed`."""
        if self.has_knots and self.times is None:
            raise InputError(f"The {self.name} baseline needs the times of its knots.")
        return FAMILIES[self.name](self.times or self.reference or 1.0)


class CustomBaseline(Settings):
    """A user's baseline in a saved model, which holds no code.

    It keeps the `family`'s name, its numeric `settings`, and the fitted `cumulative` intensity at a
    few times, `at`. These tell whether the `code` that is given later is the one that was fitted.
    """

    name: Literal["custom"] = "custom"
    family: str
    settings: dict[str, float]
    at: list[float]
    cumulative: list[float]
    code: Any = Field(default=None, exclude=True)

    @classmethod
    def of(cls, baseline: Baseline, theta: Floats, at: Floats) -> Self:
        """The description of a baseline that was fitted with the parameters `theta`."""
        numbers = {
            k: v for k, v in vars(baseline).items() if isinstance(v, float) and np.isfinite(v)
        }
        fitted = baseline.cumulative(theta, at).tolist()
        return cls(
            family=baseline.name, settings=numbers, at=at.tolist(), cumulative=fitted, code=baseline
        )

    def with_code(self, baseline: Baseline, theta: list[float]) -> Self:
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
        """None, as a user's baseline has no knots."""

    def build(self) -> Baseline:
        """The family itself."""
        if not isinstance(self.code, Baseline):
            raise InputError(
                f"The model has a baseline of your own, {self.family}, and a saved model holds no "
                f"code. Give it again: load_model(path, baseline={self.family}()), or "
                "baseline=FILE.yaml on the command line."
            )
        return self.code
