"""The output folder of a fit. An earlier fit there is replaced only by a finished one."""

from pathlib import Path

import pandas as pd

from simstudy.cohort_fit.result import Fit
from simstudy.errors import InputError
from simstudy.report.cohort import _validation
from simstudy.report.cohort.figures import FIGURES, draw_figures
from simstudy.report.cohort.page import write_cohort_page
from simstudy.report.tables.spreadsheet import write_csv
from simstudy.writing import check_writable, drafting

# Each is the attribute of `Fit` with that name.
_TABLES = (
    "coefficients",
    "phm_coefficients",
    "joint_tests",
    "description",
    "path",
    "intensities",
    "prevalence",
    "weibull",
    "frailty",
    "varying",
    "sensitivity",
    "checks",
)
FILES = (
    *(f"{name}.csv" for name in (*_TABLES, "bootstrap")),
    *(f"figures/{name}.{kind}" for name in FIGURES for kind in ("png", "pdf")),
    *_validation.FILES,
    "report.html",
    "model.json",
)
_LEAST_BYTES = 500_000  # of the smallest fit's page and figures


def check_folder(output: Path, data: Path | None = None) -> None:
    """Refuse a folder that cannot be written, or in which more than an earlier fit would go."""
    for folder in (output / "figures", output, *output.parents):
        if folder.exists() and not folder.is_dir():
            raise InputError(f"output must be a folder, but '{folder}' is a file.")
    for path in (output / name for name in FILES if (output / name).exists()):
        if data is not None and data.exists() and path.samefile(data):
            raise InputError(f"The fit would overwrite its data, '{data}'. Choose another output.")
        if not (output / "model.json").is_file() or path.is_dir():
            raise InputError(f"'{path}' is not from an earlier fit. Choose another output.")
    check_writable(output, _LEAST_BYTES)


def write_report(
    fit: Fit,
    output: str | Path,
    stability: pd.DataFrame | None = None,
    title: str = "Illness-death model",
    *,
    validation: pd.DataFrame | None = None,
) -> None:
    """Write a fit's model.json, tables, figures and report.html.

    Args:
        fit: The result of `fit`.
        output: The folder. An earlier fit there is replaced whole, or not at all.
        stability: The result of `bootstrap`, to be shown as well.
        title: That of the page.
        validation: The result of `validate`, to be shown as well.
    """
    output = Path(output).expanduser()
    check_folder(output)
    tables = {name: getattr(fit, name) for name in _TABLES} | {"bootstrap": stability}
    with drafting(output, FILES) as draft:
        fit.model.save(draft / "model.json")
        for name, table in tables.items():
            if table is not None:
                write_csv(table, draft / f"{name}.csv")
        figures = draw_figures(fit, stability, draft / "figures")
        validated = _validation.write_validation(validation, draft)
        files = sorted(path for path in draft.iterdir() if path.is_file())
        page = draft / "report.html"
        write_cohort_page(fit, stability, figures, title, page, output, validated, files)
