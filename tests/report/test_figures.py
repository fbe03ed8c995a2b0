"""What is drawn is what was measured."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex, to_rgb
from PIL import Image
from scipy import stats

from simstudy.errors import InputError
from simstudy.measures.scores import Heading
from simstudy.report.drawing import (
    BLUE,
    PALETTE,
    VERMILION,
    journal_style,
    new_figure,
    save_figure,
)
from simstudy.report.panels import looks, wrapped
from simstudy.report.sections.design import correlation_figures
from simstudy.report.sections.estimates import ranked_intervals
from simstudy.report.sections.performance import msep_figures, selection_figures
from simstudy.report.sections.sweeps import sweep_figures
from simstudy.report.study import Figures
from simstudy.report.summary import summarize
from simstudy.simulate.design import build_design, paper_design
from tests.report.synthetic import cell, drawn_results, with_measures


@pytest.fixture(autouse=True)
def style():
    with journal_style():
        yield


@pytest.fixture(scope="module")
def summary():
    specs = [
        cell(method, paper_design("B.2", n_train=size), {"n_train": size})
        for size in (8000, 500, 2000)
        for method in ("reg_phm", "oracle_idm_ict")
    ]
    return summarize(drawn_results(specs, 20))


def msep_of(summary, name):
    return summary.results.fits.query("cell == @name")["msep"]


def test_bars_have_the_frequency_as_height_and_the_role_as_colour(summary):
    axes = next(selection_figures(summary)).figure.axes[0]
    bars = {
        round(corners[:4, 0].mean()): (to_hex(patch.get_facecolor()).upper(), corners[1, 1])
        for patch in axes.patches
        if patch.get_alpha() == 1
        for corners in patch.get_path().vertices.reshape(-1, 5, 2)
    }
    picks = summary.results.coefficients.query("cell == 'c2' and transition == '0->1'")
    shares = [(picks["covariate"] == number).sum() / 20 for number in range(1, 51)]
    assert axes.get_title("left") == "B.2, 500 subjects"
    assert [bars[number][1] for number in range(1, 51)] == pytest.approx(shares)
    assert {k for k, (colour, _) in bars.items() if colour == BLUE} == {1, 2, 3, 11, 12, 13, 42}
    assert {k for k, (colour, _) in bars.items() if colour == VERMILION} == {23, 33, 41}


def test_a_method_that_a_condition_lacks_does_not_seem_to_select_nothing():
    a, b = paper_design("A.1"), paper_design("B.1")
    specs = [cell("reg_phm", a), cell("reg_cox", a), cell("reg_phm", b)]
    figure = next(selection_figures(summarize(drawn_results(specs)))).figure
    assert [[text.get_text() for text in axes.texts] for axes in figure.axes] == [
        [],
        ["no results"],
    ]


def test_diamonds_are_mean_msep(summary):
    axes = next(msep_figures(summary)).figure.axes[0]
    assert [label.get_text() for label in axes.get_yticklabels()] == ["Oracle IDM-ICT", "Reg PHM"]
    means = [(msep_of(summary, "c3").mean(), 0), (msep_of(summary, "c2").mean(), 1)]
    assert axes.lines[-1].get_xydata() == pytest.approx(np.array(means))


def test_a_sweep_plots_means_with_their_intervals(summary):
    drawings = {drawing.name: drawing.figure for drawing in sweep_figures(summary)}
    assert list(drawings) == ["sweep_n_train", "sweep_n_train_death", "sweep_n_train_intervals"]
    axes = drawings["sweep_n_train"].axes[0]
    samples = [msep_of(summary, name) for name in ("c2", "c4", "c0")]
    intervals = [stats.ttest_1samp(sample, 0).confidence_interval() for sample in samples]
    assert axes.get_xscale() == "log"
    bars, line = axes.lines[2:4]
    assert line.get_xdata() == pytest.approx([500, 2000, 8000], rel=0.03)
    assert line.get_ydata() == pytest.approx([sample.mean() for sample in samples])
    assert bars.get_ydata().reshape(-1, 4)[:, [0, 2]] == pytest.approx(np.array(intervals))


def test_a_setting_that_several_methods_sweep_is_one_axis():
    specs = [
        cell(method, swept={f"method.{method}.grid": grid})
        for method in ("reg_phm", "reg_cox")
        for grid in ("null", "[1, 9]")
    ]
    summary = summarize(drawn_results([*specs, cell("oracle_idm_ict")]))
    drawing = next(sweep_figures(summary))
    axes = drawing.figure.axes[0]
    assert drawing.name == "sweep_method_grid"
    assert [label.get_text() for label in axes.get_xticklabels()] == ["default", "[1, 9]"]
    levels = [axes.lines[0].get_ydata(), *(bars.get_ydata()[1::4] for bars in axes.lines[1:])]
    means = [[msep_of(summary, f"c{k}").mean() for k in pair] for pair in ("44", "01", "23")]
    assert np.array(levels) == pytest.approx(np.array(means))


def test_many_methods_stay_at_their_value_of_a_setting_that_is_no_number():
    specs = [
        cell(f"m{k}", paper_design("B.1", seed=seed), {"generator.rule": rule})
        for seed, rule in enumerate("abcdefgh")
        for k in range(7)
    ]
    axes = next(sweep_figures(summarize(drawn_results(specs)))).figure.axes[0]
    places = [np.round(line.get_xdata()[1::4]).tolist() for line in markers(axes)]
    assert places == [list(range(8))] * 7


def test_the_heatmap_is_group_toeplitz(summary):
    matrix = next(correlation_figures(summary)).figure.axes[0].collections[0].get_array()
    assert list(matrix[7, 6:11]) == [0.5, 1, 0.5, 0.25, 0]


def test_a_thinned_zip_keeps_the_share_of_misses_at_its_top():
    estimates = 0.5 + np.random.default_rng(0).normal(0, 1.5, 5000)
    selected = pd.DataFrame({"true_effect": 0.5, "lower": estimates - 2, "upper": estimates + 2})
    ranked = ranked_intervals(selected)
    coverage = 100 * np.mean(np.abs(estimates - 0.5) <= 2)
    assert len(ranked) == 200
    assert list(ranked["misses"]) == list(ranked["centile"] > coverage)


def test_figures_are_the_same_bytes_every_time_with_fonts_that_journals_take(tmp_path):
    for name in ("a", "b"):
        figure = new_figure(1, 1)
        figure.subplots().set(xlabel="$5 and $^", xticks=[], yticks=[])
        save_figure(figure, tmp_path, name)
    for suffix in ("png", "pdf"):
        assert (tmp_path / f"a.{suffix}").read_bytes() == (tmp_path / f"b.{suffix}").read_bytes()
    assert b"/Type3" not in (tmp_path / "a.pdf").read_bytes()


@pytest.fixture(scope="module")
def grid():
    """Two crossed settings, a method with a setting of its own, and a user's measure."""
    specs = [
        cell(method, paper_design("B.1", n_train=size), {"n_train": size} | own)
        for size in (900, 300)
        for method, own in [
            ("mine", {"method.mine.k": 1}),
            ("mine", {"method.mine.k": 2}),
            ("reg_phm", {}),
        ]
    ]
    loss = Heading("Loss", "lower"), np.repeat([1, 2, 3, 4, 5, 6], 3)
    return summarize(with_measures(drawn_results(specs), loss=loss))


