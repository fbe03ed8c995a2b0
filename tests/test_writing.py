"""A set of files replaces another whole, or not at all."""

import errno
import shutil
from itertools import count
from pathlib import Path

import pytest

from simstudy import InputError, writing
from simstudy.cli.main import main

NEW = {"a.csv": "new", "figures/b.png": "new", "model.json": "new"}


def content(folder):
    return {str(p.relative_to(folder)): p.is_dir() or p.read_text() for p in folder.rglob("*")}


def replace(folder):
    with writing.drafting(folder, ["a.csv", "stale.csv", "absent.csv"]) as draft:
        (draft / "figures").mkdir()
        for name, text in NEW.items():
            (draft / name).write_text(text)


@pytest.mark.parametrize(("owner", "step"), [(writing, "_write"), (Path, "replace")])
@pytest.mark.parametrize("earlier", [[], ["a.csv", "model.json", "stale.csv", "notes.txt"]])
def test_a_failure_at_any_step_leaves_the_folder_as_it_was(
    tmp_path, monkeypatch, owner, step, earlier
):
    folder, real = tmp_path / "out", getattr(owner, step)
    for name in earlier:
        folder.mkdir(exist_ok=True)
        (folder / name).write_text("old")
    before = content(tmp_path)
    for failing in count():
        calls = count()

        def fail_once(*arguments, calls=calls, failing=failing):
            if next(calls) == failing:
                raise OSError(errno.ENOSPC, "No space left on device")
            return real(*arguments)

        monkeypatch.setattr(owner, step, fail_once)
        try:
            replace(folder)
            break
        except OSError as error:
            assert not Path(error.filename).name.startswith(".")
            assert content(tmp_path) == before
    assert failing >= 3
    files = {
        Path(name).as_posix(): text for name, text in content(folder).items() if text is not True
    }
    assert files == NEW | ({"notes.txt": "old"} if earlier else {})


def test_a_full_disk_is_found_before_the_fit(tmp_path, monkeypatch, capsys):
    usage = shutil.disk_usage(tmp_path)._replace(free=1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    assert main(["fit", "data=never-opened.csv", f"output={tmp_path / 'new' / 'fit'}"]) == 2
    assert "has 0.0 MB free" in capsys.readouterr().err


def test_a_folder_that_cannot_be_written_is_named(tmp_path, monkeypatch):
    def refuse(dir):
        raise OSError(errno.EROFS, "Read-only file system")

    monkeypatch.setattr(writing, "TemporaryFile", refuse)
    with pytest.raises(InputError, match=r"cannot write in .*Read-only"):
        writing.check_writable(tmp_path / "fit", 1)
