"""A formula's terms. formulaic expands its operators and chooses each factor's contrasts."""

import math
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import pandas as pd

from simstudy.cohort.columns import find_column, match_column
from simstudy.cohort.formulas.expressions import Expression, mask_names
from simstudy.cohort.limits import MAX_COLUMNS
from simstudy.errors import InputError

_MOST_CROSSED = 100_000  # products that formulaic may have to list
# A text in quotes, or else a name that is neither an operator, a function nor an option.
_NAME = re.compile(
    r""" "[^"]*" | '[^']*' | (?<![\w.]) (?!(?:in|and|or)\b)
    ([^\W\d][\w.]*+) (?!\s*(?:\(|=(?!=))) """,
    re.VERBOSE,
)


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
    return re.search(r"(?<![\w.])\.(?![\w.])", mask_names(text)[0]) is not None


def parse(text: str, setting: str, names: Sequence[str], others: Sequence[str]) -> list[Effect]:
    """The effects, main ones first. `names` are the table's columns, and `others` the dot's."""
    from formulaic import Formula
    from formulaic.errors import FormulaicError
    from formulaic.parser import DefaultFormulaParser

    if not isinstance(text, str):
        raise InputError(f'{setting} must be text, such as "age + sex", not {text!r}.')
    masked, known = mask_names(text.strip().removeprefix("~"))
    keys = {name: f"_{place}_column" for place, name in enumerate(names)}
    known |= {key: name for name, key in keys.items()}

    def resolve(name: str) -> str:
        return find_column(names, known.get(name, name), "quote a name with spaces in `backticks`")

    def keyed(word: re.Match[str]) -> str:
        """One spelling for each column, so that formulaic sees which terms are the same."""
        found = word[1] and match_column(names, known.get(word[1], word[1]))
        return keys[found] if found else word[0]

    def unmasked(message: object) -> str:
        return re.sub(r"\w+", lambda word: known.get(word[0], word[0]), str(message))

    def part(source: str, lookup: bool) -> Part:
        if lookup:
            return Part(resolve(source))
        expression = Expression(source, resolve)
        if plain := expression.plain:
            return Part(plain[0], categorical=plain[1])
        return Part(expression.text, expression)

    try:
        _refuse_unusable(masked, len(others))
        parser = DefaultFormulaParser(feature_flags=set())
        context = {"__formulaic_variables_available__": [keys[name] for name in others]}
        effects = {}
        for term in Formula(_NAME.sub(keyed, masked), _parser=parser, _context=context):
            factors = [(factor.expr, factor.eval_method.value) for factor in term.factors]
            if factors != [("1", "literal")]:  # the baseline is the intercept
                if any(method == "literal" for _, method in factors):
                    raise InputError("A number must stand inside I(), as in I(2 * age).")
                parts = [part(source, method == "lookup") for source, method in factors]
                effects[frozenset(parts)] = tuple(dict.fromkeys(parts))
    except InputError as error:
        raise InputError(f"{setting}: {unmasked(error)}") from None
    except (FormulaicError, SyntaxError, ValueError, RecursionError, MemoryError) as error:
        reason = unmasked(getattr(error, "msg", error)).partition("\n")[0]
        raise InputError(f"{setting}: cannot read '{text}'. {reason}") from None
    if len(effects) > MAX_COLUMNS:
        raise InputError(f"{setting} has {len(effects):,} terms. The limit is {MAX_COLUMNS:,}.")
    return list(effects.values())


def _refuse_unusable(text: str, dot: int) -> None:
    """Refuse an outcome on the left, and crossings so many that listing them would hang."""
    if "~" in re.sub(r"""("[^"]*"|'[^']*')""", "", text):
        raise InputError("Give only the right side of the ~. The outcome is set by columns.*.")
    calls = re.compile(r"[\w.]+\([^()]*\)|\{[^{}]*\}")
    groups = re.compile(r"\(([^()]*)\)")

    def size(flat: str) -> float:
        """An upper bound on the number of terms, where #n stands for n of them."""

        def count(atom: str) -> float:
            base, *powers = (piece.strip() for piece in atom.split("^"))
            own = float(base[1:]) if re.fullmatch(r"#\d+", base) else dot if base == "." else 1
            exponent = math.prod(int(p) if p.isdecimal() else 1 for p in powers)
            return max(own, 2) ** min(exponent, 20) if powers else own

        sums = re.split(r"[+-]", flat.replace("**", "^"))
        products = ([count(atom) for atom in re.split(r"[*:/]|%in%", one)] for one in sums)
        crossed = (
            math.prod(n + ("*" in one) for n in counts)
            for one, counts in zip(sums, products, strict=True)
        )
        return min(sum(crossed), 10 * _MOST_CROSSED)

    while "(" in text or "{" in text:
        simpler = calls.sub("x", text)
        if simpler == text:
            if " or " in text:
                raise InputError("There are no random effects, and | must stand inside I().")
            simpler = groups.sub(lambda match: f"#{size(match[1]):.0f}", text)
        if simpler == text:
            return  # unbalanced, as the parser will say
        text = simpler
    if size(text) > _MOST_CROSSED:
        raise InputError(f"It has too many interactions. The limit is {MAX_COLUMNS:,} terms.")


def contrasts(
    effects: Sequence[Effect], factors: Collection[str]
) -> list[list[list[tuple[Part, bool]]]]:
    """For each effect, the products that span it: each part, and whether a factor among them
    keeps its reference level. It does when the effect without that factor is not in the model."""
    if all(len(effect) == 1 for effect in effects):
        return [[[(effect[0], False)]] for effect in effects]
    from formulaic import Formula

    parts = {f"p{i}": part for i, part in enumerate(dict.fromkeys(p for e in effects for p in e))}
    keys = {part: key for key, part in parts.items()}
    toy = {key: ["a", "b"] if part.name in factors else [0.0, 1.0] for key, part in parts.items()}
    terms = ["1", *(":".join(keys[part] for part in effect) for effect in effects)]
    matrix = Formula(terms, _ordering="none").get_model_matrix(pd.DataFrame(toy), context={})
    spans = []
    for effect, row in zip(effects, matrix.model_spec.structure[1:], strict=True):
        whole = [
            {parts[one.factor.expr]: not one.reduced for one in product.factors}
            for product in row.scoped_terms
        ]
        spans.append([[(part, own[part]) for part in effect if part in own] for own in whole])
    return spans
