"""The arithmetic and the functions inside a formula."""

import ast
import keyword
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from importlib import import_module
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from simstudy.arrays import Floats
from simstudy.errors import InputError
from simstudy.settings import Settings, checked

# Transforms, which learn a centre or knots from the fit's data

_Knots = Annotated[
    list[float], BeforeValidator(lambda v: v if isinstance(v, list) else [v]), Field(max_length=30)
]


class TransformOptions(Settings):
    """The options of any transform, under formulaic's names."""

    df: Annotated[int, Field(ge=1, le=30)] | None = None
    degree: Annotated[int, Field(ge=1, le=10)] | None = None
    knots: _Knots | None = None
    lower_bound: float | None = None
    upper_bound: float | None = None
    constraints: Literal["center"] | None = None
    raw: bool = False
    center: float | None = None  # by default the mean
    scale: Annotated[float, Field(ge=0)] | None = None  # by default the spread; 0 for none


def _read_options(options: dict[str, Any], function: str) -> TransformOptions:
    """The options as typed, which may have R's names."""
    for name in ("center", "scale"):
        if isinstance(options.get(name), bool):  # TRUE is the default, and FALSE changes nothing
            options[name] = None if options[name] else 0
    if options.pop("intercept", False):
        raise InputError(f"{function}(): the baseline is the intercept, so leave that option out.")
    if (bounds := options.pop("Boundary.knots", None)) is not None:
        bounds = checked(tuple[float, float], bounds, f"{function}().Boundary.knots")
        options |= {"lower_bound": min(bounds), "upper_bound": max(bounds)}
    return checked(TransformOptions, options, f"{function}()")


@dataclass(frozen=True)
class Transform:
    """A function such as `scale` or `bs`, whose values depend on what it learned from the fit.

    `learn(x, options)` gives that state, and `apply(x, state, options)` the values. `width(state,
    options)` is their number of columns, or 0 for a state that cannot have been learned.
    """

    learn: Callable[[Floats, TransformOptions], list[float]]
    apply: Callable[[Floats, list[float], TransformOptions], Floats]
    width: Callable[[list[float], TransformOptions], int]
    options: tuple[str, ...] = ()  # the first may be given without its name
    basis: bool = False  # it gives several columns


def _formulaic(name: str) -> Any:
    return import_module("formulaic.transforms").TRANSFORMS[name]  # slow to import


def _knots(x: Floats, options: TransformOptions, inner: int | None) -> list[float]:
    """Both bounds, and between them the user's knots or `inner` quantiles of x."""
    if options.df is not None and options.knots is not None:
        raise InputError("A spline takes df or knots, not both.")
    if options.knots is None and (inner is None or inner < 0):
        raise InputError("A spline needs knots, or a df that is at least its degree.")
    low = x.min() if options.lower_bound is None else options.lower_bound
    high = x.max() if options.upper_bound is None else options.upper_bound
    inside = x[(low <= x) & (x <= high)]
    shares = np.linspace(0, 1, (inner or 0) + 2)[1:-1]
    placed = np.quantile(inside if len(inside) else x, shares)
    knots = [float(knot) for knot in (low, *sorted(options.knots or placed), high)]
    if np.any(np.diff(knots) <= 0):
        shown = ", ".join(f"{knot:g}" for knot in knots)
        raise InputError(
            f"A spline's knots must increase from the least value to the greatest, but are "
            f"{shown}. Lower df, or give knots inside that range."
        )
    return knots


def _learn_bs(x: Floats, options: TransformOptions) -> list[float]:
    return _knots(x, options, 0 if options.df is None else options.df - (options.degree or 3))


def _bs(x: Floats, knots: list[float], options: TransformOptions) -> Floats:
    bounds = {"lower_bound": knots[0], "upper_bound": knots[-1], "extrapolation": "extend"}
    basis = _formulaic("bs")(x, knots=knots[1:-1], degree=options.degree or 3, **bounds)
    return np.column_stack(list(basis.values()))


def _learn_ns(x: Floats, options: TransformOptions) -> list[float]:
    return _knots(x, options, (options.df or 1) - 1)


def _learn_cr(x: Floats, options: TransformOptions) -> list[float]:
    """As in formulaic, the quantiles are of the distinct values, and df counts the constant."""
    return _knots(np.unique(x), options, options.df and options.df - 2 + bool(options.constraints))


def _natural(x: Floats, knots: list[float], _: TransformOptions) -> Floats:
    """Each column is 1 at its own knot and 0 at the others. The baseline stands for the first."""
    if len(knots) == 2:
        return (x[:, None] - knots[0]) / (knots[1] - knots[0])
    basis = _formulaic("cr")(x, knots=knots[1:-1], lower_bound=knots[0], upper_bound=knots[-1])
    return np.column_stack(list(basis.values())[1:])


def _learn_poly(x: Floats, options: TransformOptions) -> list[float]:
    """The recurrence of the orthogonal polynomials: `degree` centres, then the squared norms."""
    degree, state = options.degree or 1, dict[str, dict]()
    if len(np.unique(x)) <= degree:
        raise InputError(f"A polynomial of degree {degree} needs more different values.")
    _formulaic("poly")(x, degree, _state=state)
    return [float(state[key][k]) for key in ("alpha", "norms2") for k in sorted(state[key])]


def _poly(x: Floats, state: list[float], options: TransformOptions) -> Floats:
    degree = options.degree or 1
    learned = {"alpha": state[:degree], "norms2": state[degree:]}
    return np.asarray(_formulaic("poly")(x, degree, raw=options.raw, _state=learned))


def _learn_center(x: Floats, options: TransformOptions) -> list[float]:
    return [float(x.mean() if options.center is None else options.center), 1.0]


