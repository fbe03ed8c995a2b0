"""From the axes that were asked for to the points of a sweep, and to all settings at each point.

The settings at a point are layers, each laid over those before it: the declared defaults, the
options that are chosen from conf/ or given as files, the experiment, and what the user gave.
"""

from collections.abc import Callable, Mapping
from dataclasses import MISSING, dataclass, field
from functools import cache
from itertools import product
from math import prod
from pathlib import Path
from typing import Any

from simstudy.config.overrides import (
    CHOSEN_GROUPS,
    MOST_POINTS,
    Axes,
    Tree,
    as_list,
    is_file_name,
    options,
    read_option,
    read_yaml,
    resolved,
    sweep_axes,
    verbatim,
)
from simstudy.config.region import intervals_among, with_region
from simstudy.errors import InputError
from simstudy.measures.records import RATES
from simstudy.methods.estimator import Estimator
from simstudy.model.penalties import PENALTY_RULE
from simstudy.plugins.spec import FOLDER, INHERITED, name_of
from simstudy.settings import Schema, assigned, checked, merged, unknown_setting
from simstudy.simulate.region import Interval
from simstudy.study.cells import OBJECT_SETTINGS
from simstudy.study.estimands import GIVEN
from simstudy.study.settings import USUAL_POINTS

Point = dict[str, Any]  # a value for each axis

# `methods` lists them, and `method.NAME` holds each one's settings.
LISTED = ("method", "measure", "estimand")
_OPEN_GROUPS = ("scenario", "covariates", "generator")  # whoever reads these refuses unknown keys


def default_settings(schema: Schema) -> Tree:
    """The declared defaults in their groups. A required setting is None."""
    tree: Tree = {}
    for key, setting in schema.items():
        tree = assigned(
            tree, key, None if setting.default is MISSING else verbatim(setting.default)
        )
    return tree


