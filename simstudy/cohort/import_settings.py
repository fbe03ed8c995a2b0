"""From a user's file to a `Cohort`, checked and encoded. A saved model keeps these settings."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from simstudy.cohort.cohort import Cohort
from simstudy.cohort.covariates import Covariates, build_terms, choose
from simstudy.cohort.doubts import (
    OF_A_MODEL,
    OF_ANY_COHORT,
    AsRead,
    odd_values,
    settled,
    unnamed_sampling,
)
from simstudy.cohort.encoding import Encoding
from simstudy.cohort.files import FileSettings
from simstudy.cohort.identifiers import offer_visits
from simstudy.cohort.intervals import refuse_unnamed_intervals
from simstudy.cohort.outcome import TRANSITIONS
from simstudy.cohort.sampling import (
    FEWEST_CLUSTERS,
    Sampling,
    refuse_gaps,
    role_named,
    rows_in_use,
)
from simstudy.cohort.table import Columns, TableSettings, TypedTable, match_column, with_text_names
from simstudy.cohort.values import Column, complete_rows, gaps_in, label, name_rows, quoted
from simstudy.cohort.visits import read_long
from simstudy.cohort.wide import read_wide
from simstudy.errors import InputError
from simstudy.settings import Settings, checked

KEYS = dict(zip(TRANSITIONS, ("on01", "on02", "on12"), strict=True))  # as settings name them
_NAME_LISTS = ("exclude", "unpenalized", "categorical")
_Reader = Callable[[TypedTable], AsRead]
_Checks = Iterable[Callable[[AsRead], Iterable[str]]]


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
        frame = self.table(data)
        if not len(frame):
            raise InputError("A fit needs more subjects: the table has no rows.")
        return self._read(frame, self._learned, OF_A_MODEL)

    def read_encoded(self, data: pd.DataFrame | str | Path, encoding: Encoding) -> Cohort:
        """Other subjects, with the terms of a fit's `encoding`. Nothing is learned from them."""
        frame = self.table(data)
        if not len(frame):
            raise InputError("The table has no rows.")
        settings, notes = self.for_table(frame)
        cohort = settings._read(frame, partial(settings._encoded, encoding), OF_ANY_COHORT)
        return replace(cohort, terms=(), notes=notes + cohort.notes)

    def for_table(self, frame: pd.DataFrame) -> tuple[Self, list[str]]:
        """Without the weights, clusters or copies that the fit had and this table lacks."""
        columns, names = self.reading.columns, list(map(label, frame.columns))
        named = columns.of_sampling
        absent: dict[str, Any] = {k: None for k in named if not match_column(names, named[k])}
        reading = self.reading.model_copy(update={"columns": replace(columns, **absent)})
        note = f"The table has no column '{columns.weight}', so its subjects have equal weights."
        return self.model_copy(update={"reading": reading}), [note] * ("weight" in absent)

    def sampling_roles(self, table: TypedTable) -> dict[str, str]:
        """The columns of the weights, the clusters and the copies, by role."""
        named = self.reading.columns.of_sampling.items()
        roles = {role: table.spelled(name, f"named in columns.{role}") for role, name in named}
        if len(set(roles.values())) < len(roles):
            raise InputError(f"The columns for {quoted(roles)} must all differ.")
        return roles

    def _read(self, frame: pd.DataFrame, reader: _Reader, checks: _Checks) -> Cohort:
        """Of a stack, the first copy gives the notes and the doubts, and all give the terms."""
        table = TypedTable(frame)
        self.refuse_unnamed_stack(table)
        roles = self.sampling_roles(table)
        subject = self._roles(table)["id"] if self.reading.layout == "visits" else None
        used = rows_in_use(table, roles, subject)
        copy = table[roles["imputation"]].numbers if "imputation" in roles else np.ones(len(used))
        first = copy == copy[used].min()
        read = reader(table if (used & first).all() else TypedTable(frame[used & first]))
        zeros = np.sum(first & ~used)
        notes = [f"The {zeros} rows with a weight of 0 are left out."] if zeros else []
        notes += unnamed_sampling(read.table, self._unnamed(table, read.roles), len(read.cohort))
        notes += [*read.cohort.notes, *(doubt for check in checks for doubt in check(read))]
        cohort = replace(read.cohort, notes=settled(notes, self.reading.accept, refuse=False))
        if "imputation" not in roles:
            return cohort
        stack = frame[used]
        if subject:  # each copy of a subject is read as one more subject
            ids = table[subject].codes[used] + " (copy " + table[roles["imputation"]].codes[used]
            stack = with_text_names(stack).assign(**{subject: ids + ")"})
        whole = reader(TypedTable(stack))
        cohort = _with_copies(cohort, whole.cohort, whole.columns[roles["imputation"]])
        if copy.min() == copy[used].min():  # there is no incomplete copy
            return replace(cohort, lacking={})
        incomplete = frame[(copy == 0) & rows_in_use(table, _without(roles, "imputation"), subject)]
        return replace(cohort, lacking=self._lacking(TypedTable(incomplete), cohort.encoding))

    def _unnamed(self, table: TypedTable, roles: Mapping[str, str]) -> list[str]:
        """The columns that are named like a role of the sampling, which no column has."""
        taken = {*roles.values(), *self._excluded(table)}
        return [n for n in table.names if n not in taken and role_named(n) not in (None, *roles)]

    def refuse_unnamed_stack(self, table: TypedTable) -> None:
        """Read as one cohort, its copies would count as subjects, or fail in some other way."""
        names = self._unnamed(table, self.sampling_roles(table))
        stacks = (name for name in names if role_named(name) == "imputation")
        settled(unnamed_sampling(table, stacks, 0), self.reading.accept)

    def _learned(self, table: TypedTable) -> AsRead:
        roles = self._roles(table)
        taken = roles | self.sampling_roles(table)
        chosen = choose(table, taken, self.reading, self.covariates)
        cohort, columns = self._subjects(table, roles, chosen.columns)
        if len(cohort) < 2:
            problem = f"A fit needs more subjects: the table has {len(cohort)} complete rows."
            raise InputError(" ".join([problem, *cohort.notes]))
        if "cluster" in taken and (count := cohort.sampling.cluster_count) < FEWEST_CLUSTERS:
            raise InputError(
                f"columns.cluster: '{taken['cluster']}' has {count} clusters, and robust errors "
                f"need {FEWEST_CLUSTERS}. Make it a covariate instead, in categorical."
            )
        covariates, index = {name: columns[name] for name in chosen.columns}, cohort.values.index
        origin = roles.get("origin")
        learned = build_terms(chosen, covariates, index, self.reading, origin, table=table)
        learned = replace(learned, notes=chosen.notes + cohort.notes + learned.notes)
        table.find(self.reading.accept, "accept")
        cohort = replace(cohort, **vars(learned))
        return AsRead(table, taken, self.reading, cohort, columns, chosen.unnamed)

    def _encoded(self, encoding: Encoding, table: TypedTable) -> AsRead:
        roles = self._roles(table)
        cohort, columns = self._subjects(table, roles, encoding.find(table))
        if not len(cohort):
            raise InputError(" ".join(["The table has no complete subject.", *cohort.notes]))
        values, notes = encoding.encode_new(columns, cohort.values.index)
        cohort = replace(cohort, values=values, encoding=encoding, notes=cohort.notes + notes)
        cohort, taken = cohort.with_terms([encoding.terms] * 3), roles | self.sampling_roles(table)
        return AsRead(table, taken, self.reading, cohort, columns)

    def _lacking(self, incomplete: TypedTable, encoding: Encoding) -> Mapping[str, int]:
        """How many subjects lack each covariate in the copy that was not completed."""
        reading = self.reading.model_copy(update={"missing": "drop"})
        columns = encoding.find(incomplete)
        dropping = self.model_copy(update={"reading": reading})
        return dropping._by_layout(incomplete, self._roles(incomplete), columns)[0].lacking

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
        """The complete subjects, and the columns at their rows. A weight is read as one of them."""
        named = self.sampling_roles(table)
        others = {name: self.reading.outcome_column(table, name) for name in named.values()}
        if self.reading.layout == "wide" and self.reading.missing == "refuse":
            refuse_gaps(others)  # or the message would be that of a covariate
        cohort, columns = self._by_layout(table, roles, {**covariates, **others})
        if not (named and len(cohort)):
            return cohort, columns
        first = cohort.follow_up.first
        for role, name in named.items():
            values, whose = columns[name].identities, cohort.follow_up.subject
            if (differs := np.bincount(whose, values != values[first][whose]) > 0).any():
                where = name_rows(cohort.rows, differs)
                raise InputError(f"columns.{role}: '{name}' differs between the rows of {where}.")
        of_subjects = {role: columns[name].take(first) for role, name in named.items()}
        sampling = Sampling.of(len(cohort), _without(of_subjects, "imputation"))
        return replace(cohort, weights=sampling.weights, clusters=sampling.clusters), columns

    def _by_layout(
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


def _without(roles: Mapping[str, Any], role: str) -> dict[str, Any]:
    return {key: value for key, value in roles.items() if key != role}


def _with_copies(first: Cohort, stack: Cohort, numbers: Column) -> Cohort:
    """The copies in a `stack` as one cohort, with the notes and the names of the `first`."""
    copy = numbers.numbers[stack.follow_up.first]
    copies = {label(number): stack.take(copy == number) for number in np.unique(copy)}
    head = next(iter(copies.values()))
    for number, other in copies.items():
        arrays = ([*vars(c.outcome).values(), c.weights, c.clusters] for c in (head, other))
        if len(other) != len(first) or not all(map(np.array_equal, *arrays)):
            raise InputError(
                f"Copy {number} in column '{numbers.name}' differs from the first in its subjects, "
                "their order, or an outcome, weight or cluster. Only covariates may be imputed."
            )
    rest = tuple(copies.values())[1:]
    of_first = {key: getattr(first, key) for key in ("weights", "dropped", "lacking", "notes")}
    return replace(head, imputed=rest, **of_first)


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
