"""Read what a user gives: `name=value` overrides, Python's keywords, and YAML files.

Overrides and keywords both become axes: each setting with the values that it takes. Hydra supplies
the grammar of an override and nothing else, so its global state is never touched, and simstudy can
be called from a Hydra application.
"""

import csv
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import MISSING
from decimal import Decimal
from functools import cache, reduce
from itertools import islice
from math import ceil
from operator import getitem
from pathlib import Path
from types import NoneType
from typing import Any

import numpy as np
import yaml
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from simstudy.cohort.covariates import Covariates
from simstudy.cohort.files import FileSettings
from simstudy.cohort.import_settings import KEYS
from simstudy.cohort.table import Codes, Columns, TableSettings
from simstudy.decoding import decode
from simstudy.errors import InputError
from simstudy.plugins.spec import FOLDER
from simstudy.settings import (
    CONF,
    Schema,
    Setting,
    assigned,
    declared,
    merged,
    plain,
    read_conf,
    unknown_setting,
)
from simstudy.simulate.region import Interval, interval

Axes = dict[str, list[Any]]
Tree = dict[str, Any]  # settings in nested groups, as a YAML file has them

MOST_POINTS = 10_000
# The groups of which one option is chosen, by its name in conf/ or as a user's file.
CHOSEN_GROUPS = ("scenario", "covariates", "generator", "baseline", "backend")
_ENTRY = re.compile(rf"(?:({'|'.join(KEYS.values())})\.)?(.*)", re.DOTALL)
_FORMULA = re.compile(r"method\.[^.]+\.formula(\.\w+)?")
_INTERVAL = re.compile(r"(tag\(log, ?|int\()*interval\(")
_PLUG_IN_SETTING = re.compile(r"^(method|measure|estimand)\.[^.]+\.")


def for_each_transition(name: str, setting: Setting) -> Schema:
    """A setting such as `covariates`, with `covariates.all`, `covariates.on01` and so on."""
    return {name: setting} | {f"{name}.{key}": setting for key in ("all", *KEYS.values())}


def reading_settings() -> Schema:
    """The settings by which a cohort's table is read, under the names that they have in `fit`."""
    choice = declared(Covariates)
    return {
        **declared(TableSettings),
        **declared(Columns, "columns."),
        **declared(Codes, "codes."),
        **for_each_transition("covariates", choice.pop("use")),
        **for_each_transition("formula", choice.pop("formula")),
        **for_each_transition("unpenalized", choice.pop("unpenalized")),
        **{name: setting for name, setting in choice.items() if "by_transition" not in name},
        **declared(FileSettings, "file."),
    }


def declared_name(schema: Schema, key: str) -> str | None:
    """`key` as the schema has it. For an entry such as `reference.region`, that of its mapping."""
    key = _PLUG_IN_SETTING.sub(r"\1.NAME.", key)
    above = [name for name in schema if key.startswith(f"{name}.") and dict in schema[name].types]
    return key if key in schema else max(above, key=len, default=None)


def setting_at(schema: Schema, key: str) -> Setting:
    """How to read `key`. One that is not declared may be a setting of a user's code."""
    if not (name := declared_name(schema, key)):
        return Setting(list if key.endswith(".data_files") else Any, sweeps=True)
    return schema[name] if name.count(".") == key.count(".") else schema[name].part(dict)


def read_axes(asked: Iterable[str] | Mapping[str, Any], schema: Schema) -> Axes:
    """From a command's overrides, or from Python's keywords."""
    if isinstance(asked, Mapping):
        keywords = dotted(plain(asked), schema)
        return {key: _python_values(key, value, setting_at(schema, key)) for key, value in keywords}
    axes = {}
    for line in asked:
        key, equals, text = line.lstrip("+").partition("=")  # + is Hydra's way to add a setting
        if key.startswith("~"):
            raise InputError(f"{line}: {key[1:]} cannot be deleted; give it a value, such as null")
        if key.startswith("-") or not equals:
            raise InputError(f"cannot read {line!r}: settings are written as name=value")
        axes[key] = _typed_values(key, text, setting_at(schema, key))
    return axes


