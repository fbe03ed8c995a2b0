"""The page of a cohort's fit."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from simstudy.cohort_fit.result import Fit
from simstudy.cohort_fit.stability import failure_notes
from simstudy.report.cohort import _variants, wording
from simstudy.report.cohort._validation import joint_table
from simstudy.report.cohort.figures import MOST_ROWS
from simstudy.report.page import write_page
from simstudy.shell import join

_MOST_LISTED = 100  # with more candidates, the page lists those in the model, and the files all


def write_cohort_page(
    fit: Fit,
    stability: pd.DataFrame | None,
    figures: dict[str, Path],
    title: str,
    path: Path,
    output: Path | None = None,
    validation: dict[str, Any] | None = None,
    files: Sequence[Path] = (),
) -> None:
    """Write the page to `path`. `output` is the fit's folder, if the page is drafted elsewhere.

    The page offers `files` for download.
    """
    table, description = fit.coefficients, fit.description
    refitted = fit.analyses[0].intervals not in ("averaged", "shrunken")
    if abridged := fit.sample.values.shape[1] > _MOST_LISTED:
        table = table[table["selected"]].head(3 * _MOST_LISTED)
        others = fit.sample.values.columns.difference(table["covariate"])
        description = description[~description["Characteristic"].isin(others)]
    everything = table[["transition", "covariate", "note"]].copy()
    wanted = ["penalized"] * refitted + ["estimate", "se", "inclusion"]
    for name in (name for name in wanted if name in table):
        everything[name] = table[name].map(lambda value: wording.number(value, 4))
    write_page(
        "cohort.html",
        path,
        title=title,
        files=files,
        facts=_variants.facts(fit),
        variants=_variants.sections(fit),
        warnings=[*fit.warnings, *([] if stability is None else failure_notes(stability))],
        interval_explanation=wording.interval_explanation(fit),
        ratios=wording.ratio_table(fit.analyses, stability),
        everything=everything,
        description=description,
        abridged=abridged,
        joint_tests=joint_table(fit.joint_tests),
        validation=validation,
        refitted=refitted,
        samples=0 if stability is None else (stability["n"] + stability["failed"]).max(),
        figures=figures,
        most_rows=MOST_ROWS if fit.sample.values.shape[1] > MOST_ROWS else None,
        formula=bool(fit.sample.encoding.derived or fit.sample.encoding.products),
        changing=bool(fit.sample.changing),
        checked=wording.adequacy_verdict(fit),
        command=study_command(output or path.parent, fit.data),
    )


def study_command(model: Path, data: Path | None) -> str:
    """The command that simulates from a saved fit and its cohort."""
    settings = [f"generator.model={model}", f"generator.data={data or 'FILE'}"]
    return join(["simstudy", "run", "generator=fitted", *settings, "output=out/like-mine"])
