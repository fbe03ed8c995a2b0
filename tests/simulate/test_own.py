"""A generator of the user's own: its contract, its truth, and its id."""

import json
import pickle
from collections import namedtuple
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from simstudy.errors import InputError
from simstudy.simulate.custom import GeneratorSpec
from simstudy.simulate.design import Design, build_design, draw_cohort, restore_design
from simstudy.simulate.generator import checked_rules
from tests.study.support import from_callable

SIZES = {"seed": 1, "n_train": 500, "n_test": 2000}
SOURCE = """
import numpy as np
import pandas as pd
from simstudy import Population

def generate(n, rng, effect=0.7):
    def events(z, rng):
        onset = rng.exponential(10 * np.exp(-effect * z["dose"].to_numpy()))
        death = rng.exponential(20, len(z))
        return np.where(onset < death, onset, np.nan), death

    z = pd.DataFrame(rng.normal(size=(n, 2)), columns=["dose", "noise"])
    return Population(z, events, {"0->1": {"dose": effect}}, end=10, visits=[2, 4, 6, 8, 10])
"""


def closed_form(z, times):
    rate = 0.1 * np.exp(0.7 * np.asarray(z)[:, 0])
    return rate / (rate + 0.05) * -np.expm1(-(rate + 0.05) * times)


def from_file(folder, source=SOURCE, scenario=None, **settings):
    (folder / "mine.py").write_text(source)
    spec = GeneratorSpec.from_settings("mine", {"_target_": "mine.generate", **settings}, folder)
    return build_design(SIZES | {"scenario": scenario}, spec)


def from_notebook(**changes):
    """The same generator, defined in memory, with these fields of its Population replaced."""
    exec(SOURCE, namespace := {"__name__": "__main__"})
    generate = namespace["generate"]

    def changed(n, rng):
        made = {k: v(n, rng) if k in ("entry", "covariates") else v for k, v in changes.items()}
        return replace(generate(n, rng), **made)

    return build_design(SIZES, from_callable(changed, kind=GeneratorSpec))


def test_a_file_gives_a_design_that_a_worker_and_a_replay_can_draw(tmp_path):
    design = from_file(tmp_path)
    design.check()
    assert (design.label, design.end, design.names) == ("mine", 10, ("dose", "noise"))
    assert {h: b.tolist() for h, b in design.effects.items() if b.any()} == {"0->1": [0.7, 0]}
    table = draw_cohort(design, 2).to_frame()
    assert set(table["right"]) == {0, 2, 4, 6, 8, 10}

    (output := tmp_path / "out").mkdir()
    text = json.dumps(design.record(output))
    assert str(tmp_path) not in text
    assert draw_cohort(restore_design(json.loads(text), output), 2).to_frame().equals(table)
    (tmp_path / "mine.py").unlink()
    assert draw_cohort(pickle.loads(pickle.dumps(design)), 2).to_frame().equals(table)
    stored = Design.from_record(json.loads(text))
    assert (stored.identity, stored.settings) == (design.identity, design.settings)


def test_the_id_follows_the_code_and_the_settings_but_not_the_folder(tmp_path):
    (moved := tmp_path / "moved").mkdir()
    first = from_file(tmp_path).identity
    assert from_file(moved).identity == first
    assert from_file(tmp_path, SOURCE.replace("20", "21")).identity != first
    stronger = from_file(tmp_path, effect=1.5)
    assert stronger.identity != first
    assert stronger.settings["generator"]["effect"] == stronger.effects["0->1"][0] == 1.5


def test_a_simulated_truth_has_the_stated_error_and_leaves_the_msep_unbiased():
    design = from_notebook()
    test = draw_cohort(design, test=True)
    truth, exact = design.true_probability(test), closed_form(test.covariates, test.true.left)
    assert np.array_equal(truth, design.true_probability(test))
    assert np.mean((truth - exact) ** 2) == pytest.approx(design.truth_variance(truth), rel=0.12)
    assert "standard error" in design.summary


