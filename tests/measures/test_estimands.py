"""The truths of the estimands, and the built-in methods' answers, against independent values."""

import shutil
import subprocess
from io import StringIO

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.optimize import brentq

import simstudy
from simstudy import InputError, LargeSample
from simstudy.config.study import read_study
from simstudy.model.first_event import ExpectedCohort
from simstudy.study.estimands import SampledTruth
from simstudy.study.replicate import Replicate, prepared

RATES, END = np.array([0.08, 0.05, 0.2]), 10
EFFECTS = np.array([0.5, -0.4, 0.3])  # of x1, on the three transitions
KEYS = ("illness", "death", "death_after_illness")
ALL = ["risk_difference", "risk_ratio", "healthy_time", "composite_ratio"]
CONSTANT = {"experiment": "exposure", "scenario.end": END, "methods": ["idm_ict"]} | {
    f"scenario.{key}": {"shape": 1, "rate": rate, "covariates": (1,), "effects": (effect,)}
    for key, rate, effect in zip(KEYS, RATES, EFFECTS, strict=True)
}


def constant(n, rng, censored=False, table=np.asarray):
    def events(z, rng):
        x = np.asarray(z, float)[:, 0]
        onset, death, stay = rng.exponential(1 / (RATES[:, None] * np.exp(np.outer(EFFECTS, x))))
        return np.where(onset < death, onset, np.inf), np.where(onset < death, onset + stay, death)

    effects = dict(zip(("0->1", "0->2", "1->2"), EFFECTS[:, None], strict=True))
    entry, censoring = (rng.uniform(0, 2, n), rng.uniform(2, END, n)) if censored else (0, np.inf)
    treated = table(rng.random((n, 1)) < 0.5)
    return simstudy.Population(treated, events, effects, END, [5, 10], entry, censoring)


def cell_of(settings):
    (cell,) = read_study(settings).cells
    return cell


def own(generator=constant, **settings):
    return {"generator": generator, "target.covariate": 1, "methods": ["idm_ict"]} | settings


def truths(settings, samples=8):
    estimands = cell_of(settings).estimands
    return {e.name: SampledTruth().joined(e.true_values(range(samples))) for e in estimands}


def closed_forms(horizon, shift=0.0):
    """f01, time_healthy and p02 at x1 = 0 and 1. `shift` is added to the predictor of illness."""
    ill, dead, later = RATES[:, None] * np.exp(np.outer(EFFECTS, [0, 1]) + np.c_[[shift, 0, 0]])
    total = ill + dead
    healthy = np.exp(-total * horizon)
    p01 = ill * (healthy - np.exp(-later * horizon)) / (later - total)
    return np.array([ill / total * (1 - healthy), (1 - healthy) / total, 1 - healthy - p01])


def expected_contrasts(f01, time, _):
    return {"risk_difference": f01[1] - f01[0], "risk_ratio": f01[1] / f01[0]} | {
        "healthy_time": time[1] - time[0]
    }


def test_with_one_binary_covariate_the_contrasts_are_their_closed_forms():
    found = truths(CONSTANT | {"estimands": ALL[:3]})
    for name, value in expected_contrasts(*closed_forms(END / 2)).items():
        assert (found[name].value, found[name].mcse) == (pytest.approx(value, abs=1e-6), 0)


def test_a_curved_confounder_is_averaged_over():
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    means = np.average([closed_forms(5, -0.4 * x**2) for x in nodes], 0, weights)
    found = truths(CONSTANT | {"estimands": ALL[:3], "scenario.illness.effects.I(x2^2)": -0.4}, 24)
    for name, value in expected_contrasts(*means).items():
        assert abs(found[name].value - value) < 4 * found[name].mcse < 0.02 * abs(value)


@pytest.mark.parametrize("table", [np.asarray, pd.DataFrame])
def test_a_user_s_generator_gives_the_same_within_the_stated_error(table):
    settings = own(lambda n, rng: constant(n, rng, table=table), estimands=ALL[:3])
    found = truths(settings)
    for name, value in expected_contrasts(*closed_forms(END / 2)).items():
        assert abs(found[name].value - value) < 4 * found[name].mcse < 0.05 * abs(value)


@pytest.mark.parametrize("settings", [CONSTANT, own()], ids=["scenario", "own"])
def test_other_quantities_horizons_and_levels(settings):
    asked = {"quantity": "p02", "horizon": 8, "levels": (1, 0)}
    changes = {f"estimand.risk_difference.{key}": value for key, value in asked.items()}
    (found,) = truths(settings | changes | {"estimands": ["risk_difference"]}).values()
    assert abs(found.value + np.diff(closed_forms(8)[2])[0]) < 4 * found.mcse + 1e-6


