"""The report's commands plan the very cells that the study has. Nothing is fitted."""

import inspect
import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import simstudy
from simstudy import shell
from simstudy.api import running
from simstudy.config.study import read_study
from simstudy.report.reproduce import recipe_of
from simstudy.report.summary import ReportOptions
from simstudy.study.manifest import record_run
from simstudy.study.results import load_results

ONE = {"scenario": "B", "covariates": "independent", "methods": ["reg_cox"]}
PARTS = """
from simstudy.model.baselines import Gompertz
from simstudy.model.search.criteria import Criterion

class Rising(Gompertz): pass

class Strict(Criterion):
    def __init__(self, weight): self.weight = weight
    def score(self, fit): return self.weight * fit.size - fit.loglik
"""
TITLE = 'It\'s $5, "really": ${a} [1,2] é'


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text("def fit(sample, k=1, word='', items=()): pass\n")
    Path("mine.yaml").write_text("_target_: mine.fit\nlabel: My own\nk: 2\n")
    Path("parts.py").write_text(PARTS)
    Path("departures.yaml").write_text("sweep: [{scenario.frailty: [1, 2]}, {scenario.entry: [3]}]")
    Path("a matrix.csv").write_text(pd.DataFrame(np.eye(43)).to_csv(header=False, index=False))


def asked(plans):
    """What must be the same: each cell with its replicates, and the measures."""
    cells = {
        cell.id: (plan.settings.replicates, {(e.key, e.spec.truth) for e in cell.estimands})
        for plan in plans
        for cell in plan.cells
    }
    implied = None if plans[0].cells[0].design.target else "msep"
    return cells, {spec.id for plan in plans for spec in plan.measures if spec.name != implied}


def recipe(settings):
    plan = read_study(settings)
    Path("out/store").mkdir(parents=True)
    measures = [spec for spec in plan.measures if spec.name != "msep"]
    lists_msep = {"msep": True} if len(measures) < len(plan.measures) else {}
    record_run(Path("out"), plan.cells, plan.settings.replicates, measures, lists_msep)
    found = recipe_of(load_results("out"), ReportOptions(title=TITLE))
    assert str(Path.cwd()) not in found.code
    return plan, found.code, found.introduction


def pasted(code):
    """The arguments of each `simstudy run`, as this system's own shell hands them over."""
    Path("echo.py").write_text("import json, sys; print(json.dumps(sys.argv[1:]))")
    lines = re.findall(r"^simstudy run ((?:.*\\\n)*.*)", code, re.MULTILINE)
    echo = shell.join([sys.executable, "echo.py"])
    return [json.loads(subprocess.check_output(f"{echo} {line}", shell=True)) for line in lines]


