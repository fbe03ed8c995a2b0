"""Which settings vary among a folder's cells, and which cells belong in one report."""

import json
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

from simstudy.model.baseline_spec import BaselineSpec
from simstudy.plugins.spec import SOURCE, is_description
from simstudy.settings import read_conf
from simstudy.simulate.design import Design
from simstudy.study.cells import Cell
from simstudy.study.store.manifest import Manifest

# A cell's settings by command-line name, grouped by whom they belong to. Only settings of the
# same owner are compared: scenarios A and B differ in their rates, but that is no sweep.
Owned = dict[tuple[str, str], dict[str, Any]]


def owned_settings(manifest: Manifest, cell_id: str) -> Owned:
    """A stored cell's settings, grouped by the scenario, baseline or method that has them."""
    cell = manifest["cells"][cell_id]
    record, baseline, method = manifest["designs"][cell["design"]], cell["baseline"], cell["method"]
    sizes = {key: record[key] for key in ("n_train", "n_test", "seed")}
    of_design, usual_knots = _design_settings(_json(record))
    source = "_source_" if "source" in method["settings"] else "source"
    code = {"_target_": method["target"], source: method["source"]}
    follows_end = tuple(baseline["knots"] or ()) == usual_knots
    knots = {"knots": None if follows_end else baseline["knots"]} if baseline["knots"] else {}
    objects = {f"method.{method['name']}.{k}": v for k, v in method["settings"].items()}
    objects["baseline"] = baseline.get("code")
    return {
        ("", ""): sizes | {"baseline": baseline["name"]},
        **of_design,
        ("baseline", baseline["name"]): _flat("baseline", knots),
        ("method", method["name"]): _flat(f"method.{method['name']}", code | method["settings"]),
        **_of_objects({key: value for key, value in objects.items() if is_description(value)}),
    }


def _of_objects(descriptions: Mapping[str, Mapping[str, Any]]) -> Owned:
    """The hash of an object's code is compared only where its class and settings are the same."""
    owned: Owned = {}
    for key, description in descriptions.items():
        name = _class_name(description)
        settings = {k: v for k, v in description.items() if k not in ("_target_", SOURCE)}
        owned[key, f"class {name}"] = _flat(key, settings)
        owned[key, f"object {name} {_json(settings)}"] = {f"{key}.{SOURCE}": description[SOURCE]}
    return owned


def _class_name(description: Mapping[str, Any]) -> str:
    return description["_target_"].rpartition(".")[2]


def owned_by_cell(manifest: Manifest) -> dict[str, Owned]:
    """Every cell's `owned_settings`. A plug-in's values that look alike, such as 0 and false or
    1 and 1.0, are spelled out.
    """
    owned = {cell_id: owned_settings(manifest, cell_id) for cell_id in manifest["cells"]}
    uses: dict[tuple[str, str], dict[str, Any]] = {}
    for cell_id, cell in manifest["cells"].items():
        if (method := cell["method"])["source"]:
            for name, value in _leaves(f"method.{method['name']}", method["settings"]):
                uses.setdefault((method["name"], name), {})[cell_id] = value
    for (method_name, name), values in uses.items():
        shown = list(map(_shown, values.values()))
        if min(len({*shown}), len({*map(str, shown)})) < len({*map(_json, values.values())}):
            for cell_id, value in values.items():
                owned[cell_id]["method", method_name][name] = _json(value)
    return owned


def distinct_cells(cells: Iterable[Cell], manifest: Manifest | None = None) -> list[Cell]:
    """Each cell once. An id is the same for 1 and 1.0, which a plug-in can tell apart: the first
    of them in the store keeps that id, and the other gets one that includes the types.
    """
    stored = manifest["cells"] if manifest else {}
    taken = {cell_id: _json(cell["method"]["settings"]) for cell_id, cell in stored.items()}
    distinct = {}
    for cell in cells:
        if cell.method.source:
            own = _json(cell.method.settings)
            plain, typed = (replace(cell, method=cell.method.with_types(t)) for t in (False, True))
            is_free = typed.id not in taken and taken.setdefault(plain.id, own) == own
            cell = plain if is_free else typed
        distinct[cell.id] = cell
    return list(distinct.values())


def swept_settings(cells: Iterable[Owned]) -> list[str]:
    """The names of the settings that vary, those of the data first."""
    first: Owned = {}
    names: set[str] = set()
    for cell in cells:
        names |= _differences(first, cell)
        first = cell | first
    return sorted(names, key=lambda name: (not changes_data(name), name))


def changes_data(name: str) -> bool:
    """Whether a setting is of the data, and not of their analysis."""
    return not name.startswith(("baseline", "method."))


def comparable_cells(manifest: Manifest) -> list[str]:
    """The last run's cells, and the earlier ones that differ from them only by scenario, by
    method, or by settings that their own run or a later one in the report swept.
    """
    shown: dict[str, None] = {}
    first: Owned = {}
    swept: set[str] = set()
    owned = owned_by_cell(manifest)
    for run in reversed(manifest["runs"]):
        cells = {cell_id: owned[cell_id] for cell_id in run["cells"]}
        allowed = swept | set(swept_settings(cells.values()))
        for cell_id, cell in cells.items():
            if _differences(first, cell) <= allowed:
                shown[cell_id], first, swept = None, cell | first, allowed
    return list(shown)


@lru_cache(maxsize=4096)
def _design_settings(record: str) -> tuple[Owned, tuple[float, ...] | None]:
    """A design's settings, and the knots that it gets by default. Many cells share a design."""
    design = Design.from_record(json.loads(record))
    groups = {"target": read_conf("design")["target"]} | design.settings
    owned = {(group, own.get("label", "")): _flat(group, own) for group, own in groups.items()}
    return owned, BaselineSpec().placed(design.start, design.end).times


def _differences(first: Owned, cell: Owned) -> set[str]:
    return {
        name
        for owner in cell.keys() & first.keys()
        for name in cell[owner].keys() | first[owner].keys()
        if cell[owner].get(name) != first[owner].get(name)
    }


def _flat(prefix: str, settings: Mapping[str, Any]) -> dict[str, Any]:
    return {name: _shown(value) for name, value in _leaves(prefix, settings)}


def _leaves(prefix: str, settings: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    for key, value in settings.items():
        if is_description(value):
            yield f"{prefix}.{key}", _class_name(value)
        elif isinstance(value, Mapping):
            yield from _leaves(f"{prefix}.{key}", value)
        else:
            yield f"{prefix}.{key}", value


def _shown(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return _json([int(x) if isinstance(x, float) and x.is_integer() else x for x in value])
    return "null" if value is None else value


def _json(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False, sort_keys=True)
