"""The search of a plan, on curves whose answer is known exactly."""

from contextlib import suppress

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import ndtr

from simstudy.study.search import Axis, RootSearch

SUBJECTS, YEARS = Axis(20, 100_000, whole=True), Axis(0.2, 20)
ROOT_OF_N = Axis(20, 100_000, whole=True, exponent=0.5)
DRAWS = {
    "binary": lambda rng, mean, count: 1.0 * (rng.random(count) < mean),
    "share": lambda rng, mean, count: rng.binomial(8, mean, count) / 8,
    "positive": lambda rng, mean, count: mean * rng.gamma(100, 1 / 100, count),
    "real": lambda rng, mean, count: rng.normal(mean, 0.01, count),
}


def power(z):
    return ndtr(z - 1.96) + ndtr(-z - 1.96)


def searched(axis, kind, aim, curve, start, seed=0, precision=0.05, draw=None):
    rng, search = np.random.default_rng(seed), RootSearch(axis, kind, aim, precision, 2200)
    steps, scores = search.steps(axis.position(start)), None
    with suppress(StopIteration):
        while True:
            wanted = steps.send(scores)
            assert all(axis.low <= value <= axis.high for value, _ in wanted)
            scores = [(draw or DRAWS[kind])(rng, curve(value), count) for value, count in wanted]
    assert search.fits <= 2200
    return search


def test_the_interval_for_a_sample_size_covers_and_is_about_five_percent():
    def curve(n):
        return power(0.06 * np.sqrt(n))

    truth = brentq(lambda n: curve(n) - 0.8, 20, 1e5)
    found = [searched(ROOT_OF_N, "binary", 0.8, curve, 1000, seed).solution for seed in range(100)]
    assert 89 <= sum(one.lower <= truth <= one.upper for one in found) <= 99
    assert 0.04 < np.median([(one.upper - one.lower) / 2 / truth for one in found]) < 0.055


def test_other_settings_and_measures_are_covered():
    ratios, shares = Axis(0.07, 0.97, "ratio", exponent=1), Axis(0, 0.5, "linear")
    cases = [
        (ratios, "binary", 0.8, lambda ratio: power(np.log(ratio) / 0.15), 0.8),
        (YEARS, "binary", 0.8, lambda years: power(3.6 / np.sqrt(1 + 0.05 * years**2)), 1),
        (shares, "binary", 0.8, lambda lost: power(3.5 * np.exp(-2 * lost)), 0),
        (SUBJECTS, "positive", 0.3, lambda n: 12 / np.sqrt(n), 30_000),
        (SUBJECTS, "share", 0.9, lambda n: ndtr(0.1 * np.sqrt(n) - 2.7), 50),
        (SUBJECTS, "real", 0.75, lambda n: 0.78 - 20 / (n + 100), 2000),
    ]
    covered = 0
    for axis, kind, aim, curve, start in cases:
        truth = brentq(lambda x, curve=curve, aim=aim: curve(x) - aim, axis.low, axis.high)
        found = [searched(axis, kind, aim, curve, start, seed, 0.1).solution for seed in range(12)]
        covered += sum(one.lower <= truth <= one.upper for one in found)
        assert np.median([one.value for one in found]) == pytest.approx(truth, rel=0.06)
    assert covered >= 63  # of 72; a coverage of 95% gives fewer once in 300 times


def test_a_measure_without_noise_is_solved_in_few_fits():
    def exactly(rng, mean, count):
        return np.full(count, mean)

    search = searched(SUBJECTS, "real", 0.75, lambda n: 0.78 - 20 / (n + 100), 2000, draw=exactly)
    assert search.solution.value == pytest.approx(20 / 0.03 - 100, rel=0.01)
    assert search.fits < 400


@pytest.mark.parametrize(
    ("curve", "status"),
    [
        (lambda years: 0.5 / (1 + years), "below"),
        (lambda years: 1 - 0.1 * years / 20, "above"),
        (lambda years: 0.4, "flat"),
        (lambda years: 0.0, "flat"),
    ],
)
def test_an_aim_that_cannot_be_reached_is_said_to_be_so_early(curve, status):
    search = searched(YEARS, "share", 0.8, curve, 2)
    assert (search.solution.status, np.isnan(search.solution.value)) == (status, True)
    assert search.fits <= 400


def test_a_measure_that_no_fit_has():
    search = searched(YEARS, "real", 1, float, 2, draw=lambda rng, mean, n: np.full(n, np.nan))
    assert search.solution.status == "no values"
