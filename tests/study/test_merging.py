"""Shards that are merged give the whole run."""

import os
import shutil
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import simstudy
from simstudy import InputError
from simstudy.cli.main import main
from simstudy.study.store import Shares

GRID = {"experiment": "exposure", "methods": ["cox", "phm"], "n_train": [100, 150], "n_jobs": 1}
STUDIES = {
    "a grid": GRID | {"replicates": 4, "estimands": ["log_ratio", "risk_difference"]},
    "a region": GRID | {"target": {"ratio": simstudy.interval(1, 2)}, "points": 5},
}


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def part(shard, output=None, **changes):
    output = output or f"part{shard.replace('/', 'of')}"
    simstudy.run(**GRID | {"replicates": 4} | changes, shard=shard, output=output)
    return output


def contents(*folders):
    files = (path for folder in folders for path in Path(folder).rglob("*") if path.is_file())
    return {path: path.read_bytes() for path in files}


def assert_same_tables(ours, theirs):
    assert ours.tables.keys() == theirs.tables.keys()
    for name in ours.tables.keys() - {"fits"}:  # which has the times
        pd.testing.assert_frame_equal(ours.tables[name], theirs.tables[name], check_exact=True)


@given(st.integers(1, 12), st.integers(1, 7), st.integers(1, 30), st.none() | st.integers(1, 20))
def test_every_replicate_is_in_one_shard(parts, designs, replicates, points):
    ids = [f"d{k}" for k in range(designs)]
    whole, sizes = Shares(ids, points, None), [0] * parts
    for design in ids:
        dealt = []
        for k in range(parts):
            numbers = Shares(ids, points, f"{k + 1}/{parts}").numbers(design, replicates)
            assert {whole.shard_of(design, number, parts) for number in numbers} <= {k + 1}
            dealt += numbers
            sizes[k] += len(numbers)
        assert sorted(dealt) == sorted(whole.numbers(design, replicates))
    assert points or max(sizes) - min(sizes) <= min(designs, parts)


@pytest.mark.parametrize("study", STUDIES.values(), ids=STUDIES)
def test_the_merge_equals_the_whole_run_whatever_the_order_or_overlap(study, capsys):
    whole = simstudy.run(**study, output="whole")
    parts = []
    for shard in ("1/3", "2/3", "3/3", "1/2"):
        parts.append(f"part{len(parts)}")
        simstudy.run(**study, shard=shard, output=parts[-1])
    before = contents(*parts)
    capsys.readouterr()
    assert_same_tables(simstudy.merge(parts, "all"), whole)
    assert capsys.readouterr().err == ""
    simstudy.merge([*parts[::-1], parts[0]], "reversed")
    assert list(contents("all").values()) == list(contents("reversed").values())
    assert contents(*parts) == before
    assert simstudy.load("all").results.manifest == whole.results.manifest
    assert simstudy.run(**study, output="all", dry_run=True).preview.to_do == 0


def test_missing_shards_are_named_and_can_be_added_later(capsys):
    assert main(["merge", f"inputs=[{part('1/4')},{part('3/4')}]", "output=all"]) == 0
    shown = capsys.readouterr()
    assert "Missing: 8 of the fits of cox, phm" in shown.err and "shards 2/4, 4/4." in shown.err
    assert "incomplete" in shown.out
    with pytest.raises(InputError, match="they differ in seed"):
        simstudy.merge([part("2/4", "other", seed=2)], "all")
    part("2/4"), part("4/4")
    merged = simstudy.merge("part[24]*", "all")
    assert "Missing" not in capsys.readouterr().err
    assert_same_tables(merged, simstudy.run(**GRID, replicates=4, output="whole"))


def test_a_shard_writes_no_report_and_may_be_empty(capsys):
    line = "run experiment=exposure methods=[cox] n_train=100 replicates=1 n_jobs=1"
    for k in (1, 2):
        assert main([*line.split(), f"shard={k}/2", f"output=part{k}"]) == 0
    assert "Shard 2/2 is done: part2 holds 0 fits" in capsys.readouterr().out
    assert not list(Path().rglob("report.html"))
    assert len(simstudy.merge("part*", "all").results.fits) == 1


def moody(sample):
    return simstudy.MethodResult(estimands={"log_ratio": (float(os.environ["MOOD"]), 1.0)})


def test_copies_of_a_fit_that_differ_are_refused(monkeypatch):
    for name in ("1", "2"):
        monkeypatch.setenv("MOOD", name)
        part("1/1", name, methods=[moody])
    with pytest.raises(InputError, match="1 and 2 have different results for replicate 1 of moody"):
        simstudy.merge(["2", "1"], "all")
    assert not Path("all").exists()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"n_train": [100, 160]}, "they differ in n_train"),
        ({"methods": ["cox"]}, "differ in their methods"),
        ({"measures": ["auc"]}, "different measures"),
        ({"estimands": ["composite_ratio"]}, "different estimands"),
    ],
)
def test_shards_of_different_commands_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        simstudy.merge([part("1/2"), part("2/2", **change)], "all")


def test_whole_studies_join_as_one_sweep():
    for size in GRID["n_train"]:
        for method in GRID["methods"]:
            asked = {"n_train": size, "methods": [method], "output": f"run_{size}_{method}"}
            simstudy.run(**GRID | asked, replicates=2)
    assert_same_tables(simstudy.merge("run_*", "all"), simstudy.run(**GRID, replicates=2))


def test_a_plug_in_is_found_from_the_merged_folder():
    Path("code").mkdir()
    shutil.copy(Path(__file__).with_name("toys.py"), "code/mine.py")
    Path("code/mine.yaml").write_text("_target_: mine.marginal\n")
    simstudy.merge([part("1/1", methods=["code/mine.yaml"])], "deep/down/all")
    assert simstudy.replay("deep/down/all", replicate=1).converged


@pytest.mark.parametrize("number", range(1, 6))
def test_an_earlier_format_merges_whole(number):
    old = Path(__file__).parents[1] / "data" / f"store_format_{number}"
    assert_same_tables(simstudy.merge([old], "all"), simstudy.load(old))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("merge inputs=[part1of1] output=part1of1", "is one of the inputs"),
        ("merge inputs=[part1of1,nowhere] output=all", "inputs has nowhere, which holds no study"),
        ("merge inputs=[] output=all", "inputs is empty"),
        ("merge inputs=[part1of1]", "output is required"),
        *((f"run shard={text}", "shard must be") for text in ("0/10", "11/10", "3", "a/b")),
        ("plan experiment=exposure shard=1/2", "not of a plan"),
    ],
)
def test_wrong_settings_are_named(line, message, capsys):
    part("1/1", replicates=1)
    assert main(line.split()) == 2
    assert message in capsys.readouterr().err
