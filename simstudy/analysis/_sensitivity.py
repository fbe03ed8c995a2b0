"""A sensitivity analysis: the whole fit again under other chances that a visit finds an illness."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from simstudy.analysis.coefficients import Analysis
from simstudy.analysis.sample_fitter import SampleFitter
from simstudy.analysis.timescale import Timescale
from simstudy.errors import InputError
from simstudy.estimators import _rules
from simstudy.estimators._variants import SENSITIVITY
from simstudy.settings import checked

MOST_VALUES = 20
_COLUMNS = ["transition", "covariate", "selected", "estimate", "se", "hr", "lower", "upper", "p"]


def sensitivities(given: Any) -> tuple[float | None, list[float]]:
    """From one value or several, that of the main fit (the first), and the others."""
    if given is None:
        return None, []
    listed = list(given) if pd.api.types.is_list_like(given) else [given]
    values = list(dict.fromkeys(checked(SENSITIVITY, value, "sensitivity") for value in listed))
    if not 0 < len(values) <= MOST_VALUES:
        raise InputError(f"sensitivity takes 1 to {MOST_VALUES} values, not {len(values)}.")
    return values[0], values[1:]


def sensitivity_analysis(
    fitter: SampleFitter,
    timescale: Timescale,
    main: Analysis,
    others: Sequence[float],
    said: Sequence[str],
) -> tuple[pd.DataFrame | None, list[str]]:
    """The coefficients under each value, as a fit with that value alone has them.

    Also returns the notes on those fits, but for what has been `said` of the main one.
    """
    if not others:
        return None, []
    analyses, notes = {fitter.estimator.sensitivity: main}, []
    for value in others:
        with _rules.quietly():
            estimator = replace(fitter.estimator, sensitivity=value)
        analyses[value], _, found = replace(fitter, estimator=estimator).illness_death(timescale)
        notes += [f"With sensitivity={value:g}: {note}" for note in found if note not in said]
    tables = [
        one.coefficients[_COLUMNS].assign(loglik=one.estimate.loglik, converged=one.converged)
        for one in analyses.values()
    ]
    table = pd.concat(tables, keys=list(analyses), names=["sensitivity"]).reset_index(level=0)
    return table.reset_index(drop=True), notes
