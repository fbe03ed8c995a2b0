"""A real Dask scheduler and real workers, started here on loopback."""

import json
import os
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import cloudpickle
import psutil
import pytest

from simstudy.errors import InputError
from simstudy.study.cells import MethodSpec
from simstudy.study.settings import Backend
from tests.study.support import (
    HERE,
    assert_same,
    careless,
    cells_of,
    has_ended,
    run,
    toy,
    wait_until,
    waiting_workers,
)

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.slow

ON_LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
NO_SIMSTUDY = {"sitecustomize.py": "import sys; sys.modules['simstudy'] = None"}


class Cluster:
    def __init__(self, folder):
        self.folder, self.processes = folder, []

    def start(self, role, *arguments, files):
        """`files` come first on the process's import path."""
        place = self.folder / f"path{len(self.processes)}"
        for name, text in files.items():
            (place / name).parent.mkdir(parents=True, exist_ok=True)
            (place / name).write_text(text)
        path = os.pathsep.join(filter(None, [str(place), os.getenv("PYTHONPATH")]))
        self.processes.append(
            subprocess.Popen(
                [sys.executable, "-m", "dask", role, *arguments, *ON_LOOPBACK],
                cwd=self.folder,
                env=os.environ | {"PYTHONPATH": path},
                stderr=subprocess.DEVNULL,
            )
        )
        return self.processes[-1]

    def add_worker(self, threads=1, **versions):
        options = ["--no-nanny", "--nthreads", str(threads), "--local-directory", str(self.folder)]
        files = {
            f"{name}-{version}.dist-info/METADATA": f"Name: {name}\nVersion: {version}\n"
            for name, version in versions.items()
        }
        return self.start("worker", self.address(), *options, files=files)

    def address(self):
        with suppress(FileNotFoundError, ValueError):
            return json.loads((self.folder / "scheduler.json").read_text())["address"]


@pytest.fixture
def cluster(tmp_path_factory):
    cluster = Cluster(tmp_path_factory.mktemp("cluster"))
    try:
        cluster.start(
            "scheduler", "--port", "0", "--scheduler-file", "scheduler.json", files=NO_SIMSTUDY
        )
        wait_until(cluster.address)
        yield cluster
    finally:
        for process in cluster.processes:
            process.kill()
            process.wait()


def test_a_study_outlives_one_of_two_workers(cluster, tmp_path):
    backend = Backend(name="dask", address=cluster.address(), timeout=60)
    impatient = backend.model_copy(update={"worker_timeout": 0.1})
    with pytest.raises(InputError, match=r"backend\.worker_timeout=0\.1 seconds"):
        run(cells_of(), 1, tmp_path / "none", backend=impatient)

    # The workers never see the plug-in's file, nor the output folder.
    source = tmp_path / "remote.py"
    source.write_bytes((HERE / "toys.py").read_bytes())
    gated = MethodSpec("gated", "remote.gated", {"folder": str(tmp_path)}, folder=tmp_path)
    source.unlink()
    cells, hold = cells_of(gated, toy("raising")), tmp_path / "hold"
    hold.touch()
    victim, survivor = cluster.add_worker(), cluster.add_worker()
    with ThreadPoolExecutor() as pool:
        study = pool.submit(run, cells, 12, tmp_path / "dask", backend=backend, n_jobs=None)
        try:
            wait_until(lambda: len(waiting_workers(tmp_path)) == 2 or study.done())
            above = [psutil.Process(pid).parents() for pid in waiting_workers(tmp_path)]
            assert {victim.pid, survivor.pid} <= {one.pid for line in above for one in line}
            victim.kill()
            victim.wait()
        finally:
            hold.unlink()
        results = study.result()
    assert_same(results, run(cells, 12, tmp_path / "local"))


