from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import simstudy
from simstudy import DataWarning, InputError


@pytest.fixture(scope="module")
def cohort():
    cohort = simstudy.draw("B.1", n_train=300)
    cohort["arm"] = pd.cut(cohort["x1"], [-9, -0.5, 0.5, 9], labels=["a", "b", "c"]).astype(str)
    return cohort.assign(entry=np.minimum(cohort["left"], np.linspace(0, 4, 300)))


@pytest.fixture(scope="module")
def model(cohort):
    formula = {"all": "x2", "0->1": "arm * x2 + I(x2**2)"}
    return simstudy.fit(cohort, formula=formula, penalty="none").model


def test_means_are_those_of_predictions_after_entry(model, cohort):
    people = cohort.head(40)
    table = model.standardize(people, "arm", horizon=[5, 10]).set_index(["horizon", "level"])
    means = {
        level: model.predict(people.assign(arm=level), start="entry", after=10).mean(
            numeric_only=True
        )
        for level in "ac"
    }
    row = table.loc[10, "c"]
    assert len(table) == 6
    assert row["f01"] == pytest.approx(means["c"]["f01"])
    assert row["ratio"] == pytest.approx(means["c"]["f01"] / means["a"]["f01"])
    assert row["time_ill_difference"] == pytest.approx((means["c"] - means["a"])["time_ill"])
    assert list(table.loc[10, "a"][["difference_lower", "ratio_upper"]]) == [0, 1]


def test_an_interval_holds_the_model_s_variance_and_the_sample_s(cohort):
    model = simstudy.fit(cohort, formula="x2 * x3", penalty="none", baseline="weibull").model
    people, record = cohort.head(20), model.record
    estimate, start, end = record.estimate, np.zeros(20), np.full(20, 10.0)
    low, high = (record.matrices(record.encoder.read(people.assign(x2=x)).values) for x in (-1, 1))

    def differences(parameters):
        moved = replace(estimate, parameters=parameters)
        return moved.forecast(high, start, end)["f01"] - moved.forecast(low, start, end)["f01"]

    own = differences(estimate.parameters)
    steps = 1e-6 * np.eye(len(estimate.parameters))
    gradient = np.array([np.mean(differences(estimate.parameters + s) - own) for s in steps]) / 1e-6
    error = np.sqrt(gradient @ estimate.covariance @ gradient + own.var(ddof=1) / 20)
    row = model.standardize(people, "x2", start=0, horizon=10, levels=[-1, 1]).iloc[1]
    limits = row[["difference_lower", "difference_upper"]].tolist()
    assert_allclose(limits, own.mean() + 1.959964 * error * np.array([-1, 1]), atol=1e-4)


@pytest.mark.slow
def test_a_row_a_visit_gives_each_subject_once():
    wide, visits = (simstudy.draw("B.1", n_train=200, layout=own) for own in ("wide", "visits"))
    settings = {"covariates": ["x1", "x2"], "penalty": "none", "baseline": "weibull"}
    tables = [
        simstudy.fit(data, layout=layout, **settings).model.standardize(
            data, "x1", horizon=8, levels=[0, 1]
        )
        for data, layout in [(wide, "wide"), (visits, "visits")]
    ]
    pd.testing.assert_frame_equal(*tables, atol=1e-4)


def test_rows_beyond_the_knots_are_left_empty_or_left_out_and_counted(model, cohort):
    people = cohort.iloc[[0, 1, 2]].assign(
        entry=[0.0, 4.0, 1.0], left=4.0, right=4.5, ill=1, time=5.0
    )
    with pytest.raises(InputError, match=r"in row 1.*beyond=empty"):
        model.predict(people, start="entry", after=[2, 16])
    with pytest.warns(DataWarning, match="1 of 6 predictions .* left empty: row 1"):
        table = model.predict(people, start="entry", after=[2, 16], beyond="empty")
    assert list(table["horizon"]) == [2, 16, 6, 20, 3, 17]
    assert list(table["f01"].isna()) == [False, False, False, True, False, False]
    assert table["f01"][5] == pytest.approx(model.predict(people, start=1, horizon=17)["f01"][2])
    with pytest.warns(DataWarning, match="1 of 3 subjects are left out"):
        found = model.standardize(people, "arm", horizon=[2, 16])
    assert found.equals(model.standardize(people.iloc[[0, 2]], "arm", horizon=[2, 16]))


@pytest.mark.parametrize(
    ("covariate", "settings", "message"),
    [
        ("x3", {}, r"not in the model.*unpenalized=\[x3\]"),
        ("x2", {}, "give the values to compare"),
        ("arm", {"levels": ["a", "z"]}, "has the levels 'a', 'b', 'c', not 'z'"),
        ("arm", {"levels": ["a"]}, "two or more different"),
        ("arm", {"horizon": 80}, "counts from entry"),
        ("arm", {"after": 5}, "not both"),
    ],
)
def test_bad_settings_are_refused_by_name(model, cohort, covariate, settings, message):
    with pytest.raises(InputError, match=message):
        model.standardize(cohort, covariate, **{"horizon": 10} | settings)
