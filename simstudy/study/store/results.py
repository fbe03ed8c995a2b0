"""A study's stored results, as tables."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from simstudy.cohort.outcome import TRANSITIONS
from simstudy.measures.fits import PENALTY
from simstudy.measures.scores import MSEP, Heading
from simstudy.model.refit import Z95
from simstudy.simulate.design import Design
from simstudy.simulate.generator import EVENT_COUNTS
from simstudy.study.store.fit_files import Store
from simstudy.study.store.manifest import Manifest, heading, read_manifest, shown_measures
from simstudy.study.sweeps import changes_data, comparable_cells, owned_by_cell, swept_settings

FIT_COLUMNS = ["cell", "replicate", "status", "message", "msep", "cpu_seconds", *PENALTY]
SCORE_KINDS = {"cell": str, "replicate": int, "measure": str, "value": float}


@dataclass(frozen=True, eq=False)
class Results:
    """A cell is one design, baseline and method with its settings. Replicates count from 1.

    cells: cell, design, scenario, method, label, transitions, requested, and a column for each
        name in `swept`, which is None where the setting is not the cell's (another method's).
    swept: the settings that vary, spelled as on the command line.
    design_swept: those of them that change the data.
    designs: by design id. Cells with one design saw the same data in a replicate.
    settings: by cell id, its `baseline` (name, knots) and `method` (name, label, target, settings).
    fits: cell, replicate, status ("ok", "not_converged", "failed"), message, msep, cpu_seconds,
        the chosen mix, lambda_01, lambda_02 and lambda_12, and warnings (joined by " | ").
    coefficients: cell, replicate, transition, covariate (from 1), estimate, se, lower, upper,
        for the selected covariates only.
    events: design, replicate and the training sample's event counts.
    measures: by name, msep first if it was asked for. A mapping's values are named `name.key`.
    scores: cell, replicate, measure, value, for the fits that have the measure. NaN is a value
        that is undefined, or whose measure failed.
    measure_settings: by name, what the manifest holds of each measure but msep.
    precision: the `measure` and `mcse` that the last run aimed at, if any.
    """

    cells: pd.DataFrame
    swept: list[str]
    design_swept: list[str]
    designs: dict[str, Design]
    settings: dict[str, dict[str, Any]]
    fits: pd.DataFrame
    coefficients: pd.DataFrame
    events: pd.DataFrame
    manifest: dict[str, Any]
    measures: dict[str, Heading] = field(default_factory=lambda: {"msep": MSEP})
    scores: pd.DataFrame = field(
        default_factory=lambda: pd.DataFrame(columns=list(SCORE_KINDS)).astype(SCORE_KINDS)
    )
    measure_settings: dict[str, dict[str, Any]] = field(default_factory=dict)
    precision: dict[str, Any] | None = None


def load_results(output: Path | str, *, everything: bool = False) -> Results:
    """The last run in `output` with the earlier cells that are comparable, or else `everything`."""
    manifest = read_manifest(Path(output))
    ids = list(manifest["cells"]) if everything else comparable_cells(manifest)
    settings = {cell: manifest["cells"][cell] for cell in ids}
    designs = {
        design: Design.from_record(manifest["designs"][design])
        for design in {entry["design"] for entry in settings.values()}
    }
    cells, swept = cell_table(manifest, ids, designs)
    requested = {
        cell: run.get("reached", {}).get(manifest["cells"][cell]["design"], run["replicates"])
        for run in manifest["runs"]
        for cell in run["cells"]
    }

    table = Store(Path(output)).read()
    position = pc.index_in(table["cell"], pa.array(cells["cell"].tolist()))
    table = table.take(pc.sort_indices(position)[: len(table) - position.null_count])
    rows = table.select([*FIT_COLUMNS, *EVENT_COUNTS]).to_pandas()
    rows = rows.astype(dict.fromkeys(["replicate", *EVENT_COUNTS], int) | {"cpu_seconds": float})
    rows["msep"] = rows["msep"].astype(float)
    rows["warnings"] = pc.binary_join(table["warnings"], " | ").fill_null("").to_pandas()
    rows["design"] = rows["cell"].map(dict(zip(cells["cell"], cells["design"], strict=True)))

    stored = cells["cell"].map(rows["cell"].value_counts()).fillna(0).astype(int)
    cells.insert(5, "requested", np.maximum(cells["cell"].map(requested), stored))
    cells.insert(5, "transitions", _modelled(table, cells["cell"].tolist()))
    order = {design: number for number, design in enumerate(cells["design"].unique())}
    events = rows[["design", "replicate", *EVENT_COUNTS]].drop_duplicates(["design", "replicate"])
    events = events.iloc[np.lexsort((events["replicate"], events["design"].map(order)))]
    measures, described = {}, {}
    scored = _scored(table)
    for key, name in shown_measures(manifest, ids, everything).items():
        for stored_key in _keys_of(key, scored):
            measures[stored_key] = name + stored_key.removeprefix(key).replace("/", ".", 1)
            described[measures[stored_key]] = manifest["measures"][key]
    has_msep = any(design.target is None for design in designs.values()) or any(
        run.get("msep") and not settings.keys().isdisjoint(run["cells"]) for run in manifest["runs"]
    )
    headings = {name: heading(name, one) for name, one in described.items()}
    return Results(
        cells=cells,
        swept=swept,
        design_swept=list(filter(changes_data, swept)),
        designs={design: designs[design] for design in order},
        settings={cell: settings[cell] for cell in cells["cell"]},
        fits=rows[[*FIT_COLUMNS, "warnings"]],
        coefficients=_coefficients(table),
        events=events.reset_index(drop=True),
        manifest=manifest,
        measures=({"msep": MSEP} if has_msep else {}) | headings,
        scores=_scores(table, measures),
        measure_settings=described,
        precision=manifest["runs"][-1].get("precision"),
    )


def cell_table(
    manifest: Manifest, ids: list[str], designs: dict[str, Design]
) -> tuple[pd.DataFrame, list[str]]:
    """A row a cell, in an order that the request does not affect; and the swept settings."""
    owned = owned_by_cell(manifest)
    swept = swept_settings(owned[cell] for cell in ids)
    rows = []
    for cell in ids:
        entry = manifest["cells"][cell]
        values = {name: value for group in owned[cell].values() for name, value in group.items()}
        rows.append(
            {
                "cell": cell,
                "design": entry["design"],
                "scenario": designs[entry["design"]].label,
                "method": entry["method"]["name"],
                "label": entry["method"]["label"],
                **{name: values.get(name) for name in swept},
            }
        )
    shared = [name for name in swept if not name.startswith("method.")]
    order = ["scenario", *shared, "method", *swept[len(shared) :], "cell"]
    rows.sort(key=lambda row: [_sortable(row[name]) for name in order])
    columns = {name: [row[name] for row in rows] for name in rows[0]}
    series = {
        name: pd.Series(values, dtype=object if None in values else None)
        for name, values in columns.items()
    }
    return pd.DataFrame(series), swept


def _sortable(value: Any) -> tuple[float, str]:
    return (value, "") if isinstance(value, int | float) else (np.inf, value or "")


def _modelled(table: pa.Table, cells: list[str]) -> pd.Series:
    """All three transitions for a cell without a result."""
    owners = table["cell"].take(pc.list_parent_indices(table["modelled"]))
    pairs = set(
        zip(owners.to_pylist(), pc.list_flatten(table["modelled"]).to_pylist(), strict=True)
    )
    found = [tuple(name for name in TRANSITIONS if (cell, name) in pairs) for cell in cells]
    return pd.Series([transitions or TRANSITIONS for transitions in found], dtype=object)


def _coefficients(table: pa.Table) -> pd.DataFrame:
    fit = pc.list_parent_indices(table["covariate"])
    columns = {name: table[name].take(fit) for name in ("cell", "replicate")} | {
        name: pc.list_flatten(table[name]) for name in ("transition", "covariate", "estimate", "se")
    }
    frame = pa.table(columns).to_pandas()
    frame = frame.astype({"replicate": int, "covariate": int, "estimate": float, "se": float})
    for name, sign in (("lower", -1), ("upper", 1)):
        frame[name] = frame["estimate"] + sign * Z95 * frame["se"]
        is_stored = table[name].is_valid().take(fit).to_numpy()
        frame.loc[is_stored, name] = pc.list_flatten(table[name]).to_numpy().astype(float)
    return frame


def _scored(table: pa.Table) -> dict[str, bool]:
    """The measures' keys in the store, in their order, and whether any fit has a number there."""
    keys, values = (pc.list_flatten(table[name]) for name in ("measure", "score"))
    numbered = set(pc.unique(keys.filter(pc.is_finite(values))).to_pylist())
    return {key: key in numbered for key in pc.unique(keys).to_pylist()}


def _keys_of(measure_id: str, scored: dict[str, bool]) -> list[str]:
    """Where a measure's values are: under its id, or if it gives a mapping under each key."""
    parts = [key for key in scored if key.startswith(f"{measure_id}/")]
    return [measure_id, *parts] if scored.get(measure_id) or not parts else parts


def _scores(table: pa.Table, names: dict[str, str]) -> pd.DataFrame:
    """`names` are those of the measures to keep, by id."""
    fit = pc.list_parent_indices(table["measure"])
    columns = {name: table[name].take(fit) for name in ("cell", "replicate")} | {
        "measure": pc.list_flatten(table["measure"]),
        "value": pc.list_flatten(table["score"]),
    }
    others = pa.table(columns).to_pandas()
    others["measure"] = others["measure"].map(names)
    msep = table.select(["cell", "replicate", "msep"]).drop_null().to_pandas()
    parts = [msep.rename(columns={"msep": "value"}).assign(measure="msep")]
    parts += [others[others["measure"] == name] for name in names.values()]
    return pd.concat(
        [part[list(SCORE_KINDS)].astype(SCORE_KINDS) for part in parts], ignore_index=True
    )
