import errno
import json
import os
import platform
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

from simstudy.errors import InputError
from simstudy.simulate.design import draw_cohort
from simstudy.simulate.generator import EVENT_COUNTS
from simstudy.study import store
from simstudy.study.results import load_results
from simstudy.study.store import Store, read_part
from tests.study.support import HERE, assert_same, cells_of, computed, replay, run, stored_cell, toy

FORMAT_1 = HERE.parent / "data" / "store_format_1"
FORMAT_2 = HERE.parent / "data" / "store_format_2"
FORMAT_3 = HERE.parent / "data" / "store_format_3"


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    return run(cells_of(), 3, tmp_path_factory.mktemp("undisturbed"))


@pytest.mark.parametrize(("writes", "left_to_do"), [(0, 3), (1, 3), (3, 1), (4, 0)])
@pytest.mark.slow
def test_a_run_continues_after_a_full_disk(tmp_path, monkeypatch, undisturbed, writes, left_to_do):
    """The writes are the manifest, three replicates, and the merged file."""
    room = iter(range(writes))

    def fsync(descriptor):
        if next(room, None) is None:
            os.ftruncate(descriptor, 10)
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        with pytest.raises(OSError, match=r"No space left.*store"):
            run(cells_of(), 3, tmp_path)
    assert not list(tmp_path.rglob("*.tmp"))
    assert computed(cells_of(), 3, tmp_path) == left_to_do
    assert_same(load_results(tmp_path), undisturbed)


def test_a_merge_cut_short_counts_no_fit_twice(tmp_path, monkeypatch, undisturbed):
    unlink = Path.unlink

    def interrupted(path, missing_ok=False):
        if path.name.startswith("part"):
            raise KeyboardInterrupt
        unlink(path, missing_ok)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "unlink", interrupted)
        with pytest.raises(KeyboardInterrupt):
            run(cells_of(), 3, tmp_path)
    fits = Store(tmp_path).fits
    (fits / ".part-0.parquet.1.tmp").write_bytes(b"PAR1")
    assert len(pd.read_parquet(fits)) == 6
    assert_same(load_results(tmp_path), undisturbed)
    assert computed(cells_of(), 3, tmp_path) == 0
    assert (len(list(fits.iterdir())), len(pd.read_parquet(fits))) == (1, 3)


def test_a_large_store_is_split(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "LARGEST_FILE", 7200)
    results = run(cells_of(toy(threshold=0)), 12, tmp_path)
    sizes = [path.stat().st_size for path in Store(tmp_path).fits.iterdir()]
    assert len(sizes) > 1
    assert max(sizes) <= 7200
    assert results.fits["replicate"].tolist() == list(range(1, 13))


def test_stored_estimates_are_the_method_s(tmp_path):
    (cell,) = cells_of()
    stored = run([cell], 2, tmp_path).coefficients.query("replicate == 2")
    record = replay(cell, 2)
    assert len(stored) > 0
    assert stored["covariate"].tolist() == record["covariate"].tolist()
    assert stored["estimate"].tolist() == record["estimate"].tolist()
    assert np.allclose(stored["upper"] - stored["estimate"], 1.96 * 0.05, atol=1e-5)


@pytest.mark.parametrize("pattern", ["fits/*.parquet", "manifest.json"])
def test_a_damaged_file_is_named_and_left_alone(tmp_path, undisturbed, pattern):
    run(cells_of(), 3, tmp_path)
    (path,) = (tmp_path / "store").glob(pattern)
    path.write_bytes(half := path.read_bytes()[:300])
    with pytest.raises(InputError, match=f"{path.name} is damaged"):
        run(cells_of(), 3, tmp_path)
    assert path.read_bytes() == half
    path.unlink()
    assert_same(run(cells_of(), 3, tmp_path), undisturbed)


@pytest.mark.parametrize(("old", "new"), [("0.075", "0.074"), ('"mspline"', '"msplind"')])
def test_a_changed_digit_or_letter_in_the_manifest_is_noticed(tmp_path, old, new):
    path = shutil.copytree(FORMAT_2, tmp_path / "out") / "store" / "manifest.json"
    path.write_text(path.read_text().replace(old, new, 1))
    with pytest.raises(InputError, match=r"manifest\.json is damaged"):
        load_results(tmp_path / "out")


def test_a_newer_format_is_refused(tmp_path):
    (tmp_path / "store").mkdir()
    (tmp_path / "store" / "manifest.json").write_text(json.dumps({"format": 99}))
    with pytest.raises(InputError, match="format 99"):
        run(cells_of(), 1, tmp_path)


def test_a_store_of_format_1_is_read_and_continued(tmp_path):
    output = shutil.copytree(FORMAT_1, tmp_path / "old")
    results = load_results(output)
    assert results.fits["status"].value_counts().to_dict() == {
        "ok": 3,
        "not_converged": 2,
        "failed": 1,
    }
    oracle = stored_cell(output, results.cells.set_index("method")["cell"]["oracle_idm_ict"])
    assert len(results.coefficients.query("cell == @oracle.id")) == 2 * 24
    # Old and new replicates belong together only while ids and random streams stay as they were.
    counts = results.events.query("replicate == 2")[list(EVENT_COUNTS)].iloc[0].to_dict()
    assert counts == draw_cohort(oracle.design, 2).event_counts
    assert computed([oracle], 3, output) == 1