def cox_limit(hazards, survivals, followed=lambda t: 1.0):
    """The root of the expected score, for two arms of equal size."""

    def score(t, beta):
        at_risk, (h0, h1) = survivals(t), hazards(t)
        share = at_risk[1] * np.exp(beta) / (at_risk[0] + at_risk[1] * np.exp(beta))
        return followed(t) * (at_risk[1] * h1 * (1 - share) - at_risk[0] * h0 * share)

    return brentq(lambda beta: quad(score, 0, END, (beta,))[0], -2, 2)


def test_the_composite_ratio_solves_cox_s_expected_score():
    """Illness comes late and death early, so the ratio changes with time."""
    r01, r02 = np.exp(np.outer(EFFECTS[:2], [0, 1]))
    expected = cox_limit(
        lambda t: r01 * 3 * 0.1**3 * t**2 + r02 * RATES[1],
        lambda t: np.exp(-r01 * (0.1 * t) ** 3 - r02 * RATES[1] * t),
    )
    changes = {"scenario.illness.shape": 3, "scenario.illness.rate": 0.1}
    (found,) = truths(CONSTANT | changes | {"estimands": ["composite_ratio"]}).values()
    assert found.value == pytest.approx(expected, abs=4 * found.mcse + 1e-4) and found.mcse < 5e-4


def test_the_composite_ratio_of_a_user_s_generator():
    total = RATES[:2] @ np.exp(np.outer(EFFECTS[:2], [0, 1]))
    settings = own(estimands=["composite_ratio"]) | {"generator.censored": True}
    (found,) = truths(settings).values()
    assert abs(found.value - np.log(total[1] / total[0])) < 4 * found.mcse < 0.03


@pytest.mark.parametrize(
    "changes",
    [
        {"scenario.frailty": 1.5, "scenario.entry": 12},
        {"scenario.late_effect": -0.5, "scenario.illness.effects.x2:x3": 0.8},
        {"estimand.composite_ratio.covariates": ()},
    ],
)
def test_the_exact_composite_ratio_is_that_of_a_cox_model_in_a_large_sample(changes):
    settings = {"experiment": "exposure", "methods": ["cox"], "estimands": ["composite_ratio"]}
    (exact,) = truths(settings | changes, 24).values()
    sample = LargeSample(cell_of(settings | changes).design, 400_000, 99)
    z = sample.covariates[:, : 1 if "estimand.composite_ratio.covariates" in changes else 3]
    true = sample.true
    estimates, errors = simstudy.coxph(true.left, true.ill | true.dead, z, true.entry)
    assert abs(estimates[0] - exact.value) < 3.5 * np.hypot(errors[0], exact.mcse) < 0.025


@given(st.floats(-2, 2), st.floats(0.3, 4), st.integers(1, 30))
def test_where_hazards_are_proportional_the_limit_is_exact(beta, shape, pieces):
    rng = np.random.default_rng(0)
    z, entry = rng.normal(size=(50, 2)), rng.uniform(0, 0.5, 50)
    risks, exits = np.exp(z @ [beta, 1])[:, None], entry + rng.random(50)
    limit = ExpectedCohort(z, entry, exits, lambda t: risks * t**shape, pieces).cox_limit()
    assert limit == pytest.approx([beta, 1], abs=1e-7)


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_coxph_is_r_s_with_ties_and_delayed_entry():
    rng = np.random.default_rng(1)
    z, entry = rng.normal(size=(300, 2)) * [1, 100], rng.integers(0, 3, 300)
    time, event = entry + np.ceil(rng.exponential(4 * np.exp(-z[:, 0]))), rng.random(300) < 0.7
    table = pd.DataFrame({"entry": entry, "t": time, "d": 1 * event, "a": z[:, 0], "b": z[:, 1]})
    code = (
        "library(survival); rows <- read.csv(file('stdin')); "
        "write.csv(coef(summary(coxph(Surv(entry, t, d) ~ a + b, rows, ties = 'breslow'))))"
    )
    ran = subprocess.run(
        ["Rscript", "-e", code], input=table.to_csv(), text=True, capture_output=True, check=False
    )
    if "no package called" in ran.stderr:
        pytest.skip("R's survival is not installed")
    expected = pd.read_csv(StringIO(ran.stdout))[["coef", "se(coef)"]].to_numpy().T
    assert np.array(simstudy.coxph(time, event, z, entry)) == pytest.approx(expected, rel=1e-4)


def test_coxph_gives_nothing_for_a_constant_and_refuses_what_is_no_data():
    estimates, errors = simstudy.coxph([1, 2, 3], [1, 1, 0], [[0, 5], [1, 5], [0, 5]])
    assert np.isnan([estimates, errors]).tolist() == [[False, True]] * 2
    for time, event in (([1, np.nan], [1, 0]), ([1, 2], [2, 0]), ([1], [1])):
        with pytest.raises(InputError, match="coxph needs"):
            simstudy.coxph(time, event, [[0], [1]])


