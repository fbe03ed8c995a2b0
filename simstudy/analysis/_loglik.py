"""A saved model's likelihood, for subjects that it may never have seen."""

import warnings
from collections.abc import Sequence

import numpy as np

from simstudy.analysis._variants import healthy_at_entry
from simstudy.arrays import Floats
from simstudy.cohort.periods import Periods
from simstudy.cohort.rows import DataWarning
from simstudy.cohort.sample import Sample
from simstudy.model.baselines import Baseline
from simstudy.model.families._changes import cut_periods
from simstudy.model.problems import Problem, illness_death
from simstudy.model.record import Record

DENSITY = 2.0  # of quadrature nodes: twice a fit's, as it is evaluated once


@np.errstate(all="ignore")
def loglik_of(record: Record, sample: Sample) -> float:
    """At the record's parameters. `sample` must be encoded as the record's cohort was."""
    estimate, (sample, tables, periods) = record.estimate, rows_of(record, sample)
    eta = np.array([own.predictor(z) for own, z in zip(estimate.intensities, tables, strict=True)])
    theta = estimate.parameters[: estimate.n_theta]
    likelihood = estimate.family.likelihood(
        estimate.baselines, DENSITY, estimate.clock, sample.outcome, periods, sample.visits
    )
    while (finer := likelihood.refined(theta, eta)) is not likelihood:
        likelihood = finer
    return float(likelihood.evaluate(theta, eta).loglik)


def problem_of(record: Record, sample: Sample, baselines: Sequence[Baseline]) -> Problem:
    """The record's final model on these baselines, to be fitted again to `sample`."""
    sample, tables, periods = rows_of(record, sample)
    return illness_death(
        sample.outcome, tables, baselines,
        clock=record.clock, periods=periods, family=record.estimate.family, visits=sample.visits,
    )  # fmt: skip


def rows_of(record: Record, sample: Sample) -> tuple[Sample, list[Floats], Periods | None]:
    """The subjects that the model describes, each transition's table, and its rows' periods."""
    family = record.estimate.family
    sample, notes = healthy_at_entry(sample) if family.frailty else (sample, [])
    for note in notes:
        warnings.warn(note, DataWarning, stacklevel=5)
    tables = record.matrices(sample.values)
    if not (changes := family.changes):
        return sample, tables, sample.periods
    periods, rows = cut_periods(sample.outcome, sample.periods, changes.cuts)
    return sample, [changes.table(h, z[rows], periods.start) for h, z in enumerate(tables)], periods
