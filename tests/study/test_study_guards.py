"""What a study counts, what it refuses, and when it reuses a plug-in's fits."""

import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import simstudy
from simstudy import InputError, MethodResult
from simstudy.config.study import read_study
from simstudy.study import recheck
from simstudy.study.search import Axis, Batch, RootSearch

SMALL = {"experiment": "exposure", "n_train": 60, "replicates": 20, "n_jobs": 1}
PLUG_IN = """
import os, sqlite3, time
import pandas as pd
from simstudy import MethodResult

def mine(sample):
    return MethodResult(estimates={"0->1": {"x1": %s}})
"""


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def estimating(value, lower=np.nan, upper=np.nan, **more):
    fields = {"estimates": value, "lower": lower, "upper": upper}
    return MethodResult(**{name: {"0->1": {"x1": x}} for name, x in fields.items()}, **more)


def test_estimates_of_exactly_zero_count():
    def with_limits(sample):
        return estimating(0.0, -0.25, 0.25)

    def bare(sample):
        return estimating(0.0)

    table = simstudy.run(methods=[with_limits, bare], target={"ratio": 1}, **SMALL).tables["target"]
    assert table["n"].tolist() == [20, 20] and table["coverage"].max() == 1


def stalling(sample):
    if sample.rng.random() < 0.3:
        return estimating(-100.0, -101.0, -99.0, converged=False)
    return estimating(0.4, -1.0, 1.0)


def test_unconverged_fits_are_left_out_and_their_share_is_shown():
    study = simstudy.run(methods=[stalling], **SMALL)
    (row,), stalled = (
        study.tables["target"].itertuples(),
        study.tables["fits"]["not_converged"].item(),
    )
    assert row.n == 20 - stalled < 20 and row.bias == pytest.approx(0, abs=1e-6)
    assert "Missing" in str(study) and f" {stalled / 20:.1%} " in str(study)


def test_a_plan_takes_them_as_not_rejecting():
    plan = simstudy.plan(methods=[stalling], **SMALL | {"replicates": 200})
    assert plan.tables["search"]["mean"].max() == 0 < plan.tables["plan"]["failed"].item()


def test_a_plan_gives_no_answer_that_new_replicates_contradict(monkeypatch):
    def wald(sample):
        se = 3 / len(sample.outcome) ** 0.5
        b = sample.rng.normal(0.4, se)
        return estimating(b, b - 1.96 * se, b + 1.96 * se)

    confirms, asked = RootSearch.confirms, {"methods": [wald], **SMALL, "replicates": 3000}
    contrary = iter([True])

    def at_first(search, batch):
        return confirms(search, Batch(batch.value, batch.scores * (not next(contrary, False))))

    asked["aim"] = {"precision": 0.3, "range": [100, 1000]}
    monkeypatch.setattr(RootSearch, "confirms", at_first)
    (row,) = simstudy.plan(**asked).tables["plan"].itertuples()
    assert row.status == "found" and row.value == pytest.approx((2.8 * 3 / 0.4) ** 2, rel=0.3)
    monkeypatch.setattr(RootSearch, "confirms", lambda *_: False)
    plan = simstudy.plan(**asked | {"replicates": 600})
    (row,) = plan.tables["plan"].itertuples()
    assert row.status == "unconfirmed" and np.isnan(row.value) and row.fits <= 600
    assert "No answer: the search came to" in row.warning and plan.protocol == []


@pytest.mark.parametrize(("rejections", "agrees"), [(66, False), (77, True), (93, False)])
def test_what_confirms_a_power_of_80_percent(rejections, agrees):
    search = RootSearch(Axis(10, 1000, whole=True), "binary", 0.8, 0.05, 1000)
    assert search.confirms(Batch(100, 1.0 * (np.arange(100) < rejections))) is agrees


def test_a_plan_does_not_rest_on_an_effect_that_was_selected():
    cohort = simstudy.draw("B.1", n_train=400)

    def plan(target, **how):
        fit = simstudy.fit(cohort, covariates=["x1", "x2"], **how)
        generator = {"generator.model": fit, "generator.data": cohort}
        asked = {"methods": ["idm_ict"], "target": target, "n_train": 100, "dry_run": True}
        return simstudy.plan(generator="fitted", settings=generator, **asked)

    with pytest.raises(InputError, match=r"target\.ratio is needed"):
        plan({"covariate": "x1"})
    assert plan({"covariate": "x1", "ratio": 1.5}) and plan({"covariate": "x1"}, unpenalized=["x1"])


