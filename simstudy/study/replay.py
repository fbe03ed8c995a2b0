"""Run one stored fit again, alone and in this process."""

import inspect
import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd
from threadpoolctl import threadpool_limits

from simstudy.errors import InputError
from simstudy.estimators.contract import MethodResult
from simstudy.plugins._objects import ObjectSpec, is_description
from simstudy.plugins.spec import IN_MEMORY, PluginSpec
from simstudy.settings import checked
from simstudy.simulate.design import Design
from simstudy.simulate.from_settings import build_design, restore_design
from simstudy.simulate.generators.custom import Custom, GeneratorSpec
from simstudy.study.cells import BaselineSpec, Cell
from simstudy.study.measure_spec import MeasureSpec
from simstudy.study.method_spec import MethodSpec
from simstudy.study.replicate import Record, Replicate, prepared, shown
from simstudy.study.store.manifest import read_manifest
from simstudy.study.store.results import load_results

Spec = TypeVar("Spec", bound=PluginSpec)


@dataclass(frozen=True)
class Replayer:
    """The store in `output`, with its plug-ins as they are now.

    Their files are in `folder` if they have moved. `code` has those of a notebook, by name.
    """

    output: Path
    folder: Path | None = None
    code: Mapping[str, Any] = field(default_factory=dict)

    def run(self, asked: Mapping[str, Any]) -> MethodResult | None:
        """Fit again, saying what is done, and compute the measures that failed in the study.

        `asked` narrows down the fit by cell, scenario, method or replicate. With nothing asked
        and no fit at fault, the result is None. What a user's code raises is not caught.
        """
        fit, failed_measures = self._find(asked)
        if fit is None:
            print(f"No fit in {self.output} failed or stopped short of convergence.")
            return None
        cell, number = self.cell(fit["cell"]), int(fit["replicate"])
        print(f"{fit['method']} in {fit['scenario']}, replicate {number}, cell {fit['cell']}")
        if cell.id != fit["cell"]:
            print("Its code has changed since that run; this is the code as it is now.")
        print(f"Stored: {fit['status']} {fit['message']}".rstrip(), flush=True)
        if fit["warnings"]:
            print(f"        {fit['warnings']}", flush=True)
        with threadpool_limits(1):
            replicate = Replicate(cell.design, number)
            record, result = replicate.attempt(cell, prepared(cell))
            print(f"Now:    {record['status']} {record['message']}".rstrip())
            msep = f"MSEP {record['msep']:.3g}, " if result.predict else ""
            print(f"{msep}{len(record['covariate'])} coefficients selected")
            for described in failed_measures:
                measure = self._spec(MeasureSpec, described)
                print(measure.name, shown(replicate.score(measure, measure.build(), result)))
        return result

    def cell(self, cell_id: str) -> Cell:
        """If its code or files were edited since the run, its id is no longer `cell_id`."""
        manifest = read_manifest(self.output)
        if cell_id not in manifest["cells"]:
            raise InputError(f"cell={cell_id} is not in output={self.output}")
        entry = manifest["cells"][cell_id]
        design = self._design(manifest["designs"][entry["design"]])
        method, folders = entry["method"], entry.get("folders", {})
        objects = {
            key: self._object(f"method.{method['name']}.{key}", value, folders[f"method.{key}"])
            for key, value in method["settings"].items()
            if is_description(value)
        }
        settings = {k: v for k, v in method["settings"].items() if k not in objects}
        spec = self._spec(MethodSpec, method | {"settings": settings})
        if objects:
            described = {key: one.description for key, one in objects.items()}
            spec = replace(spec, settings=settings | described, objects=objects)
        if own := entry["baseline"].get("code"):
            return Cell(design, self._object("baseline", own, folders["baseline"]), spec)
        return Cell(design, checked(BaselineSpec, entry["baseline"]), spec)

    def _object(self, setting: str, description: dict[str, Any], folder: str | None) -> ObjectSpec:
        module, _, name = description["_target_"].rpartition(".")
        place = self.folder or (self.output / folder if folder else None)
        if name in self.code:
            given = self.code[name]
            values = description | {"_target_": given} if inspect.isclass(given) else given
            return ObjectSpec.of(setting, values, place)
        if module == IN_MEMORY:
            raise InputError(
                f"{setting} was a {name} of a notebook or script, and a store holds no code. "
                f"There, give that object to simstudy.replay({str(self.output)!r}, code=...)"
            )
        return ObjectSpec.of(setting, description, place)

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

    def _design(self, record: dict[str, Any]) -> Design:
        generator = Design.from_record(record).generator
        if not isinstance(generator, Custom):
            return restore_design(record, self.output, self.folder)
        spec = self._spec(GeneratorSpec, generator.code.reading | {"folder": generator.code.path})
        return build_design({k: v for k, v in record.items() if k != "recorded"}, spec)

    def _spec(self, kind: type[Spec], record: Mapping[str, Any]) -> Spec:
        name = record["name"]
        if name in self.code:
            values = record["settings"] | {k: record.get(k) for k in ("label", "data_files")}
            spec = kind.from_settings(name, values | {"_target_": self.code[name]}, self.folder)
            return spec.with_types("types" in record)
        if record["target"].startswith(f"{IN_MEMORY}."):
            raise InputError(
                f"{kind.kind} {name} was defined in a notebook or script, and a store holds no "
                f"code. There, call simstudy.replay({str(self.output)!r}, code={name})"
            )
        return kind.from_record(record, self.output, self.folder)


def stored_cell(output: Path | str, cell_id: str, folder: Path | None = None) -> Cell:
    """A cell of the store, with a plug-in's code as it is now, in `folder` if that has moved."""
    return Replayer(Path(output), folder).cell(cell_id)


def replay(cell: Cell, replicate: int) -> Record:
    """The same data and random numbers as in the study. What the method raises is not caught."""
    with threadpool_limits(1):
        return Replicate(cell.design, replicate).fit(cell, prepared(cell))
