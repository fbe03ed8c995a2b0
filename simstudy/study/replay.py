"""Run one stored fit again, alone and in this process."""

from pathlib import Path

from threadpoolctl import threadpool_limits

from simstudy.errors import InputError
from simstudy.settings import checked
from simstudy.simulate.design import Design
from simstudy.study.cells import BaselineSpec, Cell
from simstudy.study.manifest import read_manifest
from simstudy.study.method_spec import MethodSpec
from simstudy.study.replicate import Record, Replicate, prepared


def stored_cell(output: Path | str, cell_id: str, folder: Path | None = None) -> Cell:
    """A cell of the store, with a plug-in's code as it is now, in `folder` if that has moved.

    If the code was edited since the run, the cell's id is no longer `cell_id`.
    """
    manifest = read_manifest(Path(output))
    if cell_id not in manifest["cells"]:
        raise InputError(f"cell={cell_id} is not in output={output}")
    entry = manifest["cells"][cell_id]
    method = entry["method"]
    if folder is None and method["folder"]:
        folder = Path(output) / method["folder"]
    try:
        spec = MethodSpec(
            method["name"], method["target"], method["settings"], method["label"], folder
        )
    except InputError as error:
        raise InputError(f"{error}; folder=... says where the module is") from None
    design = checked(Design, manifest["designs"][entry["design"]])
    return Cell(design, checked(BaselineSpec, entry["baseline"]), spec)


def replay(cell: Cell, replicate: int) -> Record:
    """The same data and random numbers as in the study. What the method raises is not caught."""
    with threadpool_limits(1):
        return Replicate(cell.design, replicate).fit(cell, prepared(cell))