@pytest.mark.parametrize(
    ("settings", "commands"),
    [
        ({"experiment": "paper", "scenario": ["A", "C"], "methods": ["reg_phm", "mcp_idm_ict"]}, 1),
        (ONE | {"scenario": ["B", "C"], "scenario.visit_interval": [2.5, 1 / 3], "seed": 7}, 1),
        (ONE | {"baseline": "piecewise", "baseline.knots": [(0, 4, 18), (0, 18)]}, 1),
        (ONE | {"scenario.label": "a, b", "scenario.illness.family": "gompertz"}, 1),
        (ONE | {"experiment": "departures.yaml"}, 2),
        (ONE | {"covariates.matrix": Path("a matrix.csv")}, 1),
        (ONE | {"target.covariate": "x2", "target.ratio": [1, 1.3], "methods": ["cox"]}, 1),
        (ONE | {"target.covariate": 2, "target.transition": "death", "measures": ["msep"]}, 1),
        (ONE | {"target.covariate": "x2", "measures": ["auc"], "baseline": "gompertz"}, 1),
        (ONE | {"method.reg_cox.criterion": ["bic", "cv"], "method.reg_cox.unpenalized": (1,)}, 1),
        (ONE | {"method.reg_cox.factors": {"x1": 0.5, "on01": {"x2": 2}}}, 1),
        (ONE | {"methods": ["cox"], "method.cox.covariates": {"on01": ("x2",), "on02": ()}}, 1),
        (ONE | {"method.reg_cox.criterion": {"_target_": "parts.Strict", "weight": 3}}, 1),
        (ONE | {"baseline": {"_target_": "parts.Rising", "reference": 9}}, 1),
        ({"experiment": "exposure", "scenario.visits": [(2, 5, 20), (10, 20)]}, 1),
        ({"experiment": "exposure", "scenario.illness.incidence": [0.1, 0.2]}, 1),
        ({"experiment": "exposure", "scenario.death.effects.I(x2^2)": [0, 0.5]}, 1),
        (ONE | {"baseline.knots": "auto", "method.reg_cox.formula": "x1 * ns(x2, df=3)"}, 1),
        (
            {"experiment": "exposure", "estimand.risk_ratio.horizon": [5, 9]}
            | {"estimands": ["risk_ratio", "a", {"b": "log_ratio", "c": "risk_difference"}]}
            | {"estimand.a.truth": 2, "estimand.b.transition": "death"},
            1,
        ),
        (ONE | {"measures": ["brier", "auc"], "measure.brier.horizon": [5, 9]}, 1),
        (
            ONE
            | {"methods": ["mine.yaml", "reg_phm"], "method.reg_phm.window": [2, 3]}
            | {"method.mine.k": [1, 1.0], "method.mine.items": (1, "a b")}
            | {"method.mine.word": ["null", "it's é,\\\"\\"]},
            1,
        ),
    ],
)
def test_the_shell_commands_give_the_same_cells(settings, commands):
    plan, code, introduction = recipe(settings)
    for name, content in re.findall(r"(\S+\.yaml): (\{.*\})", f"{introduction}\n{code}"):
        assert json.loads(content)["label"] == "My own"
        Path(name).write_text(content)
    plans = [read_study(words) for words in pasted(code)]
    assert len(plans) == commands
    assert asked(plans) == asked([plan])
    assert plans[0].report.title == TITLE


def screening(sample, threshold=3):
    pass


def own_generator(n, rng, rate=0.1):
    def events(covariates, rng):
        return rng.exponential(1 / rate, len(covariates)), np.full(len(covariates), np.inf)

    covariates = pd.DataFrame({"age": rng.normal(size=n)})
    return simstudy.Population(
        covariates, events, visits=[1, 2], end=2, effects={"0->1": {"age": 0}}
    )


@pytest.mark.parametrize("kind", ["method", "generator", "table", "transition", "criterion"])
def test_what_only_python_holds_gives_a_python_call(kind, monkeypatch):
    notebook = {"__name__": "__main__", "np": np, "pd": pd, "simstudy": simstudy}
    for function in (screening, own_generator):
        exec(inspect.getsource(function), notebook)
    exec(PARTS, notebook)
    notebook["data"] = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 44))).add_prefix("z")
    settings = {
        "method": ONE
        | {
            "methods": ["reg_cox", notebook["screening"]],
            "grid": (1, 9),
            "method.screening.threshold": [2, 3],
        },
        "generator": {
            "methods": ["reg_cox"],
            "generator": notebook["own_generator"],
            "generator.rate": [0.2, 0.3],
            "scenario.dropout": 0.1,
        },
        "table": ONE
        | {
            "covariates": "resample",
            "covariates.data": notebook["data"],
            "covariates.exclude": ("z3",),
        },
        "transition": ONE | {"method.reg_cox.factors": {"x1": 0.5, "0->1": {"x2": 2}}},
        "criterion": ONE | {"method.reg_cox.criterion": notebook["Strict"](weight=3)},
    }[kind]
    plan, code, _ = recipe(settings)
    plans = []
    monkeypatch.setattr(running, "carry_out", plans.append)
    exec(code, notebook)
    assert asked(plans) == asked([plan])


def test_on_windows_a_command_is_one_line_in_double_quotes(monkeypatch):
    monkeypatch.setattr(shell, "ON_WINDOWS", True)
    _, code, _ = recipe({"experiment": "exposure", "methods": ["cox", "mine.yaml"]})
    assert code.startswith("simstudy run ") and "\n" not in code
    assert ' "methods=[cox,mine.yaml]" ' in code and " '" not in code