def test_a_share_of_zero_has_an_error_too():
    def never(fit, truth, test):
        return 0.0

    asked = SMALL | {"replicates": 500, "precision": {"measure": "never", "mcse": 0.02}}
    count = simstudy.run(methods=["cox"], measures=[never], **asked).tables["fits"]["n"].item()
    assert 2 * (count + 2) / (count + 4) ** 3 <= 0.02**2 and count < 100


def test_the_default_window_is_refused_for_times_in_months():
    rates = {f"scenario.{name}.rate": 0.004 for name in ("illness", "death", "death_after_illness")}
    months = rates | {"scenario.end": 240, "scenario.visit_interval": 24}
    asked = SMALL | {"methods": ["cox"], "replicates": 1}
    with pytest.raises(InputError, match=r"set method\.cox\.window to 3 years in the data's unit"):
        simstudy.run(settings=months, **asked)
    for window in (36, 3):
        assert simstudy.run(settings=months | {"method.cox.window": window}, **asked)
    assert simstudy.run(settings=months, **asked).tables["fits"]["n"].item() == 1  # it is stored


@pytest.mark.parametrize(
    ("sweep", "values"),
    [
        ("sort(range(80,150,30),reverse=true)", [140, 110, 80]),
        ("sort(sweep=range(140,70,-30))", [80, 110, 140]),
    ],
)
def test_a_sorted_range_keeps_its_values(sweep, values):
    study = read_study(["experiment=exposure", "methods=[cox]", f"n_train={sweep}"])
    assert [cell.design.n_train for cell in study.cells] == values


def run_plug_in(estimate=None, **settings):
    if estimate:
        Path("mine.py").write_text(PLUG_IN % estimate)
        Path("mine.yaml").write_text("_target_: mine.mine")
    study = simstudy.run(methods=["mine.yaml"], **SMALL | {"replicates": 2} | settings)
    return study.tables["target"]["bias"].item() + 0.4


def test_fits_are_not_reused_after_an_environment_variable_changes(monkeypatch):
    monkeypatch.setenv("EFFECT", "1")
    assert run_plug_in("float(os.environ['EFFECT'])") == run_plug_in() == pytest.approx(1)
    monkeypatch.setenv("EFFECT", "2")
    for replicates in (2, 3):
        with pytest.raises(InputError, match=r"method\.mine no longer gives the stored result"):
            run_plug_in(replicates=replicates)
    assert run_plug_in(recheck=False) == pytest.approx(1)


def test_the_fits_of_each_earlier_run_are_checked(monkeypatch):
    for effect, size in (("1e-4", 70), ("3e-4", 60)):
        monkeypatch.setenv("EFFECT", effect)
        run_plug_in("float(os.environ['EFFECT'])", n_train=size)
    with pytest.raises(InputError, match="no longer gives"):
        run_plug_in(n_train=[60, 70])


def test_nor_after_a_database_changes():
    def write(value):
        with closing(sqlite3.connect("prior.db")) as database:
            pd.DataFrame({"b": [value]}).to_sql("prior", database, if_exists="replace")

    write(1.0)
    run_plug_in("sqlite3.connect('prior.db').execute('select b from prior').fetchone()[0]")
    write(2.0)
    with pytest.raises(InputError, match="no longer gives"):
        run_plug_in()


def test_a_method_that_is_not_repeatable_is_reused_with_a_note(capsys):
    assert run_plug_in("os.urandom(2)[0] + os.urandom(2)[1] * 1e3") == run_plug_in()
    assert "reused unchecked: it gives another result each time" in capsys.readouterr().err


def test_a_slow_method_is_waited_for_only_on_request(monkeypatch, capsys):
    monkeypatch.setattr(recheck, "LONGEST_RECHECK", 0.05)
    monkeypatch.setenv("EFFECT", "1")
    run_plug_in("time.sleep(0.2) or float(os.environ['EFFECT'])")
    monkeypatch.setenv("EFFECT", "2")
    assert run_plug_in() == pytest.approx(1)
    assert "recheck=true waits for one" in capsys.readouterr().err
    with pytest.raises(InputError, match="no longer gives"):
        run_plug_in(recheck=True)
