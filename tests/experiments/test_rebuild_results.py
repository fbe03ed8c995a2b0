"""What results/ keeps of a report."""

import shutil
from pathlib import Path

import pytest

import simstudy
from experiments import rebuild_results
from simstudy.writing import ReportFolder

STUDY = Path(__file__).parents[1] / "release" / "data" / "study" / "out"


@pytest.mark.slow
def test_a_folder_keeps_its_store_and_the_files_that_a_page_links_to(tmp_path, monkeypatch):
    folder = tmp_path / "results" / "intervals"
    shutil.copytree(STUDY / "store", folder / "store")
    simstudy.load(folder).report()
    (folder / "notes.txt").write_text("mine")
    (tmp_path / "README.md").write_text("[It](results/intervals/tables/summary.md)")
    monkeypatch.setattr(rebuild_results, "ROOT", tmp_path)
    rebuild_results.rebuild(folder)
    title = rebuild_results.TITLES["intervals"]
    assert [path.name for path in folder.glob("tables/*")] == ["summary.md"]
    assert title in (folder / "tables" / "summary.md").read_text("utf-8")
    assert ReportFolder(folder).settings()["title"] == title
    assert (folder / "notes.txt").exists() and (folder / "store" / "manifest.json").exists()
