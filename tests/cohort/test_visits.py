"""A table with a row a visit."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from simstudy.cohort.files import read_table
from simstudy.errors import InputError
from tests.cohort.support import DATA, assert_same, case, clean, sample


@pytest.fixture(scope="module")
def visits():
    return pd.read_csv(DATA / "visits.csv")


def long(frame, **settings):
    return sample(frame, layout="visits", **settings)


def history(*rows):
    """Subject A's times, states and scores, after those of an ordinary subject."""
    own = [("A", *row, 0.5)[:4] for row in rows]
    other = [("0", 0, 1, 0.1), ("0", 1, 1, 0.2), ("0", 2, 3, 0.2)]
    return pd.DataFrame(other + own, columns=["id", "time", "state", "score"])


def as_visits(wide):
    wide = wide.assign(id=range(len(wide)), entry=wide.get("entry", 0))
    began_ill = wide.eval("ill == 1 and right == entry")
    rows = [
        wide.assign(time=wide["entry"], state=np.where(began_ill, 2, 1)),
        wide[~began_ill].assign(time=wide["left"], state=1),
        wide.query("ill == 1").assign(time=lambda t: t["right"], state=2),
        wide.assign(state=np.where(wide["dead"], 3, 99)),
    ]
    return pd.concat(rows, ignore_index=True).drop(
        columns=["entry", "left", "right", "ill", "dead"]
    )


@pytest.mark.parametrize("name", ["clean.csv", "ill-at-entry.csv"])
@pytest.mark.parametrize("choice", [{}, {"formula": "male * region + carrier"}])
def test_fixed_covariates_give_the_wide_layouts_sample(name, choice):
    found, expected = long(as_visits(case(name)), **choice), sample(case(name), **choice)
    assert_same(found, expected)
    assert (found.periods, found.changing, len(found.notes)) == (None, (), len(expected.notes))


def test_a_spline_of_a_fixed_covariate_has_the_wide_layouts_knots():
    choice = {"formula": "bs(age, df=5) + scale(male)"}
    assert_same(long(as_visits(clean()), **choice), sample(clean(), **choice))


@given(seed=st.integers(0, 1000))
def test_the_order_of_the_rows_does_not_matter(visits, seed):
    some = visits.query("id <= 40")
    found, expected = long(some.sample(frac=1, random_state=seed)), long(some)
    assert_same(found, expected)
    assert_array_equal(found.periods.start, expected.periods.start)


def test_each_score_holds_until_the_next_row(visits):
    found = long(visits)
    assert (len(found.outcome), found.changing, found.notes) == (700, ("score",), [])
    stop, subject = found.periods.stop(found.outcome), found.periods.subject
    exposure = np.bincount(subject, found.values["score"] * (stop - found.periods.start))
    spans = -visits.groupby("id")["time"].diff(-1)
    np.testing.assert_allclose(
        exposure, (spans * visits["score"]).groupby(visits["id"]).sum(), atol=1e-9
    )
    assert list(found.take([2, 2]).rows) == ["3", "3"]


@pytest.mark.parametrize(
    ("rows", "outcome"),
    [
        ([(1, 1), (2, 1), (3, 99), (4, 2), (5, 2), (6, 99), (7, 3)], [1, 2, 4, 1, 7, 1]),
        ([(0, 1), (2, 99), (3, 1), (5, 99)], [0, 3, 3, 0, 5, 0]),
        ([(0, 1), (2, 99), (4, 3)], [0, 0, 0, 0, 4, 1]),
        ([(0, 99), (2, 1), (4, 2)], [0, 2, 4, 1, 4, 0]),
        ([(3, 2), (4, 3)], [3, 3, 3, 1, 4, 1]),
        ([(3, 1)], [3, 3, 3, 0, 3, 0]),
        ([(0, 1), (2, 1), (2, 1), (2, 99)], [0, 2, 2, 0, 2, 0]),
    ],
)
def test_histories(rows, outcome):
    assert long(history(*rows)).outcome.to_frame().iloc[1].tolist() == outcome


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([(0, 1), (1, 2), (2, 99), (3, 1)], "Healthy after being ill for subject A.*would bias"),
        ([(0, 1), (1, 3), (2, 99)], "A visit after death for subject A"),
        ([(0, 1), (1, 3), (2, 3)], "A visit after death for subject A"),
        ([(0, 1), (1, 2), (1, 99), (1, 1)], "Two states at one time for subject A"),
        ([(0, 1), (0.3, 2), (0.1 + 0.2, 3)], "Two states at one time for subject A"),
        ([(0, 99), (1, 2)], "No known state at entry for subject A"),
        ([(1, 3)], "No known state at entry for subject A"),
        ([(0, 1), (1, 4)], r"no known state in row 4: '4'.*codes\.dead"),
        ([(-1, 1), (1, 3)], "'time' is negative or infinite in row 3"),
        ([(0, 1), (1, None), (2, 3)], r"missing in 'state' \(row 4\).*biases"),
        ([(0, 1, 1.5), (0, 1, 2.5), (1, 3)], "'score' has two values at one time for subject A"),
    ],
)
def test_what_the_model_cannot_have(rows, message):
    with pytest.raises(InputError, match=message):
        long(history(*rows))


