"""Estimands in a study: asking for them, storing them, and what the report says."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import simstudy
from simstudy import InputError, MethodResult
from simstudy.cli.main import main
from tests.study.support import HERE, computed, stored_cell

SMALL = {"experiment": "exposure", "n_train": 300, "replicates": 3, "n_jobs": 1}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(methods=("idm_ict",), **settings):
    dotted = {key.replace("__", "."): value for key, value in settings.items()}
    return simstudy.run(settings=SMALL | {"methods": list(methods)} | dotted)


def to_do(*arguments, **settings):
    return run(*arguments, dry_run=True, **settings).preview.to_do


def crude(sample):
    """The difference in the shares who are diagnosed, for every estimand with a horizon."""
    exposed, answers = sample.covariates[:, 0] == 1, {}
    for name, asked in sample.estimands.items():
        ill = sample.outcome.ill & (sample.outcome.right <= asked.get("horizon", np.inf))
        answers[name] = ill[exposed].mean() - ill[~exposed].mean(), 0.03
    return MethodResult(estimands=answers)


def fixed(sample):
    return MethodResult(
        estimands={"log_ratio": (0.1, 0.2), "risk_ratio": (1.5, 0.1, 1.2, 2), "mine": 7, "x": 1}
    )


def exposed_share(sample, column=0):
    return sample.covariates[:, column].mean()


exposed_share.null_value = 0.5


def test_each_estimand_has_a_row_its_own_null_and_a_reason_where_it_is_empty():
    study = run(["idm_ict", "cox"], estimands=["log_ratio", "risk_ratio"], target__ratio=1)
    table = study.tables["target"].set_index(["method", "estimand"])
    assert table["n"].tolist() == [3, 3, 3, 0]
    # The exposure does not act on illness, but those whom it kills cannot fall ill.
    assert table.loc["idm_ict", "is_null"].tolist() == [True, False]
    assert table.loc["idm_ict", "null_value"].tolist() == [0, 1]
    assert 0.9 < table.at[("idm_ict", "risk_ratio"), "true"] < 1
    page = study.report().read_text("utf-8")
    assert "Cox has no estimate: it has no standard errors for its baselines." in page
    assert "exclude 1 is the power" in page and "exclude 0 is the type I error" in page
    assert {"summary", "summary_risk_ratio", "zip_risk_ratio"} <= set(study.figures)
    assert (study.output / "tables" / "target_risk_ratio.tex").is_file()
    assert study.tables["replicates"]["risk_ratio_estimate"].count() == 3
    assert study.plot("bias", estimand="risk_ratio").axes
    with pytest.raises(InputError, match="choose from log_ratio, risk_ratio"):
        study.plot("bias", estimand="other")


def test_a_small_effect_is_not_called_the_null():
    def faint(n, rng):
        def events(z, rng):
            return rng.exponential(5 * np.exp(-0.001 * z[:, 0])), np.full(n, np.inf)

        treated = rng.integers(2, size=(n, 2))
        return simstudy.Population(treated, events, {"0->1": [0.001, 0]}, 10, [5, 10])

    study = run(["cox"], generator=faint, estimands="composite_ratio", target__covariate=[1, 2])
    assert study.tables["target"]["is_null"].tolist() == [False, True]


def test_the_report_says_why_a_method_has_no_estimate():
    run(["phm"])
    formula = {"method__idm_ict__formula": "x1 * x2"}
    study = run(["idm_ict", fixed], estimands=["log_ratio", "healthy_time"], **formula)
    text = " ".join(str(study).split())
    assert "IDM-ICT has no estimate: its model has no one coefficient for x1" in text
    assert "PHM has no estimate: it was not in the last run" in text
    assert "fixed has no estimate: it does not return the estimand healthy_time" in text


def test_a_split_answers_on_splines_and_its_report_needs_no_noise_covariate():
    study = run(["split_idm_ict"], estimands="risk_difference", baseline="mspline")
    assert study.tables["target"]["n"].tolist() == [3] and study.report().is_file()


def test_a_method_may_answer_estimands_alone_and_a_truth_may_be_given():
    study = run([fixed], estimands=["log_ratio", "risk_ratio", "mine"], estimand__mine__truth=5)
    table = study.tables["target"].set_index("estimand")
    assert table["bias"].tolist() == pytest.approx([-0.3, 1.5 - table["true"].iloc[1], 2])
    assert table["coverage"].tolist() == pytest.approx([1, 1, np.nan], nan_ok=True)
    assert table["rejection"].tolist()[:2] == [0, 1]
    assert "selection_rates" not in study.tables
    assert "was given, and not computed" in study.report().read_text("utf-8")
    assert simstudy.check(settings={"experiment": "exposure"}, methods=[fixed])


def test_a_given_truth_follows_a_sweep_and_changes_without_a_fit():
    Path("mine.yaml").write_text("estimand: {mine: {truth: '${target.ratio}'}}\nestimands: [mine]")
    settings = {"experiment": "mine.yaml", "scenario": "B", "covariates": "independent"}
    settings |= {"target__covariate": 1, "target__ratio": [1, 2]}
    assert run([fixed], **settings).tables["target"]["bias"].tolist() == [6, 5]
    assert to_do([fixed], **settings, estimand__mine__truth=4) == 0
    assert run([fixed], **settings, estimand__mine__truth=4).tables["target"]["bias"].eq(3).all()


def test_a_user_s_estimand_has_a_small_stated_error_that_enters_the_bias():
    def share(sample):
        return MethodResult(estimands={"exposed_share": (sample.covariates[:, 0].mean(), 0.01)})

    study = run([share, "idm_ict"], estimands=[exposed_share], n_train=5000, replicates=20)
    row = study.tables["target"].set_index("method").loc["share"]
    assert row["is_null"] and abs(row["true"] - 0.5) < 4 * row["true_mcse"]
    of_the_fits = row["empirical_se"] / np.sqrt(20)
    assert 0 < row["true_mcse"] <= of_the_fits / 4
    assert row["bias_mcse"] == pytest.approx(np.hypot(of_the_fits, row["true_mcse"]))
    assert "it knows only the built-in estimands" in " ".join(str(study).split())


def test_an_estimand_in_a_file_is_sampled_again_after_an_edit_and_nothing_is_fitted(capsys):
    Path("mine.yaml").write_text("_target_: parts.mine\nlabel: of mine\nscale: 2\n")
    for factor in (1, 3):
        Path("parts.py").write_text(f"def mine(sample, scale):\n    return {factor} * scale\n")
        study = run([fixed], estimands=["mine.yaml"])
        assert study.tables["target"]["true"].tolist() == [2 * factor]
    assert capsys.readouterr().err.endswith("Every fit is already stored.\n")
    Path("parts.py").unlink()
    assert simstudy.load(study.output).tables["target"]["bias"].tolist() == [1]
    assert main(["report", f"output={study.output}"]) == 0


def test_adding_an_estimand_computes_only_what_is_missing():
    methods = ["idm_ict", "cox"]
    before = run(methods).tables["target"]
    on_death = {"estimands": ["log_ratio", {"death": "log_ratio"}]}
    assert to_do(methods, **on_death, estimand__death__transition="death") == 0
    both = {"estimands": ["log_ratio", "risk_difference"]}
    assert to_do(methods, **both) == 3  # Cox cannot answer
    after = run(methods, **both)
    assert (
        after.tables["target"].query("estimand == 'log_ratio'")["bias"].tolist()
        == before["bias"].tolist()
    )
    assert after.results.fits["warnings"].eq("").all()
    assert (
        to_do(methods, **both) == to_do(methods, **both, estimand__risk_difference__horizon=10) == 0
    )
    assert to_do(methods, **both, estimand__risk_difference__horizon=5) == 3
    assert run(methods).tables["target"].equals(before)
    fresh = run(methods, **both, output="fresh", n_jobs=2).tables["target"]
    assert fresh.equals(after.tables["target"])


def test_the_test_sample_s_size_matters_only_if_there_is_one():
    first = run(["cox"]).results.cells["cell"].tolist()
    assert to_do(["cox"], n_test=77) == 0
    assert run(["cox"], n_test=77).results.cells["cell"].tolist() == first
    assert run(["cox"], n_test=77, measures=["msep"]).results.cells["cell"].tolist() != first


def test_a_swept_setting_gives_an_estimand_for_each_value_from_the_same_fits():
    study = run([crude], estimands=["risk_difference"], estimand__risk_difference__horizon=[5, 15])
    table = study.tables["target"]
    assert table["estimand"].tolist() == [f"risk_difference (horizon={t})" for t in (5, 15)]
    assert len(study.results.fits) == 3 and table["true"].is_monotonic_increasing
    assert simstudy.replay(study.output, method=crude).estimands.keys() == {*table["estimand"]}
    study = run(
        [fixed], estimands=["risk_ratio"], estimand__risk_ratio__horizon=[5, 15], output="b"
    )
    assert study.results.fits["message"].str.contains("has several of risk_ratio").all()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"estimands": ["risk_diference"]}, r"choose from .*estimand.risk_diference.truth="),
        ({"estimand.risk_ratio.horizon": 5}, "risk_ratio is not among the estimands"),
        ({"estimand.log_ratio.horizon": 5}, "estimand.log_ratio: .*horizon"),
        ({"estimand.log_ratio.truth": "big"}, "estimand.log_ratio.truth"),
        ({"estimand.log_ratio.truth": [1, 2]}, "two true or null values"),
        ({"estimand.log_ratio.transition": "dying"}, "transition must be one of illness"),
        ({"estimands": "risk_ratio", "estimand.risk_ratio.horizon": 21}, "no later than"),
        ({"estimands": "risk_ratio", "estimand.risk_ratio.levels": (1, 1)}, "two different"),
        ({"estimands": "risk_ratio", "estimand.risk_ratio.quantity": "x"}, "quantity must be"),
        ({"estimands": "composite_ratio", "estimand.composite_ratio.covariates": ("x9",)}, "x9"),
        ({"estimands": "risk_ratio", "target.covariate": None}, "add target.covariate"),
        ({"estimands": [lambda sample: 1 / 0]}, "estimand.lambda: ZeroDivisionError"),
        ({"estimands": [lambda sample: [1, 2]]}, "not one finite number"),
    ],
)
def test_a_wrong_estimand_is_refused_before_any_fit(settings, message):
    with pytest.raises(InputError, match=message):
        simstudy.run(settings=SMALL | settings)
    assert not list(Path().rglob("*.parquet"))


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_a_method_in_r_answers_estimands_alone():
    Path("mine.R").write_text(
        "mine <- function(data, estimands) list(estimands = list(\n"
        "  risk_difference = c(x1 = estimands$risk_difference$horizon, x1 = 2),\n"
        "  log_ratio = c(se = 0.5, estimate = 1), healthy_time = list(estimate = 3, se = NA)))"
    )
    Path("mine.yaml").write_text("_target_: mine.R:mine")
    study = run(["mine.yaml"], estimands=["risk_difference", "log_ratio", "healthy_time"])
    first = study.results.estimates.query("replicate == 1")[["estimate", "se"]]
    assert first.fillna(-1).to_numpy().tolist() == [[10, 2], [1, 0.5], [3, -1]]


def test_a_store_of_format_5_is_read_and_resumes(tmp_path):
    """It has a sampled truth, a given one, an effect that is set by its name, and a term."""
    output = shutil.copytree(HERE.parent / "data" / "store_format_5", tmp_path / "old")
    study = simstudy.load(output)
    table = study.tables["target"]
    assert table["estimand"].tolist() == ["risk_ratio", "mine"] and table["n"].tolist() == [2, 0]
    assert table["true"].round(2).tolist() == [1.3, 5] and table["true_mcse"][0] > 0
    assert computed([stored_cell(output, table["cell"][0])], 2, output) == 0


@pytest.mark.slow
def test_a_plan_solves_for_an_estimand_under_its_own_null():
    """At 80% power, the effect is 2.8 of its standard errors."""
    aim = {"estimand": "healthy_time", "precision": 0.15}
    plan = simstudy.plan(experiment="exposure", methods=["idm_ict"], aim=aim, replicates=900)
    (row,) = plan.tables["plan"].to_dict("records")
    check = run(estimands=["healthy_time"], n_train=int(row["value"]), replicates=20)
    (fits,) = check.tables["target"].to_dict("records")
    assert abs(fits["true"]) / fits["model_se"] == pytest.approx(1.96 + 0.84, rel=0.15)
    assert row["type_1_error"] < 0.13
    assert "the time spent healthy until 10, at a mean difference of -0.4" in plan.protocol[0]


def test_a_plan_refuses_a_method_that_cannot_answer():
    with pytest.raises(InputError, match="cox cannot estimate risk_ratio"):
        simstudy.plan(experiment="exposure", methods=["cox"], estimands=["risk_ratio"])
