"""Which of a table's columns are covariates on each transition, and which terms they give.

`choose` resolves the user's settings to columns and to a formula's effects. Once the subjects of
the fit are known, `build_terms` learns each factor's levels and each spline's knots from them.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, product
from math import prod

import numpy as np
import pandas as pd

from simstudy.cohort.encoding import MAX_LEVELS, NO, Covariate, Encoding, FormulaInputs
from simstudy.cohort.formula import Effect, Part, columns_of, contrasts, has_dot, parse
from simstudy.cohort.identifiers import describes_visits, is_identifier
from simstudy.cohort.outcome import TRANSITIONS
from simstudy.cohort.sampling import BOOKKEEPING, NAMES
from simstudy.cohort.table import (
    TableSettings,
    TypedTable,
    check_fit_memory,
    check_size,
    fold,
    match_column,
)
from simstudy.cohort.values import DASHES, Column, quoted, refuse_labelled_gaps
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
        lists, formulas = self.by_transition or {}, self.formula_by_transition or {}
        for suffix, names, text in [
            (".on" + transition.replace("->", ""), lists.get(transition), formulas.get(transition)),
            ("", self.use, self.formula),
        ]:
            if names is not None and text is not None:
                raise InputError(f"Give covariates{suffix} or formula{suffix}, not both.")
            if names is not None or text is not None:
                return ("covariates", names) if text is None else (f"formula{suffix}", text)
        return "covariates", None


@dataclass(frozen=True, eq=False)
class ChosenColumns:
    """The settings of `Covariates`, with their names resolved to a table's columns."""

    effects: list[list[Effect]]  # of each transition
    from_formula: list[bool]  # whether each transition's effects come from a formula
    columns: dict[str, Column]  # those that are needed, with their missing codes missing
    categorical: set[str]
    reference: dict[str, object]
    unpenalized: set[Effect]
    unnamed: set[str]  # the columns that are covariates only by default
    notes: list[str]


def choose(
    table: TypedTable, roles: Mapping[str, str], reading: TableSettings, choice: Covariates
) -> ChosenColumns:
    """Find the covariates. `roles` names the columns of the outcome."""
    if isinstance(reading.missing_codes, dict):
        table.find(reading.missing_codes, "missing_codes")
    levels = choice.reference or {}
    reference = {table.find(name, "reference")[0]: level for name, level in levels.items()}
    categorical = set(table.find(choice.categorical, "categorical"))
    excluded = set(table.find(choice.exclude, "exclude"))
    kept = [choice.unpenalized] if isinstance(choice.unpenalized, str) else choice.unpenalized

    def covariate(name: str) -> Column:
        return table[name].without(reading.missing_in(name))

    settings = [choice.of(transition) for transition in TRANSITIONS]
    from_formula = [setting != "covariates" for setting, _ in settings]
    others, notes = [], []
    insisted = {*categorical, *reference, *(match_column(table.names, name) for name in kept)}
    if any(_means_all(*setting) for setting in settings):
        taken = {*roles.values(), *excluded, *(BOOKKEEPING if "imputation" in roles else ())}
        for name in (name for name in table.names if name not in taken):
            if name not in insisted and (reason := _why_left_out(covariate(name), reading.layout)):
                notes.append(f"Column '{name}' {reason}, and is not used as a covariate.")
            else:
                others.append(name)
    effects = [
        [
            effect
            for effect in _effects(table, *setting, others)
            if not excluded & columns_of(effect)
        ]
        for setting in settings
    ]
    parts = [part for effect in chain(*effects) for part in effect]
    used = list(dict.fromkeys(name for part in parts for name in part.columns))
    # Age at entry is a fair covariate; the rest of the outcome is not.
    outcome = {name for role, name in roles.items() if role not in ("entry", "id", "origin")}
    for role in NAMES:
        if roles.get(role) in used:
            raise InputError(f"'{roles[role]}' is columns.{role}, so is no covariate.")
    if leaked := outcome.intersection(used):
        raise InputError(f"{quoted(sorted(leaked))} is part of the outcome, so is no covariate.")
    if unused := [name for name in reference if name not in used]:
        raise InputError(f"reference: {quoted(unused)} is on no transition. Add it to covariates.")

    columns = {name: covariate(name) for name in used}
    categorical |= _wrapped(parts, categorical, columns)
    for name, column in columns.items():
        _refuse_unfit(column, name in categorical)
        is_factor = name in categorical or column.source.is_factor
        if not is_factor and reading.codes_named_for(name) is None:
            refuse_labelled_gaps(column, "measurement", columns.values())
    effects = list(map(_without_repeats, effects))
    everywhere = list(dict.fromkeys(chain(*effects)))
    unpenalized = {effect for name in kept for effect in _unpenalized(table, name, everywhere)}
    treatment = categorical, reference, unpenalized, set(others) - insisted
    return ChosenColumns(effects, from_formula, columns, *treatment, notes)