@dataclass(frozen=True)
class Composer:
    """Puts together the settings of one command. It reads each file once.

    Attributes:
        schema: The settings that the command takes.
        defaults: Their values. That of one of the `CHOSEN_GROUPS` names an option.
        fixed: Values of the command that an experiment does not change.
    """

    schema: Schema
    defaults: Tree
    fixed: Tree = field(default_factory=dict)
    read: Callable[..., Tree] = field(default_factory=lambda: cache(read_option), repr=False)

    def compose(self, asked: Axes) -> list[Tree]:
        """All settings at each point."""
        points = self.points(asked)
        intervals = [intervals_among(point, self.schema) for point in points]
        if any(each != intervals[0] for each in intervals):
            raise InputError("a run samples one region: give every point the same intervals")
        settings = [self._sampled_at(point, intervals[0]) for point in points]
        refuse_unused(asked, settings)
        return settings

    def _sampled_at(self, point: Point, intervals: Mapping[str, Interval]) -> Tree:
        """An experiment's `replicates` are for each of its points only if it has `points` too."""
        if not intervals or "points" not in self.schema:
            settings = self.settings_at(point)
            if settings.get("points") is not None:
                raise InputError("points has no effect unless a setting is an interval(low,high)")
            return settings
        experiment = self._experiment(option := point.get("experiment"))
        inherited = self.read("experiment", option, True) if is_file_name(option) else {}
        own = {key: value for key, value in experiment.items() if value != inherited.get(key)}
        usual = {"points": experiment.get("points") or USUAL_POINTS}
        usual["replicates"] = own.get("replicates", 1) if "points" in experiment else 1
        given = {key: value for key, value in point.items() if value is not None or key != "points"}
        return with_region(intervals, lambda values: self.settings_at(usual | given | values))

    @property
    def of_the_run(self) -> set[str]:
        """The settings and groups that hold for a whole run, whatever its points."""
        return {key.partition(".")[0] for key in self.schema if not self.schema[key].sweeps}

    def points(self, asked: Axes) -> list[Point]:
        """Every combination of the axes. What is asked replaces an experiment's own sweep.

        An experiment whose `sweep` is a list has the points of each of its entries.
        """
        self._refuse_swept(asked)
        experiment = self._experiment(asked.get("experiment", [None])[0])
        sweeps = as_list(asked.get("sweep", [experiment.get("sweep")])[0] or {})
        if not all(isinstance(sweep, dict) for sweep in sweeps):
            raise InputError("sweep should hold lines of the form `setting: [value, value]`")
        defaults = experiment.get("defaults", {})
        chosen = {group: [option] for group, option in defaults.items() if option}
        grids = [chosen | sweep_axes(sweep, self.schema) | asked for sweep in sweeps]
        grids = [_usual_data(merged(self.defaults, experiment), axes) | axes for axes in grids]
        for axes in grids:
            self._refuse_swept(axes)
        if (count := sum(prod(map(len, axes.values())) for axes in grids)) > MOST_POINTS:
            raise InputError(f"the sweep has {count} points, and the limit is {MOST_POINTS}")
        return [
            dict(zip(axes, at, strict=True)) for axes in grids for at in product(*axes.values())
        ]

    def settings_at(self, point: Point) -> Tree:
        """All settings at a point, with those of its methods and measures."""
        for key in (key for key, value in point.items() if isinstance(value, Interval)):
            raise InputError(f"{key}={point[key]}: only a run samples an interval")
        changes = dict(point)
        experiment = self._experiment(changes.pop("experiment", None))
        if _has_code(experiment.get("baseline")) and isinstance(changes.get("baseline"), str):
            del experiment["baseline"]  # a family that is named overrules the experiment's class
        tree = dict(self.defaults)
        for group in [group for group in CHOSEN_GROUPS if group in tree]:
            if group in changes and not isinstance(changes[group], dict):
                tree[group] = self._option(group, changes.pop(group))
            elif tree[group]:
                tree[group] = self._option(group, tree[group])
            else:
                del tree[group]
        if "baseline" in tree and "baseline._target_" in changes:
            tree["baseline"] = {"_target_": None}
        tree = merged(tree, {key: value for key, value in experiment.items() if key != "defaults"})
        # One effect is laid over the list of them, whichever was given first.
        for key, value in sorted(changes.items(), key=lambda change: ".effects." in change[0]):
            if key.partition(".")[0] not in tree.keys() & LISTED:
                self._refuse_unknown(tree, key)
                tree = assigned(tree, key, value)
        if "measures" in tree:
            has_target = (
                isinstance(tree["target"], dict) and tree["target"].get("covariate") is not None
            )
            if not has_target and tree["estimands"]:
                raise InputError("estimands are about a covariate: add target.covariate=...")
            usual = {
                "measures": ["msep"] * (not has_target),
                "estimands": ["log_ratio"] * has_target,
            }
            tree |= {key: entries for key, entries in usual.items() if tree[key] is None}
        listed = {kind: self._listed(kind, tree, changes) for kind in LISTED if kind in tree}
        return resolved(tree | listed)

    def _refuse_swept(self, axes: Axes) -> None:
        for key, values in axes.items():
            if len(values) > 1 and key.partition(".")[0] in self.of_the_run:
                raise InputError(f"{key} takes one value, not {len(values)}")

    def _refuse_unknown(self, tree: Tree, key: str) -> None:
        group, _, inner = key.partition(".")
        if group == "baseline" and isinstance(family := tree.get(group), dict):
            if inner and inner.partition(".")[0] not in family and not _has_code(family):
                raise InputError(f"{key} is not a setting of baseline={family.get('name')}")
        elif group not in _OPEN_GROUPS and key not in self.schema:
            raise unknown_setting(key, self.schema)

    def _experiment(self, option: Any) -> Tree:
        if option is not None and "experiment" not in self.schema:
            raise unknown_setting("experiment", self.schema)
        experiment = {} if option is None else self.read("experiment", str(option))
        for group in experiment.keys() & {*CHOSEN_GROUPS, *LISTED, "unless_chosen"}:
            shape = dict[Any, dict | None] if group in LISTED else dict
            checked(shape, experiment[group] or {}, group)
        return merged(experiment, self.fixed)

    def _option(self, group: str, option: Any) -> Tree | None:
        """A generator or a baseline may be a Python object, and a generator may be None."""
        if group == "generator" and option is None:
            return None
        if group not in ("generator", "baseline") or _is_plain(option):
            return self.read(group, str(option))
        return {"_target_": option} | ({"label": name_of(option)} if group == "generator" else {})

    def _listed(self, kind: str, tree: Tree, changes: Point) -> Tree:
        """Each method's or measure's settings: its file's, the experiment's, then those asked."""
        entries, of_experiment = _entries(kind, tree[f"{kind}s"]), tree[kind] or {}
        if unknown := {*of_experiment} - {*entries, *options(kind)}:
            raise InputError(f"{kind}.{min(map(str, unknown))}: there is no such {kind}")
        asked = {name: list((of_experiment.get(name) or {}).items()) for name in entries}
        # An object's class comes before its settings.
        for key in sorted(changes, key=lambda key: key.removesuffix("._target_").count(".")):
            group, *rest = key.split(".", 2)
            if key == kind:
                raise InputError(f"{kind}={changes[key]}: choose {kind}s with '{kind}s=[a,b]'")
            if group == kind and len(rest) < 2:
                raise InputError(f"{key}: write {kind}.NAME.SETTING=value")
            if group == kind and rest[0] in entries:
                asked[rest[0]].append((rest[1], changes[key]))
        if kind != "method":
            return {name: self._plain(kind, entries[name], asked[name]) for name in entries}
        return {name: self._method(entries[name], asked[name], tree["grid"]) for name in entries}

    def _plain(self, kind: str, entry: Any, changes: list[tuple[Any, Any]]) -> Tree:
        """A measure or an estimand. One that has a given `truth` needs no file."""
        if kind == "measure" and entry in RATES:
            raise InputError(f"measures need not list {entry}: selection_rates.csv always has it")
        is_new = isinstance(entry, str) and not (is_file_name(entry) or entry in options(kind))
        if kind == "estimand" and is_new and dict(changes).get("truth") is None:
            raise InputError(
                f"unknown estimand {entry!r}; choose from {', '.join(options(kind))}, give the "
                f"path of a .yaml file, or give its true value: estimand.{entry}.truth=..."
            )
        settings = {"_target_": GIVEN} if kind == "estimand" and is_new else self._file(kind, entry)
        for key, value in changes:
            settings = assigned(settings, str(key), value)
        return settings

    def _method(self, entry: Any, changes: list[tuple[Any, Any]], grid: Any) -> Tree:
        method = self._file("method", entry)
        if _is_estimator(method):  # its file may spell a penalty in any of the ways, too
            written = {key: method[key] for key in OBJECT_SETTINGS if key in method}
            method = method | {key: getattr(Estimator, key) for key in written}
            changes = [*written.items(), *changes]
        for key, value in changes:
            method = _changed_method(method, str(key), value)
        usual = self._file("method", entry, only_built_in=True) | {"grid": "${grid}"}
        confirmed = {"window"} & {key for key, _ in changes}  # window=3 says that it is meant
        same = (key for key in usual if _is_same(method.get(key), usual[key]))
        inherited = [key for key in same if key not in confirmed]
        with_grid = {"grid": grid} if "grid" in inherited else {}
        return method | with_grid | {INHERITED: inherited}

    def _file(self, kind: str, entry: Any, only_built_in: bool = False) -> Tree:
        if not isinstance(entry, str):
            return {"_target_": entry}
        try:
            return self.read(kind, entry, only_built_in)
        except InputError as error:
            raise InputError(f"{kind}s: {error}") from None


