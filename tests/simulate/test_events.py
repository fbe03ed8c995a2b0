"""Event times and their true F01, against formulas written out here and adaptive quadrature."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

from simstudy.simulate.design import draw_cohort, paper_design

KEYS = {"0->1": "illness", "0->2": "death", "1->2": "death_after_illness"}
GOMPERTZ = {"family": "gompertz", "level": 0.01, "slope": 0.2}
PIECEWISE = {"family": "piecewise", "cuts": [4, 11], "rates": [0.02, 0, 0.3]}
FALLING = {"family": "gompertz", "level": 0.2, "slope": -0.3}
SCENARIOS = {
    "paper": {},
    "late": {"late_effect": -0.5},
    "onset": {"clock": "onset", "death_after_illness": {"shape": 0.6, "rate": 0.3}},
    "families": {"illness": GOMPERTZ, "death": PIECEWISE, "death_after_illness": FALLING},
    "singular": {"illness": {"shape": 0.3}, "death": FALLING, "late_effect": 2},
    "together": {
        "clock": "onset",
        "late_effect": 0.3,
        "illness": PIECEWISE,
        "death_after_illness": GOMPERTZ,
    },
}


def baseline(transition, t):
    """The intensity and its integral."""
    if transition.family == "gompertz":
        level, slope = transition.level, transition.slope
        return level * np.exp(slope * t), level / slope * (np.exp(slope * t) - 1)
    if transition.family == "piecewise":
        return 0.02 * (t < 4) + 0.3 * (t > 11), 0.02 * np.minimum(t, 4) + 0.3 * (t - 11) * (t > 11)
    shape, rate = transition.shape, transition.rate
    with np.errstate(divide="ignore"):
        return shape * rate**shape * np.power(t, shape - 1), (rate * t) ** shape


def cumulative(design, name, z, since, until, origin=0.0):
    eta, scenario = z @ design.effects[name], design.scenario
    first, middle, last = (
        baseline(getattr(scenario, KEYS[name]), t - origin)[1]
        for t in (since, np.clip(9.0, since, until), until)
    )
    return np.exp(eta) * (middle - first) + np.exp(scenario.late_effect * eta) * (last - middle)


def exponentials(residuals, happened, rng):
    """A censored unit exponential is one again after another is added."""
    return residuals + ~happened * rng.standard_exponential(len(residuals))


@pytest.mark.parametrize("name", SCENARIOS)
def test_times_have_unit_exponential_residuals(name):
    design = paper_design("B.2", n_train=20_000, scenario=SCENARIOS[name])
    cohort, rng = draw_cohort(design), np.random.default_rng(1)
    z, true = cohort.covariates, cohort.true
    origin = true.left if design.scenario.clock == "onset" else 0.0
    residuals = [
        (cumulative(design, "0->1", z, true.entry, true.left), true.ill),
        (cumulative(design, "0->2", z, true.entry, true.left), true.dead & ~true.ill),
        (
            cumulative(design, "1->2", z, true.left, true.time, origin)[true.ill],
            true.dead[true.ill],
        ),
    ]
    for residual, happened in residuals:
        assert stats.kstest(exponentials(residual, happened, rng), "expon").pvalue > 1e-3


@pytest.mark.parametrize("name", ["paper", "families", "singular", "together"])
@pytest.mark.parametrize("frailty", [0, 0.7])
def test_the_truth_matches_adaptive_quadrature(name, frailty):
    design = paper_design("B.2", n_test=4, scenario=SCENARIOS[name] | {"frailty": frailty})
    test, times = draw_cohort(design, test=True), np.array([0.7, 9, 12.3, 18])
    # Summed over the gamma density, where the package uses its Laplace transform.
    frailties = stats.gamma(1 / frailty, scale=frailty) if frailty else None

    def density(u, z):
        factor = design.scenario.late_effect if u > 9 else 1
        rate = baseline(design.scenario.illness, u)[0] * np.exp(factor * z @ design.effects["0->1"])
        total = sum(cumulative(design, h, z, 0.0, u) for h in ("0->1", "0->2"))
        if frailties is None:
            return rate * np.exp(-total)
        w = np.geomspace(1e-12, 60, 200)
        return rate * integrate.trapezoid(w * w * frailties.pdf(w) * np.exp(-w * total), np.log(w))

    expected = [
        integrate.quad(density, 0, t, (z,), points=[p for p in (4, 9, 11) if p < t] or None)[0]
        for z, t in zip(test.covariates, times, strict=True)
    ]
    assert design.true_probability(test, times) == pytest.approx(expected, abs=3e-7)


@pytest.mark.parametrize("name", ["paper", "together"])
def test_onsets_under_a_frailty_are_as_frequent_as_the_truth_says(name):
    scenario = SCENARIOS[name] | {"frailty": 1.5, "entry": 6}
    design = paper_design("B.1", n_test=20_000, scenario=scenario)
    test = draw_cohort(design, test=True)
    for horizon in (7, 18):
        truth = design.true_probability(test, horizon)
        excess = (test.true.ill & (test.true.left <= horizon)) - truth
        for weight in (1, truth - truth.mean()):
            assert abs(np.sum(weight * excess)) < 3.5 * np.sqrt(np.sum((weight * excess) ** 2))


def test_one_frailty_multiplies_all_three_intensities():
    # Clayton: with a shared gamma frailty of variance v, Kendall's tau is v / (v + 2).
    constant = {"shape": 1, "rate": 1}
    scenario = dict.fromkeys(["illness", "death", "death_after_illness"], constant)
    scenario |= {"end": 1e9, "visit_interval": 1e9, "effect_size": 0, "frailty": 1}
    true = draw_cohort(paper_design("B.1", n_train=20_000, scenario=scenario)).true
    tau = stats.kendalltau(true.left[true.ill], (true.time - true.left)[true.ill]).statistic
    assert tau == pytest.approx(1 / 3, abs=0.02)
    assert stats.kstest(true.left, lambda t: 1 - 1 / (1 + 2 * t)).pvalue > 1e-3


def test_a_family_without_parameters_of_its_own_follows_the_weibull():
    def total(family, *times):
        illness = paper_design("B.1", scenario={"illness": {"family": family}}).scenario.illness
        return illness.hazard(18).cumulative(np.array(times, dtype=float))

    assert total("gompertz", 0, 1 / 0.075) == pytest.approx([0, 1])
    assert total("piecewise", 6, 12, 18) == pytest.approx(total("weibull", 6, 12, 18))
    assert total("piecewise", 3) == pytest.approx(total("weibull", 6) / 2)


@settings(max_examples=25)
@given(
    shape=st.floats(0.2, 8),
    size=st.floats(-6, 6),
    frailty=st.sampled_from([0, 1e-9, 0.5, 20]),
    family=st.sampled_from(["weibull", "gompertz", "piecewise"]),
)
def test_two_equal_competing_risks_share_the_events(shape, size, frailty, family):
    same = {"shape": shape, "rate": 0.1, "covariates": [1], "effects": [size], "family": family}
    scenario = {"illness": same, "death": same, "frailty": frailty}
    design = paper_design("B.1", n_test=50, scenario=scenario)
    test, times = draw_cohort(design, test=True), np.linspace(0, 18, 50)
    total = 2 * design.scenario.illness.hazard(18).cumulative(times)
    total *= np.exp(size * test.covariates[:, 0])
    healthy = np.exp(-np.log1p(frailty * total) / frailty if frailty else -total)
    assert design.true_probability(test, times) == pytest.approx((1 - healthy) / 2, abs=1e-6)