def _means_all(setting: str, value: Names | None) -> bool:
    """Whether a transition's setting stands for every other column."""
    return value is None or (setting != "covariates" and has_dot(str(value)))


def _without_repeats(effects: Sequence[Effect]) -> list[Effect]:
    """The distinct effects, main ones first. For a factor, `x` and `factor(x)` are the same."""
    distinct: dict[frozenset[Part], Effect] = {}
    for effect in effects:
        distinct.setdefault(frozenset(effect), tuple(dict.fromkeys(effect)))
    return sorted(distinct.values(), key=len)


def _effects(table: TypedTable, setting: str, value: Names | None, others: Names) -> list[Effect]:
    if setting != "covariates":
        return parse(value, setting, table.names, others)  # type: ignore[arg-type]
    return [(Part(name),) for name in (others if value is None else table.find(value, setting))]


def _unpenalized(table: TypedTable, name: str, effects: Sequence[Effect]) -> list[Effect]:
    """The effects that an entry of `unpenalized` means: a column's own, or a formula's term."""
    if match_column(table.names, name) is None and any(sign in str(name) for sign in "(:*"):
        wanted = [set(effect) for effect in parse(name, "unpenalized", table.names, [])]
        meant = [effect for effect in effects if set(effect) in wanted]
    else:
        (name,) = table.find([name], "unpenalized")
        meant = [effect for effect in effects if columns_of(effect) == {name}]
    if not meant:
        raise InputError(f"unpenalized: '{name}' is on no transition. Add it to covariates.")
    return meant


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


def _why_unfit(column: Column) -> str | None:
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
    """Why a column that the user did not name is no covariate, if so."""
    if fold(column.name).startswith("true_"):
        return "is named like a simulation's true times"
    if layout == "visits" and describes_visits(column.name):
        return "is named like a visit's number or an outcome"
    return "looks like an identifier" if is_identifier(column) else _why_unfit(column)


def _refuse_unfit(column: Column, categorical: bool) -> None:
    if categorical:
        levels = column.variety
        reason = f"has {levels} levels, like an identifier" if levels > len(column) / 2 else None
    else:
        reason = _why_unfit(column)
    if reason:
        many = not categorical and "texts" in reason
        advice = " If it is a factor, name it in categorical." if many else ""
        raise InputError(f"Column '{column.name}' {reason}, so cannot be a covariate.{advice}")


# From the chosen columns to the model's terms

_FEW_CELLS = 100  # combinations of levels that one interaction may have in any cohort
_MAX_CELLS = 100_000  # in all the interactions


@dataclass(frozen=True, eq=False)
class LearnedTerms:
    """A cohort's covariates as numbers, and how they were made. These are fields of `Cohort`."""

    encoding: Encoding
    values: pd.DataFrame  # shape (rows, terms)
    terms: list[list[str]]  # of each transition
    unpenalized: frozenset[str]
    sources: list[dict[str, str]]  # on each transition, the formula's effect that gives each term
    notes: list[str]


