"""Joining stores, such as the shards of one study. The result does not depend on their order."""

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import pyarrow as pa

from simstudy.errors import InputError
from simstudy.plugins.spec import is_description
from simstudy.study.estimands import Estimand
from simstudy.study.manifest import (
    FORMAT,
    Manifest,
    read_manifest,
    record_truths,
    stored_truths,
    write_manifest,
)
from simstudy.study.replicate import Row
from simstudy.study.results import Results, differing_settings, load_results
from simstudy.study.store import SCHEMA, STATUSES, Shares, Store, agree
from simstudy.study.truths import sampled_truths
from simstudy.study.workers.supervisor import run_pool

_MOST_NAMED = 8
_PLACES = ("folder", "folders", "path")  # the manifest's keys for the places of users' files
_AS_GIVEN = ("settings", "reading", "recorded", "recorded_elsewhere")  # which hold users' names


def merge_stores(inputs: Sequence[Path], output: Path) -> tuple[Results, list[str]]:
    """Add the stores in `inputs` to that in `output`. Returns it, and notes on what it lacks.

    Nothing is written if they conflict.
    """
    folders = {folder.resolve(): folder for folder in inputs}
    if any(output.resolve().is_relative_to(folder) for folder in folders):
        raise InputError(f"output={output} is one of the inputs or inside one; choose another")
    store = Store(output)
    sources = [folders[path] for path in sorted(folders)]
    manifests = {folder: read_manifest(folder) for folder in sources}
    tables = {folder: Store(folder).read() for folder in sources}
    if has_store := (store.folder / "manifest.json").exists():
        manifests[output], tables[output] = read_manifest(output), store.read()
    manifest, table = _joined_manifest(manifests, output), _joined_fits(tables)
    notes = list(_missing(manifest, table, [each["runs"][-1] for each in manifests.values()]))
    if not notes:
        manifest["runs"] = _distinct([_without(run, "shards") for run in manifest["runs"]])
    with store.writing():
        as_read = has_store and (manifests[output], len(tables[output]))
        if as_read and as_read != (read_manifest(output), len(store.read())):
            raise InputError(f"output={output} changed meanwhile; merge again")
        write_manifest(output, manifest)
        store.replace(table)
        return (load_results(output), notes) if notes else _with_precise_truths(output)


def _without(record: Mapping[str, Any], *keys: str) -> dict[str, Any]:
    return {key: value for key, value in record.items() if key not in keys}


