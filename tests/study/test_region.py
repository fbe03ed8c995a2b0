"""A point of a sampled sweep is the ordinary study with that point's settings."""

import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import qmc

import simstudy
from simstudy import InputError, interval
from simstudy.api.running import carry_out
from simstudy.config.study import read_study
from simstudy.report.reproduce import recipe_of
from simstudy.report.sections.design import design_markdown
from simstudy.simulate.region import Sampled

SMALL = {"experiment": "exposure", "methods": ["cox"], "n_train": 150, "n_jobs": 1}


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def places(count, dimensions, seed):
    settings = (
        Sampled(name=f"s{j}", source=f"s{j}", dimension=j, interval=interval(0, 1))
        for j in range(dimensions)
    )
    return np.transpose([each.values(seed, np.arange(1, count + 1)) for each in settings])


@given(st.integers(0, 2**40))
def test_the_points_keep_the_balance_of_sobols(seed):
    x = places(256, 4, seed)
    assert (np.abs(np.sort(x, axis=0) - (np.arange(256)[:, None] + 0.5) / 256) < 0.00196).all()
    assert qmc.discrepancy(x) < qmc.discrepancy(np.random.default_rng(seed).random((256, 4))) / 3


def test_more_points_or_settings_keep_the_first_and_a_seed_moves_them():
    assert (places(3000, 5, 1)[:100, :2] == places(100, 2, 1)).all()
    assert abs(np.corrcoef(places(1, 20, 1)[0], places(1, 20, 2)[0])[0, 1]) < 0.7


def test_whole_numbers_are_equally_likely_and_a_log_scale_is_even():
    even = (np.arange(3000) + 0.5) / 3000
    assert np.bincount(interval(1, 3, whole=True).at(even)).tolist() == [0, 1000, 1000, 1000]
    assert np.median(interval(1, 100, log=True).at(even)) == pytest.approx(10, rel=1e-3)


def dosed(n, rng, effect=0.5, acting=1):
    effects = np.where(np.arange(4) < acting, effect, 0)

    def events(z, rng):
        onset, death = rng.exponential(10 * np.exp(-z @ effects)), rng.exponential(20, len(z))
        return np.where(onset < death, onset, np.inf), death

    return simstudy.Population(rng.normal(size=(n, 4)), events, {"0->1": effects}, 10, [5, 10])


def echo(sample, shift=0.0):
    return simstudy.MethodResult(estimands={"mine": (shift + sample.rng.normal(), 1.0)})


SELECTING = {"scenario": "B", "covariates": "independent", "n_train": 200, "n_test": 50}
REGIONS = {
    "visits and sizes": (
        SMALL | {"methods": ["idm_ict", "phm"], "scenario.jitter": 0.9},
        {
            "scenario.visit_interval": interval(1, 5),
            "n_train": interval(100, 300, log=True),
            "method.phm.window": interval(1, 6),
        },
    ),
    "a lost last visit": (
        SMALL | {"scenario.jitter": 1.5, "scenario.last_visit": "lost"},
        {"scenario.visit_interval": interval(2, 5)},
    ),
    "effects": (
        SMALL | {"scenario.illness.effects.x3": -0.2},
        {
            "target.ratio": interval(0.5, 2),
            "scenario.effect_size": interval(-1, 1),
            "scenario.illness.effects.x2": interval(0, 1),
            "scenario.death.effects.0": interval(0, 1),
        },
    ),
    "selection": (
        SELECTING | {"methods": ["reg_cox"], "n_jobs": 1},
        {"covariates.count": interval(43, 70), "scenario.effect_size": interval(0.5, 1.5)},
    ),
    "a generator": (
        {"generator": dosed, "methods": ["reg_cox"], "n_train": 200, "n_test": 20, "n_jobs": 1},
        {"generator.effect": interval(0.2, 1), "generator.acting": interval(1, 4, whole=True)},
    ),
}


