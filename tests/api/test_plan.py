"""`simstudy plan`, from its settings to its page."""

import numpy as np
import pandas as pd
import pytest

from experiments.plan_check import Z, schoenfeld, settings, variance
from simstudy import MethodResult, plan
from simstudy.api.planning import read_plan
from simstudy.cli.main import main
from simstudy.errors import InputError

EXPOSURE = ["experiment=exposure", "methods=[phm]"]


def careless(sample):
    """A Wald test that is off by 0.3, and fails in one cohort of ten."""
    if sample.rng.random() < 0.1:
        raise ValueError("no luck")
    error = 4 / np.sqrt(len(sample.covariates))
    estimate = sample.true_effects["0->1"][0] + 0.3 + error * sample.rng.normal()
    return MethodResult(estimates={"0->1": [estimate]}, standard_errors={"0->1": [error]})


careless.needs_true_effects = True


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lines", "axis"),
    [
        ([], (10, 100_000, "log", True)),
        (["solve=target.ratio", "target.ratio=0.5"], (0.5**10, 0.5**0.1, "ratio", False)),
        (["solve=scenario.visit_interval", "scenario.end=10"], (0.2, 10, "log", False)),
        (["solve=scenario.dropout", "aim.range=[0,0.5]"], (0, 0.5, "linear", False)),
    ],
)
def test_the_range_is_what_the_other_settings_allow(lines, axis):
    (question,) = read_plan([*EXPOSURE, *lines])[1]
    found = question.axis
    assert (found.low, found.high) == pytest.approx(axis[:2], rel=0.01)
    assert (found.scale, found.whole) == axis[2:]


def test_a_setting_that_refers_to_the_solved_one_follows_it():
    (question,) = read_plan([*EXPOSURE, "n_test='${n_train}'"])[1]
    assert [question.cell_with({"n_train": n}).design.n_test for n in (70, 90)] == [70, 90]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve=n_trian", "did you mean n_train"),
        ("solve=baseline.name", "no numeric setting"),
        ("solve=scenario.dropout", "needs bounds"),
        ("n_train=100,200", "is solved for"),
        ("aim.value=80", "between 0 and 1"),
        ("aim.measure=pwer aim.value=1", "must be one of power"),
        ("aim.measure=width", "needs an aim.value"),
        ("target.covariate=null", "needs a target"),
        ("replicates=10", "replicates must be a whole number from 200"),
    ],
)
def test_a_wrong_setting_is_named(line, message):
    with pytest.raises(InputError, match=message):
        read_plan([*EXPOSURE, *line.split()])


@pytest.mark.slow
def test_the_width_agrees_with_the_expected_information(tmp_path):
    aim = {"measure": "width", "value": 0.7}
    found = plan(
        **settings(1.5), methods=["idm_ict"], aim=aim, replicates=200, n_jobs=1, output=tmp_path
    )
    (row,) = found.tables["plan"].itertuples()
    assert row.value == pytest.approx(variance(1.5) * (2 * Z / 0.7) ** 2, rel=0.05)
    assert row.onsets == pytest.approx(row.value * 0.4415, rel=0.05)
    assert variance(1.05, 0.01) * (2.8016 / np.log(1.05)) ** 2 == pytest.approx(
        schoenfeld(1.05), 0.01
    )


@pytest.mark.slow
def test_a_plan_is_honest_resumes_and_does_not_depend_on_its_workers(tmp_path, capsys):
    asked = settings(2) | {"methods": [careless], "n_train": 100, "replicates": 400}
    asked["aim"] = {"value": 0.6, "precision": 0.3}
    first = plan(**asked, n_jobs=1, output=tmp_path)
    (row,) = first.tables["plan"].itertuples()
    # Failures do not reject, so the other fits need a power of 0.6 / 0.9.
    assert row.lower <= (4 * (Z + 0.4307) / (np.log(2) + 0.3)) ** 2 <= row.upper
    assert row.fits <= 400 and row.failed > 0
    assert "biased with no effect: by +0." in row.warning and "no luck" in row.warning
    assert "biased" in capsys.readouterr().err

    again = plan(**asked, n_jobs=2, output=tmp_path)
    assert "Every fit is already stored" in capsys.readouterr().err
    pd.testing.assert_frame_equal(again.tables["plan"], first.tables["plan"])
    page = again.report().read_text("utf-8")
    assert f"reached with {row.value} subjects" in page and "data:image/png" in page


@pytest.mark.slow
def test_the_command_says_when_a_measure_does_not_move(tmp_path, capsys):
    lines = ["solve=n_test", "n_train=100", "replicates=200", "n_jobs=1", f"output={tmp_path}"]
    assert main(["plan", *EXPOSURE, *lines]) == 0
    assert "does not move measurably with n_test" in capsys.readouterr().out
    assert pd.read_csv(tmp_path / "tables" / "plan.csv")["value"].isna().all()


@pytest.mark.slow
def test_a_stored_plan_with_an_idle_setting_resumes(tmp_path, monkeypatch, capsys):
    def answer(**of_method):
        return plan(
            experiment="exposure",
            methods="reg_cox",
            method={"reg_cox": {"penalty": "none", **of_method}},
            target={"ratio": 3},
            replicates=200,
            n_jobs=1,
            output=tmp_path,
        ).tables["plan"]["value"]

    with monkeypatch.context() as as_released:  # every setting passes for the method file's
        as_released.setattr("simstudy.config.points._is_same", lambda *_: True)
        stored = answer(keep=2)
    capsys.readouterr()
    assert answer(keep=2).equals(stored) and answer().equals(stored)
    assert capsys.readouterr().err.count("Every fit is already stored") == 2
