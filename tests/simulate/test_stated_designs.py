"""An incidence in place of a rate, and a list of visits."""

import numpy as np
import pandas as pd
import pytest

import simstudy
from simstudy.errors import InputError
from simstudy.simulate.design import (
    Design,
    build_design,
    draw_cohort,
    paper_design,
    restore_design,
)

KEYS = ("illness", "death", "death_after_illness")
FEW = {key: {"covariates": [1, 2], "effects": [0.8, -0.5]} for key in KEYS}


def stated(shares, scenario=None, **changes):
    scenario = scenario or {}
    own = {
        k: FEW[k] | scenario.get(k, {}) | {"incidence": p}
        for k, p in zip(KEYS, shares, strict=True)
    }
    changes.setdefault("covariates", {"count": 3})
    return paper_design("B.2", scenario=scenario | own, **changes)


def test_constant_intensities_are_solved_for_as_in_closed_form():
    design = stated([0.15, 0.45, None], {k: {"shape": 1} for k in KEYS} | {"effect_size": 0})
    both = -np.log(1 - 0.6) / 18
    rates = [hazard.rate for hazard in design.built.intensities.hazards]
    assert rates == pytest.approx([both / 4, 3 * both / 4, 0.07], rel=1e-5)
    assert design.weibull_baselines[0] == (1, rates[0])
    assert design.description["True incidence"] == "15% fall ill, 45% die without illness"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shares", "scenario", "changes"),
    [
        ([0.15, None, None], {}, {"target": {"covariate": 3, "ratio": 3}}),
        ([0.9, 0.02, 0.85], {"frailty": 1, "clock": "onset"}, {}),
        (
            [None, 0.01, 0.1],
            {"late_effect": 0},
            {"covariates": {"count": 2, "binary": [2], "skewed": [1]}},
        ),
        (
            [0.3, 0.3, None],
            {"illness": {"family": "gompertz"}, "death": {"family": "piecewise"}},
            {},
        ),
    ],
)
def test_the_stated_shares_are_drawn(shares, scenario, changes):
    design = stated(shares, scenario, n_train=100_000, **changes)
    for share, count in zip(shares, draw_cohort(design).true.events, strict=True):
        if share:
            assert count / 1e5 == pytest.approx(share, abs=4 * np.sqrt(share * (1 - share) / 1e5))


def test_a_store_shows_the_solved_rates_without_the_table_they_came_from():
    rows = pd.DataFrame(np.random.default_rng(0).gamma(2, size=(50, 2)), columns=["a", "b"])
    scenario = FEW | {"illness": FEW["illness"] | {"incidence": 0.2}}
    values = paper_design("B.1", scenario=scenario).model_dump()
    design = build_design(values | {"covariates": {"label": "mine", "data": rows}})
    assert draw_cohort(design).true.events[0] == pytest.approx(400, abs=70)
    stored = Design.from_record(design.record("."))
    assert stored.description == design.description
    assert np.allclose(stored.weibull_baselines, design.weibull_baselines, rtol=5e-6, atol=0)


def test_planning_solves_for_nothing():
    design = Design.from_record(stated([0.2, None, None]).record("."))
    assert design.effects["0->1"][0] == 0.8 and "intensities" not in vars(design.built)


@pytest.mark.parametrize(
    ("shares", "scenario", "message"),
    [
        ([15, None, None], {}, "illness.incidence=15: should be less than 1"),
        ([0.6, 0.4, None], {}, "add up to less than 1"),
        ([0.2, None, 0.3], {}, "must be below the 0.2 who fall ill"),
        ([0.2, None, None], {"illness": {"family": "piecewise", "rates": [0]}}, "no rate gives"),
    ],
)
def test_an_impossible_incidence_is_refused(shares, scenario, message):
    with pytest.raises(InputError, match=message):
        stated(shares, scenario).check()


@pytest.mark.parametrize("entry", [0, 4])
def test_a_listed_visit_at_the_end_is_held_whatever_the_jitter(entry):
    scenario = {"end": 10, "visits": [0, 2, 5, 9.9, 10], "dropout": 0, "entry": entry}
    design = paper_design("B.1", n_train=500, scenario=scenario)
    cohort = draw_cohort(design)
    seen = cohort.observed
    assert (seen.right[~seen.dead & ~seen.ill] == 10).all()
    assert (seen.ill == cohort.true.ill)[~seen.dead].all()
    second = cohort.visits.query("state < 3").groupby("id").nth(1)
    waits = second["time"] - seen.entry[second["id"] - 1]
    assert waits.between(2, 2.5).all() and waits.std() > 0.1
    assert design.description["Years of the visits"] == "2, 5, 9.9, 10" and not design.is_plain


def test_a_list_of_the_intervals_times_gives_the_same_cohort():
    by_interval = paper_design("B.1", n_train=200, scenario={"visit_interval": 4})
    listed = paper_design("B.1", n_train=200, scenario={"visits": [4, 8, 12, 16]})
    assert draw_cohort(listed).to_frame().equals(draw_cohort(by_interval).to_frame())


@pytest.mark.parametrize("visits", [[], [0], [5, 2], [2, 2], [-1, 2], [2, 19], 5])
def test_wrong_visits_are_refused(visits):
    with pytest.raises(InputError, match="visits"):
        paper_design("B.1", scenario={"visits": visits})


def last_visits(**scenario):
    """Of those who live to the end undiagnosed."""
    cohort = simstudy.draw(scenario={"dropout": 0, **scenario})
    return cohort.query("ill == 0 and dead == 0")["left"]


@pytest.mark.parametrize(
    ("end", "interval", "jitter"), [(10, 5, 0.5), (10, 4.9, 0.5), (15.2, 0.8, 0), (10, 1, 3)]
)
def test_a_visit_that_is_due_by_the_end_is_held(end, interval, jitter):
    schedule = {"end": end, "visit_interval": interval, "jitter": jitter}
    due = interval * round(end / interval)
    assert last_visits(**schedule).between(due - 1e-9, end).all()
    assert (last_visits(**schedule, last_visit="lost") < due - 1e-9).any()


def test_the_papers_scenario_c_loses_its_last_visit_unless_told_otherwise():
    assert simstudy.draw("C.1")["left"].max() <= 14
    assert simstudy.draw("C.1", settings={"scenario.last_visit": "held"})["left"].max() == 18


def test_the_rule_for_the_last_visit_enters_an_id_only_where_it_is_held(tmp_path):
    def design(interval, rule):
        return paper_design("B.1", scenario={"visit_interval": interval, "last_visit": rule})

    assert design(2.5, "held").identity == design(2.5, "lost").identity
    assert "last_visit" not in design(3, "lost").identity["scenario"]
    for rule in ("held", "lost"):
        assert (
            restore_design(design(3, rule).record(tmp_path), tmp_path).scenario.late_visit == rule
        )
