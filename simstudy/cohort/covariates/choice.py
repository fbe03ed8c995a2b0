"""Which of a table's columns are covariates, on each transition."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from simstudy.cohort.covariates.coding import MAX_LEVELS, refuse_labelled_gaps
from simstudy.cohort.formulas.parsing import Effect, Part, has_dot, parse
from simstudy.cohort.layouts.identifiers import describes_visits, is_identifier
from simstudy.cohort.outcome import TRANSITIONS
from simstudy.cohort.table import TableSettings, TypedTable, fold, match_column
from simstudy.cohort.values import DASHES, Column, quoted
from simstudy.errors import InputError

Names = Sequence[str]


@dataclass(frozen=True)
class Covariates:
    """Which columns are covariates, and how they are treated.

    Examples:
        >>> import simstudy
        >>> covariates = simstudy.Covariates(["age", "sex"], {"1->2": ["age"]})
        >>> covariates.of("0->1"), covariates.of("1->2")
        (('covariates', ['age', 'sex']), ('covariates', ['age']))
    """

    use: Names | None = None
    """The covariates of every transition that has none of its own. By default, every column but
    the outcome's, identifiers, dates and those in `exclude`."""
    by_transition: Mapping[str, Names | None] | None = None
    """The covariates of single transitions, keyed "0->1", "0->2" and "1->2"; `[]` for none."""
    exclude: Names = ()
    """Columns that are no covariates."""
    unpenalized: Names = ()
    """Columns, or terms of a formula, that are always kept."""
    categorical: Names = ()
    """Columns that are factors even if coded as numbers."""
    reference: Mapping[str, object] | None = None
    """A factor's reference level, by column, as in `reference.NAME=LEVEL`. By default the first."""
    formula: str | None = None
    """[A formula](files.md#formulas) in place of the covariates, such as `age + sex * region`."""
    formula_by_transition: Mapping[str, str | None] | None = None
    """The formulas of single transitions, keyed "0->1", "0->2" and "1->2"."""

    def __post_init__(self) -> None:
        keys = {*(self.by_transition or ()), *(self.formula_by_transition or ())}
        if unknown := keys - set(TRANSITIONS):
            raise InputError(f"Transitions are {quoted(TRANSITIONS)}, not {quoted(unknown)}.")
        if not isinstance(self.reference or {}, Mapping):
            raise InputError("reference needs a column and a level, as in reference.region=north.")

    def of(self, transition: str) -> tuple[str, Names | None]:
        """What decides one transition's covariates.

        Args:
            transition: "0->1", "0->2" or "1->2".

        Returns:
            The name of the setting, and its value: names, a formula, or None for every column.
        """
        own = (self.by_transition or {}), (self.formula_by_transition or {})
        for suffix, names, text in [
            (".on" + transition.replace("->", ""), own[0].get(transition), own[1].get(transition)),
            ("", self.use, self.formula),
        ]:
            if names is not None and text is not None:
                raise InputError(f"Give covariates{suffix} or formula{suffix}, not both.")
            if names is not None or text is not None:
                return ("covariates", names) if text is None else (f"formula{suffix}", text)
        return "covariates", None


@dataclass(frozen=True, eq=False)
class Chosen:
    """The settings of `Covariates`, with their names resolved to a table's columns."""

    effects: list[list[Effect]]  # of each transition
    whole: list[bool]  # whether each transition's effects come from a formula
    columns: dict[str, Column]  # those that are needed, with their missing codes missing
    categorical: set[str]
    reference: dict[str, object]
    unpenalized: set[Effect]
    notes: list[str]


