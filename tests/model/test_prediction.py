import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.special import expit, logit

from simstudy.errors import InputError
from simstudy.model import problems
from simstudy.model.baselines import MSpline, Piecewise, Weibull
from simstudy.model.prediction import Intensity, illness_probability, state_probabilities
from simstudy.model.refit import cox_illness_probability, refit
from simstudy.model.uncertainty import intensity_band, prediction_intervals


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


UNEVEN, STEPS = MSpline((0, 0.1, 0.5, 3, 18)), Piecewise((0, 1, 4, 9, 12))


@pytest.mark.parametrize("start", [0.0, 2.0])
def test_each_transition_may_have_its_own_baseline(start):
    rng, baselines = np.random.default_rng(0), [UNEVEN, STEPS, MSpline((0, 18))]
    intensities = [Intensity(b, rng.uniform(0, 0.4, len(b.lower)), np.ones(1)) for b in baselines]
    z, horizon = np.full((1, 1), 0.2), np.array([15.0])
    found = state_probabilities(intensities, [z] * 3, start, horizon)
    found["alone"] = illness_probability(*intensities[:2], z, z, horizon, start)
    expected = kolmogorov(intensities, z, start, horizon[0])
    for name, value in {**expected, "alone": expected["f01"]}.items():
        assert found[name][0] == pytest.approx(value, abs=1e-4), name


@pytest.mark.parametrize("start", [0.0, 2.0])
@pytest.mark.parametrize(
    ("baseline", "theta"),
    [
        (Weibull(4.0), [-0.3, 0.3]),
        (Weibull(4.0), [0.5, 1.5]),
        (UNEVEN, [0.3, 0.0, 0.2, 0.1, 0.5, 1.0, 2.0]),
        (STEPS, [0.9, 0.2, 1.0, 0.1]),
    ],
)
def test_predictions_on_the_onset_clock_match_a_fine_grid(baseline, theta, start):
    none, z, horizon = np.zeros(0), [np.zeros((2, 0))] * 3, 11.0
    healthy = [Intensity(MSpline(), np.linspace(0.1, top, 5), none) for top in (0.9, 0.5)]
    dying = Intensity(baseline, np.array(theta), none, clock="onset")
    found = state_probabilities([*healthy, dying], z, start, horizon, [start / 4, np.nan])

    width = (horizon - start) / 20000
    u = start + width * np.arange(0.5, 20000)
    left = sum(i.baseline.cumulative(i.theta, [start, *u]) for i in healthy)
    falls_ill = np.exp(left[0] - left[1:]) * MSpline().intensity(healthy[0].theta, u) * width
    alive = np.exp(-baseline.cumulative(theta, u - start))  # by the time since onset
    np.testing.assert_allclose(found["p01"], falls_ill @ alive[::-1], atol=2e-5)
    lived = (np.cumsum(alive) - alive / 2) * width
    np.testing.assert_allclose(found["time_ill"], falls_ill @ lived[::-1], atol=2e-4)
    before, after = baseline.cumulative(theta, np.array([start, horizon]) - start / 4)
    np.testing.assert_allclose(found["p11"], [np.exp(before - after), np.nan])


def test_onset_comes_before_the_start_of_a_prediction():
    intensity, z = Intensity(STEPS, np.ones(4), np.zeros(1), clock="onset"), np.zeros((1, 1))
    with pytest.raises(InputError, match="onset <= start"):
        state_probabilities([intensity] * 3, [z] * 3, 1.0, 5.0, onset=2.0)


def test_intervals_on_the_onset_clock_have_a_closed_form_for_the_ill(cohort):
    """With a constant 1->2 intensity, p11 depends on the last theta alone."""
    none, baselines = [cohort[1][:, :0]] * 3, [MSpline(), Weibull(), Piecewise((0, 1))]
    fit = refit(problems.illness_death(cohort[0], none, baselines, clock="onset"))
    rate, error = fit.parameters[-1], np.sqrt(fit.covariance[-1, -1])
    found = prediction_intervals(fit, [np.zeros((2, 0))] * 3, 4.0, 7.0, [1.0, np.nan])
    p11 = np.exp(-3 * rate)
    upper = expit(logit(p11) + 1.959964 * 3 * error / (1 - p11))
    np.testing.assert_allclose(found["p11_upper"], [upper, np.nan], rtol=1e-5)
    band = np.ravel(intensity_band(fit, 2, [5.0]))
    np.testing.assert_allclose(band, rate * np.exp(np.array([0, -1, 1]) * 1.959964 * error / rate))
