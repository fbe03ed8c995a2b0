"""A sweep has the values that were written, and each has a row of its own."""

from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import simstudy
from simstudy.config.overrides import read_axes
from simstudy.config.study import read_study
from simstudy.errors import InputError

BASE = "scenario: B\ncovariates: independent\nmethods: [mine.yaml]\nn_train: 60\nn_test: 20\n"


@pytest.fixture
def plugin(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mine.yaml").write_text("_target_: mine.method\n")
    Path("mine.py").write_text(
        "import simstudy\ndef method(sample, k=0, source=''):\n"
        "    return simstudy.MethodResult({'0->1': [0] * 50}, lambda z, t: 0 * t, message=repr(k))"
    )


def planned(text, *typed):
    Path("own.yaml").write_text(BASE + text, encoding="utf-8")
    return read_study(["experiment=own.yaml", *typed])


@given(st.integers(0, 99), st.integers(1, 20), st.integers(1, 30))
def test_a_range_stops_short_of_its_end_at_the_decimals_that_one_would_type(start, count, step):
    line = f"k=range({start / 100},{(start + count * step) / 100},{step / 100})"
    assert read_axes([line], {})["k"] == [(start + i * step) / 100 for i in range(count)]


@pytest.mark.parametrize(
    ("text", "typed", "message"),
    [
        ("", "n_train=range(1,5,0)", "step other than 0"),
        ("", "n_train=range(1,1e12)", "more than 10000 values"),
        ("", "~output", "output cannot be deleted"),
        ("sweep: {output: [a, b]}", "seed=1", "output takes one value"),
        ("output: out/${seed}", "seed=1,2", "both out/1 and out/2"),
    ],
)
def test_what_cannot_be_swept_is_refused(plugin, text, typed, message):
    with pytest.raises(InputError, match=message):
        planned(text, typed)


@pytest.mark.parametrize("text", ["output: out/${seed}", "sweep: {output: ['out/${seed}']}"])
def test_an_experiment_s_output_can_name_a_setting(plugin, text):
    assert planned(text, "seed=7").settings.output == Path("out/7")


@pytest.mark.parametrize(
    ("text", "values"),
    [
        (r"method.mine.k: C:\data\x", [r"C:\data\x"]),
        (r"sweep: {method.mine.k: ['a\b', 'it''s, é']}", ["a\\b", "it's, é"]),
        ("method.mine.k: {a: 1, b c: [2]}", [{"a": 1, "b c": [2]}]),
        ("sweep: {method.mine.k: [{a: 1}, {a: 2}]}", [{"a": 1}, {"a": 2}]),
        ("sweep: [{method.mine.k: [1, 2]}, {method.mine.k: 3}]", [1, 2, 3]),
    ],
)
def test_an_experiment_s_values_arrive_as_written(plugin, text, values):
    assert [cell.method.settings["k"] for cell in planned(text).cells] == values


def test_an_experiment_starts_from_a_built_in_one_and_its_choices_can_be_overruled(plugin):
    Path("own.yaml").write_text("defaults: [exposure]\nmethods: [cox]\nscenario.dropout: 0.1\n")
    (cell,) = read_study(["experiment=own.yaml"]).cells
    assert (cell.baseline.name, cell.design.scenario.dropout) == ("weibull", 0.1)
    (cell,) = read_study(["experiment=own.yaml", "baseline=gompertz"]).cells
    assert cell.baseline.name == "gompertz"


@pytest.mark.parametrize("text", ["scenario: null", "defaults: [{override /scenario: null}]"])
def test_an_experiment_that_chooses_no_scenario_has_the_usual_ones(plugin, text):
    Path("own.yaml").write_text(text)
    assert read_study(["experiment=own.yaml"]).cells == read_study([]).cells


def test_a_named_family_overrules_an_experiment_s_baseline_class(plugin):
    text = "baseline: {_target_: mine.Family, knots: null, shape: 2}"
    assert planned(text).cells[0].baseline.settings == {"shape": 2}
    assert planned(text, "baseline=weibull").cells[0].baseline_name == "weibull"


def test_a_list_is_one_value_however_a_penalty_s_setting_is_spelled():
    def cells(key):
        return read_study({"methods": "reg_phm", f"method.reg_phm.{key}": [1, 2, 3]}).cells

    assert cells("penalty.lambdas") == cells("lambdas")


def test_a_generator_that_is_written_in_place_needs_a_label(plugin):
    with pytest.raises(InputError, match=r"generator\.label is required"):
        read_study(["generator._target_=mine.generate"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("defaults: [papr]", "its defaults can list additions"),
        ("defaults: [{/experiment: paper}]", "`override /GROUP: OPTION`, and not"),
        ("defaults: [{override /scenario: [A, B]}]", "`override /GROUP: OPTION`, and not"),
        ("defaults: [robustness]", "the sweep that it inherits is a list"),
        ("seed: ${nothing}", "seed: Interpolation key 'nothing' not found"),
        ("method: reg_phm", "method='reg_phm': should be a group of settings"),
        ("method: {mine: 3}", "method.mine=3: should be a group of settings"),
        ("replicate: 3", "replicate is not a setting"),
    ],
)
def test_a_wrong_experiment_is_explained(plugin, text, message):
    with pytest.raises(InputError, match=message):
        planned(text)


def test_values_that_look_alike_keep_their_own_fits_and_rows(plugin, capsys):
    def run(values):
        Path("own.yaml").write_text(BASE)
        settings = {"method.mine.k": values, "method.mine.source": "mine"}
        results = simstudy.run(
            experiment="own.yaml", replicates=1, n_jobs=1, settings=settings
        ).results
        rows = results.fits.merge(results.cells)
        return dict(zip(rows["method.mine.k"], rows["message"], strict=True))

    expected = {"1": "1", "1.0": "1.0", "0": "0", "false": "False", '"1"': "'1'"}
    assert run([1.0, 1, 0, False, "1"]) == expected
    assert run(["1", False, 0, 1, 1.0]) == expected
    assert "Every fit is already stored" in capsys.readouterr().err