def choose(
    table: TypedTable, roles: Mapping[str, str], reading: TableSettings, choice: Covariates
) -> Chosen:
    """Find the covariates. `roles` names the columns of the outcome."""
    if isinstance(reading.missing_codes, dict):
        table.find(reading.missing_codes, "missing_codes")
    given = dict(choice.reference or {})
    reference = {table.find(name, "reference")[0]: level for name, level in given.items()}
    categorical = set(table.find(choice.categorical, "categorical"))
    excluded = set(table.find(choice.exclude, "exclude"))
    kept = [choice.unpenalized] if isinstance(choice.unpenalized, str) else choice.unpenalized

    def column(name: str) -> Column:
        return table[name].blank(table[name].holds(reading.missing_in(name)))

    settings = [choice.of(transition) for transition in TRANSITIONS]
    whole = [setting != "covariates" for setting, _ in settings]
    others, notes = [], []
    if any(_means_all(*setting) for setting in settings):
        insisted = {*categorical, *reference, *(match_column(table.names, name) for name in kept)}
        taken = {*roles.values(), *excluded}
        for name in (name for name in table.names if name not in taken):
            if name not in insisted and (reason := _why_left_out(column(name), reading.layout)):
                notes.append(f"Column '{name}' {reason}, and is not used as a covariate.")
            else:
                others.append(name)
    effects = [
        [effect for effect in _effects(table, *setting, others) if not excluded & _needs(effect)]
        for setting in settings
    ]
    parts = [part for own in effects for effect in own for part in effect]
    used = list(dict.fromkeys(name for part in parts for name in part.columns))
    # Age at entry is a fair covariate; the rest of the outcome is not.
    outcome = {name for role, name in roles.items() if role not in ("entry", "id", "origin")}
    if leaked := outcome.intersection(used):
        raise InputError(f"{quoted(sorted(leaked))} is part of the outcome, so is no covariate.")
    if unused := [name for name in reference if name not in used]:
        raise InputError(f"reference: {quoted(unused)} is on no transition. Add it to covariates.")

    columns = {name: column(name) for name in used}
    categorical |= _wrapped(parts, categorical, columns)
    for name, own in columns.items():
        _refuse_unfit(own, name in categorical)
        if name not in categorical and not own.ordered and reading.own_codes(name) is None:
            refuse_labelled_gaps(own, columns.values())
    effects = [_without_repeats(own) for own in effects]
    everywhere = list(dict.fromkeys(effect for own in effects for effect in own))
    unpenalized = {effect for name in kept for effect in _unpenalized(table, name, everywhere)}
    return Chosen(effects, whole, columns, categorical, reference, unpenalized, notes)


def _means_all(setting: str, value: Names | None) -> bool:
    return value is None or (setting != "covariates" and has_dot(str(value)))


def _without_repeats(effects: Sequence[Effect]) -> list[Effect]:
    """For a column that is a factor anyway, `x` and `factor(x)` are the same."""
    found: dict[frozenset[Part], Effect] = {}
    for effect in effects:
        found.setdefault(frozenset(effect), tuple(dict.fromkeys(effect)))
    return sorted(found.values(), key=len)


def _needs(effect: Effect) -> set[str]:
    return {name for part in effect for name in part.columns}


def _effects(table: TypedTable, setting: str, value: Names | None, others: Names) -> list[Effect]:
    if setting != "covariates":
        return parse(value, setting, table.names, others)  # type: ignore[arg-type]
    return [(Part(name),) for name in (others if value is None else table.find(value, setting))]


def _unpenalized(table: TypedTable, name: str, effects: Sequence[Effect]) -> list[Effect]:
    """The effects that an entry of `unpenalized` means: a column's own, or a formula's term."""
    if match_column(table.names, name) is None and any(sign in str(name) for sign in "(:*"):
        wanted = [set(effect) for effect in parse(name, "unpenalized", table.names, [])]
        found = [effect for effect in effects if set(effect) in wanted]
    else:
        (name,) = table.find([name], "unpenalized")
        found = [effect for effect in effects if _needs(effect) == {name}]
    if not found:
        raise InputError(f"unpenalized: '{name}' is on no transition. Add it to covariates.")
    return found


def _wrapped(parts: Sequence[Part], known: set[str], columns: Mapping[str, Column]) -> set[str]:
    """The columns that a formula makes factors with C()."""
    wrapped = {part.name for part in parts if part.categorical} - known
    bare = {part.name for part in parts if not part.categorical}
    if both := [name for name in wrapped & bare if columns[name].is_numeric]:
        raise InputError(
            f"{quoted(sorted(both))} is a factor in one term and a number in another. Use C() in "
            "each, or name it in categorical."
        )
    return wrapped


def why_unfit(column: Column) -> str | None:
    """Why a column can be no covariate as it stands, if so."""
    present = len(column) - np.count_nonzero(column.missing)
    if np.all(column.missing | column.holds(DASHES)):
        return "is empty"
    if np.count_nonzero(column.dated) > present / 2:
        return "holds dates"
    if not column.is_numeric and ((levels := column.variety) > MAX_LEVELS or levels == present > 5):
        return f"has {levels} different texts, like an identifier"
    return None


def _why_left_out(column: Column, layout: str) -> str | None:
    if fold(column.name).startswith("true_"):
        return "is named like a simulation's true times"
    if layout == "visits" and describes_visits(column.name):
        return "is named like a visit's number or an outcome"
    return "looks like an identifier" if is_identifier(column) else why_unfit(column)


def _refuse_unfit(column: Column, categorical: bool) -> None:
    if categorical:
        levels = column.variety
        reason = f"has {levels} levels, like an identifier" if levels > len(column) / 2 else None
    else:
        reason = why_unfit(column)
    if reason:
        many = not categorical and "texts" in reason
        advice = " If it is a factor, name it in categorical." if many else ""
        raise InputError(f"Column '{column.name}' {reason}, so cannot be a covariate.{advice}")
