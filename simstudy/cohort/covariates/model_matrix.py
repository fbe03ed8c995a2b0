"""Learning a cohort's terms: each covariate's kind and levels, and what the formulas make."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from math import prod

import numpy as np
import pandas as pd

from simstudy.cohort.covariates.choice import Chosen
from simstudy.cohort.covariates.coding import Covariate, doubts
from simstudy.cohort.covariates.encoding import NO, Derived, Encoding, Inputs
from simstudy.cohort.formulas.expressions import Expression
from simstudy.cohort.formulas.parsing import Part, contrasts
from simstudy.cohort.table import TableSettings, TypedTable, check_fit_memory, check_size, fold
from simstudy.cohort.values import Column, quoted
from simstudy.errors import InputError

_FEW_CELLS = 100  # combinations of levels that one interaction may have in any cohort
_MAX_CELLS = 100_000  # in all the interactions


@dataclass(frozen=True, eq=False)
class LearnedTerms:
    """The fields of a `Sample` that concern its covariates."""

    encoding: Encoding
    values: pd.DataFrame
    terms: list[list[str]]
    unpenalized: frozenset[str]
    sources: list[dict[str, str]]
    notes: list[str]


def build_terms(
    chosen: Chosen,
    columns: Mapping[str, Column],
    index: pd.Index,
    reading: TableSettings,
    origin: str | None,
    *,
    table: TypedTable | None = None,
) -> LearnedTerms:
    """`columns` are the chosen ones at the rows of the fit, which `index` labels.

    If the terms are just columns of `table`, they share its memory where they can.
    """
    covariates = {name: _learn(column, chosen, reading) for name, column in columns.items()}
    _check_size(len(index), sum(len(one.terms) for one in covariates.values()))
    expressions = _expressions(chosen)
    derived = _derive(expressions, covariates, columns)
    # To R, yes/no and TRUE/FALSE are factors, while 0/1 is a number.
    binary = {name for name, one in covariates.items() if one.kind == "indicator"}
    worded = {name for name in binary if columns[name].is_worded}
    worded |= {text for text, one in expressions.items() if one.is_logical(worded)}
    levels = {name: one.all_terms for name, one in covariates.items() if len(one.levels) > 1}
    factors = {*levels, *worded}
    levels |= {name: [name + NO, name] for name in binary | worded}
    crossings = _crossings(chosen, levels, len(index))

    def names(part: Part, with_reference: bool) -> list[str]:
        if with_reference:
            return levels[part.name]
        return (derived[part.name] if part.expression else covariates[part.name]).terms

    terms, sources, unpenalized = [], [], set[str]()
    products: dict[str, list[str]] = {}
    for effects, whole in zip(chosen.effects, chosen.whole, strict=True):
        source: dict[str, str] = {}
        for effect, spans in zip(effects, contrasts(effects, factors), strict=True):
            blocks = [[names(*part) for part in span] for span in spans]
            _check_size(len(index), len(source) + sum(prod(map(len, own)) for own in blocks))
            made = {":".join(parts): list(parts) for own in blocks for parts in product(*own)}
            products |= made if len(effect) > 1 else {}
            source |= dict.fromkeys(made, ":".join(part.name for part in effect))
            unpenalized.update(made if effect in chosen.unpenalized else ())
        terms.append(list(source))
        sources.append(source if whole else {})

    simple = [term for one in covariates.values() for term in one.terms]
    simple += [term for one in derived.values() for term in one.terms]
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
    unseen = _unseen(crossings, levels, values)
    encoding = encoding.model_copy(update={"unseen": unseen})
    for name, one in covariates.items():
        undecided = one.kind == "number" and reading.own_codes(name) is None
        notes += doubts(columns[name]) if undecided else _look_alike_levels(one)
    return LearnedTerms(encoding, values, terms, frozenset(unpenalized), sources, notes)


def _values(
    encoding: Encoding, columns: Mapping[str, Column], index: pd.Index, table: TypedTable | None
) -> tuple[pd.DataFrame, list[str]]:
    plain = encoding.terms == encoding.columns
    shared = table.shared(list(columns.values())) if table and plain else None
    if shared is None:
        return encoding.encode(columns, index)
    for one in encoding.covariates:
        one.encode(columns[one.name])  # for its checks
    return shared.set_axis(encoding.terms, axis="columns"), []


def _learn(column: Column, chosen: Chosen, reading: TableSettings) -> Covariate:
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


def _expressions(chosen: Chosen) -> dict[str, Expression]:
    parts = (part for effects in chosen.effects for effect in effects for part in effect)
    return {part.name: part.expression for part in parts if part.expression}


def _crossings(chosen: Chosen, levels: Mapping[str, list[str]], rows: int) -> list[list[str]]:
    """Each set of categorical variables that an interaction crosses, the smallest first."""
    found: dict[frozenset[str], list[str]] = {}
    total = 0
    for effect in dict.fromkeys(effect for effects in chosen.effects for effect in effects):
        names = [part.name for part in effect if part.name in levels]
        if len(names) > 1:
            found.setdefault(frozenset(names), names)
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
    return sorted(found.values(), key=len)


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


def _derive(
    expressions: Mapping[str, Expression],
    covariates: Mapping[str, Covariate],
    columns: Mapping[str, Column],
) -> dict[str, Derived]:
    needed = {name for expression in expressions.values() for name in expression.columns}
    inputs, derived = Inputs([covariates[name] for name in sorted(needed)], columns), {}
    for text, expression in expressions.items():
        state: dict[str, list[float]] = {}
        width = inputs.evaluate(expression, state, learn=True).shape[1]
        derived[text] = Derived(expression=text, state=state, width=width)
    return derived


def _check_size(rows: int, terms: int) -> None:
    check_size(rows, terms, "With its factors encoded, the table")


def _look_alike_levels(covariate: Covariate) -> list[str]:
    plain = {level: fold(level).rstrip(".") for level in covariate.levels}
    spellings = Counter(plain.values())
    alike = [level for level in covariate.levels if spellings[plain[level]] > 1]
    return [f"Column '{covariate.name}' has {quoted(alike)} as separate levels."] if alike else []
