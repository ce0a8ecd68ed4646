"""Runs survive faults, and go on bit for bit."""

import errno
import json
import random
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import rdsim
from rdsim._store import ZarrWriter

CASE = """
model = "bd-cross"
[domain]
x = [0, 12]
y = [0, 12]
cells = [130, 128]
mask = "x + y > 2"
[initial]
N = "28*(1 + 0.1*noise())"
P = 15
[time]
end = 20000
frames = 10001
"""
SMALL = rdsim.load_case(
    "searching-handling", {"eps": 1e-7, "domain.cells": 16, "time.end": 1, "time.frames": 11}
)


def same(one, other):
    xr.testing.assert_equal(one, other)
    assert one.attrs["checkpoint"]["control"] == other.attrs["checkpoint"]["control"]


def saved(store):
    """Cheap enough to poll."""
    if not store.exists():
        return 0
    return json.loads((store / ".zmetadata").read_text())["metadata"]["time/.zarray"]["shape"][0]


def start(folder):
    """A run in a process of its own, once it is saving frames."""
    store = folder / "out.zarr"
    before = saved(store)
    command = [sys.executable, "-m", "rdsim", "run", "case.toml", "-o", store, "--resume"]
    process = subprocess.Popen(
        command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    )
    deadline = time.monotonic() + 120
    while saved(store) <= max(before, 1):
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.01)
    return process


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.exhaustive
def test_a_run_killed_at_random_moments_resumes_to_the_identical_result(tmp_path):
    (tmp_path / "case.toml").write_text(CASE)
    generator, stops = random.Random(0), []
    for ending in [signal.SIGKILL] * 20 + [signal.SIGTERM, signal.SIGINT]:
        with start(tmp_path) as process:
            time.sleep(generator.uniform(0, 0.06))
            process.send_signal(ending)
            assert process.wait(30) == (-9 if ending == signal.SIGKILL else 128 + ending)
            assert "Traceback" not in process.stderr.read()
        stops.append(xr.open_zarr(tmp_path / "out.zarr").isel(time=-1).load())
    frames = saved(tmp_path / "out.zarr") + 2
    shorter = {"time.end": 2 * (frames - 1), "time.frames": frames}
    unbroken = rdsim.run(tmp_path / "case.toml", overrides=shorter)
    for stop in stops:
        xr.testing.assert_equal(stop, unbroken.sel(time=stop.time))
    same(rdsim.run(tmp_path / "case.toml", tmp_path / "out.zarr", overrides=shorter, resume=True), unbroken)


@pytest.mark.slow
def test_a_run_is_extended_across_a_change_of_method(tmp_path):
    longer = {"time.end": 2, "time.frames": 21}
    assert rdsim.run(SMALL, tmp_path / "out.zarr").attrs["statistics"]["method"] == "stiff"
    same(
        rdsim.run(SMALL, tmp_path / "out.zarr", overrides=longer, resume=True),
        rdsim.run(SMALL, overrides=longer),
    )


@pytest.mark.slow
@pytest.mark.parametrize("failing_write", [12, 30, 55])
def test_a_full_disk_leaves_whole_frames(tmp_path, monkeypatch, failing_write):
    write, count = Path.write_bytes, iter(range(10**6))

    def filling(path, data):
        if next(count) < failing_write + 10:
            return write(path, data)
        write(path, bytes(data)[:5])
        raise OSError(errno.ENOSPC, "No space left on device")

    expected = rdsim.run(SMALL)
    with monkeypatch.context() as patch:
        patch.setattr("rdsim._studies.run.frames._COMMIT_SECONDS", -1)
        patch.setattr(Path, "write_bytes", filling)
        with pytest.raises(rdsim.ComputationError, match=r"No space left.*resume=True"):
            rdsim.run(SMALL, tmp_path / "out.zarr")
    for consolidated in (True, False):
        kept = xr.open_zarr(tmp_path / "out.zarr", consolidated=consolidated)
        assert 0 < kept.sizes["time"] < 11
        xr.testing.assert_equal(kept, expected.sel(time=kept.time))
    same(rdsim.run(SMALL, tmp_path / "out.zarr", resume=True), expected)


@pytest.mark.slow
def test_a_changed_case_is_refused_with_the_difference(tmp_path):
    np.save(tmp_path / "mu.npy", np.full(16, 0.5))
    case = SMALL.changed({"mu": str(tmp_path / "mu.npy"), "eps": 1, "solver.method": "rkc"})
    rdsim.run(case, tmp_path / "out.zarr")
    for overrides, difference in [
        ({"d1": 0.06}, "parameters.d1 was 0.05, and is now 0.06"),
        ({"definitions.C": "N*ps"}, r"definitions.C was .*, and is now N\*ps"),
        ({"time.end": 0.5}, "already reaches t = 1"),
    ]:
        with pytest.raises(rdsim.InputError, match=difference):
            rdsim.run(case, tmp_path / "out.zarr", overrides=overrides, resume=True)
    np.save(tmp_path / "mu.npy", np.full(16, 0.6))
    with pytest.raises(rdsim.InputError, match=r"content of parameters\.mu has changed"):
        rdsim.run(case, tmp_path / "out.zarr", overrides={"time.end": 2}, resume=True)


@pytest.mark.parametrize("option", ["resume", "overwrite"])
def test_two_writers_cannot_share_a_store(tmp_path, option):
    rdsim.run(SMALL, tmp_path / "out.zarr")
    with (
        ZarrWriter(tmp_path / "out.zarr", resume=True),
        pytest.raises(rdsim.InputError, match="another process"),
    ):
        rdsim.run(SMALL, tmp_path / "out.zarr", **{option: True})


def test_overwrite_only_removes_a_result(tmp_path):
    xr.Dataset({"precious": ("x", [1.0])}).to_zarr(tmp_path / "other.zarr", zarr_format=2)
    (tmp_path / "file.zarr").write_text("precious")
    for target in (tmp_path / "other.zarr", tmp_path / "file.zarr", tmp_path):
        with pytest.raises(rdsim.InputError, match="not written by rdsim"):
            rdsim.run(SMALL, target, overwrite=True)
    rdsim.run(SMALL, tmp_path / "out.zarr")
    assert (
        rdsim.run(SMALL, tmp_path / "out.zarr", overrides={"time.frames": 3}, overwrite=True).sizes["time"]
        == 3
    )
    (tmp_path / "out.zarr/notes.txt").write_text("precious")
    with pytest.raises(rdsim.InputError, match=r"also holds 'notes\.txt'"):
        rdsim.run(SMALL, tmp_path / "out.zarr", overwrite=True)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["file.zarr", "other.zarr", "out.zarr"]
