"""Fitting a cohort: from a table to everything that is reported about it."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from threadpoolctl import threadpool_limits

from simstudy.cohort.covariates.choice import Covariates, Names
from simstudy.cohort.import_settings import ImportSettings, by_transition
from simstudy.cohort.table import Columns
from simstudy.cohort.values import DataWarning
from simstudy.cohort_fit import diagnostics
from simstudy.cohort_fit.fitter import (
    SampleFitter,
    sensitivities,
    sensitivity_analysis,
    showing_progress,
)
from simstudy.cohort_fit.method import Penalty, as_penalty, choose_estimator
from simstudy.cohort_fit.result import Fit
from simstudy.cohort_fit.stability import count_cores
from simstudy.cohort_fit.timescale import Knots, Timescale, choose_window
from simstudy.errors import InputError
from simstudy.methods.by_covariate import checked_varying
from simstudy.methods.estimator import Estimator
from simstudy.model.baselines import Baseline
from simstudy.model.compiled import threads
from simstudy.model.penalties import PenaltyFamily
from simstudy.model.search.criteria import Criterion
from simstudy.settings import SEED, SWITCH, checked


def fit(
    data: pd.DataFrame | str | Path,
    *,
    columns: Columns | Mapping[str, str] | None = None,
    covariates: Covariates | Names | Mapping[str, Names | None] | None = None,
    missing: str = "refuse",
    baseline: str | Baseline = "mspline",
    knots: Knots | Mapping[str, Knots] = None,
    placement: str = "equidistant",
    penalty: Penalty | PenaltyFamily | str | Mapping[str, Any] = "elastic_net",
    method: str | Estimator | Mapping[str, Any] = "reg_idm_ict",
    intervals: str = "refit",
    phm: bool = False,
    window: float | None = None,
    seed: int = 1,
    clock: str = "study",
    layout: str = "wide",
    formula: str | Mapping[str, str | None] | None = None,
    exclude: Names | None = None,
    unpenalized: Names | Mapping[str, Names | None] | None = None,
    categorical: Names | None = None,
    reference: Mapping[str, Any] | None = None,
    codes: Mapping[str, Any] | None = None,
    missing_codes: Sequence[Any] | Mapping[str, Any] | None = None,
    file: Mapping[str, str | None] | None = None,
    criterion: str | Criterion | None = None,
    folds: int | None = None,
    frailty: bool | None = None,
    sensitivity: float | Sequence[float] | None = None,
    varying: Mapping[str, Any] | None = None,
    fdr: float | None = None,
    n_jobs: int = -1,
) -> Fit:
    """Select covariates for the illness-death model of a cohort, and refit without the penalty.

    The arguments are the settings of `simstudy fit`, and a group of settings is a mapping.
    `covariates`, `formula`, `unpenalized` and `knots` may map "0->1", "0->2", "1->2" and "all" to
    their values.

    Args:
        data: A table, or its file.
        columns: The outcome's columns, such as `{"ill": "dementia"}`.
        covariates: Names of columns. By default, every other column.
        missing: refuse, or drop the subjects who lack a value.
        baseline: mspline, weibull, gompertz or piecewise; or a `ParametricBaseline`.
        knots: Their number or their times. By default they follow the data.
        placement: Of a number of knots: equidistant or quantile.
        penalty: A name, a `PenaltyFamily`, a `Penalty`, or its settings:
            `{"name": "lasso", "lambdas": 10}`.
        method: A name or an estimator, such as a subclass of `RegIdmIct`; or with settings:
            `{"name": "relaxed_idm_ict", "ebic_gamma": 0}`.
        intervals: refit, split or conditional.
        phm: Add the paper's cause-specific analysis.
        window: The PHM counts deaths up to this long after the last visit.
        seed: For the folds, and the halves of a split.
        clock: study, or onset for death after illness on the time since onset.
        layout: wide for a row a subject, or visits for a row a visit.
        formula: In place of `covariates`, such as `"age + sex * region + bs(bmi, df=3)"`.
        exclude: Columns that are no covariates.
        unpenalized: Covariates that are always kept.
        categorical: Numeric codes to treat as factors.
        reference: Factors' reference levels, such as `{"region": "north"}`.
        codes: The values that mean each state, such as `{"ill": 2, "dead": "Dead"}`.
        missing_codes: Values that are missing, in all covariates or by column.
        file: The keywords of `read_table`, for when detection is not enough.
        criterion: What chooses the penalty: bic (the default), ebic, aic, cv, or a `Criterion`.
        folds: The number of folds of `criterion="cv"` (5).
        frailty: Add a gamma frailty that a subject's three transitions share.
        sensitivity: The known chance that a visit finds an existing illness; it needs
            `layout="visits"`. With several, the first is the fit's and all are compared.
        varying: Effects that change at given times: `{"on01": ["score"], "cuts": [7]}`.
        fdr: The false discovery rate at which `method="averaged_idm_ict"` selects (0.1).
        n_jobs: The threads for a large cohort; -1 for all cores. No result depends on it.

    Returns:
        The fit, with its tables and its `model` for predictions.

    Raises:
        InputError: For bad input. What can be fitted only in part gives a `DataWarning`, which
            is also kept in `Fit.warnings`.
    """
    penalty, cores = as_penalty(penalty), count_cores(n_jobs)
    unpenalized, on_one = by_transition(unpenalized, "unpenalized")
    sensitivity, other_sensitivities = sensitivities(sensitivity)
    estimator, name, label, ignored = choose_estimator(
        method,
        penalty,
        intervals=None if intervals == "refit" else intervals,
        criterion=criterion,
        folds=folds,
        fdr=fdr,
        unpenalized=on_one or None,
        frailty=frailty,
        sensitivity=sensitivity,
        varying=checked_varying(varying),
    )
    clock = "onset" if getattr(estimator, "clock", None) == "onset" else clock
    seed, timescale = checked(SEED, seed, "seed"), Timescale.of(baseline, knots, placement, clock)
    if not checked(SWITCH, phm, "phm") and window is not None:
        raise InputError("window applies only to the PHM: set phm=true as well.")
    intake = ImportSettings().changed(
        file=file, columns=columns, layout=layout, codes=codes, missing=missing,
        missing_codes=missing_codes, covariates=covariates, formula=formula, exclude=exclude,
        unpenalized=unpenalized, categorical=categorical, reference=reference,
    )  # fmt: skip
    with showing_progress(), threadpool_limits(1), threads(cores):
        family = timescale.custom or timescale.shared.name
        sample, notes = diagnostics.usable_sample(intake.read(data), family, timescale.clock)
        if phm:
            window, assumed = choose_window(sample.outcome, window)
            notes += [] if intake.reading.columns.origin else assumed  # dates are known to be years
        fitter, left_out = SampleFitter(sample, estimator, name, seed, label=label)._prepared()
        main, adequacy, found = fitter.illness_death(timescale)
        compared, more = sensitivity_analysis(fitter, timescale, main, other_sensitivities, found)
        analyses, notes = [main], ignored + notes + left_out + found + more
        if window is not None:
            beside, found = fitter.phm(main.estimate.baselines, window)
            analyses.append(beside)
            notes += [f"{beside.label}: {note}" for note in found if note not in notes]
    for note in notes:
        warnings.warn(note, DataWarning, stacklevel=2)
    path = None if isinstance(data, pd.DataFrame) else Path(data)
    return Fit(
        fitter.sample,
        penalty,
        tuple(analyses),
        window,
        tuple(notes),
        name,
        adequacy,
        intake,
        path,
        _fitter=fitter,
        _timescale=timescale,
        sensitivity=compared,
    )
