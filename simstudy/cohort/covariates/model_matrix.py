"""Learning a cohort's terms: each covariate's kind and levels, and what the formulas make."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from math import prod

import pandas as pd

from simstudy.cohort.columns import fold
from simstudy.cohort.covariates.choice import Chosen
from simstudy.cohort.covariates.coding import Covariate
from simstudy.cohort.covariates.encoding import Derived, Encoding, Inputs
from simstudy.cohort.covariates.missing_codes import doubts
from simstudy.cohort.formulas.parsing import Part, contrasts
from simstudy.cohort.limits import check_size
from simstudy.cohort.rows import quoted
from simstudy.cohort.table_settings import TableSettings
from simstudy.cohort.values import Column
from simstudy.errors import InputError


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
) -> LearnedTerms:
    """`columns` are the chosen ones at the rows of the fit, which `index` labels."""
    covariates = {name: _learn(column, chosen, reading) for name, column in columns.items()}
    _check_size(len(index), sum(len(one.terms) for one in covariates.values()))
    derived = _derive(chosen, covariates, columns)
    factors = [name for name, one in covariates.items() if one.kind == "factor"]

    def names(part: Part, with_reference: bool) -> list[str]:
        if part.expression:
            return derived[part.name].terms
        return covariates[part.name].all_terms if with_reference else covariates[part.name].terms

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
    counts = Counter([*simple, *(name for name, parts in products.items() if len(parts) > 1)])
    _check_size(len(index), len(counts))
    if clashes := [term for term, count in counts.items() if count > 1]:
        raise InputError(f"{quoted(clashes)} is both a column and another's term. Rename it.")
    encoding = Encoding(
        covariates=[*covariates.values()],
        derived=[*derived.values()],
        products=products,
        origin=origin,
    )
    values, notes = encoding.encode(columns, index)
    for name, one in covariates.items():
        undecided = one.kind == "number" and reading.own_codes(name) is None
        notes += doubts(columns[name]) if undecided else _look_alike_levels(one)
    return LearnedTerms(encoding, values, terms, frozenset(unpenalized), sources, notes)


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


def _derive(
    chosen: Chosen, covariates: Mapping[str, Covariate], columns: Mapping[str, Column]
) -> dict[str, Derived]:
    parts = (part for effects in chosen.effects for effect in effects for part in effect)
    expressions = {part.name: part.expression for part in parts if part.expression}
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
