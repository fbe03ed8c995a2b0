import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from simstudy.cohort_fit.fitting import fit
from simstudy.cohort_fit.saved import load_model
from simstudy.errors import DataWarning, InputError

# A Weibull fit of small.csv, with x1, the sign of x2 as a factor, and that of x3 as yes/no.
VERSION_1 = Path(__file__).parents[1] / "data" / "model_v1.json"
PEOPLE = pd.DataFrame({"x1": [0.5, -1], "level": ["low", "high"], "flag": ["yes", "no"]})


@pytest.fixture
def cohort(small):
    level, flag = np.where(small["x2"] > 0, "high", "low"), np.where(small["x3"] > 0, "yes", "no")
    return small.loc[:, :"x1"].assign(level=level, flag=flag)


@pytest.fixture(scope="module")
def model():
    return load_model(VERSION_1)


@pytest.mark.parametrize("baseline", ["mspline", "weibull"])
def test_a_saved_model_predicts_as_it_did(cohort, tmp_path, baseline):
    fitted = fit(cohort, baseline=baseline, penalty="none").model
    fitted.save(tmp_path / "model.json")
    before, after = (m.predict(PEOPLE, horizon=[5, 10]) for m in (fitted, load_model(tmp_path)))
    pd.testing.assert_frame_equal(before, after, check_exact=True)
    assert after[["row", "horizon"]].to_numpy().tolist() == [[1, 5], [1, 10], [2, 5], [2, 10]]


@pytest.mark.parametrize(("baseline", "name"), [("weibull", "v1"), ("mspline", "v1_mspline")])
def test_a_version_1_file_predicts_as_a_new_fit_does(cohort, tmp_path, baseline, name):
    model = load_model(VERSION_1.with_name(f"model_{name}.json"))
    fitted = fit(cohort, baseline=baseline, penalty="none", variance="model")
    fitted.model.save(path := tmp_path / "model.json")
    content = json.loads(path.read_text())
    del content["departures"]  # an old file cannot widen its intervals for a spline weight of 0
    path.write_text(json.dumps(content))
    fresh = load_model(path)
    old, new = (m.predict(PEOPLE, horizon=10).loc[:, "p00":] for m in (model, fresh))
    assert_allclose(old, new, atol=1e-3)


@pytest.mark.filterwarnings("ignore:The .*baselines (do not|failed)")  # it is not Gompertz
def test_a_version_3_file_predicts_as_a_new_fit_does(cohort):
    model = load_model(VERSION_1.with_name("model_v3.json"))
    varying = {"on01": ["x1"], "cuts": [5]}
    fresh = fit(
        cohort, baseline="gompertz", penalty="none", varying=varying, variance="model"
    ).model
    old, new = (m.predict(PEOPLE, horizon=10).loc[:, "p00":] for m in (model, fresh))
    assert_allclose(old, new, atol=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 99}, "version 99.*Upgrade"),
        ({"format_version": None}, "is not a model.json"),
        ({"covariance": [[1.0]]}, "damaged: covariance must be 15 by 15"),
        ({"covariates": []}, "belongs to no covariate"),
    ],
)
def test_newer_and_damaged_files_are_refused(tmp_path, change, message):
    (tmp_path / "model.json").write_text(json.dumps(json.loads(VERSION_1.read_text()) | change))
    with pytest.raises(InputError, match=message):
        load_model(tmp_path)


@given(x1=st.floats(-3, 3), start=st.floats(0, 9), span=st.floats(0, 9))
def test_predictions_are_coherent(model, x1, start, span):
    row = model.predict(PEOPLE.assign(x1=x1), start=start, horizon=start + span).iloc[0]
    assert row.p00 + row.p01 + row.p02 == pytest.approx(1)
    assert row.p00 + row.f01 + row.p02_direct == pytest.approx(1, abs=1e-4)
    assert row.time_healthy + row.time_ill <= span + 1e-6
    for name in ("p00", "p01", "p02", "p02_direct", "p11", "f01", "time_healthy", "time_ill"):
        assert 0 <= row[f"{name}_lower"] <= row[name] <= row[f"{name}_upper"]


