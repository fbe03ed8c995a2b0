"""The output folder of a fit. An earlier fit there is replaced only by a finished one."""

from pathlib import Path

import pandas as pd

from simstudy.analysis.result import Fit
from simstudy.errors import InputError
from simstudy.report.cohort.figures import FIGURES, draw_figures
from simstudy.report.cohort.page import write_cohort_page
from simstudy.report.tables.spreadsheet import write_csv
from simstudy.writing import drafting

# Each is the attribute of `Fit` with that name.
_TABLES = (
    "coefficients",
    "phm_coefficients",
    "description",
    "path",
    "intensities",
    "prevalence",
    "weibull",
)
FILES = (
    *(f"{name}.csv" for name in (*_TABLES, "bootstrap")),
    *(f"figures/{name}.{kind}" for name in FIGURES for kind in ("png", "pdf")),
    "report.html",
    "model.json",
)


def check_folder(output: Path, data: Path | None = None) -> None:
    """Refuse a folder where writing would replace anything but an earlier fit."""
    for folder in (output / "figures", output, *output.parents):
        if folder.exists() and not folder.is_dir():
            raise InputError(f"output must be a folder, but '{folder}' is a file.")
    for path in (output / name for name in FILES if (output / name).exists()):
        if data is not None and data.exists() and path.samefile(data):
            raise InputError(f"The fit would overwrite its data, '{data}'. Choose another output.")
        if not (output / "model.json").is_file() or path.is_dir():
            raise InputError(f"'{path}' is not from an earlier fit. Choose another output.")


def write_report(
    fit: Fit,
    output: str | Path,
    stability: pd.DataFrame | None = None,
    title: str = "Illness-death model",
) -> None:
    """Write model.json, the tables, figures/ and report.html. `stability` is from `bootstrap`."""
    output = Path(output).expanduser()
    check_folder(output)
    tables = {name: getattr(fit, name) for name in _TABLES} | {"bootstrap": stability}
    with drafting(output) as draft:
        fit.model.save(draft / "model.json")
        for name, table in tables.items():
            if table is not None:
                write_csv(table, draft / f"{name}.csv")
        figures = draw_figures(fit, stability, draft / "figures")
        write_cohort_page(fit, stability, figures, title, draft / "report.html", output)
        stale = [name for name in FILES if not (draft / name).exists()]
    for name in stale:
        (output / name).unlink(missing_ok=True)
