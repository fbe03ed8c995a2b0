"""A notebook's function keeps its id through a restart, and only until something in it changes."""

import os
import pickle
import subprocess
import sys

import pytest

from simstudy.errors import InputError, NotReusedWarning
from simstudy.study.cells import MethodSpec
from tests.study.support import from_callable

NOTEBOOK = """
import dataclasses, enum, functools, os, numba, numpy as np, pandas as pd
LIMIT, UNUSED = 2, 5
WEIGHTS, NAMES = np.array([1.0, 3.0]), {"a", "b", "c"}
TABLE = pd.DataFrame({"x": [1, 4], "y": ["u", "v"]})
RNG = np.random.default_rng(7)

class Side(enum.Enum):
    LOW = 10

@functools.cache
def cached(x): return x + 100

@numba.njit
def compiled(x): return x + 1000

def closure(step):
    return lambda x: x + step
shifted = closure(0.5)

def helper(n, power=1):
    return LIMIT ** power if n == 0 else helper(n - 1)

@dataclasses.dataclass
class Method:
    scale: float = 1.5
    @functools.cached_property
    def twice(self): return 2 * self.scale
    @staticmethod
    def offset(): return 0.25
    def __call__(self, sample):
        parts = helper(2), WEIGHTS.sum(), len(NAMES), TABLE.x.sum(), Side.LOW.value, RNG.random()
        unused = cached, compiled, os.environ.get("SIMSTUDY_TEST_VALUE")
        return shifted(sum(parts)) * self.twice + self.offset()

method = functools.partial(Method(scale=3.0))
"""


def spec_of(text, name="method"):
    scope = {"__name__": "__main__"}
    exec(text, scope)
    return from_callable(scope[name], "mine")


def test_the_id_survives_a_restart_and_the_code_runs_there():
    spec = spec_of(NOTEBOOK)
    program = (
        f"{NOTEBOOK}\nimport pickle, sys\nfrom simstudy.study.cells import MethodSpec\n"
        "print(MethodSpec.from_settings('mine', {'_target_': method}, None).plugin.digest)\n"
        "LIMIT = 99\n"
        "print(pickle.load(sys.stdin.buffer).build()(None))"
    )
    printed = subprocess.check_output(
        [sys.executable, "-c", program],
        input=pickle.dumps(spec),
        env=os.environ | {"PYTHONHASHSEED": "11"},
    )
    assert printed.decode().split() == [spec.plugin.digest, str(spec_of(NOTEBOOK).build()(None))]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("= 2, 5", "= 2.0, 5"),
        ("[1.0, 3.0]", "[1.0, 3.5]"),
        ('"b", "c"', '"b", "d"'),
        ('"u", "v"', '"u", "w"'),
        ("default_rng(7)", "default_rng(8)"),
        ("LOW = 10", "LOW = 11"),
        ("x + 100\n", "x + 101\n"),
        ("x + 1000", "x + 1001"),
        ("closure(0.5)", "closure(0.6)"),
        ("power=1", "power=2"),
        ("LIMIT **", "LIMIT *"),
        ("2 * self.scale", "3 * self.scale"),
        ("return 0.25", "return 0.35"),
        ("scale=3.0", "scale=4.0"),
    ],
)
def test_an_edit_to_anything_that_it_uses_changes_the_id(old, new):
    assert spec_of(NOTEBOOK).identity != spec_of(NOTEBOOK.replace(old, new)).identity


def test_moved_lines_comments_and_unused_values_keep_the_id(monkeypatch):
    first = spec_of(NOTEBOOK).identity
    assert spec_of("\n\n# a note" + NOTEBOOK.replace("= 2, 5", "= 2, 6")).identity == first
    monkeypatch.setenv("SIMSTUDY_TEST_VALUE", "1")
    assert spec_of(NOTEBOOK).identity != first


@pytest.mark.parametrize("lookup", ["globals()['K']", "eval('K + 0')"])
def test_what_cannot_be_followed_is_said_and_never_reused(lookup):
    with pytest.warns(NotReusedWarning, match="mine uses .* not reused"):
        first, second = (spec_of(f"K = 4\ndef method(s): return {lookup}") for _ in range(2))
    assert first.identity != second.identity
    assert pickle.loads(pickle.dumps(first)).build()(None) == 4


def test_what_cannot_travel_is_refused_by_name():
    with pytest.raises(InputError, match=r"mine cannot .*lock"):
        spec_of("import threading\nLOCK = threading.Lock()\ndef method(s): return LOCK")


def test_a_module_s_function_has_its_file_s_id_unless_memory_differs(tmp_path, monkeypatch):
    (tmp_path / "own_module.py").write_text("K = 1\ndef method(sample): return K\n")
    monkeypatch.syspath_prepend(tmp_path)
    import own_module

    from_file = MethodSpec("method", "own_module.method", folder=tmp_path)
    assert from_callable(own_module.method).identity == from_file.identity
    own_module.K = 2
    patched = from_callable(own_module.method)
    assert patched.identity != from_file.identity
    assert pickle.loads(pickle.dumps(patched)).build()(None) == 2
