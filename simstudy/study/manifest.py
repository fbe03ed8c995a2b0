"""<output>/store/manifest.json: the settings behind each cell id, and the runs that asked."""

import json
import os
import platform
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

from simstudy.errors import InputError
from simstudy.study.cells import Cell
from simstudy.study.store import Store
from simstudy.writing import write_atomically

FORMAT = 2
PACKAGES = ("simstudy", "numpy", "scipy", "numba", "pandas", "pyarrow", "joblib")

Manifest = dict[str, Any]


def read_manifest(output: Path) -> Manifest:
    path = _path(output)
    if not path.is_file():
        raise InputError(f"output={output} holds no study: there is no {path}")
    try:
        manifest = json.loads(path.read_bytes())
        newer = manifest["format"] > FORMAT
        whole = newer or all(manifest[key] for key in ("designs", "cells", "runs"))
    except (ValueError, KeyError, TypeError):
        whole = False
    if not whole:
        raise InputError(f"{path} is damaged. Move it away, and `simstudy run` writes it again")
    if newer:
        raise InputError(
            f"{path} has format {manifest['format']}, and this simstudy reads up to {FORMAT}; "
            "upgrade simstudy"
        )
    return manifest


def earlier_manifest(output: Path) -> Manifest:
    """The folder's manifest, or an empty one."""
    if _path(output).exists():
        return read_manifest(output)
    return {"designs": {}, "cells": {}, "runs": []}


def record_run(output: Path, cells: Sequence[Cell], replicates: int) -> None:
    """Add a run and its cells. A run that is repeated moves to the end, and nothing is dropped."""
    earlier = earlier_manifest(output)
    versions = {"python": platform.python_version()} | {name: version(name) for name in PACKAGES}
    run = {"replicates": replicates, "versions": versions, "cells": sorted(c.id for c in cells)}
    manifest = {
        "format": FORMAT,
        "seed": cells[0].design.seed,
        "versions": versions,
        "designs": earlier["designs"] | {c.design_id: c.design.model_dump() for c in cells},
        "cells": earlier["cells"] | {cell.id: _describe(cell, output) for cell in cells},
        "runs": [*(other for other in earlier["runs"] if other != run), run],
    }
    write_atomically(
        _path(output), (json.dumps(manifest, indent=1, sort_keys=True) + "\n").encode()
    )


def _describe(cell: Cell, output: Path) -> dict[str, Any]:
    description = cell.identity
    description["method"] |= {
        "label": cell.method.label or cell.method.name,
        "folder": _nearby(cell.method.plugin.folder, Path(output).resolve()),
    }
    return description


def _nearby(folder: Path | None, output: Path) -> str | None:
    """The way from `output` to a plug-in, for replays, unless it spells out an absolute path."""
    if folder is None or folder.parts[:2] != output.parts[:2]:
        return None
    return Path(os.path.relpath(folder, output)).as_posix()


def _path(output: Path) -> Path:
    return Store(output).folder / "manifest.json"
