"""What `fit` and `predict` share: overrides that name columns, paths, and printed warnings."""

import csv
import re
import sys
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hydra.core.override_parser.types import Quote, QuotedString

from simstudy.cohort.values import DataWarning
from simstudy.config.compose import compose
from simstudy.config.objects import FOLDER, build_object
from simstudy.config.user_files import is_file_name, read_yaml
from simstudy.errors import InputError

# A study has config groups of some of these names, so here they stand for plain settings.
_SHORT_FORMS = {name: f"{name}.all" for name in ("covariates", "formula", "unpenalized")}
_SHORT_FORMS |= {"method": "method.name", "varying": "varying.all"}
_GROUPS = {
    "columns": "columns.left=l",
    "validate": "validate.horizon=10",
    "codes": "codes.ill=2",
    "reference": "reference.region=north",
    "file": "file.decimal=comma. The table's path is data=...",
}
_NAME = re.compile(r"(columns|file|formula)\.\w+|standardize")
_NAMES = re.compile(
    r"(covariates|codes|unpenalized)\.\w+|varying\.(all|on..)|exclude|categorical|missing_codes|models"
)
_FACTOR = re.compile(r"penalty\.factors\.(?:(on01|on02|on12)\.)?(.+)")
_OF_YOUR_OWN = ("penalty", "criterion", "baseline", "method")  # these may be YAML files
_REMEMBERED: tuple[str, ...] = (
    "columns",
    "codes",
    "reference",
    "categorical",
    "formula",
    "layout",
    "clock",
)
_REMEMBERED += ("frailty", "sensitivity", "varying")
_BY_COLUMN = ("reference", "missing_codes")  # followed by a dot and any column's name


def cohort_settings(config_name: str, overrides: Sequence[str]) -> dict[str, Any]:
    """conf/<config_name>.yaml with the overrides applied, and names and values taken as typed."""
    lines, by_column = [], defaultdict[str, dict[str, Any]](dict)
    factors: dict[str, Any] = {}
    own: dict[str, Any] = {}
    for override in overrides:
        key, equals, value = override.lstrip("+").partition("=")  # every setting exists already
        group, _, column = key.partition(".")
        if config_name != "fit" and group in _REMEMBERED:
            raise InputError(f"{key} is a setting of fit. The saved model remembers it.")
        if (factor := _FACTOR.fullmatch(key)) and equals:
            (factors.setdefault(factor[1], {}) if factor[1] else factors)[factor[2]] = _number(
                value
            )
        elif key in _OF_YOUR_OWN and is_file_name(value) and _has_code(value):
            own[key] = _built(key, Path(value).expanduser())
        elif group in _BY_COLUMN and column and equals:
            by_column[group][column] = _unquoted(value) if group == "reference" else _items(value)
        else:
            lines.append(_as_typed(_SHORT_FORMS.get(key, key), equals, value))
    settings = compose(config_name, lines)
    for group, values in by_column.items():
        if settings[group]:
            raise InputError(f"Give {group} for all covariates or column by column, not both.")
        settings[group] = values
    for key, built in own.items():
        if key not in settings:
            raise InputError(f"{key} is not a setting here; --help lists the settings")
        settings[key] = settings[key] | {"name": built} if settings[key] else built
    if factors:
        if "penalty" not in settings:
            raise InputError("penalty.factors is a setting of fit. The saved model remembers it.")
        settings["penalty"]["factors"] = (settings["penalty"].get("factors") or {}) | factors
    return settings


def _has_code(file: str) -> bool:
    """Without a `_target_`, a file holds plain settings, as those of conf/ do."""
    return "_target_" in read_yaml(Path(file).expanduser())


def _built(setting: str, file: Path) -> Any:
    """The object that a file describes, as a study would build it."""
    values = read_yaml(file) | {FOLDER: file.parent}
    label = values.pop("label", None)
    built = build_object(setting, values)
    if label and setting == "method":
        object.__setattr__(built, "label", str(label))
    return built


def _number(text: str) -> float | str:
    """What is no number is left for the setting's own check to refuse."""
    try:
        return float(text)
    except ValueError:
        return text


def _as_typed(key: str, equals: str, value: str) -> str:
    """Quote names of columns, which may hold any character and may look like numbers."""
    if key.startswith("~"):
        raise InputError(f"{key}: a setting cannot be deleted; --help lists the settings")
    if key in _GROUPS:
        raise InputError(f"{key} is a group of settings, such as {_GROUPS[key]}")
    if key == "penalty.factors":  # a mapping would be merged into null, and Hydra's + adds it
        return f"++{key}{equals}{value}"
    if equals and value != "null" and _NAME.fullmatch(key):
        value = _quoted(value)
    elif equals and value != "null" and _NAMES.fullmatch(key):
        value = f"[{','.join(map(_quoted, _items(value)))}]"
    elif key in ("sensitivity", "varying.cuts") and "," in value and "[" not in value:
        value = f"[{value}]"
    return key + equals + value


def _items(value: str) -> list[str]:
    inner = value[1:-1] if value.startswith("[") and value.endswith("]") else value
    quote = "'" if re.search(r"(^|,)\s*'", inner) else '"'
    items = next(csv.reader([inner.replace("\n", " ")], quotechar=quote, skipinitialspace=True))
    return [item for item in items if item]


def _unquoted(text: str) -> str:
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"" else text


def _quoted(text: str) -> str:
    return QuotedString(_unquoted(text).replace("${", r"\${"), Quote.single).with_quotes()


def path_setting(settings: dict[str, Any], name: str) -> Path:
    """Take a path out of the settings."""
    return Path(str(settings.pop(name))).expanduser()


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Print warnings about the data as they come, without Python's file and line."""
    with warnings.catch_warnings():
        warnings.simplefilter("always", DataWarning)
        warnings.showwarning = lambda message, *_: print(f"Warning: {message}", file=sys.stderr)
        yield
