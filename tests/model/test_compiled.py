import errno
import sys
from collections import namedtuple

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

from simstudy.model.compiled import kernel


def doubled(x):
    return 2 * x


@pytest.mark.parametrize("full", [False, True])
def test_a_kernel_is_cached_if_the_disk_has_room_and_works_if_not(full, monkeypatch, tmp_path):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    if full:
        monkeypatch.setattr(IndexDataCacheFile, "_save_data", fail)
    assert kernel(doubled)(21) == 42
    assert len(list(tmp_path.rglob("*.nbi"))) == (not full)


def test_a_cache_that_names_a_class_of_an_older_version_is_replaced(tmp_path, monkeypatch):
    def first(pair):
        return pair[0]

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    module = sys.modules[__name__]
    monkeypatch.setattr(module, "Old", namedtuple("Old", "a b"), raising=False)
    assert kernel(first)(module.Old(1, 2)) == 1
    monkeypatch.delattr(module, "Old")
    assert kernel(first)((3, 4)) == 3
    again = kernel(first)
    assert again((5, 6)) == 5 and again._compiled.stats.cache_hits
