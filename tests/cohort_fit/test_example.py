"""The simulated cohort of docs/cohort.md."""

import pytest

from experiments import cohort_example as example
from simstudy.cohort_fit.fitting import fit


@pytest.fixture(scope="module")
def result():
    return fit(example.simulated_cohort(), knots=[0, 5, 9, 18])


def test_it_is_shaped_like_table_s4(result):
    counts = result.description.iloc[0, 3:7].astype(int)
    assert len(result.sample.covariates) == 27
    assert list(counts) == pytest.approx([1378, 109, 403, 89], rel=0.2)


def missed_and_false(result):
    truth = {"0->1": example.ILLNESS, "0->2": example.DEATH, "1->2": example.DEATH_AFTER_ILLNESS}
    true = {(name, covariate) for name, (*_, effects) in truth.items() for covariate in effects}
    kept = result.coefficients.query("selected")
    found = {(row.transition, row.covariate.partition("=")[0]) for row in kept.itertuples()}
    return true - found, found - true


def test_the_selection_is_what_the_walk_through_says(result):
    missed, false = missed_and_false(result)
    assert missed == {("0->1", "tmt_a")}
    assert len(false) == 4
    assert ("1->2", "diabetes") in false


def test_the_relaxed_selection_is_what_the_walk_through_says():
    relaxed = fit(example.simulated_cohort(), knots=[0, 5, 9, 18], method="relaxed_idm_ict")
    assert missed_and_false(relaxed) == ({("0->1", "tmt_a")}, set())
