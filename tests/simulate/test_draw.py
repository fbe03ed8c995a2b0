from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import simstudy.report
from simstudy.simulate.design import PAPER_LABELS, draw_cohort, paper_design
from simstudy.simulate.generator import EVENT_COUNTS
from tests.support import outcome_of

PUBLISHED = Path(simstudy.report.__file__).parent / "published" / "events.csv"
KEYS = {"0->1": "illness", "0->2": "death", "1->2": "death_after_illness"}


@pytest.mark.parametrize("label", PAPER_LABELS)
def test_mean_event_counts_match_table_s2(label):
    design, ours, theirs = paper_design(label), 200, 500
    counts = pd.DataFrame(draw_cohort(design, r + 1).event_counts for r in range(ours))
    published = pd.read_csv(PUBLISHED, index_col="scenario").loc[label, list(EVENT_COUNTS)]
    error = counts.std() * np.sqrt(1 / ours + 1 / theirs)
    # 3.24 standard errors is 5% over 42 cells, and the paper rounds to whole subjects.
    assert ((counts.mean() - published).abs() <= 3.24 * error + 0.5).all()


def test_covariates_have_the_stated_correlation():
    design = paper_design("B.2", n_train=20_000)
    expected = design.covariates.correlation_matrix
    assert (expected[0, 1], expected[0, 2], expected[9, 10]) == (0.5, 0.25, 0)
    assert np.abs(np.cov(draw_cohort(design).covariates.T) - expected).max() < 0.045


def test_residuals_of_the_true_times_are_unit_exponential():
    design = paper_design("B.2", n_train=10_000, scenario={"end": 2000, "visit_interval": 1000})
    cohort = draw_cohort(design)
    true = cohort.true

    def cumulative(name, time):
        weibull = getattr(design.scenario, KEYS[name])
        risk = np.exp(cohort.covariates @ design.effects[name])
        return (weibull.rate * time) ** weibull.shape * risk

    first_event = cumulative("0->1", true.left) + cumulative("0->2", true.left)
    after_illness = (cumulative("1->2", true.time) - cumulative("1->2", true.left))[true.ill]
    assert true.dead.all()
    assert stats.kstest(first_event, "expon").pvalue > 0.001
    assert stats.kstest(after_illness, "expon").pvalue > 0.001


def test_scenario_c_has_four_visits():
    observed = draw_cohort(paper_design("C.1")).observed
    visits = np.concatenate([observed.left, observed.right])
    assert set(visits // 4.5) == {0, 1, 2, 3}
    assert (visits % 4.5 < 0.5).all()


@given(
    interval=st.floats(0.2, 18),
    jitter=st.floats(0, 5),
    dropout=st.floats(0, 0.9),
    size=st.floats(-3, 3),
    seed=st.integers(0, 2**63 - 1),
)
def test_visits_bracket_the_true_onset(interval, jitter, dropout, size, seed):
    scenario = {"visit_interval": interval, "jitter": jitter, "dropout": dropout}
    design = paper_design("C.2", n_train=200, seed=seed, scenario=scenario | {"effect_size": size})
    cohort = draw_cohort(design)
    seen, true = cohort.observed, cohort.true
    assert (seen.left <= true.left).all()
    assert (true.ill & (true.left < seen.right))[seen.ill].all()
    assert np.array_equal(seen.time, true.time)
    assert np.array_equal(seen.dead, true.time < 18)
    assert cohort.undiagnosed <= np.sum(true.ill & true.dead & ~seen.ill)


def test_data_depend_on_seed_scenario_and_replicate():
    def first(label="B.1", replicate=1, test=False, **changes):
        design = paper_design(label, **{"n_train": 20, "n_test": 20} | changes)
        return draw_cohort(design, replicate, test=test).covariates[0, 0]

    assert first() == first(n_test=7)
    assert len({first(), first(seed=2), first("C.1"), first(replicate=2), first(test=True)}) == 5


def test_a_sweep_of_the_visits_keeps_the_events():
    often, seldom = (
        draw_cohort(paper_design("B.1", scenario={"visit_interval": years, "dropout": 0}))
        for years in (1, 6)
    )
    assert np.array_equal(often.true.left, seldom.true.left)
    assert often.observed.ill.sum() > seldom.observed.ill.sum()


def test_a_method_cannot_change_the_data_of_the_next():
    cohort = draw_cohort(paper_design("A.1", n_train=10))
    for array in (cohort.covariates, cohort.observed.left, cohort.true.time):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 1


def test_the_table_reads_back_as_the_same_outcome():
    cohort = draw_cohort(paper_design("B.1", n_train=100))
    outcome = outcome_of(cohort.to_frame())
    pd.testing.assert_frame_equal(outcome.to_frame(), cohort.observed.to_frame())
