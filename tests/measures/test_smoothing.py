"""The smoother on functions that are known, with simulated noise."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtr

from simstudy.measures.smoothing import PLAIN, POSITIVE, SHARE, fit_smooth, spread
from simstudy.simulate.region import even_places

X = even_places(1024, 4)


def fitted(values, link, places=X, levels=(0, 0, 0, 0), replicates=None, weights=None):
    replicates = np.arange(1, len(values) + 1) if replicates is None else replicates
    weights = np.ones(len(values)) if weights is None else weights
    return fit_smooth(places, levels, values, weights, replicates, link)


def at(smooth, places):
    return smooth.limits(dict(enumerate(places.T)), 0.95)


def sawtooth(x):
    return -0.4 * x[:, 0] * np.exp(x[:, 1] - 1) + 0.05 * (3 * x[:, 0] % 1)


CASES = {
    "a bias with jumps": (sawtooth, PLAIN, 0.025),
    "a power": (lambda x: ndtr(5 * x[:, 0] * np.exp(x[:, 1] - 0.5) - 1.96), SHARE, 0.05),
    "a flat coverage": (lambda x: 0.95 + 0 * x[:, 0], SHARE, 0.02),
    "a square error": (lambda x: 0.02 + (0.4 * x[:, 0] * x[:, 1]) ** 2, POSITIVE, 0.01),
}


@pytest.mark.parametrize(("mean", "link", "most"), CASES.values(), ids=CASES)
def test_the_limits_cover_a_known_function(mean, link, most):
    errors, covered = [], []
    for rng in map(np.random.default_rng, range(6)):
        values = {
            PLAIN: mean(X) + 0.15 * np.exp(0.5 - X[:, 3]) * rng.normal(size=len(X)),
            SHARE: 1.0 * (rng.random(len(X)) < mean(X)),
            POSITIVE: mean(X) * rng.chisquare(1, len(X)),
        }[link]
        new = rng.random((500, 4))
        estimate, lower, upper = at(fitted(values, link), new)
        errors.append(estimate - mean(new))
        covered.append((lower <= mean(new)) & (mean(new) <= upper))
    assert np.sqrt(np.mean(np.square(errors))) < most
    assert np.mean(covered) > 0.9


@given(st.integers(0, 1000), st.sampled_from([0, 0.002, 0.5, 1]), st.booleans())
def test_a_share_and_its_limits_stay_in_order_within_0_and_1(seed, rate, separated):
    rng = np.random.default_rng(seed)
    places = rng.random((64, 1))
    values = 1.0 * ((places[:, 0] if separated else rng.random(64)) < rate)
    estimate, lower, upper = at(fitted(values, SHARE, places, (0,)), np.linspace([0], [1], 9))
    assert ((lower >= 0) & (lower < estimate) & (estimate < upper) & (upper <= 1)).all()


def test_the_unit_of_a_measure_changes_nothing():
    values = sawtooth(X) + np.random.default_rng(0).normal(0, 0.1, len(X))
    plain, scaled = (at(fitted(v, PLAIN), X[:9]) for v in (values, 1e6 * values + 5e6))
    np.testing.assert_allclose(np.array(scaled) / 1e6 - 5, plain, atol=1e-6)
    assert at(fitted(0 * values + 3, PLAIN), X[:2]) == [pytest.approx([3, 3])] * 3


def test_misfit_that_shows_at_held_out_points_widens_the_limits():
    def ridge(x):
        return 1.0 * (x.sum(axis=1) > 2)  # a jump along a diagonal, which no few terms describe

    rng, places = np.random.default_rng(0), np.tile(X, (4, 1))
    replicates = np.add.outer(100_000 * np.arange(4), np.arange(1, 1025)).ravel()
    values = ridge(places) + rng.normal(0, 0.1, len(places))
    smooth, new = fitted(values, PLAIN, places, replicates=replicates), rng.random((500, 4))
    _, lower, upper = at(smooth, new)
    assert np.mean((lower <= ridge(new)) & (ridge(new) <= upper)) > 0.9
    assert smooth.is_widened


def test_a_grid_allows_for_its_shared_random_numbers():
    """A replicate has one error in all 36 conditions, so naive errors are 6 times too small."""
    grid, count, ratios = spread((3, 3, 4), 64), 40, []
    for rng in map(np.random.default_rng, range(5)):
        shared = rng.normal(size=(count, 1)) + 0.1 * rng.normal(size=(count, len(grid)))
        replicates = np.repeat(np.arange(1, count + 1), len(grid))
        values = (grid[:, 0] + shared).ravel()
        smooth = fitted(values, PLAIN, np.tile(grid, (count, 1)), (3, 3, 4), replicates)
        se = np.sqrt(smooth.variances(smooth.means({})[1]))
        ratios.append(se / (shared.mean(axis=1).std(ddof=1) / np.sqrt(count)))
    np.testing.assert_allclose(ratios, 1, atol=0.05)


def test_weights_pool_a_share_over_its_parts():
    weights = np.tile([1, 9], 512)
    (mean,) = fitted(
        np.tile([0.2, 0.7], 512), SHARE, X[np.arange(1024) // 2], weights=weights
    ).means({})[0]
    assert mean == pytest.approx(0.65, abs=0.005)


def test_noise_that_crossed_conditions_share_does_not_pass_for_signal():
    """Three copies of a point, with nearly one error, tell hardly more than one does."""
    rng, points, new = np.random.default_rng(0), X[:256, :2], X[256:512, :2]
    places = np.column_stack([points.repeat(3, 0), np.tile([1 / 6, 1 / 2, 5 / 6], 256)])
    noise = rng.normal(0, 0.25, 256).repeat(3) + rng.normal(0, 0.05, 768)
    smooth = fitted(noise - 0.4 * places[:, 0], PLAIN, places, (0, 0, 3), np.arange(768) // 3 + 1)
    assert np.sqrt(np.mean((at(smooth, new)[0] + 0.4 * new[:, 0]) ** 2)) < 0.04