def test_states_under_other_codes(visits):
    words = visits.assign(state=visits["state"].map({1: "well", 2: "MCI", 3: "dead", 99: "?"}))
    codes = {"healthy": "Well", "ill": ["MCI", "dementia"], "dead": "dead", "alive": "?"}
    assert_same(long(words, codes=codes), long(visits))
    papers = visits.assign(state=visits["state"].replace({1: 0, 2: 1, 3: 2}))
    with pytest.raises(InputError, match=r"codes\.healthy=0 codes\.ill=1 codes\.dead=2"):
        long(papers)
    assert_same(long(papers, codes={"healthy": 0, "ill": 1, "dead": 2}), long(visits))
    assert_same(long(visits, missing_codes=[99]), long(visits))


def test_labels_that_contradict_the_default_states(visits, tmp_path):
    def read(*names):
        labels = {"state": dict(zip((1, 2, 3, 99), names, strict=True))}
        pyreadstat.write_sav(visits, str(tmp_path / "t.sav"), variable_value_labels=labels)
        return long(read_table(tmp_path / "t.sav"))

    assert_same(read("No dementia", "Dementia", "Death", "Alive, not examined"), long(visits))
    with pytest.raises(InputError, match=r"would count as ill.*'Dead'"):
        read("Healthy", "Dead", "Ill", "Censored")


def test_values_that_need_not_be_repeated(visits):
    sparse = visits.assign(
        sex=visits["sex"].mask(visits["id"].duplicated()),
        region=visits["region"].mask(visits["state"] == 2),
        score=visits["score"].mask(visits["state"] == 3),
    )
    assert_same(long(sparse), long(visits))
    unexamined = long(history((0, 1, 1.5), (1, 99, None), (2, 1, 2.5), (3, 3, None)))
    assert (list(unexamined.periods.start[2:]), unexamined.notes) == ([0, 2], [])


def test_a_skipped_measurement_is_dropped_without_its_visit_or_subject():
    frame = history((0, 1, 1.5), (1, 2, None), (2, 3))
    with pytest.raises(InputError, match=r"'score' \(row 4\).*missing=drop"):
        long(frame)
    found = long(frame, missing="drop")
    assert (found.dropped, found.outcome.right[1], list(found.values["score"][2:])) == (0, 1, [1.5])
    assert "goes on holding" in found.notes[0]


def test_a_subject_without_a_first_value_is_dropped_whole(visits):
    frame = visits.assign(score=visits["score"].mask(visits.eval("id == 3 and time == 0")))
    with pytest.raises(InputError, match=r"'score' \(subject 3\).* 1 of 700 subjects"):
        long(frame)
    assert_same(long(frame, missing="drop"), long(visits.query("id != 3")))


def test_visits_on_dates(visits):
    days = (visits["time"] * 365.25).round()
    began = pd.Timestamp("2001-01-01") + pd.to_timedelta(visits["id"], unit="D")
    dated = visits.assign(began=began, time=began + pd.to_timedelta(days, unit="D"))
    assert_same(long(dated, columns={"origin": "began"}), long(visits.assign(time=days / 365.25)))
    dated.loc[1, "began"] -= pd.Timedelta(days=1)
    with pytest.raises(InputError, match="differs between the rows of subject 1"):
        long(dated, columns={"origin": "began"})


def test_the_number_of_a_visit_and_a_copy_of_the_outcome_are_no_covariates(visits):
    found = long(visits.assign(visit=visits.groupby("id").cumcount(), dead=visits["state"] == 3))
    assert_same(found, long(visits))
    assert len(found.notes) == 2


def test_the_layout_is_offered(visits):
    renamed = visits.rename(columns={"id": "PTNUM", "time": "years"})
    with pytest.raises(InputError, match=r"layout=visits columns\.id=PTNUM columns\.time=years"):
        sample(renamed)
    with pytest.raises(InputError) as error:
        sample(clean().drop(columns="left").assign(id=range(500)))
    assert "layout" not in str(error.value)
    with pytest.raises(InputError, match=r"columns\.ill does not apply"):
        long(visits, columns={"ill": "state"})
