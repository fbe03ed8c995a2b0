"""A study's stored results as tables, with the settings that vary among its cells."""

import json
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from simstudy.cohort.outcome import TRANSITIONS
from simstudy.measures.points import TRUE, at_points, effects_at_points
from simstudy.measures.records import FIT
from simstudy.measures.scores import MSEP, Heading
from simstudy.methods.contract import ESTIMATES, PENALTY
from simstudy.model.baseline_spec import BaselineSpec
from simstudy.model.freedom import Z95
from simstudy.plugins.spec import SOURCE, is_description, namesakes_apart
from simstudy.settings import read_conf
from simstudy.simulate.design import Design
from simstudy.simulate.generator import EVENT_COUNTS
from simstudy.simulate.region import Sampled, as_typed, point_of
from simstudy.study.estimands import PREFIX, Estimand, estimands_of
from simstudy.study.manifest import Manifest, read_manifest, stored_estimands, stored_truths
from simstudy.study.store import Store

FIT_COLUMNS = ["cell", "replicate", "status", "message", "msep", "cpu_seconds", *PENALTY]
SCORE_KINDS = {"cell": str, "replicate": int, "measure": str, "value": float}
_ESTIMATE_KINDS = {"cell": str, "replicate": int} | dict.fromkeys(ESTIMATES, float)
ANSWER_KINDS = _ESTIMATE_KINDS | {"key": str}
NULL_ERRORS = 4  # a sampled truth within so many of its errors of the null value counts as that
_TRUTH_KINDS = {"design": str, "estimand": str} | dict.fromkeys(
    ("true", "true_mcse", "null_value"), float
)
_ASKED_KINDS = dict.fromkeys(("cell", "estimand", "key", "transition"), str) | {"covariate": int}


