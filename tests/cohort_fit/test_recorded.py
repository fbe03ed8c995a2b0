"""A row a visit, changing covariates, the onset clock and formulas, from fit to predict."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from simstudy.cohort_fit.fitting import fit
from simstudy.cohort_fit.method import Penalty
from simstudy.cohort_fit.saved import load_model
from simstudy.cohort_fit.stability import bootstrap
from simstudy.errors import DataWarning, InputError

DATA = Path(__file__).parents[1] / "data"
PEOPLE = pd.DataFrame({"sex": ["male", "female"], "region": ["north", "east"], "score": [0.5, -1]})
EVERYTHING = {"layout": "visits", "clock": "onset", "formula": "sex + region + bs(score, df=3)"}

pytestmark = pytest.mark.filterwarnings("ignore:.* changed between")


@pytest.fixture(scope="module")
def visits():
    return pd.read_csv(DATA / "visits.csv")


@pytest.fixture(scope="module")
def model():
    return load_model(DATA / "model_v2.json")


def test_fixed_covariates_give_the_result_of_a_row_a_subject(visits):
    def last(states):
        return visits[visits["state"].isin(states)].groupby("id")["time"].max()

    wide = (
        visits.groupby("id")[["sex", "region"]]
        .first()
        .assign(left=last([1]), time=last(range(100)))
    )
    wide["right"] = visits.query("state == 2").groupby("id")["time"].min()
    wide = wide.assign(ill=wide["right"].notna(), dead=last([3]).reindex(wide.index).notna())
    shuffled = visits.sample(frac=1, random_state=1)
    one, other = fit(wide), fit(shuffled, layout="visits", exclude="score")
    pd.testing.assert_frame_equal(one.coefficients, other.coefficients, atol=1e-5)
    pd.testing.assert_frame_equal(one.prevalence, other.prevalence, atol=1e-4)


@pytest.mark.parametrize(
    "settings",
    [
        {"penalty": "lasso", "baseline": "piecewise"},
        {"penalty": "scad", "intervals": "split"},
        {"method": "conditional_idm_ict", "phm": True, "window": 3},
        {"method": "adaptive_idm_ict"},
    ],
)
def test_a_factor_or_a_spline_enters_whole_under_any_selector(visits, settings):
    result = fit(visits, **EVERYTHING, **settings)
    table = result.coefficients.assign(term=lambda t: t["covariate"].str.extract(r"^(\w+)"))
    kept = table.groupby(["transition", "term"])["selected"].mean()
    assert set(kept) == {0, 1}
    assert kept["0->1", "bs"] == 1
    assert result.converged
    assert result.adequacy.passed
    assert set(bootstrap(result, 2, progress=False)["n"]) == {2}
    risks = result.model.predict(PEOPLE, start=2, onset=1, horizon=6)
    assert risks.eval("0 < p11_lower < p11 < p11_upper < 1 and f01_lower < f01").all()


@pytest.mark.filterwarnings("ignore:The baselines do not follow")  # repeats look like spikes
def test_the_bootstrap_draws_subjects_with_all_their_visits(visits):
    settings = {"layout": "visits", "knots": [0, 6, 20], "penalty": Penalty("lasso", lambdas=9)}
    subjects, fresh = [own for _, own in visits.groupby("id")], []
    for n in range(2):
        drawn = np.random.default_rng([1, n]).integers(len(subjects), size=len(subjects))
        sample = pd.concat([subjects[i] for i in drawn], keys=range(len(drawn)), names=["id", ""])
        table = sample.drop(columns="id").reset_index("id").reset_index(drop=True)
        fresh.append(fit(table, **settings).coefficients["selected"])
    table = bootstrap(fit(visits, **settings), 2, progress=False)
    assert_allclose(table["frequency"], np.mean(fresh, axis=0))


def test_a_version_2_file_predicts_as_a_new_fit_does(visits, model):
    fresh = fit(visits, **EVERYTHING, penalty="none", variance="model").model
    old, new = (m.predict(PEOPLE, start=3, onset=1, horizon=8) for m in (model, fresh))
    assert_allclose(old.loc[:, "p00":], new.loc[:, "p00":], atol=1e-3)
    assert model.record.read_sample(visits).changing == ("score",)


def test_a_formula_means_the_same_for_one_new_subject_as_in_the_fit(small, tmp_path):
    small = small.assign(log=np.log(small["x1"] + 9), product=small.eval("x2 * x3"))
    named = fit(small, covariates=["log", "x2", "x3", "product"], penalty="none").model
    fit(small, formula="scale(log(x1 + 9)) + x2 * x3", penalty="none").model.save(tmp_path)
    one, other = (m.predict(small[:1], horizon=10) for m in (named, load_model(tmp_path)))
    assert_allclose(one.loc[:, "p00":], other.loc[:, "p00":], atol=1e-4)


def test_loading_a_model_runs_no_code_from_it(tmp_path):
    content, sign = json.loads((DATA / "model_v2.json").read_text()), tmp_path / "ran"
    content["encoding"]["derived"][0]["expression"] = f"open({str(sign)!r}, 'w')"
    (tmp_path / "model.json").write_text(json.dumps(content))
    with pytest.raises(InputError, match="damaged"):
        load_model(tmp_path)
    assert not sign.exists()


def test_prediction_says_that_it_holds_changing_covariates(model):
    with pytest.warns(DataWarning, match="'score' changed .* hold the given values"):
        model.predict(PEOPLE, onset=0, horizon=5)


def test_the_outlook_of_the_ill_depends_on_the_time_since_onset_alone(model):
    people = PEOPLE.iloc[[0, 0, 0, 0]].assign(fell=[0, 3, 4, None], now=[1, 4, 4, 4])
    risks = model.predict(people.eval("then = now + 2"), onset="fell", start="now", horizon="then")
    assert risks["p11"][0] == pytest.approx(risks["p11"][1])
    assert abs(risks["p11"][1] - risks["p11"][2]) > 0.005
    assert list(risks["p11"].isna()) == [False, False, False, True]
    assert risks["p01"][1:].nunique() == 1
    with pytest.warns(DataWarning, match="needs the time of onset"):
        assert model.predict(PEOPLE, horizon=5)["p11"].isna().all()
    with pytest.raises(InputError, match="onset is after start"):
        model.predict(PEOPLE, start=1, onset=2, horizon=5)


def test_on_the_onset_clock_those_ill_at_entry_are_left_out():
    cohort = pd.read_csv(DATA / "cases" / "ill-at-entry.csv")
    incident = cohort.query("not (ill == 1 and entry == right)")
    with pytest.warns(DataWarning, match="40 subjects who were ill at entry are left out"):
        result = fit(cohort, clock="onset", penalty="none")
    assert len(result.warnings) == 1
    assert result.loglik == pytest.approx(fit(incident, clock="onset", penalty="none").loglik)