def test_a_study_outlives_a_worker_that_retires_gracefully(cluster, tmp_path):
    cells, hold = cells_of(toy("gated", folder=str(tmp_path))), tmp_path / "hold"
    options = {
        "backend": Backend(name="dask", address=cluster.address(), timeout=60),
        "n_jobs": None,
    }
    hold.touch()
    cluster.add_worker()
    with ThreadPoolExecutor() as pool, distributed.Client(cluster.address()) as client:
        study = pool.submit(run, cells, 8, tmp_path / "dask", **options)
        try:
            wait_until(lambda: waiting_workers(tmp_path) or study.done())
            (first,) = client.nthreads()
            retiring = distributed.Status.closing_gracefully
            client.run(lambda dask_worker: setattr(dask_worker, "status", retiring))
            cluster.add_worker()
            wait_until(lambda: len(client.nthreads()) == 2 or study.done())
            assert not any(map(has_ended, waiting_workers(tmp_path)))
            client.retire_workers([first], close_workers=True)
        finally:
            hold.unlink()
        assert study.result(180).fits["status"].tolist() == ["ok"] * 8


NAMESAKE = """
import time
import numpy as np
from simstudy.methods.contract import MethodResult

def method(sample):
    time.sleep(0.01)
    import utils
    return MethodResult({"0->1": np.arange(50) < utils.COUNT}, lambda z, t: 0 * t)
"""


@pytest.mark.skipif(os.name != "posix", reason="a method uses POSIX calls")
def test_a_standing_worker_with_two_threads_and_a_stranger_who_joins(cluster, tmp_path):
    options = {
        "backend": Backend(name="dask", address=cluster.address(), timeout=60),
        "n_jobs": None,
    }
    cluster.add_worker(threads=2, scipy="0.1")

    def namesake(count):
        (folder := tmp_path / f"lab{count}").mkdir()
        (folder / "mine.py").write_text(NAMESAKE)
        (folder / "utils.py").write_text(f"COUNT = {count}")
        return MethodSpec(f"lab{count}", "mine.method", folder=folder)

    cells = cells_of(namesake(1), namesake(2), careless("leaving", how="kill"))
    results = run(cells, 4, tmp_path / "out", **options)
    assert results.coefficients.groupby("cell").size().to_dict() == {cells[0].id: 4, cells[1].id: 8}
    assert results.fits["status"].value_counts().to_dict() == {"ok": 8, "failed": 4}
    assert [worker["scipy"] for worker in results.manifest["runs"][-1]["workers"]] == ["0.1"]

    # Both threads hang, so the stranger gets the next task. The run's end must stop them.
    stuck = cells_of(careless("hang", folder=str(tmp_path)))
    with ThreadPoolExecutor() as pool:
        study = pool.submit(run, stuck, 8, tmp_path / "late", **options | {"n_jobs": 4})
        wait_until(lambda: len(waiting_workers(tmp_path)) == 4 or study.done())
        cluster.add_worker(simstudy="0.0.9")
        with pytest.raises(InputError, match=r"a Dask worker has simstudy 0\.0\.9"):
            study.result(180)
    wait_until(lambda: all(map(has_ended, waiting_workers(tmp_path))))


def test_the_default_is_a_cluster_on_this_machine(tmp_path):
    on_dask = run(
        cells_of(),
        3,
        tmp_path / "dask",
        backend=Backend(
            name="dask",
        ),
    )
    assert_same(on_dask, run(cells_of(), 3, tmp_path / "local"))


def test_an_unreachable_scheduler_is_named(tmp_path):
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(InputError, match=rf"{address} within backend\.timeout=0\.3 seconds"):
            run(cells_of(), 1, tmp_path, backend=Backend(name="dask", address=address, timeout=0.3))


def test_a_worker_that_cannot_import_simstudy_says_so():
    from simstudy.study.workers.cluster import _opener

    program = (
        f"{NO_SIMSTUDY['sitecustomize.py']}\n"
        "import pickle; from importlib.metadata import version\n"
        "print(pickle.load(sys.stdin.buffer)(version('simstudy'), b''))"
    )
    sent = cloudpickle.dumps(_opener())
    worker = subprocess.run([sys.executable, "-c", program], input=sent, capture_output=True)
    assert b"in a state that fails" in worker.stdout, worker.stderr
