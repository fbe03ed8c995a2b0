"""The commands that run a study again, written from its stored settings.

Each cell is first a command of its own. Commands that differ in one setting then merge into a
sweep, until none do, so that a study that is a grid ends as one.
"""

import json
import re
from dataclasses import dataclass
from typing import Any

from simstudy import shell
from simstudy.report.options import ReportOptions
from simstudy.report.text.stored_settings import (
    Choice,
    InMemory,
    UserClass,
    can_be_typed,
    data_choice,
    generator_record,
    measure_choice,
    method_choice,
    plugin_file,
)
from simstudy.study.store.results import Results

OUTPUT = "out/reproduced"
_LISTS = ("methods", "measures")
# The command line takes these as they are typed, so they are neither quoted nor swept.
_LITERAL = (
    "report.title",
    "covariates.matrix",
    "covariates.data",
    "generator.model",
    "generator.data",
)
_WORD = re.compile(r"(?!(true|false|null|inf|nan)$)[a-z][\w./-]*", re.IGNORECASE | re.ASCII)


@dataclass(frozen=True)
class Recipe:
    """`code` is for a shell, or for Python if the study uses something defined there."""

    introduction: str
    code: str


def recipe_of(results: Results, options: ReportOptions) -> Recipe:
    """The commands that give the same cells, replicates and measures in a new folder."""
    measures = [measure_choice(record) for record in results.measure_settings.values()]
    shared = _listed(_swept(measures, "measures"), "measures")[0] if measures else {}
    # The default is MSEP alone, or with a target no measure.
    if "msep" in results.measures and (measures or any(d.target for d in results.designs.values())):
        shared["measures"] = ["msep", *shared.get("measures", [])]
    shared |= {f"precision.{key}": [value] for key, value in (results.precision or {}).items()}
    shared |= {f"report.{key}": [value] for key, value in options.model_dump().items() if value}
    commands = [command | shared for command in _commands(results)]
    given = [value for command in commands for values in command.values() for value in values]
    records = [*(cell["method"] for cell in results.settings.values())]
    records += results.measure_settings.values()
    records += filter(None, map(generator_record, results.designs.values()))
    files = {f"{one['name']}.yaml": plugin_file(one) for one in records}
    contents = [f"{name}: {json.dumps(files[name])}" for name in files if name in given]
    lines = [] if shell.ON_WINDOWS else [f"# {text}" for text in contents]  # cmd.exe has no "#"
    read = [one[name][0] for one in commands for name in _LITERAL[1:] if name in one]
    needs = [name for name in dict.fromkeys(read) if not isinstance(name, InMemory)]
    modules = {value.rpartition(".")[0] for value in given if isinstance(value, UserClass)}
    needs += [f"the module {name}" for name in sorted(modules)]
    needs += ["the YAML files in the comments and the code that they name"] * bool(lines)
    if contents and shell.ON_WINDOWS:
        needs.append(f"these YAML files and the code that they name: {'; '.join(contents)}")
    beside = f", in a folder that holds {', '.join(needs)}" if needs else ""
    defined = list(dict.fromkeys(value for value in given if isinstance(value, InMemory)))
    if defined or not all(map(can_be_typed, given)):
        lines += ["import simstudy", *map(_python, commands)]
        where = "in Python" + (f" after defining {', '.join(defined)}" if defined else "")
        everything = f'simstudy.load("{OUTPUT}", everything=True).report()'
    else:
        lines += map(_for_a_shell, commands)
        where, everything = "in a shell", f"simstudy report output={OUTPUT} everything=true"
    lines += [everything] * (len(commands) > 1)
    return Recipe(f"To run the study again, enter this {where}{beside}.", "\n".join(lines))


def _commands(results: Results) -> list[dict[str, list]]:
    """The fewest commands that cover the cells. Each maps a setting to its values."""
    points, data = [], {}
    for cell, design, requested in results.cells[["cell", "design", "requested"]].to_numpy():
        settings = results.settings[cell]
        if (key := (design, str(settings["baseline"]))) not in data:
            data[key] = data_choice(results.designs[design], settings["baseline"])
        most = results.manifest["runs"][-1]["replicates"] if results.precision else int(requested)
        points.append(
            data[key] | Choice.of({"replicates": most}, {}) | method_choice(settings["method"])
        )
    return _listed(_swept(points, "methods", "replicates", "generator", *_LITERAL), "methods")


def _swept(points: list[Choice], *fixed: str) -> list[dict[str, list]]:
    """Merge points that differ in one setting into a sweep of it, unless it is among `fixed`.

    Settings that stay at their defaults are dropped.
    """
    stated = {name for point in points for name in point.needed if not name.endswith(".label")}
    commands = [
        Choice(
            {k: [v] for k, v in point.values.items() if k in stated | point.needed}, point.needed
        )
        for point in points
    ]
    names = dict.fromkeys(name for command in commands for name in command.values)
    for name in sorted(names.keys() - set(fixed), key=lambda n: (not n.startswith("method."), n)):
        merged: dict[str, Choice] = {}
        for command in commands:
            rest = command.values | ({name: "any"} if name in command.values else {})
            first = merged.setdefault(key := json.dumps(rest, sort_keys=True), command)
            if first is not command and name in rest:
                values = {repr(v): v for v in first.values[name] + command.values[name]}
                merged[key] = first | Choice({name: [*values.values()]}, command.needed)
        commands = list(merged.values())
    return [
        {name: v for name, v in command.values.items() if name in command.needed or len(v) > 1}
        for command in commands
    ]


def _listed(commands: list[dict[str, list]], entries: str) -> list[dict[str, list]]:
    """Join the commands of different methods, or measures, that agree on all else."""
    own = re.compile(rf"{entries}$|{entries[:-1]}\.")
    groups: dict[str, list[dict[str, list]]] = {}
    for command in commands:
        rest = {name: values for name, values in command.items() if not own.match(name)}
        group = groups.setdefault(json.dumps(rest, sort_keys=True), [])
        other = next((one for one in group if command[entries][0] not in one[entries]), None)
        if other is None:
            group.append(dict(command))
        else:
            other |= command | {entries: other[entries] + command[entries]}
    return [command for group in groups.values() for command in group]


def _for_a_shell(command: dict[str, list]) -> str:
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
    # Hydra reads a backslash as an escape only before a shell.quote, or before its ${.
    escaped = re.sub(r'(\\*)("|$)', lambda m: 2 * m[1] + "\\" * len(m[2]) + m[2], value)
    return value if _WORD.fullmatch(value) else '"' + escaped.replace("${", r"\${") + '"'


def _python(command: dict[str, list]) -> str:
    def text(values: list, listed: bool = False) -> str:
        # A list sweeps, and a tuple is one value.
        one = [tuple(value) if isinstance(value, list) else value for value in values]
        items = [value if isinstance(value, InMemory) else repr(value) for value in one]
        return items[0] if len(items) == 1 and not listed else f"[{', '.join(items)}]"

    plain = [f"{k}={text(v, k in _LISTS)}" for k, v in command.items() if "." not in k]
    dotted = [f"{name!r}: {text(values)}" for name, values in command.items() if "." in name]
    settings = ["settings={" + ",\n              ".join(dotted) + "}"] * bool(dotted)
    arguments = [*plain, f"output={OUTPUT!r}", *settings]
    return "simstudy.run(\n" + "".join(f"    {argument},\n" for argument in arguments) + ")"
