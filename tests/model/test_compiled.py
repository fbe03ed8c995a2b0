import errno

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
