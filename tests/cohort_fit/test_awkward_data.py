"""Data that must be accepted, refused by name, or fitted with a warning."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from simstudy.cohort_fit.fitting import fit
from simstudy.cohort_fit.method import Penalty
from simstudy.errors import DataWarning, InputError

both_baselines = pytest.mark.parametrize("baseline", ["mspline", "weibull"])


@pytest.fixture
def cohort(small):
    return small.loc[:, :"x3"]


def plain(table, **settings):
    return fit(table, penalty="none", **settings)


def warned(table, message, **settings):
    with pytest.warns(DataWarning) as caught:
        result = plain(table, **settings)
    assert any(pd.Series(result.warnings).str.contains(message)), result.warnings
    assert result.warnings == tuple(str(one.message) for one in caught)
    return result.coefficients.set_index(["transition", "covariate"])


def assert_sound(result):
    table = result.coefficients.set_index(["transition", "covariate"])
    assert result.converged
    assert np.isfinite(table["se"]).all()
    assert table.loc[("0->1", "x1"), "lower"] > 1.3


@pytest.mark.parametrize("right", [np.nan, np.inf])
def test_right_of_the_undiagnosed_may_be_missing_infinite_or_left(cohort, right):
    other = cohort.assign(right=cohort["right"].where(cohort["ill"] == 1, right))
    assert plain(other).loglik == plain(cohort).loglik


@both_baselines
def test_left_may_be_zero(cohort, baseline):
    assert len(cohort.query("left == 0 and ill == 1")) > 0
    assert_sound(plain(cohort, baseline=baseline))


@both_baselines
def test_left_may_equal_entry(cohort, baseline):
    entry = cohort["left"].where(cohort.index % 3 == 0, 0)
    assert_sound(plain(cohort.assign(entry=entry), baseline=baseline))


@both_baselines
@pytest.mark.parametrize("every", [1, 2])
@pytest.mark.filterwarnings("ignore:The baselines do not follow")  # onsets pile up at visits
def test_an_exact_onset_is_the_limit_of_a_short_interval(cohort, baseline, every):
    exact = (cohort["ill"] == 1) & (cohort.index % every == 0)
    one, other = (
        plain(
            cohort.assign(left=cohort["left"].mask(exact, cohort["right"] - width)),
            baseline=baseline,
        )
        for width in (0, 1e-5)
    )
    assert_sound(one)
    assert_allclose(one.coefficients["estimate"], other.coefficients["estimate"], atol=1e-3)


@both_baselines
def test_diagnosis_may_be_at_the_final_time(cohort, baseline):
    at_end = (cohort["ill"] == 1) & (cohort.index % 2 == 0)
    table = cohort.assign(right=cohort["right"].mask(at_end, cohort["time"]))
    assert_sound(plain(table, baseline=baseline))


@both_baselines
def test_every_onset_may_be_interval_censored(cohort, baseline):
    assert cohort.query("ill == 1").eval("left < right").all()
    assert_sound(plain(cohort, baseline=baseline))


def test_the_scale_and_origin_of_covariates_do_not_matter(cohort):
    unscaled = cohort.assign(x1=cohort["x1"] * 1e6 + 1e9, x2=cohort["x2"] * 1e-6)
    one, other = (fit(t, penalty=Penalty("lasso", lambdas=5)) for t in (cohort, unscaled))
    for name in ("penalized", "estimate", "se"):
        rescaled = other.coefficients[name] * np.tile([1e6, 1e-6, 1], 3)
        assert_allclose(rescaled, one.coefficients[name], atol=1e-4)
    risks = [r.model.predict(t[:3], horizon=10) for r, t in [(one, cohort), (other, unscaled)]]
    assert_allclose(risks[0].loc[:, "p00":], risks[1].loc[:, "p00":], atol=1e-3)


def test_an_unused_level_makes_no_term(cohort):
    site = pd.Categorical(np.resize(["b", "c"], 600), ["a", "b", "c", "d"])
    result = plain(cohort.assign(site=site))
    assert_sound(result)
    assert set(result.coefficients["covariate"]) == {"x1", "x2", "x3", "site=c"}


@pytest.fixture
def wide(small):
    noise = np.random.default_rng(0).normal(size=(150, 160))
    return small[:150].join(pd.DataFrame(noise).add_prefix("noise"))


def test_more_covariates_than_subjects_need_a_penalty(wide):
    result = fit(wide, penalty=Penalty("lasso", n_lambdas=10))
    kept = result.coefficients.query("selected")["covariate"]
    assert result.converged
    assert kept.str.startswith("x").any()
    assert kept.str.startswith("noise").sum() < 10
    with pytest.raises(InputError, match=r"504 coefficients .* 150 subjects without a penalty"):
        plain(wide)


def test_ridge_on_more_covariates_than_subjects_predicts_without_a_refit(wide):
    with pytest.warns(DataWarning, match="too many to refit"):
        result = fit(wide[:80].iloc[:, :90], penalty=Penalty("ridge", lambdas=200))
    risks = result.model.predict(wide[:5], horizon=10)
    assert result.coefficients["estimate"].isna().all()
    assert risks["p00"].between(0.05, 0.95).all()
    assert risks["p00_lower"].isna().all()


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("time", 0.5, "'left' is after 'time' in row 2"),
        ("left", -1, "'left' is negative in row 2"),
        ("time", "2019-03-04", "'time' has dates where numbers are needed in row 2"),
        ("x2", None, r"missing in 'x2' \(row 2\).*missing=drop"),
    ],
)
def test_faults_are_refused_by_row_and_column(cohort, column, value, message):
    cohort = cohort.astype(object)
    cohort.loc[2, ["left", "right", "ill", "time"]] = 1.0, None, 0, 5.0
    cohort.loc[2, column] = value
    with pytest.raises(InputError, match=message):
        fit(cohort)


def test_dropped_rows_are_counted(cohort):
    cohort.loc[[2, 7], "x2"] = np.nan
    with pytest.warns(DataWarning, match="Dropped 2 of 600"):
        result = plain(cohort, missing="drop")
    assert result.model.record.dropped == 2
    assert result.loglik == plain(cohort.dropna()).loglik


def test_a_weibull_cannot_have_a_death_at_time_zero(cohort):
    cohort.loc[4, "left":"dead"] = 0, 0, 0, 0, 1
    with pytest.raises(InputError, match="time 0 in row 4"):
        plain(cohort, baseline="weibull")
    assert_sound(plain(cohort))


def test_too_many_rows_are_refused(cohort, monkeypatch):
    monkeypatch.setattr("simstudy.cohort.table.MAX_ROWS", 599)
    with pytest.raises(InputError, match="limit is 599 rows"):
        fit(cohort)


def test_too_many_coefficients_are_refused_when_none_can_be_zero(cohort):
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(600, 1000))).add_prefix("noise")
    with pytest.raises(InputError, match="all 3,009 coefficients, and its limit is 3,000"):
        fit(cohort.join(noise), penalty="ridge")


def test_an_id_column_is_left_out(cohort):
    table = warned(cohort.assign(id=[f"P{i}" for i in range(600)]), "'id' .* identifier")
    assert len(table) == 9


@pytest.mark.parametrize(
    ("extra", "message"),
    [(lambda t: 7, "Constant.*'extra'"), (lambda t: 3 - 2 * t["x1"], r"'extra' \(as 'x1'\)")],
)
def test_constant_and_duplicated_columns_leave_the_rest_as_it_was(cohort, extra, message):
    table = warned(cohort.assign(extra=extra), message)
    assert set(table.xs("extra", level=1)["note"]) == {"cannot be estimated"}
    assert_allclose(table["estimate"].dropna(), plain(cohort).coefficients["estimate"])


@both_baselines
def test_separation(cohort, baseline):
    never_ill = (cohort["ill"] == 0) & (cohort.index % 5 == 0)
    table = warned(cohort.assign(rare=never_ill), "Separation on 0->1 by 'rare'", baseline=baseline)
    assert table.loc[("0->1", "x1"), "lower"] > 1.3


def test_an_exposure_that_all_the_ill_share_is_separation_too(cohort):
    common = (cohort["ill"] == 1) | (cohort.index % 2 == 0)
    warned(cohort.assign(common=common), "Separation on 0->1 by 'common'")


def test_an_exposure_whose_subjects_all_die_is_no_separation_after_illness(cohort):
    doomed = cohort.eval("ill == 1 and dead == 1") & (cohort.index % 8 == 0)
    with pytest.warns(DataWarning) as caught:
        plain(cohort.assign(doomed=doomed))
    assert [str(one.message)[:18] for one in caught] == ["Separation on 0->2"]


@both_baselines
@pytest.mark.parametrize(
    ("count", "message"), [(0, "No event was seen on 1->2"), (4, r"Few events on 1->2 \(4\)")]
)
def test_few_or_no_deaths_after_illness(cohort, baseline, count, message):
    cohort.loc[cohort.query("ill == 1 and dead == 1").index[count:], "dead"] = 0
    table = warned(cohort, message, baseline=baseline)
    assert table.loc[("0->1", "x1"), "lower"] > 1.2


@both_baselines
def test_nobody_diagnosed(cohort, baseline):
    table = warned(cohort.query("ill == 0"), "No event was seen on 0->1", baseline=baseline)
    assert table.loc[("0->2", "x3"), "lower"] > 1.2


def test_a_singular_information_matrix_spares_the_other_covariates(cohort):
    table = warned(
        cohort.assign(total=cohort.eval("x2 + x3")), "singular on 0->1 for 'x2', 'x3', 'total'"
    )
    full_rank = plain(cohort).coefficients.query("covariate == 'x1'")
    assert_allclose(
        table.xs("x1", level=1)[["estimate", "se"]], full_rank[["estimate", "se"]], atol=1e-3
    )
    assert table.xs("total", level=1)["se"].isna().all()
