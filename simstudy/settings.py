"""How a setting is declared, and the one way to check it.

A setting is a field of a `Settings` class or of a dataclass. Its annotation has its type, its
`Rule` and its `Words` for a report, and the docstring under it is its help:

    dropout: Annotated[float, number(0, 1), Words("Probability of dropout", "dropout {}")] = 0.05
    '''The chance of leaving for good before each later visit.'''

All else follows from that. The type says how a value is read: text and paths are taken as they
are typed, and a list is no sweep where the setting is itself a list. `python docs/settings_page.py`
writes the help into docs/settings.md, from which `--help` prints.
"""

from collections.abc import Callable, Collection, Mapping, MutableSequence, Sequence
from copy import deepcopy
from dataclasses import MISSING, dataclass, fields, replace
from difflib import get_close_matches
from functools import cache, cached_property, lru_cache, reduce
from inspect import get_annotations
from numbers import Real
from os import PathLike
from pathlib import Path
from types import UnionType
from typing import Annotated, Any, Literal, TypeVar, Union, get_args, get_origin, overload

import numpy as np
import yaml
from pydantic import (
    BaseModel,
    ConfigDict,
    TypeAdapter,
    ValidationError,
    ValidationInfo,
    field_validator,
)
from pydantic_core import core_schema

from simstudy.errors import InputError

_PACKAGE = Path(__file__).resolve().parent
# A wheel carries conf/ inside the package; a checkout has it beside the package.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"

Checked = TypeVar("Checked")


def read_conf(name: str) -> dict[str, Any]:
    """The content of conf/<name>.yaml."""
    return deepcopy(_parsed((CONF / f"{name}.yaml").read_bytes()))


@cache
def _parsed(content: bytes) -> dict[str, Any]:
    return yaml.safe_load(content)


class Settings(BaseModel):
    """A group of settings: frozen, with no unknown keys and no infinite or missing numbers."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True
    )

    @field_validator("*", mode="before")
    @classmethod
    def _true_is_not_one(cls, value: Any, info: ValidationInfo) -> Any:
        kind = cls.model_fields[str(info.field_name)].annotation
        if isinstance(value, bool) and kind not in (bool, bool | None):
            raise ValueError("cannot be true or false")
        return value


@overload
def checked(kind: type[Checked], values: Any, prefix: str = "") -> Checked: ...
@overload
def checked(kind: Any, values: Any, prefix: str = "") -> Any: ...
def checked(kind: Any, values: Any, prefix: str = "") -> Any:
    """`values` as a `kind`, or an InputError with a line for each wrong setting.

    `kind` is a `Settings` class, a `Rule` or any other type. `prefix` is the name
    of the setting, or of the group.
    """
    try:
        return _adapter(kind).validate_python(values)
    except ValidationError as error:
        raise InputError(
            "\n".join(_describe(problem, prefix, kind) for problem in error.errors())
        ) from None


@dataclass(frozen=True)
class Rule:
    """The values that a setting takes: those for which `holds` is true. Others "must be `wanted`".

    It stands in an annotation, as in `Annotated[int, whole(1, 20)] | None`.
    """

    wanted: str
    holds: Callable[[Any], bool]
    convert: Callable[[Any], Any] = lambda value: value

    def __get_pydantic_core_schema__(self, *_: Any) -> core_schema.CoreSchema:
        return core_schema.no_info_plain_validator_function(self._validate)

    def _validate(self, value: Any) -> Any:
        if not self.holds(value):
            raise ValueError(f"must be {self.wanted}")
        return self.convert(value)


@dataclass(frozen=True)
class Words:
    """What a report calls a setting.

    Attributes:
        title: For an axis or a column, such as "Years between visits".
        phrase: For one value, such as "visits every {} years".
        values: Pairs of a value as it is typed and as it is read, such as ("mspline", "M-spline").
    """

    title: str
    phrase: str
    values: tuple[tuple[str, str], ...] = ()


@dataclass(frozen=True)
class InFit:
    """The name that `fit` has for a setting of the estimator, where that is not its own name.

    With None, `fit` leaves the setting to the choice of `method`.
    """

    name: str | None


def marker(annotation: Any, kind: type[Checked]) -> Checked | None:
    """The `Rule`, `Words` or `InFit` in a field's annotation, if it has any."""
    if isinstance(annotation, kind):
        return annotation
    return next(filter(None, (marker(part, kind) for part in get_args(annotation))), None)


