"""The API reference lists all that is public, each with its arguments and results."""

import ast
import dataclasses
import doctest
import inspect
import re
from itertools import pairwise
from pathlib import Path

import pytest

import simstudy

PAGE = (Path(__file__).parents[1] / "docs" / "api.md").read_text("utf-8")


def test_the_page_lists_every_public_name():
    listed = re.findall(r"^::: (\S+)", PAGE, re.MULTILINE)
    assert sorted(listed) == sorted(f"simstudy.{name}" for name in simstudy.__all__)


def with_docstrings(cls):
    """The fields that have a docstring under them, which the page shows as their help."""
    body = ast.parse(inspect.getsource(cls)).body[0].body
    pairs = ((field, below) for field, below in pairwise(body) if isinstance(field, ast.AnnAssign))
    return {field.target.id for field, below in pairs if isinstance(below, ast.Expr)}


def undocumented(value):
    text = inspect.getdoc(value) or ""
    if inspect.isfunction(value):
        signature = inspect.signature(value)
        names = [name for name in signature.parameters if name not in ("self", "cls")]
        names += [] if signature.return_annotation is None else ["Returns"]
    else:
        own = vars(value).get("__annotations__", {})
        fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
        names = [field.name for field in fields if field.name in own and field.name[0] != "_"]
        names = [name for name in names if name not in with_docstrings(value)]
    return [
        name for name in names if not re.search(rf"^\s*\**{name}( \(.*\))?:", text, re.MULTILINE)
    ]


@pytest.mark.parametrize("name", simstudy.__all__)
def test_arguments_and_results_are_documented(name):
    value = getattr(simstudy, name)
    members = vars(value).items() if inspect.isclass(value) else ()
    new = [(k, one) for k, one in members if not any(hasattr(base, k) for base in value.__bases__)]
    methods = [one for key, one in new if inspect.isfunction(one) and key[0] != "_"]
    missing = {one.__name__: undocumented(one) for one in [value, *methods] if one.__doc__}
    assert value.__doc__ and {key: names for key, names in missing.items() if names} == {}


def test_fit_shows_its_keywords_and_takes_their_defaults():
    keywords = list(inspect.signature(simstudy.fit).parameters.values())[1:]
    defaults = {keyword.name: keyword.default for keyword in keywords}
    assert {"columns", "knots", "fdr", "n_jobs"} < defaults.keys()
    cohort = simstudy.draw("B.1", n_train=200).iloc[:, :6]
    assert simstudy.fit(cohort, **defaults).coefficients.equals(simstudy.fit(cohort).coefficients)


def examples():
    finder = doctest.DocTestFinder()
    public = {name: getattr(simstudy, name) for name in simstudy.__all__}
    found = (test for name, value in public.items() for test in finder.find(value, name, globs={}))
    return [test for test in found if test.examples]


@pytest.mark.slow
@pytest.mark.parametrize("example", examples(), ids=lambda example: example.name)
def test_the_examples_run(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert runner.run(example).failed == 0
