"""Typed settings that are checked once and refused by name."""

from collections.abc import Mapping
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError, ValidationInfo, field_validator

from simstudy.errors import InputError


class Settings(BaseModel):
    """Frozen, with no unknown keys and no infinite or missing numbers."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True
    )

    @field_validator("*", mode="before")
    @classmethod
    def _true_is_not_one(cls, value: Any, info: ValidationInfo) -> Any:
        if isinstance(value, bool) and cls.model_fields[str(info.field_name)].annotation != bool:  # noqa: E721
            raise ValueError("cannot be true or false")
        return value


Checked = TypeVar("Checked", bound=Settings)


def checked(kind: type[Checked], values: Any, prefix: str = "") -> Checked:
    """`values` as a `kind`, or an InputError with a line for each wrong setting."""
    try:
        return kind.model_validate(values)
    except ValidationError as error:
        raise InputError("\n".join(_describe(one, prefix) for one in error.errors())) from None


def _describe(problem: Mapping[str, Any], prefix: str) -> str:
    name = ".".join(str(part) for part in (prefix, *problem["loc"]) if part != "")
    reason = problem["msg"].removeprefix("Value error, ").removeprefix("Input ")
    if problem["type"] == "missing":
        return f"{name} is missing"
    if problem["type"] == "extra_forbidden":
        return f"{name} is not a setting"
    if problem["type"] == "model_type":
        reason = "should be a group of settings"
    elif isinstance(problem["input"], Mapping):
        return f"{name}: {reason}" if name else reason
    return f"{name}={problem['input']!r}: {reason}"