def test_a_closed_form_is_used_and_compared_with_the_draws():
    design = from_notebook(illness_probability=closed_form)
    test = draw_cohort(design, test=True)
    truth = design.true_probability(test, 3)
    assert np.array_equal(truth, closed_form(test.covariates, 3.0))
    assert design.truth_variance(truth) == 0
    assert [fault for _, fault in checked_rules(design)] == [None] * 4


def test_entry_censoring_visits_and_attendance(tmp_path):
    design = from_notebook(
        entry=lambda n, rng: rng.uniform(0, 3, n),
        censoring=7,
        visits=lambda onset, death, rng: np.c_[onset + 1, np.full(len(onset), 3)],
    )
    train, test = draw_cohort(design), draw_cohort(design, test=True)
    assert len(train.true) == 500
    assert (train.true.entry.min() > 0, train.true.time.max()) == (True, 7)
    assert (test.true.entry.max(), test.true.time.max()) == (0, 10)
    late = train.observed.ill & (train.true.left > 3)
    assert train.observed.right[late] == pytest.approx(train.true.left[late] + 1)

    missing = draw_cohort(from_file(tmp_path, scenario={"sensitivity": 0.5}))
    assert (missing.observed.left > missing.true.left).any()
    with pytest.raises(InputError, match=r"frailty does not.*dropout, \.ill_dropout and \.sens"):
        from_file(tmp_path, scenario={"frailty": 0.5})


def test_an_effect_without_a_coefficient_has_no_estimand():
    design = Design.from_record(from_notebook(effects={"0->1": [np.nan, 0]}).record("."))
    assert (design.effects["0->1"] != 0).tolist() == [True, False]
    assert np.isnan(design.true_coefficients["0->1"][0])
    assert "'dose'" in design.no_estimand


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"events": lambda z, rng: rng.exponential(size=(2, len(z))).tolist()}, "before onset"),
        ({"events": lambda z, rng: (np.ones(3), np.ones(3))}, r"shapes \(3,\)"),
        ({"events": lambda z, rng: (-np.ones(len(z)), np.ones(len(z)))}, "not above 0"),
        ({"events": lambda z, rng: (np.ones(len(z)), np.ones(len(z)) * 3)}, "same times"),
        ({"events": lambda z, rng: (np.full(len(z), np.inf), rng.random(len(z)))}, "no events"),
        ({"events": lambda z, rng: 1 / 0}, "ZeroDivisionError"),
        ({"effects": {"0->1": [1]}}, "each of 2 covariates"),
        ({"effects": {"01": [1, 0]}}, "keys among"),
        ({"effects": {"0->1": {"dosis": 1}}}, "'dosis'"),
        ({"end": -1}, "end must be a positive time"),
        ({"visits": np.ones((3, 3))}, "visits has shape"),
        ({"covariates": lambda n, rng: np.ones((n + 1, 2))}, "covariates has shape"),
        ({"covariates": lambda n, rng: pd.DataFrame({"dose": ["a"] * n})}, "array of numbers"),
        ({"entry": lambda n, rng: np.random.default_rng().random(n)}, "same seed gave two"),
        ({"illness_probability": lambda z, t: 1 - np.exp(-t)}, "expects"),
        ({"illness_probability": lambda z, t: closed_form(z, t)[::-1]}, "expects"),
        ({"illness_probability": lambda z, t: t}, "not between 0 and 1"),
    ],
)
def test_a_generator_that_cannot_be_right_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        from_notebook(**changes).check()


def test_an_error_in_the_file_is_shown_with_its_line(tmp_path):
    with pytest.raises(InputError, match=r"generator mine: NameError.*mine\.py, line 12"):
        from_file(tmp_path, SOURCE.replace("pd.DataFrame", "frame"))


def plain_events(z, rng):
    onset = rng.exponential(10 * np.exp(-0.7 * z["dose"].to_numpy()))
    death = rng.exponential(20, len(z))
    return np.where(onset < death, onset, np.inf), np.where(onset < death, onset + death, death)


def reworded(change):
    return lambda z, rng: change(*plain_events(z, rng))


def sorted_series(values):
    return pd.Series(values).sort_values()


