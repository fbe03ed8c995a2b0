"""Standard errors that hold in small cohorts, and if the model is imperfect."""

from dataclasses import replace

import numpy as np

from simstudy.arrays import Floats, Ints
from simstudy.model.problems import Problem
from simstudy.model.refit import Estimate, points_of


def robust(estimate: Estimate, problem: Problem) -> Estimate:
    """With a covariance that holds even if the model is imperfect: a sandwich, mended twice.

    A fit draws each subject's score toward 0, the more the greater their influence. So a squared
    score counts 1 + score' V score times, up to 3, much as if they had been left out. And scores
    can all but vanish in a direction that few events inform, as under separation. So where the
    sandwich is a share s < 1 of the model's covariance V, it is raised to s + (1 - s)^2.
    """
    if not np.isfinite(estimate.covariance).all():
        return estimate
    errors = np.sqrt(np.diag(estimate.covariance))
    units = np.where(errors > 0, errors, 1.0)
    values, vectors = np.linalg.eigh(estimate.covariance / np.outer(units, units))
    root = errors[:, None] * vectors * np.sqrt(values.clip(0))  # V = root root'
    scores = root.T @ subject_scores(estimate, problem)
    scores *= np.sqrt(1 + np.einsum("ji,ji->i", scores, scores).clip(max=2))
    if not np.isfinite(scores).all():  # as in a fit that failed
        return estimate
    shares, directions = np.linalg.eigh(scores @ scores.T)
    root = root @ directions * np.sqrt(shares + np.maximum(1 - shares, 0) ** 2)
    return replace(estimate, covariance=root @ root.T)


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
