"""From columns to the model's terms: all that a saved model needs to read a new table."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from simstudy.arrays import Bools, Floats
from simstudy.cohort.covariates.coding import NO_ANSWER, Covariate
from simstudy.cohort.formulas.expressions import Expression
from simstudy.cohort.layouts.dates import are_dates, read_times
from simstudy.cohort.table import TypedTable
from simstudy.cohort.values import ANSWERS, Column, complete_rows, name_rows, quoted, to_number
from simstudy.errors import InputError
from simstudy.settings import Settings

NO = "=no"  # ends the name of the other level of a yes/no term


class Derived(Settings):
    """A formula's expression, with what it learned from the fit's data and its number of terms."""

    expression: str
    state: dict[str, list[float]] = Field(default_factory=dict)
    width: int = 1

    @model_validator(mode="after")
    def _is_allowed(self) -> Self:
        Expression(self.expression).check_state(self.state, self.width)
        return self

    @property
    def terms(self) -> list[str]:
        """The names of its columns: a basis numbers them from 1."""
        numbered = [f"{self.expression}[{j + 1}]" for j in range(self.width)]
        return numbered if self.width > 1 else [self.expression]


@dataclass(frozen=True, eq=False)
class People:
    """A table as read for prediction. `values` and `times` are of its `complete` rows."""

    values: pd.DataFrame  # a column a term
    complete: Bools
    times: dict[str, Floats]
    notes: list[str]


class Encoding(Settings):
    """How columns become a model's terms: as `covariates`, `derived` from them, or `products`.

    It is plain JSON. `origin` is the column from which the fit counted dates. `unseen` has the
    combinations of levels that an interaction crosses and that nobody in the fit had. In these
    and in `products`, "smoker=no" is 1 less the yes/no term "smoker".
    """

    covariates: list[Covariate]
    derived: list[Derived] = Field(default_factory=list)
    products: dict[str, list[str]] = Field(default_factory=dict)
    origin: str | None = None
    unseen: list[list[str]] = Field(default_factory=list)

    @model_validator(mode="after")
    def _parts_agree(self) -> Self:
        needed = {name for one in self.derived for name in Expression(one.expression).columns}
        crossed = [*self.products.values(), *self.unseen]
        parts = {name for names in crossed for name in names or [""]}
        if not (needed <= set(self.columns) and parts <= set(self._multiplicands)):
            raise ValueError("a formula's term belongs to no covariate")
        if any(bool(one.levels) != (one.kind == "factor") for one in self.covariates):
            raise ValueError("a factor must have levels, and no other covariate may")
        return self

    @property
    def columns(self) -> list[str]:
        """The names of the covariates."""
        return [covariate.name for covariate in self.covariates]

    @property
    def terms(self) -> list[str]:
        """The names of the columns that `encode` gives."""
        own = [term for one in (*self.covariates, *self.derived) for term in one.terms]  # type: ignore[attr-defined]
        return list(dict.fromkeys([*own, *self.products]))

    @property
    def _multiplicands(self) -> list[str]:
        levels = [term for covariate in self.covariates for term in covariate.all_terms]
        levels += [term for one in self.derived for term in one.terms]
        return levels + [term + NO for term in levels]

    def restricted(self, terms: Collection[str]) -> "Encoding":
        """The part of the encoding that computes these terms, so that fewer columns are needed."""
        products = {name: parts for name, parts in self.products.items() if name in terms}
        needed = {*terms, *(part for parts in products.values() for part in parts)}
        needed |= {name.removesuffix(NO) for name in needed}
        derived = [one for one in self.derived if needed.intersection(one.terms)]
        columns = {name for one in derived for name in Expression(one.expression).columns}
        covariates = [
            one for one in self.covariates if one.name in columns or needed & set(one.all_terms)
        ]
        kept = Encoding(
            covariates=covariates, derived=derived, products=products, origin=self.origin
        )
        known = set(kept._multiplicands)
        return kept.model_copy(update={"unseen": list(filter(known.issuperset, self.unseen))})

    def encode(
        self, columns: Mapping[str, Column], index: pd.Index
    ) -> tuple[pd.DataFrame, list[str]]:
        """A column a term, from columns with no gaps; and notes on extrapolation."""
        terms = self.terms
        # One array, filled a term at a time, is the only copy of a large cohort.
        matrix = np.empty((len(terms), len(index)))
        values = dict(zip(terms, matrix, strict=True))
        for one in self.covariates:
            for term, own in zip(one.terms, one.encode(columns[one.name]).T, strict=True):
                values[term][:] = own
            if len(one.levels) > 1 and (self.products or self.unseen):
                values[one.all_terms[0]] = 1 - np.sum([values[term] for term in one.terms], axis=0)
        expressions = [Expression(one.expression) for one in self.derived]
        needed = {name for expression in expressions for name in expression.columns}
        inputs, notes = Inputs([one for one in self.covariates if one.name in needed], columns), []
        for derived, expression in zip(self.derived, expressions, strict=True):
            found = inputs.evaluate(expression, derived.state)
            for term, own in zip(derived.terms, found.T, strict=True):
                values[term][:] = own
            notes += inputs.beyond_knots(expression, derived.state)
        for name, parts in self.products.items():
            values[name][:] = multiplied(values, parts)
        notes += self._unseen_note(values, index)
        return pd.DataFrame(matrix.T, index, terms, copy=False), notes

    def _unseen_note(self, values: Mapping[str, Floats], index: pd.Index) -> list[str]:
        anyone, found = np.zeros(len(index), dtype=bool), []
        for cell in self.unseen:
            if np.any((rows := multiplied(values, cell) > 0) & ~anyone):
                anyone |= rows
                found.append(" with ".join(cell))
        note = (
            f"Nobody in the fit had {quoted(found, 3)}, as in {name_rows(index, anyone)}. The "
            "interaction could not be estimated there, so the result is extrapolated and may be "
            "far off."
        )
        return [note] if found else []

    def find(self, table: TypedTable) -> dict[str, Column]:
        """The covariates' columns in a new table, with the fit's missing codes missing."""
        return {
            one.name: one.blanked(table[table.spelled(one.name, "needed by the model")])
            for one in self.covariates
        }

    def encode_new(
        self, columns: Mapping[str, Column], index: pd.Index
    ) -> tuple[pd.DataFrame, list[str]]:
        """As `encode`, for a new table: it may use codes for no answer that the fit's lacked."""
        for one in self.covariates:
            _refuse_new_gaps(one, columns[one.name])
        return self.encode(columns, index)

    def read(
        self,
        frame: pd.DataFrame,
        missing: str = "refuse",
        times: Mapping[str, str] | None = None,
        optional: Collection[str] = (),
    ) -> People:
        """Read new subjects as the fit read its own. `times` has columns by setting; those of
        the `optional` settings may have gaps."""
        table = TypedTable(frame)
        columns = self.find(table)
        timed = {key: table[table.find(name, key)[0]] for key, name in (times or {}).items()}
        clock, origin = self._times(table, timed)
        gaps = {c.name: rows for c in [*columns.values(), *origin] if (rows := c.missing).any()}
        gaps |= {
            timed[key].name: np.isnan(values)
            for key, values in clock.items()
            if key not in optional
        }
        complete, notes = complete_rows(table.index, gaps, missing)
        if not complete.any():
            raise InputError("The table has no complete row to predict for.")
        for key, values in clock.items():
            timed[key].refuse(
                complete & ((values < 0) | np.isinf(values)), "is negative or infinite"
            )
        columns = {name: column.take(complete) for name, column in columns.items()}
        values, more = self.encode_new(columns, table.index[complete])
        return People(values, complete, {k: v[complete] for k, v in clock.items()}, notes + more)

    def _times(
        self, table: TypedTable, timed: Mapping[str, Column]
    ) -> tuple[dict[str, Floats], list[Column]]:
        """Numbers are on the fit's clock already. Dates need the origin, which is then given."""
        dated = {key: column for key, column in timed.items() if are_dates(column).any()}
        clock = {key: read_times(table, [timed[key]], None)[0] for key in timed.keys() - dated}
        if not dated:
            return clock, []
        if self.origin is None:
            name = next(iter(dated.values())).name
            raise InputError(f"Column '{name}' has dates, but the model was fitted on numbers.")
        origin = table[table.spelled(self.origin, "the origin of the fit's dates")]
        years = read_times(table, list(dated.values()), origin)
        return clock | dict(zip(dated, years, strict=True)), [origin]


