"""Whenever a sweep stops, its store shows whole members, and resuming gives the unbroken result."""

import errno
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import rdsim
from rdsim import InputError, RdsimWarning
from rdsim._cli import execute
from rdsim._store import ZarrWriter
from rdsim._studies.sweep.member import Member

DECAY = """
[equations]
a = "-k*a"
b = "k*a"
[parameters]
k = 1
[initial]
a = "2 + noise()"
b = 1
[time]
end = 2
frames = 4
[solver]
method = "euler"
dt = 1e-4
"""


@pytest.fixture
def decay(tmp_path):
    (tmp_path / "decay.toml").write_text(DECAY)
    return str(tmp_path / "decay.toml")


def whole_members(path, expected):
    """Checks the store as any reader would see it, and counts the members that it vouches for."""
    seen = xr.open_zarr(path, chunks=None).drop_vars("message").load()
    species = seen[seen.attrs["species"]].to_dataarray()
    within = [dim for dim in species.dims if dim not in seen.status.dims]
    whole, absent = (
        (species == expected[seen.attrs["species"]].to_dataarray()).all(within),
        species.isnull().all(within),
    )
    assert (whole | absent).all()
    done = seen.status != "pending"
    assert (whole & (seen.outcome == expected.outcome) & (seen.steps == expected.steps) | ~done).all()
    return int(done.sum())


@pytest.mark.slow
def test_a_crash_before_any_one_file_operation(decay, tmp_path, monkeypatch):
    monkeypatch.setattr("rdsim._studies.sweep.stored._CHUNK_BYTES", 16)  # two chunks per species
    vary, store, copies = {"k": [1.0]}, tmp_path / "out.zarr", []
    expected = rdsim.sweep(decay, vary)

    def copying_first(operation):
        def wrapped(*arguments, **options):
            if (
                store.exists()
                and str(arguments[1]).startswith(str(store))
                and ".metadata" not in str(arguments[0])
            ):
                copies.append(shutil.copytree(store, tmp_path / f"{len(copies)}.zarr", symlinks=True))
            return operation(*arguments, **options)

        return wrapped

    with monkeypatch.context() as patch:
        for name in ("replace", "rename", "symlink"):
            patch.setattr(os, name, copying_first(getattr(os, name)))
        rdsim.sweep(decay, vary, store)
    assert len(copies) > 15
    for copy in copies:
        whole_members(copy, expected)
        xr.testing.assert_equal(rdsim.sweep(decay, vary, copy, resume=True).load(), expected)
        assert not [path for path in copy.rglob("*") if path.is_symlink()]


def wait_for_a_new_member(store):
    before, deadline = len(list(store.glob("a/[0-9]*"))), time.monotonic() + 120
    while len(list(store.glob("a/[0-9]*"))) <= before:
        assert time.monotonic() < deadline
        time.sleep(0.002)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_both_polite_signals_and_twenty_kills(decay, tmp_path, monkeypatch):
    """Members of a higher order are not computed in blocks, so there are enough of them to come one by one."""
    options = {
        "vary": {"k": np.linspace(1, 2, 20)},
        "seeds": 20,
        "overrides": {"solver.space": "fourth-order"},
    }
    expected, store, random = rdsim.sweep(decay, **options), tmp_path / "out.zarr", np.random.default_rng(0)
    arguments = [
        "sweep",
        decay,
        "--vary=k=1:2:20",
        "--seeds=20",
        "--set=solver.space=fourth-order",
        "--workers=2",
        f"--output={store}",
        "--resume",
    ]
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    counts = []
    for sent in (signal.SIGINT, signal.SIGTERM):
        with subprocess.Popen(
            [sys.executable, "-m", "rdsim", *arguments], stderr=subprocess.PIPE, text=True
        ) as process:
            wait_for_a_new_member(store)
            process.send_signal(sent)
            errors = process.communicate(timeout=60)[1]
        assert (process.returncode, "Traceback" in errors) == (128 + sent, False), errors
        counts.append(whole_members(store, expected))
    # These processes are forked from one that has done the imports, which would take most of the time.
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["rdsim._studies.sweep", "rdsim._cli", "tqdm", "pytest"])
    for _ in range(20):
        process = context.Process(target=execute, args=[arguments], daemon=True)
        process.start()
        wait_for_a_new_member(store)
        time.sleep(random.uniform(0, 0.05))
        process.kill()
        process.join()
        assert process.exitcode == -signal.SIGKILL
        counts.append(whole_members(store, expected))
    assert counts == sorted(counts)
    assert 0 < counts[0] < counts[-1] < 400
    xr.testing.assert_equal(rdsim.sweep(decay, output=store, resume=True, **options).load(), expected)


def test_a_full_disk_and_then_only_the_missing_members(decay, tmp_path, monkeypatch):
    vary, store, write = {"k": [1, 2, 3, 4, 5]}, tmp_path / "out.zarr", Path.write_bytes
    expected = rdsim.sweep(decay, vary)

    def write_until_full(path, data):
        if "3.part/b" in str(path):
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(path, data)

    with monkeypatch.context() as patch, pytest.raises(rdsim.ComputationError, match="No space left"):
        patch.setattr(Path, "write_bytes", write_until_full)
        rdsim.sweep(decay, vary, store, workers=1)
    assert whole_members(store, expected) == 3
    assert xr.open_zarr(store).attrs["status"] == "incomplete"

    started, construct = [], Member.__init__
    monkeypatch.setattr(Member, "__init__", lambda *given: started.append(given[2]) or construct(*given))
    resumed = rdsim.sweep(decay, vary, store, resume=True, workers=1)
    assert (started, resumed.attrs["status"]) == ([3, 4], "complete")
    xr.testing.assert_equal(resumed.load(), expected)


def test_resuming_something_else_is_refused(decay, tmp_path):
    store = tmp_path / "out.zarr"
    before = rdsim.sweep(decay, {"k": [1, 2]}, store).load()
    for complaint, options in {
        "k took the values": {"vary": {"k": [1, 2, 3]}},
        "it varies k, and not k, seed": {"seeds": 2},
        "equations.b was": {"overrides": {"equations.b": "2*k*a"}},
        "already reaches t = 2": {"overrides": {"time.end": 1}},
        "`steady` was off": {"steady": True},
        "`species` was a": {"species": "b"},
    }.items():
        with pytest.raises(InputError, match=complaint):
            rdsim.sweep(decay, **{"vary": {"k": [1, 2]}, **options}, output=store, resume=True)
    with ZarrWriter(store, resume=True), pytest.raises(InputError, match="another process"):
        rdsim.sweep(decay, {"k": [1, 2]}, store, resume=True)
    xr.testing.assert_identical(rdsim.open_result(store).load(), before)


def test_members_warnings_are_kept_and_summarised_once(decay, tmp_path):
    for _ in ("first", "resumed"):
        with pytest.warns(
            RdsimWarning, match="2 of 3 members gave warnings.*k = -1: b is negative"
        ) as caught:
            result = rdsim.sweep(decay, {"k": [1, -1, -2]}, tmp_path / "out.zarr", resume=True)
        assert len(caught) == 1
    assert [bool(message) for message in result.message.values] == [False, True, True]