@dataclass(frozen=True, eq=False)
class Results:
    """What a folder holds. A cell is one design, baseline and method. Replicates count from 1.

    Attributes:
        cells: cell, design, scenario, method, label, transitions, requested, and a column for each
            name in `swept`, which is None where the setting is not the cell's (another method's).
        swept: the settings that vary, spelled as on the command line.
        design_swept: those of them that change the data.
        designs: by design id. Cells with one design saw the same data in a replicate.
        settings: by cell id, its `baseline` (name, knots) and `method` (name, label, target,
            settings).
        fits: cell, replicate, status ("ok", "not_converged", "failed"), message, msep, cpu_seconds,
            the chosen mix, lambda_01, lambda_02 and lambda_12, and warnings (joined by " | ").
        coefficients: cell, replicate, transition, covariate (from 1), estimate, se, lower, upper,
            for the selected covariates only.
        answers: cell, replicate, key (an `Estimand`'s), estimate, se, lower, upper.
        events: design, replicate and the training sample's event counts.
        measures: by name, msep first if it was asked for. A mapping's values are named `name.key`.
        scores: cell, replicate, measure, value, for the fits that have the measure. NaN is a value
            that is undefined, or whose measure failed.
        measure_settings: by name, what the manifest holds of each measure but msep.
        precision: the `measure` and `mcse` that the last run aimed at, if any.
        stored_truth: by cell, replicate and key, the truth at each point of a region.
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
    measures: dict[str, Heading]
    scores: pd.DataFrame
    measure_settings: dict[str, dict[str, Any]]
    precision: dict[str, Any] | None
    answers: pd.DataFrame
    stored_truth: pd.Series = field(default_factory=lambda: pd.Series(dtype=float))

    @cached_property
    def intervals(self) -> dict[str, dict[str, Sampled]]:
        """By cell, its sampled settings under the names that were given an interval."""
        return {
            cell: {setting.source: setting for setting in region_of(entry, self.designs)}
            for cell, entry in self.settings.items()
        }

    @cached_property
    def point_count(self) -> int:
        """The most points that a run of these cells has sampled; 0 if none did."""
        runs = self.manifest.get("runs", [])
        shown = (run for run in runs if not self.settings.keys().isdisjoint(run["cells"]))
        counts = (run.get("points", 0) for run in shown if any(self.intervals.values()))
        return max(counts, default=0)

    @cached_property
    def points(self) -> pd.DataFrame:
        """cell, replicate, point, and each sampled setting's value, which is NaN in other cells."""
        parts = []
        for cell, fits in self.fits[FIT].groupby("cell", sort=False):
            seed, numbers = self.designs[self.settings[cell]["design"]].seed, fits["replicate"]
            values = {name: s.values(seed, numbers) for name, s in self.intervals[cell].items()}
            parts.append(fits.assign(point=point_of(numbers), **values))
        return pd.concat(parts) if parts and self.point_count else self.fits[FIT][:0]

    @cached_property
    def point_truths(self) -> pd.DataFrame:
        """cell, replicate, estimand and true, for the estimands whose truth varies in a region."""
        parts = [self.fits[FIT][:0].assign(estimand="", true=0.0)]
        for cell, fits in self.points.groupby("cell"):
            design = self.settings[cell]["design"]
            for estimand in (each for each in self.estimands[design] if each.varies):
                true = self._truth_at_points(design, estimand, fits)
                parts.append(fits[FIT].assign(estimand=estimand.name, true=true))
        return pd.concat(parts, ignore_index=True)

    def _truth_at_points(self, design: str, estimand: Estimand, fits: pd.DataFrame) -> pd.Series:
        if estimand.spec.follows:
            return fits[estimand.spec.follows]
        if not estimand.transition:
            return at_points(self.stored_truth, fits, self._truth_keys[design, estimand.name])
        rows = fits.assign(transition=estimand.transition, covariate=estimand.column + 1)
        typical = pd.Series(estimand.stated_truth, fits.index)
        return effects_at_points(self.stored_truth, rows, typical)

    @cached_property
    def _truth_keys(self) -> dict[tuple[str, str], str]:
        """By design and estimand. They are stored, as they hash code that a store lacks."""
        stored = self.manifest.get("estimands", {})
        return {
            (key, estimand.name): record.get("sampled", "")
            for key, estimands in self.estimands.items()
            for estimand, record in zip(estimands, stored.get(key, [{}]), strict=False)
        }

    @cached_property
    def estimands(self) -> dict[str, tuple[Estimand, ...]]:
        """By design id, those of its latest run."""
        return {
            key: estimands_of(design, stored_estimands(self.manifest, key))
            for key, design in self.designs.items()
        }

    @cached_property
    def truths(self) -> pd.DataFrame:
        """design, estimand (its name), true, true_mcse, null_value, and whether it `is_null`.

        A truth that varies over a region is NaN here, and is in `point_truths`.
        """
        rows, errors, varies, sampled = [], [], [], stored_truths(self.manifest)
        for key, estimands in self.estimands.items():
            for estimand in estimands:
                truth = sampled.get(self._truth_keys[key, estimand.name])
                varies.append(estimand.varies)
                value, mcse = (truth.value, truth.mcse) if truth else (estimand.stated_truth, 0)
                rows.append((key, estimand.name, value, mcse, estimand.spec.null_value))
                errors.append(0 if estimand.has_an_effect else NULL_ERRORS)
        truths = pd.DataFrame(rows, columns=list(_TRUTH_KINDS)).astype(_TRUTH_KINDS)
        distance = (truths["true"] - truths["null_value"]).abs()
        truths["is_null"] = distance <= truths["true_mcse"] * errors + 1e-10
        truths.loc[varies, ["true", "true_mcse"]] = np.nan, 0
        return truths

    @cached_property
    def estimates(self) -> pd.DataFrame:
        """cell, replicate, estimand, estimate, se, lower, upper, for each estimand that a fit gave.

        A method's own answer comes first. Without one, a log ratio is read from its coefficients.
        """
        rows = [
            (cell, estimand.name, estimand.key, estimand.transition, estimand.column + 1)
            for cell, design in zip(self.cells["cell"], self.cells["design"], strict=True)
            for estimand in self.estimands[design]
        ]
        asked = pd.DataFrame(rows, columns=list(_ASKED_KINDS)).astype(_ASKED_KINDS)
        both = pd.concat([asked.merge(self.answers), asked.merge(self.coefficients)])
        both = both.drop_duplicates([*FIT, "estimand"], ignore_index=True)
        return both[[*FIT, "estimand", *ESTIMATES]].astype(_ESTIMATE_KINDS)


def load_results(output: Path | str, *, everything: bool = False) -> Results:
    """The last run in `output` with the earlier cells that are comparable, or else `everything`."""
    return results_in(read_manifest(Path(output)), Store(Path(output)).read(), everything)


def region_of(cell: Mapping[str, Any], designs: Mapping[str, Design]) -> list[Sampled]:
    """The sampled settings of a stored cell: its design's, and then its method's."""
    own = [Sampled(**setting) for setting in cell.get("region", ())]
    return [*designs[cell["design"]].region, *own]


