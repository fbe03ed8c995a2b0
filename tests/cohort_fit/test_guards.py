"""Penalty factors, `compare`, `validate` and `standardize`: the right answer, or a refusal."""

from pathlib import Path
from threading import get_ident

import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import simstudy
from simstudy import InputError
from simstudy.model import compiled

CASES = Path(__file__).parents[1] / "data" / "cases"


def fit(data, **settings):
    data = CASES / data if isinstance(data, str) else data
    return simstudy.fit(data, **{"baseline": "weibull", "penalty": "none"} | settings)


def selected(result):
    return set(result.coefficients.query("selected and transition == '0->1'")["covariate"])


@pytest.mark.parametrize("factor", [0.1, 0.01, 1e-9])
def test_a_small_factor_leaves_the_others_within_reach(factor):
    penalty = {"name": "lasso", "factors": {"x1": factor}}
    assert selected(fit("small-factor.csv", penalty=penalty)) == {"x1", "x2", "x3"}


def test_so_it_does_for_ridge_and_for_the_cross_validated_lasso():
    factors = {"factors": {"x1": 1e-4}}
    lasso = fit("small-factor.csv", method="cv_lasso_idm_ict", penalty=factors)
    assert selected(lasso) >= {"x1", "x2", "x3"}
    heavy = {"name": "ridge", "factors": {f"x{j}": 1e5 for j in range(1, 7)}}
    ridge, plain = (fit("small-factor.csv", penalty=p).coefficients for p in (heavy, "ridge"))
    np.testing.assert_allclose(ridge["penalized"], plain["penalized"], atol=0.01)


@pytest.mark.parametrize(
    ("penalty", "message"),
    [
        ({"keep": 1000}, r"penalty\.keep is too large.*32,240 fits"),
        ({"mix": np.linspace(0.1, 1, 2000).tolist()}, r"penalty\.mix is too large"),
    ],
)
def test_a_search_has_a_limit(penalty, message):
    with pytest.raises(InputError, match=message):
        fit("small-factor.csv", penalty=penalty)


@pytest.mark.filterwarnings("ignore:The information matrix is singular")
def test_saved_models_are_compared_by_their_rank():
    small, large = fit("all-dummies.csv", covariates=["x1"]), fit("all-dummies.csv")
    table = simstudy.compare(small.model, large.model)
    assert table["df"].tolist() == [9, 15] and table["p"][1] == pytest.approx(0.0033, abs=1e-4)


def without_spreads(model):
    """As a model of format 3 is."""
    content = model.record.model_dump()
    for part in content["transitions"].values():
        for term in part["terms"].values():
            del term["spread"]
    return simstudy.Model(type(model.record).model_validate(content))


def test_a_model_is_not_compared_on_values_that_it_never_saw():
    raw, log = (pd.read_csv(CASES / f"marker-{name}.csv") for name in ("raw", "log"))
    for table in (raw, log):  # so that not even their means differ
        table["marker"] -= table["marker"].mean()
    small, large = fit(raw, covariates=["marker"]).model, fit(log).model
    for model in (small, without_spreads(small)):
        with pytest.raises(InputError, match="Model 1 was fitted to other values of 'marker'"):
            simstudy.compare(model, large, data=log)
    assert "not nested" in simstudy.compare(small, large)["note"][1]


def test_the_order_of_the_rows_changes_no_comparison():
    table = pd.read_csv(CASES / "marker-log.csv").round({"left": 0, "right": 0})
    table["time"] = np.ceil(table["time"]) + 1  # so that many outcomes tie
    shuffled = table.sample(frac=1, random_state=1, ignore_index=True)
    line, curve = fit(table, formula="marker"), {"formula": "poly(marker, 2)"}
    expected = simstudy.compare(line, fit(table, **curve))["p"][1]
    other = fit(shuffled, **curve)
    assert simstudy.compare(line, other)["p"][1] == pytest.approx(expected, 1e-3)
    saved = simstudy.compare(line.model, other.model, data=shuffled)
    assert saved["p"][1] == pytest.approx(expected, 1e-3)


def test_validate_refuses_the_fits_own_subjects_and_a_horizon_after_the_last_visit():
    model = fit("visits-go-on.csv").model
    own = pd.read_csv(CASES / "visits-go-on.csv")[::-1].round(4)
    for saved in (model, simstudy.Model(model.record.model_copy(update={"outcomes": None}))):
        with pytest.raises(InputError, match="subjects that the model was fitted to"):
            simstudy.validate(saved, own, horizon=5)
    with pytest.raises(InputError, match=r"No visit informs horizon=14.*stop at 5"):
        simstudy.validate(model, CASES / "visits-stop.csv", horizon=14)
    slope = simstudy.validate(model, CASES / "visits-stop.csv", horizon=5).iloc[2]
    assert slope["lower"] < 1 < slope["upper"]


def test_standardize_takes_words_for_levels_and_refuses_absurd_ones():
    model, data = fit("yes-no.csv").model, CASES / "yes-no.csv"
    words, numbers = (
        model.standardize(data, "smoker", levels=x, horizon=5) for x in (["yes", "No"], [1, 0])
    )
    assert words.pop("level").tolist() == ["yes", "No"]
    pd.testing.assert_frame_equal(words, numbers.drop(columns="level"))
    with pytest.raises(InputError, match="too large to compute at x1=2000"):
        model.standardize(data, "x1", levels=[0, 2000], horizon=5)
    with pytest.raises(InputError, match="levels has 3,000 values"):
        model.standardize(data, "x1", levels=np.linspace(0, 1, 3000), horizon=5)


def test_each_thread_of_a_fit_limits_blas_for_itself(monkeypatch):
    limited, limit = set(), compiled.one_thread
    monkeypatch.setattr(compiled, "one_thread", lambda: limited.add(get_ident()) or limit())
    with threadpool_limits(2), compiled.threads(2):
        seen = list(compiled.each(lambda _: (get_ident(), threadpool_info()), range(4)))
    assert {thread for thread, _ in seen} <= limited - {get_ident()}
    assert {pool["num_threads"] for _, pools in seen for pool in pools} == {1}
