import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from simstudy.cohort.covariates import Covariates
from simstudy.cohort_fit.fitting import fit
from simstudy.cohort_fit.method import Penalty
from simstudy.errors import DataWarning, InputError
from simstudy.methods.built_in import COHORT_METHODS
from simstudy.methods.contract import TrainingSample
from simstudy.model.baselines import MSpline
from tests.study.support import builtin
from tests.support import outcome_of

TIMES = ["left", "right", "time"]
LASSO = Penalty("lasso", lambdas=[15, 15, 10])
STRONG = {("0->1", "x1"), ("0->2", "x2"), ("0->2", "x3"), ("1->2", "x4")}


def kept(table):
    return set(table.query("selected")[["transition", "covariate"]].itertuples(False, None))


@pytest.mark.parametrize("baseline", ["mspline", "weibull"])
@pytest.mark.parametrize("origin", [0, 65])
@pytest.mark.filterwarnings("ignore:The baselines do not follow")  # moved, it is no Weibull
def test_days_give_the_same_coefficients_as_years(small, baseline, origin):
    years = small.assign(entry=origin, **(small[TIMES] + origin))
    days = years.assign(**(years[[*TIMES, "entry"]] * 365.25))
    penalty = Penalty("lasso", n_lambdas=6, keep=2)
    one, other = (fit(t, baseline=baseline, penalty=penalty).coefficients for t in (years, days))
    for name in ("penalized", "estimate", "se"):
        assert_allclose(one[name], other[name], atol=2e-4)


@pytest.mark.parametrize("name", ["lasso", "elastic_net", "mcp", "scad"])
def test_each_search_finds_the_strong_effects(small, name):
    result = fit(small, penalty=Penalty(name, n_lambdas=10))
    assert result.converged
    assert kept(result.coefficients) >= STRONG
    assert not result.coefficients["selected"].all()
    path = result.path[result.path["mix"] == result.analyses[0].selection.mix]
    assert (path.groupby("transition")["lambda"].nunique() > 3).tolist() == [True] * 3


@pytest.mark.parametrize(
    ("method", "penalty"),
    [*((name, {}) for name in COHORT_METHODS), ("reg_idm_ict", {"penalty": "lasso"})],
)
def test_a_study_and_a_fit_select_and_estimate_alike(small, method, penalty):
    outcome, z = outcome_of(small), small.filter(like="x").to_numpy()
    sample = TrainingSample(outcome, z, MSpline((0, 9, 18)), np.random.default_rng(1))
    studied = builtin(method, **penalty).build()(sample)
    as_in_a_study = {"intervals": builtin(method).build().intervals, "variance": "model"}
    table = fit(small, method=method, knots=[0, 9, 18], **as_in_a_study, **penalty).coefficients
    assert list(table["selected"]) == list(np.concatenate([*studied.selected.values()]))
    assert_allclose(np.log(table["lower"]), np.concatenate([*studied.lower.values()]), atol=1e-6)


def test_settings_may_be_plain_mappings_and_the_data_a_file(small, tmp_path):
    small.rename(columns={"ill": 7}).to_csv(tmp_path / "cohort.csv", index=False)
    mapped = fit(
        tmp_path / "cohort.csv",
        columns={"ill": 7},
        covariates={"all": small.columns[5:8], "1->2": "x4"},
        unpenalized="x3",
        penalty={"name": "lasso", "lambdas": [15, 15, 10]},
    )
    choice = Covariates(["x1", "x2", "x3"], {"1->2": ["x4"]}, unpenalized=["x3"])
    typed = fit(small, covariates=choice, penalty=LASSO)
    pd.testing.assert_frame_equal(mapped.coefficients, typed.coefficients)
    assert mapped.model.record.read_sample(tmp_path / "cohort.csv").terms == typed.sample.terms


def test_ridge_shrinks_and_keeps_everything(small):
    table = fit(small, penalty=Penalty("ridge", n_lambdas=6)).coefficients
    assert table["selected"].all()
    assert np.linalg.norm(table["penalized"]) < np.linalg.norm(table["estimate"])


