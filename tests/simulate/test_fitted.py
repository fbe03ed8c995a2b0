"""A generator made of a saved fit and its cohort."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from simstudy.cohort.outcome import Outcome
from simstudy.cohort_fit.fitting import fit
from simstudy.cohort_fit.saved import load_model
from simstudy.errors import DataWarning, InputError
from simstudy.model.baseline_spec import BaselineSpec
from simstudy.model.baselines import Gompertz
from simstudy.settings import CONF
from simstudy.simulate.design import Design, build_design, draw_cohort, paper_design, restore_design
from simstudy.simulate.fitted import Schedule
from simstudy.simulate.scenario import Target
from simstudy.study.cells import Cell
from simstudy.study.replicate import Replicate
from tests.study.support import builtin

DATA = Path(__file__).parents[1] / "data"
TIMES = ["entry", "left", "right", "time"]

# A fit is the truth here, however well it suits its cohort.
pytestmark = pytest.mark.filterwarnings("ignore:.*baselines (do not|failed)", "ignore:p11 is")


def design_of(model, data, n=500, scenario=None, **reading):
    generator = {"label": "fitted", "model": model, "data": data, **reading}
    sizes = {"seed": 1, "n_train": n, "n_test": n}
    return build_design(sizes | {"generator": generator, "scenario": scenario})


@pytest.fixture(scope="module")
def aged():
    """A simulated cohort on the age scale, with delayed entry and a factor."""
    design = paper_design("B.1", n_train=1000, scenario={"entry": 6})
    table = draw_cohort(design).to_frame().loc[:, :"x4"]
    table[TIMES] += 60
    return table.assign(site=np.resize(["a", "b", "c"], len(table)))


@pytest.fixture(scope="module")
def model(aged):
    return fit(aged, penalty={"name": "lasso", "lambdas": 30}, baseline="weibull").model


@pytest.mark.parametrize(
    "settings",
    [
        {"baseline": "weibull"},
        {"baseline": "gompertz"},
        {"knots": {"0->1": 4, "0->2": 3, "1->2": 2}},
        {"baseline": "piecewise", "knots": 4, "clock": "onset"},
        {"clock": "onset"},
        {"baseline": "weibull", "frailty": True},
        {"knots": 3, "frailty": True, "varying": {"1->2": ["x1"], "cuts": [70]}},
        {"baseline": "gompertz", "varying": {"0->1": ["x1"], "1->2": ["x2"], "cuts": [67, 72]}},
    ],
)
def test_draws_and_truth_agree_with_the_models_own_predictions(aged, settings):
    model = fit(aged, penalty="none", covariates=["x1", "x2"], **settings).model
    design = design_of(model, aged, n=20_000)
    assert (design.start, design.end) == (aged["entry"].min(), aged["time"].max())
    test = draw_cohort(design, test=True)
    true, ages = test.true, [68, 76]
    distinct, first, copies = np.unique(test.covariates, True, True, axis=0)
    people = pd.DataFrame(distinct, columns=design.names)
    predicted = model.predict(people, start=design.start, horizon=ages)
    for age, at in predicted.groupby("horizon"):
        assert design.true_probability(test, age)[first] == pytest.approx(at["f01"], abs=1e-5)
        for name, values in design.true_states(test, age).items():
            assert values[first] == pytest.approx(at[name], abs=1e-4), name
        states = {"p00": true.left > age, "p01": (true.left <= age) & (true.time > age)}
        for name, drawn in states.items():
            chance = at[name].to_numpy()[copies]
            assert abs(np.sum(drawn - chance)) < 3.5 * np.sqrt(np.sum(chance * (1 - chance)))


def test_a_training_sample_resembles_the_cohort_and_gives_back_the_fit(aged):
    first = fit(aged, penalty="none", baseline="weibull", formula="x1 + x2 * site")
    design = design_of(first.model, aged, n=10_000)
    table = draw_cohort(design).to_frame()
    for summary in ("entry", "ill", "dead", "time - entry", "right - left", "time - right"):
        cohort = aged.eval(summary)
        assert abs(table.eval(summary).mean() - cohort.mean()) < 3 * cohort.sem()
    again = fit(table, penalty="none", baseline="weibull").coefficients
    truth = np.concatenate(list(design.effects.values()))
    assert np.abs((again["estimate"] - truth) / again["se"]).max() < 3.5


def test_a_frailty_among_late_entrants_is_that_of_survivors(aged, model):
    # Whoever is healthy at 67 has the same future, whenever they were recruited.
    flat = design_of(model, aged, n=20_000, scenario={"frailty": 2, "effect_size": 0})
    train, test = draw_cohort(flat).true, draw_cohort(flat, test=True).true
    shares = [np.mean(true.left[true.left > 67] > 72) for true in (train, test)]
    assert shares[0] == pytest.approx(shares[1], abs=0.015)


@pytest.mark.parametrize("name", sorted(path.stem for path in CONF.glob("method/*.yaml")))
def test_every_method_predicts_from_the_first_entry(aged, model, name):
    design = design_of(model, aged, n=600)
    at_an_age = {"varying": {"all": "all", "cuts": [69]}} if name.startswith("varying") else {}
    cell = Cell(design, BaselineSpec(name="weibull"), builtin(name, **at_an_age))
    replicate = Replicate(design, 1)
    record, result = replicate.attempt(cell, cell.method.build())
    assert result.predict(replicate.test.covariates, design.start).max() < 1e-12
    assert record["msep"] < 0.5 * np.var(replicate.truth)


def test_the_schedule_recovers_known_visits_and_dropout():
    design = paper_design("C.1", n_train=20_000, scenario={"dropout": 0.15, "jitter": 1})
    schedule = Schedule.of(draw_cohort(design).observed)
    assert schedule.mean_gap == pytest.approx(4.6, abs=0.15)
    assert schedule.dropout == pytest.approx(0.15, abs=0.02)
    assert (schedule.closing, schedule.watched) == (0, 0)


def test_the_dead_get_the_follow_up_that_they_would_have_had():
    rng, n = np.random.default_rng(1), 20_000
    entry, length, life = rng.uniform(60, 80, n), rng.uniform(2, 12, n), rng.exponential(8, n)
    time = entry + np.minimum(length, life)
    outcome = Outcome(entry, time, time, rng.random(n) < 0.3, time, life < length)
    schedule = Schedule.of(outcome)
    drawn = schedule.follow_up.draw(np.arange(n), rng) - entry
    assert np.quantile(drawn, [0.1, 0.5, 0.9]) == pytest.approx([3, 7, 11], abs=0.12)
    assert schedule.watched == 1


@pytest.mark.parametrize("name", ["model_v1.json", "model_v1_mspline.json"])
def test_a_model_of_format_1_serves(small, name):
    level, flag = np.where(small["x2"] > 0, "high", "low"), np.where(small["x3"] > 0, "yes", "no")
    cohort = small.loc[:, :"x1"].assign(level=level, flag=flag, x8=small["x8"])
    design = design_of(DATA / name, cohort.rename(columns={"ill": "sick"}), columns={"ill": "sick"})
    assert design.names == ("x1", "level=low", "flag", "x8")
    terms = load_model(DATA / name).record.transitions["0->1"].terms
    assert design.effects["0->1"].tolist() == [t.coefficient for t in terms.values()] + [0]
    design.check()
    with pytest.raises(InputError, match=r"does not give the model's 'x1'"):
        design_of(DATA / name, cohort.drop(columns="x1"))


def test_a_cohort_with_a_row_a_visit_is_read_as_the_fit_read_it():
    path = DATA / "visits.csv"
    model = fit(path, layout="visits", baseline="piecewise", knots=2, penalty="none").model
    with pytest.warns(DataWarning, match="held at their value at entry: 'score'"):
        design = design_of(model, path)
    design.check()
    assert {"score", "sex=male"} <= set(design.names)


def test_files_count_by_content_and_stay_out_of_the_record(aged, model, tmp_path):
    model.save(tmp_path / "fit" / "model.json")
    aged.to_parquet(path := tmp_path / "cohort.parquet")
    design = design_of(str(tmp_path / "fit"), str(path))
    assert design.identity == design_of(model, aged).identity
    assert design.identity != design_of(model, aged.assign(x4=-aged["x4"])).identity
    assert 0 < np.count_nonzero(design.effects["0->1"]) < len(design.names) == 6

    (output := tmp_path / "out").mkdir()
    text = json.dumps(design.record(output))
    assert len(text) < 3000
    assert str(tmp_path) not in text
    restored = restore_design(json.loads(text), output)
    assert draw_cohort(restored).to_frame().equals(draw_cohort(design).to_frame())
    path.unlink()
    stored = Design.from_record(json.loads(text))
    assert (stored.identity, stored.names) == (design.identity, design.names)
    with pytest.raises(InputError, match="cannot draw"):
        draw_cohort(stored)


def test_what_cannot_be_simulated_is_refused(aged, model):
    with pytest.raises(InputError, match=r"generator\.data: its times run from 0"):
        design_of(model, aged.drop(columns="entry"))
    with pytest.raises(InputError, match=r"scenario\.clock does not apply"):
        design_of(model, aged, scenario={"clock": "onset"})
    with pytest.raises(InputError, match="takes the place of scenario"):
        design_of(model, aged, scenario=paper_design("B.1").scenario)
    with pytest.raises(InputError, match="frailty is not a setting"):
        design_of(model, aged, frailty=1)
    with pytest.raises(InputError, match=r"generator\.model=nowhere: There is no model"):
        design_of("nowhere", aged)


def test_a_shorter_follow_up_keeps_the_model_and_those_who_enter_in_time(aged, model):
    whole, shorter = (design_of(model, aged, scenario={"end": end}) for end in (None, 65))
    observed, test = draw_cohort(shorter).observed, draw_cohort(shorter, test=True)
    assert (shorter.end, observed.time.max()) == (65, 65) and observed.entry.max() < 65
    assert shorter.true_probability(test, 64) == pytest.approx(whole.true_probability(test, 64))
    for end in (5, 100):
        with pytest.raises(InputError, match=f"scenario.end={end} can only shorten"):
            design_of(model, aged, scenario={"end": end})


def test_a_targets_ratio_is_laid_over_the_fit_around_the_mean_row(aged):
    aged = aged.assign(x4=aged["x4"] + 50)
    model = fit(
        aged,
        penalty="none",
        covariates={"0->1": ["x1"], "0->2": ["x4"], "1->2": []},
        baseline="weibull",
    ).model
    plain = design_of(model, aged, n=20_000)
    design = plain.model_copy(update={"target": Target(covariate="x4", ratio=1.3)})
    assert design.effects["0->1"][design.target_position[1]] == np.log(1.3)
    cohort = draw_cohort(design)
    assert cohort.true.events[0] == pytest.approx(draw_cohort(plain).true.events[0], rel=0.05)
    exact = cohort.true.to_frame().assign(
        **dict(zip(design.names, cohort.covariates.T, strict=True))
    )
    refit = fit(exact[:4000], penalty="none", baseline="weibull").model.record
    assert refit.transitions["0->1"].terms["x4"].coefficient == pytest.approx(np.log(1.3), abs=0.08)


def test_a_fit_with_a_users_baseline_is_refused_by_name(aged):
    class Mine(Gompertz):
        def suited_to(self, times):
            return self

    model = fit(aged, penalty="none", covariates=["x1"], baseline=Mine(70.0)).model
    with pytest.raises(InputError, match=r"generator\.model: it has a baseline of your own"):
        design_of(model, aged)


def test_exact_onsets_are_marked_in_the_visits_and_give_the_same_fit(aged):
    exact = aged.assign(left=aged["left"].mask(aged.index % 2 == 0, aged["right"]))
    how = {"penalty": "none", "covariates": ["x1"], "baseline": "weibull"}
    cohort = draw_cohort(design_of(fit(exact, **how).model, exact, n=300))
    wide = fit(cohort.to_frame(), **how)
    long = fit(cohort.to_visits_frame(), layout="visits", columns={"obstype": "obstype"}, **how)
    assert long.model.record.loglik == pytest.approx(wide.model.record.loglik, abs=1e-5)


@pytest.fixture(scope="module")
def frail():
    """Simulated visits that miss a quarter of the illnesses, among subjects with a frailty."""
    scenario = {"frailty": 1, "sensitivity": 0.75}
    cohort = draw_cohort(paper_design("B.1", n_train=1500, scenario=scenario))
    table = cohort.to_visits_frame().loc[:, :"x2"]
    how = {"layout": "visits", "baseline": "weibull", "penalty": "none", "frailty": True}
    return table, how | {"sensitivity": 0.75}


def test_a_frailty_and_missed_diagnoses_are_simulated_and_found_again(frail):
    table, how = frail
    first = fit(table, **how)
    design = design_of(first.model, table, n=20_000)
    assert design.description["Sensitivity of a visit"] == "75%"
    again = fit(draw_cohort(design).to_visits_frame(), **how)
    gaps = (again.coefficients["estimate"] - first.coefficients["estimate"]).abs()
    assert (gaps < 3.5 * again.coefficients["se"]).all()
    variance, found = first.frailty["variance"].item(), again.frailty.iloc[0]
    assert variance > 0.3 and abs(found["variance"] - variance) < found["upper"] - found["lower"]
    with pytest.raises(InputError, match=r"scenario\.frailty cannot be laid over .* its own"):
        draw_cohort(design_of(first.model, table, scenario={"frailty": 0}))


def test_an_effect_that_changes_has_no_true_value_unless_it_is_the_target(aged):
    how = {"penalty": "none", "baseline": "weibull", "covariates": ["x1", "x2"]}
    model = fit(aged, varying={"0->1": ["x1"], "cuts": [70]}, **how).model
    design = design_of(model, aged)
    assert np.isnan(list(design.true_coefficients.values())).sum() == 1
    assert np.isnan(design.true_coefficients["0->1"][0])
    target = Target(covariate="x1", ratio=2)
    aimed = design.generator.build(design.scenario, target).intensities
    assert not aimed.changes and aimed.effects[0, 0] == np.log(2)


def test_the_rows_of_a_weighted_fit_are_drawn_by_their_weights(aged):
    table = aged.assign(w=np.where(aged["x1"] > 0, 4, 1))
    how = {"penalty": "none", "baseline": "weibull", "covariates": ["x1"]}
    model = fit(table, columns={"weight": "w"}, **how).model
    with pytest.warns(DataWarning, match="by their weights"):
        design = design_of(model, table, n=20_000)
    share = np.average(table["x1"] > 0, weights=table["w"])
    assert np.mean(draw_cohort(design).covariates > 0) == pytest.approx(share, abs=0.012)


def test_follow_up_runs_from_each_entry(model, aged):
    design = design_of(model, aged, n=3000, scenario={"follow_up": 5})
    table = draw_cohort(design).to_frame()
    assert design.end == aged["entry"].max() + 5
    assert table.query("dead == 0").eval("time - entry").to_numpy() == pytest.approx(5)
    assert (table["time"] <= table["entry"] + 5).all()


@pytest.mark.parametrize("visits", [{"visit_interval": 2.5}, {"visits": [4, 10]}])
def test_a_scenario_with_follow_up_holds_the_visit_at_its_end(visits):
    scenario = {"entry": 8, "follow_up": 10, "end": 18, "dropout": 0, **visits}
    table = draw_cohort(paper_design("B.1", n_train=500, scenario=scenario)).to_frame()
    well = table.query("dead == 0 and ill == 0")
    assert well.eval("time - entry").to_numpy() == pytest.approx(10)
    assert (well["left"] == well["time"]).all()
    with pytest.raises(InputError, match=r"nobody is followed after 15.*scenario\.end=15"):
        paper_design("B.1", scenario=scenario | {"entry": 5})
