"""The commands that run a study again, written from its stored settings.

Each cell is first a command of its own. Commands that differ in one setting then merge into a
sweep, until none do, so that a study that is a grid ends as one.
"""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, reduce
from itertools import chain, product
from operator import or_
from typing import Any, NamedTuple

from simstudy import shell
from simstudy.methods.built_in import method_settings
from simstudy.model.baseline_spec import BaselineSpec
from simstudy.plugins.spec import IN_MEMORY, SOURCE, is_description
from simstudy.released import stored_target
from simstudy.report.naming import is_builtin
from simstudy.report.summary import ReportOptions
from simstudy.settings import CONF, read_conf
from simstudy.simulate.design import Design, paper_design
from simstudy.simulate.region import as_typed
from simstudy.simulate.scenario import Departures
from simstudy.study.estimands import GIVEN
from simstudy.study.results import Results, region_of

OUTPUT = "out/reproduced"
_LISTS = ("methods", "measures", "estimands")
_FILES = ("covariates.matrix", "covariates.data", "generator.model", "generator.data")
# The command line takes these as they are typed, so they are neither quoted nor swept.
_LITERAL = ("report.title", *_FILES)
_WORD = re.compile(r"(?!(true|false|null|inf|nan)$)[a-z][\w./-]*", re.IGNORECASE | re.ASCII)
_KEY = re.compile(r"\w[\w-]*|effects\.[^=]+", re.ASCII)
_NO_FILE = ("a DataFrame", "a matrix", "in memory")
_SET_BY_A_MATRIX = ("covariates.count", "covariates.block_size", "covariates.correlation")

Command = dict[str, list]  # the values of each setting; several are a sweep


class Recipe(NamedTuple):
    """`code` is for a shell, or for Python if the study uses something defined there."""

    introduction: str
    code: str


class _InMemory(str):
    """The name of something that a notebook or script defined, which no file can stand for."""


class _Typed(str):
    """An interval, or a setting that follows one. It is written without quotes."""


class _UserClass(str):
    """The `_target_` of a user's penalty, criterion or baseline that is in a module."""


@dataclass(frozen=True)
class _Choice:
    """Settings by their names on the command line. A command may omit those not `needed`."""

    values: dict[str, Any]
    needed: frozenset[str]

    @classmethod
    def of(cls, values: Mapping[str, Any], defaults: Mapping[str, Any]) -> "_Choice":
        """The `values`, of which those that differ from their `defaults` are needed."""
        changed = (k for k, value in values.items() if k not in defaults or value != defaults[k])
        return cls(dict(values), frozenset(changed))

    def __or__(self, other: "_Choice") -> "_Choice":
        return _Choice(self.values | other.values, self.needed | other.needed)


def recipe_of(results: Results, options: ReportOptions) -> Recipe:
    """The commands that give the same cells, replicates and measures in a new folder."""
    shared = _shared_settings(results, options)
    commands = [command | shared for command in _commands(results)]
    for command in (command for command in commands if "estimands" in command):
        (command["estimands"],) = command["estimands"]
    values = [value for command in commands for swept in command.values() for value in swept]
    files = [command[name][0] for command in commands for name in _FILES if name in command]
    needs = [name for name in dict.fromkeys(files) if not isinstance(name, _InMemory)]
    modules = {value.rpartition(".")[0] for value in values if isinstance(value, _UserClass)}
    needs += [f"the module {name}" for name in sorted(modules)]
    plugins = [f"{name}: {text}" for name, text in _plugin_files(results).items() if name in values]
    lines = []
    if plugins and shell.ON_WINDOWS:  # cmd.exe has no comments
        needs.append(f"these YAML files and the code that they name: {'; '.join(plugins)}")
    elif plugins:
        needs.append("the YAML files in the comments and the code that they name")
        lines += [f"# {text}" for text in plugins]
    beside = f", in a folder that holds {', '.join(needs)}" if needs else ""
    defined = list(dict.fromkeys(value for value in values if isinstance(value, _InMemory)))
    if defined or not all(map(_can_be_typed, values)):
        lines += ["import simstudy", *map(_python, commands)]
        where = "in Python" + (f" after defining {', '.join(defined)}" if defined else "")
        everything = f'simstudy.load("{OUTPUT}", everything=True).report()'
    else:
        lines += map(_for_a_shell, commands)
        where, everything = "in a shell", f"simstudy report output={OUTPUT} everything=true"
    lines += [everything] * (len(commands) > 1)
    return Recipe(f"To run the study again, enter this {where}{beside}.", "\n".join(lines))