def check_fields(settings: Any) -> None:
    """In a dataclass's `__post_init__`: check and convert each field that has a `Rule`.

    A subclass that repeats a field to change its default need not repeat the rule.
    """
    for name, annotation in _fields_with_rules(type(settings)):  # type: ignore[arg-type]
        vars(settings)[name] = checked(annotation, getattr(settings, name), name)


@lru_cache(maxsize=64)
def _fields_with_rules(kind: type) -> list[tuple[str, Any]]:
    annotated = (item for base in kind.__mro__[::-1] for item in get_annotations(base).items())
    return [(name, annotation) for name, annotation in annotated if marker(annotation, Rule)]


class CheckedFields:
    """A base for a dataclass of settings that has nothing to check but the rules of its fields."""

    def __post_init__(self) -> None:
        check_fields(self)


@dataclass(frozen=True)
class Setting:
    """What a declaration says about reading a setting.

    Attributes:
        annotation: Its type.
        default: `dataclasses.MISSING` if it is required.
        sweeps: Whether a study may give it several values.
        field: The class and the name under which its help is written.
    """

    annotation: Any = Any
    default: Any = None
    sweeps: bool = False
    field: tuple[type, str] | None = None

    @cached_property
    def types(self) -> set[Any]:
        """The types that a value may have. Any list is `list`, and any mapping `dict`."""
        return set(map(_container, _alternatives(self.annotation)))

    @property
    def is_text(self) -> bool:
        """Whether it takes text, and nothing that could be mistaken for text, such as a number."""
        return bool(self.types & {str, Path, object}) and not self.types & {int, float, list, Any}

    def part(self, container: type) -> "Setting":
        """The items of its `list`, or the values of its `dict`."""
        forms = [form for form in _alternatives(self.annotation) if _container(form) is container]
        parts = tuple(get_args(form)[container is dict] for form in forms if get_args(form))
        return replace(self, annotation=Union[parts or (Any,)])  # noqa: UP007


Schema = dict[str, Setting]  # by the names that are typed, such as "scenario.dropout"


def declared(kind: Any, prefix: str = "", sweeps: bool = False) -> Schema:
    """The settings that a `Settings` class or a dataclass declares, with `prefix` before each."""
    if issubclass(kind, BaseModel):
        rows = [
            (name, field.annotation, MISSING if field.is_required() else field.default)
            for name, field in kind.model_fields.items()
        ]
    else:
        rows = [(field.name, field.type, field.default) for field in fields(kind)]
    return {
        prefix + name: Setting(annotation, default, sweeps, (kind, name))
        for name, annotation, default in rows
    }


def _alternatives(annotation: Any) -> list[Any]:
    origin, parts = get_origin(annotation), get_args(annotation)
    if origin in (Union, UnionType):
        return [form for part in parts for form in _alternatives(part)]
    if origin is Literal:
        return list(map(type, parts))
    return _alternatives(parts[0]) if origin is Annotated else [annotation]


def _container(form: Any) -> Any:
    origin = get_origin(form) or form
    return {tuple: list, Sequence: list, Mapping: dict}.get(origin, origin)


def unknown_setting(key: str, known: Collection[str]) -> InputError:
    """The error for a name that is no setting, with the one that was probably meant."""
    group, dot, name = key.rpartition(".")
    # Settings of one group look alike by their prefix, so only the last parts are compared.
    siblings = [other.rpartition(".")[2] for other in known if other.rpartition(".")[0] == group]
    similar = [group + dot + other for other in get_close_matches(name, siblings, 1)]
    similar = similar if siblings else get_close_matches(key, known, 1, cutoff=0.8)
    hint = f"did you mean {similar[0]}?" if similar else "--help lists the settings"
    return InputError(f"{key} is not a setting; {hint}")


class IdleSettingError(InputError):
    """A `setting` has no effect beside the others, and is not at its `default`."""

    def __init__(self, message: str, setting: str = "", default: Any = None) -> None:
        super().__init__(message)
        self.setting, self.default = setting, default


def build_inheriting(
    make: Callable[..., Checked], settings: Mapping[str, Any], inherited: Collection[str]
) -> Checked:
    """`make(**settings)`, in which an `inherited` setting that has no effect takes its default.

    A setting without effect is refused only if the user gave it. Someone who gives the lambdas of
    a built-in method need not also undo the search that its file describes.
    """
    try:
        return make(**settings)
    except IdleSettingError as error:
        if error.setting not in inherited:
            raise InputError(str(error)) from None
        reset = {**settings, error.setting: error.default}
        return build_inheriting(make, reset, set(inherited) - {error.setting})


