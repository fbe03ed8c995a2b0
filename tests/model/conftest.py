import numpy as np
import pytest

from simstudy.cohort.outcome import Outcome
from tests.support import outcome_of


@pytest.fixture
def cohort(small):
    """The outcome and covariates of `small`."""
    return outcome_of(small), small.filter(like="x").to_numpy()


@pytest.fixture(scope="session")
def mixed_outcome():
    """Every follow-up pattern, with exact onsets, empty intervals and delayed entry among them."""

    def draw(seed, n=40, delayed=True):
        rng = np.random.default_rng(seed)
        entry, left, right, time = np.sort(rng.uniform(0, 18, (4, n)), axis=0)
        entry = np.where(delayed & (rng.random(n) < 0.7), entry, 0)
        left = np.where(rng.random(n) < 0.15, entry, left)
        ill = rng.random(n) < 0.5
        exact = ill & (rng.random(n) < 0.3) & (left > 0)
        right = np.where(ill & ~exact, right, left)
        time = np.where((rng.random(n) < 0.15) & (right > 0), right, time)
        return Outcome(entry, left, right, ill, time, rng.random(n) < 0.5)

    return draw


@pytest.fixture(scope="session")
def assert_derivatives():
    """Checks a block's gradient and information at x by central differences."""

    def check(block, x):
        point, step = block.at(x), 1e-5
        moved = [(block.at(x + d), block.at(x - d)) for d in step * np.eye(len(x))]
        gradient = np.array([up.loglik - down.loglik for up, down in moved]) / (2 * step)
        hessian = np.array([up.gradient - down.gradient for up, down in moved]) / (2 * step)
        np.testing.assert_allclose(point.gradient, gradient, rtol=1e-5, atol=1e-5)
        np.testing.assert_allclose(point.information(), -hessian, rtol=1e-5, atol=1e-4)

    return check
