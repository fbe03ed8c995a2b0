"""Each Monte Carlo standard error against the spread that it claims to estimate."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from simstudy.measures.montecarlo import (
    clustered_mean,
    clustered_median,
    margin,
    ratio_and_mcse,
)


def clustered_sample(rng):
    replicate = np.repeat(np.arange(150), rng.integers(0, 9, 150))
    return rng.normal(size=150)[replicate] + 0.5 * rng.normal(size=len(replicate)), replicate


def paired_sample(rng):
    bottom = rng.lognormal(0, 0.5, 150)
    return bottom * rng.lognormal(0.5, 0.2, 150), bottom


@pytest.mark.parametrize(
    ("measure", "draw"),
    [
        (clustered_mean, clustered_sample),
        (clustered_median, clustered_sample),
        (ratio_and_mcse, paired_sample),
    ],
)
def test_mcse_matches_the_spread_over_repeated_studies(measure, draw):
    rng = np.random.default_rng(1)
    values, errors = np.transpose([measure(*draw(rng)) for _ in range(1500)])
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(values.std(ddof=1), rel=0.07)


@given(st.lists(st.integers(-100, 100), min_size=2, max_size=30), st.integers(1, 5))
def test_copies_inside_a_replicate_add_no_precision(values, copies):
    values = np.array(values, float)
    expected = pytest.approx((values.mean(), stats.sem(values)), abs=1e-9)
    assert ratio_and_mcse(values, np.ones(len(values))) == expected
    assert clustered_mean(values.repeat(copies), np.arange(len(values)).repeat(copies)) == expected


def test_one_replicate_has_a_value_but_no_error():
    for measure in (clustered_mean, clustered_median):
        value, error = measure(np.array([1.0, 3.0]), np.array([4, 4]))
        assert value == 2 and np.isnan(error)
        assert np.isnan(measure(np.array([]), np.array([], int))).all()


def test_margin_is_students():
    half = margin(pd.Series([1.0, 2.0, 1.0]), pd.Series([3, 31, 1]))
    assert list(half) == pytest.approx([4.303, 2 * 2.042, np.nan], abs=1e-3, nan_ok=True)
