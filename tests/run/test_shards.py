"""One grid over forced host devices, and over two real processes."""

import socket
from concurrent.futures import ThreadPoolExecutor

import pytest
import xarray as xr

import rdsim
from tests.support import python, with_host_devices

CASE = """
model = "keller-segel"
parameters = { r = "1 + x/6" }
domain = { x = [0, 6], y = [0, 5], cells = [16, 9], mask = "x + y > 1" }
initial = { n = "1 + 0.3*noise()", c = 1 }
time = { end = 1, frames = 3 }
solver = { method = "rkc" }
boundary.c = { x_min = { value = "1 + sin(t)" }, y_max = { flux = "0.3*(c - 1)" } }
"""
PERIODIC_3D = """
model = "keller-segel"
domain = { x = [0, 6], y = [0, 5], z = [0, 2], cells = [8, 5, 3], periodic = ["x"] }
initial = { n = "1 + 0.3*noise()", c = 1 }
time = { end = 1, frames = 3 }
solver = { method = "stiff", dt = 0.1 }
"""
FOURTH_ORDER = """
equations = { u = "div((1 + u)*grad(u) - u*grad(x*y/30))" }
domain = { x = [0, 6], y = [0, 5], cells = [8, 5] }
initial = { u = "1 + 0.01*noise()" }
time = { end = 0.1, frames = 2 }
solver = { method = "euler", dt = 0.01, space = "fourth-order" }
"""


def run(folder, devices, *arguments, **environment):
    command = ["-m", "rdsim", "run", "case.toml", "-o", "out.zarr", "--set", "solver.shards=4", *arguments]
    done = python(*command, cwd=folder, XLA_FLAGS=with_host_devices(devices), **environment)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The grid is too coarse")
@pytest.mark.parametrize("case", [PERIODIC_3D, FOURTH_ORDER], ids=["periodic-3D", "fourth-order"])
@pytest.mark.sampled(2)
def test_forced_host_devices_agree_with_one(tmp_path, case):
    (tmp_path / "case.toml").write_text(case)
    run(tmp_path, 4)
    xr.testing.assert_allclose(
        xr.open_zarr(tmp_path / "out.zarr"), rdsim.run(tmp_path / "case.toml"), 0, 1e-12
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The grid is too coarse")
@pytest.mark.exhaustive
def test_two_processes_write_their_own_parts_and_resume(tmp_path):
    (tmp_path / "case.toml").write_text(CASE)
    for arguments in ([], ["--resume", "--set", "time.end=2", "--set", "time.frames=5"]):
        with socket.create_server(("127.0.0.1", 0)) as free:
            address = f"127.0.0.1:{free.getsockname()[1]}"
        shared = {
            "JAX_COORDINATOR_ADDRESS": address,
            "JAX_COORDINATOR_BIND_ADDRESS": address,
            "JAX_NUM_PROCESSES": "2",
        }
        with ThreadPoolExecutor(2) as pool:
            ranks = [
                pool.submit(run, tmp_path, 2, "--distributed", *arguments, JAX_PROCESS_ID=rank, **shared)
                for rank in "01"
            ]
        for rank in ranks:
            rank.result()
    expected = rdsim.run(tmp_path / "case.toml", overrides={"time.end": 2, "time.frames": 5})
    xr.testing.assert_allclose(xr.open_zarr(tmp_path / "out.zarr"), expected, 0, 1e-12)


def test_more_shards_than_devices():
    with pytest.raises(rdsim.InputError, match=r"solver\.shards: found 2, for 1 device"):
        rdsim.run("fisher-kpp", overrides={"solver.shards": 2})
