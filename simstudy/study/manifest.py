"""<output>/store/manifest.json: the settings of each cell and measure, and of each run."""

import json
import platform
from collections.abc import Container, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from simstudy.errors import InputError, UnhashedFileError
from simstudy.plugins.spec import fingerprint
from simstudy.simulate.design import Design
from simstudy.study.cells import Cell, MeasureSpec
from simstudy.study.estimands import EstimandSpec, SampledTruth, usual_estimands
from simstudy.study.store import Store
from simstudy.writing import write_atomically

FORMAT = 6
PACKAGES = ("simstudy", "numpy", "scipy", "numba", "pandas", "pyarrow", "joblib")

Manifest = dict[str, Any]


def read_manifest(output: Path) -> Manifest:
    """The folder's manifest. Raises InputError if it is missing, damaged or of a later format."""
    path = _path(output)
    if not path.is_file():
        raise InputError(f"output={output} holds no study: there is no {path}")
    try:
        manifest = json.loads(path.read_bytes())
        newer = manifest["format"] > FORMAT
        intact = newer or _is_intact(manifest)
    except (ValueError, KeyError, TypeError, AttributeError):
        intact = False
    if not intact:
        raise InputError(f"{path} is damaged. Move it away, and `simstudy run` writes it again")
    if newer:
        raise InputError(
            f"{path} has format {manifest['format']}, and this simstudy reads up to {FORMAT}; "
            "upgrade simstudy"
        )
    return manifest


def _is_intact(manifest: Manifest) -> bool:
    """An id is a hash of the settings that it stands for, so it shows when they were changed."""
    designs, cells, runs = (manifest[key] for key in ("designs", "cells", "runs"))

    def identity(cell: dict[str, Any]) -> dict[str, Any]:
        hashed = cell["method"].keys() & {"name", "target", "settings", "source", "types"}
        method = {key: cell["method"][key] for key in hashed}
        return {key: value for key, value in cell.items() if key != "folders"} | {"method": method}

    return (
        bool(runs)
        and all(fingerprint(Design.from_record(d).identity) == key for key, d in designs.items())
        and all(fingerprint(identity(cell)) == key for key, cell in cells.items())
        and all(cell["design"] in designs and cell["method"]["label"] for cell in cells.values())
        and all(run["replicates"] and set(run["cells"]) <= cells.keys() for run in runs)
        and all(key in manifest["measures"] for run in runs for key in run.get("measures", []))
    )


def earlier_manifest(output: Path) -> Manifest:
    """The folder's manifest, or an empty one."""
    if _path(output).exists():
        return read_manifest(output)
    return empty_manifest()


def empty_manifest() -> Manifest:
    """That of a folder before its first run."""
    return {"designs": {}, "cells": {}, "runs": []}


@cache
def installed_versions() -> dict[str, str]:
    """The versions of Python and of the packages on which results depend."""
    return {"python": platform.python_version()} | {name: version(name) for name in PACKAGES}


def record_run(output: Path, *run: Any, **options: Any) -> None:
    """Add a run to the folder's manifest. The arguments are those of `with_run`."""
    earlier = earlier_manifest(output)
    manifest = with_run(earlier, output, *run, **options)
    if json.loads(json.dumps(manifest)) != earlier:
        write_manifest(output, manifest)


