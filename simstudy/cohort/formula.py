"""A formula's terms by R's rules, and how R codes the factors in each.

Python's formula libraries differ from R in `%in%` and in precedence, and list every product of a
power before they drop its repeats.
"""

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import combinations

from simstudy.cohort.expressions import QUOTED, Expression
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

    @property
    def text(self) -> str:
        """As a formula has it."""
        if self.expression:
            return "{" + self.name + "}"
        return f"C({written(self.name)})" if self.categorical else written(self.name)


def written(name: str) -> str:
    """A column's name as a formula has it."""
    return name if name.isidentifier() else f"`{name}`"


Effect = tuple[Part, ...]  # one term of a formula, which may have several columns


def columns_of(effect: Effect) -> set[str]:
    """The columns from which an effect is computed."""
    return {name for part in effect for name in part.columns}


# Operators

_MAX_ORDER = 8  # variables in one interaction
_MAX_TERMS = 5_000  # interactions in one formula
_MAX_PRODUCTS = 500_000  # formed in one formula, repeats included
_MAX_DEPTH = 50  # of brackets

_NAME = r"(?:\w+::)?[\w.]+"
_TOKEN = re.compile(rf"{QUOTED}|{_NAME}\s*\(|{_NAME}|%\w*%|\*\*|\S")
_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE]\d+)?")
_BINDING = [("+", "-"), ("*", "/"), ("%in%",), (":",)]  # from loose to tight; ^ is tighter still
_CLOSING = {"(": ")", "{": "}"}

# A part, and whether it is written as a factor. To R, `x` and `factor(x)` are two variables, and
# removing one leaves the other.
_Variable = tuple[Part, bool]
_Terms = dict[frozenset[_Variable], tuple[_Variable, ...]]  # the variables in their written order


class _Operators:
    """Expands one formula's operators into terms.

    `variable` gives the meaning of a name or a call, and `dot` has the variables that . stands for.
    """

    def __init__(self, variable: Callable[[str], _Variable], dot: Sequence[_Variable]) -> None:
        self._variable, self._dot = variable, dot
        self._tokens: list[str] = []  # those still to be read, the next one last
        self._products = 0

    def terms(self, text: str) -> list[tuple[_Variable, ...]]:
        """The terms without the intercept, in order of their number of variables."""
        self._tokens = ["", *reversed(list(tokens(text)))]
        terms = self._operation()
        self._expect("")
        _refuse_too_many(sum(len(term) > 1 for term in terms))
        return sorted(filter(None, terms.values()), key=len)

    def _operation(self, level: int = 0) -> _Terms:
        if level == len(_BINDING):
            return self._power()
        left = self._operand(level)
        while self._tokens[-1] in _BINDING[level]:
            sign = self._tokens.pop()
            left = self._apply(sign, left, self._operand(level))
        return left

    def _operand(self, level: int) -> _Terms:
        """A sign in front of a term adds it to nothing, or removes it from nothing."""
        if level == 0 and self._tokens[-1] in ("+", "-"):
            return self._apply(self._tokens.pop(), {}, self._operand(level))
        return self._operation(level + 1)

    def _apply(self, sign: str, left: _Terms, right: _Terms) -> _Terms:
        if sign == "+":
            left.update({key: term for key, term in right.items() if key not in left})
            return left
        if sign == "-":
            return {key: term for key, term in left.items() if key not in right}
        if sign == "%in%":
            return self._crossed(_together(right), left)
        if sign == "/":
            return self._apply("+", left, self._crossed(_together(left), right))
        crossed = self._crossed(left, right)
        if sign == ":":
            return crossed
        return _unique([*left.values(), *right.values(), *crossed.values()])

    def _power(self) -> _Terms:
        base = terms = self._atom()
        if self._tokens[-1] in ("^", "**"):
            self._tokens.pop()
            if not (power := re.fullmatch(r"\(?\s*0*([1-9]\d*)(\.0*)?\s*\)?", self._exponent())):
                raise InputError("A power must be a whole number, as in (a + b + c)^2.")
            for _ in range(min(int(power[1][:9]), len(base)) - 1):
                terms = self._crossed(base, terms)
        return terms

    def _exponent(self) -> str:
        count = 3 if self._tokens[-1] == "(" else 1
        return "".join(self._tokens.pop() for _ in range(count) if self._tokens[-1])

    def _atom(self) -> _Terms:
        token = self._tokens[-1]
        if token == "(":
            self._tokens.pop()
            terms = self._operation()
            self._expect(")")
            return terms
        if not re.match(r"[\w.]|[`{].", token):
            raise _unexpected(token)
        self._tokens.pop()
        if token in ("0", "1"):
            return _unique([()])
        if _NUMBER.fullmatch(token):
            raise InputError("A number must stand inside I(), as in I(2 * age).")
        return _unique((v,) for v in (self._dot if token == "." else [self._variable(token)]))

    def _crossed(self, left: _Terms, right: _Terms) -> _Terms:
        if frozenset() in left or frozenset() in right:
            raise InputError("0 and 1 can only be added or removed: the baseline is the intercept.")
        self._products += len(left) * len(right)
        if self._products > _MAX_PRODUCTS:
            _refuse_too_many(self._products)
        terms = _unique(first + second for first in left.values() for second in right.values())
        if max(map(len, terms), default=0) > _MAX_ORDER:
            raise InputError(
                f"It has too many interactions. One may join at most {_MAX_ORDER} variables."
            )
        _refuse_too_many(len(terms))
        return terms

    def _expect(self, token: str) -> None:
        if self._tokens[-1] != token:
            raise _unexpected(self._tokens[-1])
        self._tokens.pop()