def _shared_settings(results: Results, options: ReportOptions) -> Command:
    """The measures, the precision and the report's settings, which every command repeats."""
    measures = [_measure_choice(record) for record in results.measure_settings.values()]
    shared = _listed(_swept(measures, "measures"), "measures")[0] if measures else {}
    # The default is MSEP alone, or with a target no measure.
    if "msep" in results.measures and (measures or any(d.target for d in results.designs.values())):
        shared["measures"] = ["msep", *shared.get("measures", [])]
    shared |= {f"precision.{key}": [value] for key, value in (results.precision or {}).items()}
    shared |= {"points": [results.point_count]} if results.point_count else {}
    return shared | {f"report.{key}": [value] for key, value in options if value}


def _plugin_files(results: Results) -> dict[str, str]:
    """What the YAML file of each plug-in must hold, beside the settings in the command."""
    records = [cell["method"] for cell in results.settings.values()]
    records += results.measure_settings.values()
    records += chain(*results.manifest.get("estimands", {}).values())
    records += filter(None, map(_generator_record, results.designs.values()))
    files = {}
    for record in records:
        kept = {key: record[key] for key in ("label", "better", "data_files") if record.get(key)}
        files[f"{record['name']}.yaml"] = json.dumps({"_target_": record["target"]} | kept)
    return files


