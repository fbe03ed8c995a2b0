from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad

from simstudy.errors import InputError
from simstudy.methods.contract import (
    ContractError,
    MethodResult,
    predicted_probability,
    selected_coefficients,
    with_arrays,
)
from simstudy.simulate.design import draw_cohort, paper_design
from simstudy.study.cells import MethodSpec
from simstudy.study.debugging import check_method
from simstudy.study.replicate import Replicate
from tests.study.support import HERE, cells_of, computed, cross, replay, run

TEMPLATE = """
import numpy as np
from simstudy.methods.contract import MethodResult

def method(sample):
    selected, predict, extra = np.ones(50, bool), lambda z, t: t / 18, {{}}
    {change}
    return MethodResult({{"0->1": selected}}, predict, **extra)
"""


def plugin(folder, change="pass"):
    (folder / "mine.py").write_text(TEMPLATE.format(change=change))
    return MethodSpec("mine", "mine.method", folder=folder)


@pytest.mark.parametrize("times", [False, True])
@pytest.mark.parametrize("effects", [False, True])
def test_a_method_sees_only_the_truths_that_it_declares(tmp_path, times, effects):
    (tmp_path / "mine.py").write_text(
        "def method(sample): return sample\n"
        + "method.needs_true_times = True\n" * times
        + "method.needs_true_effects = True\n" * effects
    )
    (cell,) = cells_of(MethodSpec("mine", "mine.method", folder=tmp_path))
    method = cell.method.build()
    sample = method(Replicate(cell.design, 1).sample(cell, method))
    assert (sample.true_outcome is not None, sample.true_effects is not None) == (times, effects)


def test_editing_a_module_that_the_method_imports_gives_new_results(tmp_path):
    def cells(count):
        (tmp_path / "limits.py").write_text(f"COUNT = {count}\n")
        return cells_of(plugin(tmp_path, "import limits; selected[limits.COUNT:] = False"))

    assert len(run(cells(2), 1, tmp_path / "out").coefficients) == 2
    assert len(run(cells(3), 1, tmp_path / "out").coefficients) == 3
    assert computed(cells(2), 1, tmp_path / "out") == 0


@pytest.mark.parametrize(
    ("change", "broken"),
    [
        ("pass", []),
        ("extra = {'converged': False}", ["converges"]),
        ("selected = np.random.default_rng().random(50) < 0.5", ["same result twice"]),
        ("predict = lambda z, t: 0.5 + 0 * t", ["0 at time 0"]),
        ("predict = lambda z, t: t * (18 - t) / 81", ["do not fall"]),
        ("predict = lambda z, t: t / len(t) / 3", ["whoever else"]),
        ("extra = {'standard_errors': {'0->1': -np.ones(50)}}", ["negative standard error"]),
        ("extra = {'lower': {'0->1': np.ones(50)}, 'upper': {'0->1': np.zeros(50)}}", ["lower"]),
    ],
)
def test_the_check_finds_the_broken_rule(tmp_path, change, broken):
    findings = check_method(*cells_of(plugin(tmp_path, change)))
    failed = [rule for rule, kept in findings.items() if not kept]
    assert len(failed) == len(broken)
    assert all(words in rule for words, rule in zip(broken, failed, strict=True))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"selected": {}, "predict": None}, "is empty"),
        ({"estimands": [0.1, 0.2]}, "should be a dict"),
        ({"estimands": {"a": (1, 2, 3)}}, r"\(estimate, se\[, lower, upper\]\)"),
        ({"estimands": {"a": {"b": 1, "s": 2}}}, r"\(estimate, se\[, lower, upper\]\)"),
        ({"estimands": {"a": (1, -2)}}, "negative SE"),
        ({"estimands": {"a": (1, 2, 3, 0)}}, "lower > upper"),
        ({"selected": {"01": [True] * 3}}, "keys among 0->1"),
        ({"selected": {"0->1": [0, 2]}}, "each of the 3 covariates"),
        ({"selected": {"0->1": [0.3, 0, 1]}}, "True or False"),
        ({"estimates": {"1->2": [1, 2, 3]}}, "selected leaves out"),
        ({"predict": lambda z, t: t[:, None]}, r"shape \(2, 1\)"),
        ({"predict": lambda z, t: t * np.nan}, "2 values that are NaN"),
        ({"predict": lambda z, t: 2 * t}, "between 0 and 1"),
    ],
)
def test_a_result_of_the_wrong_shape_is_explained(changes, message):
    result = replace(MethodResult({"0->1": [True] * 3}, lambda z, t: t), **changes)
    with pytest.raises(ContractError, match=message):
        selected_coefficients(with_arrays(result, ["x1", "x2", "x3"]), 3)
        predicted_probability(result, np.ones((2, 3)), np.ones(2))


def test_a_method_s_own_intervals_are_stored(tmp_path):
    own = "extra = {'lower': {'0->1': np.arange(50.0)}, 'upper': {'0->1': np.full(50, np.inf)}}"
    stored = run(cells_of(plugin(tmp_path, own)), 1, tmp_path / "out").coefficients
    assert stored["lower"].tolist() == list(range(50))
    assert np.isposinf(stored["upper"]).all()


@pytest.mark.parametrize(
    ("target", "source", "message"),
    [
        ("absent.method", "", "found no module absent"),
        ("method", "", "should read module.Class"),
        ("__main__.method", "", "put the method in a module"),
        ("mine.method", "def method(:", "not valid Python"),
        ("mine.method", "\nimport absent", "absent.*line 2"),
        ("mine.Method", "class Method: pass", "needs a __call__"),
    ],
)
def test_a_target_that_cannot_be_loaded_is_explained(tmp_path, target, source, message):
    (tmp_path / "mine.py").write_text(source)
    with pytest.raises(InputError, match=f"method.mine.*{message}"):
        MethodSpec("mine", target, folder=tmp_path).build()


def test_the_true_probability_is_the_integral_of_the_paper():
    design = paper_design("C.2", n_test=10)
    test = draw_cohort(design, test=True)

    def integral(z, time):
        r01, r02 = (np.exp(z @ design.effects[name]) for name in ("0->1", "0->2"))
        # Illness and death share their baseline in scenario C.
        return quad(
            lambda u: np.exp(-(r01 + r02) * (0.08 * u) ** 3.4) * r01 * 3.4 * 0.08**3.4 * u**2.4,
            0,
            time,
        )[0]

    expected = list(map(integral, test.covariates, test.true.left))
    assert np.allclose(design.true_probability(test), expected, atol=1e-5)


def test_the_example_keeps_the_contract_and_finds_the_strong_effects():
    target, folder = "backward_elimination.BackwardElimination", HERE.parents[1] / "experiments"
    two = {"covariates": [1, 2], "effects": [0.8, -0.8]}
    scenario = dict.fromkeys(["illness", "death", "death_after_illness"], two)
    design = paper_design("B.1", n_train=600, n_test=50, scenario=scenario, covariates={"count": 6})
    (cell,) = cross([design], [MethodSpec("backward", target, {"alpha": 0.001}, folder=folder)])
    assert all(check_method(cell).values())
    assert replay(cell, 1)["covariate"].tolist() == [1, 2] * 3


def test_a_late_import_of_a_retired_module_is_explained_in_the_fit(tmp_path):
    (tmp_path / "late.py").write_text("def method(sample):\n    import simstudy.study.contract\n")
    method = MethodSpec("late", "late.method", folder=tmp_path)
    message = run(cells_of(method), 1, tmp_path / "out").fits["message"].item()
    assert "from simstudy import MethodResult" in message
