"""Precision, dry runs and limits."""

import numpy as np
import pytest

from simstudy.errors import InputError
from tests.study.support import assert_same, cells_of, computed, preview, run, toy

PRECISION = {"measure": "fpr", "mcse": 0.012}


def false_positive_rates(results, cell):
    false = np.flatnonzero(cell.design.effects["0->1"] == 0) + 1
    chosen = results.coefficients.query("cell == @cell.id and covariate in @false")
    replicates = results.fits.query("cell == @cell.id")["replicate"]
    return np.array([(chosen["replicate"] == r).sum() / len(false) for r in replicates])


@pytest.mark.slow
def test_each_design_gets_the_replicates_that_its_precision_needs(tmp_path, capsys):
    cells = [*cells_of(n_train=40), *cells_of(n_train=400)]
    aim = {"precision": PRECISION}
    results = run(cells, 500, tmp_path / "whole", **aim)
    noisy, steady = (false_positive_rates(results, cell) for cell in cells)
    assert 500 > len(noisy) > len(steady) == 20
    assert noisy.std(ddof=1) / np.sqrt(len(noisy)) <= 0.012 < noisy[:20].std(ddof=1) / np.sqrt(20)
    assert results.cells["requested"].tolist() == [len(noisy), 20]
    assert f"is met with {len(noisy)} replicates" in capsys.readouterr().err
    assert computed(cells, 500, tmp_path / "whole", **aim) == 0

    def interrupt(done, total):
        if done > 43:
            raise OSError

    with pytest.raises(OSError):
        run(cells, 500, tmp_path / "cut", progress=interrupt, **aim)
    assert_same(run(cells, 500, tmp_path / "cut", n_jobs=2, **aim), results)


def test_a_precision_out_of_reach_stops_at_the_replicates_and_says_so(tmp_path, capsys):
    aim = {"measure": "brier", "mcse": 1e-9}
    results = run(cells_of(), 23, tmp_path, measures=["brier"], precision=aim)
    assert len(results.fits) == 23
    assert "NOT met at replicates=23" in capsys.readouterr().err
    assert results.precision == aim


def test_a_dry_run_counts_and_times_but_writes_nothing(tmp_path):
    def files():
        return {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}

    fresh = preview(cells_of(), 1_000_000, tmp_path / "out", n_jobs=2)
    assert (fresh.to_do, files()) == (1_000_000, {})
    assert fresh.seconds == pytest.approx(500_000 * fresh.cells["seconds_a_fit"].item())
    assert fresh.seconds > 0

    run(cells_of(), 2, tmp_path / "out")
    before, cells = files(), cells_of(toy(threshold=0.3), toy(), toy("stalling"))
    dry = preview(cells, 3, tmp_path / "out")
    assert sorted(dry.cells["timed_by"]) == ["store", "trial", "trial"]
    assert "3 cells: 2 fits stored, 7 to do" in str(dry)
    assert "2 stored fits lack auc" in str(preview(cells, 3, tmp_path / "out", measures=["auc"]))
    assert files() == before
    assert computed(cells, 3, tmp_path / "out") == dry.to_do


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replicates": 10**9}, "replicates must be .* to 1,000,000, not 1000000000"),
        ({"n_jobs": 10**9}, "n_jobs"),
        ({"timeout": 0}, "timeout must be a number above 0, not 0"),
        ({"timeout": "1 minute"}, "timeout .* not '1 minute'"),
        ({"timeout": True}, "timeout=True"),
        ({"precision": {"measure": "fpr", "mcse": None}}, r"precision\.mcse is missing"),
        ({"precision": {"mcse": 0.1}}, r"precision\.measure is missing"),
        ({"precision": {"measure": "fpr", "mcse": 0}}, r"precision\.mcse must .* not 0"),
        (
            {"backend": {"address": "tcp://127.0.0.1:1"}},
            "address has no effect without backend=dask",
        ),
        ({"output": ""}, "output must be one path"),
        ({"precision": {"measure": "auc", "mcse": 1}}, r"precision\.measure must be one of tpr"),
    ],
)
def test_a_wrong_option_is_refused_by_name(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        run(cells_of(), **{"replicates": 1, "output": tmp_path} | options)
    assert not any(tmp_path.iterdir())
