"""Fitting a cohort: from a table to everything that is reported about it."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from simstudy.analysis import diagnostics
from simstudy.analysis.checks import MOST_SEED, one_of, whole_number
from simstudy.analysis.description import describe
from simstudy.analysis.saved import Model, model_of
from simstudy.analysis.selection import Analysis, analyse
from simstudy.analysis.timescale import Knots, choose_baseline, choose_window
from simstudy.arrays import Bools
from simstudy.cohort.columns import Columns
from simstudy.cohort.limits import MAX_DENSE_COEFFICIENTS
from simstudy.cohort.outcome import TRANSITIONS
from simstudy.cohort.rows import DataWarning, name_rows
from simstudy.cohort.sample import Covariates, Sample, prepare
from simstudy.compat.estimators import check_intervals
from simstudy.errors import InputError
from simstudy.estimators.penalty import Penalty
from simstudy.model.baselines import Baseline, Weibull
from simstudy.model.problems import Problem, cause_specific, illness_death, imputed_times
from simstudy.model.uncertainty import intensity_band

_METHODS = {"reg_idm_ict": "Reg", "relaxed_idm_ict": "Relaxed"}


@dataclass(frozen=True, eq=False)
class Fit:
    """The result of `fit`. docs/cohort-reference.md describes the tables."""

    sample: Sample
    penalty: Penalty
    analyses: tuple[Analysis, ...]  # the illness-death model, then the PHM if asked for
    window: float | None
    warnings: tuple[str, ...]

    def __repr__(self) -> str:
        shown = self.coefficients.query("selected").loc[:, :"p"].to_string(index=False)
        return f"{self.analyses[0].label} fit of {len(self.sample.outcome)} subjects\n{shown}"

    @property
    def coefficients(self) -> pd.DataFrame:
        return self.analyses[0].coefficients

    @property
    def phm_coefficients(self) -> pd.DataFrame | None:
        return self.analyses[1].coefficients if len(self.analyses) > 1 else None

    @property
    def loglik(self) -> float:
        """Of the final, unpenalized fit."""
        return float(self.analyses[0].estimate.loglik)

    @property
    def objective(self) -> float:
        """The penalized fit's log-likelihood minus its penalty."""
        selection = self.analyses[0].selection
        return self.loglik if selection is None else float(selection.objective)

    @property
    def converged(self) -> bool:
        return bool(self.analyses[0].converged)

    @property
    def dropped(self) -> int:
        """Rows left out for missing values."""
        return self.sample.dropped

    @property
    def additions(self) -> list[str]:
        """The settings in use that are simstudy's own, and no part of the published method."""
        main = self.analyses[0]
        used = {"method=relaxed_idm_ict": main.relax}
        used[f"intervals={main.intervals}"] = main.intervals in ("split", "conditional")
        return [setting for setting, on in used.items() if on]

    @cached_property
    def model(self) -> Model:
        """All that predictions need, and no data."""
        return model_of(self.sample, self.analyses[0], self.penalty.name, self.warnings)

    @cached_property
    def description(self) -> pd.DataFrame:
        return describe(self.sample)

    @cached_property
    def path(self) -> pd.DataFrame | None:
        """The search's fits of each transition alone, if there was a search."""
        main = self.analyses[0]
        rows = [
            (TRANSITIONS[point.transition], point.mix, point.lam, point.bic, term, value)
            for point in (main.selection.path if main.selection else [])
            for term, value in zip(main.terms[point.transition], point.coefficients, strict=True)
        ]
        names = ["transition", "mix", "lambda", "bic", "covariate", "penalized"]
        return pd.DataFrame(rows, columns=names) if rows else None

    @cached_property
    def intensities(self) -> pd.DataFrame:
        """Each intensity at the covariates' means, with a pointwise 95% band."""
        outcome = self.sample.outcome
        times = np.linspace(outcome.entry.min(), outcome.time.max(), 101)
        times = times[times > 0]  # where a Weibull intensity can be infinite
        tables = []
        for h, name in enumerate(TRANSITIONS):
            value, lower, upper = intensity_band(self.analyses[0].estimate, h, times)
            columns = {"time": times, "intensity": value, "lower": lower, "upper": upper}
            tables.append(pd.DataFrame({"transition": name, **columns}))
        return pd.concat(tables, ignore_index=True)

    @cached_property
    def weibull(self) -> pd.DataFrame | None:
        """The paper's shape and rate of each Weibull baseline, for covariates equal to zero."""
        estimate = self.analyses[0].estimate
        if not isinstance(estimate.baseline, Weibull):
            return None
        rows = []
        for name, own in zip(TRANSITIONS, estimate.intensities, strict=True):
            level = own.predictor(np.zeros((1, len(own.coefficients))))[0]
            with np.errstate(over="ignore"):
                theta = own.theta + np.array([level, 0])
                rows.append((name, *estimate.baseline.shape_rate(theta)))
        return pd.DataFrame(rows, columns=["transition", "shape", "rate"])


