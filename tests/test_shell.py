"""A printed command runs as it is pasted."""

import os
import subprocess
import sys

import pytest

from simstudy import shell

WORDS = ["a=1", "methods=[a,b]", "output=my folder\\", "x={k: 'v'}", 'say="0->1" & so', "p=C:\\a"]


def test_this_systems_shell_passes_every_word_on():
    code = "import sys; print(sys.argv[1:])"
    command = shell.join([sys.executable, "-S", "-c", code, *WORDS])
    ran = subprocess.run(command, shell=True, capture_output=True, text=True, env=os.environ)
    assert ran.stdout.strip() == repr(WORDS)


def test_the_windows_form(monkeypatch):
    monkeypatch.setattr(shell, "ON_WINDOWS", True)
    assert shell.join(WORDS[:3]) == r'a=1 "methods=[a,b]" "output=my folder\\"'
    text = "a method's own, as in 'methods=[a,b]' or 'range(1,3)'; the paper's x='1'"
    expected = "a method's own, as in \"methods=[a,b]\" or \"range(1,3)\"; the paper's x='1'"
    assert shell.for_this_shell(text) == expected


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        (["run", "'methods=[a,b]'", "n=1"], ["run", "methods=[a,b]", "n=1"]),
        (["'output=my", "own", "folder'", "n=1"], ["output=my own folder", "n=1"]),
        (["title='a'", "output=Bob's"], ["title='a'", "output=Bob's"]),
    ],
)
def test_single_quotes_that_cmd_keeps_are_harmless(given, meant):
    assert shell.as_meant(given) == meant
