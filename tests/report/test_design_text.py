"""The text for a manuscript says what ran. Nothing is fitted."""

from pathlib import Path

import pytest

from simstudy.config.study import read_study
from simstudy.report.sections.design import design_markdown
from simstudy.report.summary import summarize
from simstudy.study.manifest import record_run
from simstudy.study.results import load_results

ONE = {"scenario": "B", "covariates": "independent"}


def design_text(settings):
    """Without the command that ends it, which has every setting anyway."""
    plan = read_study(ONE | settings)
    Path("out/store").mkdir(parents=True)
    record_run(Path("out"), plan.cells, plan.settings.replicates)
    results = load_results("out")
    text = design_markdown(summarize(results))
    return text.partition("## Software")[0].replace("\\", "")


def of(method, **settings):
    return {"methods": [method]} | {f"method.{method}.{k}": v for k, v in settings.items()}


CASES = {
    "the paper's": (
        of("reg_phm"),
        ["elastic net", "tuned by BIC", "within 3 ", "M-splines with knots at 0, 9 and 18", "MSEP"],
        ["target is", "no penalty"],
    ),
    "no penalty": (
        of("reg_cox", penalty="none", window=[2, 4.5]),
        ["no penalty", "(window = 2): ", "within 2 ", "(window = 4.5): ", "within 4.5 "],
        ["BIC", "selecting", "selected", "false positive", "within 3", "baseline intensities"],
    ),
    "tuning": (
        of("reg_idm_ict", penalty="scad", criterion="cv", folds=7, unpenalized=(3, "x5"))
        | {"method.reg_idm_ict.factors": {"on01": {"x2": 0.5}}, "baseline": "gompertz"},
        ["SCAD", "7-fold", "Unpenalized: x3 and x5.", "x2 (0.5) on 0->1", "are Gompertz"],
        ["BIC", "elastic", "spline"],
    ),
    "given lambdas": (
        of("onset_idm_ict", penalty="lasso", lambdas=(1, 2, 3)),
        ["lasso", "Lambda is 1, 2 and 3", "time since onset"],
        ["BIC", "elastic"],
    ),
    "given lambdas, which leave the method's own search idle": (
        of("relaxed_idm_ict", penalty="lasso", lambdas=(1, 2, 3)),
        ["lasso", "Lambda is 1, 2 and 3"],
        ["Defined in"],
    ),
    "a target": (
        of("idm_ict", covariates=("x3", "x4"))
        | {"target.covariate": "x2", "target.transition": "death", "target.ratio": [1, 1.25]},
        [
            *("effect of x2 on death without illness", "hazard ratio is 1 or 1.25"),
            *("adjusts for x3 and x4.", "type I error where the true effect is 0"),
        ],
        ["BIC", "selecting", "selected", "MSEP", "test sample", "Test subjects", "predict"],
    ),
    "a target among selected": (
        of("reg_idm_ict") | {"target.covariate": "x1"},
        ["target is always kept", "(the power)", "false discovery rate"],
        ["type I", "MSEP"],
    ),
    "visits and an incidence": (
        {"methods": ["phm"], "target.covariate": "x1", "scenario.visits": (2, 5, 18)}
        | {"scenario.illness.incidence": 0.15},
        ["2, 5", "15%", "adjusts for x2, x3, x4", "and 37 more"],
        ["Years between visits"],
    ),
    "a user's criterion": (
        of("reg_cox", criterion={"_target_": "strict.Strict"}),
        ["tuned by Strict"],
        ["BIC"],
    ),
}


@pytest.mark.parametrize(("settings", "said", "unsaid"), CASES.values(), ids=CASES)
def test_the_text_follows_the_settings(settings, said, unsaid, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("strict.py").write_text("raise SystemExit('a report must not run this')\n")
    text = design_text(settings)
    assert [phrase for phrase in said if phrase not in text] == []
    assert [phrase for phrase in unsaid if phrase in text] == []