def build_terms(
    chosen: ChosenColumns,
    columns: Mapping[str, Column],
    index: pd.Index,
    reading: TableSettings,
    origin: str | None,
    *,
    table: TypedTable | None = None,
) -> LearnedTerms:
    """Learn the encoding from the fit's rows, which `index` labels, and compute their terms.

    `columns` are the chosen ones at those rows. If the terms are just columns of `table`, they
    share its memory where they can.
    """
    covariates = {name: _learn(column, chosen, reading) for name, column in columns.items()}
    _check_size(len(index), sum(len(covariate.terms) for covariate in covariates.values()))
    parts = (part for effect in chain(*chosen.effects) for part in effect)
    expressions = {part.name: part.expression for part in parts if part.expression}
    derived = FormulaInputs(covariates.values(), columns).learn(expressions.values())
    # To R, yes/no and TRUE/FALSE are factors, while 0/1 is a number.
    binary = {name for name, covariate in covariates.items() if covariate.kind == "indicator"}
    worded = {name for name in binary if columns[name].is_worded}
    worded |= {text for text, expression in expressions.items() if expression.is_logical(worded)}
    levels = {name: c.all_terms for name, c in covariates.items() if len(c.levels) > 1}
    factors = {*levels, *worded}
    levels |= {name: [name + NO, name] for name in binary | worded}
    crossings = _crossings(chosen, levels, len(index))

    def names(part: Part, with_reference: bool) -> list[str]:
        if with_reference:
            return levels[part.name]
        return (derived[part.name] if part.expression else covariates[part.name]).terms

    terms, sources, unpenalized = [], [], set[str]()
    products: dict[str, list[str]] = {}
    for effects, from_formula in zip(chosen.effects, chosen.from_formula, strict=True):
        source: dict[str, str] = {}
        for effect, spans in zip(effects, contrasts(effects, factors), strict=True):
            blocks = [[names(*part) for part in span] for span in spans]
            _check_size(len(index), len(source) + sum(prod(map(len, block)) for block in blocks))
            made = {":".join(parts): list(parts) for block in blocks for parts in product(*block)}
            products |= made if len(effect) > 1 else {}
            source |= dict.fromkeys(made, ":".join(part.name for part in effect))
            unpenalized.update(made if effect in chosen.unpenalized else ())
        terms.append(list(source))
        sources.append(source if from_formula else {})

    simple = [term for covariate in covariates.values() for term in covariate.terms]
    simple += [term for expression in derived.values() for term in expression.terms]
    simple += [name + NO for name in worded] if products else []
    counts = Counter([*simple, *(name for name, parts in products.items() if len(parts) > 1)])
    _check_size(len(index), len(counts))
    check_fit_memory(len(index), len(counts), index.nunique())
    if clashes := [term for term, count in counts.items() if count > 1]:
        raise InputError(f"{quoted(clashes)} is both a column and another's term. Rename it.")
    encoding = Encoding(
        covariates=[*covariates.values()],
        derived=[*derived.values()],
        products=products,
        origin=origin,
    )
    values, notes = _values(encoding, columns, index, table)
    encoding = encoding.model_copy(update={"unseen": _unseen(crossings, levels, values)})
    return LearnedTerms(encoding, values, terms, frozenset(unpenalized), sources, notes)


def _values(
    encoding: Encoding, columns: Mapping[str, Column], index: pd.Index, table: TypedTable | None
) -> tuple[pd.DataFrame, list[str]]:
    plain = encoding.terms == encoding.columns
    shared = table.shared(list(columns.values())) if table and plain else None
    if shared is None:
        return encoding.encode(columns, index)
    for covariate in encoding.covariates:
        covariate.encode(columns[covariate.name])  # for its checks
    return shared.set_axis(encoding.terms, axis="columns"), []


def _learn(column: Column, chosen: ChosenColumns, reading: TableSettings) -> Covariate:
    name, missing = column.name, reading.missing_in(column.name)
    covariate = Covariate.learn(column, name in chosen.categorical, missing)
    if name not in chosen.reference:
        return covariate
    if covariate.kind == "number":
        raise InputError(
            f"reference.{name}: '{name}' is a number. If it holds categories, name it in "
            "categorical."
        )
    return Covariate.learn(column, True, missing).against(chosen.reference[name])


def _crossings(
    chosen: ChosenColumns, levels: Mapping[str, list[str]], rows: int
) -> list[list[str]]:
    """Each set of categorical variables that an interaction crosses, the smallest first."""
    crossings: dict[frozenset[str], list[str]] = {}
    total = 0
    for effect in dict.fromkeys(chain(*chosen.effects)):
        names = [part.name for part in effect if part.name in levels]
        if len(names) > 1:
            crossings.setdefault(frozenset(names), names)
            total += (cells := prod(len(levels[name]) for name in names))
            if cells > max(rows, _FEW_CELLS):
                raise InputError(
                    f"'{':'.join(names)}' has {cells:,} combinations of levels, which {rows:,} "
                    "rows cannot estimate. Cross fewer factors, or merge some levels."
                )
    if total > _MAX_CELLS:
        raise InputError(
            f"The formula has too many interactions, with {total:,} combinations of levels in all. "
            f"The limit is {_MAX_CELLS:,}."
        )
    return sorted(crossings.values(), key=len)


def _unseen(
    crossings: list[list[str]], levels: Mapping[str, list[str]], values: pd.DataFrame
) -> list[list[str]]:
    """The combinations of levels that no row has. `values` has each level but the first."""
    place = {
        name: (values[levels[name][1:]].to_numpy() @ np.arange(1, len(levels[name]))).astype(int)
        for name in {name for names in crossings for name in names}
    }
    unseen = []
    for names in crossings:
        seen = np.zeros([len(levels[name]) for name in names], dtype=bool)
        seen[tuple(place[name] for name in names)] = True
        for cell in np.argwhere(~seen):
            unseen.append([levels[name][j] for name, j in zip(names, cell, strict=True)])
    return unseen


def _check_size(rows: int, terms: int) -> None:
    check_size(rows, terms, "With its factors encoded, the table")
