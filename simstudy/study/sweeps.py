"""Which settings vary among a folder's cells, and which cells belong in one report."""

import json
from collections.abc import Iterable, Mapping
from typing import Any

from simstudy.study.cells import default_knots
from simstudy.study.manifest import Manifest

# A cell's settings by command-line name, grouped by whom they belong to. Only settings of the
# same owner are compared: scenarios A and B differ in their rates, but that is no sweep.
Owned = dict[tuple[str, str], dict[str, Any]]


def owned_settings(manifest: Manifest, cell_id: str) -> Owned:
    cell = manifest["cells"][cell_id]
    design, baseline, method = manifest["designs"][cell["design"]], cell["baseline"], cell["method"]
    sizes = {key: design[key] for key in ("n_train", "n_test", "seed")}
    code = {"_target_": method["target"], "source": method["source"]}
    follows_end = baseline["knots"] == list(default_knots(design["scenario"]["end"]))
    knots = {"knots": None if follows_end else baseline["knots"]} if baseline["knots"] else {}
    return {
        ("", ""): sizes | {"baseline": baseline["name"]},
        **{
            (group, design[group]["label"]): _flat(group, design[group])
            for group in ("scenario", "covariates")
        },
        ("baseline", baseline["name"]): _flat("baseline", knots),
        ("method", method["name"]): _flat(f"method.{method['name']}", code | method["settings"]),
    }


def swept_settings(cells: Iterable[Owned]) -> list[str]:
    """The names of the settings that vary, those of the data first."""
    first: Owned = {}
    names: set[str] = set()
    for cell in cells:
        names |= _differences(first, cell)
        first = cell | first
    return sorted(names, key=lambda name: (not changes_data(name), name))


def changes_data(name: str) -> bool:
    return not name.startswith(("baseline", "method."))


def comparable_cells(manifest: Manifest) -> list[str]:
    """The last run's cells, and the earlier ones that differ from them only by scenario, by
    method, or by settings that their own run or a later one in the report swept.
    """
    shown: dict[str, None] = {}
    first: Owned = {}
    swept: set[str] = set()
    for run in reversed(manifest["runs"]):
        cells = {cell_id: owned_settings(manifest, cell_id) for cell_id in run["cells"]}
        allowed = swept | set(swept_settings(cells.values()))
        for cell_id, cell in cells.items():
            if _differences(first, cell) <= allowed:
                shown[cell_id], first, swept = None, cell | first, allowed
    return list(shown)


def _differences(first: Owned, cell: Owned) -> set[str]:
    return {
        name
        for owner in cell.keys() & first.keys()
        for name in cell[owner].keys() | first[owner].keys()
        if cell[owner].get(name) != first[owner].get(name)
    }


def _flat(prefix: str, settings: Mapping[str, Any]) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        if isinstance(value, Mapping):
            flat |= _flat(f"{prefix}.{key}", value)
        elif isinstance(value, list):
            whole = [int(x) if isinstance(x, float) and x.is_integer() else x for x in value]
            flat[f"{prefix}.{key}"] = json.dumps(whole, ensure_ascii=False)
        else:
            flat[f"{prefix}.{key}"] = "null" if value is None else value
    return flat
