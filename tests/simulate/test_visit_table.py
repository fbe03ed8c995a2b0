"""A simulated cohort with a row a visit."""

import numpy as np
import pytest

import simstudy
from simstudy.simulate.design import draw_cohort, paper_design


@pytest.mark.parametrize("scenario", [{}, {"entry": 6, "ill_dropout": 0.4}, {"sensitivity": 0.5}])
def test_the_visits_give_the_observed_outcome(scenario):
    cohort = draw_cohort(paper_design("B.1", n_train=400, scenario=scenario))
    assert "visits" not in vars(cohort)
    visits, seen = cohort.visits, cohort.observed
    assert list(visits) == ["id", "time", "state"] and visits["id"].is_monotonic_increasing
    first, last = visits.groupby("id").first(), visits.groupby("id").last()
    assert (first["time"] == seen.entry).all() and (first["state"] == 1).all()
    assert (last["time"] == seen.time).all() and (last["state"] == np.where(seen.dead, 3, 99)).all()
    assert (visits.query("state == 1").groupby("id")["time"].max() == seen.left).all()
    assert list(visits.query("state == 2").groupby("id")["time"].min()) == [*seen.right[seen.ill]]


def test_every_attended_visit_has_a_row_even_if_it_missed_the_illness():
    scenario = {"sensitivity": 0.5, "dropout": 0, "jitter": 0}
    cohort = draw_cohort(paper_design("B.1", n_train=400, scenario=scenario))
    visits, true = cohort.visits.query("state < 3"), cohort.true
    assert (visits.groupby("id").size() == true.time // 2.5 + 1).all()
    onset = np.where(true.ill, true.left, np.inf)[visits["id"] - 1]
    assert ((visits["state"] == 1) & (visits["time"] > onset)).sum() > 20


def at_death(n, rng):
    """Whole years, so that some are seen on the day that they die."""

    def events(z, rng):
        onset, death = np.ceil(rng.exponential(8, (2, n)))
        return np.where(onset < death, onset - 0.5, np.inf), death

    return simstudy.Population(rng.normal(size=(n, 1)), events, {}, 10, [2, 4, 6, 8, 10])


@pytest.mark.filterwarnings("ignore::simstudy.errors.DataWarning")
@pytest.mark.parametrize("settings", [{"scenario.entry": 4}, {"generator": at_death}])
def test_both_layouts_give_one_fit(settings):
    how = {"penalty": "none", "baseline": "weibull", "covariates": ["x1"]}
    wide, long = (
        simstudy.fit(simstudy.draw(n_train=300, layout=one, settings=settings), layout=one, **how)
        for one in ("wide", "visits")
    )
    assert long.model.record.loglik == pytest.approx(wide.model.record.loglik, abs=1e-3)
    assert long.model.record.events == wide.model.record.events
