from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import logit

import simstudy
from simstudy import DataWarning, InputError
from simstudy.cohort.outcome import Outcome
from simstudy.cohort.periods import HealthyVisits
from simstudy.cohort_fit import accuracy
from simstudy.cohort_fit.accuracy import Imputation
from simstudy.cohort_fit.validation import _fold_models, loglik_interval
from simstudy.model.final_model import FinalModel
from simstudy.model.search.cross_validation import assign_folds

PLAIN = {"covariates": ["x1", "x2"], "penalty": "none"}


@pytest.fixture(autouse=True)
def few_draws(monkeypatch):
    monkeypatch.setattr(accuracy, "DRAWS", 30)
    monkeypatch.setattr("simstudy.cohort_fit.validation.BATCHES", 6)


@pytest.fixture(scope="module")
def cohort():
    return simstudy.draw("C.1", n_train=400, true_times=True)


@pytest.fixture(scope="module")
def fit(cohort):
    return simstudy.fit(cohort, **PLAIN)


def on_age_scale(cohort):
    times, aged = ["left", "right", "time"], cohort.assign(entry=np.linspace(60, 65, len(cohort)))
    aged[times] = aged[times].add(aged["entry"], axis="index")
    return aged


def loglik_of(record, cohort):
    return FinalModel.saved(record, cohort).loglik()


def by_pairs(risk, ill, fold):
    weights = np.outer(ill, 1 - ill) * (fold[:, None] == fold) * ~np.eye(len(risk), dtype=bool)
    return np.sum(weights * (np.sign(risk[:, None] - risk) + 1) / 2) / weights.sum()


@given(st.integers(0, 10**6))
def test_measures_follow_their_definitions(seed):
    rng = np.random.default_rng(seed)
    risk, ill, fold = rng.integers(1, 9, 30) / 10, rng.random(30), rng.integers(2, size=30)
    auc, brier, slope = accuracy.measures(risk, ill, fold)

    def loss(beta):
        eta = beta[0] + beta[1] * logit(risk)
        return np.sum(np.logaddexp(0, eta) - ill * eta)

    assert auc == pytest.approx(by_pairs(risk, ill, fold))
    assert brier == pytest.approx(np.mean((risk - ill) ** 2 + ill * (1 - ill)))
    assert slope == pytest.approx(minimize(loss, [0, 0]).x[1], abs=1e-4)


def test_with_every_status_known_the_measures_are_the_plain_ones(fit):
    other = simstudy.draw("C.1", replicate=2, n_train=300, true_times=True)
    onset = other["true_onset"].fillna(other["time"])
    exact = other.assign(left=onset, right=onset, ill=other["true_ill"])
    table = simstudy.validate(fit.model, exact, horizon=10)
    risk = fit.model.predict(other, horizon=10)["f01"].to_numpy()
    ill = (other["true_onset"] <= 10).to_numpy(float)
    found = table.set_index("measure")["estimate"]
    assert table.attrs["unknown"] == 0
    assert found["auc"] == pytest.approx(by_pairs(risk, ill, 0 * ill))
    assert found["brier"] == pytest.approx(np.mean((risk - ill) ** 2))
    assert found["loglik"] == pytest.approx(fit.model.loglik(exact), abs=0.01)
    assert ((table["lower"] < table["estimate"]) & (table["estimate"] < table["upper"])).all()


@pytest.mark.parametrize("settings", [{}, {"clock": "onset"}, {"frailty": True}])
def test_a_chance_of_illness_is_a_ratio_of_likelihoods(cohort, settings):
    fit = simstudy.fit(on_age_scale(cohort), **PLAIN, **settings, knots=2)
    record, outcome = fit.model.record, fit.sample.outcome
    assert all(np.abs(record.estimate.extra) > 0.03)
    horizon = outcome.entry + 7
    imputation = Imputation(record.estimate, fit.sample, horizon)
    chances = imputation()
    for ill, dead in [(0, 0), (0, 1), (1, 0), (1, 1)]:
        i = np.flatnonzero(imputation.unknown & (outcome.ill == ill) & (outcome.dead == dead))[0]
        one = fit.sample.take([i])
        by = np.minimum(horizon[i], one.outcome.time)
        early = replace(one, outcome=replace(one.outcome, right=by, ill=[True]))
        expected = np.exp(loglik_of(record, early) - loglik_of(record, one))
        assert chances[i] == pytest.approx(expected, abs=2e-3)


@pytest.mark.slow
def test_a_visit_that_found_nothing_may_have_missed_the_illness():
    """An onset by the second visit, missed from then on, against a diagnosis at that visit."""
    cohort = simstudy.draw("B.1", n_train=200, layout="visits")
    fit = simstudy.fit(cohort, layout="visits", sensitivity=0.7, baseline="weibull", **PLAIN)
    record, outcome = fit.model.record, fit.sample.outcome
    one = fit.sample.take(np.flatnonzero(~outcome.ill & (outcome.left > 10))[:1])
    visits = one.visits.time
    early = replace(
        one,
        outcome=replace(one.outcome, left=visits[:1], right=visits[1:2], ill=[True]),
        visits=HealthyVisits([0], visits[:1]),
    )
    ratio = np.exp(loglik_of(record, early) - loglik_of(record, one))
    chance = Imputation(record.estimate, one, visits[1:2])()
    assert chance[0] == pytest.approx(ratio / 0.7 * 0.3 ** (len(visits) - 1), rel=0.01)


