"""True effects that are not linear: terms of a formula, such as `I(x2^2)` and `x3:x4`."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from math import prod
from typing import Self

import numpy as np

from simstudy.arrays import Floats
from simstudy.cohort.expressions import Expression
from simstudy.cohort.formula import columns_of, parse, tokens
from simstudy.errors import InputError

_expression = lru_cache(maxsize=256)(Expression)  # which cannot be pickled, so is kept as text


def is_term(text: object) -> bool:
    """Whether this is written like a term of a formula, and not like a name."""
    return isinstance(text, str) and re.search(r"[(:*^{]", text) is not None


@dataclass(frozen=True)
class TrueTerm:
    """One column that is computed from covariates. Two are equal if their `parts` are.

    Attributes:
        parts: What it multiplies, in order: covariates and expressions of them.
        text: As it was written.
        columns: The place of each covariate that it needs, by name.
    """

    parts: tuple[str, ...]
    text: str = field(compare=False)
    columns: Mapping[str, int] = field(compare=False)

    @classmethod
    def read(cls, text: str, setting: str, names: Sequence[str]) -> Self:
        """Raises InputError unless the text gives one column that is the same in every sample."""
        effects = parse(text, setting, names, [])
        # To a formula, x^2 and x:x are just x.
        if len(effects) != 1 or len(effects[0]) != sum(token != ":" for token in tokens(text)):
            raise InputError(
                f"{setting}: '{text}' is not one term. Write a power as I(x^2) and a product as "
                "x1:x2, and give each term its own effect"
            )
        (parts,) = effects
        if any(part.categorical or (part.expression and part.expression.learns) for part in parts):
            raise InputError(
                f"{setting}: '{text}' depends on the sample, and so has no one true effect. "
                "Write the curve out, as in I(x^2), pmax(x, 0) or I(x > 1)"
            )
        columns = {name: names.index(name) for name in sorted(columns_of(parts))}
        return cls(tuple(sorted(part.name for part in parts)), text, columns)

    def values(self, covariates: Floats | Mapping[int, Floats]) -> Floats:
        """Its value for each subject, given the values of each covariate by its place."""

        def column(name: str) -> Floats:
            return covariates[self.columns[name]]

        def factor(part: str) -> Floats:
            if part in self.columns:
                return column(part)
            return _expression(part).evaluate(column, lambda *_: None, {})[:, 0]

        values = np.asarray(prod(map(factor, self.parts)))
        if not np.isfinite(values).all():
            raise InputError(f"the term '{self.text}' is undefined or infinite for some subjects")
        return values
