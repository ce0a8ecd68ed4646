"""A sweep that is extended equals, bit for bit, one that was run to the later end at once."""

import errno
import os
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import rdsim
from rdsim import InputError, RdsimWarning
from rdsim._studies.sweep.member import Member

# From u = 1, this rests at u = 2 for q = 0, sooner for larger k. It blows up for k = 0, at t = 1/q.
# The density v turns negative at t = 1/s.
MIXED = {
    "equations": {"u": "k*(2 - u) + q*u^2", "v": "-s"},
    "parameters": {"k": 1, "q": 0, "s": 0},
    "initial": {"u": 1, "v": 1},
    "solver": {"method": "rk45", "rtol": 1e-8},
}


def until(end, spacing=1):
    return {"time.end": end, "time.frames": round(end / spacing) + 1}


def quietly(*arguments, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r".* members (failed|gave warnings)", RdsimWarning)
        return rdsim.sweep(*arguments, workers=1, **options).load()


def same(found, expected):
    xr.testing.assert_equal(found, expected)
    for key in ("case", "status", "warnings"):
        assert found.attrs[key] == expected.attrs[key]


@pytest.fixture
def starts(monkeypatch):
    """The time from which each member was computed."""
    found, request = {}, Member.request

    def noting(member):
        found.setdefault(member._number, float(member.control.t))
        return request(member)

    monkeypatch.setattr(Member, "request", noting)
    monkeypatch.setattr("rdsim._studies.sweep.member.intervals_per_request", lambda study: 4)  # one program
    return found


@pytest.mark.slow
def test_failed_steady_and_doubted_members_twice(tmp_path, starts):
    vary = {"k": [0, 1.6, 2, 9], "q": [0, 0.08, 0.3], "s": [0, 0.1]}
    store, statuses = tmp_path / "out.zarr", []
    for end in (11, 14, 60):
        expected = quietly(MIXED, vary, overrides=until(end), steady=True)
        starts.clear()
        same(quietly(MIXED, vary, store, overrides=until(end), steady=True, resume=True), expected)
        statuses.append(expected.status.values.ravel())
        assert starts[1] == {11: 0, 14: 7, 60: 14}[end]
        assert (0 in starts) == (end == 11)  # at rest from the start
        assert (min(starts.values()) > 0) == (end > 11)
    changes = {(a, b) for a, b in zip(statuses[0], statuses[-1], strict=True)}
    assert changes >= {("complete", "steady"), ("complete", "failed"), ("failed", "failed")}


def test_a_member_that_seemed_at_rest_moves_on(tmp_path, starts):
    vary, store = {"k": [0], "s": [1e-7]}, tmp_path / "out.zarr"
    assert quietly(MIXED, vary, store, overrides=until(8), steady=True).reached.item() == 3
    extended = quietly(MIXED, vary, store, overrides=until(40), steady=True, resume=True)
    same(extended, quietly(MIXED, vary, overrides=until(40), steady=True))
    assert extended.reached.item() > 30


def test_a_member_too_slow_for_the_later_end_fails_where_it_would_have(tmp_path, starts, monkeypatch):
    monkeypatch.setattr("rdsim._solve.integrator.integrator._STALLED", 3e4)
    vary, store = {"k": [1, 1e4]}, tmp_path / "out.zarr"
    assert quietly(MIXED, vary, store, overrides=until(4)).status.values.tolist() == ["complete"] * 2
    extended = quietly(MIXED, vary, store, overrides=until(40), resume=True)
    same(extended, quietly(MIXED, vary, overrides=until(40)))
    assert extended.saved[1] < 5


@pytest.mark.slow
def test_a_change_of_method_under_a_mask(tmp_path, starts):
    case = {
        "equations": {"u": "0.01*laplace(u) - k*(u - cos(t + x))"},
        "parameters": {"k": 1},
        "densities": [],
        "domain": {"x": [0, 1], "cells": 7, "mask": "x > 0.2"},
        "initial": {"u": "1 + noise()"},
        "solver": {"backend": "xla"},
    }
    vary, store = {"k": [1e6]}, tmp_path / "out.zarr"
    quietly(case, vary, store, overrides=until(2))
    assert b'"method": "stiff"' in (store / "u/checkpoints.0").read_bytes()
    same(quietly(case, vary, store, overrides=until(3), resume=True), quietly(case, vary, overrides=until(3)))


