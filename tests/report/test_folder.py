"""A report overwrites and deletes only what simstudy wrote."""

import errno
import os
import signal
from itertools import count
from pathlib import Path

import pytest

from simstudy import writing
from simstudy.errors import InputError
from simstudy.report.summary import chosen_options
from simstudy.writing import ReportFolder
from tests.report.synthetic import cell, results_of

LEDGER = "simstudy-report.json"


def put(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)


def report(output, files, settings=None):
    with ReportFolder(output).replacing(settings) as draft:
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


def test_a_report_of_another_kind_counts_as_the_users(tmp_path):
    fitted = {"model.json": b"fit", "report.html": b"fit"}
    with ReportFolder(tmp_path, "fit").replacing() as draft:
        put(draft, fitted)
    report(tmp_path, {"report.html": b"study"})
    assert contents(tmp_path).items() > (fitted | {"report.simstudy.html": b"study"}).items()


OLD = dict.fromkeys(["a.csv", "figures/b.png", "model.json", "stale.csv"], b"old")
NEW = dict.fromkeys(["a.csv", "figures/b.png", "model.json", "tables/c.csv"], b"new")
MINE = {"notes.txt": b"mine", ".notes.txt.999999.old": b"mine"}


def stop_at(moment, stop, patch):
    """Call `stop` just before or just after one of the steps that change the disk."""
    moments = count()

    def stopping(step):
        def wrapper(*arguments, **options):
            if next(moments) == moment:
                stop()
            step(*arguments, **options)
            if next(moments) == moment:
                stop()

        return wrapper

    for owner, name in [(writing, "_write"), (Path, "replace"), (Path, "unlink"), (Path, "mkdir")]:
        patch.setattr(owner, name, stopping(getattr(owner, name)))


def write_model(folder, files):
    """As the command does: it checks the folder first."""
    destination = ReportFolder(folder, reserved=("model.json",))
    destination.check(1)
    with destination.replacing() as draft:
        put(draft, files)


def interrupted(folder, moment):
    def interrupt():
        raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch:
        stop_at(moment, interrupt, patch)
        try:
            write_model(folder, NEW)
        except KeyboardInterrupt:
            return True
    return False


def killed(folder, moment):
    if not (child := os.fork()):
        try:
            stop_at(moment, lambda: os.kill(os.getpid(), signal.SIGKILL), pytest.MonkeyPatch())
            write_model(folder, NEW)
        finally:
            os._exit(0)
    return os.WIFSIGNALED(os.waitpid(child, 0)[1])


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("earlier", [{}, OLD], ids=["first", "again"])
@pytest.mark.parametrize("stopped", [interrupted, killed] if hasattr(os, "fork") else [interrupted])
def test_after_a_stop_at_any_step_the_same_command_works(tmp_path, monkeypatch, stopped, earlier):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))  # a killed process leaves its draft
    monkeypatch.setattr(os, "fsync", lambda _: None)  # it is slow, and only a power cut needs it
    for moment in count():
        folder = tmp_path / str(moment)
        put(folder, MINE)
        if earlier:
            write_model(folder, earlier)
        if not stopped(folder, moment):
            break
        left = {name: text for name, text in contents(folder).items() if name in OLD | NEW}
        assert len(set(left.values())) <= 1, "old files among new ones"
        assert stopped is killed or left in (earlier, NEW)
        write_model(folder, NEW)
        assert contents(folder) == NEW | MINE
    assert moment > 30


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
    assert contents(tmp_path) == before and ReportFolder(tmp_path).settings() == {"title": "Old"}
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
