"""The same results wherever the work is done. Every cluster here is on loopback."""

import os
import signal
import socket
import subprocess
import sys
import time

import dask.array
import distributed
import jax
import numpy as np
import pytest
import xarray
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from signals import plain

import spectrajax as sj

pytestmark = pytest.mark.optimised
Y = np.stack([plain(seed) for seed in range(42)]).astype(np.float32)
JOB = """
import sys, jax, numpy as np, spectrajax as sj
if len(sys.argv) > 1:
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    jax.distributed.initialize(
        sys.argv[1], 2, int(sys.argv[2]), cluster_detection_method="deactivate", coordinator_bind_address=sys.argv[1]
    )
result = sj.batch.map(lambda y: sj.baseline.arpls(y, lam=1e6), np.load("y.npy", mmap_mode="r"), chunk=10)
np.savez(f"result{jax.process_index()}.npz", baseline=result.baseline, devices=jax.device_count())
"""


@pytest.fixture(scope="module")
def direct():
    return np.asarray(sj.baseline.arpls(Y, lam=1e6).baseline)


def test_every_kind_of_array_with_one_trace(tmp_path, capsys):
    cube = Y.reshape(2, 3, 7, -1)
    np.save(tmp_path / "y.npy", cube)
    stored = zarr.create_array(tmp_path / "y.zarr", data=cube, chunks=(1, 2, 4, 500))
    lazy = dask.array.from_zarr(stored)
    for source in (cube, cube.tolist(), np.load(tmp_path / "y.npy", "r"), stored, lazy, xarray.DataArray(lazy)):
        traces = []
        result = sj.batch.map(lambda y, t=traces: t.append(y.shape) or {"top": y.max(-1), "y": y}, source, chunk=8)
        assert traces == [(8, 500)]
        assert_array_equal(result["y"], cube)
        assert_array_equal(result["top"], cube.max(-1))
    assert "42/42" in capsys.readouterr().err


def test_one_spectrum_none_and_a_function_of_one():
    assert_array_equal(sj.batch.map(abs, -Y[0], progress=False), Y[0])
    assert sj.batch.map(abs, Y[:0], progress=False).shape == (0, 500)
    with pytest.raises(ValueError, match="jax.vmap"):
        sj.batch.map(lambda y: y.max(), Y, progress=False)


def test_four_devices_and_two_hosts(tmp_path, direct):
    np.save(tmp_path / "y.npy", Y)
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    for devices, hosts in ((4, [[]]), (1, [[address, "0"], [address, "1"]])):
        environment |= {"JAX_NUM_CPU_DEVICES": str(devices), "GLOO_SOCKET_IFNAME": "lo"}
        jobs = [subprocess.Popen([sys.executable, "-c", JOB, *own], cwd=tmp_path, env=environment) for own in hosts]
        assert [job.wait(400) for job in jobs] == [0] * len(hosts)
        for host in range(len(hosts)):
            with np.load(tmp_path / f"result{host}.npz") as result:
                assert result["devices"] == devices * len(hosts)
                assert_allclose(result["baseline"], direct, atol=1e-3)


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_dask_cluster_that_loses_a_worker(tmp_path, direct):
    def work(y):
        if (y == Y[20]).all(-1).any() and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return sj.baseline.arpls(y, lam=1e6)

    def scalable(y):
        return sj.baseline.arpls(y, lam=1e6)

    local = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    cube = xarray.DataArray(dask.array.from_array(Y, (5, 500)), {"time": np.arange(42) / 2, "shift": np.arange(500)})
    work.__module__ = scalable.__module__ = "__main__"  # so that they travel by value
    with distributed.LocalCluster(**local) as cluster:
        address = cluster.scheduler_address
        stored = sj.batch.map(work, cube, chunk=4, jit=False, scheduler=address, out=tmp_path / "out.zarr")
        assert_allclose(sj.batch.map(scalable, Y, chunk=4, scheduler=address).baseline, direct, atol=1e-3)
    assert (tmp_path / "killed").exists()
    assert_allclose(stored["baseline"], direct, atol=1e-3)
    assert_array_equal(stored["time"], cube["time"])


def test_an_interrupted_run_does_only_what_is_left(tmp_path):
    seen, y = [], Y.copy()

    def work(block, factor=2, stop=None):
        seen.append(int(np.flatnonzero((y == block[0]).all(-1))[0]))
        if seen[-1] == stop:
            raise KeyboardInterrupt
        return factor * block

    def run(**own):
        seen.clear()
        return sj.batch.map(lambda b: work(b, **own), y, chunk=6, jit=False, out=tmp_path / "o.zarr", progress=False)

    for factor, redone in ((2, [0, 12, 24, 30, 36]), (3, list(range(0, 42, 6)))):
        with pytest.raises(KeyboardInterrupt):
            run(stop=24)
        y[13] += 1
        assert_array_equal(run(factor=factor)["value"], factor * y)
        assert seen == redone
    assert [path.name for path in tmp_path.iterdir()] == ["o.zarr"]


def test_a_killed_command_is_run_again(tmp_path):
    y = np.random.default_rng(0).normal(size=(16000, 500)).astype(np.float32)
    np.save(tmp_path / "y.npy", y)
    line = [sys.executable, "-m", "spectrajax", "baseline", "y.npy", "--lam", "1e6", "-o", "out.zarr"]
    environment, done = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}, tmp_path / "out.zarr.partial" / "done"
    with subprocess.Popen(line, cwd=tmp_path, env=environment) as job:
        while job.poll() is None and len(list(done.glob("[0-9]*"))) < 2:
            time.sleep(0.01)
        job.kill()
    assert not (tmp_path / "out.zarr").exists()
    subprocess.run(line, cwd=tmp_path, env=environment, check=True)
    stored = sj.io.read_dataset(tmp_path / "out.zarr")
    assert_allclose(stored["baseline"], jax.device_get(sj.baseline.arpls(y, lam=1e6).baseline), atol=1e-4)
    assert_allclose(stored["baseline"] + stored["corrected"], y, atol=1e-5)