def fit(
    data: pd.DataFrame,
    *,
    columns: Columns | None = None,
    covariates: Covariates | Sequence[str] | None = None,
    missing: str = "refuse",
    baseline: str = "mspline",
    knots: Knots = None,
    placement: str = "equidistant",
    penalty: Penalty | str = "elastic_net",
    method: str = "reg_idm_ict",
    intervals: str = "refit",
    phm: bool = False,
    window: float | None = None,
    seed: int = 1,
) -> Fit:
    """Select covariates for the illness-death model of `data`, and refit without the penalty.

    The arguments are the settings of `simstudy fit` (docs/cohort-reference.md). Bad input raises
    InputError. What can be fitted only in part gives a DataWarning, kept in `Fit.warnings`.
    """
    penalty = penalty if isinstance(penalty, Penalty) else Penalty(penalty)
    _check_procedure(penalty, method, intervals, seed)
    if window is not None and not phm:
        raise InputError("window applies only to the PHM: set phm=true as well.")
    choice = covariates if isinstance(covariates, Covariates) else Covariates(covariates)
    sample = prepare(data, columns or Columns(), choice, missing)
    outcome, notes = sample.outcome, list(sample.notes)
    if not outcome.events.any():
        raise InputError("Nobody is diagnosed or dead, so there is nothing to fit.")
    family = choose_baseline(outcome, baseline, knots, placement)
    _refuse_events_at_zero(sample, family)
    if phm:
        window, assumed = choose_window(outcome, window)
        notes += assumed

    def run(name: str, build: Callable[..., Problem], events: Sequence[Bools]) -> Analysis:
        terms, left_out = diagnostics.estimable_terms(sample, [int(e.sum()) for e in events])
        _refuse_too_many(sum(map(len, terms)), len(outcome), penalty.name)
        matrices = sample.matrices(terms)
        free = [np.array([term in sample.unpenalized for term in own], bool) for own in terms]
        problem = build(outcome, matrices, family, free)
        label = name if penalty.name == "none" else f"{_METHODS[method]} {name}"
        asked, relax = sample.terms[: len(terms)], method == "relaxed_idm_ict"
        analysis = analyse(label, asked, terms, problem, penalty, relax, intervals, seed)
        found = [*left_out, *diagnostics.review(analysis, matrices, events, outcome.ill)]
        prefix = f"{label}: " if name == "PHM" else ""
        notes.extend([prefix + note for note in found if note not in notes])
        return analysis

    ill, dead = outcome.ill, outcome.dead
    with threadpool_limits(1):
        analyses = [run("IDM-ICT", illness_death, [ill, dead & ~ill, dead & ill])]
        if window is not None:
            events = imputed_times(outcome, window)[1:]
            analyses.append(run("PHM", partial(cause_specific, window=window), events))
    for note in notes:
        warnings.warn(note, DataWarning, stacklevel=2)
    return Fit(sample, penalty, tuple(analyses), window, tuple(notes))


def _check_procedure(penalty: Penalty, method: str, intervals: str, seed: int) -> None:
    one_of("method", method, _METHODS)
    check_intervals(intervals, relax=method == "relaxed_idm_ict")
    whole_number("seed", seed, 0, MOST_SEED)
    if penalty.name == "none" and (method, intervals) != ("reg_idm_ict", "refit"):
        raise InputError("penalty=none selects nothing, so method and intervals do not apply.")


def _refuse_events_at_zero(sample: Sample, baseline: Baseline) -> None:
    outcome = sample.outcome
    at_zero = (outcome.ill & (outcome.right == 0)) | (outcome.dead & (outcome.time == 0))
    if isinstance(baseline, Weibull) and at_zero.any():
        raise InputError(
            f"There is a diagnosis or death at time 0 in {name_rows(sample.values.index, at_zero)}"
            ", where a Weibull intensity is 0 or infinite. Mend it, or use baseline=mspline."
        )


def _refuse_too_many(count: int, subjects: int, penalty: str) -> None:
    if penalty == "none" and count >= subjects:
        raise InputError(
            f"{count} coefficients cannot be estimated from {subjects} subjects without a "
            "penalty. Choose one, or name fewer covariates."
        )
    if penalty in ("none", "ridge") and count > MAX_DENSE_COEFFICIENTS:
        raise InputError(
            f"penalty={penalty} keeps all {count:,} coefficients, and its limit is "
            f"{MAX_DENSE_COEFFICIENTS:,}. Choose a penalty that selects, or name fewer covariates."
        )
