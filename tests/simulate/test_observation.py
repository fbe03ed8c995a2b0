"""Entry, dropout and diagnosis, against the chances that their definitions give."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

from simstudy.errors import InputError
from simstudy.simulate.design import draw_cohort, paper_design
from tests.support import outcome_of


def constant(illness, death, **scenario):
    rates = {"illness": illness, "death": death, "death_after_illness": death}
    transitions = {key: {"shape": 1, "rate": rate} for key, rate in rates.items()}
    plain = {"effect_size": 0, "jitter": 0, "visit_interval": 2, "dropout": 0}
    return draw_cohort(paper_design("B.1", n_train=20_000, scenario=transitions | plain | scenario))


def agrees(events, chance):
    return stats.binomtest(int(events.sum()), len(events), chance).pvalue > 1e-3


def test_a_missed_illness_is_found_after_a_geometric_number_of_visits():
    cohort = constant(0.2, 1e-9, sensitivity=0.6)
    early = cohort.true.left < 6
    seen, first_chance = cohort.observed.take(early), np.ceil(cohort.true.left[early] / 2) * 2
    for misses in range(3):
        assert agrees(seen.ill & (seen.right == first_chance + 2 * misses), 0.4**misses * 0.6)
    assert (seen.right - seen.left == 2)[seen.ill].all()
    assert (seen.left[~seen.ill] == 18).all()


def test_the_ill_drop_out_at_their_own_rate():
    cohort = constant(0.2, 1e-9, dropout=0.1, ill_dropout=0.45)
    visit = np.ceil(cohort.true.left / 2)
    for k in (1, 2, 3):
        assert agrees(cohort.observed.ill[visit == k], 0.9 ** (k - 1) * 0.55)
    assert agrees(cohort.observed.left[visit > 3] >= 6, 0.9**3)


def test_the_same_dropout_for_the_ill_changes_nothing():
    plain, same = (
        draw_cohort(paper_design("B.1", scenario=scenario)).to_frame()
        for scenario in ({}, {"ill_dropout": 0.05})
    )
    assert plain.equals(same)


def test_entry_is_uniform_among_those_still_healthy():
    cohort = constant(0.1, 0.2, entry=5)
    true, seen = cohort.true, cohort.observed
    assert len(true) == 20_000
    assert stats.kstest(true.entry, stats.truncexpon(5 * 0.3, scale=1 / 0.3).cdf).pvalue > 1e-3
    assert agrees(true.left > true.entry + 3, np.exp(-0.9))
    assert np.allclose((seen.left - seen.entry + 1) % 2, 1)
    assert np.array_equal(outcome_of(cohort.to_frame()).entry, true.entry)


def test_entrants_are_those_of_lower_risk_and_the_test_sample_is_everyone():
    acts = {"shape": 1, "rate": 0.2, "covariates": [1], "effects": [1]}
    scenario = {"entry": 10, "illness": acts, "death": acts}
    design = paper_design("B.1", n_train=10_000, scenario=scenario)
    z = np.linspace(-8, 8, 400)
    enters = stats.norm.pdf(z) * -np.expm1(-4 * np.exp(z)) / np.exp(z)
    expected = integrate.trapezoid(z * enters) / integrate.trapezoid(enters)
    assert draw_cohort(design).covariates[:, 0].mean() == pytest.approx(expected, abs=0.03)
    assert not draw_cohort(design, test=True).true.entry.any()


def test_an_entry_that_almost_nobody_reaches_is_refused():
    with pytest.raises(InputError, match="healthy and alive at their entry"):
        constant(100, 100, entry=10)


@settings(max_examples=40)
@given(
    st.fixed_dictionaries(
        {},
        optional={
            "frailty": st.floats(0, 100),
            "clock": st.just("onset"),
            "late_effect": st.floats(-5, 5),
            "ill_dropout": st.floats(0, 1),
            "sensitivity": st.floats(0.01, 1),
            "entry": st.floats(0, 17),
            "death": st.just({"family": "gompertz"}),
            "death_after_illness": st.just({"family": "piecewise"}),
        },
    )
)
def test_any_departures_together_give_a_possible_cohort(scenario):
    covariates = {"binary": [1], "skewed": [2]}
    design = paper_design("C.2", n_train=100, n_test=50, scenario=scenario, covariates=covariates)
    cohort = draw_cohort(design)
    seen, true = cohort.observed, cohort.true
    assert len(seen) == 100
    assert (true.ill & (true.left < seen.right))[seen.ill].all()
    assert "sensitivity" in scenario or (seen.left <= true.left).all()
    test = draw_cohort(design, test=True)
    sooner, later = design.true_probability(test), design.true_probability(test, 18)
    assert ((sooner >= 0) & (sooner <= later + 1e-7) & (later <= 1)).all()