def test_someone_lost_at_entry_has_their_predicted_risk(fit, cohort):
    record, none = fit.model.record, np.zeros(3)
    lost = Outcome(none, none, none, none > 0, none, none > 0)
    lost = replace(fit.sample.take([0, 1, 2]), outcome=lost)
    predicted = fit.model.predict(cohort.head(3), horizon=10)["f01"]
    assert_allclose(Imputation(record.estimate, lost, none + 10)(), predicted, atol=1e-3)


@pytest.mark.slow
def test_a_wrong_model_cannot_vouch_for_itself(fit):
    """Its covariates' signs are reversed. Statuses imputed from it would agree with it."""
    other = simstudy.draw("C.1", replicate=3, n_train=1000, true_times=True)
    other[["x1", "x2"]] *= -1
    risk = fit.model.predict(other, horizon=10)["f01"].to_numpy()
    true = by_pairs(risk, (other["true_onset"] <= 10).to_numpy(float), np.zeros(1000))
    table = simstudy.validate(fit, other, horizon=10).set_index("measure")
    assert table.attrs["unknown"] > 500
    assert table.loc["auc", "lower"] < true < table.loc["auc", "upper"] < 0.45
    assert table.loc["calibration", "upper"] < 0


@pytest.mark.slow
def test_each_fold_repeats_the_selection_without_its_subjects(cohort):
    settings = {"covariates": ["x1", "x2", "x4"], "penalty": {"name": "lasso", "n_lambdas": 5}}
    fit = simstudy.fit(cohort, **settings)
    fold = assign_folds(fit.sample, 2, seed=1)
    alone = simstudy.fit(cohort[fold != 0], **settings).model.record
    record = next(_fold_models(fit, fold, []))
    assert record.penalty == alone.penalty != fit.model.record.penalty
    assert record.loglik == pytest.approx(alone.loglik)


@pytest.mark.slow
def test_cross_validation_on_the_age_scale_counts_whom_it_leaves_out(cohort):
    aged = on_age_scale(cohort)
    aged.loc[:2, ["left", "right", "ill"]] = [[entry, entry, 1] for entry in aged["entry"][:3]]
    with pytest.warns(DataWarning):
        fit = simstudy.fit(aged, **PLAIN, knots=2)
    late = np.sum(aged["entry"] + 19 > aged["time"].max())
    with pytest.warns(DataWarning) as caught:
        table = simstudy.validate(fit, horizon=19, folds=2)
    notes = " ".join(str(one.message) for one in caught)
    assert "3 of 400 subjects were ill at entry" in notes
    assert f"{late} of 400 subjects have a horizon beyond" in notes
    assert table.attrs["subjects"] == sum(table.attrs["curve"]["subjects"]) == 397 - late < 397
    assert list(table["measure"]) == ["auc", "brier", "calibration", "loglik"]
    assert -np.inf < table["estimate"].iloc[3] < fit.loglik


def test_follow_up_beyond_the_knots_is_cut_and_not_dropped(fit):
    record, rng = fit.model.record, np.random.default_rng(1)
    people = {"x1": [0.1, 0.2, 0.3], "x2": [1.0, -1.0, 0.0]}
    longer = {"left": [20, 9, 4], "right": [20, 19, 9], "ill": [0, 1, 1], "time": [21, 22, 30]}
    cut = {"left": [18, 9, 4], "right": [18, 9, 9], "ill": [0, 0, 1], "time": 18, "dead": 0}
    sample = record.intake.read_encoded(pd.DataFrame(people | longer | {"dead": 1}), record.encoder)
    found, (note,) = loglik_interval([record], sample, np.zeros(3, int), rng)
    assert found[0] == pytest.approx(fit.model.loglik(pd.DataFrame(people | cut)))
    assert "3 are cut short" in note


@pytest.mark.slow
def test_a_model_without_covariates_is_no_better_than_chance(cohort):
    fit = simstudy.fit(cohort, covariates=[], penalty="none", baseline="weibull")
    with pytest.warns(DataWarning, match="no calibration slope"):
        found = simstudy.validate(fit, horizon=10, folds=2).set_index("measure")["estimate"]
    assert found["auc"] == pytest.approx(0.5)
    assert np.isnan(found["calibration"])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"horizon": 0}, "above 0"),
        ({"horizon": "ten"}, "horizon must be a number"),
        ({"horizon": 80}, "time after entry, and can be at most 18"),
        ({"horizon": 10, "folds": 1}, "folds must be a whole number"),
        ({"horizon": 10, "folds": 3, "data": "other.csv"}, "only without data"),
    ],
)
def test_bad_settings_are_refused_by_name(fit, settings, message):
    with pytest.raises(InputError, match=message):
        simstudy.validate(fit, **settings)


def test_a_saved_model_needs_a_second_cohort(fit):
    with pytest.raises(InputError, match="Give a second cohort"):
        simstudy.validate(fit.model, horizon=10)


@pytest.mark.filterwarnings("ignore::simstudy.DataWarning")
def test_every_models_brier_score_starts_from_the_same_statuses(cohort):
    second, errors, cases = simstudy.draw("C.1", replicate=2, true_times=True), [], set()
    for covariates in ([], ["x23", "x33", "x41"], ["x1", "x11"]):
        model = simstudy.fit(cohort, covariates=covariates, penalty="none").model
        table, risk = (
            simstudy.validate(model, second, horizon=10),
            model.predict(second, horizon=10),
        )
        errors.append(
            table["estimate"][1] - np.mean((risk["f01"] - (second["true_onset"] <= 10)) ** 2)
        )
        cases.add(table.attrs["cases"])
    assert len(cases) == 1
    assert np.ptp(errors) < 0.004
