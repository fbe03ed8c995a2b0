"""The outcome of a table with a row a subject: status codes, gaps, prevalent cases and dates."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from simstudy.cohort.files import read_table
from simstudy.errors import InputError
from tests.cohort.support import assert_same, case, clean, sample

TIMES = ["entry", "left", "right", "time"]
BORN = {"origin": "born"}


def labelled(tmp_path, frame, **labels):
    pyreadstat.write_sav(frame, str(tmp_path / "t.sav"), variable_value_labels=labels)
    return read_table(tmp_path / "t.sav")


def test_both_status_columns_are_asked_about_at_once():
    with pytest.raises(InputError, match=r"(?s)codes.ill=2 .*codes.ill=1 .*codes.dead=Dead"):
        sample(case("coded-status.csv"))


@pytest.mark.parametrize(
    "codes",
    [
        {"ill": 2, "dead": "Dead"},
        {"ill": ["2.0"], "dead": "dead"},
        {"healthy": 1, "alive": "Alive"},
    ],
)
def test_codes_name_the_event_or_its_absence(codes):
    found = sample(case("coded-status.csv"), codes=codes)
    assert_same(found, sample(clean()))
    assert found.notes == []


@pytest.mark.parametrize(
    ("words", "codes", "message"),
    [
        (["Alive", "Dead"], {"dead": "Died"}, "has no 'Died'. It holds 'Alive'"),
        (["Alive", "Dead", "Unknown"], {"dead": "Dead"}, "would count as alive.*'Unknown'"),
        (["Alive", "Dead", "died"], {"dead": "Dead"}, "would count as alive.*'died'"),
        (["Alive", "Dead"], {"dead": "Alive"}, "would count as alive.*'Dead'"),
        (["a", "b", "c"], {"dead": "a", "alive": "b"}, "in neither"),
        (["a", "b"], {"dead": "a", "alive": ["a", "b"]}, "in both"),
    ],
)
def test_codes_that_leave_a_doubt(words, codes, message):
    with pytest.raises(InputError, match=message):
        sample(clean().assign(dead=np.resize(words, 500)), codes=codes)


def test_several_values_on_the_unnamed_side_are_listed():
    frame = clean().assign(dead=np.resize([0, 1, 2, 3], 500))
    found = sample(frame, codes={"dead": [2, 3]})
    assert found.outcome.dead.sum() == 250
    assert "'0' (125 rows), '1' (125 rows) would all count as alive" in found.notes[0]
    assert sample(frame, codes={"dead": [2, 3], "alive": [0, 1]}).notes == []


def test_reversed_labels_are_quoted_and_the_advice_works():
    frame, columns = case("reversed-labels.sav"), {"dead": "status"}
    with pytest.raises(InputError, match=r"labels 0 'Dead' and 1 'Alive'.*codes.dead=0"):
        sample(frame, columns=columns)
    for code in (0, "Dead", False):
        assert_same(sample(frame, columns=columns, codes={"dead": code}), sample(clean()))
    overruled = sample(frame, columns=columns, codes={"dead": 1, "alive": 0})
    assert overruled.outcome.dead.sum() == 500 - clean()["dead"].sum()


@pytest.mark.parametrize(
    ("role", "event", "absence"),
    [
        ("dead", "Event", "Censored"),
        ("dead", "Décédé", "Vivant"),
        ("dead", "Not alive", "Alive, no dementia"),
        ("dead", "Dead", "Alive and disease-free"),
        ("ill", "Dementia", "Dementia-free"),
        ("ill", "Stroke", "No stroke"),
    ],
)
def test_labels_are_questioned_only_when_reversed(tmp_path, role, event, absence):
    assert sample(labelled(tmp_path, clean(), **{role: {1: event, 0: absence}})).notes == []
    with pytest.raises(InputError, match=f"0 '{event}' and 1 '{absence}'"):
        sample(labelled(tmp_path, clean(), **{role: {0: event, 1: absence}}))


def test_reversed_labels_are_found_beside_a_third_code(tmp_path):
    frame = labelled(
        tmp_path,
        clean().assign(dead=np.resize([0, 1, 9], 500)),
        dead={0: "Dead", 1: "Alive", 9: "?"},
    )
    with pytest.raises(InputError, match="0 'Dead' and 1 'Alive'"):
        sample(frame, missing_codes={"dead": 9}, missing="drop")


@pytest.mark.parametrize("no", [1, 2])
def test_yes_and_no_mean_themselves_under_any_code(tmp_path, no):
    frame = clean().assign(dead=lambda t: no - t["dead"])
    found = sample(labelled(tmp_path, frame, dead={no - 1: "Yes", no: "No"}))
    assert_same(found, sample(clean()))
    assert found.notes == []


def test_labels_or_a_name_that_leave_the_meaning_open_are_pointed_out(tmp_path):
    (note,) = sample(labelled(tmp_path, clean(), dead={0: "kuollut", 1: "elossa"})).notes
    assert "0 'kuollut' and 1 'elossa'" in note
    frame = clean().assign(alive=lambda t: 1 - t.pop("dead"))
    assert "codes.dead=0" in sample(frame, columns={"dead": "alive"}).notes[0]
    mended = sample(frame, columns={"dead": "alive"}, codes={"dead": "false"})
    assert_same(mended, sample(clean()))
    assert mended.notes == []


def test_a_labelled_code_among_the_times(tmp_path):
    frame = clean().assign(right=lambda t: t["right"].where(t["ill"] == 1, 999))
    assert_same(sample(labelled(tmp_path, frame, right={999: "Never"})), sample(clean()))
    frame.loc[0, "time"] = 999
    frame = labelled(tmp_path, frame, right={999: "Never"}, time={999: "Unknown"})
    with pytest.raises(InputError, match=r"'missing_codes.time=\[999\]'"):
        sample(frame)
    assert "biases" in sample(frame, missing_codes={"time": 999}, missing="drop").notes[0]


@pytest.mark.parametrize("missing", ["refuse", "drop"])
def test_a_blank_left_of_the_diagnosed_is_the_entry(missing):
    found = sample(case("blank-left.csv"), missing=missing)
    assert_same(found, sample(clean()))
    assert "open for 17 of the diagnosed" in found.notes[0]


@pytest.mark.parametrize("blank", [np.nan, -np.inf, 0])
def test_an_open_left_on_the_age_scale(blank):
    ages = clean().assign(entry=60, **(clean()[TIMES[1:]] + 60))
    opened = ages.assign(left=ages["left"].mask(ages.eval("ill == 1 and left == 60"), blank))
    assert_same(sample(opened), sample(ages))


@pytest.mark.parametrize(("column", "ill"), [("left", 0), ("right", 1), ("time", 0), ("dead", 1)])
def test_dropping_rows_for_their_outcome_is_said_to_bias(column, ill):
    frame = clean()
    frame.loc[frame.index[frame["ill"] == ill][:3], column] = np.nan
    with pytest.raises(InputError, match=r"missing=drop.*biases the fit"):
        sample(frame)
    assert "biases the fit" in sample(frame, missing="drop").notes[0]


def test_dropping_for_a_covariate_of_the_diagnosed_alone_is_said_to_bias():
    frame = clean().assign(stage=lambda t: t["age"].where(t["ill"] == 1))
    assert "depends on the diagnosis" in sample(frame, missing="drop").notes[0]
    ticked = clean().assign(carrier=lambda t: t["carrier"].map({1: "x"}))
    with pytest.raises(InputError, match="if a blank means no, fill it in"):
        sample(ticked)


def test_prevalent_cases_are_counted():
    found = sample(case("ill-at-entry.csv"))
    assert found.outcome.prevalent.sum() == 40
    assert found.notes[0].startswith("40 subjects were already ill at entry")


@pytest.mark.parametrize(("left", "right"), [(np.nan, 0), (np.nan, -2), (-3, -2), (0, 1e-13)])
def test_other_ways_to_write_a_prevalent_case(left, right):
    frame = case("ill-at-entry.csv")
    expected = sample(frame)
    rows = expected.outcome.prevalent
    frame.loc[rows, "left"], frame.loc[rows, "right"] = (frame["entry"] + d for d in (left, right))
    assert_same(sample(frame), expected)
    assert sample(frame).notes == expected.notes


def test_times_that_only_rounding_parts_are_equal():
    frame = case("float-times.csv")
    assert (frame["right"] > frame["time"]).any()
    assert_same(sample(frame), sample(frame.round(6)))


def test_times_in_single_precision_beside_double():
    frame = clean().assign(time=lambda t: t["right"].where(t["ill"] == 1, t["time"]))
    single = frame.astype({"right": "float32"})
    assert (single["right"] > single["time"]).any()
    assert_allclose(sample(single).outcome.to_frame(), sample(frame).outcome.to_frame(), rtol=2e-7)


@pytest.mark.parametrize("name", ["id", "PatientID", "USUBJID", "PTNUM", "nhs"])
@pytest.mark.parametrize("choice", [{"use": ["age"]}, {}])
def test_repeated_subjects_are_pointed_out(name, choice):
    frame = case("repeated-ids.csv").rename(columns={"id": name})
    assert any(f"'{name}' repeats" in note for note in sample(frame, **choice).notes)


def test_identifiers_of_groups_raise_no_alarm():
    frame = clean().assign(id=range(500), family_id=np.arange(500) // 2, site_id=np.arange(500) % 9)
    assert sample(frame, use=["age"], exclude=["family_id"]).notes == []
    assert sample(frame.drop(columns=["id", "family_id"]), use=["age"]).notes == []


@pytest.fixture(scope="module")
def dated():
    frame = case("dates.csv")[:60]
    return frame.assign(
        **{name: pd.to_datetime(frame[name], dayfirst=True) for name in [*TIMES, "born"]}
    )


def in_years(dated):
    years = {name: (dated[name] - dated["born"]).dt.days / 365.25 for name in TIMES}
    return sample(dated.assign(**years).drop(columns="born"))


def written(dated, form):
    return dated.assign(**{name: dated[name].dt.strftime(form) for name in [*TIMES, "born"]})


@pytest.mark.parametrize(
    "form",
    [
        *("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d%b%Y"),
        *("%d-%b-%Y", "%d %B %Y", "%b %d, %Y", "%Y-%m-%dT%H:%M:%SZ", "%d%b%Y:%H:%M:%S"),
        "%m/%d/%Y %I:%M %p",
    ],
)
def test_dates_as_text(dated, tmp_path, form):
    written(dated, form).to_csv(tmp_path / "t.csv", index=False)
    frame = read_table(tmp_path / "t.csv")
    with pytest.raises(InputError, match=r"has dates.*columns\.origin"):
        sample(frame, use=[])
    found = sample(frame, columns=BORN)
    assert_same(found, in_years(dated))
    assert found.notes == []


def stata_days(dated, path):
    days = {n: (dated[n] - pd.Timestamp("1960-01-01")).dt.days for n in [*TIMES, "born"]}
    formats = dict.fromkeys(days, "%tdDD/NN/CCYY")
    pyreadstat.write_dta(dated.assign(**days), str(path), variable_format=formats)


def sas_days(dated, path):
    days = {n: (dated[n] - pd.Timestamp("1960-01-01")).dt.days for n in [*TIMES, "born"]}
    formats = dict.fromkeys(days, "DDMMYYS10.")
    pyreadstat.write_xport(dated.assign(**days), str(path), variable_format=formats)


@pytest.mark.parametrize(
    ("suffix", "write"),
    [
        ("xlsx", lambda frame, path: frame.to_excel(path, index=False)),
        ("parquet", lambda frame, path: frame.to_parquet(path, index=False)),
        ("dta", lambda frame, path: frame.to_stata(path, write_index=False)),
        ("dta", stata_days),
        ("sav", lambda frame, path: pyreadstat.write_sav(frame, str(path))),
        ("xpt", lambda frame, path: pyreadstat.write_xport(frame, str(path))),
        ("xpt", sas_days),
    ],
)
def test_dates_as_programs_store_them(dated, tmp_path, suffix, write):
    write(dated, tmp_path / f"t.{suffix}")
    frame = read_table(tmp_path / f"t.{suffix}")
    assert list(frame["born"]) == list(dated["born"])
    assert_same(sample(frame, columns=BORN), in_years(dated))


def test_day_and_month_that_cannot_be_told_apart_are_asked_about(dated, tmp_path):
    monthly = dated.assign(
        **{n: dated[n].dt.to_period("M").dt.start_time for n in [*TIMES, "born"]}
    )
    written(monthly, "%m/%d/%Y").to_csv(tmp_path / "t.csv", index=False)
    with pytest.raises(InputError, match=r"cannot be told apart.*file\.dates=dmy"):
        sample(read_table(tmp_path / "t.csv"), columns=BORN)
    assert_same(
        sample(read_table(tmp_path / "t.csv", dates="mdy"), columns=BORN), in_years(monthly)
    )


@pytest.mark.parametrize(
    ("column", "cell", "message"),
    [
        ("born", "14/08/35", "no valid date.*four digits"),
        ("born", "31/02/1935", "no valid date"),
        ("born", "08/14/1935", "if the day comes first"),
        ("time", "09/09/9999", "over 125 years"),
        ("time", 43000, "numbers where dates are needed"),
        ("born", None, r"missing in 'born' \(line 2\)\."),
    ],
)
def test_faulty_dates(dated, column, cell, message):
    frame = written(dated, "%d/%m/%Y").astype(object)
    frame.loc[2, column] = cell
    with pytest.raises(InputError, match=message):
        sample(frame, columns=BORN)


def test_dates_that_a_spreadsheet_swapped_are_refused(dated):
    swapped = [
        pd.Timestamp(day.year, day.day, day.month) if day.day <= 12 else f"{day:%d/%m/%Y}"
        for day in dated["born"]
    ]
    with pytest.raises(InputError, match="swapped their day and month"):
        sample(dated.assign(born=swapped), columns=BORN)


@given(
    days=st.integers(0, 40_000),
    born=st.dates(pd.Timestamp(1850, 1, 1).date(), pd.Timestamp(2050, 1, 1).date()),
)
def test_dates_at_prediction_count_from_the_same_origin(dated, days, born):
    encoding = sample(dated, columns=BORN, use=[]).encoding
    people = pd.DataFrame({"born": [born], "seen": [born + pd.Timedelta(days=days)], "age": [80]})
    times = encoding.read(people, times={"start": "seen", "horizon": "age"}).times
    assert (times["start"].item(), times["horizon"].item()) == (days / 365.25, 80)
