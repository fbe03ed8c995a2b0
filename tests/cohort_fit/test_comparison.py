from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2

import simstudy
from simstudy import DataWarning, InputError, compare

COHORT = pd.read_csv(Path(__file__).parents[1] / "data" / "small.csv").head(400)
COHORT["group"] = pd.cut(COHORT["x4"], [-9, -0.5, 0.5, 9], labels=["a", "b", "c"]).astype(str)


@cache
def fit(formula, **settings):
    return simstudy.fit(COHORT, formula=formula, **{"penalty": "none"} | settings)


def test_nested_models_get_the_textbook_test():
    smaller, larger = fit("x1"), fit("x1 + group")
    table = compare(smaller, larger)
    statistic = 2 * (larger.loglik - smaller.loglik)
    assert list(table["df"]) == [18, 24]
    assert_allclose(table["aic"], [-2 * smaller.loglik + 36, -2 * larger.loglik + 48])
    assert_allclose(table["bic"] - table["aic"], (np.log(400) - 2) * table["df"])
    assert_allclose(table.loc[1, ["statistic", "p"]].tolist(), [statistic, chi2.sf(statistic, 6)])
    assert compare(larger, smaller)["p"][1] == table["p"][1]
    pd.testing.assert_frame_equal(compare(smaller.model, larger.model), table)


def test_different_knots_do_not_enter_the_test():
    other = fit("x1", knots=2)
    table = compare(other, fit("x1 + group"))
    expected = compare(fit("x1"), fit("x1 + group"))
    assert abs(other.loglik - fit("x1").loglik) > 0.2
    assert_allclose(table[["loglik", "df", "p"]], expected[["loglik", "df", "p"]], rtol=2e-3)
    assert "common knots" in table["note"][0]
    with pytest.raises(InputError, match="Set data to the cohort of model 1"):
        compare(other.model, fit("x1 + group").model)
    assert compare(other.model, fit("x1 + group").model, data=COHORT).equals(table)


def test_knots_stay_if_they_are_all_that_differs():
    table = compare(fit("x1", knots=2), fit("x1"))
    assert list(table["loglik"]) == [fit("x1", knots=2).loglik, fit("x1").loglik]
    assert list(table["df"]) == [15, 18]


def test_a_line_is_nested_in_its_spline():
    assert 0 < compare(fit("x1"), fit("bs(x1, df=3)"))["p"][1] < 1


@pytest.mark.slow
def test_a_frailty_is_tested_at_its_bound():
    frail = fit("1", frailty=True, baseline="weibull")
    row = compare(fit("1", baseline="weibull"), frail).iloc[1]
    assert row["statistic"] > 0
    assert row["p"] == pytest.approx(chi2.sf(row["statistic"], 1) / 2)
    assert row["p"] == pytest.approx(frail.frailty["p"][0], rel=0.05)


@pytest.mark.slow
def test_a_constant_effect_is_nested_in_one_that_changes():
    settings = {"covariates": ["x1", "group"], "varying": {"on01": ["group"], "cuts": [9]}}
    changing = simstudy.fit(COHORT, penalty="none", knots=2, **settings)
    table = compare(fit("x1 + group"), changing)
    assert list(table["df"]) == [24, 26] and 0 < table["p"][1] < 1
    assert list(changing.joint_tests["covariate"][:2]) == ["group", "group (change at 9)"]


@pytest.mark.parametrize(
    "other",
    [
        {"formula": "x2 + x3"},
        {"formula": "x1 + x2", "baseline": "weibull"},
        {"formula": "x1 + x2", "clock": "onset"},
    ],
)
def test_models_that_are_not_nested_get_no_p_value(other):
    row = compare(fit("x1"), fit(**other)).iloc[1]
    assert np.isnan(row["p"]) and np.isfinite(row["aic"]) and "not nested" in row["note"]


def test_other_subjects_are_refused_but_not_another_order():
    first, last, reordered = (
        simstudy.fit(rows, formula=formula, penalty="none", baseline="weibull")
        for rows, formula in [(COHORT[1:], "1"), (COHORT[:-1], "x1"), (COHORT[:0:-1], "x1")]
    )
    with pytest.raises(InputError, match=r"different subjects \(other outcomes"):
        compare(first, last)
    with pytest.raises(InputError, match="399 and 400"):
        compare(first, fit("x1"))
    with pytest.raises(InputError, match="data is not the cohort"):
        compare(first.model, reordered.model, data=COHORT)
    assert compare(first, reordered)["p"][1] < 0.05


@pytest.mark.slow
def test_a_selection_is_said_to_be_optimistic_and_a_split_is_fitted_to_everyone():
    split = fit("x1 + x2", penalty="lasso", intervals="split")
    with pytest.warns(DataWarning, match="model 2.* optimistic"):
        table = compare(fit("1"), split)
    assert fit("1").loglik < table["loglik"][1] < fit("x1 + x2").loglik + 0.01 < split.loglik


def test_a_joint_test_is_that_of_wald_and_ignores_the_reference_level():
    tests = fit("x1 + group").joint_tests
    other = simstudy.fit(
        COHORT, covariates=["group", "x1"], reference={"group": "c"}, penalty="none"
    ).joint_tests
    assert list(tests["covariate"]) == ["group"] * 3 and list(tests["df"]) == [2] * 3
    assert_allclose(tests["statistic"], other["statistic"], rtol=1e-3, atol=1e-3)
    ratio = compare(fit("x1"), fit("x1 + group"))["statistic"][1]
    assert tests["statistic"].sum() == pytest.approx(ratio, rel=0.25)
    assert_allclose(tests["p"], chi2.sf(tests["statistic"], 2))
    assert fit("x1").joint_tests is None
