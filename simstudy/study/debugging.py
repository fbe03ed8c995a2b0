"""Trying out a plug-in: checking its contract, and running one stored fit again."""

import inspect
import json
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import chdir
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from simstudy.arrays import Floats
from simstudy.errors import InputError
from simstudy.methods.contract import (
    ESTIMATES,
    PROBABILITY_SLACK,
    ContractError,
    MethodResult,
    selected_coefficients,
)
from simstudy.model.baseline_spec import BaselineSpec
from simstudy.model.freedom import Z95
from simstudy.plugins.spec import IN_MEMORY, ObjectSpec, PluginSpec, is_description
from simstudy.settings import checked
from simstudy.simulate.design import Design, restore_design
from simstudy.simulate.generator import checked_rules
from simstudy.simulate.region import Sampled, point_text, values_at
from simstudy.study.cells import Cell, MeasureSpec, MethodSpec
from simstudy.study.estimands import Estimand
from simstudy.study.manifest import read_manifest, stored_estimands
from simstudy.study.replicate import Replicate, Row, prepared, shown
from simstudy.study.results import load_results
from simstudy.writing import write_sample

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
    """A verdict on each generator, method and measure. Code that cannot be loaded raises first.

    Built-in methods are not judged when the user has brought a generator or a measure instead.
    """
    cells = [cell.at(cell.design.at({}), {}) for cell in cells]  # of a region, its typical point
    users_measures = [spec for spec in measures if spec.plugin.digest]
    has_users_method = any(cell.method.plugin.digest for cell in cells)
    with chdir(Path.cwd()):
        for spec in (*(cell.method for cell in cells), *measures):
            spec.build()
        for cell in cells:
            cell.build_baseline()
    for design_id, design in {cell.design_id: cell.design for cell in cells}.items():
        for measure in measures:
            measure.check_horizon(design)
        generator = _verdict(f"the data of {design.label}", partial(check_generator, design))
        if design.generator or not generator:
            yield generator
        of_design = [cell for cell in cells if generator and cell.design_id == design_id]
        for estimand in (e for cell in of_design[:1] for e in cell.estimands):
            if estimand.stated_truth is None:
                subject = f"{estimand.name} in {design.label}"
                yield _verdict(subject, partial(check_estimand, estimand))
        for cell in of_design:
            fit = f"{cell.method.name} in {design.label}, {cell.baseline_name} baseline"
            if has_users_method or not (
                users_measures or design.plugin or any(e.spec.source for e in cell.estimands)
            ):
                yield (method := _verdict(fit, partial(check_method, cell)))
                if not method:
                    continue
            for measure in users_measures:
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
        result, _ = replicate.call(cell, prepared(cell))
        first = selected_coefficients(result, count)
        predicted = result.predict(z, times) if result.predict else None
        of_predictions = _check_predict(cell, result, z, times) | _check_states(cell, result, z)
        again, _ = replicate.call(cell, prepared(cell))
        second = selected_coefficients(again, count)
        repeated = again.predict(z, times) if again.predict else None
    same = np.array_equal(np.asarray(predicted), np.asarray(repeated)) and all(
        np.array_equal(first[name], second[name], equal_nan=True)
        for name in ("covariate", "estimate", "se")
    )
    same = same and repr(result.estimands) == repr(again.estimands)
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
        # One estimand is enough, as a study may have others for other methods.
        rule = f"estimates the target, {cell.design.names[target[1]]}, in one of its estimands"
        rules[rule] = any(np.isfinite(_estimate(result, e)) for e in cell.estimands)
    return {rule: bool(kept) for rule, kept in rules.items()}


def _estimate(result: MethodResult, estimand: Estimand) -> float:
    if estimand.name in result.estimands:
        return np.ravel(result.estimands[estimand.name])[0]
    estimates = result.estimates.get(estimand.transition or "")
    return np.nan if estimates is None else estimates[estimand.column]


def check_estimand(estimand: Estimand) -> Findings:
    """Whether each rule is kept, on one large sample. What its code raises is an InputError."""
    value, again = estimand.true_values([0, 0])
    return {f"gives one number: {value:.4g}": True, "gives the same number twice": value == again}


