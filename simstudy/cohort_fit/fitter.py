"""HANDOFF."""

from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from simstudy.cohort_fit.analysis import Procedure
from simstudy.cohort_fit.analysis import showing_progress as showing_progress
from simstudy.cohort_fit.final_model import eligible
from simstudy.cohort_fit.result import _by_sensitivity
from simstudy.errors import InputError
from simstudy.methods.by_covariate import SENSITIVITY, among_columns, with_varying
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


@dataclass
class SampleFitter:  # HANDOFF: until fit() calls fit_cohort
    sample: Any
    estimator: Any
    method: str
    seed: int
    label: str

    def _prepared(self) -> Any:
        cohort = eligible(self.sample, "study", self.estimator.frailty)
        notes = cohort.notes[len(self.sample.notes) :]
        self.sample = with_varying(cohort, self.estimator.varying, among_columns(cohort))
        return self, notes

    def illness_death(self, timescale: Any) -> Any:
        self.procedure = Procedure(self.estimator, timescale, self.label, self.seed)
        self.main = self.procedure.illness_death(self.sample)
        return self.main, *self.procedure.check(self.main)

    def phm(self, _: Any, window: float) -> Any:
        return self.procedure.phm(self.main, window)


def sensitivity_analysis(fitter: Any, timescale: Any, main: Any, others: Any, said: Any) -> Any:
    analyses, notes = [main], []
    for value in others:
        other = replace(fitter, estimator=replace(fitter.estimator, sensitivity=value))
        analysis, _, found = other.illness_death(timescale)
        analyses.append(analysis)
        notes += [f"With sensitivity={value:g}: {note}" for note in found if note not in said]
    return _by_sensitivity(analyses) if others else None, notes
