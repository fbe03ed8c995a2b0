"""HANDOFF."""

from typing import Any

import pandas as pd

from simstudy.errors import InputError
from simstudy.methods.by_covariate import SENSITIVITY
from simstudy.settings import checked

MOST_VALUES = 20


def sensitivities(given: Any) -> tuple[float | None, list[float]]:
    """From one value or several, that of the main fit (the first), and the others."""
    if given is None:
        return None, []
    listed = list(given) if pd.api.types.is_list_like(given) else [given]
    values = list(dict.fromkeys(checked(SENSITIVITY, value, "sensitivity") for value in listed))
    if not 0 < len(values) <= MOST_VALUES:
        raise InputError(f"sensitivity takes 1 to {MOST_VALUES} values, not {len(values)}.")
    return values[0], values[1:]
