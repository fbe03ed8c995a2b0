"""A real Dask scheduler and real workers, started here on loopback."""

import json
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import psutil
import pytest

from simstudy.errors import InputError
from simstudy.study.backends import Dask
from simstudy.study.method_spec import MethodSpec
from tests.study.support import HERE, assert_same, cells_of, run, toy, wait_until, waiting_workers

pytest.importorskip("distributed")

ON_LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


class Cluster:
    def __init__(self, folder):
        self.folder, self.processes = folder, []

    def start(self, role, *arguments):
        command = [sys.executable, "-m", "dask", role, *arguments, *ON_LOOPBACK]
        self.processes.append(subprocess.Popen(command, cwd=self.folder, stderr=subprocess.DEVNULL))
        return self.processes[-1]

    def add_worker(self):
        options = ["--no-nanny", "--nthreads", "1", "--local-directory", str(self.folder)]
        return self.start("worker", self.address(), *options)

    def address(self):
        with suppress(FileNotFoundError, ValueError):
            return json.loads((self.folder / "scheduler.json").read_text())["address"]


@pytest.fixture
def cluster(tmp_path_factory):
    cluster = Cluster(tmp_path_factory.mktemp("cluster"))
    try:
        cluster.start("scheduler", "--port", "0", "--scheduler-file", "scheduler.json")
        wait_until(cluster.address)
        yield cluster
    finally:
        for process in cluster.processes:
            process.kill()
            process.wait()


def test_a_study_outlives_one_of_two_workers(cluster, tmp_path):
    backend = Dask(address=cluster.address(), timeout=60)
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


def test_the_default_is_a_cluster_on_this_machine(tmp_path):
    on_dask = run(cells_of(), 3, tmp_path / "dask", backend=Dask())
    assert_same(on_dask, run(cells_of(), 3, tmp_path / "local"))


def test_an_unreachable_scheduler_is_named(tmp_path):
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(InputError, match=rf"{address} within backend\.timeout=0\.3 seconds"):
            run(cells_of(), 1, tmp_path, backend=Dask(address=address, timeout=0.3))
