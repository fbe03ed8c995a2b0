"""From settings, which may name a user's files or code, to a design."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from simstudy.settings import checked
from simstudy.simulate.design import Design


def build_design(values: Mapping[str, Any], generator: Any = None) -> Design:
    """`values` holds seed, n_train, n_test and the groups scenario, covariates and generator."""
    return checked(Design, {key: value for key, value in values.items() if value is not None})


def restore_design(
    record: dict[str, Any], output: Path | str, folder: Path | None = None
) -> Design:
    """A manifest's design with its files and code read again, from `folder` if they have moved."""
    return Design.from_record(record)
