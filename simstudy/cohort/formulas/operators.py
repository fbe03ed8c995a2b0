"""A formula's operators, expanded into terms by R's rules.

Python's formula libraries differ from R in `%in%` and in precedence, and list every product of a
power before they drop its repeats.
"""

import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Generic, TypeVar

from simstudy.errors import InputError

MAX_ORDER = 8  # variables in one interaction
_MAX_TERMS = 5_000  # interactions in one formula
_MAX_PRODUCTS = 500_000  # formed in one formula, repeats included
_MAX_DEPTH = 50  # of brackets

QUOTED = r"""`[^`]*`|"[^"]*"|'[^']*'"""
_NAME = r"(?:\w+::)?[\w.]+"
_TOKEN = re.compile(rf"{QUOTED}|{_NAME}\s*\(|{_NAME}|%\w*%|\*\*|\S")
_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE]\d+)?")
_BINDING = [("+", "-"), ("*", "/"), ("%in%",), (":",)]  # from loose to tight; ^ is tighter still
_CLOSING = {"(": ")", "{": "}"}

Variable = TypeVar("Variable", bound=Hashable)
Terms = dict[frozenset[Variable], tuple[Variable, ...]]  # each term's variables, as first written


class Expansion(Generic[Variable]):
    """Reads one formula. `variable` gives the meaning of a name or a call; `dot` is every other."""

    def __init__(self, variable: Callable[[str], Variable], dot: Sequence[Variable]) -> None:
        self._variable, self._dot = variable, dot
        self._tokens: list[str] = []  # those still to be read, the next one last
        self._products = 0

    def terms(self, text: str) -> list[tuple[Variable, ...]]:
        """The terms without the intercept, in order of their number of variables."""
        self._tokens = ["", *reversed(list(_tokens(text)))]
        terms = self._operation()
        self._expect("")
        _refuse_too_many(sum(len(term) > 1 for term in terms))
        return sorted(filter(None, terms.values()), key=len)

    def _operation(self, level: int = 0) -> Terms[Variable]:
        if level == len(_BINDING):
            return self._power()
        left = self._operand(level)
        while self._tokens[-1] in _BINDING[level]:
            sign = self._tokens.pop()
            left = self._apply(sign, left, self._operand(level))
        return left

    def _operand(self, level: int) -> Terms[Variable]:
        """A sign in front of a term adds it to nothing, or removes it from nothing."""
        if level == 0 and self._tokens[-1] in ("+", "-"):
            return self._apply(self._tokens.pop(), {}, self._operand(level))
        return self._operation(level + 1)

    def _apply(self, sign: str, left: Terms[Variable], right: Terms[Variable]) -> Terms[Variable]:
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
        return (
            crossed
            if sign == ":"
            else _unique([*left.values(), *right.values(), *crossed.values()])
        )

    def _power(self) -> Terms[Variable]:
        base = terms = self._atom()
        if self._tokens[-1] in ("^", "**"):
            self._tokens.pop()
            if not (found := re.fullmatch(r"\(?\s*0*([1-9]\d*)(\.0*)?\s*\)?", self._exponent())):
                raise InputError("A power must be a whole number, as in (a + b + c)^2.")
            for _ in range(min(int(found[1][:9]), len(base)) - 1):
                terms = self._crossed(base, terms)
        return terms

    def _exponent(self) -> str:
        count = 3 if self._tokens[-1] == "(" else 1
        return "".join(self._tokens.pop() for _ in range(count) if self._tokens[-1])

    def _atom(self) -> Terms[Variable]:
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
        return _unique((one,) for one in (self._dot if token == "." else [self._variable(token)]))

    def _crossed(self, left: Terms[Variable], right: Terms[Variable]) -> Terms[Variable]:
        if frozenset() in left or frozenset() in right:
            raise InputError("0 and 1 can only be added or removed: the baseline is the intercept.")
        self._products += len(left) * len(right)
        if self._products > _MAX_PRODUCTS:
            _refuse_too_many(self._products)
        terms = _unique(one + other for one in left.values() for other in right.values())
        if max(map(len, terms), default=0) > MAX_ORDER:
            raise InputError(
                f"It has too many interactions. One may join at most {MAX_ORDER} variables."
            )
        _refuse_too_many(len(terms))
        return terms

    def _expect(self, token: str) -> None:
        if self._tokens[-1] != token:
            raise _unexpected(self._tokens[-1])
        self._tokens.pop()


def _unique(terms: Iterable[tuple[Variable, ...]]) -> Terms[Variable]:
    found: Terms[Variable] = {}
    for term in terms:
        if (key := frozenset(term)) not in found:
            found[key] = tuple(dict.fromkeys(term))
    return found


def _together(terms: Terms[Variable]) -> Terms[Variable]:
    """The one term that has all their variables."""
    return _unique([tuple(one for term in terms.values() for one in term)])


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


def _tokens(text: str) -> Iterator[str]:
    """Operators, parentheses and variables. A call, or a comparison in parentheses, is one."""
    position = 0
    while match := _TOKEN.search(text, position):
        token, position = match[0], match.end()
        if token[-1] in _CLOSING:
            end, own = _closed(text, position, _CLOSING[token[-1]])
            if token != "(" or not own.isdisjoint("<>=!"):
                token, position = "I" * (token == "(") + text[match.start() : end], end
        yield token


def _closed(text: str, start: int, closing: str) -> tuple[int, set[str]]:
    """Where the bracket that opened before `start` ends, and the tokens directly inside it."""
    depth, own = 0, set[str]()
    for match in _TOKEN.finditer(text, start):
        if depth == 0:
            if match[0] == closing:
                return match.end(), own
            own.add(match[0])
        depth += (match[0][-1] in _CLOSING) - (match[0] in _CLOSING.values())
        if depth > _MAX_DEPTH:
            raise SyntaxError("It is nested too deeply.")
    raise SyntaxError(f"A '{closing}' is missing.")
