"""A formula's functions that learn from the data. What each learns is a list of numbers."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field, field_validator

from simstudy.arrays import Floats
from simstudy.errors import InputError
from simstudy.settings import Settings, checked

MAX_DF = 30
_Knots = Annotated[
    list[float], BeforeValidator(lambda v: v if isinstance(v, list) else [v]), Field(max_length=30)
]


class TransformOptions(Settings):
    """The options of any transform, under formulaic's names."""

    df: Annotated[int, Field(ge=1, le=MAX_DF)] | None = None
    degree: Annotated[int, Field(ge=1, le=10)] | None = None
    knots: _Knots | None = None
    lower_bound: float | None = None
    upper_bound: float | None = None
    constraints: Literal["center"] | None = None
    raw: bool = False
    center: bool | float = True
    scale: bool | Annotated[float, Field(gt=0)] = True

    @field_validator("*", mode="before")
    @classmethod
    def _true_is_not_one(cls, value: Any, info: Any) -> Any:
        if isinstance(value, bool) and info.field_name not in ("raw", "center", "scale"):
            raise ValueError("cannot be true or false")
        return value


def read_options(given: dict[str, Any], function: str) -> TransformOptions:
    """The options as typed, which may have R's names."""
    given = dict(given)
    if given.pop("intercept", False):
        raise InputError(f"{function}(): the baseline is the intercept, so leave that option out.")
    if (bounds := given.pop("Boundary.knots", None)) is not None:
        bounds = checked(tuple[float, float], bounds, f"{function}().Boundary.knots")
        given |= {"lower_bound": min(bounds), "upper_bound": max(bounds)}
    return checked(TransformOptions, given, f"{function}()")


@dataclass(frozen=True)
class Transform:
    """`learn(x, options)` gives the state, `apply(x, state, options)` the values, and
    `width(state, options)` their number of columns, or 0 if the state cannot have been learned."""

    learn: Callable[[Floats, TransformOptions], list[float]]
    apply: Callable[[Floats, list[float], TransformOptions], Floats]
    width: Callable[[list[float], TransformOptions], int]
    options: tuple[str, ...] = ()  # the first may be given without its name
    basis: bool = False  # it gives several columns


def _formulaic(name: str) -> Any:
    return import_module("formulaic.transforms").TRANSFORMS[name]  # slow to import


def _knots(x: Floats, options: TransformOptions, inner: int | None) -> list[float]:
    """Both bounds, and between them the user's knots or `inner` quantiles of x."""
    if options.df is not None and options.knots is not None:
        raise InputError("A spline takes df or knots, not both.")
    if options.knots is None and (inner is None or inner < 0):
        raise InputError("A spline needs knots, or a df that is at least its degree.")
    low = x.min() if options.lower_bound is None else options.lower_bound
    high = x.max() if options.upper_bound is None else options.upper_bound
    inside = x[(low <= x) & (x <= high)]
    shares = np.linspace(0, 1, (inner or 0) + 2)[1:-1]
    placed = np.quantile(inside if len(inside) else x, shares)
    knots = [float(knot) for knot in (low, *sorted(options.knots or placed), high)]
    if np.any(np.diff(knots) <= 0):
        shown = ", ".join(f"{knot:g}" for knot in knots)
        raise InputError(
            f"A spline's knots must increase from the least value to the greatest, but are "
            f"{shown}. Lower df, or give knots inside that range."
        )
    return knots


def _learn_bs(x: Floats, options: TransformOptions) -> list[float]:
    return _knots(x, options, 0 if options.df is None else options.df - (options.degree or 3))


def _bs(x: Floats, knots: list[float], options: TransformOptions) -> Floats:
    bounds = {"lower_bound": knots[0], "upper_bound": knots[-1], "extrapolation": "extend"}
    basis = _formulaic("bs")(x, knots=knots[1:-1], degree=options.degree or 3, **bounds)
    return np.column_stack(list(basis.values()))


def _learn_ns(x: Floats, options: TransformOptions) -> list[float]:
    return _knots(x, options, (options.df or 1) - 1)


def _learn_cr(x: Floats, options: TransformOptions) -> list[float]:
    """As in formulaic, the quantiles are of the distinct values, and df counts the constant."""
    return _knots(np.unique(x), options, options.df and options.df - 2 + bool(options.constraints))


def _natural(x: Floats, knots: list[float], _: TransformOptions) -> Floats:
    """Each column is 1 at its own knot and 0 at the others. The baseline stands for the first."""
    if len(knots) == 2:
        return (x[:, None] - knots[0]) / (knots[1] - knots[0])
    basis = _formulaic("cr")(x, knots=knots[1:-1], lower_bound=knots[0], upper_bound=knots[-1])
    return np.column_stack(list(basis.values())[1:])


def _learn_poly(x: Floats, options: TransformOptions) -> list[float]:
    """The recurrence of the orthogonal polynomials: `degree` centres, then the squared norms."""
    degree, state = options.degree or 1, dict[str, dict]()
    if len(np.unique(x)) <= degree:
        raise InputError(f"A polynomial of degree {degree} needs more different values.")
    _formulaic("poly")(x, degree, _state=state)
    return [float(state[key][k]) for key in ("alpha", "norms2") for k in sorted(state[key])]


def _poly(x: Floats, state: list[float], options: TransformOptions) -> Floats:
    degree = options.degree or 1
    learned = {"alpha": state[:degree], "norms2": state[degree:]}
    return np.asarray(_formulaic("poly")(x, degree, raw=options.raw, _state=learned))


def _learn_center(x: Floats, options: TransformOptions) -> list[float]:
    return [float(x.mean() if options.center is True else options.center), 1.0]


def _learn_scale(x: Floats, options: TransformOptions) -> list[float]:
    """As in R, the spread is taken about the centre that is used, which need not be the mean."""
    center, _ = _learn_center(x, options)
    spread = np.sqrt(np.sum((x - center) ** 2) / (len(x) - 1))
    return [center, float(spread if options.scale is True else options.scale or 1)]


def _standardize(x: Floats, state: list[float], _: TransformOptions) -> Floats:
    return (x - state[0]) / state[1]


def _pair(state: list[float], _: TransformOptions) -> int:
    return int(len(state) == 2)


def _poly_width(state: list[float], options: TransformOptions) -> int:
    degree = options.degree or 1
    return degree * (len(state) == 2 * degree + 1)


def _spans(knots: list[float], _: TransformOptions) -> int:
    return max(len(knots) - 1, 0) * bool(np.all(np.diff(knots) > 0))


def _bs_width(knots: list[float], options: TransformOptions) -> int:
    return (spans := _spans(knots, options)) and spans + (options.degree or 3) - 1


_SPLINE = ("df", "knots", "Boundary.knots", "lower_bound", "upper_bound", "intercept")
TRANSFORMS = {
    "center": Transform(_learn_center, _standardize, _pair, ("center",)),
    "scale": Transform(_learn_scale, _standardize, _pair, ("center", "scale")),
    "poly": Transform(_learn_poly, _poly, _poly_width, ("degree", "raw"), basis=True),
    "bs": Transform(_learn_bs, _bs, _bs_width, (*_SPLINE, "degree"), basis=True),
    "ns": Transform(_learn_ns, _natural, _spans, _SPLINE, basis=True),
    "cr": Transform(_learn_cr, _natural, _spans, (*_SPLINE, "constraints"), basis=True),
}