def markers(axes):
    return [line for line in axes.lines if line.get_markevery() == (1, 4)]


def test_a_users_measure_is_drawn_against_any_setting_with_its_curves_overlaid(grid):
    figure = Figures(grid).plot("loss", against="method.mine.k")
    (axes,) = figure.axes
    means = sorted(list(line.get_ydata()[1::4]) for line in markers(axes))
    assert means == [[1, 2], [3, 3], [4, 5], [6, 6]]
    curves = [line for line in axes.lines if line not in markers(axes)]
    assert sorted(list(line.get_ydata()) for line in curves) == means
    assert len({(line.get_color(), line.get_linestyle()) for line in curves}) == 4
    keys = [text.get_text() for text in figure.legends[0].get_texts()]
    assert keys == ["Reg PHM", "mine", "B.1, 300 subjects", "B.1, 900 subjects"]
    assert "sweep_n_train_measures" in Figures(grid)
    with pytest.raises(InputError, match=r"measure=los .* msep, loss"):
        Figures(grid).plot("los")
    with pytest.raises(InputError, match=r"against=seed .* n_train"):
        Figures(grid).plot("fdr", against="seed")


def test_a_nested_loop_steps_through_the_settings_from_the_outside_in(grid, summary):
    axes, key = Figures(grid).plot("loss").axes
    assert [list(line.get_ydata()[1::4]) for line in markers(axes)] == [[6, 6, 3, 3], [4, 5, 1, 2]]
    assert [text.get_text() for text in key.texts] == ["Training subjects: 300, 900", "K: 1, 2"]
    assert "nested_loop" in Figures(grid) and "nested_loop" not in Figures(summary)


