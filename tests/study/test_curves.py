"""Curved effects and interactions: in the data, in the oracle, and in a method's formula."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import simstudy
from simstudy import InputError, MethodResult
from simstudy.config.study import read_study
from simstudy.simulate.design import draw_cohort
from simstudy.study.replicate import Replicate, prepared

PLAIN = {"experiment": "exposure", "target.covariate": None, "methods": ["idm_ict"]}
CURVED = PLAIN | {
    "covariates.count": 5,
    "scenario.illness.covariates": ("x1", "I(x2^2)", "x3:x4"),
    "scenario.illness.effects": (0.5, 0.4, 0.6),
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def cell_of(settings):
    (cell,) = read_study(settings).cells
    return cell


def fitted(settings):
    cell = cell_of(settings)
    replicate = Replicate(cell.design, 1)
    return replicate, *replicate.attempt(cell, prepared(cell))


def test_the_true_risk_is_exact_and_the_onsets_follow_it():
    design = cell_of(CURVED | {"n_test": 100_000}).design
    test = draw_cohort(design, test=True)
    x1, x2, x3, x4, _ = test.covariates.T
    ill = 0.035**2 * np.exp(0.5 * x1 + 0.4 * x2**2 + 0.6 * x3 * x4)
    total = ill + 0.04**2 * np.exp(0.4 * x1 + 0.5 * x2 + 0.3 * x3)
    expected = ill / total * -np.expm1(-total * 12**2)
    assert design.true_probability(test, np.full(len(x1), 12)) == pytest.approx(expected, abs=1e-6)
    onset, tail = test.true.ill & (test.true.left <= 12), np.abs(x2) > 1.5
    assert onset[tail].mean() == pytest.approx(expected[tail].mean(), abs=0.015)
    np.testing.assert_equal(design.effects["0->1"], [0.5, np.nan, np.nan, np.nan, 0])


def test_an_incidence_allows_for_the_terms():
    design = cell_of(CURVED | {"scenario.illness.incidence": 0.3, "n_train": 100_000}).design
    assert draw_cohort(design).true.ill.mean() == pytest.approx(0.3, abs=0.006)


def test_a_term_of_a_table_counts_as_one_of_its_columns():
    table = pd.DataFrame({"age": np.linspace(60, 90, 30), "x": np.arange(30) % 7})
    table.assign(square=table["age"] ** 2).to_csv("rows.csv", index=False)
    lists = {"covariates": (), "effects": ()}
    settings = {"covariates": "resample", "covariates.data": "rows.csv", "scenario": "B"}
    settings |= {f"scenario.{k}": lists for k in ("illness", "death", "death_after_illness")}
    first, second = (
        simstudy.draw(settings=settings | {f"scenario.illness.effects.{name}": 1})
        for name in ("square", "I(age^2)")
    )
    pd.testing.assert_frame_equal(first, second)


def test_an_effect_by_name_is_the_same_cell_as_its_list_in_any_order_of_settings():
    words = ["experiment=exposure", "methods=[cox]"]
    listed = cell_of([*words, "scenario.illness.effects=[0.1,0.9,0.3]"]).id
    both = ["scenario.illness.effects.x2=0.9", "scenario.illness.effects=[0.1,0,0.3]"]
    assert cell_of([*words, *both]).id == cell_of([*words, *both[::-1]]).id == listed
    design = cell_of([*words, "scenario.death.effects.I(x2>0.5)=2"]).design
    assert design.terms["0->2"] == {"x1": 0.4, "x2": 0.5, "x3": 0.3, "I(x2>0.5)": 2}


def test_an_effect_by_name_is_a_number_that_is_swept():
    settings = {"experiment": "exposure", "scenario.death.effects.x1": [0, 0.5], "n_train": 200}
    study = simstudy.run(settings=settings, methods=["cox"], replicates=2, n_jobs=1)
    assert study.tables["target"]["scenario.death.effects.x1"].tolist() == [0, 0.5]
    figure = study.plot("bias", against="scenario.death.effects.x1")
    assert "Effect of x1 on death" in figure.get_supxlabel()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"scenario.illness.effects.x1*x2": 1}, "is not one term"),
        ({"scenario.illness.effects.x5^2": 1}, r"Write a power as I\(x\^2\)"),
        ({"scenario.illness.effects.x1:x5:x5": 1}, "is not one term"),
        ({"scenario.illness.effects.bs(x2, df=4)": 1}, "depends on the sample"),
        ({"scenario.illness.effects.scale(x2)": 1}, "depends on the sample"),
        ({"scenario.illness.effects.I(x9^2)": 1}, "scenario.illness.covariates: .*x9"),
        ({"scenario.illness.effects.x9": 1}, "effect on covariate 'x9'"),
        ({"scenario.illness.effects.x4:x3": 1}, "twice"),
        ({"scenario.illness.effects.x2": "much"}, "effects.x2 should be a number"),
        ({"scenario.illness.effects.7": 1}, "effects.7 is no place"),
        ({"scenario.illness.effects.log(x2)": 1}, r"log\(x2\)' is undefined"),
        ({"target.covariate": "x3", "target.ratio": 2}, "has no one ratio"),
        ({"method.idm_ict.formula": "x1 + x9"}, "method.idm_ict: formula: .*x9"),
        ({"method.idm_ict.formula.on02": "log(x2)"}, "undefined"),
        ({"method.idm_ict.formula": "x1", "method.idm_ict.covariates": ("x1",)}, "not both"),
        ({"baseline.knots": "auto"}, "baseline.knots"),
    ],
)
def test_a_wrong_term_is_refused_before_any_fit(settings, message):
    with pytest.raises(InputError, match=message):
        simstudy.run(settings=CURVED | settings, n_jobs=1)


def test_the_oracle_fits_the_true_terms_and_is_judged_by_covariate():
    settings = CURVED | {"n_train": 8000}
    _, row, oracle = fitted(settings | {"methods": ["oracle_idm_ict"]})
    assert row["msep"] < 3e-4 < 0.01 < fitted(settings)[1]["msep"]
    assert oracle.selected["0->1"].tolist() == [True] * 4 + [False]
    assert np.isfinite(oracle.estimates["0->1"]).tolist() == [True] + [False] * 4
    assert oracle.estimates["0->2"][:3] == pytest.approx([0.4, 0.5, 0.3], abs=0.15)


@pytest.mark.parametrize("method", ["idm_ict", "reg_idm_ict"])
def test_a_formula_gives_what_fit_gives(method):
    formula = {"0->1": "x1 + ns(x2, df=3) + x3:x4 + ns(x5, df=3)", "all": "x1 + x2 + x3"}
    settings = CURVED | {"methods": [method], f"method.{method}.formula": formula}
    replicate, _, result = fitted(settings | {"n_train": 2000})
    usual = {"baseline": "weibull", "intervals": "refit", "variance": "model"}
    fit = simstudy.fit(replicate.train.to_frame(), formula=formula, method=method, **usual)
    table = fit.coefficients.set_index(["transition", "covariate"])
    assert result.estimates["0->1"][0] == pytest.approx(table.at[("0->1", "x1"), "estimate"], 1e-4)
    assert result.selected["0->1"].tolist() == [True] * 4 + [method == "idm_ict"]
    assert np.isnan(result.estimates["0->1"][1:]).all()
    people = replicate.test.to_frame().iloc[:20]
    expected = fit.model.predict(people, horizon=12)["f01"].to_numpy()
    assert result.predict(replicate.test.covariates[:20], 12) == pytest.approx(expected, abs=1e-4)


def test_a_formula_keeps_the_target_and_takes_the_settings_that_name_covariates():
    settings = CURVED | {"target.covariate": "x5", "methods": ["reg_cox"]}
    of_method = {"formula": "x1 + ns(x4, df=2)", "unpenalized": ("x4",), "lambdas": 1e6}
    result = fitted(settings | {f"method.reg_cox.{k}": v for k, v in of_method.items()})[2]
    assert result.selected["0->1"].tolist() == [False, False, False, True, True]
    assert np.isfinite(result.standard_errors["0->1"][4])


def test_a_formula_is_typed_as_it_is_and_commas_between_formulas_sweep():
    words = ["experiment=exposure", "methods=[cox]", "method.cox.formula=x2 + ns(x3, df=3),x2"]
    formulas = [cell.method.settings["formula"] for cell in read_study(words).cells]
    assert formulas == ["x2 + ns(x3, df=3)", "x2"]


@pytest.mark.parametrize("curvature", [0, 0.3])
def test_the_oracle_adds_an_idle_target_on_its_own_transition_alone(curvature):
    settings = {"experiment": "exposure", "methods": ["oracle_idm_ict"], "target.ratio": 1}
    settings |= {"scenario.death.effects.x1": 0, "scenario.illness.effects.I(x2^2)": curvature}
    assert [mask[0] for mask in fitted(settings)[2].selected.values()] == [True, False, True]


def bowl(n, rng, known=False):
    def events(z, rng):
        return rng.exponential(10 * np.exp(-0.5 * z[:, 0] ** 2)), np.full(len(z), np.inf)

    effects = {"I(x1^2)": 0.5} if known else {"x1": np.nan}
    return simstudy.Population(rng.normal(size=(n, 2)), events, {"0->1": effects}, 10, [5, 10])


def test_there_is_no_oracle_where_the_true_terms_are_unknown():
    settings = {"generator": bowl, "generator.known": [False, True]}
    cells = read_study(settings | {"methods": ["oracle_idm_ict", "cox"]}).cells
    assert [(bool(c.design.terms), c.method.name) for c in cells] == [
        *((False, "cox"), (True, "oracle_idm_ict"), (True, "cox"))
    ]
    assert "no oracle" in cells[0].design.no_estimand
    with pytest.raises(InputError, match="has no oracle"):
        read_study(settings | {"methods": ["oracle_idm_ict"]})


@pytest.mark.parametrize("method", ["idm_ict", "oracle_idm_ict", "phm"])
def test_automatic_knots_are_those_of_fit(method):
    wave = {"family": "piecewise", "cuts": (4, 8), "rates": (0.002, 0.2, 0.002)}
    settings = PLAIN | {"scenario.illness": wave, "baseline": "mspline", "methods": [method]}
    settings |= {"n_train": 2000, "scenario.visit_interval": 1}
    replicate, row, result = fitted(settings | {"baseline.knots": "auto"})
    assert row["msep"] < fitted(settings)[1]["msep"] / 2
    phm = {"phm": True, "window": 3} if method == "phm" else {}
    fit = simstudy.fit(replicate.train.to_frame(), penalty="none", **phm)
    table = fit.analyses[-1].coefficients.query("transition == '0->1'")
    assert result.estimates["0->1"] == pytest.approx(table["estimate"].to_numpy(), abs=1e-3)


def flat(sample):
    return MethodResult(predict=lambda covariates, times: times / 100)


@pytest.mark.parametrize("others", [[], ["reg_cox"]])
def test_a_method_may_only_predict(others):
    settings = PLAIN | {"methods": [flat, *others], "measures": ["msep", "brier"], "n_train": 200}
    study = simstudy.run(settings=settings, replicates=2, n_jobs=1)
    row = study.tables["summary"].set_index("method").loc["flat"]
    assert row["msep"] > 0 and row["brier"] > 0 and np.isnan(row["tpr_01"])
    assert "flat" not in {*study.tables.get("selection_rates", {"method": []})["method"]}
    assert ("TPR" in study.report().read_text("utf-8")) == bool(others)
    assert simstudy.check(methods=[flat])


def test_a_package_that_pip_put_in_a_folder_is_not_the_user_s_code(monkeypatch):
    """It reads a file of its own, and the folder holds the user's module too."""
    package, record = Path("libs/learner"), Path("libs/learner-1.0.dist-info/RECORD")
    for path in (package, record.parent):
        path.mkdir(parents=True)
    record.write_text("learner/__init__.py,sha256=x,1\nlearner/style.css,,\n")
    (package / "style.css").write_text("0.25")
    (package / "__init__.py").write_text(
        "from pathlib import Path\nRISK = float(Path(__file__).with_name('style.css').read_text())"
    )
    Path("libs/mine.py").write_text(
        "import learner, simstudy\ndef mine(sample):\n"
        "    return simstudy.MethodResult(predict=lambda z, times: 0 * times + learner.RISK)"
    )
    Path("mine.yaml").write_text("_target_: mine.mine")
    monkeypatch.syspath_prepend("libs")
    settings = PLAIN | {"methods": ["mine.yaml"], "n_train": 100}
    assert list(cell_of(settings).method.plugin.modules) == ["mine"]
    study = simstudy.run(settings=settings, replicates=1, n_jobs=1)
    (record,) = study.results.settings.values()
    assert study.results.fits["status"].tolist() == ["ok"] and "data_files" not in record["method"]
