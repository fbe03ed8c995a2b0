"""From a user's file to a `Cohort`, checked and encoded. A saved model keeps these settings."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import pandas as pd

from simstudy.cohort.cohort import Cohort
from simstudy.cohort.covariates import Covariates, build_terms, choose
from simstudy.cohort.doubts import OF_A_MODEL, OF_ANY_COHORT, AsRead, odd_values, settled
from simstudy.cohort.encoding import Encoding
from simstudy.cohort.files import FileSettings
from simstudy.cohort.identifiers import offer_visits
from simstudy.cohort.intervals import refuse_unnamed_intervals
from simstudy.cohort.outcome import TRANSITIONS
from simstudy.cohort.table import Columns, TableSettings, TypedTable, match_column
from simstudy.cohort.values import Column, complete_rows, gaps_in, label
from simstudy.cohort.visits import read_long
from simstudy.cohort.wide import read_wide
from simstudy.errors import InputError
from simstudy.settings import Settings, checked

KEYS = dict(zip(TRANSITIONS, ("on01", "on02", "on12"), strict=True))  # as settings name them
_NAME_LISTS = ("exclude", "unpenalized", "categorical")


class ImportSettings(Settings):
    """How the file is opened, how its outcome is read, and which columns are covariates."""

    file: FileSettings = FileSettings()
    reading: TableSettings = TableSettings()
    covariates: Covariates = Covariates()
    misses: bool = False  # whether a visit may miss an illness, even after its diagnosis

    def read(self, data: pd.DataFrame | str | Path) -> Cohort:
        """The cohort in a table or its file.

        What is wrong or ambiguous raises InputError. What is assumed or doubted is in its notes.
        """
        table = TypedTable(self.table(data))
        if not len(table.index):
            raise InputError("A fit needs more subjects: the table has no rows.")
        roles = self._roles(table)
        chosen = choose(table, roles, self.reading, self.covariates)
        cohort, columns = self._subjects(table, roles, chosen.columns)
        if len(cohort) < 2:
            problem = f"A fit needs more subjects: the table has {len(cohort)} complete rows."
            raise InputError(" ".join([problem, *cohort.notes]))
        index, origin = cohort.values.index, roles.get("origin")
        learned = build_terms(chosen, columns, index, self.reading, origin, table=table)
        learned = replace(learned, notes=chosen.notes + cohort.notes + learned.notes)
        table.find(self.reading.accept, "accept")
        cohort = replace(cohort, **vars(learned))
        read = AsRead(table, roles, self.reading, cohort, columns, chosen.unnamed)
        return _with_doubts(read, OF_A_MODEL)

    def read_encoded(self, data: pd.DataFrame | str | Path, encoding: Encoding) -> Cohort:
        """Other subjects, with the terms of a fit's `encoding`. Nothing is learned from them."""
        table = TypedTable(self.table(data))
        if not len(table.index):
            raise InputError("The table has no rows.")
        roles = self._roles(table)
        cohort, columns = self._subjects(table, roles, encoding.find(table))
        if not len(cohort):
            raise InputError(" ".join(["The table has no complete subject.", *cohort.notes]))
        values, notes = encoding.encode_new(columns, cohort.values.index)
        cohort = replace(cohort, values=values, encoding=encoding, notes=cohort.notes + notes)
        read = AsRead(table, roles, self.reading, cohort.with_terms([encoding.terms] * 3), columns)
        return _with_doubts(read, OF_ANY_COHORT)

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
            misses=changes.pop("misses", self.misses),
            covariates=_chosen(self.covariates, changes),
        )

    def _roles(self, table: TypedTable) -> dict[str, str]:
        """The outcome's columns. If one is absent, the table may have another layout."""
        columns = self.reading.columns
        if self.reading.layout == "visits":
            try:
                return columns.locate_visits(table.names)
            except InputError:
                if not columns.start and (ids := match_column(table.names, columns.id or "id")):
                    refuse_unnamed_intervals(table, ids, None, self._excluded(table))
                raise
        try:
            roles = columns.locate(table.names)
        except InputError as error:
            raise InputError(f"{error}{offer_visits(table, columns)}") from None
        of_visits = {f"columns.{r}": getattr(columns, r) for r in ("state", "start", "obstype")}
        for setting, value in (of_visits | {"exact": self.reading.exact}).items():
            if value is not None:
                raise InputError(f"{setting} is for a table with a row a visit: set layout=visits.")
        return roles

    def _subjects(
        self, table: TypedTable, roles: Mapping[str, str], covariates: Mapping[str, Column]
    ) -> tuple[Cohort, dict[str, Column]]:
        if self.reading.layout == "visits":
            excluded = self._excluded(table)
            return read_long(table, roles, self.reading, covariates, excluded, self.misses)
        return read_wide(table, roles, self.reading, covariates)

    def _excluded(self, table: TypedTable) -> list[str]:
        """The columns in `exclude`, which a new table need not have."""
        names = _names(self.covariates.exclude) or ()
        return [column for name in names if (column := match_column(table.names, name))]


def _with_doubts(read: AsRead, checks: Iterable[Callable[[AsRead], Iterable[str]]]) -> Cohort:
    notes = [*read.cohort.notes, *(doubt for check in checks for doubt in check(read))]
    return replace(read.cohort, notes=settled(notes, read.reading.accept, refuse=False))


def covariate_terms(
    frame: pd.DataFrame, choice: Covariates, missing: str = "refuse", missing_codes: object = ()
) -> tuple[pd.DataFrame, list[str]]:
    """The terms of a table that need have no outcome, a row a complete row; and notes."""
    table = TypedTable(frame)
    reading = checked(TableSettings, {"missing": missing, "missing_codes": missing_codes})
    roles = {role: match_column(table.names, role) for role in ("entry", *reading.expected)}
    chosen = choose(table, {role: name for role, name in roles.items() if name}, reading, choice)
    keep, dropped = complete_rows(table.index, gaps_in(chosen.columns.values()), missing)
    if not keep.any():
        raise InputError("The table has no complete row.")
    columns = {name: column.take(keep) for name, column in chosen.columns.items()}
    learned = build_terms(chosen, columns, table.index[keep], reading, None)
    terms = list(dict.fromkeys(term for names in learned.terms for term in names))
    doubts = odd_values(learned.encoding.covariates, columns, reading)
    return learned.values[terms], [*chosen.notes, *dropped, *learned.notes, *doubts]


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