@pytest.mark.parametrize(("fixed", "sampled"), REGIONS.values(), ids=REGIONS)
def test_a_point_has_the_fits_and_measures_of_a_direct_run(fixed, sampled):
    simstudy.run(settings=fixed | sampled, points=4, output="region")
    study = simstudy.load("region")
    fits = study.tables["replicates"]
    for point in range(1, 5):
        rows = fits[fits["point"] == point].reset_index(drop=True)
        values = {name: rows[name].dropna().iloc[0].item() for name in sampled}
        values |= {k: int(v) for k, v in values.items() if sampled[k].whole}
        direct = simstudy.run(settings=fixed | values, replicates=point, output=f"at{point}")
        expected = direct.tables["replicates"].query("replicate == @point").reset_index(drop=True)
        numbers = expected.select_dtypes("number").columns
        pd.testing.assert_frame_equal(
            rows[numbers], expected[numbers], check_dtype=False, rtol=1e-6
        )
        ours, theirs = (s._summary.records.selected for s in (study, direct))
        true = [each.loc[each["replicate"] == point, "true"] for each in (ours, theirs)]
        np.testing.assert_allclose(np.sort(true[0]), np.sort(true[1]), rtol=1e-6)


def test_each_point_has_its_own_sampled_truth():
    settings = SMALL | {"methods": ["phm"], "estimands": ["risk_difference"]}
    study = simstudy.run(settings=settings | {"target.ratio": interval(0.3, 3)}, points=3)
    for row in study.tables["replicates"].to_dict("records"):
        at = {"target.ratio": row["target.ratio"], "output": "direct", "replicates": 1}
        direct = simstudy.run(settings=settings | at).tables["target"]["true"].iloc[0]
        assert row["target_true"] == pytest.approx(direct, rel=0.05)
    assert study.tables["target"][["true", "empirical_se"]].isna().all(axis=None)


def test_settings_and_a_given_truth_follow_a_sampled_one():
    Path("follow.yaml").write_text(
        "defaults: [exposure]\nscenario.dropout: interval(0,0.5)\npoints: 5\n"
        "method.echo.shift: ${scenario.dropout}\nestimand.mine.truth: ${scenario.dropout}\n"
    )
    asked = {"experiment": "follow.yaml", "methods": [echo], "estimands": ["mine"]}
    fits = simstudy.run(**SMALL | asked).tables["replicates"]
    unshifted = simstudy.run(
        **SMALL | asked | {"experiment": "exposure"},
        settings={"estimand.mine.truth": 0},
        replicates=5,
        output="plain",
    ).tables["replicates"]
    assert fits["target_true"].tolist() == fits["scenario.dropout"].tolist()
    shifts = fits["target_estimate"] - unshifted["target_estimate"]
    np.testing.assert_allclose(shifts, fits["scenario.dropout"])


def test_points_replicates_and_methods_add_to_a_stored_region():
    asked = SMALL | {"scenario.dropout": interval(0, 0.2)}
    first = simstudy.run(settings=asked, points=4).results
    size = (Path("out/exposure/store/manifest.json")).stat().st_size

    def to_do(**more):
        return simstudy.run(settings=asked | more, dry_run=True).preview.to_do

    assert len(first.fits) == 4  # and not the experiment's 200 replicates of each
    assert (to_do(points=4), to_do(points=10), to_do(points=4, replicates=3)) == (0, 6, 8)
    assert to_do(points=4, methods=["cox", "phm"], **{"method.phm.window": interval(1, 5)}) == 4
    assert to_do() == 1020
    fits = simstudy.run(settings=asked, points=20, replicates=2).tables["replicates"]
    assert (fits.groupby("point")["scenario.dropout"].agg(["size", "nunique"]) == [2, 1]).all(
        axis=None
    )
    assert fits["target_estimate"].nunique() == 40
    assert Path("out/exposure/store/manifest.json").stat().st_size < size + 400


