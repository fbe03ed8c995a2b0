from dataclasses import replace

import numpy as np
import pytest

from simstudy import InputError, RegIdmIct, TrainingSample
from simstudy.cohort.cohort import Change, Cohort
from simstudy.cohort.outcome import Outcome
from simstudy.cohort.periods import HealthyVisits
from simstudy.model.baselines import Weibull
from tests.support import outcome_of

OUTCOME = Outcome([0, 0, 6], [2, 7, 8], [2, 9, 8], [False, True, False], [3, 9, 9], [1, 0, 1])
Z = np.array([[1.0], [2.0], [3.0]])


def test_transitions_with_one_table_share_it_without_a_copy():
    first, second = Cohort.of(OUTCOME, [Z, Z]).tables()
    assert first is second
    assert np.shares_memory(first, Z)


def test_each_transition_keeps_its_own_table():
    tables = [Z, np.hstack([-Z, 2 * Z]), Z[:, :0]]
    kept = Cohort.of(OUTCOME, tables).tables()
    assert [z.tolist() for z in kept] == [z.tolist() for z in tables]


@pytest.mark.parametrize("table", [Z[:2], Z[:, 0]])
def test_a_table_of_another_shape_is_refused(table):
    with pytest.raises(InputError, match="with 3 rows"):
        Cohort.of(OUTCOME, [table])


def test_changes_and_visits_follow_their_subjects():
    cohort = replace(Cohort.of(OUTCOME, [Z]), visits=HealthyVisits([0, 1, 1, 2], [2, 4, 7, 8]))
    changes = {"later": Change(term=cohort.terms[0][0], time=5, pivot=0.5)}
    changed = cohort.with_changes(changes)
    assert changed.with_changes(changes).values.equals(changed.values)
    taken = changed.take([2, 1, 1])
    assert taken.periods.start.tolist() == [6, 0, 5, 0, 5]
    assert taken.values["later"].tolist() == [2.5, 0, 1.5, 0, 1.5]
    assert taken.visits.subject.tolist() == [0, 1, 1, 2, 2]
    assert taken.visits.time.tolist() == [8, 4, 7, 4, 7]


@pytest.mark.parametrize("names", [["a", "b", "c"], ["a", "a"]])
def test_a_method_may_replace_the_columns_of_its_sample_and_leave_their_names(small, names):
    z = small[["x1", "x2"]].to_numpy()
    sample = TrainingSample(outcome_of(small), z, Weibull(), np.random.default_rng(1))
    plain, named = (RegIdmIct("none")(s) for s in (sample, replace(sample, names=names)))
    assert named.estimates["0->1"].tolist() == plain.estimates["0->1"].tolist()
