import numpy as np
import pandas as pd
import pytest

from simstudy.cohort.covariates import Covariates
from simstudy.cohort.import_settings import ImportSettings
from simstudy.cohort.table import TableSettings
from simstudy.errors import InputError

X = [f"x{j}" for j in range(1, 9)]


def sample(frame, missing="refuse", **choice):
    return ImportSettings(
        reading=TableSettings(missing=missing), covariates=Covariates(**choice)
    ).read(frame)


def test_every_other_column_is_a_covariate(small):
    assert sample(small).terms == [X, X, X]


def test_covariates_by_transition(small):
    chosen = sample(small, use=["X1", "x2"], by_transition={"0->2": "x3", "1->2": []})
    assert chosen.terms == [["x1", "x2"], ["x3"], []]


def test_factors_are_encoded_against_their_first_level(small):
    small["stage"] = np.resize(["T10", " T2", "T1"], 600)
    small["edu"] = pd.Categorical(np.resize(["low", "high"], 600), ["none", "low", "high"])
    small["site"] = np.resize([3.0, 1.0], 600)
    small["smoker"] = np.resize(["Yes", "no"], 600)
    values = sample(small, exclude=X, categorical=["site"]).values
    assert values.head(3).to_dict("list") == {
        "stage=T2": [0, 1, 0],
        "stage=T10": [1, 0, 0],
        "edu=high": [0, 1, 0],
        "site=3": [1, 0, 1],
        "smoker": [1, 0, 1],
    }


@pytest.mark.parametrize(
    ("name", "values", "reason"),
    [
        ("code", [f"P{i}" for i in range(600)], "identifier"),
        ("number", np.arange(600)[::-1], "identifier"),
        ("Patient ID", np.arange(600) * 7919 % 10007, "identifier"),
        ("visits", [[i, 2] for i in range(600)], "different texts"),
        ("born", ["1930-01-02"] * 600, "dates"),
        ("comment", [None] * 600, "empty"),
        ("true_onset", np.linspace(0, 1, 600), "true times"),
    ],
)
def test_columns_that_are_no_covariates_are_left_out_by_name(small, name, values, reason):
    prepared = sample(small.assign(**{name: values}))
    assert list(prepared.values) == X
    assert f"'{name}'" in prepared.notes[0]
    assert reason in prepared.notes[0]


@pytest.mark.parametrize("choice", [{"use": ["code"]}, {"categorical": ["code"]}])
def test_an_identifier_is_refused_as_a_covariate(small, choice):
    with pytest.raises(InputError, match=r"'code' has 600 .* identifier"):
        sample(small.assign(code=[f"P{i}" for i in range(600)]), **choice)


@pytest.mark.parametrize("value", ["about 2", np.inf, "(1.5)"])
def test_a_slip_in_a_numeric_column_does_not_make_it_a_factor(small, value):
    small["x2"] = small["x2"].astype(object)
    small.loc[7, "x2"] = value
    with pytest.raises(InputError, match=r"'x2' is .* in row 7"):
        sample(small)


def test_missing_values_are_refused_or_dropped_and_counted(small):
    small.loc[[3, 5], "x1"] = np.nan
    small.loc[[5, 9], "time"] = np.nan
    with pytest.raises(InputError, match=r"'time' \(rows 5, 9\), 'x1' \(rows 3, 5\).*missing=drop"):
        sample(small)
    dropped = sample(small, "drop")
    assert (dropped.dropped, len(dropped.outcome)) == (3, 597)
    assert "Dropped 3 of 600" in dropped.notes[0]
    assert sample(small, "drop", use=["x2"]).dropped == 2


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        ({"use": ["x11"]}, r"no column 'x11' \(named in covariates\). Did you mean 'x1'"),
        ({"use": ["time"]}, "'time' is part of the outcome"),
        ({"use": ["x1"], "unpenalized": ["x2"]}, "'x2' is on no transition"),
        ({"by_transition": {"01": []}}, "not '01'"),
    ],
)
def test_wrong_choices(small, choice, message):
    with pytest.raises(InputError, match=message):
        sample(small, **choice)


def test_levels_that_differ_in_case_are_pointed_out(small):
    notes = sample(small.assign(sex=np.resize(["male", "Male", "female"], 600))).notes
    assert notes == ["Column 'sex' has 'Male', 'male' as separate levels. Spell each in one way."]


def test_a_row_for_each_visit_is_pointed_out(small):
    prepared = sample(small.assign(id=np.arange(600) // 2))
    assert list(prepared.values) == X
    assert "'id' repeats in rows 1, 3, 5" in prepared.notes[1]


def test_ages_without_an_age_at_entry_are_pointed_out(small):
    ages = small.assign(**(small[["left", "right", "time"]] + 65))
    assert "columns.entry" in sample(ages).notes[0]
    assert sample(ages.assign(entry=65)).notes == sample(small).notes == []


def test_too_many_columns_are_refused():
    with pytest.raises(InputError, match="10,001 columns"):
        sample(pd.DataFrame(np.zeros((2, 10_001))))
