import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from simstudy.errors import InputError
from simstudy.model import problems
from simstudy.model.baselines import MSpline, Weibull
from simstudy.model.breslow import cox_illness_probability
from simstudy.model.prediction import Intensity, illness_probability, state_probabilities
from simstudy.model.refit import refit
from simstudy.model.uncertainty import prediction_intervals


def kolmogorov(intensities, z, start, horizon):
    """The forward equations, which share nothing with the quadrature."""
    risks = [np.exp(i.predictor(z))[0] for i in intensities]

    def slopes(t, y):
        pairs = zip(risks, intensities, strict=True)
        a01, a02, a12 = (r * float(i.baseline.intensity(i.theta, t)) for r, i in pairs)
        p00, p01, _, _, p11, *_ = y
        flows = [-(a01 + a02) * p00, a01 * p00 - a12 * p01, a02 * p00 + a12 * p01, a02 * p00]
        return [*flows, -a12 * p11, a01 * p00, p00, p01]

    y = solve_ivp(slopes, (start, horizon), [1, 0, 0, 0, 1, 0, 0, 0], rtol=1e-8, atol=1e-10).y
    names = ["p00", "p01", "p02", "p02_direct", "p11", "f01", "time_healthy", "time_ill"]
    return dict(zip(names, y[:, -1], strict=True))


@given(seed=st.integers(0, 10**6), spline=st.booleans(), start=st.sampled_from([0.0, 4.0]))
def test_predictions_solve_the_forward_equations(seed, spline, start):
    rng = np.random.default_rng(seed)
    baseline = MSpline() if spline else Weibull(10.0)
    thetas = rng.uniform(0, 0.8, (3, 5)) if spline else rng.uniform([-2, 1], [0, 4], (3, 2))
    intensities = [Intensity(baseline, theta, rng.normal(size=2)) for theta in thetas]
    z, horizon = rng.normal(size=(1, 2)), rng.uniform(5, 18, 1)
    found = state_probabilities(intensities, [z] * 3, start, horizon)
    expected = kolmogorov(intensities, z, start, horizon[0])
    for name, value in expected.items():
        assert found[name][0] == pytest.approx(value, abs=1e-3 if "time" in name else 1e-4), name
    if start == 0:
        f01 = illness_probability(*intensities[:2], z, z, horizon)
        assert f01[0] == pytest.approx(expected["f01"], abs=1e-4)


def test_splines_are_not_extrapolated():
    intensity, z = Intensity(MSpline(), np.ones(5), np.zeros(1)), np.zeros((1, 1))
    with pytest.raises(InputError, match="knots"):
        state_probabilities([intensity] * 3, [z] * 3, 0.0, 19.0)


def test_intervals_match_draws_from_the_estimates_distribution(cohort):
    z = cohort[1][:, :3]
    fit = refit(problems.illness_death(cohort[0], [z] * 3, Weibull()))
    arguments = ([z[:1]] * 3, 2.0, 12.0)
    draws = np.random.default_rng(0).multivariate_normal(fit.parameters, fit.covariance, 600)
    sampled = [state_probabilities(fit.at(draw), *arguments)["f01"][0] for draw in draws]
    found = prediction_intervals(fit, *arguments)
    limits = [found["f01_lower"][0], found["f01_upper"][0]]
    np.testing.assert_allclose(limits, np.quantile(sampled, [0.025, 0.975]), rtol=0.05)


def test_cox_without_covariates_is_close_to_aalen_johansen(cohort):
    outcome, none = cohort[0], cohort[1][:, :0]
    time, ill, died = problems.imputed_times(outcome, 3)
    healthy, expected = 1.0, 0.0
    for t in np.unique(time[time <= 12]):
        at_risk, now = np.sum(time >= t), time == t
        expected += healthy * np.sum(ill & now) / at_risk
        healthy *= 1 - np.sum((ill | died) & now) / at_risk
    problem = problems.cox(outcome, [none] * 2)
    found = cox_illness_probability(problem, refit(problem), none[:1], np.array([12.0]))
    assert found[0] == pytest.approx(expected, abs=1e-3)
