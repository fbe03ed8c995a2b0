"""From columns to the model's terms, in the same way for a fit and for a prediction.

A `Covariate` is one column of the table. A term is one column of the model's matrix: the factor
`region` gives the terms `region=north` and `region=south`. An `Encoding` has all that a saved model
needs to compute its terms from a new table, and is stored in model.json.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, reduce
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from simstudy.arrays import Bools, Floats
from simstudy.cohort.dates import are_dates, read_times
from simstudy.cohort.expressions import Expression
from simstudy.cohort.table import TypedTable
from simstudy.cohort.values import (
    ANSWERS,
    DASHES,
    NO_ANSWER,
    Code,
    Column,
    complete_rows,
    gaps_in,
    label,
    quoted,
    see,
    to_number,
)
from simstudy.errors import InputError
from simstudy.settings import Settings

MAX_LEVELS = 30  # of a text column that is taken for a factor unasked
NO = "=no"  # ends the name of the other level of a yes/no term


@dataclass(frozen=True)
class Covariate:
    """A number, a yes/no indicator, or a factor whose first level is the reference.

    `labels` are the file's value labels by code, so that either can stand for a value at
    prediction. `missing` are the codes that the file or the user declared missing.
    """

    name: str
    kind: Literal["number", "indicator", "factor"]
    levels: tuple[str, ...] = ()
    labels: dict[str, str] = field(default_factory=dict, hash=False)
    missing: tuple[Code, ...] = ()

    def __post_init__(self) -> None:
        # Where two codes share a label the later one counts, and JSON need not keep an order.
        def rank(code: str) -> tuple[float, str]:
            return np.nan_to_num(to_number(code), nan=np.inf), code

        vars(self)["labels"] = {code: self.labels[code] for code in sorted(self.labels, key=rank)}

    @classmethod
    def learn(cls, column: Column, categorical: bool, missing: Sequence[Code]) -> "Covariate":
        """The covariate that a fit's column is. A factor has the levels that occur in it."""
        labels, codes = dict(column.declared.labels), (*column.declared.missing, *missing)
        if not categorical and not column.source.is_factor:
            if column.is_yes_no:
                return cls(column.name, "indicator", (), labels, codes)
            if column.is_numeric:
                # What the fit takes for a measurement is one at prediction, whatever its label.
                gaps = (code for code, text in labels.items() if NO_ANSWER.search(text))
                labels |= {code: code for code in gaps if column.holds([code]).any()}
                return cls(column.name, "number", (), labels, codes)
        return cls(column.name, "factor", tuple(column.levels), labels, codes)

    def against(self, reference: object) -> "Covariate":
        """The factor with another reference level."""
        first = self.level(reference, f"reference.{self.name}")
        return replace(self, levels=(first, *(level for level in self.levels if level != first)))

    def level(self, value: object, setting: str) -> str:
        """The level that a setting means, by its text or its code, in any letter case."""
        (level,) = _look_up(pd.Series([label(value)]), self._by_code | self._by_text)
        if level is None:
            levels = quoted(self.levels, MAX_LEVELS)
            raise InputError(f"{setting}: '{self.name}' has the levels {levels}, not '{value}'.")
        return level

    @property
    def terms(self) -> list[str]:
        """The names of the model's columns: a factor has one for each level but the first."""
        return self.all_terms[1:] or self.all_terms

    @property
    def all_terms(self) -> list[str]:
        """As `terms`, with the reference level first, which an interaction may need."""
        return [f"{self.name}={level}" for level in self.levels] or [self.name]

    def blanked(self, column: Column) -> Column:
        """`column` with the missing codes of the fit missing."""
        dashes = DASHES if self.kind == "number" else ()
        # Where a file has labels of its own, a code may mean something else than at the fit.
        file_labels = column.declared.labels if self.kind == "factor" else {}
        levels = self._by_text
        codes = [code for code in self.missing if file_labels.get(str(code)) not in levels]
        named = [self.labels[code] for code in self.missing if code in self.labels]
        return column.without([*codes, *named, *dashes])

    def encode(self, column: Column) -> Floats:
        """The values of `terms`, with shape (rows, terms). `column` has no missing values."""
        return self.encode_all(column)[:, -len(self.terms) :]

    def encode_all(self, column: Column) -> Floats:
        """The values of `all_terms`, with shape (rows, terms)."""
        if self.kind == "factor":
            return (self._levels_of(column)[:, None] == np.array(self.levels, object)).astype(float)
        column = self._recoded(column)
        if self.kind == "indicator":
            # A share such as 0.4 is a fair thing to predict for.
            numbers, answers = column.numbers, column.answers
            share = np.isnan(answers) & (numbers > 0) & (numbers < 1)
            return np.where(share, numbers, column.blank(share).as_indicators())[:, None]
        advice = (
            f"Mend it. If it means a missing value, fit with 'missing_codes.{self.name}=[...]'; if "
            f"the column holds a few categories, with categorical=[{self.name}]."
        )
        numbers = column.as_numbers(advice)
        low, high = column.limits
        if low < -1e100 or high > 1e100:
            column.refuse(np.abs(numbers) > 1e100, "is infinite or too large")
        return numbers[:, None]

    @property
    def _by_text(self) -> dict[str, str]:
        """The level that each text stands for: itself, its term's name, or its code's label."""
        named = {text: code for code, text in self.labels.items() if code in self.levels}
        terms = dict(zip(self.all_terms, self.levels, strict=False))
        return terms | named | {level: level for level in self.levels}

    @property
    def _by_code(self) -> dict[str, str]:
        """The level that each labelled code stands for."""
        return {code: text for code, text in self.labels.items() if text in self.levels}

    def _recoded(self, column: Column) -> Column:
        """Each label replaced by the code that it had in the fit, whatever its code here."""
        if not self.labels or not column.has_words:
            return column
        texts, codes = pd.Series(column.texts, column.index), pd.Series(column.codes, column.index)
        known = _look_up(texts, {text: code for code, text in self.labels.items()})
        if self.kind == "indicator":
            worded = (texts != codes) & ~texts.str.casefold().isin(ANSWERS)
            other = known.isna() & worded & codes.isin(self.labels)
            advice = f"The fit's labels were {quoted(self.labels.values())}."
            column.refuse(other.to_numpy(), "has a label that the fit never saw", advice)
            codes = codes.where(worded, texts)
        elif not column.declared.labels:
            known = known.where(np.isnan(column.numbers))
        return Column.of(known.where(known.notna(), codes).rename(column.name))

    def _levels_of(self, column: Column) -> np.ndarray:
        """Each cell's level: by its label, or else by its code."""
        texts, codes = pd.Series(column.texts, dtype=object), pd.Series(column.codes, dtype=object)
        levels = _look_up(texts, self._by_text)
        if not self.labels:
            levels = levels.where(levels.notna(), codes.map(self._by_text))
        elif not column.declared.labels:
            coded = codes.map(self._by_code).astype(object)
            if not column.source.is_factor and coded.notna().all():
                column.refuse(
                    (levels != coded).to_numpy() & levels.notna().all(),
                    "has what could be a code or a label",
                    f"Write each value as the fit names its terms, such as '{self.all_terms[0]}'.",
                )
                levels = coded
            levels = levels.where(levels.notna(), coded)
        known = f"Its levels were {quoted(self.levels, MAX_LEVELS)}."
        column.refuse(levels.isna().to_numpy(), "has a level that the fit never saw", known)
        return levels.to_numpy(dtype=object)


