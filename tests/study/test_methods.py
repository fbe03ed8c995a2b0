import numpy as np
import pytest

from simstudy.errors import InputError
from simstudy.methods.contract import TrainingSample
from simstudy.model.baselines import MSpline, Weibull
from simstudy.simulate.design import draw_cohort, paper_design
from tests.study.support import builtin

DESIGN = paper_design("C.1", seed=3)
ONLY_ON_DEATH_AFTER_ILLNESS = [22, 32, 40]  # covariates 23, 33 and 41


def run(name, baseline, **changes):
    train, test = draw_cohort(DESIGN), draw_cohort(DESIGN, test=True)
    rng = np.random.default_rng(0)
    sample = TrainingSample(
        train.observed, train.covariates, baseline, rng, train.true, DESIGN.effects
    )
    result = builtin(name, **changes).build()(sample)
    errors = result.predict(test.covariates, test.true.left) - DESIGN.true_probability(test)
    assert result.converged
    return result, np.mean(errors**2)


@pytest.mark.parametrize("baseline", [MSpline(), Weibull()], ids=["spline", "weibull"])
def test_ignoring_interval_censoring_selects_wrongly_and_predicts_worse(baseline):
    oracle = run("oracle_idm_ict", baseline)[1]
    for name in ("reg_idm_ict", "reg_idm_tt"):
        result, msep = run(name, baseline, mixes=[1])
        assert result.selected["0->1"][DESIGN.effects["0->1"] != 0].all()
        assert msep < 4 * oracle
    for name in ("reg_phm", "reg_cox"):
        result, msep = run(name, baseline, mixes=[1])
        assert set(result.selected) == {"0->1", "0->2"}
        assert result.selected["0->1"][ONLY_ON_DEATH_AFTER_ILLNESS].any()
        assert msep > 6 * oracle


@pytest.mark.parametrize("name", ["relaxed_idm_ict", "adaptive_idm_ict", "mcp_idm_ict"])
def test_the_additions_find_the_effects_with_little_noise(name):
    result, _ = run(name, MSpline())
    selected = np.array(list(result.selected.values()))
    real = np.array(list(DESIGN.effects.values())) != 0
    assert selected[real].all()
    assert selected[~real].mean() < 0.04


@pytest.mark.parametrize(
    ("name", "setting"),
    [
        ("reg_idm_ict", {"solver": "fast"}),
        ("reg_idm_ict", {"grid": [5, 1]}),
        ("reg_phm", {"window": -1}),
        ("relaxed_idm_ict", {"intervals": "exact"}),
    ],
)
def test_a_wrong_setting_is_refused_by_name(name, setting):
    with pytest.raises(InputError, match=f"{name}.*{next(iter(setting))}"):
        builtin(name, **setting).build()
