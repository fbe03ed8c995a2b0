"""A command's help is the manual's table, and has every setting that the command takes."""

import re
from dataclasses import fields

import pytest

from simstudy import RegIdmIct
from simstudy.cli.main import main
from simstudy.settings import read_conf

INTERNAL = {"defaults", "all", "name", "sweep", "unless_chosen"}


def names(settings):
    for key, value in settings.items():
        if key not in INTERNAL:
            yield key
            yield from names(value) if isinstance(value, dict) else ()


@pytest.mark.parametrize("verb", ["run", "plan", "simulate", "report", "fit", "predict"])
def test_the_help_has_every_setting(verb, capsys):
    assert main([verb, "--help"]) == 0
    text = capsys.readouterr().out
    wanted = {
        *names(read_conf(verb)),
        *(field.name for field in fields(RegIdmIct) if verb == "run"),
    }
    assert wanted - set(re.findall(r"\w+", text)) == set()
    assert "](" not in text and max(map(len, text.splitlines())) <= 100
