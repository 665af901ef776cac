"""Against real Dask clusters, of processes on 127.0.0.1."""

import os
import signal
import socket
import sys
import threading
import time

import dask
import distributed
import numpy as np
import psutil
import pytest

import lidar_ppl as lp
from lidar_ppl.tiling import cluster
from tests.tiling.scene import COUNTS, SCAN, TILE, assert_pixelwise_equal

pytestmark = pytest.mark.filterwarnings("ignore::lidar_ppl.FitWarning")
FIT = "fit", "scene.zarr", "--model", "fast-detection", "--tile", TILE, "-o", "out"


@pytest.fixture(autouse=True)
def scene(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lp.write(SCAN, "scene.zarr")


@pytest.mark.long
def test_workers_give_the_same_maps(run):
    assert run(*FIT, "--workers", 2)[0] == 0
    assert_pixelwise_equal(lp.load("out"), lp.fit(SCAN, "fast-detection", progress=False))
    assert not [child for child in psutil.Process().children() if "spawn_main" in " ".join(child.cmdline())]


@pytest.mark.slow
def test_a_killed_worker_loses_only_its_tile(run, tmp_path):
    with cluster.local_cluster(distributed, 1) as local, distributed.Client(local) as client:
        (worker,), killed = client.run(os.getpid).values(), []
        processes = psutil.Process(), psutil.Process(worker)
        listening = [x.laddr.ip for own in processes for x in own.net_connections() if x.status == "LISTEN"]
        assert set(listening) == {"127.0.0.1"}
        assert list(client.run(os.getenv, "XLA_PYTHON_CLIENT_PREALLOCATE").values()) == ["false"]

        def kill_after_a_tile():
            while not list(tmp_path.glob("out/unfinished/[0-9].nc")):
                time.sleep(0.005)
            os.kill(worker, signal.SIGKILL)
            killed.append(len(list(tmp_path.glob("out/unfinished/[0-9].nc"))))

        threading.Thread(target=kill_after_a_tile, daemon=True).start()
        assert run(*FIT, "--scheduler", local.scheduler_address)[0] == 0
        (executed,) = client.run(lambda dask_worker: dask_worker.state.executed_count).values()
        assert 0 < executed <= 6 - killed[0]
    assert_pixelwise_equal(lp.load("out"), lp.fit(SCAN, "fast-detection", progress=False))


@pytest.mark.slow
def test_bad_input_on_a_worker_is_one_line(run):
    os.mkdir("frames")
    np.savez("frames/a.npz", counts=-1.0 * COUNTS)
    code, _, error = run("fit", "frames", "--workers", 1, "-o", "out")
    assert (code, error.count("\n"), "a.npz" in error, "negative" in error) == (2, 1, True, True)


def test_a_silent_scheduler_is_named(run, monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        code, _, error = run(*FIT, "--scheduler", f"tcp://127.0.0.1:{closed.getsockname()[1]}")
    assert (code, "no Dask scheduler answers" in error) == (2, True)


@pytest.fixture
def unstaffed():
    # Closing a cluster whose scheduler is gone would wait half a minute to connect.
    config = dask.config.set({"distributed.comm.timeouts.connect": "3s"})
    with config, cluster.local_cluster(distributed, 0) as local:
        yield local


def test_a_scheduler_with_no_workers_is_not_waited_for_in_silence(run, monkeypatch, unstaffed):
    monkeypatch.setattr(cluster, "_NOTICE_SECONDS", 0.0)
    monkeypatch.setattr(cluster, "_WORKER_SECONDS", 1.0)
    code, _, error = run(*FIT, "--scheduler", unstaffed.scheduler_address)
    assert (code, "Waiting up to 1 s" in error, "dask worker tcp://127.0.0.1" in error) == (2, True, True)


def test_a_lost_scheduler_is_one_line(run, unstaffed):
    def close_once_asked():
        while not unstaffed.scheduler.tasks:
            time.sleep(0.01)
        unstaffed.sync(unstaffed.scheduler.close)

    threading.Thread(target=close_once_asked, daemon=True).start()
    code, _, error = run(*FIT, "--scheduler", unstaffed.scheduler_address)
    assert (code, error.count("\n"), "lost the Dask scheduler" in error) == (2, 1, True)


def test_a_missing_extra_names_its_install_command(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    code, _, error = run(*FIT, "--workers", 1)
    assert (code, "pip install '.[cluster]'" in error) == (2, True)