def plain(value: Any) -> Any:
    """`value` with dicts and lists in place of their look-alikes, such as Hydra's `DictConfig`."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    return list(map(plain, value)) if isinstance(value, MutableSequence) else value


def merged(base: Any, changes: Any) -> Any:
    """`base` with `changes` laid over it, group by group. Neither is altered."""
    if isinstance(base, dict) and isinstance(changes, dict):
        tree = base | {key: merged(base.get(key), value) for key, value in changes.items()}
        was_list = "covariates" in base and isinstance(base.get("effects"), list)
        if was_list and isinstance(tree["effects"], dict):  # as in effects.x2=1: see `Transition`
            tree["effects"] = {"": base["effects"]} | tree["effects"]
        return tree
    if isinstance(base, list) and isinstance(changes, dict) and changes:  # as in effects.0=1
        items = {str(place): item for place, item in enumerate(base)}
        return list(merged(items, changes).values()) if changes.keys() <= items.keys() else changes
    return changes


def assigned(tree: dict[str, Any], key: str, value: Any) -> dict[str, Any]:
    """`tree` with this value for a dotted name."""
    return merged(tree, reduce(lambda inner, name: {name: inner}, key.split(".")[::-1], value))


def one_of(*options: str) -> Rule:
    """One of these words."""
    return Rule(f"one of {', '.join(options)}", lambda v: isinstance(v, str) and v in options)


def whole(least: int, most: int) -> Rule:
    """A whole number in this range."""
    wanted = f"a whole number from {least} to {most:,}"
    return Rule(wanted, lambda v: within(v, least, most) and v == int(v), int)


def number(least: float = 0, most: float = np.inf) -> Rule:
    """A finite number in this range."""
    return Rule(f"a number {_span(least, most)}", lambda v: within(v, least, most), float)


def numbers(least: float = 0, most: float = np.inf) -> Rule:
    """One or more finite numbers in this range, which become a tuple."""

    def items(value: Any) -> list:
        return np.atleast_1d(np.asarray(value, dtype=object)).tolist()

    return Rule(
        f"one or more numbers {_span(least, most)}" if most == np.inf else _span(least, most),
        lambda value: bool(items(value)) and all(within(v, least, most) for v in items(value)),
        lambda value: tuple(map(float, items(value))),
    )


def within(value: Any, least: float, most: float) -> bool:
    """Whether `value` is a finite number in this range."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    return is_number and least <= value <= most and abs(value) < 1e300


def _span(least: float, most: float) -> str:
    return f"of at least {least:g}" if most == np.inf else f"from {least:g} to {most:g}"


SWITCH = Rule("true or false", lambda value: isinstance(value, bool | np.bool_), bool)
SEED = whole(0, 2**63 - 1)
PATH = Rule(
    "one path",
    lambda value: isinstance(value, PathLike) or (type(value) in (str, int, float) and value != ""),
    lambda value: Path(str(value)).expanduser(),
)


@lru_cache(maxsize=256)
def _adapter(kind: Any) -> TypeAdapter:
    return TypeAdapter(Annotated[Any, kind] if isinstance(kind, Rule) else kind)


def _describe(problem: Mapping[str, Any], prefix: str, kind: Any) -> str:
    name = ".".join(str(part) for part in (prefix, *problem["loc"]) if part != "")
    reason = problem["msg"].removeprefix("Value error, ").removeprefix("Input ")
    if problem["type"] == "missing":
        return f"{name} is missing"
    if problem["type"] == "extra_forbidden":
        group = name.removesuffix(str(problem["loc"][-1]))
        return str(
            unknown_setting(name, [group + key for key in _fields(kind, problem["loc"][:-1])])
        )
    if reason.startswith("must "):
        return f"{name} {reason}, not {problem['input']!r}"
    if problem["type"] in ("model_type", "dict_type"):
        reason = "should be a group of settings"
    elif isinstance(problem["input"], Mapping):
        return f"{name}: {reason}" if name else reason
    return f"{name}={problem['input']!r}: {reason}"


def _fields(kind: Any, path: tuple) -> list[str]:
    """The names in the group of settings at `path`."""
    groups = [part for part in (kind, *get_args(kind)) if hasattr(part, "model_fields")]
    known = {name: field for group in groups for name, field in group.model_fields.items()}
    if not path:
        return list(known)
    return _fields(known[path[0]].annotation, path[1:]) if path[0] in known else []
