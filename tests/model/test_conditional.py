"""Intervals given the selection, against the selection itself on a quadratic likelihood."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from simstudy.cohort.outcome import Outcome
from simstudy.methods.estimator import Estimator
from simstudy.model import problems
from simstudy.model.conditional import selection_gaps, truncated_normal_interval
from simstudy.model.refit import refit
from simstudy.model.regression import Regression
from tests.support import LeastSquares

N = 200


@pytest.mark.parametrize("mean", [0.0, 1.5, -3.0, 7.0])
@pytest.mark.parametrize("gap", [(-2.75, 2.75), (-1.0, 3.0), (0.5, 1.5), (0.0, 0.0)])
def test_intervals_cover_among_the_estimates_outside_the_gap(mean, gap):
    z = norm.ppf((np.arange(60_000) + 0.5) / 60_000, mean)
    seen = z[(z < gap[0]) | (z > gap[1])]
    limits = [truncated_normal_interval(v, *gap)[:2] for v in seen[:: len(seen) // 250]]
    assert np.mean([low <= mean <= high for low, high in limits]) == pytest.approx(0.95, abs=0.01)


@given(z=st.floats(-40, 40), middle=st.floats(-2, 2), half=st.floats(0, 6))
def test_p_is_small_just_where_the_interval_excludes_zero(z, middle, half):
    lower, upper, p = truncated_normal_interval(z, middle - half, middle + half)
    assert lower < upper and 0 <= p <= 1
    assert (p < 0.05) == (lower > 0 or upper < 0)


def gaussian(z, y, groups=None):
    """A problem of one transition whose log-likelihood is that of least squares."""
    none, no = np.zeros(N), np.zeros(N, bool)
    shell = problems.cox(Outcome(none, none + 1, none + 1, no, none + 1, no), [z.T] * 2)
    block = Regression(LeastSquares(y), (z,), (np.ones(len(z)),), groups)
    return replace(shell, blocks=(block,), scales=(np.ones(len(z)),), centers=(none[: len(z)],))


def ends_and_selector(seed, estimator, grouped=False, correlation=0.3, tuned=False):
    """Each selected estimate with its gap, and whether it is selected when moved to a value."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(12, N)) + correlation * rng.normal(size=N)
    z -= z.mean(axis=1, keepdims=True)
    y = np.array([0.5, 0.3, 0.25, 0.2, -0.25, -0.2]) @ z[:6] + rng.normal(size=N)
    groups = (np.arange(12) // 3,) if grouped else None
    selection = estimator.choose(problem := gaussian(z, y, groups))
    estimate, kept = refit(problem, selection.selected), np.flatnonzero(selection.selected[0])
    (gaps,) = selection_gaps(
        problem, estimator.search(), selection, estimate, tuned=tuned, adaptive=False
    )
    covariance = np.linalg.inv(z[kept] @ z[kept].T)
    for k, j in enumerate(kept):
        b, line = estimate.coefficients[0][j], covariance[k] @ z[kept] / covariance[k, k]

        def is_selected(value, j=j, b=b, line=line):
            return estimator.choose(gaussian(z, y + (value - b) * line, groups)).selected[0][j]

        yield gaps[:, j], covariance[k, k] ** 0.5, b, is_selected


@pytest.mark.parametrize(
    ("settings", "grouped"),
    [
        ({"penalty": "lasso"}, False),
        ({"mixes": [0.5]}, False),
        ({"penalty": "lasso"}, True),
    ],
)
def test_at_one_lambda_the_gap_ends_where_the_selection_changes(settings, grouped):
    estimator, checked = Estimator(lambdas=35 if grouped else 25, **settings), 0
    for (low, high), se, _, is_selected in ends_and_selector(1, estimator, grouped, 0.0):
        if low == high:  # the rest of its term keeps it selected
            assert is_selected(0.0)
            continue
        assert [is_selected(v) for v in (low - se / 10, high + se / 10)] == [True, True]
        assert [is_selected(v) for v in (low + se / 10, high - se / 10)] == [False, False]
        checked += 1
    assert checked >= 2


def test_the_gap_allows_for_the_choice_of_lambda():
    """A weak estimate's gap ends where the whole search drops it. One lambda's often does not."""
    estimator, right = Estimator("lasso", grid=(2, 80), n_lambdas=14), {True: [], False: []}
    for seed, tuned in product(range(6, 14), right):
        for gap, se, b, is_selected in ends_and_selector(seed, estimator, tuned=tuned):
            end, step = gap[int(b > 0)], np.sign(b) * se / 20
            if abs(b) < 3 * se:
                right[tuned].append(is_selected(end + step) and not is_selected(end - step))
    assert np.mean(right[True]) > np.mean(right[False]) + 0.15
    assert np.mean(right[True]) > 0.7