def _check_predict(cell: Cell, result: MethodResult, z: Floats, times: Floats) -> dict[str, Any]:
    if result.predict is None:
        return {}
    predict, start = result.predict, cell.design.start
    predicted = predict(z, times)
    rises = np.all(predict(z, (start + times) / 2) <= predicted + TOLERANCE)
    begins_at_0 = np.all(predict(z, np.full_like(times, start)) <= TOLERANCE)
    is_separate = np.allclose(predict(z[::-3], times[::-3]), predicted[::-3], atol=TOLERANCE)
    return {
        f"predicts 0 at time {start:g}": begins_at_0,
        "predicts probabilities that do not fall with time": rises,
        "predicts for a subject whoever else is asked for": is_separate,
    }


def _check_states(cell: Cell, result: MethodResult, z: Floats) -> dict[str, Any]:
    if result.states is None:
        return {}
    middle = np.full(len(z), (cell.design.start + cell.design.end) / 2)
    states = result.states(z, middle)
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
    same = repr(value) == repr(again)
    if isinstance(value, dict):
        return {f"gives numbers: {shown(value)}": True, "gives the same numbers twice": same}
    text = "NaN, which is left out of the mean" if np.isnan(value) else shown(value)
    return {f"gives one number: {text}": True, "gives the same number twice": same}


def _verdict(subject: str, check: Callable[[], Findings]) -> Verdict:
    try:
        with chdir(Path.cwd()):  # the code may change the working directory
            return Verdict(subject, check())
    except (ContractError, InputError) as error:
        return Verdict(subject, {str(error): False})
    except (Exception, SystemExit):  # the author needs the line of their own code
        return Verdict(subject, {f"runs without an error\n{traceback.format_exc()}": False})


Spec = TypeVar("Spec", bound=PluginSpec)


