"""The arithmetic inside a formula. It is checked against a short list and walked, never run."""

import ast
import keyword
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from simstudy.arrays import Floats
from simstudy.cohort.formulas._operators import QUOTED
from simstudy.cohort.formulas.transforms import TRANSFORMS, TransformOptions, read_options
from simstudy.errors import InputError

MAX_LENGTH = 1000

_UNARY = "log log2 log10 log1p exp expm1 sqrt abs sign sin cos tan floor"
_FUNCTIONS: dict[str, Any] = {name: getattr(np, name) for name in _UNARY.split()} | {
    "ceiling": np.ceil, "I": np.positive, "as.numeric": np.positive, "as.integer": np.trunc,
    "minimum": np.minimum, "maximum": np.maximum,
    "ifelse": lambda test, yes, no: np.where(np.isnan(test), np.nan, np.where(test, yes, no)),
}  # fmt: skip
_ARGUMENTS = {"minimum": 2, "maximum": 2, "ifelse": 3}  # the others take one
_OTHER_NAMES = {"pmin": "minimum", "pmax": "maximum", "standardize": "scale"}
_OTHER_NAMES |= {"factor": "C", "as.factor": "C"}
_OPERATORS: dict[type, Any] = {
    ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide,
    ast.Pow: np.power, ast.USub: np.negative, ast.UAdd: np.positive, ast.Not: np.logical_not,
    ast.Lt: np.less, ast.LtE: np.less_equal, ast.Gt: np.greater, ast.GtE: np.greater_equal,
    ast.Eq: np.equal, ast.NotEq: np.not_equal,
}  # fmt: skip
_CONSTANTS = {"TRUE": True, "T": True, "FALSE": False, "F": False, "pi": np.pi}
_AS_PYTHON = {"^": "**", "&": " and ", "|": " or ", "!": " not ", "%in%": " in "}
_PYTHON_WORDS = ("and", "or", "not", "in", "True", "False")
_WORD = re.compile(rf"{QUOTED}|%in%|[\^&|]|!(?!=)|\b(?:splines|stats|base)::|[\w.]+")


def mask_names(text: str) -> tuple[str, dict[str, str]]:
    """The text as Python can parse it, and the names that had to be replaced, by what now stands
    for them: those in backticks, those with a dot, and Python's reserved words."""
    names: dict[str, str] = {}

    def masked(match: re.Match[str]) -> str:
        word = match[0]
        dotted = "." in word and re.match(r"\.?[^\W\d]", word)
        if word[0] == "`" or dotted or (keyword.iskeyword(word) and word not in _PYTHON_WORDS):
            name = word[1:-1] if word[0] == "`" else word
            names[key := f"_{name.encode().hex()}_"] = name
            return key
        return "" if word.endswith("::") else _AS_PYTHON.get(word, word)

    return _WORD.sub(masked, text), names


