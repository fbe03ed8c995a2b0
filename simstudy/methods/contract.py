"""What a method receives and returns, and the checks of what it returned.

A method is any callable `method(sample: TrainingSample) -> MethodResult`. It sees the true times
only if its attribute `needs_true_times` is true, and the true effects only if
`needs_true_effects` is.

A result may hold arrays, Series, dicts or lists of names. `with_arrays` brings it into one form,
which the other checks take.
"""

import re
import warnings
from collections.abc import Callable, Mapping, Sequence, Set
from copy import copy
from dataclasses import KW_ONLY, dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from simstudy.arrays import Bools, Floats
from simstudy.cohort.outcome import TRANSITIONS, Outcome
from simstudy.model.baselines import Baseline
from simstudy.model.freedom import Z95

STATES = ("p00", "p01", "p02", "time_healthy", "time_ill")  # the keys of `MethodResult.states`


class _LazyTable:
    """A field that takes a table, or a function that makes it when the field is first read."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, instance: Any, owner: type) -> pd.DataFrame | None:
        if instance is None:
            return None  # the field's default
        fields = vars(instance)
        if callable(fields.get(self.name)):
            fields[self.name] = fields[self.name]()
        return fields.get(self.name)

    def __set__(self, instance: Any, table: pd.DataFrame | Callable[[], Any] | None) -> None:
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
        estimands: By name, the settings of each estimand that the study asks for, such as
            `{"risk_difference": {"horizon": 10, "levels": [0, 1], ...}}`.
        true_terms: If some effects are curved and the method has `needs_true_effects`, each
            transition's terms with their effects.
        auto_knots: Whether the study has `baseline.knots=auto`. `baseline` then has three knots.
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
    estimands: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    true_terms: Mapping[str, Mapping[str, float]] | None = None
    auto_knots: bool = False

    def __getstate__(self) -> dict[str, Any]:
        """A copy holds the visits themselves: the function that makes them cannot be pickled."""
        return vars(self) | {"visits": self.visits}


@dataclass(frozen=True, eq=False)
class MethodResult:
    """What a method found: any of a selection, estimates, predictions and estimands.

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
        converged: False marks the fit as not converged, which the measures take as failed.
        message: The reason for that.
        mix: The share of L1 that the method chose.
        lambdas: The lambda that it chose for each transition.
        states: `states(covariates, times)` gives, for each subject at that subject's time, the
            probabilities of being healthy (`p00`), ill (`p01`) and dead (`p02`), and the expected
            `time_healthy` and `time_ill` until then.
        estimands: By the name of each estimand that it answers, `(estimate, se)`, or
            `(estimate, se, lower, upper)` if the 95% interval is not the estimate plus or minus
            1.96 SE. NaN stands for what it cannot give.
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
    estimands: Mapping[str, float | Sequence[float]] = field(default_factory=dict)


Method = Callable[[TrainingSample], MethodResult]


PROBABILITY_SLACK = 0.01  # a method's own quadrature may overshoot a little
PENALTY = ("mix", "lambda_01", "lambda_02", "lambda_12")
ARRAY_FIELDS = ("selected", "estimates", "standard_errors", "lower", "upper")
ESTIMATES = ("estimate", "se", "lower", "upper")  # of a coefficient, and of an estimand


class ContractError(Exception):
    """A method returned something other than what simstudy.methods.contract describes."""


def with_arrays(
    result: MethodResult, names: Sequence[str], target: tuple[str, int] | None = None
) -> MethodResult:
    """The result with an array in the order of `names` for each transition, and a selection.

    Whatever else the method has attached for its user's measures is kept.
    """
    if not isinstance(result, MethodResult):
        raise ContractError(f"the method returned {type(result).__name__}, not a MethodResult")
    for name in ("predict", "states"):
        if not (getattr(result, name) is None or callable(getattr(result, name))):
            raise ContractError(f"{name} should be a function of covariates and times, or None")
    arrays = {field: _ordered(result, field, names) for field in ARRAY_FIELDS}
    answers = _answers(result.estimands)
    if not (
        arrays["selected"] or arrays["estimates"] or result.predict or result.states or answers
    ):
        raise ContractError(
            "the result is empty: it needs selected, estimates, predict or estimands"
        )
    if not all(np.isin(mask, (0, 1)).all() for mask in arrays["selected"].values()):
        raise ContractError("selected should hold True or False for each covariate")
    masks = {name: mask == 1 for name, mask in arrays["selected"].items()}
    changed = copy(result)
    vars(changed).update(arrays, selected=masks or _estimated(arrays, target), estimands=answers)
    return changed


