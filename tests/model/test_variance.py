"""Each subject's score and expected events, and the robust covariance that is built on them."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from simstudy.cohort.cohort import Cohort
from simstudy.cohort.outcome import Outcome
from simstudy.model import problems
from simstudy.model.baselines import MSpline, Piecewise, Weibull
from simstudy.model.likelihoods import base
from simstudy.model.refit import refit
from simstudy.model.variance import robust, subject_scores
from simstudy.model.variants import Family
from tests.model.test_families import visited

CONSTANT = Piecewise((0, 20))


def varied(family, clock, baseline, n=24):
    """A problem with changing covariates and late entry, and a point that is no maximum."""
    (outcome, visits), rng = visited(3, n), np.random.default_rng(3)
    periods = Cohort.of(outcome, []).cut([5.0, 9.0]).periods
    z = rng.normal(size=(len(periods), 2))
    cohort = replace(Cohort.of(outcome, [z] * 3, periods), visits=visits)
    problem = problems.build(cohort, baseline, clock=clock, family=family, density=3)
    theta = np.concatenate([own.constant(0.06) for own in problem.baselines])
    extra = [0.1] * (family.onset_center is not None) + [0.6] * family.frailty
    return problem, np.r_[theta * rng.uniform(0.8, 1.2, len(theta)), extra, rng.normal(0, 0.3, 6)]


FAMILIES = [
    (Family(), "study"),
    (Family(sensitivity=0.7), "study"),
    (Family(frailty=True), "study"),
    (Family(onset_center=6.0), "onset"),
    (Family(True, 0.7, onset_center=6.0), "onset"),
]


@pytest.mark.parametrize(("family", "clock"), FAMILIES)
def test_a_subjects_score_is_the_slope_of_their_own_likelihood(family, clock):
    problem, x = varied(family, clock, MSpline((0, 6, 14)))
    (block,), point = problem.blocks, problem.blocks[0].at(x)
    scores = problem.by_subject(point.by_row().scores)
    assert_allclose(scores.sum(axis=1), point.gradient, atol=1e-9)
    for i in range(0, len(problem.outcome), 3):
        rows, own = problem.subjects[0] == i, problem.cohort.take([i])
        likelihood = family.likelihood(problem.baselines, 3, clock, own)
        alone = replace(block, likelihood=likelihood, designs=[z[:, rows] for z in block.designs])
        steps = 1e-6 * np.eye(len(x))
        slopes = [(alone.at(x + step).loglik - alone.at(x - step).loglik) / 2e-6 for step in steps]
        assert_allclose(scores[:, i], slopes, atol=1e-4)


@pytest.mark.parametrize("baseline", [MSpline((0, 6, 14)), Weibull()])
@pytest.mark.parametrize("frailty", [False, True])
def test_derivatives_with_the_age_at_onset(assert_derivatives, baseline, frailty):
    problem, x = varied(Family(frailty, onset_center=6.0), "onset", baseline)
    assert_derivatives(problem.blocks[0], x)


def test_batches_give_the_same_rows(monkeypatch):
    whole, x = varied(Family(frailty=True), "study", CONSTANT, n=60)
    monkeypatch.setattr(base, "ROWS", 30)
    batched = varied(Family(frailty=True), "study", CONSTANT, n=60)[0]
    for one, other in zip(*(p.blocks[0].at(x).by_row() for p in (whole, batched)), strict=True):
        assert_allclose(one, other, atol=1e-6)


def test_an_undiagnosed_death_is_divided_by_its_two_densities():
    a, b, c, left, time = 0.1, 0.05, 0.4, 2.0, 7.0
    outcome = Outcome([0], [left], [left], [False], [time], [True])
    (block,) = problems.illness_death(outcome, [np.empty((1, 0))] * 3, CONSTANT).blocks
    via_illness = a * c * np.expm1((a + b - c) * (time - left)) / (a + b - c)
    share = via_illness / (via_illness + b)
    expected = block.at(20 * np.array([a, b, c])).refined().expected_events()
    assert_allclose(expected, [share, 1 - share, share], atol=1e-4)


def test_cox_scores_are_the_slopes_in_each_subjects_weight(cohort):
    outcome, z = cohort[0].take(np.arange(120)), cohort[1][:120, :2]
    outcome = replace(outcome, entry=outcome.left * (np.arange(120) % 3 == 0) / 2)
    estimate = refit(problem := problems.cox(outcome, [z] * 2))
    time, event, _ = problems.imputed_times(outcome, problems.WINDOW)
    at_risk = (outcome.entry < time[:, None]) & (time[:, None] <= time)
    risks = (at_risk * np.exp(z @ estimate.coefficients[0]))[event]

    def score(weights):
        return weights[event] @ (z[event] - (risks * weights) @ z / (risks @ weights)[:, None])

    slopes = [(score(1 + step) - score(1 - step)) / 2e-6 for step in 1e-6 * np.eye(120)]
    assert_allclose(subject_scores(estimate, problem)[:2].T, slopes, atol=1e-5)


def exponential(n, seed, frailty):
    """Exact times with constant intensities, and a frailty that the model will lack."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(n, 1))
    w = rng.gamma(1 / frailty, frailty, n) + 0.1 if frailty else 1
    onset, direct, after = rng.exponential(size=(3, n)) / (0.3 * np.exp(0.3 * z.T) * w)
    ill, leaves = onset < np.minimum(direct, 19), np.minimum(np.minimum(onset, direct), 19)
    death = np.where(ill, onset + after, direct)
    return Outcome(0 * onset, leaves, leaves, ill, np.minimum(death, 19), death < 19), [z] * 3


def test_the_robust_error_is_near_the_jackknifes_where_the_model_is_wrong():
    problem = problems.true_times(*exponential(250, 1, frailty=2), CONSTANT)
    estimate, everyone = refit(problem), np.arange(250)
    left_out = [refit(problem.take(np.delete(everyone, i))).coefficients for i in everyone]
    jackknife = np.std(left_out, axis=0) * np.sqrt(249)
    assert_allclose(robust(estimate, problem).standard_errors, jackknife, rtol=0.08)
    assert np.mean(estimate.standard_errors / jackknife) < 0.85


def test_it_is_the_models_in_a_large_cohort_where_that_is_right():
    outcome, covariates = exponential(20_000, 2, frailty=0)
    joint, apart = (
        robust(refit(problem := make(outcome, covariates, CONSTANT)), problem)
        for make in (problems.illness_death, problems.true_times)
    )
    assert_allclose(joint.covariance, apart.covariance, atol=1e-8)
    assert_allclose(apart.standard_errors, refit(problem).standard_errors, rtol=0.03)


def test_a_ratio_that_no_event_informs_keeps_its_huge_error():
    outcome, _ = exponential(300, 3, frailty=0)
    z = 1.0 * (~outcome.ill & (np.arange(300) < 40))[:, None]
    estimate = refit(problem := problems.cause_specific(outcome, [z] * 2, CONSTANT))
    assert robust(estimate, problem).standard_errors[0] > 100
