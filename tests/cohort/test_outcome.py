import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from simstudy.cohort.outcome import Outcome
from simstudy.cohort.table import Columns
from simstudy.errors import InputError
from tests.support import outcome_of


def table(**changes):
    columns = {
        "entry": [0, 1, 1],
        "left": [2.0, 3.0, 1.0],
        "right": [4.0, 3.0, 1.0],
        "ill": [1, 0, 0],
        "time": [5.0, 6.0, 2.0],
        "dead": [1, 1, 0],
    }
    return pd.DataFrame(columns | changes, index=[10, 11, 12])


def test_events_are_counted_by_transition():
    assert outcome_of(table()).events.tolist() == [1, 1, 1]


@pytest.mark.parametrize("right", [np.nan, np.inf, 3.0, 6.0, None, ""])
def test_right_of_the_undiagnosed_becomes_left(right):
    assert outcome_of(table(right=[4, right, 1])).right.tolist() == [4, 3, 1]


@pytest.mark.parametrize(
    "ill",
    [
        [True, False, False],
        ["TRUE", "FALSE", "false"],
        ["Yes", " no", "NO"],
        ["1", "0", "0.0"],
        pd.Categorical(["yes", "no", "no"]),
        pd.array([True, False, False], dtype="boolean"),
    ],
)
def test_indicators_in_any_spelling(ill):
    assert outcome_of(table(ill=ill)).ill.tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"entry": [0, 4, 2]}, "'entry' is after 'left' in rows 11, 12"),
        ({"right": [1, 3, 1]}, "'left' is after 'right' in row 10"),
        ({"time": [3, 6, 2]}, "'right' is after 'time' in row 10"),
        ({"time": [5, 2, 2]}, "'left' is after 'time' in row 11"),
        ({"entry": [0, -1, 0]}, "'entry' is negative in row 11"),
        ({"time": [5, np.inf, 2]}, "'time' is not finite in row 11"),
        ({"right": [np.inf, 3, 1]}, "'right' is not finite in row 10"),
        ({"right": [np.nan, 3, 1]}, r"missing in 'right' \(row 10\)"),
        ({"right": [4, 5, 1]}, "'right' has a time of diagnosis.* row 11"),
        ({"dead": [1, None, 0]}, r"missing in 'dead' \(row 11\)"),
        ({"dead": [1, 2, 1]}, "'dead' is not an indicator in row 11: '2'"),
        ({"left": [2, "three", 1]}, "'left' is not a number in row 11: 'three'"),
        ({"time": pd.to_datetime(["2020-01-01"] * 3)}, "'time' has dates.* rows 10, 11, 12"),
        ({"time": ["01/02/2020", "2020-01-03", "3JAN2020"]}, "'time' has dates.* rows 10, 11, 12"),
        ({"time": pd.to_timedelta([5, 6, 2], unit="D")}, "'time' holds durations"),
    ],
)
def test_faults_name_the_column_and_rows(changes, message):
    with pytest.raises(InputError, match=message):
        outcome_of(table(**changes))


def test_columns_match_in_any_case_and_keep_their_name_in_messages():
    frame = table(time=[1, 6, 2]).rename(columns={"left": " LEFT ", "time": "Âge final"})
    with pytest.raises(InputError, match="'right' is after 'Âge final'"):
        outcome_of(frame, Columns(time="âge final"))


def test_an_absent_column_names_its_setting():
    with pytest.raises(InputError, match=r"no column 'dead' \(set columns.dead.*mean 'death'"):
        outcome_of(table().rename(columns={"dead": "death"}))


def test_entry_is_optional():
    assert not outcome_of(table().drop(columns="entry")).entry.any()


def test_the_constructor_validates_too():
    one = np.ones(2)
    with pytest.raises(InputError, match="'left' is after 'time' in row 1"):
        Outcome(one, one, one, one < 0, np.array([1, 0.5]), one > 0)
    with pytest.raises(InputError, match="one length"):
        Outcome(one, one, one, one < 0, np.ones(3), one > 0)


@given(
    st.lists(
        st.tuples(st.lists(st.floats(0, 1e6), min_size=4, max_size=4), st.booleans()), min_size=1
    )
)
def test_any_ordered_times_survive_a_round_trip(rows):
    entry, left, right, time = np.sort([times for times, _ in rows]).T
    ill = np.array([ill for _, ill in rows])
    frame = Outcome(entry, left, np.where(ill, right, left), ill, time, ~ill).to_frame()
    pd.testing.assert_frame_equal(outcome_of(frame).to_frame(), frame)
