import subprocess
import sys
import time

import numpy as np
import pandas as pd
import psutil
import pytest
from numpy.testing import assert_allclose

from simstudy.cohort_fit import stability
from simstudy.cohort_fit.fitting import fit
from simstudy.cohort_fit.method import Penalty
from simstudy.cohort_fit.stability import bootstrap
from simstudy.errors import DataWarning, InputError

LASSO = Penalty("lasso", lambdas=[15, 15, 10])


@pytest.mark.parametrize("method", ["reg_idm_ict", "relaxed_idm_ict"])
@pytest.mark.filterwarnings("ignore:The baselines do not follow")  # repeats look like spikes
def test_frequencies_are_those_of_fresh_fits_to_the_same_samples(small, method):
    settings = {"penalty": LASSO, "knots": [0, 9, 18], "method": method, "accept": list(small)}
    samples = [small.iloc[np.random.default_rng([5, n]).integers(600, size=600)] for n in range(4)]
    fresh = [fit(sample, **settings).coefficients["selected"] for sample in samples]
    table = bootstrap(fit(small, **settings), 4, seed=5)
    assert_allclose(table["frequency"], np.mean(fresh, axis=0))


def test_the_result_does_not_depend_on_the_number_of_jobs(small):
    result, done = fit(small, penalty=LASSO, phm=True, window=3), []
    serial = bootstrap(result, 25, n_jobs=1, progress=done.append)
    pd.testing.assert_frame_equal(serial, bootstrap(result, 25, n_jobs=2))
    assert serial.groupby("method").size().to_dict() == {"Reg IDM-ICT": 24, "Reg PHM": 16}
    assert done == [20, 25]


def test_failed_samples_are_counted_and_not_redrawn(small, monkeypatch):
    result, calls, select_at = fit(small, penalty=LASSO), [], stability.select_at

    def fails_once(*arguments, **options):
        calls.append(1)
        if len(calls) == 2:
            raise np.linalg.LinAlgError
        return select_at(*arguments, **options)

    monkeypatch.setattr(stability, "select_at", fails_once)
    with pytest.warns(DataWarning, match="1 of 3 bootstrap samples failed"):
        table = bootstrap(result, 3)
    assert (len(calls), set(table["n"]), set(table["failed"])) == (3, {2}, {1})


def test_there_must_be_a_selection(small):
    with pytest.raises(InputError, match="nothing to bootstrap"):
        bootstrap(fit(small, penalty="none"))


@pytest.mark.slow
def test_workers_end_with_the_process_that_started_them(small, tmp_path):
    small.to_csv(tmp_path / "d.csv", index=False)
    settings = "data=d.csv penalty=lasso penalty.lambdas=9 bootstrap=90000 n_jobs=2"
    command = [sys.executable, "-m", "simstudy.cli", "fit", *settings.split()]
    with psutil.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL) as process:
        for _ in range(1200):
            workers = process.children(recursive=True)
            if sum(one.cpu_times().user > 0.5 for one in workers) >= 2:
                break
            time.sleep(0.1)
        process.terminate()
    alive = psutil.wait_procs(workers, timeout=30)[1]
    alive = [one for one in alive if one.status() != psutil.STATUS_ZOMBIE]
    for one in alive:
        one.kill()
    assert len(workers) >= 2 and alive == []
