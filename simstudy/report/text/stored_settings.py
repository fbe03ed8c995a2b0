"""What a study's store holds, as the settings that a user would give."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

from simstudy.methods.built_in import method_settings
from simstudy.plugins.spec import IN_MEMORY, SOURCE, is_description
from simstudy.released import released_target
from simstudy.report.published.settings import is_builtin
from simstudy.settings import CONF, read_conf
from simstudy.simulate.design import Design, paper_design
from simstudy.simulate.scenario import Departures
from simstudy.study.cells import default_knots

_KEY = re.compile(r"\w[\w-]*", re.ASCII)
_NO_FILE = ("a DataFrame", "a matrix", "in memory")
_SET_BY_A_MATRIX = ("covariates.count", "covariates.block_size", "covariates.correlation")


@dataclass(frozen=True)
class Choice:
    """Settings by their names on the command line. A command may omit those not `needed`."""

    values: dict[str, Any]
    needed: frozenset[str]

    @classmethod
    def of(cls, values: Mapping[str, Any], defaults: Mapping[str, Any]) -> "Choice":
        """The `values`, of which those that differ from their `defaults` are needed."""
        changed = (k for k, value in values.items() if k not in defaults or value != defaults[k])
        return cls(dict(values), frozenset(changed))

    def __or__(self, other: "Choice") -> "Choice":
        return Choice(self.values | other.values, self.needed | other.needed)


class InMemory(str):
    """The name of something that a notebook or script defined, which no file can stand for."""


class UserClass(str):
    """The `_target_` of a user's penalty, criterion or baseline that is in a module."""


def data_choice(design: Design, baseline: Mapping[str, Any]) -> Choice:
    """The settings of a condition."""
    choice = Choice({}, frozenset())
    for group in design.settings:
        choice |= _group_choice(design, group)
    usual = default_knots(design.end, design.start)
    fitted = {"baseline": baseline["name"]}
    if "code" in baseline:
        fitted = _object_settings("baseline", baseline["code"])
    elif baseline["knots"]:
        fitted["baseline.knots"] = None if tuple(baseline["knots"]) == usual else baseline["knots"]
    sizes = {"n_train": design.n_train, "n_test": design.n_test, "seed": design.seed}
    return choice | Choice.of(sizes | fitted, _data_defaults())


def generator_record(design: Design) -> dict[str, Any] | None:
    """What the store holds of a user's own generator."""
    code = design.attachments.get("generator.code")
    return code.reading if code else None


def _group_choice(design: Design, group: str) -> Choice:
    """A group such as `scenario`: the built-in option that needs the fewest changes, and those."""
    values = _flat(group, design.settings[group])
    if group == "target":
        return Choice.of(values, _flat(group, read_conf("design")["target"]))
    if group == "generator" and (record := generator_record(design)):
        own = _flat(group, record["settings"] | {"label": record["label"]})
        defaults = {"generator.label": record["name"]}
        return Choice.of({group: plugin_entry(record, builtin=False)} | own, defaults)
    if group == "scenario" and design.generator:
        del values["scenario.label"]
        return Choice.of(values, _flat(group, dict(Departures())))
    for setting, file in design.attachments.items():
        if setting in values:
            given = InMemory(setting.partition(".")[2]) if file.name in _NO_FILE else file.name
            values |= {setting: given} | _flat(group, {k: v for k, v in file.reading.items() if v})
    if values.get("covariates.matrix"):
        values = {name: value for name, value in values.items() if name not in _SET_BY_A_MATRIX}
    options = [
        Choice.of({group: option} | values, defaults)
        for option, defaults in _options(group).items()
        if ("covariates.data" in defaults) == ("covariates.data" in values)
    ]
    return min(options, key=lambda one: (f"{group}.label" in one.needed, len(one.needed)))


def plugin_entry(record: Mapping[str, Any], builtin: bool) -> str:
    """How a method or a measure is listed: by name, by its YAML file, or as a Python name."""
    if record["target"].startswith(f"{IN_MEMORY}."):
        return InMemory(record["name"])
    return record["name"] if builtin else f"{record['name']}.yaml"


def method_choice(method: Mapping[str, Any]) -> Choice:
    """All the settings of a user's method, and those of a built-in one that were changed."""
    prefix, builtin = f"method.{method['name']}", is_builtin(method)
    values = {"_target_": method["target"]} if builtin else {}
    values |= {"label": method["label"]} if builtin and "label" in method else {}
    defaults = _method_defaults(method["name"]) if builtin else {}
    settings = _flat(prefix, values)
    for key, value in method["settings"].items():
        if is_description(value):
            settings |= _object_settings(f"{prefix}.{key}", value)
        else:
            settings |= _flat(prefix, {key: value})
    own = Choice.of(settings, defaults)
    return Choice.of({"methods": plugin_entry(method, builtin)}, {}) | own


def _object_settings(setting: str, stored: Mapping[str, Any]) -> dict[str, Any]:
    """How a user's penalty, criterion or baseline is given: by `_target_`, or as a Python call."""
    module, _, name = stored["_target_"].rpartition(".")
    arguments = {key: value for key, value in stored.items() if key not in ("_target_", SOURCE)}
    if module != IN_MEMORY:
        return _flat(setting, {"_target_": UserClass(stored["_target_"])} | arguments)
    given = ", ".join(f"{key}={value!r}" for key, value in arguments.items())
    return {setting: InMemory(f"{name}({given})")}


def measure_choice(measure: Mapping[str, Any]) -> Choice:
    """All the settings of a user's measure, and those of a built-in one that were changed."""
    builtin = not measure["source"] and (CONF / "measure" / f"{measure['name']}.yaml").is_file()
    prefix = f"measure.{measure['name']}"
    defaults = _flat(prefix, read_conf(f"measure/{measure['name']}")) if builtin else {}
    own = Choice.of(_flat(prefix, measure["settings"]), defaults)
    return Choice.of({"measures": plugin_entry(measure, builtin)}, {}) | own


def plugin_file(record: Mapping[str, Any]) -> dict[str, Any]:
    """What the YAML file of a user's plug-in must hold, beside the settings in the command."""
    kept = {key: record[key] for key in ("label", "better", "data_files") if record.get(key)}
    return {"_target_": record["target"]} | kept


@cache
def _method_defaults(name: str) -> dict[str, Any]:
    settings = method_settings(name)
    return _flat(f"method.{name}", settings | {"_target_": released_target(settings["_target_"])})


@cache
def _data_defaults() -> dict[str, Any]:
    """The defaults of a design. The seed is given none, so that a command always states it."""
    return read_conf("design") | {"seed": None, "baseline": "mspline", "baseline.knots": None}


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
    return {name: _flat(group, settings) for name, settings in options.items()}


def can_be_typed(value: Any) -> bool:
    """Whether a command line can give it. It cannot give a key such as "0->1" or "age=old"."""
    if not isinstance(value, Mapping):
        return True
    return all(_KEY.fullmatch(str(key)) and can_be_typed(item) for key, item in value.items())


def _flat(prefix: str, settings: Mapping[str, Any]) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        is_group = isinstance(value, Mapping) and value and can_be_typed(value)
        flat |= _flat(f"{prefix}.{key}", value) if is_group else {f"{prefix}.{key}": value}
    return flat