def _distinct(runs: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Each run once, where it comes last."""
    return list({json.dumps(run, sort_keys=True): run for run in runs[::-1]}.values())[::-1]


def _joined_manifest(manifests: Mapping[Path, Manifest], output: Path) -> Manifest:
    """All that they describe. If their last runs differ in cells, one more run has them all."""
    joined: Manifest = {"format": FORMAT}
    for folder, manifest in manifests.items():
        for part in manifest.keys() & {"designs", "cells", "measures", "estimands"}:
            joined[part] = _moved(manifest[part], folder, output) | joined.get(part, {})
        for key, truth in manifest.get("truths", {}).items():
            known = joined.setdefault("truths", {}).setdefault(key, truth)
            joined["truths"][key] = max(known, truth, key=lambda each: each["samples"])
    _refuse_other_studies(manifests, joined)

    def order(run: dict[str, Any]) -> tuple:
        return run["replicates"] * run.get("points", 1), json.dumps(run, sort_keys=True)

    last = sorted((manifest["runs"][-1] for manifest in manifests.values()), key=order)
    earlier = sorted((run for each in manifests.values() for run in each["runs"][:-1]), key=order)
    if len({json.dumps([run["cells"], run.get("measures")]) for run in last}) > 1:
        every = {
            k: sorted({x for run in last for x in run.get(k, [])}) for k in ("cells", "measures")
        }
        last.append(_without(last[0], "precision", "reached", "workers") | every)
    runs = _distinct([*earlier, *last])
    seed = joined["designs"][joined["cells"][runs[-1]["cells"][0]]["design"]]["seed"]
    return joined | {"runs": runs, "seed": seed, "versions": runs[-1]["versions"]}


def _moved(node: Any, folder: Path, output: Path, is_path: bool = False) -> Any:
    """A part of a manifest, with the places of users' files relative to `output`."""
    if is_path and isinstance(node, str):
        with suppress(ValueError):  # they are on different drives
            return Path(os.path.relpath(folder.resolve() / node, output.resolve())).as_posix()
    if isinstance(node, list):
        return [_moved(item, folder, output) for item in node]
    if not isinstance(node, dict):
        return node
    moved = (key for key in node if key not in _AS_GIVEN and not is_description(node[key]))
    return node | {
        key: _moved(node[key], folder, output, is_path or key in _PLACES) for key in moved
    }


def _refuse_other_studies(manifests: Mapping[Path, Manifest], joined: Manifest) -> None:
    """Shards must be of one command. Any stores must agree on a design's estimands."""
    shards = [folder for folder, each in manifests.items() if "shards" in each["runs"][-1]]
    for folder, manifest in manifests.items():
        run, first = manifest["runs"][-1], shards[0] if folder in shards else folder
        other = manifests[first]["runs"][-1]
        if run["cells"] != other["cells"]:
            settings = differing_settings(joined, run["cells"], other["cells"])
            reason = f"they differ in {', '.join(settings) or 'their methods or conditions'}"
            raise InputError(f"{first} and {folder} are shards of different studies: {reason}")
        if any(run.get(key) != other.get(key) for key in ("measures", "msep")):
            raise InputError(f"{first} and {folder} are shards with different measures")
    asked: dict[str, tuple[Path, list]] = {}
    for folder, manifest in manifests.items():
        for design in manifest["designs"]:
            records = [_without(r, "folder") for r in manifest.get("estimands", {}).get(design, [])]
            first, expected = asked.setdefault(design, (folder, records))
            if records != expected:
                raise InputError(f"{first} and {folder} have different estimands for the same data")


def _joined_fits(tables: Mapping[Path, pa.Table]) -> pa.Table:
    """Each fit once. Copies of a fit must agree, and one that was completed prevails."""
    table, folders = pa.concat_tables(tables.values()), list(tables)
    keys = table.select(["cell", "replicate"]).to_pandas()
    origins = [folder for folder in folders for _ in range(len(tables[folder]))]
    is_copy = keys.duplicated(keep=False).to_numpy()
    copies: dict[tuple[str, int], list[tuple[Row, Path]]] = {}
    for row, place in zip(table.filter(is_copy).to_pylist(), is_copy.nonzero()[0], strict=True):
        copies.setdefault((row["cell"], row["replicate"]), []).append((row, origins[place]))
    rows = pa.Table.from_pylist(list(map(_reconciled, copies.values())), SCHEMA)
    table = pa.concat_tables([table.filter(~is_copy), rows])
    return table.sort_by([("cell", "ascending"), ("replicate", "ascending")]).combine_chunks()


def _reconciled(copies: list[tuple[Row, Path]]) -> Row:
    """The best copy of a fit, with the measures that only the others have."""
    copies.sort(key=lambda copy: (STATUSES.index(copy[0]["status"]), repr(copy[0])))
    (best, first), *others = copies
    scores = dict(zip(best["measure"] or [], best["score"] or [], strict=True))
    for row, folder in (copy for copy in others if copy[0]["status"] == best["status"] != "failed"):
        if not agree(best, row):
            first, folder = sorted([first, folder])
            raise InputError(
                f"{first} and {folder} have different results for replicate {row['replicate']} of "
                f"{row['method']} in {row['scenario']} (cell {row['cell']}). Its code, an input or "
                "a library differed between them, so they cannot be joined"
            )
        pairs = zip(row["measure"] or [], row["score"] or [], strict=True)
        scores |= {key: score for key, score in pairs if scores.get(key) is None}
        best = best | {"msep": row["msep"] if best["msep"] is None else best["msep"]}
    return best | {"measure": list(scores), "score": list(scores.values())}


def _missing(manifest: Manifest, table: pa.Table, runs: list[dict[str, Any]]) -> Iterator[str]:
    """A note on the fits that the inputs' last runs asked for, and that none of them has."""
    stored: dict[str, set[int]] = {cell: set() for cell in manifest["cells"]}
    for cell, replicate in table.select(["cell", "replicate"]).to_pandas().itertuples(False):
        stored.setdefault(cell, set()).add(replicate)
    lacking, shards = set[tuple[str, int]](), set[tuple[int, int]]()
    for run in _distinct(runs):
        designs = {cell: manifest["cells"][cell]["design"] for cell in run["cells"]}
        shares, parts = Shares(designs.values(), run.get("points"), None), run.get("shards", 0)
        for cell, design in designs.items():
            count = run.get("reached", {}).get(design, run["replicates"])
            numbers = shares.numbers(design, count) - stored[cell]
            lacking |= {(cell, number) for number in numbers}
            shards |= {(parts, shares.shard_of(design, n, parts)) for n in numbers if parts}
    if lacking:
        replicates, cells = sorted({n for _, n in lacking}), {cell for cell, _ in lacking}
        methods = sorted({manifest["cells"][cell]["method"]["name"] for cell in cells})
        count = f"{len(lacking):,} of the fits"
        yield f"Missing: {count} of {_some(methods)}, in replicates {_some(replicates)}."
    if shards:
        names = [f"{part}/{parts}" for parts, part in sorted(shards) if parts == max(shards)[0]]
        yield f"They belong to shard{'s' * (len(names) > 1)} {', '.join(names)}."


def _some(items: list) -> str:
    more = f" and {len(items) - _MOST_NAMED:,} more" * (len(items) > _MOST_NAMED)
    return ", ".join(map(str, items[:_MOST_NAMED])) + more


def _with_precise_truths(output: Path) -> tuple[Results, list[str]]:
    """Sample each truth as far as a whole run would. A merge runs none of the user's code."""
    results, asked, left = load_results(output), dict[tuple[str, str], Estimand](), set[str]()
    manifest = results.manifest
    for key, design in results.designs.items():
        records = manifest.get("estimands", {}).get(key, [])
        if design.region or not any("sampled" in record for record in records):
            continue
        if design.attachments or any(record["source"] for record in records):
            left.update(record["name"] for record in records if "sampled" in record)
        else:
            asked |= {(key, estimand.name): estimand for estimand in results.estimands[key]}
    with run_pool() as (_, pool):
        truths = sampled_truths(asked, stored_truths(manifest), results, pool, None)
    note = (
        f"The true value of {', '.join(sorted(left))} needs your files, so it has only its first "
        f"samples. The study's command with output={output} adds what it needs, and fits nothing."
    )
    return load_results(output) if record_truths(output, truths) else results, [note] * bool(left)
