"""Model averaging and the cross-validated lasso, in `fit` and as a study's methods."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import simstudy
from simstudy import DataWarning, InputError, TrainingSample
from simstudy.methods.built_in import AveragedIdmIct, CvLassoIdmIct
from simstudy.model import problems
from simstudy.model.averaging import expansion, posterior
from simstudy.model.baselines import Weibull
from simstudy.model.search.cross_validation import assign_folds
from simstudy.model.search.paths import Search
from simstudy.model.search.selection import select_at

OUTCOME = ["left", "right", "ill", "time", "dead"]
AVERAGED = {"method": "averaged_idm_ict", "baseline": "weibull"}


@pytest.fixture(scope="module")
def wide():
    return simstudy.draw("B.1", n_train=600, settings={"scenario.effect_size": 0.5})


@pytest.fixture(scope="module")
def cohort(wide):
    return wide[[*OUTCOME, "x1", "x2", "x3", "x4", "x5", "x12", "x22"]]


@pytest.fixture(scope="module")
def fitted(cohort):
    return simstudy.fit(cohort, **AVERAGED)


def on(fit, transition):
    return fit.coefficients.query("transition == @transition").set_index("covariate")


def training(fit):
    outcome, z = fit.sample.outcome, fit.sample.values
    return TrainingSample(outcome, z.to_numpy(), Weibull(), np.random.default_rng(1), names=[*z])


def test_it_selects_at_the_rate_and_predicts_with_more(cohort, fitted):
    table = on(fitted, "0->1")
    assert table.selected[["x1", "x2", "x3"]].all() and not table.selected[["x4", "x5"]].any()
    assert table.p.isna().all() and 0 < abs(table.estimate["x4"]) < 0.05
    assert "x4" in fitted.model.columns
    strict = simstudy.fit(cohort, **AVERAGED, fdr=1e-4)
    assert strict.coefficients.selected.sum() < fitted.coefficients.selected.sum()
    for fit, fdr in (fitted, 0.1), (strict, 1e-4):
        rates = 1 - fit.coefficients.query("selected").groupby("transition").inclusion.mean()
        assert (rates <= fdr).all()


def test_it_repeats_from_its_seed_and_in_a_study(cohort, fitted):
    again, other = (simstudy.fit(cohort, **AVERAGED, seed=seed).coefficients for seed in (1, 2))
    pd.testing.assert_frame_equal(again, fitted.coefficients, check_exact=True)
    assert 0 < (other.inclusion - again.inclusion).abs().max() < 0.06
    result, table = AveragedIdmIct()(training(fitted)), on(fitted, "0->2")
    assert np.array_equal(result.selected["0->2"], table.selected)
    assert result.estimates["0->2"] == pytest.approx(table.estimate.to_numpy(), abs=1e-6)


def test_a_study_may_name_covariates_and_a_target(fitted):
    sample = replace(training(fitted), target=("0->1", 3))
    result = AveragedIdmIct(covariates=["x2", "x5"])(sample)
    assert np.flatnonzero(result.selected["0->1"]).tolist() == [1, 3]
    assert result.lower["0->1"][3] < 0 < result.upper["0->1"][3]


@pytest.mark.parametrize("settings", [{}, {"clock": "onset"}, {"method": "cv_lasso_idm_ict"}])
def test_a_saved_model_predicts_as_the_fit_does(cohort, settings, tmp_path):
    fit = simstudy.fit(cohort, **AVERAGED | settings)
    fit.model.save(tmp_path)
    loaded = simstudy.load_model(tmp_path)
    when = {"horizon": 9} | ({"onset": 0} if "clock" in settings else {})
    pd.testing.assert_frame_equal(*(m.predict(cohort[:3], **when) for m in (fit.model, loaded)))
    assert loaded.loglik(cohort) == pytest.approx(fit.loglik, abs=0.01)


def test_a_formulas_terms_act_whole_however_they_are_coded(cohort):
    data = cohort.assign(f=pd.cut(cohort.x1, [-9, -0.5, 0.5, 9], labels=[*"abc"]).astype(str))
    settings = AVERAGED | {"formula": "f + bs(x2, df=4) + x3 + x4", "unpenalized": ["x4"]}
    first, second = (
        on(simstudy.fit(data, **settings, reference={"f": level}), "0->1") for level in "ac"
    )
    assert first.inclusion.filter(like="bs(").nunique() == 1
    assert first.inclusion["f=b"] == first.inclusion["f=c"] > 0.5
    assert first.estimate["f=c"] == pytest.approx(-second.estimate["f=a"], abs=0.03)
    assert first.selected["x4"] and first.inclusion["x4"] == 1


def test_unpenalized_covariates_have_their_usual_estimates_and_errors(cohort):
    strong = ["x1", "x2", "x3"]
    plain = simstudy.fit(
        cohort, baseline="weibull", penalty="none", covariates=strong, variance="model"
    )
    for more in [], ["x4"]:
        fit = simstudy.fit(cohort, **AVERAGED, covariates=more + strong, unpenalized=strong)
        kept = fit.coefficients.query("covariate != 'x4'")[["estimate", "se", "lower", "upper"]]
        assert kept.to_numpy() == pytest.approx(plain.coefficients[[*kept]].to_numpy(), abs=0.01)


def test_visits_give_what_their_wide_table_gives():
    settings = {"n_train": 300, "settings": {"scenario.effect_size": 0.5}}
    tables = {
        "wide": simstudy.draw(**settings),
        "visits": simstudy.draw(layout="visits", **settings),
    }
    first, second = (
        simstudy.fit(data, **AVERAGED, layout=layout, covariates=["x1", "x2", "x4"]).coefficients
        for layout, data in tables.items()
    )
    assert first.inclusion.to_numpy() == pytest.approx(second.inclusion.to_numpy(), abs=0.05)


def test_many_covariates_are_screened_and_keep_the_model_small(wide, monkeypatch):
    data = wide.assign(copy=wide.x1 + 0.02 * np.random.default_rng(1).standard_normal(len(wide)))
    whole = simstudy.fit(data, **AVERAGED)
    monkeypatch.setattr(expansion, "JOINT", 60)
    monkeypatch.setattr("simstudy.model.averaging.posterior.MOST_UNSELECTED", 10)
    screened = simstudy.fit(data, **AVERAGED)
    gap = (screened.coefficients.inclusion - whole.coefficients.inclusion).abs()
    assert gap.mean() < 0.02 and gap.max() < 0.2
    assert on(screened, "0->1").inclusion[["x1", "copy"]].between(0.3, 0.9).all()
    terms = sum(len(own.terms) for own in screened.model.record.transitions.values())
    assert terms == screened.coefficients.selected.sum() + 10


def test_a_poor_approximation_is_told_by_name(cohort, fitted):
    assert fitted.warnings == ()
    early = cohort.index.isin(cohort.query("ill == 0 and dead == 1").time.nsmallest(3).index)
    with pytest.warns(DataWarning) as caught:
        simstudy.fit(cohort.assign(rare=early * 1), **AVERAGED)
    assert any("approximation is poor on 0->1 for 'rare':" in str(w.message) for w in caught)


def test_poor_mixing_is_told_by_name(cohort, monkeypatch):
    data = cohort.assign(copy=cohort.x1 + 1e-3 * np.sin(np.arange(len(cohort))))
    assert "mixed poorly" not in " ".join(simstudy.fit(data, **AVERAGED).warnings)
    monkeypatch.setattr(expansion, "RIVALRY", 2.0)  # no swaps
    monkeypatch.setattr(posterior, "BATCH", 2)
    monkeypatch.setattr(posterior, "MOST_BATCHES", 10)
    with pytest.warns(DataWarning, match="mixed poorly on 0->1 for .*'x1'.*'copy'"):
        simstudy.fit(data, **AVERAGED)


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ({"criterion": "bic"}, "criterion does not apply to averaged_idm_ict"),
        ({"penalty": {"lambdas": 3}}, "penalty.lambdas does not apply"),
        ({"penalty": {"factors": {"x1": 2}}}, "penalty.factors does not apply"),
        ({"penalty": "none"}, "penalty does not apply"),
        ({"intervals": "split"}, "intervals does not apply"),
        ({"fdr": 0}, "fdr must be a number above 0"),
        ({"fdr": 10}, "fdr must be .* at most 0.5"),
        ({"method": "reg_idm_ict", "fdr": 0.1}, "fdr does not apply to reg_idm_ict"),
        ({"method": "cv_lasso_idm_ict", "criterion": "aic"}, "criterion does not apply"),
    ],
)
def test_settings_that_do_not_apply_are_refused_by_name(cohort, settings, named):
    with pytest.raises(InputError, match=named):
        simstudy.fit(cohort, **AVERAGED | settings)


@pytest.mark.slow
def test_the_page_draws_inclusion_and_the_bootstrap_counts_selections(fitted, tmp_path):
    stability = simstudy.bootstrap(fitted, 6, n_jobs=1, progress=False)
    frequency = stability.query("transition == '0->1'").set_index("covariate").frequency
    assert frequency["x2"] == 1 and frequency["x5"] < 0.6
    simstudy.write_report(fitted, tmp_path, stability)
    assert (tmp_path / "figures" / "inclusion.png").is_file()
    assert "false discovery rate of 0.1" in (tmp_path / "report.html").read_text("utf-8")
    assert pd.read_csv(tmp_path / "coefficients.csv").inclusion.between(0, 1).all()


def test_the_lasso_keeps_its_estimates_at_the_least_held_out_deviance(fitted):
    outcome, z = fitted.sample.outcome, fitted.sample.values.to_numpy()
    problem = problems.illness_death(outcome, [z] * 3, Weibull())
    selection, estimate, limits, *_ = CvLassoIdmIct(folds=3).estimate(problem)
    exact = select_at(problem, Search(), 1, selection.lambdas)
    assert np.hstack(estimate.coefficients) == pytest.approx(
        np.hstack(exact.coefficients), abs=1e-3
    )
    assert np.isnan(limits.lower).all()

    def deviance(lambdas):
        total, fold = 0.0, assign_folds(problem.cohort, 3, problem.seed)
        for k in range(3):
            train, test = (problem.take(np.flatnonzero(m)) for m in (fold != k, fold == k))
            fit = select_at(train, Search(), 1, lambdas * np.mean(fold != k))
            eta = (z[fold == k] - train.centers[0]) @ np.transpose(fit.coefficients)
            held_out = test.blocks[0].likelihood.evaluate(fit.parameters[0][:6], eta.T.copy())
            total -= 2 * held_out.loglik
        return total

    best, steps = np.array(selection.lambdas), 100 ** (np.vstack([np.eye(3), -np.eye(3)]) / 19)
    assert deviance(best) == pytest.approx(selection.score, abs=0.05)
    assert min(deviance(best * step) for step in steps) > selection.score - 0.05


def test_a_spline_weight_at_zero_is_raised_with_the_coefficients_held(wide):
    """Left free, they would leave the posterior mean for the maximum of the likelihood."""
    record = simstudy.fit(wide, method="averaged_idm_ict").model.record
    departures, baselines = np.array(record.departures), record.estimate.n_theta
    assert departures[:, :baselines].any() and not departures[:, baselines:].any()