def test_times_may_be_columns_and_names_may_differ_in_case(model):
    people = PEOPLE.assign(age=[1, 2], until=[5, 9]).rename(columns=str.upper)
    found = model.predict(people, start="age", horizon="until").loc[1, "start":]
    alone = model.predict(PEOPLE[1:], start=2, horizon=9).loc[0, "start":]
    assert_allclose(found.astype(float), alone.astype(float), atol=1e-9)


def test_dropped_subjects_keep_the_others_numbers(model):
    with pytest.warns(DataWarning, match="Dropped 1 of 2"):
        found = model.predict(PEOPLE.assign(x1=[None, 1]), horizon=5, missing="drop")
    assert list(found["row"]) == [2]


def test_new_subjects_may_have_missing_codes_of_their_own(model):
    with pytest.raises(InputError, match=r"missing in 'x1' \(row 0\)"):
        model.predict(PEOPLE.assign(x1=[-9, 1]), horizon=5, missing_codes=[-9])


@pytest.mark.parametrize(
    ("people", "times", "message"),
    [
        (PEOPLE.assign(level=["low", "mid"]), {}, "'level' .* never saw in row 1: 'mid'"),
        (PEOPLE.assign(x1=[1, None]), {}, r"missing in 'x1' \(row 1\)"),
        (PEOPLE.assign(x1=[1, 900]), {}, "row 1 are too large"),
        (PEOPLE.drop(columns="flag"), {}, "no column 'flag'"),
        (PEOPLE, {"start": 11}, "horizon is before start"),
        (PEOPLE, {"horizon": -1}, "horizon must be"),
    ],
)
def test_wrong_people_and_times_are_refused(model, people, times, message):
    with pytest.raises(InputError, match=message):
        model.predict(people, **{"horizon": 10} | times)


def test_a_spline_is_never_extrapolated_and_a_weibull_only_aloud(cohort, model):
    ages = cohort.assign(entry=60, **(cohort[["left", "right", "time"]] + 60))
    spline = fit(ages, penalty="none").model
    for start, horizon in [(60, 79), (59, 70)]:
        with pytest.raises(InputError, match="beyond the spline's knots, 60 to 78"):
            spline.predict(PEOPLE, start=start, horizon=horizon)
    with pytest.raises(InputError, match="Set start"):
        spline.predict(PEOPLE, horizon=70)
    with pytest.warns(DataWarning, match="extrapolation"):
        model.predict(PEOPLE, horizon=25)


def with_sorted_keys(path, tmp_path):
    (tmp_path / "sorted.json").write_text(json.dumps(json.loads(path.read_text()), sort_keys=True))
    return tmp_path / "sorted.json"


def test_sorting_the_keys_changes_no_interval(small, tmp_path):
    model = fit(small, formula="x7 * x2 + x1", penalty="none", baseline="weibull").model
    model.save(tmp_path)
    again = load_model(with_sorted_keys(tmp_path / "model.json", tmp_path))
    pd.testing.assert_frame_equal(*(one.predict(small[:3], horizon=9) for one in (again, model)))


@pytest.mark.parametrize("version", [1, 2])
def test_an_older_model_with_sorted_keys_is_mended_or_loses_its_intervals(small, tmp_path, version):
    model = fit(small, covariates=["x7", "x2", "x1"], penalty="none", baseline="weibull").model
    older = model.record.model_dump(mode="json") | {"format_version": version}
    (tmp_path / "model.json").write_text(json.dumps(older))
    path, expected = (
        with_sorted_keys(tmp_path / "model.json", tmp_path),
        model.predict(small[:3], horizon=9),
    )
    if version == 1:  # which does not say what each transition was given
        with pytest.warns(DataWarning, match="were sorted or moved"):
            found = load_model(path).predict(small[:3], horizon=9)
        assert found["f01_lower"].isna().all()
        np.testing.assert_allclose(found["f01"], expected["f01"])
    else:
        pd.testing.assert_frame_equal(load_model(path).predict(small[:3], horizon=9), expected)