def _look_up(texts: pd.Series, meanings: Mapping[str, str]) -> pd.Series:
    """Each text's meaning, or None. Letter case counts only where it tells two apart."""
    folded = Counter(text.casefold() for text in meanings)
    loose = {t.casefold(): meaning for t, meaning in meanings.items() if folded[t.casefold()] == 1}
    places, distinct = pd.factorize(texts)
    known = [meanings.get(text, loose.get(text.casefold())) for text in distinct]
    return pd.Series(np.array([*known, None], dtype=object)[places], texts.index, object)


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
    def columns(self) -> list[str]:
        """The table's columns that it needs."""
        return Expression(self.expression).columns

    @property
    def terms(self) -> list[str]:
        """The names of its columns: a basis numbers them from 1."""
        numbered = [f"{self.expression}[{j + 1}]" for j in range(self.width)]
        return numbered if self.width > 1 else [self.expression]


@dataclass(frozen=True, eq=False)
class NewSubjects:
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
        needed = {name for derived in self.derived for name in derived.columns}
        crossed = [*self.products.values(), *self.unseen]
        parts = {name for names in crossed for name in names or [""]}
        if not (needed <= set(self.columns) and parts <= set(self._multiplicands)):
            raise ValueError("a formula's term belongs to no covariate")
        if any(bool(c.levels) != (c.kind == "factor") for c in self.covariates):
            raise ValueError("a factor must have levels, and no other covariate may")
        return self

    @property
    def columns(self) -> list[str]:
        """The names of the covariates."""
        return [covariate.name for covariate in self.covariates]

    @property
    def terms(self) -> list[str]:
        """The names of the columns that `encode` gives."""
        simple = [term for covariate in self.covariates for term in covariate.terms]
        simple += [term for derived in self.derived for term in derived.terms]
        return list(dict.fromkeys([*simple, *self.products]))

    @property
    def _multiplicands(self) -> list[str]:
        """The names that a product may multiply, which include reference levels."""
        levels = [term for covariate in self.covariates for term in covariate.all_terms]
        levels += [term for derived in self.derived for term in derived.terms]
        return levels + [term + NO for term in levels]

    def restricted(self, terms: Collection[str]) -> "Encoding":
        """The part of the encoding that computes these terms, so that fewer columns are needed."""
        products = {name: parts for name, parts in self.products.items() if name in terms}
        needed = {*terms, *(part for parts in products.values() for part in parts)}
        needed |= {name.removesuffix(NO) for name in needed}
        derived = [term for term in self.derived if needed.intersection(term.terms)]
        columns = {name for term in derived for name in term.columns}
        covariates = [c for c in self.covariates if c.name in columns or needed & set(c.all_terms)]
        kept: dict[str, Any] = {"covariates": covariates, "derived": derived, "products": products}
        known = set(self.model_copy(update=kept)._multiplicands)
        unseen = list(filter(known.issuperset, self.unseen))
        return Encoding(**kept, origin=self.origin, unseen=unseen)

    def encode(
        self, columns: Mapping[str, Column], index: pd.Index
    ) -> tuple[pd.DataFrame, list[str]]:
        """The terms, shape (rows, terms), of columns with no gaps; and notes on extrapolation."""
        terms = self.terms
        # One array, filled a term at a time, is the only copy of a large cohort.
        matrix = np.empty((len(terms), len(index)))
        values = dict(zip(terms, matrix, strict=True))

        def fill(names: list[str], block: Floats) -> None:
            for name, column in zip(names, block.T, strict=True):
                values[name][:] = column

        for covariate in self.covariates:
            fill(covariate.terms, covariate.encode(columns[covariate.name]))
            if len(covariate.levels) > 1 and (self.products or self.unseen):
                others = np.sum([values[term] for term in covariate.terms], axis=0)
                values[covariate.all_terms[0]] = 1 - others
        inputs, notes = FormulaInputs(self.covariates, columns), []
        for derived in self.derived:
            expression = Expression(derived.expression)
            fill(derived.terms, inputs.evaluate(expression, derived.state))
            notes += inputs.beyond_knots(expression, derived.state)
        for name, parts in self.products.items():
            values[name][:] = _multiplied(values, parts)
        notes += self._unseen_note(values, index)
        return pd.DataFrame(matrix.T, index, terms, copy=False), notes

    def _unseen_note(self, values: Mapping[str, Floats], index: pd.Index) -> list[str]:
        anyone, combinations = np.zeros(len(index), dtype=bool), []
        for cell in self.unseen:
            if np.any((rows := _multiplied(values, cell) > 0) & ~anyone):
                anyone |= rows
                combinations.append(" with ".join(cell))
        note = (
            f"Nobody in the fit had {quoted(combinations, 3)}. The interaction could not be "
            "estimated there, so the result is extrapolated and may be far off. "
            + see(index, anyone)
        )
        return [note] if combinations else []

    def find(self, table: TypedTable) -> dict[str, Column]:
        """The covariates' columns in a new table, with the fit's missing codes missing."""
        names = (table.spelled(name, "needed by the model") for name in self.columns)
        return {c.name: c.blanked(table[n]) for c, n in zip(self.covariates, names, strict=True)}

    def encode_new(
        self, columns: Mapping[str, Column], index: pd.Index
    ) -> tuple[pd.DataFrame, list[str]]:
        """As `encode`, for a new table: it may use codes for no answer that the fit's lacked."""
        for covariate in self.covariates:
            _refuse_new_gaps(covariate, columns[covariate.name])
        return self.encode(columns, index)

    def read(
        self,
        frame: pd.DataFrame,
        missing: str = "refuse",
        times: Mapping[str, str] | None = None,
        optional: Collection[str] = (),
    ) -> NewSubjects:
        """Read new subjects as the fit read its own.

        `times` names the columns of times by their setting, such as {"start": "age"}. Those of the
        `optional` settings may have gaps.
        """
        table = TypedTable(frame)
        columns = self.find(table)
        timed = {key: table[table.find(name, key)[0]] for key, name in (times or {}).items()}
        clock, origin = self._times(table, timed)
        gaps = gaps_in([*columns.values(), *origin])
        gaps |= {timed[key].name: np.isnan(clock[key]) for key in clock if key not in optional}
        complete, notes = complete_rows(table.index, gaps, missing)
        if not complete.any():
            raise InputError("The table has no complete row to predict for.")
        for key, values in clock.items():
            impossible = complete & ((values < 0) | np.isinf(values))
            timed[key].refuse(impossible, "is negative or infinite")
        columns = {name: column.take(complete) for name, column in columns.items()}
        values, more = self.encode_new(columns, table.index[complete])
        clock = {key: time[complete] for key, time in clock.items()}
        return NewSubjects(values, complete, clock, notes + more)

    def _times(
        self, table: TypedTable, timed: Mapping[str, Column]
    ) -> tuple[dict[str, Floats], list[Column]]:
        """The times on the fit's clock; and the column of the origin, if dates needed it."""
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