def read_single(overrides: Iterable[str], schema: Schema) -> Tree:
    """The settings that were given to a command that sweeps nothing, in their groups."""
    axes, tree = read_axes(overrides, schema), Tree()
    for key, (value, *others) in axes.items():
        # `penalty=lasso` is short for `penalty.name=lasso`, and `formula=a` for `formula.all=a`.
        key = next((key + end for end in (".name", ".all") if key + end in schema), key)
        name = declared_name(schema, key)
        members = [other for other in schema if other.startswith(f"{key}.")]
        if schema.get(key, Setting()).types - {NoneType} == {dict}:
            members = [f"{key}.NAME"]
        if members and not (name and isinstance(value, dict | None)):
            path = ". The table's path is data=..." if key == "file" else ""
            raise InputError(f"{key} is a group of settings, such as {members[0]}=...{path}")
        if name is None:
            raise unknown_setting(key, schema)
        if others:
            raise InputError(f"{key} takes one value, not {1 + len(others)}")
        if name != key and isinstance(axes.get(name, [None])[0], list):
            raise InputError(f"Give {name} for all covariates or column by column, not both.")
        if name != key:  # the rest is a column's name, which may have dots, after any transition
            transition, column = _ENTRY.fullmatch(key, len(name) + 1).groups()  # type: ignore[union-attr]
            value = {transition: {column: value}} if transition else {column: value}
        tree = assigned(tree, name, value)
    for key, setting in schema.items():
        if setting.default is MISSING and tree.get(key) is None:
            raise _required(key)
    return resolved(tree)


def sweep_axes(sweep: Mapping[str, Any], schema: Schema, prefix: str = "") -> Axes:
    """From an experiment's `sweep`, whose values are a list, or text as on the command line."""
    axes: Axes = {}
    for name, values in sweep.items():
        key = f"{prefix}{name}"
        if isinstance(values, Mapping):
            axes |= sweep_axes(values, schema, f"{key}.")
        elif isinstance(values, str) and "${" not in values:
            axes |= read_axes([f"{key}={values}"], schema)
        else:
            axes[key] = _counted(f"sweep.{key}", as_list(values))
    return axes


def _typed_values(key: str, text: str, setting: Setting) -> list[Any]:
    """Text and names are taken as typed: `output=2024.10` is no number, and a title no sweep."""
    is_path = Path in setting.types
    if is_path and not text:
        raise InputError(f"{key}= needs a value")
    if setting.is_text and (is_path or not setting.sweeps or not re.search(r"\w", text)):
        text = _unquoted(text)
        is_sweep = is_path and setting.sweeps and not Path(text).expanduser().exists()
        unset = "null" if NoneType in setting.types or not is_path else None
        texts = text.split(",") if is_sweep else [text]
        return [None if value == unset else verbatim(value) for value in texts]
    if setting.sweeps and _FORMULA.fullmatch(key) and not re.match(r"null$|['\"{]", text):
        return [verbatim(part) for part in _outside_brackets(text)]
    if not setting.sweeps and str in setting.part(list).types and text != "null":
        return [verbatim(_names(text))]
    values = _counted(f"{key}={text}", _parsed(key, text))
    return [values] if len(values) > 1 and list in setting.types and not setting.sweeps else values


def _outside_brackets(text: str) -> list[str]:
    """The text split at its commas, but not at those in `ns(x, df=3)`."""
    parts = [""]
    for piece in text.split(","):
        if parts[-1].count("(") > parts[-1].count(")"):
            parts[-1] += f",{piece}"
        else:
            parts.append(piece)
    return parts[1:]


def _names(text: str) -> list[str]:
    """A list of columns' names, which may hold any character and may look like numbers."""
    inner = text[1:-1] if text.startswith("[") and text.endswith("]") else text
    quote = "'" if re.search(r"(^|,)\s*'", inner) else '"'
    names = next(csv.reader([inner.replace("\n", " ")], quotechar=quote, skipinitialspace=True))
    return [name for name in names if name]


def _unquoted(text: str) -> str:
    """The text, without the quotes that a habit from Hydra may have put around it."""
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"" else text


def _parsed(key: str, text: str) -> Iterable[Any]:
    """The values by Hydra's grammar. Text that the grammar lacks, such as accents, is quoted."""
    # Hydra is slow to import, and a study that is written in Python does not need it.
    from hydra.core.override_parser.overrides_parser import OverridesParser
    from hydra.core.override_parser.types import (
        Glob,
        IntervalSweep,
        Override,
        Quote,
        QuotedString,
        RangeSweep,
    )
    from hydra.errors import HydraException

    def quoted(word: re.Match) -> str:
        return QuotedString(word[0].strip(), Quote.single).with_quotes()

    def listed(span: re.Match) -> str:
        return f"choice({','.join(map(str, _counted(key, _parsed(key, span[0]))))})"

    if re.match(r"(sort|shuffle)\(", text):  # Hydra 1.3 reverses a range to other values
        text = re.sub(r"range\([^()]*\)", listed, text)
    is_structured = re.match(r"\w+\(.*\)$|['\"{]", text)
    for attempt in [text] if is_structured else [text, re.sub(r"[^,\[\]]+", quoted, text)]:
        try:
            (override,) = OverridesParser.create().parse_overrides([f"value={attempt}"])
            break
        except HydraException as error:
            reason = str(error).split("\nSee http")[0].replace("value=", f"{key}=")
    else:
        raise InputError(f"cannot read {f'{key}={text}'!r}: {reason}")
    value = override.value()
    if not override.is_sweep_override():
        return [value]
    if isinstance(value, Glob):
        return value.filter(options(key) or options(key.removesuffix("s")))
    if isinstance(value, RangeSweep):
        return _decimal_range(f"{key}={text}", value.start, value.stop, value.step)
    if isinstance(value, IntervalSweep):
        return [_interval(f"{key}={text}", value.start, value.end, value.tags)]
    if "IntervalSweep(" in repr(value):
        raise InputError(f"{key}={text}: a setting has one interval, or else a list of values")
    return override.sweep_iterator(Override._convert_value)


