"""Cohorts in which much rests on undiagnosed deaths, or on the age at onset."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad

import simstudy
from experiments import interval_coverage
from simstudy.errors import DataWarning, InputError
from simstudy.model.refit import ROUGH, maximize, points_of
from simstudy.model.solvers import starting
from simstudy.report import fit_text

CASES = Path(__file__).parents[1] / "data" / "cases"
CONSTANT = {"baseline": "piecewise", "knots": 2, "penalty": "none"}
quiet = pytest.mark.filterwarnings("ignore::simstudy.DataWarning")


@pytest.mark.parametrize("penalty", ["none", "elastic_net"])
def test_undiagnosed_deaths_alone_inform_death_after_illness(penalty):
    with pytest.warns(DataWarning, match="No death was seen after a diagnosis"):
        table = simstudy.fit(CASES / "no-death-after.csv", penalty=penalty).coefficients
    assert (table["lower"] > 1).tolist() == [False, False, True]
    assert not (table["upper"] < 1).any()


@quiet
def test_a_path_goes_on_as_far_as_those_deaths_allow():
    data = pd.read_csv(CASES / "no-death-after.csv")
    data = data.join(interval_coverage.normal(np.random.default_rng(0), len(data), 5))
    kept = simstudy.fit(data).coefficients.query("selected and covariate == 'x'")
    assert kept["transition"].tolist() == ["1->2"]


@pytest.fixture(scope="module")
def on_age():
    return simstudy.fit(CASES / "onset-on-age.csv", clock="onset", penalty="none")


def test_death_after_illness_depends_on_age_on_the_onset_clock(on_age):
    assert on_age.coefficients.eval("lower < 1 < upper").all()
    people = pd.DataFrame({"exposed": 0, "age": [55, 85]})
    alive = on_age.model.predict(people, start="age", onset="age", after=5)
    assert alive["p11"].tolist() == pytest.approx([0.88, 0.14], abs=0.02)
    assert "by 1.09" in fit_text.facts(on_age)["Age at onset"]
    without = simstudy.fit(
        CASES / "onset-on-age.csv", clock="onset", penalty="none", onset_age=False
    )
    assert without.coefficients["upper"][2] < 0.75
    assert simstudy.compare(without, on_age)["df"].diff()[1] == 1


def test_the_last_knot_is_the_longest_that_anyone_can_have_been_ill(on_age):
    assert on_age.model.record.baselines[2].knots[-1] == pytest.approx(12)
    with pytest.raises(InputError, match="Times since onset from 0 to 20 reach beyond"):
        on_age.model.predict(pd.DataFrame({"exposed": [0]}), start=60, onset=60, horizon=80)
    with pytest.raises(InputError, match="can be at most 12"):
        simstudy.validate(on_age, horizon=20)


def test_the_likelihood_with_an_age_at_onset_is_its_integral(on_age):
    record, rows = on_age.model.record, pd.read_csv(CASES / "onset-on-age.csv")[:12]
    age, total = record.family.onset_age, 0.0

    def of(h, kind, time, exposed):
        own = record.estimate.intensities[h]
        return getattr(own.baseline, kind)(own.theta, time) * np.exp(own.predictor([[exposed]])[0])

    for row in rows.itertuples():

        def healthy(t, row=row):
            lost = [of(h, "cumulative", [row.entry, t], row.exposed) for h in (0, 1)]
            return np.exp(-np.diff(lost).sum())

        def onset_at(u, row=row, healthy=healthy):
            factor = np.exp(age.coefficient * (u - age.center))
            rate, lost = (
                factor * of(2, k, row.time - u, row.exposed) for k in ("intensity", "cumulative")
            )
            return healthy(u) * of(0, "intensity", u, row.exposed) * np.exp(-lost) * rate**row.dead

        never = healthy(row.time) * of(1, "intensity", row.time, row.exposed) ** row.dead
        latest = row.right if row.ill else row.time
        total += np.log(quad(onset_at, row.left, latest)[0] + never * (not row.ill))
    assert on_age.model.loglik(rows) == pytest.approx(total, abs=1e-4)


def simulated(seed, subjects, shifts, effects=(0.5, 0.3, 0.3)):
    """`shifts` are added to the three log intensities."""
    rng = np.random.default_rng(seed)
    covariates = interval_coverage.normal(rng, subjects, 1)
    predictors = np.outer(effects, covariates["x1"]) + np.array(shifts)[:, None]
    return interval_coverage.cohort(covariates, predictors, rng)


@pytest.mark.filterwarnings("ignore:Separation")
def test_events_are_counted_as_the_model_divides_them():
    data = simulated(1, 300, shifts=[0.7, -2.5, 1.5])
    with pytest.warns(DataWarning, match=r"Few events on 0->2 \(about \d,"):
        fit = simstudy.fit(data, **CONSTANT)
    seen, expected = fit.sample.outcome.events, fit.analyses[0].expected
    assert seen[1] > 60 and expected[1] < 10
    assert expected[1:].sum() == pytest.approx(data["dead"].sum())
    assert expected[0] - seen[0] > expected[2] - seen[2]  # some of the living are undiagnosed too
    assert f"{expected[1]:.0f} on 0->2" in fit_text.facts(fit)["Transitions, as the model expects"]


@pytest.mark.filterwarnings("ignore:The fit did not converge")
def test_separation_is_found_where_every_death_of_a_group_can_follow_illness():
    data = simulated(2, 500, shifts=[0.5, 0, 1])
    unseen = data.eval("ill == 0 and dead == 1 and time - left < 1.2")
    data["group"] = 1 * (~unseen & (data.index % 4 == 0))
    assert data.eval("group == 1 and ill == 0 and dead == 1").sum() >= 5
    with pytest.warns(DataWarning, match="Separation on 0->2 by 'group'"):
        table = simstudy.fit(data, **CONSTANT).coefficients.set_index(["transition", "covariate"])
    assert table["lower"].isna().tolist() == (table["note"] == "separation").tolist()
    assert table["lower"].isna().sum() == 1


@quiet
def test_a_huge_ratio_among_few_events_leaves_its_transition_without_intervals():
    data = simulated(4, 400, shifts=[0.5, -1.5, 1], effects=(0.5, 2, 0.3))
    data = data.join(interval_coverage.normal(np.random.default_rng(0), 400, 14).add_prefix("z"))
    table = simstudy.fit(data, **CONSTANT).coefficients
    assert table["lower"].isna().tolist() == (table["transition"] == "0->2").tolist()


@quiet
def test_weak_data_are_fitted_from_several_starts():
    """No random start beats the result, though several beat that of one start."""
    gains = []
    for seed in range(8):
        data = simulated(seed, 500, shifts=[-1.8, 0.2, 0.3])
        for column, rounded in [("left", np.floor), ("right", np.ceil)]:  # visits at 6 and 12
            data[column] = 6 * rounded((data[column] + 0.5 * (column == "left")) / 6)
        unseen = data["right"] > data["time"]
        data = data.assign(ill=data["ill"] * ~unseen, right=data["right"].mask(unseen))
        data["left"] = np.minimum(data["left"], data["time"])
        one, several = (
            simstudy.fit(data, penalty="none", knots=3, restarts=r) for r in (False, True)
        )
        (top,) = points_of(several.analyses[0].estimate, several.analyses[0].problem)
        noise = np.exp(np.random.default_rng(seed).normal(0, 1.5, (4, len(top.x))))
        found = [maximize(starting(top.regression, top.regression.start * n), ROUGH) for n in noise]
        assert max(fit.point.loglik for fit in found) < several.loglik + 0.1
        gains.append(several.loglik - one.loglik)
    assert min(gains) >= 0 and max(gains) > 0.3


@quiet
@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
def test_with_exact_onsets_the_check_of_proportionality_agrees_with_cox_zph(tmp_path):
    """Illness comes early and death late, so no one cut suits both."""
    rng, n = np.random.default_rng(4), 3000
    x, (first, direct, after) = 1.0 * (rng.random(n) < 0.3), rng.exponential(size=(3, n))
    early, late = 0.05 * 4.0**x, 0.05 * 1.7**x
    onset = np.where(first < early, first / early, 1 + (first - early) / late)
    direct = 4 + 3 * direct
    ill = onset < np.minimum(direct, 4)
    death = np.where(ill, 4 + 2 * after, direct)
    time = np.minimum(death, 12)
    left = np.where(ill, onset, time)
    data = pd.DataFrame(
        {"left": left, "right": left, "ill": ill, "time": time, "dead": death < 12, "x": x}
    )
    data.astype(float).to_csv(tmp_path / "data.csv")
    code = (
        "if (requireNamespace('survival')) {library(survival); d <- read.csv('data.csv');"
        "cat(cox.zph(coxph(Surv(left, ill) ~ x, d), 'rank')$table[1, 1])}"
    )
    printed = subprocess.run(["Rscript", "-e", code], cwd=tmp_path, capture_output=True, text=True)
    if not printed.stdout:
        pytest.skip("needs R's survival")
    fit = simstudy.fit(data, penalty="none")
    assert fit.checks["statistic"][1] == pytest.approx(float(printed.stdout), rel=0.2)
    assert "change in the effect of x on 0->1" in fit.warnings[-1]
