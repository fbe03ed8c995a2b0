"""Released parts of a cohort's analysis that the package no longer needs."""

from typing import Any, Literal

import pandas as pd

from simstudy.analysis.coefficients import Analysis, analyse_with
from simstudy.analysis.horizons import Times, schedule
from simstudy.analysis.timescale import Knots, Timescale
from simstudy.arrays import Floats
from simstudy.cohort.outcome import Outcome
from simstudy.cohort.values import Column
from simstudy.estimators.penalty import Penalty
from simstudy.model.baselines import Baseline
from simstudy.model.baselines.spec import BaselineSpec
from simstudy.model.problems import Problem
from simstudy.model.record import Record


class WeibullRecord(BaselineSpec):
    """A Weibull's `BaselineSpec`."""

    name: Literal["weibull"] = "weibull"


class SplineRecord(BaselineSpec):
    """An M-spline's `BaselineSpec`."""

    name: Literal["mspline"] = "mspline"


def baseline_record(baseline: Baseline) -> BaselineSpec:
    """`BaselineSpec.of`."""
    return BaselineSpec.of(baseline)


def choose_baseline(outcome: Outcome, name: str, knots: Knots, placement: str) -> Baseline:
    """One baseline for all transitions, with three knots unless others are given."""
    return Timescale.of(name, knots, placement, "study").as_given(outcome)[0]


def analyse(
    label: str,
    asked: list[list[str]],
    terms: list[list[str]],
    problem: Problem,
    penalty: Penalty,
    relax: bool,
    intervals: str,
    seed: int,
) -> Analysis:
    """`analyse_with` the paper's method or the relaxed one."""
    estimator = penalty.estimator("relaxed_idm_ict" if relax else "reg_idm_ict", intervals)
    return analyse_with(estimator, label, asked, terms, problem, seed)


def prediction_times(
    record: Record, people: pd.DataFrame, start: Times | None, horizon: Times
) -> tuple[Floats, Floats, list[str]]:
    """A start a subject, a row of horizons a subject, and notes."""
    given: dict[str, Any] = {"start": start, "horizon": horizon, "onset": None}
    named = {key: name for key, name in given.items() if isinstance(name, str)}
    columns = {key: Column.of(people[name]).as_numbers() for key, name in named.items()}
    times, notes = schedule(record, people.index, given, columns)
    return times.start, times.horizons, notes