@pytest.mark.parametrize(
    "effects",
    [
        {"0->1": pd.Series({"noise": 0, "dose": 0.7})},
        {"0->1": pd.Series({"dose": 0.7})},
        {"0->1": pd.Series([0.7, 0])},
        {"0->1": pd.DataFrame({"beta": {"noise": 0, "dose": 0.7}})},
        {"0->1": pd.DataFrame({"noise": [0], "dose": [0.7]})},
        pd.DataFrame({"1->2": 0, "0->1": {"noise": 0, "dose": 0.7}}),
        pd.DataFrame({"1->2": 0, "0->1": {"noise": 0, "dose": 0.7}}).T,
    ],
)
def test_effects_are_read_by_their_labels(effects):
    assert from_notebook(effects=effects).facts.effects == ((0.7, 0), (0, 0), (0, 0))


@pytest.mark.parametrize(
    "change",
    [
        lambda onset, death: (np.minimum(onset, death), death),
        lambda onset, death: (np.minimum(onset, 10), np.minimum(death, 10)),
        lambda onset, death: (np.minimum(np.minimum(onset, death), 10), np.minimum(death, 10)),
        lambda onset, death: (np.where(onset < death, onset, 9999), death),
        lambda onset, death: (sorted_series(onset), sorted_series(death)),
        lambda onset, death: pd.DataFrame({"death": death, "onset": onset}).sort_values("death"),
        lambda onset, death: {"death": death, "onset": onset},
        lambda onset, death: namedtuple("Times", "death onset")(death, onset),
    ],
)
def test_the_same_histories_in_other_words_give_the_same_data_and_truth(change):
    def drawn(events):
        design = from_notebook(events=events, truth_draws=10)
        cohort = draw_cohort(design)
        truth = design.true_states(cohort, 10) | {"f01": design.true_probability(cohort, 10)}
        return cohort.to_frame(true_times=True).assign(**truth)

    pd.testing.assert_frame_equal(drawn(reworded(change)), drawn(plain_events))


def test_ties_stay_onsets_if_healthy_deaths_are_marked_otherwise():
    events = reworded(lambda onset, death: (onset, np.where(onset < 1, onset, death)))
    cohort = draw_cohort(from_notebook(events=events))
    assert (cohort.true.ill & cohort.true.dead & (cohort.true.left == cohort.true.time)).any()


def test_entry_and_the_truth_follow_their_rows():
    design = from_notebook(
        entry=lambda n, rng: pd.Series(np.arange(n) * 1e-9)[::-1],
        illness_probability=lambda z, times: sorted_series(closed_form(z, times)),
    )
    cohort = draw_cohort(design)
    assert (np.diff(cohort.true.entry) > 0).all()
    assert np.array_equal(design.true_probability(cohort, 3), closed_form(cohort.covariates, 3.0))


@pytest.mark.parametrize(("censoring", "cap"), [(np.inf, "8"), (8, "each subject's censoring")])
def test_times_capped_before_the_end_are_refused(censoring, cap):
    events = reworded(lambda onset, death: tuple(np.minimum([np.minimum(onset, death), death], 8)))
    with pytest.raises(InputError, match=f"capped at {cap}"):
        from_notebook(events=events, censoring=censoring)


def test_simulated_states_agree_with_the_closed_form():
    design = from_notebook(truth_draws=50)
    test = draw_cohort(design, test=True)
    states, leaving = design.true_states(test, 6), 0.05 + 0.1 * np.exp(0.7 * test.covariates[:, 0])
    # Death keeps its rate of 0.05 after the onset.
    p00, healthy = np.exp(-6 * leaving), -np.expm1(-6 * leaving) / leaving
    dead = -np.expm1(-0.3)
    right = [p00, 1 - p00 - dead, dead, healthy, dead / 0.05 - healthy]
    for (name, values), exact in zip(states.items(), right, strict=True):
        assert abs(np.mean(values - exact)) < 4 * np.std(values - exact) / np.sqrt(2000), name


def test_a_target_is_found_by_name_but_its_ratio_is_the_generators_to_set():
    spec = from_notebook().plugin
    assert build_design(SIZES | {"target": {"covariate": "noise"}}, spec).target_position[1] == 1
    with pytest.raises(InputError, match=r"target\.ratio does not apply"):
        build_design(SIZES | {"target": {"covariate": "dose", "ratio": 2}}, spec)