@dataclass(frozen=True)
class Replayer:
    """Runs a stored fit again, with its plug-ins' code as it is on disk.

    Attributes:
        output: The study's folder.
        folder: Where the plug-ins' files are, if they have moved.
        code: The plug-ins that a notebook or script defined, by name.
    """

    output: Path
    folder: Path | None = None
    code: Mapping[str, Any] = field(default_factory=dict)

    def run(self, asked: Mapping[str, Any], sample: Path | None = None) -> MethodResult | None:
        """Fit again, saying what is done, and compute the measures that failed in the study.

        `asked` narrows down the fit by cell, scenario, method or replicate. With nothing asked
        and no fit at fault, the result is None. What a user's code raises is not caught, so the
        training sample is written to the file `sample` first.
        """
        fit, failed_measures = self._find(asked)
        if fit is None and sample:
            raise InputError("no fit went wrong, so sample needs one by its replicate or its cell")
        if fit is None:
            print(f"No fit in {self.output} failed or stopped short of convergence.")
            return None
        cell, number = self.cell(fit["cell"]), int(fit["replicate"])
        print(f"{fit['method']} in {fit['scenario']}, replicate {number}, cell {fit['cell']}")
        if cell.id != fit["cell"]:
            print("Its code has changed since that run; this is the code as it is now.")
        if values := values_at(cell.design.region + cell.region, cell.design.seed, number):
            print(f"At {point_text(values)}")
        print(f"Stored: {fit['status']} {fit['message']}".rstrip(), flush=True)
        if fit["warnings"]:
            print(f"        {fit['warnings']}", flush=True)
        with threadpool_limits(1):
            replicate = Replicate(cell.design, number)
            cell = replicate.placed(cell)
            if sample:
                write_sample(replicate.train.to_frame(), sample, "sample")
                print(f"Wrote {sample}: its {cell.design.n_train:,} simulated training subjects.")
            row, result = replicate.attempt(cell, prepared(cell))
            print(f"Now:    {row['status']} {row['message']}".rstrip())
            msep = f"MSEP {row['msep']:.3g}, " if result.predict else ""
            print(f"{msep}{len(row['covariate'])} coefficients selected")
            for table in filter(len, (_coefficients(row, cell.design), _answers(result))):
                print(table.to_string(index=False, na_rep="", float_format="{:.4g}".format))
            for described in failed_measures:
                measure = self._spec(MeasureSpec, described)
                print(measure.name, shown(replicate.score(measure, measure.build(), result)))
        return result

    def cell(self, cell_id: str) -> Cell:
        """A stored cell. If its code was edited since the run, its id is not `cell_id`."""
        manifest = read_manifest(self.output)
        if cell_id not in manifest["cells"]:
            raise InputError(f"cell={cell_id} is not in output={self.output}")
        entry = manifest["cells"][cell_id]
        record = manifest["designs"][entry["design"]]
        design = restore_design(record, self.output, self.folder, self.code)
        method, folders = entry["method"], entry.get("folders", {})
        objects = {
            key: self._object(f"method.{method['name']}.{key}", value, folders[f"method.{key}"])
            for key, value in method["settings"].items()
            if is_description(value)
        }
        spec = self._spec(MethodSpec, method | {"settings": method["settings"] | objects})
        asked = stored_estimands(manifest, entry["design"])
        region = tuple(Sampled(**setting) for setting in entry.get("region", ()))
        if code := entry["baseline"].get("code"):
            own = self._object("baseline", code, folders["baseline"])
            return Cell(design, own, spec, asked, region)
        return Cell(design, checked(BaselineSpec, entry["baseline"]), spec, asked, region)

    def _object(self, setting: str, description: dict[str, Any], folder: str | None) -> ObjectSpec:
        module, _, name = description["_target_"].rpartition(".")
        place = self.folder or (self.output / folder if folder else None)
        if name in self.code:
            code = self.code[name]
            values = description | {"_target_": code} if inspect.isclass(code) else code
            return ObjectSpec.from_settings(setting, values, place)
        if module == IN_MEMORY:
            raise InputError(
                f"{setting} was a {name} of a notebook or script, and a store holds no code. "
                f"There, give that object to simstudy.replay({str(self.output)!r}, code=...)"
            )
        return ObjectSpec.from_settings(setting, description, place)

    def _find(self, asked: Mapping[str, Any]) -> tuple[pd.Series | None, list[dict[str, Any]]]:
        """The first matching fit that is at fault, and the records of its failed measures."""
        results = load_results(self.output, everything="cell" in asked)
        fits = results.fits.merge(results.cells[["cell", "scenario", "method"]])
        for key, value in asked.items():
            fits = fits[fits[key].astype(str) == str(value)]
            if fits.empty:
                raise InputError(f"no stored fit in {self.output} has {key}={value}")
        lost_a_measure = fits["warnings"].str.contains(r"(?:^|\| )measure .* failed: ")
        problems = pd.concat([fits[fits["status"] != "ok"], fits[lost_a_measure]])
        if problems.empty and not asked:
            return None, []
        fit = (fits if problems.empty else problems).iloc[0]
        measures = {json.dumps(m): m for m in results.measure_settings.values()}.values()
        return fit, [m for m in measures if f"measure {m['name']} failed: " in fit["warnings"]]

    def _spec(self, kind: type[Spec], record: Mapping[str, Any]) -> Spec:
        return kind.from_record(record, self.output, self.folder, self.code.get(record["name"]))


def _coefficients(row: Row, design: Design) -> pd.DataFrame:
    """A fit's selected coefficients beside the true ones."""
    places, true = zip(row["transition"], row["covariate"], strict=True), design.true_coefficients
    table = pd.DataFrame(
        [(h, design.names[j - 1], true[h][j - 1]) for h, j in places],
        columns=["transition", "covariate", "true"],
    )
    limits = [row["estimate"] + sign * Z95 * row["se"] for sign in (-1, 1)]
    lower, upper = limits if row["lower"] is None else (row["lower"], row["upper"])
    return table.assign(estimate=row["estimate"], se=row["se"], lower=lower, upper=upper)


def _answers(result: MethodResult) -> pd.DataFrame:
    rows = [(name, *np.ravel(answer)) for name, answer in result.estimands.items()]
    return pd.DataFrame(rows, columns=["estimand", *ESTIMATES])
