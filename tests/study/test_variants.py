"""A frailty, missed diagnoses and effects that change, as settings of a study's methods."""

from dataclasses import replace

import numpy as np
import pytest

import simstudy
from simstudy.errors import InputError
from simstudy.methods.built_in import OracleIdmIct, RegCox, RegIdmIct, RegIdmTt, RegPhm
from simstudy.methods.contract import TrainingSample
from simstudy.model.baselines import Weibull
from simstudy.simulate.design import draw_cohort, paper_design

FADING = {"all": "all", "cuts": [9]}


def replicate(**scenario):
    design = paper_design("B.1", n_train=1500, scenario=scenario)
    cohort = draw_cohort(design, 1)
    parts = cohort.observed, cohort.covariates, Weibull(), np.random.default_rng(1)
    return cohort, TrainingSample(*parts, true_effects=design.effects, visits=cohort.visits)


@pytest.mark.parametrize(
    ("departure", "settings"),
    [
        ({"frailty": 2}, {"frailty": True}),
        ({"sensitivity": 0.5}, {"sensitivity": 0.5}),
        ({"late_effect": 0}, {"varying": FADING}),
    ],
)
def test_the_matching_oracle_recovers_the_true_effects(departure, settings):
    _, sample = replicate(**departure)
    true = sample.true_effects["0->1"]
    plain, matching = OracleIdmIct()(sample), OracleIdmIct(**settings)(sample)
    slopes = [one.estimates["0->1"] @ true / (true @ true) for one in (plain, matching)]
    assert slopes[0] < 0.87 and abs(slopes[1] - 1) < 0.13
    assert matching.selected["0->1"].tolist() == (true != 0).tolist()
    z, times = sample.covariates[:5], np.full(5, 12.0)
    states = matching.states(z, times)
    assert (matching.predict(z, times) > states["p01"]).all()


def test_a_study_and_fit_give_one_model_of_named_covariates():
    cohort, sample = replicate(late_effect=0)
    names = ["x1", "x3", "x11"]
    settings = {"penalty": "none", "varying": {"on01": ["x3", "x2"], "cuts": [6, 9]}}
    result = RegIdmIct(covariates=names, **settings)(replace(sample, target=("0->1", 1)))
    table = cohort.to_frame()
    fit = simstudy.fit(table, covariates=["x2", *names], baseline="weibull", **settings)
    first = fit.coefficients.query("transition == '0->1'").set_index("covariate")
    ours = result.estimates["0->1"][[0, 1, 2, 10]]
    np.testing.assert_allclose(ours, first.loc[["x1", "x2", "x3", "x11"], "estimate"], atol=1e-4)
    theirs = fit.model.predict(table.head(5), horizon=12)["f01"]
    np.testing.assert_allclose(result.predict(sample.covariates[:5], np.full(5, 12)), theirs, 1e-4)


@pytest.mark.parametrize("kind", [RegIdmTt, RegPhm, RegCox])
@pytest.mark.parametrize("settings", [{"frailty": True}, {"sensitivity": 0.8}, {"varying": FADING}])
def test_other_models_refuse_them_by_name(kind, settings):
    with pytest.raises(InputError, match=f"^{next(iter(settings))} is for the illness-death model"):
        kind(**settings)


def test_missed_diagnoses_need_the_visits():
    with pytest.raises(InputError, match="sensitivity needs the times of the visits"):
        OracleIdmIct(sensitivity=0.8)(replace(replicate()[1], visits=None))
