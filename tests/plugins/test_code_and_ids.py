"""The code that runs is the code that the id names."""

import pickle
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from simstudy.errors import InputError, UnhashedFileError
from simstudy.study.cells import MethodSpec


def spec_in(folder, target="mine.method", settings=None, data_files=(), **modules):
    folder.mkdir(exist_ok=True)
    for name, text in modules.items():
        (folder / f"{name}.py").write_text(text)
    return MethodSpec("mine", target, settings or {}, folder=folder, data_files=data_files)


def value(spec):
    return spec.build()(None)


def test_two_plugins_both_follow_an_edit_to_their_shared_helper(tmp_path):
    text = "from helper import K\ndef method(sample): return K"
    for k in (1, 2, 1):
        files = {"a": text, "b": text, "helper": f"K = {k}"}
        specs = [spec_in(tmp_path, f"{name}.method", **files) for name in "ab"]
        assert list(map(value, specs)) == [k, k]
    assert "helper" not in sys.modules


def test_threads_keep_their_namesake_helpers_apart(tmp_path):
    text = "import time\ndef method(go):\n go.wait(); time.sleep(.01); import utils; return utils.K"
    methods = [spec_in(tmp_path / k, mine=text, utils=f"K = {k!r}").build() for k in "ab"] * 3
    go = threading.Event()
    with ThreadPoolExecutor(2) as pool:
        results = pool.map(lambda method: method(go), methods)
        go.set()
        assert "".join(results) == "ababab"


@pytest.mark.parametrize("how", ["inserted", "already there", "by name"])
def test_a_helper_on_sys_path_is_hashed_and_shipped(tmp_path, monkeypatch, how):
    (library := tmp_path / "library").mkdir()
    text = "import far\ndef method(sample): return far.K"
    if how == "inserted":
        text = f"import sys\nsys.path.insert(0, {str(library)!r})\n{text}"
    else:
        monkeypatch.syspath_prepend(library)
    if how == "by name":
        text = text.replace("import far", "import importlib\nfar = importlib.import_module('far')")
    specs = []
    for k in (1, 22):
        (library / "far.py").write_text(f"K = {k}")
        specs.append(spec_in(tmp_path / "own", mine=text))
    (library / "far.py").unlink()
    assert specs[0].identity != specs[1].identity
    assert list(map(value, specs)) == [1, 22]


@pytest.mark.parametrize("text", ["K = {}\ndef method(s): return K", "def method(s): return {}"])
def test_a_data_file_must_be_declared_and_then_decides_the_id(tmp_path, text):
    text = "from pathlib import Path\n" + text.format("Path(__file__).with_name('k').read_text()")
    (tmp_path / "k").write_text("1")
    with pytest.raises(UnhashedFileError, match=r'mine reads k,.*data_files: \["k"\]'):
        value(spec_in(tmp_path, mine=text))
    first = spec_in(tmp_path, data_files=["k"])
    assert value(first) == "1"
    (tmp_path / "k").write_text("2")
    second = spec_in(tmp_path, data_files=["k"])
    assert (value(second), second.identity == first.identity) == ("2", False)


def test_a_setting_that_names_a_declared_file_gets_it_as_it_was_hashed(tmp_path):
    (tmp_path / "k.txt").write_text("1")
    text = "from pathlib import Path\ndef method(sample, path): return Path(path).read_text()"
    spec = spec_in(tmp_path, settings={"path": "k.txt"}, data_files="k.txt", mine=text)
    (tmp_path / "k.txt").unlink()
    assert value(pickle.loads(pickle.dumps(spec))) == "1"
    with pytest.raises(InputError, match=r"method.mine.data_files: there is no file k.txt"):
        spec_in(tmp_path, data_files=["k.txt"])


def test_numba_s_cache_does_not_outlive_an_edit_to_a_helper(tmp_path):
    text = "import numba\nfrom helper import K\n@numba.njit(cache=True)\ndef method(s): return K"
    spec_in(tmp_path, mine=text)
    assert [value(spec_in(tmp_path, helper=f"K = {k}")) for k in (1, 2)] == [1, 2]