def _learn_scale(x: Floats, options: TransformOptions) -> list[float]:
    """As in R, the spread is taken about the centre that is used, which need not be the mean."""
    center, _ = _learn_center(x, options)
    spread = np.sqrt(np.sum((x - center) ** 2) / (len(x) - 1))
    return [center, float(spread if options.scale is None else options.scale or 1)]


def _standardize(x: Floats, state: list[float], _: TransformOptions) -> Floats:
    return (x - state[0]) / state[1]


def _pair(state: list[float], _: TransformOptions) -> int:
    """1 if the state is a centre and a scale."""
    return int(len(state) == 2)


def _poly_width(state: list[float], options: TransformOptions) -> int:
    degree = options.degree or 1
    return degree * (len(state) == 2 * degree + 1)


def _spans(knots: list[float], _: TransformOptions) -> int:
    """The number of intervals between the knots, or 0 unless they increase."""
    return max(len(knots) - 1, 0) * bool(np.all(np.diff(knots) > 0))


def _bs_width(knots: list[float], options: TransformOptions) -> int:
    return (spans := _spans(knots, options)) and spans + (options.degree or 3) - 1


_SPLINE = ("df", "knots", "Boundary.knots", "lower_bound", "upper_bound", "intercept")
_TRANSFORMS = {
    "center": Transform(_learn_center, _standardize, _pair, ("center",)),
    "scale": Transform(_learn_scale, _standardize, _pair, ("center", "scale")),
    "poly": Transform(_learn_poly, _poly, _poly_width, ("degree", "raw"), basis=True),
    "bs": Transform(_learn_bs, _bs, _bs_width, (*_SPLINE, "degree"), basis=True),
    "ns": Transform(_learn_ns, _natural, _spans, _SPLINE, basis=True),
    "cr": Transform(_learn_cr, _natural, _spans, (*_SPLINE, "constraints"), basis=True),
}


# An expression, which is parsed as Python and checked, but never executed

_MAX_LENGTH = 1000
QUOTED = r"""`[^`]*`|"[^"]*"|'[^']*'"""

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


def _mask_names(text: str) -> tuple[str, dict[str, str]]:
    """The text as Python can parse it, and the names that had to be masked, by their masks.

    Those are names in backticks, names with a dot, and Python's reserved words.
    """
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
    """A call or arithmetic, such as `log(bmi)`. Its `text` spells columns as the table does."""

    def __init__(self, text: str, resolve: Callable[[str], str] = str) -> None:
        """`resolve` gives the column for a name as typed."""
        masked, names = _mask_names(text)
        self._resolve, self._masked = resolve, names
        self._spelled: dict[str, str] = {}
        self._options: dict[ast.Call, TransformOptions] = {}
        try:
            if len(masked) > _MAX_LENGTH:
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

    @property
    def learns(self) -> bool:
        """Whether its values depend on the other rows, as those of `scale` and `bs` do."""
        return bool(self._options)

    def is_logical(self, columns: Collection[str]) -> bool:
        """Whether its values are TRUE and FALSE to R, given the `columns` whose values are."""

        def logical(node: ast.expr) -> bool:
            if isinstance(node, ast.Call) and _called(node) in ("I", "ifelse"):
                return all(map(logical, node.args[-2:]))
            if isinstance(node, ast.Constant):
                return isinstance(node.value, bool)
            if isinstance(node, ast.Name):
                return self._spelled[node.id] in columns
            return _is_test(node)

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
        """The call, if its function and its options are known."""
        typed = self._masked.get(ast.unparse(node.func), ast.unparse(node.func))
        name = re.sub(r"^(np|numpy)\.", "", typed)
        name, shown = _OTHER_NAMES.get(name, name), ast.unparse(node)
        if name == "C" and len(node.args) == 1 and _is_test(node.args[0]):
            name = "I"
        if name == "relevel":
            raise InputError(f"'{shown}': in place of relevel(), set reference.COLUMN=LEVEL.")
        if name not in (*_FUNCTIONS, *_TRANSFORMS, "C"):
            known = ", ".join([*_FUNCTIONS, *_TRANSFORMS, "C"])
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
        if name in _TRANSFORMS:
            transform = _TRANSFORMS[name]
            if transform.basis and not top:
                raise InputError(f"'{shown}' gives several columns, so it must stand alone.")
            options = [*zip(transform.options, node.args[1:], strict=False)]
            options += [(str(option.arg), option.value) for option in named]
            if len(node.args) > 2 or not set(dict(options)) <= set(transform.options):
                takes = ", ".join(transform.options) or "none"
                raise InputError(f"'{shown}': the options of {name}() are {takes}.")
            self._options[call] = _read_options({k: _literal(value) for k, value in options}, name)
        return call

    def evaluate(
        self,
        numbers: Callable[[str], Floats],
        is_level: Callable[[str, object], Floats | None],
        state: dict[str, list[float]],
        learn: bool = False,
    ) -> Floats:
        """The values, with shape (rows, 1), or more columns for a basis.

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
                    and (has_level := is_level(self._spelled[name], level)) is not None
                ):
                    return has_level if isinstance(op, ast.Eq) else 1 - has_level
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
            transform, key = _TRANSFORMS[_called(node)], ast.unparse(node)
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
            transform, learned = _TRANSFORMS[_called(call)], state.get(ast.unparse(call), [])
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
    """The name of the function that the node calls, or nothing."""
    return ast.unparse(node.func) if isinstance(node, ast.Call) else ""


def _is_test(node: ast.expr) -> bool:
    """Whether the node is a comparison or a logical operation."""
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
