"""Check that a method, generator or measure keeps its contract, before a long study finds out."""

import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import chdir
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from warnings import catch_warnings

import numpy as np
from threadpoolctl import threadpool_limits

from simstudy.arrays import Floats
from simstudy.errors import IdleSettingWarning, InputError
from simstudy.estimators.contract import MethodResult
from simstudy.measures.fits import (
    PROBABILITY_SLACK,
    ContractError,
    predicted_probability,
    predicted_states,
    selected_coefficients,
    with_arrays,
)
from simstudy.simulate.design import Design
from simstudy.simulate.generators.checks import checked_rules
from simstudy.study.cells import Cell
from simstudy.study.measure_spec import MeasureSpec
from simstudy.study.method_spec import idle_settings, warn_once
from simstudy.study.replicate import Replicate, prepared, shown

TOLERANCE = 1e-3

Findings = dict[str, bool]  # each rule, and whether it is kept


class Verdict(NamedTuple):
    """What was checked, and what was found. It is true if every rule is kept."""

    subject: str
    findings: Findings

    def __bool__(self) -> bool:
        return all(self.findings.values())

    def __str__(self) -> str:
        lines = (f"  {'ok    ' if kept else 'FAILED'} {r}" for r, kept in self.findings.items())
        return "\n".join([self.subject, *lines])


def verdicts(cells: Sequence[Cell], measures: Sequence[MeasureSpec] = ()) -> Iterator[Verdict]:
    """On each generator, method and measure. Code that cannot be loaded raises InputError first.

    If the only code of the user's is a generator or a measure, the methods are not judged.
    """
    own_measures = [spec for spec in measures if spec.plugin.digest]
    own_methods = any(cell.method.plugin.digest for cell in cells)
    with chdir(Path.cwd()):
        specs = (*(cell.method for cell in cells), *measures)
        warn_once(text for spec in specs for text in idle_settings(spec))
        for cell in cells:
            cell.build_baseline()
    for design_id, design in {cell.design_id: cell.design for cell in cells}.items():
        for measure in measures:
            measure.check_horizon(design)
        generator = _verdict(f"the data of {design.label}", partial(check_generator, design))
        if design.generator or not generator:
            yield generator
        for cell in (cell for cell in cells if generator and cell.design_id == design_id):
            fit = f"{cell.method.name} in {design.label}, {cell.baseline_name} baseline"
            if own_methods or not (own_measures or design.plugin):
                yield (method := _verdict(fit, partial(check_method, cell)))
                if not method:
                    continue
            for measure in own_measures:
                yield _verdict(f"{measure.name} of {fit}", partial(check_measure, cell, measure))


def check_generator(design: Design) -> Findings:
    """Whether each rule is kept, on trial cohorts. A broken one says how."""
    return {
        rule[0].lower() + rule[1:] + (f": {fault}" if fault else ""): not fault
        for rule, fault in checked_rules(design)
    }


def check_method(cell: Cell) -> Findings:
    """Whether each rule is kept, on the cell's first replicate.

    What the method raises is not caught, and a result of the wrong shape raises ContractError.
    """
    replicate, count = Replicate(cell.design, 1), len(cell.design.names)
    z, times = replicate.test.covariates, replicate.test.true.left
    with threadpool_limits(1):
        result = _fit(cell, replicate)
        first = selected_coefficients(result, count)
        predicted = _predicted(cell, result, z, times) if result.predict else None
        of_predictions = _check_predict(cell, result, z, times) | _check_states(cell, result, z)
        again = _fit(cell, replicate)
        second = selected_coefficients(again, count)
        repeats = predicted is None or np.array_equal(predicted, _predicted(cell, again, z, times))
    same = repeats and all(
        np.array_equal(first[name], second[name], equal_nan=True)
        for name in ("covariate", "estimate", "se")
    )
    ordered = first["lower"] is None or not np.any(first["lower"] > first["upper"])
    rules = {
        "converges": result.converged,
        "gives the same result twice (draw random numbers from sample.rng)": same,
        **of_predictions,
        "has no infinite estimate": not np.isinf(first["estimate"]).any(),
        "has no negative standard error": not np.any(first["se"] < 0),
        "has intervals with lower <= upper": ordered,
    }
    if target := cell.design.target_position:
        transition, column = target
        estimate = result.estimates.get(transition, np.full(count, np.nan))[column]
        rule = f"estimates the target, {cell.design.names[column]} on {transition}"
        rules[rule] = np.isfinite(estimate)
    return {rule: bool(kept) for rule, kept in rules.items()}


def _predicted(cell: Cell, result: MethodResult, covariates: Floats, times: Floats) -> Floats:
    with cell.method.active():
        return predicted_probability(result, covariates.copy(), times.copy()).copy()


def _check_predict(cell: Cell, result: MethodResult, z: Floats, times: Floats) -> dict[str, Any]:
    if result.predict is None:
        return {}
    predict, start = partial(_predicted, cell, result), cell.design.start
    predicted, earlier = predict(z, times), predict(z, (start + times) / 2)
    at_start, some = predict(z, np.full_like(times, start)), predict(z[::-3], times[::-3])
    return {
        f"predicts 0 at time {start:g}": np.all(at_start <= TOLERANCE),
        "predicts probabilities that do not fall with time": np.all(
            earlier <= predicted + TOLERANCE
        ),
        "predicts for a subject whoever else is asked for": np.allclose(
            some, predicted[::-3], atol=TOLERANCE
        ),
    }


def _check_states(cell: Cell, result: MethodResult, z: Floats) -> dict[str, Any]:
    if result.states is None:
        return {}
    middle = np.full(len(z), (cell.design.start + cell.design.end) / 2)
    with cell.method.active():
        states = predicted_states(result, z.copy(), middle)
    shares = [states[name] for name in ("p00", "p01", "p02") if name in states]
    total = np.sum(shares, axis=0)
    rule = "gives state probabilities that are not negative and add up to 1"
    adds_up = np.all((total if len(shares) < 3 else 1 + abs(total - 1)) <= 1 + PROBABILITY_SLACK)
    return {rule: adds_up and all(np.all(share >= -TOLERANCE) for share in shares)}


def check_measure(cell: Cell, measure: MeasureSpec) -> Findings:
    """Whether each rule is kept, on the cell's first fit. What the measure raises is not caught."""
    replicate = Replicate(cell.design, 1)
    with threadpool_limits(1):
        _, result = replicate.attempt(cell, prepared(cell))
        value, again = (replicate.score(measure, measure.build(), result) for _ in range(2))
    if isinstance(value, dict):
        same = repr(value) == repr(again)
        return {f"gives numbers: {shown(value)}": True, "gives the same numbers twice": same}
    text = "NaN, which is left out of the mean" if np.isnan(value) else shown(value)
    return {
        f"gives one number: {text}": True,
        "gives the same number twice": repr(value) == repr(again),
    }


def _fit(cell: Cell, replicate: Replicate) -> MethodResult:
    method = prepared(cell)
    sample = replicate.sample(cell, method)
    replicate.seed(f"method {cell.method.name}", cell.method)
    return with_arrays(method(sample), cell.design.names)


def _verdict(subject: str, check: Callable[[], Findings]) -> Verdict:
    try:
        # `chdir` puts back the working directory, should the code change it.
        with chdir(Path.cwd()), catch_warnings(action="ignore", category=IdleSettingWarning):
            return Verdict(subject, check())
    except (ContractError, InputError) as error:
        return Verdict(subject, {str(error): False})
    except (Exception, SystemExit):  # the author needs the line of their own code
        return Verdict(subject, {f"runs without an error\n{traceback.format_exc()}": False})
