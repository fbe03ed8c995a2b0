"""What differs on Windows and macOS, in R's set-up, and in a batch job."""

import ntpath
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path, PureWindowsPath
from types import SimpleNamespace

import pytest

from simstudy import MethodResult, shell
from simstudy.cohort_fit.stability import count_cores
from simstudy.plugins import sources
from simstudy.study.cells import MethodSpec
from simstudy.study.workers import launcher, supervisor
from tests.study.support import cells_of, computed, from_callable, has_ended, run, wait_until


def test_a_file_on_another_drive_keeps_its_path(monkeypatch):
    places = [sources.without_anchor(PureWindowsPath(p)) for p in ("C:/a/b.csv", "D:/a/b.csv")]
    assert [place.as_posix() for place in places] == ["C/a/b.csv", "D/a/b.csv"]
    monkeypatch.setattr(sources, "os", SimpleNamespace(path=ntpath))
    assert sources.relative_if_possible("D:/a/b.csv", "C:/a").endswith("D:/a/b.csv")


READS = """
from pathlib import Path
import numpy as np, simstudy

def method(sample):
    scratch = Path("scratch.txt")
    scratch.write_text(Path(TABLE).read_text()[:4])
    return simstudy.MethodResult({"0->1": np.ones(50, bool)}, message=scratch.read_text())
"""


def test_a_study_that_reads_elsewhere_and_keeps_a_scratch_file_is_continued(tmp_path, monkeypatch):
    """On Windows the table is on another drive, if the tests and the temporary folder are."""
    monkeypatch.chdir(tmp_path)
    Path("scratch.txt").write_text("older than the study")
    table = Path(__file__).parents[1] / "data" / "small.csv"
    Path("mine.py").write_text(f"TABLE = {str(table)!r}{READS}", encoding="utf-8")
    fits = run(cells_of(MethodSpec("mine", "mine.method")), 1, "out").fits
    assert fits["message"].tolist() == [table.read_text()[:4]]
    assert computed(cells_of(MethodSpec("mine", "mine.method")), 2, "out") == 1


def test_a_rewritten_file_is_new_where_ctime_is_its_creation(monkeypatch):
    monkeypatch.setattr(shell, "ON_WINDOWS", True)
    now = time.time()
    assert sources._changed_at(SimpleNamespace(st_ctime=1, st_mtime=now)) == now
    assert sources._changed_at(SimpleNamespace(st_ctime=1, st_mtime=now + 3600)) == 1


@pytest.mark.parametrize(("given", "counts"), [("3", [3, 2, 8]), ("", [16, 15, 8])])
def test_all_cores_are_those_that_slurm_gave(monkeypatch, given, counts):
    monkeypatch.setattr("joblib.cpu_count", lambda: 16)
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", given)
    monkeypatch.delenv("SLURM_CPUS_ON_NODE", raising=False)
    assert [supervisor.job_count(n_jobs) for n_jobs in (None, -2, 8)] == counts
    assert count_cores(-1) == counts[0]


def leaving_a_child(sample):
    child = subprocess.Popen([sys.executable, "-S", "-c", "import time; time.sleep(300)"])
    return MethodResult(selected={"0->1": []}, message=str(child.pid))


leaving_a_child.needs_true_times = True


@pytest.mark.slow
def test_a_child_ends_with_the_run_where_workers_are_not_forked(tmp_path, monkeypatch):
    monkeypatch.setattr(launcher, "FORKS", False)
    results = run(cells_of(from_callable(leaving_a_child)), 1, tmp_path)
    wait_until(lambda: has_ended(int(results.fits["message"].item())))
    assert next(iter(results.settings.values()))["method"]["benchmark"]


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("Rscript") or os.name == "nt", reason="it needs R and links")
def test_r_ignores_a_profiles_generator_and_a_linked_library(tmp_path, monkeypatch):
    (cache := tmp_path / "renv-cache" / "linked").mkdir(parents=True)
    (cache / "number").write_text("0.5\n")
    (tmp_path / "library").mkdir()
    (tmp_path / "library" / "linked").symlink_to(cache)
    (tmp_path / "profile").write_text('RNGkind("Wichmann-Hill", "Box-Muller")\n')
    (tmp_path / "mine.R").write_text(
        'mine <- function(data) list(selected = list("0->1" = "x1"), message = RNGkind(),\n'
        '  mix = as.numeric(readLines(file.path(.libPaths()[1], "linked", "number"))))\n'
    )
    monkeypatch.setenv("R_LIBS", str(tmp_path / "library"))
    monkeypatch.setenv("R_PROFILE_USER", str(tmp_path / "profile"))
    results = run(cells_of(MethodSpec("mine", "mine.R:mine", folder=tmp_path)), 1, tmp_path / "out")
    assert results.fits["message"].item() == "Mersenne-Twister; Inversion; Rejection"
    assert "data_files" not in next(iter(results.settings.values()))["method"]
