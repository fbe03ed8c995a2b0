"""Released checks of single settings. `simstudy.settings` has their rules."""

from collections.abc import Collection
from typing import Any

from simstudy import settings

MOST_SEED = 2**63 - 1


def one_of(name: str, value: object, options: Collection[str]) -> None:
    """Refuse a value that is not among the options."""
    settings.checked(settings.one_of(*options), value, name)


def whole_number(name: str, value: Any, least: int, most: int) -> None:
    """Refuse all but a whole number in this range."""
    settings.checked(settings.whole(least, most), value, name)


def number_list(name: str, value: Any) -> tuple[float, ...]:
    """One or more finite numbers, none negative."""
    return settings.checked(settings.numbers(), value, name)
