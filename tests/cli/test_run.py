import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from simstudy.cli import study as run_verb
from simstudy.cli.main import VERBS, main
from simstudy.config.study import read_study
from simstudy.errors import DataWarning
from simstudy.simulate.design import PAPER_LABELS, draw_cohort, paper_design
from tests.study.support import HERE, builtin

B1 = "scenario=B covariates=independent"
MINE = """\
# Für unsere Kohorte
defaults: [B]
dropout: 0.2
illness:
  covariates: [1, 2]
  effects: [0.5, -0.5]
"""


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def planned(line):
    return read_study(line.split())


def write_toy(function):
    Path("plugins").mkdir(exist_ok=True)
    Path("plugins/toys.py").write_bytes((HERE / "toys.py").read_bytes())
    Path(f"plugins/{function}.yaml").write_text(f"_target_: toys.{function}\n")
    return f"plugins/{function}.yaml"


def test_the_default_is_six_scenarios_and_five_methods_as_python_builds_them():
    plan = planned("")
    names = ["reg_idm_ict", "oracle_idm_ict", "reg_idm_tt", "reg_phm", "reg_cox"]
    assert plan.settings.replicates == 10
    assert [(cell.design, cell.method) for cell in plan.cells] == [
        (paper_design(label), builtin(name)) for label in PAPER_LABELS for name in names
    ]


def test_the_paper_s_experiment_has_its_grid():
    plan = planned(f"experiment=paper {B1} methods=reg_phm")
    assert (plan.settings.replicates, plan.cells[0].method.settings["grid"]) == (500, [0.01, 100])


@pytest.mark.parametrize(
    ("sweep", "read", "values"),
    [
        ("n_train=range(100,400,100)", lambda c: c.design.n_train, [100, 200, 300]),
        ("scenario.jitter=0,1", lambda c: c.design.scenario.jitter, [0, 1]),
        ("scenario.death.rate=0.1,0.2", lambda c: c.design.scenario.death.rate, [0.1, 0.2]),
        ("scenario.effect_size=0.5,2", lambda c: c.design.effects["0->1"][0], [0.4, 1.6]),
        ("covariates.count=50,80", lambda c: len(c.design.effects["0->1"]), [50, 80]),
        ("baseline=weibull,mspline", lambda c: c.knots, [None, (0, 9, 18)]),
        ("scenario.end=10,20", lambda c: c.knots, [(0, 5, 10), (0, 10, 20)]),
        ("method.reg_phm.window=1,2,2.0", lambda c: c.method.settings["window"], [1, 2]),
        ("grid=null,[1,9]", lambda c: c.method.settings["grid"], [None, [1, 9]]),
        ("scenario=glob(*,exclude=B)", lambda c: c.design.label, ["A.1", "C.1"]),
    ],
)
def test_any_setting_can_be_swept(sweep, read, values):
    assert list(map(read, planned(f"{B1} methods=reg_phm {sweep}").cells)) == values