def test_stored_times_stay_and_later_ones_are_added(tmp_path, starts, cli):
    (case := tmp_path / "case.toml").write_text(rdsim.load_case(MIXED, until(3)).to_toml())
    for end in (3, 7, 7):
        assert (
            cli("sweep", str(case), "--vary=k=1", "--resume", f"--set=time.end={end}", "-o", "out.zarr").code
            == 0
        )
    swept = xr.open_zarr("out.zarr")
    assert swept.time.values.tolist() == [0, 1, 2, 3, 14 / 3, 7]
    np.testing.assert_allclose(swept.u[0], 2 - np.exp(-swept.time), rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("links", [True, False])
def test_a_crash_before_any_one_file_operation(tmp_path, starts, monkeypatch, links):
    """The member had stopped at rest, so stored frames are replaced as well as added to."""
    monkeypatch.setattr("rdsim._studies.sweep.stored._CHUNK_BYTES", 40)
    store, copies = tmp_path / "out.zarr", {}
    options = {"case": MIXED, "vary": {"k": [0], "s": [1.5e-7]}, "steady": True}
    before = quietly(**options, output=store, overrides=until(6))
    after = quietly(**options, overrides=until(11))
    frames = [result[["u", "v"]].reindex(time=after.time) for result in (before, after)]
    assert before.v[0, 0, -1] != after.v[0, 0, 6]

    def state():
        files = [
            path
            for path in sorted(store.rglob("*"))
            if not path.name.endswith(("part", ".zarray", ".zattrs"))
        ]
        return tuple((path, path.is_symlink(), path.is_file() and path.read_bytes()) for path in files)

    def copying_first(operation):
        def wrapped(*arguments, **keywords):
            if (now := state()) not in copies:
                copies[now] = None  # Copying makes links too.
                copies[now] = shutil.copytree(store, tmp_path / f"{len(copies)}.zarr", symlinks=True)
            return operation(*arguments, **keywords)

        return wrapped

    def no_links(*_):
        raise OSError(errno.EPERM, "Operation not permitted")

    with monkeypatch.context() as patch:
        if not links:
            patch.setattr(os, "symlink", no_links)
        for name in ("replace", "rename", "symlink", "unlink"):
            patch.setattr(os, name, copying_first(getattr(os, name)))
        same(quietly(**options, output=store, overrides=until(11), resume=True), after)
    assert len(copies) > 15
    for copy in list(copies.values())[:: 1 if links else 6]:
        seen = xr.open_zarr(copy, chunks=None).load()
        if seen.status.item() != "pending":
            assert seen.equals(before) or seen.equals(after)
        assert not links or any(seen[["u", "v"]].reindex(time=after.time).equals(whole) for whole in frames)
        starts.clear()
        same(quietly(**options, output=copy, overrides=until(11), resume=True), after)
        assert 0 not in starts.values()
        assert not [path for path in copy.rglob("*") if path.is_symlink()]


def test_a_full_disk_and_pending_members(tmp_path, starts, monkeypatch):
    vary, store, write = {"k": [1, 2, 3]}, tmp_path / "out.zarr", Path.write_bytes
    for end, full in ((4, "2.part/v"), (6, "1.old/v")):

        def filling(path, data, full=full):
            if full in str(path):
                raise OSError(errno.ENOSPC, "No space left on device")
            return write(path, data)

        with monkeypatch.context() as patch, pytest.raises(rdsim.ComputationError, match="No space left"):
            patch.setattr(Path, "write_bytes", filling)
            patch.setattr("rdsim._studies.sweep.stored._CHUNK_BYTES", 24)
            quietly(MIXED, vary, store, overrides=until(end), resume=True)
    seen = xr.open_zarr(store)
    assert seen.status.values.tolist() == ["complete", "pending", "pending"]
    assert seen.saved.values.tolist() == seen.u.count("time").values.tolist() == [7, 5, 0]
    starts.clear()
    extended = quietly(MIXED, vary, store, overrides=until(20), resume=True)
    assert starts == {0: 6, 1: 4, 2: 0}
    same(extended, quietly(MIXED, vary, overrides=until(20)))


def test_damaged_checkpoints_are_refused(tmp_path, starts):
    vary, store = {"k": [1]}, tmp_path / "out.zarr"
    quietly(MIXED, vary, store, overrides=until(4))
    file = store / "u/checkpoints.0"
    file.write_bytes(file.read_bytes()[:-8])
    with pytest.raises(InputError, match=r"is damaged\. Delete it"):
        quietly(MIXED, vary, store, overrides=until(6), resume=True)
    file.unlink()
    with pytest.warns(RdsimWarning, match="1 of 1 members.*again from t = 0"):
        extended = rdsim.sweep(MIXED, vary, store, overrides=until(6), resume=True)
    same(extended.load(), quietly(MIXED, vary, overrides=until(6)))


@pytest.mark.slow
@pytest.mark.parametrize("has_checksum", [True, False])
def test_a_changed_initial_file_is_refused(tmp_path, has_checksum):
    """Stores of format version 1 have no checksum of it."""
    np.save(start := tmp_path / "start.npy", [1.0, 2.0, 3.0])
    case = {**MIXED, "domain": {"x": [0, 1], "cells": 3}, "initial": {"u": str(start), "v": 1}}
    quietly(case, {"k": [1]}, tmp_path / "out.zarr", overrides=until(1))
    if not has_checksum:
        metadata = tmp_path / "out.zarr/.zmetadata"
        metadata.write_text(metadata.read_text().replace('"initial.u"', '"other"'))
    quietly(case, {"k": [1]}, tmp_path / "out.zarr", overrides=until(2), resume=True)
    np.save(start, [1.0, 2.0, 4.0])
    with pytest.raises(InputError, match=r"the content of initial\.u has changed"):
        quietly(case, {"k": [1]}, tmp_path / "out.zarr", overrides=until(3), resume=True)
