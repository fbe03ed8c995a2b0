import os
import subprocess
import sys
from pathlib import Path

import pytest

from simstudy.study.cells import MethodSpec
from tests.study.support import cells_of, computed, run

READS = """
from pathlib import Path
import numpy as np, simstudy

def method(sample):
    count = int(Path(__file__).with_name("count.txt").read_text())
    return simstudy.MethodResult({"0->1": np.arange(50) < count}, lambda z, t: t / 18)
"""


def test_an_undeclared_file_is_found_hashed_and_remembered(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text(READS)

    def cells(count):
        Path("count.txt").write_text(str(count))
        return cells_of(MethodSpec("mine", "mine.method"))

    first = run(cells(2), 2, "out")
    assert "method.mine reads count.txt" in capsys.readouterr().err
    assert (len(first.coefficients), len(first.manifest["cells"])) == (4, 1)
    assert len(run(cells(3), 2, "out").coefficients) == 6
    assert computed(cells(2), 2, "out") == 0
    assert capsys.readouterr().err == ""


@pytest.mark.slow
def test_a_cache_of_compiled_code_is_no_data_file(tmp_path):
    """The second run loads what the first compiled, from a folder whose name says nothing."""
    script = """if True:
        import simstudy
        from simstudy.model.compiled import exp

        def mine(sample):
            return simstudy.MethodResult({"0->1": exp(sample.covariates[0].copy()) > 1})

        print(simstudy.check(methods=[mine]))
    """
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "compiled")}
    for _ in range(2):
        printed = subprocess.check_output(
            [sys.executable, "-c", script], env=environment, text=True
        )
        assert printed.splitlines()[-1] == "True", printed
    assert list(tmp_path.glob("compiled/**/*.nbi"))
