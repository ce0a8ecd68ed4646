"""What a cluster's nodes, file systems and tools ask of a run and its store."""

import errno
import json
import os
import socket
import sys

import netCDF4
import numpy as np
import pytest
import xarray as xr

import rdsim
from rdsim._base import machine
from rdsim._store import ZarrWriter
from tests.support import python

DECAY = {
    "equations": {"u": "-k*u"},
    "parameters": {"k": 1},
    "initial": {"u": 1},
    "time": {"end": 1, "frames": 3},
}


@pytest.mark.parametrize(
    ("own", "limits"),
    [
        (
            "0::/slurm/job_7/step_0/task_0",
            {"slurm/job_7/memory.max": "5000", "slurm/job_7/step_0/memory.max": "max"},
        ),
        (
            "5:cpu,cpuacct:/other\n4:memory:/slurm/job_7/step_0",
            {"memory/slurm/job_7/memory.limit_in_bytes": "5000", "memory/other/memory.limit_in_bytes": "10"},
        ),
        ("0::/", {"memory.max": "5000"}),
        ("garbled", {"memory.max": "5000"}),
    ],
    ids=["version 2", "version 1", "container", "unreadable"],
)
def test_the_memory_limit_of_an_enclosing_group_is_found(tmp_path, monkeypatch, own, limits):
    for name, text in {"own": own, **limits}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(machine, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(machine, "_GROUP_ROOT", tmp_path)
    assert machine.memory_bytes() == 5000


@pytest.fixture
def no_flock(monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))

    monkeypatch.setattr("fcntl.flock", refuse)


def test_without_flock_a_lock_file_keeps_a_second_writer_out(tmp_path, no_flock):
    store = tmp_path / "run.zarr"
    with pytest.warns(rdsim.RdsimWarning, match="no flock"):
        rdsim.run(DECAY, store)
    with pytest.warns(rdsim.RdsimWarning, match="no flock"):
        first = ZarrWriter(store, resume=True)
    with first, pytest.raises(rdsim.InputError, match=r"another process.*\.run\.zarr\.lock"):
        rdsim.run(DECAY, store, overwrite=True)
    with pytest.warns(rdsim.RdsimWarning, match="no flock"):
        assert rdsim.run(DECAY, store, overwrite=True).attrs["status"] == "complete"
    assert os.listdir(tmp_path) == ["run.zarr"]


def test_the_lock_file_of_a_dead_process_is_taken_over_only_on_its_own_host(tmp_path, no_flock):
    ended = python("-c", "import os; print(os.getpid())").stdout.strip()
    (tmp_path / ".run.zarr.lock").write_text(f"elsewhere {ended}")
    with pytest.raises(rdsim.InputError, match="If it has ended, delete"):
        rdsim.run(DECAY, tmp_path / "run.zarr")
    (tmp_path / ".run.zarr.lock").write_text(f"{socket.gethostname()} {ended}")
    with pytest.warns(rdsim.RdsimWarning, match="no flock"):
        assert rdsim.run(DECAY, tmp_path / "run.zarr").attrs["status"] == "complete"


@pytest.mark.skipif(sys.platform != "linux", reason="only the Linux wheels of netCDF4 are known to read Zarr")
def test_netcdf_c_opens_a_run(tmp_path):
    result = rdsim.run(DECAY, tmp_path / "run.zarr")
    assert xr.open_zarr(tmp_path / "run.zarr").attrs["warnings"] == [] and "_nczarr_attr" not in result.attrs
    with netCDF4.Dataset(f"{(tmp_path / 'run.zarr').as_uri()}#mode=zarr,file") as opened:
        np.testing.assert_array_equal(opened["u"][:], result.u)


@pytest.mark.parametrize("links", [True, False])
def test_no_chunk_is_absent_from_an_array_without_a_fill_value(tmp_path, monkeypatch, links):
    def refuse(*_):
        raise OSError(errno.EPERM, os.strerror(errno.EPERM))

    if not links:
        monkeypatch.setattr("os.link", refuse)
    store = tmp_path / "sweep.zarr"
    with pytest.warns(rdsim.RdsimWarning, match="1 of 3 members failed"):
        result = rdsim.sweep({**DECAY, "initial": {"u": "1/k"}}, {"k": [1, 0, 2]}, store)
    assert [bool(text) for text in result.message.values] == [False, True, False]
    for path in store.glob("*/.zarray"):
        layout = json.loads(path.read_text())
        if layout["fill_value"] is None:
            chunks = np.ceil(np.divide(layout["shape"], layout["chunks"])).prod()
            assert len(list(path.parent.glob("[0-9]*"))) == chunks