def refuse_unused(asked: Axes, points: list[Tree]) -> None:
    """Refuse a setting of a method or measure that no point has, and a grid that none takes."""
    for key in asked:
        kind, name, *_ = *key.split("."), ""
        if kind in LISTED and name not in (names := {n for point in points for n in point[kind]}):
            raise InputError(f"{key}: {name} is not among the {kind}s ({', '.join(sorted(names))})")
    if any(grid is not None for grid in asked.get("grid", ())) and not any(
        point["grid"] is not None and _is_same(value, point["grid"])
        for point in points
        for method in point["method"].values()
        for value in method.values()
    ):
        raise InputError(
            "grid has no effect, since none of these methods takes its lambdas from it"
        )


def _usual_data(tree: Tree, axes: Axes) -> Axes:
    """The scenarios and covariates of `unless_chosen`, where nothing else decides the data."""
    if tree.get("generator") or any(option is not None for option in axes.get("generator", ())):
        return {}
    usual = dict(tree["unless_chosen"] or {})
    if "covariates.matrix" in axes or (tree.get("covariates") or {}).get("matrix"):
        usual["covariates"] = ["independent"]
    return {group: usual[group] for group in usual if "label" not in (tree.get(group) or {})}


def _is_plain(value: Any) -> bool:
    return isinstance(value, str | int | float | list | dict | None)


