"""Standard errors that hold in small cohorts, for an imperfect model, and for any sampling."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from simstudy.arrays import Floats, Ints
from simstudy.model.freedom import Freedom
from simstudy.model.problems import Problem
from simstudy.model.refit import ROUGH, Estimate, maximize, points_of
from simstudy.model.solvers import starting

COLUMNS_AT_ONCE = 64


def with_variance(
    fitted: Estimate, problem: Problem, variance: str, fit: Callable[[Problem, Estimate], Estimate]
) -> Estimate:
    """With a covariance of that kind. Imputed copies are each `fit` from it, and then pooled."""
    if not problem.cohort.imputed:
        return robust(fitted, problem) if variance == "robust" else fitted
    start = replace(fitted, likelihoods=())
    fits = [with_variance(fit(copy, start), copy, variance, fit) for copy in problem.copies()]
    parameters, count = np.array([each.parameters for each in fits]), len(fits)
    between = (1 + 1 / count) * np.atleast_2d(np.cov(parameters.T))
    pooled = replace(
        fitted,
        parameters=parameters.mean(axis=0),
        covariance=np.mean([each.covariance for each in fits], axis=0) + between,
        identified=np.all([each.identified for each in fits], axis=0),
        converged=fitted.converged and all(each.converged for each in fits),
        freedom=Freedom(fits[0].freedom.complete, count, between),
    )
    return replace(pooled, loglik=sum(point.loglik for point in points_of(pooled, problem)))


def robust(estimate: Estimate, problem: Problem) -> Estimate:
    """With a covariance that holds even if the model is imperfect: a sandwich, mended twice.

    A fit draws each unit's score toward 0, the more the greater its leverage h. So a squared score
    counts 1 + h times, up to 3, much as if the unit had been left out. For a cluster with a large
    share of the subjects, that factor is raised toward 1 / (1 - share). And scores can all but
    vanish in a direction that few events inform, as under separation. So where the subjects'
    squares are a share s < 1 of the information, (1 - s)^2 of the model's covariance is added.
    """
    sampling = problem.cohort.sampling
    if not np.isfinite(estimate.covariance).all():
        return estimate
    errors = np.sqrt(np.diag(estimate.covariance))
    scale = np.where(errors > 0, errors, 1.0)
    values, vectors = np.linalg.eigh(estimate.covariance / np.outer(scale, scale))
    root = errors[:, None] * vectors * np.sqrt(values.clip(0))  # V = root root'
    scores = root.T @ subject_scores(estimate, problem)
    if not np.isfinite(scores).all():  # as in a fit that failed
        return estimate
    # A subject's information is about the outer product of their scores, over their weight.
    weight, units, totals = sampling.weight, sampling.units, sampling.by_unit(scores)
    along = _products(scores, totals if sampling.clusters is None else totals[:, units])
    leverage = np.bincount(units, along**2 / weight) / (_products(totals, totals) + 1e-300)
    gain = (np.sqrt(1 + leverage.clip(max=2)) - 1) / leverage.clip(1e-12)
    raised = (1 + gain[units] * along / weight) / np.sqrt(1 - sampling.shares**2)[units]
    totals = sampling.by_unit(scores * raised)
    scores *= np.sqrt((1 + (_products(scores, scores) / weight).clip(max=2)) / weight)
    shares, directions = np.linalg.eigh(scores @ scores.T)
    lacking = directions * np.maximum(1 - shares, 0)
    covariance = root @ (totals @ totals.T + lacking @ lacking.T) @ root.T
    covariance = (covariance + covariance.T) / 2
    return replace(estimate, covariance=covariance, freedom=Freedom(sampling.freedom))


def _products(a: Floats, b: Floats) -> Floats:
    return np.einsum("ji,ji->i", a, b)


@np.errstate(all="ignore")
def with_costs(problem: Problem) -> Problem:
    """With each covariate's design effect, that of its score at the fit without covariates.

    By chance, a covariate without an effect gains that many times the usual log-likelihood.
    """
    sampling, costs = problem.cohort.stack_sampling, []
    if sampling.is_simple:
        return problem
    for b, block in enumerate(problem.blocks):
        null = maximize(starting(block.within(np.zeros(len(block.lower), bool))), ROUGH).point
        for z, residuals in zip(block.designs, null.evaluation.d_eta, strict=True):
            parts = np.array_split(z, len(z) // COLUMNS_AT_ONCE + 1)
            scores = (problem.by_subject(part * residuals, b) for part in parts)
            costs.append(np.concatenate(list(map(sampling.design_effects, scores))))
    return problem.costed(costs)


@np.errstate(all="ignore")
def subject_scores(estimate: Estimate, problem: Problem) -> Floats:
    """Each subject's part of the gradient in `estimate.parameters`: (parameters, subjects)."""
    order, scale = problem.layout(estimate.selected)
    points = enumerate(points_of(estimate, problem))
    scores = [problem.by_subject(point.by_row().scores, b) for b, point in points]
    return np.vstack(scores)[order] * scale[:, None]


def small_sample_errors(estimate: Estimate, events: Ints) -> tuple[Floats, ...]:
    """Standard errors times sqrt(d / (d - k)), for a transition of d events and k coefficients.

    The information understates the variance where there are few events a coefficient.
    """
    parts = zip(estimate.standard_errors, estimate.selected, np.maximum(events, 1), strict=True)
    return tuple(se * np.sqrt(d / max(d - mask.sum(), 1)) for se, mask, d in parts)
