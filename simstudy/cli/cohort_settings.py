"""What `fit` and `predict` share: overrides that name columns, paths, and printed warnings."""

import csv
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hydra.core.override_parser.types import Quote, QuotedString

from simstudy.cohort.rows import DataWarning
from simstudy.config.compose import compose
from simstudy.errors import InputError

# A study has config groups of these two names, so here they stand for plain settings.
_SHORT_FORMS = {"covariates": "covariates.all", "method": "method.name"}
_GROUPS = {"columns": "columns.left=l", "file": "file.decimal=comma. The table's path is data=..."}
_NAME = re.compile(r"columns\.\w+|file\.\w+")
_NAMES = re.compile(r"covariates\.\w+|exclude|unpenalized|categorical")


def cohort_settings(config_name: str, overrides: Sequence[str]) -> dict[str, Any]:
    return compose(config_name, [_as_typed(override) for override in overrides])


def _as_typed(override: str) -> str:
    """Quote names of columns, which may hold any character and may look like numbers."""
    key, equals, value = override.partition("=")
    key = key.lstrip("+")  # Hydra's way to add a setting, but every setting exists already
    key = _SHORT_FORMS.get(key, key)
    if key.startswith("~"):
        raise InputError(f"{override}: a setting cannot be deleted; --help lists the settings")
    if key in _GROUPS:
        raise InputError(f"{key} is a group of settings, such as {_GROUPS[key]}")
    if equals and value != "null" and _NAME.fullmatch(key):
        value = _quoted(value)
    elif equals and value != "null" and _NAMES.fullmatch(key):
        inner = value[1:-1] if value.startswith("[") and value.endswith("]") else value
        quote = "'" if re.search(r"(^|,)\s*'", inner) else '"'
        names = next(csv.reader([inner.replace("\n", " ")], quotechar=quote, skipinitialspace=True))
        value = f"[{','.join(_quoted(name) for name in names if name)}]"
    return key + equals + value


def _quoted(text: str) -> str:
    if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"":
        text = text[1:-1]
    return QuotedString(text.replace("${", r"\${"), Quote.single).with_quotes()


def path_setting(settings: dict[str, Any], name: str) -> Path:
    return Path(str(settings[name])).expanduser()


def switch(settings: dict[str, Any], name: str) -> bool:
    if not isinstance(settings[name], bool):
        raise InputError(f"{name} must be true or false, not {settings[name]!r}.")
    return settings[name]


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Print warnings about the data as they come, without Python's file and line."""
    with warnings.catch_warnings():
        warnings.simplefilter("always", DataWarning)
        warnings.showwarning = lambda message, *_: print(f"Warning: {message}", file=sys.stderr)
        yield