def with_run(
    earlier: Manifest,
    output: Path,
    cells: Sequence[Cell],
    replicates: int,
    measures: Sequence[MeasureSpec] = (),
    details: Mapping[str, Any] | None = None,
    *,
    computes: bool = True,
    benchmarks: Container[str] = (),
) -> Manifest:
    """With a run and its cells. A run that is repeated moves to the end, and nothing is dropped.

    `details` are further keys of the run. One that `computes` nothing keeps the versions and
    the format that were there. `benchmarks` are ids of cells whose method is given the truth.
    """
    versions = installed_versions() if computes else earlier.get("versions") or installed_versions()
    ids = sorted(cell.id for cell in cells)
    run: dict[str, Any] = {"replicates": replicates, "versions": versions, "cells": ids}
    run |= ({"measures": [spec.id for spec in measures]} if measures else {}) | dict(details or {})
    repeats = [other for other in earlier["runs"] if _asked(other) == _asked(run)]
    if workers := [worker for each in (*repeats, run) for worker in each.get("workers", [])]:
        run["workers"] = list(
            {json.dumps(worker, sort_keys=True): worker for worker in workers}.values()
        )
    manifest: Manifest = with_cells(earlier, cells, output) | {
        "seed": cells[0].design.seed,
        "versions": versions,
        "runs": [*(other for other in earlier["runs"] if other not in repeats), run],
    }
    for key in ids:
        if key in benchmarks or earlier["cells"].get(key, {}).get("method", {}).get("benchmark"):
            manifest["cells"][key]["method"]["benchmark"] = True
    if measures:
        described = {spec.id: spec.record(output) for spec in measures}
        manifest["measures"] = earlier.get("measures", {}) | described
    manifest = _with_estimands(manifest, cells, output)
    if computes or details or "estimands" in manifest or "format" not in earlier:
        manifest["format"] = FORMAT
    return manifest


def _with_estimands(manifest: Manifest, cells: Sequence[Cell], output: Path) -> Manifest:
    """Each design has the estimands of its latest run. Nothing is written for the usual one."""
    stored = dict(manifest.get("estimands", {}))
    usual = [spec.record(output) for spec in usual_estimands()]
    for design, cell in {cell.design_id: cell for cell in cells}.items():
        stored[design] = [
            e.spec.record(output) | ({"sampled": e.truth_key} if e.stated_truth is None else {})
            for e in cell.estimands
        ]
    stored = {design: records for design, records in stored.items() if records not in ([], usual)}
    rest = {key: value for key, value in manifest.items() if key != "estimands"}
    return rest | {"estimands": stored} if stored else rest


def stored_estimands(manifest: Manifest, design: str) -> tuple[EstimandSpec, ...]:
    """Those that a design's latest run asked for, without their code; none for the usual one."""
    return tuple(map(EstimandSpec.without_code, manifest.get("estimands", {}).get(design, [])))


def stored_truths(manifest: Manifest) -> dict[str, SampledTruth]:
    """The truths that were sampled, by their keys."""
    return {key: SampledTruth(**truth) for key, truth in manifest.get("truths", {}).items()}


def record_truths(output: Path, truths: Mapping[str, SampledTruth]) -> bool:
    """Store these truths, and say whether any is new."""
    if is_new := bool(truths) and truths != stored_truths(manifest := read_manifest(output)):
        write_manifest(output, with_truths(manifest, truths))
    return is_new


def with_truths(manifest: Manifest, truths: Mapping[str, SampledTruth]) -> Manifest:
    """The manifest with these truths in place of its own."""
    return manifest | {"truths": {key: vars(truth) for key, truth in truths.items()}}


def write_manifest(output: Path, manifest: Manifest) -> None:
    """Replace the folder's manifest."""
    write_atomically(_path(output), f"{json.dumps(manifest, indent=1, sort_keys=True)}\n".encode())


@contextmanager
def undone_if_restarted(output: Path) -> Iterator[None]:
    """Put the manifest back if the run finds a plug-in's undeclared data file.

    The run then begins again with other ids, and the first attempt should leave no trace.
    """
    path = _path(output)
    before = path.read_bytes() if path.exists() else None
    try:
        yield
    except UnhashedFileError as error:
        if error.paths:
            write_atomically(path, before) if before else path.unlink(missing_ok=True)
        raise


def with_cells(manifest: Manifest, cells: Sequence[Cell], output: Path) -> Manifest:
    """The manifest with these cells and their designs."""
    return manifest | {
        "designs": manifest["designs"] | {c.design_id: c.design.record(output) for c in cells},
        "cells": manifest["cells"] | {cell.id: cell.record(output) for cell in cells},
    }


def _asked(run: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in run.items() if key not in ("reached", "workers", "shards")}


def _path(output: Path) -> Path:
    return Store(output).folder / "manifest.json"