def test_a_method_s_sweep_does_not_repeat_the_others():
    cells = planned(f"{B1} methods=[reg_phm,reg_cox] method.reg_phm.window=1,2").cells
    assert sorted(cell.method.name for cell in cells) == ["reg_cox", "reg_phm", "reg_phm"]


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("methods=[lasso]", "unknown method 'lasso'"),
        ("scenario=D", "unknown scenario 'D'"),
        ("scenario=absent.yaml", "no file absent.yaml"),
        ("scenario.illness.rate=0.1,-1", "scenario.illness.rate=-1"),
        ("scenario.illness.effects=[1,2]", "scenario.illness: 2 effects for 7 covariates"),
        ("scenario.visit_interval=30", "visit_interval=30"),
        ("covariates.count=10", "covariate 42, but covariates.count=10"),
        ("covariates.correlation=0.3", "choose covariates=toeplitz"),
        ("baseline.knots=[0,5,10]", "baseline.knots"),
        ("method.reg_phm.window=-1", "method.reg_phm: window"),
        ("method.reg_cox.window=1", "reg_cox is not among the methods"),
        ("replicate=5", "did you mean replicates?"),
        ("replicates=0", "replicates must be"),
        ("replicates=1,2", "replicates takes one value"),
        ("n_jobs=0", "n_jobs must be"),
        ("backend.timeout=10", "no effect without backend=dask"),
        ("seed", "name=value"),
        ("measures=[briar]", "unknown measure 'briar'; choose from auc"),
        ("measures=[fpr]", "measures need not list fpr"),
        ("methods=[cox] grid=[1,9]", "grid has no effect"),
        ("method.reg_phm.lambdas=5 method.reg_phm.keep=1", "keep does not apply"),
        ("method.reg_phm.penalty=none method.reg_phm.grid=[1,9]", "grid does not apply to none"),
    ],
)
def test_a_wrong_setting_is_refused_by_name_before_any_work(setting, message, capsys):
    assert main(["run", *B1.split(), "methods=reg_phm", *setting.split()]) == 2
    assert message in capsys.readouterr().err
    assert not any(Path().iterdir())


@pytest.mark.parametrize(
    "content",
    [MINE.encode(), MINE.replace("\n", "\r\n").encode("utf-8-sig"), MINE.encode("utf-16")],
)
def test_a_scenario_of_one_s_own(content):
    Path("mine.yaml").write_bytes(content)
    (cell,) = planned("scenario=mine.yaml covariates=toeplitz methods=reg_phm").cells
    illness = {"covariates": [1, 2], "effects": [0.5, -0.5]}
    changes = {"label": "mine", "dropout": 0.2, "illness": illness}
    assert cell.design == paper_design("B.2", scenario=changes)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"\x81\x8d\x90", "mine.yaml: It is not text"),
        (b"defaults: [B]\ndrop_out: 0.2", "scenario.drop_out is not a setting"),
        (b"defaults: [B]\ndropout: 0,2", "scenario.dropout='0,2'"),
        (b"defaults: [B]\ndropout: 0.1\ndropout: 0.2", "duplicate key dropout"),
        (b"dropout: 0.2", "scenario.end is missing"),
        (b"", "setting: value"),
    ],
)
def test_a_wrong_scenario_file_is_explained(content, message, capsys):
    Path("mine.yaml").write_bytes(content)
    assert main(["simulate", "scenario=mine.yaml"]) == 2
    assert message in capsys.readouterr().err


def test_a_file_in_windows_code_page_is_read_with_a_warning():
    Path("mine.yaml").write_bytes(MINE.encode("cp1252"))
    with pytest.warns(DataWarning, match="Für"):
        assert planned("scenario=mine.yaml").cells[0].design.scenario.dropout == 0.2


def test_what_a_method_inherits_may_be_idle_and_stays_in_its_id():
    line = f"experiment=paper {B1}"
    for name in ("relaxed_idm_ict", "reg_phm"):
        (cell,) = planned(f"{line} methods={name} method.{name}.lambdas=5").cells
        assert cell.method.build().n_lambdas == 20
        assert cell.method.settings["n_lambdas"] == (20 if name == "reg_phm" else 10)
    assert (cell.method.settings["grid"], cell.method.build().grid) == ([0.01, 100], None)


def test_a_grid_works_beside_methods_that_do_not_search():
    assert len(planned(f"{B1} methods=[reg_phm,cox] grid=[1,9]").cells) == 2
    assert len(planned(f"{B1} methods=cox experiment=paper").cells) == 1


