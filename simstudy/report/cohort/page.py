"""The page of a cohort's fit."""

from pathlib import Path

import pandas as pd

from simstudy.analysis.fitting import Fit
from simstudy.analysis.stability import failure_notes
from simstudy.report.cohort import wording
from simstudy.report.cohort.figures import MOST_ROWS
from simstudy.report.page import write_page


def write_cohort_page(
    fit: Fit, stability: pd.DataFrame | None, figures: dict[str, Path], title: str, path: Path
) -> None:
    everything = fit.coefficients[["transition", "covariate", "note"]].copy()
    for name in ("penalized", "estimate", "se"):
        everything[name] = fit.coefficients[name].map(lambda value: wording.number(value, 4))
    write_page(
        "cohort.html",
        path,
        title=title,
        facts=wording.facts(fit),
        warnings=[*fit.warnings, *([] if stability is None else failure_notes(stability))],
        interval_explanation=wording.interval_explanation(fit),
        ratios=wording.ratio_table(fit.analyses, stability),
        everything=everything,
        description=fit.description,
        samples=0 if stability is None else (stability["n"] + stability["failed"]).max(),
        figures=figures,
        most_rows=MOST_ROWS if fit.sample.values.shape[1] > MOST_ROWS else None,
    )
