"""The examinations that found no illness."""

import numpy as np
import pandas as pd
import pytest

from simstudy.cohort.periods import HealthyVisits
from simstudy.errors import InputError
from tests.cohort.support import clean, sample

TABLE = pd.DataFrame(
    [
        *[("a", 0, 1), ("a", 1, 1), ("a", 1, 1), ("a", 2, 99), ("a", 3, 1), ("a", 4, 2)],
        *[("b", 1, 1), ("b", 2, 3)],
        *[("c", 2, 1), ("c", 5, 1)],
        *[("d", 0, 2), ("d", 1, 2)],
    ],
    columns=["id", "time", "state"],
)


def pairs(visits):
    return list(zip(visits.subject, visits.time, strict=True))


def test_every_negative_examination_after_entry_is_kept_once():
    expected = [(0, 1), (0, 3), (2, 5)]
    assert pairs(sample(TABLE, layout="visits").visits) == expected
    assert pairs(HealthyVisits.from_frame(TABLE)) == expected


def test_visits_follow_the_subjects_taken():
    found = sample(TABLE, layout="visits")
    assert pairs(found.take(np.array([2, 3, 0, 2])).visits) == [(0, 5), (2, 1), (2, 3), (3, 5)]
    assert pairs(found.take(np.array([False, True, False, True])).visits) == []


def test_a_dropped_subject_takes_its_visits_along():
    table = TABLE.assign(age=TABLE["id"].map({"b": 60, "c": 70, "d": 80}))
    assert pairs(sample(table, layout="visits", missing="drop").visits) == [(1, 5)]


def test_a_table_with_a_row_a_subject_has_none():
    assert sample(clean()).take(np.arange(3)).visits is None


@pytest.mark.parametrize(("subject", "time"), [([1, 0], [1, 2]), ([0, 0], [2, 2]), ([0.5], [1])])
def test_visits_out_of_order_are_refused(subject, time):
    with pytest.raises(InputError, match="Visits"):
        HealthyVisits(subject, time)
