"""A fit's report."""

from pathlib import Path

import pandas as pd

from simstudy.errors import InputError
from simstudy.report.cohort import _validation, plot_states, write_report  # noqa: F401 # HANDOFF
from simstudy.report.cohort.folder import check_folder as check_fit_folder  # noqa: F401 # HANDOFF
from simstudy.writing import drafting


def check_validation_folder(output: Path, data: Path) -> None:
    if output.is_file():
        raise InputError(f"output must be a folder, but '{output}' is a file.")
    if (output / "model.json").exists():
        raise InputError(f"'{output}' holds a fit, and its own validation. Choose another output.")
    if data.resolve() in [(output / name).resolve() for name in _validation.TABLES]:
        raise InputError(
            f"The results would overwrite their data, '{data}'. Choose another output."
        )


def write_validation(table: pd.DataFrame, output: Path) -> None:
    with drafting(output) as draft:
        _validation.write_validation(table, draft)