def _is_same(first: Any, second: Any) -> bool:
    """A user's object, such as an array, need not answer `==` with true or false."""
    return _is_plain(first) and _is_plain(second) and first == second


def _has_code(settings: Any) -> bool:
    return isinstance(settings, dict) and "_target_" in settings


def _entries(kind: str, listed: Any) -> dict[str, Any]:
    """Each method or measure by its name, which a mapping gives, or else its file or its code."""
    entries: dict[str, Any] = {}
    for item in as_list(listed):
        for name, value in item.items() if isinstance(item, dict) else [(None, item)]:
            entry = str(value) if _is_plain(value) else value
            name = str(name or entry_name(kind, entry)).replace(".", "_")
            if (first := entries.setdefault(name, entry)) != entry:
                raise InputError(
                    f"{kind}s has two named {name}: {first} and {entry}. "
                    f"A mapping names them: {{name: {kind}}}"
                )
    if not entries and kind == "method":
        raise InputError("methods is empty")
    return entries


def entry_name(kind: str, entry: Any) -> str:
    """What a method or measure is called, unless a mapping names it."""
    if isinstance(entry, str):
        return Path(entry).stem if is_file_name(entry) else entry
    if not callable(entry):
        raise InputError(f"{kind}s holds a {type(entry).__name__}, which cannot be called")
    return name_of(entry)


def _changed_method(method: Tree, setting: str, value: Any) -> Tree:
    """`method` with this value for a `setting`, which may have dots.

    An estimator's `penalty` or `criterion` is one name or one object. So `penalty.factors` becomes
    `factors`, and `penalty: {name: mcp, gamma: 2}` becomes `penalty` and `gamma`.
    """
    group, _, inner = setting.partition(".")
    if group not in OBJECT_SETTINGS or not _is_estimator(method):
        return assigned(method, setting, value)
    if not inner and is_file_name(value):
        path = Path(value).expanduser()
        beside_method = method.get(FOLDER, Path()) / path
        path = beside_method if beside_method.is_file() else path
        value = read_yaml(path) | {FOLDER: path.parent}
    if not inner and isinstance(value, Mapping):
        for key in sorted(value, key=lambda key: key not in ("_target_", "name")):
            method = _changed_method(method, f"{group}.{key}", value[key])
        return method
    current = method.get(group)
    if inner == "_target_":
        return method | {group: {"_target_": value}}
    if not inner or (inner == "name" and not isinstance(current, dict)):
        return method | {group: value}
    if inner.partition(".")[0] == "factors" or isinstance(current, str | None):
        return method if inner == FOLDER else assigned(method, inner, value)
    described = current if isinstance(current, dict) else {"_target_": current}
    return assigned(method | {group: described}, setting, value)


def _is_estimator(method: Tree) -> bool:
    """As far as can be told without importing a user's file: by its class, or by its settings."""
    target, penalty = method.get("_target_"), method.get("penalty")
    if not isinstance(target, str):
        return isinstance(target, type) and issubclass(target, Estimator)
    has_penalty = isinstance(penalty, str) and PENALTY_RULE.holds(penalty)
    return target.startswith("simstudy.") or "n_lambdas" in method or has_penalty
