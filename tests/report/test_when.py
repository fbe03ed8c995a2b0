"""Surfaces, findings and figures, from methods whose bias and coverage are known."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

import simstudy
from simstudy import InputError, interval
from simstudy.cli.main import main
from simstudy.report.findings import findings, what_matters

TINY = {"experiment": "exposure", "n_train": 20, "n_jobs": 2}


def skewed(sample, a=0.0, b=0.0, idle=0.0):
    """Its bias is 3 a + a b, in standard errors."""
    return simstudy.MethodResult(
        estimands={"log_ratio": (0.4 + 3 * a + a * b + sample.rng.normal(), 1)}
    )


def right(sample):
    return simstudy.MethodResult(estimands={"log_ratio": (0.4 + 2 * sample.rng.normal(), 2)})


def frail(sample, a=0.0):
    if a > 0.7:
        raise ValueError("too large")
    return right(sample)


@pytest.fixture(scope="module")
def region(tmp_path_factory):
    ranges = {"a": interval(0, 1), "b": interval(-2, 2), "idle": interval(1, 100, log=True)}
    settings = {f"method.skewed.{name}": each for name, each in ranges.items()}
    study = simstudy.run(
        **TINY,
        methods=[right, skewed],
        settings=settings,
        points=1024,
        output=tmp_path_factory.mktemp("region"),
    )
    study.report()
    return study


def test_a_surface_gives_the_known_bias_coverage_and_difference(region):
    a, b = np.random.default_rng(0).uniform([0, -2], [1, 2], (200, 2)).T
    table = pd.DataFrame({"method.skewed.a": a, "method.skewed.b": b, "method.skewed.idle": 5})
    bias = 3 * a + a * b
    for surface, true, most in [
        (region.surface("bias"), bias, 0.2),
        (region.surface("coverage"), ndtr(1.96 - bias) - ndtr(-1.96 - bias), 0.08),
        (region.surface("mse", minus="right"), bias**2 + 1 - 2**2, 1.2),
    ]:
        rows = surface.predict(table).query("method == 'skewed'")
        assert rows["method.skewed.a"].tolist() == a.tolist()
        assert np.sqrt(np.mean((rows["estimate"] - true) ** 2)) < most
        assert np.mean((rows["lower"] <= true) & (true <= rows["upper"])) > 0.85


def test_the_shares_are_the_known_sobol_indices(region):
    """Var(3a) = 3/4, Var(b/2) = 1/3, and Var((a - 1/2) b) = 1/9."""
    table = pd.read_csv(region.output / "tables" / "factors.csv").query("measure == 'bias'")
    rows = table[table["matters"]]
    assert set(rows["method"]) == {"skewed"}
    assert rows["setting"].str[-1].tolist() == ["a", "b", "a"] and rows["second"].iloc[2][-1] == "b"
    np.testing.assert_allclose(rows["share"], np.array([27, 12, 4]) / 43, atol=0.06)


def test_the_page_says_where_each_method_can_be_trusted(region):
    of_right, of_skewed, contest = findings(region._summary)
    assert of_right.startswith("right can be trusted") and "fails" not in of_right
    trusted, fails = of_skewed.split("It fails")
    assert "the a of skewed up to 0." in trusted and "the a of skewed above 0." in fails
    assert "idle" not in of_skewed and "skewed overtakes it" in contest
    matters = list(what_matters(region._summary))
    assert "Little or no effect shows for the idle of skewed." in matters[0]
    assert matters[1] == "No setting clearly changes the bias of right."
    assert of_skewed in (region.output / "report.html").read_text("utf-8")
    assert of_skewed in " ".join(str(region).split())
    assert list(region.figures) == ["map", "map_difference", "effects", "correlation"]


def test_the_maps_line_is_where_coverage_is_90_percent(region):
    """That is at a bias of 0.65. The axes run over a and b, as places from 0 to 1."""
    panel = next(axes for axes in region.figures["map"].axes if axes.get_title("left") == "skewed")
    x, y = panel.collections[1].get_paths()[0].vertices.T
    assert np.median(x * (3 + 4 * y - 2)) == pytest.approx(0.65, abs=0.25)


def test_a_method_is_not_trusted_where_its_fits_fail(tmp_path):
    asked = {"methods": [frail], "settings": {"method.frail.a": interval(0, 1)}, "points": 256}
    (sentence,) = findings(simstudy.run(**TINY, **asked, output=tmp_path)._summary)
    trusted, fails = (float(end) for end in re.findall(r"a of frail [a-z ]+ (0\.\d+)", sentence))
    assert 0.3 < trusted <= 0.7 <= fails < 0.8


def test_a_plot_of_a_region_holds_and_splits_by_settings(region):
    a, b = "method.skewed.a", "method.skewed.b"
    figure = region.plot("bias", a, where={"method": "skewed", b: [-2, 2]}, facets=b)
    assert [axes.get_title("left") for axes in figure.axes] == ["b = -2", "b = 2"]
    assert [axes.lines[0].get_ydata()[-1] for axes in figure.axes] == pytest.approx([1, 5], abs=0.6)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda s: s.surface("tpr"), "measure=tpr is not in this study; choose from"),
        (lambda s: s.surface("bias", minus="cox"), "minus=cox is not in this study"),
        (lambda s: s.surface("bias").predict({"a": [1]}), "needs a column for method.skewed.a"),
        (lambda s: s.surface("bias").predict(s.results.points * 2), "is outside the study"),
        (lambda s: s.plot("bias", "n_train"), "against=n_train is not in this study"),
        (lambda s: s.plot("bias", where={"method.skewed.a": [0, 1]}), "at one value"),
        (lambda s: s.plot("bias", where={"method.skewed.a": []}), "has no value of method"),
        (lambda s: s.plot("bias", where=dict(s.results.points.iloc[-1, 3:])), "none is left"),
        (lambda s: s.surface("bias").predict({"a": [1], "b": [1, 2]}), "a column a setting"),
        (lambda s: s.surface("bias").predict({"n_train": [50]}), "n_train does not vary"),
    ],
)
def test_a_question_outside_the_region_is_refused(region, ask, message):
    with pytest.raises(InputError, match=message):
        ask(region)


@pytest.fixture(scope="module")
def grid(tmp_path_factory):
    effect = "scenario.death_after_illness.effects.x1"
    settings = {"n_train": [300, 600], "scenario.visit_interval": [1, 5], effect: [0, 2]}
    asked = {"methods": ["cox"], "replicates": 30, "output": tmp_path_factory.mktemp("grid")}
    return simstudy.run(experiment="exposure", settings=settings, **asked)


def test_a_full_grid_gets_the_analysis_of_variance_of_its_cells(grid):
    fits = grid.tables["replicates"].pivot_table(
        "target_estimate", "replicate", "scenario.visit_interval"
    )
    halves = (fits[1] - fits[5]) / 2
    row = grid.tables["factors"].query("measure == 'bias' and second == ''").iloc[2]
    assert row["setting"] == "scenario.visit_interval" and row["matters"]
    assert row["sd"] == pytest.approx(halves.mean(), rel=0.1)
    assert halves.sem() * 0.8 < row["sd_mcse"] < halves.sem() * 1.5
    assert (
        "of the conditions, for example with the effect of x1 on death"
        in findings(grid._summary)[0]
    )
    with pytest.raises(InputError, match="n_train=400 is outside the study, which has it at 300"):
        grid.surface("bias").predict({"n_train": [400]})
    assert len(grid.surface("bias").predict({"n_train": [300]})) == 4


def test_a_plot_of_a_grid_takes_a_choice_of_conditions_and_facets(grid):
    where = {"death_after_illness.effects.x1": 2}
    figure = grid.plot("bias", "visit_interval", where=where, facets="n_train")
    table = grid.tables["target"].query("`scenario.death_after_illness.effects.x1` == 2")
    for axes, (size, rows) in zip(figure.axes, table.groupby("n_train"), strict=True):
        assert axes.get_title("left") == f"Bias: {size} subjects"
        assert axes.lines[0].get_ydata().tolist() == rows["bias"].tolist()
    with pytest.raises(InputError, match="n_train=400 is not in this study; choose from 300, 600"):
        grid.plot("bias", where={"n_train": 400})
    with pytest.raises(InputError, match="facets needs a setting for the x axis"):
        grid.plot("bias", facets="n_train")


def test_too_few_points_give_averages_and_say_so(tmp_path):
    study = simstudy.run(
        **TINY | {"n_train": interval(20, 40)}, methods=[right], points=8, output=tmp_path
    )
    assert "not mapped, as it has fewer than 32 points" in study.report().read_text("utf-8")
    with pytest.raises(InputError, match="fewer than 32 points"):
        study.surface("bias")


def test_a_protocol_is_the_reports_design_with_its_precision(tmp_path, capsys):
    asked = ["experiment=exposure", "methods=[cox]", "n_train=100", "replicates=25"]
    asked += ["estimands=[risk_ratio]", f"output={tmp_path}"]
    assert main(["protocol", *asked]) == 0
    assert not (tmp_path / "store").exists()
    text = (tmp_path / "protocol.md").read_text("utf-8")
    assert "error of 4.4 percentage points" in text and "is 20% of the standard deviation" in text
    assert main(["run", *asked]) == 0
    design = (tmp_path / "tables" / "design.md").read_text("utf-8")
    assert design.partition("## Software")[0] in text
    (tmp_path / "protocol.md").write_text(text + "Signed.")
    assert main(["protocol", *asked]) == 2
    assert "was edited" in capsys.readouterr().err


def test_every_panel_has_the_axis_that_its_ticks_are_on(region):
    assert {axes.get_xlim() for axes in region.figures["effects"].axes} == {(0, 1)}
    assert {axes.get_ylim() for axes in region.figures["map"].axes[:-1]} == {(0, 1)}


def test_a_surface_is_empty_where_its_method_fails(tmp_path):
    settings = {"method.frail.a": interval(0, 1)}
    asked = {"methods": [right, frail], "settings": settings, "points": 256, "output": tmp_path}
    study = simstudy.run(**TINY, **asked)
    for surface in (study.surface("bias"), study.surface("mse", minus="right")):
        rows = surface.predict({"method.frail.a": [0.5, 0.9]}).query("method == 'frail'")
        assert rows["estimate"].isna().tolist() == [False, True]
    assert "the a of frail above 0." in study.report().read_text("utf-8")


def test_a_setting_may_be_swept_in_one_run_and_sampled_in_the_next(tmp_path):
    asked = TINY | {"methods": [right], "output": tmp_path}
    simstudy.run(**asked, settings={"scenario.dropout": [0, 0.1]}, replicates=2)
    study = simstudy.run(**asked, settings={"scenario.dropout": interval(0.2, 0.3)}, points=32)
    assert len(study.results.cells) == 1
    rows = simstudy.load(tmp_path, everything=True).tables["replicates"]
    assert rows["scenario.dropout"].astype(float).round(1).isin([0, 0.1]).sum() == 4
    assert rows["scenario.dropout"].nunique() == 34