def _commands(results: Results) -> list[Command]:
    """The fewest commands that cover the cells. Each maps a setting to its values."""
    points, data = [], {}
    for cell, design, requested in results.cells[["cell", "design", "requested"]].to_numpy():
        settings = results.settings[cell]
        if (key := (design, str(settings["baseline"]))) not in data:
            data[key] = _data_choice(results.designs[design], settings["baseline"])
        most = -(-int(requested) // (results.point_count or 1))
        most = results.manifest["runs"][-1]["replicates"] if results.precision else most
        point = (
            data[key] | _Choice.of({"replicates": most}, {}) | _method_choice(settings["method"])
        )
        sampled = as_typed(region_of(settings, results.designs)).items()
        point |= _Choice.of({name: _Typed(text) for name, text in sampled}, {})
        records = results.manifest.get("estimands", {}).get(design, [])
        points += [point | choice for choice in _estimand_choices(records)]
    return _listed(
        _swept(points, "methods", "replicates", "generator", "estimands", *_LITERAL), "methods"
    )


def _swept(points: list[_Choice], *fixed: str) -> list[Command]:
    """Merge points that differ in one setting into a sweep of it, unless it is among `fixed`.

    Settings that stay at their defaults are dropped.
    """
    stated = {name for point in points for name in point.needed if not name.endswith(".label")}
    commands = [
        _Choice(
            {k: [v] for k, v in point.values.items() if k in stated | point.needed}, point.needed
        )
        for point in points
    ]
    names = dict.fromkeys(name for command in commands for name in command.values)
    for name in sorted(names.keys() - set(fixed), key=lambda n: (not n.startswith("method."), n)):
        merged: dict[str, _Choice] = {}
        for command in commands:
            rest = command.values | ({name: "any"} if name in command.values else {})
            first = merged.setdefault(key := json.dumps(rest, sort_keys=True), command)
            if first is not command and name in rest:
                values = {repr(v): v for v in first.values[name] + command.values[name]}
                merged[key] = first | _Choice({name: [*values.values()]}, command.needed)
        commands = list(merged.values())
    return [
        {name: v for name, v in command.values.items() if name in command.needed or len(v) > 1}
        for command in commands
    ]


def _listed(commands: list[Command], entries: str) -> list[Command]:
    """Join the commands of different methods, or measures, that agree on all else."""
    of_entry = re.compile(rf"{entries}$|{entries[:-1]}\.")
    groups: dict[str, list[Command]] = {}
    for command in commands:
        rest = {name: values for name, values in command.items() if not of_entry.match(name)}
        group = groups.setdefault(json.dumps(rest, sort_keys=True), [])
        other = next((joint for joint in group if command[entries][0] not in joint[entries]), None)
        if other is None:
            group.append(dict(command))
        else:
            other |= command | {entries: other[entries] + command[entries]}
    return [command for group in groups.values() for command in group]


def _data_choice(design: Design, baseline: Mapping[str, Any]) -> _Choice:
    """The settings of a condition."""
    choice = _Choice({}, frozenset())
    for group in design.settings:
        choice |= _group_choice(design, group)
    usual = BaselineSpec().placed(design.start, design.end).times
    fitted = {"baseline": baseline["name"]}
    if "code" in baseline:
        fitted = _object_settings("baseline", baseline["code"])
    elif baseline["knots"]:
        fitted["baseline.knots"] = None if tuple(baseline["knots"]) == usual else baseline["knots"]
    sizes = {"n_train": design.n_train, "n_test": design.n_test, "seed": design.seed}
    # The seed is given no default, so that a command always states it.
    defaults = {"seed": None, "baseline": "mspline", "baseline.knots": None}
    return choice | _Choice.of(sizes | fitted, read_conf("design") | defaults)


def _group_choice(design: Design, group: str) -> _Choice:
    """A group such as `scenario`: the built-in option that needs the fewest changes, and those."""
    values = _flat(group, design.settings[group])
    if group == "target":
        return _Choice.of(values, _flat(group, read_conf("design")["target"]))
    if group == "generator" and (record := _generator_record(design)):
        settings = _flat(group, record["settings"] | {"label": record["label"]})
        defaults = {"generator.label": record["name"]}
        return _Choice.of({group: _plugin_entry(record, builtin=False)} | settings, defaults)
    if group == "scenario" and design.generator:
        del values["scenario.label"]
        return _Choice.of(values, _flat(group, dict(Departures())))
    for setting, file in design.attachments.items():
        if setting in values:
            source = _InMemory(setting.partition(".")[2]) if file.name in _NO_FILE else file.name
            values |= {setting: source} | _flat(group, {k: v for k, v in file.reading.items() if v})
    if values.get("covariates.matrix"):
        values = {name: value for name, value in values.items() if name not in _SET_BY_A_MATRIX}
    options = [
        _Choice.of({group: option} | values, defaults)
        for option, defaults in _options(group).items()
        if ("covariates.data" in defaults) == ("covariates.data" in values)
    ]
    return min(options, key=lambda choice: (f"{group}.label" in choice.needed, len(choice.needed)))


def _generator_record(design: Design) -> dict[str, Any] | None:
    """What the store holds of a user's own generator."""
    code = design.attachments.get("generator.code")
    return code.reading if code else None


@cache
def _options(group: str) -> dict[str, dict[str, Any]]:
    """The defaults of each built-in option of a group."""
    papers = {
        "scenario": {"B": "B.1", "A": "A.1", "C": "C.1"},
        "covariates": {"independent": "B.1", "toeplitz": "B.2"},
    }.get(group, {})
    options = {name: paper_design(label).settings[group] for name, label in papers.items()}
    if other := {"covariates": "resample", "generator": "fitted"}.get(group):
        options[other] = read_conf(f"{group}/{other}")
    usual = {"last_visit": "held"} if group == "scenario" else {}
    return {name: _flat(group, usual | settings) for name, settings in options.items()}


def _method_choice(method: Mapping[str, Any]) -> _Choice:
    """All the settings of a user's method, and those of a built-in one that were changed."""
    prefix, builtin = f"method.{method['name']}", is_builtin(method)
    identity = {"_target_": method["target"], "label": method.get("label")}
    settings = _flat(prefix, {k: v for k, v in identity.items() if builtin and v is not None})
    for key, value in method["settings"].items():
        if is_description(value):
            settings |= _object_settings(f"{prefix}.{key}", value)
        else:
            settings |= _flat(prefix, {key: value})
    defaults = _method_defaults(method["name"]) if builtin else {}
    return _Choice.of({"methods": _plugin_entry(method, builtin)} | settings, defaults)


@cache
def _method_defaults(name: str) -> dict[str, Any]:
    settings = method_settings(name)
    return _flat(f"method.{name}", settings | {"_target_": stored_target(settings["_target_"])})


def _measure_choice(measure: Mapping[str, Any]) -> _Choice:
    """All the settings of a user's measure, and those of a built-in one that were changed."""
    name = measure["name"]
    builtin = not measure["source"] and (CONF / "measure" / f"{name}.yaml").is_file()
    defaults = _flat(f"measure.{name}", read_conf(f"measure/{name}") if builtin else {})
    settings = _flat(f"measure.{name}", measure["settings"])
    return _Choice.of({"measures": _plugin_entry(measure, builtin)} | settings, defaults)


def _estimand_choices(records: list[dict[str, Any]]) -> list[_Choice]:
    """A design's estimands as the points of a sweep, each with one estimand of every name."""
    namesakes: dict[str, list[_Choice]] = {}
    entries: dict[str, Any] = {}
    for record in records:
        name, defaults = record["name"], {"truth": None, "null_value": 0}
        entries[name] = _plugin_entry(record, builtin=not record["source"])
        if not record["source"] and record["target"] != GIVEN:
            files = {
                path.stem: read_conf(f"estimand/{path.stem}")
                for path in (CONF / "estimand").glob("*.yaml")
            }
            alike = [file for file in sorted(files) if files[file]["_target_"] == record["target"]]
            file = name if name in alike else alike[-1]
            defaults, entries[name] = defaults | files[file], file if file == name else {name: file}
        values = record["settings"] | {key: record[key] for key in ("truth", "null_value")}
        values |= {"truth": _Typed(f"${{{record['follows']}}}")} if record.get("follows") else {}
        choice = _Choice.of(*(_flat(f"estimand.{name}", each) for each in (values, defaults)))
        namesakes.setdefault(name, []).append(choice)
    listed = _Choice.of({"estimands": list(entries.values())} if entries else {}, {})
    return [reduce(or_, choices, listed) for choices in product(*namesakes.values())]


def _plugin_entry(record: Mapping[str, Any], builtin: bool) -> str:
    """How a method or a measure is listed: by name, by its YAML file, or as a Python name."""
    if record["target"].startswith(f"{IN_MEMORY}."):
        return _InMemory(record["name"])
    return record["name"] if builtin else f"{record['name']}.yaml"


def _object_settings(setting: str, stored: Mapping[str, Any]) -> dict[str, Any]:
    """How a user's penalty, criterion or baseline is given: by `_target_`, or as a Python call."""
    module, _, name = stored["_target_"].rpartition(".")
    arguments = {key: value for key, value in stored.items() if key not in ("_target_", SOURCE)}
    if module != IN_MEMORY:
        return _flat(setting, {"_target_": _UserClass(stored["_target_"])} | arguments)
    call = ", ".join(f"{key}={value!r}" for key, value in arguments.items())
    return {setting: _InMemory(f"{name}({call})")}


def _can_be_typed(value: Any) -> bool:
    """Whether a command line can give it. It cannot give a key such as "0->1" or "age=old"."""
    if not isinstance(value, Mapping):
        return True
    return all(_KEY.fullmatch(str(key)) and _can_be_typed(item) for key, item in value.items())


def _flat(prefix: str, settings: Mapping[str, Any]) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        is_group = isinstance(value, Mapping) and value and _can_be_typed(value)
        flat |= _flat(f"{prefix}.{key}", value) if is_group else {f"{prefix}.{key}": value}
    return flat


def _for_a_shell(command: Command) -> str:
    lines = ["simstudy run"]
    for name, values in (command | {"output": [OUTPUT]}).items():
        text = _hydra(values) if name in _LISTS else ",".join(map(_hydra, values))
        word = shell.quote(f"{name}={values[0] if name in _LITERAL else text}")
        # cmd.exe and PowerShell have no way in common to continue a line.
        if len(lines[-1]) + len(word) > 96 and not shell.ON_WINDOWS:
            lines.append(" ")
        lines[-1] += f" {word}"
    return " \\\n".join(lines)


def _hydra(value: Any) -> str:
    if isinstance(value, list):
        return f"[{','.join(map(_hydra, value))}]"
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{_hydra(item)}" for key, item in value.items()) + "}"
    if not isinstance(value, str):
        return json.dumps(value)
    if isinstance(value, _Typed):
        return value
    # Hydra reads a backslash as an escape only before a quote, or before its ${.
    escaped = re.sub(r'(\\*)("|$)', lambda m: 2 * m[1] + "\\" * len(m[2]) + m[2], value)
    return value if _WORD.fullmatch(value) else '"' + escaped.replace("${", r"\${") + '"'


def _python(command: Command) -> str:
    def text(values: list, listed: bool = False) -> str:
        # A list sweeps, and a tuple is one value.
        single = [tuple(value) if isinstance(value, list) else value for value in values]
        items = list(map(_in_python, single))
        return items[0] if len(items) == 1 and not listed else f"[{', '.join(items)}]"

    plain = [f"{k}={text(v, k in _LISTS)}" for k, v in command.items() if "." not in k]
    dotted = [f"{name!r}: {text(values)}" for name, values in command.items() if "." in name]
    settings = ["settings={" + ",\n              ".join(dotted) + "}"] * bool(dotted)
    arguments = [*plain, f"output={OUTPUT!r}", *settings]
    return "simstudy.run(\n" + "".join(f"    {argument},\n" for argument in arguments) + ")"


def _in_python(value: Any) -> str:
    if isinstance(value, _Typed) and (ends := re.search(r"interval\((.*?),(.*?)\)", value)):
        options = ", log=True" * ("log" in value) + ", whole=True" * ("int(" in value)
        return f"simstudy.interval({ends[1]}, {ends[2]}{options})"
    return value if isinstance(value, _InMemory) else repr(value)
