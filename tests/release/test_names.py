"""Every public name of either release imports from where it was, and takes the same arguments."""

import inspect
import re
from enum import EnumType
from importlib import import_module
from pathlib import Path

import pytest

from simstudy.compat.hashing import released_name

HASHED = Path(__file__).parents[2] / "simstudy" / "compat" / "hashed.txt"
LISTS = sorted(Path(__file__).parent.glob("data/names_*.txt"))
LINES = [line for path in LISTS for line in path.read_text().splitlines()]
MODULES = sorted({line.partition(":")[0] for line in LINES})


def fault(module, entry):
    name, _, arguments = re.fullmatch(r"([\w.]+)(\((.*)\))?", entry).groups()
    found = import_module(module)
    for part in name.split("."):
        fields = {*getattr(found, "__dataclass_fields__", ())}
        if not hasattr(found, part) and part not in fields:
            return f"{name} is gone"
        found = getattr(found, part, None)
    if not arguments or isinstance(found, EnumType):  # whose arguments are Python's own
        return None
    positional, _, keywords = (part.strip(",") for part in arguments.partition("*"))
    positional, keywords = (
        list(filter(None, names.split(","))) for names in (positional, keywords)
    )
    signature = inspect.signature(getattr(found, "py_func", found))
    order = [p.name for p in signature.parameters.values() if p.kind is not p.KEYWORD_ONLY]
    try:
        signature.bind(*positional, **dict.fromkeys(keywords))
    except TypeError as error:
        return f"{entry}: {error}"
    return None if order[: len(positional)] == positional else f"{entry} now takes {order}"


@pytest.mark.parametrize("module", MODULES)
def test_released_names_keep_their_place_and_arguments(module):
    import_module(module)
    entries = [line.partition(":")[2] for line in LINES if line.startswith(f"{module}:")]
    assert list(filter(None, (fault(module, entry) for entry in entries))) == []


def test_released_names_are_hashed_as_they_were():
    """Or else a script that uses one would compute its stored fits again."""
    rows = [line.split() for line in HASHED.read_text().splitlines() if not line.startswith("#")]
    names = [[f"simstudy.{row[0]}", entry.partition("(")[0]] for row in rows for entry in row[1:]]
    found = [released_name(getattr(import_module(module), name)) for module, name in names]
    assert found == names
