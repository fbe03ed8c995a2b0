"""Which of a folder's measures belong in its report, and what they are called there."""

import json
from collections.abc import Collection
from typing import Any

from simstudy.measures.scores import Heading
from simstudy.study.store.manifest import Manifest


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
