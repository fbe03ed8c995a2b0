"""Every penalty, selector and kind of interval is one estimator, in a study and in `fit`."""

import numpy as np
import pytest

from simstudy import InputError, Penalty, TrainingSample
from simstudy.methods.built_in import COHORT_METHODS
from simstudy.model.baselines import Weibull
from simstudy.study.cells import MethodSpec


@pytest.mark.parametrize("name", COHORT_METHODS)
def test_fit_s_method_is_the_study_s(name):
    assert Penalty().estimator(name) == MethodSpec.builtin(name).build()


@pytest.mark.parametrize(("penalty", "mix"), [("lasso", 1), ("ridge", 0), ("none", None)])
def test_a_study_takes_every_penalty(cohort, penalty, mix):
    sample = TrainingSample(*cohort, Weibull(), np.random.default_rng(0))
    search = {} if penalty == "none" else {"n_lambdas": 4}
    result = MethodSpec.builtin("reg_phm", penalty=penalty, **search).build()(sample)
    assert result.mix == mix
    assert result.selected["0->1"].all() == (penalty != "lasso")


@pytest.mark.parametrize(
    "settings",
    [{"gamma": 3}, {"penalty": "lasso", "mixes": [0.5]}, {"penalty": "none", "lambdas": 1}],
)
def test_a_setting_that_would_be_ignored_is_refused(settings):
    with pytest.raises(InputError, match="does not apply"):
        MethodSpec.builtin("reg_idm_ict", **settings).build()