def results_in(manifest: Manifest, table: pa.Table, everything: bool = False) -> Results:
    """The same from a manifest and a table of fits."""
    ids = list(manifest["cells"]) if everything else _comparable_cells(manifest)
    settings = {cell: manifest["cells"][cell] for cell in ids}
    designs = {
        design: Design.from_record(manifest["designs"][design])
        for design in {entry["design"] for entry in settings.values()}
    }
    cells, swept = cell_table(manifest, ids, designs)
    requested = {
        cell: run.get("reached", {}).get(manifest["cells"][cell]["design"], run["replicates"])
        * run.get("points", 1)
        for run in manifest["runs"]
        for cell in run["cells"]
    }

    position = pc.index_in(table["cell"], pa.array(cells["cell"].tolist()))
    table = table.take(pc.sort_indices(position)[: len(table) - position.null_count])
    rows = table.select([*FIT_COLUMNS, *EVENT_COUNTS]).to_pandas()
    rows = rows.astype(dict.fromkeys(["replicate", *EVENT_COUNTS], int) | {"cpu_seconds": float})
    rows["warnings"] = pc.binary_join(table["warnings"], " | ").fill_null("").to_pandas()
    rows["design"] = rows["cell"].map(dict(zip(cells["cell"], cells["design"], strict=True)))

    stored = cells["cell"].map(rows["cell"].value_counts()).fillna(0).astype(int)
    cells.insert(5, "requested", np.maximum(cells["cell"].map(requested), stored))
    cells.insert(5, "transitions", _modelled(table, cells["cell"].tolist()))
    order = {design: number for number, design in enumerate(cells["design"].unique())}
    events = rows[["design", "replicate", *EVENT_COUNTS]].drop_duplicates(["design", "replicate"])
    events = events.iloc[np.lexsort((events["replicate"], events["design"].map(order)))]
    names, described, headings, scored = {}, {}, {}, _scored(table)
    for measure_id, shown in _shown_measures(manifest, ids, everything).items():
        entry = manifest["measures"][measure_id]
        for key in _keys_of(measure_id, scored):
            name = names[key] = shown + key.removeprefix(measure_id).replace("/", ".", 1)
            label = entry["label"] + name.removeprefix(entry["name"])
            described[name], headings[name] = entry, Heading(label, entry["better"])
    has_msep = any(design.target is None for design in designs.values()) or any(
        run.get("msep") and not settings.keys().isdisjoint(run["cells"]) for run in manifest["runs"]
    )
    scores = _exploded(table, "measure", "score")
    of_truth = scores[scores["measure"].str.startswith(TRUE)]
    return Results(
        cells=cells,
        swept=swept,
        design_swept=list(filter(_changes_data, swept)),
        designs={design: designs[design] for design in order},
        settings={cell: settings[cell] for cell in cells["cell"]},
        fits=rows[[*FIT_COLUMNS, "warnings"]],
        coefficients=_coefficients(table),
        events=events.reset_index(drop=True),
        manifest=manifest,
        measures=({"msep": MSEP} if has_msep else {}) | headings,
        scores=_scores(table, scores, names),
        measure_settings=described,
        precision=manifest["runs"][-1].get("precision"),
        answers=_answers(scores),
        stored_truth=of_truth.set_index([*FIT, "measure"])["score"],
    )


def cell_table(
    manifest: Manifest, ids: list[str], designs: dict[str, Design]
) -> tuple[pd.DataFrame, list[str]]:
    """A sorted table with a row for each cell, and the names of the swept settings."""
    groups = _settings_by_cell(manifest)
    swept = _swept_settings(groups[cell] for cell in ids)
    rows = []
    for cell in ids:
        entry = manifest["cells"][cell]
        values = {name: value for group in groups[cell].values() for name, value in group.items()}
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


def _exploded(table: pa.Table, *lists: str) -> pd.DataFrame:
    """A row for each entry of these parallel lists, with the cell and replicate of its fit."""
    fit = pc.list_parent_indices(table[lists[0]])
    columns = {name: table[name].take(fit) for name in ("cell", "replicate")}
    return pa.table(columns | {name: pc.list_flatten(table[name]) for name in lists}).to_pandas()


