"""A report overwrites and deletes only what simstudy wrote."""

import errno
import os
import shutil
from io import BytesIO
from pathlib import Path

import pytest
from matplotlib.figure import Figure
from PIL import Image

from simstudy.errors import InputError
from simstudy.report.folder import LEDGER, replacing, saved_settings
from simstudy.report.options import chosen_options
from tests.report.synthetic import cell, results_of

RELEASED = Path(__file__).parents[1] / "release" / "data" / "study" / "out" / "tables"


def put(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)


def report(output, files, settings=None):
    with replacing(output, settings) as draft:
        put(draft, files)


def contents(output):
    paths = (path for path in output.rglob("*") if path.is_file() and path.name != LEDGER)
    return {path.relative_to(output).as_posix(): path.read_bytes() for path in paths}


def test_a_users_files_stay_whatever_their_names(tmp_path, caplog):
    theirs = {"figures/sweep_results.png": b"a", "tables/intervals.tex": b"b", "report.html": b"c"}
    put(tmp_path, theirs)
    for content in (b"1", b"2"):
        report(tmp_path, {"report.html": content, "tables/msep.csv": content})
        ours = {"report.simstudy.html": content, "tables/msep.csv": content}
        assert contents(tmp_path) == theirs | ours
    assert "report.simstudy.html" in caplog.text
    (tmp_path / "report.html").unlink()
    report(tmp_path, {"report.html": b"3"})
    assert contents(tmp_path) == theirs | {"report.html": b"3"}


def test_an_edited_file_becomes_the_users(tmp_path):
    report(tmp_path, dict.fromkeys(["tables/a.tex", "tables/b.tex", "tables/c.tex"], b"1\n"))
    edited = {"tables/a.tex": b"mine", "tables/b.tex": b"mine"}
    put(tmp_path, edited | {"tables/c.tex": b"1\r\n"})
    report(tmp_path, {"tables/a.tex": b"2"})
    assert contents(tmp_path) == edited | {"tables/a.simstudy.tex": b"2"}


def test_the_releases_files_are_known_without_a_ledger(tmp_path):
    def saved(kind, **options):
        Figure((1, 1)).savefig(content := BytesIO(), format=kind, **options)
        return content.getvalue()

    Image.new("RGB", (9, 9)).quantize().save(png := BytesIO(), "png", dpi=(200, 200))
    shutil.copytree(RELEASED, tmp_path / "tables")
    title = b"<title>Variable selection in illness-death models: a simulation study</title>"
    released = {
        "report.html": b"<!doctype html>\n" + title + b"(figures/zip_2.pdf)",
        "figures/zip_2.png": png.getvalue(),
        "figures/zip_2.pdf": saved("pdf", metadata={"CreationDate": None}),
    }
    theirs = {
        "figures/sweep_copy.png": png.getvalue(),
        "figures/sweep_results.png": saved("png", dpi=200),
        "figures/zip.pdf": saved("pdf"),
        "tables/intervals.tex": rb"\begin{tabular}",
        "tables/paired.csv": b"scenario,method,mine\n",
    }
    put(tmp_path, released | theirs)
    report(tmp_path, {"tables/msep.csv": b"new"})
    assert contents(tmp_path) == theirs | {"tables/msep.csv": b"new"}


@pytest.mark.skipif(os.name != "nt", reason="only Windows keeps an open file from being replaced")
def test_a_table_that_is_really_open_is_named(tmp_path):
    before = dict.fromkeys(["a.md", "b.csv"], b"1")
    report(tmp_path, before)
    with (tmp_path / "b.csv").open(), pytest.raises(PermissionError) as caught:
        report(tmp_path, dict.fromkeys(before, b"2"))
    assert "b.csv is open" in caught.value.__notes__[0] and contents(tmp_path) == before


@pytest.mark.parametrize("locked", ["b.csv", "stale.csv"])
def test_a_table_that_is_open_in_excel_leaves_the_report_as_it_was(tmp_path, monkeypatch, locked):
    def replace(path, target, usual=Path.replace):
        if tmp_path / locked in (path, target):
            raise PermissionError(errno.EACCES, "Permission denied")
        return usual(path, target)

    before = dict.fromkeys(["a.md", "b.csv", "stale.csv"], b"1")
    report(tmp_path, before, {"title": "Old"})
    with monkeypatch.context() as patch, pytest.raises(PermissionError) as caught:
        patch.setattr(Path, "replace", replace)
        report(tmp_path, {"a.md": b"2", "b.csv": b"2"}, {"title": "New"})
    assert caught.value.__notes__ == [f"If {locked} is open in a program such as Excel, close it."]
    assert contents(tmp_path) == before and saved_settings(tmp_path) == {"title": "Old"}
    report(tmp_path, {"a.md": b"3", "b.csv": b"3"})
    assert contents(tmp_path) == {"a.md": b"3", "b.csv": b"3"}


@pytest.mark.parametrize(("name", "message"), [("tables", "is a file"), (LEDGER, "is damaged")])
def test_what_is_in_the_way_is_named_and_kept(tmp_path, name, message):
    put(tmp_path, {name: b"[1]"})
    with pytest.raises(InputError, match=message):
        report(tmp_path, {"tables/msep.csv": b"1"})
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"[1]"]


def test_the_title_and_the_reference_are_kept_until_they_are_changed(tmp_path):
    def options(method, *given):
        return tuple(dict(chosen_options(results_of([cell(method)]), tmp_path, *given)).values())

    report(tmp_path, {}, {"title": "Été", "reference": "mine"})
    assert options("mine", None, None) == ("Été", "mine")
    assert options("mine", "", None) == ("", "mine")
    assert options("other", None, None) == ("Été", None)
