"""`fit`: from its arguments to checked settings, with which `fit_cohort` does the work."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from inspect import Parameter, signature
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd

from simstudy.cohort.import_settings import ImportSettings, by_transition
from simstudy.cohort.table import TableSettings
from simstudy.cohort_fit.method import ESTIMATOR_SETTINGS, Penalty, as_in_fit, choose_estimator
from simstudy.cohort_fit.result import Fit, fit_cohort
from simstudy.cohort_fit.stability import count_cores
from simstudy.cohort_fit.timescale import Knots, Timescale
from simstudy.errors import InputError
from simstudy.methods.built_in import RegIdmIct
from simstudy.methods.by_covariate import SENSITIVITY, checked_varying
from simstudy.methods.estimator import INTERVALS, VARIANCES, Estimator
from simstudy.model.baseline_spec import BaselineSpec
from simstudy.model.baselines import Baseline
from simstudy.model.penalties import PenaltyFamily
from simstudy.settings import (
    SEED,
    SWITCH,
    check_fields,
    checked,
    declared,
    numbers,
    one_of,
    plain,
    unknown_setting,
)

MOST_SENSITIVITIES, MOST_EDGES = 20, 101


@dataclass(frozen=True)
class FitSettings:
    """The settings of `fit` that say neither how to read the table nor how the estimator works."""

    baseline: str | Baseline = BaselineSpec().name
    """`mspline`, `weibull`, `gompertz`, `piecewise`, or [your own](extending.md#a-baseline)."""
    knots: Knots | Mapping[str, Knots] = None
    """Their number, from 2 to 30, or a list of up to 60 with both ends. By default they
    [follow the data](cohort-reference.md#the-default-knots). For one transition: `baseline.on01`,
    `.on02`, `.on12`."""
    placement: str = BaselineSpec().placement
    """`quantile` puts a number of knots at quantiles of the events."""
    clock: str = RegIdmIct.clock
    onset_age: Annotated[bool, SWITCH] | None = None
    """With `clock=onset`, death after illness also depends on
    [the age at onset](model.md#time-since-onset). By default it does if subjects enter at
    different times, as on the age scale."""
    method: str | Estimator | Mapping[str, Any] = "reg_idm_ict"
    """The paper's; `idm_ict`, with no penalty; [an addition](additions.md), such as
    `averaged_idm_ict` or `relaxed_idm_ict`; or [your own](extending.md)."""
    penalty: Penalty | PenaltyFamily | str | Mapping[str, Any] = Penalty.name
    intervals: Annotated[str, one_of(*INTERVALS)] = "conditional"
    """[`conditional`](intervals.md) allows for the selection, in predictions too. `refit` gives the
    paper's, which ignore it. `split` selects on a random half and estimates on the other."""
    variance: Annotated[str, one_of(*VARIANCES)] = "robust"
    """[`robust`](intervals.md#robust-standard-errors) holds in small cohorts and for an imperfect
    model. `model` is the inverse information."""
    restarts: Annotated[bool, SWITCH] = True
    """Refit from [several starts](model.md#several-maxima) if the data are weak."""
    phm: Annotated[bool, SWITCH] = False
    """`true` adds the paper's cause-specific analysis, with the same method."""
    window: float | None = None
    """The PHM counts an undiagnosed death that comes this soon after the last visit. By default 3,
    but it is required if the times cannot be years."""
    bands: Annotated[Sequence[float], numbers(0)] | None = None
    """The edges of the bands of [the incidence](cohort-reference.md#the-incidence), such as ages.
    By default they are round numbers."""
    seed: Annotated[int, SEED] = 1
    """For folds, the halves of a split, and bootstrap samples."""
    n_jobs: int = -1
    """The cores to use; -1 for all. No result depends on it."""

    def __post_init__(self) -> None:
        check_fields(self)
        if self.window is not None and not self.phm:
            raise InputError("window applies only to the PHM: set phm=true as well.")
        if (edges := self.bands) and not (1 < len(edges) <= MOST_EDGES and min(np.diff(edges)) > 0):
            raise InputError(f"bands must be 2 to {MOST_EDGES} increasing times, with both ends.")


_OF_READING = (
    *declared(TableSettings),
    *("file", "covariates", "formula", "exclude", "unpenalized", "categorical", "reference"),
)
# The keywords of `fit` with their defaults. None leaves a setting as the reader or method has it.
_KEYWORDS = dict.fromkeys([*_OF_READING, *(key for key in ESTIMATOR_SETTINGS if "." not in key)])
_KEYWORDS |= {key: setting.default for key, setting in declared(FitSettings).items()}


def fit(data: pd.DataFrame | str | Path, **settings: Any) -> Fit:
    """Select covariates for the illness-death model of a cohort, and refit without the penalty.

    Every [setting of `simstudy fit`](settings.md#a-cohorts-fit) is an argument, except `output`,
    `bootstrap` and `validate`, which have their own functions. A group of settings is a mapping.
    `covariates`, `formula`, `unpenalized` and `knots` may map "0->1", "0->2", "1->2" and "all" to
    their values.

    Args:
        data: A table, or its file.
        **settings: Any of those below.

    Keyword Args:
        layout (str): wide (the default) for a row a subject, or visits for a row a visit.
        columns (Columns | Mapping): The outcome's columns, such as `{"ill": "dementia"}`; and any
            `weight`, `cluster` or `imputation`.
        codes (Mapping): The values that mean each state, such as `{"ill": 2, "dead": "Dead"}`.
        missing (str): refuse (the default), or drop the subjects who lack a value.
        missing_codes (Sequence | Mapping): Values that are missing, in all covariates or by column.
        accept (Sequence): Columns that are just as you mean them, whatever doubt they raise.
        exact (bool): With a row a visit, whether events are at their exact times, as from tmerge.
        file (Mapping): The keywords of `read_table`, for when detection is not enough.
        covariates (Covariates | Sequence | Mapping): Names of columns. By default, every other one.
        formula (str | Mapping): In place of `covariates`, such as
            `"age + sex * region + bs(bmi, df=3)"`.
        exclude (Sequence): Columns that are no covariates.
        unpenalized (Sequence | Mapping): Covariates that are always kept.
        categorical (Sequence): Numeric codes to treat as factors.
        reference (Mapping): Factors' reference levels, such as `{"region": "north"}`.
        baseline (str | ParametricBaseline): mspline (the default), weibull, gompertz, piecewise,
            or your own.
        knots (int | Sequence | Mapping): Their number or their times. By default they follow the
            data.
        placement (str): Of a number of knots: equidistant (the default) or quantile.
        clock (str): study (the default), or onset for death after illness on the time since onset.
        onset_age (bool): With that clock, death after illness also depends on the age at onset. By
            default it does if subjects enter at different times.
        penalty (str | Penalty | PenaltyFamily | Mapping): A name, by default elastic_net; an
            object; or a name with settings: `{"name": "lasso", "lambdas": 10}`.
        criterion (str | Criterion): What chooses the penalty: bic (the default), ebic, aic, cv, or
            your own.
        folds (int): The number of folds of `criterion="cv"` (5).
        method (str | Estimator | Mapping): A name, by default reg_idm_ict; an estimator, such as a
            subclass of `RegIdmIct`; or a name with settings:
            `{"name": "relaxed_idm_ict", "ebic_gamma": 0}`.
        intervals (str): conditional (the default), which allows for the selection; refit; or split.
        variance (str): robust (the default), or model for the inverse information.
        restarts (bool): Where the data are weak, refit from several starts (True).
        fdr (float): The false discovery rate at which `method="averaged_idm_ict"` selects (0.1).
        phm (bool): Add the paper's cause-specific analysis.
        window (float): The PHM counts deaths up to this long after the last visit.
        frailty (bool): Add a gamma frailty that a subject's three transitions share.
        sensitivity (float | Sequence): The known chance that a visit finds an existing illness; it
            needs `layout="visits"`. With several, the first is the fit's and all are compared.
        varying (Mapping): Effects that change at given times: `{"on01": ["score"], "cuts": [7]}`.
        bands (Sequence): The edges of the bands of `Fit.incidence`. By default, round numbers.
        seed (int): For the folds, and the halves of a split (1).
        n_jobs (int): The threads for a large cohort; by default -1, for all cores. No result
            depends on it.

    Returns:
        The fit, with its tables and its `model` for predictions.

    Raises:
        InputError: For bad input. What can be fitted only in part gives a `DataWarning`, which
            is also kept in `Fit.warnings`.

    Examples:
        >>> import simstudy
        >>> cohort = simstudy.draw("B.1", n_train=500)
        >>> fit = simstudy.fit(cohort, covariates=["x1", "x2", "x4"], penalty="lasso")
        >>> fit.coefficients.query("selected and transition == '0->1'")["covariate"].tolist()
        ['x1', 'x2']
    """
    settings = plain(settings)
    if unknown := settings.keys() - _KEYWORDS.keys():
        raise unknown_setting(min(unknown), _KEYWORDS)
    asked = FitSettings(
        **{key: settings.pop(key) for key in declared(FitSettings) if key in settings}
    )
    reading = {key: settings.pop(key) for key in _OF_READING if key in settings}

    # What is kept on every transition is saved with the reading, and the rest is the estimator's.
    kept, kept_on_one = by_transition(reading.pop("unpenalized", None), "unpenalized")
    sensitivity, *other_sensitivities = _sensitivities(settings.get("sensitivity"))
    settings |= {
        "unpenalized": kept_on_one or None,
        "sensitivity": sensitivity,
        "varying": checked_varying(settings.get("varying")),
    }
    chosen = choose_estimator(asked.method, asked.penalty, settings)
    estimator = as_in_fit(chosen.estimator, asked.intervals, asked.variance, asked.restarts)
    clock = "onset" if getattr(chosen.estimator, "clock", None) == "onset" else asked.clock
    misses = max([estimator.sensitivity, *other_sensitivities]) < 1
    return fit_cohort(
        data,
        ImportSettings().changed(data, unpenalized=kept, misses=misses, **reading),
        Timescale.of(asked.baseline, asked.knots, asked.placement, clock),
        **chosen._replace(estimator=estimator)._asdict(),
        onset_age=asked.onset_age,
        seed=asked.seed,
        phm=asked.phm,
        window=asked.window,
        other_sensitivities=other_sensitivities,
        bands=asked.bands,
        cores=count_cores(asked.n_jobs),
    )


# `help` and a notebook's completion show the keywords that `**settings` stands for.
fit.__signature__ = signature(fit).replace(  # type: ignore[attr-defined]
    parameters=[
        signature(fit).parameters["data"],
        *(Parameter(key, Parameter.KEYWORD_ONLY, default=v) for key, v in _KEYWORDS.items()),
    ]
)


def _sensitivities(asked: Any) -> list[Any]:
    """The sensitivity of the main fit, then those that it is compared with."""
    if asked is None:
        return [None]
    listed = list(asked) if pd.api.types.is_list_like(asked) else [asked]
    values = list(dict.fromkeys(checked(SENSITIVITY, value, "sensitivity") for value in listed))
    if not 0 < len(values) <= MOST_SENSITIVITIES:
        raise InputError(f"sensitivity takes 1 to {MOST_SENSITIVITIES} values, not {len(values)}.")
    return values
