"""(start, stop] tables, exact times, identifiers and late measurements. The log-likelihoods are
msm's."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from simstudy.cohort.files import read_table
from simstudy.cohort.import_settings import ImportSettings
from simstudy.errors import InputError
from tests.cohort.support import assert_same, case, clean, constant_fit, sample

INTERVALS = {"start": "tstart", "time": "tstop"}


def long(frame, **settings):
    return sample(frame, layout="visits", **settings)


def loglik(*arguments, **settings):
    return pytest.approx(constant_fit(*arguments, **settings).record.loglik, abs=2e-3)


@pytest.fixture(scope="module")
def intervals():
    return case("start-stop.csv")


def test_a_start_stop_table_gives_msms_fit():
    record = constant_fit("start-stop.csv", "score", columns=INTERVALS).record
    assert record.loglik == pytest.approx(-771.877, abs=2e-3)
    assert record.transitions["0->1"].terms["score"].coefficient == pytest.approx(0.764, abs=1e-3)


@given(seed=st.integers(0, 1000))
def test_intervals_in_any_order_are_the_visits_that_they_came_from(intervals, seed):
    found = long(intervals.query("id < 20").sample(frac=1, random_state=seed), columns=INTERVALS)
    expected = long(case("start-stop-as-visits.csv").query("id < 20"))
    assert_same(found, expected)
    assert_array_equal(found.periods.start, expected.periods.start)
    assert_array_equal(found.visits.time, expected.visits.time)
    assert found.notes == []


@pytest.mark.parametrize("names", [("tstart", "tstop"), ("time1", "time2"), ("a", "b")])
@pytest.mark.parametrize("given_as_time", [0, 1])
def test_intervals_are_recognised_whatever_their_names(intervals, names, given_as_time):
    frame = intervals.rename(columns=dict(zip(INTERVALS.values(), names, strict=True)))
    settings = {"columns": {"time": names[given_as_time]}, "use": ["score"]}
    wanted = rf"\(start, stop\].*columns.start={names[0]} columns.time={names[1]}"
    with pytest.raises(InputError, match=wanted):
        long(frame, **settings)


def test_intervals_are_recognised_without_any_setting(intervals):
    follow_up = intervals.groupby("id")["tstop"].transform("max")  # as tmerge leaves it
    for read, frame in [
        (long, intervals),
        (long, intervals.assign(time=follow_up)),
        (sample, intervals),
    ]:
        with pytest.raises(InputError, match=r"(?=.*columns.start=tstart).*columns.time=tstop"):
            read(frame)
    assert long(intervals, columns={"time": "tstop"}, exclude=["tstart"]).outcome.entry.min() > 0


def test_intervals_of_dates(intervals):
    days = (intervals[["tstart", "tstop"]] * 36525).round() // 10
    born = pd.Timestamp("1901-01-01")
    dated = intervals.assign(born=born, **{n: born + pd.to_timedelta(days[n], "D") for n in days})
    with pytest.raises(InputError, match=r"columns\.start=tstart"):
        long(dated, columns={"time": "tstop", "origin": "born"})
    expected = long(intervals.assign(**days / 365.25), columns=INTERVALS)
    assert_same(long(dated, columns=INTERVALS | {"origin": "born"}), expected)


def test_visits_with_other_times_beside_them_are_no_intervals():
    visits = case("start-stop-as-visits.csv")
    by_subject = visits.groupby("id")
    others = visits.assign(
        previous=by_subject["time"].shift(),
        start=by_subject["time"].shift(fill_value=0),
        stop=by_subject["time"].shift(-1),
        entry=0,
        end=by_subject["time"].transform("max") + 1,
    )
    assert_same(long(others, use=["score"]), long(visits))
    yearly = visits.assign(time=by_subject.cumcount(), k=by_subject.cumcount() + 1)
    assert long(yearly, use=["score"]).notes == []


def spells(*rows):
    own = [("A", *row) for row in rows]
    return pd.DataFrame([("0", 0, 1, 1), *own], columns=["id", "tstart", "tstop", "state"])


@pytest.mark.parametrize(
    ("rows", "outcome", "note"),
    [
        ([(1, 2, 99), (2, 3, 3)], [1, 1, 1, 0, 3, 1], ""),
        ([(1, 2, 2), (2, 3, 3)], [1, 1, 2, 1, 3, 1], ""),
        ([(1, 1, 2), (1, 3, 3)], [1, 1, 1, 1, 3, 1], "already ill at entry"),
    ],
)
def test_the_state_at_the_first_start(rows, outcome, note):
    found = long(spells(*rows), columns=INTERVALS)
    assert found.outcome.to_frame().iloc[1].tolist() == outcome
    assert [note in text for text in found.notes] == [True] * bool(note)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([(0, 2, 1), (1, 3, 1)], "Intervals overlap for subject A"),
        ([(0, 1, 1), (2, 3, 1)], "gap between intervals for subject A"),
        ([(2, 1, 1)], "ends before it starts for subject A"),
        ([(None, 1, 1)], "missing in 'tstart'"),
        ([(-1, 1, 1)], "'tstart' is negative"),
        ([(0, 1, 3), (1, 2, 1)], "A visit after death"),
    ],
)
def test_impossible_intervals(rows, message):
    with pytest.raises(InputError, match=message):
        long(spells(*rows), columns=INTERVALS)


@pytest.mark.parametrize("role", ["start", "obstype"])
def test_the_wide_layout_has_neither(role):
    with pytest.raises(InputError, match=f"columns.{role} .* set layout=visits"):
        sample(clean(), columns={role: "age"})


def test_exact_times_give_msms_fit():
    assert loglik("exact-onsets.csv", "age", columns={"obstype": "obstype"}) == -953.521
    assert loglik("exact-onsets.csv", "age", exclude=["obstype"], exact=False) == -736.069
    with pytest.raises(InputError, match=r"'obstype' looks like.*columns\.obstype=obstype"):
        long(case("exact-onsets.csv"), use=["age"])


def observed(*rows):
    own = [("A", time, state, kind) for time, (state, kind) in enumerate(rows)]
    other = [("0", 0, 1, 1), ("0", 1, 3, 3)]
    return pd.DataFrame(other + own, columns=["id", "time", "state", "how"])


@pytest.mark.parametrize(
    ("rows", "left", "right"),
    [
        ([(1, None), (1, None), (2, 2), (2, 2), (3, 2)], 2, 2),
        ([(1, 1), (2, 1), (2, 2), (99, 2), (3, 2)], 0, 1),
        ([(1, 1), (99, 1), (2, 3)], 2, 2),
        ([(1, 1), (3, 2)], 1, 1),
        ([(1, 1), (3, 3)], 0, 0),
        ([(2, 2), (3, 2)], 0, 0),
    ],
)
def test_each_obstype(rows, left, right):
    outcome = long(observed(*rows), columns={"obstype": "how"}).outcome
    assert (outcome.left[1], outcome.right[1]) == (left, right)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([(1, 1), (2, 4)], "no obstype in row 3"),
        ([(1, 1), (2, None)], "empty at a diagnosis or a death in row 3"),
        ([(1, 1), (3, 1)], "time is not exact in row 3"),
        ([(1, 1), (99, 1), (2, 2)], "state is unknown in row 4"),
        ([(1, 1), (99, 2)], "state is unknown in row 3"),
    ],
)
def test_an_obstype_that_the_model_cannot_have(rows, message):
    with pytest.raises(InputError, match=message):
        long(observed(*rows), columns={"obstype": "how"})


def test_an_obstype_is_known_by_its_values_and_a_harmless_one_passes():
    frame = observed((1, 1), (2, 2), (2, 1), (3, 3))
    assert "columns.obstype=how" in long(frame, use=[]).notes[0]
    assert long(frame.assign(how=frame["state"]), use=[]).notes == []
    assert long(observed((1, 1), (2, 1)).rename(columns={"how": "obstype"}), use=[]).notes == []


def test_the_obstype_of_an_interval_is_that_of_its_end():
    frame = spells((0, 1, 1), (1, 2, 2), (2, 3, 3)).assign(how=[1, 1, 2, 3])
    assert long(frame, columns=INTERVALS | {"obstype": "how"}).outcome.left[1] == 2


def test_dotted_identifiers_give_msms_fit():
    record = constant_fit("dotted-ids.csv", "score").record
    assert (record.subjects, record.loglik) == (250, pytest.approx(-784.972, abs=2e-3))


WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "txt": lambda frame, path: frame.to_csv(path, index=False, sep=";", decimal=","),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "parquet": pd.DataFrame.to_parquet,
    "dta": lambda frame, path: frame.to_stata(path, write_index=False),
    "sav": lambda frame, path: pyreadstat.write_sav(frame, str(path)),
}
IDS = ["1.1", "1.10", "1.100", "7", "007", "07", "1e3", "1000", "1E3", "1,000", "+7"]
IDS += ["12345678901234567890", "12345678901234567891"]


@pytest.mark.parametrize("suffix", WRITERS)
def test_identifiers_are_text_in_every_format(tmp_path, suffix):
    frame = pd.DataFrame({"kid": np.repeat(IDS, 2), "time": [0, 1.5] * len(IDS), "state": 1})
    WRITERS[suffix](frame, path := tmp_path / f"t.{suffix}")
    found = ImportSettings().changed(layout="visits", columns={"id": "KID"}).read(path)
    assert (sorted(found.rows), set(found.outcome.time)) == (sorted(IDS), {1.5})


def test_identifiers_that_read_table_has_merged_are_refused(tmp_path):
    (path := tmp_path / "t.csv").write_text("kid,time,state\n1.1,0,1\n1.10,1,1\n2,0,1\n2.0,0,1\n")
    with pytest.raises(InputError, match=r"text=\['kid'\]"):
        long(read_table(path), columns={"id": "kid"})
    found = long(read_table(path, text=["kid"]), columns={"id": "kid"})
    assert len(found.outcome) == 4
    assert "both '2.0' and '2'" in found.notes[0]


def test_dotted_identifiers_are_no_covariate_with_a_row_a_subject():
    found = sample(clean().assign(id=[f"{i // 20}.{i % 20}" for i in range(500)]))
    assert_same(found, sample(clean()))


def test_a_value_is_not_carried_back():
    frame = case("measured-later.csv")
    found = long(frame, missing="drop")
    assert len(found.outcome) == frame.query("time == 0")["marker"].count()
    assert "'marker' is not carried back" in found.notes[1]


def test_follow_up_from_the_measurement_gives_msms_fit():
    with pytest.raises(InputError, match="'marker' is not carried back"):
        long(case("measured-later.csv"))
    assert loglik(case("measured-later.csv").dropna(), "marker") == -579.146


def test_other_subjects_are_read_with_a_fits_terms(intervals):
    settings = ImportSettings().changed(layout="visits", columns=INTERVALS, formula="scale(score)")
    whole = settings.read(intervals)
    one = settings.read_encoded(intervals.query("id == 2"), whole.encoding)
    assert_allclose(one.values, whole.take([1]).values)
    assert_array_equal(one.periods.start, whole.take([1]).periods.start)
    assert_array_equal(one.visits.time, whole.take([1]).visits.time)
