"""Each built-in measure, against a computation that shares nothing with it."""

import shutil
import subprocess
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit, logit
from scipy.stats import mannwhitneyu

from simstudy.measures.scores import Truth, auc, brier, calibration
from simstudy.methods.contract import MethodResult

TRUTH = Truth({}, 0, 10, probability=None, at_exit=None)


def score(measure, predicted, ill):
    """Those who are `ill` fall ill at time 1, well before the horizon."""
    true = SimpleNamespace(ill=np.array(ill, bool), left=np.ones(len(ill)))
    test = SimpleNamespace(covariates=np.zeros((len(ill), 1)), true=true)
    return measure(MethodResult({}, lambda z, t: np.array(predicted, float)), TRUTH, test)


def miscalibrated(seed=1, n=400):
    rng = np.random.default_rng(seed)
    x = rng.normal(-1, 1.5, n)
    return expit(x), rng.random(n) < expit(0.3 + 0.6 * x)


def test_the_event_is_true_illness_by_the_horizon():
    # Ill early, ill late, dead while healthy, and healthy to the end.
    true = SimpleNamespace(ill=np.array([1, 1, 0, 0], bool), left=np.array([2.0, 7, 3, 10]))
    test = SimpleNamespace(covariates=np.zeros((4, 1)), true=true)
    fit = MethodResult({}, lambda z, t: np.array([0.08, 0.06, 0.04, 0.02]) * t)
    assert brier(fit, TRUTH, test) == pytest.approx((0.6**2 + 0.3**2 + 0.2**2 + 0.1**2) / 4)
    assert brier(fit, TRUTH, test, 10) == pytest.approx((0.2**2 + 0.4**2 + 0.4**2 + 0.2**2) / 4)


@given(st.lists(st.tuples(st.sampled_from([0, 0.1, 0.5, 0.7, 1]), st.booleans()), min_size=1))
def test_the_auc_is_the_share_of_pairs_in_order(subjects):
    pairs = [(p > q) + (p == q) / 2 for p, y in subjects if y for q, z in subjects if not z]
    expected = sum(pairs) / len(pairs) if pairs else np.nan
    assert score(auc, *zip(*subjects, strict=True)) == pytest.approx(expected, nan_ok=True)


def test_the_auc_is_mann_and_whitney_s_statistic():
    p, y = miscalibrated()
    assert score(auc, p, y) == pytest.approx(mannwhitneyu(p[y], p[~y])[0] / y.sum() / (~y).sum())


@given(st.integers(1, 9), st.integers(1, 9), st.floats(1e-6, 0.4), st.floats(0.401, 0.999))
def test_two_risk_groups_give_a_slope_in_closed_form(low_ill, high_ill, low, high):
    ill = [k < count for count in (low_ill, high_ill) for k in range(10)]
    expected = (logit(high_ill / 10) - logit(low_ill / 10)) / (logit(high) - logit(low))
    assert score(calibration, [low] * 10 + [high] * 10, ill) == pytest.approx(expected, abs=1e-5)


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
def test_the_slope_is_that_of_r_s_glm():
    p, y = miscalibrated()
    code = "d <- read.table(file('stdin')); cat(coef(glm(V2 ~ qlogis(V1), binomial, d))[2])"
    rows = "".join(f"{one:.17g} {int(other)}\n" for one, other in zip(p, y, strict=True))
    printed = subprocess.run(["Rscript", "-e", code], input=rows, capture_output=True, text=True)
    assert score(calibration, p, y) == pytest.approx(float(printed.stdout), abs=1e-6)


@pytest.mark.parametrize(
    ("predicted", "ill"),
    [([0.2] * 4, [0, 1, 0, 1]), ([0.1, 0.2, 0.3], [0, 0, 0]), ([0.1, 0.2, 0.3], [0, 1, 1])],
    ids=["constant", "no case", "separated"],
)
def test_a_slope_that_does_not_exist_is_nan(predicted, ill):
    assert np.isnan(score(calibration, predicted, ill))


def test_predictions_of_0_and_1_leave_the_slope_finite():
    assert 0 < score(calibration, [0, 0.3, 0.4, 0.6, 1.005], [0, 1, 0, 1, 1]) < np.inf