def _unique(terms: Iterable[tuple[_Variable, ...]]) -> _Terms:
    unique: _Terms = {}
    for term in terms:
        if (key := frozenset(term)) not in unique:
            unique[key] = tuple(dict.fromkeys(term))
    return unique


def _together(terms: _Terms) -> _Terms:
    """The one term that has all their variables."""
    return _unique([tuple(variable for term in terms.values() for variable in term)])


def _refuse_too_many(count: int) -> None:
    if count > _MAX_TERMS:
        raise InputError(f"It has too many interactions. The limit is {_MAX_TERMS:,}.")


def _unexpected(token: str) -> Exception:
    if token == "~":
        return InputError("Give only the right side of the ~. The outcome is set by columns.*.")
    if token == "|":
        return InputError("There are no random effects, and | must stand inside I().")
    if token and token in "<>=!&":
        return InputError(f"'{token}' must stand inside I(), as in I(age > 65).")
    return SyntaxError(f"'{token}' is out of place." if token else "It ends too soon.")


def tokens(text: str) -> Iterator[str]:
    """Operators, parentheses and variables. A call, or a comparison in parentheses, is one."""
    position = 0
    while match := _TOKEN.search(text, position):
        token, position = match[0], match.end()
        if token[-1] in _CLOSING:
            end, inside = _closed(text, position, _CLOSING[token[-1]])
            if token != "(" or not inside.isdisjoint("<>=!"):
                token, position = "I" * (token == "(") + text[match.start() : end], end
        yield token


def _closed(text: str, start: int, closing: str) -> tuple[int, set[str]]:
    """Where the bracket that opened before `start` ends, and the tokens directly inside it."""
    depth, inside = 0, set[str]()
    for match in _TOKEN.finditer(text, start):
        if depth == 0:
            if match[0] == closing:
                return match.end(), inside
            inside.add(match[0])
        depth += (match[0][-1] in _CLOSING) - (match[0] in _CLOSING.values())
        if depth > _MAX_DEPTH:
            raise SyntaxError("It is nested too deeply.")
    raise SyntaxError(f"A '{closing}' is missing.")


# A whole formula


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

    def variable(source: str) -> _Variable:
        if source[-1] not in ")}":
            return Part(resolve(source[1:-1] if source[0] == "`" else source)), False
        expression = Expression(source[1:-1] if source[0] == "{" else source, resolve)
        if plain := expression.plain:
            return Part(plain[0], categorical=plain[1]), plain[1]
        return Part(expression.text, expression), False

    try:
        _refuse_split_names(text, names)
        expansion = _Operators(variable, [(Part(name), False) for name in others])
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
        parts = frozenset(effect)
        full = [part for part in effect if part.name in factors and parts - {part} not in margins]
        # All a factor's levels span a constant and its contrasts, so the effect is a sum of
        # pieces: one for each choice of the factors that are replaced by that constant.
        subsets = (
            subset for count in range(len(full), -1, -1) for subset in combinations(full, count)
        )
        pieces = [piece for subset in subsets if (piece := parts.difference(subset)) not in made]
        made.update(pieces)
        margins.update([parts], (parts - {part} for part in effect))
        joined = _joined(pieces, full)
        spans.append(
            [[(part, part in kept) for part in effect if part in subset] for subset, kept in joined]
        )
    return spans


def _joined(
    pieces: list[frozenset[Part]], factors: list[Part]
) -> list[tuple[frozenset[Part], frozenset[Part]]]:
    """Join each pair of products that differ by one factor into one that has all its levels.

    Returns each product's parts, and those of them that have all their levels.
    """
    products = [(piece, frozenset[Part]()) for piece in pieces]
    for factor in reversed(factors):
        present, joined = set(products), []
        for parts, kept in products:
            if factor in parts and (parts - {factor}, kept) in present:
                joined.append((parts, kept | {factor}))
            elif factor in parts or (parts | {factor}, kept) not in present:
                joined.append((parts, kept))
        products = joined
    return products
