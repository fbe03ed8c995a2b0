"""A study with a target: what methods and measures see, and what is not computed."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest

import simstudy
from simstudy.config.study import read_study
from simstudy.study import replicate as replicates
from simstudy.study.cells import MeasureSpec, MethodSpec
from simstudy.study.debugging import check_method
from simstudy.study.replicate import Replicate
from simstudy.study.results import load_results
from simstudy.study.runner import Request
from simstudy.study.workers.worker import _Worker
from tests.study.support import HERE, asked, cells_of, computed, run, toy

TARGET = {"covariate": "x2"}
SMALL = {"scenario": "B", "covariates": "independent", "methods": ["oracle_idm_ict"]}
needs_r = pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")


def part(name, kind=MethodSpec):
    return kind(name, f"parts.{name}", folder=HERE)


def test_a_method_sees_names_target_and_its_own_copy_of_the_visits():
    (cell,) = cells_of(part("difference"), target=TARGET)
    replicate = Replicate(cell.design, 1)
    sample = replicate.sample(cell, None)
    assert "visits" not in vars(replicate.train)
    assert (sample.names[1], sample.target) == ("x2", ("0->1", 1))
    assert (sample.visits["state"] == 3).sum() == sample.outcome.dead.sum() > 0
    sample.visits["state"] = 0
    assert pickle.loads(pickle.dumps(replicate.sample(cell, None))).visits["state"].min() == 1


@pytest.mark.parametrize(
    ("settings", "samples"),
    [
        ({"target": TARGET}, [False]),
        ({"target": TARGET, "measures": ["msep"]}, [False, True]),
        ({"target": TARGET, "measures": ["brier"]}, [False, True]),
        ({"measures": []}, [False, True]),
    ],
)
def test_a_test_sample_is_drawn_only_if_it_is_needed(settings, samples, monkeypatch, tmp_path):
    drawn, draw = [], replicates.draw_cohort

    def noted(design, number, test=False):
        drawn.append(test)
        return draw(design, number, test=test)

    monkeypatch.setattr(replicates, "draw_cohort", noted)
    plan = read_study(SMALL | {"n_train": 40, "n_test": 10} | settings)
    request = Request.checked(plan.cells, *asked(1, tmp_path, plan.measures))
    replicate = _Worker._replicate(None, request.task(tuple(plan.cells), 1, ""))
    method = simstudy.MethodResult(estimates={"0->1": {"x2": 1.0}})
    replicate.attempt(plan.cells[0], lambda sample: method)
    assert drawn == samples


def test_check_accepts_estimates_alone_and_asks_for_the_target():
    (cell,) = cells_of(part("difference"), target=TARGET)
    assert all(check_method(cell).values())
    (cell,) = cells_of(part("show"), target=TARGET)
    broken = [rule for rule, kept in check_method(cell).items() if not kept]
    assert broken == ["estimates the target, x2, in one of its estimands"]


@pytest.mark.slow
def test_msep_and_a_mapping_are_added_when_they_are_asked_for(tmp_path):
    cells = cells_of(part("difference"), toy(threshold=0), target=TARGET)
    first = run(cells, 2, tmp_path)
    assert (first.fits["status"] == "ok").all()
    assert first.fits["msep"].isna().all() and not first.measures

    measures = ["msep", "brier", part("extremes", MeasureSpec)]
    assert computed(cells, 2, tmp_path, measures=measures) == 4
    assert computed(cells, 2, tmp_path, measures=measures) == 0
    results = load_results(tmp_path)
    assert list(results.measures) == ["msep", "brier", "extremes.least", "extremes.most"]
    assert (results.fits["warnings"] == "").all()
    assert results.coefficients.equals(first.coefficients)
    scores = results.scores.set_index(["cell", "replicate", "measure"])["value"]
    replicate = Replicate(cells[0].design, 2)
    healthy = cells[0].design.true_states(replicate.test, 5)["p00"]
    assert scores[cells[0].id, 2, "extremes.most"] == healthy.max()
    assert np.isnan([scores[cells[0].id, 2, name] for name in ("msep", "brier")]).all()
    direct = replicate.attempt(cells[1], cells[1].method.build())[0]["msep"]
    assert scores[cells[1].id, 2, "msep"] == direct


@pytest.mark.slow
@pytest.mark.skipif(not Path("/dev/full").exists(), reason="it needs a device that is always full")
@pytest.mark.parametrize(
    "target", ["parts.no_room", pytest.param("r/effects.R:no_room", marks=needs_r)]
)
def test_a_full_disk_stops_the_study_and_stores_no_failure(target, tmp_path):
    with pytest.raises(OSError, match="found no room for a file"):
        run(cells_of(MethodSpec("full", target, folder=HERE)), 1, tmp_path)
    assert load_results(tmp_path).fits.empty


def in_r(function, **settings):
    (cell,) = cells_of(MethodSpec(function, f"r/effects.R:{function}", folder=HERE), **settings)
    replicate = Replicate(cell.design, 1)
    return replicate, replicate.attempt(cell, cell.method.build())[1]


@needs_r
@pytest.mark.slow
def test_r_is_read_by_its_names_and_may_give_states():
    replicate, result = in_r("labelled", target=TARGET)
    assert np.flatnonzero(result.selected["0->1"]).tolist() == [1, 6]
    assert result.estimates["0->1"][[1, 6]].tolist() == [50, 3]
    assert result.standard_errors["0->1"][1] == len(replicate.train.visits)
    assert result.predict is None
    assert result.states(replicate.test.covariates, 4)["time_healthy"].tolist() == [4] * 20


@needs_r
@pytest.mark.slow
def test_msm_as_a_competitor_agrees_with_constant_intensities():
    from simstudy.model import problems
    from simstudy.model.baselines import Piecewise
    from simstudy.model.refit import refit

    try:
        replicate, result = in_r("by_msm", target=TARGET, n_train=400)
    except Exception as error:
        if "no package called" not in str(error):
            raise
        pytest.skip("msm is not installed")
    train = replicate.train
    problem = problems.illness_death(
        train.observed, [train.covariates[:, [1]]] * 3, Piecewise((0, 18))
    )
    ours = refit(problem)
    assert result.estimates["0->1"][1] == pytest.approx(ours.coefficients[0][0], abs=2e-3)
    assert result.standard_errors["0->1"][1] == pytest.approx(ours.standard_errors[0][0], rel=0.01)