def _answers(estimands: Any) -> dict[str, tuple[float, ...]]:
    """Each answer as its estimate, standard error and limits. The last three may be NaN."""
    if not isinstance(estimands, Mapping):
        raise ContractError('estimands should be a dict, as in {"risk_difference": (estimate, se)}')
    answers: dict[str, tuple[float, ...]] = {}
    for name, answer in estimands.items():
        parts = ESTIMATES[: len(answer)] if isinstance(answer, Mapping | pd.Series) else ()
        try:  # labelled numbers are read by their labels
            numbers = np.ravel(np.array([answer[p] for p in parts] or answer, float)).tolist()
        except (TypeError, ValueError, KeyError):
            numbers = []
        if len(numbers) not in (1, 2, 4):
            raise ContractError(f"estimands['{name}'] should be (estimate, se[, lower, upper])")
        estimate, se, *limits = [*numbers, np.nan][: max(len(numbers), 2)]
        lower, upper = limits or (estimate - Z95 * se, estimate + Z95 * se)
        if np.isinf(estimate) or se < 0 or lower > upper:
            raise ContractError(
                f"estimands['{name}'] has an infinite estimate, a negative SE or lower > upper"
            )
        answers[str(name)] = estimate, se, lower, upper
    return answers


def _mapping(result: MethodResult, field: str) -> Mapping[str, Any]:
    mapping = getattr(result, field)
    if isinstance(mapping, pd.DataFrame):  # a column for each transition
        mapping = dict(mapping.items())
    if not isinstance(mapping, Mapping) or not set(mapping) <= set(TRANSITIONS):
        raise ContractError(f"{field} should be a dict with keys among {', '.join(TRANSITIONS)}")
    return mapping


def _ordered(result: MethodResult, field: str, names: Sequence[str]) -> dict[str, Floats]:
    arrays, is_selection = {}, field == "selected"
    for transition, values in _mapping(result, field).items():
        if is_selection and (listed := listed_names(values)) is not None:
            values = listed
        try:
            arrays[transition] = in_column_order(values, names, 0.0 if is_selection else np.nan)
        except (TypeError, ValueError) as error:
            raise ContractError(f"{field}['{transition}']: {error}") from None
        if arrays[transition].shape != (len(names),):
            raise ContractError(
                f"{field}['{transition}'] has shape {arrays[transition].shape}, not one value for "
                f"each of the {len(names)} covariates"
            )
    return arrays


def _estimated(arrays: Mapping[str, Any], target: tuple[str, int] | None) -> dict[str, Bools]:
    """The covariates that have an estimate. A bare 0 was left out, unless it is the `target`'s."""
    errors, lower, upper, masks = arrays["standard_errors"], arrays["lower"], arrays["upper"], {}
    for name, estimates in arrays["estimates"].items():
        is_uncertain = (errors.get(name, 0) > 0) | (lower.get(name, 0) < upper.get(name, 0))
        masks[name] = ~np.isnan(estimates) & ((estimates != 0) | is_uncertain)
        if target and target[0] == name:
            masks[name][target[1]] = ~np.isnan(estimates[target[1]])
    return masks


def predicted_states(result: MethodResult, covariates: Floats, times: Floats) -> dict[str, Floats]:
    """The method's `states` for each row of `covariates`, at that row's time."""
    assert result.states is not None
    returned = result.states(covariates, times)
    if not isinstance(returned, Mapping | pd.DataFrame) or not set(STATES) & set(returned):
        raise ContractError(f"states should give a dict with keys among {', '.join(STATES)}")
    states = {str(name): np.array(returned[name], float) for name in returned}
    for name, values in states.items():
        if values.shape != times.shape:
            raise ContractError(f"states gave {name} of shape {values.shape}, not {times.shape}")
    return states


def predicted_probability(result: MethodResult, covariates: Floats, times: Floats) -> Floats:
    """The method's F01 for each row of `covariates`, at that row's time."""
    if result.predict is None:
        raise ContractError("the method gave no predict")
    predicted = np.asarray(result.predict(covariates, times), dtype=float)
    if predicted.shape != times.shape:
        raise ContractError(f"predict gave shape {predicted.shape} for {len(times)} subjects")
    if wrong := np.count_nonzero(~(np.abs(predicted - 0.5) <= 0.5 + PROBABILITY_SLACK)):
        raise ContractError(f"predict gave {wrong} values that are NaN or not between 0 and 1")
    return predicted


def selected_coefficients(result: MethodResult, count: int) -> dict[str, Any]:
    """Parallel arrays with a value for each selected covariate, and the `modelled` transitions.

    `count` is the number of covariates. `lower` and `upper` are None for the Wald interval.
    """
    masks = result.selected
    chosen = {name: np.flatnonzero(masks[name]) for name in TRANSITIONS if name in masks}

    def gather(field: str, default: Floats | float = np.nan) -> Floats:
        arrays = getattr(result, field)
        if extra := arrays.keys() - chosen.keys():
            raise ContractError(f"{field} has {min(extra)}, which selected leaves out")
        values = [arrays.get(name, np.full(count, np.nan))[rows] for name, rows in chosen.items()]
        is_given = [name in arrays for name, rows in chosen.items() for _ in rows]
        return np.where(is_given, np.concatenate([[], *values]), default)

    estimate, se = gather("estimates"), gather("standard_errors")
    with np.errstate(invalid="ignore", over="ignore"):
        wald = estimate - Z95 * se, estimate + Z95 * se
        bounds = gather("lower", wald[0]), gather("upper", wald[1])
        is_wald = np.allclose(bounds, wald, rtol=1e-6, atol=1e-9, equal_nan=True)
        return {
            "modelled": list(chosen),
            "transition": [name for name, rows in chosen.items() for _ in rows],
            "covariate": np.concatenate([[], *chosen.values()]).astype(np.int32) + 1,
            "estimate": estimate.astype(np.float32),
            "se": se.astype(np.float32),
            "lower": None if is_wald else bounds[0].astype(np.float32),
            "upper": None if is_wald else bounds[1].astype(np.float32),
        }