class Expression:
    """A checked syntax tree. Its `text` has each column as the table spells it."""

    def __init__(self, text: str, resolve: Callable[[str], str] = str) -> None:
        """`resolve` gives the column for a name as typed."""
        masked, names = mask_names(text)
        self._resolve, self._masked = resolve, names
        self._spelled: dict[str, str] = {}
        self._options: dict[ast.Call, TransformOptions] = {}
        try:
            if len(masked) > MAX_LENGTH:
                raise InputError(f"'{text[:40]}...' is too long for one term.")
            self._tree = self._checked(ast.parse(masked.strip(), mode="eval").body, top=True)
            self.text = ast.unparse(self._tree)
        except InputError as error:
            raise InputError(re.sub(r"\w+", lambda w: names.get(w[0], w[0]), str(error))) from None
        except (SyntaxError, ValueError, RecursionError, OverflowError, MemoryError):
            raise InputError(f"'{text}' is no valid term.") from None
        self.columns = list(self._spelled.values())
        if not self.columns:
            raise InputError(f"'{text}' uses no column.")

    @property
    def plain(self) -> tuple[str, bool] | None:
        """If this is only a column: its name, and whether it is wrapped in C()."""
        wrapped = _called(self._tree) == "C"
        return (self.columns[0], wrapped) if wrapped or isinstance(self._tree, ast.Name) else None

    def is_logical(self, columns: Collection[str]) -> bool:
        """Whether its values are TRUE and FALSE to R, given the `columns` whose values are."""

        def logical(node: ast.expr) -> bool:
            if isinstance(node, ast.Call) and _called(node) in ("I", "ifelse"):
                return all(map(logical, node.args[-2:]))
            if isinstance(node, ast.Constant):
                return isinstance(node.value, bool)
            return (
                self._spelled[node.id] in columns if isinstance(node, ast.Name) else _is_test(node)
            )

        return logical(self._tree)

    def _name(self, typed: str, compared: bool = False) -> ast.expr:
        """A column, or one of R's constants. In `x == T`, a column named t does not hide it."""
        if typed in _CONSTANTS:
            try:
                name = self._resolve(typed)
            except InputError:
                name = None
            if name is None or (compared and name != typed):
                return ast.Constant(_CONSTANTS[typed])
        return self._column(typed)

    def _column(self, typed: str) -> ast.Name:
        name = self._resolve(self._masked.get(typed, typed))
        bare = name.isidentifier() and unicodedata.is_normalized("NFKC", name)
        spelled = name if bare and not keyword.iskeyword(name) else f"`{name}`"
        self._spelled[spelled] = name
        return ast.Name(spelled)

    def _checked(self, node: ast.expr, top: bool = False) -> ast.expr:
        """A copy made of allowed nodes only."""
        match node:
            case ast.Name(typed):
                return self._name(typed)
            case ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
                return self._column(name)
            case ast.Constant(int() | float() as number):
                float(number)
                return node
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return ast.UnaryOp(op, self._checked(operand))
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return ast.BinOp(self._checked(left), op, self._checked(right))
            case ast.BoolOp(op, values):
                return ast.BoolOp(op, [self._checked(value) for value in values])
            case ast.Compare(ast.Name(typed), [ast.In()], [values]):
                listed = np.ravel(np.array(_literal(values), dtype=object))
                if not len(listed) or not all(isinstance(v, str | int | float) for v in listed):
                    raise InputError("%in% needs a list of values, as in c('north', 'east').")
                levels = ast.List([ast.Constant(level) for level in listed])
                return ast.Compare(self._column(typed), node.ops, [levels])
            case ast.Compare(ast.Constant(str()) as level, [ast.Eq() | ast.NotEq()], [right]):
                return ast.Compare(self._checked(right), node.ops, [level])
            case ast.Compare(left, [ast.Eq() | ast.NotEq()], [ast.Constant(str())]):
                return ast.Compare(self._checked(left), node.ops, node.comparators)
            case ast.Compare(left, [ast.Eq() | ast.NotEq()], [ast.Name(typed)]):
                return ast.Compare(self._checked(left), node.ops, [self._name(typed, True)])
            case ast.Compare(left, [op], [right]) if type(op) in _OPERATORS:
                return ast.Compare(self._checked(left), [op], [self._checked(right)])
            case ast.Call():
                return self._call(node, top)
        raise InputError(f"'{ast.unparse(node)}' is not allowed in a formula.")

    def _call(self, node: ast.Call, top: bool) -> ast.Call:
        typed = self._masked.get(ast.unparse(node.func), ast.unparse(node.func))
        name = re.sub(r"^(np|numpy)\.", "", typed)
        name, shown = _OTHER_NAMES.get(name, name), ast.unparse(node)
        if name == "C" and len(node.args) == 1 and _is_test(node.args[0]):
            name = "I"
        if name == "relevel":
            raise InputError(f"'{shown}': in place of relevel(), set reference.COLUMN=LEVEL.")
        if name not in (*_FUNCTIONS, *TRANSFORMS, "C"):
            known = ", ".join([*_FUNCTIONS, *TRANSFORMS, "C"])
            raise InputError(f"A formula has no function '{typed}'. It has {known}.")
        count = _ARGUMENTS.get(name, 1)
        arguments = [self._checked(argument) for argument in node.args[:count]]
        named = [ast.keyword(self._masked.get(str(k.arg), k.arg), k.value) for k in node.keywords]
        call = ast.Call(ast.Name(name), arguments + node.args[count:], named)
        if name == "C" and (not top or node.keywords or list(map(type, call.args)) != [ast.Name]):
            raise InputError(
                f"'{shown}': C() takes one column and stands alone. Set a factor's reference "
                "level with reference.COLUMN=LEVEL."
            )
        if len(arguments) < count or (name in _FUNCTIONS and (node.args[count:] or node.keywords)):
            raise InputError(f"'{shown}': {name}() takes {count} argument(s) and no options.")
        if name in TRANSFORMS:
            transform = TRANSFORMS[name]
            if transform.basis and not top:
                raise InputError(f"'{shown}' gives several columns, so it must stand alone.")
            given = [*zip(transform.options, node.args[1:], strict=False)]
            given += [(str(option.arg), option.value) for option in named]
            if len(node.args) > 2 or not set(dict(given)) <= set(transform.options):
                takes = ", ".join(transform.options) or "none"
                raise InputError(f"'{shown}': the options of {name}() are {takes}.")
            self._options[call] = read_options({k: _literal(value) for k, value in given}, name)
        return call

    def evaluate(
        self,
        numbers: Callable[[str], Floats],
        is_level: Callable[[str, object], Floats | None],
        state: dict[str, list[float]],
        learn: bool = False,
    ) -> Floats:
        """A matrix, of one column unless this is a basis.

        `numbers` gives a column's values. `is_level` gives where a column has a level, or None if
        the two are to be compared as numbers. `state` has what each transform learns from the
        data, by its text.
        """

        def value(node: ast.expr) -> Any:
            match node:
                case ast.Name(name):
                    return numbers(self._spelled[name])
                case ast.Compare(ast.Name(name), [op], [ast.Constant(level)]) if (
                    isinstance(op, ast.Eq | ast.NotEq)
                    and (found := is_level(self._spelled[name], level)) is not None
                ):
                    return found if isinstance(op, ast.Eq) else 1 - found
                case ast.Compare(column, [ast.In()], [ast.List(levels)]):
                    tests: list[ast.expr] = [ast.Compare(column, [ast.Eq()], [x]) for x in levels]
                    return value(ast.BoolOp(ast.Or(), tests))
                case ast.Constant(str(text)):
                    raise InputError(f"Only a column itself can be compared with '{text}'.")
                case ast.Constant(int(number) | float(number)):
                    return float(number)
                case ast.UnaryOp(op, operand):
                    return apply(op, [operand])
                case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
                    return apply(op, [left, right])
                case ast.BoolOp(op, values):
                    return _connected(op, np.array(np.broadcast_arrays(*map(value, values))))
            assert isinstance(node, ast.Call)
            if node not in self._options:
                return _FUNCTIONS[_called(node)](*map(value, node.args))
            transform, key = TRANSFORMS[_called(node)], ast.unparse(node)
            x = np.atleast_1d(value(node.args[0]))
            if not np.isfinite(x).all():
                return np.where(np.isfinite(x), 0.0, np.nan)  # the caller names the rows
            if learn:
                state[key] = transform.learn(x, self._options[node])
            return transform.apply(x, state[key], self._options[node])

        def apply(op: ast.AST, operands: list[ast.expr]) -> Any:
            values = [value(operand) for operand in operands]
            # A comparison must not turn what is undefined into "no".
            return np.where(np.isnan(sum(values)), np.nan, _OPERATORS[type(op)](*values))

        with np.errstate(all="ignore"):
            result = np.asarray(value(self._tree), dtype=float)
        return result.reshape(len(result), -1)

    def check_state(self, state: Mapping[str, list[float]], width: int) -> None:
        """Raise ValueError unless `state` could have been learned for so many columns."""
        expected = 1
        for call, options in self._options.items():
            transform, learned = TRANSFORMS[_called(call)], state.get(ast.unparse(call), [])
            expected = transform.width(learned, options) if expected else 0
        if self.plain or not expected or width != expected:
            raise ValueError(f"the state of '{self.text}' does not suit it")

    def bounds(self, state: Mapping[str, list[float]]) -> tuple["Expression", float, float] | None:
        """For a spline: its argument, and its outer knots."""
        if _called(self._tree) not in ("bs", "ns", "cr"):
            return None
        assert isinstance(self._tree, ast.Call)
        knots = state[self.text]
        return Expression(ast.unparse(self._tree.args[0])), knots[0], knots[-1]