def _modelled(table: pa.Table, cells: list[str]) -> pd.Series:
    """The transitions that each cell's method models; all three for a cell without a result."""
    distinct = _exploded(table, "modelled")[["cell", "modelled"]].drop_duplicates()
    pairs = set(distinct.itertuples(index=False, name=None))
    has_result = set(pc.unique(table["cell"].filter(table["modelled"].is_valid())).to_pylist())
    by_cell = [
        tuple(name for name in TRANSITIONS if (cell, name) in pairs or cell not in has_result)
        for cell in cells
    ]
    return pd.Series(by_cell, dtype=object)


def _coefficients(table: pa.Table) -> pd.DataFrame:
    fit = pc.list_parent_indices(table["covariate"])
    frame = _exploded(table, "transition", "covariate", "estimate", "se")
    frame = frame.astype({"replicate": int, "covariate": int, "estimate": float, "se": float})
    for name, sign in (("lower", -1), ("upper", 1)):
        frame[name] = frame["estimate"] + sign * Z95 * frame["se"]
        is_stored = table[name].is_valid().take(fit).to_numpy()
        frame.loc[is_stored, name] = pc.list_flatten(table[name]).to_numpy().astype(float)
    return frame


def _answers(scores: pd.DataFrame) -> pd.DataFrame:
    """From the scores with keys such as "estimand:NAME-ID/se"."""
    scores = scores[scores["measure"].str.startswith(PREFIX)]
    scores = scores.join(scores["measure"].str.extract("(?P<key>.*)/(?P<part>[a-z]+)$"))
    parts = scores.dropna(subset="key").pivot(index=[*FIT, "key"], columns="part", values="score")
    return parts.reindex(columns=list(ESTIMATES)).reset_index().astype(ANSWER_KINDS)


def _scored(table: pa.Table) -> dict[str, bool]:
    """The measures' keys in the store, in their order, and whether any fit has a number there."""
    keys, values = (pc.list_flatten(table[name]) for name in ("measure", "score"))
    numbered = set(pc.unique(keys.filter(pc.is_finite(values))).to_pylist())
    return {key: key in numbered for key in pc.unique(keys).to_pylist()}


def _keys_of(measure_id: str, scored: dict[str, bool]) -> list[str]:
    """Where a measure's values are: under its id, or for a mapping under each of its keys."""
    parts = [key for key in scored if key.startswith(f"{measure_id}/")]
    return [measure_id, *parts] if scored.get(measure_id) or not parts else parts


def _scores(table: pa.Table, scores: pd.DataFrame, names: dict[str, str]) -> pd.DataFrame:
    """The table of scores. `names` has the measures to keep, by their keys in the store."""
    others = scores.rename(columns={"score": "value"})
    others["measure"] = others["measure"].map(names)
    msep = table.select(["cell", "replicate", "msep"]).drop_null().to_pandas()
    parts = [msep.rename(columns={"msep": "value"}).assign(measure="msep")]
    parts += [others[others["measure"] == name] for name in names.values()]
    parts = [part[list(SCORE_KINDS)].astype(SCORE_KINDS) for part in parts]
    return pd.concat(parts, ignore_index=True)


def _shown_measures(manifest: Manifest, cells: Collection[str], everything: bool) -> dict[str, str]:
    """The measures to show for these cells, as names by id.

    A name stands for the latest run's measures of that name, or with `everything` for all of them.
    Namesakes are told apart by what differs, as in `brier (horizon=5)`.
    """
    namesakes: dict[str, dict[str, dict[str, Any]]] = {}
    for run in manifest["runs"]:
        if not set(run["cells"]).isdisjoint(cells):
            asked = {key: manifest["measures"][key] for key in run.get("measures", [])}
            for name in dict.fromkeys(entry["name"] for entry in asked.values()):
                latest = {key: entry for key, entry in asked.items() if entry["name"] == name}
                namesakes[name] = (namesakes.get(name, {}) if everything else {}) | latest
    return {
        key: name for group in namesakes.values() for key, name in namesakes_apart(group).items()
    }


# Which settings vary, and which cells can be compared.

# A cell's settings by command-line name, grouped by whom they belong to. Only settings of the
# same owner are compared: scenarios A and B differ in their rates, but that is no sweep.
_Grouped = dict[tuple[str, str], dict[str, Any]]


def _grouped_settings(manifest: Manifest, cell_id: str) -> _Grouped:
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
        ("method", method["name"]): _flat(f"method.{method['name']}", code | method["settings"])
        | as_typed(Sampled(**setting) for setting in cell.get("region", ())),
        **_of_objects({key: value for key, value in objects.items() if is_description(value)}),
    }