def multiplied(values: Mapping[str, Floats], parts: Sequence[str]) -> Floats:
    """The product of these terms, among which may be the "no" of a yes/no term in `values`."""
    columns = (values[p] if p in values else 1 - values[p.removesuffix(NO)] for p in parts)
    return reduce(np.multiply, columns)


def _refuse_new_gaps(covariate: Covariate, column: Column) -> None:
    """Refuse a number such as 999 that is labelled as no answer, but was not missing in the fit."""
    labels = dict(column.declared.labels) | covariate.labels
    for code, text in labels.items() if covariate.kind == "number" else ():
        if NO_ANSWER.search(text):
            advice = "Leave it blank: the fit had no missing_codes for it."
            column.refuse(column.holds([code]), f"has {code}, which is labelled '{text}',", advice)


class Inputs:
    """Encoded covariates, from which expressions are computed."""

    def __init__(self, covariates: Collection[Covariate], columns: Mapping[str, Column]) -> None:
        self._covariates = {one.name: one for one in covariates}
        self._columns = columns
        self.values: dict[str, Floats] = {
            term: values
            for one in covariates
            for term, values in zip(one.all_terms, one.encode_all(columns[one.name]).T, strict=True)
        }

    def evaluate(
        self, expression: Expression, state: dict[str, list[float]], learn: bool = False
    ) -> Floats:
        """The expression's columns, which must be finite."""
        try:
            values = expression.evaluate(self._numbers, self._is_level, state, learn)
        except InputError as error:
            raise InputError(f"'{expression.text}': {error}") from None
        self._columns[expression.columns[0]].refuse(
            ~(np.abs(values).max(axis=1) < 1e100),
            f"makes '{expression.text}' undefined or infinite",
            "Use a transformation that suits every value: leaving those rows out may bias a fit.",
        )
        return values

    def beyond_knots(self, expression: Expression, state: dict[str, list[float]]) -> list[str]:
        """A note on the rows for which a spline is extrapolated."""
        if (bounds := expression.bounds(state)) is None:
            return []
        argument, low, high = bounds
        x, margin = self.evaluate(argument, state)[:, 0], 1e-9 * (high - low)
        if not (outside := (x < low - margin) | (x > high + margin)).any():
            return []
        rows = name_rows(self._columns[expression.columns[0]].index, outside)
        return [
            f"'{argument.text}' is outside {low:g} to {high:g} in {rows}, where "
            f"'{expression.text}' is extrapolated and may be far off."
        ]

    def _numbers(self, name: str) -> Floats:
        if (covariate := self._covariates[name]).kind == "factor":
            raise InputError(
                f"'{name}' is a factor, so it can only be compared with a level, as in "
                f"I({name} == '{covariate.levels[0]}')."
            )
        return self.values[name]

    def _is_level(self, name: str, level: object) -> Floats | None:
        if (covariate := self._covariates[name]).kind == "factor":
            return self.values[f"{name}={covariate.level(level, 'formula')}"]
        if not isinstance(level, str):
            return None
        # A text stands for a number: as its label, as yes or no, or as its digits.
        codes = {text.casefold(): code for code, text in covariate.labels.items()}
        answers = ANSWERS if covariate.kind == "indicator" else {}
        number = answers.get(level.casefold(), to_number(codes.get(level.casefold(), level)))
        if np.isnan(number):
            holds = "yes or no" if answers else "numbers"
            raise InputError(f"'{name}' holds {holds}, so it is never '{level}'.")
        share = self.values[name]
        return (
            1 - np.abs(share - number) if answers and number in (0, 1) else 1.0 * (share == number)
        )