def _multiplied(values: Mapping[str, Floats], parts: Sequence[str]) -> Floats:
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


class FormulaInputs:
    """The covariates from which a formula's expressions are computed."""

    def __init__(self, covariates: Collection[Covariate], columns: Mapping[str, Column]) -> None:
        self._covariates = by_name = {covariate.name: covariate for covariate in covariates}
        self._columns = columns
        self._encoded = cache(lambda name: by_name[name].encode_all(columns[name]))

    def evaluate(
        self, expression: Expression, state: dict[str, list[float]], learn: bool = False
    ) -> Floats:
        """The expression's values, with shape (rows, terms). They must be finite."""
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

    def learn(self, expressions: Iterable[Expression]) -> dict[str, Derived]:
        """Each expression, by its text, with the means and knots that it takes from these rows."""
        learned = {}
        for expression in expressions:
            state: dict[str, list[float]] = {}
            width = self.evaluate(expression, state, learn=True).shape[1]
            learned[expression.text] = Derived(expression=expression.text, state=state, width=width)
        return learned

    def beyond_knots(self, expression: Expression, state: dict[str, list[float]]) -> list[str]:
        """A note on the rows for which a spline is extrapolated."""
        if (bounds := expression.bounds(state)) is None:
            return []
        argument, low, high = bounds
        x, margin = self.evaluate(argument, state)[:, 0], 1e-9 * (high - low)
        if not (outside := (x < low - margin) | (x > high + margin)).any():
            return []
        return [
            f"Where '{argument.text}' is outside {low:g} to {high:g}, '{expression.text}' is "
            "extrapolated and may be far off. "
            + see(self._columns[expression.columns[0]].index, outside)
        ]

    def _numbers(self, name: str) -> Floats:
        if (covariate := self._covariates[name]).kind == "factor":
            raise InputError(
                f"'{name}' is a factor, so it can only be compared with a level, as in "
                f"I({name} == '{covariate.levels[0]}')."
            )
        return self._encoded(name)[:, 0]

    def _is_level(self, name: str, level: object) -> Floats | None:
        """1 where the covariate has this level and 0 elsewhere; None to compare them as numbers."""
        if (covariate := self._covariates[name]).kind == "factor":
            return self._encoded(name)[:, covariate.levels.index(covariate.level(level, "formula"))]
        if not isinstance(level, str):
            return None
        # A text stands for a number: as its label, as yes or no, or as its digits.
        codes = {text.casefold(): code for code, text in covariate.labels.items()}
        answers = ANSWERS if covariate.kind == "indicator" else {}
        number = answers.get(level.casefold(), to_number(codes.get(level.casefold(), level)))
        if np.isnan(number):
            holds = "yes or no" if answers else "numbers"
            raise InputError(f"'{name}' holds {holds}, so it is never '{level}'.")
        values = self._numbers(name)  # a yes/no covariate may be a share, such as 0.4
        if answers and number in (0, 1):
            return 1 - np.abs(values - number)
        return 1.0 * (values == number)
