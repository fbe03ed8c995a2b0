import numpy as np
import pytest

from simstudy.cohort.outcome import Outcome
from simstudy.cohort_fit.diagnostics import late_visits
from simstudy.model.uncertainty import gaps, prediction_notes
from tests.support import outcome_of


def visited(planned, jitter=0.0, rate=0.08, entry=0.0, n=600):
    """Simulated subjects, who are followed for death for 12 years from `entry`."""
    rng = np.random.default_rng(0)
    onset, death = rng.exponential([[1 / rate], [20]], (2, n))
    time = np.minimum(death, 12)
    visits = np.minimum(planned + rng.uniform(-jitter, jitter, (n, len(planned))), 12)
    held, ill_then = visits <= time[:, None], visits >= onset[:, None]
    left, ill = np.where(held & ~ill_then, visits, 0).max(axis=1), (held & ill_then).any(axis=1)
    right = np.where(ill, np.where(ill_then, visits, np.inf).min(axis=1), left)
    return Outcome(entry + 0 * left, entry + left, entry + right, ill, entry + time, death < 12)


@pytest.mark.parametrize(
    ("planned", "jitter", "expected"),
    [
        ([12], 0, [(0, 12)]),
        ([6, 12], 0, [(0, 6), (6, 12)]),
        ([4, 8, 12], 0.2, [(0, 3.8), (4.2, 7.8), (8.2, 11.8)]),
        ([1, 2, 3, 4, 10, 11, 12], 0.1, [(4.1, 9.9)]),
        ([2, 4, 6, 8, 10, 12], 0, []),
        ([4, 8, 12], 2, []),
    ],
)
def test_gaps_are_where_the_design_has_no_visits(planned, jitter, expected):
    np.testing.assert_allclose(gaps(visited(planned, jitter)), expected, atol=0.1)


def test_a_few_stray_visits_do_not_fill_a_gap():
    frame = visited([12]).to_frame()
    frame.loc[frame.index[frame.ill == 1][:3], "left"] = [3, 6, 9]
    assert gaps(outcome_of(frame)) == [(0, 12)]


def test_exact_times_leave_no_gap_however_few():
    time = np.r_[1.0, 2.0, np.full(50, 12.0)]
    assert gaps(Outcome(0 * time, time, time, time < 12, time, time < 0)) == []


def test_only_times_well_inside_a_gap_or_after_the_last_visit_are_noted():
    found = gaps(visited([5, 6], entry=60.0))
    assert found == [(60, 65), (66, None)]
    assert prediction_notes(found, np.array([60, 64.9, 65.5, 66.2]), 72) == []
    (note,) = prediction_notes(found, np.array([60, 62, 63, 72]), 72)
    assert "time 62 to 63 (" in note and "from 60 to 65" in note
    assert "time 72 (" in note and "after 66" in note


def test_a_cohort_that_is_ill_by_the_first_visit_is_noted():
    assert "ill by the first visit" in late_visits(visited([2, 4, 6], rate=3))[0]
    assert late_visits(visited([2, 4, 6], rate=0.5)) == late_visits(visited([12])) == []