def _interval(line: str, low: Any, high: Any, tags: set[str]) -> Interval:
    """Hydra gives whole ends only for `int(interval(a,b))`."""
    try:
        if tags - {"log"}:
            raise InputError("the only tag of an interval is log")
        return interval(low, high, bool(tags), whole=isinstance(low, int))
    except InputError as error:
        raise InputError(f"{line}: {error}") from None


def _decimal_range(line: str, *numbers: Any) -> Iterator[float]:
    """Counted in decimals, where 0.1 + 2 * 0.1 is 0.3 and the stop is never reached by rounding."""
    start, stop, step = (Decimal(repr(number)) for number in numbers)
    if step == 0 or not (start.is_finite() and stop.is_finite() and step.is_finite()):
        raise InputError(f"{line}: a range needs finite numbers and a step other than 0")
    kind = int if all(isinstance(number, int) for number in numbers) else float
    return (kind(start + k * step) for k in range(ceil((stop - start) / step)))


def _counted(name: str, values: Iterable[Any]) -> list[Any]:
    listed = list(islice(values, MOST_POINTS + 1))
    if not listed:
        raise InputError(f"{name} has no values")
    if len(listed) > MOST_POINTS:
        raise InputError(f"{name} has more than {MOST_POINTS} values")
    return listed


def _python_values(key: str, value: Any, setting: Setting) -> list[Any]:
    """A list sweeps, unless the setting is itself a list. A tuple is always one value."""
    if isinstance(value, range) or (isinstance(value, np.ndarray) and value.ndim == 1):
        value = list(islice(value, MOST_POINTS + 1))
    if isinstance(value, dict) and dict in setting.part(list).types:
        value = [value]
    whole_values = list | tuple | None | (dict if dict in setting.types else list)
    is_sweep = isinstance(value, list) and (
        list not in setting.types or any(isinstance(item, whole_values) for item in value)
    )
    return _counted(key, map(verbatim, value if is_sweep else [value]))