def test_an_experiment_of_one_s_own_declares_sweeps_and_typing_overrules_it():
    Path("size.yaml").write_text(
        "replicates: 7\nmethods: [reg_phm]\nmethod: {reg_phm: {window: 2}}\n"
        "scenario: B\ncovariates: [toeplitz]\nscenario.dropout: 0.3\nsweep: {n_train: [100, 200]}\n"
    )
    plan = planned("experiment=size.yaml")
    assert (plan.settings.replicates, plan.cells[0].design.scenario.dropout) == (7, 0.3)
    assert [
        (c.design.label, c.design.n_train, c.method.settings["window"]) for c in plan.cells
    ] == [
        ("B.2", 100, 2),
        ("B.2", 200, 2),
    ]
    (cell,) = planned("experiment=size.yaml n_train=50 method.reg_phm.window=1").cells
    assert (cell.design.n_train, cell.method.settings["window"]) == (50, 1)


@pytest.mark.slow
def test_a_sweep_with_a_plug_in_ends_in_one_report(capsys):
    line = f"run {B1} n_train=50,80 n_test=20 replicates=3 n_jobs=1 methods={write_toy('marginal')}"
    assert main(line.split()) == 0
    assert "6/6 fits" in capsys.readouterr().err
    msep = pd.read_csv("out/study/tables/msep.csv")
    assert msep[["method", "n_train", "n"]].to_numpy().tolist() == [
        ["marginal", 50, 3],
        ["marginal", 80, 3],
    ]
    assert Path("out/study/report.html").is_file()


def test_a_run_that_changes_nothing_leaves_its_report_unless_a_file_is_gone():
    def written(*settings):
        line = "run experiment=exposure methods=[cox] n_train=200 n_jobs=1 output=o"
        assert main([*line.split(), *settings]) == 0
        return Path("o/report.html").stat().st_mtime_ns

    first = written("replicates=2")
    assert written("replicates=2") == first
    Path("o/tables/target.csv").unlink()
    second = written("replicates=2")
    assert second != first and Path("o/tables/target.csv").exists()
    third = written("replicates=2", "report.title=Mine")
    assert third != second and written("replicates=3", "report.title=Mine") != third


def test_check_and_replay_show_the_line_that_raised(capsys, monkeypatch):
    monkeypatch.setattr(run_verb, "publish", lambda *_, **__: None)
    small = f"{B1} n_train=50 n_test=20 n_jobs=1".split()
    assert main(["check", *small, f"methods={write_toy('marginal')}"]) == 0
    assert main(["check", *small, f"methods={write_toy('stalling')}"]) == 1
    assert "FAILED converges" in capsys.readouterr().out
    assert main(["run", *small, f"methods={write_toy('raising')}"]) == 0
    assert main(["replay"]) == 1
    shown = capsys.readouterr()
    assert "Stored: failed ZeroDivisionError" in shown.out
    assert "raise ZeroDivisionError" in shown.err
    assert main(["replay", "scenario=B.1", "method=raising", "replicate=2"]) == 0
    assert "raising in B.1, replicate 2" in capsys.readouterr().out
    assert main(["replay", "scenario=C.1"]) == 2


def test_simulate_writes_a_replicate_of_the_study_and_overwrites_nothing(capsys):
    line = ["simulate", "scenario=C", "covariates=toeplitz", "n_train=30", "output=a/c.csv"]
    assert main([*line, "replicate=3"]) == main([*line, "replicate=3"]) == 0
    assert main([*line, "replicate=4"]) == 2
    assert "exists with other content" in capsys.readouterr().err
    expected = draw_cohort(paper_design("C.2", n_train=30), 3).to_frame()
    pd.testing.assert_frame_equal(pd.read_csv("a/c.csv"), expected)


def test_help_shows_examples_without_loading_the_numerical_libraries():
    script = (
        "import sys; from simstudy.cli.main import VERBS, main\n"
        "for verb in ([], *([name] for name in VERBS)): main([*verb, '--help'])\n"
        "assert not {'numpy', 'pandas', 'hydra'} & sys.modules.keys()"
    )
    shown = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert shown.returncode == 0, shown.stderr
    assert shown.stdout.count("Examples:") == len(VERBS) + 1