def test_the_estimate_is_an_unpenalized_fit_of_the_selected_with_wald_intervals(small):
    result = fit(small, penalty=LASSO, intervals="refit")
    table = result.coefficients.query("selected")
    chosen = table.groupby("transition")["covariate"].agg(list).to_dict()
    plain = fit(small, covariates=Covariates(by_transition=chosen), penalty="none")
    assert result.loglik == pytest.approx(plain.loglik, abs=0.01)
    assert_allclose(table["estimate"], plain.coefficients["estimate"], atol=1e-3)
    assert_allclose(table["hr"], np.exp(table["estimate"]))
    limits = norm.interval(0.95, table["estimate"], table["se"])
    assert_allclose(table[["lower", "upper"]].T, np.exp(limits))
    assert_allclose(table["p"], 2 * norm.sf(abs(table["estimate"] / table["se"])))
    assert table["interval"].str.contains("not accounting for selection").all()
    assert result.coefficients.query("not selected")[["se", "lower", "p"]].isna().all(axis=None)


def test_unpenalized_covariates_survive_any_lambda(small):
    covariates = Covariates(unpenalized=["x8"], by_transition={"1->2": ["x1"]})
    table = fit(small, covariates=covariates, penalty=Penalty("lasso", lambdas=1e4)).coefficients
    assert kept(table) == {("0->1", "x8"), ("0->2", "x8")}
    assert set(table.query("selected")["note"]) == {"unpenalized"}


def test_a_text_column_gives_the_fit_of_its_dummies(small):
    group = pd.cut(small["x1"], [-9, -0.5, 0.5, 9], labels=["a", "b", "c"]).astype(str)
    small = small.assign(group=group, b=1 * (group == "b"), c=1 * (group == "c"))
    text, dummies = (fit(small, covariates=c, penalty="none") for c in (["group"], ["b", "c"]))
    assert list(text.coefficients["covariate"][:2]) == ["group=b", "group=c"]
    assert_allclose(text.coefficients["estimate"], dummies.coefficients["estimate"], atol=1e-6)


def test_knots_by_number_by_quantile_or_given(small):
    def knots(**settings):
        return fit(small, covariates=[], penalty="none", **settings).model.record.baseline.knots

    onsets = small.query("ill == 1").eval("(left + right) / 2")
    median = np.median([*onsets, *small.query("dead == 1")["time"]])
    assert knots() == (0, 9, 18)
    assert knots(knots=4) == (0, 6, 12, 18)
    assert knots(placement="quantile") == pytest.approx((0, median, 18))
    assert knots(knots=[0, 5, 9, 18]) == (0, 5, 9, 18)
    assert knots(knots=[0, 9, 17.999]) == (0, 9, 18)


def test_the_phm_is_fitted_beside_the_main_model(small, expected):
    with pytest.warns(DataWarning, match="takes times to be years"):
        result = fit(small, penalty="none", phm=True)
    table = result.phm_coefficients
    assert set(table["transition"]) == {"0->1", "0->2"}
    # A smooth baseline in place of Breslow's moves the estimates only a little.
    cox = expected["small.csv"]["cox_unpenalized_0->1"]["estimate"]
    assert_allclose(table.query("transition == '0->1'")["estimate"], cox, atol=0.03)


def test_the_phm_window_must_be_given_when_times_are_not_years(small):
    days = small.assign(**(small[TIMES] * 365))
    with pytest.raises(InputError, match="set window"):
        fit(days, phm=True)
    one, other = (fit(t, penalty=LASSO, phm=True, window=w) for t, w in [(small, 3), (days, 1095)])
    assert_allclose(one.phm_coefficients["estimate"], other.phm_coefficients["estimate"], atol=1e-4)


def test_relaxing_prunes_the_selection_and_is_marked_as_an_addition(small):
    settings = {"penalty": LASSO, "intervals": "refit", "variance": "model"}
    paper, relaxed = (fit(small, method=f"{m}_idm_ict", **settings) for m in ("reg", "relaxed"))
    assert STRONG <= kept(relaxed.coefficients) < kept(paper.coefficients)
    assert (paper.additions, relaxed.additions) == ([], ["method=relaxed_idm_ict"])


def test_split_intervals_come_from_subjects_that_the_selection_never_saw(small):
    one, again, other = (fit(small, penalty=LASSO, intervals="split", seed=s) for s in (1, 1, 2))
    pd.testing.assert_frame_equal(one.coefficients, again.coefficients)
    assert one.loglik != other.loglik
    seen = set(map(tuple, one.analyses[0].problem.covariates[0]))
    unseen = small[[tuple(row) not in seen for row in small.filter(like="x").to_numpy()]]
    assert len(seen) == len(unseen) == 300
    table = one.coefficients.query("selected")
    chosen = table.groupby("transition")["covariate"].agg(list).to_dict()
    plain = fit(unseen, covariates=Covariates([], chosen), knots=[0, 9, 18], penalty="none")
    assert_allclose(table[["estimate", "se"]], plain.coefficients[["estimate", "se"]], atol=1e-3)


