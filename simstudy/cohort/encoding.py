"""How a column becomes numbers for the model, the same way when fitting and when predicting."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from simstudy.arrays import Floats
from simstudy.cohort import values
from simstudy.cohort.columns import fold
from simstudy.cohort.rows import quoted, refuse_values

MAX_LEVELS = 30
_IDENTIFIER = re.compile(
    r"(.*[ _.-])?(id|ident|identifier|identifiant)|id[ _.-].*|unnamed: \d+|rownames"
    r"|(u?sub(j|ject)?|pat(ient)?|participant|person|record|case|row|obs|p)[ _.-]?(id|no|nr|num)?"
    r"|num|numero|index|eid|seqn|(study|proj|sample)id"
)


@dataclass(frozen=True)
class Covariate:
    """A number, a yes/no indicator, or a factor whose first level is the reference."""

    name: str
    kind: Literal["number", "indicator", "factor"]
    levels: tuple[str, ...] = ()

    @classmethod
    def learn(cls, column: pd.Series, categorical: bool = False) -> "Covariate":
        """Levels are those that occur: in a Categorical's order, or else sorted."""
        name = str(column.name)
        if isinstance(column.dtype, pd.CategoricalDtype):
            used = column.cat.remove_unused_categories().cat.categories
            return cls(name, "factor", tuple(values.labels(used.to_series()).dropna().unique()))
        if not categorical:
            present = column[~values.is_missing(column)]
            if not np.isnan(values.parse_indicators(present)).any():
                return cls(name, "indicator")
            if _is_numeric(column):
                return cls(name, "number")
        return cls(name, "factor", tuple(sorted(values.labels(column).dropna().unique(), key=_key)))

    @property
    def terms(self) -> list[str]:
        """The names of the model's columns: a factor has one for each level but the first."""
        if self.kind != "factor":
            return [self.name]
        return [f"{self.name}={level}" for level in self.levels[1:] or self.levels]

    def encode(self, column: pd.Series) -> Floats:
        """A matrix with a column for each term. `column` has no missing values."""
        if self.kind == "factor":
            labels = values.labels(column)
            known = f"Its levels were {quoted(self.levels, MAX_LEVELS)}."
            unseen = ~labels.isin(self.levels).to_numpy()
            refuse_values(column, unseen, "has a level that the fit never saw", known)
            dummies = labels.to_numpy()[:, None] == np.array(self.levels, dtype=object)
            return dummies[:, -len(self.terms) :].astype(float)
        if self.kind == "indicator":
            # A share such as 0.4 is a fair thing to predict for.
            numbers = values.parse_numbers(column)
            is_share = np.all((numbers >= 0) & (numbers <= 1))
            return (numbers if is_share else values.indicators(column))[:, None]
        advice = f"Mend it, or fit with categorical=[{self.name}] if it holds categories."
        numbers = values.numbers(column, advice)
        refuse_values(column, np.abs(numbers) > 1e100, "is infinite or too large")
        return numbers[:, None]


def encode(covariates: Sequence[Covariate], frame: pd.DataFrame) -> pd.DataFrame:
    """The terms of all the covariates, a row for each row of `frame`."""
    blocks = [covariate.encode(frame[covariate.name]) for covariate in covariates]
    terms = [term for covariate in covariates for term in covariate.terms]
    return pd.DataFrame(np.hstack([np.empty((len(frame), 0)), *blocks]), frame.index, terms)


def why_unfit(column: pd.Series) -> str | None:
    """Why a column can be no covariate as it stands, if so."""
    present = column[~values.is_missing(column)]
    if present.empty:
        return "is empty"
    if values.are_dates(present).mean() > 0.5:
        return "holds dates"
    if not _is_numeric(present):
        levels = values.labels(present).nunique()
        if levels > MAX_LEVELS or levels == len(present) > 5:
            return f"has {levels} different texts, like an identifier"
    return None


def is_identifier(column: pd.Series) -> bool:
    """Whether numbers merely label the rows: they count them, or the column's name says so."""
    numbers = values.parse_numbers(column)
    numbers = numbers[np.isfinite(numbers)]
    if len(numbers) < 10 or np.any(numbers != np.round(numbers)):
        return False
    counts_rows = np.all(np.diff(np.sort(numbers)) == 1) or np.all(np.diff(numbers) > 0)
    many = len(np.unique(numbers)) > min(MAX_LEVELS, 0.9 * len(numbers))
    return bool(counts_rows or (many and is_named_like_identifier(column)))


def is_named_like_identifier(column: pd.Series) -> bool:
    return _IDENTIFIER.fullmatch(fold(column.name)) is not None


def _is_numeric(column: pd.Series) -> bool:
    """Numbers with a few slips are still numbers, and are refused later rather than encoded."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return False
    if pd.api.types.is_numeric_dtype(column):
        return True
    text = values.labels(column).dropna()
    # Also counts negatives written (1.5) or 1.5-, and numbers with a percent or currency sign.
    numeric = text.str.fullmatch(r"[(<>$€£+-]*\s*[\d.,]+([eE][+-]?\d+)?\s*[)%€-]?")
    return bool(numeric.astype(bool).mean() >= 0.5)


def _key(level: str) -> tuple:
    """Sorts 2 before 10, and ignores letter case."""
    parts = re.split(r"(\d+)", level.casefold())
    return [int(part) if position % 2 else part for position, part in enumerate(parts)], level