def _of_objects(descriptions: Mapping[str, Mapping[str, Any]]) -> _Grouped:
    """The hash of an object's code is compared only where its class and settings are the same."""
    groups: _Grouped = {}
    for key, description in descriptions.items():
        name = _class_name(description)
        settings = {k: v for k, v in description.items() if k not in ("_target_", SOURCE)}
        groups[key, f"class {name}"] = _flat(key, settings)
        groups[key, f"object {name} {_json(settings)}"] = {f"{key}.{SOURCE}": description[SOURCE]}
    return groups


def _class_name(description: Mapping[str, Any]) -> str:
    return description["_target_"].rpartition(".")[2]


def _settings_by_cell(manifest: Manifest) -> dict[str, _Grouped]:
    """The grouped settings of every stored cell.

    Values of a user's method that look alike, such as 0 and false or 1 and 1.0, are spelled out.
    """
    groups = {cell_id: _grouped_settings(manifest, cell_id) for cell_id in manifest["cells"]}
    uses: dict[tuple[str, str], dict[str, Any]] = {}
    for cell_id, cell in manifest["cells"].items():
        if (method := cell["method"])["source"]:
            for name, value in _leaves(f"method.{method['name']}", method["settings"]):
                uses.setdefault((method["name"], name), {})[cell_id] = value
    for (method_name, name), values in uses.items():
        shown = list(map(_shown, values.values()))
        if min(len({*shown}), len({*map(str, shown)})) < len({*map(_json, values.values())}):
            for cell_id, value in values.items():
                groups[cell_id]["method", method_name][name] = _json(value)
    return groups


def _swept_settings(cells: Iterable[_Grouped]) -> list[str]:
    """The names of the settings that vary, those of the data first."""
    first: _Grouped = {}
    names: set[str] = set()
    for cell in cells:
        names |= _differences(first, cell)
        first = cell | first
    return sorted(names, key=lambda name: (not _changes_data(name), name))


def differing_settings(manifest: Manifest, ours: list[str], theirs: list[str]) -> list[str]:
    """The settings whose values are not the same in two lists of stored cells."""
    groups = _settings_by_cell(manifest)

    def values(cells: list[str], name: str) -> set[str]:
        return {_json(group[name]) for c in cells for group in groups[c].values() if name in group}

    swept = _swept_settings(groups[cell] for cell in (*ours, *theirs))
    return [name for name in swept if values(ours, name) != values(theirs, name)]


def _changes_data(name: str) -> bool:
    """Whether a setting is of the data, and not of their analysis."""
    return not name.startswith(("baseline", "method."))


def _comparable_cells(manifest: Manifest) -> list[str]:
    """The ids of the cells that belong in one report.

    These are the last run's, and the earlier ones that differ from them only by scenario, by
    method, or by settings that their own run or a later one in the report swept, and none sampled.
    """
    shown: dict[str, None] = {}
    first: _Grouped = {}
    swept, sampled = set[str](), set[str]()
    groups = _settings_by_cell(manifest)
    for run in reversed(manifest["runs"]):
        cells = {cell_id: groups[cell_id] for cell_id in run["cells"]}
        allowed = swept | set(_swept_settings(cells.values()))
        for cell_id, cell in cells.items():
            of_method = manifest["cells"][cell_id].get("region", ())
            with_own = sampled | {*cell["region", ""], *(setting["name"] for setting in of_method)}
            if _differences(first, cell) <= allowed - with_own:
                shown[cell_id], first, swept, sampled = None, cell | first, allowed, with_own
    return list(shown)


@lru_cache(maxsize=4096)
def _design_settings(record: str) -> tuple[_Grouped, tuple[float, ...] | None]:
    """A design's settings, and the knots that it gets by default. Many cells share a design."""
    design = Design.from_record(json.loads(record))
    groups = {"target": read_conf("design")["target"]} | design.settings
    by_owner = {
        (group, settings.get("label", "")): _flat(group, settings)
        for group, settings in groups.items()
    }
    for owner, settings in list(by_owner.items()):  # it is compared only where it has an effect
        if rule := settings.pop("scenario.last_visit", None):
            by_owner["last visit", owner[1]] = {"scenario.last_visit": rule}
    by_owner["region", ""] = as_typed(design.region)
    return by_owner, BaselineSpec().placed(design.start, design.end).times


def _differences(first: _Grouped, cell: _Grouped) -> set[str]:
    """The settings that two cells do not agree on, among the groups that both have."""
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
