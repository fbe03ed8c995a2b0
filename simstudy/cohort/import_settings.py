"""All the settings that lead from a file to a cohort. A saved model keeps them."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import pandas as pd

from simstudy.cohort.cohort import Cohort
from simstudy.cohort.covariates import Covariates
from simstudy.cohort.encoding import Encoding
from simstudy.cohort.files import FileSettings
from simstudy.cohort.outcome import TRANSITIONS
from simstudy.cohort.sample import encoded_sample, read_sample
from simstudy.cohort.table import Columns, TableSettings
from simstudy.cohort.values import label
from simstudy.errors import InputError
from simstudy.settings import Settings, checked

KEYS = dict(zip(TRANSITIONS, ("on01", "on02", "on12"), strict=True))  # as settings name them
_NAME_LISTS = ("exclude", "unpenalized", "categorical")


class ImportSettings(Settings):
    """How the file is opened, how its outcome is read, and which columns are covariates."""

    file: FileSettings = FileSettings()
    reading: TableSettings = TableSettings()
    covariates: Covariates = Covariates()

    def read(self, data: pd.DataFrame | str | Path) -> Cohort:
        """The cohort in a table or its file."""
        return read_sample(self.table(data), self.reading, self.covariates)

    def read_encoded(self, data: pd.DataFrame | str | Path, encoding: Encoding) -> Cohort:
        """Other subjects, with the terms of a fit's `encoding`. Nothing is learned from them."""
        return encoded_sample(self.table(data), self.reading, encoding, self.covariates.exclude)

    def table(self, data: pd.DataFrame | str | Path) -> pd.DataFrame:
        """The table in this file. A saved model may remember settings for another format."""
        file = self.file.model_copy(update=dict.fromkeys(self.file.idle(data)))
        return file.read(data, self.reading.expected, [self.reading.columns.id or "id"])

    def changed(self, data: pd.DataFrame | str | Path | None = None, **settings: Any) -> Self:
        """With these settings, in the forms that `simstudy.fit` takes. None changes nothing.

        A new setting of `file` is refused if it has no effect on `data`.
        """
        changes = {key: value for key, value in settings.items() if value is not None}
        file = _merged(dict.fromkeys(FileSettings.model_fields), changes.pop("file", {}), "file")
        if data is not None:
            checked(FileSettings, file, "file").refuse_idle(data)
        file = _merged(self.file.model_dump(), file, "file")
        reading = self.reading.model_dump()
        for key in ("columns", "codes"):
            reading[key] = _merged(reading[key], changes.pop(key, {}), key)
        reading |= {key: changes.pop(key) for key in changes.keys() & reading.keys()}
        reading["columns"] = {role: n and label(n) for role, n in reading["columns"].items()}
        return type(self)(
            file=checked(FileSettings, file, "file"),
            reading=checked(TableSettings, reading),
            covariates=_chosen(self.covariates, changes),
        )


def by_transition(value: Any, setting: str) -> tuple[Any, dict[str, Any]]:
    """The value for all transitions, and those of single ones, keyed "0->1" and so on.

    A mapping may have the keys "all", "0->1" or "on01", and the like. Anything else is for all.
    """
    if not isinstance(value, Mapping):
        return value, {}
    names = {key: name for name, short in KEYS.items() for key in (name, short)}
    if unknown := [key for key in value if key not in ("all", *names)]:
        raise InputError(f"{setting} takes all, {', '.join(TRANSITIONS)}, not {unknown[0]!r}.")
    values = {key: entry for key, entry in value.items() if entry is not None}
    return values.pop("all", None), {names[key]: entry for key, entry in values.items()}


def _merged(values: dict[str, Any], changes: Any, group: str) -> dict[str, Any]:
    """A group of settings with `changes`, in which None changes nothing."""
    changes = vars(changes) if isinstance(changes, Columns | Settings) else changes
    if not isinstance(changes, Mapping):
        raise InputError(f"{group} must be a mapping of {', '.join(values)}, not {changes!r}.")
    if unknown := [key for key in changes if key not in values]:
        raise InputError(f"{group}.{unknown[0]} is not a setting. There are {', '.join(values)}.")
    return values | {key: value for key, value in changes.items() if value is not None}


def _chosen(choice: Covariates, changes: dict[str, Any]) -> Covariates:
    """`choice` with the settings given, and with every name as text, so that it can be saved."""
    if isinstance(names := changes.pop("covariates", None), Covariates):
        choice = names
    elif names is not None:
        use, single = by_transition(names, "covariates")
        choice = replace(choice, use=use, by_transition=single)
    if "formula" in changes:
        formula, single = by_transition(changes.pop("formula"), "formula")
        if any(not str(text).strip() for text in (formula, *single.values())):
            raise InputError("formula is empty. For no covariates, write formula=1.")
        choice = replace(choice, formula=formula, formula_by_transition=single)
    if unknown := changes.keys() - {*_NAME_LISTS, "reference"}:
        raise InputError(f"{min(unknown)} is not a setting for reading a cohort.")
    values = vars(choice) | changes
    for key in ("use", *_NAME_LISTS):
        values[key] = _names(values[key])
    values["by_transition"] = {h: _names(use) for h, use in (choice.by_transition or {}).items()}
    levels = checked(dict, values["reference"] or {}, "reference")
    values["reference"] = {label(name): label(level) for name, level in levels.items()}
    return checked(Covariates, values)


def _names(names: Any) -> list[str] | None:
    several = isinstance(names, Iterable) and not isinstance(names, str)
    return None if names is None else [label(name) for name in (names if several else [names])]