def _called(node: ast.expr) -> str:
    return ast.unparse(node.func) if isinstance(node, ast.Call) else ""


def _is_test(node: ast.expr) -> bool:
    negation = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not)
    return negation or isinstance(node, ast.Compare | ast.BoolOp)


def _connected(op: ast.boolop, values: Floats) -> Floats:
    """R's & and | of the rows of `values`: an undefined one matters unless another decides."""
    either = isinstance(op, ast.Or)
    decided = np.any(((values != 0) == either) & ~np.isnan(values), axis=0)
    return np.where(decided, either, np.where(np.isnan(values).any(axis=0), np.nan, not either))


def _literal(node: ast.expr) -> Any:
    """An option's value: a number, a word, true or false, or a list, which R writes c(...)."""
    match node:
        case ast.Constant(None | int() | float() | str() as value):
            return value
        case ast.UnaryOp(ast.USub(), ast.Constant(int(number) | float(number))):
            return -number
        case ast.Name("TRUE" | "T" | "FALSE" | "F" as word):
            return _CONSTANTS[word]
        case ast.List(items) | ast.Tuple(items) | ast.Call(ast.Name("c"), items, []):
            return [_literal(item) for item in items]
    raise InputError(f"An option must be a number or a list of numbers, not '{ast.unparse(node)}'.")