def test_conditional_intervals_weaken_the_evidence_of_the_refit(small):
    settings = {"penalty": LASSO, "method": "relaxed_idm_ict"}
    plain, conditional = (
        fit(small, intervals=kind, **settings).coefficients.query("selected")
        for kind in ("refit", "conditional")
    )
    assert_allclose(conditional["estimate"], plain["estimate"])
    assert (conditional["p"] >= plain["p"] * (1 - 1e-9)).all()
    assert conditional["p"].max() > 2 * plain["p"].max()


def test_the_sample_is_described_by_final_status(small):
    small["sex"] = np.resize(["f", "m", "m"], 600)
    table = fit(small, covariates=["x1", "sex"], penalty="none").description
    cells = table.set_index("Characteristic")["Dead, diagnosed"]
    group = small.query("dead == 1 and ill == 1")
    women = group["sex"] == "f"
    assert cells["Subjects"] == str(len(group))
    assert cells["Length of follow-up"] == f"{group.time.mean():.2f} ({group.time.std():.2f})"
    assert cells["sex=f"] == f"{women.sum()} ({100 * women.mean():.1f})"


def test_intensities_are_the_weibulls_at_the_covariates_means(small, expected):
    reference = expected["small.csv"]["weibull_unpenalized"]
    table = fit(small, baseline="weibull", penalty="none").intensities
    for transition, own in table.query("time > 2").groupby("transition"):
        shape, rate = reference["shape_rate"][transition]
        risk = np.exp(small.filter(like="x").mean() @ reference["estimate"][transition])
        curve = risk * shape * rate * (rate * own["time"]) ** (shape - 1)
        assert_allclose(own["intensity"], curve, rtol=5e-3)
        assert own.eval("lower < intensity < upper").all()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"penalty": "lars"}, "penalty must be one of"),
        ({"baseline": "lognormal"}, "baseline must be one of"),
        ({"knots": [1, 9, 18]}, "must cover the data's times, 0 to 18"),
        ({"knots": [0, 9, 9, 18]}, "increasing"),
        ({"knots": 1}, "baseline.knots must be a whole number"),
        ({"knots": 3, "baseline": "weibull"}, "Knots do not apply"),
        ({"method": "reg_cox"}, "method must be one of"),
        ({"intervals": "split", "penalty": "none"}, "selects nothing"),
        ({"intervals": "split", "method": "averaged_idm_ict"}, "intervals does not apply"),
        ({"variance": "sandwich"}, "variance must be one of model, robust"),
        ({"onset_age": True}, "onset_age applies only with clock=onset"),
        ({"intervals": "split", "penalty": "none"}, "selects nothing"),
        ({"window": 3}, "phm=true"),
        ({"clock": "age"}, "clock must be one of"),
        ({"knots": {"0->3": 4}}, "knots takes all, 0->1"),
        ({"knots": {"1->2": [4, 8]}}, r"'baseline.on12=\[0,4,8,18\]'"),
        ({"columns": {"sick": "ill"}}, "columns.sick is not a setting"),
        ({"penalty": {"alpha": 1}}, "penalty.alpha is not a setting"),
        ({"method": {"ebic_gamma": 0}}, "only to a relaxed method"),
        ({"missing": "impute"}, "refuse or drop"),
    ],
)
def test_wrong_settings_are_refused_by_name(small, settings, message):
    with pytest.raises(InputError, match=message):
        fit(small, **settings)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"mix": 1.5}, "penalty.mix must be from 0 to 1"),
        ({"lambdas": [1, 2]}, "penalty.lambdas takes one value"),
        ({"lambdas": -1}, "penalty.lambdas must be"),
        ({"grid": [5, 1]}, r"penalty.grid must be \[low, high\]"),
        ({"name": "lasso", "mix": 0.5}, "penalty.mix does not apply to lasso"),
        ({"name": "scad", "gamma": 2}, "gamma must be above 2"),
    ],
)
def test_wrong_penalties_are_refused_by_name(settings, message):
    with pytest.raises(InputError, match=message):
        Penalty(**settings)
