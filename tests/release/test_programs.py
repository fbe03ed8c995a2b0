"""Programs written against release 0.1.0 still run."""

from pathlib import Path

import pytest

import simstudy.cli.main

DATA = Path(__file__).parent / "data"

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("program", sorted(DATA.glob("manual/*.txt")), ids=lambda path: path.stem)
def test_the_released_manual_runs(program, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile(program.read_text("utf-8"), program.name, "exec"), {"__name__": "__main__"})


def test_a_released_subclass_of_a_method_still_chooses_its_own_solver(tmp_path, capsys):
    (tmp_path / "early_stopping.py").write_bytes((DATA / "early_stopping.txt").read_bytes())
    method = tmp_path / "early.yaml"
    method.write_text("_target_: early_stopping.EarlyStoppingTt\nmixes: [1]\nn_lambdas: 3\n")
    simstudy.cli.main.main(["check", f"methods={method}", "baseline=weibull"])
    failed = [line for line in capsys.readouterr().out.splitlines() if "FAILED" in line]
    assert failed == ["  FAILED converges"]  # its solver stops short, and the default does not
