"""`unpenalized`, `penalty.factors` and `covariates` mean the same in `fit` and in a study."""

import numpy as np
import pandas as pd
import pytest

from simstudy import InputError, RegIdmIct, TrainingSample, fit
from simstudy.cli.main import main
from simstudy.model.baselines import Weibull
from tests.study.support import builtin
from tests.support import outcome_of

NAMES = [f"x{j}" for j in range(1, 9)]


def in_a_study(small, method, **more):
    outcome, z = outcome_of(small), small[NAMES].to_numpy()
    return method(
        TrainingSample(outcome, z, Weibull(), np.random.default_rng(1), names=NAMES, **more)
    )


def kept(table):
    return [
        *table.query("selected")[["transition", "covariate"]].itertuples(index=False, name=None)
    ]


def test_a_sample_whose_covariates_lack_rows_is_refused(small):
    z = small[NAMES].to_numpy()[1:]
    sample = TrainingSample(outcome_of(small), z, Weibull(), np.random.default_rng(1))
    with pytest.raises(InputError, match=f"with {len(small)} rows"):
        RegIdmIct("none")(sample)


def test_a_covariate_is_kept_on_its_transition_alone(small):
    settings = {"unpenalized": {"0->2": ["x3"], "all": "x8"}}
    ours = fit(small, baseline="weibull", penalty={"name": "lasso", "lambdas": 1e4}, **settings)
    assert kept(ours.coefficients) == [
        ("0->1", "x8"),
        ("0->2", "x3"),
        ("0->2", "x8"),
        ("1->2", "x8"),
    ]
    theirs = in_a_study(small, RegIdmIct("lasso", lambdas=1e4, **settings))
    estimates = np.concatenate(list(theirs.estimates.values()))
    np.testing.assert_allclose(estimates, ours.coefficients["estimate"], atol=1e-4)


def test_factors_multiply_lambda(small):
    def penalized(lambdas, factors=None):
        penalty = {"name": "lasso", "lambdas": lambdas, "factors": factors}
        return fit(small, baseline="weibull", penalty=penalty).coefficients["penalized"]

    factors = dict.fromkeys(NAMES, 2) | {"on12": dict.fromkeys(NAMES, 0.5)}
    np.testing.assert_allclose(penalized(10, factors), penalized([20, 20, 5]), atol=1e-4)


def test_a_factor_on_the_command_line_reaches_a_whole_term(small, tmp_path):
    small.assign(**{"the region": np.resize(["a", "b", "c"], len(small))}).to_csv(
        tmp_path / "d.csv", index=False
    )
    given = ["penalty=lasso", "penalty.lambdas=1e4", "penalty.factors.on12.The region=0"]
    given += ["unpenalized.on01=[x2]", "baseline=gompertz", f"output={tmp_path / 'out'}"]
    assert main(["fit", f"data={tmp_path / 'd.csv'}", *given]) == 0
    found = kept(pd.read_csv(tmp_path / "out" / "coefficients.csv"))
    assert found == [("0->1", "x2"), ("1->2", "the region=b"), ("1->2", "the region=c")]


def test_a_method_fits_its_covariates_and_the_target(small):
    method = builtin("idm_ict", covariates={"all": [2], "1->2": []}).build()
    found = in_a_study(small, method, target=("0->1", 4))
    lists = {"all": ["x2", "x5"], "1->2": ["x5"]}
    model = fit(small, baseline="weibull", method="idm_ict", covariates=lists, variance="model")
    errors = np.concatenate(list(found.standard_errors.values()))
    np.testing.assert_allclose(errors[np.isfinite(errors)], model.coefficients["se"], rtol=1e-3)
    predicted, z = model.model.predict(small[:5], horizon=9), small[NAMES].to_numpy()[:5]
    np.testing.assert_allclose(found.predict(z, np.full(5, 9.0)), predicted["f01"], atol=1e-4)
    np.testing.assert_allclose(found.states(z, np.full(5, 9.0))["p01"], predicted["p01"], atol=1e-4)


@pytest.mark.parametrize("name", ["reg_idm_ict", "reg_cox"])
def test_a_penalized_method_keeps_the_target(small, name):
    method = builtin(name, lambdas=1e4).build()
    found = in_a_study(small, method, target=("0->2", 6))
    assert np.flatnonzero(np.concatenate(list(found.selected.values()))).tolist() == [14]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"penalty": {"factors": {"x9": 2}}}, "penalty.factors: 'x9' is on no transition"),
        ({"penalty": {"factors": {"x1": -1}}}, r"penalty.factors.x1 must be 0, or a number from"),
        ({"penalty": {"factors": [1, 2]}}, "penalty.factors needs a number for each name"),
        ({"unpenalized": {"on01": ["x2"]}, "covariates": {"on01": ["x1"]}}, "'x2' is not on 0->1"),
        ({"folds": 3}, "folds applies only to criterion=cv"),
        ({"criterion": "aic", "penalty": "none"}, "criterion does not apply to none"),
        ({"criterion": "gic"}, "criterion must be one of bic, ebic, aic, cv"),
        ({"method": lambda sample: None}, "plain function serves only in a study"),
        ({"method": builtin("reg_phm").build()}, "RegPhm has its own `problem`"),
    ],
)
def test_a_wrong_setting_is_named(small, settings, message):
    with pytest.raises(InputError, match=message):
        fit(small, **settings)


def test_what_fit_refuses_a_study_refuses_too(small):
    with pytest.raises(InputError, match="grid does not apply to elastic_net at given lambdas"):
        fit(small, penalty={"grid": [1, 9], "lambdas": 5})
    with pytest.raises(InputError, match="grid does not apply to elastic_net at given lambdas"):
        RegIdmIct(grid=[1, 9], lambdas=5)
    with pytest.raises(InputError, match="folds applies only to criterion=cv"):
        RegIdmIct(folds=3)