@pytest.mark.parametrize("fixture", [FORMAT_1, FORMAT_2], ids=["format 1", "format 2"])
def test_a_resume_that_computes_nothing_leaves_the_parts(tmp_path, fixture):
    def files():
        return {path: path.read_bytes() for path in output.rglob("[!.]*.*")}

    output = shutil.copytree(fixture, tmp_path / "old")
    before, results = files(), load_results(output)
    own = results.cells.query("method in ['oracle_idm_ict', 'reg_cox']")["cell"].item()
    assert computed([stored_cell(output, own)], 2, output) == 0
    after = files()
    assert {path.name for path in before | after if before[path] != after[path]} <= {
        "manifest.json"
    }
    manifest = load_results(output).manifest
    assert all(manifest[key] == results.manifest[key] for key in ("format", "versions"))


def test_a_measure_can_be_added_to_a_store_of_format_1(tmp_path):
    output = shutil.copytree(FORMAT_1, tmp_path / "old")
    old = load_results(output)
    oracle = stored_cell(output, old.cells.set_index("method")["cell"]["oracle_idm_ict"])
    new = run([oracle], 2, output, measures=["auc"])
    assert new.coefficients.equals(old.coefficients)
    assert new.scores.query("measure == 'auc'")["value"].between(0.6, 1).tolist() == [True] * 2
    assert len(pd.read_parquet(output / "store" / "fits")) == 6


def test_a_store_of_format_3_is_read():
    """It has a target and no MSEP, a user's baseline, an object as a setting, and a mapping."""
    results = load_results(FORMAT_3)
    assert list(results.measures) == ["extremes.least", "extremes.most"]
    assert results.scores["value"].between(0, 1).tolist() == [True] * 4
    assert results.cells["method.show.penalty.scale"].tolist() == [0.25, 0.5]
    assert results.coefficients["estimate"].tolist() == [4.25, 4.5]
    assert results.fits["msep"].isna().all()


def test_a_store_of_format_4_is_read_and_resumes(tmp_path):
    """It holds the visit at the end in one condition, and loses it in the other."""
    output = shutil.copytree(HERE.parent / "data" / "store_format_4", tmp_path / "old")
    results = load_results(output)
    assert results.cells["scenario.last_visit"].tolist() == ["held", "lost"]
    cells = [stored_cell(output, cell) for cell in results.cells["cell"]]
    drawn = [draw_cohort(cell.design, 1).event_counts["observed_01"] for cell in cells]
    assert results.events["observed_01"].tolist() == drawn and drawn[0] > drawn[1]
    assert computed(cells, 1, output) == 0


def test_a_store_of_format_2_is_read():
    results = load_results(FORMAT_2)
    assert list(results.measures) == ["msep", "brier", "auc", "calibration"]
    assert results.scores.groupby("measure")["value"].count().tolist() == [4, 4, 2, 4]
    assert results.fits["mix"].count() == 2
    assert sorted(results.fits["warnings"].str.contains("thin ice")) == [False, False, True, True]


@pytest.mark.parametrize("fixture", [FORMAT_1, FORMAT_2], ids=["format 1", "format 2"])
def test_no_flipped_bit_goes_unseen(tmp_path, fixture):
    (source,) = Store(fixture).fits.iterdir()
    content, path = source.read_bytes(), tmp_path / source.name
    for bit in np.random.default_rng(0).choice(8 * len(content), 100, replace=False):
        flipped = bytearray(content)
        flipped[bit // 8] ^= 1 << bit % 8
        path.write_bytes(flipped)
        with pytest.raises(InputError, match="is damaged"):
            read_part(path)


def test_a_renamed_file_is_checked_by_its_pages(tmp_path):
    (source,) = Store(FORMAT_2).fits.iterdir()
    content, path = bytearray(source.read_bytes()), tmp_path / "mine.parquet"
    path.write_bytes(content)
    assert len(read_part(path)) == 4
    msep = pq.read_metadata(path).row_group(0).column(6)
    content[msep.data_page_offset + msep.total_compressed_size - 1] ^= 1
    path.write_bytes(content)
    with pytest.raises(InputError, match="is damaged"):
        read_part(path)


def test_a_sound_file_that_pyarrow_cannot_read_is_not_called_damaged(monkeypatch):
    def too_old(*arguments, **keywords):
        raise OSError("unknown encoding")

    monkeypatch.setattr(pq, "ParquetFile", too_old)
    with pytest.raises(InputError, match=r"is intact, but pyarrow .* upgrade pyarrow"):
        load_results(FORMAT_1)


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP])
def test_a_file_system_without_locks_still_has_one_writer(tmp_path, monkeypatch, code):
    def flock(descriptor, operation):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", flock)
    with Store(tmp_path).writing(), pytest.raises(InputError, match="another run is writing"):
        run(cells_of(), 1, tmp_path)
    (tmp_path / "store" / ".writer").write_text(f"{2**22 + 1} {platform.node()}")  # a dead one
    assert computed(cells_of(), 1, tmp_path) == 1
