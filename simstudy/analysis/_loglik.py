"""A fitted model's log-likelihood for subjects that it may never have seen."""

import numpy as np

from simstudy.cohort.sample import Sample
from simstudy.model.record import Record

DENSITY = 2.0  # of quadrature nodes: twice a fit's, as it is evaluated once


@np.errstate(all="ignore")
def loglik_of(record: Record, sample: Sample) -> float:
    """At the record's parameters. `sample` must be encoded as the record's cohort was."""
    estimate = record.estimate
    pairs = zip(estimate.intensities, record.matrices(sample.values), strict=True)
    eta = np.array([intensity.predictor(z) for intensity, z in pairs])
    theta = estimate.parameters[: estimate.n_theta]
    likelihood = estimate.family.likelihood(
        estimate.baselines, DENSITY, estimate.clock, sample.outcome, sample.periods
    )
    while (finer := likelihood.refined(theta, eta)) is not likelihood:
        likelihood = finer
    return float(likelihood.evaluate(theta, eta).loglik)