def dotted(tree: Tree, schema: Schema, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Nested settings by their dotted names. A mapping that is one setting's value stays whole."""
    for name, value in tree.items():
        key = f"{prefix}{name}"
        is_value = _PLUG_IN_SETTING.match(key) or setting_at(schema, key).types & {list, dict}
        if isinstance(value, dict) and not is_value:
            yield from dotted(value, schema, f"{key}.")
        else:
            yield key, value


def verbatim(value: Any) -> Any:
    """`value` as a YAML file would give it, with text in which `${` is no interpolation."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, str | Path):
        return str(value).replace("${", r"\${")
    if isinstance(value, list | tuple):
        return list(map(verbatim, value))
    if isinstance(value, Mapping):
        return {key: verbatim(item) for key, item in value.items()}
    return value


def resolved(tree: Tree) -> Tree:
    """A copy in which interpolations, such as `out/seed-${seed}`, are filled in."""

    @cache  # OmegaConf is slow, and most settings have no interpolation
    def interpolated() -> Any:
        without_objects = _mapped(
            tree, lambda _, v: v if isinstance(v, str | int | float) else None
        )
        try:
            return OmegaConf.to_container(OmegaConf.create(without_objects), resolve=True)
        except OmegaConfBaseException as error:
            raise InputError(f"{error.full_key}: {str(error).splitlines()[0]}") from None

    def filled(path: tuple, value: Any) -> Any:
        if not isinstance(value, str):
            return value
        if value == "???":  # how a YAML file marks a value that must be given
            raise _required(".".join(map(str, path)))
        return reduce(getitem, path, interpolated()) if "${" in value else value

    return _mapped(tree, filled)


def _mapped(node: Any, change: Callable[[tuple, Any], Any], path: tuple = ()) -> Any:
    if isinstance(node, dict):
        return {key: _mapped(item, change, (*path, key)) for key, item in node.items()}
    if isinstance(node, list):
        return [_mapped(item, change, (*path, place)) for place, item in enumerate(node)]
    return change(path, node)


def _required(key: str) -> InputError:
    """The error for a setting that has no default, and was not given."""
    return InputError(f"{key} is required: add {key}=...")


def options(group: str) -> list[str]:
    """The built-in options of a group, such as the scenarios; none if it is no group."""
    return sorted(path.stem for path in (CONF / group).glob("*.yaml"))


def is_file_name(option: Any) -> bool:
    """Whether an option is a user's file, and not a built-in name."""
    return isinstance(option, str) and option.lower().endswith((".yaml", ".yml"))


def read_option(group: str, option: str, only_built_in: bool = False) -> Tree:
    """A file of conf/<group>/ or a user's file, laid over those that its `defaults` list.

    With `only_built_in`, a user's file gives only what it inherits. An experiment's entries such as
    `override /baseline: weibull` stay under `defaults`, as a mapping from group to option.
    """
    path = Path(option).expanduser()
    if is_file_name(option):
        content = read_yaml(path)
        if group in ("scenario", "covariates", "generator", "method"):
            content.setdefault("label", path.stem)
    elif option in options(group):
        content = read_conf(f"{group}/{option}")
    else:
        raise InputError(
            f"unknown {group} {option!r}; choose from {', '.join(options(group))}, "
            "or give the path of a .yaml file"
        )
    entries = as_list(content.pop("defaults", None) or [])
    if group == "experiment":
        _move_choices_to_sweep(content)
    layers = []
    for entry in entries if "_self_" in entries else [*entries, "_self_"]:
        if entry == "_self_":
            layers.append({} if only_built_in and is_file_name(option) else content)
        elif group == "experiment" and (choice := _chosen_option(entry)):
            layers.append({"defaults": choice})
        elif (parent := str(entry).removesuffix(".yaml")) in options(group):
            layers.append(read_option(group, parent))
        elif not options(group):
            raise InputError(f"{option}: in place of its defaults, write `name: {entry}`")
        else:
            choices = ["`override /GROUP: OPTION`"] if group == "experiment" else []
            known = ", ".join([*options(group), *choices])
            raise InputError(f"{option}: its defaults can list {known}, and not {entry!r}")
    if any(isinstance(layer.get("sweep"), list) for layer in layers) and isinstance(
        content.get("sweep"), dict
    ):
        raise InputError(f"{option}: the sweep that it inherits is a list, so its own must be one")
    tree = reduce(merged, layers)
    return tree | {FOLDER: path.parent} if is_file_name(option) and "_target_" in tree else tree


def _chosen_option(entry: Any) -> dict[str, str | None]:
    """`{"baseline": "weibull"}` for `override /baseline: weibull`. Empty for any other entry."""
    if not isinstance(entry, dict) or len(entry) != 1:
        return {}
    ((key, option),) = entry.items()
    group = str(key).removeprefix("override ").removeprefix("/")
    return {group: option} if group in CHOSEN_GROUPS and isinstance(option, str | None) else {}


def as_list(value: Any) -> list[Any]:
    """A setting that takes one entry or a list of them, as a list."""
    return value if isinstance(value, list) else [value]


def _move_choices_to_sweep(experiment: Tree) -> None:
    """Let `scenario: B` and `scenario.dropout: 0.1` mean what they do on the command line."""
    moved = {}
    for key, value in list(experiment.items()):
        if key in CHOSEN_GROUPS and value is None:
            del experiment[key]
        elif _INTERVAL.match(str(value)) or (
            key in CHOSEN_GROUPS and isinstance(value, str | list)
        ):
            moved[key] = experiment.pop(key)
        elif "." in str(key):
            moved[key] = [experiment.pop(key)]
    if moved:
        sweeps = experiment["sweep"] = experiment.get("sweep") or {}
        for axes in as_list(sweeps):
            if isinstance(axes, dict):
                axes |= moved | axes


def read_yaml(path: Path) -> Tree:
    """The settings in a user's file, in any of the encodings that editors save."""
    if not path.is_file():
        raise InputError(f"there is no file {path}")
    try:
        # A no-break space, pasted from a page, would otherwise become part of a key.
        text = decode(path.read_bytes()).replace("\N{NO-BREAK SPACE}", " ")
        # OmegaConf, unlike PyYAML, reads 1e-3 as a number and refuses a key that comes twice.
        if isinstance(yaml.safe_load(text), dict):
            return dict(OmegaConf.to_container(OmegaConf.create(text)))  # type: ignore[arg-type]
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (yaml.YAMLError, OmegaConfBaseException) as error:
        reason = str(error).replace('in "<unicode string>", ', "").replace('in "<file>", ', "")
        raise InputError(f"{path} is not valid YAML: {reason}") from None
    raise InputError(f"{path} should hold lines of the form `setting: value`")
