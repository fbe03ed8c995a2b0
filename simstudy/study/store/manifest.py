"""<output>/store/manifest.json: the settings of each cell and measure, and of each run."""

import json
import platform
from collections.abc import Collection, Container, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from simstudy.errors import InputError, UnhashedFileError
from simstudy.measures.scores import Heading
from simstudy.simulate.design import Design
from simstudy.study.cells import Cell, MeasureSpec, fingerprint
from simstudy.study.store.fit_files import Store
from simstudy.writing import write_atomically

FORMAT = 3
PACKAGES = ("simstudy", "numpy", "scipy", "numba", "pandas", "pyarrow", "joblib")

Manifest = dict[str, Any]


def read_manifest(output: Path) -> Manifest:
    """Raises InputError if there is none, or it is damaged or of a later format."""
    path = _path(output)
    if not path.is_file():
        raise InputError(f"output={output} holds no study: there is no {path}")
    try:
        manifest = json.loads(path.read_bytes())
        newer = manifest["format"] > FORMAT
        whole = newer or _is_whole(manifest)
    except (ValueError, KeyError, TypeError, AttributeError):
        whole = False
    if not whole:
        raise InputError(f"{path} is damaged. Move it away, and `simstudy run` writes it again")
    if newer:
        raise InputError(
            f"{path} has format {manifest['format']}, and this simstudy reads up to {FORMAT}; "
            "upgrade simstudy"
        )
    return manifest


def _is_whole(manifest: Manifest) -> bool:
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
    return {"designs": {}, "cells": {}, "runs": []}


@cache
def own_versions() -> dict[str, str]:
    """Of Python and the packages on which results depend."""
    return {"python": platform.python_version()} | {name: version(name) for name in PACKAGES}


def record_run(
    output: Path,
    cells: Sequence[Cell],
    replicates: int,
    measures: Sequence[MeasureSpec] = (),
    details: Mapping[str, Any] | None = None,
    *,
    computes: bool = True,
    benchmarks: Container[str] = (),
) -> None:
    """Add a run and its cells. A run that is repeated moves to the end, and nothing is dropped.

    `details` are further keys of the run. One that `computes` nothing keeps the versions and
    the format that were there. `benchmarks` are ids of cells whose method is given the truth.
    """
    earlier = earlier_manifest(output)
    versions = own_versions() if computes else earlier.get("versions") or own_versions()
    ids = sorted(cell.id for cell in cells)
    run: dict[str, Any] = {"replicates": replicates, "versions": versions, "cells": ids}
    run |= ({"measures": [spec.id for spec in measures]} if measures else {}) | dict(details or {})
    repeats = [other for other in earlier["runs"] if _asked(other) == _asked(run)]
    if workers := [one for each in (*repeats, run) for one in each.get("workers", [])]:
        run["workers"] = list({json.dumps(one, sort_keys=True): one for one in workers}.values())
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
    if computes or details or "format" not in earlier:
        manifest["format"] = FORMAT
    if json.loads(json.dumps(manifest)) != earlier:
        text = json.dumps(manifest, indent=1, sort_keys=True)
        write_atomically(_path(output), f"{text}\n".encode())


@contextmanager
def undone_if_restarted(output: Path) -> Iterator[None]:
    """A run that finds a plug-in's data file begins again with other ids: forget the first."""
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
    return {key: value for key, value in run.items() if key not in ("reached", "workers")}


def _path(output: Path) -> Path:
    return Store(output).folder / "manifest.json"


def shown_measures(manifest: Manifest, cells: Collection[str], everything: bool) -> dict[str, str]:
    """Names by id. A name stands for the latest run's measures of that name, or else for all.

    Namesakes are told apart by what differs, as in `brier (horizon=5)`.
    """
    namesakes: dict[str, dict[str, dict[str, Any]]] = {}
    for run in manifest["runs"]:
        if not set(run["cells"]).isdisjoint(cells):
            asked = {key: manifest["measures"][key] for key in run.get("measures", [])}
            for name in dict.fromkeys(entry["name"] for entry in asked.values()):
                latest = {key: entry for key, entry in asked.items() if entry["name"] == name}
                namesakes[name] = (namesakes.get(name, {}) if everything else {}) | latest
    return {key: name for group in namesakes.values() for key, name in _names(group).items()}


def heading(name: str, entry: dict[str, Any]) -> Heading:
    """For the manifest's `entry`, shown as `name`."""
    return Heading(entry["label"] + name.removeprefix(entry["name"]), entry["better"])


def _names(namesakes: dict[str, dict[str, Any]]) -> dict[str, str]:
    traits = {
        key: {f"{name}={json.dumps(value)}" for name, value in entry["settings"].items()}
        for key, entry in namesakes.items()
    }
    if len(set(map(frozenset, traits.values()))) < len(traits):  # it is their code that differs
        traits = {key: {f"id={key}"} for key in traits}
    shared = set.intersection(*traits.values())
    suffixes = {key: ", ".join(sorted(own - shared)) for key, own in traits.items()}
    return {
        key: entry["name"] + (f" ({suffixes[key]})" if suffixes[key] else "")
        for key, entry in namesakes.items()
    }
