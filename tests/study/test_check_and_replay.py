import sys
from pathlib import Path

import numpy as np
import pytest

from simstudy import InputError, MethodResult, Population, run
from simstudy.api.running import check, replay
from simstudy.cli.main import main

SMALL = {"n_train": 60, "n_test": 30}


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def notebook():
    """What is defined inside a function is carried by value, as a notebook's code is."""

    def guess(sample, fail=False):
        if fail:
            raise ZeroDivisionError("mine")
        count = sample.covariates.shape[1]
        drawn = {"0->1": np.random.random(count)}  # noqa: NPY002
        return MethodResult({"0->1": np.ones(count, bool)}, lambda z, t: 0 * t, drawn)

    def tiny(n, rng, bias=1.0):
        def events(z, rng):
            onset = rng.exponential(10, len(z))
            return onset, onset + rng.exponential(5, len(z))

        return Population(
            covariates=rng.normal(size=(n, 2)),
            events=events,
            effects={},
            visits=[0, 2, 4, 6, 8],
            end=8,
            illness_probability=lambda z, t: bias * -np.expm1(-t / 10),
        )

    def after_illness(fit, truth, test):
        return fit.selected["1->2"].mean()

    return guess, tiny, after_illness


def failed(capsys):
    return [line.strip() for line in capsys.readouterr().out.splitlines() if "FAILED" in line]


def test_a_notebook_s_method_is_checked(capsys):
    guess, *_ = notebook()
    assert check(methods=guess, **SMALL)
    assert not check(methods={"leaving": lambda sample: sys.exit(3)}, **SMALL)
    assert failed(capsys) == ["FAILED runs without an error"]


@pytest.mark.filterwarnings("ignore:.*no 0->2 transition")
def test_a_generator_is_checked_without_judging_built_in_methods(capsys):
    _, tiny, _ = notebook()
    assert check(generator=tiny, **SMALL)
    assert "reg_idm_ict" not in capsys.readouterr().out
    assert not check(generator=tiny, settings={"generator.bias": 0.5}, **SMALL)
    (line,) = failed(capsys)
    assert "true F01 agrees" in line
    assert "were drawn" in line


@pytest.mark.parametrize(
    ("body", "fault"),
    [
        ("fit.selected['0->1'].mean()", None),
        ("float('nan')", None),
        ("fit.selected['0->1']", "not one finite number"),
        ("np.random.default_rng().random()", "same number twice"),
        ("fit.selected['1->2'].mean()", "runs without an error"),
    ],
)
def test_a_measure_is_checked(capsys, body, fault):
    Path("mine.py").write_text(f"import numpy as np\ndef score(fit, truth, test): return {body}")
    Path("mine.yaml").write_text("_target_: mine.score")
    assert check(methods=notebook()[0], measures="mine.yaml", **SMALL) is (fault is None)
    assert [fault in line for line in failed(capsys)] == [True] * bool(fault)


@pytest.mark.filterwarnings("ignore:.*no 0->2 transition")
def test_a_notebook_s_study_is_replayed_with_its_code(capsys):
    guess, tiny, after_illness = code = notebook()
    common = {"generator": tiny, "replicates": 2, "n_jobs": 1, **SMALL}
    study = run(methods=guess, measures=after_illness, **common)
    with pytest.raises(KeyError, match="1->2"):  # the measure that failed in the study
        replay(code=code)
    with pytest.raises(InputError, match=r"generator tiny .* code=tiny"):
        replay(method=guess)
    assert main(["replay"]) == 2
    assert "has changed" not in capsys.readouterr().out

    result = replay(method=guess, replicate=2, code={"tiny": tiny, "after_illness": lambda *_: 1})
    stored = study.results.coefficients.query("replicate == 2")["estimate"]
    assert np.allclose(result.estimates["0->1"], stored)

    run(methods=guess, output="failing", settings={"method.guess.fail": True}, **common)
    with pytest.raises(ZeroDivisionError, match="mine"):
        replay("failing", code=code)