def test_the_page_states_the_region_and_none_of_its_typical_values():
    fixed, sampled = REGIONS["visits and sizes"]
    more = {"target.ratio": interval(1, 2), "scenario.dropout": [0, 0.1]}
    study = simstudy.run(settings=fixed | sampled | more, points=2)
    text = design_markdown(study._summary).partition("## Software")[0]
    assert "2 points" in text and "years between visits (1 to 5)" in text and "100 to 300" in text
    for typical in ("3.47", "4.09", "1.618", "0.481", "197"):
        assert typical not in text
    command = recipe_of(study.results, study.options).code.replace("\\\n", "")
    again = read_study(shlex.split(command)[2:])
    assert {cell.id for cell in again.cells} == set(study.results.cells["cell"])
    assert (again.settings.points, again.settings.replicates) == (2, 1)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("n_train=interval(500,100)", "clearly larger"),
        ("n_train=interval(10.5,100)", "n_train: an interval of whole numbers"),
        ("scenario.dropout=tag(log,interval(0,0.2))", "must start above 0"),
        ("scenario.dropout=tag(ln,interval(0.1,0.2))", "only tag"),
        ("scenario.dropout=interval(0,1)", "reach scenario.dropout=1, and there"),
        ("scenario.visit_interval=interval(1,25)", "visit_interval=25 must leave"),
        ("method.cox.window=interval(-1,2)", "reach method.cox.window=-1"),
        ("scenario.droput=interval(0,0.2)", "did you mean scenario.dropout"),
        ("seed=interval(1,9)", "only a numeric setting of the data or of a method"),
        ("replicates=interval(1,9)", "only a numeric setting"),
        ("target.covariate=interval(1,3)", "only a numeric setting"),
        ("scenario.illness.rate=interval(0.1,0.2) scenario.illness.incidence=0.2", "no effect"),
        ("scenario.end=interval(10,20) estimands=[risk_difference]", "risk_difference.horizon"),
        ("scenario.end=interval(5,20) measures=[auc] measure.auc.horizon=9", "auc.horizon"),
        ("n_train=interval(100,200) seed=${n_train}", "seed cannot follow n_train"),
        ("n_train=interval(100,200) precision.measure=fdr precision.mcse=1", "precision does not"),
        ("n_train=interval(100,200) points=0", "points must be"),
        ("points=64", "points has no effect"),
    ],
)
def test_a_wrong_region_is_refused_before_any_fit(line, message):
    with pytest.raises(InputError, match=message):
        carry_out(read_study(["experiment=exposure", *line.split()]))
    assert not Path("out").exists()


@pytest.mark.parametrize("command", [simstudy.draw, simstudy.plan])
def test_only_a_run_samples(command):
    with pytest.raises(InputError, match="only a run samples an interval"):
        command(n_train=interval(100, 200))


def test_replay_shows_a_points_estimates_and_writes_its_sample(capsys):
    study = simstudy.run(**SMALL | {"n_train": interval(100, 300)}, points=3)
    (stored,) = study.tables["replicates"].query("point == 2").to_dict("records")
    simstudy.replay(study.output, replicate=2, sample="sample.csv")
    shown = capsys.readouterr().out
    assert f"At n_train={stored['n_train']}" in shown
    assert f"{stored['target_estimate']:.4g}" in shown and f"{stored['target_upper']:.4g}" in shown
    sample = pd.read_csv("sample.csv")
    assert (len(sample), sample["ill"].sum()) == (stored["n_train"], stored["observed_01"])
    with pytest.raises(InputError, match=r"sample=sample\.csv exists with other content"):
        simstudy.replay(study.output, replicate=1, sample="sample.csv")


def test_a_store_of_format_6_keeps_its_points_and_resumes_without_a_fit():
    folder = shutil.copytree(Path(__file__).parents[1] / "data" / "store_format_6", "old")
    stored = (
        pd.read_csv(Path(folder, "replicates.csv"))
        .dropna(axis=1, how="all")
        .select_dtypes("number")
    )
    now = simstudy.load(folder).tables["replicates"][stored.columns]
    pd.testing.assert_frame_equal(now, stored, check_dtype=False, rtol=1e-5)
    again = simstudy.run(experiment=f"{folder}/experiment.yaml", output=folder, dry_run=True)
    assert again.preview.to_do == 0
