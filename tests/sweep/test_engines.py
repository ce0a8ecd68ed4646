"""Results do not depend on threads, batches, devices or the engine."""

import os
import signal

import numpy as np
import pytest
import xarray as xr

import rdsim
from rdsim._base.devices import devices
from rdsim._studies.sweep.lane import Lane, fitting_batch
from rdsim._studies.sweep.results import Results
from rdsim._studies.sweep.study import plan_study
from tests.support import python, with_host_devices


@pytest.mark.slow
def test_threads(case_file, vary, reference):
    xr.testing.assert_equal(rdsim.sweep(case_file, vary, workers=3), reference)


@pytest.mark.slow
def test_batches(case_file, vary, reference):
    batched = rdsim.sweep(case_file, vary, workers=1, batch=5)
    assert batched.attrs["backend"] == "xla"
    xr.testing.assert_allclose(batched, reference, rtol=1e-8)


@pytest.mark.slow
def test_a_slow_member_does_not_hold_back_its_batch():
    case = {
        "equations": {"u": "w*v", "v": "-w*u"},
        "parameters": {"w": 1},
        "densities": [],
        "initial": {"u": 1, "v": 0},
        "time": {"end": 10, "frames": 2},
        "solver": {"method": "rk45"},
    }
    study = plan_study(rdsim.load_case(case), {"w": [5000, 1, 2, 3, 4]}, None, None, None)
    queue, records = iter(range(5)), []
    Lane(study, devices("cpu")[0], 2, 1).work(lambda: next(queue, None), records.append, lambda: False)
    order = [record.member for record in records]
    assert sorted(order) == [0, 1, 2, 3, 4]
    assert order.index(0) > order.index(2)  # which was started later, in a place that had come free
    assert records[order.index(2)].frames[0, -1] == pytest.approx(np.cos(20), abs=0.01)


def test_a_batch_must_fit_in_memory(case_file, monkeypatch):
    monkeypatch.setattr("rdsim._studies.sweep.lane.memory_bytes", lambda: 4e5)
    study = plan_study(rdsim.load_case(case_file), {}, 50, None, None)
    assert 1 <= fitting_batch(study, devices("cpu")[0], 1) < 10
    with pytest.raises(rdsim.InputError, match="batch: 50 members"):
        rdsim.sweep(case_file, {}, seeds=50, batch=50, workers=1)


ON_DEVICES = """
import sys, rdsim
from rdsim._studies.sweep import lane

used, call = set(), lane.advance_one
def watched(request):
    reply = call(request)
    used.update(device.id for device in reply.frames.devices())
    return reply
lane.advance_one = watched
rdsim.sweep(sys.argv[1], eval(sys.argv[2]), sys.argv[3], workers=3)
print(sorted(used))
"""


@pytest.mark.slow
def test_forced_host_devices(case_file, vary, reference, tmp_path):
    done = python(
        "-c", ON_DEVICES, case_file, repr(vary), tmp_path / "out.zarr", XLA_FLAGS=with_host_devices(3)
    )
    assert done.stdout.strip() == "[0, 1, 2]", done.stderr
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "out.zarr").load(), reference)


@pytest.mark.slow
def test_a_dask_cluster_loses_a_worker_and_no_member(case_file, vary, reference, tmp_path, monkeypatch, cli):
    distributed = pytest.importorskip("distributed")
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    }
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, local_directory=tmp_path, **loopback
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        before, deliver, killed = client.run(os.getpid), Results.deliver, []

        def deliver_and_kill(results, record):
            deliver(results, record)
            busy = [worker for worker, tasks in client.processing().items() if tasks]
            if not killed and busy:
                killed.append(busy[0])
                os.kill(before[busy[0]], signal.SIGKILL)

        monkeypatch.setattr(Results, "deliver", deliver_and_kill)
        result = rdsim.sweep(case_file, vary, tmp_path / "out.zarr", scheduler=client)
        assert killed[0] not in client.nthreads()
        xr.testing.assert_equal(result.load(), reference)

        shorter = {"time.end": 8, "time.frames": 5}
        rdsim.sweep(case_file, {"d": [20], "seed": [5]}, "one.zarr", overrides=shorter)
        options = ["--vary=d=20", "--vary=seed=5", "--resume", "--scheduler", cluster.scheduler_address]
        assert cli("sweep", case_file, *options, "-o", "one.zarr").code == 0
        np.testing.assert_array_equal(xr.open_zarr("one.zarr").u[0, 0], reference.u.sel(d=20, b=0.9, seed=5))
