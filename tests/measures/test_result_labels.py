"""A method's result is read by its labels, and needs only what the method has."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from simstudy import MethodResult
from simstudy.methods.contract import ContractError, with_arrays

NAMES = ("age", "sex", "x1")
NAN = np.nan


def estimates(values, names=NAMES):
    return with_arrays(MethodResult(estimates={"0->1": values}), names).estimates["0->1"]


@given(
    st.permutations(range(3)), st.sampled_from([NAMES, (0, 1, 2), (1, 2, 3), ("V1", "V2", "V3")])
)
def test_the_order_of_labels_does_not_matter(order, labels):
    series = pd.Series([0.1, 0.2, 0.3], list(labels)).iloc[list(order)]
    assert estimates(series).tolist() == estimates(dict(series)).tolist() == [0.1, 0.2, 0.3]


def test_labels_counted_from_zero_are_not_taken_for_names():
    assert estimates({"x1": 2, "x0": 1, "x2": 3}, ("x1", "x2", "x3")).tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    "selected", [["x1", "age"], {"age", "x1"}, pd.Index(["x1", "age"]), {"x1": True, "age": True}]
)
def test_a_selection_may_name_its_covariates(selected):
    result = with_arrays(MethodResult({"0->1": selected, "0->2": []}), NAMES)
    assert result.selected["0->1"].tolist() == [True, False, True]
    assert result.selected["0->2"].tolist() == [False] * 3


def test_estimates_alone_select_what_they_estimate():
    table = pd.DataFrame({"0->1": [0.0, 0.5], "0->2": [0.0, NAN]}, ["x1", "age"])
    result = with_arrays(MethodResult(estimates=table, standard_errors={"0->2": {"x1": 1}}), NAMES)
    np.testing.assert_array_equal(result.estimates["0->1"], [0.5, NAN, 0])
    assert result.selected["0->1"].tolist() == [True, False, False]
    assert result.selected["0->2"].tolist() == [False, False, True]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"age": 1, "bmi": 2}, "'bmi', which is no covariate's name"),
        ({"sex": 1, "age": 2, "bmi": 3}, "'bmi', which is no covariate's name"),
        ({"(Intercept)": 1, "a": 2, "b": 3}, "Intercept"),
        (pd.Series([1, 2, 3], ["age", "age", "sex"]), "'age' twice"),
        ({"age": "high"}, "could not convert"),
    ],
)
def test_labels_that_do_not_say_which_covariate_are_refused(values, message):
    with pytest.raises(ContractError, match=message):
        estimates(values)


def test_foreign_labels_for_every_column_are_read_in_order_with_a_warning():
    with pytest.warns(UserWarning, match="'sexM' is no covariate's name"):
        assert estimates({"age": 1, "sexM": 2, "x1": 3}).tolist() == [1, 2, 3]


def test_an_empty_result_is_refused():
    with pytest.raises(ContractError, match="the result is empty"):
        with_arrays(MethodResult(), NAMES)