@given(st.lists(st.floats(-1e3, 1e3), min_size=3, max_size=30), st.integers(0, 30))
def test_a_truth_that_is_extended_is_the_mean_of_all_its_samples(values, cut):
    truth = SampledTruth().joined(values[:cut]).joined(values[cut:])
    assert truth.value == pytest.approx(np.mean(values), abs=1e-9)
    assert truth.mcse == pytest.approx(np.std(values, ddof=1) / np.sqrt(len(values)), abs=1e-8)


def deaf(n, rng, on=0):
    """One transition uses the covariates that were drawn, and not those that are given."""
    drawn = rng.integers(2, size=(n, 1))

    def events(z, rng):
        x = np.array([(drawn if h == on else z)[:, 0] for h in range(3)])
        onset, death, stay = rng.exponential(1 / (RATES[:, None] * np.exp(EFFECTS[:, None] * x)))
        return np.where(onset < death, onset, np.inf), np.where(onset < death, onset + stay, death)

    return simstudy.Population(drawn, events, constant(n, rng).effects, END, [5, 10])


def with_product(n, rng, name="dose_by_age", centre=0.0):
    population = constant(n, rng)
    dose = 1.0 * population.covariates[:, 0]
    table = pd.DataFrame({"dose": dose, name: (dose - centre) * rng.random(n)})
    vars(population).update(covariates=table, effects={"0->1": {"dose": 0.5, name: 1}})
    return population


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (own(deaf), "changes nobody's 0->1"),
        (own(deaf) | {"generator.on": 1}, "changes nobody's 0->2"),
        (own(with_product), "the column dose_by_age depends on it"),
        (own(with_product) | {"generator.name": "dose:age", "generator.centre": 0.5}, "dose:age"),
        (CONSTANT | {"estimand.risk_difference.levels": (0, 40)}, "cannot be set to 40"),
    ],
)
def test_a_contrast_that_would_be_wrong_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        truths(settings | {"estimands": ["risk_difference"]}, 1)


def answers(settings):
    cell = cell_of(settings)
    return Replicate(cell.design, 1, msep=False).attempt(cell, prepared(cell))[1].estimands


@pytest.mark.parametrize(
    "model",
    [{}, {"formula": "x1 * x2 + ns(x3, df=2)"}, {"frailty": True}, {"baseline": "mspline"}],
    ids=str,
)
def test_a_method_s_answers_are_those_of_standardize(model):
    data = {"experiment": "exposure", "scenario.frailty": 0.5, "n_train": 600}
    of_method = {f"method.idm_ict.{k}": v for k, v in model.items() if k != "baseline"}
    baseline = {"baseline": model.get("baseline", "weibull")}
    estimands = [*ALL[:3], {"death": "risk_difference"}]
    settings = data | of_method | baseline | {"methods": ["idm_ict"], "estimands": estimands}
    settings |= {"estimand.death.quantity": "p02"}
    cohort = Replicate(cell_of(settings).design, 1).train.to_frame()
    knots = {"knots": [0, 10, 20]} if "baseline" in model else {}
    fit = simstudy.fit(cohort, penalty="none", variance="model", **baseline | model | knots)
    row = fit.model.standardize(cohort, "x1", horizon=10).iloc[1]
    columns = ["difference", "ratio", "time_healthy_difference", "p02_difference"]
    for (estimate, _, *limits), name in zip(answers(settings).values(), columns, strict=True):
        expected = row[[name, f"{name}_lower", f"{name}_upper"]].tolist()
        assert [estimate, *limits] == pytest.approx(expected, rel=2e-3, abs=2e-4)


@pytest.mark.parametrize("method", ["idm_ict", "idm_tt", "phm", "cox", "oracle_idm_ict"])
def test_in_a_large_cohort_with_frequent_visits_every_method_is_near_the_truth(method):
    settings = CONSTANT | {"scenario.visit_interval": 0.1, "scenario.entry": 4, "estimands": ALL}
    settings |= {"scenario.illness.shape": 2, "n_train": 20_000, "methods": [method]}
    true, answered = truths(settings), answers(settings)
    assert list(answered) == (ALL[3:] if method == "cox" else ALL)
    for name, (estimate, se, *_) in answered.items():
        assert abs(estimate - true[name].value) < 3.5 * se < 0.3 * max(abs(estimate), 0.5)


@pytest.mark.slow
def test_the_standard_errors_are_the_spread_of_the_estimates(tmp_path):
    """300 replicates give a spread to about 4%."""
    settings = CONSTANT | {"scenario.illness.shape": 2, "scenario.illness.effects.x2": 1.5}
    settings |= {"estimand.composite_ratio.covariates": ()}  # so that covariates add to its error
    study = simstudy.run(
        settings=settings, estimands=ALL, n_train=600, replicates=300, output=tmp_path
    )
    table = study.tables["target"]
    assert (table["model_se"] / table["empirical_se"]).between(0.87, 1.13).all()
    assert table["coverage"].between(0.91, 0.985).all()