def refuse_impossible(coefficients: Mapping[str, Any]) -> None:
    """Values of `selected_coefficients` that would spoil a mean or an interval. NaN is "none"."""
    faults = {
        "an infinite estimate": np.isinf(coefficients["estimate"]),
        "a negative standard error": coefficients["se"] < 0,
    }
    if coefficients["lower"] is not None:
        faults["an interval with lower > upper"] = coefficients["lower"] > coefficients["upper"]
    for fault, is_faulty in faults.items():
        for place in np.flatnonzero(is_faulty)[:1]:
            where = f"{coefficients['covariate'][place]} on {coefficients['transition'][place]}"
            raise ContractError(f"{fault}, for covariate {where}")


def chosen_penalty(result: MethodResult) -> dict[str, float | None]:
    """The mix and each transition's lambda; None for what the method does not report."""
    lambdas = _mapping(result, "lambdas")
    values = result.mix, *(lambdas.get(name) for name in TRANSITIONS)
    if not all(value is None or isinstance(value, Real) for value in values):
        raise ContractError("mix and each of lambdas should be one number")
    return {name: None if x is None else float(x) for name, x in zip(PENALTY, values, strict=True)}


def in_column_order(values: Any, names: Sequence[str], missing: float) -> Floats:
    """One value a covariate. A Series or dict is read by label, with `missing` for those it lacks.

    Raises ValueError if the labels do not say which covariate is meant.
    """
    if not isinstance(values, pd.Series | Mapping):
        return np.asarray(values, float)
    labels, numbers = list(values.keys()), [value for _, value in values.items()]
    ordered = np.full(len(names), missing)
    ordered[_columns(labels, names)] = np.asarray(numbers, float)
    return ordered


def listed_names(values: Any) -> dict[Any, bool] | None:
    """A selection that lists covariates by name, as a mapping; None if it is of another form."""
    if isinstance(values, str):
        return {values: True}
    is_array = isinstance(values, np.ndarray) and values.ndim == 1 and values.dtype.kind in "OU"
    is_listing = is_array or isinstance(values, list | tuple | Set | pd.Index | pd.Series)
    if is_listing and all(isinstance(value, str) for value in values):
        return dict.fromkeys(values, True)
    return None


def _columns(labels: list[Any], names: Sequence[str]) -> list[int]:
    count, column_of = len(names), {name: j for j, name in enumerate(names)}
    if len(set(labels)) < len(labels):
        twice = next(label for label in labels if labels.count(label) > 1)
        if len(set(labels)) > 1 or len(labels) != count or twice in column_of:
            raise ValueError(f"has the label {twice!r} twice")
    if all(label in column_of for label in labels):
        return [column_of[label] for label in labels]
    if (numbered := _numbered(labels, count)) is not None:
        return numbered
    unknown = next(label for label in labels if label not in column_of)
    in_place = all(column_of.get(label, j) == j for j, label in enumerate(labels))
    if len(labels) != count or not in_place or unknown == "(Intercept)":
        shown = ", ".join([*names[:3], "..."] if count > 3 else names)
        raise ValueError(f"has the label {unknown!r}, which is no covariate's name ({shown})")
    warnings.warn(
        f"{unknown!r} is no covariate's name, so values are read in the order of the columns",
        stacklevel=2,
    )
    return list(range(count))


def _numbered(labels: list[Any], count: int) -> list[int] | None:
    """The columns of labels such as 0, 1, 2 or V1, V2, V3, if it is clear where they begin."""
    matches = [re.fullmatch(r"(.*?)([0-9]+)", str(label)) for label in labels]
    parts = [(match[1], int(match[2])) for match in matches if match]
    if len(parts) < len(labels) or len({prefix for prefix, _ in parts}) != 1:
        return None
    numbers = [number for _, number in parts]
    for first in (0, 1):
        if sorted(numbers) == list(range(first, first + count)):
            return [number - first for number in numbers]
    # Some of the columns of `pd.DataFrame(sample.covariates)`.
    are_positions = all(isinstance(label, int | np.integer) for label in labels)
    return numbers if are_positions and not parts[0][0] and max(numbers) < count else None