def test_a_method_keeps_its_look_and_no_two_look_alike_in_grey(grid, summary):
    def look(line):
        return line.get_color(), line.get_marker()

    here, there = looks(grid.cells), looks(summary.cells)
    assert here["Reg PHM"] == there["Reg PHM"]
    assert len({(one["marker"], one["fillstyle"]) for one in here.values()}) == 3
    drawn = {look(line) for line in markers(Figures(grid).plot("tpr", "n_train").axes[0])}
    assert drawn == {(one["color"], one["marker"]) for one in here.values()}
    many = pd.DataFrame({"method": list("abcdefghijklm"), "series": list("abcdefghijklm")})
    assert len({one["marker"] for one in looks(many).values()}) == 13


def test_bias_and_coverage_are_drawn_under_the_covariates_names():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 43))).add_prefix("$ gene ")
    values = paper_design("B.1").model_dump() | {"covariates": {"label": "t", "data": table}}
    summary = summarize(drawn_results([cell("mine", build_design(values))], 5))
    rows = summary.tables()["coefficients"].query("transition == '0->1' and true_effect != 0")
    figures = Figures(summary)
    bias, coverage = figures["bias"].axes
    names = [f"$ gene {number - 1}" for number in rows["covariate"]]
    assert (
        [label.get_text() for label in bias.get_xticklabels()] == names == [*rows["covariate_name"]]
    )
    assert markers(bias)[0].get_ydata()[1::4] == pytest.approx(rows["bias"].to_numpy())
    assert markers(coverage)[0].get_ydata()[1::4] == pytest.approx(rows["coverage"].to_numpy())
    assert figures["selection_01"].axes[0].get_xticklabels()[42].get_text() == "$ gene 42"
    assert figures["bias"] is figures["bias"]


def test_long_labels_stay_on_the_sheet():
    long = "A very long label, of the kind that WIDE letters and (settings=1) make " * 2
    design = paper_design("B.1", scenario={"label": long})
    figures = Figures(
        summarize(drawn_results([cell(name, design, label=long + name) for name in "ab"]))
    )
    for name in ("summary", "msep", "bias", "selection_01", "zip"):
        figure = figures[name]
        drawn = figure.get_tightbbox()
        assert min(drawn.min) >= 0 and all(drawn.max <= figure.get_size_inches()), name


def test_a_long_setting_is_not_split_in_a_row_s_label():
    specs = [
        cell("reg_phm", paper_design("B.1", n_train=size), {"scenario.death_after_illness.rate": r})
        for size, r in ((500, 0.1), (600, 0.2))
    ]
    axes = Figures(summarize(drawn_results(specs)))["bias"].axes[0]
    assert " ".join(axes.get_ylabel().split()) == "B.1, death after illness rate = 0.1"
    assert "confounded" in wrapped("exposure.confounded", 8).split()


def test_a_png_keeps_white_paper_and_the_colours_of_thin_lines(tmp_path):
    figure = new_figure(2, 2)
    axes = figure.subplots()
    for slope, colour in enumerate(PALETTE):
        axes.plot([0, 1], [0, slope], color=colour)
    axes.axhspan(8, 9, color="#FFFBEE")
    with Image.open(save_figure(figure, tmp_path, "a")) as image:
        pixels = np.asarray(image.convert("RGB"), float)
    assert list(pixels[0, 0]) == [255] * 3
    for colour in PALETTE:
        assert np.abs(pixels - 255 * np.array(to_rgb(colour))).max(axis=2).min() <= 16, colour


def test_the_error_bars_of_a_rate_stay_within_0_and_1(grid):
    points = grid.points(["coverage"])
    assert (points["mean"] + points["margin"]).max() > 1
    for against in ("n_train", None):
        axes = Figures(grid).plot("coverage", against).axes[0]
        ends = np.concatenate([line.get_ydata() for line in markers(axes)])
        assert np.nanmin(ends) >= 0 and np.nanmax(ends) == 1


@pytest.mark.slow
def test_seaborn_is_loaded_only_to_draw():
    code = "import sys, simstudy.api.running, simstudy.cli.main; sys.exit('seaborn' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_the_figure_of_a_departure_has_bias_and_coverage():
    base = {"frailty": 0.0, "sensitivity": 1.0}
    specs = [
        cell(
            "mine", paper_design("B.1", scenario=own), {f"scenario.{k}": v for k, v in own.items()}
        )
        for own in (base, base | {"frailty": 2.0}, base | {"sensitivity": 0.5})
    ]
    caption = Figures(summarize(drawn_results(specs))).caption("sweep_scenario_frailty")
    assert "Bias, illness; Coverage. Against “Variance of the frailty”" in caption
