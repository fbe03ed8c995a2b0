"""The true state probabilities and expected times."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import expm

from simstudy.simulate.design import draw_cohort, paper_design

KEYS = ("illness", "death", "death_after_illness")
STEPS = {"family": "piecewise", "cuts": [3, 7], "rates": [0.3, 0, 0.1]}


@pytest.mark.parametrize("effect_size", [1, 4])
def test_constant_intensities_agree_with_the_matrix_exponential(effect_size):
    scenario = {key: {"shape": 1} for key in KEYS} | {"effect_size": effect_size}
    design = paper_design("B.1", n_test=150, scenario=scenario)
    test, times = draw_cohort(design, test=True), np.linspace(0, 18, 150)
    states = design.true_states(test, times)
    rates = [0.075, 0.085, 0.07] * np.exp(test.covariates @ np.array(design.facts.effects).T)
    for i, (a, b, c) in enumerate(rates):
        # The last three columns of this exponential are the integral of the first three.
        generator = np.array([[-a - b, a, b], [0, -c, c], [0, 0, 0]])
        right = expm(times[i] * np.block([[generator, np.eye(3)], [np.zeros((3, 6))]]))[0, :5]
        assert [values[i] for values in states.values()] == pytest.approx(right, abs=3e-6)


@pytest.mark.parametrize(
    "scenario",
    [
        {},
        {"frailty": 2, "late_effect": -0.5, "clock": "onset"},
        {"late_effect": 0, "illness": STEPS, "death": {"family": "gompertz"}},
        {"clock": "onset", "death_after_illness": STEPS, "frailty": 0.3},
        {"clock": "onset", "illness": {"shape": 0.6}, "death_after_illness": {"shape": 0.7}},
    ],
)
def test_every_departure_agrees_with_the_histories_drawn(scenario):
    design, draws, time = paper_design("B.1", n_test=3, scenario=scenario), 100_000, 14.0
    test = draw_cohort(design, test=True)
    states = design.true_states(test, time)
    for i, row in enumerate(test.covariates):
        rng = np.random.default_rng(i)
        covariates = np.broadcast_to(row, (draws, len(row)))
        onset, death = design.built.intensities.draw(covariates, np.zeros(draws), lambda _: rng)  # noqa: B023
        healthy, alive = np.minimum(np.minimum(onset, death), time), np.minimum(death, time)
        ill = (onset < time) & (death > time)
        drawn = [healthy == time, ill, death < time, healthy, alive - healthy]
        for (name, values), each in zip(states.items(), drawn, strict=True):
            error = 4.5 * each.std() / np.sqrt(draws) + 1e-4
            assert values[i] == pytest.approx(each.mean(), abs=error), name


def test_a_frailty_on_the_onset_clock_agrees_with_adaptive_quadrature():
    design = paper_design("B.1", n_test=3, scenario={"frailty": 0.5, "clock": "onset"})
    test = draw_cohort(design, test=True)
    states = design.true_states(test, 16)
    for i, (a, b, c) in enumerate(np.exp(test.covariates @ np.array(design.facts.effects).T)):

        def p01(t, a=a, b=b, c=c):
            def density(u):
                total = (
                    a * (0.075 * u) ** 3.4 + b * (0.085 * u) ** 3.4 + c * (0.07 * (t - u)) ** 3.4
                )
                return a * 3.4 * 0.075 * (0.075 * u) ** 2.4 * (1 + total / 2) ** -3

            return quad(density, 0, t)[0]

        assert states["p01"][i] == pytest.approx(p01(16), abs=1e-6)
        assert states["time_ill"][i] == pytest.approx(quad(p01, 0, 16)[0], abs=1e-5)
