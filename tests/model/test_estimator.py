"""Every penalty, selector and kind of interval is one estimator, in a study and in `fit`."""

from dataclasses import dataclass

import numpy as np
import pytest

from simstudy import InputError, Penalty, RegIdmIct, TrainingSample
from simstudy.methods.built_in import COHORT_METHODS
from simstudy.model.baselines import Weibull
from tests.study.support import builtin


@pytest.mark.parametrize("name", COHORT_METHODS)
def test_fit_s_method_is_the_study_s(name):
    assert Penalty().estimator(name) == builtin(name).build()


@pytest.mark.parametrize(("penalty", "mix"), [("lasso", 1), ("ridge", 0), ("none", None)])
def test_a_study_takes_every_penalty(cohort, penalty, mix):
    sample = TrainingSample(*cohort, Weibull(), np.random.default_rng(0))
    search = {} if penalty == "none" else {"n_lambdas": 4}
    result = builtin("reg_phm", penalty=penalty, **search).build()(sample)
    assert result.mix == mix
    assert result.selected["0->1"].all() == (penalty != "lasso")


@pytest.mark.parametrize(
    "settings",
    [{"gamma": 3}, {"penalty": "lasso", "mixes": [0.5]}, {"penalty": "none", "lambdas": 1}],
)
def test_a_setting_that_would_be_ignored_is_refused(settings):
    with pytest.raises(InputError, match="does not apply"):
        builtin("reg_idm_ict", **settings).build()


def test_a_subclass_that_repeats_a_field_keeps_its_rule():
    @dataclass(frozen=True)
    class Short(RegIdmIct):
        n_lambdas: int = 5

    assert Short(lambdas=3).n_lambdas == 5
    with pytest.raises(InputError, match="n_lambdas must be a whole number from 1 to 1,000"):
        Short(n_lambdas=5000)
    with pytest.raises(InputError, match="n_lambdas does not apply"):
        Short(n_lambdas=6, lambdas=3)
