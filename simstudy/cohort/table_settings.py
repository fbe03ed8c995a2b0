"""The settings that say how a table is to be read."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, field_validator

from simstudy.cohort.columns import Columns, fold
from simstudy.cohort.values import label
from simstudy.settings import Settings


def _spelled(values: Any) -> Any:
    if values is None or isinstance(values, Mapping):
        return values
    many = isinstance(values, list | tuple | set | range | np.ndarray)
    return tuple(map(label, values if many else [values]))


Values = Annotated[tuple[str, ...], BeforeValidator(_spelled)]


class Codes(Settings):
    """The value, or values, that mean each state: numbers, words or value labels.

    With a row a subject, `ill` and `healthy` are values of the column `ill`, and `dead` and
    `alive` of the column `dead`. With a row a visit all are states, and `alive` is "alive but not
    examined".
    """

    ill: Values | None = None
    dead: Values | None = None
    healthy: Values | None = None
    alive: Values | None = None

    @field_validator("*", mode="before")
    @classmethod
    def _true_is_not_one(cls, value: Any, info: Any) -> Any:
        return value  # here it is a value like any other


class TableSettings(Settings):
    """How a table gives each subject's outcome, and which of its values are missing.

    `missing_codes` are those of every covariate, or else of each column by its name.
    """

    columns: Columns = Columns()
    layout: Literal["wide", "visits"] = "wide"
    codes: Codes = Codes()
    missing: str = "refuse"
    missing_codes: Values | dict[str, Values] = ()

    @field_validator("missing")
    @classmethod
    def _is_an_action(cls, value: str) -> str:
        if value not in ("refuse", "drop"):
            raise ValueError("must be refuse or drop")
        return value

    @field_validator("missing_codes", mode="before")
    @classmethod
    def _null_is_none(cls, value: Any) -> Any:
        return () if value is None else value

    @property
    def expected(self) -> list[str]:
        """The names that the table's header should have."""
        columns = self.columns
        if self.layout == "visits":
            optional = filter(None, [columns.start, columns.obstype])
            return [columns.id or "id", columns.time, columns.state or "state", *optional]
        return [name for name in vars(columns).values() if name]

    def own_codes(self, name: str) -> tuple[str, ...] | None:
        """The missing codes that were given for this very column, if any were."""
        by_column = self.missing_codes if isinstance(self.missing_codes, dict) else {}
        alike = sorted(key for key in by_column if fold(key) == fold(name))
        return by_column[name if name in alike else alike[0]] if alike else None

    def missing_in(self, name: str) -> tuple[str, ...]:
        """The missing codes of a covariate."""
        if isinstance(self.missing_codes, dict):
            return self.own_codes(name) or ()
        return self.missing_codes
