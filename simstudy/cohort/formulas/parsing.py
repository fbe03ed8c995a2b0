"""A formula's terms, and how R codes the factors in each."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from itertools import combinations

from simstudy.cohort.formulas.expressions import Expression
from simstudy.cohort.formulas.operators import QUOTED, Expansion
from simstudy.cohort.table import find_column
from simstudy.errors import InputError


@dataclass(frozen=True)
class Part:
    """What an interaction multiplies: a column, or an expression of columns."""

    name: str
    expression: Expression | None = field(default=None, compare=False)
    categorical: bool = field(default=False, compare=False)  # written C(name)

    @property
    def columns(self) -> list[str]:
        """The table's columns that it needs."""
        return self.expression.columns if self.expression else [self.name]


Effect = tuple[Part, ...]  # one term of a formula, which may have several columns


def has_dot(text: str) -> bool:
    """Whether the formula has the dot that stands for every other column."""
    return re.search(r"(?<![\w.])\.(?![\w.])", re.sub(QUOTED, "x", text)) is not None


def parse(text: str, setting: str, names: Sequence[str], others: Sequence[str]) -> list[Effect]:
    """The effects, main ones first. `names` are the table's columns, and `others` the dot's."""
    if not isinstance(text, str):
        raise InputError(f'{setting} must be text, such as "age + sex", not {text!r}.')
    exact = set(names)

    def resolve(name: str) -> str:
        hint = "quote a name with spaces or signs in `backticks`"
        return name if name in exact else find_column(names, name, hint)

    def variable(source: str) -> tuple[Part, bool]:
        """To R, `x` and `factor(x)` are two variables, and removing one leaves the other."""
        if source[-1] not in ")}":
            return Part(resolve(source[1:-1] if source[0] == "`" else source)), False
        expression = Expression(source[1:-1] if source[0] == "{" else source, resolve)
        if plain := expression.plain:
            return Part(plain[0], categorical=plain[1]), plain[1]
        return Part(expression.text, expression), False

    try:
        _refuse_split_names(text, names)
        expansion = Expansion(variable, [(Part(name), False) for name in others])
        terms = expansion.terms(text.strip().removeprefix("~"))
    except InputError as error:
        raise InputError(f"{setting}: {error}") from None
    except (SyntaxError, RecursionError) as error:
        reason = error if isinstance(error, SyntaxError) else "It is nested too deeply."
        raise InputError(f"{setting}: cannot read '{text[:200]}'. {reason}") from None
    return [tuple(part for part, _ in term) for term in terms]


def _refuse_split_names(text: str, names: Sequence[str]) -> None:
    """R would read the column `bmi-change`, without its backticks, as bmi less the term change."""
    bare = re.sub(QUOTED, "`", text).casefold()
    for name in (name for name in names if re.search(r"\w-\w", name) and name.casefold() in bare):
        if re.search(rf"(?<![\w.]){re.escape(name.casefold())}(?![\w.])", bare):
            raise InputError(
                f"Put the column `{name}` in backticks. To subtract, put spaces around the -."
            )


def contrasts(
    effects: Sequence[Effect], factors: Collection[str]
) -> list[list[list[tuple[Part, bool]]]]:
    """For each effect, the products that span it: each part, and whether a factor among them
    keeps its reference level.

    As in R, it does unless the effect without that factor is empty or lies within an earlier one.
    R then leaves `lm` to drop the columns that repeat earlier ones. Here they are never made.
    """
    margins, made, spans = {frozenset[Part]()}, {frozenset[Part]()}, []
    for effect in effects:
        whole = frozenset(effect)
        full = [part for part in effect if part.name in factors and whole - {part} not in margins]
        # All a factor's levels span a constant and its contrasts, so the effect is a sum of
        # pieces: one for each choice of the factors that are replaced by that constant.
        subsets = (own for count in range(len(full), -1, -1) for own in combinations(full, count))
        pieces = [piece for own in subsets if (piece := whole.difference(own)) not in made]
        made.update(pieces)
        margins.update([whole], (whole - {part} for part in effect))
        joined = _joined(pieces, full)
        spans.append(
            [[(part, part in kept) for part in effect if part in own] for own, kept in joined]
        )
    return spans


def _joined(
    pieces: list[frozenset[Part]], factors: list[Part]
) -> list[tuple[frozenset[Part], frozenset[Part]]]:
    """Products of contrasts, with each pair that differs by one factor joined into one product
    that has all its levels. Gives each product's parts, and those that have all their levels."""
    products = [(piece, frozenset[Part]()) for piece in pieces]
    for factor in reversed(factors):
        present = set(products)
        products = [
            (own, kept | {factor} if factor in own and (own - {factor}, kept) in present else kept)
            for own, kept in products
            if factor in own or (own | {factor}, kept) not in present
        ]
    return products
